//! User profiles.

use std::sync::Arc;

use crate::cursor::Cursor;
use crate::event::{Cause, Event};
use crate::facts::{Facts, Record};
use crate::ids::{GroupId, UserId};
use crate::model::{Alias, Page, Paging, Regroup, Service, User};
use crate::refusal::{Result, require};
use crate::transaction::Transaction;

fn view(id: &UserId, user: &User) -> User {
    User { id: Some(id.clone()), ..user.clone() }
}

impl Transaction<'_> {
    pub(crate) fn put_user(&mut self, id: &UserId, user: &User) -> Result<User> {
        user.check()?;
        if let Some(identity) = user.identity()
            && let Some(owner) = self.facts.index.sip_accounts.owner(&identity)
        {
            require!(owner == *id, Conflict, "{identity} is the SIP identity of {owner}");
        }
        self.created = !self.facts.users.has(id);
        let profile = User { id: None, ..user.clone() };
        if self.facts.users.get(id).is_none_or(|before| **before != profile) {
            self.finish_checks()?;
            self.write_user(id, profile);
        }
        Ok(view(id, user))
    }

    /// Stores a new or changed profile, and brings the user's affiliations and legs in line.
    pub(super) fn write_user(&mut self, id: &UserId, profile: User) {
        let is_new = !self.facts.users.has(id);
        if self.facts.users.get(id).is_some_and(|old| old.sip_identity != profile.sip_identity) {
            self.end_registrations(id);
        }
        self.set(Record::User(id.clone(), Some(Arc::new(profile))));
        self.notify_user(id, Event::UserChanged { user: id.clone() });
        for service in Service::ALL {
            self.enforce_n2(id, service, 0);
        }
        self.end_unaffiliated_legs(id);
        // A partner may have made the user a member of its groups before the profile existed.
        if is_new {
            for group in self.facts.members.columns.list(id) {
                self.affiliate_automatically(&group, id);
                self.pause();
            }
        }
    }

    pub(crate) fn remove_user(&mut self, id: &UserId) -> Result {
        self.facts.user(id)?;
        self.finish_checks()?;
        self.erase_user(id);
        Ok(())
    }

    /// Removes a user, if there is one, with everything that belongs to them.
    pub(super) fn erase_user(&mut self, id: &UserId) {
        if !self.facts.users.has(id) {
            return;
        }
        self.stop_migration(id);
        self.set(Record::MigrationCredential(id.clone(), None));
        self.set(Record::SipPassword(id.clone(), None));
        // For a user whom a partner serves, only the profile for their visits is ours to remove.
        if self.facts.serving_partner(id).is_some() {
            self.set(Record::Location(id.clone(), None));
            self.set(Record::User(id.clone(), None));
            return;
        }
        self.forget_messages_of(id);
        self.end_emergencies_and_private_calls(id);
        for negotiation in self.facts.index.negotiations.list(id) {
            self.end_negotiation(negotiation, Cause::Removed, Vec::new());
        }
        let mut groups = Cursor::row(|facts| &facts.members.columns, id);
        while let Some(group) = self.next(&mut groups) {
            match self.facts.hosting_partner(&group) {
                None => self.set_member(&group, id, None),
                Some(_) => self.end_affiliation(&group, id, Cause::Removed),
            }
        }
        for regroup in self.facts.index.user_regroups.list(id) {
            self.remove_from_regroup(&regroup, |_, user| user == id);
        }
        for alias in self.facts.index.aliases.list(id) {
            let Some(before) = self.facts.aliases.get(&alias) else { continue };
            let mut after = Alias::clone(before);
            after.users.retain(|user| user != id);
            self.set_alias(&alias, Some(after));
        }
        // Nothing pauses from here on, so this also ends what the user began between the slices.
        self.end_emergencies_and_private_calls(id);
        for group in self.facts.affiliations.columns.list(id) {
            self.end_affiliation(&group, id, Cause::Removed);
        }
        for leg in self.facts.index.user_legs.list(id) {
            self.end_leg(leg, Cause::Removed);
        }
        self.notify_user(id, Event::UserRemoved { user: id.clone() });
        for credential in self.facts.credentials.rows.list(id) {
            // Only the administrator removes users, and the credential exists.
            let _ = self.revoke_credential(id, &credential);
        }
        self.end_registrations(id);
        self.stop_listening(id);
        self.set(Record::Coverage(id.clone(), None));
        self.set(Record::Location(id.clone(), None));
        self.set(Record::User(id.clone(), None));
    }

    fn end_emergencies_and_private_calls(&mut self, id: &UserId) {
        self.end_alert(id);
        for alert in self.facts.acknowledgements.columns.list(id) {
            self.set(Record::Acknowledgement((alert, id.clone()), None));
        }
        for condition_key in self.facts.conditions.columns.list(id) {
            self.withdraw_condition(&condition_key, std::slice::from_ref(id));
        }
        for call in self.facts.index.private_calls.list(id) {
            self.end_private_call(call, Cause::Removed);
        }
    }

    /// Takes the users who are being removed out of a regroup of users.
    pub(super) fn remove_from_regroup(
        &mut self,
        id: &GroupId,
        is_removed: impl Fn(&Facts, &UserId) -> bool,
    ) {
        let Some(before) = self.facts.regroups.get(id) else { return };
        self.count_items(8 * before.users.len());
        let (removed, users): (Vec<_>, Vec<_>) =
            before.users.iter().cloned().partition(|user| is_removed(self.facts, user));
        if removed.is_empty() {
            return;
        }
        let after = Regroup { users, ..Regroup::clone(before) };
        self.set(Record::Regroup(id.clone(), Some(Arc::new(after))));
        for user in removed {
            self.recheck_affiliation(id, &user);
            self.pause();
        }
    }

    pub(crate) fn get_user(&mut self, id: &UserId) -> Result<User> {
        self.require_self(id)?;
        Ok(view(id, &*self.facts.user(id)?))
    }

    pub(crate) fn list_users(&mut self, paging: &Paging) -> Result<Page<User>> {
        self.page(paging, Cursor::table(|facts| &facts.users), |this, id| {
            let user = this.facts.users.get(id)?;
            this.count_items(user.presentation.groups.len());
            Some(view(id, user))
        })
    }
}
