//! Long requests run in slices, so that an urgent request never waits for more than one slice.
//!
//! A procedure that may take long calls [`Transaction::pause`] in its loops. When a slice's worth of
//! work is done, the changes so far are finished just as at the end of a request, and the caller's
//! [`Scheduler`] may run other requests before the procedure goes on.
//!
//! Those requests build on what they see, so a slice can never be rolled back. A long procedure
//! therefore checks everything first without changing anything, calls
//! [`Transaction::finish_checks`], and cannot be refused after that.

use crate::control::{ControlAccess, Undo};
use crate::effects::Effects;
use crate::facts::{Facts, Record};
use crate::model::{CallState, LegTransport, Session, Signal};
use crate::refusal::{Refusal, Result};
use crate::transaction::Transaction;

/// How many calls of [`Transaction::pause`] and changed records make a slice. Each costs a few
/// microseconds, so a slice takes about a millisecond.
const STEPS_PER_SLICE: usize = 512;
/// How many items of a list can be copied in the time of one step.
const ITEMS_PER_STEP: usize = 32;
/// How many legs have their routes derived in one slice, at about 3 µs each.
pub(crate) const LEGS_PER_SLICE: usize = 512;

/// The part of a request's work that has been done since its previous slice.
#[derive(Debug)]
#[non_exhaustive]
pub struct Slice {
    /// What the caller must carry out, before the effects of anything that runs later. The entries
    /// of all the slices of one request must be committed together.
    pub effects: Effects,
    /// Takes the slice back, if given to [`ControlAccess::revert`].
    pub undo: Undo,
    /// See [`Outcome::urgent`](crate::Outcome::urgent).
    pub urgent: bool,
}

/// The caller's side of a request that runs in slices.
pub trait Scheduler {
    /// Says why changes cannot be stored now, if they cannot. A request that needs the store is then
    /// refused with this, unless it is urgent or the router's own.
    fn store_refusal(&self) -> Option<Refusal>;

    /// Takes a slice, and may run requests of a higher [`RequestUrgency`](crate::RequestUrgency)
    /// than the one that is paused.
    fn between_slices(&mut self, control: &mut ControlAccess<'_>, slice: Slice);
}

impl Transaction<'_> {
    /// Says that the request has passed its checks, so that it may pause while it changes facts.
    /// This is its last chance to be refused, which happens if the store takes no changes.
    pub(crate) fn finish_checks(&mut self) -> Result {
        if !self.checks_finished {
            self.require_store()?;
        }
        self.checks_finished = true;
        // Asking for a partner's consent would roll the request back.
        self.partners.skip_consent = true;
        Ok(())
    }

    /// Refuses the request if the store takes no changes, unless it may go ahead without the store.
    pub(crate) fn require_store(&self) -> Result {
        if self.urgent || self.is_routers_own() {
            return Ok(());
        }
        match self.scheduler.as_ref().and_then(|scheduler| scheduler.store_refusal()) {
            Some(refusal) => Err(refusal),
            None => Ok(()),
        }
    }

    /// Counts work towards the slice, without pausing.
    pub(crate) fn count_steps(&self, steps: usize) {
        self.steps.set(self.steps.get() + steps);
    }

    /// Counts the work of copying or comparing a list of this length.
    pub(crate) fn count_items(&self, items: usize) {
        self.count_steps(items / ITEMS_PER_STEP);
    }

    /// Counts one step of a long loop, and lets more urgent requests run if a slice is full.
    ///
    /// The facts must be consistent when this is called. Afterwards alerts, conditions, private
    /// calls, legs, sessions, affiliations, and the facts of SIP and of partners may have changed,
    /// and no earlier savepoint is valid. It does nothing while changes are pending that might
    /// still be refused.
    pub(crate) fn pause(&mut self) {
        self.count_steps(1);
        let work = self.steps.get() + self.journal.len() + self.effects.notices.len();
        let is_full = work >= STEPS_PER_SLICE;
        let has_changes = !self.journal.is_empty() || !self.effects.notices.is_empty();
        if !is_full || has_changes && !self.checks_finished {
            return;
        }
        if self.checks_finished {
            self.export_changes();
            self.partners.note_recipients();
            self.flush_outbox(None);
            self.finish_changes();
        }
        self.end_slice();
    }

    /// Turns the journal into effects, and derives the routes that have changed.
    pub(crate) fn finish_changes(&mut self) {
        for (before, after) in std::mem::take(&mut self.journal) {
            self.dirty.note(self.facts, &before);
            self.dirty.note(self.facts, &after);
            if self.config.sip {
                self.dirty_invitations.note(self.facts, &before, &after);
                self.effects.signals.extend(signal_of_change(self.facts, &before, &after));
            }
            add_effects_of_change(&before, &after, &mut self.effects);
            self.undo.changes.push((before, after));
        }
        let mut dirty = std::mem::take(&mut self.dirty);
        let mut legs = dirty.take_legs(self.facts).into_iter();
        loop {
            dirty.legs.extend(legs.by_ref().take(LEGS_PER_SLICE));
            let config = self.next_config.as_ref().unwrap_or(self.config);
            let ended =
                self.routes.update(self.now, config, self.facts, &mut dirty, &mut self.effects);
            self.undo.routes.ended.extend(ended);
            if legs.len() == 0 && dirty.paths.is_empty() {
                return;
            }
            self.end_slice();
        }
    }

    fn end_slice(&mut self) {
        self.steps.set(0);
        let Some(scheduler) = self.scheduler.as_deref_mut() else { return };
        let mut slice = Slice {
            effects: std::mem::take(&mut self.effects),
            undo: std::mem::take(&mut self.undo),
            urgent: self.urgent,
        };
        // A leg can ask for the floor only once its route is there, which may be in a later slice.
        self.effects.floor_requests = std::mem::take(&mut slice.effects.floor_requests);
        let mut control = ControlAccess {
            config: self.next_config.as_ref().unwrap_or(self.config),
            next_config: &mut None,
            network: self.network,
            facts: self.facts,
            routes: self.routes,
            serial: self.serial,
        };
        scheduler.between_slices(&mut control, slice);
    }
}

/// What the SIP server must be told because one record has changed.
fn signal_of_change(facts: &Facts, before: &Record, after: &Record) -> Option<Signal> {
    match (before, after) {
        (_, Record::Invitation(_, Some(invitation))) => Some(Signal::Invite(invitation.clone())),
        (_, Record::Invitation(id, None)) if !facts.legs.has(id) => Some(Signal::Withdraw(*id)),
        (_, Record::Registration((user, client), None)) => {
            Some(Signal::RegistrationEnded { user: user.clone(), client: client.clone() })
        }
        (_, Record::Subscription((user, id), None)) => {
            Some(Signal::SubscriptionEnded { user: user.clone(), id: id.clone() })
        }
        // The leg of a partner's user is not seen here, so their acceptance must do.
        (Record::PrivateCall(_, Some(before)), Record::PrivateCall(id, Some(after)))
            if before.state == CallState::Ringing
                && after.state == CallState::Answered
                && !facts.serves(&after.callee) =>
        {
            Some(Signal::Answered(Session::Private(*id)))
        }
        _ => None,
    }
}

/// Adds what the caller must do because one record has changed: store it, or connect a partner or
/// a leg.
fn add_effects_of_change(before: &Record, after: &Record, effects: &mut Effects) {
    match after {
        Record::Partner(domain, partner) => {
            effects.partners.push((domain.clone(), partner.clone()))
        }
        Record::Reservation(key, Some(_)) => effects.reserved_keys.push(*key),
        _ => {}
    }
    if Record::is_stored_change(before, after) {
        effects.entries.push(after.stored_entry());
        return;
    }
    match after {
        Record::Leg(id, None) => effects.detached.push(*id),
        Record::Leg(id, Some(leg)) => match leg.transport {
            LegTransport::Session(session) => effects.attached.push((*id, session, leg.home)),
            LegTransport::Trunk { channel, .. } => {
                if let Some(partner) = leg.user.trunk() {
                    effects.trunk_legs.push((*id, partner, channel, leg.home));
                }
            }
            LegTransport::Udp { .. } => {}
        },
        _ => {}
    }
}
