//! Digest authentication with MD5 and SHA-256 (RFC 3261 section 22, RFC 8760).

use std::fmt;

use md5::{Digest, Md5};
use serde::Deserialize;

use super::header;

/// The longest password that can be set, in bytes.
pub(crate) const MAX_PASSWORD_LEN: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub(crate) enum Algorithm {
    #[serde(rename = "MD5", alias = "md5")]
    Md5,
    #[serde(rename = "SHA-256", alias = "sha-256")]
    Sha256,
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Md5 => "MD5",
            Self::Sha256 => "SHA-256",
        })
    }
}

impl Algorithm {
    /// Hashes the fields, joined by colons, to lower-case hexadecimal.
    fn hash(self, fields: &[&str]) -> String {
        let text = fields.join(":");
        match self {
            Self::Md5 => hex::encode(Md5::digest(text)),
            Self::Sha256 => {
                hex::encode(ring::digest::digest(&ring::digest::SHA256, text.as_bytes()))
            }
        }
    }
}

/// Returns the hash that a server keeps in place of the password, which the RFCs call H(A1).
pub(crate) fn password_hash(
    algorithm: Algorithm,
    username: &str,
    realm: &str,
    password: &str,
) -> String {
    algorithm.hash(&[username, realm, password])
}

/// The fields of a challenge, or of the credentials that answer one. An absent field is empty.
#[derive(Clone, Copy, Default)]
pub(crate) struct DigestFields<'a> {
    pub(crate) username: &'a str,
    pub(crate) realm: &'a str,
    pub(crate) nonce: &'a str,
    pub(crate) uri: &'a str,
    pub(crate) response: &'a str,
    pub(crate) algorithm: &'a str,
    pub(crate) qop: &'a str,
    pub(crate) nc: &'a str,
    pub(crate) cnonce: &'a str,
}

impl<'a> DigestFields<'a> {
    /// Reads a header's value. Returns `None` if its scheme is not Digest.
    pub(crate) fn parse(text: &'a str) -> Option<Self> {
        let (_, rest) =
            text.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Digest"))?;
        let mut fields = Self::default();
        for (name, value) in header::pairs(rest, ',') {
            match name.to_ascii_lowercase().as_str() {
                "username" => fields.username = value,
                "realm" => fields.realm = value,
                "nonce" => fields.nonce = value,
                "uri" => fields.uri = value,
                "response" => fields.response = value,
                "algorithm" => fields.algorithm = value,
                "qop" => fields.qop = value,
                "nc" => fields.nc = value,
                "cnonce" => fields.cnonce = value,
                _ => {}
            }
        }
        Some(fields)
    }

    pub(crate) fn algorithm(&self) -> Option<Algorithm> {
        match self.algorithm.to_ascii_uppercase().as_str() {
            "" | "MD5" => Some(Algorithm::Md5),
            "SHA-256" => Some(Algorithm::Sha256),
            _ => None,
        }
    }

    /// Computes the `response` that goes with the other fields.
    pub(crate) fn expected_response(
        &self,
        algorithm: Algorithm,
        password_hash: &str,
        method: &str,
    ) -> String {
        let request = algorithm.hash(&[method, self.uri]);
        if self.qop.is_empty() {
            algorithm.hash(&[password_hash, self.nonce, &request])
        } else {
            algorithm.hash(&[password_hash, self.nonce, self.nc, self.cnonce, self.qop, &request])
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The example of RFC 7616 section 3.9.1.
    #[test]
    fn both_algorithms_give_the_responses_of_the_rfc() {
        let text = r#"Digest username="Mufasa", realm="http-auth@example.org", uri="/dir/index.html",
            nonce="7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v", nc=00000001,
            cnonce="f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ", qop=auth"#;
        let fields = DigestFields::parse(text).unwrap();
        let response = |algorithm| {
            let hash = password_hash(algorithm, fields.username, fields.realm, "Circle of Life");
            fields.expected_response(algorithm, &hash, "GET")
        };
        assert_eq!(response(Algorithm::Md5), "8ca523f5e9506fed4657c9700eebdbec");
        assert_eq!(
            response(Algorithm::Sha256),
            "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"
        );
    }
}
