//! The checking: what each radio should have heard, against what it did. It has no clock.

use std::collections::VecDeque;
use std::time::Duration;

use hdrhistogram::Histogram;
use mcx_dataplane::Summary;
use serde::Serialize;

use super::frame::{BurstId, FRAME_TIME, Frame};
use super::script::{Call, RadioId, Turn};

/// A burst is forgotten this long after its end, which bounds the memory of a long run.
const MEMORY: Duration = Duration::from_secs(60);

/// Copies of frames, each as it concerns one listener.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(super) struct Counts {
    pub(super) expected: u64,
    /// Whole, at the right radio, for the first time.
    pub(super) delivered: u64,
    pub(super) damaged: u64,
    pub(super) duplicated: u64,
    /// Delivered, but after a later frame.
    pub(super) reordered: u64,
    /// Heard by a radio outside the call, or by the talker itself.
    pub(super) cross_talk: u64,
}

/// A histogram of delays.
pub(super) struct Delays(Histogram<u64>);

impl Default for Delays {
    fn default() -> Self {
        const DAY_US: u64 = 86_400_000_000;
        Self(Histogram::new_with_max(DAY_US, 3).expect("the bounds are valid constants"))
    }
}

impl Delays {
    pub(super) fn record(&mut self, from: Duration, until: Duration) {
        let micros = until.saturating_sub(from).as_micros();
        self.0.saturating_record(micros.try_into().unwrap_or(u64::MAX));
    }

    pub(super) fn summary(&self) -> Summary {
        Summary::of(&self.0)
    }

    pub(super) fn count_above(&self, limit: Duration) -> u64 {
        self.0.count_between(limit.as_micros() as u64, self.0.high())
    }
}

struct Burst {
    talker: RadioId,
    call: Call,
    first_due: Duration,
    forget_at: Duration,
    sent: u32,
    /// One past the latest frame that anybody heard.
    heard: u32,
    /// A bit for each sent frame and each radio of the call.
    seen: Vec<u64>,
}

pub(super) struct Ledger {
    pub(super) counts: Counts,
    /// The copies that the frames sent so far should give.
    pub(super) launched: u64,
    pub(super) mouth_to_ear: Delays,
    pub(super) floor_access: Delays,
    /// How long after it could have been sent each frame was.
    pub(super) send_delay: Delays,
    bursts: VecDeque<Burst>,
    forgotten: u32,
    /// The latest frame that each radio heard.
    latest: Vec<Option<(BurstId, u32)>>,
}

impl Ledger {
    pub(super) fn new(radios: usize) -> Self {
        Self {
            counts: Counts::default(),
            launched: 0,
            mouth_to_ear: Delays::default(),
            floor_access: Delays::default(),
            send_delay: Delays::default(),
            bursts: VecDeque::new(),
            forgotten: 0,
            latest: vec![None; radios],
        }
    }

    /// A turn is owed to its listeners from the key press on, whether or not it is granted.
    pub(super) fn expect(&mut self, turn: &Turn) {
        self.counts.expected += u64::from(turn.frames) * turn.listeners();
    }

    /// Lets off all but the first `spoken` frames of a turn that was rightly cut short.
    pub(super) fn excuse(&mut self, turn: &Turn, spoken: u32) {
        self.counts.expected -= u64::from(turn.frames - spoken) * turn.listeners();
    }

    pub(super) fn open(&mut self, turn: &Turn, first_due: Duration, now: Duration) -> BurstId {
        while self.bursts.pop_front_if(|burst| burst.forget_at < now).is_some() {
            self.forgotten += 1;
        }
        self.bursts.push_back(Burst {
            talker: turn.talker,
            call: turn.call.clone(),
            first_due,
            forget_at: now + FRAME_TIME * turn.frames + MEMORY,
            sent: 0,
            heard: 0,
            seen: Vec::new(),
        });
        BurstId(self.forgotten + self.bursts.len() as u32 - 1)
    }

    fn place(&self, id: BurstId) -> Option<usize> {
        let place = id.0.checked_sub(self.forgotten)? as usize;
        (place < self.bursts.len()).then_some(place)
    }

    /// Notes that the next frame of a burst has gone out.
    pub(super) fn sent(&mut self, id: BurstId) {
        let Some(place) = self.place(id) else { return };
        let burst = &mut self.bursts[place];
        burst.sent += 1;
        burst.seen.resize((burst.sent as usize * burst.call.len()).div_ceil(64), 0);
        self.launched += burst.call.len() as u64 - 1;
    }

    /// Whether the last frame sent has come out of the router.
    pub(super) fn is_through(&self, id: BurstId) -> bool {
        self.place(id).map(|place| &self.bursts[place]).is_none_or(|b| b.heard == b.sent)
    }

    /// How many radios have heard a burst's first frame.
    pub(super) fn audience(&self, id: BurstId) -> usize {
        let Some(burst) = self.place(id).map(|place| &self.bursts[place]) else { return 0 };
        let heard =
            |seat: &usize| burst.seen.get(seat / 64).is_some_and(|w| w >> (seat % 64) & 1 != 0);
        (0..burst.call.len()).filter(heard).count()
    }

    /// Judges a datagram that reached a radio's media port.
    pub(super) fn hear(&mut self, listener: RadioId, packet: &[u8], arrival: Duration) {
        let Some(frame) = Frame::decode(packet) else {
            self.counts.damaged += 1;
            return;
        };
        // Whole, but not of a burst that this run has going: it is somebody else's speech.
        let burst = self.place(frame.burst).map(|place| &mut self.bursts[place]);
        let burst = burst.filter(|burst| burst.talker == frame.talker && frame.index < burst.sent);
        let seat = burst.as_ref().and_then(|burst| burst.call.binary_search(&listener).ok());
        let (Some(burst), Some(seat), true) = (burst, seat, listener != frame.talker) else {
            self.counts.cross_talk += 1;
            return;
        };
        let bit = frame.index as usize * burst.call.len() + seat;
        let (word, mask) = (&mut burst.seen[bit / 64], 1 << (bit % 64));
        if *word & mask != 0 {
            self.counts.duplicated += 1;
            return;
        }
        *word |= mask;
        burst.heard = burst.heard.max(frame.index + 1);
        self.counts.delivered += 1;
        self.mouth_to_ear.record(burst.first_due + FRAME_TIME * frame.index, arrival);

        let (latest, this) = (&mut self.latest[listener.index()], Some((frame.burst, frame.index)));
        self.counts.reordered += u64::from(this < *latest);
        *latest = this.max(*latest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Radio 0 sends three frames to radios 1 and 2; radio 3 is in another call.
    fn judge(heard: &[(u32, u32)]) -> Ledger {
        let (talker, call) = (RadioId(0), Call::from([0, 1, 2].map(RadioId)));
        let turn = Turn { at: Duration::ZERO, talker, call, frames: 3, patient: false };
        let mut ledger = Ledger::new(4);
        ledger.expect(&turn);
        let burst = ledger.open(&turn, Duration::ZERO, Duration::ZERO);
        (0..3).for_each(|_| ledger.sent(burst));
        for &(listener, index) in heard {
            let packet = Frame { talker, serial: index, burst, index }.encode();
            ledger.hear(RadioId(listener), &packet, Duration::from_millis(41));
        }
        ledger
    }

    fn delivered(delivered: u64) -> Counts {
        Counts { expected: 6, delivered, ..Counts::default() }
    }

    #[test]
    fn a_duplicate_cannot_make_up_for_a_loss() {
        let counts = judge(&[(1, 0), (1, 0), (1, 2), (2, 0)]).counts;
        assert_eq!(counts, Counts { duplicated: 1, ..delivered(3) });
    }

    #[test]
    fn order_is_judged_for_each_listener() {
        let counts = judge(&[(1, 2), (2, 0), (2, 1), (1, 0), (1, 1)]).counts;
        assert_eq!(counts, Counts { reordered: 2, ..delivered(5) });
    }

    #[test]
    fn an_echo_an_outsider_and_a_frame_never_sent_are_cross_talk() {
        let counts = judge(&[(0, 0), (3, 0), (1, 3)]).counts;
        assert_eq!(counts, Counts { cross_talk: 3, ..delivered(0) });
    }

    #[test]
    fn latency_counts_from_the_time_a_frame_was_due() {
        assert_eq!(judge(&[(1, 2)]).mouth_to_ear.summary().max_us, 1000);
    }
}
