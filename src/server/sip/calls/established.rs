//! A call that is up: new offers, hold, upgrades to an emergency, refreshes and its end.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use mcx_control::model::{self, LegChange, Session};
use mcx_control::{Cause, Code, Request, UserId};
use mcx_dataplane::{LegId, Urgency};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::{Instant, sleep_until};

use super::dialling::{urgency_in, with_refused_urgency};
use super::session_timer::{PROPOSED_INTERVAL_S, SessionTimer};
use super::{Condition, Input, Mailbox, Stored, media_behind_nat, session_token};
use crate::protocol::sip::info::Info;
use crate::protocol::sip::message::Message;
use crate::protocol::sip::multipart::{Part, Parts, SDP};
use crate::server::control_thread::expect_reply;
use crate::server::sip::dialog::resource_priority;
use crate::server::sip::dispatch::ALLOW;
use crate::server::sip::registrar::to_stored;
use crate::server::sip::rejection::Rejection;
use crate::server::sip::server::Server;
use crate::server::sip::transactions::Incoming;

/// How often a client that runs no session timer is asked whether it still has the call.
const PROBE_INTERVAL: Duration = Duration::from_secs(PROPOSED_INTERVAL_S as u64 / 2);

/// How long after a restart an unconfirmed dialog is probed. An answer that was on its way has
/// arrived by then.
const CONFIRMATION_DELAY: Duration = Duration::from_secs(2);

/// One of the router's requests in the dialog.
struct OwnRequest {
    response: JoinHandle<Option<Message>>,
    /// The number of a re-INVITE, for its ACK.
    invite_sequence: Option<u32>,
    condition: Option<Condition>,
}

pub(super) struct Call {
    server: Rc<Server>,
    mailbox: Mailbox,
    leg: LegId,
    user: UserId,
    session: Session,
    stored: Stored,
    /// The router's latest offer or answer.
    sdp: String,
    /// The urgency that the client knows the call to have.
    urgency: Urgency,
    /// The urgency that the client itself has declared.
    own_urgency: Urgency,
    /// The changes of condition that the client has yet to be told of.
    conditions: VecDeque<Condition>,
    /// The success response that waits for its ACK.
    unacknowledged: Option<JoinHandle<Option<Message>>>,
    own_request: Option<OwnRequest>,
    /// When the router may send a re-INVITE again, after two have crossed.
    retry_at: Instant,
    /// When the session must be refreshed, or else has expired.
    refresh_at: Instant,
    has_leg_ended: bool,
}

impl Server {
    pub(in crate::server::sip) fn restore_call(self: &Rc<Self>, record: model::Dialog) {
        let server = self.clone();
        let Ok(mut stored) = serde_json::from_str::<Stored>(&record.data) else {
            tracing::warn!("the dialog of leg {} is damaged, so the leg is ended", record.leg);
            spawn_local(async move {
                server.report(Request::EndDialog(record.leg, Cause::TimedOut)).await
            });
            return;
        };
        stored.dialog.resume(self.now());
        let mailbox = Mailbox::open(self, stored.dialog.local_tag(), &record.user, None);
        mailbox.describe(&record.session, &stored.dialog);
        let mut call =
            Call::new(mailbox, record.leg, record.user, record.session, stored, record.sdp);
        // It is not known when the last refresh was, so one that is the router's job is due soon.
        if call.stored.timer.is_some_and(|timer| !timer.is_refreshed_by_client) {
            call.refresh_at = Instant::now() + Duration::from_millis(fastrand::u64(..5000));
        }
        // The router may have died before it answered, and then the caller has no such dialog.
        if call.stored.is_unconfirmed {
            let tag = call.mailbox.tag.clone();
            spawn_local(async move {
                tokio::time::sleep(CONFIRMATION_DELAY).await;
                server.calls.tell(&tag, Input::Probe);
            });
        }
        spawn_local(call.run());
    }
}

/// Turns the router's latest SDP into an offer that changes nothing and asks for no floor.
fn as_offer(sdp: &str) -> String {
    let mut offer = String::new();
    for line in sdp.lines() {
        let Some(parameters) = line.strip_prefix("a=fmtp:MCPTT ") else {
            offer.extend([line, "\r\n"]);
            continue;
        };
        let is_about_request = |own: &&str| {
            ["mc_granted", "mc_implicit_request", "mc_ssrc"]
                .iter()
                .any(|name| own.starts_with(name))
        };
        let kept = Vec::from_iter(parameters.split(';').filter(|own| !is_about_request(own)));
        if !kept.is_empty() {
            offer += &format!("a=fmtp:MCPTT {}\r\n", kept.join(";"));
        }
    }
    offer
}

/// Waits for a task if there is one, and else for ever.
async fn outcome(task: Option<&mut JoinHandle<Option<Message>>>) -> Option<Message> {
    match task {
        Some(task) => task.await.ok().flatten(),
        None => std::future::pending().await,
    }
}

impl Call {
    pub(super) fn new(
        mailbox: Mailbox,
        leg: LegId,
        user: UserId,
        session: Session,
        stored: Stored,
        sdp: String,
    ) -> Self {
        Self {
            server: mailbox.server.clone(),
            mailbox,
            leg,
            user,
            session,
            refresh_at: Instant::now() + stored.timer.map_or(PROBE_INTERVAL, SessionTimer::wait),
            stored,
            sdp,
            urgency: Urgency::Normal,
            own_urgency: Urgency::Normal,
            conditions: VecDeque::new(),
            unacknowledged: None,
            own_request: None,
            retry_at: Instant::now(),
            has_leg_ended: false,
        }
    }

    pub(super) fn note_own_urgency(&mut self, urgency: Urgency) {
        self.own_urgency = urgency;
        self.note_announced_urgency(urgency);
    }

    pub(super) fn note_announced_urgency(&mut self, urgency: Urgency) {
        self.urgency = self.urgency.max(urgency);
    }

    pub(super) fn note_leg_ended(&mut self) {
        self.has_leg_ended = true;
    }

    /// Queues the conditions that are news to the client.
    pub(super) fn queue_conditions(&mut self, conditions: impl IntoIterator<Item = Condition>) {
        for condition in conditions {
            let is_own = condition.by.as_ref() == Some(&self.user)
                && condition.is_set == (self.own_urgency == condition.urgency);
            let is_known = condition.is_set && self.urgency >= condition.urgency;
            if condition.is_set {
                self.note_announced_urgency(condition.urgency);
            } else {
                self.forget_urgency(condition.urgency);
            }
            // Only the latest state of each condition matters.
            if !is_own && !is_known && !self.stored.is_plain {
                self.conditions.retain(|earlier| earlier.urgency != condition.urgency);
                self.conditions.push_back(condition);
            }
        }
    }

    fn forget_urgency(&mut self, ended: Urgency) {
        for urgency in [&mut self.urgency, &mut self.own_urgency] {
            if *urgency == ended {
                *urgency = Urgency::Normal;
            }
        }
    }

    /// Sends the success response to an INVITE or an UPDATE.
    pub(super) fn accept(&mut self, incoming: &Incoming, response: &Message) {
        if incoming.message.method() == "INVITE" {
            self.unacknowledged = Some(self.server.respond_until_acknowledged(incoming, response));
        } else {
            self.server.respond(incoming, response);
        }
    }

    pub(super) async fn run(mut self) {
        for early in std::mem::take(&mut self.mailbox.deferred) {
            self.server.calls.tell(&self.mailbox.tag, Input::Request(early));
        }
        // A BYE must not overtake the response that begins the dialog (RFC 3261 section 15).
        while !self.has_leg_ended || self.unacknowledged.is_some() {
            let is_quiet = self.unacknowledged.is_none() && self.own_request.is_none();
            let own_response = self.own_request.as_mut().map(|own| &mut own.response);
            tokio::select! {
                biased;
                ack = outcome(self.unacknowledged.as_mut()) => {
                    self.unacknowledged = None;
                    if ack.is_none() {
                        self.end_leg(Cause::TimedOut).await;
                    } else if self.stored.is_unconfirmed {
                        self.confirm();
                    }
                }
                response = outcome(own_response) => Box::pin(self.handle_response(response)).await,
                input = self.mailbox.next() => match input {
                    Input::Ended(_) => self.has_leg_ended = true,
                    Input::Probe if is_quiet => self.send_own_request("OPTIONS", None),
                    Input::Probe => {}
                    Input::Condition(condition) => self.queue_conditions([condition]),
                    Input::Request(incoming) => {
                        if Box::pin(self.handle_request(&incoming)).await {
                            return;
                        }
                    }
                },
                () = sleep_until(self.retry_at), if is_quiet && !self.conditions.is_empty() => {
                    let condition = self.conditions.pop_front();
                    self.send_own_request("INVITE", condition);
                }
                () = sleep_until(self.refresh_at), if is_quiet => match self.stored.timer {
                    Some(timer) if timer.is_refreshed_by_client => self.end_leg(Cause::TimedOut).await,
                    Some(_) => self.send_own_request("INVITE", None),
                    None => self.send_own_request("OPTIONS", None),
                },
            }
        }
        let hop = self.stored.dialog.next_hop(&self.server, &self.user);
        let bye = self.stored.dialog.request("BYE");
        let server = self.server.clone();
        // The dialog is over, so a request that crosses the BYE gets 481.
        drop(self);
        server.pacer.turn(Urgency::Normal).await;
        server.request(hop, bye).await;
    }

    /// Notes the caller's ACK. The commit is not waited for, since an upgrade may come next.
    fn confirm(&mut self) {
        self.stored.is_unconfirmed = false;
        let (server, leg) = (self.server.clone(), self.leg);
        if let Ok(data) = to_stored(&self.stored) {
            spawn_local(async move { server.report(Request::UpdateDialog(leg, data)).await });
        }
    }

    async fn end_leg(&mut self, cause: Cause) {
        if !std::mem::replace(&mut self.has_leg_ended, true) {
            let _ = self.server.report(Request::EndDialog(self.leg, cause)).await;
        }
    }

    /// Returns true if the client has hung up.
    async fn handle_request(&mut self, incoming: &Incoming) -> bool {
        let server = self.server.clone();
        let handled =
            match (self.stored.dialog.accept(&incoming.message), incoming.message.method()) {
                (Err(rejection), _) => Err(rejection),
                (_, "BYE") => {
                    self.end_leg(Cause::Requested).await;
                    server.respond(incoming, &incoming.response(200));
                    return true;
                }
                (_, "INVITE" | "UPDATE") => self.renegotiate(incoming).await,
                _ => {
                    server.respond(incoming, &incoming.response(200).with("Allow", ALLOW));
                    Ok(())
                }
            };
        if let Err(rejection) = handled {
            server.reject(incoming, rejection);
        }
        false
    }

    /// Handles a re-INVITE or an UPDATE.
    async fn renegotiate(&mut self, incoming: &Incoming) -> Result<(), Rejection> {
        let server = self.server.clone();
        let request = &incoming.message;
        let parts = Parts::of(request)?;
        let info = Info::of(&parts)?;
        let offer = parts.text(SDP);
        let is_offering =
            self.own_request.as_ref().is_some_and(|own| own.invite_sequence.is_some());
        let urgency = Some(urgency_in(&info)).filter(|urgency| *urgency > self.own_urgency);
        if self.has_leg_ended {
            return Err(Rejection::new(481));
        } else if is_offering
            && urgency.is_none()
            && (offer.is_some() || request.method() == "INVITE")
        {
            // The router's own offer changes nothing, so an emergency need not wait for it.
            return Err(Rejection::new(491));
        }
        let timer = SessionTimer::requested(request, server.config.min_expires_s)?;
        self.change_conditions(&info).await?;

        let mut description = as_offer(&self.sdp);
        if offer.is_some() || urgency.is_some() {
            let mut change = LegChange::default();
            change.sdp = offer.map(String::from);
            change.public_address =
                offer.and_then(|offer| media_behind_nat(offer, incoming.public_address));
            change.latch = change.public_address.is_some();
            change.urgency = urgency;
            let reply = server.ask_as(&self.user, Request::ChangeLeg(self.leg, change)).await;
            let leg = expect_reply!(reply => Leg).map_err(|refusal| {
                let rejection = match refusal.code {
                    Code::Invalid if urgency.is_some() => Rejection::not_allowed(refusal),
                    Code::NotFound => Rejection::new(481),
                    _ => refusal.into(),
                };
                with_refused_urgency(rejection, urgency.unwrap_or_default())
            })?;
            if let Some(answer) = leg.sdp {
                self.sdp = answer.clone();
                description = answer;
            }
            self.note_own_urgency(urgency.unwrap_or(self.own_urgency));
        }

        let before = self.stored.clone();
        self.stored.dialog.follow(&server, &self.user, incoming);
        self.set_timer(timer);
        let contact = server.contact(incoming.hop, Some(&session_token(&self.session)));
        let mut response = incoming.response(200).with("Contact", contact).with("Allow", ALLOW);
        if let Some(timer) = timer {
            timer.add_to_response(&mut response);
        }
        if offer.is_some() || request.method() == "INVITE" {
            response = response.with_parts(&[Part::new(SDP, description)]);
        }
        self.accept(incoming, &response);
        self.store_if_changed(&before).await;
        Ok(())
    }

    /// Raises the alert, and cancels the conditions, that a re-INVITE's info asks to.
    async fn change_conditions(&mut self, info: &Info) -> Result<(), Rejection> {
        let Session::Group { group, .. } = self.session.clone() else { return Ok(()) };
        self.server.raise_alert_of_call(&self.user, &group, info).await;
        for (urgency, indicator) in
            [(Urgency::Emergency, info.emergency), (Urgency::ImminentPeril, info.imminent_peril)]
        {
            if indicator != Some(false) {
                continue;
            }
            match self
                .server
                .ask_as(&self.user, Request::CancelCondition(group.clone(), urgency))
                .await
            {
                Err(refusal) if refusal.code != Code::NotFound => {
                    let mut rejection = Rejection::from(refusal);
                    rejection.parts.push(self.condition_info(&Condition {
                        urgency,
                        is_set: true,
                        by: None,
                    }));
                    return Err(rejection);
                }
                _ if self.own_urgency == urgency => self.own_urgency = Urgency::Normal,
                _ => {}
            }
        }
        Ok(())
    }

    fn set_timer(&mut self, timer: Option<SessionTimer>) {
        self.stored.timer = timer;
        self.refresh_at = Instant::now() + timer.map_or(PROBE_INTERVAL, SessionTimer::wait);
    }

    async fn store_if_changed(&self, before: &Stored) {
        if let Ok(data) = to_stored(&self.stored)
            && to_stored(before).as_ref() != Ok(&data)
        {
            let _ = self.server.report(Request::UpdateDialog(self.leg, data)).await;
        }
    }

    fn condition_info(&self, condition: &Condition) -> Part {
        let indicator = |urgency| (condition.urgency == urgency).then_some(condition.is_set);
        let group =
            if let Session::Group { group, .. } = &self.session { Some(group) } else { None };
        let info = Info {
            session_type: Some(self.stored.session_type.clone()),
            request_uri: Some(self.user.to_string()),
            // Some clients read no further if the calling user is missing.
            calling_user: Some(
                condition.by.as_ref().map_or(self.server.config.psi.clone(), UserId::to_string),
            ),
            calling_group: group.map(ToString::to_string),
            emergency: indicator(Urgency::Emergency),
            imminent_peril: indicator(Urgency::ImminentPeril),
            ..Info::default()
        };
        info.to_part()
    }

    /// Sends a re-INVITE, which refreshes the session and may announce a condition, or an OPTIONS.
    fn send_own_request(&mut self, method: &str, condition: Option<Condition>) {
        let server = self.server.clone();
        let hop = self.stored.dialog.next_hop(&server, &self.user);
        let mut request = self.stored.dialog.request(method);
        let is_invite = method == "INVITE";
        if is_invite {
            request.add("Contact", server.contact(hop, Some(&session_token(&self.session))));
            request.add("P-Asserted-Identity", format_args!("<{}>", server.config.psi));
            request.add("Supported", "timer");
            if let Some(timer) = self.stored.timer {
                timer.add_to_request(&mut request);
            }
            let mut parts = vec![Part::new(SDP, as_offer(&self.sdp))];
            if let Some(condition) = &condition {
                request.add("Resource-Priority", resource_priority(self.urgency));
                parts.push(self.condition_info(condition));
            }
            request = request.with_parts(&parts);
        }
        let urgency = condition.as_ref().map_or(Urgency::Normal, |condition| condition.urgency);
        let response = spawn_local(async move {
            server.pacer.turn(urgency).await;
            server.request(hop, request).await
        });
        let invite_sequence = is_invite.then(|| self.stored.dialog.local_sequence());
        self.own_request = Some(OwnRequest { response, invite_sequence, condition });
    }

    async fn handle_response(&mut self, response: Option<Message>) {
        let Some(request) = self.own_request.take() else { return };
        let before = self.stored.clone();
        let mut timer = self.stored.timer;
        match (&response, response.as_ref().and_then(Message::status)) {
            (_, Some(481)) => return self.end_leg(Cause::Disconnected).await,
            // A radio that misses the news of an emergency must not be thrown out of it as well.
            (_, None | Some(408)) if request.condition.is_none() => {
                return self.end_leg(Cause::Disconnected).await;
            }
            (_, Some(491)) => {
                // The waits are random, so that the two sides do not cross again (RFC 3261 14.1).
                self.retry_at = Instant::now() + Duration::from_millis(fastrand::u64(100..2000));
                match request.condition {
                    Some(own)
                        if self.conditions.iter().all(|later| later.urgency != own.urgency) =>
                    {
                        self.conditions.push_front(own);
                    }
                    Some(_) => {}
                    None => self.refresh_at = self.retry_at,
                }
                return;
            }
            (Some(response), Some(..300)) => {
                self.stored.is_unconfirmed = false;
                if let Some(sequence) = request.invite_sequence {
                    self.stored.dialog.retarget(response);
                    let hop = self.stored.dialog.next_hop(&self.server, &self.user);
                    let mut ack = self.stored.dialog.request_numbered("ACK", sequence);
                    self.server.add_via(hop, &mut ack);
                    self.server.send(hop, &ack);
                    timer = SessionTimer::agreed(response, self.server.config.min_expires_s);
                }
            }
            _ => {}
        }
        // Only a re-INVITE refreshes a session that has a timer.
        if request.invite_sequence.is_some() || timer.is_none() {
            self.set_timer(timer);
        }
        self.store_if_changed(&before).await;
    }
}
