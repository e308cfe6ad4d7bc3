//! Signs of life from legs, and the end of those whose clients have vanished.
//!
//! A listener need never send anything. So only a leg that has shown that it sends reports or
//! keep-alives is expected to go on with them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use foldhash::HashMap;

use super::{Engine, FLOOR_RATE, MEDIA_RATE, Output, Place, SLICE};
use crate::ids::LegId;
use crate::route::Event;
use crate::time::Time;
use crate::wire::report::Reception;

/// What a worker has heard from a leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Probe {
    /// The leg.
    pub leg: LegId,
    /// The time since its latest packet, if it has sent any.
    pub silent_for: Option<Duration>,
    /// Its latest RTCP report.
    pub report: Option<ReceiverReport>,
}

/// How well a leg says that it receives (RFC 3550 section 6.4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReceiverReport {
    /// Since its report before, in 256ths.
    pub fraction_lost: u8,
    /// Packets since the stream began.
    pub lost: i32,
    /// In RTP ticks.
    pub jitter: u32,
    /// The time since it said so.
    pub age: Duration,
}

#[derive(Default)]
struct Seen {
    last: Time,
    report: Option<(Reception, Time)>,
    /// When it is next checked.
    check: Option<Time>,
}

#[derive(Default)]
pub(super) struct Presence {
    pub(super) timeout: Option<Duration>,
    legs: HashMap<LegId, Seen>,
    checks: BinaryHeap<Reverse<(Time, LegId)>>,
}

impl Presence {
    /// Takes note of a report or a keep-alive.
    pub(super) fn note(&mut self, now: Time, leg: LegId, report: Option<Reception>, watch: bool) {
        let seen = self.legs.entry(leg).or_default();
        (seen.last, seen.report) = (now, report.map(|it| (it, now)).or(seen.report));
        if let Some(timeout) = self.timeout.filter(|_| watch && seen.check.is_none()) {
            seen.check = Some(now + timeout);
            self.checks.push(Reverse((now + timeout, leg)));
        }
    }

    pub(super) fn forget(&mut self, leg: LegId) {
        self.legs.remove(&leg);
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.checks.peek().map(|Reverse((at, _))| *at)
    }
}

impl Engine {
    pub(crate) fn set_leg_timeout(&mut self, timeout: Option<Duration>) {
        self.shared.presence.timeout = timeout;
    }

    fn last_heard(&self, leg: LegId) -> Option<Time> {
        let Place::Here(_, [media, floor]) = self.places.get(&leg)? else { return None };
        let seen = self.shared.presence.legs.get(&leg).map(|it| it.last);
        seen.max(media.latest(MEDIA_RATE)).max(floor.latest(FLOOR_RATE))
    }

    pub(super) fn probe(&self, now: Time, leg: LegId) -> Probe {
        let report = self.shared.presence.legs.get(&leg).and_then(|it| it.report);
        let report = report.map(|(Reception { fraction_lost, lost, jitter }, at)| ReceiverReport {
            fraction_lost,
            lost,
            jitter,
            age: now.since(at),
        });
        Probe { leg, silent_for: self.last_heard(leg).map(|at| now.since(at)), report }
    }

    pub(super) fn expire_legs(&mut self, now: Time, out: &mut impl Output) {
        for _ in 0..SLICE {
            let checks = &mut self.shared.presence.checks;
            let Some(&Reverse((at, leg))) = checks.peek().filter(|it| it.0.0 <= now) else { break };
            checks.pop();
            let last = self.last_heard(leg);
            let Presence { timeout, legs, checks } = &mut self.shared.presence;
            let Some(seen) = legs.get_mut(&leg).filter(|it| it.check == Some(at)) else { continue };
            seen.check = last.zip(*timeout).map(|it| it.0 + it.1).filter(|next| *next > now);
            match seen.check {
                Some(next) => checks.push(Reverse((next, leg))),
                None => out.report(Event::Vanished(leg)),
            }
        }
    }
}
