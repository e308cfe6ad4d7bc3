//! Queries about group calls, and about the SIP clients that can be invited to them.
//!
//! A call is recorded under the group that it started in. Regroups and broadcasts change which
//! legs it reaches, and not its record.

use std::sync::Arc;

use super::{Facts, all_keys};
use crate::ids::{CallSerial, GroupId, UserId};
use crate::model::{CallType, Leg, Registration, Service, Target};

impl Facts {
    /// The client of `user` that is invited to calls: the newest that may be.
    pub(crate) fn invitable_client(&self, user: &UserId) -> Option<&Arc<Registration>> {
        let own = self.registrations.rows.range(user, all_keys()).map(|(_, client)| client);
        own.filter(|client| client.is_invitable).max_by_key(|client| client.serial)
    }

    /// The group whose call the speech legs of `group` are in.
    pub(crate) fn call_group<'a>(&'a self, group: &'a GroupId) -> &'a GroupId {
        crate::routes::call_group(self, group, Service::Ptt).0
    }

    /// The call of this type that is recorded under `group` itself.
    pub(crate) fn own_call(&self, group: &GroupId, call_type: CallType) -> Option<CallSerial> {
        self.index.group_calls.of(&(group.clone(), call_type)).next().copied()
    }

    /// The calls of this type of a group and, if it is a regroup, of its constituents.
    pub(crate) fn calls_of<'a>(
        &'a self,
        group: &'a GroupId,
        call_type: CallType,
    ) -> impl Iterator<Item = CallSerial> {
        self.with_constituents(group).filter_map(move |part| self.own_call(part, call_type))
    }

    /// The pre-arranged call that the affiliates of `group` are invited to, if one is running. A
    /// regroup carries on a call that one of its groups had begun, unless a broadcast has drawn
    /// that group away.
    pub(crate) fn running_call(&self, group: &GroupId) -> Option<CallSerial> {
        let call_group = self.call_group(group);
        let parts = self.with_constituents(call_group);
        let mut calls =
            parts.filter_map(|part| Some((part, self.own_call(part, CallType::Prearranged)?)));
        calls.find(|(part, _)| self.call_group(part) == call_group).map(|(_, call)| call)
    }

    /// Whether `call` is running, and includes the legs of `group`. It goes on including them while
    /// a broadcast interrupts it.
    pub(crate) fn includes(&self, call: CallSerial, group: &GroupId) -> bool {
        self.group_calls.get(&call).is_some_and(|call| {
            self.regroup_or_self(group) == self.regroup_or_self(&call.group)
                || *self.call_group(group) == call.group
        })
    }

    /// The groups and regroups to which `user` is affiliated for speech, in their own right.
    pub(crate) fn speech_groups<'a>(
        &'a self,
        user: &'a UserId,
    ) -> impl Iterator<Item = &'a GroupId> {
        self.affiliations.columns.of(user).filter(move |group| {
            self.affiliations.get(group, user).is_some_and(|own| own.contains(Service::Ptt))
        })
    }

    /// The group through which `user` is affiliated to the call that the legs of `group` are in.
    pub(crate) fn group_in_call<'a>(
        &'a self,
        user: &'a UserId,
        group: &GroupId,
    ) -> Option<&'a GroupId> {
        let call_group = self.call_group(group);
        self.speech_groups(user).find(|own| self.call_group(own) == call_group)
    }

    /// Whether `user` has a leg in a private call that the other party can see.
    pub(crate) fn has_leg_in(&self, user: &UserId, target: &Target) -> bool {
        !self.legs_where(user, |leg| leg.target == *target && !leg.discreet).is_empty()
    }
}

impl Leg {
    /// The group that the leg joined for speech, unless it listens discreetly.
    pub(crate) fn speech_group(&self) -> Option<&GroupId> {
        self.target.group().filter(|_| self.target.service() == Service::Ptt && !self.discreet)
    }
}
