//! Control invites a client: to a group's call, or as the callee of a private one (TS 24.379
//! 6.3.2.2 and 6.3.3.1).

use std::rc::Rc;
use std::sync::Arc;

use mcx_control::model::{AnswerMode, Invitation, Service, Session};
use mcx_control::{Cause, Request};
use mcx_dataplane::Urgency;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep_until};

use super::established::Call;
use super::session_timer::{PROPOSED_INTERVAL_S, SessionTimer};
use super::{
    Condition, Input, Mailbox, Progress, Stored, join_with, media_behind_nat, session_token,
};
use crate::protocol::sip::header;
use crate::protocol::sip::info::Info;
use crate::protocol::sip::message::Message;
use crate::protocol::sip::multipart::{Part, Parts, SDP};
use crate::protocol::sip::uri;
use crate::server::sip::dialog::{Dialog, resource_priority};
use crate::server::sip::dispatch::ALLOW;
use crate::server::sip::registrar::{Binding, to_stored};
use crate::server::sip::rejection::Rejection;
use crate::server::sip::server::{Server, random_token};
use crate::server::sip::transactions::{Outgoing, TRANSACTION_TIMEOUT};

/// An invitation that has no final response yet.
struct Pending {
    server: Rc<Server>,
    invitation: Arc<Invitation>,
    mailbox: Mailbox,
    /// The conditions that have changed since the invitation was made.
    conditions: Vec<Condition>,
    is_withdrawn: bool,
}

impl Server {
    pub(in crate::server::sip) fn invite(self: &Rc<Self>, invitation: Arc<Invitation>) {
        let tag = random_token();
        let leg = invitation.leg;
        let mailbox = Mailbox::open(self, &tag, &invitation.user, Some(invitation.session.clone()));
        self.calls.invitations.borrow_mut().insert(leg, tag);
        let server = self.clone();
        spawn_local(async move {
            server.pacer.turn(invitation.urgency).await;
            let pending = Pending {
                server: server.clone(),
                invitation,
                mailbox,
                conditions: Vec::new(),
                is_withdrawn: false,
            };
            let call = Box::pin(pending.run()).await;
            server.calls.invitations.borrow_mut().remove(&leg);
            if let Some(call) = call {
                spawn_local(call.run());
            }
        });
    }
}

fn session_type(session: &Session) -> &'static str {
    if matches!(session, Session::Private(_)) { "private" } else { "prearranged" }
}

/// Turns a callee's refusal into one for the caller, with its warning.
fn relayed(response: &Message) -> Rejection {
    // Any other status is about the router's own request, and would mislead the caller.
    let is_relayed = |status: &u16| [403, 408, 486, 488, 600, 603].contains(status);
    let status = response.status().filter(is_relayed).unwrap_or(480);
    let text = response.header("Warning").and_then(|own| own.split_once('"'));
    match text.map(|(_, text)| text.trim_end().trim_end_matches('"')) {
        Some(text) => Rejection::new(status).cause(text),
        None => Rejection::new(status),
    }
}

impl Pending {
    async fn run(mut self) -> Option<Call> {
        let server = self.server.clone();
        let invitation = self.invitation.clone();
        let user = &invitation.user;
        let registered = || server.registrar.get(user, &invitation.client);
        if invitation.urgency == Urgency::Normal || registered().is_none() {
            drop(server.lock_user(user).await);
        }
        while let Ok(input) = self.mailbox.inputs.try_recv() {
            self.handle(*input);
        }
        if self.is_withdrawn {
            return None;
        }
        let Some(binding) = registered() else {
            self.decline(Rejection::new(480), Cause::TimedOut).await;
            return None;
        };
        let from = match (&invitation.session, binding.is_mcptt) {
            (_, true) => server.config.psi.clone(),
            (Session::Group { group, .. }, false) => uri::from_id(group.as_str()),
            (_, false) => server.identity_uri(&invitation.caller),
        };
        let mut dialog = Dialog::calling(&server, &from, user, &binding, &self.mailbox.tag);
        server.metrics.invitations.add();
        let mut outgoing = server.start_request(binding.hop, self.request(&mut dialog, &binding));
        let response = self.final_response(&mut outgoing).await;
        drop(outgoing);
        match response {
            Some(response) if response.is_success() => {
                dialog.confirm(&response);
                Some(self.join(dialog, &binding, &response).await)
            }
            refusal => {
                match refusal {
                    Some(response) => self.decline(relayed(&response), Cause::Rejected).await,
                    None => self.decline(Rejection::new(480), Cause::TimedOut).await,
                }
                None
            }
        }
    }

    fn request(&self, dialog: &mut Dialog, binding: &Binding) -> Message {
        let Self { server, invitation, .. } = self;
        let is_manual = invitation.answer == AnswerMode::Manual || binding.answers_manually;
        let mut request = dialog
            .request("INVITE")
            .with("Contact", server.contact(binding.hop, Some(&session_token(&invitation.session))))
            .with("Allow", ALLOW)
            .with("Supported", "timer")
            .with("Session-Expires", PROPOSED_INTERVAL_S);
        if invitation.urgency > Urgency::Normal {
            request.add("Resource-Priority", resource_priority(invitation.urgency));
        }
        let offer = Part::new(SDP, invitation.sdp.clone());
        if !binding.is_mcptt {
            return request.with_parts(&[offer]);
        }
        let mut info = Info {
            session_type: Some(session_type(&invitation.session).into()),
            request_uri: Some(invitation.user.to_string()),
            calling_user: Some(invitation.caller.to_string()),
            emergency: (invitation.urgency == Urgency::Emergency).then_some(true),
            imminent_peril: (invitation.urgency == Urgency::ImminentPeril).then_some(true),
            broadcast: invitation.is_broadcast.then_some(true),
            ..Info::default()
        };
        match &invitation.session {
            Session::Group { group, .. } => info.calling_group = Some(group.to_string()),
            _ => info.called_party = Some(invitation.user.to_string()),
        }
        request.add("Answer-Mode", if is_manual { "Manual" } else { "Auto" });
        server.with_service(request, Service::Ptt).with_parts(&[offer, info.to_part()])
    }

    fn handle(&mut self, input: Input) {
        match input {
            Input::Ended(_) => self.is_withdrawn = true,
            Input::Probe => {}
            Input::Condition(condition) => self.conditions.push(condition),
            Input::Request(early) => self.mailbox.deferred.push(early),
        }
    }

    /// Waits for the final response, and cancels the INVITE if the invitation is withdrawn.
    async fn final_response(&mut self, outgoing: &mut Outgoing) -> Option<Message> {
        let mut is_proceeding = false;
        let mut give_up_at = None;
        loop {
            // A CANCEL may be sent only after a provisional response (RFC 3261 section 9.1).
            if self.is_withdrawn && is_proceeding && give_up_at.is_none() {
                outgoing.cancel();
                give_up_at = Some(Instant::now() + TRANSACTION_TIMEOUT);
            }
            tokio::select! {
                response = outgoing.next_response() => match response.as_ref()?.status()? {
                    200.. => return response,
                    status => {
                        is_proceeding = true;
                        if status == 180 {
                            self.tell_caller(Progress::Ringing);
                        }
                    }
                },
                input = self.mailbox.next() => self.handle(input),
                () = sleep_until(give_up_at.unwrap_or_else(Instant::now)), if give_up_at.is_some() => return None,
            }
        }
    }

    /// Only a private call's caller learns how one callee is doing.
    fn tell_caller(&self, progress: Progress) {
        if matches!(self.invitation.session, Session::Private(_)) {
            self.server.calls.progress(&self.invitation.session).send_replace(progress);
        }
    }

    async fn decline(&self, rejection: Rejection, cause: Cause) {
        if !self.is_withdrawn {
            self.tell_caller(Progress::Refused(rejection));
            let _ =
                self.server.report(Request::DeclineInvitation(self.invitation.leg, cause)).await;
        }
    }

    /// Makes the invitation a leg, and acknowledges the client's answer. If there is no leg, the
    /// call that is returned hangs up at once.
    async fn join(self, dialog: Dialog, binding: &Binding, response: &Message) -> Call {
        let Self { server, invitation, .. } = &self;
        let mut stored = Stored {
            dialog,
            is_plain: !binding.is_mcptt,
            session_type: session_type(&invitation.session).into(),
            timer: SessionTimer::agreed(response, server.config.min_expires_s),
            is_unconfirmed: false,
        };
        self.mailbox.describe(&invitation.session, &stored.dialog);
        let joined = async {
            let parts = Parts::of(response)?;
            let answer = parts
                .text(SDP)
                .ok_or_else(|| Rejection::new(488).cause("the callee gave no SDP answer"))?;
            // A proxy that has noticed a NAT leaves the client's real address in its Contact.
            let alias = response
                .address("Contact")
                .and_then(|own| uri::Uri::parse(own.uri)?.parameter("alias"));
            let seen_at = alias.and_then(|alias| header::parse_ip(alias.split('~').next()?));
            let join =
                join_with(answer, media_behind_nat(answer, binding.public_address.or(seen_at)));
            let request = Request::AnswerInvitation(invitation.leg, join, to_stored(&stored)?);
            Ok(server.ask_as(&invitation.user, request).await?)
        };
        let failure: Option<Rejection> = joined.await.err();
        // A client asks for the floor or opens its NAT on the ACK, so the leg must exist by then.
        // If control is slow, the client repeats its answer, and that is acknowledged at once.
        let mut ack = stored.dialog.request("ACK");
        server.add_via(binding.hop, &mut ack);
        server.send(binding.hop, &ack);
        if let Some(rejection) = &failure {
            self.decline(rejection.clone(), Cause::Rejected).await;
        }
        let Self { invitation, mailbox, conditions, .. } = self;
        let Invitation { leg, user, session, sdp, urgency, .. } = Invitation::clone(&invitation);
        let mut call = Call::new(mailbox, leg, user, session, stored, sdp);
        call.note_announced_urgency(urgency);
        call.queue_conditions(conditions);
        if failure.is_some() {
            call.note_leg_ended();
        }
        call
    }
}
