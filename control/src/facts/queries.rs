//! Queries about users, groups and legs that several procedures and the routes use.

use std::collections::BTreeSet;
use std::sync::Arc;

use mcx_dataplane::srtcp::Fingerprint;
use mcx_dataplane::{LegId, Urgency};

use super::Facts;
use crate::ids::{AliasId, GroupId, UserId};
use crate::model::{Group, Leg, Member, Service, Services, Target, User};
use crate::refusal::{Result, refusal};

/// The urgencies that a group's condition can have, the higher first.
pub(crate) const CONDITION_URGENCIES: [Urgency; 2] = [Urgency::Emergency, Urgency::ImminentPeril];

/// Clones many IDs. Each clone is an atomic operation, which waits for its own cache miss. Plain
/// reads overlap their misses, so each batch is read first.
fn clone_users(users: &[&UserId]) -> Vec<UserId> {
    let mut clones = Vec::with_capacity(users.len());
    for batch in users.chunks(256) {
        let counts: usize = batch.iter().map(|user| Arc::strong_count(&user.0)).sum();
        std::hint::black_box(counts);
        clones.extend(batch.iter().copied().cloned());
    }
    clones
}

impl Facts {
    pub(crate) fn user(&self, id: &UserId) -> Result<Arc<User>> {
        self.users.get(id).cloned().ok_or_else(|| refusal!(UnknownUser, "there is no user {id}"))
    }

    /// Returns a configured group. The ID of a regroup is refused.
    pub(crate) fn group(&self, id: &GroupId) -> Result<Arc<Group>> {
        self.groups.get(id).cloned().ok_or_else(|| refusal!(UnknownGroup, "there is no group {id}"))
    }

    /// A group's configuration, or that of a regroup's template.
    pub(crate) fn configuration(&self, id: &GroupId) -> Result<Arc<Group>> {
        let Some(regroup) = self.regroups.get(id) else { return self.group(id) };
        self.partner_groups.get(id).cloned().map_or_else(|| self.group(&regroup.template), Ok)
    }

    /// The service for which an alert or an urgent call affiliates its user.
    pub(crate) fn default_service(&self, id: &GroupId) -> Service {
        self.configuration(id)
            .ok()
            .and_then(|group| group.services.iter().next())
            .unwrap_or_default()
    }

    /// The groups that a regroup merges. Empty for an ordinary group and for a regroup of users.
    pub(crate) fn constituents(&self, id: &GroupId) -> &[GroupId] {
        self.regroups.get(id).map_or(&[], |regroup| &regroup.groups)
    }

    /// The regroup that `group` is part of, or else `group` itself.
    pub(crate) fn regroup_or_self<'a>(&'a self, group: &'a GroupId) -> &'a GroupId {
        self.index.regroups.of(group).next().unwrap_or(group)
    }

    /// `group` and, if it is a regroup, its constituents.
    pub(crate) fn with_constituents<'a>(
        &'a self,
        group: &'a GroupId,
    ) -> impl Iterator<Item = &'a GroupId> {
        [group].into_iter().chain(self.constituents(group))
    }

    /// The groups whose calls a change to `group` may affect: those that it is merged with, the
    /// regroups that have it as their template, and its subordinates.
    pub(crate) fn dependent_groups<'a>(
        &'a self,
        group: &'a GroupId,
    ) -> impl Iterator<Item = &'a GroupId> {
        let below = self.groups.get(group).into_iter().flat_map(|group| group.subordinates());
        let merged = self.with_constituents(self.regroup_or_self(group));
        merged.chain(self.index.templates.of(group)).chain(below)
    }

    /// Whether `user` has an alert in `group`, or in a group that is merged with it.
    pub(crate) fn is_alerted_group(&self, group: &GroupId, user: &UserId) -> bool {
        let alert = self.alerts.get(user);
        alert.is_some_and(|alert| self.regroup_or_self(&alert.group) == self.regroup_or_self(group))
    }

    pub(crate) fn is_member(&self, group: &GroupId, user: &UserId) -> bool {
        self.with_constituents(group).any(|part| self.members.has(part, user))
            || self.index.user_regroups.has(user, group)
    }

    /// A user's member record. In a regroup, this is the best that they have in a constituent
    /// group, or else the one in the template.
    pub(crate) fn membership<'a>(
        &'a self,
        group: &'a GroupId,
        user: &UserId,
    ) -> Option<&'a Member> {
        let Some(regroup) = self.regroups.get(group) else { return self.members.get(group, user) };
        let own = regroup.groups.iter().filter_map(|part| self.members.get(part, user));
        let best = own.max_by_key(|member| (!member.receive_only, member.priority));
        best.or_else(|| self.members.get(&regroup.template, user))
    }

    /// The services for which `user` is affiliated to `group`. A user is affiliated to a regroup of
    /// groups for as long as they are affiliated to any of its groups (10.15.3.3.1).
    pub(crate) fn affiliated(&self, group: &GroupId, user: &UserId) -> Services {
        let own =
            self.with_constituents(group).filter_map(|part| self.affiliations.get(part, user));
        self.limit_to_template(group, own.fold(Services::default(), |all, more| all.union(*more)))
    }

    /// Narrows `services` to those of the template, if `group` is a regroup of groups.
    fn limit_to_template(&self, group: &GroupId, services: Services) -> Services {
        if !self.constituents(group).is_empty()
            && let Ok(template) = self.configuration(group)
        {
            let offered = services.iter().filter(|service| template.services.contains(*service));
            return offered.collect::<Vec<_>>().into();
        }
        services
    }

    /// The users who get a group's events: those affiliated to it or to its regroup, in order.
    pub(crate) fn notified_users(&self, group: &GroupId) -> Vec<UserId> {
        let merged = self.regroup_or_self(group);
        if self.constituents(merged).is_empty() {
            return clone_users(&Vec::from_iter(self.affiliations.rows.of(merged)));
        }
        let users = self.with_constituents(merged).flat_map(|part| self.affiliations.rows.of(part));
        // Each group's users are in order already, which a stable sort makes use of.
        let mut users = Vec::from_iter(users);
        users.sort();
        users.dedup();
        clone_users(&users)
    }

    /// Whether `user` is one of a group's [`Self::notified_users`].
    pub(crate) fn is_notified(&self, group: &GroupId, user: &UserId) -> bool {
        self.with_constituents(self.regroup_or_self(group))
            .any(|part| self.affiliations.has(part, user))
    }

    /// An SRTCP index from which on none has been sent with `key`.
    pub(crate) fn first_unreserved_index(&self, key: &Fingerprint) -> u32 {
        self.reservations.get(key).or(self.index_floor.get(&())).copied().unwrap_or_default()
    }

    /// The groups and regroups whose events `user` gets. This is the reverse of
    /// [`Self::notified_users`].
    pub(crate) fn notified_groups(&self, user: &UserId) -> BTreeSet<GroupId> {
        let own = self.affiliations.columns.of(user);
        let merged = BTreeSet::from_iter(own.map(|group| self.regroup_or_self(group)));
        merged.into_iter().flat_map(|group| self.with_constituents(group)).cloned().collect()
    }

    /// The most urgent condition of a group, or of a regroup and its constituents.
    pub(crate) fn condition(&self, group: &GroupId) -> Urgency {
        let set = |urgency: &Urgency| {
            self.with_constituents(group)
                .any(|part| self.conditions.rows.count(&(part.clone(), *urgency)) > 0)
        };
        CONDITION_URGENCIES.into_iter().find(set).unwrap_or_default()
    }

    /// The urgency with which a leg asks for the floor. A user with an active alert has emergency
    /// urgency in every call.
    pub(crate) fn urgency(&self, leg: &Leg) -> Urgency {
        if self.alerts.has(&leg.user) {
            return Urgency::Emergency;
        }
        let declared = match &leg.target {
            Target::Group(group, _) => {
                let own = self.conditions.columns.of(&leg.user);
                own.filter(|(at, _)| self.regroup_or_self(at) == self.regroup_or_self(group))
                    .map(|(_, urgency)| *urgency)
                    .max()
            }
            Target::Private(id) => self
                .private_calls
                .get(id)
                .filter(|call| call.caller == leg.user)
                .map(|call| call.urgency),
        };
        declared.unwrap_or_default()
    }

    /// The functional alias that `user` activated last.
    pub(crate) fn shown_alias(&self, user: &UserId) -> Option<&AliasId> {
        self.activations.columns.of(user).max_by_key(|alias| self.activations.get(alias, user))
    }

    /// The legs that joined `group`, for any service.
    pub(crate) fn legs_of(&self, group: &GroupId) -> impl Iterator<Item = LegId> {
        let targets = Service::ALL.map(|service| Target::Group(group.clone(), service));
        targets.into_iter().flat_map(|target| self.index.target_legs.of(&target).copied())
    }

    /// A user's legs for which `wanted` holds.
    pub(crate) fn legs_where(&self, user: &UserId, wanted: impl Fn(&Leg) -> bool) -> Vec<LegId> {
        let own = self.index.user_legs.of(user).copied();
        own.filter(|id| self.legs.get(id).is_some_and(|leg| wanted(leg))).collect()
    }

    /// Whether a leg keeps a broadcast going: it joined a broadcast group, and may talk there.
    pub(crate) fn is_broadcaster(&self, leg: &Leg) -> bool {
        leg.target.group().filter(|_| !leg.discreet).is_some_and(|id| {
            self.groups.get(id).is_some_and(|group| group.broadcast.is_some())
                && self.members.get(id, &leg.user).is_some_and(|member| !member.receive_only)
        })
    }
}
