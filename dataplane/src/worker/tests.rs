//! Real workers on loopback, with every back end that the host allows.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::Mutex;
use std::time::Instant;

use bytes::Bytes;

use super::*;
use crate::dispatch::Dispatcher;
use crate::engine::{Destination, Output, Path, Port};
use crate::testing::*;
use crate::wire::floor::Kind;
use crate::{CallId, CallRoute, Command, Config, Dataplane, Flow, IoChoice, Latency, LegId};
use crate::{DropReason, Event, Stats};
use crate::{Policy, Transport};

const PATIENCE: Duration = Duration::from_secs(20);
const LOCAL: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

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
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    /// From here on it hears only the port that it was given.
    fn join(&self, router: &Dataplane, leg: u64, call: u64, home: u16) -> Command {
        let (own, port) = (self.0.local_addr().unwrap(), router.port(WorkerId(home), Flow::Media));
        self.0.connect((own.ip(), port.unwrap())).unwrap();
        put_leg(leg, call, home, plain(own))
    }

    fn say(&self, bytes: &[u8]) {
        self.0.send(bytes).unwrap();
    }

    fn hear(&self) -> Vec<u8> {
        let mut buffer = [0; 4096];
        let len = self.0.recv(&mut buffer).unwrap();
        buffer[..len].to_vec()
    }
}

fn plain(address: SocketAddr) -> Transport {
    Transport::Udp(udp(address, None, false))
}

/// A call whose plain RTP talker keeps the floor however slowly the test runs.
fn patient_call(call: u64, worker: u16) -> Command {
    let policy = Policy { end_of_media: 10 * PATIENCE, stop_talking: None, ..Policy::default() };
    Command::PutCall(CallId(call), CallRoute::new(WorkerId(worker), policy))
}

/// Two workers. Call 0 runs on worker 0, where the talker is at home; the listener is not.
struct Rig {
    router: Dataplane,
    sessions: Arc<Sessions>,
    talker: Radio,
    listener: Radio,
}

impl Rig {
    /// `Auto` is io_uring, unless the host forbids it.
    fn each(config: Config) -> impl Iterator<Item = Self> {
        [IoChoice::Auto, IoChoice::Socket].into_iter().map(move |io| {
            let (sessions, talker, listener) = (Arc::default(), Radio::at(LOCAL), Radio::at(LOCAL));
            let config = Config { workers: 2, io, ..config.clone() };
            let router = Dataplane::start(&config, Arc::<Sessions>::clone(&sessions)).unwrap();
            println!("on {:?}: {}", router.io(), router.io_reason());
            let legs = [talker.join(&router, 1, 0, 0), listener.join(&router, 9, 0, 1)];
            router.apply([patient_call(0, 0)].into_iter().chain(legs).collect());
            Self { router, sessions, talker, listener }
        })
    }

    fn pass(&self, packet: &[u8]) {
        self.talker.say(packet);
        assert_eq!(self.listener.hear(), packet);
    }

    fn stats_when(&self, done: impl Fn(&Stats) -> bool) -> Stats {
        let start = Instant::now();
        loop {
            let stats = self.router.stats();
            if done(&stats) {
                return stats;
            }
            assert!(start.elapsed() < PATIENCE, "{} received", stats.received);
            std::thread::yield_now();
        }
    }
}

#[test]
fn steady_forwarding_allocates_nothing() {
    for io in [Io::Uring, Io::Socket] {
        let (mailbox, inbox) = Mailbox::new().unwrap();
        let sockets = Arc::new(Sockets::bind(&Config::default()).unwrap());
        let port = sockets.port(WorkerId(0), Flow::Media).unwrap();
        let (mailboxes, observer) = (vec![mailbox], Arc::new(Sessions::default()));
        let commons = Arc::new(Commons {
            sockets,
            mailboxes,
            observer,
            ssrc: Ssrc(0),
            resolver: None,
            cpus: vec![],
        });
        let mut worker = match Worker::new(WorkerId(0), io, commons, inbox) {
            Err(_) if io == Io::Uring => continue,
            started => started.unwrap(),
        };
        // More listeners than fit a slice.
        let radios: Vec<_> = (0..=100).map(|_| Radio::at(LOCAL)).collect();
        let legs = (0..)
            .zip(&radios)
            .map(|(leg, it)| put_leg(leg, 0, 0, plain(it.0.local_addr().unwrap())));
        let stages = Dispatcher::new(1).plan(legs.chain([patient_call(0, 0)]).collect());
        for (_, order) in stages.into_iter().flatten() {
            worker.engine.obey(Clock::now(), order, &mut worker.world);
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
        // More packets than the buffer ring holds, so that every buffer is used again.
        assert_eq!(allocation_counter::measure(|| forward(300)).count_total, 0, "on {io:?}");
        assert_eq!(worker.engine.stats().sent, 303 * 100);
        assert_eq!(radios[100].hear(), packet);
    }
}

#[test]
fn a_burst_goes_on_while_its_legs_move_between_workers() {
    for rig in Rig::each(Config::default()) {
        let Rig { router, talker, listener, .. } = &rig;
        rig.pass(&rtp(1, 0));
        for call in 1..=40 {
            let packets: Vec<_> = (0..8).map(|n| rtp(call as u32, n)).collect();
            let legs = [talker.join(router, 1, call, 0), listener.join(router, 9, call, 1)];
            let calls =
                [patient_call(call, call as u16 % 2), Command::RemoveCall(CallId(call - 1))];
            std::thread::scope(|scope| {
                scope.spawn(|| router.apply(legs.into_iter().chain(calls).collect()));
                packets.iter().for_each(|packet| talker.say(packet));
            });
            let mut heard: Vec<_> = packets.iter().map(|_| listener.hear()).collect();
            heard.sort();
            assert_eq!(heard, packets);
        }
        let stats = router.stats();
        assert_eq!((stats.received, stats.forwarded, stats.calls, stats.legs), (321, 321, 1, 2));
        assert_eq!(stats.summary(Latency::Forward).count, 321);
    }
}

#[test]
fn a_sleeping_worker_wakes_for_a_request_and_for_its_timers() {
    for Rig { router, talker, listener, .. } in Rig::each(Config::default()) {
        let (radio, port) = (Radio::at(LOCAL), router.port(WorkerId(1), Flow::Floor).unwrap());
        radio.0.connect((LOCAL, port)).unwrap();
        let both = udp(listener.0.local_addr().unwrap(), radio.0.local_addr().ok(), false);
        let policy = Policy { end_of_media: Duration::from_millis(20), ..Policy::default() };
        let call = Command::PutCall(CallId(0), CallRoute::new(WorkerId(0), policy));
        router.apply(vec![call, put_leg(9, 0, 1, Transport::Udp(both))]);
        radio.say(&message(Kind::Request, 9));
        let told = [(); 3].map(|()| kind_of(&radio.hear()));
        assert_eq!(told, [Kind::Idle, Kind::Granted, Kind::Idle].map(Some));
        talker.say(&rtp(1, 1));
        assert_eq!(listener.hear(), rtp(1, 1));
        assert_eq!(router.stats().summary(Latency::FloorAccess).count, 1);
    }
}

#[test]
fn a_session_is_injected_and_delivered_to() {
    for rig in Rig::each(Config::default()) {
        rig.router.apply(vec![put_leg(5, 0, 1, Transport::Session)]);
        for bytes in
            [message(Kind::Request, 5), rtp(5, 1), message(Kind::Release, 5), vec![0; 2049]]
        {
            rig.router.inject(WorkerId(1), LegId(5), &bytes);
        }
        assert_eq!(rig.listener.hear(), rtp(5, 1));
        rig.stats_when(|stats| stats.floor == 2);
        rig.pass(&rtp(1, 1));
        assert_eq!(rig.router.stats().drops(DropReason::TooLarge), 1);
        let delivered = rig.sessions.0.lock().unwrap();
        assert_eq!(kind_of(&delivered[1].0), Some(Kind::Granted));
        assert_eq!(delivered.last(), Some(&(rtp(1, 1).into(), vec![LegId(5)])));
    }
}

#[test]
fn failed_sends_and_dead_listeners_cost_the_others_nothing() {
    for rig in Rig::each(Config::default()) {
        // No socket serves IPv6 here, and the kernel refuses port 0.
        let refused = [SocketAddr::from((Ipv6Addr::LOCALHOST, 0)), (LOCAL, 0).into()];
        let mut legs: Vec<_> =
            (10..).zip(refused).map(|(leg, at)| put_leg(leg, 0, 1, plain(at))).collect();
        // Connected elsewhere, it answers like a closed port, and yet nobody else can take that.
        let (dead, last) = (Radio::at(LOCAL), Radio::at(LOCAL));
        legs.extend([dead.join(&rig.router, 20, 0, 1), last.join(&rig.router, 21, 0, 1)]);
        dead.0.connect(last.0.local_addr().unwrap()).unwrap();
        rig.router.apply(legs);
        for number in 0..5 {
            rig.pass(&rtp(1, number));
            assert_eq!(last.hear(), rtp(1, number));
        }
        let stats = rig.router.stats();
        assert_eq!((stats.sent, stats.drops(DropReason::SendFailed)), (15, 10));
    }
}

#[test]
fn a_datagram_past_the_limit_is_counted_and_never_cut_short() {
    for rig in Rig::each(Config::default()) {
        let sized =
            |len| rtp(1, 1).into_iter().chain(std::iter::repeat(7)).take(len).collect::<Vec<_>>();
        [2049, 60_000, 0].into_iter().for_each(|len| rig.talker.say(&sized(len)));
        rig.pass(&sized(2048));
        let stats = rig.router.stats();
        let drops = [DropReason::TooLarge, DropReason::KeepAlive].map(|why| stats.drops(why));
        assert_eq!((stats.received, drops), (4, [2, 1]));
    }
}

/// The worker is held up in `deliver`, so the burst piles up in its socket.
#[test]
fn a_burst_larger_than_the_buffer_ring_is_forwarded_or_counted() {
    for (socket_buffer, overflows) in [(4 << 20, false), (4096, true)] {
        for rig in Rig::each(Config { socket_buffer, ..Config::default() }) {
            rig.router.apply(vec![put_leg(5, 0, 0, Transport::Session)]);
            let held = rig.sessions.0.lock().unwrap();
            (0..200).for_each(|number| rig.talker.say(&rtp(1, number)));
            drop(held);
            let stats = rig.stats_when(|it| {
                it.forwarded + it.drops(DropReason::Kernel) + it.drops(DropReason::Stale) == 200
            });
            assert_eq!(stats.drops(DropReason::Kernel) > 0, overflows);
            let heard: Vec<_> = (0..stats.forwarded).map(|_| rig.listener.hear()).collect();
            assert!(heard.is_sorted_by(|earlier, later| earlier < later));
            rig.pass(&rtp(1, 200));
        }
    }
}

#[test]
fn a_burst_is_segmented_and_one_that_cannot_be_is_sent_packet_by_packet() {
    let sockets = Arc::new(Sockets::bind(&Config::default()).unwrap());
    let ((mailbox, inbox), listener) = (Mailbox::new().unwrap(), Radio::at(LOCAL));
    let (mailboxes, observer) = (vec![mailbox], Arc::new(Sessions::default()));
    let commons =
        Commons { sockets, mailboxes, observer, ssrc: Ssrc(0), resolver: None, cpus: vec![] };
    let mut world = Worker::new(WorkerId(0), Io::Socket, Arc::new(commons), inbox).unwrap().world;
    let from = Port { worker: WorkerId(0), flow: Flow::Media };
    let path = Path { address: listener.0.local_addr().unwrap(), from };
    // No IP packet holds 14 of the longer ones, so the kernel refuses to segment them.
    for (len, segmented) in [(1200, true), (4700, false)] {
        let packets: Vec<_> =
            (0..14).map(|number| vec![number; len - usize::from(number / 13)]).collect();
        let (packets, mut stats) =
            (Vec::from_iter(packets.iter().map(Vec::as_slice)), Stats::default());
        let hear_all = || {
            assert!(packets.iter().all(|it| it.starts_with(&listener.hear()[..len.min(4096) - 1])))
        };
        assert_eq!(crate::io::burst::send(&world.commons.sockets, &packets, &path), segmented);
        segmented.then(hear_all);
        world.send_burst(&packets, [&[Destination::Udp(path)], &[]], &mut stats);
        hear_all();
        assert_eq!(stats.sent, 14);
    }
}
