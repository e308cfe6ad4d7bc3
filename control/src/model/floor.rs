//! A group's floor settings, and the policy that the data plane makes of them.

use std::time::Duration;

use mcx_dataplane::{Override, Policy};

use super::{Service, documents, is_default};
use crate::refusal::{Result, require};

/// The shortest timer that is allowed. A shorter one would only flood the participants.
const MIN_TIMER_MS: u32 = 10;

documents! {
    /// The rules of a floor. Timer names are those of TS 24.380.
    #[serde(default, deny_unknown_fields)]
    #[schema(as = FloorRules)]
    pub struct FloorRules {
        /// How many may talk at once, up to 16.
        pub max_talkers: u8,
        /// How a floor with one talker is overridden. A pre-emptive request has the talker revoked
        /// (`revoke`) or is heard beside them (`dual-floor`), or any request takes the floor at
        /// once (`cut-in`).
        #[serde(skip_serializing_if = "is_default")]
        #[schema(value_type = String)]
        pub on_override: Override,
        /// How many may send video at once. `max_talkers` if absent.
        pub max_transmitters: Option<u8>,
        /// How many video streams one receiver may ask for. 4 if absent.
        pub max_streams: Option<u8>,
        /// Whether video is sent to everyone without their asking, as it always is in urgent calls
        /// and broadcasts.
        #[serde(skip_serializing_if = "is_default")]
        pub automatic_reception: bool,
        /// The longest video transmission. No limit if absent.
        pub stop_transmitting_ms: Option<u32>,
        /// A request at or above this priority pre-empts a talker below it.
        pub preempt_priority: u8,
        /// How many requests may wait, up to 240. 0 turns queueing off.
        pub max_queue: u8,
        /// T1: the silence that ends a burst.
        pub end_of_media_ms: u32,
        /// T2: the longest burst. 0 means no limit.
        pub stop_talking_ms: u32,
        /// T3: how long a revoked talker is still heard.
        pub grace_ms: u32,
        /// T3 when an emergency waits for the floor.
        pub emergency_grace_ms: u32,
        /// T4: the idle time after which a call is inactive, and a pre-arranged call is released.
        /// 30,000 if absent.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub inactivity_ms: Option<u32>,
        /// T7: the time between repeats of Idle.
        pub idle_repeat_ms: u32,
        /// T8: the time between repeats of Revoke.
        pub revoke_repeat_ms: u32,
        /// T9: how long a talker who overran is refused.
        pub retry_after_ms: u32,
        /// T20: the time between repeats of a grant from the queue.
        pub granted_repeat_ms: u32,
    }
}

impl Default for FloorRules {
    fn default() -> Self {
        let policy = Policy::default();
        let ms = |span: Duration| span.as_millis() as u32;
        Self {
            max_talkers: 1,
            on_override: Override::Revoke,
            max_transmitters: None,
            max_streams: None,
            automatic_reception: false,
            stop_transmitting_ms: None,
            preempt_priority: policy.preempt_priority,
            max_queue: policy.max_queue,
            end_of_media_ms: ms(policy.end_of_media),
            stop_talking_ms: policy.stop_talking.map_or(0, ms),
            grace_ms: ms(policy.grace),
            emergency_grace_ms: ms(policy.emergency_grace),
            inactivity_ms: None,
            idle_repeat_ms: ms(policy.idle_repeat),
            revoke_repeat_ms: ms(policy.revoke_repeat),
            retry_after_ms: ms(policy.retry_after),
            granted_repeat_ms: ms(policy.granted_repeat),
        }
    }
}

impl FloorRules {
    pub(super) fn check(&self) -> Result {
        for (name, count) in [
            ("max_talkers", Some(self.max_talkers)),
            ("max_transmitters", self.max_transmitters),
            ("max_streams", self.max_streams),
        ] {
            let most = Policy::MAX_TALKERS;
            require!(
                count.is_none_or(|number| (1..=most).contains(&number)),
                Invalid,
                "`{name}` is from 1 to {most}"
            );
        }
        require!(
            self.max_talkers == 1 || self.on_override == Override::Revoke,
            Invalid,
            "`on_override` is for a floor with one talker"
        );
        let max_queue = Policy::MAX_QUEUE;
        require!(self.max_queue <= max_queue, Invalid, "`max_queue` may be at most {max_queue}");
        for (name, ms) in [
            ("end_of_media_ms", self.end_of_media_ms),
            ("inactivity_ms", self.inactivity_ms.unwrap_or(MIN_TIMER_MS)),
            ("idle_repeat_ms", self.idle_repeat_ms),
            ("revoke_repeat_ms", self.revoke_repeat_ms),
            ("granted_repeat_ms", self.granted_repeat_ms),
        ] {
            require!(ms >= MIN_TIMER_MS, Invalid, "`{name}` must be at least {MIN_TIMER_MS}");
        }
        Ok(())
    }

    /// The data plane's floor policy for a call of this service.
    pub(crate) fn policy(&self, service: Service) -> Policy {
        let mut policy = Policy::default();
        let span = |ms: u32| Duration::from_millis(ms.into());
        policy.preempt_priority = self.preempt_priority;
        policy.max_queue = self.max_queue;
        policy.end_of_media = span(self.end_of_media_ms);
        policy.stop_talking = (self.stop_talking_ms > 0).then(|| span(self.stop_talking_ms));
        policy.grace = span(self.grace_ms);
        policy.emergency_grace = span(self.emergency_grace_ms);
        policy.inactivity = self.inactivity_ms.map_or(policy.inactivity, span);
        policy.idle_repeat = span(self.idle_repeat_ms);
        policy.revoke_repeat = span(self.revoke_repeat_ms);
        policy.retry_after = span(self.retry_after_ms);
        policy.granted_repeat = span(self.granted_repeat_ms);
        policy.max_talkers = self.max_talkers;
        policy.on_override = self.on_override;
        match service {
            Service::Ptt => {}
            Service::Video => {
                policy.service = mcx_dataplane::Service::Video;
                policy.on_override = Override::Revoke;
                policy.max_talkers = self.max_transmitters.unwrap_or(self.max_talkers);
                policy.max_streams = self.max_streams.unwrap_or(policy.max_streams);
                policy.automatic_reception = self.automatic_reception;
                policy.stop_talking = self.stop_transmitting_ms.filter(|&ms| ms > 0).map(span);
            }
            Service::Data => {
                policy.service = mcx_dataplane::Service::Data;
                policy.full_duplex = true;
            }
        }
        policy
    }
}
