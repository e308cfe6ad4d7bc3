//! The routes by which the router is watched.

use super::table::{Description, JSON, Table};
use super::{metrics, status};

/// Whether a path needs no token.
pub(super) fn is_public(path: &str) -> bool {
    ["/healthz", "/readyz", "/openapi.json"].contains(&path)
}

pub(super) fn add(table: &mut Table) {
    let plain = |_: &mut Description<'_>| {};
    table.add::<status::Stats, _>(
        "GET /v1/stats",
        "Get counts and delays",
        JSON,
        plain,
        status::stats,
    );
    table.add::<String, _>(
        "GET /metrics",
        "Get them for Prometheus",
        "text/plain",
        plain,
        metrics::metrics,
    );
    table.add::<String, _>(
        "GET /healthz",
        "See that the process runs",
        "text/plain",
        plain,
        async || "ok\n",
    );
    table.add::<String, _>(
        "GET /readyz",
        "See that it can carry calls",
        "text/plain",
        plain,
        status::ready,
    );
}
