//! Calls between two users (TS 23.379 10.7), also by way of a functional alias (10.16.3.3).

use std::sync::Arc;

use mcx_dataplane::Urgency;

use crate::audit::Action;
use crate::cursor::Cursor;
use crate::event::{Cause, Event};
use crate::facts::Record;
use crate::ids::{PrivateCallId, UserId};
use crate::model::{
    AnswerMode, CallState, Decision, Invitation, Join, LegView, Page, Paging, Permission,
    PrivateCall, PrivateCallSetup, Service, Target,
};
use crate::refusal::{Result, refusal, require};
use crate::transaction::Transaction;

/// The most calls that one user has made and that have not ended.
const MAX_CALLS_PER_CALLER: usize = 64;

impl Transaction<'_> {
    pub(crate) fn start_private_call(&mut self, setup: &PrivateCallSetup) -> Result<PrivateCall> {
        let caller = self.resolve_user(setup.caller.as_ref(), "caller")?;
        self.require_user_permission(&caller, Permission::PrivateCall)?;
        self.require_urgency(&caller, setup.urgency)?;
        if setup.urgency > Urgency::Normal {
            self.audit_this();
        }
        require!(
            setup.callee.is_some() != setup.alias.is_some(),
            Invalid,
            "name either `callee` or `alias`"
        );
        if setup.alias.is_some() {
            self.require_user_permission(&caller, Permission::CallAlias)?;
        }
        let (callee, rings) = self.resolve_callee(&caller, setup)?;
        require!(caller != callee, Invalid, "{caller} cannot call themselves");
        let own = self
            .facts
            .index
            .private_calls
            .of(&caller)
            .filter_map(|id| self.facts.private_calls.get(id));
        let has_room = own.filter(|call| call.caller == caller).count() < MAX_CALLS_PER_CALLER;
        require!(
            has_room,
            Conflict,
            "{caller} may make at most {MAX_CALLS_PER_CALLER} private calls at once"
        );
        let rings = rings || setup.answer == AnswerMode::Manual;
        let call = PrivateCall {
            id: PrivateCallId(self.next_serial()),
            caller,
            callee,
            alias: setup.alias.clone(),
            floor_control: setup.floor_control,
            urgency: setup.urgency,
            state: if rings { CallState::Ringing } else { CallState::Answered },
        };
        self.created = true;
        Ok(self.store_private_call(call))
    }

    /// Returns the user of this system whom a call reaches, and whether their calls ring.
    pub(crate) fn resolve_local_callee(
        &mut self,
        caller: &UserId,
        setup: &PrivateCallSetup,
    ) -> Result<(UserId, bool)> {
        let callee = match &setup.alias {
            None => setup.callee.clone().ok_or_else(|| refusal!(Invalid, "`callee` is missing"))?,
            Some(alias) => {
                let holders = self.get_alias(alias)?.active.unwrap_or_default();
                let holder = holders.into_iter().find(|holder| holder != caller);
                holder.ok_or_else(|| refusal!(NotFound, "nobody else holds {alias}"))?
            }
        };
        self.facts.require_served(&callee)?;
        Ok((callee.clone(), self.facts.user(&callee)?.manual_answer))
    }

    /// Stores a call's state, restarts its set-up timer, and notifies both parties.
    pub(crate) fn store_private_call(&mut self, call: PrivateCall) -> PrivateCall {
        self.set(Record::PrivateCall(call.id, Some(Arc::new(call.clone()))));
        self.restart_setup_timer(&call);
        self.notify(call.parties(), Event::PrivateCall(call.clone()));
        call
    }

    /// Gives the parties the answer timeout to answer and join, or stops the timer if they have.
    pub(crate) fn restart_setup_timer(&mut self, call: &PrivateCall) {
        let deadline = self.now.after(self.config.answer_timeout);
        self.set(Record::Setup(call.id, (!self.is_set_up(call)).then_some(deadline)));
    }

    /// Whether the call is answered and its parties have their legs.
    fn is_set_up(&self, call: &PrivateCall) -> bool {
        let target = Target::Private(call.id);
        let has_leg =
            |user: &UserId| !self.facts.legs_where(user, |leg| leg.target == target).is_empty();
        // Each system waits only for the legs of the users that it serves.
        let mut local = call.parties().into_iter().filter(|user| self.facts.serves(user));
        call.state == CallState::Answered && local.all(|user| has_leg(&user))
    }

    pub(crate) fn answer_private_call(
        &mut self,
        id: &PrivateCallId,
        answer: &Decision,
    ) -> Result<PrivateCall> {
        let call = self.get_private_call(id)?;
        self.resolve_user(Some(&call.callee), "user")?;
        require!(call.state == CallState::Ringing, Conflict, "call {id} has been answered");
        if answer.accept {
            return Ok(self.store_private_call(PrivateCall { state: CallState::Answered, ..call }));
        }
        self.end_private_call(*id, Cause::Rejected);
        Ok(call)
    }

    /// Adds a party's leg. The caller may join while the call rings, but the called party only
    /// after answering.
    pub(crate) fn join_private_call(&mut self, id: &PrivateCallId, join: &Join) -> Result<LegView> {
        if join.discreet {
            let user = self.resolve_user(join.user.as_ref(), "user")?;
            self.require_user_permission(&user, Permission::DiscreetListening)
                .inspect_err(|_| self.audit_as(Action::ListenDiscreetly))?;
            require!(self.facts.private_calls.has(id), NotFound, "there is no private call {id}");
            return self.add_leg(user, Target::Private(*id), join);
        }
        let call = self.get_private_call(id)?;
        let user = self.resolve_user(join.user.as_ref(), "user")?;
        require!(call.parties().contains(&user), NotPermitted, "{user} is no party to call {id}");
        require!(
            user == call.caller || call.state == CallState::Answered,
            Conflict,
            "call {id} has not been answered"
        );
        let plain = join.service == Service::Ptt && join.urgency == Urgency::Normal;
        require!(
            plain,
            Invalid,
            "a private call is `ptt`, and has the urgency that it was made with"
        );
        self.add_party_leg(&call, user, join, None)
    }

    /// Adds the leg of a party who may join, and stops the set-up timer if it was the last.
    pub(super) fn add_party_leg(
        &mut self,
        call: &PrivateCall,
        user: UserId,
        join: &Join,
        invitation: Option<&Invitation>,
    ) -> Result<LegView> {
        let id = &call.id;
        let view = self.add_invited_leg(user, Target::Private(*id), join, invitation)?;
        require!(self.facts.private_calls.has(id), NoCapacity, "there is no room for both parties");
        if self.is_set_up(call) {
            self.set(Record::Setup(*id, None));
        }
        Ok(view)
    }

    pub(crate) fn hang_up(&mut self, id: &PrivateCallId) -> Result {
        self.get_private_call(id)?;
        self.end_private_call(
            *id,
            if self.actor.is_some() { Cause::Requested } else { Cause::Remote },
        );
        Ok(())
    }

    pub(crate) fn end_private_call(&mut self, id: PrivateCallId, cause: Cause) {
        let Some(call) = self.facts.private_calls.get(&id).cloned() else { return };
        self.set(Record::PrivateCall(id, None));
        self.set(Record::Setup(id, None));
        self.set(Record::PartnerCall(id, None));
        for leg in self.facts.index.target_legs.list(&Target::Private(id)) {
            // A SIP caller who still waits for an answer is told why there is none.
            let has_dialog = self.facts.legs.get(&leg).is_some_and(|leg| leg.dialog.is_some());
            let is_explained = has_dialog && matches!(cause, Cause::Rejected | Cause::TimedOut);
            self.end_leg(leg, if is_explained { cause } else { Cause::CallEnded });
        }
        self.notify(call.parties(), Event::PrivateCallEnded { id, cause });
    }

    fn takes_part(&self, call: &PrivateCall) -> bool {
        self.acts_for(&call.caller) || self.acts_for(&call.callee)
    }

    pub(crate) fn get_private_call(&mut self, id: &PrivateCallId) -> Result<PrivateCall> {
        let call = self
            .facts
            .private_calls
            .get(id)
            .ok_or_else(|| refusal!(NotFound, "there is no private call {id}"))?;
        require!(self.takes_part(call), NotPermitted, "call {id} is between other users");
        Ok((**call).clone())
    }

    pub(crate) fn list_private_calls(&mut self, paging: &Paging) -> Result<Page<PrivateCall>> {
        self.page(paging, Cursor::table(|facts| &facts.private_calls), |this, id| {
            let call = this.facts.private_calls.get(id).filter(|call| this.takes_part(call));
            call.map(|call| (**call).clone())
        })
    }
}
