//! The one way in.

use std::sync::Arc;

use mcx_dataplane::wire::Ssrc;
use mcx_dataplane::{Command, LegId, WorkerId};

use crate::audit::Audit;
use crate::config::{Config, Network};
use crate::event::Notice;
use crate::facts::{Entry, Facts, LoadError, Record};
use crate::ids::{Domain, SessionId, Ticket, Timestamp, UserId};
use crate::model::{Link, Partner};
use crate::partners::{Channel, Dispatch};
use crate::refusal::Refusal;
use crate::request::{Reply, Request};
use crate::routes::{Past, Routes, Touched};
use crate::transaction::{Savepoint, Transaction};

/// Who makes a request.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Actor {
    /// The router itself, for its timers, its workers and its connections.
    Router,
    /// The holder of the API token, who may do anything that the groups' rules allow.
    Administrator,
    /// A user, held to their permissions.
    User(UserId),
    /// The user of a connected client.
    Client(SessionId),
}

/// What must be done for a request to take effect, in the order of the fields.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Effects {
    /// Records to make durable.
    pub entries: Vec<Entry>,
    /// Changes to the routes.
    pub commands: Vec<Command>,
    /// Legs that now ride on a client's connection, with the worker that takes their packets.
    pub attached: Vec<(LegId, SessionId, WorkerId)>,
    /// Legs that now ride on a trunk, likewise.
    pub trunk_legs: Vec<(LegId, Domain, Channel, WorkerId)>,
    /// Legs that no longer ride on either.
    pub detached: Vec<LegId>,
    /// Implicit requests for the floor. Give those that are granted to [`Reply::note_grants`].
    pub floor_requests: Vec<(LegId, Ssrc)>,
    /// What to tell, and whom.
    pub notices: Vec<Notice>,
    /// Connections that must be closed.
    pub expelled: Vec<SessionId>,
    /// Partners to keep a trunk to, or with `None` to keep none to any more.
    pub partners: Vec<(Domain, Option<Arc<Partner>>)>,
    /// Messages for partners.
    pub dispatches: Vec<(Domain, Dispatch)>,
    /// The requests that need wait no longer. See [`Outcome::ticket`].
    pub ready: Vec<Ticket>,
    /// For the audit log.
    pub audit: Vec<Audit>,
}

impl Effects {
    /// Adds those of a later request.
    pub fn append(&mut self, later: Self) {
        self.entries.extend(later.entries);
        self.commands.extend(later.commands);
        self.attached.extend(later.attached);
        self.trunk_legs.extend(later.trunk_legs);
        self.detached.extend(later.detached);
        self.floor_requests.extend(later.floor_requests);
        self.notices.extend(later.notices);
        self.expelled.extend(later.expelled);
        self.partners.extend(later.partners);
        self.dispatches.extend(later.dispatches);
        self.ready.extend(later.ready);
        self.audit.extend(later.audit);
    }
}

/// Takes a request back, as when its records could not be stored.
#[derive(Debug, Default)]
pub struct Undo {
    records: Vec<Record>,
    past: Past,
}

/// All that came of a request.
#[derive(Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// The answer, to be given once the effects are done.
    pub reply: Result<Reply, Refusal>,
    /// The reply is something that did not exist before.
    pub created: bool,
    /// The reply waits for partners, until this is among some [`Effects::ready`]. It is then given,
    /// unless it is [`Reply::Waiting`], which calls for [`Request::Resume`].
    pub ticket: Option<Ticket>,
    /// After a refusal there is only its audit, and what partners must be told of it.
    pub effects: Effects,
    /// For [`Control::revert`].
    pub undo: Undo,
}

/// The state of one MC system.
pub struct Control {
    config: Config,
    network: Box<dyn Network>,
    facts: Facts,
    routes: Routes,
    /// The next serial number, for legs, calls and the like.
    serial: u64,
    /// The time of the latest request.
    latest: Timestamp,
}

impl Control {
    /// A system with nothing in it.
    pub fn new(config: Config, network: Box<dyn Network>) -> Self {
        let routes = Routes::new(config.workers);
        Self {
            config,
            network,
            facts: Facts::default(),
            routes,
            serial: 1,
            latest: Timestamp::default(),
        }
    }

    /// Takes in a stored [`Entry`]. They may come in any order; [`Request::Start`] follows.
    pub fn load(&mut self, kind: &str, key: &str, value: &str) -> Result<(), LoadError> {
        let record = Record::parse(kind, key, value)?;
        if let Record::Serials((), Some(unused)) = record {
            self.serial = unused;
        }
        self.facts.swap(&record);
        Ok(())
    }

    /// Carries out a request.
    pub fn handle(&mut self, now: Timestamp, actor: &Actor, request: Request) -> Outcome {
        self.latest = now;
        let Self { config, network, facts, routes, serial, .. } = self;
        let mut work = Transaction::new(now, config, &**network, facts, routes, serial);
        let mut reply = work.act_as(actor).and_then(|()| work.carry_out(request));
        if reply.is_err() {
            work.roll_back_to(Savepoint::default());
        }
        let ticket = work.conclude(&mut reply, *actor != Actor::Router);
        let who = || work.actor.as_ref().map_or("administrator".into(), UserId::to_string);
        let audit = work.audit.take().and_then(|draft| draft.finish(who, reply.as_ref().err()));
        let Transaction {
            journal, mut effects, mut touched, mut past, created, new_config, ..
        } = work;
        effects.audit.extend(audit);
        new_config.into_iter().for_each(|new| *config = new);
        let mut undo = Vec::with_capacity(journal.len());
        for (before, after) in journal {
            touched.note(facts, &before);
            touched.note(facts, &after);
            if let Record::Partner(domain, partner) = &after {
                effects.partners.push((domain.clone(), partner.clone()));
            }
            match (&before, &after) {
                _ if !before.is_volatile() && !after.is_volatile() => {
                    effects.entries.push(after.entry());
                }
                (_, Record::Leg(id, None)) => effects.detached.push(*id),
                (_, Record::Leg(id, Some(leg))) => match leg.link {
                    Link::Session(session) => effects.attached.push((*id, session, leg.home)),
                    Link::Trunk { channel, .. } => {
                        effects
                            .trunk_legs
                            .extend(leg.user.trunk().map(|to| (*id, to, channel, leg.home)));
                    }
                    Link::Udp { .. } => {}
                },
                _ => {}
            }
            undo.push(before);
        }
        past.ended = routes.update(now, config, facts, touched, &mut effects);
        let reply = reply.map(|reply| routes.complete(reply));
        Outcome {
            created: created && reply.is_ok(),
            reply,
            ticket,
            effects,
            undo: Undo { records: undo, past },
        }
    }

    /// Takes back the latest request that has not been taken back. Of its effects, only the
    /// commands may be carried out, followed by those that this returns. Where the last
    /// command for each leg and call counts, the two cancel out, and no call loses its floor.
    pub fn revert(&mut self, undo: Undo) -> Vec<Command> {
        let (mut touched, mut effects) = (Touched::default(), Effects::default());
        self.routes.restore(undo.past, &mut touched);
        for before in undo.records.iter().rev() {
            let after = self.facts.swap(before);
            touched.note(&self.facts, before);
            touched.note(&self.facts, &after);
        }
        self.routes.update(self.latest, &self.config, &self.facts, touched, &mut effects);
        effects.commands
    }

    /// When [`Request::Tick`] next has work.
    pub fn deadline(&self) -> Option<Timestamp> {
        let due = self.facts.index.deadlines.first().map(|(at, _)| *at);
        due.into_iter().chain(self.routes.carriers.deadline()).min()
    }
}
