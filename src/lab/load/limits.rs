//! The limits that a run is checked against: the user's own thresholds, and those of TS 22.179.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::delays::{Delays, Latencies};
use super::units::{Share, Time};

type Latency = Time<0, 60_000>;

/// The limit of late entry into a call without encryption, which is the stricter one.
pub(super) const LATE_ENTRY_LIMIT: Duration = Duration::from_millis(150);

/// The user's thresholds. A run that exceeds any of them fails.
#[derive(Clone, Copy, Debug, Default, clap::Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Limits {
    /// The share of packets that may be lost, beside those lost on purpose [default: 0]
    #[arg(long, value_name = "SHARE")]
    pub(super) max_loss: Option<Share>,
    /// The highest p99 of mouth-to-ear latency [default: none; 20ms with --find-capacity]
    #[arg(long, value_name = "TIME")]
    pub(super) max_p99: Option<Latency>,
    /// The highest p99 of floor access [default: none]
    #[arg(long, value_name = "TIME")]
    pub(super) max_access_p99: Option<Latency>,
}

impl Limits {
    /// Fills in the limits that are not set here from `others`.
    pub(super) fn or(self, others: Self) -> Self {
        Self {
            max_loss: self.max_loss.or(others.max_loss),
            max_p99: self.max_p99.or(others.max_p99),
            max_access_p99: self.max_access_p99.or(others.max_access_p99),
        }
    }

    /// Describes each latency limit that was exceeded.
    pub(super) fn exceeded(self, latencies: &Latencies) -> impl Iterator<Item = String> {
        [
            ("mouth-to-ear", self.max_p99, &latencies.mouth_to_ear),
            ("floor access", self.max_access_p99, &latencies.floor_access),
        ]
        .into_iter()
        .filter_map(|(name, limit, delays)| {
            let p99 = delays.at(0.99);
            let limit = limit?.0.as_micros() as u64;
            (p99 > limit).then(|| format!("{name} p99 of {} over {}", millis(p99), millis(limit)))
        })
    }
}

/// Formats a number of microseconds as milliseconds.
pub(super) fn millis(micros: u64) -> String {
    format!("{} ms", micros as f64 / 1e3)
}

/// A key performance indicator of TS 22.179 clause 6.15, compared with the part of it that the
/// generator can measure.
#[derive(Serialize)]
pub(super) struct Kpi {
    pub(super) name: &'static str,
    pub(super) percentile: u8,
    pub(super) limit_us: u64,
    pub(super) measured_us: u64,
    /// The attempts that never finished. With any of these, the indicator is not met.
    pub(super) unfinished: u64,
    pub(super) met: bool,
}

impl Kpi {
    /// Evaluates every indicator for which the run made an attempt.
    pub(super) fn all(latencies: &Latencies) -> Vec<Self> {
        let evaluate = |(name, percentile, limit, delays): (_, u8, Duration, &Delays)| {
            let measured_us = delays.at(f64::from(percentile) / 100.0);
            let limit_us = limit.as_micros() as u64;
            let unfinished = delays.unfinished();
            let met = measured_us < limit_us && unfinished == 0;
            let kpi = Self { name, percentile, limit_us, measured_us, unfinished, met };
            (delays.count() + unfinished > 0).then_some(kpi)
        };
        let ms = Duration::from_millis;
        [
            ("KPI 1, access time", 95, ms(300), &latencies.floor_access),
            ("KPI 1, access time in an emergency", 99, ms(300), &latencies.emergency_floor_access),
            ("KPI 2, call set-up", 100, ms(1000), &latencies.call_setup),
            ("KPI 3, mouth to ear", 95, ms(300), &latencies.mouth_to_ear),
            ("KPI 4, late entry", 95, LATE_ENTRY_LIMIT, &latencies.late_entry),
        ]
        .into_iter()
        .filter_map(evaluate)
        .collect()
    }

    pub(super) fn verdict(&self) -> String {
        match self.unfinished {
            0 if self.met => "met".into(),
            0 => "MISSED".into(),
            unfinished => format!("MISSED: {unfinished} of the attempts never finished"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_limit_looks_at_its_own_percentile() {
        let mut latencies = Latencies::default();
        for ms in (0..100).map(|nth| Duration::from_millis(if nth < 97 { 1 } else { 400 })) {
            latencies.floor_access.record(Duration::ZERO, ms);
            latencies.emergency_floor_access.record(Duration::ZERO, ms);
        }
        let verdicts: Vec<_> =
            Kpi::all(&latencies).iter().map(|kpi| (kpi.percentile, kpi.met)).collect();
        assert_eq!(verdicts, [(95, true), (99, false)]);
        let limit = Some(Time(Duration::from_millis(2)));
        let limits = Limits { max_loss: None, max_p99: limit, max_access_p99: limit };
        assert_eq!(
            Vec::from_iter(limits.exceeded(&latencies)),
            ["floor access p99 of 400.127 ms over 2 ms"]
        );
    }
}
