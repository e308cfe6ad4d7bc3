//! The timers and counters of TS 24.380 clause 11. Each is a stored deadline.

use std::time::Duration;

use super::{Floor, Outlet, Report, Says};
use crate::time::{Time, earliest};
use crate::wire::floor::RevokeCause;

/// How often media without permission is answered with Revoke before the server gives up. The
/// standard sets no limit. More media starts the series again.
pub(super) const ROGUE_SENDS: u8 = 10;

/// A message that is sent again a limited number of times.
#[derive(Clone, Copy, Debug)]
pub(super) struct Repeat {
    at: Time,
    left: u8,
}

impl Repeat {
    /// The rest of a series of `sends`, whose first has just gone out.
    pub(super) fn after_first(at: Time, sends: u8) -> Option<Self> {
        (sends > 1).then(|| Self { at, left: sends - 1 })
    }

    /// Whether a repeat is due. If so, the timer is restarted or has run its course.
    fn fire(timer: &mut Option<Self>, now: Time, period: Duration) -> bool {
        let Some(due) = timer.filter(|repeat| repeat.at <= now) else { return false };
        *timer = Self::after_first(now + period, due.left);
        true
    }
}

impl Floor {
    /// When [`Self::expire`] next has work.
    pub(crate) fn deadline(&self) -> Option<Time> {
        let talkers = self.talkers.iter().map(|talker| {
            earliest([
                talker.silent_at,
                talker.stop_at,
                talker.alone_at,
                talker.key_frames.deadline(),
                talker.granted_repeat.map(|repeat| repeat.at),
                talker.revoked.map(|revoked| revoked.cut_at.min(revoked.repeat_at)),
            ])
        });
        earliest([
            earliest(talkers),
            self.idle_repeat.map(|repeat| repeat.at),
            self.inactive_at,
            self.trunks.as_ref().and_then(|trunks| trunks.repeat_at),
            self.rogue_timers.front().map(|(at, _)| *at),
        ])
    }

    /// Acts on every timer that has run out.
    pub(crate) fn expire(&mut self, now: Time, out: &mut impl Outlet) {
        // From the last, since each may go.
        for at in (0..self.talkers.len()).rev() {
            let leg = self.talkers[at].claim.leg;
            self.expire_talker(now, at, out);
            self.expire_unwatched(now, leg, out);
        }
        if Repeat::fire(&mut self.idle_repeat, now, self.policy.idle_repeat) {
            self.announce_idle(out);
        }
        if self.inactive_at.take_if(|at| *at <= now).is_some() {
            out.report(Report::Inactive);
        }
        while let Some((_, leg)) = self.rogue_timers.pop_front_if(|(at, _)| *at <= now) {
            if let Some(seat) = self.seats.get_mut(&leg)
                && Repeat::fire(&mut seat.rogue, now, self.policy.revoke_repeat)
            {
                self.rogue_timers.extend(seat.rogue.map(|repeat| (repeat.at, leg)));
                self.tell(leg, Says::Revoke(RevokeCause::NoPermission), None, out);
            }
        }
        self.expire_trunks(now, out);
        self.settle(now, out);
    }

    fn expire_talker(&mut self, now: Time, at: usize, out: &mut impl Outlet) {
        let talker = &mut self.talkers[at];
        let leg = talker.claim.leg;
        let over = |timer: Option<Time>| timer.is_some_and(|at| at <= now);
        if over(talker.silent_at) || over(talker.revoked.map(|revoked| revoked.cut_at)) {
            self.end_burst(now, leg);
        } else if over(talker.stop_at) {
            self.revoke(now, leg, RevokeCause::TooLong, self.policy.grace, out);
        } else if over(talker.alone_at) {
            self.revoke(now, leg, RevokeCause::Alone, self.policy.grace, out);
        } else if let Some(revoked) = talker.revoked.as_mut().filter(|it| it.repeat_at <= now) {
            revoked.repeat_at = now + self.policy.revoke_repeat;
            self.tell_talker(now, leg, out);
        } else if Repeat::fire(&mut talker.granted_repeat, now, self.policy.granted_repeat) {
            self.tell_talker(now, leg, out);
        }
    }
}
