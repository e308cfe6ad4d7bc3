//! Tests of calls that are too large, too busy or too many for one worker.

use super::*;
use crate::{CallId, LegRoute, Urgency};

const LARGE: u64 = 3500;

/// Returns the number of media packets sent to each leg.
fn copies(net: &Network, legs: u64) -> Vec<usize> {
    let mut counts = vec![0; legs as usize];
    for path in net
        .output
        .sent
        .iter()
        .filter_map(|(to, _)| to.path())
        .filter(|path| path.from.flow == Flow::Media)
    {
        let std::net::IpAddr::V4(ip) = path.address.ip() else { unreachable!() };
        counts[(ip.to_bits() & 0xffff) as usize] += 1;
    }
    counts
}

#[test]
fn a_large_call_is_fanned_out_by_every_worker_and_counted_once() {
    let mut net = Network::talking(LARGE);
    let before: Vec<_> = net.engines.iter().map(|engine| engine.stats().sent).collect();
    net.send_media(0, &rtp(0, 1));
    net.run();
    assert_eq!(copies(&net, LARGE), [vec![0], vec![1; LARGE as usize - 1]].concat());
    for (engine, before) in net.engines.iter().zip(before) {
        assert!((1100..1200).contains(&(engine.stats().sent - before)));
    }
    assert_eq!((net.stats().forwarded, net.stats().calls, net.drops()), (1, 3, vec![]));
}

#[test]
fn a_talker_in_a_shard_does_not_hear_itself_and_a_removed_leg_hears_nothing() {
    let mut net = Network::new();
    net.apply(join(0, 0..LARGE));
    net.grant(LARGE - 1);
    net.apply((2000..3000).map(|leg| Command::RemoveLeg(LegId(leg))));
    net.send_media(LARGE - 1, &rtp(0, 1));
    net.run();
    assert_eq!(copies(&net, LARGE), [vec![1; 2000], vec![0; 1000], vec![1; 499], vec![0]].concat());
}

#[test]
fn a_large_call_that_moves_in_mid_send_loses_nothing_and_leaves_no_shard_behind() {
    let mut net = Network::talking(LARGE);
    net.send_media(0, &rtp(0, 1));
    net.turn(0);
    net.apply(join(1, 0..LARGE).chain([Command::RemoveCall(CallId(0))]));
    net.send_media(0, &rtp(0, 2));
    net.run();
    assert_eq!(copies(&net, LARGE)[1..], vec![2; LARGE as usize - 1]);
    net.apply((0..LARGE).map(|leg| Command::RemoveLeg(LegId(leg))));
    assert!(net.engines.iter().all(|engine| engine.shard_count == 0));
}

#[test]
fn a_packet_that_a_congested_shard_misses_is_counted_as_dropped() {
    let mut net = Network::talking(LARGE);
    net.output.congested = true;
    net.send_media(0, &rtp(0, 1));
    net.run();
    assert_eq!((net.stats().forwarded, net.drops()), (0, vec![("stale", 1)]));
}

#[test]
fn a_backlog_of_video_goes_out_whole_and_in_order() {
    let mut net = Network::talking(100);
    let lengths = [vec![1200; 20], vec![700, 1200, 1200, 80, 80, 1300]].concat();
    let packet = |(number, len)| [rtp(0, number), vec![7; len]].concat();
    let packets: Vec<_> = (0..).zip(lengths).map(packet).collect();
    for packet in &packets {
        net.send_media(0, packet);
    }
    net.run();
    assert!((1..100).all(|leg| net.media_to(leg) == packets));
    assert_eq!(net.stats().forwarded, 26);
}

#[test]
fn a_leg_that_floods_is_limited_and_is_heard_again_when_it_slows_down() {
    let mut net = Network::talking(2);
    for number in 0..10_100 {
        net.send_media(0, &rtp(0, number));
    }
    for _ in 0..2050 {
        net.send_floor(0, Kind::QueuePositionRequest);
    }
    net.run();
    assert_eq!((net.media_to(1).len(), net.drops()), (10_000, vec![("rate_limited", 151)]));
    net.wait(20);
    net.send_media(0, &rtp(0, 0));
    net.run();
    assert_eq!(net.media_to(1).len(), 10_001);
}

#[test]
fn a_floor_that_is_keyed_without_end_does_not_starve_another_calls_media() {
    let mut net = Network::talking(2);
    net.apply([put_call(7, 0)].into_iter().chain(join(7, 3..900)));
    for turn in 0..60 {
        net.send_floor(3, [Kind::Request, Kind::Release][turn % 2]);
        if turn == 50 {
            net.send_media(0, &rtp(0, 1));
        }
        net.turn(0);
    }
    assert_eq!(net.media_to(1).len(), 1);
}

#[test]
fn overload_is_reported_once_a_second() {
    let mut net = Network::talking(2);
    for _ in 0..8 {
        net.send_media(0, &rtp(0, 1));
        net.wait(201);
    }
    let reports = net.output.events.iter().filter(|event| matches!(event, Event::Overloaded(..)));
    let dropped = |count| Event::Overloaded(WorkerId(0), count);
    assert_eq!(reports.cloned().collect::<Vec<_>>(), [dropped(1), dropped(5)]);
}

#[test]
fn an_emergency_does_not_wait_behind_the_backlog_of_the_talker_it_pre_empts() {
    let mut net = Network::talking(6);
    let mut urgent: LegRoute = route(0, 0, transport(3));
    urgent.participant.urgency = Urgency::Emergency;
    net.apply([Command::PutLeg(LegId(3), urgent)]);
    for number in 0..5 {
        net.send_media(0, &rtp(0, number));
    }
    net.output.now = net.output.now + 50 * MS;
    net.send_floor(3, Kind::Request);
    net.send_media(3, &rtp(3, 9));
    net.run();
    assert_eq!((net.media_to(1), net.drops()), (vec![rtp(3, 9)], vec![("stale", 5)]));
}

#[test]
fn a_leg_takes_under_a_kibibyte_in_a_hundred_thousand() {
    const LEGS: u64 = 100_000;
    let mut net = Network::new();
    let counted = allocation_counter::measure(|| {
        for call in 0..LEGS / 10 {
            let leg = |leg| put_leg(leg, call, 0, transport(leg));
            net.apply([put_call(call, 0)].into_iter().chain((call * 10..call * 10 + 10).map(leg)));
            net.output.sent.clear();
            net.output.flushes.clear();
        }
    });
    let each = counted.bytes_current as u64 / LEGS;
    println!("{each} bytes a leg");
    assert!(each < 1024 && net.stats().legs == LEGS);
}
