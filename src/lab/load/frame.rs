//! Test packets: RTP of the size of speech, video or data, in which a listener can check every
//! octet.

use std::time::Duration;

use mcx_control::model::Service;

use super::script::RadioId;

/// The duration of the speech in one packet. Talkers send once in each frame time.
pub(crate) const FRAME_TIME: Duration = Duration::from_millis(20);

/// The length of an RTP header and one bandwidth-efficient AMR-WB frame at 23.85 kbit/s (RFC 4867).
const SPEECH_LEN: usize = 73;
/// The longest packet, chosen to fit a QUIC datagram on any path.
const MAX_PACKET_LEN: usize = 1100;
/// The shortest packet. With less random filler, a truncated packet could pass as whole.
const MIN_PACKET_LEN: usize = 40;

/// What a talker sends in each frame time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Traffic {
    pub(super) service: Service,
    pub(super) packets: u32,
    /// The length of each packet, in octets.
    pub(super) len: usize,
}

impl Traffic {
    pub(crate) const SPEECH: Self = Self { service: Service::Ptt, packets: 1, len: SPEECH_LEN };

    /// Returns the traffic that carries `rate`, in kbit/s of UDP payload, in the fewest packets.
    pub(super) fn of(service: Service, rate: Option<u32>) -> Self {
        let kbits = match service {
            Service::Video => rate.unwrap_or(500),
            Service::Data => rate.unwrap_or(64),
            _ => return Self::SPEECH,
        };
        let octets = kbits as usize * FRAME_TIME.as_millis() as usize / 8;
        let packets = octets.div_ceil(MAX_PACKET_LEN).max(1);
        Self { service, packets: packets as u32, len: (octets / packets).max(MIN_PACKET_LEN) }
    }
}

pub(super) const PAYLOAD_TYPE: u8 = 96;
const MARKER: u8 = 0x80;
/// One frame time in ticks of the 16 kHz RTP clock.
const SAMPLES: u32 = 320;
/// The SSRC of radio 0. It is far from zero, so that no SSRC is mistaken for an unset one.
const FIRST_SSRC: u32 = 0x4d00_0000;

/// Identifies a talk burst, that is, one grant of the floor. Bursts are numbered in order of grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BurstId(pub(super) u32);

/// The numbers that identify a test packet. Together with its length they decide all its octets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Frame {
    pub(super) talker: RadioId,
    /// How many frames the talker sent before this one.
    pub(super) serial: u32,
    pub(super) burst: BurstId,
    /// The position of this frame in its burst.
    pub(super) index: u32,
}

pub(super) fn ssrc(radio: RadioId) -> u32 {
    FIRST_SSRC.wrapping_add(radio.0)
}

impl Frame {
    /// Returns the packet: an RTP header, the frame's numbers, and random filler seeded by both.
    pub(super) fn encode(self, len: usize) -> Vec<u8> {
        let marker = if self.index == 0 { MARKER } else { 0 };
        let first = u32::from_be_bytes([0x80, marker | PAYLOAD_TYPE, 0, 0]) | self.serial & 0xffff;
        let timestamp = self.serial.wrapping_mul(SAMPLES);
        let words = [first, timestamp, ssrc(self.talker), self.serial, self.burst.0, self.index];
        let mut packet = vec![0; len.max(MIN_PACKET_LEN)];
        let (numbers, filler) = packet.split_at_mut(size_of_val(&words));
        numbers.copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
        let mix = |seed: u64, word: u32| fastrand::Rng::with_seed(seed ^ u64::from(word)).u64(..);
        fastrand::Rng::with_seed(words.into_iter().fold(len as u64, mix)).fill(filler);
        packet
    }

    /// Returns `None` unless `packet` is exactly what [`encode`](Self::encode) makes.
    pub(super) fn decode(packet: &[u8]) -> Option<Self> {
        let words: [[u8; 4]; 6] = *packet.as_chunks().0.first_chunk()?;
        let [_, _, ssrc, serial, burst, index] = words.map(u32::from_be_bytes);
        let talker = RadioId(ssrc.wrapping_sub(FIRST_SSRC));
        let frame = Self { talker, serial, burst: BurstId(burst), index };
        if frame.encode(packet.len()) == packet { Some(frame) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use mcx_dataplane::wire::{Content, Ssrc, classify};

    use super::*;

    const FRAME: Frame = Frame { talker: RadioId(3), serial: 70_000, burst: BurstId(9), index: 0 };

    #[test]
    fn a_frame_is_rtp_and_reads_back() {
        assert_eq!(classify(&FRAME.encode(SPEECH_LEN)), Content::Rtp { ssrc: Ssrc(0x4d00_0003) });
        assert_eq!(Frame::decode(&FRAME.encode(SPEECH_LEN)), Some(FRAME));
    }

    #[test]
    fn any_flipped_bit_or_other_length_is_noticed() {
        for bit in 0..SPEECH_LEN * 8 {
            let mut packet = FRAME.encode(SPEECH_LEN);
            packet[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Frame::decode(&packet), None, "bit {bit}");
        }
        let longer = [&FRAME.encode(SPEECH_LEN)[..], &[0]].concat();
        for len in (0..SPEECH_LEN).chain([SPEECH_LEN + 1]) {
            assert_eq!(Frame::decode(&longer[..len]), None, "length {len}");
        }
    }
}
