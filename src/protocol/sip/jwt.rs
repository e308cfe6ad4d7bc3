//! Access tokens (TS 33.180 annex B): signed JSON Web Tokens (RFC 7519), and the key sets that
//! verify them (RFC 7517).
//!
//! Only RS256 and ES256 are known, and the type of a key decides which of them it verifies. A token
//! can therefore not choose `none`, or have a public key taken for the secret of an HMAC.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::signature::{
    ECDSA_P256_SHA256_FIXED, RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents, UnparsedPublicKey,
};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// The longest token, in bytes. Providers that list a user's roles in it reach a few KiB.
const MAX_TOKEN_LEN: usize = 16 << 10;
/// The most signing keys in a set. A token that names no key is tried with each.
const MAX_KEYS: usize = 64;
/// How far the provider's clock may be ahead of ours, in seconds.
const MAX_CLOCK_SKEW_S: f64 = 60.0;

/// Why a token was refused. No variant holds any part of the token, so it is safe to log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TokenError {
    #[error("the access token is longer than {MAX_TOKEN_LEN} bytes")]
    TooLong,
    #[error("the access token is not a signed JSON Web Token")]
    Malformed,
    #[error("the access token is signed with neither RS256 nor ES256")]
    Algorithm,
    #[error("the keys of the OpenID Connect provider have not been fetched yet")]
    NoKeys,
    #[error("the access token is signed with a key that the provider does not list")]
    UnknownKey,
    #[error("the signature of the access token is wrong")]
    Signature,
    #[error("the access token is from another issuer")]
    Issuer,
    #[error("the access token is for another audience")]
    Audience,
    #[error("the access token has expired, or has no `exp`")]
    Expired,
    #[error("the access token is not valid yet")]
    NotYetValid,
    #[error("the access token has no valid `mcptt_id` or `mcdata_id`")]
    NoUser,
}

/// Why a text is not a usable key set.
#[derive(Debug, thiserror::Error)]
pub(crate) enum KeySetError {
    #[error("it is not a JSON Web Key Set: {0}")]
    Malformed(#[from] serde_json::Error),
    #[error("it has no signing key for RS256 (2048 to 8192 bits) or ES256")]
    NoUsableKey,
    #[error("it has more than {MAX_KEYS} signing keys")]
    TooManyKeys,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Algorithm {
    Rs256,
    Es256,
}

impl Algorithm {
    fn from_name(name: &str) -> Option<Self> {
        match name {
            "RS256" => Some(Self::Rs256),
            "ES256" => Some(Self::Es256),
            _ => None,
        }
    }
}

enum PublicKey {
    Rsa(RsaPublicKeyComponents<Vec<u8>>),
    P256(UnparsedPublicKey<Vec<u8>>),
}

impl PublicKey {
    fn algorithm(&self) -> Algorithm {
        match self {
            Self::Rsa(_) => Algorithm::Rs256,
            Self::P256(_) => Algorithm::Es256,
        }
    }

    fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::Rsa(key) => key.verify(&RSA_PKCS1_2048_8192_SHA256, message, signature).is_ok(),
            Self::P256(key) => key.verify(message, signature).is_ok(),
        }
    }
}

struct Key {
    id: Option<String>,
    public: PublicKey,
}

impl Key {
    /// Returns `None` for a key of another type or use, which RFC 7517 5 says to pass over.
    fn from_jwk(jwk: &Value) -> Option<Self> {
        let text = |name: &str| jwk[name].as_str();
        let octets = |name: &str| decode(text(name)?);
        let public = match (text("kty")?, text("crv")) {
            ("RSA", _) => {
                let n = without_leading_zeros(octets("n")?);
                let e = without_leading_zeros(octets("e")?);
                if !(2048..=8192).contains(&(n.len() * 8)) {
                    return None;
                }
                PublicKey::Rsa(RsaPublicKeyComponents { n, e })
            }
            ("EC", Some("P-256")) => {
                // The first octet marks an uncompressed point (SEC 1 2.3.3).
                let point = [vec![4], octets("x")?, octets("y")?].concat();
                PublicKey::P256(UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point))
            }
            _ => return None,
        };
        let is_for_signing = text("use").is_none_or(|purpose| purpose == "sig");
        let fits_algorithm =
            text("alg").is_none_or(|name| Algorithm::from_name(name) == Some(public.algorithm()));
        if !is_for_signing || !fits_algorithm {
            return None;
        }
        Some(Self { id: text("kid").map(str::to_owned), public })
    }
}

/// Some providers write a modulus with a sign octet (RFC 7518 6.3.1.1), which ring refuses.
fn without_leading_zeros(number: Vec<u8>) -> Vec<u8> {
    number.into_iter().skip_while(|octet| *octet == 0).collect()
}

/// A provider's public keys. The default is empty, and verifies nothing.
#[derive(Default)]
pub(crate) struct KeySet(Vec<Key>);

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    /// Extensions that must be understood (RFC 7515 4.1.11). We know none.
    crit: Option<Value>,
}

impl KeySet {
    pub(crate) fn parse(json: &str) -> Result<Self, KeySetError> {
        #[derive(Deserialize)]
        struct Document {
            keys: Vec<Value>,
        }

        let document: Document = serde_json::from_str(json)?;
        let keys: Vec<_> = document.keys.iter().filter_map(Key::from_jwk).collect();
        match keys.len() {
            0 => Err(KeySetError::NoUsableKey),
            1..=MAX_KEYS => Ok(Self(keys)),
            _ => Err(KeySetError::TooManyKeys),
        }
    }

    /// Checks a token's signature, and returns its claims, which have yet to be checked.
    pub(crate) fn verify(&self, token: &str) -> Result<Claims, TokenError> {
        if token.len() > MAX_TOKEN_LEN {
            return Err(TokenError::TooLong);
        }
        let (signed, signature) = token.rsplit_once('.').ok_or(TokenError::Malformed)?;
        let (header, claims) = signed.split_once('.').ok_or(TokenError::Malformed)?;
        let header: Header = decode_json(header)?;
        let algorithm = Algorithm::from_name(&header.alg).ok_or(TokenError::Algorithm)?;
        let signature = decode(signature).ok_or(TokenError::Malformed)?;
        if header.crit.is_some() {
            return Err(TokenError::Malformed);
        }
        if self.0.is_empty() {
            return Err(TokenError::NoKeys);
        }
        let is_candidate = |key: &&Key| {
            let is_named = header.kid.is_none() || key.id.is_none() || key.id == header.kid;
            is_named && key.public.algorithm() == algorithm
        };
        let mut candidates = self.0.iter().filter(is_candidate).peekable();
        if candidates.peek().is_none() {
            return Err(TokenError::UnknownKey);
        }
        if !candidates.any(|key| key.public.verifies(signed.as_bytes(), &signature)) {
            return Err(TokenError::Signature);
        }
        decode_json(claims)
    }
}

/// The claims of a token that matter here. Times are seconds since 1970, and may have a fraction.
#[derive(Debug, Deserialize)]
pub(crate) struct Claims {
    iss: Option<String>,
    /// One name, or a list of names.
    #[serde(default)]
    aud: Value,
    exp: Option<f64>,
    nbf: Option<f64>,
    mcptt_id: Option<String>,
    mcdata_id: Option<String>,
}

impl Claims {
    /// Checks that the token is meant for us and valid at `now_s`, and returns its user's ID.
    pub(crate) fn check(
        &self,
        issuer: &str,
        audience: Option<&str>,
        now_s: f64,
    ) -> Result<&str, TokenError> {
        if self.iss.as_deref() != Some(issuer) {
            return Err(TokenError::Issuer);
        }
        let named = self.aud.as_array().map_or(std::slice::from_ref(&self.aud), Vec::as_slice);
        if audience.is_some_and(|audience| !named.iter().any(|name| name == audience)) {
            return Err(TokenError::Audience);
        }
        if self.exp.is_none_or(|expires| expires <= now_s) {
            return Err(TokenError::Expired);
        }
        if self.nbf.is_some_and(|starts| starts > now_s + MAX_CLOCK_SKEW_S) {
            return Err(TokenError::NotYetValid);
        }
        let mut ids = self.mcptt_id.iter().chain(&self.mcdata_id);
        ids.find(|id| !id.is_empty()).map(String::as_str).ok_or(TokenError::NoUser)
    }
}

/// Decodes base64url. Padding is not allowed there, but some providers write it.
fn decode(text: &str) -> Option<Vec<u8>> {
    BASE64_URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')).ok()
}

fn decode_json<T: DeserializeOwned>(text: &str) -> Result<T, TokenError> {
    let json = decode(text).ok_or(TokenError::Malformed)?;
    serde_json::from_slice(&json).map_err(|_| TokenError::Malformed)
}
