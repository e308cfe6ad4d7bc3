//! The types that requests take and replies return, as they also appear in JSON.
//!
//! Every struct may gain fields, so build one from its `Default`, or from JSON.
//!
//! Each type states its OpenAPI name with `#[schema(as = ...)]`. Generated clients depend on that
//! name, so it stays the same when the Rust type is renamed.

mod affiliation;
mod area;
mod bearer;
mod call;
mod diagnosis;
mod floor;
mod format;
mod group;
mod incident;
mod listing;
mod message;
mod outline;
mod parameters;
mod partner;
mod private_call;
mod sip;
pub(crate) mod trunk;
mod user;

pub use affiliation::{
    Affiliation, AffiliationChange, AffiliationResult, ChangeMode, ChangeReport, Negotiation,
    ServiceChoice,
};
pub use area::{AlertArea, Area, Position};
pub use bearer::{
    Announcement, Bearer, BearerState, Coverage, Fec, FecBy, Grant, Listener, ListeningStatus,
    Mapping, Pin, Ports, Repair,
};
pub use call::{CallView, Join, LegChange, LegView};
pub(crate) use call::{Leg, LegTransport, NatMapping, PacketSource, Target};
pub use diagnosis::{Diagnosis, Finding, Inquiry, Severity};
pub use floor::FloorRules;
pub use format::{BearerKeys, Format, Key};
pub(crate) use format::{Formats, NegotiatedMedia, PerStream, stable_hash};
pub use group::{Audience, Broadcast, Group, Member, OffNetwork, Service, Services};
pub use incident::{Alert, AlertRequest, Condition, OnBehalfOf, Regroup};
pub(crate) use listing::KeyRange;
pub use listing::{Fleet, FleetAction, FleetChange, FleetOptions, FleetReport, Page, Paging};
pub use message::{Disposition, Message, Receipt};
pub(crate) use parameters::{
    Allowance, BANDWIDTH, CHANNELS, CodecRules, Limit, MAX_PTIME, MODE_CHANGE_PERIOD, Parameters,
    Strictness,
};
pub(crate) use partner::MigrationCredential;
pub use partner::{
    ClientAccess, LocalSettings, Migration, MigrationRequest, MigrationState, Partner,
    PartnerRight, TrunkState,
};
pub use private_call::{AnswerMode, CallState, Decision, PrivateCall, PrivateCallSetup};
pub use sip::{
    CallType, Callee, Dial, Dialled, Dialog, Invitation, PasswordHash, Registration,
    RegistrationView, Roster, Session, Signal, SipPassword, SipState, Subscription,
};
pub(crate) use sip::{DialogRole, GroupCall, LegDialog};
pub use user::{Activation, Alias, Credential, Digest, Permission, Presentation, User};

/// The earlier name of [`OnBehalfOf`].
pub use incident::OnBehalfOf as Declaration;
/// The earlier name of [`FleetAction`].
pub use listing::FleetAction as Step;
/// The earlier name of [`PartnerRight`].
pub use partner::PartnerRight as Right;
/// The earlier name of [`Decision`].
pub use private_call::Decision as Answer;

use crate::refusal::{Result, require};

/// The longest free text, such as an organisation's name, in bytes.
const MAX_TEXT_LEN: usize = 255;
/// The longest list of IDs in a document, apart from a group's members.
pub(crate) const MAX_LIST_LEN: usize = 10_000;
/// The longest list of permissions, rights or partners.
pub(crate) const MAX_SHORT_LIST_LEN: usize = 256;

/// Refuses a list that is too long. Stored documents are not checked, so they always load.
pub(crate) fn check_len(field: &str, len: usize, most: usize) -> Result {
    require!(len <= most, Invalid, "`{field}` may have at most {most} items, and has {len}");
    Ok(())
}

/// Refuses free text that is too long or holds a control character.
pub(crate) fn check_text(field: &str, text: Option<&str>) -> Result {
    let text = text.unwrap_or_default();
    require!(text.len() <= MAX_TEXT_LEN, Invalid, "`{field}` is longer than {MAX_TEXT_LEN} bytes");
    require!(!text.contains(char::is_control), Invalid, "`{field}` holds a control character");
    Ok(())
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

fn is_true(value: &bool) -> bool {
    *value
}

fn default_true() -> bool {
    true
}

/// Declares public structs that are written as JSON. Each is non-exhaustive, has an OpenAPI schema,
/// and leaves out its fields that are `None`.
macro_rules! documents {
    ($($(#[$meta:meta])* pub struct $name:ident $body:tt)*) => {$(
        #[serde_with::skip_serializing_none]
        #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
        #[non_exhaustive]
        $(#[$meta])*
        pub struct $name $body
    )*};
}
use documents;
