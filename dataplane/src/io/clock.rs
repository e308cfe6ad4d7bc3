//! Monotonic time, and the kernel's arrival stamps turned into it.

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use crate::time::Time;

/// The wall clock has been set if it moves this far against the monotonic one.
const STEP: Duration = Duration::from_millis(2);
/// How long packets stamped before a step may still turn up.
const STRAGGLERS: Duration = Duration::from_secs(1);
/// A packet older than this was stamped by some other clock.
const OLDEST: Duration = Duration::from_secs(60);

/// One origin for all workers, since packets carry their times from one to another.
static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

/// The kernel stamps packets with the wall clock, which may jump. Timers never use it.
#[derive(Debug, Default)]
pub(crate) struct Clock {
    now: Time,
    /// The wall clock at the monotonic origin.
    offset: Duration,
    /// The offset before the last step, and when that was seen.
    stepped: Option<(Duration, Time)>,
}

impl Clock {
    pub(crate) fn now() -> Time {
        Time::default() + ORIGIN.elapsed()
    }

    /// Reads both clocks, for the packets that have just been received.
    pub(crate) fn synchronise(&mut self) -> Time {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.observe(Self::now(), wall);
        self.now
    }

    fn observe(&mut self, now: Time, wall: Duration) {
        let offset = wall.saturating_sub(now.since(Time::default()));
        if offset.abs_diff(self.offset) > STEP {
            self.stepped = Some((self.offset, now));
        }
        self.stepped.take_if(|(_, at)| now.since(*at) > STRAGGLERS);
        (self.now, self.offset) = (now, offset);
    }

    /// Around a step a stamp has two readings, and the later of those in the past is taken.
    pub(crate) fn arrival(&self, stamp: Option<Duration>) -> Time {
        [Some(self.offset), self.stepped.map(|(offset, _)| offset)]
            .into_iter()
            .filter_map(|offset| Some(Time::default() + stamp?.checked_sub(offset?)?))
            .filter(|at| *at <= self.now + STEP && self.now.since(*at) < OLDEST)
            .max()
            .map_or(self.now, |at| at.min(self.now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WALL: Duration = Duration::from_secs(1_800_000_000);
    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn a_step_of_the_wall_clock_does_not_change_a_packets_age() {
        let start = Time::default() + 100_000 * MS;
        for stepped in [WALL + 3_600_000 * MS, WALL - 3_600_000 * MS, WALL + 900 * MS] {
            let mut clock = Clock::default();
            clock.observe(start, WALL);
            clock.observe(start + 50 * MS, stepped + 50 * MS);
            assert_eq!(clock.arrival(Some(WALL + 10 * MS)), start + 10 * MS);
            assert_eq!(clock.arrival(Some(stepped + 40 * MS)), start + 40 * MS);
        }
    }

    #[test]
    fn a_packet_with_no_credible_stamp_has_just_arrived() {
        let (mut clock, now) = (Clock::default(), Time::default() + 100_000 * MS);
        clock.observe(now, WALL);
        for stamp in [None, Some(WALL - 90_000 * MS), Some(WALL + 1000 * MS)] {
            assert_eq!(clock.arrival(stamp), now);
        }
    }
}
