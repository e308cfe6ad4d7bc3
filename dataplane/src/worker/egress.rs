//! The [`Output`] of a real worker. It sends each copy by XDP, by the I/O back end, or to a
//! session.
//!
//! UDP copies are queued until the engine flushes or a slice is full, so that they share a system
//! call. Whatever way a leg's copies take, they reach the kernel in the order of their sends.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::WorkerShared;
use crate::bearer::Downlink;
use crate::destination::Destination;
use crate::engine::{LegPacket, Output, SendLabel, WorkerCommand};
use crate::ids::{LegId, WorkerId};
use crate::io::{self, Backend, Clock, Multicast, NeighbourGuard, SendQueue, Xdp};
use crate::mailbox::{CompletionToken, QueuedPacket};
use crate::observer::Delivery;
use crate::recording::RecordedPacket;
use crate::route::Event;
use crate::stats::{DropReason, Stats};
use crate::time::Time;
use crate::urgency::Urgency;

pub(super) struct Egress {
    pub(super) backend: Box<dyn Backend>,
    pub(super) xdp: Option<Xdp>,
    multicast: Multicast,
    pub(super) shared: Arc<WorkerShared>,
    /// The completion token of the commands that are being executed. Any command that they cause to
    /// be sent to another worker carries a clone, so the caller waits for that one too.
    pub(super) completion: Option<CompletionToken>,
    /// The copies that XDP could not send, and that go through the back end instead.
    socket_fallback: Vec<Destination>,
    /// The copies that wait for the back end.
    queue: SendQueue,
    /// Whether XDP has been given copies since it was last flushed.
    has_xdp_frames: bool,
    neighbours: NeighbourGuard,
    /// What is being sent. The engine sets it before every send that may reach a session.
    label: Option<SendLabel>,
}

impl Egress {
    pub(super) fn new(
        backend: Box<dyn Backend>,
        xdp: Option<Xdp>,
        shared: Arc<WorkerShared>,
    ) -> Self {
        let multicast = Multicast::new(shared.sockets.addresses());
        Self {
            backend,
            xdp,
            multicast,
            shared,
            completion: None,
            socket_fallback: Vec::new(),
            queue: SendQueue::new(),
            has_xdp_frames: false,
            neighbours: NeighbourGuard::default(),
            label: None,
        }
    }

    /// Queues the UDP copies for the back end.
    fn send_by_socket(&mut self, payload: &[u8], to: [&[Destination]; 2], stats: &mut Stats) {
        let mut paths = to[0].iter().chain(to[1]).filter_map(Destination::path);
        self.queue.fill(payload, &mut paths);
        while self.queue.is_full() {
            self.flush(stats);
            self.queue.fill(payload, &mut paths);
        }
    }

    /// Queues the UDP copies for XDP, and those that it cannot send for the back end.
    fn send_by_xdp(&mut self, payload: &[u8], to: [&[Destination]; 2], stats: &mut Stats) {
        // Frames leave first, so they would overtake the copies that wait for the back end.
        let mut paths = to[0].iter().chain(to[1]).filter_map(Destination::path);
        if !self.queue.is_empty() && paths.any(|path| self.queue.has_copy_for(path.address.ip())) {
            self.flush(stats);
        }
        let Some(xdp) = &mut self.xdp else { return };
        xdp.send(payload, to, &mut self.socket_fallback, stats);
        self.has_xdp_frames = true;
        if !self.socket_fallback.is_empty() {
            let mut fallback = std::mem::take(&mut self.socket_fallback);
            self.send_by_socket(payload, [&fallback, &[]], stats);
            fallback.clear();
            self.socket_fallback = fallback;
        }
    }

    fn send_to_sessions(&self, payload: &[u8], to: [&[Destination]; 2], stats: &mut Stats) {
        let session = |to: &Destination| match *to {
            Destination::Session(leg) => Some(leg),
            Destination::Udp(_) => None,
        };
        let legs: Vec<_> = to.into_iter().flatten().filter_map(session).collect();
        let copies = legs.len() as u64;
        let Some(label) = self.label.filter(|_| copies > 0) else { return };
        let delivery = Delivery {
            packet: Bytes::copy_from_slice(payload),
            legs,
            call: label.call,
            service: label.service,
            urgency: label.urgency,
            is_floor_message: label.media_read.is_none(),
            age: label.media_read.map_or(Duration::ZERO, |read| Clock::now().since(read)),
        };
        if self.shared.observer.deliver_with_urgency(delivery) {
            stats.sent += copies;
        } else {
            stats.count_drops(DropReason::SendBufferFull, copies);
        }
    }
}

impl Output for Egress {
    fn now(&mut self) -> Time {
        Clock::now()
    }

    fn set_label(&mut self, label: SendLabel) {
        self.label = Some(label);
    }

    fn send(&mut self, payload: &[u8], to: [&[Destination]; 2], stats: &mut Stats) {
        if self.xdp.is_some() {
            self.send_by_xdp(payload, to, stats);
        } else {
            self.send_by_socket(payload, to, stats);
        }
        if to[0].iter().chain(to[1]).any(|to| to.path().is_none()) {
            // The program may take a while to accept a delivery, which UDP copies do not wait for.
            self.flush(stats);
            self.send_to_sessions(payload, to, stats);
        }
    }

    fn flush(&mut self, stats: &mut Stats) {
        if std::mem::take(&mut self.has_xdp_frames)
            && let Some(xdp) = &mut self.xdp
        {
            xdp.flush(stats);
        }
        if self.queue.is_empty() {
            return;
        }
        let sockets = &self.shared.sockets;
        let len = self.queue.longest_payload();
        sockets.allow_fragmenting_if_needed(len);
        if self.neighbours.prepare(sockets, self.queue.len(), len) {
            self.queue.retain(|path| self.neighbours.admits(path, 1, stats));
        }
        self.backend.send(&self.queue, stats);
        self.queue.clear();
    }

    fn send_segmented(&mut self, packets: &[&[u8]], to: [&[Destination]; 2], stats: &mut Stats) {
        // With XDP, a separate frame costs no more than a segment does.
        if self.xdp.is_some() {
            for packet in packets {
                self.send(packet, to, stats);
            }
            return;
        }
        let len = packets.first().map_or(0, |packet| packet.len());
        for listener in to.into_iter().flatten() {
            if let Some(path) = listener.path() {
                // A segmented send is not queued, and must not overtake what is.
                self.flush(stats);
                if self.neighbours.prepare(&self.shared.sockets, packets.len(), len)
                    && !self.neighbours.admits(path, packets.len(), stats)
                {
                    continue;
                }
                if io::gso::send(&self.shared.sockets, packets, path) {
                    stats.sent += packets.len() as u64;
                    continue;
                }
            }
            for packet in packets {
                self.send(packet, [&[*listener], &[]], stats);
            }
        }
    }

    fn multicast(&mut self, payload: &[u8], to: &Downlink, port: u16, stats: &mut Stats) {
        if !self.xdp.as_mut().is_some_and(|xdp| xdp.multicast(payload, to, port, stats)) {
            self.multicast.send(payload, to, port, stats);
        }
    }

    fn hand_over(&mut self, worker: WorkerId, packet: LegPacket) -> Result<(), DropReason> {
        let mailbox = self.shared.mailboxes.get(worker.index());
        mailbox
            .ok_or(DropReason::UnknownSource)?
            .hand_over(QueuedPacket::HandedOver(packet), &self.shared.urgent_legs)
    }

    fn note_urgent_leg(&mut self, leg: LegId, now: Time) {
        self.shared.urgent_legs.note_activity(leg, now);
    }

    fn send_command(&mut self, worker: WorkerId, command: WorkerCommand) {
        if let Some(mailbox) = self.shared.mailboxes.get(worker.index()) {
            mailbox.send_command(command, self.completion.clone());
        }
    }

    fn is_congested(&self, worker: WorkerId, urgency: Urgency) -> bool {
        self.shared
            .mailboxes
            .get(worker.index())
            .is_none_or(|mailbox| mailbox.is_congested(urgency))
    }

    fn record(&mut self, packet: RecordedPacket) {
        self.shared.observer.record(packet);
    }

    fn report(&mut self, event: Event) {
        self.shared.observer.event(event);
    }
}
