//! SIP MESSAGE in both directions. A client's MESSAGE becomes requests to control, and control's
//! events become MESSAGEs to clients, so SIP users share everything with all other users.
//!
//! Nothing here keeps state, and only bodies are read and written. The server deals with headers.

mod bearers;
mod emergency;
mod location;
mod regroups;
mod short_data;
#[cfg(test)]
mod tests;

use std::str::FromStr;

use mcx_control::model::{Receipt, Service};
use mcx_control::{Actor, Event, IdError, Refusal, Reply, Request, UserId};
use mcx_dataplane::Urgency;
use serde::de::DeserializeOwned;

pub(super) use self::short_data::announce_report;
use super::control_port::ControlPort;
use super::rejection::Rejection;
use crate::protocol::sip::BodyError;
use crate::protocol::sip::info::Info;
use crate::protocol::sip::location::{MCDATA_LOCATION, MCPTT_LOCATION};
use crate::protocol::sip::mbms::MBMS_USAGE;
use crate::protocol::sip::multipart::{Part, Parts};
use crate::protocol::sip::regroup::REGROUP;
use crate::protocol::sip::sds::{PAYLOAD_TYPE, SIGNALLING_TYPE};

const MIKEY: &str = "application/mikey";

/// One MESSAGE to a client. The server adds all headers.
#[derive(Debug)]
pub(super) struct Notification {
    pub(super) service: Service,
    pub(super) parts: Vec<Part>,
    pub(super) urgency: Urgency,
}

impl Notification {
    /// Creates a MESSAGE whose first part is `info`, addressed to the user `to`.
    fn new(to: &UserId, info: Info) -> Self {
        let service = if info.is_data { Service::Data } else { Service::Ptt };
        let info = Info { request_uri: Some(to.to_string()), ..info };
        Self { service, parts: vec![info.to_part()], urgency: Urgency::Normal }
    }

    fn with(mut self, part: Part) -> Self {
        self.parts.push(part);
        self
    }

    fn with_urgency(self, urgency: Urgency) -> Self {
        Self { urgency, ..self }
    }
}

/// The outcome of a MESSAGE that was carried out.
#[derive(Debug)]
pub(super) struct Accepted {
    pub(super) status: u16,
    /// The MESSAGEs for the sender, which follow the response.
    pub(super) notifications: Vec<Notification>,
}

impl Accepted {
    fn new(status: u16) -> Self {
        Self { status, notifications: Vec::new() }
    }
}

/// The user whose MESSAGE is being carried out, and in whose name control is asked.
#[derive(Clone, Copy)]
struct Sender<'a> {
    control: &'a dyn ControlPort,
    user: &'a UserId,
}

impl Sender<'_> {
    async fn ask(self, request: Request) -> Result<Reply, Refusal> {
        self.control.ask(Actor::User(self.user.clone()), request).await
    }
}

/// What a MESSAGE is for, which only its bodies tell.
#[derive(PartialEq, Eq)]
enum Purpose {
    ShortData,
    Regroup,
    BearerReport,
    Emergency,
    LocationReport,
}

impl Purpose {
    /// An info goes with every kind of body, and a location with an alert, so the order matters.
    fn of(parts: &Parts, info: &Info) -> Option<Self> {
        let has = |content_type| parts.get(content_type).is_some();
        if has(SIGNALLING_TYPE) || has(PAYLOAD_TYPE) {
            Some(Self::ShortData)
        } else if has(REGROUP) {
            Some(Self::Regroup)
        } else if has(MBMS_USAGE) {
            Some(Self::BearerReport)
        } else if info.alert.or(info.emergency).or(info.imminent_peril).is_some() {
            Some(Self::Emergency)
        } else if has(MCPTT_LOCATION) || has(MCDATA_LOCATION) {
            Some(Self::LocationReport)
        } else if info.is_data {
            Some(Self::ShortData)
        } else {
            None
        }
    }
}

/// Whether a MESSAGE begins or ends an emergency. Both count, so that neither overtakes the other.
pub(super) fn is_urgent(parts: &Parts) -> bool {
    Info::of(parts).is_ok_and(|info| Purpose::of(parts, &info) == Some(Purpose::Emergency))
}

/// Carries out a MESSAGE from `user`, who has been authenticated.
pub(super) async fn receive(
    control: &dyn ControlPort,
    user: &UserId,
    parts: &Parts,
) -> Result<Accepted, Rejection> {
    let info = Info::of(parts)?;
    let purpose = Purpose::of(parts, &info);
    // An alert that can be read is not held up by a key that comes with it.
    if parts.get(MIKEY).is_some() && purpose != Some(Purpose::Emergency) {
        return Err(Rejection::new(488).warning(136, "this server has no key management"));
    }
    let sender = Sender { control, user };
    match purpose {
        Some(Purpose::ShortData) => short_data::receive(sender, &info, parts).await,
        Some(Purpose::Regroup) => regroups::receive(sender, text(parts, REGROUP)?).await,
        Some(Purpose::BearerReport) => bearers::receive(sender, text(parts, MBMS_USAGE)?).await,
        Some(Purpose::Emergency) => emergency::receive(sender, &info, parts).await,
        Some(Purpose::LocationReport) => location::receive(sender, parts).await,
        None if info == Info::default() => {
            Err(Rejection::new(415).cause("the MESSAGE has no body that is served"))
        }
        None => Err(Rejection::not_allowed("a kind of MESSAGE that is not served")),
    }
}

/// Whether [`announce`] makes a MESSAGE of this event for anybody.
pub(super) fn is_announced(event: &Event) -> bool {
    matches!(
        event,
        Event::Alert(_)
            | Event::AlertCancelled { .. }
            | Event::AlertAreaEntered { .. }
            | Event::AlertAreaLeft { .. }
            | Event::ConditionSet { .. }
            | Event::ConditionCancelled { .. }
            | Event::Regrouped(_)
            | Event::RegroupLeft { .. }
            | Event::RegroupCancelled { .. }
            | Event::BearerAnnounced(_)
            | Event::BearerWithdrawn { .. }
            | Event::Message(_)
    )
}

/// Returns the MESSAGE that tells `to` of an event. `Event::MessageReport` needs control, and has
/// [`announce_report`] instead.
pub(super) fn announce(event: &Event, to: &UserId) -> Option<Notification> {
    match event {
        Event::Regrouped(regroup) => Some(regroups::formed(regroup, to)),
        Event::RegroupLeft { id, .. } => Some(regroups::removed(id, None, to)),
        Event::RegroupCancelled { id, by, .. } => Some(regroups::removed(id, by.as_ref(), to)),
        Event::BearerAnnounced(announcement) => bearers::announced(announcement, to),
        Event::BearerWithdrawn { tmgi, .. } => Some(bearers::withdrawn(*tmgi, to)),
        Event::Message(message) => short_data::announce(message, to),
        _ => emergency::announce(event, to),
    }
}

/// Returns the request to make as `to` once their client has accepted the MESSAGE for an event.
pub(super) fn after_delivery(event: &Event, to: &UserId) -> Option<Request> {
    let Event::Message(message) = event else { return None };
    Some(Request::ReportOnMessage(message.id?, to.clone(), Receipt::default()))
}

/// Returns the MESSAGE that tells a client when to report its location.
pub(super) fn location_configuration(to: &UserId) -> Notification {
    Notification::new(to, Info::default()).with(location::CONFIGURATION.to_part())
}

fn text<'a>(parts: &'a Parts, content_type: &str) -> Result<&'a str, BodyError> {
    let text = parts.text(content_type);
    text.ok_or_else(|| BodyError::malformed(format!("the {content_type} part is not UTF-8")))
}

/// Reads the ID of a user or a group from the text of the named element.
fn parse_id<Id: FromStr<Err = IdError>>(element: &str, text: &str) -> Result<Id, BodyError> {
    text.parse().map_err(|error| BodyError::malformed(format!("{element}: {error}")))
}

/// Builds one of control's documents that has no default, and so can only be built from JSON.
fn document<T: DeserializeOwned>(json: serde_json::Value) -> Result<T, BodyError> {
    serde_json::from_value(json).map_err(|error| BodyError::malformed(error.to_string()))
}
