//! Packet counters and latency histograms. Each worker has its own; they are merged when read.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::ids::WorkerId;
use crate::urgency::Urgency;

macro_rules! drop_reasons {
    ($($(#[$doc:meta])* $reason:ident = $label:literal,)*) => {
        /// Why a packet was dropped.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum DropReason {
            $($(#[$doc])* $reason,)*
        }

        impl DropReason {
            /// Every reason.
            pub const ALL: &[Self] = &[$(Self::$reason,)*];

            /// Returns the reason's name in statistics and metrics.
            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$reason => $label,)*
                }
            }
        }
    };
}

drop_reasons! {
    /// The kernel dropped the packet before the router saw it, as when a receive buffer is full.
    Kernel = "kernel",
    /// The packet came from an address that no leg has.
    UnknownSource = "unknown_source",
    /// The packet could have latched several legs, and no SSRC said which.
    AmbiguousSource = "ambiguous_source",
    /// The packet is neither valid RTP on a media port nor valid RTCP.
    Malformed = "malformed",
    /// The packet is longer than a receive buffer.
    TooLarge = "too_large",
    /// The packet is an RTCP report that is not passed on to any other leg.
    Rtcp = "rtcp",
    /// The packet only keeps a NAT binding open.
    KeepAlive = "keep_alive",
    /// The packet is media from a leg that does not hold the floor.
    NotFloorHolder = "not_floor_holder",
    /// The packet is media that was still on its way when the sender's burst ended.
    LateMedia = "late_media",
    /// The packet is a floor message that means nothing to a server.
    IgnoredFloorMessage = "ignored_floor_message",
    /// The packet waited too long for an overloaded worker, or on its way to a session.
    Stale = "stale",
    /// The queue to the worker that runs the packet's call was full.
    HandoverFull = "handover_full",
    /// The kernel refused an outgoing copy.
    SendFailed = "send_failed",
    /// The send buffer had no room for an outgoing copy.
    SendBufferFull = "send_buffer_full",
    /// The AF_XDP ring had no room for an outgoing copy.
    XdpRingFull = "xdp_ring_full",
    /// The packet's leg exceeded its rate limit.
    RateLimited = "rate_limited",
    /// The packet was not protected with its leg's key.
    Unauthentic = "unauthentic",
    /// The packet is protected, and has been received before.
    Replayed = "replayed",
    /// The key of an outgoing message had no SRTCP index left.
    NoIndex = "no_index",
    /// The packet, or a part of it, could not be brought within the format of some listeners.
    Unconvertible = "unconvertible",
    /// The host of an outgoing copy is on the router's subnet, and does not answer ARP or neighbour
    /// discovery.
    Unreachable = "unreachable",
}

/// A kind of delay that the workers measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Latency {
    /// From a media packet's arrival in the kernel until its last copy is handed to the kernel.
    Forward,
    /// From a request's arrival until Granted is sent, not counting its wait in the queue.
    FloorAccess,
    /// From a queued request's arrival until its turn came.
    QueueWait,
    /// From the first source packet of an FEC block until its repair packets leave.
    FecRepair,
}

impl Latency {
    /// Every delay.
    pub const ALL: &[Self] = &[Self::Forward, Self::FloorAccess, Self::QueueWait, Self::FecRepair];

    /// Returns the delay's name in statistics and metrics.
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

/// A counter that shows whether a worker is running. It can be read at any time, even if the worker
/// is stuck.
#[derive(Clone, Debug, Default)]
pub struct Heartbeat(Arc<AtomicU64>);

impl Heartbeat {
    const STOPPED: u64 = u64::MAX;

    /// Returns a count that grows at least twice a second, whether the worker is busy or idle.
    /// Returns `None` after an orderly stop.
    pub fn beats(&self) -> Option<u64> {
        Some(self.0.load(Ordering::Relaxed)).filter(|beats| *beats != Self::STOPPED)
    }

    /// Advances the count. Only the worker writes it, so no atomic read-modify-write is needed.
    pub(crate) fn beat(&self) {
        self.0.store(self.0.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
    }

    pub(crate) fn stop(&self) {
        self.0.store(Self::STOPPED, Ordering::Relaxed);
    }
}

/// The statistics of one worker's thread.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WorkerStats {
    /// The worker.
    pub id: WorkerId,
    /// The thread's CPU time, including the time in the kernel.
    pub cpu: Duration,
    /// The counter that shows whether the worker is still running.
    pub pulse: Heartbeat,
}

/// The counters and delays since the data plane started.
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
    /// Datagrams handled as floor control, requests for key frames, and Sender Reports that are
    /// passed on.
    pub floor: u64,
    /// Media, floor and repair packets sent on bearers.
    pub multicast: u64,
    /// Unicast copies of media that listeners on bearers did not need.
    pub saved: u64,
    /// Sent datagrams that went through XDP, in any mode.
    pub xdp: u64,
    /// The current number of calls.
    pub calls: u64,
    /// The current number of legs.
    pub legs: u64,
    /// The workers whose statistics are included, ordered by ID.
    pub workers: Vec<WorkerStats>,
    drops: [u64; DropReason::ALL.len()],
    /// Each histogram is made for its first value. Most stay unused, and all are copied every second.
    latencies: [[Option<Histogram<u64>>; Urgency::ALL.len()]; Latency::ALL.len()],
}

/// Creates a histogram of microseconds up to an hour, accurate to 1 %. It takes 26 KiB, which a
/// worker can copy between two packets.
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
            latencies: Default::default(),
        }
    }
}

impl Stats {
    /// Returns how many packets were dropped for `reason`.
    pub fn drops(&self, reason: DropReason) -> u64 {
        self.drops[reason as usize]
    }

    /// Returns the histogram of a delay, in microseconds, for calls of one urgency.
    pub fn histogram(&self, latency: Latency, urgency: Urgency) -> &Histogram<u64> {
        static EMPTY: LazyLock<Histogram<u64>> = LazyLock::new(new_histogram);
        self.latencies[latency as usize][urgency as usize].as_ref().unwrap_or(&EMPTY)
    }

    /// Summarises a delay over all calls.
    pub fn summary(&self, latency: Latency) -> Summary {
        let mut all = new_histogram();
        for histogram in self.latencies[latency as usize].iter().flatten() {
            all += histogram;
        }
        Summary::of(&all)
    }

    pub(crate) fn count_drops(&mut self, reason: DropReason, packets: u64) {
        self.drops[reason as usize] += packets;
    }

    pub(crate) fn record(&mut self, latency: Latency, urgency: Urgency, delay: Duration) {
        let micros = u64::try_from(delay.as_nanos().div_ceil(1000)).unwrap_or(u64::MAX);
        let histogram = &mut self.latencies[latency as usize][urgency as usize];
        histogram.get_or_insert_with(new_histogram).saturating_record(micros);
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
        for (sum, more) in self.drops.iter_mut().zip(other.drops) {
            *sum += more;
        }
        let theirs = other.latencies.as_flattened();
        for (sum, more) in self.latencies.as_flattened_mut().iter_mut().zip(theirs) {
            match (sum, more) {
                (Some(sum), Some(more)) => *sum += more,
                (sum @ None, more) => sum.clone_from(more),
                (Some(_), None) => {}
            }
        }
    }
}
