//! FEC on subchannels and on unicast legs.

use std::collections::BTreeMap;
use std::time::Instant;

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::bearers::{FLOOR, MEDIA, REPAIR, carry, subchannel};
use super::*;
use crate::fec::{Decoder, PayloadId, Shape};
use crate::{CallId, CallRoute, Exit, Policy, Protection, SubchannelRoute};

fn fec(source: u8, repair: u8) -> Protection {
    Protection::new(Shape::new(source, repair).unwrap(), 100 * MS)
}

fn protected(protection: Protection) -> SubchannelRoute {
    SubchannelRoute { protection: Some(protection), ..subchannel() }
}

fn with_fec(leg: u64, protection: Protection) -> Command {
    let Transport::Udp(mut udp) = transport(leg) else { unreachable!() };
    udp.fec = Some((protection, host(leg, REPAIR)));
    put_leg(leg, 0, home(leg), Transport::Udp(udp))
}

/// What each source packet carries, then its block number, ESI and k.
fn sources(packets: &[Vec<u8>]) -> Vec<(Vec<u8>, u32, u8, u8)> {
    let split = packets.iter().map(|it| PayloadId::of_source(it).unwrap());
    split.map(|(adu, id)| (adu.to_vec(), id.block, id.symbol, id.k)).collect()
}

impl Net {
    fn say(&mut self, leg: u64, number: u16) {
        self.speak(leg, &rtp(1, number));
        self.run();
    }

    /// Empties the record of the bearer, and returns its ports in order.
    fn ports_cast(&mut self) -> Vec<u16> {
        self.wire.multicast.drain(..).map(|(to, _)| to.port()).collect()
    }
}

#[test]
fn source_packets_leave_at_once_and_a_short_block_closes_within_its_delay() {
    let mut net = Net::mapped(protected(fec(4, 2)));
    for number in 0..5 {
        net.say(0, number);
        assert_eq!(net.ports_cast(), [MEDIA, REPAIR, REPAIR][..if number == 3 { 3 } else { 1 }]);
    }
    net.wait(90);
    net.say(0, 5);
    assert_eq!(net.ports_cast(), [MEDIA]);
    assert!(net.engines[0].deadline() < Some(Time(0) + 100 * MS));
    net.wait(9);
    assert_eq!(sources(&net.cast(MEDIA)), [(vec![], 1, 2, 4), (vec![], 1, 3, 4)]);
    assert_eq!(net.ports_cast(), [MEDIA, MEDIA, REPAIR, REPAIR]);
}

#[test]
fn the_last_block_of_a_burst_is_closed_before_idle() {
    let mut net = Net::mapped(protected(fec(2, 1)));
    net.apply([with_fec(1, fec(2, 1))]);
    net.speak(0, &rtp(1, 1));
    net.signal(0, Kind::Release);
    net.run();
    assert_eq!(net.ports_cast(), [MEDIA, MEDIA, REPAIR, FLOOR]);
    let unicast = net.wire.sent.iter().map(|(to, _)| to.path().unwrap().address);
    let unicast = unicast.filter(|to| to.ip() == host(1, 0).ip()).map(|to| to.port());
    assert_eq!(Vec::from_iter(unicast), [5000, 5000, REPAIR, 5001]);
}

#[test]
fn taken_can_share_a_block_with_the_media_and_be_restored_from_it() {
    let mut net = Net::mapped(protected(Protection { floor: true, ..fec(2, 1) }));
    net.signal(1, Kind::Request);
    net.signal(0, Kind::Release);
    net.run();
    net.say(1, 1);
    let (mut decoder, now) = (Decoder::new(100 * MS), Instant::now());
    decoder.source(now, 0, net.cast(MEDIA).last().unwrap()).unwrap();
    decoder.repair(now, net.cast(REPAIR).last().unwrap()).unwrap();
    let (flow, taken) = decoder.restored().next().unwrap();
    assert_eq!((flow, kind_of(&taken)), (1, Some(Kind::Taken)));
}

#[test]
fn fec_is_set_up_changed_and_released_in_mid_burst() {
    let mut net = Net::mapped(subchannel());
    for (number, protection) in (0..).zip([Some(fec(2, 1)), Some(fec(3, 2)), None]) {
        net.apply([carry([SubchannelRoute { protection, ..subchannel() }])]);
        net.say(0, number);
    }
    let media = net.cast(MEDIA);
    let (first, second) = ((rtp(1, 0), 0, 0, 2), (rtp(1, 1), 1, 0, 3));
    let wanted = [first, (vec![], 0, 1, 2), second, (vec![], 1, 1, 3), (vec![], 1, 2, 3)];
    assert_eq!((sources(&media[..5]), &media[5..]), (wanted.into(), &[rtp(1, 2)][..]));
    assert_eq!((net.cast(REPAIR).len(), net.cast(FLOOR).len()), (3, 0));
}

#[test]
fn each_unicast_leg_gets_the_fec_it_asked_for_and_never_its_own_voice() {
    let mut net = Net::talking(5);
    net.apply(
        [0, 1, 2].map(|leg| with_fec(leg, fec(2, 1))).into_iter().chain([with_fec(3, fec(2, 2))]),
    );
    (0..2).for_each(|number| net.say(0, number));
    for leg in 1..4 {
        assert_eq!(sources(&net.heard(leg)), [(rtp(1, 0), 0, 0, 2), (rtp(1, 1), 0, 1, 2)]);
    }
    assert_eq!([0, 1, 2, 3, 4].map(|leg| net.sent_to(host(leg, REPAIR)).len()), [0, 1, 1, 2, 0]);
    assert_eq!((net.heard(0), net.heard(4)), (vec![], vec![rtp(1, 0), rtp(1, 1)]));
    net.say(0, 2);
    net.wait(99);
    assert_eq!(net.sent_to(host(1, REPAIR)).len(), 2);
}

#[test]
fn a_leg_that_asks_for_fec_in_mid_send_misses_nothing() {
    let mut net = Net::talking(200);
    net.speak(0, &rtp(1, 0));
    net.turn(0);
    net.apply([with_fec(199, fec(2, 1))]);
    net.say(0, 1);
    let heard = net.heard(199);
    assert_eq!((&heard[0], sources(&heard[1..])), (&rtp(1, 0), vec![(rtp(1, 1), 0, 0, 2)]));
}

#[test]
fn two_who_talk_at_once_do_not_cut_each_others_blocks_short() {
    let (mut net, duplex) = (Net::new(), Policy { full_duplex: true, ..Policy::default() });
    let call = Command::PutCall(CallId(0), CallRoute::new(WorkerId(0), duplex));
    net.apply([Command::RemoveCall(CallId(0))]);
    net.apply([call, with_fec(0, fec(4, 2)), with_fec(1, fec(4, 2))]);
    (0..8).for_each(|number| net.say(u64::from(number % 2), number));
    for leg in 0..2 {
        let wanted = (0..4).map(|nth| (rtp(1, 2 * u16::from(nth) + 1 - leg as u16), 0, nth, 4));
        assert_eq!(sources(&net.heard(leg)), Vec::from_iter(wanted));
        assert_eq!(net.sent_to(host(leg, REPAIR)).len(), 2);
    }
}

#[test]
fn four_and_two_turn_five_percent_loss_into_under_two_per_mille_within_the_delay() {
    const PACKETS: usize = 20_000;
    let (mut net, mut decoder) = (Net::mapped(protected(fec(4, 2))), Decoder::new(100 * MS));
    let mut dice = TestRng::from_seed(RngAlgorithm::ChaCha, &[5; 32]);
    let (start, mut spoken, mut delays) = (Instant::now(), Vec::new(), BTreeMap::new());
    let (mut next, mut lost_before) = (Time(0), 0);
    while spoken.len() < PACKETS || net.wire.now < next {
        net.wire.now = net.engines[0].deadline().unwrap().min(next);
        if net.wire.now == next && spoken.len() < PACKETS {
            net.speak(0, &rtp(1, spoken.len() as u16));
            spoken.push(next);
            // Pauses leave blocks short.
            next = next + if spoken.len() % 50 == 0 { 300 * MS } else { 20 * MS };
        }
        net.run();
        net.wire.sent.clear();
        let (time, now) = (net.wire.now, start + net.wire.now.since(Time(0)));
        for (to, packet) in net.wire.multicast.drain(..) {
            let mut heard = Vec::new();
            match (to.port(), dice.next_u32().is_multiple_of(20)) {
                (MEDIA, true) => lost_before += usize::from(packet.len() > PayloadId::LEN),
                (MEDIA, false) => heard.push(decoder.source(now, 0, &packet).unwrap().to_vec()),
                (REPAIR, false) => decoder.repair(now, &packet).unwrap(),
                _ => {}
            }
            heard.extend(decoder.restored().map(|(_, adu)| adu));
            for adu in heard.into_iter().filter(|adu| !adu.is_empty()) {
                let number = u16::from_be_bytes([adu[2], adu[3]]);
                assert_eq!(adu, rtp(1, number));
                delays.entry(number).or_insert(time.since(spoken[usize::from(number)]));
            }
        }
    }
    assert!((900..1100).contains(&lost_before), "{lost_before} were lost before repair");
    assert!(PACKETS - delays.len() < PACKETS / 500, "{} arrived", delays.len());
    assert!(delays.values().all(|delay| *delay <= 100 * MS));
}

#[test]
fn a_bearer_and_fec_allocate_nothing_once_they_run() {
    let mut tunnelled = protected(fec(4, 2));
    tunnelled.downlink = Downlink::new(host(7, 0).ip(), Exit::Tunnel(host(8, 0).ip(), host(9, 9)));
    let mut net = Net::mapped(subchannel());
    net.apply([carry([protected(fec(4, 2)), tunnelled]), with_fec(1, fec(4, 2))]);
    net.wire.forgetful = true;
    let packet = rtp(1, 1);
    // Long enough for Map to be repeated, and with pauses that close blocks by the timer.
    let mut talk = || {
        for nth in 0..200 {
            net.speak(0, &packet);
            net.wait(if nth % 7 == 0 { 150 } else { 20 });
        }
    };
    talk();
    assert_eq!(allocation_counter::measure(talk).count_total, 0);
    assert!(net.stats().forwarded == 400 && net.stats().multicast > 2 * 600);
}
