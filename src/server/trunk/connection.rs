//! Establishes one connection to the far end of a trunk. Either end may dial, and both may at once.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use foldhash::HashMap;
use mcx_control::Domain;
use quinn::rustls::pki_types::CertificateDer;
use quinn::{ClientConfig, Connection, ConnectionError, Endpoint, RecvStream, SendStream};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::tls::presents;
use crate::protocol::quic::{Close, SERVER_NAME, line};
use crate::server::downlink::Scheduler;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_HELLO: usize = 1024;
/// A long line is read in pieces of this size, since growing one buffer would copy megabytes.
const LINE_PIECE: usize = 16 << 10;
/// Two connections that are made within this time come from both ends dialling at once (glare).
/// [`Precedence`] decides which is kept.
const GLARE_WINDOW: Duration = Duration::from_secs(1);
/// The pause between attempts doubles from the minimum to the maximum.
const MIN_PAUSE_MS: u64 = 20;
const MAX_PAUSE_MS: u64 = 1000;

/// The first line in each direction.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Hello {
    from: Domain,
    to: Domain,
}

/// A connection whose other end has presented the right certificate.
pub(super) struct TrunkConnection {
    pub(super) connection: Connection,
    pub(super) send: SendStream,
    pub(super) receive: BufReader<RecvStream>,
    pub(super) precedence: Precedence,
    /// The scheduler of the thread that has the connection.
    pub(super) scheduler: Arc<Scheduler>,
}

/// What decides whether a new connection replaces an existing one.
#[derive(Clone, Copy)]
pub(super) struct Precedence {
    made: Instant,
    /// Whether the connection was dialled by the domain that sorts first.
    is_preferred: bool,
}

impl TrunkConnection {
    fn new(
        connection: Connection,
        send: SendStream,
        receive: BufReader<RecvStream>,
        hello: &Hello,
        scheduler: Arc<Scheduler>,
    ) -> Self {
        let precedence = Precedence { made: Instant::now(), is_preferred: hello.from < hello.to };
        Self { connection, send, receive, precedence, scheduler }
    }
}

impl Drop for TrunkConnection {
    fn drop(&mut self) {
        self.connection.close(Close::Done.into(), b"the trunk was closed");
    }
}

/// Reads a line of at most `limit` bytes.
async fn read_line(from: &mut BufReader<RecvStream>, limit: usize) -> Result<Vec<u8>> {
    Ok(read_line_in_pieces(from, limit).await?.concat())
}

/// Reads a line of at most `limit` bytes, and returns it in pieces of at most [`LINE_PIECE`].
pub(super) async fn read_line_in_pieces(
    from: &mut BufReader<RecvStream>,
    limit: usize,
) -> Result<Vec<Vec<u8>>> {
    let mut pieces = Vec::new();
    let mut remaining = limit;
    loop {
        let mut piece = Vec::new();
        let wanted = remaining.min(LINE_PIECE);
        let read = from.take(wanted as u64).read_until(b'\n', &mut piece).await?;
        remaining -= read;
        ensure!(remaining > 0, "a message is longer than {limit} bytes");
        let is_last = piece.ends_with(b"\n");
        pieces.push(piece);
        if is_last {
            return Ok(pieces);
        }
        ensure!(read == wanted, "the other end has closed its stream");
    }
}

/// Says why a connection ended. Text from the other end is cut to one short line.
pub(super) fn why_closed(connection: &Connection, otherwise: &anyhow::Error) -> String {
    let why = match connection.close_reason() {
        Some(ConnectionError::ApplicationClosed(close)) if close.reason.is_empty() => {
            "it has closed the trunk".into()
        }
        Some(ConnectionError::ApplicationClosed(close)) => {
            format!("it says: {}", String::from_utf8_lossy(&close.reason))
        }
        Some(ConnectionError::TimedOut) => "it has stopped answering".into(),
        Some(ConnectionError::Reset) => "it has restarted".into(),
        _ => format!("{otherwise:#}"),
    };
    why.chars().filter(|character| !character.is_control()).take(200).collect()
}

/// For each hello that may arrive, the certificate that must come with it, and the [`Peer`] that
/// gets the connection.
type Expected = HashMap<Hello, (CertificateDer<'static>, mpsc::Sender<TrunkConnection>)>;

/// Makes outgoing connections for all trunks, and passes each incoming one to its trunk.
pub(crate) struct Connector {
    endpoint: Endpoint,
    client_config: Mutex<ClientConfig>,
    expected: Mutex<Expected>,
    /// The scheduler of the thread that dials.
    scheduler: Arc<Scheduler>,
}

impl Connector {
    pub(crate) fn new(
        endpoint: Endpoint,
        client_config: ClientConfig,
        scheduler: Arc<Scheduler>,
    ) -> Arc<Self> {
        let client_config = client_config.into();
        Arc::new(Self { endpoint, client_config, expected: Mutex::default(), scheduler })
    }

    pub(crate) fn set_client_config(&self, client_config: ClientConfig) {
        *self.client_config.lock().unwrap_or_else(PoisonError::into_inner) = client_config;
    }

    fn expected(&self) -> MutexGuard<'_, Expected> {
        self.expected.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes a connection that has arrived on the thread of `scheduler`.
    pub(crate) async fn accept(&self, connection: Connection, scheduler: Arc<Scheduler>) {
        let greet = async {
            let (mut send, receive) = connection.accept_bi().await?;
            let mut receive = BufReader::new(receive);
            let hello: Hello = serde_json::from_slice(&read_line(&mut receive, MAX_HELLO).await?)?;
            let known = self
                .expected()
                .get(&hello)
                .cloned()
                .filter(|(pinned, _)| presents(&connection, pinned));
            // An unknown domain and a wrong certificate get the same error, so that a stranger
            // cannot find out who the partners are.
            let (_, peer) = known.with_context(|| {
                format!("this certificate is not that of a partner {} of {}", hello.from, hello.to)
            })?;
            let place = peer.try_reserve().ok().context("another connection is being taken")?;
            send.write_chunk(line(&Hello { from: hello.to.clone(), to: hello.from.clone() }))
                .await?;
            place.send(TrunkConnection::new(connection.clone(), send, receive, &hello, scheduler));
            anyhow::Ok(())
        };
        if let Err(why) = timeout(HANDSHAKE_TIMEOUT, greet)
            .await
            .unwrap_or_else(|_| Err(anyhow!("no hello came in time")))
        {
            connection.close(Close::Unauthenticated.into(), why.to_string().as_bytes());
        }
    }
}

/// The far end of one trunk.
pub(super) struct Peer {
    connector: Arc<Connector>,
    /// The hello that this end sends.
    hello: Hello,
    address: Option<SocketAddr>,
    certificate: CertificateDer<'static>,
    offered: mpsc::Receiver<TrunkConnection>,
    last_attempt: Instant,
    /// The pause before the next attempt to dial.
    pause_ms: u64,
}

impl Peer {
    pub(super) fn new(
        connector: &Arc<Connector>,
        from: &Domain,
        to: &Domain,
        address: Option<SocketAddr>,
        certificate: CertificateDer<'static>,
    ) -> Self {
        let (offers, offered) = mpsc::channel(2);
        let hello = Hello { from: from.clone(), to: to.clone() };
        connector
            .expected()
            .insert(Hello { from: to.clone(), to: from.clone() }, (certificate.clone(), offers));
        Self {
            connector: connector.clone(),
            hello,
            address,
            certificate,
            offered,
            last_attempt: Instant::now(),
            pause_ms: 0,
        }
    }

    /// Waits for an incoming connection, and dials once meanwhile. An error says why dialling
    /// failed.
    pub(super) async fn connect(&mut self) -> Result<TrunkConnection, String> {
        let pause =
            if self.last_attempt.elapsed() > 2 * HANDSHAKE_TIMEOUT { 0 } else { self.pause_ms };
        let Self { connector, hello, certificate, address, offered, .. } = self;
        let is_dialling = AtomicBool::new(false);
        let dialled = async {
            let Some(address) = *address else { return std::future::pending().await };
            sleep(Duration::from_millis(fastrand::u64(pause / 2..=pause))).await;
            is_dialling.store(true, Relaxed);
            let dialled =
                timeout(HANDSHAKE_TIMEOUT, dial(connector, hello, address, certificate)).await;
            dialled.unwrap_or_else(|_| Err("it does not answer".into()))
        };
        let mut dialled = std::pin::pin!(dialled);
        let trunk = tokio::select! {
            Some(incoming) = offered.recv() => {
                if incoming.precedence.is_preferred || !is_dialling.load(Relaxed) {
                    Ok(incoming)
                } else {
                    // If each end gave up its own attempt for the other's, none would be left.
                    match timeout(GLARE_WINDOW / 4, dialled).await {
                        Ok(Ok(outgoing)) => Ok(outgoing),
                        _ => Ok(incoming),
                    }
                }
            }
            trunk = &mut dialled => trunk,
        };
        self.last_attempt = Instant::now();
        self.pause_ms = (2 * pause).clamp(MIN_PAUSE_MS, MAX_PAUSE_MS);
        trunk
    }

    /// Waits for an incoming connection that should replace the current one.
    pub(super) async fn replacement(&mut self, current: Precedence) -> TrunkConnection {
        loop {
            let Some(trunk) = self.offered.recv().await else {
                return std::future::pending().await;
            };
            if trunk.precedence.is_preferred
                || !current.is_preferred
                || current.made.elapsed() > GLARE_WINDOW
            {
                return trunk;
            }
        }
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let Hello { from, to } = self.hello.clone();
        self.connector.expected().remove(&Hello { from: to, to: from });
    }
}

async fn dial(
    connector: &Connector,
    hello: &Hello,
    address: SocketAddr,
    certificate: &CertificateDer<'_>,
) -> Result<TrunkConnection, String> {
    let config = connector.client_config.lock().unwrap_or_else(PoisonError::into_inner).clone();
    let connecting = connector.endpoint.connect_with(config, address, SERVER_NAME);
    let connecting =
        connecting.map_err(|why| format!("it cannot be dialled from `quic.listen`: {why}"))?;
    let connection = connecting.await.map_err(|why| match why {
        ConnectionError::TimedOut => "it does not answer".to_owned(),
        _ => "the handshake failed".to_owned(),
    })?;
    let greet = async {
        ensure!(
            presents(&connection, certificate),
            "it presents another certificate than the one that is pinned"
        );
        let (mut send, receive) = connection.open_bi().await?;
        send.write_chunk(line(hello)).await?;
        let mut receive = BufReader::new(receive);
        read_line(&mut receive, MAX_HELLO).await?;
        Ok(TrunkConnection::new(
            connection.clone(),
            send,
            receive,
            hello,
            connector.scheduler.clone(),
        ))
    };
    greet.await.map_err(|why| why_closed(&connection, &why))
}
