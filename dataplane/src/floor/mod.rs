//! The floor control server of TS 24.380 clause 6.3, as a pure state machine. The transmission
//! control of TS 24.581 is the same arbitration in other messages.
//!
//! An input only edits the talkers, the queue or a seat. [`Floor::settle`] then draws every
//! consequence in one place: who is revoked, who is granted, and who must be told.
//!
//! | State of 6.3.4 and 6.3.6 | Here |
//! |---|---|
//! | Floor Idle | no `talkers` |
//! | Floor Taken | some `talkers` |
//! | pending Floor Revoke | a talker that is `revoked` |
//! | dual floor | a second talker that is `overriding` |

mod dispatcher;
mod input;
mod notice;
mod policy;
mod queue;
mod reception;
mod seating;
mod telling;
#[cfg(test)]
mod tests;
mod timers;
mod trunk;
mod video;

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

pub(crate) use self::input::{Part, Verdict};
pub(crate) use self::notice::{Circle, Notice, Outlet, Report, Says};
pub use self::policy::{Hears, Override, Participant, Policy, Role, Service, Urgency};
use self::queue::{Claim, Queue, Rank};
use self::reception::{KeyFrames, Reception};
pub(crate) use self::seating::Standing;
use self::telling::Finished;
use self::timers::Repeat;
use self::trunk::Trunks;
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::floor::{DenyCause, RevokeCause};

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
    /// In the order in which they were granted.
    talkers: Vec<Talker>,
    queue: Queue,
    /// Shared by Taken and Idle, one counter for the call, so that it never runs backwards.
    sequence: u16,
    /// All participants must be told anew how the floor stands.
    news: bool,
    /// Bursts whose end has not been announced, and is not implied by the next Taken or Idle.
    finished: Vec<Finished>,
    /// T7 and C7.
    idle_repeat: Option<Repeat>,
    /// T4.
    inactive_at: Option<Time>,
    /// The T8 of each seat that is `rogue`, in order of expiry. Stopped ones are skipped.
    rogue_timers: VecDeque<(Time, LegId)>,
    reception: Reception,
    trunks: Option<Box<Trunks>>,
    /// Counts claims. It starts from the clock, so that two floors seldom use the same.
    references: u32,
    /// How many of the seats are discreet listeners'.
    hidden: u32,
}

/// A participant, and what the floor remembers of it (TS 24.380 6.3.5).
#[derive(Debug)]
struct Seat {
    who: Participant,
    /// It has a floor channel. Otherwise it is plain RTP, and can be told nothing.
    signalled: bool,
    /// When its last burst began, and when it ended.
    last_burst: Option<(Time, Time)>,
    /// T9.
    held_until: Option<Time>,
    /// It sends media without permission, and is being told to stop.
    rogue: Option<Repeat>,
}

impl Seat {
    fn new(who: Participant, signalled: bool) -> Box<Self> {
        Box::new(Self { who, signalled, last_burst: None, held_until: None, rogue: None })
    }
}

/// A holder of the floor, with the timers that exist once per talker.
#[derive(Debug)]
struct Talker {
    claim: Claim,
    announced: bool,
    overriding: bool,
    /// T1, or T11 while it overrides.
    silent_at: Option<Time>,
    /// T2 or T12, which starts with the first media.
    stop_at: Option<Time>,
    /// T20 and C20.
    granted_repeat: Option<Repeat>,
    /// When it is revoked for having no listener.
    alone_at: Option<Time>,
    revoked: Option<Revoked>,
    key_frames: KeyFrames,
}

#[derive(Clone, Copy, Debug)]
struct Revoked {
    cause: RevokeCause,
    /// T3.
    cut_at: Time,
    /// T8.
    repeat_at: Time,
}

impl Talker {
    /// The first to go is one who is going anyway, else the lowest rank, else the latest.
    fn tenure(&self) -> (bool, Reverse<(Reverse<Rank>, Time)>) {
        (self.revoked.is_none(), Reverse(self.claim.precedence()))
    }
}

impl Floor {
    pub(crate) fn new(now: Time, policy: Policy) -> Self {
        Self {
            inactive_at: (!policy.full_duplex).then(|| now + policy.inactivity),
            policy,
            seats: HashMap::default(),
            talkers: Vec::new(),
            queue: Queue::default(),
            sequence: 0,
            news: false,
            finished: Vec::new(),
            idle_repeat: None,
            rogue_timers: VecDeque::new(),
            reception: Reception::default(),
            trunks: None,
            references: now.0 as u32,
            hidden: 0,
        }
    }

    /// Running timers keep their deadlines; the new values apply when they next start.
    pub(crate) fn set_policy(&mut self, now: Time, policy: Policy, out: &mut impl Outlet) {
        self.news |= policy.condition != self.policy.condition;
        let Policy { full_duplex, service, .. } = self.policy;
        self.policy = Policy { full_duplex, service, ..policy };
        self.settle(now, out);
    }

    pub(crate) fn service(&self) -> Service {
        self.policy.service
    }

    /// The call's condition, or a talker's urgency if that is greater.
    pub(crate) fn urgency(&self) -> Urgency {
        let talkers = self.talkers.iter().map(|talker| talker.claim.rank.urgency);
        talkers.fold(self.policy.condition, Urgency::max)
    }

    pub(crate) fn has_trunks(&self) -> bool {
        self.trunks.is_some()
    }

    /// The identity and the priority of one who sends media.
    pub(crate) fn speaker(&self, leg: LegId) -> Option<(Arc<str>, u8)> {
        let who = &self.seats.get(&leg)?.who;
        let priority = self.talker(leg).map_or(who.priority, |it| it.claim.rank.priority);
        Some((who.identity.clone(), priority))
    }

    /// Whether there is only one participant that any other could know of.
    fn is_lonely(&self) -> bool {
        self.seats.len() == 1 + self.hidden as usize
    }

    fn talker(&self, leg: LegId) -> Option<&Talker> {
        self.talkers.iter().find(|talker| talker.claim.leg == leg)
    }

    fn talker_mut(&mut self, leg: LegId) -> Option<&mut Talker> {
        self.talkers.iter_mut().find(|talker| talker.claim.leg == leg)
    }

    fn talker_is(&self, leg: LegId) -> bool {
        self.talker(leg).is_some()
    }

    fn overrider(&self) -> Option<&Talker> {
        self.talkers.iter().find(|talker| talker.overriding)
    }

    /// Whether a claim can be granted with nobody revoked.
    fn has_room(&self, claim: &Claim) -> bool {
        let may_share = || {
            let allowed = self.seats.get(&claim.leg).is_some_and(|seat| seat.who.multi_talker);
            allowed || claim.rank.is_preemptive(&self.policy)
        };
        match &self.talkers[..] {
            [] => true,
            [only] if self.policy.has_dual_floor() => {
                claim.rank.preempts(only.claim.rank, &self.policy)
            }
            talkers => talkers.len() < self.policy.talkers() && may_share(),
        }
    }

    /// The talkers that a request of this rank may displace. In a dual floor, the overridden one
    /// is left alone: its going would make no room.
    fn outranked(&self, rank: Rank) -> impl Iterator<Item = &Talker> {
        let is_dual = self.overrider().is_some();
        let exposed = self.talkers.iter().filter(move |talker| talker.overriding == is_dual);
        exposed.filter(move |talker| rank.preempts(talker.claim.rank, &self.policy))
    }

    /// Draws the consequences of whatever changed, in the order in which clients must hear them.
    pub(crate) fn settle(&mut self, now: Time, out: &mut impl Outlet) {
        match self.host() {
            Some(host) => self.follow(now, host, out),
            None => self.arbitrate(now, out),
        }
        let is_lonely = self.is_lonely();
        for talker in &mut self.talkers {
            let alone = is_lonely && talker.revoked.is_none();
            talker.alone_at = alone.then(|| talker.alone_at.unwrap_or(now + ALONE));
        }
        if !self.policy.full_duplex {
            self.settle_reception(now, out);
            self.publish(now, out);
        }
        if self.host().is_none() {
            while let Some(last) = self.queue.pop_excess(self.policy.max_queue.into()) {
                self.tell(
                    last.claim.leg,
                    Says::Deny(DenyCause::QueueFull),
                    last.claim.track(),
                    out,
                );
            }
            self.tell_positions(out);
        }
        self.settle_trunks(now, out);
        if std::mem::take(&mut self.queue.has_changed) {
            let waiting = self.queue.claims().filter_map(|claim| self.speaker(claim.leg));
            out.report(Report::Queue(waiting.map(|it| it.0).collect()));
        }
    }

    fn arbitrate(&mut self, now: Time, out: &mut impl Outlet) {
        self.cut_excess(now, out);
        loop {
            // One from the queue follows a talker with no Idle in between.
            while let Some(leg) = self.first_with_room()
                && let Some(next) = self.queue.remove(leg)
            {
                let due = if next.preempting { next.claim.since } else { now };
                let repeat = Repeat::after_first(now + self.policy.granted_repeat, GRANTED_SENDS);
                self.grant(now, next.claim, due, repeat, out);
            }
            if !self.preempt(now, out) {
                break;
            }
        }
    }

    fn first_with_room(&self) -> Option<LegId> {
        self.queue.claims().find(|claim| self.has_room(claim)).map(|claim| claim.leg)
    }

    /// Revokes a talker for each request that pre-empts one. True if that made room at once.
    fn preempt(&mut self, now: Time, out: &mut impl Outlet) -> bool {
        let (mut going, before) = ([None; Policy::MAX_TALKERS as usize], self.talkers.len());
        for nth in 0..going.len() {
            let Some(rank) = self.queue.claims().nth(nth).map(|claim| claim.rank) else { break };
            let left = self.outranked(rank).filter(|it| !going.contains(&Some(it.claim.leg)));
            let Some(leg) = left.min_by_key(|it| it.tenure()).map(|it| it.claim.leg) else { break };
            going[nth] = Some(leg);
            let grace = match rank.urgency {
                Urgency::Emergency => self.policy.emergency_grace.min(self.policy.grace),
                _ => self.policy.grace,
            };
            self.revoke(now, leg, RevokeCause::Preempted, grace, out);
            if self.talkers.len() < before {
                return true;
            }
        }
        false
    }

    /// After a regroup or a change of rules. There is no grace, since the limit must always hold.
    fn cut_excess(&mut self, now: Time, out: &mut impl Outlet) {
        if !self.policy.has_dual_floor() {
            self.talkers.iter_mut().for_each(|talker| talker.overriding = false);
        }
        while self.ordinary_talkers().count() > self.policy.talkers()
            && let Some(last) = self.ordinary_talkers().min_by_key(|talker| talker.tenure())
        {
            self.revoke(now, last.claim.leg, RevokeCause::Preempted, Duration::ZERO, out);
        }
    }

    /// The latest first.
    fn ordinary_talkers(&self) -> impl Iterator<Item = &Talker> {
        self.talkers.iter().rev().filter(|talker| !talker.overriding)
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
        let (leg, urgency) = (claim.leg, claim.rank.urgency);
        let granted =
            seat.signalled.then_some(Report::Granted { urgency, asked: claim.since, due });
        self.talkers.reserve_exact(1);
        self.talkers.push(Talker {
            claim,
            announced: false,
            overriding: self.policy.has_dual_floor() && !self.talkers.is_empty(),
            silent_at: Some(now + self.policy.end_of_media),
            stop_at: None,
            granted_repeat,
            alone_at: None,
            revoked: None,
            key_frames: KeyFrames::new(now, &self.policy),
        });
        self.reception.start(leg);
        self.tell_talker(now, leg, out);
        if let Some(granted) = granted {
            out.report(granted);
        }
    }

    /// REVOKE of 6.3.4.5.2. A second one can only shorten the grace.
    fn revoke(
        &mut self,
        now: Time,
        leg: LegId,
        cause: RevokeCause,
        grace: Duration,
        out: &mut impl Outlet,
    ) {
        // Grace is the time to react to Revoke, which a plain RTP leg never sees.
        let signalled = self.seats.get(&leg).is_some_and(|seat| seat.signalled);
        let repeat_at = now + self.policy.revoke_repeat;
        let Some(talker) = self.talker_mut(leg) else { return };
        let cut_at = if signalled && !talker.overriding { now + grace } else { now };
        if let Some(revoked) = &mut talker.revoked {
            revoked.cut_at = revoked.cut_at.min(cut_at);
        } else {
            talker.revoked = Some(Revoked { cause, cut_at, repeat_at });
            (talker.silent_at, talker.stop_at, talker.granted_repeat) = (None, None, None);
            self.tell_talker(now, leg, out);
        }
        if cut_at == now {
            self.end_burst(now, leg);
        }
    }

    /// The first half of FREE; [`Self::settle`] does the rest.
    fn end_burst(&mut self, at: Time, leg: LegId) {
        if let Some(talker) = self.take_talker(leg)
            && let Some(seat) = self.seats.get_mut(&leg)
        {
            seat.last_burst = Some((talker.claim.since, at));
            if talker.revoked.is_some_and(|revoked| revoked.cause == RevokeCause::TooLong) {
                seat.held_until = Some(at + self.policy.retry_after);
            }
        }
    }

    fn take_talker(&mut self, leg: LegId) -> Option<Talker> {
        let at = self.talkers.iter().position(|talker| talker.claim.leg == leg)?;
        self.note_end(at);
        let talker = self.talkers.remove(at);
        // 6.3.6: one who overrode goes on as the ordinary talker.
        if let [only] = &mut self.talkers[..] {
            only.overriding = false;
        }
        Some(talker)
    }
}
