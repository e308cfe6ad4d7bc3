//! Tokens that are signed here, and a provider on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Mutex;
use std::time::Instant;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::hmac;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use super::*;

pub(crate) const ISSUER: &str = "https://id.example.org";
/// A key set and a token, on a line each, made with OpenSSL since ring cannot make an RSA key. The
/// modulus has a sign octet.
const RS256: &str = include_str!("rs256.txt");

fn encode(octets: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(octets)
}

fn now_s() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// Signs tokens with ES256, as a provider does.
pub(crate) struct Signer {
    key_id: &'static str,
    key: EcdsaKeyPair,
}

impl Signer {
    pub(crate) fn new(key_id: &'static str) -> Self {
        let algorithm = &ECDSA_P256_SHA256_FIXED_SIGNING;
        let random = SystemRandom::new();
        let pkcs8 = EcdsaKeyPair::generate_pkcs8(algorithm, &random).unwrap();
        Self { key_id, key: EcdsaKeyPair::from_pkcs8(algorithm, pkcs8.as_ref(), &random).unwrap() }
    }

    fn jwk(&self) -> Value {
        let (x, y) = self.key.public_key().as_ref()[1..].split_at(32);
        json!({"kty": "EC", "crv": "P-256", "kid": self.key_id, "x": encode(x), "y": encode(y)})
    }

    fn key_set(&self) -> String {
        json!({"keys": [{"kty": "oct", "k": "c2VjcmV0"}, self.jwk()]}).to_string()
    }

    fn sign(&self, header: &Value, claims: &Value) -> String {
        let signed = format!("{}.{}", encode(header.to_string()), encode(claims.to_string()));
        let signature = self.key.sign(&SystemRandom::new(), signed.as_bytes()).unwrap();
        format!("{signed}.{}", encode(signature))
    }

    /// Returns a valid token for `ana`, but for the claims that `changes` replaces.
    pub(crate) fn token(&self, changes: Value) -> String {
        let mut claims =
            json!({"iss": ISSUER, "aud": "mcptt", "exp": now_s() + 3600, "mcptt_id": "ana"});
        for (name, value) in changes.as_object().unwrap() {
            claims[name] = value.clone();
        }
        self.sign(&json!({"alg": "ES256", "kid": self.key_id}), &claims)
    }

    pub(crate) fn verifier(&self) -> Arc<TokenVerifier> {
        verifier_with(&self.key_set(), Some("mcptt")).unwrap().0
    }
}

fn verifier_with(
    keys: &str,
    audience: Option<&str>,
) -> Result<(Arc<TokenVerifier>, NamedTempFile)> {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, keys).unwrap();
    let settings = OpenId {
        issuer: ISSUER.into(),
        audience: audience.map(String::from),
        jwks_file: Some(file.path().into()),
    };
    Ok((TokenVerifier::start_with_interval(&settings, Duration::from_millis(5))?, file))
}

fn wait_until(condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "the condition never came to hold");
        thread::sleep(Duration::from_millis(2));
    }
}

#[test]
fn an_rs256_token_passes_only_as_it_was_signed() {
    let (keys, token) = RS256.split_once('\n').unwrap();
    let (verifier, _file) = verifier_with(keys, None).unwrap();
    assert_eq!(verifier.verify(token).unwrap().as_str(), "sip:ana@example.org");

    let [header, claims, signature] = Vec::from_iter(token.trim().split('.'))[..] else { panic!() };
    let other = encode(json!({"iss": ISSUER, "exp": u32::MAX, "mcptt_id": "ben"}).to_string());
    assert_eq!(verifier.verify(&[header, &other, signature].join(".")), Err(TokenError::Signature));
    let unsigned = format!("{}.{claims}.", encode(r#"{"alg":"none"}"#));
    assert_eq!(verifier.verify(&unsigned), Err(TokenError::Algorithm));
    let signed = format!("{}.{claims}", encode(r#"{"alg":"HS256","kid":"rsa"}"#));
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, keys.as_bytes()), signed.as_bytes());
    assert_eq!(verifier.verify(&format!("{signed}.{}", encode(tag))), Err(TokenError::Algorithm));
}

#[test]
fn every_claim_is_checked() {
    let signer = Signer::new("a");
    let verifier = signer.verifier();
    for (changes, expected) in [
        (json!({}), Ok("ana")),
        (json!({"aud": ["other", "mcptt"], "nbf": now_s() + 30, "exp": 4.5e9}), Ok("ana")),
        (json!({"mcptt_id": null, "mcdata_id": "ben"}), Ok("ben")),
        (json!({"iss": "https://id.example.org/"}), Err(TokenError::Issuer)),
        (json!({"iss": null}), Err(TokenError::Issuer)),
        (json!({"aud": ["other"]}), Err(TokenError::Audience)),
        (json!({"aud": null}), Err(TokenError::Audience)),
        (json!({"exp": now_s() - 1}), Err(TokenError::Expired)),
        (json!({"exp": null}), Err(TokenError::Expired)),
        (json!({"exp": "never"}), Err(TokenError::Malformed)),
        (json!({"nbf": now_s() + 3000}), Err(TokenError::NotYetValid)),
        (json!({"mcptt_id": null, "sub": "ana"}), Err(TokenError::NoUser)),
        (json!({"mcptt_id": "a b"}), Err(TokenError::NoUser)),
        (json!({"roles": "r".repeat(16 << 10)}), Err(TokenError::TooLong)),
    ] {
        let result = verifier.verify(&signer.token(changes.clone()));
        assert_eq!(result, expected.map(|user| user.parse().unwrap()), "{changes}");
    }
}

#[test]
fn the_header_cannot_choose_another_key_or_rule() {
    let signer = Signer::new("a");
    let verifier = signer.verifier();
    let claims = json!({"iss": ISSUER, "aud": "mcptt", "exp": now_s() + 3600, "mcptt_id": "ana"});
    let verify = |signer: &Signer, header| verifier.verify(&signer.sign(&header, &claims)).err();
    assert_eq!(verify(&signer, json!({"alg": "ES256"})), None);
    assert_eq!(verify(&signer, json!({"alg": "ES256", "kid": "b"})), Some(TokenError::UnknownKey));
    assert_eq!(verify(&signer, json!({"alg": "RS256", "kid": "a"})), Some(TokenError::UnknownKey));
    assert_eq!(
        verify(&signer, json!({"alg": "ES256", "crit": ["x"]})),
        Some(TokenError::Malformed)
    );
    let stranger = Signer::new("a");
    let own_key = json!({"alg": "ES256", "kid": "a", "jwk": stranger.jwk()});
    assert_eq!(verify(&stranger, own_key), Some(TokenError::Signature));
    for text in ["", "TOKEN", "..", "a.b.c.d.e"] {
        assert_eq!(verifier.verify(text), Err(TokenError::Malformed), "{text}");
    }
}

#[test]
fn an_unusable_key_file_stops_the_start_and_says_why() {
    let mut for_encryption = Signer::new("a").jwk();
    for_encryption["use"] = "enc".into();
    let short = json!({"kty": "RSA", "n": encode([0xff; 128]), "e": "AQAB"});
    for (keys, cause) in [
        (json!([]), "not a JSON Web Key Set"),
        (json!({"keys": [for_encryption, short]}), "no signing key"),
        (json!({"keys": vec![Signer::new("a").jwk(); 65]}), "more than 64"),
    ] {
        let error = format!("{:#}", verifier_with(&keys.to_string(), None).err().unwrap());
        assert!(error.contains("`sip.openid.jwks_file`") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_changed_key_file_is_read_when_a_token_needs_it() {
    let [old, new] = ["old", "new"].map(Signer::new);
    let (verifier, file) = verifier_with(&old.key_set(), None).unwrap();
    std::fs::write(&file, new.key_set()).unwrap();
    wait_until(|| verifier.verify(&new.token(json!({}))).is_ok());
    assert_eq!(verifier.verify(&old.token(json!({}))), Err(TokenError::UnknownKey));
}

/// What a [`MockProvider`] serves, and how often it was asked.
#[derive(Default)]
struct Served {
    /// The key set. While it is `None`, the provider answers everything with 503.
    keys: Option<String>,
    configuration: Value,
    requests: usize,
}

struct MockProvider {
    issuer: String,
    served: Arc<Mutex<Served>>,
}

impl MockProvider {
    fn start(keys: Option<String>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let issuer = format!("http://{}/", listener.local_addr().unwrap());
        let configuration = json!({
            "issuer": issuer,
            "jwks_uri": format!("{issuer}keys"),
            "token_endpoint": format!("{issuer}token"),
        });
        let served = Arc::new(Mutex::new(Served { keys, configuration, requests: 0 }));
        let shared = served.clone();
        thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
                let mut served = shared.lock().unwrap();
                served.requests += 1;
                let (status, body) = match (&served.keys, head[0].split(' ').nth(1).unwrap()) {
                    (Some(keys), "/keys") => (200, keys.clone()),
                    (Some(_), "/.well-known/openid-configuration") => {
                        (200, served.configuration.to_string())
                    }
                    _ => (503, String::new()),
                };
                let _ = write!(stream, "HTTP/1.1 {status} X\r\nConnection: close\r\n\r\n{body}");
            }
        });
        Self { issuer, served }
    }

    fn verifier(&self, min_interval: Duration) -> Arc<TokenVerifier> {
        let settings = OpenId { issuer: self.issuer.clone(), audience: None, jwks_file: None };
        TokenVerifier::start_with_interval(&settings, min_interval).unwrap()
    }

    fn serve(&self, keys: Option<String>) {
        self.served.lock().unwrap().keys = keys;
    }

    fn requests(&self) -> usize {
        self.served.lock().unwrap().requests
    }
}

#[test]
fn a_provider_that_is_down_neither_stops_the_start_nor_costs_the_known_keys() {
    let [old, new] = ["old", "new"].map(Signer::new);
    let provider = MockProvider::start(None);
    let verifier = provider.verifier(Duration::from_millis(5));
    let verify = |signer: &Signer| verifier.verify(&signer.token(json!({"iss": provider.issuer})));
    wait_until(|| provider.requests() > 0);
    assert_eq!(verify(&old), Err(TokenError::NoKeys));
    provider.serve(Some(old.key_set()));
    wait_until(|| verify(&old).is_ok());
    assert_eq!(verifier.endpoints().token_endpoint, Some(format!("{}token", provider.issuer)));

    for broken in [None, Some(r#"{"keys": []}"#.into())] {
        provider.serve(broken);
        let before = provider.requests();
        assert_eq!(verify(&new), Err(TokenError::UnknownKey));
        wait_until(|| provider.requests() > before + 4);
        assert!(verify(&old).is_ok());
    }

    provider.serve(Some(new.key_set()));
    wait_until(|| verify(&new).is_ok());
    assert_eq!(verify(&old), Err(TokenError::UnknownKey));
}

#[test]
fn unknown_keys_cause_no_request_within_the_least_interval() {
    let [known, unknown] = ["known", "unknown"].map(Signer::new);
    let provider = MockProvider::start(Some(known.key_set()));
    let verifier = provider.verifier(Duration::from_secs(3600));
    wait_until(|| verifier.verify(&known.token(json!({"iss": provider.issuer}))).is_ok());
    for _ in 0..200 {
        assert_eq!(verifier.verify(&unknown.token(json!({}))), Err(TokenError::UnknownKey));
    }
    assert_eq!(provider.requests(), 2);
}

#[test]
fn a_wrong_or_oversized_discovery_document_is_refused() {
    for (name, value, cause) in [
        ("issuer", ISSUER.into(), "names another issuer"),
        ("jwks_uri", "file:keys".into(), "neither https nor on loopback"),
        ("padding", " ".repeat(1 << 20), "cannot read"),
    ] {
        let provider = MockProvider::start(Some(Signer::new("a").key_set()));
        provider.served.lock().unwrap().configuration[name] = Value::String(value);
        let error = format!("{:#}", discover(&provider.issuer).err().unwrap());
        assert!(error.contains(cause), "{error}");
    }
}
