//! One UDP socket towards the router, and the client transactions on it (RFC 3261 section 17.1).

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use foldhash::HashMap;
use tokio::net::UdpSocket;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::time::{Instant, timeout_at};

use super::session::Session;
use super::{Server, lock, unique_token};
use crate::protocol::sip::message::Message;
use crate::protocol::sip::uri::Uri;

/// The first interval between retransmissions (RFC 3261 section 17.1.1.1).
pub(super) const T1: Duration = Duration::from_millis(500);
/// The longest interval between retransmissions of anything but an INVITE.
pub(super) const T2: Duration = Duration::from_secs(4);
/// How long a request waits for its final response: timers B and F.
pub(super) const TRANSACTION_TIMEOUT: Duration = T1.saturating_mul(64);
/// The longest message that a radio reads. The router's invitations take about a quarter of it.
const MAX_DATAGRAM_LEN: usize = 8 << 10;

pub(crate) struct Endpoint {
    socket: UdpSocket,
    pub(super) address: SocketAddr,
    pub(super) server: Arc<Server>,
    /// Where the responses of each open transaction go, by its branch.
    transactions: Mutex<HashMap<String, UnboundedSender<Message>>>,
    /// The sessions of the radios on this socket, by the user part of their Contact.
    sessions: Mutex<HashMap<String, Weak<Session>>>,
}

/// An open client transaction. Dropping it closes it.
struct Transaction<'a> {
    endpoint: &'a Endpoint,
    branch: String,
    responses: UnboundedReceiver<Message>,
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        lock(&self.endpoint.transactions).remove(&self.branch);
    }
}

impl Endpoint {
    /// Opens a socket on `local`. A task of the current runtime reads it until that runtime ends.
    pub(crate) fn open(local: IpAddr, server: Arc<Server>) -> io::Result<Arc<Self>> {
        let socket = std::net::UdpSocket::bind((local, 0))?;
        socket.connect(server.address)?;
        socket.set_nonblocking(true)?;
        let endpoint = Arc::new(Self {
            address: socket.local_addr()?,
            socket: UdpSocket::from_std(socket)?,
            server,
            transactions: Mutex::default(),
            sessions: Mutex::default(),
        });
        let reader = endpoint.clone();
        tokio::spawn(async move {
            while reader.socket.readable().await.is_ok() {
                reader.read_datagram();
                // A busy socket must not keep the other sockets of this thread waiting.
                tokio::task::coop::consume_budget().await;
            }
        });
        Ok(endpoint)
    }

    /// Passes the router's requests for `user` to `session` from now on.
    pub(super) fn attach(&self, user: &str, session: &Arc<Session>) {
        lock(&self.sessions).insert(user.to_owned(), Arc::downgrade(session));
    }

    /// Sends a response or an ACK. If it is lost, the router repeats the message that caused it.
    pub(super) fn send(&self, message: &Message) {
        let _ = self.socket.try_send(&message.encode());
    }

    /// Sends a request, which has no Via yet, again and again until its final response comes.
    pub(super) async fn transact(&self, mut request: Message) -> Result<Message> {
        let (sender, responses) = mpsc::unbounded_channel();
        let mut transaction = Transaction { endpoint: self, branch: new_branch(), responses };
        lock(&self.transactions).insert(transaction.branch.clone(), sender);
        request.add_first("Via", self.via(&transaction.branch));
        let is_invite = request.method() == "INVITE";
        let datagram = request.encode();

        let router = self.server.address;
        let give_up = Instant::now() + TRANSACTION_TIMEOUT;
        let mut interval = T1;
        while Instant::now() < give_up {
            let sent = self.socket.send(&datagram).await;
            sent.with_context(|| format!("cannot reach the router's SIP port {router}"))?;
            let mut repeat_at = give_up.min(Instant::now() + interval);
            while let Ok(Some(response)) = timeout_at(repeat_at, transaction.responses.recv()).await
            {
                if response.status() >= Some(200) {
                    return Ok(response);
                } else if is_invite {
                    repeat_at = give_up;
                }
            }
            interval = if is_invite { interval * 2 } else { T2.min(interval * 2) };
        }
        bail!("{router} did not answer {} within {TRANSACTION_TIMEOUT:?}", request.method())
    }

    fn via(&self, branch: &str) -> String {
        format!("SIP/2.0/UDP {};rport;branch={branch}", self.address)
    }

    fn read_datagram(&self) {
        let mut buffer = [0; MAX_DATAGRAM_LEN];
        let Ok(len) = self.socket.try_recv(&mut buffer) else { return };
        let Ok(message) = Message::parse(&buffer[..len]) else { return };
        if message.status().is_some() {
            return self.handle_response(message);
        }
        let user = Uri::parse(message.uri()).map_or("", |uri| uri.user);
        let session = lock(&self.sessions).get(user).and_then(Weak::upgrade);
        match session {
            Some(session) => session.handle_request(&message),
            None if message.method() == "ACK" => {}
            None => self.send(&message.response(404, &unique_token())),
        }
    }

    fn handle_response(&self, response: Message) {
        if response.method() == "INVITE"
            && response.status() >= Some(200)
            && let Some(ack) = self.ack_for(&response)
        {
            self.send(&ack);
        }
        let branch = response.via().map_or("", |via| via.branch());
        let transaction = lock(&self.transactions).get(branch).cloned();
        if let Some(transaction) = transaction {
            let _ = transaction.send(response);
        }
    }

    /// Makes the ACK from the response alone, so that a repeated response needs no state. That of
    /// a refusal belongs to the INVITE's transaction, and that of a 2xx is a new one (RFC 3261
    /// sections 17.1.1.3 and 13.2.2.4).
    fn ack_for(&self, response: &Message) -> Option<Message> {
        let (uri, branch) = if response.is_success() {
            (response.address("Contact")?.uri, new_branch())
        } else {
            (self.server.psi.as_str(), response.via()?.branch().to_owned())
        };
        let (sequence, _) = response.cseq()?;
        let ack = Message::request("ACK", uri)
            .with("Via", self.via(&branch))
            .with("Max-Forwards", 70)
            .with("From", response.header("From")?)
            .with("To", response.header("To")?)
            .with("Call-ID", response.call_id())
            .with("CSeq", format_args!("{sequence} ACK"));
        Some(ack)
    }
}

fn new_branch() -> String {
    format!("z9hG4bK{}", unique_token())
}
