//! Service authorisation by access token (TS 24.379 7.3), and the XCAP documents (TS 24.484).

use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::fire_on;
use crate::support::sip::body::{self, Part};
use crate::support::sip::{self, uri};
use crate::support::{Api, Router};

const ISSUER: &str = "https://id.example.org";

/// An OpenID Connect provider's key, with its public half in a file.
pub(crate) struct Provider {
    key: EcdsaKeyPair,
    jwks: NamedTempFile,
}

impl Provider {
    pub(crate) fn new() -> Self {
        let random = SystemRandom::new();
        let pkcs8 = EcdsaKeyPair::generate_pkcs8(&ES256, &random).unwrap();
        let key = EcdsaKeyPair::from_pkcs8(&ES256, pkcs8.as_ref(), &random).unwrap();
        let (x, y) = key.public_key().as_ref()[1..].split_at(32);
        let public = json!({
            "kty": "EC", "crv": "P-256", "kid": "1", "x": BASE64.encode(x), "y": BASE64.encode(y),
        });
        let jwks = NamedTempFile::new().unwrap();
        std::fs::write(&jwks, json!({"keys": [public]}).to_string()).unwrap();
        Self { key, jwks }
    }

    /// Starts a router that trusts this provider.
    pub(crate) fn router(&self) -> Router {
        fire_on(
            sip::launch()
                .set("sip.xcap_listen", "127.0.0.1:0")
                .set("sip.openid.issuer", ISSUER)
                .set("sip.openid.audience", "mcptt")
                .set("sip.openid.jwks_file", self.jwks.path().to_str().unwrap()),
        )
    }

    pub(crate) fn token(&self, user: &str) -> String {
        self.sign(&claims(user))
    }

    fn sign(&self, claims: &Value) -> String {
        let signed = unsigned("ES256", claims);
        let signature = self.key.sign(&SystemRandom::new(), signed.as_bytes()).unwrap();
        format!("{signed}.{}", BASE64.encode(signature))
    }
}

fn claims(user: &str) -> Value {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    json!({
        "iss": ISSUER, "aud": "mcptt", "exp": now + 600, "mcptt_id": uri(user),
        "scope": "openid 3gpp:mc:ptt_service",
    })
}

fn unsigned(algorithm: &str, claims: &Value) -> String {
    let header = json!({"alg": algorithm, "kid": "1", "typ": "JWT"});
    format!("{}.{}", BASE64.encode(header.to_string()), BASE64.encode(claims.to_string()))
}

#[test]
fn a_client_is_served_only_after_a_valid_token() {
    let provider = Provider::new();
    let router = provider.router();
    let mut ana = router.sip_client("ana");
    ana.register();
    let changed = |name: &str, value: Value| {
        let mut claims = claims("ana");
        claims[name] = value;
        provider.sign(&claims)
    };
    for token in [
        changed("exp", json!(1_000_000_000)),
        changed("iss", json!("https://other.example.org")),
        changed("aud", json!("mail")),
        provider.token("ben"),
        Provider::new().token("ana"),
        unsigned("none", &claims("ana")) + ".",
    ] {
        ana.transact(ana.authorisation(&token)).assert_warning(403, 101);
    }
    ana.transact(ana.affiliation(&["fire"])).assert_warning(404, 141);
    ana.transact(ana.group_invitation("prearranged", "fire").invite).assert_warning(404, 141);

    let authorised = ana.transact(ana.authorisation(&provider.token("ana"))).expect_status(200);
    ana.affiliate(&["fire"]);
    let log_off =
        ana.publication("poc-settings").with("SIP-If-Match", authorised.header("SIP-ETag"));
    ana.transact(log_off.set("Expires", 0)).expect_status(200);
    ana.transact(ana.affiliation(&["fire"])).assert_warning(404, 141);
}

#[test]
fn a_token_may_come_in_the_register_and_only_then_is_a_client_invited() {
    let provider = Provider::new();
    let router = provider.router();
    let [mut ana, mut ben] = ["ana", "ben"].map(|user| {
        let mut client = router.sip_client(user);
        let info = body::info(&[("mcptt-access-token", &provider.token(user))]);
        client.transact(client.registration(600).with_parts(&[info])).expect_status(200);
        // A refresh need not repeat the token.
        client.into_member_of("fire")
    });
    let mut cy = router.sip_client("cy");
    cy.register();
    router.api.put("/v1/groups/fire/affiliations/cy", &json!({})).success();
    let _anas = ana.call("fire");
    ben.answer();
    cy.assert_no("INVITE");
    cy.transact(cy.authorisation(&provider.token("cy"))).expect_status(200);
    cy.answer();
}

#[test]
fn without_a_provider_the_digest_alone_authorises() {
    let router = crate::fire();
    let mut ana = router.sip_client("ana");
    ana.register();
    ana.transact(ana.authorisation("any")).expect_status(200);
    ana.affiliate(&["fire"]);
}

#[test]
fn xcap_gives_users_their_own_documents_and_nothing_else() {
    let provider = Provider::new();
    let router = provider.router();
    router.sip_group("police", &["ben"], json!({}));
    let root = router.ready_field("xcap");
    let anonymous = Api::new(root.trim_end_matches('/'), None);
    let ana = anonymous.with_token(Some(&provider.token("ana")));
    let read = |api: &Api, path: &str| Part::new("", api.get(path).success().text);
    let profile =
        |user| format!("/org.3gpp.mcptt.user-profile/users/{}/mcptt-user-profile-1.xml", uri(user));
    let group = |name| format!("/org.openmobilealliance.groups/global/byGroupID/{}", uri(name));

    let initial = read(&anonymous, "/org.3gpp.mcptt.ue-init-config/users/sip:device/device");
    assert_eq!(initial.texts("CMS-XCAP-root-URI"), [root]);
    assert_eq!(read(&ana, &profile("ana")).texts("MCPTTUserID"), [uri("ana")]);
    assert!(read(&ana, &profile("ana")).texts("uri-entry").contains(&uri("fire")));
    assert_eq!(
        read(&ana, &group("fire")).attributes("entry", "uri"),
        ["ana", "ben", "cy"].map(uri)
    );
    let service = read(&ana, "/org.3gpp.mcptt.service-config/global/service-config.xml");
    assert!(service.texts("resource-priority-priority").contains(&"15".to_owned()));

    let tag = || ana.get(&group("fire")).headers["etag"].clone();
    let before = tag();
    assert_eq!(tag(), before);
    router.api.delete("/v1/groups/fire/members/cy").success();
    assert_ne!(tag(), before);

    assert_eq!(anonymous.get(&profile("ana")).status, 401);
    assert_eq!(anonymous.with_token(Some(crate::support::TOKEN)).get(&group("fire")).status, 401);
    for path in [profile("ben"), group("police"), "/v1/users".to_owned()] {
        assert!(matches!(ana.get(&path).status, 403 | 404), "{path}");
    }
    assert_eq!(ana.delete(&group("fire")).status, 405);
}
