//! Emergency alerts (TS 24.379 12.1), and a group's emergency and imminent peril for those who are
//! not in its call.

use mcx_control::model::{Alert, AlertRequest};
use mcx_control::{Code, Event, GroupId, Refusal, Reply, Request, UserId};
use mcx_dataplane::Urgency;

use super::{Accepted, Notification, Sender, location, parse_id};
use crate::protocol::sip::BodyError;
use crate::protocol::sip::info::Info;
use crate::protocol::sip::location::Coordinate;
use crate::protocol::sip::multipart::Parts;
use crate::server::sip::rejection::Rejection;

pub(super) async fn receive(
    sender: Sender<'_>,
    info: &Info,
    parts: &Parts,
) -> Result<Accepted, Rejection> {
    let group = info.request_uri.as_deref().map(|uri| parse_id("mcptt-request-uri", uri));
    let group = group.transpose()?;
    let result = if info.alert == Some(true) {
        raise_alert(sender, group, info, parts).await.map(|receipt| vec![receipt])
    } else {
        cancel(sender, group, info).await
    };
    match result {
        Ok(notifications) => Ok(Accepted { status: 200, notifications }),
        Err(rejection) if rejection.status == 403 => {
            Err(Rejection { parts: vec![unchanged_state(info).to_part()], ..rejection })
        }
        Err(rejection) => Err(rejection),
    }
}

/// The body of a 403, which has the opposite of the indicator that was asked for.
fn unchanged_state(request: &Info) -> Info {
    let mut info = Info { is_data: request.is_data, ..Info::default() };
    if let Some(alert) = request.alert {
        info.alert = Some(!alert);
    } else {
        info.emergency = request.emergency.map(|wanted| !wanted);
        info.imminent_peril = request.imminent_peril.map(|wanted| !wanted);
    }
    info
}

/// Raises the sender's alert, and returns their receipt.
async fn raise_alert(
    sender: Sender<'_>,
    group: Option<GroupId>,
    info: &Info,
    parts: &Parts,
) -> Result<Notification, Rejection> {
    let mut request = AlertRequest::default();
    request.group = group;
    // A location that is missing or cannot be read must not stop an alert.
    let coordinate = location::report_in(parts).ok().and_then(|report| report.coordinate);
    request.location = coordinate.map(location::position);
    match sender.ask(Request::RaiseAlert(request)).await {
        Ok(Reply::Alert(alert)) => Ok(receipt(sender.user, Some(&alert.group), info)),
        Ok(_) => Ok(receipt(sender.user, None, info)),
        // The standard sees a user who cannot be affiliated implicitly as not affiliated.
        Err(refusal) if refusal.code == Code::NotMember => {
            Err(Rejection::new(403).warning(120, refusal.detail))
        }
        Err(refusal) => Err(refusal.into()),
    }
}

/// Cancels whatever has a false indicator, and returns the MESSAGEs that tell the sender the
/// result.
async fn cancel(
    sender: Sender<'_>,
    group: Option<GroupId>,
    info: &Info,
) -> Result<Vec<Notification>, Rejection> {
    let indicators =
        [(Urgency::Emergency, info.emergency), (Urgency::ImminentPeril, info.imminent_peril)];
    let mut notifications = Vec::new();
    if info.alert == Some(false) {
        let user = match &info.originated_by {
            Some(originator) => parse_id("originated-by", originator)?,
            None => sender.user.clone(),
        };
        ask_to_cancel(sender, Request::CancelAlert(user)).await?;
        notifications.push(receipt(sender.user, group.as_ref(), info));
    } else if indicators.iter().any(|(_, indicator)| *indicator == Some(true)) {
        return Err(Rejection::not_allowed("an urgent call needing an INVITE"));
    } else if group.is_none() {
        return Err(BodyError::malformed("the info names no group").into());
    }
    for (urgency, indicator) in indicators {
        if indicator != Some(false) {
            continue;
        }
        let Some(group) = &group else { continue };
        let result = ask_to_cancel(sender, Request::CancelCondition(group.clone(), urgency)).await;
        // Once the alert is cancelled the MESSAGE has succeeded, whatever becomes of a condition.
        if info.alert.is_none() {
            result?;
        }
        notifications.extend(remaining_condition(sender, group, urgency).await);
    }
    Ok(notifications)
}

/// Cancelling what has already ended succeeds, or a client that missed the end would be stuck.
async fn ask_to_cancel(sender: Sender<'_>, request: Request) -> Result<(), Refusal> {
    match sender.ask(request).await {
        Err(refusal) if refusal.code != Code::NotFound => Err(refusal),
        _ => Ok(()),
    }
}

/// A client takes a 200 to mean that the condition is over. If another user's call keeps it up,
/// this returns the MESSAGE that says so.
async fn remaining_condition(
    sender: Sender<'_>,
    group: &GroupId,
    urgency: Urgency,
) -> Option<Notification> {
    let Ok(Reply::Conditions(page)) = sender.ask(Request::ListConditions(group.clone())).await
    else {
        return None;
    };
    let condition = page.items.iter().find(|condition| condition.urgency == urgency)?;
    Some(condition_notice(&condition.group, urgency, true, condition.users.first(), sender.user))
}

/// The MESSAGE that confirms an alert or its cancellation to its sender (TS 24.379 6.3.3.1.20).
fn receipt(to: &UserId, group: Option<&GroupId>, request: &Info) -> Notification {
    let info = Info {
        is_data: request.is_data,
        calling_user: Some(to.to_string()),
        calling_group: group.map(GroupId::to_string),
        alert: request.alert,
        originated_by: request.originated_by.clone(),
        client_id: request.client_id.clone(),
        alert_received: Some(true),
        ..Info::default()
    };
    Notification::new(to, info).with_urgency(Urgency::Emergency)
}

/// Users are not told of what they did themselves, since they have a response or a receipt for it.
pub(super) fn announce(event: &Event, to: &UserId) -> Option<Notification> {
    match event {
        Event::Alert(alert) if alert.user != *to => Some(alert_notice(alert, to)),
        Event::AlertCancelled { user, group, by, .. } if by.as_ref() != Some(to) => {
            let canceller = by.as_ref().unwrap_or(user);
            let info = Info {
                calling_user: Some(canceller.to_string()),
                calling_group: Some(group.to_string()),
                alert: Some(false),
                originated_by: (canceller != user).then(|| user.to_string()),
                ..Info::default()
            };
            Some(Notification::new(to, info).with_urgency(Urgency::Emergency))
        }
        Event::AlertAreaEntered { .. } | Event::AlertAreaLeft { .. } => {
            let is_inside = matches!(event, Event::AlertAreaEntered { .. });
            Some(Notification::new(to, Info { in_alert_area: Some(is_inside), ..Info::default() }))
        }
        Event::ConditionSet { group, urgency, user, .. } if user != to => {
            Some(condition_notice(group, *urgency, true, Some(user), to))
        }
        Event::ConditionCancelled { group, urgency, by, .. } if by.as_ref() != Some(to) => {
            Some(condition_notice(group, *urgency, false, by.as_ref(), to))
        }
        _ => None,
    }
}

fn alert_notice(alert: &Alert, to: &UserId) -> Notification {
    let info = Info {
        calling_user: Some(alert.user.to_string()),
        calling_group: Some(alert.group.to_string()),
        alert: Some(true),
        organisation: alert.organisation.clone(),
        ..Info::default()
    };
    let mut notification = Notification::new(to, info).with_urgency(Urgency::Emergency);
    if let Some(at) = alert.location {
        let coordinate = Coordinate { latitude: at.latitude, longitude: at.longitude };
        notification.parts.push(coordinate.to_emergency_report());
    }
    notification
}

fn condition_notice(
    group: &GroupId,
    urgency: Urgency,
    is_in_progress: bool,
    by: Option<&UserId>,
    to: &UserId,
) -> Notification {
    let mut info = Info {
        // Some clients stop reading if there is no calling user, so the group stands in for the
        // administrator.
        calling_user: Some(by.map_or(group.as_str(), UserId::as_str).into()),
        calling_group: Some(group.to_string()),
        ..Info::default()
    };
    if urgency == Urgency::Emergency {
        info.emergency = Some(is_in_progress);
    } else {
        info.imminent_peril = Some(is_in_progress);
    }
    Notification::new(to, info).with_urgency(urgency)
}
