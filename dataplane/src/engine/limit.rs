//! Rate limits, by the generic cell rate algorithm: one number of state, and no timer.

use std::time::Duration;

use crate::time::Time;

/// A steady rate, and how far ahead of it a burst may get.
#[derive(Clone, Copy)]
pub(super) struct Rate {
    pub(super) per_second: u32,
    pub(super) burst: u32,
}

/// When the next packet would be due, had all come at the steady rate.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Meter(Time);

impl Meter {
    /// When the latest packet came, unless it was one of a burst.
    pub(super) fn latest(self, rate: Rate) -> Option<Time> {
        self.0.0.checked_sub(1_000_000_000 / u64::from(rate.per_second)).map(Time)
    }

    /// Counts a packet, unless it is over the rate.
    pub(super) fn admits(&mut self, now: Time, rate: Rate) -> bool {
        let interval = Duration::from_secs(1) / rate.per_second;
        let within = self.0.since(now) < interval * rate.burst;
        if within {
            self.0 = self.0.max(now) + interval;
        }
        within
    }
}
