//! Listeners of each kind. They run as tasks, and count the packets of speech that they hear.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use mcx_router::client::{Client, Incoming};
use quinn::crypto::rustls::QuicClientConfig;
use quinn::rustls::pki_types::CertificateDer;
use quinn::rustls::pki_types::pem::PemObject;
use quinn::{ClientConfig, Connection, Endpoint, EndpointConfig, TokioRuntime, rustls};
use serde_json::{Value, json};
use socket2::SockRef;

use crate::ack_delay::{Parameter, WithAckDelay};
use crate::support::{QuicAccess, rtp};

const VOICE_PACKET: usize = rtp::HEADER_LEN + rtp::VOICE_LEN;
const KEEP_ALIVE: Duration = Duration::from_secs(3);
const RECEIVE_BUFFER: usize = 4 << 20;

/// The packets of speech that all listeners of a trial have heard.
#[derive(Clone, Default)]
pub(crate) struct Heard(Arc<AtomicU64>);

impl Heard {
    pub(crate) fn total(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn count(&self, packet: &[u8]) {
        if packet.len() == VOICE_PACKET && packet[1] == rtp::PAYLOAD_TYPE {
            self.0.fetch_add(1, Relaxed);
        }
    }
}

/// Starts a UDP listener, and returns its address.
pub(crate) async fn udp(heard: Heard) -> SocketAddr {
    let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap();
    tokio::spawn(async move {
        let mut buffer = [0; 2048];
        while let Ok(length) = socket.recv(&mut buffer).await {
            heard.count(&buffer[..length]);
        }
    });
    address
}

/// Starts a listener that uses this crate's client.
pub(crate) async fn client(access: &QuicAccess, group: &str, heard: Heard) {
    let (client, mut inbox) =
        Client::connect(access.address, &access.certificate, &access.secret).await.unwrap();
    client.join(group).await.unwrap();
    tokio::spawn(async move {
        while let Ok(incoming) = inbox.next().await {
            if let Incoming::Media { packet, .. } = incoming {
                heard.count(&packet);
            }
        }
        drop(client);
    });
}

/// Makes the settings of a listener that uses quinn directly.
pub(crate) fn config(
    certificate: &str,
    alpn: Option<&str>,
    parameters: &'static [Parameter],
) -> ClientConfig {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()).unwrap();
    #[expect(deprecated, reason = "the router has no post-quantum key exchange either")]
    let mut provider = rustls::crypto::ring::default_provider();
    provider.kx_groups = vec![rustls::crypto::ring::kx_group::X25519];
    let mut tls = rustls::ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    tls.alpn_protocols.extend(alpn.map(Vec::from));
    let tls = Arc::new(QuicClientConfig::try_from(tls).unwrap());
    let mut config = ClientConfig::new(Arc::new(WithAckDelay { tls, parameters }));
    let mut transport = quinn::TransportConfig::default();
    transport.keep_alive_interval(Some(KEEP_ALIVE));
    config.transport_config(transport.into());
    config
}

pub(crate) fn endpoint() -> Endpoint {
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER).unwrap();
    Endpoint::new(EndpointConfig::default(), None, socket, Arc::new(TokioRuntime)).unwrap()
}

/// Starts a listener that uses quinn directly. It has not said hello yet.
pub(crate) async fn connect(
    endpoint: &Endpoint,
    config: &ClientConfig,
    server: SocketAddr,
    heard: Heard,
) -> Connection {
    let connecting = endpoint.connect_with(config.clone(), server, "mcx-router");
    let connection = connecting.unwrap().await.unwrap();
    let reader = connection.clone();
    tokio::spawn(async move {
        while let Ok(datagram) = reader.read_datagram().await {
            heard.count(datagram.get(8..).unwrap_or_default());
        }
    });
    connection
}

/// Says hello and joins a group, as docs/reference/quic.md describes.
pub(crate) async fn join(connection: &Connection, secret: &str, user: &str, group: &str) {
    let send = async |line: Value| {
        let (mut to, from) = connection.open_bi().await.unwrap();
        to.write_all(format!("{line}\n").as_bytes()).await.unwrap();
        from
    };
    let mut events = send(json!({"secret": secret})).await;
    tokio::spawn(async move { tokio::io::copy(&mut events, &mut tokio::io::sink()).await });
    let path = format!("/v1/groups/{group}/legs");
    let mut reply = send(json!({"method": "POST", "path": path, "body": {"user": user}})).await;
    let reply: Value = serde_json::from_slice(&reply.read_to_end(1 << 20).await.unwrap()).unwrap();
    assert_eq!(reply["status"], 201, "{reply}");
}
