//! Regroups from a preconfigured group (TS 24.379 16).

use mcx_control::model::Regroup;
use mcx_control::{Code, GroupId, Refusal, Request, UserId};
use serde_json::json;

use super::{Accepted, Notification, Sender, document, parse_id};
use crate::protocol::sip::info::Info;
use crate::protocol::sip::regroup::{Action, RegroupBody};
use crate::server::sip::rejection::Rejection;

/// The most users that a notice lists. Past that it names only its recipient, since the whole list
/// would be sent to each of them.
const MAX_LISTED_USERS: usize = 100;

pub(super) async fn receive(sender: Sender<'_>, body: &str) -> Result<Accepted, Rejection> {
    let RegroupBody { uri, action } = RegroupBody::parse(body)?;
    let id: GroupId = parse_id("mcptt-regroup-uri", &uri)?;
    match action {
        Action::Create { preconfigured_group, groups, users } => {
            let regroup = document(json!({
                "id": id,
                "template": preconfigured_group,
                "groups": groups,
                "users": users,
            }))?;
            sender.ask(Request::FormRegroup(regroup)).await.map_err(creation_refused)?
        }
        Action::Remove => sender.ask(Request::CancelRegroup(id)).await.map_err(removal_refused)?,
    };
    Ok(Accepted::new(200))
}

fn creation_refused(refusal: Refusal) -> Rejection {
    let warning = match refusal.code {
        Code::NotPermitted => 160,
        Code::AlreadyRegrouped => 148,
        Code::Conflict => 165,
        _ => return refusal.into(),
    };
    Rejection::new(403).warning(warning, refusal.detail)
}

fn removal_refused(refusal: Refusal) -> Rejection {
    let warning = match refusal.code {
        Code::NotPermitted => 161,
        Code::UnknownGroup => 163,
        Code::InUse => 169,
        _ => return refusal.into(),
    };
    Rejection::new(403).warning(warning, refusal.detail)
}

pub(super) fn formed(regroup: &Regroup, to: &UserId) -> Notification {
    let is_short = regroup.users.len() <= MAX_LISTED_USERS;
    let users = if is_short { &regroup.users } else { std::slice::from_ref(to) };
    let action = Action::Create {
        preconfigured_group: regroup.template.to_string(),
        groups: regroup.groups.iter().map(GroupId::to_string).collect(),
        users: users.iter().map(UserId::to_string).collect(),
    };
    notice(&regroup.id, action, regroup.by.as_ref(), to)
}

pub(super) fn removed(id: &GroupId, by: Option<&UserId>, to: &UserId) -> Notification {
    notice(id, Action::Remove, by, to)
}

fn notice(id: &GroupId, action: Action, by: Option<&UserId>, to: &UserId) -> Notification {
    let info = Info { calling_user: by.map(UserId::to_string), ..Info::default() };
    Notification::new(to, info).with(RegroupBody { uri: id.to_string(), action }.to_part())
}
