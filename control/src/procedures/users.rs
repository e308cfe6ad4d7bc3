//! User profiles.

use std::sync::Arc;

use crate::event::{Cause, Event};
use crate::facts::Record;
use crate::ids::UserId;
use crate::model::{Alias, Page, Paging, Regroup, Service, User};
use crate::refusal::Result;
use crate::transaction::Transaction;

fn view(id: &UserId, user: &User) -> User {
    User { id: Some(id.clone()), ..user.clone() }
}

impl Transaction<'_> {
    pub(crate) fn put_user(&mut self, id: &UserId, user: &User) -> Result<User> {
        user.check()?;
        self.created = !self.facts.users.has(id);
        if self.set(Record::User(id.clone(), Some(Arc::new(User { id: None, ..user.clone() })))) {
            self.tell_user(id, Event::UserChanged { user: id.clone() });
            for service in Service::ALL {
                self.make_room(id, service, 0);
            }
        }
        Ok(view(id, user))
    }

    pub(crate) fn remove_user(&mut self, id: &UserId) -> Result {
        self.facts.user(id)?;
        self.end_alert(id);
        for alert in self.facts.acknowledgements.columns.list(id) {
            self.set(Record::Acknowledgement((alert, id.clone()), None));
        }
        for plight in self.facts.conditions.columns.list(id) {
            self.withdraw(&plight, std::slice::from_ref(id));
        }
        for call in self.facts.index.private_calls.list(id) {
            self.end_private_call(call, Cause::Removed);
        }
        for negotiation in self.facts.index.negotiations.list(id) {
            self.end_negotiation(negotiation, Cause::Removed, Vec::new());
        }
        for group in self.facts.members.columns.list(id) {
            self.set_member(&group, id, None);
        }
        let others = |users: &[UserId]| users.iter().filter(|it| *it != id).cloned().collect();
        for regroup in self.facts.index.user_regroups.list(id) {
            let Some(before) = self.facts.regroups.get(&regroup) else { continue };
            let after = Regroup { users: others(&before.users), ..Regroup::clone(before) };
            self.set(Record::Regroup(regroup.clone(), Some(Arc::new(after))));
            self.recheck(&regroup, id);
        }
        for alias in self.facts.index.aliases.list(id) {
            let before = self.get_alias(&alias)?;
            self.put_alias(&alias, &Alias { users: others(&before.users), ..before })?;
        }
        self.tell_user(id, Event::UserRemoved { user: id.clone() });
        for credential in self.facts.credentials.rows.list(id) {
            self.revoke_credential(id, &credential)?;
        }
        self.stop_listening(id);
        self.forget_messages_of(id);
        self.set(Record::Coverage(id.clone(), None));
        self.set(Record::Location(id.clone(), None));
        self.set(Record::User(id.clone(), None));
        Ok(())
    }

    pub(crate) fn get_user(&mut self, id: &UserId) -> Result<User> {
        self.require_self(id)?;
        Ok(view(id, &*self.facts.user(id)?))
    }

    pub(crate) fn list_users(&mut self, paging: &Paging) -> Result<Page<User>> {
        paging.page(self.facts.users.range(paging.range()?).map(|(id, it)| (id, [view(id, it)])))
    }
}
