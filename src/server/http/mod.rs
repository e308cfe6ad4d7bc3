//! The HTTP API: a thin adapter from methods, paths and JSON to control's requests.
//!
//! Requests that arrive on a QUIC stream go through the same routes.

mod argument;
mod connections;
mod events;
mod gate;
mod metrics;
mod monitoring;
mod openapi;
mod operations;
mod problem;
mod rate;
mod records;
mod routes;
mod secrets;
mod sip_trace;
mod status;
mod table;

use std::sync::Arc;

use axum::Router;

pub(crate) use self::connections::{listen, serve};
pub(crate) use self::events::EventStreams;
pub(crate) use self::gate::{AccessRules, Gate};
pub(crate) use self::metrics::MetricSources;
pub(crate) use self::operations::{ReloadRequest, Reloaded, SystemInfo};
pub(crate) use self::problem::Problem;
pub(crate) use self::records::Records;
use self::table::RouteTable;
use super::control_thread::ControlHandle;
use super::mb2;

/// What the routes are built from. Each group of routes is given only the parts that it uses.
pub(crate) struct Api {
    pub(crate) control: ControlHandle,
    /// The client of the BM-SC, if the settings name one.
    pub(crate) mb2c: Option<mb2::Client>,
    pub(crate) events: EventStreams,
    pub(crate) metrics: MetricSources,
    pub(crate) records: Records,
    pub(crate) system: Arc<SystemInfo>,
    pub(crate) reloads: tokio::sync::mpsc::Sender<ReloadRequest>,
}

impl Api {
    /// Builds the routes. A request must have its [`mcx_control::Actor`] among its extensions,
    /// unless its path is public.
    pub(crate) fn into_router(self) -> Router {
        let monitor = self.metrics.monitor.clone();
        let mut table = RouteTable::default();
        routes::add(&mut table, &self.control);
        routes::add_dynamic_bearers(&mut table, self.mb2c);
        secrets::add(&mut table, &self.control, &self.system.domain);
        sip_trace::add(&mut table, &self.control, self.metrics.sip.clone());
        events::add(&mut table, self.events);
        monitoring::add(&mut table, &monitor);
        status::add(&mut table, &monitor);
        metrics::add(&mut table, self.metrics);
        operations::add(&mut table, &self.control, &monitor, &self.system, &self.reloads);
        records::add(&mut table, self.records);
        table.finish()
    }
}
