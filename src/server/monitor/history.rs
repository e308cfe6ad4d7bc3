//! The last minutes of the data plane's statistics, second by second.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::thread;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use mcx_control::Timestamp;
use mcx_dataplane::{Dataplane, DropReason, Latency, Stats, Urgency};

use crate::protocol::monitoring::{Counts, HISTORY_SECONDS, Heat, Second, Seconds};
use crate::server::downlink::SendLog;
use crate::util::clock::Clock;

const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);

/// A kind of delay, by who measures it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Measured {
    ByWorkers(Latency),
    /// From a worker's read of a media packet until a QUIC thread hands a copy to the kernel.
    QuicForward,
}

impl Measured {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        Latency::ALL.iter().copied().map(Self::ByWorkers).chain([Self::QuicForward])
    }

    pub(super) fn label(self) -> &'static str {
        match self {
            Self::ByWorkers(latency) => latency.label(),
            Self::QuicForward => "quic_forward",
        }
    }
}

/// The longest delay is about an hour, which fits in 32 bits as microseconds.
fn narrow(wide: u64) -> u32 {
    u32::try_from(wide).unwrap_or(u32::MAX)
}

/// What one second added to one histogram. It is stored sparsely, since most buckets get nothing.
pub(super) struct Delays {
    pub(super) latency: Measured,
    pub(super) urgency: Urgency,
    /// Pairs of a delay in microseconds and its count.
    counts: Box<[(u32, u32)]>,
}

impl Delays {
    fn between(before: &Stats, after: &Stats, latency: Latency, urgency: Urgency) -> Option<Self> {
        let before = before.histogram(latency, urgency);
        let after = after.histogram(latency, urgency);
        if after.len() <= before.len() {
            return None;
        }
        let mut counts = Vec::new();
        for bucket in after.iter_recorded() {
            let micros = bucket.value_iterated_to();
            let added = bucket.count_at_value().saturating_sub(before.count_at(micros));
            if added > 0 {
                counts.push((narrow(micros), narrow(added)));
            }
        }
        Some(Self { latency: Measured::ByWorkers(latency), urgency, counts: counts.into() })
    }

    /// Takes what the QUIC threads have measured since the previous call.
    fn take_from(send_logs: &[Arc<SendLog>]) -> impl Iterator<Item = Self> {
        let threads: Vec<_> = send_logs.iter().map(|log| log.take_delays()).collect();
        Urgency::ALL.into_iter().filter_map(move |urgency| {
            let histograms = threads.iter().map(|delays| delays[urgency as usize].clone());
            let all: Histogram<u64> = histograms.sum();
            let counts = all
                .iter_recorded()
                .map(|bucket| (narrow(bucket.value_iterated_to()), narrow(bucket.count_at_value())))
                .collect();
            (!all.is_empty()).then_some(Self { latency: Measured::QuicForward, urgency, counts })
        })
    }

    pub(super) fn add_to(&self, histogram: &mut Histogram<u64>) {
        for &(micros, count) in &self.counts {
            histogram.saturating_record_n(micros.into(), count.into());
        }
    }

    /// Sums the delays into the bands of the dashboard's heat map.
    fn heat(&self) -> Heat {
        let mut bands = BTreeMap::<u8, u64>::new();
        for &(micros, count) in &self.counts {
            *bands.entry((2.0 * f64::from(micros).log2()).ceil() as u8).or_default() +=
                u64::from(count);
        }
        Heat {
            latency: self.latency.label().into(),
            urgency: self.urgency.label().into(),
            bands: bands.into_iter().collect(),
        }
    }
}

/// The counts and delays of one second.
pub(super) struct Sample {
    pub(super) counts: Counts,
    pub(super) delays: Vec<Delays>,
}

impl Sample {
    fn between(before: &Stats, after: &Stats, time: Timestamp, length: Duration) -> Self {
        let mut drops = BTreeMap::new();
        for &reason in DropReason::ALL {
            let added = after.drops(reason).saturating_sub(before.drops(reason));
            if added > 0 {
                drops.insert(reason.label().into(), added);
            }
        }
        let workers = after.workers.iter().zip(&before.workers);
        let busy_times = workers.map(|(after, before)| after.cpu.saturating_sub(before.cpu));
        let counts = Counts {
            time,
            seconds: length.as_millis() as f64 / 1e3,
            received: after.received.saturating_sub(before.received),
            sent: after.sent.saturating_sub(before.sent),
            multicast: after.multicast.saturating_sub(before.multicast),
            drops,
            load: busy_times.map(|busy| busy.div_duration_f32(length).min(1.0)).collect(),
        };
        let mut delays = Vec::new();
        for &latency in Latency::ALL {
            for urgency in Urgency::ALL {
                delays.extend(Delays::between(before, after, latency, urgency));
            }
        }
        Self { counts, delays }
    }
}

pub(crate) struct History {
    pub(super) clock: Clock,
    samples: Mutex<VecDeque<Arc<Sample>>>,
}

impl History {
    pub(super) fn new(clock: Clock) -> Self {
        Self { clock, samples: Mutex::default() }
    }

    fn push(&self, sample: Sample) {
        let mut samples = self.samples.lock().unwrap_or_else(PoisonError::into_inner);
        if samples.len() == usize::from(HISTORY_SECONDS) {
            samples.pop_front();
        }
        samples.push_back(Arc::new(sample));
    }

    /// Returns the samples that ended within the last `seconds`, the oldest first.
    pub(super) fn window(&self, seconds: u16) -> Vec<Arc<Sample>> {
        let start = Timestamp(self.clock.now().0.saturating_sub(1000 * u64::from(seconds)));
        let samples = self.samples.lock().unwrap_or_else(PoisonError::into_inner);
        samples.iter().filter(|sample| sample.counts.time >= start).cloned().collect()
    }

    pub(crate) fn seconds(&self, window: u16) -> Seconds {
        let second = |sample: &Arc<Sample>| Second {
            counts: sample.counts.clone(),
            delays: sample.delays.iter().map(Delays::heat).collect(),
        };
        Seconds { items: self.window(window).iter().map(second).collect() }
    }

    /// Adds a sample each second, for as long as the data plane runs.
    pub(super) fn sample_each_second(
        &self,
        dataplane: &Weak<Dataplane>,
        send_logs: &[Arc<SendLog>],
        mut before: Stats,
    ) {
        let mut since = Instant::now();
        loop {
            thread::sleep(SAMPLE_INTERVAL.saturating_sub(since.elapsed()));
            let Some(dataplane) = dataplane.upgrade() else { return };
            let after = dataplane.stats();
            let now = Instant::now();
            let mut sample = Sample::between(&before, &after, self.clock.now(), now - since);
            sample.delays.extend(Delays::take_from(send_logs));
            self.push(sample);
            before = after;
            since = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_samples_are_kept() {
        let history = History::new(Clock::start());
        let mut before = Stats::default();
        for sent in 1..=u64::from(HISTORY_SECONDS) + 2 {
            let mut after = before.clone();
            after.sent += sent;
            history.push(Sample::between(&before, &after, history.clock.now(), SAMPLE_INTERVAL));
            before = after;
        }
        let sent = history.window(HISTORY_SECONDS).into_iter().map(|sample| sample.counts.sent);
        assert!(sent.eq(3..=u64::from(HISTORY_SECONDS) + 2));
    }

    #[test]
    fn a_band_ends_at_its_power_of_two() {
        let counts = [(0, 1), (1, 1), (1000, 2), (1024, 3), (1025, 4)].into();
        let delays = Delays { latency: Measured::QuicForward, urgency: Urgency::Normal, counts };
        assert_eq!(delays.heat().bands, [(0, 2), (20, 5), (21, 4)]);
    }
}
