//! The result of a run, as JSON or as a table.

use std::collections::BTreeMap;
use std::fmt;
use std::process::ExitCode;
use std::time::Duration;

use indicatif::HumanCount;
use mcx_dataplane::Summary;
use serde::{Deserialize, Serialize};

use super::ledger::{Counts, Delays};
use super::radio::Event;

/// A frame sent later than this is late.
const LATE: Duration = Duration::from_millis(5);

#[derive(Serialize)]
pub(crate) struct Report {
    pub(super) groups: usize,
    pub(super) radios: usize,
    pub(super) duration_s: f64,
    pub(super) interrupted: bool,
    #[serde(flatten)]
    pub(super) counts: Counts,
    pub(super) lost: u64,
    /// The part of `lost` that was never sent, for want of the floor.
    pub(super) unsent: u64,
    pub(super) mouth_to_ear: Summary,
    pub(super) floor_access: Summary,
    pub(super) floor: FloorCounts,
    pub(super) generator: Generator,
    /// `None` if the router no longer answered.
    pub(super) router: Option<RouterStats>,
}

/// The router's answers to the talkers.
#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct FloorCounts {
    granted: u64,
    queued: u64,
    denied: u64,
    revoked: u64,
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

/// How well the generator itself kept up.
#[derive(Serialize)]
pub(super) struct Generator {
    bottleneck: bool,
    late_sends: u64,
    send_errors: u64,
    socket_drops: u64,
    send_delay: Summary,
}

impl Generator {
    /// It is the bottleneck if it lost packets itself, or was late often enough to move p99.
    pub(super) fn judge(delays: &Delays, send_errors: u64, socket_drops: u64) -> Self {
        let (late_sends, send_delay) = (delays.count_above(LATE), delays.summary());
        let bottleneck = late_sends * 100 > send_delay.count || send_errors + socket_drops > 0;
        Self { bottleneck, late_sends, send_errors, socket_drops, send_delay }
    }
}

/// What the report takes from `/v1/stats`.
#[derive(Deserialize, Serialize)]
pub(crate) struct RouterStats {
    pub(crate) io: String,
    #[serde(default)]
    pub(crate) io_reason: String,
    drops: BTreeMap<String, u64>,
    latency: RouterLatency,
}

/// Percentiles cannot be subtracted, so these count from the router's start.
#[derive(Deserialize, Serialize)]
struct RouterLatency {
    forward: Summary,
    floor_access: Summary,
}

impl RouterStats {
    /// Keeps only the drops that came after `before`.
    pub(super) fn since(mut self, before: &Self) -> Self {
        self.drops.retain(|reason, count| {
            *count = count.saturating_sub(before.drops.get(reason).copied().unwrap_or_default());
            *count > 0
        });
        self
    }
}

impl Report {
    fn faults(&self) -> [(&'static str, u64); 5] {
        let Counts { damaged, duplicated, reordered, cross_talk, .. } = self.counts;
        [
            ("lost", self.lost),
            ("damaged", damaged),
            ("duplicated", duplicated),
            ("reordered", reordered),
            ("cross-talk", cross_talk),
        ]
    }

    fn is_clean(&self) -> bool {
        self.faults().iter().all(|&(_, count)| count == 0)
    }

    pub(crate) fn exit_code(&self) -> ExitCode {
        if self.is_clean() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }

    fn write_latencies(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut row = |name: &str, cells: [String; 5]| {
            write!(f, "{name:<24}")?;
            cells.iter().try_for_each(|cell| write!(f, "{cell:>11}"))?;
            writeln!(f)
        };
        row("Latency (µs)", ["count", "p50", "p99", "p99.9", "max"].map(String::from))?;
        let router = self.router.as_ref().map(|router| &router.latency);
        for (name, summary) in [
            ("mouth to ear", Some(self.mouth_to_ear)),
            ("floor access", Some(self.floor_access)),
            ("router: forward", router.map(|latency| latency.forward)),
            ("router: floor access", router.map(|latency| latency.floor_access)),
            ("generator: send delay", Some(self.generator.send_delay)),
        ] {
            let Some(Summary { count, p50_us, p99_us, p999_us, max_us, .. }) = summary else {
                continue;
            };
            let figures = [count, p50_us, p99_us, p999_us, max_us];
            row(name, figures.map(|figure| HumanCount(figure).to_string()))?;
        }
        Ok(())
    }

    fn write_verdict(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.interrupted {
            writeln!(f, "Interrupted: the figures cover what was sent until then.")?;
        }
        if self.unsent > 0 {
            let unsent = HumanCount(self.unsent);
            writeln!(
                f,
                "{unsent} of the lost were never sent: the talker did not have the floor."
            )?;
        }
        let Generator { late_sends, send_errors, socket_drops, send_delay, .. } = self.generator;
        if self.generator.bottleneck {
            writeln!(
                f,
                "The generator was a bottleneck, so these figures understate the router: it sent \
                 {late_sends} of {} frames over {LATE:?} late, failed to send {send_errors} \
                 packets, and dropped {socket_drops} at its own sockets.",
                send_delay.count
            )?;
        }
        if self.is_clean() {
            writeln!(f, "OK: every packet arrived once, whole and in order.")
        } else {
            writeln!(f, "FAILED: {}.", list(self.faults().into_iter().filter(|fault| fault.1 > 0)))
        }
    }
}

fn list<'a>(counts: impl IntoIterator<Item = (&'a str, u64)>) -> String {
    let items = counts.into_iter().map(|(name, count)| format!("{} {name}", HumanCount(count)));
    items.collect::<Vec<_>>().join(", ")
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { groups, radios, duration_s, counts, .. } = self;
        let FloorCounts { granted, queued, denied, revoked } = self.floor;
        let plural = if *groups == 1 { "" } else { "s" };
        writeln!(f, "Run      {radios} radios in {groups} group{plural}, {duration_s:.1} s")?;
        let packets = [("expected", counts.expected), ("delivered", counts.delivered)];
        writeln!(f, "Packets  {}", list(packets))?;
        writeln!(f, "Faults   {}", list(self.faults()))?;
        let floor =
            [("granted", granted), ("queued", queued), ("denied", denied), ("revoked", revoked)];
        writeln!(f, "Floor    {}", list(floor))?;
        if let Some(RouterStats { io, drops, .. }) = &self.router {
            let drops = list(drops.iter().map(|(reason, &count)| (reason.as_str(), count)));
            let drops = if drops.is_empty() { "none" } else { &drops };
            writeln!(f, "Router   {io} back end; drops: {drops}")?;
        }
        writeln!(f)?;
        self.write_latencies(f)?;
        writeln!(f)?;
        self.write_verdict(f)
    }
}
