//! A radio's dialog, and its answers to the router's requests. A radio answers every invitation at
//! once, and is in at most one call.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Context, Result};
use tokio::sync::watch;

use super::endpoint::{Endpoint, T1, T2, TRANSACTION_TIMEOUT};
use super::sdp::{self, MediaPorts};
use super::{lock, unique_token};
use crate::protocol::sip::info::Info;
use crate::protocol::sip::message::Message;
use crate::protocol::sip::multipart::{Part, Parts, SDP};

/// The feature tags of an MCPTT client (TS 24.379 7.2.1).
pub(super) const FEATURE_TAGS: [&str; 2] =
    ["+g.3gpp.mcptt", "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\""];

/// A call that a radio is in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Call {
    pub(crate) router: MediaPorts,
    /// Whether the router's answer gave this radio the floor.
    pub(crate) is_granted: bool,
    /// When the radio sent or received the 200.
    pub(crate) answered_at: Instant,
}

/// What the radio's user would see.
#[derive(Default)]
pub(crate) struct Status {
    pub(crate) call: Option<Call>,
    /// How many emergency alerts of other users the radio has been sent.
    pub(crate) alerts: u64,
}

/// The state of RFC 3261 section 12. It is kept after the call, so that a late copy of the INVITE
/// cannot start the call again.
struct Dialog {
    call_id: String,
    /// The radio's own address and tag, as the From of its requests.
    local: String,
    remote: String,
    /// The router's Contact, which is the session identity.
    target: String,
    /// The sequence number of the radio's latest request.
    sequence: u32,
    /// The call that begins when the router acknowledges the radio's 200.
    unacknowledged: Option<Call>,
}

pub(super) struct Session {
    pub(super) endpoint: Arc<Endpoint>,
    pub(super) contact: String,
    pub(super) ports: MediaPorts,
    pub(super) status: watch::Sender<Status>,
    /// The tag of all the radio's responses, so that a repeated request gets the same response.
    tag: String,
    dialog: Mutex<Option<Dialog>>,
    /// The Call-ID of the latest alert, by which a repeated copy is recognised.
    latest_alert: Mutex<String>,
}

impl Session {
    pub(super) fn new(endpoint: &Arc<Endpoint>, user: &str, ports: MediaPorts) -> Arc<Self> {
        let session = Arc::new(Self {
            endpoint: endpoint.clone(),
            contact: format!("<sip:{user}@{}>;{}", endpoint.address, FEATURE_TAGS.join(";")),
            ports,
            status: watch::Sender::default(),
            tag: unique_token(),
            dialog: Mutex::default(),
            latest_alert: Mutex::default(),
        });
        endpoint.attach(user, &session);
        session
    }

    /// Starts the call that the router has accepted with the 2xx `response`.
    pub(super) fn start_outgoing_call(&self, response: &Message) -> Result<Call> {
        let parts = Parts::of(response)?;
        let answer = parts.text(SDP).context("the router's 200 has no SDP")?;
        let call = Call {
            router: sdp::router_ports(answer).context("the router refused speech or the floor")?,
            is_granted: sdp::grants_floor(answer),
            answered_at: Instant::now(),
        };
        *lock(&self.dialog) = Some(Dialog {
            call_id: response.call_id().into(),
            local: response.header("From").unwrap_or_default().into(),
            remote: response.header("To").unwrap_or_default().into(),
            target: response.address("Contact").context("the 200 has no Contact")?.uri.into(),
            sequence: response.cseq().map_or(0, |(sequence, _)| sequence),
            unacknowledged: None,
        });
        self.set_call(Some(call));
        Ok(call)
    }

    /// Ends the radio's call, and returns the BYE that says so. Returns `None` if there is no call.
    pub(super) fn end_call(&self) -> Option<Message> {
        self.status.borrow().call?;
        self.set_call(None);
        let mut dialog = lock(&self.dialog);
        let dialog = dialog.as_mut()?;
        dialog.sequence += 1;
        let bye = Message::request("BYE", &dialog.target)
            .with("Max-Forwards", 70)
            .with("From", &dialog.local)
            .with("To", &dialog.remote)
            .with("Call-ID", &dialog.call_id)
            .with("CSeq", format_args!("{} BYE", dialog.sequence));
        Some(bye)
    }

    pub(super) fn handle_request(self: Arc<Self>, request: &Message) {
        let mut dialog = lock(&self.dialog);
        let own = dialog.as_mut().filter(|dialog| dialog.call_id == request.call_id());
        let status = match (request.method(), own) {
            ("ACK", own) => {
                if let Some(call) = own.and_then(|dialog| dialog.unacknowledged.take()) {
                    self.set_call(Some(call));
                }
                return;
            }
            (_, None) if request.tag("To").is_some() => 481,
            ("INVITE", own) => match self.accept(request) {
                Some((response, new)) => {
                    self.endpoint.send(&response);
                    if own.is_none() {
                        *dialog = Some(new);
                        tokio::spawn(self.clone().repeat_until_acknowledged(response));
                    }
                    return;
                }
                None => 488,
            },
            ("BYE", Some(own)) => {
                own.unacknowledged = None;
                self.set_call(None);
                200
            }
            ("MESSAGE", _) => {
                self.count_alert(request);
                200
            }
            // A CANCEL always comes too late to change anything (RFC 3261 section 9.2).
            ("CANCEL" | "UPDATE" | "OPTIONS", _) => 200,
            _ => 405,
        };
        self.endpoint.send(&request.response(status, &self.tag));
    }

    /// Returns the 200 for an INVITE with a usable offer, and the dialog that a first one starts.
    fn accept(&self, invite: &Message) -> Option<(Message, Dialog)> {
        let parts = Parts::of(invite).ok()?;
        let offer = parts.text(SDP)?;
        let (sequence, _) = invite.cseq()?;
        let answer = Part::new(SDP, sdp::answer(self.ports, sequence.saturating_add(1), offer)?);
        let response =
            invite.response(200, &self.tag).with("Contact", &self.contact).with_parts(&[answer]);
        let router = sdp::router_ports(offer)?;
        let dialog = Dialog {
            call_id: invite.call_id().into(),
            local: response.header("To")?.into(),
            remote: invite.header("From")?.into(),
            target: invite.address("Contact")?.uri.into(),
            sequence: 0,
            unacknowledged: Some(Call { router, is_granted: false, answered_at: Instant::now() }),
        };
        Some((response, dialog))
    }

    /// Repeats the 200 of an invitation until its ACK comes (RFC 3261 section 13.3.1.4).
    async fn repeat_until_acknowledged(self: Arc<Self>, response: Message) {
        let is_waiting = |dialog: &Dialog| {
            dialog.call_id == response.call_id() && dialog.unacknowledged.is_some()
        };
        let start = Instant::now();
        let mut interval = T1;
        while start.elapsed() < TRANSACTION_TIMEOUT {
            tokio::time::sleep(interval).await;
            if !lock(&self.dialog).as_ref().is_some_and(is_waiting) {
                return;
            }
            self.endpoint.send(&response);
            interval = T2.min(interval * 2);
        }
    }

    fn count_alert(&self, message: &Message) {
        let Ok(info) = Parts::of(message).and_then(|parts| Info::of(&parts)) else { return };
        let mut latest = lock(&self.latest_alert);
        let is_receipt = info.alert_received.is_some();
        if info.alert == Some(true) && !is_receipt && *latest != message.call_id() {
            *latest = message.call_id().into();
            self.status.send_modify(|status| status.alerts += 1);
        }
    }

    fn set_call(&self, call: Option<Call>) {
        self.status.send_modify(|status| status.call = call);
    }
}
