//! The statistics for Prometheus. No label holds a user's text, so the series are a fixed set.

use std::fmt;
use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use mcx_control::{Actor, Code};
use mcx_dataplane::{DropReason, Latency, Stats, Urgency};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::registry::Registry;

use super::problem::Problem;
use super::{Services, status};

/// In microseconds. 300 ms is the limit of TS 22.179 for floor access and for mouth to ear.
const BUCKETS: [u64; 14] = [
    50, 100, 250, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000, 300_000, 1_000_000,
    10_000_000,
];

#[derive(Debug)]
struct Snapshot(Stats);

impl Collector for Snapshot {
    fn encode(&self, mut out: DescriptorEncoder<'_>) -> fmt::Result {
        let stats = &self.0;
        for (name, help, count) in [
            ("packets_received", "Datagrams read", stats.received),
            ("packets_sent", "Copies sent", stats.sent),
            ("packets_xdp", "Copies sent through AF_XDP", stats.xdp),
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
            ("packets_saved", "Unicast copies that listeners on bearers did not need", stats.saved),
        ] {
            ConstCounter::new(count).encode(out.encode_descriptor(
                name,
                help,
                None,
                MetricType::Counter,
            )?)?;
        }
        for (name, help, count) in
            [("calls", "Live calls", stats.calls), ("legs", "Live legs", stats.legs)]
        {
            out.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&count)?;
        }
        let mut drops = out.encode_descriptor(
            "drops",
            "Packets that went no further",
            None,
            MetricType::Counter,
        )?;
        for &reason in DropReason::ALL {
            ConstCounter::new(stats.drops(reason))
                .encode(drops.encode_family(&[("reason", reason.label())])?)?;
        }
        for &latency in Latency::ALL {
            let (name, help) =
                (format!("{}_seconds", latency.label()), "A delay, by the urgency of the call");
            let mut family = out.encode_descriptor(&name, help, None, MetricType::Histogram)?;
            for urgency in Urgency::ALL {
                let (histogram, mut counts) =
                    (stats.histogram(latency, urgency), [0; BUCKETS.len() + 1]);
                for seen in histogram.iter_recorded() {
                    let least = histogram.lowest_equivalent(seen.value_iterated_to());
                    counts[BUCKETS.partition_point(|bound| *bound < least)] +=
                        seen.count_at_value();
                }
                let bounds =
                    BUCKETS.map(|micros| micros as f64 / 1e6).into_iter().chain([f64::MAX]);
                let (buckets, count) = (Vec::from_iter(bounds.zip(counts)), histogram.len());
                let sum = histogram.mean() * count as f64 / 1e6;
                family
                    .encode_family(&[("urgency", urgency.label())])?
                    .encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
            }
        }
        Ok(())
    }
}

pub(super) async fn metrics(
    State(services): State<Arc<Services>>,
    Extension(actor): Extension<Actor>,
) -> Result<impl IntoResponse, Problem> {
    let (mut registry, mut text) = (Registry::with_prefix("mcx"), String::new());
    registry.register_collector(Box::new(Snapshot(status::measure(&services, &actor).await?)));
    prometheus_client::encoding::text::encode(&mut text, &registry)
        .map_err(|error| Problem::new(Code::Unavailable, error.to_string()))?;
    Ok((
        [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        text,
    ))
}
