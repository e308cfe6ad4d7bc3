//! The delays of a recent window: as percentiles against their limits, and as an interval log.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use mcx_dataplane::{Latency, Summary, Urgency};

use super::history::{History, Measured};
use crate::protocol::monitoring::{Counts, Curve, Curves, Limit};

/// TS 22.179 6.15 allows this many microseconds from key press to grant, and from mouth to ear.
const LIMIT_US: u64 = 300_000;
/// A curve runs to the percentile with this many nines, which is 99.99%.
const NINES: u8 = 4;
/// The points of a curve for each further nine.
const STEPS: u8 = 8;

impl Limit {
    fn of(latency: Measured, urgency: Option<Urgency>, delays: &Histogram<u64>) -> Option<Self> {
        let share = match latency {
            Measured::ByWorkers(Latency::QueueWait) => return None,
            Measured::ByWorkers(Latency::FloorAccess) if urgency > Some(Urgency::Normal) => 0.99,
            _ => 0.95,
        };
        let within = delays.count_between(0, LIMIT_US);
        let met = within as f64 >= share * delays.len() as f64;
        Some(Self { us: LIMIT_US, share, over: delays.len() - within, met })
    }
}

impl Curve {
    fn of(latency: Measured, urgency: Option<Urgency>, delays: &Histogram<u64>) -> Self {
        let steps = (0..=NINES * STEPS).filter(|_| !delays.is_empty());
        let shares = steps.map(|step| 1.0 - 0.1_f64.powf(f64::from(step) / f64::from(STEPS)));
        Self {
            latency: latency.label().into(),
            urgency: urgency.map_or("all", Urgency::label).into(),
            summary: Summary::of(delays),
            percentiles: shares.map(|share| (share, delays.value_at_quantile(share))).collect(),
            limit: Limit::of(latency, urgency, delays),
        }
    }
}

/// Makes a histogram with the same precision as the workers', so that nothing is rounded twice.
fn empty_histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, u32::MAX.into(), 2).expect("the bounds are valid constants")
}

impl History {
    pub(crate) fn curves(&self, window: u16) -> Curves {
        let samples = self.window(window);
        let mut items = Vec::new();
        for latency in Measured::all() {
            let mut sums =
                BTreeMap::from(Urgency::ALL.map(|urgency| (Some(urgency), empty_histogram())));
            let recorded = samples.iter().flat_map(|sample| &sample.delays);
            for delays in recorded.filter(|delays| delays.latency == latency) {
                delays.add_to(sums.entry(Some(delays.urgency)).or_insert_with(empty_histogram));
            }
            sums.insert(None, sums.values().fold(empty_histogram(), |all, more| all + more));
            items.extend(sums.iter().map(|(urgency, sum)| Curve::of(latency, *urgency, sum)));
        }
        Curves { items }
    }

    /// Writes HdrHistogram's interval log. Its values are in microseconds, and its column of maxima
    /// is in milliseconds, as that format's tools expect.
    pub(crate) fn interval_log(&self, window: u16) -> Result<Vec<u8>> {
        let samples = self.window(window);
        let length = |counts: &Counts| Duration::from_secs_f64(counts.seconds);
        let start =
            |counts: &Counts| Duration::from_millis(counts.time.0).saturating_sub(length(counts));
        let now = Duration::from_millis(self.clock.now().0);
        let base = samples.first().map_or(now, |first| start(&first.counts));
        let mut log = Vec::new();
        let mut serializer = V2DeflateSerializer::new();
        let mut writer = IntervalLogWriterBuilder::new()
            .add_comment("mcx-router; values in microseconds; a tag is a delay and an urgency")
            .with_start_time(UNIX_EPOCH + base)
            .with_base_time(UNIX_EPOCH + base)
            .with_max_value_divisor(1e3)
            .begin_log_with(&mut log, &mut serializer)?;
        for sample in &samples {
            let at = start(&sample.counts).saturating_sub(base);
            let length = length(&sample.counts);
            for delays in &sample.delays {
                let tag = format!("{}.{}", delays.latency.label(), delays.urgency.label());
                let mut histogram = empty_histogram();
                delays.add_to(&mut histogram);
                writer.write_histogram(&histogram, at, length, Tag::new(&tag))?;
            }
        }
        Ok(log)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urgent_floor_access_is_held_to_a_greater_share() {
        let mut delays = empty_histogram();
        delays.saturating_record_n(1000, 97);
        delays.saturating_record_n(400_000, 3);
        let judge = |latency, urgency| {
            Limit::of(Measured::ByWorkers(latency), urgency, &delays)
                .map(|limit| (limit.over, limit.met))
        };
        assert_eq!(judge(Latency::FloorAccess, Some(Urgency::Normal)), Some((3, true)));
        assert_eq!(judge(Latency::FloorAccess, Some(Urgency::Emergency)), Some((3, false)));
        assert_eq!(judge(Latency::QueueWait, None), None);
    }
}
