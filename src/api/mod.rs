//! The API: a thin adapter from methods, paths and JSON to control's requests.

mod argument;
mod events;
mod gate;
mod metrics;
mod monitoring;
mod problem;
mod rate;
mod routes;
mod secrets;
mod server;
mod settings;
mod status;
mod system;
mod table;
mod tls;
mod upkeep;

use std::net::SocketAddr;
use std::sync::{Arc, RwLock};

use mcx_control::Domain;
use mcx_dataplane::Dataplane;

pub(crate) use self::gate::{Gate, Rules};
pub(crate) use self::problem::Problem;
pub(crate) use self::routes::router;
pub(crate) use self::server::serve;
pub(crate) use self::settings::Api;
use crate::feed::Feed;
use crate::hub::Hub;
use crate::quic::Clients;
use crate::record::{AuditLog, Recorder};
use crate::state_dir::StateDir;
use crate::upkeep::{ReloadOrder, Talkers};

/// The running router, as the API sees it.
pub(crate) struct Services {
    pub(crate) hub: Hub,
    pub(crate) dataplane: Dataplane,
    pub(crate) feed: Feed,
    pub(crate) clients: Clients,
    pub(crate) watch: crate::watch::Watch,
    pub(crate) gate: Arc<Gate>,
    pub(crate) state: StateDir,
    pub(crate) store: crate::store::Reader,
    pub(crate) recorder: Recorder,
    pub(crate) audit: AuditLog,
    pub(crate) talkers: Talkers,
    pub(crate) reloads: tokio::sync::mpsc::Sender<ReloadOrder>,
    /// The router takes no new legs unless they are urgent.
    pub(crate) draining: std::sync::atomic::AtomicBool,
    /// Absent unless the settings name a BM-SC.
    pub(crate) mb2c: Option<crate::mb2::Client>,
    pub(crate) domain: Domain,
    /// Where clients connect.
    pub(crate) quic: SocketAddr,
    /// What they are shown there, in PEM.
    pub(crate) certificate: RwLock<String>,
}
