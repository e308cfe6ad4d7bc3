//! Registration (RFC 3261 section 10) and service authorisation (TS 24.379 7.3).
//!
//! Control stores each registration and ends it when it expires. The copy here says how to reach
//! the client.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;

use foldhash::HashMap;
use mcx_control::model::Registration;
use mcx_control::{Code, Request, Timestamp, UserId};
use serde::{Deserialize, Serialize};

use super::dispatch::UserRequest;
use super::flow::{Flow, Hop};
use super::rejection::Rejection;
use super::server::{MAX_EXPIRES_S, Server};
use super::tokens::TokenError;
use super::transactions::Incoming;
use crate::protocol::sip::header::{self, NameAddress};
use crate::protocol::sip::info::Info;
use crate::protocol::sip::message::Message;
use crate::protocol::sip::multipart::Parts;

/// The most Contacts in one REGISTER.
const MAX_CONTACTS: usize = 16;
/// The most text that is stored for one client or one dialog: its addresses and its route.
const MAX_STORED_LEN: usize = 4096;

/// How to reach one client of a user. Its JSON is the registration's stored data.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Binding {
    /// Tells the user's clients apart: an instance ID, or else the Contact.
    #[serde(skip)]
    pub(super) client: String,
    #[serde(skip)]
    pub(super) expires: Timestamp,
    /// The Request-URI of requests to the client.
    pub(super) target: String,
    pub(super) routes: Vec<String>,
    pub(super) hop: Hop,
    /// The address from which the client is seen, if it is behind a NAT.
    pub(super) public_address: Option<IpAddr>,
    /// False for a plain phone, which is sent no XML.
    pub(super) is_mcptt: bool,
    pub(super) is_authorised: bool,
    pub(super) answers_manually: bool,
    pub(super) client_id: Option<String>,
    /// The Call-ID of the client's REGISTER, which changes when it has been switched off and on.
    #[serde(default)]
    call_id: String,
    /// Whether the connection on which the user's password was shown is still open.
    #[serde(skip)]
    is_proven_connection: bool,
    /// Whether the client has been sent what is going on, and has missed nothing since.
    #[serde(skip)]
    pub(super) is_up_to_date: bool,
    /// Whether the client has been told when to report its location.
    #[serde(skip)]
    pub(super) is_configured: bool,
}

#[derive(Default)]
pub(super) struct Registrar {
    /// Each user's clients, with the one that registered last at the end.
    bindings: RefCell<HashMap<UserId, Vec<Binding>>>,
    /// The users who have registered on each open connection.
    connections: RefCell<HashMap<Flow, Vec<UserId>>>,
    count: std::cell::Cell<usize>,
}

impl Registrar {
    pub(super) fn restore(&self, stored: Registration) {
        match serde_json::from_str(&stored.data) {
            Ok(binding) => {
                let binding = Binding { client: stored.client, expires: stored.expires, ..binding };
                self.insert(&stored.user, binding);
            }
            Err(error) => tracing::warn!("a registration of {} is damaged: {error}", stored.user),
        }
    }

    fn insert(&self, user: &UserId, binding: Binding) {
        self.remove(user, &binding.client);
        if binding.is_proven_connection {
            let mut connections = self.connections.borrow_mut();
            let users = connections.entry(binding.hop.flow).or_default();
            if !users.contains(user) {
                users.push(user.clone());
            }
        }
        let mut bindings = self.bindings.borrow_mut();
        let own = bindings.entry(user.clone()).or_default();
        own.reserve_exact(1);
        own.push(binding);
        self.count.set(self.count.get() + 1);
    }

    pub(super) fn remove(&self, user: &UserId, client: &str) {
        let mut bindings = self.bindings.borrow_mut();
        let Some(own) = bindings.get_mut(user) else { return };
        let removed = own.extract_if(.., |binding| binding.client == client).count();
        self.count.set(self.count.get() - removed);
        if own.is_empty() {
            bindings.remove(user);
        }
    }

    pub(super) fn len(&self) -> usize {
        self.count.get()
    }

    /// Returns the user's latest registration that fits.
    pub(super) fn find(&self, user: &UserId, fits: impl Fn(&Binding) -> bool) -> Option<Binding> {
        self.bindings.borrow().get(user)?.iter().rfind(|binding| fits(binding)).cloned()
    }

    pub(super) fn get(&self, user: &UserId, client: &str) -> Option<Binding> {
        self.find(user, |binding| binding.client == client)
    }

    pub(super) fn all_of(&self, user: &UserId) -> Vec<Binding> {
        self.bindings.borrow().get(user).cloned().unwrap_or_default()
    }

    pub(super) fn client_on(&self, user: &UserId, flow: Flow) -> Option<String> {
        self.find(user, |binding| binding.hop.flow == flow).map(|binding| binding.client)
    }

    pub(super) fn is_proven_connection(&self, user: &UserId, flow: Flow) -> bool {
        self.find(user, |own| own.hop.flow == flow && own.is_proven_connection).is_some()
    }

    /// Changes what is known about some of a user's clients, but is not stored.
    pub(super) fn update(&self, user: &UserId, change: impl Fn(&mut Binding)) {
        for binding in self.bindings.borrow_mut().get_mut(user).into_iter().flatten() {
            change(binding);
        }
    }

    /// A later connection from the same port may be somebody else's, so it proves nothing.
    pub(super) fn connection_closed(&self, flow: Flow) {
        for user in self.connections.borrow_mut().remove(&flow).unwrap_or_default() {
            self.update(&user, |binding| binding.is_proven_connection &= binding.hop.flow != flow);
        }
    }
}

/// Returns something as the JSON that control stores.
pub(super) fn to_stored(value: &impl Serialize) -> Result<String, Rejection> {
    let json = serde_json::to_string(value).ok().filter(|json| json.len() <= MAX_STORED_LEN);
    json.ok_or_else(|| Rejection::new(513).cause("the addresses and the route exceed 4 KiB"))
}

fn has_mcptt_tag(contact: &NameAddress<'_>) -> bool {
    ["+g.3gpp.mc", "icsi.mc"].iter().any(|tag| contact.parameters.contains(tag))
}

impl Server {
    pub(super) async fn register(self: &Rc<Self>, request: &UserRequest) -> Result<(), Rejection> {
        let UserRequest { incoming, user, .. } = request;
        let message = &incoming.message;
        let _lock = self.lock_user(user).await;
        let asked = message.number("Expires");
        let contacts = Vec::from_iter(message.items("Contact"));
        if contacts.len() > MAX_CONTACTS {
            return Err(Rejection::new(403).cause("a user has at most 16 clients"));
        }
        let mut response = incoming.response(200);
        let mut named = Vec::new();
        for text in contacts {
            if text == "*" && asked == Some(0) {
                for binding in self.registrar.all_of(user) {
                    self.unregister(user, binding.client).await?;
                }
                continue;
            }
            let contact = NameAddress::parse(text).filter(|contact| contact.uri.contains(':'));
            let contact =
                contact.ok_or_else(|| Rejection::new(400).cause("Contact is no address"))?;
            let seconds = contact.parameter("expires").and_then(header::number).or(asked);
            let seconds = self.grant_expiry(seconds)?;
            let binding = self.binding_for(request, &contact, seconds)?;
            named.push(binding.client.clone());
            if seconds == 0 {
                self.unregister(user, binding.client).await?;
                continue;
            }
            self.store_binding(user, binding).await?;
            let others = header::split(contact.parameters, ';')
                .filter(|own| header::parameter(own, "expires").is_none());
            let others: String = others.flat_map(|parameter| [";", parameter]).collect();
            response.add("Contact", format_args!("<{}>;expires={seconds}{others}", contact.uri));
            if response.header("Expires").is_none() {
                response.add("Expires", seconds);
            }
            if contact.parameter("reg-id").is_some() && message.has_item("Supported", "outbound") {
                response.add("Require", "outbound");
            }
        }
        for other in self.registrar.all_of(user).iter().filter(|own| !named.contains(&own.client)) {
            let seconds = self.seconds_until(other.expires);
            response.add("Contact", format_args!("<{}>;expires={seconds}", other.target));
        }
        for path in message.headers("Path") {
            response.add("Path", path);
        }
        response.add("P-Associated-URI", format_args!("<{}>", self.identity_uri(user)));
        self.respond(incoming, &response);
        // A radio that was switched off in a call has forgotten it, and must be invited again.
        if self
            .registrar
            .find(user, |own| named.contains(&own.client) && !own.is_up_to_date)
            .is_some()
        {
            self.calls.probe(user);
        }
        self.bring_up_to_date(user);
        Ok(())
    }

    /// Returns for how many seconds something is granted that was asked for this long.
    pub(super) fn grant_expiry(&self, asked: Option<u32>) -> Result<u32, Rejection> {
        let least = self.config.min_expires_s;
        match asked.unwrap_or(MAX_EXPIRES_S) {
            seconds if seconds > 0 && seconds < least => {
                Err(Rejection::new(423).header("Min-Expires", least))
            }
            seconds => Ok(seconds.min(MAX_EXPIRES_S)),
        }
    }

    /// Describes a client by its REGISTER, and keeps what an earlier one has established.
    fn binding_for(
        &self,
        request: &UserRequest,
        contact: &NameAddress<'_>,
        seconds: u32,
    ) -> Result<Binding, Rejection> {
        let UserRequest { incoming, user, parts, info } = request;
        let flow = incoming.hop.flow;
        let mut info = info.clone();
        let mut binding = Binding {
            client: contact.parameter("+sip.instance").unwrap_or(contact.uri).into(),
            expires: self.after_seconds(seconds),
            target: contact.uri.into(),
            routes: incoming.message.items("Path").map(String::from).collect(),
            hop: incoming.hop,
            public_address: incoming.public_address,
            is_mcptt: has_mcptt_tag(contact),
            is_authorised: !self.config.requires_token,
            answers_manually: false,
            client_id: None,
            call_id: incoming.message.call_id().into(),
            is_proven_connection: flow.is_reliable() && incoming.message.items("Via").count() == 1,
            is_up_to_date: false,
            is_configured: false,
        };
        if self.is_third_party_register(incoming) {
            // The Contact is the proxy's own, and the proxy knows where the user's clients are.
            let loose = if contact.uri.contains(";lr") { "" } else { ";lr" };
            binding.routes = vec![format!("<{}{loose}>", contact.uri)];
            binding.target = self.identity_uri(user);
            binding.is_proven_connection = false;
            binding.public_address = None;
            binding.call_id.clear();
            binding.is_mcptt = true;
            let mut wrapped = parts
                .0
                .iter()
                .filter(|part| part.is("message/sip"))
                .filter_map(|part| Message::parse(&part.body).ok());
            if let Some(original) = wrapped.find(|message| message.status().is_none()) {
                binding.is_mcptt =
                    original.address("Contact").is_none_or(|own| has_mcptt_tag(&own));
                binding.call_id = original.call_id().into();
                info = Info::of(&Parts::of(&original)?)?;
            }
        }
        if let Some(before) = self.registrar.get(user, &binding.client) {
            binding.is_mcptt |= before.is_mcptt;
            binding.is_authorised |= before.is_authorised;
            binding.answers_manually = before.answers_manually;
            binding.client_id = before.client_id;
            binding.is_configured = before.is_configured && before.call_id == binding.call_id;
            binding.is_up_to_date = before.is_up_to_date
                && before.hop == binding.hop
                && before.call_id == binding.call_id;
        }
        binding.is_authorised |= self.check_token(user, &info)?;
        binding.client_id = info.client_id.or(binding.client_id);
        Ok(binding)
    }

    /// Returns whether a valid token was shown. Without a provider, tokens are not looked at.
    pub(super) fn check_token(&self, user: &UserId, info: &Info) -> Result<bool, Rejection> {
        let Some((tokens, token)) = self.config.tokens.as_ref().zip(info.access_token.as_ref())
        else {
            return Ok(false);
        };
        let cause = match tokens.verify(token) {
            Ok(owner) if owner.qualified(&self.config.domain) == *user => return Ok(true),
            Ok(_) => "the token is another user's".to_owned(),
            Err(error @ TokenError::NoKeys) => return Err(Rejection::overloaded(error)),
            Err(error) => error.to_string(),
        };
        self.metrics.failed_authentications.add();
        Err(Rejection::new(403).warning(101, format_args!("service authorisation failed: {cause}")))
    }

    /// Returns the registration of the client that sent a request. A proxy may forward over any of
    /// its connections, so for its clients the address is enough.
    pub(super) fn binding_of(&self, user: &UserId, incoming: &Incoming) -> Option<Binding> {
        let flow = incoming.hop.flow;
        let contact = incoming.message.address("Contact").map(|contact| contact.uri);
        self.registrar.find(user, |own| own.hop.flow == flow).or_else(|| {
            let is_behind_proxy = self.is_from_proxy(incoming);
            self.registrar.find(user, |own| {
                let is_same_proxy = is_behind_proxy && own.hop.flow.remote.ip() == flow.remote.ip();
                is_same_proxy || Some(own.target.as_str()) == contact
            })
        })
    }

    /// Refuses a client that has to show a token, and has not.
    pub(super) fn require_authorisation(&self, request: &UserRequest) -> Result<(), Rejection> {
        let is_authorised = || {
            self.binding_of(&request.user, &request.incoming).is_some_and(|own| own.is_authorised)
        };
        if !self.config.requires_token
            || is_authorised()
            || self.check_token(&request.user, &request.info)?
        {
            return Ok(());
        }
        Err(Rejection::new(404).warning(141, "user unknown to the participating function"))
    }

    /// Stores a registration. The caller holds the user's lock.
    pub(super) async fn store_binding(
        &self,
        user: &UserId,
        mut binding: Binding,
    ) -> Result<(), Rejection> {
        let mut stored = Registration::new(user.clone(), binding.client.clone(), binding.expires);
        stored.contact = format!("{} by {}", binding.target, binding.hop.flow);
        stored.address = Some(binding.hop.flow.remote.ip());
        stored.is_invitable = binding.is_authorised;
        stored.data = to_stored(&binding)?;
        self.report(Request::Register(stored)).await.map_err(|refusal| match refusal.code {
            Code::UnknownUser => Rejection::new(403).warning(101, refusal),
            _ => refusal.into(),
        })?;
        self.wait_for_updates().await;
        binding.is_proven_connection &= self.network.is_open(binding.hop.flow);
        self.registrar.insert(user, binding);
        self.metrics.registrations.set(self.registrar.len());
        Ok(())
    }

    async fn unregister(&self, user: &UserId, client: String) -> Result<(), Rejection> {
        self.report(Request::Unregister(user.clone(), client)).await?;
        self.wait_for_updates().await;
        Ok(())
    }

    /// Returns the best way to a client now. It may have registered from another address since `hop`
    /// was known, or on a new connection under a new Contact.
    pub(super) fn current_hop(&self, user: &UserId, client: Option<&str>, hop: Hop) -> Hop {
        let hop =
            client.and_then(|client| self.registrar.get(user, client)).map_or(hop, |own| own.hop);
        if self.network.is_open(hop.flow) {
            return hop;
        }
        let is_successor = |own: &Binding| {
            own.hop.flow.transport == hop.flow.transport && self.network.is_open(own.hop.flow)
        };
        self.registrar.find(user, is_successor).map_or(hop, |own| own.hop)
    }
}
