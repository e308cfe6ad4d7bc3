//! The way in: every message is checked, and then goes to its transaction, its dialog or the
//! procedure for its method.

use std::rc::Rc;

use mcx_control::UserId;
use tokio::task::spawn_local;

use super::flow::{Flow, Hop};
use super::messages;
use super::rejection::Rejection;
use super::server::Server;
use super::trace::Direction;
use super::transactions::Incoming;
use crate::protocol::sip::info::Info;
use crate::protocol::sip::message::{Head, Message, ParseError};
use crate::protocol::sip::multipart::Parts;

pub(super) const ALLOW: &str =
    "INVITE, ACK, CANCEL, BYE, UPDATE, OPTIONS, REGISTER, PUBLISH, SUBSCRIBE, MESSAGE, INFO";

/// The extensions that a request may require.
const EXTENSIONS: [&str; 5] =
    ["timer", "path", "outbound", "recipient-list-invite", "recipient-list-message"];

/// A request outside any dialog, from a user who has proven who they are.
pub(super) struct UserRequest {
    pub(super) incoming: Incoming,
    pub(super) user: UserId,
    pub(super) parts: Parts,
    pub(super) info: Info,
}

impl Server {
    /// Handles a datagram that is not a keep-alive.
    pub(super) fn receive_datagram(self: &Rc<Self>, source: Flow, bytes: &[u8]) {
        match Message::parse(bytes) {
            Ok(message) => self.receive(source, message),
            Err(error) => self.refuse_unreadable(
                source,
                Head::parse(bytes.trim_ascii_start()).ok().flatten(),
                error,
            ),
        }
    }

    /// Counts input that cannot be read, and answers it if enough of it can.
    pub(super) fn refuse_unreadable(&self, source: Flow, head: Option<Head>, error: ParseError) {
        self.metrics.unreadable.add();
        let request = head
            .map(|head| head.message)
            .filter(|own| own.status().is_none() && own.method() != "ACK");
        if let Some(incoming) =
            request.and_then(|request| self.transactions.incoming(request, source))
        {
            let status = if error == ParseError::TooLarge { 513 } else { 400 };
            self.reject_statelessly(&incoming, Rejection::new(status).cause(error));
        }
    }

    pub(super) fn receive(self: &Rc<Self>, source: Flow, message: Message) {
        self.metrics.received.add();
        let hop = Hop { flow: source, listening_port: None };
        self.add_to_trace(Direction::Received, hop, &message);
        if message.status().is_some() {
            if let Some(stray) = self.match_response(message) {
                self.handle_stray_response(hop, &stray);
            }
        } else if message.method() == "ACK" {
            self.transactions.acknowledge(message);
        } else if let Some(incoming) = self.transactions.incoming(message, source) {
            self.receive_request(incoming);
        } else {
            self.metrics.unreadable.add();
        }
    }

    fn receive_request(self: &Rc<Self>, incoming: Incoming) {
        if self.repeat_response(&incoming) {
            return;
        }
        let request = &incoming.message;
        if let Err(rejection) = check(request) {
            return self.reject_statelessly(&incoming, rejection);
        }
        match (request.method(), request.tag("To")) {
            ("CANCEL", _) => match self.transactions.cancel(request) {
                Some(tag) => drop(self.send(incoming.hop, &request.response(200, &tag))),
                None => self.reject_statelessly(&incoming, Rejection::new(481)),
            },
            ("OPTIONS", None) => {
                drop(self.send(incoming.hop, &incoming.response(200).with("Allow", ALLOW)))
            }
            ("SUBSCRIBE", Some(_)) => self.resubscribe(incoming),
            // Some clients repeat the router's tag in their next REGISTER, PUBLISH or MESSAGE.
            ("REGISTER" | "PUBLISH" | "MESSAGE", _) | ("INVITE" | "SUBSCRIBE", None) => match self
                .admit(&incoming)
            {
                Ok((user, parts, info)) => {
                    self.begin_transaction(&incoming);
                    spawn_local(self.clone().serve(UserRequest { incoming, user, parts, info }));
                }
                Err(rejection) => self.reject_statelessly(&incoming, rejection),
            },
            _ => self.pass_to_call(incoming),
        }
    }

    /// Authenticates a request and applies the limits. Only then is its body read.
    fn admit(&self, incoming: &Incoming) -> Result<(UserId, Parts, Info), Rejection> {
        let user = self.authenticate(incoming)?;
        let parts = Parts::of(&incoming.message)?;
        let info = Info::of(&parts)?;
        let is_urgent = match incoming.message.method() {
            "MESSAGE" => messages::is_urgent(&parts),
            "INVITE" => [info.emergency, info.imminent_peril, info.alert].contains(&Some(true)),
            _ => false,
        };
        self.authenticator.limit_rate(&user, is_urgent)?;
        if !is_urgent && self.control.is_full() {
            return Err(Rejection::overloaded("too many requests are waiting"));
        }
        Ok((user, parts, info))
    }

    async fn serve(self: Rc<Self>, request: UserRequest) {
        let served = match request.incoming.message.method() {
            "REGISTER" => Box::pin(self.register(&request)).await,
            "PUBLISH" => Box::pin(self.publish(&request)).await,
            "SUBSCRIBE" => Box::pin(self.subscribe(&request)).await,
            "INVITE" => Box::pin(self.dial(&request)).await,
            _ => Box::pin(self.receive_message(&request)).await,
        };
        if let Err(rejection) = served {
            self.reject(&request.incoming, rejection);
        }
    }
}

/// Checks what every request must have (RFC 3261 section 8.2).
fn check(request: &Message) -> Result<(), Rejection> {
    let bad = |cause| Err(Rejection::new(400).cause(cause));
    let method = request.method();
    if request.cseq().is_none_or(|(_, own)| own != method) {
        return bad("CSeq is not a number and the request's method");
    } else if request.call_id().is_empty() {
        return bad("Call-ID is missing");
    } else if request.address("From").is_none() || request.address("To").is_none() {
        return bad("From or To is not an address");
    } else if method == "REFER" {
        return Err(Rejection::not_allowed("this server having no pre-established sessions"));
    } else if !ALLOW.split(", ").any(|allowed| allowed == method) {
        return Err(Rejection::new(405).header("Allow", ALLOW));
    }
    let is_known = |name: &&str| EXTENSIONS.iter().any(|known| known.eq_ignore_ascii_case(name));
    let unknown = Vec::from_iter(request.items("Require").filter(|name| !is_known(name)));
    if !unknown.is_empty() && method != "CANCEL" {
        return Err(Rejection::new(420).header("Unsupported", unknown.join(", ")));
    } else if request
        .value("Content-Encoding")
        .is_some_and(|name| !name.eq_ignore_ascii_case("identity"))
    {
        return Err(Rejection::new(415).header("Accept-Encoding", "identity"));
    }
    Ok(())
}
