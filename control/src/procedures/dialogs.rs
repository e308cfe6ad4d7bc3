//! Legs that have SIP dialogs: dialling, answering an invitation, and hanging up (TS 24.379 clauses
//! 10 and 11).

use std::collections::BTreeSet;
use std::sync::Arc;

use mcx_dataplane::{LegId, Urgency};

use crate::event::Cause;
use crate::facts::Record;
use crate::ids::{AliasId, CallSerial, GroupId, UserId};
use crate::model::{
    AnswerMode, CallState, CallType, Callee, Decision, Dial, Dialled, DialogRole, Invitation, Join,
    Leg, LegDialog, LegView, PrivateCallSetup, Roster, Service, Session, Signal, Target,
};
use crate::refusal::{Result, refusal, require};
use crate::sdp::Offer;
use crate::transaction::Transaction;

/// Checks the leg that a SIP client asks for. Returns it, and whether it has floor control.
fn checked_join(join: &Join) -> Result<(Join, bool)> {
    let sdp = join.sdp.as_deref().ok_or_else(|| refusal!(NotAcceptable, "there is no SDP"))?;
    let description = Offer::read(sdp)?;
    let is_speech = join.service == Service::Ptt && !description.is_for_video();
    require!(is_speech, NotAcceptable, "only speech calls are set up by SIP");
    require!(!join.discreet, Invalid, "a `discreet` leg has no dialog");
    // The server knows a client's release, but not whether its SDP has a floor line.
    let release_13 = join.release_13 && description.has_floor_line();
    Ok((Join { release_13, ..join.clone() }, description.asks_for_floor_control()))
}

impl Transaction<'_> {
    pub(crate) fn dial(&mut self, dial: &Dial) -> Result<Dialled> {
        require!(self.config.sip, Unavailable, "SIP is turned off");
        let user = self.resolve_user(dial.join.user.as_ref(), "user")?;
        let (group, asked) = match &dial.callee {
            Callee::User(callee, answer) => return self.dial_user(dial, callee, *answer),
            Callee::Prearranged(group) => (group.clone(), Some(CallType::Prearranged)),
            Callee::Chat(group) => (group.clone(), Some(CallType::Chat)),
            Callee::Group(group) => (group.clone(), None),
            Callee::Rejoin(serial) => {
                let call = self.facts.group_calls.get(serial);
                let call = call.ok_or_else(|| refusal!(NotFound, "call {serial} is over"))?;
                let own = self.facts.group_in_call(&user, &call.group);
                let own = own.filter(|_| call.call_type == CallType::Prearranged);
                (own.unwrap_or(&call.group).clone(), Some(call.call_type))
            }
        };
        let configured = self.facts.configuration(&group)?.call_type;
        // A running call keeps its type, whatever a regroup has merged into it.
        if let Some((asked, configured)) = asked.zip(configured)
            && !matches!(dial.callee, Callee::Rejoin(_))
        {
            require!(asked == configured, WrongCallType, "{group} is a {configured} group");
        }
        let call_type = asked.or(configured).unwrap_or(CallType::Prearranged);
        let role = match asked {
            Some(CallType::Prearranged) => DialogRole::Participant,
            Some(CallType::Chat) => DialogRole::Chat,
            None => DialogRole::Phone,
        };
        self.dial_group(dial, &user, group, call_type, role)
    }

    fn dial_group(
        &mut self,
        dial: &Dial,
        user: &UserId,
        group: GroupId,
        call_type: CallType,
        role: DialogRole,
    ) -> Result<Dialled> {
        let is_affiliated = self.facts.affiliated(&group, user).contains(Service::Ptt);
        let is_ordinary = dial.join.urgency == Urgency::Normal;
        if !is_affiliated && role == DialogRole::Participant && is_ordinary {
            self.check_may_stay_affiliated(&group, user, Service::Ptt)?;
            return Err(refusal!(NotAffiliated, "{user} is not affiliated to {group}"));
        }
        // Of a user's phones in one group, the last to hang up ends the affiliation.
        let is_holder = |leg: &Leg| {
            leg.target.group() == Some(&group)
                && leg.dialog.as_ref().is_some_and(|dialog| dialog.holds_affiliation)
        };
        let holds_affiliation = role == DialogRole::Phone
            && (!is_affiliated || !self.facts.legs_where(user, is_holder).is_empty());
        let leg = self.join_group(&group, &checked_join(&dial.join)?.0)?;
        let running = match call_type {
            CallType::Prearranged => self.facts.running_call(&group),
            CallType::Chat => self.facts.own_call(&group, call_type),
        };
        let is_broadcast =
            self.facts.groups.get(&group).is_some_and(|rules| rules.broadcast.is_some());
        if running.is_none() && role == DialogRole::Participant && is_broadcast {
            let may_talk = self.facts.members.get(&group, user).is_none_or(|own| !own.receive_only);
            require!(may_talk, NotPermitted, "{user} may not start a broadcast to {group}");
        }
        let call = running.unwrap_or_else(|| self.start_group_call(&group, call_type, user));
        let session = Session::Group { group, call };
        let dialog = LegDialog {
            session: session.clone(),
            role,
            holds_affiliation,
            data: dial.data.clone(),
            sdp: leg.sdp.clone().unwrap_or_default(),
        };
        self.change_dialog(leg.id, |own| *own = Some(dialog.into()));
        // Whether anybody is invited is known only once the invitations have been derived.
        Ok(Dialled { leg, session, was_running: running.is_some(), awaits_answer: false })
    }

    fn dial_user(&mut self, dial: &Dial, callee: &UserId, answer: AnswerMode) -> Result<Dialled> {
        let (join, floor_control) = checked_join(&dial.join)?;
        let alias = Some(AliasId(callee.0.clone()))
            .filter(|alias| !self.facts.users.has(callee) && self.facts.aliases.has(alias));
        let call = self.start_private_call(&PrivateCallSetup {
            caller: join.user.clone(),
            callee: alias.is_none().then(|| callee.clone()),
            alias,
            floor_control,
            answer,
            urgency: join.urgency,
        })?;
        let callee = &call.callee;
        let is_ours = self.facts.serves(callee);
        let is_reachable = self.facts.invitable_client(callee).is_some()
            || self.facts.index.sessions.count(callee) > 0;
        require!(!is_ours || is_reachable, NotRegistered, "{callee} is not registered");
        let leg = self.join_private_call(&call.id, &Join { urgency: Urgency::Normal, ..join })?;
        let session = Session::Private(call.id);
        let sdp = leg.sdp.clone().unwrap_or_default();
        self.add_participant_dialog(leg.id, session.clone(), &dial.data, sdp);
        let awaits_answer = is_ours || call.state == CallState::Ringing;
        Ok(Dialled { leg, session, was_running: false, awaits_answer })
    }

    /// Makes the leg of an invitation. Answering a private call also accepts it.
    pub(crate) fn answer_invitation(
        &mut self,
        id: &LegId,
        join: &Join,
        data: &str,
    ) -> Result<LegView> {
        // The invitations follow a long request only at its end, so this one may be out of date.
        let invitation = self.facts.invitations.get(id).filter(|invitation| {
            let Invitation { session, user, .. } = &***invitation;
            match session {
                Session::Group { group, call } => {
                    self.facts.includes(*call, group)
                        && self.facts.affiliated(group, user).contains(Service::Ptt)
                }
                Session::Private(call) => self.facts.private_calls.has(call),
            }
        });
        let invitation =
            invitation.cloned().ok_or_else(|| refusal!(NotFound, "invitation {id} has ended"))?;
        let user = self.resolve_user(Some(&invitation.user), "user")?;
        let join = Join { urgency: Urgency::Normal, ..checked_join(join)?.0 };
        self.set(Record::Invitation(*id, None));
        let view = match invitation.session {
            Session::Group { .. } => {
                self.add_invited_leg(user, invitation.session.target(), &join, Some(&invitation))?
            }
            Session::Private(id) => {
                let mut call = self.get_private_call(&id)?;
                if call.state == CallState::Ringing {
                    call = self.answer_private_call(&id, &Decision { accept: true })?;
                }
                self.add_party_leg(&call, user, &join, Some(&invitation))?
            }
        };
        self.add_participant_dialog(*id, invitation.session.clone(), data, invitation.sdp.clone());
        Ok(view)
    }

    fn add_participant_dialog(&mut self, id: LegId, session: Session, data: &str, sdp: String) {
        let role = DialogRole::Participant;
        let dialog = LegDialog { session, role, holds_affiliation: false, data: data.into(), sdp };
        self.change_dialog(id, |own| *own = Some(dialog.into()));
    }

    fn change_dialog(&mut self, id: LegId, change: impl FnOnce(&mut Option<Box<LegDialog>>)) {
        if let Some(mut leg) = self.facts.legs.get(&id).map(|leg| Leg::clone(leg)) {
            change(&mut leg.dialog);
            self.set(Record::Leg(id, Some(Arc::new(leg))));
        }
    }

    pub(crate) fn update_dialog(&mut self, id: &LegId, data: &str) -> Result {
        self.change_dialog(*id, |dialog| {
            if let Some(dialog) = dialog {
                dialog.data = data.into();
            }
        });
        Ok(())
    }

    /// Keeps the answer to a later offer with the leg's dialog, if it has one.
    pub(super) fn remember_answer(&mut self, view: &LegView) {
        self.change_dialog(view.id, |dialog| {
            if let Some((dialog, sdp)) = dialog.as_mut().zip(view.sdp.as_ref()) {
                dialog.sdp.clone_from(sdp);
            }
        });
    }

    pub(crate) fn end_dialog(&mut self, id: &LegId, cause: &Cause) -> Result {
        if self.facts.legs.get(id).is_some_and(|leg| leg.dialog.is_some()) {
            self.end_leg(*id, *cause);
        }
        Ok(())
    }

    /// Does what the end of any leg means for SIP: its dialog is ended, a user who has left is not
    /// invited back, and a phone gives up the affiliation that it had made.
    pub(super) fn follow_leg_end(&mut self, id: LegId, leg: &Leg, cause: Cause) {
        if let Some(dialog) = &leg.dialog {
            let data = dialog.data.clone();
            self.effects.signals.push(Signal::DialogEnded { leg: id, data, cause });
        }
        let Some(group) = leg.speech_group() else { return };
        if matches!(cause, Cause::Requested | Cause::Remote | Cause::TimedOut | Cause::Preempted)
            && self.facts.group_calls.len() > 0
            && let Some(call) = self.facts.running_call(group)
        {
            self.mark_absent(call, &leg.user);
        }
        if leg.dialog.as_ref().is_some_and(|dialog| dialog.holds_affiliation)
            && cause != Cause::Replaced
            && !self.facts.has_leg_in(&leg.user, &Target::ptt(group))
            && !self.facts.is_alerted_group(group, &leg.user)
        {
            self.set_affiliation(group, &leg.user, Service::Ptt, false, cause);
        }
    }

    pub(crate) fn get_roster(&mut self, serial: &CallSerial) -> Result<Roster> {
        let call = self.facts.group_calls.get(serial);
        let call = call.ok_or_else(|| refusal!(NotFound, "call {serial} is over"))?;
        let group = call.group.clone();
        if let Some(user) = &self.actor {
            let is_affiliated = self.facts.group_in_call(user, &group).is_some();
            require!(is_affiliated, NotPermitted, "{user} is not affiliated to {group}");
        }
        let legs = self.participants(call).filter(|(_, leg)| !leg.is_trunk());
        let users = BTreeSet::from_iter(legs.map(|(_, leg)| &leg.user));
        Ok(Roster { group, users: users.into_iter().cloned().collect() })
    }
}
