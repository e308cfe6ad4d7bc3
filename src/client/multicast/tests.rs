//! The receiver on simulated time, with the test as the router and the air.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use mcx_control::Tmgi;
use mcx_control::model::ListeningStatus::{self, *};
use mcx_dataplane::LegId;
use mcx_dataplane::fec::{Encoder, Shape};
use mcx_dataplane::wire::floor::{self, Field, Kind};
use mcx_dataplane::wire::{Ssrc, mbms};
use serde_json::{Value, json};

use super::receiver::{Answer, Question};
use super::{Output, Receiver, Reception};

const TMGI: Tmgi = Tmgi([0, 0, 1, 0, 0xf1, 0x10]);
const ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(233, 252, 0, 1));
const GENERAL: u16 = 5000;
const MEDIA: u16 = 5002;
const FLOOR: u16 = 5003;
const REPAIR: u16 = 5004;
const FIRE: &str = "sip:fire@example.org";
const LEG: LegId = LegId(1);
const OWN: u32 = 7;
const OTHER: u32 = 8;

fn rtp(ssrc: u32, sequence: u16) -> Vec<u8> {
    [&[0x80, 96][..], &sequence.to_be_bytes(), &[0; 4], &ssrc.to_be_bytes(), b"voice"].concat()
}

fn message(kind: Kind, sequence: u16, talker: Option<u32>) -> Vec<u8> {
    let (mut out, talker) = (Vec::new(), talker.map(|ssrc| Field::AudioSsrc(Ssrc(ssrc))));
    floor::encode(
        &mut out,
        kind,
        false,
        Ssrc(1),
        talker.into_iter().chain([Field::Sequence(sequence)]),
    );
    out
}

/// Packets with their ports, as 4 + 2 FEC sends them.
fn protected(packets: &[Vec<u8>]) -> Vec<(u16, Vec<u8>)> {
    let (mut encoder, mut sent) = (Encoder::new(Shape::new(4, 2).unwrap()), Vec::new());
    let mut send = |flow: Option<u8>, packet: &[u8]| {
        sent.push((flow.map_or(REPAIR, |flow| MEDIA + u16::from(flow)), packet.to_vec()));
    };
    for packet in packets {
        encoder.push((packet[1] == 204).into(), packet, &mut send);
    }
    encoder.close(&mut send);
    sent
}

fn burst(count: u16) -> Vec<Vec<u8>> {
    (0..count).map(|sequence| rtp(OTHER, sequence)).collect()
}

struct Bench {
    receiver: Receiver,
    now: Instant,
    out: Vec<Output>,
    reports: Vec<(ListeningStatus, Option<f64>)>,
    blocked: Option<u16>,
    on_bearer: bool,
    suspended: bool,
}

impl Bench {
    fn announced(more: Value) -> Self {
        let (mut receiver, now) = (Receiver::new(Ssrc(OWN)), Instant::now());
        receiver.start();
        receiver.joined(now, LEG, FIRE.parse().unwrap());
        let (out, reports, blocked, on_bearer, suspended) = Default::default();
        let mut bench = Self { receiver, now, out, reports, blocked, on_bearer, suspended };
        bench.announce(more);
        bench.pass(100);
        bench
    }

    fn mapped(more: Value) -> Self {
        let mut bench = Self::announced(more);
        bench.pass_mapped(3);
        assert_eq!(bench.reported(), [Listening]);
        bench.out.clear();
        bench
    }

    fn event(&mut self, kind: &str, mut event: Value) {
        (event["type"], event["tmgi"]) = (json!(kind), json!(TMGI));
        self.receiver.on_event(self.now, &serde_json::from_value(event).unwrap());
    }

    fn announce(&mut self, more: Value) {
        let mut all = json!({"address": ADDRESS, "port": GENERAL, "service_areas": [], "pinned": [], "sdp": ""});
        all.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        self.event("bearer-announced", all);
    }

    fn wait(&mut self, milliseconds: u64) {
        self.now += Duration::from_millis(milliseconds);
        let fault = |to: SocketAddr| (Some(to.port()) == self.blocked).then(|| "in use".into());
        self.receiver.on_time(self.now, fault, &mut self.out);
    }

    /// The router answers at once.
    fn pass(&mut self, milliseconds: u64) {
        for _ in 0..milliseconds / 100 {
            self.wait(100);
            let answer = match self.receiver.question(self.now) {
                Some(Question::Report(tmgi, report)) => {
                    self.reports.push((report.status, report.loss));
                    if matches!(report.status, Suspending | NotSuspending) {
                        self.suspended = report.status == Suspending;
                    }
                    let listens = if self.suspended { Suspending } else { Listening };
                    let left = report.status == NotListening;
                    Answer::Report(tmgi, Some(if left { NotListening } else { listens }))
                }
                Some(Question::Path(leg)) => Answer::Path { leg, on_bearer: self.on_bearer },
                None => continue,
            };
            self.receiver.on_answer(self.now, answer, &mut self.out);
        }
    }

    fn pass_mapped(&mut self, repeats: u8) {
        for _ in 0..repeats {
            self.signal(mbms::Kind::MapGroupToBearer, GENERAL, FIRE);
            self.pass(500);
        }
    }

    fn signal(&mut self, kind: mbms::Kind, port: u16, group: &str) {
        let stream = |m_line, port| mbms::Stream { m_line, port };
        let (media, floor) = (stream(1, MEDIA), Some(stream(2, FLOOR)));
        let fields = [
            mbms::Field::GroupId(group),
            mbms::Field::Tmgi(mbms::Tmgi::from_bytes(&TMGI.0).unwrap()),
            mbms::Field::Subchannel(mbms::Subchannel { address: ADDRESS, media, floor }),
        ];
        let mut packet = Vec::new();
        mbms::encode(&mut packet, kind, Ssrc(1), fields);
        self.air(port, &packet);
    }

    /// Returns what the leg gets of it.
    fn air(&mut self, port: u16, packet: &[u8]) -> Vec<Vec<u8>> {
        let mut out = Vec::new();
        if self.ports().contains(&port) {
            self.receiver.on_packet(self.now, (ADDRESS, port).into(), packet, &mut out);
        }
        let packet = |output| match output {
            Output::Packet(LEG, packet) => packet.to_vec(),
            other => panic!("{other:?}"),
        };
        out.into_iter().map(packet).collect()
    }

    fn air_all<'a>(&mut self, sent: impl IntoIterator<Item = &'a (u16, Vec<u8>)>) -> Vec<Vec<u8>> {
        sent.into_iter().flat_map(|(port, packet)| self.air(*port, packet)).collect()
    }

    fn passes(&mut self, port: u16, packet: &[u8]) -> bool {
        !self.air(port, packet).is_empty()
    }

    fn unicast(&mut self, packet: &[u8]) -> bool {
        self.receiver.admits(self.now, LEG, packet)
    }

    fn ports(&self) -> Vec<u16> {
        self.receiver.addresses().iter().map(SocketAddr::port).collect()
    }

    fn reported(&mut self) -> Vec<ListeningStatus> {
        self.reports.drain(..).map(|(status, _)| status).collect()
    }
}

fn pinned(group: &str) -> Value {
    json!({"pinned": [{"tmgi": TMGI, "group": group, "pinned": true,
        "media_port": MEDIA, "floor_port": FLOOR, "repair_port": 6000}]})
}

#[test]
fn it_listens_only_once_the_pinned_ports_are_open() {
    let mut bench = Bench::announced(pinned("sip:police@example.org"));
    assert_eq!(bench.ports(), [GENERAL, MEDIA, FLOOR, 6000]);
    bench.blocked = Some(6000);
    bench.pass(5000);
    assert_eq!(bench.reported(), []);
    assert_eq!(bench.out, [Output::Reception(TMGI, Reception::Unusable("in use".into()))]);
    bench.blocked = None;
    bench.pass(1500);
    assert_eq!(bench.reported(), [Listening]);
    // A regroup's members find their own group mapped to its ports.
    assert!(!bench.passes(MEDIA, &rtp(OTHER, 1)));
    bench.pass_mapped(1);
    assert!(bench.passes(MEDIA, &rtp(OTHER, 2)));
    assert_eq!(bench.ports(), [GENERAL, MEDIA, FLOOR, 6000]);
}

#[test]
fn ports_follow_the_map_and_unmap_of_its_own_groups() {
    let mut bench = Bench::announced(json!({}));
    bench.signal(mbms::Kind::MapGroupToBearer, GENERAL, "sip:police@example.org");
    assert_eq!(bench.ports(), [GENERAL]);
    bench.pass_mapped(3);
    assert_eq!(bench.ports(), [GENERAL, MEDIA, FLOOR, REPAIR]);
    bench.signal(mbms::Kind::UnmapGroupToBearer, FLOOR, FIRE);
    bench.pass(200);
    assert!(bench.passes(MEDIA, &rtp(OTHER, 1)));
    bench.pass(10_000);
    assert_eq!((bench.ports(), bench.reported()), (vec![GENERAL], vec![Listening]));
}

#[test]
fn a_packet_passes_once_and_ones_own_never() {
    let mut bench = Bench::mapped(json!({}));
    for (port, first, second) in [
        (MEDIA, rtp(OTHER, u16::MAX), rtp(OTHER, 0)),
        (FLOOR, message(Kind::Taken, u16::MAX, Some(OTHER)), message(Kind::Idle, 0, None)),
    ] {
        assert!(bench.unicast(&first) && !bench.passes(port, &first));
        assert!(bench.passes(port, &second) && !bench.unicast(&second));
    }
    bench.receiver.sent(&rtp(99, 1));
    assert!(!bench.passes(MEDIA, &rtp(OWN, 1)) && !bench.passes(MEDIA, &rtp(99, 1)));
    assert!(!bench.passes(FLOOR, &message(Kind::Taken, 1, Some(OWN))));
    assert!(!bench.passes(FLOOR, &message(Kind::Granted, 2, None)));
}

#[test]
fn floor_news_that_was_overtaken_is_dropped() {
    let mut bench = Bench::mapped(json!({}));
    assert!(bench.unicast(&message(Kind::Idle, 9, None)));
    assert!(!bench.passes(FLOOR, &message(Kind::Taken, 8, Some(OTHER))));
    // Another call counts for itself.
    assert!(bench.unicast(&message(Kind::Idle, 2, None)));
    assert!(bench.unicast(&message(Kind::Granted, 0, Some(OWN))));
    assert!(!bench.passes(FLOOR, &message(Kind::Idle, 3, None)));
    bench.air(FLOOR, &message(Kind::Taken, 4, Some(OWN)));
    assert!(bench.passes(FLOOR, &message(Kind::Idle, 5, None)));
}

#[test]
fn any_two_losses_of_a_block_with_both_flows_are_repaired() {
    let packets = [vec![message(Kind::Taken, 1, Some(OTHER))], burst(2)].concat();
    let sent = protected(&packets);
    for lost in (0..64u8).filter(|mask| mask.count_ones() <= 2) {
        let mut bench = Bench::mapped(json!({"fec": {"floor": true}}));
        let arrived = sent.iter().zip(0..).filter(|(_, at)| lost >> at & 1 == 0).map(|it| it.0);
        let mut heard = bench.air_all(arrived);
        heard.sort_by_key(|packet| packets.iter().position(|it| it == packet));
        assert_eq!(heard, packets, "{lost:06b}");
        assert!(bench.air_all(&sent).is_empty(), "late originals pass: {lost:06b}");
    }
}

#[test]
fn a_trailer_is_stripped_only_where_it_is_expected() {
    let (mut bench, packets) = (Bench::mapped(json!({})), burst(12));
    let sent = protected(&packets);
    let lookalike = |sequence, k| [rtp(9, sequence), vec![0, 0, 5, 1, 0, k]].concat();
    assert_eq!(bench.air(MEDIA, &lookalike(1, 4)), [lookalike(1, 4)]);
    assert_eq!(bench.air_all(&sent[..2]), packets[..2]);
    bench.announce(json!({"fec": {}}));
    assert_eq!(bench.air_all(&sent[3..12]).len(), 6);
    assert_eq!(bench.air(MEDIA, &lookalike(2, 3)), [lookalike(2, 3)]);
    assert_eq!(bench.air(MEDIA, &rtp(9, 3)), [rtp(9, 3)]);
    bench.announce(json!({}));
    assert_eq!(bench.air_all(&sent[12..]), packets[8..]);
    bench.pass_mapped(5);
    assert_eq!(bench.air(MEDIA, &lookalike(4, 4)), [lookalike(4, 4)]);
}

#[test]
fn loss_before_repair_is_reported_when_it_changes_much() {
    let plain: Vec<_> = burst(2000).into_iter().map(|packet| (MEDIA, packet)).collect();
    for (fec, sent) in [(json!({}), protected(&burst(2000))), (Value::Null, plain)] {
        let mut bench = Bench::mapped(json!({"fec": fec}));
        for (second, packets) in sent.chunks(sent.len() / 20).enumerate() {
            bench.air_all(
                packets
                    .iter()
                    .enumerate()
                    .filter(|(at, _)| second < 5 || at % 25 != 7)
                    .map(|it| it.1),
            );
            bench.pass_mapped(2);
            assert!(second >= 5 || bench.reports.is_empty());
        }
        let (status, loss) = bench.reports[bench.reports.len() - 1];
        assert!(status == Listening && (0.025..0.06).contains(&loss.unwrap()), "{loss:?}");
        assert!(bench.reports.len() <= 4, "{:?}", bench.reports);
    }
}

#[test]
fn it_falls_back_from_a_quiet_bearer_and_returns() {
    let mut bench = Bench::mapped(json!({}));
    bench.pass(1000);
    assert_eq!(bench.reported(), []);
    bench.pass(200);
    assert_eq!(bench.reported(), [NotListening]);
    bench.pass(60_000);
    assert_eq!(bench.out, [Output::Reception(TMGI, Reception::Quiet)]);
    bench.pass_mapped(3);
    assert_eq!(bench.reported(), [Listening]);
}

#[test]
fn a_bearer_that_was_never_heard_is_given_up_once_it_has_the_call() {
    let mut bench = Bench::announced(json!({}));
    bench.pass(10_000);
    assert_eq!(bench.reported(), [Listening]);
    bench.on_bearer = true;
    bench.pass(1800);
    assert_eq!(bench.reported(), [NotListening]);

    let mut bench = Bench::announced(pinned(FIRE));
    bench.pass(10_000);
    assert_eq!(bench.reported(), []);
}

#[test]
fn it_receives_until_not_listening_is_answered() {
    let mut bench = Bench::mapped(json!({}));
    bench.receiver.want(false);
    bench.wait(1);
    assert!(matches!(bench.receiver.question(bench.now), Some(Question::Report(..))));
    bench.wait(900);
    bench.receiver.on_answer(bench.now, Answer::Report(TMGI, None), &mut bench.out);
    bench.pass(900);
    assert!(bench.passes(MEDIA, &rtp(OTHER, 1)));
    bench.pass(700);
    assert_eq!((bench.reported(), bench.ports()), (vec![NotListening], vec![]));
}

#[test]
fn a_withdrawn_or_moved_bearer_is_left_without_a_report() {
    let mut bench = Bench::mapped(json!({}));
    bench.announce(json!({"port": 7000}));
    bench.pass(1500);
    assert_eq!((bench.reported(), bench.ports()), (vec![Listening], vec![7000]));
    bench.event("bearer-withdrawn", json!({}));
    bench.pass(700);
    assert_eq!((bench.reported(), bench.ports()), (vec![], vec![]));
}

#[test]
fn only_a_client_that_was_asked_reports_a_suspension() {
    let mut bench = Bench::mapped(json!({}));
    bench.receiver.notice_suspension(None, true);
    bench.pass_mapped(2);
    assert_eq!(bench.reported(), []);
    bench.event("suspension-reporting", json!({"user": "sip:bob@example.org", "report": true}));
    bench.pass(10_000);
    assert_eq!(bench.reported(), [Suspending]);
    bench.receiver.notice_suspension(Some(TMGI), false);
    bench.pass(1000);
    assert_eq!(bench.reported(), [NotSuspending]);

    let mut silent = Bench::mapped(json!({}));
    silent.event("bearer-suspension", json!({"suspended": true}));
    silent.pass(10_000);
    assert_eq!(silent.reported(), []);
}

#[test]
fn a_leg_that_has_ended_hears_nothing_even_if_its_end_came_first() {
    let mut bench = Bench::mapped(json!({}));
    for leg in [LEG, LegId(2)] {
        bench.event("leg-ended", json!({"leg": leg, "user": "bob", "cause": "disconnected"}));
    }
    bench.receiver.joined(bench.now, LegId(2), FIRE.parse().unwrap());
    assert_eq!(bench.ports(), [GENERAL]);
}

#[test]
fn damaged_packets_leave_it_working() {
    let (mut bench, mut random) = (Bench::mapped(json!({"fec": {}})), fastrand::Rng::with_seed(1));
    let sent = protected(&[vec![message(Kind::Idle, 1, None)], burst(7)].concat());
    for _ in 0..5000 {
        let mut packet = random.choice(&sent).unwrap().1.clone();
        let at = random.usize(..packet.len());
        packet[at] = random.u8(..);
        packet.truncate(random.usize(..2 * packet.len()));
        bench.air(random.u16(GENERAL..=REPAIR), &packet);
    }
    bench.pass_mapped(14);
    assert_eq!(bench.air_all(&protected(&burst(4))[1..]).len(), 4);
}
