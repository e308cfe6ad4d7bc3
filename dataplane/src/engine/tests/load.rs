//! Calls that are too large, too busy or too many for one worker.

use super::*;
use crate::{CallId, LegRoute, Urgency};

const LARGE: u64 = 3500;

/// How often each leg was sent media.
fn copies(net: &Net, legs: u64) -> Vec<usize> {
    let mut counts = vec![0; legs as usize];
    for path in net
        .wire
        .sent
        .iter()
        .filter_map(|(to, _)| to.path())
        .filter(|it| it.from.flow == Flow::Media)
    {
        let std::net::IpAddr::V4(ip) = path.address.ip() else { unreachable!() };
        counts[(ip.to_bits() & 0xffff) as usize] += 1;
    }
    counts
}

#[test]
fn a_large_call_is_fanned_out_by_every_worker_and_counted_once() {
    let mut net = Net::talking(LARGE);
    let before: Vec<_> = net.engines.iter().map(|engine| engine.stats().sent).collect();
    net.speak(0, &rtp(0, 1));
    net.run();
    assert_eq!(copies(&net, LARGE), [vec![0], vec![1; LARGE as usize - 1]].concat());
    for (engine, before) in net.engines.iter().zip(before) {
        assert!((1100..1200).contains(&(engine.stats().sent - before)));
    }
    assert_eq!((net.stats().forwarded, net.stats().calls, net.drops()), (1, 3, vec![]));
}

#[test]
fn a_talker_in_a_helpers_share_does_not_hear_itself_and_a_leaver_hears_nothing() {
    let mut net = Net::new();
    net.apply(join(0, 0..LARGE));
    net.grant(LARGE - 1);
    net.apply((2000..3000).map(|leg| Command::RemoveLeg(LegId(leg))));
    net.speak(LARGE - 1, &rtp(0, 1));
    net.run();
    assert_eq!(copies(&net, LARGE), [vec![1; 2000], vec![0; 1000], vec![1; 499], vec![0]].concat());
}

#[test]
fn a_large_call_that_moves_in_mid_send_loses_nothing_and_leaves_no_share_behind() {
    let mut net = Net::talking(LARGE);
    net.speak(0, &rtp(0, 1));
    net.turn(0);
    net.apply(join(1, 0..LARGE).chain([Command::RemoveCall(CallId(0))]));
    net.speak(0, &rtp(0, 2));
    net.run();
    assert_eq!(copies(&net, LARGE)[1..], vec![2; LARGE as usize - 1]);
    net.apply((0..LARGE).map(|leg| Command::RemoveLeg(LegId(leg))));
    assert!(net.engines.iter().all(|engine| engine.helped == 0));
}

#[test]
fn a_packet_that_a_jammed_helper_misses_is_counted_as_dropped() {
    let mut net = Net::talking(LARGE);
    net.wire.jammed = true;
    net.speak(0, &rtp(0, 1));
    net.run();
    assert_eq!((net.stats().forwarded, net.drops()), (0, vec![("stale", 1)]));
}

#[test]
fn a_backlog_of_video_goes_out_whole_and_in_order() {
    let mut net = Net::talking(100);
    let lengths = [vec![1200; 20], vec![700, 1200, 1200, 80, 80, 1300]].concat();
    let packet = |(number, len)| [rtp(0, number), vec![7; len]].concat();
    let packets: Vec<_> = (0..).zip(lengths).map(packet).collect();
    packets.iter().for_each(|packet| net.speak(0, packet));
    net.run();
    assert!((1..100).all(|leg| net.heard(leg) == packets));
    assert_eq!(net.stats().forwarded, 26);
}

#[test]
fn a_leg_that_floods_is_limited_and_is_heard_again_when_it_slows_down() {
    let mut net = Net::talking(2);
    (0..10_100).for_each(|number| net.speak(0, &rtp(0, number)));
    (0..2050).for_each(|_| net.signal(0, Kind::QueuePositionRequest));
    net.run();
    assert_eq!((net.heard(1).len(), net.drops()), (10_000, vec![("rate_limited", 151)]));
    net.wait(20);
    net.speak(0, &rtp(0, 0));
    net.run();
    assert_eq!(net.heard(1).len(), 10_001);
}

#[test]
fn a_floor_that_is_keyed_without_end_does_not_starve_another_calls_media() {
    let mut net = Net::talking(2);
    net.apply([put_call(7, 0)].into_iter().chain(join(7, 3..900)));
    for turn in 0..60 {
        net.signal(3, [Kind::Request, Kind::Release][turn % 2]);
        if turn == 50 {
            net.speak(0, &rtp(0, 1));
        }
        net.turn(0);
    }
    assert_eq!(net.heard(1).len(), 1);
}

#[test]
fn overload_is_reported_once_a_second() {
    let mut net = Net::talking(2);
    for _ in 0..8 {
        net.speak(0, &rtp(0, 1));
        net.wait(201);
    }
    let reports = net.wire.events.iter().filter(|it| matches!(it, Event::Overloaded(..)));
    let dropped = |count| Event::Overloaded(WorkerId(0), count);
    assert_eq!(reports.cloned().collect::<Vec<_>>(), [dropped(1), dropped(5)]);
}

#[test]
fn an_emergency_does_not_wait_behind_the_backlog_of_the_talker_it_pre_empts() {
    let mut net = Net::talking(6);
    let mut urgent: LegRoute = route(0, 0, transport(3));
    urgent.participant.urgency = Urgency::Emergency;
    net.apply([Command::PutLeg(LegId(3), urgent)]);
    (0..5).for_each(|number| net.speak(0, &rtp(0, number)));
    net.wire.now = net.wire.now + 50 * MS;
    net.signal(3, Kind::Request);
    net.speak(3, &rtp(3, 9));
    net.run();
    assert_eq!((net.heard(1), net.drops()), (vec![rtp(3, 9)], vec![("stale", 5)]));
}

#[test]
fn a_leg_takes_under_a_kibibyte_in_a_hundred_thousand() {
    const LEGS: u64 = 100_000;
    let mut net = Net::new();
    let counted = allocation_counter::measure(|| {
        for call in 0..LEGS / 10 {
            let leg = |leg| put_leg(leg, call, 0, transport(leg));
            net.apply([put_call(call, 0)].into_iter().chain((call * 10..call * 10 + 10).map(leg)));
            net.wire.sent.clear();
        }
    });
    let each = counted.bytes_current as u64 / LEGS;
    println!("{each} bytes a leg");
    assert!(each < 1024 && net.stats().legs == LEGS);
}
