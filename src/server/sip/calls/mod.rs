//! Calls, each of which is one INVITE dialog, one leg in control and one task.
//!
//! A call begins in `dialling` if the client calls, and in `inviting` if control invites it. Both
//! lead to `established`. The task handles the client's requests and control's news one at a time,
//! which settles messages that cross.

mod dialling;
mod established;
mod inviting;
mod session_timer;

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;
use mcx_control::model::{Join, Session};
use mcx_control::{CallSerial, Cause, Event, PrivateCallId, UserId};
use mcx_dataplane::{LegId, Urgency};
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use self::session_timer::SessionTimer;
use super::dialog::Dialog;
use super::flow::Hop;
use super::rejection::Rejection;
use super::server::Server;
use super::transactions::Incoming;
use crate::protocol::sip::header;
use crate::protocol::sip::message::Message;
use crate::protocol::sip::uri::Uri;

/// How long the progress of a call is kept for a caller who has not yet asked for it.
const PROGRESS_LIFETIME: Duration = Duration::from_secs(40);
const MAX_STRAY_BYES: usize = 16;

/// What control stores with a leg.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Stored {
    dialog: Dialog,
    /// Whether the client is a plain phone, which is sent no XML.
    is_plain: bool,
    /// The `session-type` of the call's info.
    session_type: String,
    timer: Option<SessionTimer>,
    /// Whether the caller has yet to show that it got the answer to its INVITE.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_unconfirmed: bool,
}

/// What a call's task is told.
enum Input {
    Request(Incoming),
    /// Control has ended the leg, or withdrawn the invitation.
    Ended(Cause),
    /// A condition of the call's group has begun or ended.
    Condition(Condition),
    /// The client is to be asked whether it still has the call.
    Probe,
}

#[derive(Clone)]
struct Condition {
    urgency: Urgency,
    is_set: bool,
    by: Option<UserId>,
}

/// How far the other side of a new call has come.
#[derive(Clone)]
enum Progress {
    Calling,
    Ringing,
    Answered,
    Refused(Rejection),
}

/// Names a call of control's, whichever group a leg joined it by.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum SessionKey {
    Group(CallSerial),
    Private(PrivateCallId),
}

impl SessionKey {
    fn of(session: &Session) -> Option<Self> {
        match session {
            Session::Group { call, .. } => Some(Self::Group(*call)),
            Session::Private(call) => Some(Self::Private(*call)),
            _ => None,
        }
    }
}

/// Returns the token that makes the router's Contact a session identity (TS 24.379 4.5).
fn session_token(session: &Session) -> String {
    match SessionKey::of(session) {
        Some(SessionKey::Group(call)) => call.0.to_string(),
        Some(SessionKey::Private(call)) => format!("private-{call}"),
        None => String::new(),
    }
}

/// Returns the group call that a session identity names.
pub(super) fn session_in(uri: &str) -> Option<CallSerial> {
    Uri::parse(uri)?.parameter("mcptt-session")?.parse().ok().map(CallSerial)
}

/// How the rest of the server reaches a call's task.
struct Entry {
    user: UserId,
    inputs: mpsc::UnboundedSender<Box<Input>>,
    /// The call, once it is known.
    session: Option<Session>,
    /// The client's tag, once it is known.
    remote_tag: Option<String>,
}

#[derive(Default)]
pub(super) struct Calls {
    /// Keyed by the router's tag.
    entries: RefCell<HashMap<String, Entry>>,
    by_user: RefCell<HashMap<UserId, Vec<String>>>,
    invitations: RefCell<HashMap<LegId, String>>,
    progress: RefCell<HashMap<SessionKey, (Instant, watch::Sender<Progress>)>>,
    stray_byes: Cell<usize>,
}

/// A task's end of its [`Entry`], which is removed when this is dropped.
struct Mailbox {
    server: Rc<Server>,
    tag: String,
    inputs: mpsc::UnboundedReceiver<Box<Input>>,
    /// The requests that have overtaken the client's success response, and wait for it.
    deferred: Vec<Incoming>,
}

impl Mailbox {
    fn open(server: &Rc<Server>, tag: &str, user: &UserId, session: Option<Session>) -> Self {
        let (sender, inputs) = mpsc::unbounded_channel();
        let mut entries = server.calls.entries.borrow_mut();
        entries.insert(
            tag.into(),
            Entry { user: user.clone(), inputs: sender, session, remote_tag: None },
        );
        server.calls.by_user.borrow_mut().entry(user.clone()).or_default().push(tag.into());
        server.metrics.dialogs.set(entries.len());
        Self { server: server.clone(), tag: tag.into(), inputs, deferred: Vec::new() }
    }

    fn describe(&self, session: &Session, dialog: &Dialog) {
        if let Some(entry) = self.server.calls.entries.borrow_mut().get_mut(&self.tag) {
            entry.session = Some(session.clone());
            entry.remote_tag = Some(dialog.remote_tag().into());
        }
    }

    async fn next(&mut self) -> Input {
        self.inputs.recv().await.map_or(Input::Ended(Cause::CallEnded), |input| *input)
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        let Calls { entries, by_user, .. } = &self.server.calls;
        let Some(entry) = entries.borrow_mut().remove(&self.tag) else { return };
        self.server.metrics.dialogs.set(entries.borrow().len());
        let mut by_user = by_user.borrow_mut();
        let tags = by_user.entry(entry.user.clone()).or_default();
        tags.retain(|tag| *tag != self.tag);
        if tags.is_empty() {
            by_user.remove(&entry.user);
        }
        // The requests that still wait have a transaction, and are owed a response.
        while let Ok(input) = self.inputs.try_recv() {
            if let Input::Request(incoming) = *input {
                self.deferred.push(incoming);
            }
        }
        for incoming in &self.deferred {
            self.server.abandon_transaction(incoming);
        }
    }
}

impl Calls {
    fn tell(&self, tag: &str, input: Input) {
        if let Some(entry) = self.entries.borrow().get(tag) {
            let _ = entry.inputs.send(input.into());
        }
    }

    pub(super) fn withdraw(&self, leg: LegId) {
        if let Some(tag) = self.invitations.borrow().get(&leg) {
            self.tell(tag, Input::Ended(Cause::CallEnded));
        }
    }

    /// Ends the call whose leg had this stored data.
    pub(super) fn end(&self, data: &str, cause: Cause) {
        if let Ok(stored) = serde_json::from_str::<Stored>(data) {
            self.tell(stored.dialog.local_tag(), Input::Ended(cause));
        }
    }

    pub(super) fn probe(&self, user: &UserId) {
        for tag in self.by_user.borrow().get(user).into_iter().flatten() {
            self.tell(tag, Input::Probe);
        }
    }

    pub(super) fn note_answer(&self, session: &Session) {
        self.progress(session).send_replace(Progress::Answered);
    }

    /// The called side may be ahead of the caller's task, so either of them makes the channel.
    fn progress(&self, session: &Session) -> watch::Sender<Progress> {
        let new = || (Instant::now(), watch::Sender::new(Progress::Calling));
        match SessionKey::of(session) {
            Some(key) => self.progress.borrow_mut().entry(key).or_insert_with(new).1.clone(),
            None => new().1,
        }
    }

    pub(super) fn sweep(&self) {
        let mut progress = self.progress.borrow_mut();
        progress.retain(|_, (made, own)| {
            own.receiver_count() > 0 || made.elapsed() < PROGRESS_LIFETIME
        });
    }

    /// Passes the beginning or the end of a condition to the user's calls in that group. Returns
    /// false if it is another event, or if there is no such call.
    pub(super) fn pass_condition(&self, user: &UserId, event: &Event) -> bool {
        let (group, condition) = match event {
            Event::ConditionSet { group, urgency, user, .. } => {
                (group, Condition { urgency: *urgency, is_set: true, by: Some(user.clone()) })
            }
            Event::ConditionCancelled { group, urgency, by, .. } => {
                (group, Condition { urgency: *urgency, is_set: false, by: by.clone() })
            }
            _ => return false,
        };
        let entries = self.entries.borrow();
        let by_user = self.by_user.borrow();
        let mut is_passed = false;
        for entry in by_user.get(user).into_iter().flatten().filter_map(|tag| entries.get(tag)) {
            if matches!(&entry.session, Some(Session::Group { group: own, .. }) if own == group) {
                is_passed |= entry.inputs.send(Input::Condition(condition.clone()).into()).is_ok();
            }
        }
        is_passed
    }
}

impl Server {
    /// Hands a request within a dialog to its call. Knowing the router's tag is its proof.
    pub(super) fn pass_to_call(&self, incoming: Incoming) {
        let tag = incoming.message.tag("To").unwrap_or_default().to_owned();
        let user = self.calls.entries.borrow().get(&tag).map(|entry| entry.user.clone());
        let allowed = user.ok_or_else(|| Rejection::new(481)).and_then(|user| {
            // A request in a call may be an upgrade, so it draws on the allowance for urgent ones.
            self.authenticator.limit_rate(&user, true)
        });
        match allowed {
            Ok(()) => {
                self.begin_transaction(&incoming);
                self.calls.tell(&tag, Input::Request(incoming));
            }
            Err(rejection) => self.reject_statelessly(&incoming, rejection),
        }
    }

    /// Handles a response that no transaction waits for. A success to an INVITE is repeated until
    /// it is acknowledged. If its call is gone, or another client has taken it, it is hung up too.
    pub(super) fn handle_stray_response(self: &Rc<Self>, hop: Hop, response: &Message) {
        let is_answer = response.is_success() && response.method() == "INVITE";
        let Some(mut dialog) = Dialog::of_answer(response, hop, self.now()).filter(|_| is_answer)
        else {
            return;
        };
        let is_wanted = self.calls.entries.borrow().get(dialog.local_tag()).is_some_and(|entry| {
            entry.remote_tag.as_ref().is_none_or(|tag| tag == dialog.remote_tag())
        });
        let mut ack = dialog.request("ACK");
        self.add_via(hop, &mut ack);
        self.send(hop, &ack);
        if !is_wanted {
            self.hang_up_stray(hop, dialog.request("BYE"));
        }
    }

    /// Sends a BYE for a dialog that the router does not have. Anybody can cause this, so only a
    /// few are repeated at a time.
    fn hang_up_stray(self: &Rc<Self>, hop: Hop, mut bye: Message) {
        let server = self.clone();
        if self.calls.stray_byes.get() < MAX_STRAY_BYES {
            self.calls.stray_byes.update(|count| count + 1);
            tokio::task::spawn_local(async move {
                server.request(hop, bye).await;
                server.calls.stray_byes.update(|count| count - 1);
            });
        } else {
            self.add_via(hop, &mut bye);
            self.send(hop, &bye);
        }
    }
}

/// Describes a leg by a client's SDP. `public_address` is where the client is seen behind a NAT.
fn join_with(sdp: &str, public_address: Option<IpAddr>) -> Join {
    let mut join = Join::default();
    join.sdp = Some(sdp.into());
    join.public_address = public_address;
    join.latch = public_address.is_some();
    // Clients of Release 13 lack this parameter, and drop floor messages with newer fields.
    join.release_13 = !sdp.contains("mc_floor_ssrc");
    join
}

/// Returns the address from which a client's media will come, if that is not the one in its SDP.
/// `seen_at` is where its signalling comes from, if a NAT has changed that.
fn media_behind_nat(sdp: &str, seen_at: Option<IpAddr>) -> Option<IpAddr> {
    let seen_at = seen_at?;
    let connection = sdp.lines().find_map(|line| line.trim().strip_prefix("c="));
    let declared = connection.and_then(|line| header::parse_ip(line.split_whitespace().nth(2)?));
    // Media of the other IP version does not pass the same NAT.
    declared.is_none_or(|declared| declared.is_ipv4() == seen_at.is_ipv4()).then_some(seen_at)
}
