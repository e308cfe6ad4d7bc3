//! Tests of real workers on loopback, with every back end that the host allows.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Mutex;
use std::time::Instant;

use bytes::Bytes;

use super::*;
use crate::destination::{Destination, Path, Port};
use crate::engine::Output;
use crate::planner::CommandPlanner;
use crate::testing::*;
use crate::wire::floor::Kind;
use crate::{CallId, CallRoute, Command, Config, Dataplane, Flow, IoChoice, Latency, LegId};
use crate::{CommandBatch, DropReason, Event, Stats, Urgency};
use crate::{NegotiatedMedia, Policy, Transport};

const TIMEOUT: Duration = Duration::from_secs(20);
const LOCAL: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// An observer that records the packets delivered to sessions.
#[derive(Default)]
struct Sessions(Mutex<Vec<(Bytes, Vec<LegId>)>>);

impl Observer for Sessions {
    fn event(&self, _: Event) {}

    fn deliver(&self, packet: Bytes, legs: Vec<LegId>) -> bool {
        self.0.lock().unwrap().push((packet, legs));
        true
    }

    fn worker_failed(&self, _: WorkerId, cause: io::Error) {
        panic!("{cause}");
    }
}

/// A plain RTP leg.
struct Radio(UdpSocket);

impl Radio {
    fn at(ip: IpAddr) -> Self {
        let socket = UdpSocket::bind((ip, 0)).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self(socket)
    }

    /// Returns the command that adds this radio as a leg. From then on, the radio receives only
    /// from the port that it was given.
    fn join(&self, router: &Dataplane, leg: u64, call: u64, home: u16) -> Command {
        let own = self.0.local_addr().unwrap();
        let port = router.port(WorkerId(home), Flow::Media);
        self.0.connect((own.ip(), port.unwrap())).unwrap();
        put_leg(leg, call, home, plain(own))
    }

    fn send(&self, bytes: &[u8]) {
        self.0.send(bytes).unwrap();
    }

    fn receive(&self) -> Vec<u8> {
        let mut buffer = [0; 4096];
        let len = self.0.recv(&mut buffer).unwrap();
        buffer[..len].to_vec()
    }
}

fn plain(address: SocketAddr) -> Transport {
    Transport::Udp(udp(address, None, false))
}

/// Returns a call whose plain RTP talker keeps the floor however slowly the test runs.
fn long_call(call: u64, worker: u16) -> Command {
    let policy = Policy { end_of_media: 10 * TIMEOUT, stop_talking: None, ..Policy::default() };
    Command::PutCall(CallId(call), CallRoute::new(WorkerId(worker), policy))
}

/// A data plane with two workers. Call 0 runs on worker 0, which is the talker's home. The
/// listener's home is worker 1.
struct Fixture {
    router: Dataplane,
    sessions: Arc<Sessions>,
    talker: Radio,
    listener: Radio,
}

impl Fixture {
    /// Returns one fixture for each back end. `Auto` is io_uring, unless the host forbids it.
    fn each(config: Config) -> impl Iterator<Item = Self> {
        [IoChoice::Auto, IoChoice::Socket].into_iter().map(move |io| {
            let sessions = Arc::default();
            let talker = Radio::at(LOCAL);
            let listener = Radio::at(LOCAL);
            let config = Config { workers: 2, io, ..config.clone() };
            let router = Dataplane::start(&config, Arc::<Sessions>::clone(&sessions)).unwrap();
            println!("on {:?}: {}", router.io(), router.io_reason());
            let legs = [talker.join(&router, 1, 0, 0), listener.join(&router, 9, 0, 1)];
            router.apply([long_call(0, 0)].into_iter().chain(legs).collect());
            Self { router, sessions, talker, listener }
        })
    }

    fn assert_forwarded(&self, packet: &[u8]) {
        self.talker.send(packet);
        assert_eq!(self.listener.receive(), packet);
    }

    fn stats_when(&self, done: impl Fn(&Stats) -> bool) -> Stats {
        let start = Instant::now();
        loop {
            let stats = self.router.stats();
            if done(&stats) {
                return stats;
            }
            assert!(start.elapsed() < TIMEOUT, "{} received", stats.received);
            std::thread::yield_now();
        }
    }
}

/// Returns a worker that the test drives itself, or `None` if the host forbids io_uring.
fn lone_worker(io: Io) -> Option<Worker> {
    let (mailbox, inbox) = Mailbox::new().unwrap();
    let shared = Arc::new(WorkerShared {
        sockets: Arc::new(Sockets::bind(&Config::default()).unwrap()),
        mailboxes: vec![mailbox],
        observer: Arc::new(Sessions::default()),
        urgent_legs: Arc::default(),
        ssrc: Ssrc(0),
        xdp: None,
        cpus: vec![],
    });
    match Worker::new(WorkerId(0), io, shared, inbox) {
        Err(_) if io == Io::Uring => None,
        started => Some(started.unwrap()),
    }
}

fn path_to(address: SocketAddr, flow: Flow) -> Path {
    Path { address, from: Port { worker: WorkerId(0), flow } }
}

#[test]
fn steady_forwarding_allocates_nothing() {
    for io in [Io::Uring, Io::Socket] {
        let Some(mut worker) = lone_worker(io) else { continue };
        let port = worker.egress.shared.sockets.port(WorkerId(0), Flow::Media).unwrap();
        // There are more listeners than fit in a slice, and some get a continuous stream.
        let radios: Vec<_> = (0..=100).map(|_| Radio::at(LOCAL)).collect();
        let legs = (0..).zip(&radios).map(|(leg, radio)| {
            let mut route = route(0, 0, plain(radio.0.local_addr().unwrap()));
            let continuous = NegotiatedMedia { continuous: Some(16_000), ..Default::default() };
            route.carriage = (leg % 4 == 1).then(|| continuous.into());
            Command::PutLeg(LegId(leg), route)
        });
        let stages =
            CommandPlanner::new(1, Arc::default()).plan(legs.chain([long_call(0, 0)]).collect());
        for (_, command) in stages.into_iter().flatten() {
            worker.engine.execute(Clock::now(), command, &mut worker.egress);
        }
        let packet = rtp(1, 1);
        let mut forward = |packets| {
            for _ in 0..packets {
                radios[0].0.send_to(&packet, (LOCAL, port)).unwrap();
                let received = worker.engine.counters().received;
                while worker.engine.counters().received == received || worker.engine.has_output() {
                    assert!(worker.turn().unwrap().is_continue());
                }
            }
        };
        forward(3);
        // This sends more packets than the buffer ring holds, so that every buffer is reused.
        assert_eq!(allocation_counter::measure(|| forward(300)).count_total, 0, "on {io:?}");
        assert_eq!(worker.engine.stats().sent, 303 * 100);
        assert_eq!(radios[100].receive(), packet);
    }
}

#[test]
fn a_burst_goes_on_while_its_legs_move_between_workers() {
    for fixture in Fixture::each(Config::default()) {
        let Fixture { router, talker, listener, .. } = &fixture;
        fixture.assert_forwarded(&rtp(1, 0));
        for call in 1..=40 {
            let packets: Vec<_> = (0..8).map(|n| rtp(call as u32, n)).collect();
            let legs = [talker.join(router, 1, call, 0), listener.join(router, 9, call, 1)];
            let calls = [long_call(call, call as u16 % 2), Command::RemoveCall(CallId(call - 1))];
            std::thread::scope(|scope| {
                scope.spawn(|| router.apply(legs.into_iter().chain(calls).collect()));
                for packet in &packets {
                    talker.send(packet);
                }
            });
            let mut received: Vec<_> = packets.iter().map(|_| listener.receive()).collect();
            received.sort();
            assert_eq!(received, packets);
        }
        let stats = router.stats();
        assert_eq!((stats.received, stats.forwarded, stats.calls, stats.legs), (321, 321, 1, 2));
        assert_eq!(stats.summary(Latency::Forward).count, 321);
    }
}

#[test]
fn a_sleeping_worker_wakes_for_a_request_and_for_its_timers() {
    for Fixture { router, talker, listener, .. } in Fixture::each(Config::default()) {
        let radio = Radio::at(LOCAL);
        let port = router.port(WorkerId(1), Flow::Floor).unwrap();
        radio.0.connect((LOCAL, port)).unwrap();
        let both = udp(listener.0.local_addr().unwrap(), radio.0.local_addr().ok(), false);
        let policy = Policy { end_of_media: Duration::from_millis(20), ..Policy::default() };
        let call = Command::PutCall(CallId(0), CallRoute::new(WorkerId(0), policy));
        router.apply(vec![call, put_leg(9, 0, 1, Transport::Udp(both))]);
        radio.send(&message(Kind::Request, 9));
        let kinds = [(); 3].map(|()| kind_of(&radio.receive()));
        assert_eq!(kinds, [Kind::Idle, Kind::Granted, Kind::Idle].map(Some));
        talker.send(&rtp(1, 1));
        assert_eq!(listener.receive(), rtp(1, 1));
        assert_eq!(router.stats().summary(Latency::FloorAccess).count, 1);
    }
}

#[test]
fn a_session_is_injected_and_delivered_to() {
    for fixture in Fixture::each(Config::default()) {
        fixture.router.apply(vec![put_leg(5, 0, 1, Transport::Session)]);
        for bytes in
            [message(Kind::Request, 5), rtp(5, 1), message(Kind::Release, 5), vec![0; 2049]]
        {
            fixture.router.inject(WorkerId(1), LegId(5), &bytes);
        }
        assert_eq!(fixture.listener.receive(), rtp(5, 1));
        fixture.stats_when(|stats| stats.floor == 2);
        fixture.assert_forwarded(&rtp(1, 1));
        assert_eq!(fixture.router.stats().drops(DropReason::TooLarge), 1);
        let delivered = fixture.sessions.0.lock().unwrap();
        assert_eq!(kind_of(&delivered[1].0), Some(Kind::Granted));
        assert_eq!(delivered.last(), Some(&(rtp(1, 1).into(), vec![LegId(5)])));
    }
}

/// The worker is blocked in `deliver`, so the injected packets pile up in its mailbox.
#[test]
fn an_urgent_leg_overtakes_the_ordinary_packets_that_fill_a_mailbox() {
    for Fixture { router, sessions, talker, listener } in Fixture::each(Config::default()) {
        let mut caller = route(1, 0, Transport::Session);
        caller.participant.urgency = Urgency::Emergency;
        let commands = vec![
            long_call(1, 0),
            Command::PutLeg(LegId(6), caller),
            put_leg(7, 1, 0, Transport::Session),
            put_leg(5, 0, 0, Transport::Session),
        ];
        let (report, done) = crossbeam::channel::bounded(1);
        let batch = CommandBatch { commands, urgent: true, ..CommandBatch::default() };
        router.submit(batch, Box::new(move |granted| report.send(granted).unwrap()));
        assert_eq!(done.recv_timeout(TIMEOUT), Ok(vec![]));
        talker.send(&rtp(1, 0));
        listener.receive();
        router.stats();

        let mut delivered = sessions.0.lock().unwrap();
        delivered.clear();
        talker.send(&rtp(1, 1));
        listener.receive();
        for _ in 0..2000 {
            router.inject(WorkerId(0), LegId(5), &message(Kind::QueuePositionRequest, 5));
        }
        router.inject(WorkerId(0), LegId(6), &message(Kind::Request, 6));
        drop(delivered);
        assert_eq!(router.stats().drops(DropReason::HandoverFull), 2000 - 1024);
        let delivered = sessions.0.lock().unwrap();
        assert_eq!(
            (kind_of(&delivered[1].0), &delivered[1].1),
            (Some(Kind::Granted), &vec![LegId(6)])
        );
    }
}

#[test]
fn failed_sends_and_dead_listeners_cost_the_others_nothing() {
    for fixture in Fixture::each(Config::default()) {
        // No socket serves IPv6 here, and the kernel refuses port 0.
        let refused = [SocketAddr::from((Ipv6Addr::LOCALHOST, 0)), (LOCAL, 0).into()];
        let mut legs: Vec<_> =
            (10..).zip(refused).map(|(leg, at)| put_leg(leg, 0, 1, plain(at))).collect();
        // A socket that is connected elsewhere answers like a closed port, but keeps other programs
        // from taking the port.
        let dead = Radio::at(LOCAL);
        let last = Radio::at(LOCAL);
        legs.extend([dead.join(&fixture.router, 20, 0, 1), last.join(&fixture.router, 21, 0, 1)]);
        dead.0.connect(last.0.local_addr().unwrap()).unwrap();
        fixture.router.apply(legs);
        for number in 0..5 {
            fixture.assert_forwarded(&rtp(1, number));
            assert_eq!(last.receive(), rtp(1, number));
        }
        let stats = fixture.router.stats();
        assert_eq!((stats.sent, stats.drops(DropReason::SendFailed)), (15, 10));
    }
}

#[test]
fn a_datagram_past_the_limit_is_counted_and_never_cut_short() {
    for fixture in Fixture::each(Config::default()) {
        let sized =
            |len| rtp(1, 1).into_iter().chain(std::iter::repeat(7)).take(len).collect::<Vec<_>>();
        for len in [2049, 60_000, 0] {
            fixture.talker.send(&sized(len));
        }
        fixture.assert_forwarded(&sized(2048));
        let stats = fixture.router.stats();
        let drops = [DropReason::TooLarge, DropReason::KeepAlive].map(|why| stats.drops(why));
        assert_eq!((stats.received, drops), (4, [2, 1]));
    }
}

/// The worker is blocked in `deliver`, so the burst piles up in its socket.
#[test]
fn a_burst_larger_than_the_buffer_ring_is_forwarded_or_counted() {
    for (socket_buffer, overflows) in [(4 << 20, false), (4096, true)] {
        for fixture in Fixture::each(Config { socket_buffer, ..Config::default() }) {
            fixture.router.apply(vec![put_leg(5, 0, 0, Transport::Session)]);
            let held = fixture.sessions.0.lock().unwrap();
            for number in 0..200 {
                fixture.talker.send(&rtp(1, number));
            }
            drop(held);
            let stats = fixture.stats_when(|stats| {
                stats.forwarded + stats.drops(DropReason::Kernel) + stats.drops(DropReason::Stale)
                    == 200
            });
            assert_eq!(stats.drops(DropReason::Kernel) > 0, overflows);
            let received: Vec<_> =
                (0..stats.forwarded).map(|_| fixture.listener.receive()).collect();
            assert!(received.is_sorted_by(|earlier, later| earlier < later));
            fixture.assert_forwarded(&rtp(1, 200));
        }
    }
}

#[test]
fn a_burst_is_segmented_and_one_that_cannot_be_is_sent_packet_by_packet() {
    let listener = Radio::at(LOCAL);
    let mut egress = lone_worker(Io::Socket).unwrap().egress;
    let path = path_to(listener.0.local_addr().unwrap(), Flow::Media);
    // No IP packet holds 14 of the longer ones, so the kernel refuses to segment them.
    for (len, segmented) in [(1200, true), (4700, false)] {
        let packets: Vec<_> =
            (0..14).map(|number| vec![number; len - usize::from(number / 13)]).collect();
        let packets = Vec::from_iter(packets.iter().map(Vec::as_slice));
        let mut stats = Stats::default();
        let receive_all = || {
            assert!(
                packets
                    .iter()
                    .all(|packet| packet.starts_with(&listener.receive()[..len.min(4096) - 1]))
            )
        };
        assert_eq!(crate::io::gso::send(&egress.shared.sockets, &packets, &path), segmented);
        if segmented {
            receive_all();
        }
        egress.send_segmented(&packets, [&[Destination::Udp(path)], &[]], &mut stats);
        egress.flush(&mut stats);
        receive_all();
        assert_eq!(stats.sent, 14);
    }
}

#[test]
fn queued_copies_keep_their_payloads_and_their_order_and_are_each_counted() {
    for mut worker in [Io::Uring, Io::Socket].into_iter().filter_map(lone_worker) {
        let Worker { egress, engine, batch, .. } = &mut worker;
        let stats = engine.counters();
        let listener = Radio::at(LOCAL);
        let to = |flow| [Destination::Udp(path_to(listener.0.local_addr().unwrap(), flow))];
        // The kernel refuses port 0.
        let refused = [Destination::Udp(path_to((LOCAL, 0).into(), Flow::Media))];
        let packets = Vec::from_iter((0..100).map(|nth| vec![nth; 20 + usize::from(nth % 7)]));
        for (nth, packet) in packets.iter().enumerate() {
            let flow = if nth % 5 == 0 { Flow::Floor } else { Flow::Media };
            let failing: &[_] = if nth % 10 == 0 { &refused } else { &[] };
            egress.send(packet, [failing, &to(flow)], stats);
        }
        let attempts = stats.sent + stats.drops(DropReason::SendFailed);
        assert_eq!(attempts, SLICE_SIZE as u64, "only a full queue is sent without a flush");
        let segments: [&[u8]; 2] = [&[200; 600], &[201; 600]];
        egress.send_segmented(&segments, [&to(Flow::Media), &[]], stats);
        egress.send(b"last", [&to(Flow::Media), &[]], stats);
        egress.flush(stats);
        for packet in packets.iter().map(Vec::as_slice).chain(segments).chain([&b"last"[..]]) {
            assert_eq!(listener.receive(), packet);
        }
        // io_uring reports its failed sends along with the next input.
        egress.backend.receive(Some(Duration::ZERO), batch, stats).unwrap();
        assert_eq!((stats.sent, stats.drops(DropReason::SendFailed)), (103, 10));
    }
}
