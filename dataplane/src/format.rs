//! The RTP formats that legs negotiate, and a packet's variant for a leg with another one.

use std::time::Duration;

use rtp_types::RtpPacket;

use crate::time::Time;
use crate::wire::{Ssrc, amr};

const MARKER: u8 = 0x80;
const PADDING: u8 = 0x20;
/// Of several talkers, a continuous stream follows one until it has been silent this long.
const SILENCE: Duration = Duration::from_millis(400);
/// The least step of a continuous stream's timestamp between two bursts.
const FRAME_TIME: Duration = Duration::from_millis(20);

/// What a payload holds. The router never transcodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Codec {
    /// AMR-WB in the bandwidth-efficient format of RFC 4867.
    AmrWb,
    /// AMR-WB in its octet-aligned format.
    AmrWbAligned,
    /// Any other, by a number that is the same for the same codec.
    Other(u32),
}

/// How one stream of a leg is carried in RTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Format {
    /// Its codec.
    pub codec: Codec,
    /// The payload type of that.
    pub payload_type: u8,
    /// The payload type of telephone events (RFC 4733), if it has them.
    pub events: Option<u8>,
    /// It is SRTP, of which no bit may change.
    pub protected: bool,
}

impl Format {
    /// One in the clear, with no telephone events.
    pub fn new(codec: Codec, payload_type: u8) -> Self {
        Self { codec, payload_type, events: None, protected: false }
    }
}

/// What a listener needs made of a talker's packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Conversion {
    Same,
    /// Another payload type, and perhaps to be repacked, as octet-aligned or not.
    To(u8, Option<bool>),
    /// It could not play it.
    Impossible,
}

impl Conversion {
    /// A leg that negotiated nothing sends and gets packets as they are.
    pub(crate) fn of(packet: &[u8], from: Option<Format>, to: Option<Format>) -> Self {
        let Some((from, to)) = from.zip(to).filter(|(from, to)| from != to) else {
            return Self::Same;
        };
        let sent = packet.get(1).map(|octet| octet & !MARKER);
        let (wanted, repack) = match (from.codec, to.codec) {
            _ if from.protected != to.protected => return Self::Impossible,
            _ if from.protected => return Self::Same,
            _ if sent == from.events => (to.events, None),
            _ if sent != Some(from.payload_type) => (None, None),
            (Codec::AmrWb, Codec::AmrWbAligned) => (Some(to.payload_type), Some(true)),
            (Codec::AmrWbAligned, Codec::AmrWb) => (Some(to.payload_type), Some(false)),
            (one, other) => ((one == other).then_some(to.payload_type), None),
        };
        match wanted {
            Some(_) if wanted == sent && repack.is_none() => Self::Same,
            Some(payload_type) => Self::To(payload_type, repack),
            None => Self::Impossible,
        }
    }

    /// Replaces `out` with the variant. `None` if there is none.
    pub(crate) fn apply(self, packet: &[u8], out: &mut Vec<u8>) -> Option<()> {
        out.clear();
        match self {
            Self::Impossible => return None,
            Self::Same | Self::To(_, None) => out.extend(packet),
            Self::To(_, Some(to_aligned)) => {
                let rtp = RtpPacket::parse(packet).ok()?;
                out.extend(packet.get(..rtp.payload_offset())?);
                *out.first_mut()? &= !PADDING;
                amr::repack(rtp.payload(), to_aligned, out)?;
            }
        }
        if let (Self::To(payload_type, _), Some(octet)) = (self, out.get_mut(1)) {
            *octet = *octet & MARKER | payload_type;
        }
        Some(())
    }
}

/// Joins the bursts of all talkers into one RTP stream.
#[derive(Debug)]
pub(crate) struct Splicer {
    ssrc: Ssrc,
    clock_rate: u32,
    /// In speech the marker starts a burst. In video it ends a frame, and is left alone.
    marks: bool,
    /// The burst that is being followed, and the SSRC in its packets.
    following: Option<(Time, [u8; 4])>,
    /// What is added to its sequence numbers and timestamps, so that its gaps and order stay.
    offsets: (u16, u32),
    /// The highest sequence number sent, its timestamp, and when that packet arrived.
    latest: (u16, u32, Time),
}

impl Splicer {
    pub(crate) fn new(ssrc: Ssrc, clock_rate: u32, marks: bool) -> Self {
        let latest = (ssrc.0 as u16, ssrc.0.rotate_left(16), Time::default());
        Self { ssrc, clock_rate, marks, following: None, offsets: (0, 0), latest }
    }

    /// Rewrites a packet of the burst that began at `burst`. `None` if another burst is still being
    /// followed, and this one may not `interrupt` that.
    pub(crate) fn splice(
        &mut self,
        rtp: &mut [u8],
        burst: Time,
        arrived: Time,
        interrupt: bool,
    ) -> Option<()> {
        let [_, flags, s0, s1, t0, t1, t2, t3, ssrc @ ..] = rtp.first_chunk_mut::<12>()?;
        let (sequence, time) =
            (u16::from_be_bytes([*s0, *s1]), u32::from_be_bytes([*t0, *t1, *t2, *t3]));
        let (last_sequence, last_time, last_arrived) = self.latest;
        if self.following != Some((burst, *ssrc)) {
            let pause = self.following.map(|_| arrived.since(last_arrived));
            if !interrupt && pause.is_some_and(|pause| pause < SILENCE) {
                return None;
            }
            // Whole frames, since a decoder of speech counts in them.
            let frames =
                (pause.unwrap_or_default().div_duration_f32(FRAME_TIME).round() as u32).max(1);
            let step = frames.wrapping_mul(self.clock_rate / 50);
            let next = (last_sequence.wrapping_add(1), last_time.wrapping_add(step));
            self.offsets = (next.0.wrapping_sub(sequence), next.1.wrapping_sub(time));
            self.following = Some((burst, *ssrc));
            *flags |= if self.marks { MARKER } else { 0 };
        }
        let (sequence, time) =
            (sequence.wrapping_add(self.offsets.0), time.wrapping_add(self.offsets.1));
        if sequence.wrapping_sub(last_sequence).cast_signed() > 0 {
            self.latest = (sequence, time, arrived);
        }
        [*s0, *s1] = sequence.to_be_bytes();
        [*t0, *t1, *t2, *t3] = time.to_be_bytes();
        *ssrc = self.ssrc.0.to_be_bytes();
        Some(())
    }
}
