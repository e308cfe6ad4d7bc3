//! Certificate pinning: the client trusts exactly one certificate, whatever its names, dates and
//! issuer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use quinn::crypto::rustls::QuicClientConfig;
use quinn::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use quinn::rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature};
use quinn::rustls::pki_types::pem::PemObject;
use quinn::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use quinn::rustls::{self, CertificateError, DigitallySignedStruct, SignatureScheme, version};

use super::Error;
use super::ack_delay::{LONG_ACK_DELAY, WithAckDelay};
use crate::protocol::quic::{ALPN, client_transport, cryptography};

/// A TLS verifier that accepts only the pinned certificate.
#[derive(Debug)]
pub(super) struct PinnedCertificate {
    certificate: CertificateDer<'static>,
    algorithms: WebPkiSupportedAlgorithms,
    refused: AtomicBool,
}

impl PinnedCertificate {
    pub(super) fn new(pem: &str) -> Result<Arc<Self>, Error> {
        let certificate = CertificateDer::from_pem_slice(pem.as_bytes());
        Ok(Arc::new(Self {
            certificate: certificate.map_err(|_| Error::UnreadableCertificate)?,
            algorithms: cryptography().signature_verification_algorithms,
            refused: AtomicBool::new(false),
        }))
    }

    pub(super) fn config(self: &Arc<Self>) -> Result<quinn::ClientConfig, Error> {
        let mut tls = rustls::ClientConfig::builder_with_provider(cryptography())
            .with_protocol_versions(&[&version::TLS13])
            .map_err(Error::unreadable)?
            .dangerous()
            .with_custom_certificate_verifier(self.clone())
            .with_no_client_auth();
        tls.alpn_protocols = vec![ALPN.into()];
        let tls = QuicClientConfig::try_from(tls).map_err(Error::unreadable)?;
        let tls = WithAckDelay { tls: Arc::new(tls), parameters: LONG_ACK_DELAY };
        let mut config = quinn::ClientConfig::new(Arc::new(tls));
        config.transport_config(client_transport());
        Ok(config)
    }

    /// Whether the server presented another certificate, or did not have the pinned one's key.
    pub(super) fn has_refused(&self) -> bool {
        self.refused.load(Ordering::Relaxed)
    }

    fn refuse(&self, why: rustls::Error) -> rustls::Error {
        self.refused.store(true, Ordering::Relaxed);
        why
    }
}

impl ServerCertVerifier for PinnedCertificate {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if *presented == self.certificate {
            Ok(ServerCertVerified::assertion())
        } else {
            Err(self.refuse(CertificateError::UnknownIssuer.into()))
        }
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signed, &self.algorithms)
            .map_err(|why| self.refuse(why))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
