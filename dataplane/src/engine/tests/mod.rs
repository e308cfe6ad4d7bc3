//! The test harness: three engines and a queue of batches on a simulated network, with simulated
//! time.

mod activity;
mod batches;
mod bearers;
mod fan_out;
mod fec;
mod formats;
mod load;
mod monitoring;
mod moves;
mod nat;
mod numbering;
mod per_leg;
mod release_13;
mod reports;
mod slices;
mod sources;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{self, Receiver};

use super::{Datagram, Engine, LegPacket, Output, WorkerCommand};
use crate::applier::{BatchQueue, Step};
use crate::destination::{Destination, Port, SLICE_SIZE};
use crate::packet::Pool;
use crate::planner::CommandPlanner;
use crate::testing::*;
use crate::time::Time;
use crate::urgent_legs::UrgentLegs;
use crate::wire::Ssrc;
use crate::wire::floor::Kind;
use crate::{
    Command, CommandBatch, Downlink, DropReason, Event, Flow, LegId, RecordedPacket, Stats,
    Transport, Urgency, WorkerId,
};

const WORKERS: u16 = 3;
const MS: Duration = Duration::from_millis(1);

/// Returns an address on the leg's host. Each leg has a host of its own.
fn host(leg: u64, port: u16) -> SocketAddr {
    (Ipv4Addr::from_bits(0x0a00_0000 + leg as u32), port).into()
}

fn address(leg: u64, flow: Flow) -> SocketAddr {
    host(leg, 5000 + flow as u16)
}

fn home(leg: u64) -> u16 {
    (leg % u64::from(WORKERS)) as u16
}

fn transport(leg: u64) -> Transport {
    Transport::Udp(udp(address(leg, Flow::Media), Some(address(leg, Flow::Floor)), false))
}

fn join(call: u64, legs: impl IntoIterator<Item = u64>) -> impl Iterator<Item = Command> {
    legs.into_iter().map(move |leg| put_leg(leg, call, home(leg), transport(leg)))
}

fn ordinary(commands: impl IntoIterator<Item = Command>) -> CommandBatch {
    CommandBatch { commands: commands.into_iter().collect(), ..CommandBatch::default() }
}

fn urgent(commands: impl IntoIterator<Item = Command>) -> CommandBatch {
    CommandBatch { urgent: true, ..ordinary(commands) }
}

/// Records everything that the engines put out.
#[derive(Default)]
struct TestOutput {
    now: Time,
    sent: Vec<(Destination, Vec<u8>)>,
    multicast: Vec<(SocketAddr, Vec<u8>)>,
    events: Vec<Event>,
    recorded_packets: Vec<RecordedPacket>,
    handed_over: [Vec<LegPacket>; WORKERS as usize],
    arrivals: [Vec<WorkerCommand>; WORKERS as usize],
    urgent_legs: Arc<UrgentLegs>,
    /// Makes every hand-over between workers fail.
    congested: bool,
    /// Counts packets without storing them, so that sending allocates nothing.
    count_only: bool,
    /// The number of copies that have been sent since the last flush.
    queued: usize,
    /// The number of copies in each flush that had any, which stands for a system call.
    flushes: Vec<usize>,
    /// How far each copy advances the time when it is flushed.
    time_per_copy: Duration,
}

impl Output for TestOutput {
    fn now(&mut self) -> Time {
        self.now
    }

    fn send(&mut self, payload: &[u8], to: [&[Destination]; 2], stats: &mut Stats) {
        stats.sent += (to[0].len() + to[1].len()) as u64;
        self.queued += to[0].len() + to[1].len();
        let recorded = to.into_iter().flatten().filter(|_| !self.count_only);
        self.sent.extend(recorded.map(|to| (*to, payload.to_vec())));
    }

    fn flush(&mut self, _: &mut Stats) {
        let copies = std::mem::take(&mut self.queued);
        self.now = self.now + self.time_per_copy * copies as u32;
        if copies > 0 && !self.count_only {
            self.flushes.push(copies);
        }
    }

    fn multicast(&mut self, payload: &[u8], to: &Downlink, port: u16, stats: &mut Stats) {
        stats.sent += 1;
        if !self.count_only {
            self.multicast.push((SocketAddr::new(to.address, port), payload.to_vec()));
        }
    }

    fn hand_over(&mut self, worker: WorkerId, packet: LegPacket) -> Result<(), DropReason> {
        if self.congested {
            return Err(DropReason::HandoverFull);
        }
        self.handed_over[worker.index()].push(packet);
        Ok(())
    }

    fn send_command(&mut self, worker: WorkerId, command: WorkerCommand) {
        assert_eq!(self.queued, 0, "the other worker could overtake the queued copies");
        self.arrivals[worker.index()].push(command);
    }

    fn note_urgent_leg(&mut self, leg: LegId, now: Time) {
        self.urgent_legs.note_activity(leg, now);
    }

    fn is_congested(&self, _: WorkerId, _: Urgency) -> bool {
        self.congested
    }

    fn record(&mut self, tap: RecordedPacket) {
        self.recorded_packets.push(tap);
    }

    fn report(&mut self, event: Event) {
        self.events.push(event);
    }
}

struct Network {
    engines: Vec<Engine>,
    queue: BatchQueue,
    pool: Pool,
    output: TestOutput,
}

impl Network {
    /// Creates a network in which call `n` runs on worker `n` and has no legs yet.
    fn new() -> Self {
        let engines = (0..WORKERS).map(|id| Engine::new(WorkerId(id), WORKERS, Ssrc(0))).collect();
        let output = TestOutput::default();
        let queue = BatchQueue::new(CommandPlanner::new(WORKERS, output.urgent_legs.clone()));
        let mut net = Self { engines, queue, pool: Pool::new(), output };
        net.apply((0..WORKERS).map(|n| put_call(n.into(), n)));
        net
    }

    /// Creates a network with legs `0..legs` in call 0, of which leg 0 holds the floor.
    fn talking(legs: u64) -> Self {
        let mut net = Self::new();
        net.apply(join(0, 0..legs));
        net.grant(0);
        net
    }

    fn grant(&mut self, leg: u64) {
        self.send_floor(leg, Kind::Request);
        self.run();
        assert_eq!(self.floor_messages_to(leg).last(), Some(&Kind::Granted));
        self.output.sent.clear();
    }

    fn execute(&mut self, (worker, command): (WorkerId, WorkerCommand)) {
        self.engines[worker.index()].execute(self.output.now, command, &mut self.output);
    }

    /// Executes the commands that other workers have sent to `worker`.
    fn adopt(&mut self, worker: u16) {
        for command in std::mem::take(&mut self.output.arrivals[usize::from(worker)]) {
            self.execute((WorkerId(worker), command));
        }
    }

    /// Submits a batch, and returns the channel on which its completion is reported.
    fn submit(&mut self, batch: CommandBatch) -> Receiver<Vec<LegId>> {
        let (reply, done) = channel::bounded(1);
        let report = move |granted| {
            let _ = reply.send(granted);
        };
        self.queue.push(self.output.now, batch, Box::new(report));
        done
    }

    /// Takes one step of the submitted batches, and calls `after_command` after each command that a
    /// worker executes. If the batches have to wait, each worker takes a turn.
    fn step_with(&mut self, mut after_command: impl FnMut(&mut Self)) {
        match self.queue.next_step(self.output.now) {
            Step::Run(stages) => {
                for stage in stages {
                    for command in stage {
                        self.execute(command);
                        after_command(self);
                    }
                    while self.output.arrivals.iter().any(|commands| !commands.is_empty()) {
                        for worker in 0..WORKERS {
                            self.adopt(worker);
                        }
                    }
                }
            }
            Step::Complete(done, granted) => done(granted),
            Step::Wait(wait) => {
                if wait.drains.is_empty() {
                    self.output.now = wait.until.unwrap_or(self.output.now);
                }
                for worker in 0..WORKERS {
                    self.turn(worker);
                }
            }
        }
    }

    fn step(&mut self) {
        self.step_with(|_| {});
    }

    fn finish_batches(&mut self) {
        while !self.queue.is_empty() {
            self.step();
        }
    }

    fn apply(&mut self, commands: impl IntoIterator<Item = Command>) {
        self.submit(ordinary(commands));
        self.finish_batches();
    }

    fn arrive(&mut self, source: SocketAddr, worker: u16, port: Flow, bytes: &[u8]) {
        let packet = self.pool.copy_of(bytes).unwrap();
        let now = self.output.now;
        let datagram = Datagram { packet, source, port, arrived: now };
        self.engines[usize::from(worker)].receive(now, datagram, &mut self.output);
    }

    fn send_floor(&mut self, leg: u64, kind: Kind) {
        self.arrive(address(leg, Flow::Floor), home(leg), Flow::Floor, &message(kind, 0));
    }

    fn send_media(&mut self, leg: u64, bytes: &[u8]) {
        self.arrive(address(leg, Flow::Media), home(leg), Flow::Media, bytes);
    }

    /// Runs one turn of a worker, with the steps in the order of the real loop.
    fn turn(&mut self, worker: u16) {
        self.adopt(worker);
        let engine = &mut self.engines[usize::from(worker)];
        let now = self.output.now;
        for packet in std::mem::take(&mut self.output.handed_over[usize::from(worker)]) {
            engine.deliver(now, packet, &mut self.output);
        }
        engine.expire(now, &mut self.output);
        engine.transmit(now, &mut self.output);
        assert_eq!(self.output.queued, 0, "the worker could sleep with copies queued");
    }

    /// Runs turns until no worker has anything left to do at the current time.
    fn run(&mut self) {
        for worker in 0..WORKERS {
            self.turn(worker);
        }
        let now = self.output.now;
        let has_timer_due = |engine: &Engine| engine.deadline().is_some_and(|at| at <= now);
        while self.engines.iter().any(Engine::has_output)
            || self.engines.iter().any(has_timer_due)
            || self.output.arrivals.iter().any(|commands| !commands.is_empty())
            || self.output.handed_over.iter().any(|packets| !packets.is_empty())
        {
            for worker in 0..WORKERS {
                self.turn(worker);
            }
        }
    }

    fn wait(&mut self, ms: u32) {
        self.output.now = self.output.now + ms * MS;
        self.run();
    }

    fn sent_to(&self, address: SocketAddr) -> Vec<Vec<u8>> {
        let is_there = |to: &Destination| to.path().is_some_and(|path| path.address == address);
        self.output
            .sent
            .iter()
            .filter(|(to, _)| is_there(to))
            .map(|(_, bytes)| bytes.clone())
            .collect()
    }

    fn media_to(&self, leg: u64) -> Vec<Vec<u8>> {
        self.sent_to(address(leg, Flow::Media))
    }

    fn floor_messages_to(&self, leg: u64) -> Vec<Kind> {
        self.sent_to(address(leg, Flow::Floor))
            .iter()
            .map(|bytes| kind_of(bytes).unwrap())
            .collect()
    }

    fn stats(&self) -> Stats {
        let mut total = Stats::default();
        for engine in &self.engines {
            total.merge(&engine.stats());
        }
        total
    }

    /// Returns the label and count of each drop reason that has occurred.
    fn drops(&self) -> Vec<(&'static str, u64)> {
        let stats = self.stats();
        let all = DropReason::ALL.iter().map(|why| (why.label(), stats.drops(*why)));
        all.filter(|(_, count)| *count > 0).collect()
    }
}
