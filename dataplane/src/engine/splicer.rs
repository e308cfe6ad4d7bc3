//! Rewrites the RTP headers of successive talkers into one continuous stream, for listeners that
//! cannot follow a change of SSRC.
//!
//! The new numbers come from each packet's [`Placement`], and not from its header. So they also run
//! on where the talker's own numbers jump, or where the router has taken packets out.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;
use rtp_types::RtpPacket;

use super::conversion::MARKER;
use super::outbox::PacketMeta;
use super::{Context, Output, Shared};
use crate::destination::{Destination, SLICE_SIZE};
use crate::floor::TalkerRole;
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::Ssrc;
use crate::wire::numbering::{MAX_MISORDER, Order, Placement};
use crate::wire::report::SenderInfo;

/// When several talk at once, a continuous stream stays with one talker until that talker has been
/// silent this long.
const TALKER_SWITCH_SILENCE: Duration = Duration::from_millis(400);
/// The duration of a speech frame, which is also the least step of the timestamp between two
/// bursts.
const FRAME_TIME: Duration = Duration::from_millis(20);

/// The length of the fixed part of an RTP header, which is all that is rewritten.
const HEADER_LEN: usize = 12;

/// The facts about a talker's packet from which its numbers in a continuous stream follow.
#[derive(Clone, Copy, Debug)]
pub(super) struct Origin {
    pub(super) meta: PacketMeta,
    pub(super) placement: Placement,
    pub(super) arrived: Time,
}

/// The continuous streams of one call's legs.
pub(super) type Splicers = HashMap<LegId, StreamSplicer>;

fn payload_len(rtp: &[u8]) -> u32 {
    RtpPacket::parse(rtp).map_or(0, |rtp| rtp.payload().len() as u32)
}

/// Sends a packet to at most a slice of legs, except its talker, with the numbers of each leg's
/// stream. `fresh` starts the stream of a leg that has none yet.
pub(super) fn send_spliced(
    rtp: &[u8],
    origin: &Origin,
    (legs, destinations): (&[LegId], &[Destination]),
    splicers: &mut Splicers,
    fresh: impl Fn(LegId) -> StreamSplicer,
    cx: &mut Context<'_, impl Output>,
) {
    let Some(&header) = rtp.first_chunk() else { return };
    let payload_len = payload_len(rtp);
    // In a loop of their own, the waits for the memory of many streams overlap.
    let mut headers = [None; SLICE_SIZE];
    for (own_header, &leg) in headers.iter_mut().zip(legs) {
        if leg != origin.meta.talker {
            let splicer = splicers.entry(leg).or_insert_with(|| fresh(leg));
            *own_header = splicer.next_header(header, payload_len, origin);
        }
    }
    let Shared { scratch: copy, stats, .. } = &mut *cx.shared;
    rtp.clone_into(copy);
    for (header, to) in headers.iter().zip(destinations) {
        let Some(header) = header else { continue };
        copy[..HEADER_LEN].copy_from_slice(header);
        cx.out.send(copy, [std::slice::from_ref(to), &[]], stats);
    }
}

/// A position in an RTP stream.
#[derive(Clone, Copy, Debug, Default)]
struct Position {
    sequence: u16,
    timestamp: u32,
}

/// The sequence numbers that stand for one of the talker's packets. It has none if the listener
/// cannot be sent it, and several if it is divided.
#[derive(Clone, Copy, Debug)]
struct Numbers {
    first: u16,
    count: u16,
}

/// One of the packets that a talker's packet has become.
#[derive(Clone, Copy, Debug)]
struct Part {
    index: i64,
    ticks: i64,
    nth: u16,
}

/// The burst that a continuous stream is following.
#[derive(Debug)]
struct FollowedBurst {
    talker: LegId,
    burst: Time,
    /// What is added to the ticks of each packet.
    timestamp_offset: u32,
    /// The index after the highest so far, and the sequence number that its packet will get.
    next_index: i64,
    next_sequence: u16,
    /// How many packets just before `next_index` came in order and took one number each. Counting
    /// them keeps an undisturbed stream from touching `recent`.
    regular: u16,
    /// The numbers of the packets before those, for as far back as one may be late.
    recent: VecDeque<Numbers>,
    latest_part: Option<Part>,
}

impl FollowedBurst {
    fn has(&self, meta: &PacketMeta) -> bool {
        self.talker == meta.talker && self.burst == meta.burst
    }

    /// Whether the stream must go on as if with a new burst. A talker who has moved to another call
    /// is numbered afresh there, and a long gap, as after a hold, is better heard as a pause.
    fn is_broken_by(&self, placement: Placement) -> bool {
        self.regular == 0 && self.recent.is_empty()
            || placement.order == Order::First
            || placement.index - self.next_index > i64::from(MAX_MISORDER)
    }

    fn remember(&mut self, numbers: Numbers) {
        if self.recent.len() > usize::from(MAX_MISORDER) {
            self.recent.pop_front();
        }
        self.recent.push_back(numbers);
    }

    /// Sets numbers aside for the packets that are missing before `index`, and gives the packet at
    /// `index` none so far. A missing packet is taken to be divided like the one before it.
    fn advance_to(&mut self, index: i64) {
        for behind in (1..=std::mem::take(&mut self.regular)).rev() {
            self.remember(Numbers { first: self.next_sequence.wrapping_sub(behind), count: 1 });
        }
        let per_missing_packet = self.recent.back().map_or(1, |numbers| numbers.count.max(1));
        while self.next_index <= index {
            let count = if self.next_index < index { per_missing_packet } else { 0 };
            self.remember(Numbers { first: self.next_sequence, count });
            self.next_sequence = self.next_sequence.wrapping_add(count);
            self.next_index += 1;
        }
    }

    /// Returns the sequence number for the packet at `index`, or for its part that begins at
    /// `ticks`. Returns `None` for a late packet for which no number was set aside.
    fn sequence_of(&mut self, index: i64, ticks: i64) -> Option<u16> {
        let previous = self.latest_part.filter(|part| part.index == index && part.ticks < ticks);
        let nth = previous.map_or(0, |part| part.nth + 1);
        self.latest_part = Some(Part { index, ticks, nth });
        if index == self.next_index {
            let sequence = self.next_sequence;
            self.regular = self.regular.min(MAX_MISORDER) + 1;
            self.next_sequence = sequence.wrapping_add(1);
            self.next_index += 1;
            return Some(sequence);
        }
        self.advance_to(index);
        let behind = usize::try_from(self.next_index - 1 - index).ok()?;
        let numbers = self.recent.iter_mut().nth_back(behind)?;
        if behind == 0 && nth == numbers.count {
            numbers.count += 1;
            self.next_sequence = self.next_sequence.wrapping_add(1);
        }
        (nth < numbers.count).then_some(numbers.first.wrapping_add(nth))
    }
}

/// Joins the bursts of all talkers into one RTP stream.
#[derive(Debug)]
pub(crate) struct StreamSplicer {
    ssrc: Ssrc,
    clock_rate: u32,
    /// Whether the marker bit is set at the start of each burst, as speech requires. In video the
    /// bit ends a frame, and is left alone.
    marks_burst_start: bool,
    following: Option<FollowedBurst>,
    /// The furthest sequence number and the furthest timestamp that have been sent.
    latest: Position,
    /// When the packet with the furthest sequence number arrived.
    latest_arrived: Time,
    /// The packets and the octets of payload that have been sent.
    packets: u32,
    octets: u32,
}

impl StreamSplicer {
    /// Starts a leg's stream, with an SSRC that follows from the router's and the leg's ID.
    pub(super) fn new(router: Ssrc, leg: LegId, clock_rate: u32, marks_burst_start: bool) -> Self {
        let ssrc = Ssrc(router.0 ^ leg.0 as u32);
        Self {
            ssrc,
            clock_rate,
            marks_burst_start,
            following: None,
            latest: Position { sequence: ssrc.0 as u16, timestamp: ssrc.0.rotate_left(16) },
            latest_arrived: Time::default(),
            packets: 0,
            octets: 0,
        }
    }

    /// Rewrites the header of a packet, or in turn those of the parts that it was divided into.
    /// Returns `None` if the stream follows another talker, or has no number for a late packet.
    pub(super) fn splice(&mut self, rtp: &mut [u8], origin: &Origin) -> Option<()> {
        *rtp.first_chunk_mut()? =
            self.next_header(*rtp.first_chunk()?, payload_len(rtp), origin)?;
        Some(())
    }

    /// Does the work of [`Self::splice`] on the header alone.
    fn next_header(
        &mut self,
        mut header: [u8; HEADER_LEN],
        payload_len: u32,
        origin: &Origin,
    ) -> Option<[u8; HEADER_LEN]> {
        let &Origin { ref meta, placement, arrived } = origin;
        let [_, flags, s0, s1, t0, t1, t2, t3, ssrc @ ..] = &mut header;
        let into_packet =
            u32::from_be_bytes([*t0, *t1, *t2, *t3]).wrapping_sub(placement.timestamp);
        let ticks = placement.ticks + i64::from(into_packet);
        let followed = self.following.as_ref().filter(|followed| followed.has(meta));
        let begins = followed.is_none_or(|followed| {
            let is_later_part = placement.order == Order::First && into_packet > 0;
            followed.is_broken_by(placement) && !(is_later_part && followed.next_index == 1)
        });
        if begins {
            let pause = self.following.as_ref().map(|_| arrived.since(self.latest_arrived));
            let may_interrupt = followed.is_some()
                || matches!(meta.role, TalkerRole::Leading | TalkerRole::Overriding);
            if !may_interrupt && pause.is_some_and(|pause| pause < TALKER_SWITCH_SILENCE) {
                return None;
            }
            self.follow(meta, placement.index, ticks, pause.unwrap_or_default());
        }
        let followed = self.following.as_mut()?;
        let sequence = followed.sequence_of(placement.index, ticks)?;
        let timestamp = (ticks as u32).wrapping_add(followed.timestamp_offset);
        if self.marks_burst_start && (begins || placement.has_jumped && into_packet == 0) {
            *flags |= MARKER;
        }
        if sequence.wrapping_sub(self.latest.sequence).cast_signed() > 0 {
            self.latest.sequence = sequence;
            self.latest_arrived = arrived;
        }
        if begins || timestamp.wrapping_sub(self.latest.timestamp).cast_signed() > 0 {
            self.latest.timestamp = timestamp;
        }
        [*s0, *s1] = sequence.to_be_bytes();
        [*t0, *t1, *t2, *t3] = timestamp.to_be_bytes();
        *ssrc = self.ssrc.0.to_be_bytes();
        self.packets = self.packets.wrapping_add(1);
        self.octets = self.octets.wrapping_add(payload_len);
        Some(header)
    }

    pub(super) fn ssrc(&self) -> Ssrc {
        self.ssrc
    }

    /// Describes this stream at the moment when the given burst had reached `ticks`. Returns `None`
    /// if the stream follows another burst.
    pub(super) fn sender_info(
        &self,
        meta: &PacketMeta,
        ntp_timestamp: u64,
        ticks: i64,
    ) -> Option<SenderInfo> {
        let followed = self.following.as_ref().filter(|followed| followed.has(meta))?;
        let rtp_timestamp = (ticks as u32).wrapping_add(followed.timestamp_offset);
        Some(SenderInfo {
            ntp_timestamp,
            rtp_timestamp,
            packets: self.packets,
            octets: self.octets,
        })
    }

    /// Continues the stream, after a `pause`, with the burst of the given packet.
    fn follow(&mut self, meta: &PacketMeta, index: i64, ticks: i64, pause: Duration) {
        // The timestamp advances by whole frames, since a speech decoder counts in frames.
        let frames = (pause.div_duration_f32(FRAME_TIME).round() as u32).max(1);
        let step = frames.wrapping_mul(self.clock_rate / 50);
        let mut recent = self.following.take().map(|former| former.recent).unwrap_or_default();
        recent.clear();
        self.following = Some(FollowedBurst {
            talker: meta.talker,
            burst: meta.burst,
            timestamp_offset: self.latest.timestamp.wrapping_add(step).wrapping_sub(ticks as u32),
            next_index: index,
            next_sequence: self.latest.sequence.wrapping_add(1),
            regular: 0,
            recent,
            latest_part: None,
        });
    }

    /// Records a packet that this listener cannot be sent, so that it leaves no gap.
    pub(super) fn skip(&mut self, origin: &Origin) {
        let &Origin { ref meta, placement, .. } = origin;
        let Some(followed) = self.following.as_mut().filter(|followed| followed.has(meta)) else {
            return;
        };
        if followed.is_broken_by(placement) {
            followed.regular = 0;
            followed.recent.clear();
        } else {
            followed.advance_to(placement.index);
        }
    }
}
