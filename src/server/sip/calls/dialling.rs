//! A client calls: a group, a user, or a call that it has left (TS 24.379 10.1 and 11.1).

use std::rc::Rc;
use std::time::Duration;

use mcx_control::model::{AlertRequest, AnswerMode, Callee, Dial, Dialled, Session};
use mcx_control::{Cause, Code, GroupId, Refusal, Request, UserId};
use mcx_dataplane::Urgency;
use tokio::task::spawn_local;

use super::established::Call;
use super::session_timer::SessionTimer;
use super::{
    Input, Mailbox, Progress, Stored, join_with, media_behind_nat, session_in, session_token,
};
use crate::protocol::sip::info::Info;
use crate::protocol::sip::multipart::{Part, SDP};
use crate::protocol::sip::uri::Uri;
use crate::protocol::sip::xml;
use crate::server::control_thread::expect_reply;
use crate::server::sip::dialog::Dialog;
use crate::server::sip::dispatch::{ALLOW, UserRequest};
use crate::server::sip::registrar::to_stored;
use crate::server::sip::rejection::Rejection;
use crate::server::sip::server::Server;
use crate::server::sip::transactions::Incoming;

/// How long a caller waits for the first member of a group. The router holds no speech back, so
/// what is said before anybody has answered is lost.
const CONFIRMATION_TIMEOUT: Duration = Duration::from_millis(500);

pub(super) fn urgency_in(info: &Info) -> Urgency {
    match (info.emergency, info.imminent_peril) {
        (Some(true), _) => Urgency::Emergency,
        (_, Some(true)) => Urgency::ImminentPeril,
        _ => Urgency::Normal,
    }
}

/// Says in a refusal that the call has not become urgent (TS 24.379 6.3.3.1.14).
pub(super) fn with_refused_urgency(mut rejection: Rejection, urgency: Urgency) -> Rejection {
    if rejection.status == 403 && urgency > Urgency::Normal {
        let info = Info {
            emergency: (urgency == Urgency::Emergency).then_some(false),
            imminent_peril: (urgency == Urgency::ImminentPeril).then_some(false),
            ..Info::default()
        };
        rejection.parts.push(info.to_part());
    }
    rejection
}

/// Gives a refusal the warning that the standard has for this kind of call.
fn rejection_of(refusal: Refusal, callee: &Callee) -> Rejection {
    let (status, warning) = match (refusal.code, callee) {
        (Code::WrongCallType, Callee::Chat(_)) => (404, 117),
        (Code::WrongCallType, _) => (404, 118),
        (Code::NotPermitted, Callee::User(..)) => (403, 107),
        (Code::NotPermitted, Callee::Chat(_)) => (403, 106),
        (Code::NotPermitted, Callee::Rejoin(_)) => (403, 121),
        (Code::NotPermitted, _) => (403, 119),
        (Code::UnknownUser, Callee::User(..)) => (404, 145),
        (Code::Conflict, Callee::User(..)) => (486, 124),
        _ => return refusal.into(),
    };
    Rejection::new(status).warning(warning, refusal)
}

impl Server {
    /// Finds out whom an INVITE is for, and the `session-type` of that call.
    fn callee_of(&self, request: &UserRequest) -> Result<(Callee, &'static str), Rejection> {
        let UserRequest { incoming, parts, info, .. } = request;
        let message = &incoming.message;
        let group = |text: &str| Ok::<GroupId, Rejection>(text.parse()?);
        let dialled = self.id_of(message.uri()).unwrap_or_default();
        let is_for_psi = Some(&dialled) == self.id_of(&self.config.psi).as_ref();
        let named = info.request_uri.as_deref().or((!is_for_psi).then_some(dialled.as_str()));
        if Uri::parse(message.uri()).is_some_and(|uri| uri.parameter("mcptt-session").is_some()) {
            let call = session_in(message.uri()).ok_or_else(|| Rejection::new(404))?;
            return Ok((Callee::Rejoin(call), "prearranged"));
        }
        match (info.session_type.as_deref(), named) {
            (Some("private"), _) => {
                let listed = parts.text(xml::RESOURCE_LISTS).map(xml::resource_list).transpose()?;
                let callee = match (listed.as_deref(), named) {
                    (Some([only]), _) => only.as_str(),
                    (None, Some(named)) => named,
                    _ => {
                        return Err(
                            Rejection::new(403).warning(145, "unable to determine called party")
                        );
                    }
                };
                let mode = message.value("Priv-Answer-Mode").or(message.value("Answer-Mode"));
                let is_manual = mode.is_some_and(|mode| mode.eq_ignore_ascii_case("Manual"));
                let mode = if is_manual { AnswerMode::Manual } else { AnswerMode::Automatic };
                Ok((Callee::User(callee.parse::<UserId>()?, mode), "private"))
            }
            (Some("prearranged"), Some(named)) => {
                Ok((Callee::Prearranged(group(named)?), "prearranged"))
            }
            (Some("chat"), Some(named)) => Ok((Callee::Chat(group(named)?), "chat")),
            (None, Some(named)) => Ok((Callee::Group(group(named)?), "prearranged")),
            (None, None) => {
                Err(Rejection::not_allowed("this server having no pre-established sessions"))
            }
            (Some("prearranged" | "chat"), None) => {
                Err(Rejection::new(404).cause("the info names no group"))
            }
            (Some(_), _) => {
                Err(Rejection::not_allowed("this server having no such type of session"))
            }
        }
    }

    pub(in crate::server::sip) async fn dial(
        self: &Rc<Self>,
        request: &UserRequest,
    ) -> Result<(), Rejection> {
        let UserRequest { incoming, user, parts, info } = request;
        self.require_authorisation(request)?;
        let offer = parts
            .text(SDP)
            .ok_or_else(|| Rejection::new(488).cause("the INVITE has no SDP offer"))?;
        if offer.lines().any(|line| line.starts_with("m=message")) {
            return Err(Rejection::new(488)
                .warning(100, "function not allowed due to this server having no MSRP"));
        }
        let (callee, session_type) = self.callee_of(request)?;
        let stored = Stored {
            dialog: Dialog::answering(self, user, incoming)?,
            is_plain: *info == Info::default(),
            session_type: session_type.into(),
            timer: SessionTimer::requested(&incoming.message, self.config.min_expires_s)?,
            is_unconfirmed: true,
        };
        let urgency = urgency_in(info);
        if let Callee::Prearranged(group) | Callee::Chat(group) = &callee {
            self.raise_alert_of_call(user, group, info).await;
        }

        // The leg may end before control's reply is read, so the call must be known by then.
        let mut mailbox = Mailbox::open(self, stored.dialog.local_tag(), user, None);
        let mut join = join_with(offer, media_behind_nat(offer, incoming.public_address));
        join.urgency = urgency;
        let dial = Dial::new(callee.clone(), join, to_stored(&stored)?);
        let dialled = expect_reply!(self.ask_as(user, Request::Dial(dial)).await => Dialled);
        let dialled = dialled
            .map_err(|refusal| with_refused_urgency(rejection_of(refusal, &callee), urgency))?;
        mailbox.describe(&dialled.session, &stored.dialog);
        let contact = self.contact(incoming.hop, Some(&session_token(&dialled.session)));

        let mut conditions = Vec::new();
        let waited =
            self.wait_for_answer(incoming, &dialled, &contact, &mut mailbox, &mut conditions).await;
        let is_confirmed = match waited {
            Ok(is_confirmed) => is_confirmed,
            Err(rejection) => {
                let _ = self.report(Request::EndDialog(dialled.leg.id, Cause::Requested)).await;
                return Err(rejection);
            }
        };
        let mut response =
            incoming.dialog_response(200, &contact).with("Allow", ALLOW).with("Supported", "timer");
        response.add("P-Asserted-Identity", format_args!("<{}>", self.config.psi));
        if !is_confirmed {
            response.add("P-Answer-State", "Unconfirmed");
        }
        if dialled.was_running && matches!(callee, Callee::Prearranged(_)) {
            response.add("Warning", self.warning("123 MCPTT session already exists"));
        }
        if let Some(timer) = stored.timer {
            timer.add_to_response(&mut response);
        }
        let sdp = dialled.leg.sdp.clone().unwrap_or_default();
        let response = response.with_parts(&[Part::new(SDP, sdp.clone())]);
        let mut call =
            Call::new(mailbox, dialled.leg.id, user.clone(), dialled.session, stored, sdp);
        call.note_own_urgency(urgency);
        call.queue_conditions(conditions);
        call.accept(incoming, &response);
        spawn_local(call.run());
        Ok(())
    }

    /// Raises the alert that may come with an emergency call. The call goes on even if the user may
    /// not raise one. A false indicator cancels nothing, as some clients put it in every INVITE.
    pub(super) async fn raise_alert_of_call(&self, user: &UserId, group: &GroupId, info: &Info) {
        if info.alert == Some(true) {
            let mut alert = AlertRequest::default();
            alert.group = Some(group.clone());
            let _ = self.ask_as(user, Request::RaiseAlert(alert)).await;
        }
    }

    /// Waits until the caller may be answered. Returns whether anybody else is known to be there.
    async fn wait_for_answer(
        self: &Rc<Self>,
        incoming: &Incoming,
        dialled: &Dialled,
        contact: &str,
        mailbox: &mut Mailbox,
        conditions: &mut Vec<super::Condition>,
    ) -> Result<bool, Rejection> {
        let is_private = matches!(dialled.session, Session::Private(_));
        let mut progress = self.calls.progress(&dialled.session).subscribe();
        progress.mark_changed();
        let timeout = tokio::time::sleep(CONFIRMATION_TIMEOUT);
        tokio::pin!(timeout);
        let mut has_rung = false;
        loop {
            let mut should_ring = false;
            tokio::select! {
                biased;
                () = incoming.cancelled.notified() => return Err(Rejection::new(487)),
                Ok(()) = progress.changed(), if dialled.awaits_answer => {
                    match progress.borrow_and_update().clone() {
                        Progress::Calling => {}
                        Progress::Ringing => should_ring = true,
                        Progress::Answered => return Ok(true),
                        Progress::Refused(rejection) => return Err(rejection),
                    }
                }
                input = mailbox.next() => match input {
                    Input::Ended(Cause::TimedOut) => return Err(Rejection::new(408)),
                    Input::Ended(Cause::Rejected) => {
                        return Err(Rejection::new(480).warning(110, "user declined the call invitation"));
                    }
                    Input::Ended(_) => return Err(Rejection::new(480)),
                    Input::Probe => {}
                    Input::Condition(condition) => conditions.push(condition),
                    Input::Request(early) if early.message.method() == "BYE" => {
                        self.respond(&early, &early.response(200));
                        return Err(Rejection::new(487));
                    }
                    Input::Request(early) => self.reject(&early, Rejection::new(491)),
                },
                () = std::future::ready(()), if !dialled.awaits_answer => return Ok(true),
                // A callee that is not on SIP sends no 180, so the router does in its place.
                () = &mut timeout, if !has_rung => match is_private {
                    true => should_ring = true,
                    false => return Ok(false),
                },
            }
            if should_ring && !std::mem::replace(&mut has_rung, true) {
                self.respond(incoming, &incoming.dialog_response(180, contact));
            }
        }
    }
}
