//! Histograms of the delays that the radios measure, in microseconds.

use std::time::Duration;

use hdrhistogram::Histogram;
use mcx_dataplane::Summary;
use serde::{Serialize, Serializer};

/// One kind of delay, over the whole run and over the current interval.
#[derive(Clone)]
pub(super) struct Delays {
    all: Histogram<u64>,
    /// The delays recorded since the last interval ended.
    recent: Histogram<u64>,
    /// The attempts that never finished, and so have no delay in the histograms.
    unfinished: u64,
}

impl Default for Delays {
    fn default() -> Self {
        const DAY_US: u64 = 86_400_000_000;
        let all = Histogram::new_with_max(DAY_US, 3).expect("the bounds are valid constants");
        Self { recent: all.clone(), all, unfinished: 0 }
    }
}

impl Delays {
    pub(super) fn record(&mut self, from: Duration, until: Duration) {
        let micros = until.saturating_sub(from).as_micros().try_into().unwrap_or(u64::MAX);
        self.all.saturating_record(micros);
        self.recent.saturating_record(micros);
    }

    pub(super) fn record_unfinished(&mut self) {
        self.unfinished += 1;
    }

    pub(super) fn unfinished(&self) -> u64 {
        self.unfinished
    }

    pub(super) fn count(&self) -> u64 {
        self.all.len()
    }

    /// Returns the delay in microseconds at `quantile`, which runs from 0 to 1.
    pub(super) fn at(&self, quantile: f64) -> u64 {
        self.all.value_at_quantile(quantile)
    }

    pub(super) fn summary(&self) -> Summary {
        Summary::of(&self.all)
    }

    pub(super) fn count_above(&self, limit: Duration) -> u64 {
        self.all.count_between(limit.as_micros() as u64, self.all.high())
    }

    pub(super) fn recent(&self) -> &Histogram<u64> {
        &self.recent
    }

    pub(super) fn end_interval(&mut self) {
        if !self.recent.is_empty() {
            self.recent.reset();
        }
    }
}

impl Serialize for Delays {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.summary().serialize(to)
    }
}

/// Every kind of delay that a run measures.
#[derive(Clone, Default, Serialize)]
pub(super) struct Latencies {
    pub(super) mouth_to_ear: Delays,
    pub(super) floor_access: Delays,
    /// The mouth-to-ear delays of emergency talkers alone.
    pub(super) emergency_mouth_to_ear: Delays,
    /// The floor access times of emergency talkers alone.
    pub(super) emergency_floor_access: Delays,
    /// The time from a visitor's request to join until it hears the burst that was under way.
    pub(super) late_entry: Delays,
    /// The time from a SIP caller's INVITE until it may talk and the first listener has answered.
    pub(super) call_setup: Delays,
    /// The time from an API request until its response.
    pub(super) request: Delays,
    /// How much later a frame that FEC repaired arrived than the lost original would have.
    #[serde(skip)]
    pub(super) repair_delay: Delays,
    /// How late the generator sent each frame, counted from when the frame could have been sent.
    #[serde(skip)]
    pub(super) send_delay: Delays,
}

impl Latencies {
    /// The display names, in the order of [`each`](Self::each).
    pub(super) const NAMES: [&str; 9] = [
        "mouth to ear",
        "floor access",
        "emergency mouth to ear",
        "emergency floor access",
        "late entry",
        "call setup",
        "request",
        "repair delay",
        "send delay",
    ];

    /// Iterates over the histograms, each with its display name.
    pub(super) fn each(&self) -> impl Iterator<Item = (&'static str, &Delays)> {
        Self::NAMES.into_iter().zip([
            &self.mouth_to_ear,
            &self.floor_access,
            &self.emergency_mouth_to_ear,
            &self.emergency_floor_access,
            &self.late_entry,
            &self.call_setup,
            &self.request,
            &self.repair_delay,
            &self.send_delay,
        ])
    }

    pub(super) fn end_interval(&mut self) {
        self.mouth_to_ear.end_interval();
        self.floor_access.end_interval();
        self.emergency_mouth_to_ear.end_interval();
        self.emergency_floor_access.end_interval();
        self.late_entry.end_interval();
        self.call_setup.end_interval();
        self.request.end_interval();
        self.repair_delay.end_interval();
        self.send_delay.end_interval();
    }
}
