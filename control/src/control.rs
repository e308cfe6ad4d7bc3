//! [`Control`], the crate's entry point: it runs each request as a transaction and collects the
//! effects.

use mcx_dataplane::Command;

use crate::actor::Actor;
use crate::config::{Config, Network};
use crate::effects::Effects;
use crate::facts::{Facts, LoadError, Record};
use crate::ids::{Ticket, Timestamp, UserId};
use crate::refusal::Refusal;
use crate::request::{Reply, Request};
use crate::routes::{DirtyRoutes, RouteUndo, Routes};
use crate::sip_accounts::SipAccounts;
use crate::slices::Scheduler;
use crate::transaction::{Savepoint, Transaction};
use crate::urgency::Classifier;

/// What [`Control::revert`] needs to take a request back, as when its records could not be stored.
#[derive(Debug, Default)]
pub struct Undo {
    /// Each changed record, before and after the change.
    pub(crate) changes: Vec<(Record, Record)>,
    pub(crate) routes: RouteUndo,
}

impl Undo {
    /// Whether the request changed no record and ended no call.
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.routes.ended.is_empty()
    }
}

/// The result of [`Control::handle`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// The reply, which the caller passes on once the effects have been carried out.
    pub reply: Result<Reply, Refusal>,
    /// Whether the request created the thing in the reply.
    pub created: bool,
    /// Set if the reply must wait for partner systems, until this ticket appears in the
    /// [`Effects::ready`] of a later request. The caller then passes the reply on, or makes a
    /// [`Request::Resume`] if the reply is [`Reply::Waiting`].
    pub ticket: Option<Ticket>,
    /// What the caller must carry out. A refused request has only its audit entry and any messages
    /// for partners.
    pub effects: Effects,
    /// Takes the request back, if given to [`Control::revert`].
    pub undo: Undo,
    /// Whether the request is about an emergency, so that its effects must not wait for the store.
    pub urgent: bool,
}

/// The state of one MC system.
pub struct Control {
    config: Config,
    /// Settings that a request has brought, which replace `config` before the next one.
    next_config: Option<Config>,
    network: Box<dyn Network>,
    facts: Facts,
    routes: Routes,
    /// The next serial number, for legs, calls and the like.
    serial: u64,
}

impl Control {
    /// Creates a system with no users, groups or calls.
    pub fn new(config: Config, network: Box<dyn Network>) -> Self {
        let classifier = Classifier::new(config.domain.clone());
        Self::with_classifier(config, network, classifier)
    }

    /// Creates an empty system, which keeps `classifier` and its clones up to date.
    pub fn with_classifier(
        config: Config,
        network: Box<dyn Network>,
        classifier: Classifier,
    ) -> Self {
        let routes = Routes::new(config.workers);
        let mut facts = Facts::default();
        facts.index.classifier = classifier;
        Self { config, next_config: None, network, facts, routes, serial: 1 }
    }

    /// The users' SIP identities and passwords, which this system keeps up to date.
    pub fn sip_accounts(&self) -> SipAccounts {
        self.facts.index.sip_accounts.clone()
    }

    /// Loads a stored [`Entry`]. Entries may come in any order, and [`Request::Start`] must follow
    /// the last.
    pub fn load(&mut self, kind: &str, key: &str, value: &str) -> Result<(), LoadError> {
        let record = Record::parse(kind, key, value)?;
        if let Record::Serials((), Some(unused)) = record {
            self.serial = unused;
        }
        self.facts.swap(&record);
        Ok(())
    }

    /// Borrows the system, to run requests in slices.
    pub fn access(&mut self) -> ControlAccess<'_> {
        if let Some(config) = self.next_config.take() {
            self.config = config;
        }
        ControlAccess {
            config: &self.config,
            next_config: &mut self.next_config,
            network: &*self.network,
            facts: &mut self.facts,
            routes: &mut self.routes,
            serial: &mut self.serial,
        }
    }

    /// Carries out a request to its end, and derives the routes that it has changed.
    pub fn handle(&mut self, now: Timestamp, actor: &Actor, mut request: Request) -> Outcome {
        self.access().handle(now, actor, &mut request, None)
    }

    /// Takes back the latest request that has not been taken back yet.
    ///
    /// Of that request's effects only the commands may be carried out, followed by the commands
    /// that this method returns. If only the last command for each leg and call is applied, the two
    /// lists cancel out and no call loses its floor.
    pub fn revert(&mut self, undo: Undo) -> Vec<Command> {
        self.access().revert(undo)
    }

    /// The time at which [`Request::Tick`] next has work to do.
    pub fn deadline(&self) -> Option<Timestamp> {
        deadline(&self.facts, &self.routes)
    }
}

fn deadline(facts: &Facts, routes: &Routes) -> Option<Timestamp> {
    let due = facts.index.deadlines.first().map(|(at, _)| *at);
    due.into_iter().chain(routes.mappings.deadline()).min()
}

/// A borrowed [`Control`]. A request that pauses lends one to its [`Scheduler`].
pub struct ControlAccess<'a> {
    pub(crate) config: &'a Config,
    pub(crate) next_config: &'a mut Option<Config>,
    pub(crate) network: &'a dyn Network,
    pub(crate) facts: &'a mut Facts,
    pub(crate) routes: &'a mut Routes,
    pub(crate) serial: &'a mut u64,
}

impl ControlAccess<'_> {
    /// Carries out a request, and completes the short IDs in it. With a `scheduler`, a long request
    /// hands that its effects slice by slice, and the outcome has only those of the last slice.
    pub fn handle(
        &mut self,
        now: Timestamp,
        actor: &Actor,
        request: &mut Request,
        scheduler: Option<&mut (dyn Scheduler + 'static)>,
    ) -> Outcome {
        self.routes.latest = now;
        let urgent = self.facts.index.classifier.takes_effect_at_once(actor, request);
        let mut transaction = Transaction::new(now, self, scheduler, urgent);
        let mut reply = transaction.act_as(actor).and_then(|()| transaction.execute(request));
        let needs_store = transaction
            .journal
            .iter()
            .any(|(before, after)| Record::is_stored_change(before, after));
        if needs_store
            && reply.is_ok()
            && !transaction.checks_finished
            && let Err(refusal) = transaction.require_store()
        {
            transaction.partners.forget_questions();
            reply = Err(refusal);
        }
        if reply.is_err() {
            transaction.roll_back_to(Savepoint::default());
        }
        let ticket = transaction.finish_partner_exchange(&mut reply, *actor != Actor::Router);
        if let Some(draft) = transaction.audit.take() {
            let actor_name =
                || transaction.actor.as_ref().map_or("administrator".into(), UserId::to_string);
            let entry = draft.finish(actor_name, reply.as_ref().err());
            transaction.effects.audit.extend(entry);
        }
        transaction.finish_changes();
        transaction.derive_invitations();
        if let Ok(Reply::Dialled(dialled)) = &mut reply
            && let Some(call) = dialled.session.group_call()
        {
            dialled.awaits_answer = transaction.awaits_members(call, &dialled.leg.user);
        }
        let Transaction { effects, undo, created, .. } = transaction;
        match &mut reply {
            Ok(Reply::Leg(view)) => self.routes.complete_view(view),
            Ok(Reply::Dialled(dialled)) => self.routes.complete_view(&mut dialled.leg),
            Ok(Reply::Legs(page)) => {
                for view in &mut page.items {
                    self.routes.complete_view(view);
                }
            }
            _ => {}
        }
        Outcome { created: created && reply.is_ok(), reply, ticket, effects, undo, urgent }
    }

    /// Takes back a request or a slice, as [`Control::revert`] does. A record that a later request
    /// has written since keeps its new value.
    pub fn revert(&mut self, undo: Undo) -> Vec<Command> {
        let mut dirty = DirtyRoutes::default();
        let mut effects = Effects::default();
        self.routes.restore(undo.routes, &mut dirty);
        for (before, after) in undo.changes.iter().rev() {
            let current = self.facts.swap(before);
            if current != *after {
                self.facts.swap(&current);
            }
            dirty.note(self.facts, before);
            dirty.note(self.facts, &current);
        }
        loop {
            let now = self.routes.latest;
            self.routes.update(now, self.config, self.facts, &mut dirty, &mut effects);
            if dirty.paths.is_empty() {
                return effects.commands;
            }
        }
    }

    /// See [`Control::deadline`].
    pub fn deadline(&self) -> Option<Timestamp> {
        deadline(self.facts, self.routes)
    }
}
