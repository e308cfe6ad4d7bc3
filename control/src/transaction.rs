//! [`Transaction`], the state of one request while it runs, and the checks that all procedures
//! share.

use std::cell::Cell;

use mcx_dataplane::Urgency;

use crate::actor::Actor;
use crate::audit::{Action, AuditDraft};
use crate::config::{Config, Network};
use crate::control::{ControlAccess, Undo};
use crate::effects::Effects;
use crate::event::{Cause, Event, Notice};
use crate::facts::{Facts, Record};
use crate::ids::{
    AliasId, AreaId, Domain, GroupId, IdScope, Qualify, SessionId, Timestamp, UserId,
};
use crate::invitations::DirtyInvitations;
use crate::model::Permission;
use crate::partners::PartnerExchange;
use crate::refusal::{Result, refusal, require};
use crate::routes::{DirtyRoutes, Routes};
use crate::slices::Scheduler;

/// How many serial numbers are reserved in the store at once. Reserving them in blocks means that a
/// leg on a connection, which is not stored itself, seldom waits for the disk.
const SERIAL_BLOCK: u64 = 1024;

/// Who may make a request at all. The request's procedure may check further permissions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Access {
    Anybody,
    Administrator,
    Router,
}

/// A point to which a transaction can be rolled back. The default is the transaction's start.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Savepoint {
    journal: usize,
    notices: usize,
    signals: usize,
    expelled: usize,
    floor_requests: usize,
}

/// One request in progress. Procedures are methods of this type. They change facts through
/// [`Self::set`], which keeps a journal so that the changes can be rolled back.
pub(crate) struct Transaction<'a> {
    pub(crate) now: Timestamp,
    pub(crate) config: &'a Config,
    pub(crate) network: &'a dyn Network,
    /// The facts, which must be changed only through [`Self::set`].
    pub(crate) facts: &'a mut Facts,
    /// The routes as they were before this request. They are derived again after it.
    pub(crate) routes: &'a mut Routes,
    pub(crate) serial: &'a mut u64,
    access: Access,
    /// The acting user, or `None` for the administrator and the router.
    pub(crate) actor: Option<UserId>,
    /// The acting client's connection, if the request came over one.
    pub(crate) session: Option<SessionId>,
    /// Each record that this request has changed, before and after the change.
    pub(crate) journal: Vec<(Record, Record)>,
    pub(crate) effects: Effects,
    /// Routes to derive again, beyond those that the journal's records affect.
    pub(crate) dirty: DirtyRoutes,
    /// The invitations and group calls to derive again at the end of the request.
    pub(crate) dirty_invitations: DirtyInvitations,
    pub(crate) undo: Undo,
    /// Whether the request created the thing in its reply.
    pub(crate) created: bool,
    pub(crate) partners: PartnerExchange,
    pub(crate) audit: Option<AuditDraft>,
    /// Settings that apply from the end of this request.
    pub(crate) next_config: &'a mut Option<Config>,
    /// Whether the request takes effect without waiting for the store.
    pub(crate) urgent: bool,
    /// What runs between the slices of this request. Without it the request runs to its end.
    pub(crate) scheduler: Option<&'a mut (dyn Scheduler + 'static)>,
    /// How many steps of work have been counted in this slice.
    pub(crate) steps: Cell<usize>,
    /// Whether [`Self::finish_checks`] has been called.
    pub(crate) checks_finished: bool,
}

impl<'a> Transaction<'a> {
    pub(crate) fn new(
        now: Timestamp,
        control: &'a mut ControlAccess<'_>,
        scheduler: Option<&'a mut (dyn Scheduler + 'static)>,
        urgent: bool,
    ) -> Self {
        Self {
            now,
            config: control.config,
            network: control.network,
            facts: control.facts,
            routes: control.routes,
            serial: control.serial,
            access: Access::Anybody,
            actor: None,
            session: None,
            journal: Vec::new(),
            effects: Effects::default(),
            dirty: DirtyRoutes::default(),
            dirty_invitations: DirtyInvitations::default(),
            undo: Undo::default(),
            created: false,
            partners: PartnerExchange::default(),
            audit: None,
            next_config: control.next_config,
            urgent,
            scheduler,
            steps: Cell::new(0),
            checks_finished: false,
        }
    }

    /// Returns an ID in the form in which it is stored.
    pub(crate) fn full_id<T: Qualify + Clone>(&self, id: &T) -> T {
        let mut id = id.clone();
        id.qualify(self);
        id
    }

    /// Sets who makes the request. Refuses an unknown user, and a session that has ended.
    pub(crate) fn act_as(&mut self, actor: &Actor) -> Result {
        match actor {
            Actor::Router => self.access = Access::Router,
            Actor::Administrator => self.access = Access::Administrator,
            Actor::User(user) => {
                let user = self.full_id(user);
                require!(
                    self.facts.users.has(&user),
                    NotPermitted,
                    "there is no user {user} to act as"
                );
                self.actor = Some(user);
            }
            Actor::Client(session) => {
                let known = self.facts.sessions.get(session);
                let (user, _) =
                    known.ok_or_else(|| refusal!(Unauthenticated, "the session has ended"))?;
                self.actor = Some(user.clone());
                self.session = Some(*session);
            }
        }
        Ok(())
    }

    /// Has this request audited, even if requests of its kind are routine.
    pub(crate) fn audit_this(&mut self) {
        if let Some(draft) = &mut self.audit {
            draft.keep();
        }
    }

    /// Has this request audited under an action that says more than its own name.
    pub(crate) fn audit_as(&mut self, action: Action) {
        if let Some(draft) = &mut self.audit {
            draft.keep_as(action);
        }
    }

    pub(crate) fn is_routers_own(&self) -> bool {
        self.access == Access::Router
    }

    pub(crate) fn require_access(&self, needed: Access) -> Result {
        require!(self.access >= needed, NotPermitted, "only the administrator may do this");
        Ok(())
    }

    /// Writes a record to the facts. Returns whether that changed anything.
    pub(crate) fn set(&mut self, record: Record) -> bool {
        let before = self.facts.swap(&record);
        self.count_items(4 * (before.weight() + record.weight()));
        let changed = before != record;
        if changed {
            self.journal.push((before, record));
        }
        changed
    }

    pub(crate) fn savepoint(&self) -> Savepoint {
        Savepoint {
            journal: self.journal.len(),
            notices: self.effects.notices.len(),
            signals: self.effects.signals.len(),
            expelled: self.effects.expelled.len(),
            floor_requests: self.effects.floor_requests.len(),
        }
    }

    /// Undoes the changes, and drops the effects, that were made since `point`.
    pub(crate) fn roll_back_to(&mut self, point: Savepoint) {
        for (before, _) in self.journal.drain(point.journal..).rev() {
            // Nothing has been sent with a key that a refused request has brought.
            if let Record::Reservation(key, None) = &before {
                self.routes.counters.remove(key);
            }
            self.facts.swap(&before);
        }
        self.effects.notices.truncate(point.notices);
        self.effects.signals.truncate(point.signals);
        self.effects.expelled.truncate(point.expelled);
        self.effects.floor_requests.truncate(point.floor_requests);
    }

    /// Returns a number that has never been given out, even before a restart.
    pub(crate) fn next_serial(&mut self) -> u64 {
        let serial = *self.serial;
        *self.serial += 1;
        if self.facts.serials.get(&()).is_none_or(|unused| serial >= *unused) {
            self.set(Record::Serials((), Some(serial + SERIAL_BLOCK)));
        }
        serial
    }

    /// Sends an event to these users' clients, and to the operators.
    pub(crate) fn notify(&mut self, to: Vec<UserId>, event: Event) {
        self.count_items(to.len());
        self.effects.notices.push(Notice { event, to });
    }

    /// Sends an event to the operators alone.
    pub(crate) fn notify_operators(&mut self, event: Event) {
        self.notify(Vec::new(), event);
    }

    pub(crate) fn notify_user(&mut self, user: &UserId, event: Event) {
        self.notify(vec![user.clone()], event);
    }

    /// Whether the actor is `user`, or the administrator.
    pub(crate) fn acts_for(&self, user: &UserId) -> bool {
        self.actor.as_ref().is_none_or(|actor| actor == user)
    }

    /// Requires that `user` exists, and that the actor is that user or the administrator.
    pub(crate) fn require_self(&self, user: &UserId) -> Result {
        require!(self.acts_for(user), NotPermitted, "only {user} or the administrator may do this");
        self.facts.user(user).map(drop)
    }

    /// Returns the user for whom a request is made: the one that it names in `field`, or else the
    /// actor. The actor must be allowed to act for them, and this system must serve them.
    pub(crate) fn resolve_user(&self, named: Option<&UserId>, field: &str) -> Result<UserId> {
        let user = named
            .or(self.actor.as_ref())
            .ok_or_else(|| refusal!(Invalid, "`{field}` is missing"))?;
        if self.acts_for(user) {
            self.facts.require_served(user)?;
        }
        self.require_self(user).map(|()| user.clone())
    }

    /// Whether the actor has a permission. The administrator has them all.
    pub(crate) fn may(&self, permission: Permission) -> bool {
        self.require(permission).is_ok()
    }

    pub(crate) fn require(&self, permission: Permission) -> Result {
        self.actor.as_ref().map_or(Ok(()), |actor| self.require_user_permission(actor, permission))
    }

    /// Requires a permission of `user`, even when the administrator asks on their behalf.
    pub(crate) fn require_user_permission(&self, user: &UserId, permission: Permission) -> Result {
        let allowed = self.facts.user(user)?.may(permission);
        require!(allowed, NotPermitted, "{user} lacks the permission `{permission}`");
        Ok(())
    }

    /// Requires that `user` may make a call of this urgency. A user with an active alert may always
    /// make an emergency call.
    pub(crate) fn require_urgency(&self, user: &UserId, urgency: Urgency) -> Result {
        match urgency {
            Urgency::Normal => Ok(()),
            Urgency::ImminentPeril => {
                self.require_user_permission(user, Permission::ImminentPerilCall)
            }
            Urgency::Emergency if self.facts.alerts.has(user) => Ok(()),
            Urgency::Emergency => self.require_user_permission(user, Permission::EmergencyCall),
        }
    }

    /// The cause to report for a change to `user`, which depends on whether they asked for it.
    pub(crate) fn cause_for(&self, user: &UserId) -> Cause {
        if self.actor.as_ref() == Some(user) { Cause::Requested } else { Cause::Remote }
    }
}

impl IdScope for Transaction<'_> {
    fn domain(&self) -> &Domain {
        &self.config.domain
    }

    /// Release 0.1.0 stored IDs as they were typed, and so may a partner. Such an ID must go on
    /// naming its record.
    fn keeps_spelling(&self, id: &std::sync::Arc<str>) -> bool {
        let user = UserId(id.clone());
        let group = GroupId(id.clone());
        self.facts.users.has(&user)
            || self.facts.members.columns.count(&user) > 0
            || self.facts.groups.has(&group)
            || self.facts.regroups.has(&group)
            || self.facts.aliases.has(&AliasId(id.clone()))
            || self.facts.alert_areas.has(&AreaId(id.clone()))
    }
}
