//! Lists of changes to one user's affiliations, in mandatory and in negotiated mode (10.8.5.1).

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::cursor::Cursor;
use crate::event::{Cause, Event};
use crate::facts::Record;
use crate::ids::{GroupId, NegotiationId, UserId};
use crate::model::{
    AffiliationChange, AffiliationResult, ChangeMode, ChangeReport, Decision, Negotiation, Page,
    Paging, Permission, Service, ServiceChoice, check_len,
};
use crate::refusal::{Result, refusal, require};
use crate::transaction::Transaction;

const MAX_GROUPS_PER_CHANGE: usize = 1000;
/// The most changes that wait for one user's answer.
const MAX_PENDING_PER_USER: usize = 64;

impl Transaction<'_> {
    pub(crate) fn change_affiliations(
        &mut self,
        user: &UserId,
        change: &AffiliationChange,
    ) -> Result<ChangeReport> {
        let groups = change.affiliate.len() + change.deaffiliate.len();
        require!(
            (1..=MAX_GROUPS_PER_CHANGE).contains(&groups),
            Invalid,
            "name from 1 to {MAX_GROUPS_PER_CHANGE} groups"
        );
        if let Some(both) = change.affiliate.iter().find(|group| change.deaffiliate.contains(group))
        {
            return Err(refusal!(Invalid, "{both} is in both `affiliate` and `deaffiliate`"));
        }
        if !self.acts_for(user) {
            self.require(Permission::ChangeAffiliation)?;
        }
        self.facts.user(user)?;
        let is_negotiated =
            change.mode == ChangeMode::Negotiated && self.actor.as_ref() != Some(user);
        // A partner is asked when the user has accepted (10.8.5.1.2, note 2).
        self.partners.skip_consent = is_negotiated;
        // With partners, the request may turn out to be a trial, which has to be rolled back.
        if !is_negotiated && self.facts.partners.len() == 0 {
            self.finish_checks()?;
        }
        let start = self.savepoint();
        let mut items = self.apply_change(user, change);
        if !is_negotiated {
            return Ok(ChangeReport { items, negotiation: None });
        }
        // The change above was a trial. The user is asked only about the groups for which it would
        // succeed and change something.
        self.roll_back_to(start);
        let mut asked = AffiliationChange { affiliate: vec![], deaffiliate: vec![], ..*change };
        for item in &mut items {
            let now = self.facts.affiliated(&item.group, user).contains(change.service);
            if item.error.is_none() && item.affiliated != now {
                let list = if now { &mut asked.deaffiliate } else { &mut asked.affiliate };
                list.push(item.group.clone());
            }
            item.affiliated = now;
        }
        if asked.affiliate.is_empty() && asked.deaffiliate.is_empty() {
            return Ok(ChangeReport { items, negotiation: None });
        }
        let has_room = self.facts.index.negotiations.count(user) < MAX_PENDING_PER_USER;
        require!(has_room, Conflict, "{user} has {MAX_PENDING_PER_USER} changes to answer already");
        let negotiation = Negotiation {
            id: NegotiationId(self.next_serial()),
            user: user.clone(),
            by: self.actor.clone(),
            change: asked,
            expires: self.now.after(self.config.answer_timeout),
        };
        self.created =
            self.set(Record::Negotiation(negotiation.id, Some(Arc::new(negotiation.clone()))));
        self.notify_user(user, Event::AffiliationProposed(negotiation.clone()));
        Ok(ChangeReport { items, negotiation: Some(negotiation) })
    }

    /// Makes `groups` the whole of a user's affiliations for a service, as a SIP client's PUBLISH
    /// does (TS 24.379 9.2.2.2.3). A client does not list what the user did not choose, so
    /// regroups, automatic affiliations and that of an active alert stay.
    pub(crate) fn set_affiliations(
        &mut self,
        user: &UserId,
        service: &Service,
        groups: &[GroupId],
    ) -> Result<ChangeReport> {
        check_len("groups", groups.len(), MAX_GROUPS_PER_CHANGE)?;
        self.require_self(user)?;
        let facts = &*self.facts;
        let wanted = BTreeSet::from_iter(groups);
        let is_imposed = |id: &GroupId| {
            let both = facts.groups.get(id).zip(facts.members.get(id, user));
            let is_automatic = both.is_some_and(|(group, member)| {
                group.auto_affiliate.union(member.auto_affiliate).contains(*service)
            });
            is_automatic || facts.is_alerted_group(id, user)
        };
        let mut deaffiliate = self.groups_counted_for_n2(user, *service);
        deaffiliate.retain(|group| !wanted.contains(group) && !is_imposed(group));
        let change = AffiliationChange {
            affiliate: groups.to_vec(),
            deaffiliate,
            service: *service,
            mode: ChangeMode::Mandatory,
        };
        // With partners, the request may turn out to be a trial, which has to be rolled back.
        if self.facts.partners.len() == 0 {
            self.finish_checks()?;
        }
        Ok(ChangeReport { items: self.apply_change(user, &change), negotiation: None })
    }

    /// Makes each change of a list, de-affiliations first. One refusal does not stop the rest.
    fn apply_change(
        &mut self,
        user: &UserId,
        change: &AffiliationChange,
    ) -> Vec<AffiliationResult> {
        let choice = ServiceChoice { service: Some(change.service) };
        let apply = |(group, on): (&GroupId, bool)| {
            self.pause();
            let result = if on {
                self.affiliate(group, user, &choice).map(drop)
            } else {
                self.deaffiliate(group, user, &choice)
            };
            let affiliated = self.facts.affiliated(group, user).contains(change.service);
            AffiliationResult { group: group.clone(), affiliated, error: result.err() }
        };
        let leave = change.deaffiliate.iter().map(|group| (group, false));
        let items =
            leave.chain(change.affiliate.iter().map(|group| (group, true))).map(apply).collect();
        self.created = false;
        items
    }

    pub(crate) fn answer_negotiation(
        &mut self,
        id: &NegotiationId,
        answer: &Decision,
    ) -> Result<ChangeReport> {
        let asked = self
            .facts
            .negotiations
            .get(id)
            .filter(|negotiation| self.now < negotiation.expires)
            .cloned();
        let asked =
            asked.ok_or_else(|| refusal!(NotFound, "no change {id} waits for an answer"))?;
        self.require_self(&asked.user)?;
        let mut items = Vec::new();
        let mut cause = Cause::Rejected;
        if answer.accept {
            // The change is made on the authority of whoever asked for it, and is checked again
            // against the current state.
            let answerer = std::mem::replace(&mut self.actor, asked.by.clone());
            items = self.apply_change(&asked.user, &asked.change);
            cause = Cause::Accepted;
            self.actor = answerer;
        }
        self.end_negotiation(*id, cause, items.clone());
        Ok(ChangeReport { items, negotiation: None })
    }

    pub(crate) fn end_negotiation(
        &mut self,
        id: NegotiationId,
        cause: Cause,
        items: Vec<AffiliationResult>,
    ) {
        let Some(asked) = self.facts.negotiations.get(&id).cloned() else { return };
        self.set(Record::Negotiation(id, None));
        let to = asked.by.iter().chain([&asked.user]).cloned().collect();
        self.notify(to, Event::NegotiationEnded { id, user: asked.user.clone(), cause, items });
    }

    pub(crate) fn list_negotiations(&mut self, paging: &Paging) -> Result<Page<Negotiation>> {
        self.page(paging, Cursor::table(|facts| &facts.negotiations), |this, id| {
            let asked = this.facts.negotiations.get(id)?;
            this.count_items(asked.change.affiliate.len() + asked.change.deaffiliate.len());
            (this.acts_for(&asked.user) || asked.by == this.actor).then(|| (**asked).clone())
        })
    }
}
