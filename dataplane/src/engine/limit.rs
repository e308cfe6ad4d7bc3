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
