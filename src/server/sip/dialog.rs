//! A dialog (RFC 3261 section 12): what it takes to send a request to one client again.

use mcx_control::model::Service;
use mcx_control::{Timestamp, UserId};
use serde::{Deserialize, Serialize};

use super::flow::{Hop, Transport};
use super::registrar::Binding;
use super::rejection::Rejection;
use super::server::{Server, random_token};
use super::transactions::Incoming;
use crate::protocol::sip::header::{self, NameAddress};
use crate::protocol::sip::message::Message;
use crate::protocol::sip::uri::Uri;

/// Sequence numbers are not stored. After a restart they go on from what the dialog's age allows,
/// which is one in this many milliseconds.
const MS_PER_SEQUENCE_NUMBER: u64 = 64;
const FIRST_SEQUENCE_NUMBER_AFTER_RESTART: u32 = 1000;

/// Its JSON is stored by control, so that the dialog outlives the process.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Dialog {
    pub(super) call_id: String,
    /// The router's end as it stands in From, with its tag.
    local: String,
    /// The client's end as it stands in To, with its tag once that is known.
    remote: String,
    target: String,
    routes: Vec<String>,
    hop: Hop,
    /// The registration of the client, whose later addresses the dialog follows.
    client: Option<String>,
    created: Timestamp,
    #[serde(skip)]
    local_sequence: u32,
    #[serde(skip)]
    remote_sequence: Option<u32>,
}

fn tag_of(address: &str) -> &str {
    NameAddress::parse(address).and_then(|own| own.parameter("tag")).unwrap_or_default()
}

impl Dialog {
    /// Makes the dialog that a success response to this request establishes.
    pub(super) fn answering(
        server: &Server,
        user: &UserId,
        incoming: &Incoming,
    ) -> Result<Self, Rejection> {
        let request = &incoming.message;
        let contact = request
            .address("Contact")
            .ok_or_else(|| Rejection::new(400).cause("Contact is missing"))?;
        Ok(Self {
            call_id: request.call_id().into(),
            local: format!("{};tag={}", request.header("To").unwrap_or_default(), incoming.tag),
            remote: request.header("From").unwrap_or_default().into(),
            target: contact.uri.into(),
            routes: request.items("Record-Route").map(String::from).collect(),
            hop: incoming.hop,
            client: server.registrar.client_on(user, incoming.hop.flow),
            created: server.now(),
            local_sequence: 0,
            remote_sequence: request.cseq().map(|(number, _)| number),
        })
    }

    /// Prepares a first request from the URI `from` to a registered client.
    pub(super) fn calling(
        server: &Server,
        from: &str,
        user: &UserId,
        binding: &Binding,
        tag: &str,
    ) -> Self {
        Self {
            call_id: format!("{}@{}", random_token(), server.config.domain),
            local: format!("<{from}>;tag={tag}"),
            remote: format!("<{}>", server.identity_uri(user)),
            target: binding.target.clone(),
            routes: binding.routes.clone(),
            hop: binding.hop,
            client: Some(binding.client.clone()),
            created: server.now(),
            local_sequence: 0,
            remote_sequence: None,
        }
    }

    /// Makes the dialog that a success response to one of the router's INVITEs describes.
    pub(super) fn of_answer(response: &Message, hop: Hop, now: Timestamp) -> Option<Self> {
        let mut dialog = Self {
            call_id: response.call_id().into(),
            local: response.header("From")?.into(),
            remote: String::new(),
            target: response.address("To")?.uri.into(),
            routes: Vec::new(),
            hop,
            client: None,
            created: now,
            local_sequence: response.cseq()?.0,
            remote_sequence: None,
        };
        dialog.confirm(response);
        Some(dialog)
    }

    /// Takes the client's tag, its Contact and the route from its success response.
    pub(super) fn confirm(&mut self, response: &Message) {
        self.remote = response.header("To").unwrap_or(&self.remote).into();
        self.routes = response.items("Record-Route").map(String::from).collect();
        self.routes.reverse();
        self.retarget(response);
    }

    pub(super) fn retarget(&mut self, message: &Message) {
        if let Some(contact) = message.address("Contact") {
            self.target = contact.uri.into();
        }
    }

    /// Follows a client whose request has come from another address.
    pub(super) fn follow(&mut self, server: &Server, user: &UserId, incoming: &Incoming) {
        self.retarget(&incoming.message);
        self.hop = incoming.hop;
        self.client = server.registrar.client_on(user, incoming.hop.flow);
    }

    /// Goes on after a restart.
    pub(super) fn resume(&mut self, now: Timestamp) {
        let allowed = now.0.saturating_sub(self.created.0) / MS_PER_SEQUENCE_NUMBER;
        self.local_sequence = FIRST_SEQUENCE_NUMBER_AFTER_RESTART + allowed.min(1 << 30) as u32;
    }

    pub(super) fn local_tag(&self) -> &str {
        tag_of(&self.local)
    }

    pub(super) fn remote_tag(&self) -> &str {
        tag_of(&self.remote)
    }

    pub(super) fn local_sequence(&self) -> u32 {
        self.local_sequence
    }

    /// Checks that a request belongs to this dialog, and does not come after a later one.
    pub(super) fn accept(&mut self, request: &Message) -> Result<(), Rejection> {
        if request.call_id() != self.call_id
            || request.tag("From").unwrap_or_default() != self.remote_tag()
        {
            return Err(Rejection::new(481));
        }
        let number = request.cseq().map(|(number, _)| number);
        if number < self.remote_sequence {
            return Err(Rejection::new(500).cause("CSeq is lower than that of an earlier request"));
        }
        self.remote_sequence = number;
        Ok(())
    }

    pub(super) fn next_hop(&self, server: &Server, user: &UserId) -> Hop {
        server.current_hop(user, self.client.as_deref(), self.hop)
    }

    /// Starts the dialog's next request. An ACK has the number of the INVITE before it.
    pub(super) fn request(&mut self, method: &str) -> Message {
        self.local_sequence += u32::from(method != "ACK");
        self.request_numbered(method, self.local_sequence)
    }

    pub(super) fn request_numbered(&self, method: &str, sequence: u32) -> Message {
        let mut request = Message::request(method, &self.target).with("Max-Forwards", 70);
        for route in &self.routes {
            request.add("Route", route);
        }
        request
            .with("From", &self.local)
            .with("To", &self.remote)
            .with("Call-ID", &self.call_id)
            .with("CSeq", format_args!("{sequence} {method}"))
    }
}

/// Returns a service's feature tag and its communication service identifier (TS 24.379 annex E).
fn service_names(service: Service) -> (&'static str, &'static str) {
    match service {
        Service::Data => ("+g.3gpp.mcdata.sds", "urn:urn-7:3gpp-service.ims.icsi.mcdata.sds"),
        _ => ("+g.3gpp.mcptt", "urn:urn-7:3gpp-service.ims.icsi.mcptt"),
    }
}

fn icsi_tag(identifier: &str) -> String {
    format!("+g.3gpp.icsi-ref={}", header::quote(&identifier.replace(':', "%3A")))
}

impl Incoming {
    /// Starts the response that establishes a dialog, or that will.
    pub(super) fn dialog_response(&self, status: u16, contact: &str) -> Message {
        let mut response = self.response(status);
        for route in self.message.headers("Record-Route") {
            response.add("Record-Route", route);
        }
        response.with("Contact", contact)
    }
}

impl Server {
    /// Returns the router's Contact. With a session's token it is that call's session identity.
    pub(super) fn contact(&self, hop: Hop, session: Option<&str>) -> String {
        let user = Uri::parse(&self.config.psi).map(|psi| psi.user).filter(|user| !user.is_empty());
        let user = user.unwrap_or("mcptt");
        let local = self.network.local_address(hop.flow);
        let transport = match hop.flow.transport {
            Transport::Udp => "",
            Transport::Tcp => ";transport=tcp",
            Transport::Tls => ";transport=tls",
        };
        let (feature, identifier) = service_names(Service::Ptt);
        match session {
            Some(token) => format!(
                "<sip:{user}@{local}{transport};mcptt-session={token}>;isfocus;{feature};{}",
                icsi_tag(identifier)
            ),
            None => format!("<sip:{user}@{local}{transport}>"),
        }
    }

    /// Adds the headers by which a client, and the SIP core, know a request of this service.
    pub(super) fn with_service(&self, request: Message, service: Service) -> Message {
        let (feature, identifier) = service_names(service);
        request
            .with("P-Asserted-Identity", format_args!("<{}>", self.config.psi))
            .with("P-Asserted-Service", identifier)
            .with("Accept-Contact", format_args!("*;{feature};require;explicit"))
            .with("Accept-Contact", format_args!("*;{};require;explicit", icsi_tag(identifier)))
    }
}

/// Returns the Resource-Priority of an urgency (RFC 8101), as the service configuration gives it.
pub(super) fn resource_priority(urgency: mcx_dataplane::Urgency) -> &'static str {
    match urgency {
        mcx_dataplane::Urgency::Normal => "mcpttp.0",
        mcx_dataplane::Urgency::ImminentPeril => "mcpttp.10",
        mcx_dataplane::Urgency::Emergency => "mcpttp.15",
    }
}
