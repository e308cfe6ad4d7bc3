//! Transactions (RFC 3261 section 17): sending again what UDP may have lost, and answering again
//! what comes twice.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use ring::hmac;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, timeout_at};

use super::expiring::ExpiringMap;
use super::flow::{Flow, Hop, Transport};
use super::rejection::Rejection;
use super::server::{Server, random_token};
use crate::protocol::sip::header::{self, Via};
use crate::protocol::sip::message::Message;

/// The first and the longest wait between two sendings.
const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// How long a transaction waits for an answer, and how long one is remembered: 64 times T1.
pub(super) const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(32);
/// The most answered requests that are remembered. Beyond it the oldest are forgotten early.
const MAX_REMEMBERED: usize = 200_000;
/// The most responses that wait for one transaction.
const MAX_QUEUED_RESPONSES: usize = 8;
const DEFAULT_PORT: u16 = 5060;

/// A keyed hash of the fields that identify a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Key([u8; 16]);

/// A request that is being served.
pub(super) struct Incoming {
    pub(super) message: Message,
    /// Where responses, and later requests to the same client, are sent.
    pub(super) hop: Hop,
    /// The tag that the router adds to To. Only those who see the response can know it.
    pub(super) tag: String,
    /// The address from which the client is seen, if that is not the one that it believes it has.
    pub(super) public_address: Option<IpAddr>,
    /// Signalled when an INVITE is cancelled.
    pub(super) cancelled: Rc<Notify>,
    key: Key,
}

pub(super) struct Transactions {
    secret: hmac::Key,
    /// The latest response to each request, or `None` while there is none.
    served: RefCell<ExpiringMap<Key, Option<Bytes>>>,
    /// The INVITEs that have no final response.
    cancellable: RefCell<HashMap<Key, Rc<Notify>>>,
    /// The final responses to INVITE that wait for their ACK.
    unacknowledged: RefCell<HashMap<Key, oneshot::Sender<Message>>>,
    /// The router's own requests that wait for a response.
    sent: RefCell<HashMap<Key, mpsc::Sender<Box<Message>>>>,
    /// The ACK of each of the router's INVITEs that was refused, in case the refusal comes again.
    refused: RefCell<ExpiringMap<Key, (Hop, Bytes)>>,
}

impl Transactions {
    pub(super) fn new(secret: hmac::Key) -> Self {
        Self {
            secret,
            served: ExpiringMap::new(TRANSACTION_TIMEOUT, MAX_REMEMBERED).into(),
            cancellable: RefCell::default(),
            unacknowledged: RefCell::default(),
            sent: RefCell::default(),
            refused: ExpiringMap::new(TRANSACTION_TIMEOUT, MAX_REMEMBERED).into(),
        }
    }

    /// Returns a key, and a tag that goes with it.
    fn hash(&self, fields: &[&str], message: &Message) -> (Key, String) {
        let mut context = hmac::Context::with_key(&self.secret);
        context.update(&message.cseq().map_or(0, |(number, _)| number).to_be_bytes());
        for field in fields.iter().chain([&message.call_id()]) {
            context.update(field.as_bytes());
            context.update(b"\n");
        }
        let hash = context.sign();
        let (key, rest) = hash.as_ref().split_at(size_of::<Key>());
        (Key(key.try_into().unwrap_or_default()), hex::encode(&rest[..8]))
    }

    fn identify(&self, message: &Message, method: &str) -> (Key, String) {
        let branch = message.via().map_or("", |via| via.branch());
        self.hash(&[method, branch], message)
    }

    /// An ACK for a success has a branch of its own, so it is matched by the dialog's fields.
    fn ack_key(&self, message: &Message) -> Key {
        self.hash(&["ACK", message.tag("From").unwrap_or_default()], message).0
    }

    /// Prepares a request that has a Via for being served.
    pub(super) fn incoming(&self, mut message: Message, source: Flow) -> Option<Incoming> {
        let via = message.via()?;
        let is_direct = via.ip() == Some(source.remote.ip());
        let port = via.port().unwrap_or(DEFAULT_PORT);
        let mut flow = source;
        // Without `rport`, a client that is not behind a NAT may listen on another port than it sends
        // from (RFC 3261 section 18.2.2).
        if source.transport == Transport::Udp && is_direct && via.parameter("rport").is_none() {
            flow.remote.set_port(port);
        }
        let listening_port = (source.transport == Transport::Tcp && is_direct).then_some(port);
        let stamped = via.stamped(source.remote);
        message.replace_first_item("Via", &stamped);
        let (key, tag) = self.identify(&message, message.method());
        Some(Incoming {
            public_address: public_address(&message),
            message,
            hop: Hop { flow, listening_port },
            tag,
            cancelled: Rc::default(),
            key,
        })
    }

    pub(super) fn acknowledge(&self, ack: Message) {
        if let Some(waiting) = self.unacknowledged.borrow_mut().remove(&self.ack_key(&ack)) {
            let _ = waiting.send(ack);
        }
    }

    /// Signals the INVITE that a CANCEL is for. Returns the tag of its responses, or `None` if there
    /// is no such INVITE.
    pub(super) fn cancel(&self, cancel: &Message) -> Option<String> {
        let (key, tag) = self.identify(cancel, "INVITE");
        if let Some(invite) = self.cancellable.borrow().get(&key) {
            invite.notify_one();
            return Some(tag);
        }
        self.served.borrow().get(&key).map(|_| tag)
    }

    pub(super) fn sweep(&self) {
        self.served.borrow_mut().sweep();
        self.refused.borrow_mut().sweep();
    }

    /// Returns how many transactions are under way or remembered.
    pub(super) fn len(&self) -> usize {
        self.served.borrow().len() + self.sent.borrow().len()
    }
}

/// Returns where the first hop saw a request come from, if that differs from its sender's own view.
fn public_address(request: &Message) -> Option<IpAddr> {
    let origin = Via::parse(request.items("Via").last()?)?;
    let received = header::parse_ip(origin.parameter("received")?)?;
    // A connection's source port is never the one in Via, so only UDP shows a translated port.
    let seen_port = origin.parameter("rport").and_then(|port| port.parse().ok());
    let is_udp = request.items("Via").last()?.to_ascii_uppercase().contains("/UDP");
    let is_port_moved =
        is_udp && seen_port.is_some_and(|port: u16| port != origin.port().unwrap_or(DEFAULT_PORT));
    (origin.ip() != Some(received) || is_port_moved).then_some(received)
}

/// The times at which a message is sent again.
struct Retransmissions {
    next: Instant,
    interval: Duration,
    longest: Duration,
    end: Instant,
}

impl Retransmissions {
    fn new(is_needed: bool, longest: Duration) -> Self {
        let end = Instant::now() + TRANSACTION_TIMEOUT;
        Self { next: if is_needed { Instant::now() + T1 } else { end }, interval: T1, longest, end }
    }

    /// Moves on to the next time. Returns false if the transaction has timed out instead.
    fn advance(&mut self) -> bool {
        self.interval = (2 * self.interval).min(self.longest);
        let is_in_time = self.next < self.end;
        self.next = (self.next + self.interval).min(self.end);
        is_in_time
    }
}

/// The side of a transaction that answers.
impl Server {
    /// Answers a request again if it has come before, and returns whether it has.
    pub(super) fn repeat_response(&self, incoming: &Incoming) -> bool {
        let served = self.transactions.served.borrow();
        let Some(response) = served.get(&incoming.key) else {
            return self.transactions.cancellable.borrow().contains_key(&incoming.key);
        };
        if let Some(response) = response {
            self.send_again(incoming.hop, response);
        }
        true
    }

    /// Remembers a request, which must then be given a final response.
    pub(super) fn begin_transaction(&self, incoming: &Incoming) {
        self.network.keep_open(incoming.hop.flow);
        self.transactions.served.borrow_mut().insert(incoming.key, None);
        if incoming.message.method() == "INVITE" {
            self.transactions
                .cancellable
                .borrow_mut()
                .insert(incoming.key, incoming.cancelled.clone());
            self.respond(incoming, &incoming.response(100));
        }
    }

    /// Answers a request whose dialog has ended while it waited.
    pub(super) fn abandon_transaction(&self, incoming: &Incoming) {
        self.transactions.cancellable.borrow_mut().remove(&incoming.key);
        self.respond(incoming, &self.refusal(incoming, Rejection::new(481)));
    }

    /// Refuses a request and keeps nothing of it, so that strangers cannot fill the memory.
    pub(super) fn reject_statelessly(&self, incoming: &Incoming, rejection: Rejection) {
        self.send(incoming.hop, &self.refusal(incoming, rejection));
    }

    pub(super) fn reject(self: &Rc<Self>, incoming: &Incoming, rejection: Rejection) {
        let response = self.refusal(incoming, rejection);
        if incoming.message.method() == "INVITE" {
            self.respond_until_acknowledged(incoming, &response);
        } else {
            self.respond(incoming, &response);
        }
    }

    fn refusal(&self, incoming: &Incoming, rejection: Rejection) -> Message {
        self.metrics.count_refusal(rejection.status);
        let mut response = incoming.response(rejection.status);
        if let Some(text) = &rejection.warning {
            response.add("Warning", self.warning(text));
        }
        for (name, value) in rejection.headers {
            response.add(name, value);
        }
        response.with_parts(&rejection.parts)
    }

    pub(super) fn warning(&self, text: &str) -> String {
        let shortened: String = text.chars().take(300).collect();
        format!("399 {} {}", self.config.domain, header::quote(&shortened))
    }

    /// Sends any response but a final one to INVITE. Returns it as it was sent.
    pub(super) fn respond(&self, incoming: &Incoming, response: &Message) -> Bytes {
        let (bytes, _) = self.send(incoming.hop, response);
        let mut served = self.transactions.served.borrow_mut();
        match served.get_mut(&incoming.key) {
            Some(latest) if incoming.message.method() != "INVITE" => *latest = Some(bytes.clone()),
            // An INVITE may ring for longer than a transaction is remembered.
            _ => served.insert(incoming.key, Some(bytes.clone())),
        }
        bytes
    }

    /// Sends the final response to an INVITE. The task gives the ACK, or `None` if none comes.
    pub(super) fn respond_until_acknowledged(
        self: &Rc<Self>,
        incoming: &Incoming,
        response: &Message,
    ) -> JoinHandle<Option<Message>> {
        self.transactions.cancellable.borrow_mut().remove(&incoming.key);
        let bytes = self.respond(incoming, response);
        let key = self.transactions.ack_key(response);
        let (acknowledge, mut acknowledged) = oneshot::channel();
        self.transactions.unacknowledged.borrow_mut().insert(key, acknowledge);
        let hop = incoming.hop;
        // No proxy repeats a success, so it is repeated even over a connection (section 13.3.1.4).
        let mut times = Retransmissions::new(response.is_success() || !hop.flow.is_reliable(), T2);
        let server = self.clone();
        spawn_local(async move {
            loop {
                if let Ok(ack) = timeout_at(times.next, &mut acknowledged).await {
                    return ack.ok();
                } else if !times.advance() {
                    server.transactions.unacknowledged.borrow_mut().remove(&key);
                    return None;
                }
                server.send_again(hop, &bytes);
            }
        })
    }
}

impl Incoming {
    pub(super) fn response(&self, status: u16) -> Message {
        self.message.response(status, &self.tag)
    }
}

/// A request of the router's that waits for its responses.
pub(super) struct Outgoing {
    server: Rc<Server>,
    hop: Hop,
    key: Key,
    /// The request as it was sent, or `None` if it could not be.
    bytes: Option<Bytes>,
    is_invite: bool,
    times: Retransmissions,
    responses: mpsc::Receiver<Box<Message>>,
}

/// The side of a transaction that asks.
impl Server {
    /// Adds the Via that makes a request a new transaction.
    pub(super) fn add_via(&self, hop: Hop, request: &mut Message) {
        let local = self.network.local_address(hop.flow);
        let transport = hop.flow.transport.name();
        let branch = random_token();
        request.add_first(
            "Via",
            format_args!("SIP/2.0/{transport} {local};branch=z9hG4bK{branch};rport"),
        );
    }

    pub(super) fn start_request(self: &Rc<Self>, hop: Hop, mut request: Message) -> Outgoing {
        if request.via().is_none() {
            self.add_via(hop, &mut request);
        }
        let (key, _) = self.transactions.identify(&request, request.method());
        let (sender, responses) = mpsc::channel(MAX_QUEUED_RESPONSES);
        self.transactions.sent.borrow_mut().insert(key, sender);
        let is_invite = request.method() == "INVITE";
        let (bytes, is_sent) = self.send(hop, &request);
        let longest = if is_invite { TRANSACTION_TIMEOUT } else { T2 };
        let times = Retransmissions::new(!hop.flow.is_reliable(), longest);
        Outgoing {
            server: self.clone(),
            hop,
            key,
            bytes: is_sent.then_some(bytes),
            is_invite,
            times,
            responses,
        }
    }

    /// Sends a request, and returns its final response, or `None` if none comes.
    pub(super) async fn request(self: &Rc<Self>, hop: Hop, request: Message) -> Option<Message> {
        let mut outgoing = self.start_request(hop, request);
        tokio::time::timeout(TRANSACTION_TIMEOUT, outgoing.final_response()).await.ok()?
    }

    /// Passes a response to its transaction. Returns it if there is none.
    pub(super) fn match_response(&self, response: Message) -> Option<Message> {
        let (key, _) = self.transactions.identify(&response, response.method());
        if let Some(waiting) = self.transactions.sent.borrow().get(&key) {
            let _ = waiting.try_send(response.into());
        } else if let Some((hop, ack)) = self.transactions.refused.borrow().get(&key) {
            self.send_again(*hop, ack);
        } else {
            return Some(response);
        }
        None
    }
}

impl Outgoing {
    /// Waits for the next response. Returns `None` if the request times out, which an INVITE no longer
    /// does once it has had a provisional response. It may be dropped and called again.
    pub(super) async fn next_response(&mut self) -> Option<Message> {
        let bytes = self.bytes.as_ref()?;
        let response = loop {
            match timeout_at(self.times.next, self.responses.recv()).await {
                Ok(response) => break *response?,
                Err(_) if self.times.advance() => self.server.send_again(self.hop, bytes),
                Err(_) => return None,
            }
        };
        match response.status() {
            Some(..200) if self.is_invite => {
                self.times.end = Instant::now() + Duration::from_secs(86_400);
                self.times.next = self.times.end;
            }
            Some(300..) if self.is_invite => self.acknowledge_refusal(&response),
            _ => {}
        }
        Some(response)
    }

    pub(super) async fn final_response(&mut self) -> Option<Message> {
        loop {
            let response = self.next_response().await?;
            if response.status() >= Some(200) {
                return Some(response);
            }
        }
    }

    /// Builds the ACK or the CANCEL that belongs to this INVITE's transaction, but for its To.
    fn sibling(&self, method: &str) -> Option<(Message, String)> {
        let invite = Message::parse(self.bytes.as_ref()?).ok()?;
        let mut request = Message::request(method, invite.uri());
        for name in ["Via", "Max-Forwards", "Route", "From", "Call-ID"] {
            for value in invite.headers(name) {
                request.add(name, value);
            }
        }
        request.add("CSeq", format_args!("{} {method}", invite.cseq()?.0));
        Some((request, invite.header("To")?.into()))
    }

    fn acknowledge_refusal(&self, response: &Message) {
        let Some((ack, to)) = self.sibling("ACK") else { return };
        let (bytes, _) =
            self.server.send(self.hop, &ack.with("To", response.header("To").unwrap_or(&to)));
        self.server.transactions.refused.borrow_mut().insert(self.key, (self.hop, bytes));
    }

    /// Cancels an INVITE that has had a provisional response (RFC 3261 section 9.1).
    pub(super) fn cancel(&self) {
        let Some((cancel, to)) = self.sibling("CANCEL") else { return };
        let server = self.server.clone();
        let hop = self.hop;
        spawn_local(async move { server.request(hop, cancel.with("To", to)).await });
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        self.server.transactions.sent.borrow_mut().remove(&self.key);
    }
}
