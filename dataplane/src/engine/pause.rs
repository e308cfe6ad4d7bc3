//! The pause of a call while many legs leave it or arrive in it.
//!
//! Legs change calls a slice at a time, and other calls are served in between. A packet that was
//! forwarded meanwhile would reach only some of its listeners, so it is held until the pause ends.
//! The floor is reconciled only then, so that nobody is granted it, or told that it is idle, on the
//! way out.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::call::{Call, MAX_WORKER_BACKLOG};
use super::{Context, LegPacket, Output};
use crate::ids::LegId;
use crate::mailbox::CompletionToken;
use crate::stats::DropReason;
use crate::time::{Time, earliest};

/// The number of packets that a call may always hold, however many wait in other calls.
const GUARANTEED_HELD_PACKETS: usize = 256;

/// The legs whose packets a pause holds back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PauseScope {
    /// Every leg, in a call that legs move out of.
    AllLegs,
    /// The legs that arrive from other calls during the pause. The call's own talkers go on.
    ArrivingLegs,
}

/// A request to be told when a call has sent its backlog.
struct Drain {
    /// When the requester stops waiting.
    deadline: Time,
    /// Is dropped to tell the requester.
    token: CompletionToken,
}

/// The state of a call that is paused, or has not caught up since it was.
#[derive(Default)]
pub(super) struct Pause {
    /// The scope of each pause that is in force. Pauses for different batches may overlap.
    scopes: Vec<PauseScope>,
    arrived: HashSet<LegId>,
    /// The packets that wait for the end of the pause.
    held: VecDeque<LegPacket>,
    /// The packets of a pause that has ended, and those that have arrived behind them.
    released: VecDeque<LegPacket>,
    /// When the next of `released` is due.
    release_at: Time,
    drains: Vec<Drain>,
}

impl Pause {
    fn holds_all(&self) -> bool {
        self.scopes.contains(&PauseScope::AllLegs)
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let release = (!self.released.is_empty()).then_some(self.release_at);
        earliest(self.drains.iter().map(|drain| Some(drain.deadline)).chain([release]))
    }
}

impl Call {
    pub(super) fn is_paused(&self) -> bool {
        self.pause.as_ref().is_some_and(|pause| !pause.scopes.is_empty())
    }

    /// Whether the floor's timers wait, because the packets that would restart them are held.
    pub(super) fn is_floor_paused(&self) -> bool {
        self.pause.as_ref().is_some_and(|pause| pause.holds_all())
    }

    pub(super) fn begin_pause(&mut self, scope: PauseScope) {
        self.pause.get_or_insert_default().scopes.push(scope);
    }

    pub(super) fn end_pause(&mut self, scope: PauseScope, cx: &mut Context<'_, impl Output>) {
        let Some(pause) = &mut self.pause else { return };
        if let Some(at) = pause.scopes.iter().position(|other| *other == scope) {
            pause.scopes.swap_remove(at);
        }
        if pause.holds_all() {
            return;
        }
        if pause.scopes.is_empty() {
            pause.arrived = HashSet::default();
        }
        for input in std::mem::take(&mut pause.held) {
            if pause.arrived.contains(&input.leg) {
                pause.held.push_back(input);
            } else {
                pause.released.push_back(input);
            }
        }
        pause.release_at = cx.now;
        if pause.scopes.is_empty() {
            self.reconcile(cx);
        }
    }

    /// Keeps `token` until the call and its shards have nothing left to send, or until `deadline`.
    pub(super) fn drain(&mut self, deadline: Time, token: CompletionToken) {
        self.pause.get_or_insert_default().drains.push(Drain { deadline, token });
    }

    /// Records that a leg has arrived from another call.
    pub(super) fn note_arrival(&mut self, leg: LegId, cx: &mut Context<'_, impl Output>) {
        let Some(pause) = self.pause.as_mut().filter(|pause| !pause.scopes.is_empty()) else {
            return;
        };
        pause.arrived.insert(leg);
        // The leg hears the call's own talkers at once, and Taken must come before their media.
        if self.floor.talker_legs().any(|talker| !pause.arrived.contains(&talker)) {
            let (floor, _, mut out) = self.floor(cx);
            floor.resend_state(leg, &mut out);
        }
    }

    /// Handles a packet now, or keeps it for later if the call is paused or catching up.
    pub(super) fn receive_or_hold(
        &mut self,
        input: LegPacket,
        cx: &mut Context<'_, impl Output>,
    ) -> Result<(), DropReason> {
        let Some(pause) = &mut self.pause else { return self.receive(input, cx) };
        let is_held = pause.holds_all() || pause.arrived.contains(&input.leg);
        let queue = if is_held { &mut pause.held } else { &mut pause.released };
        if !is_held && queue.is_empty() {
            return self.receive(input, cx);
        }
        if cx.shared.backlog >= MAX_WORKER_BACKLOG && queue.len() >= GUARANTEED_HELD_PACKETS {
            return Err(DropReason::Stale);
        }
        cx.shared.backlog += 1;
        queue.push_back(input);
        Ok(())
    }

    /// Handles one released packet. The call's timer stays due while there are more, and the engine
    /// serves a slice of timers in each turn.
    pub(super) fn receive_released(&mut self, cx: &mut Context<'_, impl Output>) {
        let Some(pause) = &mut self.pause else { return };
        let Some(input) = pause.released.pop_front() else { return };
        pause.release_at = cx.now;
        cx.shared.backlog -= 1;
        if let Err(reason) = self.receive(input, cx) {
            cx.shared.stats.count_drops(reason, 1);
        }
    }

    /// Takes out the waiting packets of legs that have left the call, oldest first.
    pub(super) fn take_packets_of_former_legs(
        &mut self,
        cx: &mut Context<'_, impl Output>,
    ) -> Vec<LegPacket> {
        let mut taken = Vec::new();
        let Some(pause) = &mut self.pause else { return taken };
        for queue in [&mut pause.released, &mut pause.held] {
            for input in std::mem::take(queue) {
                if self.call_legs.get(input.leg).is_some() {
                    queue.push_back(input);
                } else {
                    taken.push(input);
                }
            }
        }
        cx.shared.backlog -= taken.len();
        taken
    }

    /// Answers the drains that are over, and forgets a pause that has left nothing behind.
    pub(super) fn update_pause(&mut self, cx: &mut Context<'_, impl Output>) {
        if self.pause.is_none() {
            return;
        }
        let has_output = self.precedence().is_some();
        let Some(pause) = &mut self.pause else { return };
        pause.drains.retain(|drain| drain.deadline > cx.now);
        if has_output || !pause.released.is_empty() {
            return;
        }
        for Drain { deadline, token } in pause.drains.drain(..) {
            // The legs may be served by another worker as soon as the token is dropped.
            cx.shared.flush(cx.out);
            self.call_legs.outbox.shards.drain(deadline, &token);
        }
        if pause.scopes.is_empty() {
            self.pause = None;
        }
    }

    /// Drops the waiting packets of a call that ends.
    pub(super) fn discard_pause(&mut self, cx: &mut Context<'_, impl Output>) {
        if let Some(pause) = self.pause.take() {
            let packets = pause.held.len() + pause.released.len();
            cx.shared.backlog -= packets;
            cx.shared.stats.count_drops(DropReason::UnknownSource, packets as u64);
        }
    }
}
