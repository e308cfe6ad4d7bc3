//! Three engines and a dispatcher on a simulated network, with simulated time.

mod admission;
mod bearers;
mod fan_out;
mod load;
mod moves;
mod protection;
mod upkeep;

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::{Admitted, Datagram, Destination, Engine, Order, Output, Port, SLICE};
use crate::dispatch::Dispatcher;
use crate::packet::Pool;
use crate::testing::*;
use crate::time::Time;
use crate::wire::Ssrc;
use crate::wire::floor::Kind;
use crate::{Command, Downlink, DropReason, Event, Flow, LegId, Stats, Tap, Transport, WorkerId};

const WORKERS: u16 = 3;
const MS: Duration = Duration::from_millis(1);

/// Each leg has a host of its own.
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

#[derive(Default)]
struct Wire {
    now: Time,
    sent: Vec<(Destination, Vec<u8>)>,
    multicast: Vec<(SocketAddr, Vec<u8>)>,
    events: Vec<Event>,
    taps: Vec<Tap>,
    handed_over: [Vec<Admitted>; WORKERS as usize],
    arrivals: [Vec<Order>; WORKERS as usize],
    /// Every hand-over fails.
    jammed: bool,
    /// What is sent is only counted, which allocates nothing.
    forgetful: bool,
}

impl Output for Wire {
    fn now(&mut self) -> Time {
        self.now
    }

    fn send(&mut self, payload: &[u8], to: [&[Destination]; 2], stats: &mut Stats) {
        stats.sent += (to[0].len() + to[1].len()) as u64;
        let recorded = to.into_iter().flatten().filter(|_| !self.forgetful);
        self.sent.extend(recorded.map(|to| (*to, payload.to_vec())));
    }

    fn multicast(&mut self, payload: &[u8], to: &Downlink, port: u16, stats: &mut Stats) {
        stats.sent += 1;
        if !self.forgetful {
            self.multicast.push((SocketAddr::new(to.address, port), payload.to_vec()));
        }
    }

    fn hand_over(&mut self, worker: WorkerId, packet: Admitted) -> Result<(), DropReason> {
        if self.jammed {
            return Err(DropReason::HandoverFull);
        }
        self.handed_over[worker.index()].push(packet);
        Ok(())
    }

    fn pass_on(&mut self, worker: WorkerId, order: Order) {
        self.arrivals[worker.index()].push(order);
    }

    fn is_jammed(&self, _: WorkerId) -> bool {
        self.jammed
    }

    fn record(&mut self, tap: Tap) {
        self.taps.push(tap);
    }

    fn report(&mut self, event: Event) {
        self.events.push(event);
    }
}

struct Net {
    engines: Vec<Engine>,
    dispatcher: Dispatcher,
    pool: Pool,
    wire: Wire,
}

impl Net {
    /// Call `n` runs on worker `n`, and has no legs yet.
    fn new() -> Self {
        let engines = (0..WORKERS).map(|id| Engine::new(WorkerId(id), WORKERS, Ssrc(0))).collect();
        let dispatcher = Dispatcher::new(WORKERS);
        let mut net = Self { engines, dispatcher, pool: Pool::new(), wire: Wire::default() };
        net.apply((0..WORKERS).map(|n| put_call(n.into(), n)));
        net
    }

    /// Legs from 0 are in call 0, and leg 0 holds the floor.
    fn talking(legs: u64) -> Self {
        let mut net = Self::new();
        net.apply(join(0, 0..legs));
        net.grant(0);
        net
    }

    fn grant(&mut self, leg: u64) {
        self.signal(leg, Kind::Request);
        self.run();
        assert_eq!(self.told(leg).last(), Some(&Kind::Granted));
        self.wire.sent.clear();
    }

    fn obey(&mut self, (worker, order): (WorkerId, Order)) {
        self.engines[worker.index()].obey(self.wire.now, order, &mut self.wire);
    }

    fn adopt(&mut self, worker: u16) {
        for order in std::mem::take(&mut self.wire.arrivals[usize::from(worker)]) {
            self.obey((WorkerId(worker), order));
        }
    }

    fn apply(&mut self, commands: impl IntoIterator<Item = Command>) {
        for stage in self.dispatcher.plan(commands.into_iter().collect()) {
            stage.into_iter().for_each(|order| self.obey(order));
            while self.wire.arrivals.iter().any(|orders| !orders.is_empty()) {
                (0..WORKERS).for_each(|worker| self.adopt(worker));
            }
        }
    }

    fn arrive(&mut self, source: SocketAddr, worker: u16, port: Flow, bytes: &[u8]) {
        let (packet, now) = (self.pool.copy_of(bytes).unwrap(), self.wire.now);
        let datagram = Datagram { packet, source, port, arrived: now };
        self.engines[usize::from(worker)].receive(now, datagram, &mut self.wire);
    }

    fn signal(&mut self, leg: u64, kind: Kind) {
        self.arrive(address(leg, Flow::Floor), home(leg), Flow::Floor, &message(kind, 0));
    }

    fn speak(&mut self, leg: u64, bytes: &[u8]) {
        self.arrive(address(leg, Flow::Media), home(leg), Flow::Media, bytes);
    }

    /// In the order of a worker's turn.
    fn turn(&mut self, worker: u16) {
        self.adopt(worker);
        let (engine, now) = (&mut self.engines[usize::from(worker)], self.wire.now);
        for packet in std::mem::take(&mut self.wire.handed_over[usize::from(worker)]) {
            engine.deliver(now, packet, &mut self.wire);
        }
        engine.expire(now, &mut self.wire);
        engine.transmit(now, &mut self.wire);
    }

    /// Until nothing is left to do now.
    fn run(&mut self) {
        (0..WORKERS).for_each(|worker| self.turn(worker));
        while self.engines.iter().any(Engine::has_output)
            || self.wire.arrivals.iter().any(|orders| !orders.is_empty())
            || self.wire.handed_over.iter().any(|packets| !packets.is_empty())
        {
            (0..WORKERS).for_each(|worker| self.turn(worker));
        }
    }

    fn wait(&mut self, ms: u32) {
        self.wire.now = self.wire.now + ms * MS;
        self.run();
    }

    fn sent_to(&self, address: SocketAddr) -> Vec<Vec<u8>> {
        let is_there = |to: &Destination| to.path().is_some_and(|path| path.address == address);
        self.wire.sent.iter().filter(|(to, _)| is_there(to)).map(|it| it.1.clone()).collect()
    }

    fn heard(&self, leg: u64) -> Vec<Vec<u8>> {
        self.sent_to(address(leg, Flow::Media))
    }

    fn told(&self, leg: u64) -> Vec<Kind> {
        self.sent_to(address(leg, Flow::Floor)).iter().map(|it| kind_of(it).unwrap()).collect()
    }

    fn stats(&self) -> Stats {
        let mut total = Stats::default();
        self.engines.iter().for_each(|engine| total.merge(&engine.stats()));
        total
    }

    /// The reasons that have been counted.
    fn drops(&self) -> Vec<(&'static str, u64)> {
        let stats = self.stats();
        let all = DropReason::ALL.iter().map(|why| (why.label(), stats.drops(*why)));
        all.filter(|(_, count)| *count > 0).collect()
    }
}
