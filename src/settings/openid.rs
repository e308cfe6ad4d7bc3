//! The `[sip.openid]` table of the settings: the OpenID Connect provider whose tokens are accepted.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Deserialize;
use ureq::http::Uri;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct OpenId {
    /// The provider's URL, exactly as the `iss` claim of its tokens has it.
    pub(crate) issuer: String,
    /// If present, a token's `aud` claim must name this.
    pub(crate) audience: Option<String>,
    /// A file with the provider's keys. If absent, they are fetched from the provider.
    pub(crate) jwks_file: Option<PathBuf>,
}

impl OpenId {
    pub(crate) fn check(&self) -> Result<()> {
        ensure!(!self.issuer.is_empty(), "`sip.openid.issuer`: it cannot be empty");
        ensure!(self.audience.as_deref() != Some(""), "`sip.openid.audience`: it cannot be empty");
        if self.jwks_file.is_none() {
            ensure!(
                is_secure_url(&self.issuer) && !self.issuer.contains(['?', '#']),
                "`sip.openid.issuer`: give an https URL without a query (or http on loopback), or \
                 give `jwks_file`"
            );
        }
        Ok(())
    }
}

/// Whether nobody on the network can alter what is fetched from `url`: it uses HTTPS, or HTTP on
/// loopback.
pub(crate) fn is_secure_url(url: &str) -> bool {
    let Ok(url) = url.parse::<Uri>() else { return false };
    let Some(host) = url.host().filter(|host| !host.is_empty()) else { return false };
    match url.scheme_str() {
        Some("https") => true,
        Some("http") => {
            let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
            host == "localhost" || address.is_ok_and(|address| address.is_loopback())
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(text: &str) -> Result<()> {
        toml::from_str::<OpenId>(text).unwrap().check()
    }

    #[test]
    fn keys_are_fetched_only_over_https_or_loopback() {
        for good in ["https://id.example.org/mc", "http://127.0.0.1:80", "http://[::1]:80/"] {
            assert!(check(&format!("issuer = '{good}'")).is_ok(), "{good}");
        }
        for bad in [
            "",
            "id.example.org",
            "http://id.example.org",
            "http://127.0.0.1@id.example.org",
            "http://localhost.example.org",
            "https://id.example.org/?realm=1",
        ] {
            let error = check(&format!("issuer = '{bad}'")).unwrap_err().to_string();
            assert!(error.starts_with("`sip.openid.issuer`"), "{bad}: {error}");
        }
    }

    #[test]
    fn with_a_key_file_the_issuer_is_only_a_name() {
        assert!(check("issuer = 'idms'\njwks_file = 'keys.json'").is_ok());
        assert!(check("issuer = 'idms'\njwks_file = 'keys.json'\naudience = ''").is_err());
    }
}
