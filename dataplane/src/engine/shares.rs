//! A call that is too large for one worker: others each send to a share of its listeners.
//!
//! The call's own worker keeps the floor. Each helper has a copy of the call that holds only its
//! share, and gets one copy of each packet.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;

use super::branch::Listener;
use super::outbox::Media;
use super::{Context, Order, Output};
use crate::ids::{CallId, LegId, WorkerId};

/// Up to this many listeners one worker sends alone: that takes it a few milliseconds.
const ALONE: usize = 1024;

/// Held by each worker that sends a packet, so that the last to finish can count it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Joint(Option<Arc<AtomicBool>>);

impl Joint {
    /// For the last to finish: whether every share went out.
    pub(super) fn finish(self, sent: bool) -> Option<bool> {
        let Some(dropped) = self.0 else { return Some(sent) };
        dropped.fetch_or(!sent, Ordering::Relaxed);
        Arc::into_inner(dropped).map(|dropped| !dropped.into_inner())
    }
}

/// What a call's worker asks of a helper.
#[derive(Debug)]
pub(crate) enum Errand {
    /// Adds a listener to its share, or with `None` takes one out.
    Enrol(LegId, Option<Listener>),
    /// With the priority of the call.
    Send(Media, u8),
    /// Send all that waits, since listeners are about to move to another call.
    Flush,
}

#[derive(Debug, Default)]
pub(super) struct Shares {
    /// The other workers, with how many listeners each has. Empty until the call is large.
    helpers: Vec<(WorkerId, usize)>,
    /// Each leg's place in `helpers`.
    legs: HashMap<LegId, usize>,
    errands: Vec<(WorkerId, Errand)>,
    unflushed: bool,
}

impl Shares {
    /// Gives a listener to a helper, or changes or removes one that it has. False if the leg is
    /// left to the call's own worker, which has `own` listeners without it.
    pub(super) fn enrol(&mut self, leg: LegId, to: Option<&Listener>, own: Option<usize>) -> bool {
        let lightest = || (0..self.helpers.len()).min_by_key(|at| self.helpers[*at].1);
        let fresh = || {
            lightest().filter(|at| {
                to.is_some() && own.is_some_and(|own| own >= ALONE.max(self.helpers[*at].1))
            })
        };
        let Some(at) = self.legs.get(&leg).copied().or_else(fresh) else { return false };
        let known = if to.is_some() { self.legs.insert(leg, at) } else { self.legs.remove(&leg) };
        let (worker, listeners) = &mut self.helpers[at];
        *listeners = *listeners + usize::from(to.is_some()) - usize::from(known.is_some());
        self.errands.push((*worker, Errand::Enrol(leg, to.cloned())));
        true
    }

    pub(super) fn send(
        &mut self,
        media: &mut Media,
        priority: u8,
        cx: &mut Context<'_, impl Output>,
    ) {
        for (worker, _) in self.helpers.iter().filter(|(_, listeners)| *listeners > 0) {
            let Some(packet) = cx.shared.pool.copy_of(&media.packet) else { return };
            let joint = Joint(Some(media.joint.0.get_or_insert_default().clone()));
            self.errands.push((*worker, Errand::Send(Media { packet, joint, ..*media }, priority)));
            self.unflushed = true;
        }
    }

    pub(super) fn flush(&mut self) {
        if std::mem::take(&mut self.unflushed) {
            self.errands.extend(self.helpers.iter().map(|(worker, _)| (*worker, Errand::Flush)));
        }
    }

    /// Passes on what has come up, in order, and finds helpers once the call has `own` listeners.
    pub(super) fn post(&mut self, call: CallId, own: usize, cx: &mut Context<'_, impl Output>) {
        if own >= ALONE && self.helpers.is_empty() {
            let others = (0..cx.shared.workers).map(WorkerId).filter(|it| *it != cx.shared.worker);
            self.helpers.extend(others.map(|worker| (worker, 0)));
        }
        for (worker, errand) in self.errands.drain(..) {
            match errand {
                Errand::Send(media, _) if cx.out.is_jammed(worker) => media.discard(cx),
                errand => cx.out.pass_on(worker, Order::Help(call, errand)),
            }
        }
    }
}
