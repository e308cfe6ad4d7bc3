//! Tests of packets that differ from leg to leg, and of the system calls that copies share.

use std::collections::BTreeMap;

use super::numbering::{put_negotiated, speech};
use super::*;
use crate::srtcp::{Context, Counter, INDEXES, Key, MasterKey};
use crate::wire::numbering::Header;
use crate::{CallId, CallRoute, Codec, Format, Latency, NegotiatedMedia, Policy};

const MICROSECOND: Duration = Duration::from_micros(1);

fn continuous(leg: u64, format: Option<Format>) -> Command {
    let media =
        NegotiatedMedia { formats: [format, None], continuous: Some(16_000), ..Default::default() };
    put_negotiated(leg, Transport::Udp(udp(address(leg, Flow::Media), None, false)), media)
}

fn key(leg: u64, limit: u32) -> Key {
    let master = MasterKey { key: u128::from(leg).to_be_bytes(), salt: [2; 12], mki: [3].into() };
    Key::new(master, Counter::starting_at(0), limit)
}

fn keyed(leg: u64, key: Key) -> Command {
    let floor_ssrc = Some(Ssrc(leg as u32));
    let media = NegotiatedMedia { key: Some(key), floor_ssrc, ..Default::default() };
    put_negotiated(leg, transport(leg), media)
}

impl Network {
    /// Runs worker 0 until it has nothing to send, and returns the copies of each system call.
    fn flushes_until_idle(&mut self) -> Vec<usize> {
        self.output.flushes.clear();
        self.turn(0);
        while self.engines[0].has_output() {
            self.turn(0);
        }
        std::mem::take(&mut self.output.flushes)
    }

    fn sent_by_address(&self) -> BTreeMap<SocketAddr, Vec<Vec<u8>>> {
        let mut sent = BTreeMap::<_, Vec<_>>::new();
        for (to, bytes) in &self.output.sent {
            sent.entry(to.path().unwrap().address).or_default().push(bytes.clone());
        }
        sent
    }

    fn longest_delay(&self, latency: Latency, urgency: Urgency) -> u64 {
        self.stats().histogram(latency, urgency).max()
    }
}

/// Returns the sequence number and the frame number of each packet, counted from the first.
fn numbers(packets: &[Vec<u8>]) -> Vec<(u16, u32)> {
    let headers = Vec::from_iter(packets.iter().map(|rtp| Header::of(rtp).unwrap()));
    let from_first = |header: &Header| {
        assert_eq!(header.ssrc, headers[0].ssrc);
        let ticks = header.timestamp.wrapping_sub(headers[0].timestamp);
        (header.sequence.wrapping_sub(headers[0].sequence), ticks / 320)
    };
    headers.iter().map(from_first).collect()
}

#[test]
fn three_thousand_continuous_legs_each_get_their_own_stream_in_full_slices() {
    let legs = 10..3010;
    let mut net = Network::new();
    net.apply(join(0, [0, 3]).chain(legs.clone().map(|leg| continuous(leg, None))));
    let mut spoken = Vec::new();
    let mut heard = BTreeMap::<_, Vec<_>>::new();
    for (talker, first) in [(0, 100), (3, 60_000)] {
        net.grant(talker);
        let sent_before = net.stats().sent;
        for sequence in first..first + 3 {
            let packet = speech(talker as u32, sequence, 320 * u32::from(sequence));
            net.send_media(talker, &packet);
            spoken.push(packet);
            assert_eq!(net.flushes_until_idle(), [vec![SLICE_SIZE; 46], vec![57]].concat());
            net.wait(20);
        }
        assert_eq!(net.stats().sent - sent_before, 3 * 3001);
        for (address, packets) in net.sent_by_address() {
            heard.entry(address).or_default().extend(packets);
        }
        net.send_floor(talker, Kind::Release);
    }
    for leg in legs {
        let packets = &heard[&address(leg, Flow::Media)];
        assert_eq!(numbers(packets), Vec::from_iter((0..6).zip(0..)));
        assert_eq!(Header::of(&packets[0]).unwrap().ssrc, Ssrc(leg as u32));
        let markers = Vec::from_iter(packets.iter().map(|rtp| rtp[1] >> 7));
        assert_eq!(markers, [1, 0, 0, 1, 0, 0]);
        assert!(packets.iter().zip(&spoken).all(|(copy, original)| copy[12..] == original[12..]));
    }
    assert_eq!((net.stats().forwarded, net.drops()), (6, vec![]));
}

#[test]
fn continuous_legs_that_come_and_go_in_mid_packet_leave_no_gap_for_anybody() {
    let format = Format::new(Codec::Other(1), 96);
    let with_events = Format { events: Some(101), ..format };
    let talker = NegotiatedMedia { formats: [Some(with_events), None], ..Default::default() };
    let mut net = Network::new();
    net.apply([put_negotiated(0, transport(0), talker)]);
    net.apply((1..=200).map(|leg| continuous(leg, Some(format))));
    net.grant(0);
    for sequence in 0..4 {
        let mut packet = speech(1, sequence, 320 * u32::from(sequence));
        if sequence == 2 {
            // The listeners have not negotiated telephone events, so this one is withheld.
            packet[1] = 101;
        }
        net.send_media(0, &packet);
        net.turn(0);
        if sequence == 0 {
            net.apply([Command::RemoveLeg(LegId(5)), continuous(201, Some(format))]);
        }
        net.wait(20);
    }
    for leg in (1..=200).filter(|leg| *leg != 5) {
        assert_eq!(numbers(&net.media_to(leg)), [(0, 0), (1, 1), (2, 3)], "leg {leg}");
    }
    assert_eq!(numbers(&net.media_to(5)), [(0, 0)]);
    assert_eq!(numbers(&net.media_to(201)), [(0, 0), (1, 2)]);
    assert_eq!(net.drops(), [("unconvertible", 1)]);
}

#[test]
fn a_continuous_leg_that_talks_does_not_hear_itself() {
    let mut net = Network::new();
    net.apply([0, 1].map(|leg| continuous(leg, None)));
    net.send_media(0, &speech(1, 0, 0));
    net.run();
    assert_eq!((net.media_to(0).len(), net.media_to(1).len()), (0, 1));
}

#[test]
fn keyed_legs_get_taken_in_full_slices_after_the_grant_and_before_the_media() {
    let mut net = Network::new();
    net.apply(join(0, [0]).chain((1..1000).map(|leg| keyed(leg, key(leg, INDEXES)))));
    net.apply([keyed(1000, key(1000, 0))]);
    net.run();
    net.output.sent.clear();
    net.output.flushes.clear();
    let dropped_before = net.stats().drops(DropReason::NoIndex);

    net.send_floor(0, Kind::Request);
    assert_eq!(
        (net.floor_messages_to(0), &net.output.flushes[..]),
        (vec![Kind::Granted], &[1][..])
    );
    net.send_media(0, &rtp(0, 1));
    let flushes = net.flushes_until_idle();
    assert_eq!(flushes.iter().sum::<usize>(), 999 + 1000);
    assert!(flushes.len() <= 2000_usize.div_ceil(SLICE_SIZE), "{flushes:?}");
    assert!(flushes.iter().all(|copies| *copies < 2 * SLICE_SIZE), "{flushes:?}");
    assert_eq!(net.stats().drops(DropReason::NoIndex) - dropped_before, 1);
    let flows = net.output.sent.iter().map(|(to, _)| to.path().unwrap().from.flow);
    assert!(flows.is_sorted_by_key(|flow| flow == Flow::Media));

    let sent = net.sent_by_address();
    for leg in 1..1000 {
        let mut taken = sent[&address(leg, Flow::Floor)].concat();
        let len = Context::new(key(leg, INDEXES)).open(&mut taken).unwrap();
        assert_eq!(kind_of(&taken[..len]), Some(Kind::Taken));
        assert_eq!(taken[4..8], (leg as u32).to_be_bytes());
    }
}

#[test]
fn small_calls_share_a_system_call_which_an_emergency_does_not_wait_for() {
    let mut net = Network::new();
    let policy = Policy { condition: Urgency::Emergency, ..Policy::default() };
    let emergency = Command::PutCall(CallId(9), CallRoute::new(WorkerId(0), policy));
    net.apply([put_call(8, 0), emergency]);
    net.apply(join(0, 0..11).chain(join(8, 30..41)).chain(join(9, 60..66)));
    for talker in [0, 30, 60] {
        net.grant(talker);
    }
    net.output.time_per_copy = MICROSECOND;
    for talker in [0, 30, 60] {
        net.send_media(talker, &rtp(0, 1));
    }
    assert_eq!(net.flushes_until_idle(), [5, 20]);
    assert_eq!(net.longest_delay(Latency::Forward, Urgency::Emergency), 5);
    let normal = net.stats().histogram(Latency::Forward, Urgency::Normal).clone();
    assert_eq!((normal.len(), normal.min(), normal.max()), (2, 25, 25));
}

#[test]
fn a_reply_leaves_before_the_slice_of_its_turn_and_floor_access_includes_its_send() {
    let mut net = Network::new();
    net.apply(join(0, 0..200));
    net.output.time_per_copy = MICROSECOND;
    net.grant(0);
    assert_eq!(net.longest_delay(Latency::FloorAccess, Urgency::Normal), 1);
    net.send_media(0, &rtp(0, 1));
    net.send_floor(3, Kind::QueuePositionRequest);
    assert_eq!(net.flushes_until_idle()[0], 1);
    assert_eq!(net.floor_messages_to(3).len(), 1);
    assert_eq!(net.longest_delay(Latency::Forward, Urgency::Normal), 200);
}
