//! Migration (10.1.1.2): a user is served by a partner, under the profile that they have there.

use std::time::Duration;

use crate::cursor::Cursor;
use crate::event::{Cause, Event};
use crate::facts::Record;
use crate::ids::{Domain, Timestamp, UserId};
use crate::model::trunk::{Topic, TopicValue};
use crate::model::{
    ClientAccess, Digest, Migration, MigrationCredential, MigrationRequest, MigrationState, Page,
    Paging, PartnerRight, PrivateCall, Service,
};
use crate::refusal::{Result, refusal, require};
use crate::transaction::Transaction;

/// How long a migration credential stays valid if it is not used.
const CREDENTIAL_LIFETIME: Duration = Duration::from_secs(300);

impl Transaction<'_> {
    pub(crate) fn offer_migration(
        &mut self,
        user: &UserId,
        wanted: &MigrationRequest,
        digest: &Digest,
    ) -> Result<Migration> {
        let user = self.resolve_user(Some(user), "user")?;
        let partner = &wanted.partner;
        let is_listed = user.belongs_to(&self.config.domain)
            && self.facts.user(&user)?.migration.contains(partner);
        require!(
            is_listed,
            NotPermitted,
            "the profile of {user} does not list {partner} under `migration`"
        );
        let known = self.get_partner(partner)?;
        self.ask_consent(
            partner,
            Topic::MigrationCredential(user.clone()),
            TopicValue::MigrationCredential(*digest),
        )?;
        let credential = MigrationCredential {
            partner: partner.clone(),
            digest: *digest,
            expires: self.now.after(CREDENTIAL_LIFETIME),
        };
        self.created = self.set(Record::MigrationCredential(user.clone(), Some(credential)));
        let own =
            known.address.map(|address| ClientAccess { address, certificate: known.certificate });
        Ok(Migration { access: known.access.or(own), ..self.get_migration(&user)? })
    }

    pub(super) fn receive_migration_credential(
        &mut self,
        partner: &Domain,
        user: &UserId,
        digest: &Digest,
    ) -> Result {
        self.facts.require_right(partner, PartnerRight::Migration)?;
        require!(user.belongs_to(partner), NotPermitted, "{partner} may not speak for {user}");
        require!(self.facts.users.has(user), UnknownUser, "{user} has no profile here");
        if self.facts.migration_credentials.get(user).is_none_or(|known| known.digest != *digest) {
            let credential = MigrationCredential {
                partner: partner.clone(),
                digest: *digest,
                expires: self.now.after(CREDENTIAL_LIFETIME),
            };
            self.set(Record::MigrationCredential(user.clone(), Some(credential)));
        }
        Ok(())
    }

    /// Starts to serve a partner's user who has shown their migration secret. The secret then
    /// serves as their credential for as long as they stay.
    pub(crate) fn admit_visitor(&mut self, digest: &Digest) -> Result<Migration> {
        let user = self.facts.index.migration_credentials.get(digest).cloned();
        let credential =
            user.as_ref().and_then(|user| self.facts.migration_credentials.get(user)).cloned();
        let valid = user.zip(credential).filter(|(user, credential)| {
            user.belongs_to(&credential.partner) && self.now < credential.expires
        });
        let (user, credential) =
            valid.ok_or_else(|| refusal!(Unauthenticated, "the secret is wrong or revoked"))?;
        self.add_credential(&user, digest)?;
        self.set(Record::MigrationCredential(user.clone(), None));
        // This system now owns the visitor's alert, affiliations and conditions, which until now
        // were imported from their home.
        let mut topics = vec![Topic::Alert(user.clone())];
        for group in self.facts.members.columns.of(&user) {
            let topic = |service| Topic::Affiliation(group.clone(), user.clone(), service);
            topics.extend(Service::ALL.map(topic));
        }
        for (group, urgency) in self.facts.conditions.columns.of(&user) {
            topics.push(Topic::Condition(group.clone(), *urgency, user.clone()));
        }
        for topic in topics {
            self.set(Record::Imported((credential.partner.clone(), topic), None));
        }
        self.set_migration(&user, Some((credential.partner, self.now)));
        self.get_migration(&user)
    }

    /// Handles a partner's report that it now serves one of our users.
    pub(super) fn receive_visit(
        &mut self,
        partner: &Domain,
        user: &UserId,
        since: Timestamp,
    ) -> Result {
        let has_credential = self
            .facts
            .migration_credentials
            .get(user)
            .is_some_and(|credential| credential.partner == *partner);
        let may = user.belongs_to(&self.config.domain)
            && (has_credential || self.facts.serving_partner(user) == Some(partner));
        require!(may, NotPermitted, "{user} was not offered to migrate to {partner}");
        if has_credential {
            self.set(Record::MigrationCredential(user.clone(), None));
        }
        self.set_migration(user, Some((partner.clone(), since)));
        Ok(())
    }

    pub(crate) fn end_migration(&mut self, user: &UserId) -> Result {
        self.get_migration(user)?;
        self.set(Record::MigrationCredential(user.clone(), None));
        self.stop_migration(user);
        Ok(())
    }

    pub(crate) fn stop_migration(&mut self, user: &UserId) {
        self.set_migration(user, None);
    }

    /// Records that a migration has begun or ended, and starts or stops serving the user.
    fn set_migration(&mut self, user: &UserId, migration: Option<(Domain, Timestamp)>) {
        if !self.set(Record::Migration(user.clone(), migration)) {
            return;
        }
        let system = self.facts.serving_partner(user).cloned();
        let to = system.clone().unwrap_or(self.config.domain.clone());
        self.notify_user(user, Event::Migrated { user: user.clone(), system: to });
        if system.is_some() {
            self.stop_serving(user);
        } else {
            for group in self.facts.members.columns.list(user) {
                self.affiliate_automatically(&group, user);
            }
        }
        // The user's private calls wait for them to join again at the system that serves them now.
        for id in self.facts.index.private_calls.list(user) {
            let Some(call) = self.facts.private_calls.get(&id).map(|call| PrivateCall::clone(call))
            else {
                continue;
            };
            let host = self.facts.partner_calls.get(&id).map(|(host, _)| host);
            match &system {
                None => {
                    self.store_private_call(call);
                }
                Some(system) if host.is_some_and(|host| host != system) => {
                    self.end_private_call(id, Cause::Migrated)
                }
                Some(_) => self.restart_setup_timer(&call),
            }
        }
    }

    /// Ends a user's activity here, since only one system serves a user at a time. An alert stays,
    /// because only its cancellation may end it.
    fn stop_serving(&mut self, user: &UserId) {
        for leg in self.facts.index.user_legs.list(user) {
            self.end_leg(leg, Cause::Migrated);
        }
        for group in self.facts.affiliations.columns.list(user) {
            for service in self.facts.affiliated(&group, user).iter() {
                self.set_affiliation(&group, user, service, false, Cause::Migrated);
            }
        }
        for alias in self.facts.activations.columns.list(user) {
            self.release_alias(&alias, user, Cause::Migrated);
        }
        if !user.belongs_to(&self.config.domain) {
            for credential in self.facts.credentials.rows.list(user) {
                self.set(Record::Credential((user.clone(), credential), None));
            }
        }
        for session in self.facts.index.sessions.list(user) {
            self.close_session(session);
        }
        self.end_registrations(user);
    }

    /// Whether a user who has lost their connection may be on their way to another system.
    pub(crate) fn is_migrating(&self, user: &UserId) -> bool {
        self.facts.migrations.has(user)
            || self
                .facts
                .migration_credentials
                .get(user)
                .is_some_and(|credential| self.now < credential.expires)
    }

    fn migration_view(&self, user: &UserId) -> Option<Migration> {
        let credential = self
            .facts
            .migration_credentials
            .get(user)
            .filter(|credential| self.now < credential.expires);
        let (partner, state, expires) = match (self.facts.migrations.get(user), credential) {
            (Some((partner, _)), _) if user.belongs_to(partner) => {
                (partner, MigrationState::Visiting, None)
            }
            (Some((partner, _)), _) => (partner, MigrationState::Away, None),
            (None, credential) => {
                (&credential?.partner, MigrationState::Offered, Some(credential?.expires))
            }
        };
        Some(Migration {
            user: user.clone(),
            partner: partner.clone(),
            state,
            expires,
            access: None,
        })
    }

    pub(crate) fn get_migration(&mut self, user: &UserId) -> Result<Migration> {
        self.require_self(user)?;
        self.migration_view(user).ok_or_else(|| refusal!(NotFound, "{user} does not migrate"))
    }

    pub(crate) fn list_migrations(&mut self, paging: &Paging) -> Result<Page<Migration>> {
        self.page(paging, Cursor::table(|facts| &facts.migrations), Self::migration_view)
    }
}
