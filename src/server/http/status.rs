//! The routes that say how the router is doing: its statistics, and the probes of an orchestrator.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::response::IntoResponse;
use mcx_control::Code;
use mcx_dataplane::{DropReason, Latency, Summary};
use serde::Serialize;
use utoipa::ToSchema;

use super::argument::Input;
use super::openapi::TEXT;
use super::problem::Problem;
use super::table::{HttpResult, Route, RouteTable};
use crate::server::monitor::Monitor;

/// Counts and delays since the start.
#[derive(Serialize, ToSchema)]
#[schema(as = Stats)]
struct Stats {
    /// The I/O back end: `uring` or `socket`.
    io: &'static str,
    /// Why that back end is used.
    io_reason: String,
    /// Whether packets leave through XDP.
    xdp: bool,
    /// The XDP mode in use: `zero-copy`, `replicate` or `copy`. It is null without XDP.
    xdp_mode: Option<&'static str>,
    /// Why that mode is used.
    xdp_reason: Option<String>,
    /// The number of live calls.
    calls: u64,
    /// The number of live legs.
    legs: u64,
    /// The seconds that each worker has spent on a CPU.
    worker_cpu_s: Vec<f64>,
    packets: Packets,
    /// Packets that went no further, by reason.
    drops: BTreeMap<&'static str, u64>,
    /// The delays `forward`, `floor_access`, `queue_wait` and `fec_repair`, each with `count`,
    /// `p50_us`, `p99_us`, `p999_us` and `max_us`.
    #[schema(value_type = BTreeMap<String, BTreeMap<String, u64>>)]
    latency: BTreeMap<&'static str, Summary>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Packets)]
struct Packets {
    /// Datagrams read.
    received: u64,
    /// Copies sent.
    sent: u64,
    /// Media packets that went to all their listeners.
    forwarded: u64,
    /// Floor messages handled.
    floor: u64,
    /// Media, floor and repair packets sent on bearers.
    multicast: u64,
    /// Unicast copies of media that listeners on bearers did not need.
    saved: u64,
    /// Copies that were sent through XDP, in any mode.
    xdp: u64,
}

pub(super) fn add(table: &mut RouteTable, monitor: &Arc<Monitor>) {
    let route = Route::new("GET /v1/stats", "Get counts and delays");
    table.add(route.replies::<Stats>().administrator_only(), monitor, stats);

    let probe = |line, summary| Route::new(line, summary).replies::<String>().media_type(TEXT);
    let health = probe("GET /healthz", "See that the process runs");
    table.add(health, &(), async |(), _| Ok("ok\n".into_response()));
    table.add(probe("GET /readyz", "See that the router can carry calls"), monitor, ready);
}

async fn stats(monitor: Arc<Monitor>, _: Input) -> HttpResult {
    let stats = monitor.worker_stats().await?;
    let dataplane = monitor.dataplane();
    let reply = Stats {
        io: dataplane.io().label(),
        io_reason: dataplane.io_reason().into(),
        xdp: dataplane.xdp(),
        xdp_mode: dataplane.xdp_selection().map(|selection| selection.mode.label()),
        xdp_reason: dataplane.xdp_selection().map(|selection| selection.reason.clone()),
        calls: stats.calls,
        legs: stats.legs,
        worker_cpu_s: stats.workers.iter().map(|worker| worker.cpu.as_secs_f64()).collect(),
        packets: Packets {
            received: stats.received,
            sent: stats.sent,
            forwarded: stats.forwarded,
            floor: stats.floor,
            multicast: stats.multicast,
            saved: stats.saved,
            xdp: stats.xdp,
        },
        drops: DropReason::ALL
            .iter()
            .map(|&reason| (reason.label(), stats.drops(reason)))
            .collect(),
        latency: Latency::ALL.iter().map(|&kind| (kind.label(), stats.summary(kind))).collect(),
    };
    Ok(Json(reply).into_response())
}

async fn ready(monitor: Arc<Monitor>, _: Input) -> HttpResult {
    match monitor.why_not_ready() {
        None => Ok("ready\n".into_response()),
        Some(reason) => Err(Problem::new(Code::Unavailable, reason)),
    }
}
