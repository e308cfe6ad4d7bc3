//! What control decides about a floor ahead of time, so that a key press never waits for it.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::wire::floor::{Indicator, Location};

/// The kind of a call or of a request for the floor, from least to most urgent.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "kebab-case")]
pub enum Urgency {
    /// An ordinary call.
    #[default]
    Normal,
    /// Somebody is about to be in danger.
    ImminentPeril,
    /// Somebody is in danger.
    Emergency,
}

impl Urgency {
    /// Every urgency, from the least.
    pub const ALL: [Self; 3] = [Self::Normal, Self::ImminentPeril, Self::Emergency];

    pub(super) fn indicator(self) -> Indicator {
        match self {
            Self::Normal => Indicator::NORMAL,
            Self::ImminentPeril => Indicator::IMMINENT_PERIL,
            Self::Emergency => Indicator::EMERGENCY,
        }
    }

    /// Its name in JSON and metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Normal => "normal",
            Self::ImminentPeril => "imminent-peril",
            Self::Emergency => "emergency",
        }
    }
}

/// What a call carries, which decides the messages of its floor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Service {
    /// Speech, under TS 24.380.
    #[default]
    Ptt,
    /// Video and its audio, under TS 24.581.
    Video,
    /// Any datagrams. Such a call must be `full_duplex`.
    Data,
}

/// What a request does to the one talker of a floor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Override {
    /// A pre-emptive one has it revoked.
    #[default]
    Revoke,
    /// A pre-emptive one is granted beside it (TS 24.380 6.3.6).
    DualFloor,
    /// Any that is no less urgent takes the floor from it at once.
    CutIn,
}

/// Whom a listener hears during a dual floor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Hears {
    /// Both talkers.
    #[default]
    Both,
    /// The one who broke in.
    Overriding,
    /// The one who had the floor.
    Overridden,
}

/// The rules of one floor. Timer names and defaults are those of TS 24.380 clause 11.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Policy {
    /// It is fixed when the call starts.
    pub service: Service,
    /// How many may talk or transmit at once, up to [`Self::MAX_TALKERS`].
    pub max_talkers: u8,
    /// It applies to speech with one talker.
    pub on_override: Override,
    /// Video is forwarded unasked, as it always is in urgent calls and broadcasts.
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
    /// T4: the idle time after which control is told.
    pub inactivity: Duration,
    /// T7: the time between repeats of Idle.
    pub idle_repeat: Duration,
    /// T8: the time between repeats of Revoke.
    pub revoke_repeat: Duration,
    /// T9: how long a talker who overran T2 is refused.
    pub retry_after: Duration,
    /// T20: the time between repeats of a grant made from the queue.
    pub granted_repeat: Duration,
    /// The condition of the call as a whole, which every floor message shows.
    pub condition: Urgency,
    /// Floor messages show that this is a broadcast call.
    pub broadcast: bool,
    /// Floor messages show that this is the call of a temporary group, such as a regroup.
    pub temporary: bool,
    /// There is no floor control: everybody is heard at once. It is fixed when the call starts.
    pub full_duplex: bool,
}

impl Policy {
    /// The longest queue. Positions 254 and 255 are reserved, and pre-emptors come on top.
    pub const MAX_QUEUE: u8 = 240;
    /// The most talkers at once.
    pub const MAX_TALKERS: u8 = 16;

    pub(super) fn talkers(&self) -> usize {
        self.max_talkers.clamp(1, Self::MAX_TALKERS).into()
    }

    /// Whether the start and the end of each burst is a message of its own.
    pub(super) fn names_each_talker(&self) -> bool {
        self.talkers() > 1 || self.service == Service::Video
    }

    pub(super) fn has_dual_floor(&self) -> bool {
        self.on_override == Override::DualFloor && !self.names_each_talker()
    }

    pub(super) fn has_cut_in(&self) -> bool {
        self.on_override == Override::CutIn && !self.names_each_talker()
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
            // The standard names T9 without a value; this is long enough for others to key up.
            retry_after: 5 * second,
            granted_repeat: second,
            condition: Urgency::Normal,
            broadcast: false,
            temporary: false,
            full_duplex: false,
        }
    }
}

/// What a leg is to its call. It is fixed when the leg is made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// A user.
    #[default]
    Member,
    /// A listener of whom the others must see no sign.
    Discreet,
    /// A trunk to a system that follows this floor. Its priority and urgency are the most that its
    /// users get, and if its identity is `sip:` and a domain, it may name the users of that.
    Partner,
    /// A trunk to the system that arbitrates.
    Host,
}

impl Role {
    /// Whether it is one to another system.
    pub fn is_trunk(self) -> bool {
        matches!(self, Self::Partner | Self::Host)
    }
}

/// A leg's standing at the floor.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Participant {
    /// The user's MC service ID, which Taken shows to the listeners.
    pub identity: Arc<str>,
    /// What it is to the call.
    pub role: Role,
    /// The highest priority it may ask for, and what it gets when it names none.
    pub priority: u8,
    /// It may never talk.
    pub receive_only: bool,
    /// Its client can wait in the queue.
    pub queueing: bool,
    /// It may talk beside others, where the floor has room. A pre-emptive request always may.
    pub multi_talker: bool,
    /// Whom it hears during a dual floor.
    pub hears: Hears,
    /// The urgency of its requests. The indicator bits it sends count for nothing.
    pub urgency: Urgency,
    /// A functional alias to show beside its identity.
    pub alias: Option<Arc<str>>,
    /// If listeners may know where it is: the location to show when its request carries none.
    pub location: Option<Location>,
}

impl Participant {
    /// An ordinary member of the lowest priority.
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
