//! Works out whose invitations, and which group calls, a changed record may affect.

use std::collections::BTreeSet;

use mcx_dataplane::LegId;

use crate::facts::{Facts, Record};
use crate::ids::{CallSerial, GroupId, UserId};
use crate::model::{CallType, Leg, Target};

/// What must be derived again. Marking too much costs only time.
#[derive(Debug, Default)]
pub(crate) struct DirtyInvitations {
    pub(super) users: BTreeSet<UserId>,
    /// The groups all of whose affiliates are affected, as are those of the groups merged with
    /// them.
    pub(super) groups: Vec<GroupId>,
    /// The calls that may have been left with neither a leg nor an invitation.
    pub(super) calls: BTreeSet<CallSerial>,
    /// The calls that have lost a leg.
    pub(super) vacated: BTreeSet<CallSerial>,
    /// The calls whose participants have changed.
    pub(super) rosters: BTreeSet<CallSerial>,
    pub(super) new_legs: Vec<LegId>,
    /// The emergency and imminent peril calls that have just been made, each with its caller.
    pub(super) urgent_calls: Vec<(GroupId, UserId)>,
}

impl DirtyInvitations {
    pub(super) fn is_empty(&self) -> bool {
        self.users.is_empty()
            && self.groups.is_empty()
            && self.calls.is_empty()
            && self.vacated.is_empty()
            && self.rosters.is_empty()
            && self.new_legs.is_empty()
            && self.urgent_calls.is_empty()
    }

    /// Marks what depends on a record that has changed from `before` to `after`.
    pub(crate) fn note(&mut self, facts: &Facts, before: &Record, after: &Record) {
        match (before, after) {
            (_, Record::Registration((user, _), _)) | (_, Record::Absence((_, user), None)) => {
                self.users.insert(user.clone());
            }
            (Record::Invitation(_, Some(invitation)), _) => {
                self.users.insert(invitation.user.clone());
                self.calls.extend(invitation.session.group_call());
            }
            (Record::GroupCall(serial, Some(call)), _)
            | (_, Record::GroupCall(serial, Some(call))) => {
                self.rosters.insert(*serial);
                self.calls.insert(*serial);
                if call.call_type == CallType::Prearranged {
                    self.groups.push(call.group.clone());
                }
            }
            (Record::PrivateCall(_, Some(call)), _) | (_, Record::PrivateCall(_, Some(call))) => {
                self.add_if_registered(facts, &call.callee);
            }
            (Record::Leg(_, None), Record::Leg(id, Some(leg))) if !leg.discreet => {
                if facts.group_calls.len() > 0 || leg.target.private_call().is_some() {
                    self.new_legs.push(*id);
                }
                self.note_leg(facts, leg, false);
            }
            (Record::Leg(_, Some(leg)), Record::Leg(_, None)) => self.note_leg(facts, leg, true),
            (Record::Condition(_, None), Record::Condition(((group, _), user), Some(_))) => {
                self.urgent_calls.push((group.clone(), user.clone()));
            }
            _ if facts.group_calls.len() > 0 => {
                self.note_placement(facts, before);
                self.note_placement(facts, after);
            }
            _ => {}
        }
    }

    /// Marks what depends on a record that decides which call a user's legs go into.
    fn note_placement(&mut self, facts: &Facts, record: &Record) {
        match record {
            Record::Affiliation((_, user), _) => self.add_if_registered(facts, user),
            Record::Group(id, Some(group)) | Record::PartnerGroup(id, Some(group)) => {
                self.groups.push(id.clone());
                self.groups.extend_from_slice(group.subordinates());
            }
            Record::Regroup(id, Some(regroup)) => {
                self.groups.push(id.clone());
                self.groups.extend_from_slice(&regroup.groups);
            }
            Record::Condition(((group, _), _), Some(_)) => self.groups.push(group.clone()),
            // Only a member with a leg can start or end a broadcast.
            Record::Member((group, user), Some(_)) if facts.index.user_legs.count(user) > 0 => {
                let rules = facts.groups.get(group);
                self.groups.extend(rules.iter().flat_map(|rules| rules.subordinates()).cloned());
            }
            _ => {}
        }
    }

    fn note_leg(&mut self, facts: &Facts, leg: &Leg, has_ended: bool) {
        self.add_if_registered(facts, &leg.user);
        let Some(group) = leg.speech_group().filter(|_| facts.group_calls.len() > 0) else {
            return;
        };
        let mut calls = BTreeSet::from_iter(leg.dialog_call());
        for call_type in [CallType::Prearranged, CallType::Chat] {
            calls.extend(facts.calls_of(facts.call_group(group), call_type));
            calls.extend(facts.calls_of(facts.regroup_or_self(group), call_type));
        }
        if has_ended {
            self.vacated.extend(&calls);
        }
        self.rosters.extend(calls);
        // The first leg that may talk in a broadcast group draws the groups below it in, and the
        // last releases them.
        if facts.is_broadcaster(leg) {
            let legs = facts.index.target_legs.of(&Target::ptt(group));
            let mut broadcasters =
                legs.filter(|id| facts.legs.get(id).is_some_and(|leg| facts.is_broadcaster(leg)));
            if broadcasters.nth(1).is_none() {
                self.groups.push(group.clone());
            }
        }
    }

    fn add_if_registered(&mut self, facts: &Facts, user: &UserId) {
        if facts.registrations.rows.count(user) > 0 || facts.absences.columns.count(user) > 0 {
            self.users.insert(user.clone());
        }
    }

    /// Takes out the marked groups, with all that share a call or a configuration with them, and
    /// marks their calls.
    pub(super) fn take_groups(&mut self, facts: &Facts) -> BTreeSet<GroupId> {
        let mut groups = BTreeSet::new();
        while let Some(id) = self.groups.pop() {
            if groups.insert(id.clone()) {
                self.groups.extend(facts.dependent_groups(&id).cloned());
                for call_type in [CallType::Prearranged, CallType::Chat] {
                    self.calls.extend(facts.own_call(&id, call_type));
                    self.rosters.extend(facts.own_call(&id, call_type));
                }
            }
        }
        groups
    }
}
