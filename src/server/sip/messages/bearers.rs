//! Announcements of multicast bearers, and clients' reports on them (TS 24.379 14).

use mcx_control::model::{Announcement, ListeningStatus, Service};
use mcx_control::{Code, Request, Tmgi, UserId};
use serde_json::json;

use super::{Accepted, Notification, Sender, document};
use crate::protocol::sip::info::Info;
use crate::protocol::sip::mbms;
use crate::protocol::sip::multipart::{Part, SDP};
use crate::server::sip::rejection::Rejection;

/// Passes on the status of every bearer in a report, even if that of one is refused.
pub(super) async fn receive(sender: Sender<'_>, body: &str) -> Result<Accepted, Rejection> {
    let mut first_refusal = None;
    for (tmgi, status) in mbms::parse_report(body)? {
        let report = document(json!({ "status": status }))?;
        let request = Request::ReportListening(tmgi, sender.user.clone(), report);
        let Err(refusal) = sender.ask(request).await else { continue };
        // A client answers the withdrawal of a bearer with this report, when the bearer is gone.
        let is_expected = status == ListeningStatus::NotListening && refusal.code == Code::NotFound;
        if !is_expected {
            first_refusal.get_or_insert(refusal);
        }
    }
    match first_refusal {
        Some(refusal) => Err(refusal.into()),
        None => Ok(Accepted::new(200)),
    }
}

pub(super) fn announced(announcement: &Announcement, to: &UserId) -> Option<Notification> {
    let Announcement { tmgi, port, service_areas, sdp, .. } = announcement;
    if announcement.service != Service::Ptt {
        return None;
    }
    // A SIP client cannot be given the bearer's keys, and so must stay on unicast or go back to it.
    if announcement.keyed {
        return Some(withdrawn(*tmgi, to));
    }
    let general_purpose = format!("m=application {port} ");
    let mut media = sdp.lines().filter(|line| line.starts_with("m="));
    let line = 1 + media.position(|line| line.starts_with(&general_purpose))?;
    let notification = Notification::new(to, Info::default()).with(Part::new(SDP, sdp.clone()));
    Some(notification.with(mbms::announcement(*tmgi, service_areas, line)))
}

pub(super) fn withdrawn(tmgi: Tmgi, to: &UserId) -> Notification {
    Notification::new(to, Info::default()).with(mbms::withdrawal(tmgi))
}
