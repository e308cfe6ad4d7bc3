//! The statistics for Prometheus. No label names a user, a group or a call, so the series are few.

use std::fmt;
use std::sync::Arc;

use axum::http::header;
use axum::response::IntoResponse;
use mcx_control::Code;
use mcx_control::model::Alert;
use mcx_dataplane::{DropReason, Latency, Stats, Urgency};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::registry::Registry;

use super::Gate;
use super::argument::Input;
use super::openapi::TEXT;
use super::problem::Problem;
use super::table::{HttpResult, Route, RouteTable};
use crate::server::audit::AuditLog;
use crate::server::control_thread::StoreState;
use crate::server::monitor::{ANSWER_TIMEOUT, Monitor};
use crate::server::recording::Recorder;
use crate::server::sip::SipHandle;
use crate::server::trunk::{TrunkCounts, Trunks};

/// The upper bounds of the histograms' buckets, in microseconds. One of them is 300 ms, because
/// that is the limit of TS 22.179 for floor access and for mouth-to-ear delay.
const BUCKETS: [u64; 14] = [
    50, 100, 250, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000, 300_000, 1_000_000,
    10_000_000,
];

/// How many partners get series of their own.
const MAX_NAMED_PARTNERS: usize = 64;

/// The parts of the router that have something to count.
pub(crate) struct MetricSources {
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) trunks: Arc<Trunks>,
    pub(crate) gate: Arc<Gate>,
    pub(crate) recorder: Recorder,
    pub(crate) audit: Arc<AuditLog>,
    pub(crate) sip: Option<SipHandle>,
}

/// What one scrape reports.
struct Snapshot {
    sources: Arc<MetricSources>,
    stats: Stats,
    /// The alerts in progress, unless control was too busy to list them.
    alerts: Option<Vec<Alert>>,
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}

/// A metric's name, its help text and its value.
type Row = (&'static str, &'static str, u64);

fn counters(out: &mut DescriptorEncoder<'_>, rows: &[Row]) -> fmt::Result {
    for &(name, help, count) in rows {
        let encoder = out.encode_descriptor(name, help, None, MetricType::Counter)?;
        ConstCounter::new(count).encode(encoder)?;
    }
    Ok(())
}

fn gauges(out: &mut DescriptorEncoder<'_>, rows: &[Row]) -> fmt::Result {
    for (name, help, value) in rows {
        out.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(value)?;
    }
    Ok(())
}

impl Snapshot {
    fn packets(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let stats = &self.stats;
        counters(
            out,
            &[
                ("packets_received", "Datagrams read", stats.received),
                ("packets_sent", "Copies sent", stats.sent),
                ("packets_xdp", "Copies sent through XDP", stats.xdp),
                (
                    "packets_forwarded",
                    "Media packets that went to all their listeners",
                    stats.forwarded,
                ),
                ("floor_messages", "Floor messages handled", stats.floor),
                (
                    "packets_multicast",
                    "Media, floor and repair packets sent on bearers",
                    stats.multicast,
                ),
                (
                    "packets_saved",
                    "Unicast copies that listeners on bearers did not need",
                    stats.saved,
                ),
            ],
        )?;
        let help = "Packets that went no further";
        let mut drops = out.encode_descriptor("drops", help, None, MetricType::Counter)?;
        for &reason in DropReason::ALL {
            ConstCounter::new(stats.drops(reason))
                .encode(drops.encode_family(&[("reason", reason.label())])?)?;
        }
        Ok(())
    }

    fn state(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let ready = self.sources.monitor.why_not_ready().is_none();
        gauges(
            out,
            &[
                ("calls", "Live calls", self.stats.calls),
                ("legs", "Live legs", self.stats.legs),
                ("ready", "Whether /readyz succeeds", ready.into()),
            ],
        )?;
        if let Some(sip) = &self.sources.sip {
            counters(out, &sip.metrics.counters())?;
            gauges(out, &sip.metrics.gauges())?;
        }
        if let Some(alerts) = &self.alerts {
            let unacknowledged =
                alerts.iter().filter(|alert| alert.acknowledged_by.is_empty()).count() as u64;
            gauges(
                out,
                &[
                    ("alerts", "Emergency alerts in progress", alerts.len() as u64),
                    (
                        "alerts_unacknowledged",
                        "Alerts that nobody has acknowledged",
                        unacknowledged,
                    ),
                ],
            )?;
        }
        let help = "A worker's time on a CPU";
        let mut cpu =
            out.encode_descriptor("worker_cpu_seconds", help, None, MetricType::Counter)?;
        for worker in &self.stats.workers {
            ConstCounter::new(worker.cpu.as_secs_f64())
                .encode(cpu.encode_family(&[("worker", worker.id.0)])?)?;
        }
        Ok(())
    }

    fn control(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let health = self.sources.monitor.control_health();
        let is_stalled = health.store == StoreState::Stalled;
        let is_failing = matches!(health.store, StoreState::Failing(_));
        gauges(
            out,
            &[
                (
                    "control_stalled",
                    "Whether the control thread is stuck",
                    health.control_stalled.into(),
                ),
                ("store_stalled", "Whether a commit is taking far too long", is_stalled.into()),
                ("store_failing", "Whether the latest commit failed", is_failing.into()),
                (
                    "store_pending_records",
                    "Changed records that are not stored yet",
                    health.pending_records,
                ),
            ],
        )?;
        counters(
            out,
            &[
                (
                    "control_refused_requests",
                    "Requests that found their queue full",
                    health.refused_requests,
                ),
                (
                    "control_coalesced_reports",
                    "Workers' reports that a later one replaced in a full queue",
                    health.coalesced_reports,
                ),
            ],
        )
    }

    fn delays(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        for &latency in Latency::ALL {
            let name = format!("{}_seconds", latency.label());
            let help = "A delay, by the urgency of the call";
            let mut family = out.encode_descriptor(&name, help, None, MetricType::Histogram)?;
            for urgency in Urgency::ALL {
                let histogram = self.stats.histogram(latency, urgency);
                let mut counts = [0; BUCKETS.len() + 1];
                for seen in histogram.iter_recorded() {
                    let least = histogram.lowest_equivalent(seen.value_iterated_to());
                    counts[BUCKETS.partition_point(|bound| *bound < least)] +=
                        seen.count_at_value();
                }
                let bounds =
                    BUCKETS.map(|micros| micros as f64 / 1e6).into_iter().chain([f64::INFINITY]);
                let buckets: Vec<_> = bounds.zip(counts).collect();
                let count = histogram.len();
                let sum = histogram.mean() * count as f64 / 1e6;
                family
                    .encode_family(&[("urgency", urgency.label())])?
                    .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
            }
        }
        Ok(())
    }

    fn partners(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let mut trunks = self.sources.trunks.counts();
        let down = trunks.iter().filter(|(_, counts)| !counts.up).count() as u64;
        gauges(
            out,
            &[
                ("partners", "Partner systems", trunks.len() as u64),
                ("partners_down", "Partners whose trunk is down", down),
            ],
        )?;
        trunks.truncate(MAX_NAMED_PARTNERS);
        let mut up =
            out.encode_descriptor("partner_up", "Whether a trunk is up", None, MetricType::Gauge)?;
        for (domain, counts) in &trunks {
            up.encode_family(&[("partner", domain.to_string())])?
                .encode_gauge(&u64::from(counts.up))?;
        }
        type Count = fn(&TrunkCounts) -> u64;
        let kinds: [(&str, Count); 3] = [
            ("sent", |counts| counts.sent),
            ("received", |counts| counts.received),
            ("dropped", |counts| counts.dropped),
        ];
        for (kind, count) in kinds {
            let name = format!("partner_packets_{kind}");
            let help = format!("Packets {kind} on a trunk");
            let mut family = out.encode_descriptor(&name, &help, None, MetricType::Counter)?;
            for (domain, counts) in &trunks {
                ConstCounter::new(count(counts))
                    .encode(family.encode_family(&[("partner", domain.to_string())])?)?;
            }
        }
        Ok(())
    }

    fn recording_and_api(&self, out: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let gate = self.sources.gate.counts();
        let recorded = self.sources.recorder.counts();
        let audit = &self.sources.audit;
        counters(
            out,
            &[
                ("recording_packets", "Packets recorded", recorded.packets),
                ("recording_bytes", "Bytes recorded", recorded.bytes),
                ("recording_lost_packets", "Packets missing from recordings", recorded.lost),
                (
                    "recording_write_errors",
                    "Writes of recordings that failed",
                    recorded.write_errors,
                ),
                ("audit_lost_entries", "Entries missing from the audit log", audit.lost()),
                ("api_refused_connections", "Connections past the limit", gate.refused_connections),
                ("api_limited_requests", "Requests past the rate limit", gate.limited_requests),
            ],
        )?;
        gauges(
            out,
            &[
                ("recording_stored_bytes", "The size of all recordings", recorded.stored_bytes),
                ("api_connections", "Open connections to the API", gate.connections),
            ],
        )
    }
}

impl Collector for Snapshot {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        self.packets(&mut out)?;
        self.state(&mut out)?;
        self.control(&mut out)?;
        self.delays(&mut out)?;
        self.partners(&mut out)?;
        self.recording_and_api(&mut out)
    }
}

pub(super) fn add(table: &mut RouteTable, sources: MetricSources) {
    let route = Route::new("GET /metrics", "Get counts and delays for Prometheus");
    let route = route.replies::<String>().media_type(TEXT).administrator_only();
    table.add(route, &Arc::new(sources), metrics);
}

async fn metrics(sources: Arc<MetricSources>, _: Input) -> HttpResult {
    let stats = sources.monitor.worker_stats().await?;
    let mut alerts = None;
    if !sources.monitor.control_health().control_stalled {
        let listed = tokio::time::timeout(ANSWER_TIMEOUT, sources.monitor.alerts()).await;
        alerts = listed.ok().and_then(Result::ok);
    }
    let mut registry = Registry::with_prefix("mcx");
    registry.register_collector(Box::new(Snapshot { sources, stats, alerts }));
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry)
        .map_err(|error| Problem::new(Code::Unavailable, error.to_string()))?;
    Ok(([(header::CONTENT_TYPE, prometheus_text::CONTENT_TYPE)], text).into_response())
}
