//! Tests of what a continuous leg gets when a talker's numbering jumps or has packets taken out.

use super::*;
use crate::wire::numbering::Header;
use crate::{Codec, Format, NegotiatedMedia};

pub(super) const GATEWAY: u64 = 3;
const EVENTS: u8 = 101;

pub(super) fn speech(ssrc: u32, sequence: u16, timestamp: u32) -> Vec<u8> {
    let mut packet = rtp(ssrc, sequence);
    packet[4..8].copy_from_slice(&timestamp.to_be_bytes());
    packet
}

pub(super) fn put_negotiated(leg: u64, transport: Transport, media: NegotiatedMedia) -> Command {
    let mut route = route(0, home(leg), transport);
    route.carriage = Some(media.into());
    Command::PutLeg(LegId(leg), route)
}

/// Creates a call in which leg 0 talks, and the gateway gets a continuous stream without events.
pub(super) fn talking_to_a_gateway() -> Network {
    let format = Format::new(Codec::Other(1), 96);
    let with_events = Format { events: Some(EVENTS), ..format };
    let talker = NegotiatedMedia { formats: [Some(with_events), None], ..Default::default() };
    let gateway = NegotiatedMedia {
        formats: [Some(format), None],
        continuous: Some(16_000),
        ..Default::default()
    };
    let plain = Transport::Udp(udp(address(GATEWAY, Flow::Media), None, false));
    let mut net = Network::new();
    net.apply([put_negotiated(0, transport(0), talker), put_negotiated(GATEWAY, plain, gateway)]);
    net.grant(0);
    net
}

/// Sends packets 20 ms apart. Returns the sequence number and frame number of each that the gateway
/// receives, counted from the first.
fn relayed(packets: &[Vec<u8>]) -> Vec<(u16, u32)> {
    let mut net = talking_to_a_gateway();
    for packet in packets {
        net.send_media(0, packet);
        net.wait(20);
    }
    let heard = Vec::from_iter(net.media_to(GATEWAY).iter().map(|rtp| Header::of(rtp).unwrap()));
    let from_first = |header: &Header| {
        let ticks = header.timestamp.wrapping_sub(heard[0].timestamp);
        (header.sequence.wrapping_sub(heard[0].sequence), ticks / 320)
    };
    heard.iter().map(from_first).collect()
}

#[test]
fn a_continuous_stream_runs_on_across_every_kind_of_jump() {
    let packets = [
        speech(1, 10, 64_000),
        speech(1, 11, 64_320),
        speech(1, 12, 320),
        speech(1, 40_000, 640),
        speech(1, 40_001, 9_000_000),
        speech(1, 40_000, 0),
        speech(2, 7, 77),
        speech(2, 8, 397),
    ];
    assert_eq!(relayed(&packets), Vec::from_iter((0..8).zip(0..)));
}

#[test]
fn a_continuous_stream_shows_loss_and_order_but_not_what_was_left_out() {
    let frame = |sequence| speech(1, sequence, 320 * u32::from(sequence));
    let mut event = frame(3);
    event[1] = EVENTS;
    let packets = [frame(0), frame(1), event, frame(4), frame(2), frame(4), frame(6)];
    assert_eq!(relayed(&packets), [(0, 0), (1, 1), (3, 4), (2, 2), (3, 4), (5, 6)]);
}

#[test]
fn a_late_or_repeated_packet_finds_its_number_after_a_long_undisturbed_run() {
    let order = Vec::from_iter((0..150).chain(151..190).chain([150, 149, 160, 190]));
    let frame = |&sequence: &u16| speech(1, sequence, 320 * u32::from(sequence));
    let packets = Vec::from_iter(order.iter().map(frame));
    let expected = order.iter().map(|&sequence| (sequence, u32::from(sequence)));
    assert_eq!(relayed(&packets), Vec::from_iter(expected));
}
