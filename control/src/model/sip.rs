//! What control keeps for SIP clients: passwords, registrations, subscriptions, dialogs and
//! invitations. Control reads no SIP. Each `data` field belongs to the server, which needs it back
//! after a restart.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use mcx_dataplane::{LegId, Urgency, WorkerId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{AnswerMode, Join, LegView, Target, documents, is_default};
use crate::event::Cause;
use crate::ids::{
    CallSerial, GroupId, IdScope, PrivateCallId, Qualify, Timestamp, UserId, qualify,
};

/// What is kept of a user's SIP password: its hashes for each user name that a client may give.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SipPassword {
    /// One entry for each user name.
    pub hashes: Vec<PasswordHash>,
}

impl SipPassword {
    /// Creates a password from its hashes.
    pub fn new(hashes: Vec<PasswordHash>) -> Self {
        Self { hashes }
    }
}

/// The hashes of `username:realm:password` (RFC 7616 section 3.4.2), in lower-case hexadecimal.
/// Whoever has one can authenticate, so `Debug` hides them.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PasswordHash {
    /// The user name that was hashed.
    pub username: String,
    /// The MD5 hash.
    pub md5: String,
    /// The SHA-256 hash.
    pub sha256: String,
}

impl PasswordHash {
    /// Creates the entry for one user name.
    pub fn new(username: String, md5: String, sha256: String) -> Self {
        Self { username, md5, sha256 }
    }
}

impl fmt::Debug for PasswordHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PasswordHash").field("username", &self.username).finish_non_exhaustive()
    }
}

/// Where one of a user's SIP clients can be reached.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Registration {
    /// The user.
    pub user: UserId,
    /// What tells this client from the user's others.
    pub client: String,
    /// The client's contact, as operators are shown it. A change makes the registration a new one.
    pub contact: String,
    /// The IP address that the client registered from. Offers name the router's address of the same
    /// IP version, and the one that faces it. Without it they name the router's first address.
    pub address: Option<IpAddr>,
    /// When the registration ends unless it is refreshed.
    pub expires: Timestamp,
    /// Whether the client is authorised for the service, and so is invited to calls.
    pub is_invitable: bool,
    /// The server's own state.
    pub data: String,
    /// Orders a user's registrations by age. A refresh keeps it.
    pub(crate) serial: u64,
}

impl Registration {
    /// Creates a registration that has no contact and is not invitable.
    pub fn new(user: UserId, client: String, expires: Timestamp) -> Self {
        Self {
            user,
            client,
            contact: String::new(),
            address: None,
            expires,
            is_invitable: false,
            data: String::new(),
            serial: 0,
        }
    }
}

documents! {
    /// A SIP client's registration.
    #[schema(as = RegistrationView)]
    pub struct RegistrationView {
        /// The user.
        pub user: UserId,
        /// What tells this client from the user's others.
        pub client: String,
        /// Where the client asked to be reached.
        pub contact: String,
        /// When the registration ends unless it is refreshed.
        pub expires: Timestamp,
        /// Whether the client is authorised for the service, and so is invited to calls.
        pub authorised: bool,
    }
}

/// A client's subscription to events.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Subscription {
    /// The subscriber.
    pub user: UserId,
    /// What tells this subscription from the user's others.
    pub id: String,
    /// When the subscription ends unless it is refreshed.
    pub expires: Timestamp,
    /// The server's own state.
    pub data: String,
}

impl Subscription {
    /// Creates a subscription.
    pub fn new(user: UserId, id: String, expires: Timestamp, data: String) -> Self {
        Self { user, id, expires, data }
    }
}

/// How SIP clients come to be in a group's call (TS 23.379 10.6.2.3).
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
#[schema(as = CallType)]
pub enum CallType {
    /// The affiliated members are invited when somebody starts a call.
    Prearranged,
    /// Each member joins by themselves, and nobody is invited.
    Chat,
}

impl fmt::Display for CallType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A group call that has started and not yet ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct GroupCall {
    pub(crate) group: GroupId,
    pub(crate) call_type: CallType,
    pub(crate) caller: UserId,
    pub(crate) since: Timestamp,
}

/// The call that a dialog or an invitation belongs to.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Session {
    /// A group call.
    Group {
        /// The group that the leg joined, which may be merged into another group's call.
        group: GroupId,
        /// The call.
        call: CallSerial,
    },
    /// A private call.
    Private(PrivateCallId),
}

impl Session {
    pub(crate) fn target(&self) -> Target {
        match self {
            Self::Group { group, .. } => Target::ptt(group),
            Self::Private(id) => Target::Private(*id),
        }
    }

    pub(crate) fn group_call(&self) -> Option<CallSerial> {
        if let Self::Group { call, .. } = self { Some(*call) } else { None }
    }
}

/// The dialog of a leg, as it is stored with the leg.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LegDialog {
    pub(crate) session: Session,
    pub(crate) role: DialogRole,
    /// Whether joining affiliated the user, who is to be de-affiliated again on hanging up.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) holds_affiliation: bool,
    pub(crate) data: String,
    pub(crate) sdp: String,
}

/// How a leg with a dialog takes part in its call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum DialogRole {
    /// The leg is in a pre-arranged or a private call, and ends with it.
    Participant,
    /// The leg joined a chat call, and stays until it hangs up.
    Chat,
    /// The leg is a plain phone's, and stays until it hangs up.
    Phone,
}

/// A leg that was set up by SIP.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Dialog {
    /// The leg.
    pub leg: LegId,
    /// The leg's user.
    pub user: UserId,
    /// The call that the leg was set up for.
    pub session: Session,
    /// The server's own state.
    pub data: String,
    /// The router's latest offer or answer.
    pub sdp: String,
}

/// Everything that the SIP server needs after a restart. None of it is ever written as JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SipState {
    /// The registrations.
    #[serde(skip)]
    pub registrations: Vec<Registration>,
    /// The subscriptions.
    #[serde(skip)]
    pub subscriptions: Vec<Subscription>,
    /// The legs that have dialogs.
    #[serde(skip)]
    pub dialogs: Vec<Dialog>,
}

/// Whom a SIP client calls.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Callee {
    /// A group, in a pre-arranged call.
    Prearranged(GroupId),
    /// A group, in a chat call.
    Chat(GroupId),
    /// A group, from a plain phone. The call is pre-arranged unless the group is a chat group.
    Group(GroupId),
    /// A group call that is running.
    Rejoin(CallSerial),
    /// A user or a functional alias, in a private call.
    User(UserId, AnswerMode),
}

impl Qualify for Callee {
    fn qualify(&mut self, scope: &dyn IdScope) {
        match self {
            Self::Prearranged(group) | Self::Chat(group) | Self::Group(group) => {
                group.qualify(scope)
            }
            Self::User(user, _) => user.qualify(scope),
            Self::Rejoin(_) => {}
        }
    }

    fn collect_ids(&self, names: &mut Vec<String>) {
        match self {
            Self::Prearranged(group) | Self::Chat(group) | Self::Group(group) => {
                group.collect_ids(names)
            }
            Self::User(user, _) => user.collect_ids(names),
            Self::Rejoin(call) => call.collect_ids(names),
        }
    }
}

/// Starts or joins a call from a SIP client.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Dial {
    /// Whom the client calls.
    pub callee: Callee,
    /// The caller's leg. It must have `sdp`.
    pub join: Join,
    /// The server's own state of the dialog.
    pub data: String,
}

impl Dial {
    /// Creates the request.
    pub fn new(callee: Callee, join: Join, data: String) -> Self {
        Self { callee, join, data }
    }
}

/// The result of a [`Dial`].
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Dialled {
    /// The caller's leg, whose `sdp` is the answer.
    pub leg: LegView,
    /// The call that the leg is in.
    pub session: Session,
    /// Whether the call had started before.
    pub was_running: bool,
    /// Whether the caller is alone while others are being invited. [`Signal::Answered`] follows
    /// when one of them has joined.
    pub awaits_answer: bool,
}

/// Who is in a group call.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Roster {
    /// The call's own group.
    pub group: GroupId,
    /// The users who have a leg in the call, apart from discreet listeners, in order.
    pub users: Vec<UserId>,
}

/// The router's offer of a leg to a registered client.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Invitation {
    /// The ID that the leg will have.
    pub leg: LegId,
    /// The invited user.
    pub user: UserId,
    /// The [`Registration::client`] to invite.
    pub client: String,
    /// The call.
    pub session: Session,
    /// The user who started the call.
    pub caller: UserId,
    /// The call's urgency.
    pub urgency: Urgency,
    /// Whether the call is a broadcast.
    pub is_broadcast: bool,
    /// How the client is to answer. Only a private call rings.
    pub answer: AnswerMode,
    /// The router's offer.
    pub sdp: String,
    /// When the invitation counts as declined.
    pub expires: Timestamp,
    /// The worker whose ports the offer names.
    pub(crate) home: WorkerId,
    /// The serial number of the registration that is invited.
    pub(crate) registration: u64,
}

/// A change that the SIP server must tell its clients of.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Signal {
    /// A client is to be invited.
    Invite(Arc<Invitation>),
    /// An invitation has ended without becoming a leg.
    Withdraw(LegId),
    /// A leg that had a dialog has ended.
    DialogEnded {
        /// The leg.
        leg: LegId,
        /// The server's own state of the dialog.
        data: String,
        /// Why the leg ended.
        cause: Cause,
    },
    /// A member or the callee has joined a caller who was alone. The group is the call's own.
    Answered(Session),
    /// A leg has come or gone, or the call has ended.
    RosterChanged(CallSerial),
    /// A registration has expired or was removed.
    RegistrationEnded {
        /// The user.
        user: UserId,
        /// The [`Registration::client`].
        client: String,
    },
    /// A subscription has expired or was removed.
    SubscriptionEnded {
        /// The subscriber.
        user: UserId,
        /// The [`Subscription::id`].
        id: String,
    },
}

qualify! {
    SipPassword {}
    Registration { user }
    Subscription { user }
    Dial { callee, join }
    Cause {}
    super::Service {}
}
