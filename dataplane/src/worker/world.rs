//! The real world, as an engine's [`Output`]: it picks the way out for each copy.

use std::sync::Arc;

use bytes::Bytes;

use super::Commons;
use crate::bearer::Downlink;
use crate::engine::{Admitted, Destination, Order, Output};
use crate::ids::WorkerId;
use crate::io::{self, Backend, Clock, Multicast, Xdp};
use crate::mailbox::{Mailbox, Parcel, Receipt};
use crate::route::Event;
use crate::stats::{DropReason, Stats};
use crate::tap::Tap;
use crate::time::Time;

pub(super) struct World {
    pub(super) backend: Box<dyn Backend>,
    pub(super) xdp: Option<Xdp>,
    multicast: Multicast,
    pub(super) commons: Arc<Commons>,
    /// That of the orders being obeyed, which any that follow from them take along.
    pub(super) receipt: Option<Receipt>,
    /// The copies that AF_XDP left for the back end.
    rest: Vec<Destination>,
}

impl World {
    pub(super) fn new(backend: Box<dyn Backend>, xdp: Option<Xdp>, commons: Arc<Commons>) -> Self {
        let multicast = Multicast::new(commons.sockets.addresses());
        Self { backend, xdp, multicast, commons, receipt: None, rest: Vec::new() }
    }

    fn send_to_sessions(&self, payload: &[u8], to: [&[Destination]; 2], stats: &mut Stats) {
        let session = |to: &Destination| match *to {
            Destination::Session(leg) => Some(leg),
            Destination::Udp(_) => None,
        };
        let legs: Vec<_> = to.into_iter().flatten().filter_map(session).collect();
        match legs.len() as u64 {
            0 => {}
            copies if self.commons.observer.deliver(Bytes::copy_from_slice(payload), legs) => {
                stats.sent += copies
            }
            copies => stats.count_drops(DropReason::SendBufferFull, copies),
        }
    }
}

impl Output for World {
    fn now(&mut self) -> Time {
        Clock::now()
    }

    fn send(&mut self, payload: &[u8], to: [&[Destination]; 2], stats: &mut Stats) {
        self.commons.sockets.prepare_for(payload.len());
        if let Some(xdp) = &mut self.xdp {
            xdp.send(payload, to, &mut self.rest, stats);
            self.backend.send(payload, [&self.rest, &[]], stats);
            self.rest.clear();
        } else {
            self.backend.send(payload, to, stats);
        }
        self.send_to_sessions(payload, to, stats);
    }

    fn send_burst(&mut self, packets: &[&[u8]], to: [&[Destination]; 2], stats: &mut Stats) {
        // A frame through AF_XDP costs no more than a segment does.
        if self.xdp.is_some() {
            return packets.iter().for_each(|packet| self.send(packet, to, stats));
        }
        for listener in to.into_iter().flatten() {
            if listener
                .path()
                .is_some_and(|path| io::burst::send(&self.commons.sockets, packets, path))
            {
                stats.sent += packets.len() as u64;
            } else {
                packets.iter().for_each(|packet| self.send(packet, [&[*listener], &[]], stats));
            }
        }
    }

    fn multicast(&mut self, payload: &[u8], to: &Downlink, port: u16, stats: &mut Stats) {
        if !self.xdp.as_mut().is_some_and(|xdp| xdp.multicast(payload, to, port, stats)) {
            self.multicast.send(payload, to, port, stats);
        }
    }

    fn hand_over(&mut self, worker: WorkerId, packet: Admitted) -> Result<(), DropReason> {
        let mailbox = self.commons.mailboxes.get(worker.index());
        mailbox.ok_or(DropReason::UnknownSource)?.hand_over(Parcel::HandedOver(packet))
    }

    fn pass_on(&mut self, worker: WorkerId, order: Order) {
        if let Some(mailbox) = self.commons.mailboxes.get(worker.index()) {
            mailbox.pass_on(order, self.receipt.clone());
        }
    }

    fn is_jammed(&self, worker: WorkerId) -> bool {
        self.commons.mailboxes.get(worker.index()).is_none_or(Mailbox::is_jammed)
    }

    fn record(&mut self, tap: Tap) {
        self.commons.observer.record(tap);
    }

    fn report(&mut self, event: Event) {
        self.commons.observer.event(event);
    }
}
