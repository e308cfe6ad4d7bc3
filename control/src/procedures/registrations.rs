//! The passwords, registrations and subscriptions of SIP clients.

use std::sync::Arc;

use crate::cursor::Cursor;
use crate::facts::{Record, all_keys};
use crate::ids::UserId;
use crate::model::{
    Dialog, Page, Paging, Registration, RegistrationView, SipPassword, SipState, Subscription,
};
use crate::refusal::{Result, require};
use crate::transaction::Transaction;

const MAX_CLIENTS_PER_USER: usize = 16;
const MAX_SUBSCRIPTIONS_PER_USER: usize = 64;

fn view(registration: &Registration) -> RegistrationView {
    RegistrationView {
        user: registration.user.clone(),
        client: registration.client.clone(),
        contact: registration.contact.clone(),
        expires: registration.expires,
        authorised: registration.is_invitable,
    }
}

impl Transaction<'_> {
    /// Sets a password. Whoever registered with the old one must prove that they know the new.
    pub(crate) fn set_sip_password(&mut self, user: &UserId, password: &SipPassword) -> Result {
        self.require_self(user)?;
        if self.set(Record::SipPassword(user.clone(), Some(Arc::new(password.clone())))) {
            self.end_registrations(user);
        }
        Ok(())
    }

    pub(crate) fn remove_sip_password(&mut self, user: &UserId) -> Result {
        self.require_self(user)?;
        let was_set = self.set(Record::SipPassword(user.clone(), None));
        require!(was_set, NotFound, "{user} has no SIP password");
        self.end_registrations(user);
        Ok(())
    }

    pub(crate) fn register(&mut self, wanted: &Registration) -> Result {
        let Registration { user, client, .. } = wanted;
        self.facts.require_served(user)?;
        let before = self.facts.registrations.get(user, client).cloned();
        // At the limit one registration gives way, because a radio must be able to get on air.
        if before.is_none() && self.facts.registrations.rows.count(user) >= MAX_CLIENTS_PER_USER {
            let all = self.facts.registrations.rows.range(user, all_keys());
            if let Some((first, _)) = all.min_by_key(|(_, other)| other.expires) {
                self.set(Record::Registration((user.clone(), first.clone()), None));
            }
        }
        let refreshed = before.filter(|before| {
            before.contact == wanted.contact && before.is_invitable == wanted.is_invitable
        });
        let serial = match refreshed {
            Some(before) => before.serial,
            None => {
                // A client that has just come on air has declined nothing.
                for call in self.facts.absences.columns.list(user) {
                    self.set(Record::Absence((call, user.clone()), None));
                }
                self.next_serial()
            }
        };
        let registration = Arc::new(Registration { serial, ..wanted.clone() });
        self.set(Record::Registration((user.clone(), client.clone()), Some(registration)));
        Ok(())
    }

    pub(crate) fn unregister(&mut self, user: &UserId, client: &str) -> Result {
        self.set(Record::Registration((user.clone(), client.into()), None));
        Ok(())
    }

    pub(crate) fn remove_registrations(&mut self, user: &UserId) -> Result {
        self.require_self(user)?;
        self.end_registrations(user);
        Ok(())
    }

    /// Ends all of a user's registrations and subscriptions.
    pub(crate) fn end_registrations(&mut self, user: &UserId) {
        for client in self.facts.registrations.rows.list(user) {
            self.set(Record::Registration((user.clone(), client), None));
        }
        for id in self.facts.subscriptions.rows.list(user) {
            self.set(Record::Subscription((user.clone(), id), None));
        }
    }

    pub(crate) fn list_registrations(&mut self, paging: &Paging) -> Result<Page<RegistrationView>> {
        self.page(paging, Cursor::table(|facts| &facts.users), |this, user| {
            let own = this.facts.registrations.rows.range(user, all_keys());
            Vec::from_iter(own.map(|(_, registration)| view(registration)))
        })
    }

    pub(crate) fn put_subscription(&mut self, wanted: &Subscription) -> Result {
        let Subscription { user, id, .. } = wanted;
        self.facts.require_served(user)?;
        let known = &self.facts.subscriptions;
        if !known.has(user, id) && known.rows.count(user) >= MAX_SUBSCRIPTIONS_PER_USER {
            let all = known.rows.range(user, all_keys());
            if let Some((first, _)) = all.min_by_key(|(_, other)| other.expires) {
                self.set(Record::Subscription((user.clone(), first.clone()), None));
            }
        }
        self.set(Record::Subscription((user.clone(), id.clone()), Some(Arc::new(wanted.clone()))));
        Ok(())
    }

    pub(crate) fn remove_subscription(&mut self, user: &UserId, id: &str) -> Result {
        self.set(Record::Subscription((user.clone(), id.into()), None));
        Ok(())
    }

    pub(crate) fn get_sip_state(&mut self) -> Result<SipState> {
        let facts = &*self.facts;
        let mut state = SipState::default();
        for user in facts.users.keys() {
            let registrations = facts.registrations.rows.range(user, all_keys());
            state.registrations.extend(registrations.map(|(_, own)| Registration::clone(own)));
            let subscriptions = facts.subscriptions.rows.range(user, all_keys());
            state.subscriptions.extend(subscriptions.map(|(_, own)| Subscription::clone(own)));
        }
        for (id, leg) in facts.legs.iter() {
            state.dialogs.extend(leg.dialog.as_ref().map(|dialog| Dialog {
                leg: *id,
                user: leg.user.clone(),
                session: dialog.session.clone(),
                data: dialog.data.clone(),
                sdp: dialog.sdp.clone(),
            }));
        }
        Ok(state)
    }
}
