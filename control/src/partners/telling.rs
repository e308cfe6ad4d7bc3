//! What each partner is told, as a function of the facts.

use std::collections::BTreeSet;

use super::{Heard, Item, Topic, Value};
use crate::event::Event;
use crate::facts::{Record, URGENT};
use crate::ids::{Domain, GroupId, UserId};
use crate::model::{Broadcast, CallState, Group, Regroup, Right, Service};
use crate::transaction::Transaction;

/// Without what is only the host's own business.
fn exported(group: &Group) -> Box<Group> {
    let broadcast =
        group.broadcast.as_ref().map(|it| Broadcast { subordinates: Vec::new(), ..*it });
    Box::new(Group { id: None, members: None, record: false, broadcast, ..group.clone() })
}

impl Transaction<'_> {
    /// Follows up on all that this request has changed.
    pub(super) fn tell_partners(&mut self) {
        let was_removed = |it: &(Record, Record)| matches!(it.0, Record::Partner(..));
        if self.facts.partners.len() == 0 && !self.journal.iter().any(was_removed) {
            return;
        }
        let mut topics = std::mem::take(&mut self.partners.dirty);
        let mut groups = BTreeSet::new();
        for record in self.journal.iter().flat_map(|(before, after)| [before, after]) {
            self.note_topics(record, &mut topics, &mut groups);
        }
        groups.iter().for_each(|group| self.note_goings_on(group, &mut topics));
        for partner in Vec::from_iter(self.facts.trunks.iter().map(|it| it.0.clone())) {
            self.publish(&partner, &topics);
        }
        topics.iter().for_each(|topic| self.drop_if_ended(topic));
        self.mend_trunk_legs(&topics, groups);
        let facts = &*self.facts;
        for notice in &mut self.effects.notices {
            let is_farewell = matches!(notice.event, Event::Migrated { .. });
            notice.to.retain(|user| is_farewell || facts.system_of(user).is_none());
        }
    }

    /// `groups` are those whose circle of partners may have changed.
    fn note_topics(
        &self,
        record: &Record,
        topics: &mut BTreeSet<Topic>,
        groups: &mut BTreeSet<GroupId>,
    ) {
        let is_across = |group: &GroupId, user: &UserId| group.host() != user.host();
        match record.clone() {
            Record::Group(id, _) => {
                groups.extend(self.facts.index.templates.list(&id).into_iter().chain([id]))
            }
            Record::Member((group, user), _) if is_across(&group, &user) => {
                groups.insert(group.clone());
                topics.insert(Topic::Member(group, user));
            }
            Record::Regroup(id, regroup) => {
                groups.extend(regroup.iter().flat_map(|it| it.groups.clone()));
                topics.insert(Topic::Regroup(id.clone()));
                groups.insert(id);
            }
            Record::Affiliation((group, user), _) if is_across(&group, &user) => {
                topics.extend(
                    Service::ALL.map(|it| Topic::Affiliation(group.clone(), user.clone(), it)),
                );
            }
            Record::Alert(user, _) => {
                let seen = self.facts.acknowledgements.rows.list(&user);
                topics.extend(seen.into_iter().map(|by| Topic::Acknowledgement(user.clone(), by)));
                topics.insert(Topic::Alert(user));
            }
            Record::Acknowledgement((user, by), _) => {
                _ = topics.insert(Topic::Acknowledgement(user, by))
            }
            Record::Condition(((group, urgency), user), _) => {
                topics.insert(Topic::Condition(group, urgency, user));
            }
            Record::PrivateCall(id, _) => {
                topics.insert(Topic::Call(id));
                topics.extend(self.facts.guest_calls.get(&id).map(|it| Topic::Answer(it.1)));
            }
            Record::GuestCall(_, Some((_, theirs))) => {
                topics.extend([Topic::Call(theirs), Topic::Answer(theirs)])
            }
            Record::Pass(user, _) => _ = topics.insert(Topic::Pass(user)),
            Record::Migration(user, _) => {
                topics.extend(self.facts.index.private_calls.of(&user).map(|id| Topic::Call(*id)));
                groups.extend(self.facts.members.columns.list(&user));
                groups.extend(self.facts.index.user_regroups.list(&user));
                topics.extend([Topic::Alert(user.clone()), Topic::Visit(user)]);
            }
            _ => {}
        }
    }

    fn note_goings_on(&self, group: &GroupId, topics: &mut BTreeSet<Topic>) {
        let (facts, merged) = (&*self.facts, self.facts.merged(group));
        topics.extend([Topic::Group(group.clone()), Topic::Regroup(merged.clone())]);
        for part in facts.parts(merged) {
            for user in facts.index.alerts.of(part) {
                let seen = facts.acknowledgements.rows.of(user);
                topics.extend(seen.map(|by| Topic::Acknowledgement(user.clone(), by.clone())));
                topics.insert(Topic::Alert(user.clone()));
            }
            for urgency in URGENT {
                let users = facts.conditions.rows.list(&(part.clone(), urgency));
                topics.extend(
                    users.into_iter().map(|user| Topic::Condition(part.clone(), urgency, user)),
                );
            }
        }
    }

    /// All that may concern a partner.
    pub(super) fn all_topics(&self, partner: &Domain) -> BTreeSet<Topic> {
        let (facts, mut topics) = (&*self.facts, BTreeSet::new());
        let groups = facts.groups.iter().map(|it| it.0).chain(facts.regroups.iter().map(|it| it.0));
        for group in groups.filter(|group| self.shares(partner, group)) {
            self.note_goings_on(group, &mut topics);
            topics.extend(
                facts
                    .members_from(group, partner)
                    .map(|it| Topic::Member(group.clone(), it.clone())),
            );
            for user in facts.affiliations.rows.of(group).filter(|_| group.is_of(partner)) {
                let services = facts.affiliated(group, user).iter();
                topics
                    .extend(services.map(|it| Topic::Affiliation(group.clone(), user.clone(), it)));
            }
        }
        topics.extend(facts.private_calls.iter().map(|it| Topic::Call(*it.0)));
        topics.extend(facts.guest_calls.iter().map(|it| Topic::Answer(it.1.1)));
        topics.extend(facts.passes.iter().map(|it| Topic::Pass(it.0.clone())));
        topics.extend(facts.migrations.iter().map(|it| Topic::Visit(it.0.clone())));
        topics
    }

    /// Sends what differs from what was told: first what has ended, then what holds.
    pub(super) fn publish(&mut self, partner: &Domain, topics: &BTreeSet<Topic>) {
        let mut changes = Vec::new();
        for topic in topics {
            let value = self.view(partner, topic);
            let told = value.as_ref().map(Value::fingerprint);
            if self.set(Record::Told((partner.clone(), topic.clone()), told)) {
                changes.push((topic.clone(), value));
            }
        }
        let (held, ended): (Vec<_>, Vec<_>) = changes.into_iter().partition(|it| it.1.is_some());
        for (topic, value) in ended.into_iter().rev().chain(held) {
            self.send(partner, Item::Set(topic, value));
        }
    }

    fn has_members_from(&self, group: &GroupId, partner: &Domain) -> bool {
        group.is_of(&self.config.domain)
            && self.facts.allows(partner, Right::Affiliation).is_ok()
            && self.facts.members_from(group, partner).next().is_some()
    }

    /// Whether the call of `group` reaches into a partner's system.
    pub(super) fn shares(&self, partner: &Domain, group: &GroupId) -> bool {
        let merged = self.facts.merged(group);
        let users = self.facts.regroups.get(merged).filter(|_| merged.is_of(&self.config.domain));
        self.facts
            .parts(merged)
            .any(|part| part.is_of(partner) || self.has_members_from(part, partner))
            || users.is_some_and(|it| {
                it.users.iter().any(|user| self.facts.system_of(user) == Some(partner))
            })
    }

    /// A partner learns only of its own groups and users in a regroup, and of our groups.
    pub(crate) fn regroup_for(&self, partner: &Domain, regroup: &Regroup) -> Option<Value> {
        let mut shown = regroup.clone();
        shown.groups.retain(|it| it.is_of(partner) || it.is_of(&self.config.domain));
        shown.users.retain(|it| self.facts.system_of(it) == Some(partner));
        Some(Value::Regroup(shown.into(), exported(self.facts.groups.get(&regroup.template)?)))
    }

    fn view(&self, partner: &Domain, topic: &Topic) -> Option<Value> {
        let (facts, ours) = (&*self.facts, &self.config.domain);
        let is_news = |group, user| {
            !facts.heard.has(partner, topic)
                && facts.system_of(user) != Some(partner)
                && self.shares(partner, group)
        };
        match topic {
            Topic::Group(id) if self.has_members_from(id, partner) => {
                Some(Value::Group(exported(facts.groups.get(id)?)))
            }
            Topic::Member(group, user)
                if user.is_of(partner) && self.has_members_from(group, partner) =>
            {
                facts.members.get(group, user).cloned().map(Value::Member)
            }
            Topic::Regroup(id) if id.is_of(ours) && self.shares(partner, id) => {
                self.regroup_for(partner, facts.regroups.get(id)?)
            }
            Topic::Pass(user) if !user.is_of(partner) => {
                let pass = facts
                    .passes
                    .get(user)
                    .filter(|it| it.partner == *partner && self.now < it.expires);
                pass.map(|it| Value::Pass(it.digest))
            }
            Topic::Visit(user) if user.is_of(partner) => {
                facts.migrations.get(user).map(|it| Value::Since(it.1))
            }
            Topic::Alert(user) => {
                let alert = facts.alerts.get(user).filter(|it| is_news(&it.group, user));
                alert.map(|it| Value::Alert(Box::new((**it).clone())))
            }
            Topic::Acknowledgement(user, by) if is_news(&facts.alerts.get(user)?.group, by) => {
                facts.acknowledgements.get(user, by).copied().map(Value::Since)
            }
            Topic::Affiliation(group, user, service)
                if group.is_of(partner) && facts.groups.has(group) =>
            {
                facts.affiliated(group, user).contains(*service).then_some(Value::Yes)
            }
            Topic::Condition(group, urgency, user) if is_news(group, user) => {
                facts.conditions.get(&(group.clone(), *urgency), user).copied().map(Value::Since)
            }
            Topic::Call(id) if !facts.guest_calls.has(id) => {
                let call = facts.private_calls.get(id)?;
                let concerns =
                    call.parties().iter().any(|user| facts.system_of(user) == Some(partner));
                concerns.then(|| Value::Call(Box::new((**call).clone())))
            }
            Topic::Answer(theirs) => {
                let call = facts.private_calls.get(&facts.guest_call(partner, *theirs)?)?;
                (call.state == CallState::Answered).then_some(Value::Yes)
            }
            _ => None,
        }
    }

    /// A partner's fact that was ended here is to be ended there too, now or when the trunk returns.
    fn drop_if_ended(&mut self, topic: &Topic) {
        for partner in self.facts.heard.columns.list(topic) {
            let facts = &*self.facts;
            let holds = match topic {
                Topic::Pass(user) => facts.passes.has(user),
                Topic::Visit(user) => facts.system_of(user) == Some(&partner),
                Topic::Alert(user) => facts.alerts.has(user),
                Topic::Affiliation(group, user, service) => {
                    facts.affiliated(group, user).contains(*service)
                }
                Topic::Condition(group, urgency, user) => {
                    facts.conditions.has(&(group.clone(), *urgency), user)
                }
                Topic::Call(theirs) => facts.guest_call(&partner, *theirs).is_some(),
                _ => true,
            };
            let heard = facts.heard.get(&partner, topic).filter(|it| !holds && !it.dropped);
            if let Some(&Heard { mark, .. }) = heard {
                self.set(Record::Heard(
                    (partner.clone(), topic.clone()),
                    Some(Heard { mark, dropped: true }),
                ));
                self.send(&partner, Item::Drop(topic.clone()));
            }
        }
    }
}
