//! A data-plane thread: the loop that joins an engine to a back end, a clock and a mailbox.

#[cfg(test)]
mod tests;
mod world;

use std::collections::VecDeque;
use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use rustix::thread::{CpuSet, sched_setaffinity};
use rustix::time::{ClockId, clock_gettime};

use self::world::World;
use crate::engine::{Datagram, Engine};
use crate::handle::{Observer, StartError};
use crate::ids::WorkerId;
use crate::io::{Clock, Io, Received, Resolver, Sockets, Xdp};
use crate::mailbox::{Inbox, Letter, Mailbox, Parcel};
use crate::packet::Pool;
use crate::stats::{Pulse, Stats, WorkerStats};
use crate::time::Time;
use crate::wire::Ssrc;

/// How soon a device that had no room for a frame is tried again.
const RESUME: Duration = Duration::from_micros(200);

/// The longest sleep, so that an idle worker can be told from one that is stuck.
const NAP: Duration = Duration::from_millis(400);

/// What all workers share.
pub(crate) struct Commons {
    pub(crate) sockets: Arc<Sockets>,
    /// By worker.
    pub(crate) mailboxes: Vec<Mailbox>,
    pub(crate) observer: Arc<dyn Observer>,
    pub(crate) ssrc: Ssrc,
    /// There is one if workers transmit through AF_XDP.
    pub(crate) resolver: Option<Arc<Resolver>>,
    /// By worker: the CPU that it is pinned to.
    pub(crate) cpus: Vec<usize>,
}

pub(crate) struct Worker {
    id: WorkerId,
    engine: Engine,
    world: World,
    inbox: Inbox,
    clock: Clock,
    pulse: Pulse,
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
    ) -> Result<Self, StartError> {
        if let Some(&cpu) = commons.cpus.get(id.index()) {
            let mut only = CpuSet::new();
            (cpu < CpuSet::MAX_CPU).then(|| only.set(cpu));
            sched_setaffinity(None, &only).map_err(|error| StartError::Cpu(cpu, error.into()))?;
        }
        let (doorbell, sockets) = (commons.mailboxes[id.index()].doorbell(), &commons.sockets);
        let backend = crate::io::open(io, id, sockets.clone(), doorbell, Pool::new());
        let backend = backend.map_err(|error| StartError::Backend(io, error))?;
        let xdp = commons.resolver.clone().map(|resolver| Xdp::open(id, resolver, sockets.clone()));
        let xdp = xdp.transpose().map_err(StartError::Xdp)?.flatten();
        Ok(Self {
            id,
            engine: Engine::new(id, commons.mailboxes.len() as u16, commons.ssrc),
            world: World::new(backend, xdp, commons),
            inbox,
            clock: Clock::default(),
            pulse: Pulse::default(),
            batch: Vec::new(),
            lanes: Default::default(),
        })
    }

    pub(crate) fn run(mut self) -> io::Result<()> {
        while self.turn()?.is_continue() {
            self.pulse.beat();
        }
        self.pulse.stop();
        Ok(())
    }

    /// Input first, since it is cheap and may be an emergency; then one slice of output.
    pub(crate) fn turn(&mut self) -> io::Result<ControlFlow<()>> {
        let resume = self.world.xdp.as_mut().is_some_and(|xdp| xdp.resume(self.engine.counters()));
        let mailbox = &self.world.commons.mailboxes[self.id.index()];
        // Taken before the input and opened after it, so that statistics cover what came earlier.
        let letter = self.inbox.letters.try_recv().ok();
        let timeout = if letter.is_none() && !self.engine.has_output() && mailbox.may_sleep() {
            let timer = self.engine.deadline().map(|deadline| deadline.since(Clock::now()));
            timer.into_iter().chain(resume.then_some(RESUME)).chain([NAP]).min()
        } else {
            Some(Duration::ZERO)
        };
        self.world.backend.receive(timeout, &mut self.batch, self.engine.counters())?;
        mailbox.awake();

        let now = self.clock.synchronise();
        // Counted first: any leg that these packets follow is then among the orders.
        let handed_over = self.inbox.packets.len();
        for (order, receipt) in self.inbox.orders.try_iter().take(self.inbox.orders.len()) {
            self.world.receipt = receipt;
            self.engine.obey(now, order, &mut self.world);
        }
        self.world.receipt = None;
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

    fn stats(&self) -> Stats {
        let cpu = clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default();
        let mut stats = self.engine.stats();
        stats.workers.push(WorkerStats { id: self.id, cpu, pulse: self.pulse.clone() });
        stats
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
            Letter::Stats(reply) => drop(reply.send(self.stats())),
            Letter::Stop => return ControlFlow::Break(()),
        }
        ControlFlow::Continue(())
    }
}
