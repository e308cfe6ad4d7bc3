//! The result of a run. These types define the JSON report; `table` and `page` render them.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::time::Duration;

use indicatif::HumanCount;
use mcx_dataplane::Summary;
use serde::{Deserialize, Serialize};

use super::capacity::Capacity;
use super::delays::{Delays, Latencies};
use super::limits::{Kpi, Limits};
use super::radio::Event;
use super::script::ApiRequest;
use super::timeline::Interval;
use super::units::Share;
use super::verifier::{BearerCounts, Counts, Verifier};

/// The generator counts a frame as late if it sends it more than this long after it was due.
pub(super) const LATE_THRESHOLD: Duration = Duration::from_millis(5);

#[derive(Serialize)]
pub(crate) struct Report {
    pub(super) title: String,
    pub(super) seed: u64,
    pub(super) groups: usize,
    pub(super) radios: usize,
    pub(super) quic_radios: usize,
    pub(super) sip_radios: usize,
    /// The emergency alerts that SIP radios were sent by MESSAGE, counted for each receiver.
    pub(super) sip_alerts_received: u64,
    pub(super) duration_s: f64,
    pub(super) interrupted: bool,
    #[serde(flatten)]
    pub(super) counts: Counts,
    pub(super) lost: u64,
    /// The part of `lost` that was never sent, because the talker did not have the floor.
    pub(super) unsent: u64,
    /// The part of `lost` that the generator dropped on purpose, and FEC did not restore.
    pub(super) injected: u64,
    pub(super) multicast: Option<Multicast>,
    #[serde(flatten)]
    pub(super) latencies: Latencies,
    pub(super) floor: FloorCounts,
    pub(super) requests: Requests,
    pub(super) generator: Generator,
    /// The router's own statistics, or `None` if it no longer answered at the end.
    pub(super) router: Option<RouterStats>,
    pub(super) ts_22179: Vec<Kpi>,
    /// The reasons why the run failed. The run passed if there are none.
    pub(super) failures: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) capacity: Option<Capacity>,
    #[serde(skip)]
    pub(super) intervals: Vec<Interval>,
}

/// Counts of the API requests that the script made while the radios talked.
#[derive(Clone, Default, Serialize)]
pub(super) struct Requests {
    pub(super) made: BTreeMap<&'static str, u64>,
    pub(super) failed: u64,
    pub(super) first_error: Option<String>,
}

impl Requests {
    pub(super) fn count(&mut self, request: &ApiRequest, outcome: anyhow::Result<()>) {
        let kind = match request {
            ApiRequest::Join(_) => "joins",
            ApiRequest::Leave(_) => "leaves",
            ApiRequest::Alert(_) => "alerts",
            ApiRequest::Regroup(_) => "regroups",
            ApiRequest::CancelAlert(_) | ApiRequest::CancelRegroup(_) => "cancellations",
        };
        *self.made.entry(kind).or_default() += 1;
        if let Err(error) = outcome {
            self.failed += 1;
            self.first_error.get_or_insert_with(|| format!("{error:#}"));
        }
    }
}

/// The loss and repair on the bearers, and how many packets multicast saved the router.
#[derive(Serialize)]
pub(super) struct Multicast {
    pub(super) radios: usize,
    #[serde(flatten)]
    pub(super) counts: BearerCounts,
    pub(super) loss_before_repair: f64,
    pub(super) loss_after_repair: f64,
    repair_delay: Summary,
    /// The unicast copies that were not needed, minus all packets that were sent on the bearers.
    pub(super) packets_saved: Option<i64>,
}

impl Multicast {
    pub(super) fn of(radios: usize, verifier: &Verifier, router: Option<&RouterStats>) -> Self {
        let counts = verifier.bearer;
        let net = |packets: Packets| packets.saved.wrapping_sub(packets.multicast) as i64;
        Self {
            radios,
            counts,
            loss_before_repair: Share::of(counts.dropped, counts.carried).0,
            loss_after_repair: Share::of(counts.unrepaired(), counts.carried).0,
            repair_delay: verifier.latencies.repair_delay.summary(),
            packets_saved: router.map(|router| net(router.packets)),
        }
    }
}

/// Counts of the router's answers to floor requests.
#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct FloorCounts {
    pub(super) granted: u64,
    pub(super) queued: u64,
    pub(super) denied: u64,
    pub(super) revoked: u64,
}

impl FloorCounts {
    pub(super) fn count(&mut self, event: Event) {
        match event {
            Event::Granted { .. } => self.granted += 1,
            Event::Queued { .. } => self.queued += 1,
            Event::Denied => self.denied += 1,
            Event::Revoked(_) => self.revoked += 1,
            Event::Released { .. } | Event::EmergencyTalker => {}
        }
    }
}

/// How well the load generator itself kept up.
#[derive(Serialize)]
pub(super) struct Generator {
    pub(super) bottleneck: bool,
    pub(super) late_sends: u64,
    pub(super) send_errors: u64,
    pub(super) socket_drops: u64,
    pub(super) send_delay: Summary,
}

impl Generator {
    /// The generator is the bottleneck if it lost packets itself, or sent over 1% of its frames
    /// late, which is enough to move p99.
    pub(super) fn evaluate(delays: &Delays, send_errors: u64, socket_drops: u64) -> Self {
        let late_sends = delays.count_above(LATE_THRESHOLD);
        let send_delay = delays.summary();
        let bottleneck = late_sends * 100 > send_delay.count || send_errors + socket_drops > 0;
        Self { bottleneck, late_sends, send_errors, socket_drops, send_delay }
    }
}

/// The fields of `/v1/stats` that the report uses.
#[derive(Deserialize, Serialize)]
pub(crate) struct RouterStats {
    pub(crate) io: String,
    #[serde(default)]
    pub(crate) io_reason: String,
    pub(super) drops: BTreeMap<String, u64>,
    #[serde(default)]
    pub(super) packets: Packets,
    pub(super) latency: RouterLatency,
}

#[derive(Clone, Copy, Default, Deserialize, Serialize)]
#[serde(default)]
pub(super) struct Packets {
    pub(super) multicast: u64,
    pub(super) saved: u64,
}

/// The router's own latencies. They count from its start, since percentiles cannot be subtracted.
#[derive(Deserialize, Serialize)]
pub(super) struct RouterLatency {
    pub(super) forward: Summary,
    pub(super) floor_access: Summary,
    /// How many of the packets in `forward` came before the run.
    #[serde(skip)]
    pub(super) earlier: u64,
}

impl RouterStats {
    /// Reduces the drop and packet counts to what was counted after `before`.
    pub(super) fn since(mut self, before: &Self) -> Self {
        self.latency.earlier = before.latency.forward.count;
        self.packets.multicast = self.packets.multicast.saturating_sub(before.packets.multicast);
        self.packets.saved = self.packets.saved.saturating_sub(before.packets.saved);
        self.drops.retain(|reason, count| {
            *count = count.saturating_sub(before.drops.get(reason).copied().unwrap_or_default());
            *count > 0
        });
        self
    }
}

impl Report {
    /// Returns the name and count of each kind of fault. Lost packets come first.
    pub(super) fn faults(&self) -> [(&'static str, u64); 5] {
        let Counts { damaged, duplicated, reordered, cross_talk, .. } = self.counts;
        [
            ("lost", self.lost - self.injected),
            ("damaged", damaged),
            ("duplicated", duplicated),
            ("reordered", reordered),
            ("cross-talk", cross_talk),
        ]
    }

    /// Fills in `failures` by checking the results against `limits`.
    pub(super) fn checked_against(mut self, limits: Limits) -> Self {
        let [(lost_name, lost), other_faults @ ..] = self.faults();
        let mut faults = Vec::new();
        if Share::of(lost, self.counts.expected) > limits.max_loss.unwrap_or_default() {
            faults.push((lost_name, lost));
        }
        faults.extend(other_faults);
        faults.push(("failed requests", self.requests.failed));
        faults.retain(|&(_, count)| count > 0);
        self.failures = faults.into_iter().map(|fault| list([fault])).collect();
        self.failures.extend(limits.exceeded(&self.latencies));
        self
    }

    pub(crate) fn exit_code(&self) -> ExitCode {
        if self.failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}

/// Formats named counts as a list, such as "3 lost, 1 damaged".
pub(super) fn list<'a>(counts: impl IntoIterator<Item = (&'a str, u64)>) -> String {
    let items = counts.into_iter().map(|(name, count)| format!("{} {name}", HumanCount(count)));
    items.collect::<Vec<_>>().join(", ")
}
