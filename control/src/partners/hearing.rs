//! What a partner tells: checked against its domain and its rights, then made true here.

use std::sync::Arc;

use mcx_dataplane::Urgency;

use super::{Heard, Item, Topic, Value};
use crate::audit::Audit;
use crate::event::{Cause, Event};
use crate::facts::Record;
use crate::ids::{Domain, GroupId, UserId};
use crate::model::{Alert, Right, check_text};
use crate::refusal::{Result, refusal, require};
use crate::transaction::Transaction;

/// The most facts of one partner.
const MOST_HEARD: usize = 1_000_000;

impl Transaction<'_> {
    pub(super) fn hear_fact(&mut self, partner: &Domain, topic: &Topic, value: &Value) {
        let heard = self.facts.heard.get(partner, topic);
        // Nobody who is in an emergency is turned away.
        let is_spared =
            matches!(topic, Topic::Affiliation(_, user, _) if self.facts.alerts.has(user));
        if heard.is_some_and(|it| it.dropped && it.mark == value.mark()) && !is_spared {
            self.set(Record::Unconfirmed((partner.clone(), topic.clone()), None));
            self.send(partner, Item::Drop(topic.clone()));
        } else if self.adopt(partner, topic, value).is_err() {
            self.withdraw_heard(partner, topic);
            // An emergency that cannot be shown here goes on where it is.
            if matches!(
                topic,
                Topic::Regroup(_) | Topic::Visit(_) | Topic::Affiliation(..) | Topic::Call(_)
            ) {
                self.send(partner, Item::Drop(topic.clone()));
            }
        }
    }

    pub(super) fn adopt(&mut self, partner: &Domain, topic: &Topic, value: &Value) -> Result {
        let room = self.facts.heard.rows.count(partner) < MOST_HEARD
            || self.facts.heard.has(partner, topic);
        require!(room, NoCapacity, "a partner may share at most {MOST_HEARD} facts");
        let start = self.savepoint();
        self.make_true(partner, topic, value).inspect_err(|_| self.roll_back_to(start))?;
        let key = (partner.clone(), topic.clone());
        self.set(Record::Heard(key.clone(), Some(Heard { mark: value.mark(), dropped: false })));
        self.set(Record::Unconfirmed(key, None));
        Ok(())
    }

    fn make_true(&mut self, partner: &Domain, topic: &Topic, value: &Value) -> Result {
        match (topic, value) {
            (Topic::Group(id), Value::Group(group)) => self.receive_group(partner, id, group),
            (Topic::Member(group, user), Value::Member(member)) => {
                self.receive_member(partner, group, user, member)
            }
            (Topic::Regroup(id), Value::Regroup(regroup, rules)) if *id == regroup.id => {
                self.receive_regroup(partner, regroup, rules)
            }
            (Topic::Pass(user), Value::Pass(digest)) => self.receive_pass(partner, user, digest),
            (Topic::Visit(user), Value::Since(since)) => self.receive_visit(partner, user, *since),
            (Topic::Alert(user), Value::Alert(alert)) if *user == alert.user => {
                self.require_witness(partner, topic, &alert.group, user)?;
                self.receive_alert(partner, alert)
            }
            (Topic::Acknowledgement(user, by), Value::Since(at)) => {
                self.require_witness(partner, topic, &self.alert(user)?.group, by)?;
                self.acknowledge(user, by.clone(), *at);
                Ok(())
            }
            (Topic::Affiliation(group, user, service), Value::Yes) => {
                self.facts.allows(partner, Right::Affiliation)?;
                self.require_served_by(partner, user)?;
                require!(
                    group.is_of(&self.config.domain),
                    NotPermitted,
                    "{group} is not hosted here"
                );
                self.facts.group(group)?;
                self.check_standing(group, user, *service)?;
                self.set_affiliation(group, user, *service, true, Cause::Requested);
                Ok(())
            }
            (Topic::Condition(group, urgency, user), Value::Since(at))
                if *urgency > Urgency::Normal =>
            {
                self.require_witness(partner, topic, group, user)?;
                if self.set_plight(group, *urgency, user, *at) {
                    self.effects.audit.push(Audit::of(
                        partner,
                        "set-condition",
                        [group.as_str(), user.as_str()],
                    ));
                }
                Ok(())
            }
            (Topic::Call(id), Value::Call(call)) => self.receive_call(partner, *id, call),
            (Topic::Answer(id), Value::Yes) => self.receive_answer(partner, *id),
            _ => Err(refusal!(Malformed, "the value does not fit its topic")),
        }
    }

    pub(super) fn require_served_by(&self, partner: &Domain, user: &UserId) -> Result {
        let serves = self.facts.system_of(user) == Some(partner);
        require!(serves, NotPermitted, "{partner} may not speak for {user}");
        Ok(())
    }

    /// Whether `system` hosts a group, its regroup, or another group of that.
    fn has_a_part(&self, system: &Domain, group: &GroupId) -> bool {
        self.facts.parts(self.facts.merged(group)).any(|part| part.is_of(system))
    }

    /// A partner tells what its users do in our groups, and what third parties do in its own.
    fn require_witness(
        &mut self,
        partner: &Domain,
        topic: &Topic,
        group: &GroupId,
        user: &UserId,
    ) -> Result {
        let others =
            Vec::from_iter(self.facts.heard.columns.of(topic).filter(|it| *it != partner).cloned());
        if self.facts.system_of(user) == Some(partner) {
            // Even one whose membership has just ended is heard in an emergency.
            let is_shared = self.shares(partner, group) || self.facts.heard.has(partner, topic);
            require!(is_shared, NotPermitted, "{group} is not shared with {partner}");
            others
                .into_iter()
                .for_each(|it| _ = self.set(Record::Heard((it, topic.clone()), None)));
            return Ok(());
        }
        let is_third = !user.is_of(&self.config.domain) && !self.facts.serves(user);
        let relays = is_third && others.is_empty() && self.has_a_part(partner, group);
        require!(relays, NotPermitted, "{partner} may not speak for {user}");
        Ok(())
    }

    fn receive_alert(&mut self, partner: &Domain, alert: &Alert) -> Result {
        check_text("organisation", alert.organisation.as_deref())?;
        alert.location.iter().try_for_each(|at| at.check())?;
        let (user, alert) = (&alert.user, Alert { acknowledged_by: Vec::new(), ..alert.clone() });
        if self.facts.alerts.get(user).is_some_and(|it| it.since != alert.since) {
            self.end_alert(user);
        }
        if self.set(Record::Alert(user.clone(), Some(Arc::new(alert.clone())))) {
            self.tell(self.facts.audience(&alert.group), Event::Alert(self.alert_view(&alert)));
            self.effects.audit.push(Audit::of(
                partner,
                "raise-alert",
                [user.as_str(), alert.group.as_str()],
            ));
        }
        Ok(())
    }

    /// Its owner no longer tells it.
    pub(super) fn withdraw_heard(&mut self, partner: &Domain, topic: &Topic) {
        let key = (partner.clone(), topic.clone());
        let heard = self.facts.heard.get(partner, topic).copied();
        self.set(Record::Unconfirmed(key.clone(), None));
        self.set(Record::Heard(key, None));
        if heard.is_none_or(|it| it.dropped) {
            return;
        }
        match topic {
            Topic::Group(id) => self.forget_group(id),
            Topic::Member(group, user) => self.set_member(group, user, None),
            Topic::Regroup(id) => self.dissolve(id),
            Topic::Visit(user) => self.stop_migration(user),
            Topic::Acknowledgement(user, by) => {
                self.set(Record::Acknowledgement((user.clone(), by.clone()), None));
            }
            Topic::Call(theirs) => {
                let own = self.facts.guest_call(partner, *theirs);
                own.into_iter().for_each(|id| self.end_private_call(id, Cause::Remote));
            }
            _ => self.end_fact(partner, topic, Cause::Requested),
        }
    }

    /// Ends what either side may end.
    fn end_fact(&mut self, partner: &Domain, topic: &Topic, cause: Cause) {
        match topic {
            Topic::Pass(user) => _ = self.set(Record::Pass(user.clone(), None)),
            Topic::Alert(user) => {
                self.end_alert(user);
                self.effects.audit.push(Audit::of(partner, "cancel-alert", [user.as_str()]));
            }
            Topic::Affiliation(group, user, service) => {
                self.set_affiliation(group, user, *service, false, cause)
            }
            Topic::Condition(group, urgency, user) => {
                self.withdraw(&(group.clone(), *urgency), std::slice::from_ref(user));
                self.effects.audit.push(Audit::of(
                    partner,
                    "cancel-condition",
                    [group.as_str(), user.as_str()],
                ));
            }
            _ => {}
        }
    }

    /// A partner ends a fact of ours that it was told.
    pub(super) fn hear_drop(&mut self, partner: &Domain, topic: &Topic) {
        let hosts =
            |group: &GroupId| group.is_of(partner) || self.facts.merged(group).is_of(partner);
        let may = match topic {
            Topic::Alert(user) => self.facts.alerts.get(user).is_some_and(|it| hosts(&it.group)),
            Topic::Condition(group, ..) => hosts(group),
            _ => true,
        };
        if !may || !self.set(Record::Told((partner.clone(), topic.clone()), None)) {
            return;
        }
        self.send(partner, Item::Set(topic.clone(), None));
        self.partners.dirty.insert(topic.clone());
        match topic {
            Topic::Regroup(id) => {
                self.take_out_of_regroup(id, |it| it.is_of(partner), Some(partner))
            }
            Topic::Visit(user) => self.stop_migration(user),
            Topic::Call(id) => self.end_private_call(*id, Cause::Remote),
            _ => self.end_fact(partner, topic, Cause::Remote),
        }
    }

    /// Whether an authorised user here may end an alert or an urgent call: not if it is a partner's
    /// user's, in a partner's group.
    pub(crate) fn may_end(&self, topic: &Topic, group: &GroupId) -> bool {
        let ours = &self.config.domain;
        self.facts.heard.columns.count(topic) == 0
            || group.is_of(ours)
            || self.facts.merged(group).is_of(ours)
    }
}
