//! Short data and its disposition notifications (TS 24.282 9.2.2 and 12).
//!
//! A SIP client's binary parts travel in `Message::sds`, and reach SIP receivers unchanged. For
//! anybody else's message the parts are made here, with a UUID from which its ID can be read back.
//!
//! A notification about such a message becomes a report to control. Control cannot find a message
//! by a UUID that a SIP client chose, so a notification about one of those is sent on as a message
//! of its own.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use mcx_control::model::{Disposition, Message, Receipt};
use mcx_control::{Code, Event, GroupId, MessageId, Refusal, Reply, Request, UserId};
use ring::digest::{SHA256, digest};
use serde_json::json;

use super::{Accepted, Notification, Sender, document, parse_id};
use crate::protocol::sip::BodyError;
use crate::protocol::sip::info::Info;
use crate::protocol::sip::multipart::{Part, Parts};
use crate::protocol::sip::sds::{
    Content, PAYLOAD_TYPE, SIGNALLING_TYPE, SdsError, Signalling, State, Uuid, Wanted,
};
use crate::protocol::sip::xml::{self, RESOURCE_LISTS};
use crate::server::sip::control_port::ControlPort;
use crate::server::sip::rejection::Rejection;

/// Octets 6 to 8 of the UUIDs that are made here: version 8, a mark, and the variant (RFC 9562
/// 5.8).
const OWN_UUID_MARK: [u8; 3] = [0x8d, 0x5d, 0x80];

/// What `Message::sds` holds. It is in the store, so its layout must stay: the length of the
/// signalling in two octets, the signalling, and the rest.
struct Original {
    signalling: Bytes,
    /// The payload of a message. For a notification, the group that it concerns, if there is one.
    rest: Bytes,
}

impl Original {
    fn encode(&self) -> Result<String, Rejection> {
        let Ok(length) = u16::try_from(self.signalling.len()) else {
            return Err(Rejection::new(403).warning(203, "the signalling part is too large"));
        };
        let octets = [&length.to_be_bytes()[..], &self.signalling, &self.rest].concat();
        Ok(BASE64_STANDARD.encode(octets))
    }

    /// Returns the parts that a message came with, and their parsed signalling.
    fn of(message: &Message) -> Option<(Self, Signalling)> {
        let octets = Bytes::from(BASE64_STANDARD.decode(message.sds.as_ref()?).ok()?);
        let (length, rest) = octets.split_first_chunk()?;
        let (signalling, rest) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
        let parsed = Signalling::parse(signalling).ok()?;
        let original =
            Self { signalling: octets.slice_ref(signalling), rest: octets.slice_ref(rest) };
        Some((original, parsed))
    }
}

/// Receivers believe the sender that the signalling names, so it must be the real one.
fn may_be_from(signalling: &Signalling, user: &UserId) -> bool {
    signalling.sender.as_ref().is_none_or(|named| {
        let without_scheme = user.as_str().strip_prefix("sip:").unwrap_or(user.as_str());
        named == user.as_str().as_bytes() || named == without_scheme.as_bytes()
    })
}

pub(super) async fn receive(
    sender: Sender<'_>,
    info: &Info,
    parts: &Parts,
) -> Result<Accepted, Rejection> {
    let body = required_part(parts, SIGNALLING_TYPE)?;
    let signalling = Signalling::parse(&body).map_err(unreadable)?;
    if !may_be_from(&signalling, sender.user) {
        return Err(Rejection::new(403).warning(200, "the signalling names another sender"));
    }
    match signalling.state {
        None => send_message(sender, info, parts, &signalling, body).await?,
        Some(state) => send_notification(sender, info, parts, &signalling, state, body).await?,
    }
    Ok(Accepted::new(202))
}

async fn send_message(
    sender: Sender<'_>,
    info: &Info,
    parts: &Parts,
    signalling: &Signalling,
    body: Bytes,
) -> Result<(), Rejection> {
    let payload = required_part(parts, PAYLOAD_TYPE)?;
    let mut message = new_message(Content::parse(&payload).map_err(unreadable)?, signalling)?;
    let is_for_group = match info.session_type.as_deref() {
        Some("group-sds") => true,
        Some("one-to-one-sds") => false,
        None => parts.get(RESOURCE_LISTS).is_none(),
        Some(_) => return Err(Rejection::not_allowed("a request-type that is not served")),
    };
    if is_for_group {
        let Some(group) = &info.request_uri else {
            return Err(Rejection::new(403).warning(199, "no MCData info names the group"));
        };
        message.group = Some(parse_id("mcdata-request-uri", group)?);
    } else {
        message.to = Some(receiver(parts)?);
    }
    message.in_reply_to = signalling.in_reply_to.and_then(id_in_uuid);
    message.reports = signalling.wanted != Wanted::default();
    message.sds = Some(Original { signalling: body, rest: payload }.encode()?);
    sender.ask(Request::SendMessage(message)).await.map_err(refused)?;
    Ok(())
}

async fn send_notification(
    sender: Sender<'_>,
    info: &Info,
    parts: &Parts,
    signalling: &Signalling,
    state: State,
    body: Bytes,
) -> Result<(), Rejection> {
    if let Some(id) = id_in_uuid(signalling.message) {
        let mut receipt = Receipt::default();
        receipt.status = match state {
            State::Undelivered => Disposition::Undelivered,
            State::Delivered => Disposition::Delivered,
            State::Read | State::DeliveredAndRead => Disposition::Read,
        };
        return match sender.ask(Request::ReportOnMessage(id, sender.user.clone(), receipt)).await {
            // A user may read a message long after it has expired.
            Err(refusal) if refusal.code != Code::NotFound => Err(refused(refusal)),
            _ => Ok(()),
        };
    }
    // This state is for the server alone (TS 24.282 12.2.2.1).
    if state == State::Undelivered {
        return Ok(());
    }
    let group = match &info.calling_group {
        Some(group) => parse_id::<GroupId>("mcdata-calling-group-id", group)?.to_string(),
        None => String::new(),
    };
    let mut message = new_message(Content::Binary(body.to_vec()), signalling)?;
    message.to = Some(receiver(parts)?);
    message.reports = false;
    message.sds = Some(Original { signalling: body, rest: group.into() }.encode()?);
    sender.ask(Request::SendMessage(message)).await.map_err(refused)?;
    Ok(())
}

fn new_message(content: Content, signalling: &Signalling) -> Result<Message, BodyError> {
    let conversation = signalling.conversation.to_string();
    document(match content {
        Content::Text(text) => json!({"conversation": conversation, "text": text}),
        Content::Binary(data) => {
            json!({"conversation": conversation, "data": BASE64_STANDARD.encode(data)})
        }
    })
}

fn required_part(parts: &Parts, content_type: &str) -> Result<Bytes, Rejection> {
    let missing = || Rejection::new(403).warning(199, format!("there is no {content_type} part"));
    parts.get(content_type).cloned().ok_or_else(missing)
}

/// The one user whom the resource list names.
fn receiver(parts: &Parts) -> Result<UserId, Rejection> {
    let list = parts.text(RESOURCE_LISTS).map(xml::resource_list).transpose()?;
    match list.as_deref() {
        Some([only]) => Ok(parse_id("entry", only)?),
        _ => Err(Rejection::new(403).warning(204, "a resource list must name one receiver")),
    }
}

fn unreadable(error: SdsError) -> Rejection {
    match error {
        SdsError::Protected => Rejection::new(403).warning(140, error),
        SdsError::MessageType(_) => Rejection::new(403).warning(100, error),
        _ => BodyError::malformed(error.to_string()).into(),
    }
}

fn refused(refusal: Refusal) -> Rejection {
    let warning = match refusal.code {
        Code::NotAffiliated => 120,
        Code::NotPermitted | Code::ServiceDisabled => 200,
        Code::TooLarge => 203,
        _ => return refusal.into(),
    };
    Rejection::new(403).warning(warning, refusal.detail)
}

pub(super) fn announce(message: &Message, to: &UserId) -> Option<Notification> {
    let from = message.from.as_ref()?;
    let (signalling, payload) = match Original::of(message) {
        Some((original, parsed)) if parsed.state.is_some() => {
            let group = String::from_utf8(original.rest.into()).ok();
            let group = group.and_then(|group| group.parse().ok());
            return Some(disposition(original.signalling, from, group.as_ref(), to));
        }
        Some((original, _)) => (original.signalling, original.rest),
        None => (own_signalling(message)?.to_bytes().into(), content(message)?.to_bytes().into()),
    };
    let request_type = if message.group.is_some() { "group-sds" } else { "one-to-one-sds" };
    let info =
        Info { session_type: Some(request_type.into()), ..data_info(from, message.group.as_ref()) };
    let notification = Notification::new(to, info).with(Part::new(SIGNALLING_TYPE, signalling));
    Some(notification.with(Part::new(PAYLOAD_TYPE, payload)))
}

/// Turns an `Event::MessageReport` into the notification that the message's sender `to` asked for.
///
/// A SIP client sends notifications of its own, so this is only for the reports of users who are
/// not registered by SIP.
pub(in crate::server::sip) async fn announce_report(
    control: &dyn ControlPort,
    event: &Event,
    to: &UserId,
) -> Option<Notification> {
    let Event::MessageReport { message: id, user, status, .. } = event else { return None };
    let reply = Sender { control, user: to }.ask(Request::GetMessage(*id)).await;
    let Ok(Reply::Message(message)) = reply else { return None };
    let (_, sent) = Original::of(&message)?;
    // A recipient may report reading without having reported delivery.
    let state = match (status, sent.wanted) {
        (Disposition::Read, Wanted { delivery: true, reading: true }) => State::DeliveredAndRead,
        (Disposition::Read, Wanted { reading: true, .. }) => State::Read,
        (Disposition::Read | Disposition::Delivered, Wanted { delivery: true, .. }) => {
            State::Delivered
        }
        _ => return None,
    };
    let now_s = std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let notification = Signalling {
        state: Some(state),
        application: sent.application,
        ..Signalling::new(now_s, sent.conversation, sent.message)
    };
    Some(disposition(notification.to_bytes().into(), user, message.group.as_ref(), to))
}

fn disposition(body: Bytes, from: &UserId, group: Option<&GroupId>, to: &UserId) -> Notification {
    Notification::new(to, data_info(from, group)).with(Part::new(SIGNALLING_TYPE, body))
}

fn data_info(from: &UserId, group: Option<&GroupId>) -> Info {
    Info {
        is_data: true,
        calling_user: Some(from.to_string()),
        calling_group: group.map(GroupId::to_string),
        ..Info::default()
    }
}

fn content(message: &Message) -> Option<Content> {
    match &message.text {
        Some(text) => Some(Content::Text(text.clone())),
        None => BASE64_STANDARD.decode(message.data.as_ref()?).ok().map(Content::Binary),
    }
}

/// Makes the signalling for a message that did not come by SIP. It is the same every time, so that
/// a client which gets the message twice can tell.
fn own_signalling(message: &Message) -> Option<Signalling> {
    let sent_ms = message.sent?.0;
    // The time keeps apart the messages of two stores, whose IDs both start at 1.
    let octets = [&sent_ms.to_be_bytes()[2..], &OWN_UUID_MARK, &message.id?.0.to_be_bytes()[1..]];
    let uuid = Uuid(octets.concat().try_into().ok()?);
    let wanted = Wanted { delivery: message.reports, reading: message.reports };
    Some(Signalling { wanted, ..Signalling::new(sent_ms / 1000, conversation(message)?, uuid) })
}

/// The ID in a UUID that [`own_signalling`] made.
fn id_in_uuid(uuid: Uuid) -> Option<MessageId> {
    let id = uuid.0[6..].strip_prefix(&OWN_UUID_MARK)?;
    Some(MessageId(id.iter().fold(0, |sum, &octet| sum << 8 | u64::from(octet))))
}

/// A conversation whose name is no UUID gets one by hashing. Without a name, all the messages of a
/// group, or of one sender, form one conversation.
fn conversation(message: &Message) -> Option<Uuid> {
    let name = match (&message.conversation, &message.group) {
        (Some(name), _) => name.as_str(),
        (None, Some(group)) => group.as_str(),
        (None, None) => message.from.as_ref()?.as_str(),
    };
    if let Ok(uuid) = name.parse() {
        return Some(uuid);
    }
    let mut octets: [u8; 16] = *digest(&SHA256, name.as_bytes()).as_ref().first_chunk()?;
    // These bits give the version, 8, and the variant.
    octets[6] = octets[6] & 0x0f | 0x80;
    octets[8] = octets[8] & 0x3f | 0x80;
    Some(Uuid(octets))
}
