//! A data-plane thread: the loop that joins an engine to a back end, a clock and a mailbox.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::bearer::Downlink;
use crate::engine::{Admitted, Arrival, Datagram, Destination, Engine, Order, Output};
use crate::handle::Observer;
use crate::ids::WorkerId;
use crate::io::{Backend, Clock, Io, Multicast, Received, Sockets};
use crate::mailbox::{Inbox, Letter, Mailbox, Parcel, Receipt};
use crate::packet::Pool;
use crate::route::Event;
use crate::stats::{DropReason, Stats};
use crate::time::Time;
use crate::wire::Ssrc;

/// What all workers share.
pub(crate) struct Commons {
    pub(crate) sockets: Arc<Sockets>,
    /// By worker.
    pub(crate) mailboxes: Vec<Mailbox>,
    pub(crate) observer: Arc<dyn Observer>,
    pub(crate) ssrc: Ssrc,
}

/// The real world, as an engine's [`Output`].
struct World {
    backend: Box<dyn Backend>,
    multicast: Multicast,
    commons: Arc<Commons>,
    /// That of the orders being obeyed, which legs take along to another worker.
    receipt: Option<Receipt>,
}

impl Output for World {
    fn now(&mut self) -> Time {
        Clock::now()
    }

    fn send(&mut self, payload: &[u8], to: [&[Destination]; 2], stats: &mut Stats) {
        self.backend.send(payload, to, stats);
        let session = |to: &Destination| match *to {
            Destination::Session(leg) => Some(leg),
            Destination::Udp(_) => None,
        };
        let legs: Vec<_> = to.into_iter().flatten().filter_map(session).collect();
        let copies = legs.len() as u64;
        if copies == 0 {
            return;
        }
        if self.commons.observer.deliver(Bytes::copy_from_slice(payload), legs) {
            stats.sent += copies;
        } else {
            stats.count_drops(DropReason::SendBufferFull, copies);
        }
    }

    fn multicast(&mut self, payload: &[u8], to: &Downlink, port: u16, stats: &mut Stats) {
        self.multicast.send(payload, to, port, stats);
    }

    fn hand_over(&mut self, worker: WorkerId, packet: Admitted) -> Result<(), DropReason> {
        let mailbox = self.commons.mailboxes.get(worker.index());
        mailbox.ok_or(DropReason::UnknownSource)?.hand_over(Parcel::HandedOver(packet))
    }

    fn resettle(&mut self, worker: WorkerId, legs: Vec<Arrival>) {
        if let Some(mailbox) = self.commons.mailboxes.get(worker.index()) {
            mailbox.resettle(legs, self.receipt.clone());
        }
    }

    fn report(&mut self, event: Event) {
        self.commons.observer.event(event);
    }
}

pub(crate) struct Worker {
    id: WorkerId,
    engine: Engine,
    world: World,
    inbox: Inbox,
    clock: Clock,
    batch: Vec<Received>,
    /// By flow.
    lanes: [VecDeque<Datagram>; 2],
}

impl Worker {
    /// Sets a worker up on the thread that will run it.
    pub(crate) fn new(
        id: WorkerId,
        io: Io,
        commons: Arc<Commons>,
        inbox: Inbox,
    ) -> io::Result<Self> {
        let doorbell = commons.mailboxes[id.index()].doorbell();
        let backend = crate::io::open(io, id, commons.sockets.clone(), doorbell, Pool::new())?;
        Ok(Self {
            id,
            engine: Engine::new(id, commons.ssrc),
            world: World {
                backend,
                multicast: Multicast::new(commons.sockets.addresses()),
                commons,
                receipt: None,
            },
            inbox,
            clock: Clock::default(),
            batch: Vec::new(),
            lanes: Default::default(),
        })
    }

    pub(crate) fn run(mut self) -> io::Result<()> {
        while self.turn()?.is_continue() {}
        Ok(())
    }

    /// Input first, since it is cheap and may be an emergency; then one slice of output.
    pub(crate) fn turn(&mut self) -> io::Result<ControlFlow<()>> {
        let mailbox = &self.world.commons.mailboxes[self.id.index()];
        // Taken before the input and opened after it, so that statistics cover what came earlier.
        let letter = self.inbox.letters.try_recv().ok();
        let timeout = if letter.is_none() && !self.engine.has_output() && mailbox.may_sleep() {
            self.engine.deadline().map(|deadline| deadline.since(Clock::now()))
        } else {
            Some(Duration::ZERO)
        };
        self.world.backend.receive(timeout, &mut self.batch, self.engine.counters())?;
        mailbox.awake();

        let now = self.clock.synchronise();
        // Counted first: any leg that these packets follow is then among the arrivals.
        let handed_over = self.inbox.packets.len();
        for (legs, _receipt) in self.inbox.arrivals.try_iter() {
            self.engine.obey(now, Order::Adopt(legs), &mut self.world);
        }
        for parcel in self.inbox.packets.try_iter().take(handed_over) {
            match parcel {
                Parcel::HandedOver(packet) => self.engine.deliver(now, packet, &mut self.world),
                Parcel::Injected(packet) => self.engine.inject(now, packet, &mut self.world),
            }
        }
        self.admit_batch(now);
        self.engine.expire(now, &mut self.world);
        self.engine.transmit(now, &mut self.world);
        Ok(letter.map_or(ControlFlow::Continue(()), |it| self.open(it)))
    }

    /// Media and floor messages come from different sockets. Each keeps its order, and the two are
    /// merged by arrival, so that a Request goes before its media and a Release after it.
    fn admit_batch(&mut self, now: Time) {
        for Received { packet, source, port, stamp } in self.batch.drain(..) {
            let arrived = self.clock.arrival(stamp);
            self.lanes[port as usize].push_back(Datagram { packet, source, port, arrived });
        }
        while let Some(lane) = (self.lanes.iter_mut().filter(|lane| !lane.is_empty()))
            .min_by_key(|lane| lane.front().map(|datagram| datagram.arrived))
            && let Some(datagram) = lane.pop_front()
        {
            self.engine.receive(now, datagram, &mut self.world);
        }
    }

    fn open(&mut self, letter: Letter) -> ControlFlow<()> {
        match letter {
            Letter::Orders(orders, receipt) => {
                self.world.receipt = Some(receipt);
                for order in orders {
                    self.engine.obey(Clock::now(), order, &mut self.world);
                }
                self.world.receipt = None;
            }
            Letter::Stats(reply) => drop(reply.send(self.engine.stats())),
            Letter::Stop => return ControlFlow::Break(()),
        }
        ControlFlow::Continue(())
    }
}
