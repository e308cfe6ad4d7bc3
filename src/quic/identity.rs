//! The router's certificate and key, which are made at the first start.

use std::sync::Arc;

use anyhow::{Context, Result};
use mcx_control::Domain;
use quinn::ServerConfig;
use quinn::crypto::rustls::QuicServerConfig;
use quinn::rustls::pki_types::pem::PemObject;
use quinn::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use quinn::rustls::{self, version};

use super::protocol::{ALPN, SERVER_NAME, cryptography, transport};
use crate::state_dir::StateDir;

const CERTIFICATE: &str = "certificate.pem";
const KEY: &str = "key.pem";

/// The certificate in PEM, and an endpoint's settings that show it.
pub(super) fn load(state: &StateDir, domain: &Domain) -> Result<(String, ServerConfig)> {
    // The certificate is written last, so with it there is always a key.
    if !state.file(CERTIFICATE).exists() {
        let made = rcgen::generate_simple_self_signed([SERVER_NAME.into(), domain.to_string()])?;
        state.write(KEY, &made.signing_key.serialize_pem())?;
        state.write(CERTIFICATE, &made.cert.pem())?;
    }
    let read = |name| crate::text::read(&state.file(name), 1 << 20);
    let (certificate, key) = (read(CERTIFICATE)?, read(KEY)?);
    let config = configure(&certificate, &key)
        .with_context(|| format!("cannot use {} with {KEY}", state.file(CERTIFICATE).display()))?;
    Ok((certificate, config))
}

fn configure(certificate: &str, key: &str) -> Result<ServerConfig> {
    let chain = CertificateDer::pem_slice_iter(certificate.as_bytes()).collect::<Result<_, _>>()?;
    let key =
        PrivateKeyDer::from_pem_slice(key.as_bytes()).ok().context("there is no private key")?;
    let mut tls = rustls::ServerConfig::builder_with_provider(cryptography())
        .with_protocol_versions(&[&version::TLS13])?
        .with_no_client_auth()
        .with_single_cert(chain, key)?;
    tls.alpn_protocols = vec![ALPN.into()];
    let mut config = ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls)?));
    config.transport_config(transport());
    Ok(config)
}
