//! The documents, as derived from a real control module and as served over HTTP.

use std::net::SocketAddr;
use std::sync::Mutex;

use axum::body::{Body, to_bytes};
use mcx_control::{Actor, Config, Control, Network, Refusal, Reply, Timestamp};
use mcx_dataplane::{Flow, WorkerId};
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;
use crate::protocol::sip::xml;
use crate::server::sip::tokens::tests::{ISSUER, Signer};

const ROOT: &str = "https://xcap.example.org";
const INITIAL: &str = "/org.3gpp.mcptt.ue-init-config/users/sip:device/device";
const DEVICE: &str = "/org.3gpp.mcptt.ue-config/users/device/device";
const SERVICE: &str = "/org.3gpp.mcptt.service-config/global/service-config.xml";
const PROFILE: &str = "/org.3gpp.mcptt.user-profile/users/ana@example.org/mcptt-user-profile";
const FIRE: &str = "/org.openmobilealliance.groups/global/byGroupID/sip%3Afire%40example.org";
const CHAT: &str = "/org.openmobilealliance.groups/global/byGroup/sip:chat@example.org";

struct NoNetwork;

impl Network for NoNetwork {
    fn objection(&self, _: SocketAddr) -> Option<String> {
        None
    }

    fn local_address(&self, _: WorkerId, _: Flow, _: SocketAddr) -> Option<SocketAddr> {
        None
    }
}

impl Directory for Mutex<Control> {
    async fn query(&self, actor: Actor, request: mcx_control::Request) -> Result<Reply, Refusal> {
        self.lock().unwrap().handle(Timestamp(1000), &actor, request).reply
    }
}

struct Server {
    handler: Handler<Mutex<Control>>,
    signer: Signer,
}

impl Server {
    async fn new() -> Self {
        let directory = Mutex::new(Control::new(Config::default(), Box::new(NoNetwork)));
        directory.query(Actor::Router, mcx_control::Request::Start()).await.unwrap();
        let signer = Signer::new("a");
        let site = Site {
            root: ROOT.into(),
            psi: "sip:ptt@example.org".into(),
            domain: Domain::default(),
            issuer: ISSUER.into(),
        };
        let server =
            Self { handler: Handler { directory, tokens: signer.verifier(), site }, signer };
        let fleet = json!({
            "users": {
                "ana": {
                    "denied": ["private-call"],
                    "organisation": "A&B",
                    "emergency_group": "fire",
                },
                "ben": {},
                "dan": {"permissions": ["regroup"]},
            },
            "groups": {
                "fire": {
                    "alias": "Fire <\"1\">",
                    "priority": 9,
                    "members": [{"user": "ana", "auto_affiliate": ["ptt"]}, {"user": "ben"}],
                },
                "chat": {
                    "call_type": "chat",
                    "services": ["ptt", "data"],
                    "list_members": "managers",
                    "members": [{"user": "ana", "receive_only": true}, {"user": "dan"}],
                },
            },
        });
        server.apply(fleet).await;
        server
    }

    async fn apply(&self, fleet: Value) {
        let fleet = serde_json::from_value(fleet).unwrap();
        let request = mcx_control::Request::ApplyFleet(fleet, Default::default());
        self.handler.directory.query(Actor::Administrator, request).await.unwrap();
    }

    async fn respond(&self, request: axum::http::request::Builder) -> Response {
        self.handler.respond(request.body(Body::empty()).unwrap()).await
    }

    fn request(&self, user: &str, path: &str) -> axum::http::request::Builder {
        let token = self.signer.token(json!({"mcptt_id": user}));
        Request::get(path).header(header::AUTHORIZATION, format!("bearer {token}"))
    }

    async fn status(&self, user: &str, path: &str) -> StatusCode {
        self.respond(self.request(user, path)).await.status()
    }

    async fn etag(&self, user: &str, path: &str) -> String {
        let response = self.respond(self.request(user, path)).await;
        response.headers()[header::ETAG].to_str().unwrap().into()
    }

    async fn text(&self, user: &str, path: &str) -> String {
        text(self.respond(self.request(user, path)).await).await
    }
}

async fn text(response: Response) -> String {
    assert_eq!(response.status(), StatusCode::OK);
    String::from_utf8(to_bytes(response.into_body(), usize::MAX).await.unwrap().into()).unwrap()
}

/// The texts of all `inner` elements within the first `outer` element.
fn texts(document: &str, outer: &str, inner: &str) -> Vec<String> {
    let document = xml::parse(document).unwrap();
    let found = xml::all(xml::find(document.root(), outer).unwrap(), inner);
    found.filter_map(xml::text).map(String::from).collect()
}

fn attributes(document: &str, element: &str, name: &str) -> Vec<String> {
    let document = xml::parse(document).unwrap();
    let found = xml::all(document.root(), element);
    found.map(|element| xml::attribute(element, name).unwrap().into()).collect()
}

#[tokio::test]
async fn only_the_initial_configuration_needs_no_token() {
    let server = Server::new().await;
    let initial = text(server.respond(Request::get(INITIAL)).await).await;
    assert_eq!(texts(&initial, "on-network", "CMS-XCAP-root-URI"), [ROOT]);
    assert_eq!(texts(&initial, "on-network", "idms-token-endpoint"), [ISSUER]);
    assert_eq!(texts(&initial, "MCPTT-Service-Details", "Server-URI"), ["sip:ptt@example.org"]);

    let forged = format!("Bearer {}", Signer::new("a").token(json!({})));
    for path in [DEVICE, SERVICE, PROFILE, FIRE] {
        let response = server.respond(Request::get(path)).await;
        assert_eq!(response.status(), StatusCode::UNAUTHORIZED);
        assert_eq!(response.headers()[header::WWW_AUTHENTICATE], "Bearer");
        let response = server.respond(Request::get(path).header(header::AUTHORIZATION, &forged));
        assert_eq!(response.await.status(), StatusCode::UNAUTHORIZED);
        assert_eq!(server.status("nobody", path).await, StatusCode::FORBIDDEN);
    }
    let put = server.respond(server.request("ana", FIRE).method(Method::PUT)).await;
    assert_eq!(put.status(), StatusCode::METHOD_NOT_ALLOWED);
}

#[tokio::test]
async fn each_document_has_its_type_root_and_namespace() {
    let server = Server::new().await;
    for (path, subtype, namespace) in [
        (INITIAL, "3gpp.mcptt-ue-init-config", "urn:3gpp:mcptt:mcpttUEinitConfig:1.0"),
        (DEVICE, "3gpp.mcptt-ue-config", "urn:3gpp:mcptt:mcpttUEConfig:1.0"),
        (SERVICE, "3gpp.mcptt-service-config", "urn:3gpp:ns:mcpttServiceConfig:1.0"),
        (PROFILE, "3gpp.mcptt-user-profile", "urn:3gpp:mcptt:user-profile:1.0"),
        (FIRE, "oma.poc.groups", "urn:oma:xml:poc:list-service"),
    ] {
        let response = server.respond(server.request("ana", path)).await;
        let content_type = response.headers()[header::CONTENT_TYPE].clone();
        assert_eq!(content_type, format!("application/vnd.{subtype}+xml"));
        let text = text(response).await;
        let document = xml::parse(&text).unwrap();
        assert_eq!(document.root_element().tag_name().namespace(), Some(namespace));
    }
    let service = server.text("ana", SERVICE).await;
    assert_eq!(texts(&service, "on-network", "resource-priority-priority"), ["15", "10", "0"]);
}

#[tokio::test]
async fn a_profile_has_the_users_own_groups_and_rights_and_is_private() {
    let server = Server::new().await;
    let profile = server.text("ana", PROFILE).await;
    let fire = "sip:fire@example.org";
    assert_eq!(attributes(&profile, "mcptt-user-profile", "XUI-URI"), ["sip:ana@example.org"]);
    assert_eq!(texts(&profile, "MCPTTGroupInfo", "uri-entry"), ["sip:chat@example.org", fire]);
    assert_eq!(texts(&profile, "MCPTTGroupInfo", "display-name"), ["chat", "Fire <\"1\">"]);
    assert_eq!(texts(&profile, "ImplicitAffiliations", "uri-entry"), [fire]);
    assert_eq!(texts(&profile, "EmergencyAlert", "uri-entry"), [fire]);
    assert_eq!(texts(&profile, "Common", "MissionCriticalOrganization"), ["A&B"]);
    for (right, value) in
        [("private-call", "false"), ("activate-emergency-alert", "true"), ("regroup", "false")]
    {
        assert_eq!(texts(&profile, "actions", &format!("allow-{right}")), [value]);
    }
    assert_eq!(server.status("ben", PROFILE).await, StatusCode::FORBIDDEN);

    // A dispatcher may see every group, but has only their own in the profile.
    let profile = server.text("dan", "/org.3gpp.mcptt.user-profile/users/dan/1").await;
    assert_eq!(texts(&profile, "MCPTTGroupInfo", "uri-entry"), ["sip:chat@example.org"]);
    assert_eq!(texts(&profile, "actions", "allow-regroup"), ["true"]);
}

#[tokio::test]
async fn a_group_document_shows_only_what_the_group_lets_its_reader_see() {
    let server = Server::new().await;
    let fire = server.text("ana", FIRE).await;
    assert_eq!(attributes(&fire, "entry", "uri"), ["sip:ana@example.org", "sip:ben@example.org"]);
    assert_eq!(texts(&fire, "group", "on-network-invite-members"), ["true"]);
    assert_eq!(texts(&fire, "group", "on-network-group-priority"), ["9"]);
    assert_eq!(texts(&fire, "group", "protect-media"), ["false"]);

    let chat = server.text("ana", CHAT).await;
    assert_eq!(attributes(&chat, "entry", "uri"), ["sip:ana@example.org"]);
    assert_eq!(texts(&chat, "group", "on-network-invite-members"), ["false"]);
    assert_eq!(texts(&chat, "group", "mcdata-allow-short-data-service"), ["true"]);
    assert!(chat.contains("on-network-recvonly"));
    assert_eq!(server.status("ben", CHAT).await, StatusCode::FORBIDDEN);
    assert_eq!(server.status("ana", &format!("{FIRE}x")).await, StatusCode::NOT_FOUND);
}

#[tokio::test]
async fn an_etag_holds_until_the_document_changes() {
    let server = Server::new().await;
    let etag = server.etag("ana", FIRE).await;
    let status = async |known: &str| {
        let request = server.request("ana", FIRE).header(header::IF_NONE_MATCH, known);
        server.respond(request).await.status()
    };
    for known in [&etag, &format!("\"x\", W/{etag}"), etag.trim_matches('"')] {
        assert_eq!(status(known).await, StatusCode::NOT_MODIFIED, "{known}");
    }
    server.apply(json!({"groups": {"fire": {"members": [{"user": "ana"}]}}})).await;
    assert_eq!(status(&etag).await, StatusCode::OK);
}

#[tokio::test]
async fn a_diff_names_documents_that_can_be_fetched_with_the_same_etags() {
    let server = Server::new().await;
    let paths = [
        "org.openmobilealliance.groups/global/byGroupID/",
        "org.3gpp.mcptt.user-profile/users/sip:ben@example.org/",
        &SERVICE[1..],
        &CHAT[1..],
        &PROFILE[1..],
        "unknown",
    ];
    let user = "sip:ben@example.org".parse().unwrap();
    let view = UserView { directory: &server.handler.directory, user: &user };
    let body = documents::diff(&view, ROOT, &paths.map(String::from)).await;
    assert_eq!(attributes(&body, "xcap-diff", "xcap-root"), [format!("{ROOT}/")]);
    let named = attributes(&body, "document", "sel");
    let expected = [
        &SERVICE[1..],
        "org.3gpp.mcptt.user-profile/users/sip:ben@example.org/mcptt-user-profile-1.xml",
        "org.openmobilealliance.groups/global/byGroupID/sip:fire@example.org",
    ];
    assert_eq!(named, expected);
    for (path, etag) in named.iter().zip(attributes(&body, "document", "new-etag")) {
        assert_eq!(server.etag("ben", &format!("/{path}")).await, format!("\"{etag}\""));
    }
}

#[tokio::test]
async fn a_connection_serves_several_requests() {
    let handler = Arc::new(Server::new().await.handler);
    let respond = move |request: Request| async move { handler.respond(request).await };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(connections::serve(listener, None, Router::new().fallback(respond)));
    let mut stream = tokio::net::TcpStream::connect(address).await.unwrap();
    let requests =
        format!("HEAD {INITIAL} HTTP/1.1\r\n\r\nGET {FIRE} HTTP/1.1\r\nConnection: close\r\n\r\n");
    stream.write_all(requests.as_bytes()).await.unwrap();
    let mut responses = String::new();
    stream.read_to_string(&mut responses).await.unwrap();
    assert!(responses.starts_with("HTTP/1.1 200 OK"), "{responses}");
    assert!(responses.contains("\r\n\r\nHTTP/1.1 401 Unauthorized"), "{responses}");
}
