//! The requests that a radio makes (TS 24.379), each of which answers a digest challenge.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::endpoint::{Endpoint, TRANSACTION_TIMEOUT};
use super::sdp::{self, MediaPorts};
use super::session::{Call, FEATURE_TAGS, Session, Status};
use super::{Server, unique_token};
use crate::protocol::sip::digest::{self, DigestFields};
use crate::protocol::sip::header::{self, quote};
use crate::protocol::sip::info::Info;
use crate::protocol::sip::message::Message;
use crate::protocol::sip::multipart::{Part, SDP};
use crate::protocol::sip::presence::Affiliations;

/// The lifetime that a radio asks for when it registers, in seconds.
const REGISTRATION_EXPIRES: u32 = 3600;
/// How many challenges one request answers. A nonce can expire, so one is not always enough.
const MAX_CHALLENGES: u32 = 2;
const INVITATION_TIMEOUT: Duration = Duration::from_secs(10);

/// One user's client. Clones share its state.
#[derive(Clone)]
pub(crate) struct Radio {
    account: Arc<Account>,
    session: Arc<Session>,
}

struct Account {
    name: String,
    password: String,
    uri: String,
    client_id: String,
    /// The Call-ID that all the client's registrations share (RFC 3261 section 10.2).
    registration_id: String,
    /// The next CSeq. One counter serves all requests outside a dialog.
    sequence: AtomicU32,
}

impl Radio {
    /// Makes the radio of the user `name`, which needs no escaping in a URI. Nothing is sent yet.
    pub(crate) fn new(
        endpoint: &Arc<Endpoint>,
        name: &str,
        password: &str,
        ports: MediaPorts,
    ) -> Self {
        let account = Account {
            name: name.into(),
            password: password.into(),
            uri: endpoint.server.uri_of(name),
            client_id: format!(
                "urn:uuid:00000000-0000-4000-8000-{:012x}",
                fastrand::u64(..1 << 48)
            ),
            registration_id: unique_token(),
            sequence: AtomicU32::new(1),
        };
        Self { account: account.into(), session: Session::new(endpoint, name, ports) }
    }

    pub(crate) fn status(&self) -> watch::Receiver<Status> {
        self.session.status.subscribe()
    }

    /// Registers, and returns how long the registration lasts (TS 24.379 7.2.1).
    pub(crate) async fn register(&self) -> Result<Duration> {
        let Account { uri, registration_id, .. } = &*self.account;
        let request = Message::request("REGISTER", &format!("sip:{}", self.server().domain))
            .with("To", format_args!("<{uri}>"))
            .with("Call-ID", registration_id)
            .with("Contact", &self.session.contact)
            .with("Expires", REGISTRATION_EXPIRES);
        let response = self.send(request).await?;
        let of_contact = response.address("Contact").and_then(|own| own.parameter("expires"));
        let granted = of_contact.and_then(header::number).or(response.number("Expires"));
        Ok(Duration::from_secs(granted.unwrap_or(REGISTRATION_EXPIRES).max(1).into()))
    }

    /// Affiliates to `group` and to no other, or with `None` to no group (TS 24.379 9.2.1.2).
    pub(crate) async fn affiliate(&self, group: Option<&str>) -> Result<()> {
        let Account { uri, client_id, .. } = &*self.account;
        let info = Info { request_uri: Some(uri.clone()), ..Info::default() };
        let wanted = Affiliations {
            is_data: false,
            user: uri.clone(),
            client_id: client_id.clone(),
            groups: Vec::from_iter(group.map(|group| self.server().uri_of(group))),
            publish_id: Some(unique_token()),
        };
        let request = self
            .service_request("PUBLISH")
            .with("Event", "presence")
            .with("Expires", u32::MAX)
            .with_parts(&[info.to_part(), wanted.to_part(None)]);
        self.send(request).await?;
        Ok(())
    }

    /// Starts a pre-arranged call of `group`, and asks for its floor (TS 24.379 10.1.1.2.1.1).
    pub(crate) async fn call(&self, group: &str) -> Result<Call> {
        let info = Info { session_type: Some("prearranged".into()), ..self.info_for(group) };
        let offer = Part::new(SDP, sdp::offer(self.session.ports));
        let request = self
            .service_request("INVITE")
            .with("Contact", &self.session.contact)
            .with_parts(&[offer, info.to_part()]);
        self.session.start_outgoing_call(&self.send(request).await?)
    }

    /// Waits until the radio is in a call, to which it expects to be invited.
    pub(crate) async fn wait_for_call(&self) -> Result<Call> {
        let mut status = self.status();
        match timeout(INVITATION_TIMEOUT, status.wait_for(|status| status.call.is_some())).await {
            Ok(Ok(status)) if let Some(call) = status.call => Ok(call),
            _ => bail!("{} was not invited within {INVITATION_TIMEOUT:?}", self.account.name),
        }
    }

    pub(crate) async fn hang_up(&self) -> Result<()> {
        let bye = self.session.end_call();
        let bye = bye.with_context(|| format!("{} is in no call", self.account.name))?;
        check_success(self.session.endpoint.transact(bye).await?)?;
        Ok(())
    }

    /// Raises an emergency alert in `group` (TS 24.379 12.1.1.1).
    pub(crate) async fn raise_alert(&self, group: &str) -> Result<()> {
        let info = Info { alert: Some(true), ..self.info_for(group) };
        self.send(self.service_request("MESSAGE").with_parts(&[info.to_part()])).await?;
        Ok(())
    }

    fn server(&self) -> &Server {
        &self.session.endpoint.server
    }

    fn info_for(&self, group: &str) -> Info {
        Info {
            request_uri: Some(self.server().uri_of(group)),
            client_id: Some(self.account.client_id.clone()),
            ..Info::default()
        }
    }

    /// Starts a request to the public service identity.
    fn service_request(&self, method: &str) -> Message {
        let psi = &self.server().psi;
        let mut request = Message::request(method, psi)
            .with("To", format_args!("<{psi}>"))
            .with("Call-ID", unique_token())
            .with("P-Preferred-Service", "urn:urn-7:3gpp-service.ims.icsi.mcptt");
        for tag in FEATURE_TAGS {
            request.add("Accept-Contact", format_args!("*;{tag};require;explicit"));
        }
        request
    }

    /// Sends a request outside a dialog, and returns its 2xx response. The request is sent again
    /// with credentials after a challenge, and after the pause that a busy router asks for.
    async fn send(&self, request: Message) -> Result<Message> {
        let from = format!("<{}>;tag={}", self.account.uri, unique_token());
        let request = request.with("Max-Forwards", 70).with("From", from);
        let start = Instant::now();
        let mut challenges = 0;
        let mut credentials = None;
        loop {
            let sequence = self.account.sequence.fetch_add(1, Ordering::Relaxed);
            let mut attempt =
                request.clone().with("CSeq", format_args!("{sequence} {}", request.method()));
            if let Some((name, value)) = credentials.take() {
                attempt.add(name, value);
            }
            let response = self.session.endpoint.transact(attempt).await?;
            match (response.status(), response.number("Retry-After")) {
                (Some(401 | 407), _) if challenges < MAX_CHALLENGES => {
                    challenges += 1;
                    credentials = Some(self.account.credentials(&request, &response)?);
                }
                (Some(503), Some(seconds))
                    if let pause = Duration::from_secs(seconds.into())
                        && start.elapsed() + pause < TRANSACTION_TIMEOUT =>
                {
                    challenges = 0;
                    sleep(pause).await;
                }
                _ => return check_success(response),
            }
        }
    }
}

impl Account {
    /// Returns the name and value of the header that answers the first usable challenge in
    /// `response` (RFC 8760 section 2.4).
    fn credentials(&self, request: &Message, response: &Message) -> Result<(&'static str, String)> {
        let (challenge_header, credentials_header) = if response.status() == Some(401) {
            ("WWW-Authenticate", "Authorization")
        } else {
            ("Proxy-Authenticate", "Proxy-Authorization")
        };
        let mut challenges = response.headers(challenge_header).filter_map(DigestFields::parse);
        let usable = challenges.find_map(|challenge| Some((challenge, challenge.algorithm()?)));
        let (challenge, algorithm) =
            usable.context("the router offers no MD5 or SHA-256 digest")?;
        let cnonce = unique_token();
        let fields = DigestFields {
            uri: request.uri(),
            qop: "auth",
            nc: "00000001",
            cnonce: &cnonce,
            ..challenge
        };
        let hash = digest::password_hash(algorithm, &self.name, fields.realm, &self.password);
        let value = format!(
            "Digest username={}, realm={}, nonce={}, uri={}, response=\"{}\", \
             algorithm={algorithm}, qop={}, nc={}, cnonce=\"{cnonce}\"",
            quote(&self.name),
            quote(fields.realm),
            quote(fields.nonce),
            quote(fields.uri),
            fields.expected_response(algorithm, &hash, request.method()),
            fields.qop,
            fields.nc,
        );
        Ok((credentials_header, value))
    }
}

/// Passes a 2xx response on, and turns any other into an error with its status and warning.
fn check_success(response: Message) -> Result<Message> {
    ensure!(
        response.is_success(),
        "the router refused {} with {} ({})",
        response.method(),
        response.status().unwrap_or_default(),
        response.header("Warning").unwrap_or("no warning")
    );
    Ok(response)
}
