//! Requests for the floor, and the order in which they wait.

use std::cmp::Reverse;

use super::{Participant, Policy, Urgency};
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::Ssrc;
use crate::wire::floor::{Location, TrackInfo};

/// How a request compares with another: by urgency, then by effective priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub(super) urgency: Urgency,
    pub(super) priority: u8,
}

impl Rank {
    /// The effective priority is the lower of asked and allowed (TS 24.380 6.3.5.4.4).
    pub(super) fn of(who: &Participant, asked: Option<u8>) -> Self {
        let priority = asked.map_or(who.priority, |asked| asked.min(who.priority));
        Self { urgency: who.urgency, priority }
    }

    /// A higher number alone does not pre-empt: it takes more urgency, or crossing the threshold.
    pub(super) fn preempts(self, other: Self, policy: &Policy) -> bool {
        let tier = |rank: Self| (rank.urgency, rank.priority >= policy.preempt_priority);
        tier(self) > tier(other)
    }

    pub(super) fn is_preemptive(self, policy: &Policy) -> bool {
        self.urgency > Urgency::Normal || self.priority >= policy.preempt_priority
    }
}

/// A request that waits for the floor or holds it.
#[derive(Clone, Debug)]
pub(super) struct Claim {
    pub(super) leg: LegId,
    pub(super) ssrc: Ssrc,
    pub(super) asked: Option<u8>,
    pub(super) rank: Rank,
    /// When the request arrived.
    pub(super) since: Time,
    pub(super) track: Option<Box<[u8]>>,
    pub(super) location: Option<Location>,
    /// Names it on trunks.
    pub(super) reference: u32,
}

impl Claim {
    pub(super) fn new(leg: LegId, ssrc: Ssrc, rank: Rank, since: Time, reference: u32) -> Self {
        Self { leg, ssrc, asked: None, rank, since, track: None, location: None, reference }
    }

    /// Sorts the better claim first: the higher rank, else the earlier.
    pub(super) fn precedence(&self) -> (Reverse<Rank>, Time) {
        (Reverse(self.rank), self.since)
    }

    pub(super) fn track(&self) -> Option<TrackInfo<'_>> {
        self.track.as_deref().and_then(TrackInfo::parse)
    }
}

#[derive(Debug)]
pub(super) struct Waiting {
    pub(super) claim: Claim,
    /// It had the talker revoked, so it may wait even if the queue is full.
    pub(super) preempting: bool,
    /// The position that its client last heard.
    pub(super) told: Option<u8>,
}

/// The waiting requests, best first. It is short, so a scan beats an index.
#[derive(Debug, Default)]
pub(super) struct Queue {
    waiting: Vec<Waiting>,
    /// Since control was last told.
    pub(super) has_changed: bool,
}

impl Queue {
    /// Puts a claim behind all those of higher rank, and those of equal rank that came before it.
    pub(super) fn insert(&mut self, claim: Claim, preempting: bool) {
        let at =
            self.waiting.partition_point(|other| other.claim.precedence() <= claim.precedence());
        self.has_changed = true;
        self.waiting.insert(at, Waiting { claim, preempting, told: None });
    }

    pub(super) fn remove(&mut self, leg: LegId) -> Option<Waiting> {
        let at = self.waiting.iter().position(|waiting| waiting.claim.leg == leg)?;
        self.has_changed = true;
        Some(self.waiting.remove(at))
    }

    /// The position that a leg's client last heard.
    pub(super) fn told(&self, leg: LegId) -> Option<u8> {
        self.waiting.iter().find(|waiting| waiting.claim.leg == leg)?.told
    }

    pub(super) fn head(&self) -> Option<&Waiting> {
        self.waiting.first()
    }

    /// Takes out the last ordinary request if there are more than `limit`.
    pub(super) fn pop_excess(&mut self, limit: usize) -> Option<Waiting> {
        let last = self.waiting.iter().rposition(|waiting| !waiting.preempting)?;
        let leg = self.waiting[last].claim.leg;
        if self.ordinary() > limit { self.remove(leg) } else { None }
    }

    /// How many requests count against the limit: pre-emptors come on top.
    pub(super) fn ordinary(&self) -> usize {
        self.waiting.iter().filter(|waiting| !waiting.preempting).count()
    }

    pub(super) fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.waiting.iter().map(|waiting| &waiting.claim)
    }

    /// Each request with its position, counted from 1.
    pub(super) fn positions(&mut self) -> impl Iterator<Item = (u8, &mut Waiting)> {
        (1..=u8::MAX).zip(&mut self.waiting)
    }

    pub(super) fn find(&mut self, leg: LegId) -> Option<(u8, &mut Waiting)> {
        self.positions().find(|(_, waiting)| waiting.claim.leg == leg)
    }
}
