//! One QUIC thread: its endpoint, the connections that it admits, and the packets that it sends.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mcx_control::SessionId;
use mcx_dataplane::DropReason;
use quinn::{Endpoint, EndpointConfig, ServerConfig, TokioRuntime};
use tokio::runtime::{self, Handle};
use tokio::sync::{Semaphore, oneshot};

use super::resets::ResetExchange;
use super::session::SessionHandler;
use super::socket::BatchingSocket;
use crate::server::downlink::{QuicThread, Scheduler};
use crate::server::trunk::Trunks;

/// The most connections that have not yet shown a secret, on all threads together.
const MAX_UNAUTHENTICATED: usize = 1024;
/// How long clients are given to learn that the router stops.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(300);

/// What the threads share to admit connections.
pub(super) struct Admission {
    unauthenticated: Arc<Semaphore>,
    next_session: AtomicU64,
}

impl Default for Admission {
    fn default() -> Self {
        let unauthenticated = Arc::new(Semaphore::new(MAX_UNAUTHENTICATED));
        Self { unauthenticated, next_session: AtomicU64::new(1) }
    }
}

/// What a thread's endpoint is made of.
pub(super) struct EndpointParts {
    pub(super) socket: UdpSocket,
    pub(super) config: EndpointConfig,
    pub(super) server: ServerConfig,
    pub(super) resets: ResetExchange,
    pub(super) scheduler: Arc<Scheduler>,
}

impl EndpointParts {
    /// Makes the endpoint, and starts its tasks on the current runtime.
    fn start(self) -> std::io::Result<Endpoint> {
        let Self { socket, config, server, resets, scheduler } = self;
        let socket = BatchingSocket::start(socket, scheduler.send_log.clone(), resets)?;
        let input = socket.clone();
        tokio::spawn(scheduler.run(move || input.has_input()));
        Endpoint::new_with_abstract_socket(config, Some(server), socket, Arc::new(TokioRuntime))
    }
}

/// A thread that has an endpoint, and does not admit connections yet. It ends if this is dropped.
pub(super) struct EndpointThread {
    pub(super) endpoint: Endpoint,
    pub(super) runtime: Handle,
    pub(super) scheduler: Arc<Scheduler>,
    handler: oneshot::Sender<Arc<SessionHandler>>,
    thread: JoinHandle<()>,
}

impl EndpointThread {
    pub(super) fn start(number: QuicThread, parts: EndpointParts) -> Result<Self> {
        let scheduler = parts.scheduler.clone();
        let (report, started) = std::sync::mpsc::channel();
        let (handler, handler_given) = oneshot::channel();
        let run = move || {
            let start = runtime::Builder::new_current_thread().enable_all().build();
            let start = start.and_then(|runtime| {
                let endpoint = runtime.block_on(async { parts.start() })?;
                Ok((endpoint, runtime))
            });
            match start {
                Ok((endpoint, runtime)) => runtime.block_on(async {
                    let _ = report.send(Ok((endpoint.clone(), Handle::current())));
                    if let Ok(handler) = handler_given.await {
                        accept(endpoint, handler).await;
                    }
                }),
                Err(error) => drop(report.send(Err(error))),
            }
        };
        let thread = thread::Builder::new().name(format!("quic-{}", number.0)).spawn(run)?;
        let (endpoint, runtime) = started.recv().context("its thread has stopped")??;
        Ok(Self { endpoint, runtime, scheduler, handler, thread })
    }

    /// Serves connections until the endpoint is closed.
    pub(super) fn serve(self, handler: SessionHandler, trunks: Arc<Trunks>) -> JoinHandle<()> {
        let handler = Arc::new(handler);
        self.runtime.spawn(distribute(handler.clone(), trunks));
        let _ = self.handler.send(handler);
        self.thread
    }
}

/// Moves the workers' packets to the queues of the clients and partners that they are for.
async fn distribute(handler: Arc<SessionHandler>, trunks: Arc<Trunks>) {
    let SessionHandler { clients, dataplane, thread, .. } = &*handler;
    let deliveries = clients.dispatcher.queue(*thread);
    loop {
        let slice = deliveries.next_slice(|reason| dataplane.count_undelivered(reason)).await;
        let now = Instant::now();
        for (packet, mut legs) in slice {
            clients.send(now, &mut legs, &packet);
            for leg in legs {
                if !trunks.send(now, leg, &packet) {
                    dataplane.count_undelivered(DropReason::SendFailed);
                }
            }
        }
        tokio::task::yield_now().await;
    }
}

async fn accept(endpoint: Endpoint, handler: Arc<SessionHandler>) {
    let Admission { unauthenticated, next_session } = &*handler.admission;
    while let Some(incoming) = endpoint.accept().await {
        // Under pressure, a forged source address must not be enough to take up a place.
        if unauthenticated.available_permits() < MAX_UNAUTHENTICATED / 2
            && !incoming.remote_address_validated()
        {
            let _ = incoming.retry();
        } else if let Ok(permit) = unauthenticated.clone().try_acquire_owned() {
            let session = SessionId(next_session.fetch_add(1, Ordering::Relaxed));
            tokio::spawn(handler.clone().run(session, incoming, permit));
        } else {
            incoming.refuse();
        }
        // A handshake costs as much as dozens of packets, so a reconnecting fleet is taken singly.
        handler.scheduler.yield_to_urgent_output().await;
    }
    let _ = tokio::time::timeout(CLOSE_TIMEOUT, endpoint.wait_idle()).await;
}
