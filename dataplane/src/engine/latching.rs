//! Acts on a port that a flow has learned: tells control, redirects what the leg is sent, and
//! repeats what the leg has missed.

use super::call::Call;
use super::sources::PortChange;
use super::{Context, Engine, LegLocation, Output, WorkerCommand};
use crate::route::{Event, Flow};
use crate::time::Time;

impl Engine {
    /// Passes on the changes that the latest datagram has caused.
    pub(super) fn publish_port_changes(&mut self, now: Time, out: &mut impl Output) {
        for change in std::mem::take(&mut self.sources.changes) {
            let PortChange { leg, flow, address, .. } = change;
            out.report(if change.is_latched {
                Event::Latched(leg, flow, address)
            } else {
                Event::LatchedProvisionally(leg, flow, address)
            });
            self.apply_port_change(now, change, out);
        }
    }

    /// Passes a change to the leg's call. Between workers it travels as a command, which is never
    /// dropped and arrives before the packet that caused it.
    pub(super) fn apply_port_change(
        &mut self,
        now: Time,
        change: PortChange,
        out: &mut impl Output,
    ) {
        match self.locations.get(&change.leg) {
            Some(&LegLocation::Local(id, _)) => {
                self.with_call(now, id, out, |call, cx| call.apply_port_change(change, cx));
            }
            Some(&LegLocation::Remote(worker)) => {
                self.shared.send_command(worker, WorkerCommand::ChangePort(change), out);
            }
            None => {}
        }
    }
}

impl Call {
    fn apply_port_change(&mut self, change: PortChange, cx: &mut Context<'_, impl Output>) {
        let PortChange { leg, flow, address, .. } = change;
        let mut moved = Vec::new();
        self.call_legs.change(leg, |leg_state| moved = leg_state.latch(flow, address));
        if !change.is_new {
            return;
        }
        let is_paused = self.is_paused();
        let (floor, now, mut out) = self.floor(cx);
        if moved.contains(&Flow::Floor) {
            floor.handle_new_floor_port(now, leg, change.by_floor_message, &mut out);
        }
        if moved.contains(&Flow::Media) {
            floor.handle_new_media_port(leg);
        }
        if !is_paused {
            floor.reconcile(now, &mut out);
        }
    }
}
