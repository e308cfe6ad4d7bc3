//! Works out which routes a changed record may affect.

use std::collections::BTreeSet;

use mcx_dataplane::LegId;

use crate::facts::{Facts, Record};
use crate::ids::{GroupId, Tmgi, UserId};
use crate::model::{Service, Target};

/// The routes that must be derived again. Marking too many costs only time, since routes are
/// compared before they are sent.
#[derive(Debug, Default)]
pub(crate) struct DirtyRoutes {
    pub(crate) legs: BTreeSet<LegId>,
    groups: Vec<GroupId>,
    pub(crate) bearers: BTreeSet<Tmgi>,
    /// Calls whose rank on bearers may have changed, though none of their legs has.
    pub(crate) calls: BTreeSet<Target>,
    /// Bearers that have been suspended or resumed.
    pub(super) suspensions: BTreeSet<Tmgi>,
    /// Legs for which the choice between a bearer and unicast must be made again.
    pub(crate) paths: Vec<LegId>,
}

impl DirtyRoutes {
    /// Marks the routes that depend on a record. Call this with its old and with its new value.
    pub(crate) fn note(&mut self, facts: &Facts, record: &Record) {
        match record {
            Record::User(user, _)
            | Record::Activation((_, user), _)
            | Record::Migration(user, _) => {
                self.add_user(facts, user);
                let calls = facts.index.private_calls.of(user);
                self.legs
                    .extend(calls.flat_map(|id| facts.index.trunk_legs.of(&Target::Private(*id))));
            }
            Record::Alert(user, alert) => {
                self.add_user(facts, user);
                if let Some(alert) = alert {
                    self.add_trunk_legs(facts, &alert.group);
                }
            }
            Record::PartnerGroup(group, _) | Record::LocalSettings(group, _) => {
                self.groups.push(group.clone())
            }
            Record::Location(user, _)
                if facts.users.get(user).is_some_and(|profile| profile.share_location) =>
            {
                self.add_user(facts, user);
            }
            Record::Member((group, user), _) => {
                self.add_user(facts, user);
                // Only a member with a leg can start or end a broadcast.
                if facts.index.user_legs.count(user) > 0 {
                    self.add_if_broadcast(facts, group);
                }
                if group.host() != user.host() {
                    self.add_trunk_legs(facts, group);
                }
            }
            Record::Group(id, group) => {
                self.groups.push(id.clone());
                self.groups.extend(group.iter().flat_map(|group| group.subordinates()).cloned());
            }
            Record::Regroup(id, regroup) => {
                self.groups.push(id.clone());
                self.groups.extend(regroup.iter().flat_map(|regroup| &regroup.groups).cloned());
            }
            Record::Condition(((group, _), _), _) => self.groups.push(group.clone()),
            Record::Leg(id, leg) => {
                self.legs.insert(*id);
                // A receive-only leg cannot start or end a broadcast, so it affects no other leg.
                if let Some(leg) = leg
                    && let Some(group) = leg.target.group()
                    && facts.members.get(group, &leg.user).is_none_or(|member| !member.receive_only)
                {
                    self.add_if_broadcast(facts, group);
                }
            }
            Record::Listener((tmgi, user), _) => {
                self.bearers.insert(*tmgi);
                self.add_user(facts, user);
            }
            Record::Suspension(tmgi, _) => {
                self.suspensions.insert(*tmgi);
            }
            Record::Reservation(key, _) => {
                self.legs.extend(facts.index.keys.of(key));
                self.bearers.extend(facts.index.bearer_keys.of(key));
            }
            Record::Bearer(tmgi, _)
            | Record::BearerKeys(tmgi, _)
            | Record::Grant(tmgi, _)
            | Record::Pin((tmgi, _), _) => {
                let neighbours = facts
                    .bearers
                    .get(tmgi)
                    .into_iter()
                    .flat_map(|bearer| facts.bearers_on_same_address(bearer));
                self.bearers.extend(neighbours.chain([tmgi]));
            }
            _ => {}
        }
    }

    fn add_user(&mut self, facts: &Facts, user: &UserId) {
        self.legs.extend(facts.index.user_legs.of(user));
    }

    fn add_trunk_legs(&mut self, facts: &Facts, id: &GroupId) {
        for group in [id, facts.regroup_or_self(id)] {
            for service in Service::ALL {
                self.legs.extend(facts.index.trunk_legs.of(&Target::Group(group.clone(), service)));
            }
        }
    }

    fn add_if_broadcast(&mut self, facts: &Facts, id: &GroupId) {
        if facts.groups.get(id).is_some_and(|group| group.broadcast.is_some()) {
            self.groups.push(id.clone());
        }
    }

    /// Takes out the marked legs, and those of every group that shares a call or a configuration with a
    /// marked group.
    pub(crate) fn take_legs(&mut self, facts: &Facts) -> Vec<LegId> {
        let mut legs = Vec::from_iter(std::mem::take(&mut self.legs));
        let mut seen = BTreeSet::new();
        while let Some(id) = self.groups.pop() {
            if seen.insert(id.clone()) {
                legs.extend(facts.legs_of(&id));
                self.groups.extend(facts.dependent_groups(&id).cloned());
            }
        }
        legs.sort();
        legs.dedup();
        legs
    }
}
