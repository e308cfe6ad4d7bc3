//! What the two ends of a client's connection agree on. docs/reference/quic.md describes it.

use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use mcx_control::{Domain, UserId};
use mcx_dataplane::LegId;
use quinn::rustls::crypto::ring::kx_group;
use quinn::rustls::crypto::{CryptoProvider, ring};
use quinn::rustls::pki_types::CertificateDer;
use quinn::rustls::pki_types::pem::PemObject;
use quinn::rustls::server::ParsedCertificate;
use quinn::{TransportConfig, VarInt};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

pub(crate) const ALPN: &[u8] = b"mcx-client/1";
/// The name in the router's certificate. Clients trust that certificate and no other.
pub(crate) const SERVER_NAME: &str = "mcx-router";

/// The most requests that one client may have open at once.
const MAX_REQUESTS: u32 = 32;
const KEEP_ALIVE: Duration = Duration::from_secs(5);
/// A client learns of a restart only when it sends, so its keep-alive is the shorter one. That
/// leaves a fleet three seconds to be back within six.
const CLIENT_KEEP_ALIVE: Duration = Duration::from_secs(3);
const IDLE_TIMEOUT_MS: u32 = 20_000;
/// The bytes of datagrams that may wait on a connection, which is room for a video key frame. Past
/// it the oldest are dropped, since late media is of no use.
const DATAGRAM_QUEUE: usize = 256 << 10;

/// The datagram with which a client checks its connection. A router that has the connection only
/// acknowledges it, and one that has restarted answers with a reset. The router sends it only to
/// clients that ask for it in their [`Hello`].
pub(crate) const PROBE: Bytes = Bytes::new();

/// Why a connection was closed: its application error code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Close {
    Done = 0,
    Unauthenticated = 1,
    Revoked = 2,
    TooSlow = 3,
    Stopping = 4,
    /// The router could not admit the client just now, which says nothing about its secret.
    TryAgain = 5,
}

impl From<Close> for VarInt {
    fn from(why: Close) -> Self {
        Self::from_u32(why as u32)
    }
}

/// The first line on the first stream, from the client.
#[derive(Serialize, Deserialize)]
pub(crate) struct Hello {
    pub(crate) secret: String,
    /// Whether the router is to send a [`PROBE`] after events and replies, to reveal their loss.
    #[serde(default)]
    pub(crate) probes: bool,
}

/// The router's reply to [`Hello`]. Events follow it, one on each line.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename = "welcome")]
pub(crate) struct Welcome {
    pub(crate) user: UserId,
    pub(crate) domain: Domain,
}

/// A request of the HTTP API. A client opens a stream for each, and sends nothing else on it.
#[derive(Serialize, Deserialize)]
pub(crate) struct ApiRequest {
    pub(crate) method: String,
    pub(crate) path: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) body: Option<Box<RawValue>>,
}

/// The reply to an [`ApiRequest`], on the same stream.
#[derive(Serialize, Deserialize)]
pub(crate) struct ApiResponse {
    pub(crate) status: u16,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) body: Option<Box<RawValue>>,
}

/// Encodes a value as one line of JSON.
pub(crate) fn line(value: &impl Serialize) -> Bytes {
    let mut line = serde_json::to_vec(value).unwrap_or_default();
    line.push(b'\n');
    line.into()
}

/// Makes a datagram: the leg's ID in eight octets, then RTP or a floor message as it would be in UDP.
pub(crate) fn frame(leg: LegId, packet: &[u8]) -> Bytes {
    prefixed(leg.0, packet)
}

/// Makes a datagram that starts with a leg's ID or a trunk's channel.
pub(crate) fn prefixed(prefix: u64, packet: &[u8]) -> Bytes {
    let mut datagram = BytesMut::with_capacity(8 + packet.len());
    datagram.put_u64(prefix);
    datagram.put_slice(packet);
    datagram.freeze()
}

/// Splits a datagram into its leg and its packet.
pub(crate) fn unframe(datagram: &Bytes) -> Option<(LegId, Bytes)> {
    Some((LegId(u64::from_be_bytes(*datagram.first_chunk()?)), datagram.slice(8..)))
}

/// The transport settings of a client.
pub(crate) fn client_transport() -> Arc<TransportConfig> {
    let mut config = transport();
    config.keep_alive_interval(Some(CLIENT_KEEP_ALIVE));
    Arc::new(config)
}

/// The transport settings of the router, on which those of clients and trunks are based.
pub(crate) fn transport() -> TransportConfig {
    let mut config = TransportConfig::default();
    config
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .max_concurrent_bidi_streams((MAX_REQUESTS + 1).into())
        .max_concurrent_uni_streams(0u32.into())
        .stream_receive_window((256u32 << 10).into())
        .receive_window((512u32 << 10).into())
        .send_window(512 << 10)
        .datagram_send_buffer_size(DATAGRAM_QUEUE)
        .datagram_receive_buffer_size(Some(2 * DATAGRAM_QUEUE));
    config
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is small and quick to build"
)]
pub(crate) fn cryptography() -> Arc<CryptoProvider> {
    // A client sends a key share for the first group only. The default is P-384, which costs each
    // end about 2 ms, and so would add seconds to the reconnection of a fleet.
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    Arc::new(CryptoProvider { kx_groups, ..ring::default_provider() })
}

/// Finds the first certificate in a PEM text, and checks that it can be parsed.
pub(crate) fn certificate(pem: &str) -> Option<CertificateDer<'static>> {
    let certificate = CertificateDer::from_pem_slice(pem.as_bytes()).ok();
    certificate.filter(|der| ParsedCertificate::try_from(der).is_ok())
}
