//! The `[sip]` table of the settings.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use mcx_control::Domain;
use serde::Deserialize;
use tokio_rustls::TlsAcceptor;

use super::openid::OpenId;
use super::{Addresses, Within, api_tls};
use crate::protocol::sip::digest::Algorithm;

/// One address with its port, or a list with one of each IP version.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "toml::Value")]
struct Listeners(Vec<SocketAddr>);

impl TryFrom<toml::Value> for Listeners {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let parse = |item: &toml::Value| {
            let address = item.as_str().and_then(|text| text.parse::<SocketAddr>().ok());
            address.ok_or(format!(
                "{item} is not an IP address and a port, such as \"127.0.0.1:5060\""
            ))
        };
        let items = value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
        match items.iter().map(parse).collect::<Result<Vec<_>, _>>()?[..] {
            [only] => Ok(Self(vec![only])),
            [one, other] if one.is_ipv4() != other.is_ipv4() => Ok(Self(vec![one, other])),
            _ => Err("give one address, or one of each IP version".into()),
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Sip {
    listen: Listeners,
    psi: Option<String>,
    advertise: Option<Addresses>,
    tls_listen: Listeners,
    certificate_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    pub(crate) digest: Vec<Algorithm>,
    pub(crate) proxies: Vec<IpAddr>,
    min_expires_s: Within<1, 1800>,
    max_connections: Within<1, 1_000_000>,
    pub(crate) xcap_listen: Option<SocketAddr>,
    xcap_root: Option<String>,
    require_token: Option<bool>,
    pub(crate) openid: Option<OpenId>,
}

impl Default for Sip {
    fn default() -> Self {
        Self {
            listen: Listeners::default(),
            psi: None,
            advertise: None,
            tls_listen: Listeners::default(),
            certificate_file: None,
            key_file: None,
            digest: vec![Algorithm::Md5, Algorithm::Sha256],
            proxies: Vec::new(),
            min_expires_s: Within(60),
            max_connections: Within(20_000),
            xcap_listen: None,
            xcap_root: None,
            require_token: None,
            openid: None,
        }
    }
}

impl Sip {
    pub(crate) fn is_on(&self) -> bool {
        !self.listen.0.is_empty()
    }

    pub(crate) fn listen(&self) -> &[SocketAddr] {
        &self.listen.0
    }

    pub(crate) fn tls_listen(&self) -> &[SocketAddr] {
        &self.tls_listen.0
    }

    pub(crate) fn advertise(&self) -> &[IpAddr] {
        self.advertise.as_ref().map_or(&[], |addresses| &addresses.0)
    }

    pub(crate) fn psi(&self, domain: &Domain) -> String {
        self.psi.clone().unwrap_or_else(|| format!("sip:mcptt@{domain}"))
    }

    pub(crate) fn min_expires_s(&self) -> u32 {
        self.min_expires_s.get()
    }

    pub(crate) fn max_connections(&self) -> usize {
        self.max_connections.get() as usize
    }

    pub(crate) fn requires_token(&self) -> bool {
        self.require_token.unwrap_or(self.openid.is_some())
    }

    /// Returns the URL under which clients reach the XCAP listener that is bound to `address`.
    pub(crate) fn xcap_root(&self, mut address: SocketAddr) -> String {
        if let Some(ip) = self.advertise().iter().find(|ip| ip.is_ipv4() == address.is_ipv4()) {
            address.set_ip(*ip);
        }
        let scheme = if self.certificate_file.is_some() { "https" } else { "http" };
        self.xcap_root.clone().unwrap_or_else(|| format!("{scheme}://{address}"))
    }

    /// Reads the certificate and the key, if there are any.
    pub(crate) fn tls(&self) -> Result<Option<TlsAcceptor>> {
        let files = self.certificate_file.as_deref().zip(self.key_file.as_deref());
        files
            .map(|(certificate, key)| api_tls::read("sip", certificate, key, Vec::new()))
            .transpose()
    }

    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut Option<PathBuf>> {
        let keys = self.openid.as_mut().map(|openid| &mut openid.jwks_file);
        [&mut self.certificate_file, &mut self.key_file].into_iter().chain(keys)
    }

    pub(super) fn check(&self) -> Result<()> {
        let has_tls = !self.tls_listen.0.is_empty();
        let has_xcap = self.xcap_listen.is_some();
        ensure!(self.is_on() || !has_tls && !has_xcap, "`sip.listen`: SIP is off without it");
        ensure!(
            self.certificate_file.is_some() == self.key_file.is_some(),
            "`sip.certificate_file` and `sip.key_file` go together"
        );
        ensure!(
            !has_tls || self.key_file.is_some(),
            "`sip.tls_listen`: it needs `sip.certificate_file`"
        );
        ensure!(!self.digest.is_empty(), "`sip.digest`: name \"MD5\", \"SHA-256\" or both");
        ensure!(
            self.openid.is_some() || !has_xcap && !self.requires_token(),
            "`sip.xcap_listen` and `sip.require_token` need `[sip.openid]`"
        );
        ensure!(
            has_xcap || self.xcap_root.is_none(),
            "`sip.xcap_root`: it needs `sip.xcap_listen`"
        );
        ensure!(
            self.xcap_listen.is_none_or(|own| !self.xcap_root(own).contains("0.0.0.0")
                && !self.xcap_root(own).contains("[::]")),
            "`sip.xcap_listen`: clients cannot reach that address, so give `sip.xcap_root` too"
        );
        let is_uri = |psi: &String| {
            let is_plain =
                psi.bytes().all(|octet| octet.is_ascii_graphic() && !b"<>\"".contains(&octet));
            is_plain && psi.strip_prefix("sip:").is_some_and(|rest| !rest.is_empty())
        };
        ensure!(
            self.psi.as_ref().is_none_or(is_uri),
            "`sip.psi`: give a URI such as \"sip:ptt@example.org\""
        );
        self.openid.as_ref().map_or(Ok(()), OpenId::check)
    }
}
