//! The rules and rights that control sets for a floor ahead of time, so that a floor request never
//! waits for control.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::service::Service;
use crate::urgency::Urgency;
use crate::wire::floor::{Indicator, Location};

impl Urgency {
    /// The bit that stands for this urgency in a Floor Indicator field.
    pub(super) fn indicator(self) -> Indicator {
        match self {
            Self::Normal => Indicator::NORMAL,
            Self::ImminentPeril => Indicator::IMMINENT_PERIL,
            Self::Emergency => Indicator::EMERGENCY,
        }
    }
}

/// How a request may take the floor from the talker, in a call that has one talker at a time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Override {
    /// A pre-emptive request has the talker revoked.
    #[default]
    Revoke,
    /// A pre-emptive request is granted beside the talker (TS 24.380 6.3.6).
    DualFloor,
    /// Any request that is at least as urgent as the talker takes the floor at once.
    CutIn,
}

/// Which talkers a listener hears during a dual floor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Hears {
    /// Both talkers.
    #[default]
    Both,
    /// Only the talker who broke in.
    Overriding,
    /// Only the talker who already had the floor.
    Overridden,
}

/// The rules of one floor. Timer names and defaults are those of TS 24.380 clause 11.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Policy {
    /// What the call carries. This is fixed when the call starts.
    pub service: Service,
    /// How many participants may talk or transmit at once, up to [`Self::MAX_TALKERS`].
    pub max_talkers: u8,
    /// How a request may take the floor from the talker. This applies only to speech with one
    /// talker.
    pub on_override: Override,
    /// Whether video is forwarded without being asked for. In urgent calls and broadcasts it always
    /// is.
    pub automatic_reception: bool,
    /// C9: how many video streams one participant may ask for.
    pub max_streams: u8,
    /// A request at or above this priority pre-empts a talker below it.
    pub preempt_priority: u8,
    /// How many requests may wait. 0 turns queueing off.
    pub max_queue: u8,
    /// T1: the silence that ends a burst.
    pub end_of_media: Duration,
    /// T2: the longest burst, if there is a limit.
    pub stop_talking: Option<Duration>,
    /// T3: how long a revoked talker is still heard.
    pub grace: Duration,
    /// T3 when an emergency is waiting for the floor.
    pub emergency_grace: Duration,
    /// T4: the idle time after which the call is reported to control as inactive.
    pub inactivity: Duration,
    /// T7: the time between repeats of Idle.
    pub idle_repeat: Duration,
    /// T8: the time between repeats of Revoke.
    pub revoke_repeat: Duration,
    /// T9: how long the requests of a talker who overran T2 are denied.
    pub retry_after: Duration,
    /// T20: the time between repeats of a grant made from the queue.
    pub granted_repeat: Duration,
    /// The condition of the call as a whole, which every floor message shows.
    pub condition: Urgency,
    /// Whether floor messages indicate a broadcast call.
    pub broadcast: bool,
    /// Whether floor messages indicate the call of a temporary group, such as a regroup.
    pub temporary: bool,
    /// Whether the call has no floor control, so that everybody is heard at once. This is fixed
    /// when the call starts.
    pub full_duplex: bool,
    /// Whether a grant has others invited to the call. A participant who is alone is then granted
    /// the floor, and may stay alone for `end_of_media`.
    pub invites_on_grant: bool,
}

impl Policy {
    /// The longest queue. Positions 254 and 255 are reserved, and pre-emptive requests need
    /// positions beyond the limit.
    pub const MAX_QUEUE: u8 = 240;
    /// The most talkers at once.
    pub const MAX_TALKERS: u8 = 16;

    /// Returns `max_talkers`, limited to the supported range.
    pub(super) fn talkers(&self) -> usize {
        self.max_talkers.clamp(1, Self::MAX_TALKERS).into()
    }

    /// Whether the start and the end of each burst are announced by messages of their own, as in
    /// multi-talker and video calls.
    pub(super) fn announces_each_burst(&self) -> bool {
        self.talkers() > 1 || self.service == Service::Video
    }

    pub(super) fn has_dual_floor(&self) -> bool {
        self.on_override == Override::DualFloor && !self.announces_each_burst()
    }

    pub(super) fn has_cut_in(&self) -> bool {
        self.on_override == Override::CutIn && !self.announces_each_burst()
    }
}

impl Default for Policy {
    fn default() -> Self {
        let second = Duration::from_secs(1);
        Self {
            service: Service::Ptt,
            max_talkers: 1,
            on_override: Override::Revoke,
            automatic_reception: false,
            max_streams: 4,
            preempt_priority: 200,
            max_queue: 64,
            end_of_media: 4 * second,
            stop_talking: Some(30 * second),
            grace: 3 * second,
            emergency_grace: Duration::ZERO,
            inactivity: 30 * second,
            idle_repeat: second,
            revoke_repeat: second,
            // The standard names T9 without giving a value. This is long enough for others to
            // request the floor.
            retry_after: 5 * second,
            granted_repeat: second,
            condition: Urgency::Normal,
            broadcast: false,
            temporary: false,
            full_duplex: false,
            invites_on_grant: false,
        }
    }
}

/// The role of a leg in its call. It is fixed when the leg is created.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// An ordinary user.
    #[default]
    Member,
    /// A listener whose presence must not show to the others.
    Discreet,
    /// A trunk to a system that follows this floor. The leg's priority and urgency are the most
    /// that the system's users get. If the leg's identity is `sip:` and a domain, the system may
    /// name users of that domain.
    Partner,
    /// A trunk to the system that arbitrates this floor.
    Host,
}

impl Role {
    /// Whether the leg leads to another MC system.
    pub fn is_trunk(self) -> bool {
        matches!(self, Self::Partner | Self::Host)
    }
}

/// The identity and rights of a leg in floor control.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Participant {
    /// The user's MC service ID, which Taken shows to the listeners.
    pub identity: Arc<str>,
    /// The leg's role in the call.
    pub role: Role,
    /// The highest priority that the participant may ask for, which is also the default for its
    /// requests.
    pub priority: u8,
    /// Whether the participant may never talk.
    pub receive_only: bool,
    /// Whether the participant's client can wait in the queue.
    pub queueing: bool,
    /// Whether the participant may talk beside others when the floor has room. A pre-emptive
    /// request always may.
    pub multi_talker: bool,
    /// Which talkers the participant hears during a dual floor.
    pub hears: Hears,
    /// The urgency of the participant's requests. The indicator bits that its client sends are
    /// ignored.
    pub urgency: Urgency,
    /// A functional alias to show beside the identity.
    pub alias: Option<Arc<str>>,
    /// The location to show when the participant's request carries none. `None` means that
    /// listeners may not see its location at all.
    pub location: Option<Location>,
}

impl Participant {
    /// Creates an ordinary member of the lowest priority.
    pub fn new(identity: Arc<str>) -> Self {
        Self {
            identity,
            role: Role::Member,
            priority: 0,
            receive_only: false,
            queueing: true,
            multi_talker: true,
            hears: Hears::Both,
            urgency: Urgency::Normal,
            alias: None,
            location: None,
        }
    }
}
