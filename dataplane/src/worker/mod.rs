//! A data-plane thread: the loop that connects an engine to an I/O back end, a clock and a mailbox.

mod egress;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use rustix::thread::{CpuSet, sched_setaffinity};
use rustix::time::{ClockId, clock_gettime};

use self::egress::Egress;
use crate::config::{Io, StartError};
use crate::destination::SLICE_SIZE;
use crate::engine::{Datagram, Engine};
use crate::ids::WorkerId;
use crate::io::{Clock, Received, Sockets, Xdp, XdpLink};
use crate::mailbox::{ControlMessage, Inbox, Mailbox, QueuedPacket};
use crate::observer::Observer;
use crate::packet::Pool;
use crate::stats::{Heartbeat, Stats, WorkerStats};
use crate::time::Time;
use crate::urgent_legs::UrgentLegs;
use crate::wire::Ssrc;

/// The most ordinary packets that one turn takes from the mailbox.
const MAX_HANDOVERS_PER_TURN: usize = 2 * SLICE_SIZE;

/// How soon AF_XDP is retried when the device had no room for a frame.
const XDP_RETRY_INTERVAL: Duration = Duration::from_micros(200);

/// The longest that a worker sleeps, so that its heartbeat distinguishes being idle from being
/// stuck.
const MAX_SLEEP: Duration = Duration::from_millis(400);

/// The state that all workers share.
pub(crate) struct WorkerShared {
    pub(crate) sockets: Arc<Sockets>,
    /// The mailbox of each worker, indexed by its ID.
    pub(crate) mailboxes: Vec<Mailbox>,
    pub(crate) observer: Arc<dyn Observer>,
    pub(crate) urgent_legs: Arc<UrgentLegs>,
    /// The sender SSRC of the router's floor messages.
    pub(crate) ssrc: Ssrc,
    /// The interface on which the workers transmit through XDP, if any.
    pub(crate) xdp: Option<XdpLink>,
    /// The CPU that each worker is pinned to, indexed by its ID.
    pub(crate) cpus: Vec<usize>,
}

pub(crate) struct Worker {
    id: WorkerId,
    engine: Engine,
    egress: Egress,
    inbox: Inbox,
    clock: Clock,
    heartbeat: Heartbeat,
    batch: Vec<Received>,
    /// The datagrams of this turn from the media port and from the floor port.
    received: [VecDeque<Datagram>; 2],
}

impl Worker {
    /// Sets a worker up on the thread that will run it.
    pub(crate) fn new(
        id: WorkerId,
        io: Io,
        shared: Arc<WorkerShared>,
        inbox: Inbox,
    ) -> Result<Self, StartError> {
        if let Some(&cpu) = shared.cpus.get(id.index()) {
            let mut only = CpuSet::new();
            if cpu < CpuSet::MAX_CPU {
                only.set(cpu);
            }
            sched_setaffinity(None, &only).map_err(|error| StartError::Cpu(cpu, error.into()))?;
        }
        let wake_fd = shared.mailboxes[id.index()].wake_fd();
        let sockets = &shared.sockets;
        let backend = crate::io::open(io, id, sockets.clone(), wake_fd, Pool::new());
        let backend = backend.map_err(|error| StartError::Backend(io, error))?;
        let xdp = shared.xdp.clone().map(|link| Xdp::open(id, link, sockets.clone()));
        let xdp = xdp.transpose().map_err(StartError::Xdp)?.flatten();
        Ok(Self {
            id,
            engine: Engine::new(id, shared.mailboxes.len() as u16, shared.ssrc),
            egress: Egress::new(backend, xdp, shared),
            inbox,
            clock: Clock::default(),
            heartbeat: Heartbeat::default(),
            batch: Vec::new(),
            received: Default::default(),
        })
    }

    pub(crate) fn run(mut self) -> io::Result<()> {
        while self.turn()?.is_continue() {
            self.heartbeat.beat();
        }
        self.heartbeat.stop();
        Ok(())
    }

    /// Runs one iteration of the loop. Input comes first, since it is cheap and may be an
    /// emergency. Then one slice of output is sent.
    pub(crate) fn turn(&mut self) -> io::Result<ControlFlow<()>> {
        let resume = self.egress.xdp.as_mut().is_some_and(|xdp| xdp.resume(self.engine.counters()));
        let mailbox = &self.egress.shared.mailboxes[self.id.index()];
        // The control message is taken before the input and handled after it, so that requested
        // statistics include every packet that arrived earlier.
        let control_message = self.inbox.control_messages.try_recv().ok();
        let timeout =
            if control_message.is_none() && !self.engine.has_output() && mailbox.may_sleep() {
                let longest = if resume { XDP_RETRY_INTERVAL } else { MAX_SLEEP };
                let timer = self.engine.deadline().map(|deadline| deadline.since(Clock::now()));
                Some(timer.map_or(longest, |timer| timer.min(longest)))
            } else {
                Some(Duration::ZERO)
            };
        self.egress.backend.receive(timeout, &mut self.batch, self.engine.counters())?;
        mailbox.mark_awake();

        let now = self.clock.synchronise();
        // The packets are counted before the commands are read. If a packet follows a leg that has
        // moved here, the command that adds the leg is then sure to be executed first.
        let urgent = self.inbox.urgent_packets.try_iter().take(self.inbox.urgent_packets.len());
        let ordinary = self
            .inbox
            .packets
            .try_iter()
            .take(self.inbox.packets.len().min(MAX_HANDOVERS_PER_TURN));
        for (command, completion) in self.inbox.commands.try_iter().take(self.inbox.commands.len())
        {
            self.egress.completion = completion;
            self.engine.execute(now, command, &mut self.egress);
        }
        self.egress.completion = None;
        for queued in urgent.chain(ordinary) {
            match queued {
                QueuedPacket::HandedOver(packet) => {
                    self.engine.deliver(now, packet, &mut self.egress)
                }
                QueuedPacket::Injected(packet) => self.engine.inject(now, packet, &mut self.egress),
            }
        }
        self.receive_batch(now);
        self.engine.expire(now, &mut self.egress);
        self.engine.transmit(now, &mut self.egress);
        Ok(match control_message {
            Some(message) => self.handle_control_message(message),
            None => ControlFlow::Continue(()),
        })
    }

    /// Passes the received datagrams to the engine. Media and floor messages come from different
    /// sockets, so the two are merged by arrival time: a Request must go before its media, and a
    /// Release after it.
    fn receive_batch(&mut self, now: Time) {
        for Received { packet, source, port, stamp } in self.batch.drain(..) {
            let arrived = self.clock.arrival(stamp);
            self.received[port as usize].push_back(Datagram { packet, source, port, arrived });
        }
        while let Some(queue) = (self.received.iter_mut().filter(|queue| !queue.is_empty()))
            .min_by_key(|queue| queue.front().map(|datagram| datagram.arrived))
            && let Some(datagram) = queue.pop_front()
        {
            self.engine.receive(now, datagram, &mut self.egress);
        }
    }

    fn stats(&self) -> Stats {
        let cpu = clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default();
        let mut stats = self.engine.stats();
        stats.workers.push(WorkerStats { id: self.id, cpu, pulse: self.heartbeat.clone() });
        stats
    }

    fn handle_control_message(&mut self, control_message: ControlMessage) -> ControlFlow<()> {
        match control_message {
            ControlMessage::Commands(commands, completion) => {
                self.egress.completion = Some(completion);
                for command in commands {
                    self.engine.execute(Clock::now(), command, &mut self.egress);
                }
                self.egress.completion = None;
            }
            ControlMessage::Stats(reply) => {
                let _ = reply.send(self.stats());
            }
            ControlMessage::Stop => return ControlFlow::Break(()),
        }
        ControlFlow::Continue(())
    }
}
