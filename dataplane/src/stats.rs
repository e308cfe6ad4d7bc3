//! Packet counters and latency histograms. Each worker has its own; they are merged when read.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::floor::Urgency;
use crate::ids::WorkerId;

macro_rules! drop_reasons {
    ($($(#[$doc:meta])* $reason:ident = $label:literal,)*) => {
        /// Why a packet went no further.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum DropReason {
            $($(#[$doc])* $reason,)*
        }

        impl DropReason {
            /// Every reason.
            pub const ALL: &[Self] = &[$(Self::$reason,)*];

            /// Its name in statistics and metrics.
            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$reason => $label,)*
                }
            }
        }
    };
}

drop_reasons! {
    /// The kernel dropped it before the router saw it, as when a receive buffer is full.
    Kernel = "kernel",
    /// It came from no leg's address.
    UnknownSource = "unknown_source",
    /// It could have latched several legs, and no SSRC said which.
    AmbiguousSource = "ambiguous_source",
    /// It is neither valid RTP on a media port nor valid RTCP.
    Malformed = "malformed",
    /// It is longer than a receive buffer.
    TooLarge = "too_large",
    /// It is an RTCP report, which is never forwarded.
    Rtcp = "rtcp",
    /// It only holds a NAT binding open.
    KeepAlive = "keep_alive",
    /// It is media from a leg that does not hold the floor.
    NotFloorHolder = "not_floor_holder",
    /// It is media that was still on its way when the sender's burst ended.
    LateMedia = "late_media",
    /// It is a floor message that means nothing to a server.
    IgnoredFloorMessage = "ignored_floor_message",
    /// It waited too long for an overloaded worker.
    Stale = "stale",
    /// The queue to its call's worker was full.
    HandoverFull = "handover_full",
    /// An outgoing copy that the kernel refused.
    SendFailed = "send_failed",
    /// An outgoing copy that found the send buffer full.
    SendBufferFull = "send_buffer_full",
    /// An outgoing copy that found the AF_XDP ring full.
    XdpRingFull = "xdp_ring_full",
    /// Its leg sent more than any client has reason to.
    RateLimited = "rate_limited",
    /// It was not protected with its leg's key.
    Unauthentic = "unauthentic",
    /// It is a protected packet that has come before.
    Replayed = "replayed",
    /// An outgoing message whose key had no SRTCP index left.
    NoIndex = "no_index",
    /// A variant of a packet that could not be made for the legs of some format.
    Unconvertible = "unconvertible",
}

/// A delay that is measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Latency {
    /// From a media packet's arrival in the kernel until its last copy is handed to the kernel.
    Forward,
    /// From a request's arrival until Granted is sent, less the wait for its turn in the queue.
    FloorAccess,
    /// From a queued request's arrival until its turn came.
    QueueWait,
    /// From the first source packet of an FEC block until its repair packets leave.
    FecRepair,
}

impl Latency {
    /// Every delay.
    pub const ALL: &[Self] = &[Self::Forward, Self::FloorAccess, Self::QueueWait, Self::FecRepair];

    /// Its name in statistics and metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Forward => "forward",
            Self::FloorAccess => "floor_access",
            Self::QueueWait => "queue_wait",
            Self::FecRepair => "fec_repair",
        }
    }
}

/// The usual percentiles of a histogram.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// How many values were recorded.
    pub count: u64,
    /// The median, in microseconds.
    pub p50_us: u64,
    /// The 99th percentile.
    pub p99_us: u64,
    /// The 99.9th percentile.
    pub p999_us: u64,
    /// The largest value.
    pub max_us: u64,
}

impl Summary {
    /// Summarises a histogram of microseconds.
    pub fn of(histogram: &Histogram<u64>) -> Self {
        Self {
            count: histogram.len(),
            p50_us: histogram.value_at_quantile(0.5),
            p99_us: histogram.value_at_quantile(0.99),
            p999_us: histogram.value_at_quantile(0.999),
            max_us: histogram.max(),
        }
    }
}

/// What shows that a worker runs. It can be read at any time, without the worker's help.
#[derive(Clone, Debug, Default)]
pub struct Pulse(Arc<AtomicU64>);

impl Pulse {
    const STOPPED: u64 = u64::MAX;

    /// A count that grows at least twice a second, busy or idle. `None` after an orderly stop.
    pub fn beats(&self) -> Option<u64> {
        Some(self.0.load(Ordering::Relaxed)).filter(|beats| *beats != Self::STOPPED)
    }

    /// Only its worker writes, so this needs no locked instruction.
    pub(crate) fn beat(&self) {
        self.0.store(self.0.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
    }

    pub(crate) fn stop(&self) {
        self.0.store(Self::STOPPED, Ordering::Relaxed);
    }
}

/// One worker's thread.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WorkerStats {
    /// Which one.
    pub id: WorkerId,
    /// Its time on a CPU, in the kernel too.
    pub cpu: Duration,
    /// Its sign of life.
    pub pulse: Pulse,
}

/// Counts and delays since the start.
///
/// Every received packet is forwarded, handled as floor control, or dropped for a reason.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// Datagrams read.
    pub received: u64,
    /// Datagrams that the kernel took for sending.
    pub sent: u64,
    /// Media packets that were sent to all their listeners.
    pub forwarded: u64,
    /// Datagrams handled as floor control.
    pub floor: u64,
    /// Media, floor and repair packets sent on bearers.
    pub multicast: u64,
    /// Unicast copies of media that listeners on bearers did not need.
    pub saved: u64,
    /// Those of the datagrams sent that went through AF_XDP.
    pub xdp: u64,
    /// Calls now.
    pub calls: u64,
    /// Legs now.
    pub legs: u64,
    /// The workers that were counted, in order.
    pub workers: Vec<WorkerStats>,
    drops: [u64; DropReason::ALL.len()],
    latencies: [[Histogram<u64>; Urgency::ALL.len()]; Latency::ALL.len()],
}

/// Microseconds up to an hour, to 1 %: 26 KiB, which a worker can copy between two packets.
fn new_histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, 3_600_000_000, 2).expect("the bounds are valid constants")
}

impl Default for Stats {
    fn default() -> Self {
        Self {
            received: 0,
            sent: 0,
            forwarded: 0,
            floor: 0,
            multicast: 0,
            saved: 0,
            xdp: 0,
            calls: 0,
            legs: 0,
            workers: Vec::new(),
            drops: [0; DropReason::ALL.len()],
            latencies: std::array::from_fn(|_| std::array::from_fn(|_| new_histogram())),
        }
    }
}

impl Stats {
    /// How many packets were dropped for `reason`.
    pub fn drops(&self, reason: DropReason) -> u64 {
        self.drops[reason as usize]
    }

    /// A delay in microseconds, in calls of one urgency.
    pub fn histogram(&self, latency: Latency, urgency: Urgency) -> &Histogram<u64> {
        &self.latencies[latency as usize][urgency as usize]
    }

    /// A delay over all calls.
    pub fn summary(&self, latency: Latency) -> Summary {
        let mut all = new_histogram();
        self.latencies[latency as usize].iter().for_each(|histogram| all += histogram);
        Summary::of(&all)
    }

    pub(crate) fn count_drops(&mut self, reason: DropReason, packets: u64) {
        self.drops[reason as usize] += packets;
    }

    pub(crate) fn record(&mut self, latency: Latency, urgency: Urgency, delay: Duration) {
        let micros = u64::try_from(delay.as_nanos().div_ceil(1000)).unwrap_or(u64::MAX);
        self.latencies[latency as usize][urgency as usize].saturating_record(micros);
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        self.received += other.received;
        self.sent += other.sent;
        self.forwarded += other.forwarded;
        self.floor += other.floor;
        self.multicast += other.multicast;
        self.saved += other.saved;
        self.xdp += other.xdp;
        self.calls += other.calls;
        self.legs += other.legs;
        self.workers.extend_from_slice(&other.workers);
        self.workers.sort_by_key(|worker| worker.id);
        self.drops.iter_mut().zip(other.drops).for_each(|(sum, more)| *sum += more);
        let theirs = other.latencies.as_flattened();
        self.latencies
            .as_flattened_mut()
            .iter_mut()
            .zip(theirs)
            .for_each(|(sum, more)| *sum += more);
    }
}
