//! The start and the end of group calls (TS 24.379 10.1).
//!
//! Starting or ending a call only changes its record. The invitations, and the end of the legs that
//! depend on the call, are derived from that.

use std::sync::Arc;

use mcx_dataplane::{CallId, LegId, Urgency};

use crate::cursor::Cursor;
use crate::event::Cause;
use crate::facts::Record;
use crate::ids::{CallSerial, GroupId, UserId};
use crate::model::{CallType, DialogRole, GroupCall, Leg, Service, Session, Signal, Target};
use crate::routes::RouteDeriver;
use crate::transaction::Transaction;

impl Transaction<'_> {
    /// Records a new call. A pre-arranged one belongs to the regroup or the broadcast that the legs
    /// of `group` are in now.
    pub(crate) fn start_group_call(
        &mut self,
        group: &GroupId,
        call_type: CallType,
        caller: &UserId,
    ) -> CallSerial {
        let serial = CallSerial(self.next_serial());
        let is_prearranged = call_type == CallType::Prearranged;
        let group = if is_prearranged { self.facts.call_group(group) } else { group }.clone();
        let target = Target::ptt(&group);
        let call = GroupCall { group, call_type, caller: caller.clone(), since: self.now };
        self.set(Record::GroupCall(serial, Some(Arc::new(call))));
        // The floor may be older than the call, and its inactivity timer (T4) may have run out
        // long ago or be about to. So until somebody talks, the call has a timer of its own.
        let is_idle = self.routes.calls.get(&target).is_none_or(|live| live.talkers.is_empty());
        if is_prearranged && is_idle {
            let inactivity = RouteDeriver::new(self.config, self.facts).policy(&target).inactivity;
            self.set(Record::IdleDeadline(serial, Some(self.now.after(inactivity))));
        }
        serial
    }

    pub(crate) fn end_group_call(&mut self, call: CallSerial) {
        self.set(Record::GroupCall(call, None));
        self.set(Record::IdleDeadline(call, None));
    }

    /// Starts a pre-arranged call for a caller who has not dialled one, if there are clients that
    /// it could reach.
    fn start_call_if_useful(&mut self, group: &GroupId, caller: &UserId) {
        let rules = self.facts.configuration(self.facts.call_group(group));
        let is_prearranged = rules.is_ok_and(|rules| {
            rules.call_type != Some(CallType::Chat) && rules.services.contains(Service::Ptt)
        });
        if self.config.sip
            && self.facts.index.registration_count > 0
            && is_prearranged
            && self.facts.running_call(group).is_none()
        {
            self.start_group_call(group, CallType::Prearranged, caller);
        }
    }

    /// A new emergency or imminent peril call reaches everybody, including those who had declined
    /// or left the call that it upgrades.
    pub(super) fn start_urgent_call(&mut self, group: &GroupId, caller: &UserId) {
        let is_chatting = |leg: &Leg| leg.is_in_chat() && leg.target.group() == Some(group);
        if let Some(call) = self.facts.running_call(group) {
            let mut absent = Cursor::row(|facts| &facts.absences.rows, &call);
            while let Some(user) = self.next(&mut absent) {
                self.set(Record::Absence((call, user), None));
            }
        } else if self.facts.legs_where(caller, is_chatting).is_empty() {
            self.start_call_if_useful(group, caller);
        }
    }

    /// The group whose speech a live call carries.
    fn speech_group_of(&self, call: CallId) -> Option<GroupId> {
        let target = self.routes.targets.get(&call)?;
        target.group().filter(|_| target.service() == Service::Ptt).cloned()
    }

    /// Follows a grant of the floor. A leg that is in no chat call starts a pre-arranged one, so
    /// that SIP members hear a talker who cannot invite them.
    pub(crate) fn follow_floor_taken(&mut self, call: CallId, leg: LegId, talker: &UserId) {
        let Some(group) = self.speech_group_of(call).filter(|_| self.config.sip) else { return };
        for call in Vec::from_iter(self.facts.calls_of(&group, CallType::Prearranged)) {
            self.set(Record::IdleDeadline(call, None));
        }
        let starts_call = match self.facts.legs.get(&leg) {
            Some(leg) => !leg.is_in_chat(),
            // A talker behind a trunk has no leg here. Their name comes from a floor message, and
            // must be a valid ID if it is to be stored.
            None => !self.facts.serves(talker) && talker.as_str().parse::<UserId>().is_ok(),
        };
        if starts_call {
            self.start_call_if_useful(&group, talker);
        }
    }

    /// Ends the pre-arranged calls that a floor has served, because it is inactive or its broadcast
    /// is over. A call in which nobody has talked yet is left to its own timer.
    pub(crate) fn release_group_calls(&mut self, call: CallId) {
        let Some(group) = self.speech_group_of(call) else { return };
        for call in Vec::from_iter(self.facts.calls_of(&group, CallType::Prearranged)) {
            if !self.facts.idle_deadlines.has(&call) {
                self.end_group_call(call);
            }
        }
    }

    /// The legs in a group call, apart from discreet ones.
    pub(crate) fn participants(&self, call: &GroupCall) -> impl Iterator<Item = (LegId, &Leg)> {
        let live = self.routes.calls.get(&Target::ptt(self.facts.call_group(&call.group)));
        let ids = live.into_iter().flat_map(|live| &live.legs).map(|(_, id)| *id);
        let legs = ids.filter_map(|id| Some((id, &**self.facts.legs.get(&id)?)));
        legs.filter(|(_, leg)| !leg.discreet)
    }

    /// Ends a call that has lost its last leg. A broadcast ends with the leg of its originator.
    pub(super) fn end_call_if_vacant(&mut self, serial: CallSerial) {
        let Some(call) = self.facts.group_calls.get(&serial) else { return };
        let is_broadcast =
            self.facts.groups.get(&call.group).is_some_and(|group| group.broadcast.is_some());
        let is_over = match call.call_type {
            CallType::Chat => self.facts.index.call_legs.count(&serial) == 0,
            CallType::Prearranged => {
                let has_lost_originator = is_broadcast
                    && self.facts.serves(&call.caller)
                    && !self.facts.has_leg_in(&call.caller, &Target::ptt(&call.group));
                has_lost_originator || self.participants(call).next().is_none()
            }
        };
        if is_over {
            self.end_group_call(serial);
        }
    }

    /// Ends a call that has no leg, or has lost its group. An urgent call may have been made
    /// without a leg, and goes on while members are being invited.
    pub(super) fn end_call_if_unanswered(&mut self, serial: CallSerial) {
        let Some(call) = self.facts.group_calls.get(&serial) else { return };
        let is_awaited = self.facts.index.call_legs.count(&serial) > 0
            && self.facts.condition(self.facts.call_group(&call.group)) > Urgency::Normal;
        let is_empty = match call.call_type {
            CallType::Chat => self.facts.index.call_legs.count(&serial) == 0,
            CallType::Prearranged => !is_awaited && self.participants(call).next().is_none(),
        };
        if is_empty || self.facts.configuration(&call.group).is_err() {
            self.end_group_call(serial);
        }
    }

    /// Keeps a user from being invited to a call again.
    pub(crate) fn mark_absent(&mut self, call: CallSerial, user: &UserId) {
        if self.facts.group_calls.has(&call) && self.facts.registrations.rows.count(user) > 0 {
            self.set(Record::Absence((call, user.clone()), Some(true)));
        }
    }

    /// Tells a waiting caller that a new leg is the first to join them.
    pub(super) fn signal_if_first_answer(&mut self, id: LegId) {
        let Some(leg) = self.facts.legs.get(&id).filter(|leg| !leg.is_trunk()) else { return };
        let session = if let Some(private) = leg.target.private_call() {
            let call = self.facts.private_calls.get(&private);
            call.filter(|call| call.callee == leg.user).map(|_| Session::Private(private))
        } else if let Some(serial) = leg.speech_group().and_then(|own| self.facts.running_call(own))
            && let Some(call) = self.facts.group_calls.get(&serial)
        {
            let mut others = self.participants(call).filter(|(other, _)| *other != id);
            let is_first =
                leg.user != call.caller && others.all(|(_, leg)| leg.user == call.caller);
            is_first.then(|| Session::Group { group: call.group.clone(), call: serial })
        } else {
            None
        };
        self.effects.signals.extend(session.map(Signal::Answered));
    }

    /// Whether the caller of a group call is alone in it, while others are being invited.
    pub(crate) fn awaits_members(&self, serial: CallSerial, user: &UserId) -> bool {
        let Some(call) = self.facts.group_calls.get(&serial) else { return false };
        call.caller == *user
            && self.participants(call).all(|(_, leg)| leg.user == *user)
            && self.facts.index.call_legs.of(&serial).any(|id| self.facts.invitations.has(id))
    }

    /// Takes up the stored calls after a restart, which has ended every invitation and every leg on
    /// a connection. If SIP has been turned off, nobody is left to keep the dialogs.
    pub(crate) fn resume_calls(&mut self) {
        if !self.config.sip {
            for call in Vec::from_iter(self.facts.group_calls.keys().copied()) {
                self.end_group_call(call);
                for user in self.facts.absences.rows.list(&call) {
                    self.set(Record::Absence((call, user), None));
                }
            }
            let dialogs = self.facts.legs.iter().filter(|(_, leg)| leg.dialog.is_some());
            for leg in Vec::from_iter(dialogs.map(|(id, _)| *id)) {
                self.end_leg(leg, Cause::Disconnected);
            }
            return;
        }
        let groups = self.facts.group_calls.iter().map(|(_, call)| call.group.clone());
        self.dirty_invitations.groups.extend(groups);
        let callees = self.facts.private_calls.iter().map(|(_, call)| call.callee.clone());
        self.dirty_invitations.users.extend(callees);
    }
}

impl Leg {
    fn is_in_chat(&self) -> bool {
        self.dialog.as_ref().is_some_and(|dialog| dialog.role == DialogRole::Chat)
    }
}
