//! Emergency and imminent peril calls, which put a group into a condition until it is cancelled.

use mcx_dataplane::Urgency;

use crate::event::{Cause, Event};
use crate::facts::{Plight, Record, URGENT};
use crate::ids::{GroupId, Timestamp, UserId};
use crate::model::{Audience, Condition, Declaration, Page, Permission};
use crate::partners::Topic;
use crate::refusal::{Result, require};
use crate::transaction::Transaction;

impl Transaction<'_> {
    pub(crate) fn set_condition(
        &mut self,
        group: &GroupId,
        urgency: &Urgency,
        by: &Declaration,
    ) -> Result<Condition> {
        require!(
            *urgency > Urgency::Normal,
            Invalid,
            "a condition is `emergency` or `imminent-peril`"
        );
        let user = self.subject(by.user.as_ref(), "user")?;
        self.partners.unasked = true;
        // Such a call affiliates its caller, as an alert does.
        if self.facts.affiliated(group, &user).is_empty() {
            self.enter(group, &user, self.facts.first_service(group), Cause::Joined)?;
        }
        self.created = self.declare(group, *urgency, &user)?;
        let users = self.facts.conditions.rows.list(&(group.clone(), *urgency));
        Ok(Condition { group: group.clone(), urgency: *urgency, users })
    }

    /// False if there is nothing new in it.
    pub(crate) fn declare(
        &mut self,
        group: &GroupId,
        urgency: Urgency,
        user: &UserId,
    ) -> Result<bool> {
        if urgency == Urgency::Normal {
            return Ok(false);
        }
        self.noteworthy(Some("set_condition"));
        self.require_urgency(user, urgency)?;
        Ok(self.set_plight(group, urgency, user, self.now))
    }

    pub(crate) fn set_plight(
        &mut self,
        group: &GroupId,
        urgency: Urgency,
        user: &UserId,
        since: Timestamp,
    ) -> bool {
        let plight = (group.clone(), urgency);
        if self.facts.conditions.has(&plight, user) {
            return false;
        }
        self.set(Record::Condition((plight, user.clone()), Some(since)));
        let event = Event::ConditionSet { group: group.clone(), urgency, user: user.clone() };
        self.tell(self.facts.audience(group), event);
        true
    }

    /// An authorised user cancels it for all. Anybody else takes back only their own call, and the
    /// condition lasts while another's does.
    pub(crate) fn cancel_condition(&mut self, group: &GroupId, urgency: &Urgency) -> Result {
        self.facts.configuration(group)?;
        let plights: Vec<_> =
            self.facts.parts(group).map(|part| (part.clone(), *urgency)).collect();
        let (all, mut found, mut cancelled) = (self.may(Permission::CancelEmergency), false, false);
        for plight in plights {
            let mut users = self.facts.conditions.rows.list(&plight);
            found |= !users.is_empty();
            let topic = |user: &UserId| Topic::Condition(plight.0.clone(), plight.1, user.clone());
            users.retain(|user| {
                (all || self.speaks_for(user)) && self.may_end(&topic(user), &plight.0)
            });
            cancelled |= !users.is_empty();
            self.withdraw(&plight, &users);
        }
        require!(found, NotFound, "{group} is not in that condition");
        require!(
            cancelled || !all,
            NotPermitted,
            "only the host of {group} may cancel a partner's call"
        );
        if cancelled { Ok(()) } else { self.require(Permission::CancelEmergency) }
    }

    pub(crate) fn withdraw(&mut self, plight: &Plight, users: &[UserId]) {
        for user in users {
            self.set(Record::Condition((plight.clone(), user.clone()), None));
        }
        if !users.is_empty() && self.facts.conditions.rows.count(plight) == 0 {
            let ((group, urgency), by) = (plight.clone(), self.actor.clone());
            self.tell(
                self.facts.audience(&group),
                Event::ConditionCancelled { group, urgency, by },
            );
        }
    }

    pub(crate) fn end_conditions(&mut self, group: &GroupId) {
        for plight in URGENT.map(|urgency| (group.clone(), urgency)) {
            self.withdraw(&plight, &self.facts.conditions.rows.list(&plight));
        }
    }

    pub(crate) fn conditions_of(&self, group: &GroupId) -> impl Iterator<Item = Condition> + use<> {
        let each = URGENT.map(|urgency| {
            let users = self.facts.conditions.rows.list(&(group.clone(), urgency));
            Condition { group: group.clone(), urgency, users }
        });
        each.into_iter().filter(|condition| !condition.users.is_empty())
    }

    pub(crate) fn list_conditions(&mut self, group: &GroupId) -> Result<Page<Condition>> {
        self.facts.configuration(group)?;
        if !self.may(Permission::CancelEmergency) {
            self.require_audience(group, |_| Audience::Members)?;
        }
        Ok(self.facts.parts(group).flat_map(|part| self.conditions_of(part)).collect())
    }
}
