//! Migration (10.1.1.2): a user is served by a partner, under the profile that they have there.

use std::time::Duration;

use super::{Topic, Value};
use crate::event::{Cause, Event};
use crate::facts::Record;
use crate::ids::{Domain, Timestamp, UserId};
use crate::model::{
    ClientAccess, Digest, Migration, MigrationRequest, MigrationState, Page, Paging, Pass,
    PrivateCall, Right,
};
use crate::refusal::{Result, refusal, require};
use crate::transaction::Transaction;

const PASS_LIFE: Duration = Duration::from_secs(300);

impl Transaction<'_> {
    pub(crate) fn offer_migration(
        &mut self,
        user: &UserId,
        wanted: &MigrationRequest,
        digest: &Digest,
    ) -> Result<Migration> {
        let (user, partner) = (self.subject(Some(user), "user")?, &wanted.partner);
        let is_listed =
            user.is_of(&self.config.domain) && self.facts.user(&user)?.migration.contains(partner);
        require!(
            is_listed,
            NotPermitted,
            "the profile of {user} does not list {partner} under `migration`"
        );
        let known = self.get_partner(partner)?;
        self.ask_consent(partner, Topic::Pass(user.clone()), Value::Pass(*digest))?;
        let pass =
            Pass { partner: partner.clone(), digest: *digest, expires: self.now.after(PASS_LIFE) };
        self.created = self.set(Record::Pass(user.clone(), Some(pass)));
        let own =
            known.address.map(|address| ClientAccess { address, certificate: known.certificate });
        Ok(Migration { access: known.access.or(own), ..self.get_migration(&user)? })
    }

    pub(super) fn receive_pass(
        &mut self,
        partner: &Domain,
        user: &UserId,
        digest: &Digest,
    ) -> Result {
        self.facts.allows(partner, Right::Migration)?;
        require!(user.is_of(partner), NotPermitted, "{partner} may not speak for {user}");
        require!(self.facts.users.has(user), UnknownUser, "{user} has no profile here");
        if self.facts.passes.get(user).is_none_or(|it| it.digest != *digest) {
            let pass = Pass {
                partner: partner.clone(),
                digest: *digest,
                expires: self.now.after(PASS_LIFE),
            };
            self.set(Record::Pass(user.clone(), Some(pass)));
        }
        Ok(())
    }

    /// The secret then serves as the visitor's credential, for as long as they stay.
    pub(crate) fn arrive(&mut self, digest: &Digest) -> Result<Migration> {
        let user = self.facts.index.passes.get(digest).cloned();
        let pass = user.as_ref().and_then(|user| self.facts.passes.get(user)).cloned();
        let valid =
            user.zip(pass).filter(|(user, it)| user.is_of(&it.partner) && self.now < it.expires);
        let (user, pass) =
            valid.ok_or_else(|| refusal!(Unauthenticated, "the secret is wrong or revoked"))?;
        self.add_credential(&user, digest)?;
        self.set(Record::Pass(user.clone(), None));
        // What their home told of them is ours to keep from now on.
        let is_theirs = |topic: &Topic| matches!(topic, Topic::Alert(it) | Topic::Affiliation(_, it, _) | Topic::Condition(_, _, it) if *it == user);
        for topic in Vec::from_iter(
            self.facts.heard.rows.of(&pass.partner).filter(|it| is_theirs(it)).cloned(),
        ) {
            self.set(Record::Heard((pass.partner.clone(), topic), None));
        }
        self.set_migration(&user, Some((pass.partner, self.now)));
        self.get_migration(&user)
    }

    pub(super) fn receive_visit(
        &mut self,
        partner: &Domain,
        user: &UserId,
        since: Timestamp,
    ) -> Result {
        let has_pass = self.facts.passes.get(user).is_some_and(|it| it.partner == *partner);
        let may = user.is_of(&self.config.domain)
            && (has_pass || self.facts.system_of(user) == Some(partner));
        require!(may, NotPermitted, "{user} was not offered to migrate to {partner}");
        if has_pass {
            self.set(Record::Pass(user.clone(), None));
        }
        self.set_migration(user, Some((partner.clone(), since)));
        Ok(())
    }

    pub(crate) fn end_migration(&mut self, user: &UserId) -> Result {
        self.get_migration(user)?;
        self.set(Record::Pass(user.clone(), None));
        self.stop_migration(user);
        Ok(())
    }

    pub(crate) fn stop_migration(&mut self, user: &UserId) {
        self.set_migration(user, None);
    }

    fn set_migration(&mut self, user: &UserId, migration: Option<(Domain, Timestamp)>) {
        if !self.set(Record::Migration(user.clone(), migration)) {
            return;
        }
        let system = self.facts.system_of(user).cloned();
        let to = system.clone().unwrap_or(self.config.domain.clone());
        self.tell_user(user, Event::Migrated { user: user.clone(), system: to });
        if system.is_some() {
            self.stop_serving(user);
        } else {
            for group in self.facts.members.columns.list(user) {
                self.affiliate_automatically(&group, user);
            }
        }
        // Their private calls wait for them to join again where they are now.
        for id in self.facts.index.private_calls.list(user) {
            let Some(call) = self.facts.private_calls.get(&id).map(|it| PrivateCall::clone(it))
            else {
                continue;
            };
            let host = self.facts.guest_calls.get(&id).map(|it| &it.0);
            match &system {
                None => drop(self.advance(call)),
                Some(system) if host.is_some_and(|host| host != system) => {
                    self.end_private_call(id, Cause::Migrated)
                }
                Some(_) => self.await_legs(&call),
            }
        }
    }

    /// One system at a time. An alert stays, since only its cancellation may end it.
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
        if !user.is_of(&self.config.domain) {
            for credential in self.facts.credentials.rows.list(user) {
                self.set(Record::Credential((user.clone(), credential), None));
            }
        }
        self.facts.index.sessions.list(user).into_iter().for_each(|session| self.expel(session));
    }

    /// Whether a user who has lost their connection may be on their way to another system.
    pub(crate) fn is_moving(&self, user: &UserId) -> bool {
        self.facts.migrations.has(user)
            || self.facts.passes.get(user).is_some_and(|it| self.now < it.expires)
    }

    fn migration_view(&self, user: &UserId) -> Option<Migration> {
        let pass = self.facts.passes.get(user).filter(|it| self.now < it.expires);
        let (partner, state, expires) = match (self.facts.migrations.get(user), pass) {
            (Some((partner, _)), _) if user.is_of(partner) => {
                (partner, MigrationState::Visiting, None)
            }
            (Some((partner, _)), _) => (partner, MigrationState::Away, None),
            (None, pass) => (&pass?.partner, MigrationState::Offered, Some(pass?.expires)),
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
        paging.page(
            self.facts
                .migrations
                .range(paging.range()?)
                .map(|(user, _)| (user, self.migration_view(user))),
        )
    }
}
