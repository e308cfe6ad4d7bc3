//! The floor control server of TS 24.380 clause 6.3, as a pure state machine.
//!
//! An input only edits the talker, the queue or a seat. [`Floor::settle`] then draws every
//! consequence in one place: who is revoked, who is granted, and who must be told.
//!
//! | State of 6.3.4 | Here |
//! |---|---|
//! | Floor Idle | no `talker` |
//! | Floor Taken | a `talker` |
//! | pending Floor Revoke | a `talker` that is `revoked` |

mod cancel;
mod input;
mod notice;
mod policy;
mod queue;
mod seating;
#[cfg(test)]
mod tests;
mod timers;

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;

pub(crate) use self::input::Verdict;
use self::notice::Talking;
pub(crate) use self::notice::{Notice, Outlet, Report, Says};
pub use self::policy::{Participant, Policy, Urgency};
use self::queue::{Claim, Queue};
pub(crate) use self::seating::Standing;
use self::timers::Repeat;
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::floor::{DenyCause, Indicator, Location, RevokeCause, TrackInfo};

/// C7: how often Idle is sent in all.
const IDLE_SENDS: u8 = 10;
/// C20: how often a grant from the queue is sent in all.
const GRANTED_SENDS: u8 = 3;
/// How long a talker may have no listener. A leg that only reconnects is back within this.
const ALONE: Duration = Duration::from_secs(1);

/// One call's floor.
#[derive(Debug)]
pub(crate) struct Floor {
    policy: Policy,
    seats: HashMap<LegId, Box<Seat>>,
    talker: Option<Talker>,
    queue: Queue,
    /// Shared by Taken and Idle, one counter for the call, so that it never runs backwards.
    sequence: u16,
    /// The participants have not yet been told how the floor stands.
    news: bool,
    /// T7 and C7.
    idle_repeat: Option<Repeat>,
    /// T4.
    inactive_at: Option<Time>,
    /// The T8 of each seat that is `rogue`, in order of expiry. Stopped ones are skipped.
    rogue_timers: VecDeque<(Time, LegId)>,
}

/// A participant, and what the floor remembers of it (TS 24.380 6.3.5).
#[derive(Debug)]
struct Seat {
    who: Participant,
    /// It has a floor channel. Otherwise it is plain RTP, and can be told nothing.
    signalled: bool,
    /// When its last burst ended.
    ended: Option<Time>,
    /// T9.
    held_until: Option<Time>,
    /// It sends media without permission, and is being told to stop.
    rogue: Option<Repeat>,
}

/// The holder of the floor, with the timers that exist once per talker.
#[derive(Debug)]
struct Talker {
    claim: Claim,
    /// T1.
    silent_at: Option<Time>,
    /// T2, which starts with the first media.
    stop_at: Option<Time>,
    /// T20 and C20.
    granted_repeat: Option<Repeat>,
    /// When it is revoked for having no listener.
    alone_at: Option<Time>,
    revoked: Option<Revoked>,
}

#[derive(Clone, Copy, Debug)]
struct Revoked {
    cause: RevokeCause,
    /// T3.
    cut_at: Time,
    /// T8.
    repeat_at: Time,
}

impl Floor {
    pub(crate) fn new(now: Time, policy: Policy) -> Self {
        Self {
            inactive_at: (!policy.full_duplex).then(|| now + policy.inactivity),
            policy,
            seats: HashMap::default(),
            talker: None,
            queue: Queue::default(),
            sequence: 0,
            news: false,
            idle_repeat: None,
            rogue_timers: VecDeque::new(),
        }
    }

    /// Running timers keep their deadlines; the new values apply when they next start.
    pub(crate) fn set_policy(&mut self, now: Time, policy: Policy, out: &mut impl Outlet) {
        self.news |= policy.condition != self.policy.condition;
        self.policy = Policy { full_duplex: self.policy.full_duplex, ..policy };
        self.settle(now, out);
    }

    /// The call's condition, or its talker's urgency if that is greater.
    pub(crate) fn urgency(&self) -> Urgency {
        let talker = self.talker.as_ref().map(|talker| talker.claim.rank.urgency);
        self.policy.condition.max(talker.unwrap_or_default())
    }

    fn talker_is(&self, leg: LegId) -> bool {
        self.talker.as_ref().is_some_and(|talker| talker.claim.leg == leg)
    }

    /// Draws the consequences of whatever changed, in the order in which clients must hear them.
    pub(crate) fn settle(&mut self, now: Time, out: &mut impl Outlet) {
        if let (Some(talker), Some(head)) = (&self.talker, self.queue.head())
            && head.claim.rank.preempts(talker.claim.rank, &self.policy)
        {
            let grace = match head.claim.rank.urgency {
                Urgency::Emergency => self.policy.emergency_grace.min(self.policy.grace),
                _ => self.policy.grace,
            };
            self.revoke(now, RevokeCause::Preempted, grace, out);
        }
        // The head of the queue follows a talker with no Idle in between.
        if self.talker.is_none()
            && let Some(next) = self.queue.pop_head()
        {
            let due = if next.preempting { next.claim.since } else { now };
            let repeat = Repeat::after_first(now + self.policy.granted_repeat, GRANTED_SENDS);
            self.grant(now, next.claim, due, repeat, out);
        }
        if let Some(talker) = &mut self.talker {
            let alone = self.seats.len() == 1 && talker.revoked.is_none();
            talker.alone_at = alone.then(|| talker.alone_at.unwrap_or(now + ALONE));
        }
        if std::mem::take(&mut self.news) && !self.policy.full_duplex {
            self.publish(now, out);
        }
        while let Some(last) = self.queue.pop_excess(self.policy.max_queue.into()) {
            self.tell(last.claim.leg, Says::Deny(DenyCause::QueueFull), last.claim.track(), out);
        }
        self.tell_positions(out);
    }

    /// GRANT of 6.3.4.4.2. The request's turn came at `due`.
    fn grant(
        &mut self,
        now: Time,
        claim: Claim,
        due: Time,
        granted_repeat: Option<Repeat>,
        out: &mut impl Outlet,
    ) {
        let Some(seat) = self.seats.get_mut(&claim.leg) else { return };
        seat.rogue = None;
        let urgency = claim.rank.urgency;
        let granted =
            seat.signalled.then_some(Report::Granted { urgency, asked: claim.since, due });
        self.talker = Some(Talker {
            claim,
            silent_at: Some(now + self.policy.end_of_media),
            stop_at: None,
            granted_repeat,
            alone_at: None,
            revoked: None,
        });
        self.news = true;
        self.tell_talker(now, out);
        if let Some(granted) = granted {
            out.report(granted);
        }
    }

    /// REVOKE of 6.3.4.5.2. A second one can only shorten the grace.
    fn revoke(&mut self, now: Time, cause: RevokeCause, grace: Duration, out: &mut impl Outlet) {
        let Some(talker) = &mut self.talker else { return };
        // Grace is the time to react to Revoke, which a plain RTP leg never sees.
        let signalled = self.seats.get(&talker.claim.leg).is_some_and(|seat| seat.signalled);
        let cut_at = if signalled { now + grace } else { now };
        if let Some(revoked) = &mut talker.revoked {
            revoked.cut_at = revoked.cut_at.min(cut_at);
        } else {
            let repeat_at = now + self.policy.revoke_repeat;
            talker.revoked = Some(Revoked { cause, cut_at, repeat_at });
            (talker.silent_at, talker.stop_at, talker.granted_repeat) = (None, None, None);
            self.tell_talker(now, out);
        }
        if cut_at == now {
            self.end_burst(now);
        }
    }

    /// The first half of FREE; [`Self::settle`] does the rest.
    fn end_burst(&mut self, at: Time) {
        let Some(talker) = self.talker.take() else { return };
        self.news = true;
        if let Some(seat) = self.seats.get_mut(&talker.claim.leg) {
            seat.ended = Some(at);
            if talker.revoked.is_some_and(|revoked| revoked.cause == RevokeCause::TooLong) {
                seat.held_until = Some(at + self.policy.retry_after);
            }
        }
    }

    /// Tells everybody, control included, of a new state, and starts or stops its timers.
    fn publish(&mut self, now: Time, out: &mut impl Outlet) {
        self.announce(out);
        if let Some(Talker { claim, .. }) = &self.talker {
            (self.idle_repeat, self.inactive_at) = (None, None);
            out.report(Report::Taken(claim.leg, claim.rank.urgency));
        } else {
            self.idle_repeat = Repeat::after_first(now + self.policy.idle_repeat, IDLE_SENDS);
            self.inactive_at = Some(now + self.policy.inactivity);
            out.report(Report::Idle);
        }
    }

    fn announce(&mut self, out: &mut impl Outlet) {
        self.sequence = self.sequence.wrapping_add(1);
        let indicator = self.indicator(self.urgency(), true);
        let talker = self.talker.as_ref().map(|talker| talker.claim.leg);
        out.announce(talker, Notice { says: self.state(), indicator, track: None });
    }

    /// Taken or Idle, as the floor stands.
    fn state(&self) -> Says<'_> {
        let sequence = self.sequence;
        let talking = self.talker.as_ref().and_then(|Talker { claim, .. }| {
            let who = &self.seats.get(&claim.leg)?.who;
            // TS 23.379 10.6.2.7: the location is shown only where the talker's privacy allows.
            let location = who.location.map(|known| claim.location.unwrap_or(known));
            Some(Talking {
                identity: &who.identity,
                ssrc: claim.ssrc,
                alias: who.alias.as_deref(),
                location: location.filter(|location| *location != Location::NotProvided),
            })
        });
        talking.map_or(Says::Idle { sequence }, |talker| Says::Taken { sequence, talker })
    }

    fn tell_state(&mut self, to: LegId, track: Option<TrackInfo<'_>>, out: &mut impl Outlet) {
        self.sequence = self.sequence.wrapping_add(1);
        self.tell(to, self.state(), track, out);
    }

    /// Granted with the time that is left, or Revoke.
    fn tell_talker(&self, now: Time, out: &mut impl Outlet) {
        let Some(Talker { claim, stop_at, revoked, .. }) = &self.talker else { return };
        let left = stop_at.map(|at| at.since(now)).or(self.policy.stop_talking);
        let seconds = left.and_then(|left| left.as_millis().div_ceil(1000).try_into().ok());
        let granted = Says::Granted {
            seconds: seconds.unwrap_or(u16::MAX),
            ssrc: claim.ssrc,
            priority: claim.rank.priority,
        };
        let says = revoked.map_or(granted, |revoked| Says::Revoke(revoked.cause));
        self.tell(claim.leg, says, claim.track(), out);
    }

    /// Sends Queue Position Info to everyone whose place is not the one they last heard.
    fn tell_positions(&mut self, out: &mut impl Outlet) {
        let mut queue = std::mem::take(&mut self.queue);
        for (position, waiting) in queue.positions() {
            let claim = &waiting.claim;
            if waiting.told.replace(position) != Some(position)
                && self.seats.get(&claim.leg).is_some_and(|seat| seat.who.queueing)
            {
                let says = Says::Position { position, priority: claim.rank.priority };
                self.tell(claim.leg, says, claim.track(), out);
            }
        }
        self.queue = queue;
    }

    fn tell(&self, to: LegId, says: Says<'_>, track: Option<TrackInfo<'_>>, out: &mut impl Outlet) {
        let Some(seat) = self.seats.get(&to).filter(|seat| seat.signalled) else { return };
        let reason = match says {
            Says::Revoke(_) => self.queue.head().map(|head| head.claim.rank.urgency),
            Says::Deny(_) | Says::Position { .. } => Some(seat.who.urgency),
            _ => None,
        };
        let urgency = self.urgency().max(reason.unwrap_or_default());
        out.reply(
            to,
            Notice { says, indicator: self.indicator(urgency, seat.who.queueing), track },
        );
    }

    fn indicator(&self, urgency: Urgency, queueing: bool) -> Indicator {
        let kind = match urgency {
            Urgency::Normal if self.policy.broadcast => Indicator::BROADCAST,
            Urgency::Normal => Indicator::NORMAL,
            Urgency::ImminentPeril => Indicator::IMMINENT_PERIL,
            Urgency::Emergency => Indicator::EMERGENCY,
        };
        let flags = [
            (queueing && self.policy.max_queue > 0, Indicator::QUEUEING),
            (self.policy.broadcast, Indicator::BROADCAST),
            (self.policy.temporary, Indicator::TEMPORARY_GROUP),
        ];
        flags.into_iter().filter(|(set, _)| *set).fold(kind, |bits, (_, flag)| bits | flag)
    }
}
