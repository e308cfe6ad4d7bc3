//! The router's certificate and key, which are made at the first start.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use mcx_control::Domain;
use quinn::crypto::rustls::QuicServerConfig;
use quinn::rustls::pki_types::pem::PemObject;
use quinn::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use quinn::rustls::{self, version};
use quinn::{ClientConfig, EndpointConfig, ServerConfig};
use ring::hmac;

use super::acknowledgements;
use super::connection_ids::SignedIds;
use crate::protocol::quic::{ALPN, SERVER_NAME, cryptography, transport};
use crate::server::downlink::QuicThread;
use crate::server::trunk;
use crate::settings::state_dir::StateDir;

const CERTIFICATE: &str = "certificate.pem";
const KEY: &str = "key.pem";

pub(super) struct Identity {
    /// The certificate in PEM.
    pub(super) certificate: String,
    pub(super) server: ServerConfig,
    /// The settings with which this router connects to partners.
    pub(super) client: ClientConfig,
    pub(super) secrets: Secrets,
}

pub(super) fn load(state: &StateDir, domain: &Domain) -> Result<Identity> {
    // The certificate is written last, so if it exists then so does the key.
    if !state.file(CERTIFICATE).exists() {
        let made = rcgen::generate_simple_self_signed([SERVER_NAME.into(), domain.to_string()])?;
        state.write(KEY, &made.signing_key.serialize_pem())?;
        state.write(CERTIFICATE, &made.cert.pem())?;
    }
    let read = |name| crate::util::text::read(&state.file(name), 1 << 20);
    let certificate = read(CERTIFICATE)?;
    let key = read(KEY)?;
    let (server, client) = configure(&certificate, &key)
        .with_context(|| format!("cannot use {} with {KEY}", state.file(CERTIFICATE).display()))?;
    Ok(Identity { certificate, server, client, secrets: Secrets::derive(&key) })
}

/// The endpoints' secrets. They are derived from the private key, so that they outlast the process.
/// A router that was killed can then reset its old connections at their next packet (RFC 9000
/// 10.3). Their clients would otherwise wait for the idle timeout.
#[derive(Clone, Copy)]
pub(super) struct Secrets {
    reset: hmac::Tag,
    ids: hmac::Tag,
}

impl Secrets {
    fn derive(key: &str) -> Self {
        let root = hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes());
        Self {
            reset: hmac::sign(&root, b"stateless reset"),
            ids: hmac::sign(&root, b"connection IDs"),
        }
    }

    pub(super) fn ids(self, thread: QuicThread, threads: u16) -> SignedIds {
        SignedIds::new(self.ids, thread, threads)
    }

    pub(super) fn endpoint_config(self, thread: QuicThread, threads: u16) -> EndpointConfig {
        let reset_key = hmac::Key::new(hmac::HMAC_SHA256, self.reset.as_ref());
        let mut config = EndpointConfig::new(Arc::new(reset_key));
        config.cid_generator(move || Box::new(self.ids(thread, threads)));
        // After a restart every client needs a reset at once, and quinn's default allows 50 a
        // second. Resets cannot amplify a flood or loop: each is smaller than the packet that it
        // answers, and answers only a connection ID that this router has signed.
        config.min_reset_interval(Duration::ZERO);
        config
    }
}

fn configure(certificate: &str, key: &str) -> Result<(ServerConfig, ClientConfig)> {
    let chain: Vec<_> =
        CertificateDer::pem_slice_iter(certificate.as_bytes()).collect::<Result<_, _>>()?;
    let key =
        PrivateKeyDer::from_pem_slice(key.as_bytes()).ok().context("there is no private key")?;
    let mut tls = rustls::ServerConfig::builder_with_provider(cryptography())
        .with_protocol_versions(&[&version::TLS13])?
        .with_client_cert_verifier(trunk::AnyCertificate::new())
        .with_single_cert(chain.clone(), key.clone_key())?;
    tls.alpn_protocols = vec![ALPN.into(), trunk::ALPN.into()];
    let mut config = ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls)?));
    let mut transport = transport();
    acknowledgements::request_fewer(&mut transport);
    config.transport_config(Arc::new(transport));
    Ok((config, trunk::client_config(chain, key)?))
}
