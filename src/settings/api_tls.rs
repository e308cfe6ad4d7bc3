//! The certificate and the key of the API, or of SIP.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::Api;
use crate::protocol::quic::cryptography;
use crate::util::text;

const MAX_FILE: u64 = 1 << 20;

/// Reads the certificate and the key. Returns `None` if the settings ask for no TLS.
pub(crate) fn acceptor(api: &Api) -> Result<Option<TlsAcceptor>> {
    let (Some(certificate), Some(key)) = (&api.certificate_file, &api.key_file) else {
        return Ok(None);
    };
    read("api", certificate, key, vec![b"http/1.1".into()]).map(Some)
}

/// Reads the files that a table of the settings names. `protocols` are those offered by ALPN.
pub(super) fn read(
    table: &str,
    certificate: &Path,
    key: &Path,
    protocols: Vec<Vec<u8>>,
) -> Result<TlsAcceptor> {
    let config = configure(table, &text::read(certificate, MAX_FILE)?, &text::read(key, MAX_FILE)?);
    let mut config = config
        .with_context(|| format!("cannot use {} with {}", certificate.display(), key.display()))?;
    config.alpn_protocols = protocols;
    Ok(Arc::new(config).into())
}

fn configure(table: &str, certificate: &str, key: &str) -> Result<ServerConfig> {
    let chain = CertificateDer::pem_slice_iter(certificate.as_bytes());
    let chain = chain.collect::<Result<Vec<_>, _>>()?;
    ensure!(!chain.is_empty(), "`{table}.certificate_file` holds no certificate in PEM");
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).ok();
    let key =
        key.with_context(|| format!("`{table}.key_file` holds no unencrypted private key in PEM"))?;
    Ok(ServerConfig::builder_with_provider(cryptography())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)?)
}
