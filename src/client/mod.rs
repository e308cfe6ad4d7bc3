//! A QUIC client of the router, on which a radio or a dispatcher's console can be built.
//!
//! [`Client::connect`] returns a [`Client`] for sending, and an [`Inbox`] for receiving. Both need
//! a Tokio runtime. IDs may be given in their short forms: `alice` for `sip:alice@<domain>`.
//!
//! ```no_run
//! use mcx_router::client::{Client, Floor, Incoming};
//!
//! # async fn radio(speech: Vec<Vec<u8>>) -> Result<(), Box<dyn std::error::Error>> {
//! let certificate = std::fs::read_to_string("certificate.pem")?;
//! let secret = std::env::var("MCX_SECRET")?;
//! let (client, mut inbox) = Client::connect("127.0.0.1:8381".parse()?, &certificate, &secret).await?;
//!
//! let leg = client.join("fire-north").await?.id;
//! client.request_floor(leg);
//! loop {
//!     match inbox.next().await? {
//!         Incoming::Floor { change: Floor::Granted { .. }, .. } => {
//!             for rtp in &speech {
//!                 client.send_media(leg, rtp)?;
//!                 tokio::time::sleep(std::time::Duration::from_millis(20)).await;
//!             }
//!             client.release_floor(leg);
//!         }
//!         Incoming::Floor { change: Floor::Taken(talker), .. } => println!("{talker:?} talks"),
//!         Incoming::Event(event) => println!("{event:?}"),
//!         _ => {}
//!     }
//! }
//! # }
//! ```
#![warn(missing_docs)]

mod ack_delay;
mod error;
mod floor;
mod inbox;
mod legs;
pub(crate) mod link;
mod multicast;
mod pinning;
mod probe;
mod procedures;
mod resuming;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use mcx_control::{
    Cause, Domain, Event, MessageId, NegotiationId, PrivateCallId, Tmgi, UserId, model,
};
pub use mcx_dataplane::wire::floor::{DenyCause, RevokeCause};
pub use mcx_dataplane::{LegId, Urgency};
use quinn::{Connection, Endpoint, SendDatagramError};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::timeout;

pub use self::error::Error;
pub use self::floor::{Floor, Talker};
pub use self::inbox::{Inbox, Incoming};
use self::legs::{Join, Legs};
/// The former name of [`MulticastReceiver`].
pub use self::multicast::MulticastReceiver as Antenna;
pub use self::multicast::{MulticastReceiver, Reception};
/// The former name of [`ResumingClient`].
pub use self::resuming::ResumingClient as Standby;
pub use self::resuming::{ResumingClient, Update};
use crate::protocol::quic::{self, Close, Welcome};

/// How long [`Client::close`] waits for the close to reach the router.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

/// One user's connection to a router. Clones share it, and it closes when the last is dropped.
///
/// A `Client` does not reconnect, and its legs end with its connection. Use a [`ResumingClient`] to
/// reconnect automatically.
#[derive(Clone)]
pub struct Client(Arc<ClientInner>);

/// The state that the clones of a [`Client`] share.
struct ClientInner {
    endpoint: Endpoint,
    connection: Connection,
    welcome: Welcome,
    legs: Arc<Legs>,
    /// Whether the application has called [`Client::close`].
    closed: AtomicBool,
}

impl Drop for ClientInner {
    fn drop(&mut self) {
        self.connection.close(Close::Done.into(), b"");
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").field("user", self.user()).finish_non_exhaustive()
    }
}

impl Client {
    /// Connects with the `secret` of a user's credential. The secret is sent only to a router that
    /// presents `certificate`, which is in PEM, and proves that it has the private key.
    pub async fn connect(
        router: SocketAddr,
        certificate: &str,
        secret: &str,
    ) -> Result<(Self, Inbox), Error> {
        let local: IpAddr = match router.ip() {
            IpAddr::V4(ip) if ip.is_loopback() => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(ip) if ip.is_loopback() => ip.into(),
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let endpoint = Endpoint::client((local, 0).into()).map_err(Error::Socket)?;
        let (connection, welcome, lines) =
            link::open(&endpoint, router, certificate, secret).await?;
        let (inbox, legs) = Inbox::start(&connection, lines);
        let closed = false.into();
        Ok((Self(Arc::new(ClientInner { endpoint, connection, welcome, legs, closed })), inbox))
    }

    /// The user whom the credential belongs to.
    pub fn user(&self) -> &UserId {
        &self.0.welcome.user
    }

    /// The domain of the router's MC system.
    pub fn domain(&self) -> &Domain {
        &self.0.welcome.domain
    }

    /// Makes any request of the HTTP API, with this user's permissions. A reply with no body is
    /// read as JSON's `null`, which deserializes to `()`.
    pub async fn request<T: DeserializeOwned>(
        &self,
        method: &str,
        path: &str,
        body: Option<&Value>,
    ) -> Result<T, Error> {
        let reply = link::ask(&self.0.connection, method, path, body).await?;
        if method == "POST"
            && path.split('?').next().is_some_and(|path| path.ends_with("/legs"))
            && let Ok(leg) = link::read(&reply)
        {
            self.0.legs.joined(leg, Join { path: path.into(), body: body.cloned() });
        }
        // The `LegEnded` event may never arrive, and a leg that was left must not be resumed.
        if let Some(leg) = path.strip_prefix("/v1/legs/").and_then(|id| id.parse().ok())
            && (method, reply.status) == ("DELETE", 204)
        {
            self.0.legs.forget(leg);
        }
        link::read(&reply)
    }

    /// Presses the push-to-talk key. The answer comes to the [`Inbox`] as a [`Floor`].
    pub fn request_floor(&self, leg: LegId) {
        self.0.legs.press(leg);
    }

    /// Releases the push-to-talk key, which gives the floor back or leaves the queue.
    pub fn release_floor(&self, leg: LegId) {
        self.0.legs.release(leg);
    }

    /// Whether the floor was granted to this leg, and has not been released or lost since.
    pub fn holds_floor(&self, leg: LegId) -> bool {
        self.0.legs.holds_floor(leg)
    }

    /// Whether this leg holds the floor or waits for it.
    pub fn wants_floor(&self, leg: LegId) -> bool {
        self.0.legs.wants_floor(leg)
    }

    /// Whether this leg wants the floor, or did when the connection ended and has not released it.
    pub(crate) fn is_keyed(&self, leg: LegId) -> bool {
        self.0.legs.was_pressed(leg)
    }

    /// The SSRC that listeners are told to expect. Put it in the RTP that this client sends.
    pub fn ssrc(&self) -> u32 {
        self.0.legs.ssrc.0
    }

    /// Sends one RTP packet as it is, and never waits. In a call with floor control, the router
    /// drops it unless the leg holds the floor. Up to 1,100 bytes fit on every path.
    pub fn send_media(&self, leg: LegId, rtp: &[u8]) -> Result<(), Error> {
        self.0.legs.receiver().sent(rtp);
        match self.0.connection.send_datagram(quic::frame(leg, rtp)) {
            Ok(()) => Ok(()),
            Err(SendDatagramError::ConnectionLost(why)) => Err(Error::ended(why)),
            Err(SendDatagramError::TooLarge) => Err(Error::PacketTooLarge(rtp.len())),
            Err(other) => Err(Error::unreadable(other)),
        }
    }

    /// Moves the connection to another socket, as after a change of network. The client keeps its
    /// legs, and any floor that it holds.
    pub fn rebind(&self, socket: UdpSocket) -> Result<(), Error> {
        self.0.endpoint.rebind(socket).map_err(Error::Socket)
    }

    fn was_closed(&self) -> bool {
        self.0.closed.load(Ordering::Relaxed)
    }

    /// Closes the connection, and waits briefly for the close to reach the router.
    pub async fn close(&self) {
        self.0.closed.store(true, Ordering::Relaxed);
        self.0.connection.close(Close::Done.into(), b"");
        let _ = timeout(CLOSE_TIMEOUT, self.0.endpoint.wait_idle()).await;
    }
}
