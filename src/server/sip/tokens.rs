//! Verifies access tokens for SIP and XCAP, with keys that a thread of its own keeps fresh.

#[cfg(test)]
pub(crate) mod tests;

use std::path::PathBuf;
use std::sync::{Arc, PoisonError, RwLock};
use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use mcx_control::UserId;
use serde::Deserialize;
use ureq::Agent;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::protocol::quic::cryptography;
use crate::protocol::sip::jwt::KeySet;
pub(crate) use crate::protocol::sip::jwt::TokenError;
use crate::server::threads::{Priority, lower_priority};
use crate::settings::openid::{OpenId, is_secure_url};
use crate::util::text;

/// How often the keys are read again, which bounds how long a withdrawn key is believed.
const REFRESH_INTERVAL: Duration = Duration::from_secs(600);
/// The least time between two readings, so that forged tokens cannot make us flood the provider.
const MIN_REFRESH_INTERVAL: Duration = Duration::from_secs(10);
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
/// The largest discovery document or key set, in bytes.
const MAX_DOCUMENT_LEN: u64 = 1 << 20;

/// Where clients sign in, from the provider's discovery document.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub(crate) struct Endpoints {
    pub(crate) authorization_endpoint: Option<String>,
    pub(crate) token_endpoint: Option<String>,
}

/// What is known of the provider.
#[derive(Default)]
struct Provider {
    keys: KeySet,
    endpoints: Endpoints,
}

/// Tells which user an access token stands for.
pub(crate) struct TokenVerifier {
    settings: OpenId,
    provider: Arc<RwLock<Provider>>,
    /// Asks the thread to read the keys again. The thread ends once this is dropped.
    refresh: Sender<()>,
}

impl TokenVerifier {
    /// Fails if the key file is unusable. A provider that cannot be reached is only logged, and is
    /// tried again.
    pub(crate) fn start(settings: &OpenId) -> Result<Arc<Self>> {
        Self::start_with_interval(settings, MIN_REFRESH_INTERVAL)
    }

    fn start_with_interval(settings: &OpenId, min_interval: Duration) -> Result<Arc<Self>> {
        let source = match &settings.jwks_file {
            Some(path) => Source::File(path.clone()),
            None => Source::Discovery { issuer: settings.issuer.clone() },
        };
        let provider = match source {
            Source::File(_) => source.read().context("`sip.openid.jwks_file`")?,
            Source::Discovery { .. } => Provider::default(),
        };
        let provider = Arc::new(RwLock::new(provider));
        let (refresh, requests) = channel::bounded(1);
        let refresher = Refresher { source, provider: provider.clone(), requests, min_interval };
        let thread = thread::Builder::new().name("openid".into()).spawn(move || refresher.run());
        thread.context("cannot start the openid thread")?;
        Ok(Arc::new(Self { settings: settings.clone(), provider, refresh }))
    }

    /// Returns the token's user, whose ID may be in its short form. It never waits for the
    /// provider.
    pub(crate) fn verify(&self, token: &str) -> Result<UserId, TokenError> {
        let provider = self.provider.read().unwrap_or_else(PoisonError::into_inner);
        let claims = provider.keys.verify(token.trim());
        // A provider that has changed its key need not have given the new one another ID.
        if let Err(TokenError::UnknownKey | TokenError::Signature) = claims {
            let _ = self.refresh.try_send(());
        }
        let now_s = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
        let OpenId { issuer, audience, .. } = &self.settings;
        claims?.check(issuer, audience.as_deref(), now_s)?.parse().map_err(|_| TokenError::NoUser)
    }

    /// The endpoints are unknown with a key file, and until the provider has answered.
    pub(crate) fn endpoints(&self) -> Endpoints {
        self.provider.read().unwrap_or_else(PoisonError::into_inner).endpoints.clone()
    }
}

/// Where the keys come from.
enum Source {
    File(PathBuf),
    Discovery { issuer: String },
}

impl Source {
    fn read(&self) -> Result<Provider> {
        match self {
            Self::File(path) => {
                let keys = KeySet::parse(&text::read(path, MAX_DOCUMENT_LEN)?);
                let keys = keys.with_context(|| format!("cannot use {}", path.display()))?;
                Ok(Provider { keys, endpoints: Endpoints::default() })
            }
            Self::Discovery { issuer } => discover(issuer),
        }
    }
}

/// Fetches a provider's configuration and then its keys (OpenID Connect Discovery 1.0, section 4).
fn discover(issuer: &str) -> Result<Provider> {
    #[derive(Deserialize)]
    struct Configuration {
        issuer: String,
        jwks_uri: String,
        #[serde(flatten)]
        endpoints: Endpoints,
    }

    let url = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
    let configuration: Configuration = serde_json::from_str(&fetch(&url)?)
        .with_context(|| format!("{url} is not a discovery document"))?;
    let Configuration { issuer: named, jwks_uri, endpoints } = configuration;
    ensure!(named == issuer, "{url} names another issuer, {named:?}");
    // A provider elsewhere must not be able to direct us to a plain port of this host.
    ensure!(
        jwks_uri.starts_with("https://") || issuer.starts_with("http://"),
        "{url} names keys without https, at {jwks_uri:?}"
    );
    let keys = KeySet::parse(&fetch(&jwks_uri)?);
    Ok(Provider { keys: keys.with_context(|| format!("cannot use {jwks_uri}"))?, endpoints })
}

fn fetch(url: &str) -> Result<String> {
    ensure!(is_secure_url(url), "{url:?} is neither https nor on loopback");
    let roots = rustls_native_certs::load_native_certs().certs;
    let roots = Vec::from_iter(roots.iter().map(|der| Certificate::from_der(der).to_owned()));
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(cryptography())
        .root_certs(RootCerts::new_with_certs(&roots));
    // Proxies and redirects are disabled, so that keys come only from the URL that was checked.
    let agent: Agent = Agent::config_builder()
        .proxy(None)
        .max_redirects(0)
        .http_status_as_error(false)
        .timeout_global(Some(FETCH_TIMEOUT))
        .tls_config(tls.build())
        .build()
        .into();
    let mut response = agent.get(url).call().with_context(|| format!("cannot fetch {url}"))?;
    ensure!(response.status().is_success(), "{url} answered {}", response.status());
    let body = response.body_mut().with_config().limit(MAX_DOCUMENT_LEN).read_to_string();
    body.with_context(|| format!("cannot read {url}"))
}

/// The thread that reads the keys again, now and then and on request.
struct Refresher {
    source: Source,
    provider: Arc<RwLock<Provider>>,
    requests: Receiver<()>,
    min_interval: Duration,
}

impl Refresher {
    fn run(self) {
        lower_priority(Priority::Background);
        let mut was_failing = false;
        loop {
            let result = self.source.read();
            let is_failing = result.is_err();
            match result {
                Ok(provider) => {
                    *self.provider.write().unwrap_or_else(PoisonError::into_inner) = provider;
                    if was_failing {
                        tracing::info!("the keys for access tokens have been read");
                    }
                }
                // The keys that are known stay in use, so that radios can sign in meanwhile.
                Err(error) if !was_failing => {
                    tracing::warn!("cannot read the keys for access tokens: {error:#}");
                }
                Err(_) => {}
            }
            was_failing = is_failing;
            thread::sleep(self.min_interval);
            let wait = if is_failing { Duration::ZERO } else { REFRESH_INTERVAL };
            if self.requests.recv_timeout(wait) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
        }
    }
}
