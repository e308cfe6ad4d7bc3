//! The QUIC port for clients: the API on streams, and media and floor messages in datagrams.
//!
//! It has threads of its own, so that no request, however large, delays a datagram. There is one
//! for each worker, with its own socket and endpoint, and a connection stays on one of them.
//! Whatever may wake many connections at once goes through their thread's [`Scheduler`].

mod acknowledgements;
mod clients;
mod connection_ids;
mod events;
mod identity;
mod outbox;
mod port;
mod resets;
mod session;
mod socket;
mod thread;

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use quinn::{Endpoint, ServerConfig};

pub(crate) use self::clients::Clients;
use self::identity::Identity;
use self::resets::ResetExchange;
use self::session::SessionHandler;
use self::thread::{Admission, EndpointParts, EndpointThread};
use crate::protocol::quic::Close;
use crate::server::downlink::{QuicThread, Scheduler, SendLog};
use crate::server::trunk::{self, Connector, TrunkServices};
use crate::settings::state_dir::StateDir;
use crate::settings::{Gateway, Settings};

/// The most connection attempts that wait to be admitted or refused, and the most bytes that they
/// may have sent. These are quinn's defaults for one endpoint, which the threads divide.
const MAX_WAITING_ATTEMPTS: usize = 1 << 16;
const MAX_WAITING_BYTES: u64 = 100 << 20;

/// The bound port, before it is served.
pub(crate) struct Listener {
    sockets: Vec<UdpSocket>,
    identity: Identity,
    gateway: Option<Gateway>,
    /// The log of each thread.
    pub(crate) send_logs: Vec<Arc<SendLog>>,
    /// The address that clients are given.
    pub(crate) advertised: SocketAddr,
}

/// The endpoints and their threads, while they run.
pub(crate) struct Server {
    endpoints: Vec<Endpoint>,
    connector: Arc<Connector>,
    threads: Vec<JoinHandle<()>>,
}

/// Returns the settings of one endpoint, with its share of the router's limits.
fn one_threads_share(server: &ServerConfig, threads: usize) -> ServerConfig {
    let mut share = server.clone();
    share.max_incoming(MAX_WAITING_ATTEMPTS / threads);
    share.incoming_buffer_size_total(MAX_WAITING_BYTES / threads as u64);
    share
}

impl Listener {
    pub(crate) fn bind(state: &StateDir, settings: &Settings) -> Result<Self> {
        let address = settings.quic.listen();
        let media = settings.dataplane();
        let sockets = port::bind(address, media.workers, media.socket_buffer)
            .with_context(|| format!("cannot open UDP {address} (`quic.listen`)"))?;
        let mut advertised = sockets[0].local_addr()?;
        let public = media.advertise.iter().find(|ip| ip.is_ipv4() == address.is_ipv4());
        if let Some(ip) = public.filter(|_| !address.ip().is_loopback()) {
            advertised.set_ip(*ip);
        }
        Ok(Self {
            send_logs: sockets.iter().map(|_| Arc::default()).collect(),
            sockets,
            identity: identity::load(state, &settings.domain)?,
            gateway: settings.quic.gateway.clone(),
            advertised,
        })
    }

    pub(crate) fn threads(&self) -> u16 {
        self.sockets.len() as u16
    }

    /// The router's certificate in PEM.
    pub(crate) fn certificate(&self) -> &str {
        &self.identity.certificate
    }

    /// Starts the threads. Clients' requests are handled on the runtime of the caller.
    pub(crate) fn serve(
        self,
        clients: Arc<Clients>,
        services: TrunkServices,
        router: axum::Router,
    ) -> Result<Server> {
        let count = self.threads();
        let numbers = || (0..count).map(QuicThread);
        let Identity { server, client, secrets, .. } = self.identity;
        let resets =
            ResetExchange::among(numbers().map(|number| secrets.ids(number, count)).collect());
        let mut started = Vec::new();
        for ((number, socket), resets) in numbers().zip(self.sockets).zip(resets) {
            let dataplane = services.dataplane.clone();
            let send_log = self.send_logs[usize::from(number.0)].clone();
            let parts = EndpointParts {
                socket,
                config: secrets.endpoint_config(number, count),
                server: one_threads_share(&server, count.into()),
                resets,
                scheduler: Scheduler::new(send_log, move |why| dataplane.count_undelivered(why)),
            };
            let thread = EndpointThread::start(number, parts);
            started.push(thread.context("cannot start the QUIC endpoint")?);
        }

        // The first thread dials all partners. A partner that dials may arrive on any thread.
        let first = &started[0];
        let connector = Connector::new(first.endpoint.clone(), client, first.scheduler.clone());
        first.runtime.spawn(trunk::supervise(services.clone(), connector.clone(), self.gateway));

        let endpoints = started.iter().map(|thread| thread.endpoint.clone()).collect();
        let admission = Arc::new(Admission::default());
        let mut threads = Vec::new();
        for (number, thread) in numbers().zip(started) {
            let handler = SessionHandler {
                control: services.control.clone(),
                dataplane: services.dataplane.clone(),
                domain: services.domain.clone(),
                clients: clients.clone(),
                router: router.clone(),
                api_runtime: tokio::runtime::Handle::current(),
                connector: connector.clone(),
                admission: admission.clone(),
                thread: number,
                scheduler: thread.scheduler.clone(),
            };
            threads.push(thread.serve(handler, services.trunks.clone()));
        }
        Ok(Server { endpoints, connector, threads })
    }
}

impl Server {
    /// Reads the certificate from the state directory again, uses it for new connections, and
    /// returns it.
    pub(crate) fn reload(&self, state: &StateDir, domain: &mcx_control::Domain) -> Result<String> {
        let identity = identity::load(state, domain)?;
        let server = one_threads_share(&identity.server, self.endpoints.len());
        for endpoint in &self.endpoints {
            endpoint.set_server_config(Some(server.clone()));
        }
        self.connector.set_client_config(identity.client);
        Ok(identity.certificate)
    }

    pub(crate) fn stop(self) {
        for endpoint in &self.endpoints {
            endpoint.close(Close::Stopping.into(), b"the router is stopping");
        }
        for thread in self.threads {
            let _ = thread.join();
        }
    }
}
