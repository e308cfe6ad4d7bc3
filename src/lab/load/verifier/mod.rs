//! Compares what each radio received with what it should have received, and measures the delays.
//!
//! The unit of counting is a *copy*: one frame at one listener. The verifier has no clock; all
//! times are passed in.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;
use serde::Serialize;

use super::delays::Latencies;
use super::frame::{BurstId, FRAME_TIME, Frame};
use super::limits::LATE_ENTRY_LIMIT;
use super::script::{Call, RadioId, TalkMode, Turn};

/// A burst is forgotten this long after its end, which bounds the memory of a long run.
const BURST_RETENTION: Duration = Duration::from_secs(60);

/// Counts of copies, by what became of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(super) struct Counts {
    pub(super) expected: u64,
    /// The copies that arrived whole, at the right radio, for the first time.
    pub(super) delivered: u64,
    pub(super) damaged: u64,
    pub(super) duplicated: u64,
    /// The copies that were delivered after a later frame.
    pub(super) reordered: u64,
    /// The copies that reached a radio outside the call, or the talker itself.
    pub(super) cross_talk: u64,
}

/// Counts of the copies that were sent on a bearer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(super) struct BearerCounts {
    /// The copies that the router put on the bearer.
    pub(super) carried: u64,
    /// The part of `carried` that the generator lost on purpose.
    pub(super) dropped: u64,
    /// The part of `dropped` that FEC restored.
    pub(super) repaired: u64,
    /// The copies that FEC restored although they had never reached the generator.
    pub(super) also_repaired: u64,
}

impl BearerCounts {
    pub(super) fn unrepaired(self) -> u64 {
        self.dropped - self.repaired
    }
}

/// Whether a visitor is in its call. Every other radio is always present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Presence {
    /// The radio left at this time, and must hear nothing that is spoken later.
    Away(Duration),
    /// A join or a leave is under way, so the radio may or may not hear a frame.
    Changing,
    Present,
}

/// A visitor's attempt to enter a call.
struct LateEntry {
    asked: Duration,
    /// How much has been said in the call since then.
    speech: Duration,
}

/// What was sent and received of one talk burst.
struct Burst {
    talker: RadioId,
    call: Call,
    visitors: Call,
    is_urgent: bool,
    /// The number of packets in each frame time. The verifier treats each packet as a frame.
    packets: u32,
    /// When the first frame was due to be sent. Latency is measured from the due times.
    first_due: Duration,
    forget_at: Duration,
    /// The number of frames sent so far.
    sent: u32,
    /// One more than the index of the latest frame that any radio received.
    heard: u32,
    /// The copies that were delivered. Each frame has a bit for each radio, with the visitors last.
    seen: BitSet,
    /// The copies that need not arrive, such as those for an absent visitor. The layout is
    /// `seen`'s.
    waived: BitSet,
    /// When each copy that was lost on purpose would have arrived, keyed by its bit in `seen`.
    dropped: HashMap<usize, Duration>,
}

impl Burst {
    /// Returns the number of bits that each frame has in `seen` and `waived`.
    fn radio_count(&self) -> usize {
        self.call.len() + self.visitors.len()
    }

    fn due(&self, frame: Frame) -> Duration {
        self.first_due + FRAME_TIME * (frame.index / self.packets)
    }
}

/// A set of bits that grows as needed.
#[derive(Default)]
struct BitSet(Vec<u64>);

impl BitSet {
    fn has(&self, bit: usize) -> bool {
        self.0.get(bit / 64).is_some_and(|word| word >> (bit % 64) & 1 != 0)
    }

    fn set(&mut self, bit: usize) {
        self.0.resize(self.0.len().max(bit / 64 + 1), 0);
        self.0[bit / 64] |= 1 << (bit % 64);
    }
}

/// Locates one copy in the verifier's records.
#[derive(Clone, Copy)]
struct CopyId {
    /// The index of its burst in `Verifier::bursts`.
    burst_index: usize,
    /// The listener's bit in that burst's `seen` and `waived`.
    bit: usize,
}

pub(super) struct Verifier {
    pub(super) counts: Counts,
    /// The number of copies that the frames sent so far should produce.
    pub(super) expected_from_sent: u64,
    pub(super) latencies: Latencies,
    pub(super) bearer: BearerCounts,
    bursts: VecDeque<Burst>,
    /// How many old bursts have been removed from the front of `bursts`.
    forgotten: u32,
    /// The burst and index of the latest frame that each radio received.
    latest: Vec<Option<(BurstId, u32)>>,
    presence: Vec<Presence>,
    /// The attempt of each visitor that has asked to join, until it receives its first frame.
    joining: HashMap<RadioId, LateEntry>,
}

impl Verifier {
    pub(super) fn new(radios: usize) -> Self {
        Self {
            counts: Counts::default(),
            expected_from_sent: 0,
            latencies: Latencies::default(),
            bearer: BearerCounts::default(),
            bursts: VecDeque::new(),
            forgotten: 0,
            latest: vec![None; radios],
            presence: vec![Presence::Present; radios],
            joining: HashMap::default(),
        }
    }

    /// Expects all frames of a turn from the key press on, whether or not the floor is granted.
    pub(super) fn expect_turn(&mut self, turn: &Turn) {
        self.counts.expected += u64::from(turn.frames) * turn.copies();
    }

    /// Stops expecting all but the first `spoken` frames of a turn that was rightly cut short.
    pub(super) fn cancel_unsent(&mut self, turn: &Turn, spoken: u32) {
        self.counts.expected -= u64::from(turn.frames - spoken) * turn.copies();
    }

    /// Starts the record of a burst whose talker has been granted the floor.
    pub(super) fn start_burst(
        &mut self,
        turn: &Turn,
        first_due: Duration,
        now: Duration,
    ) -> BurstId {
        while self.bursts.pop_front_if(|burst| burst.forget_at < now).is_some() {
            self.forgotten += 1;
        }
        self.bursts.push_back(Burst {
            talker: turn.talker,
            call: turn.call.clone(),
            visitors: turn.visitors.clone(),
            is_urgent: turn.mode == TalkMode::Emergency,
            packets: turn.traffic.packets,
            first_due,
            forget_at: now + FRAME_TIME * turn.frames + BURST_RETENTION,
            sent: 0,
            heard: 0,
            seen: BitSet::default(),
            waived: BitSet::default(),
            dropped: HashMap::default(),
        });
        BurstId(self.forgotten + self.bursts.len() as u32 - 1)
    }

    /// Returns the index of a burst in `bursts`, unless it is unknown or forgotten.
    fn index_of(&self, id: BurstId) -> Option<usize> {
        let index = id.0.checked_sub(self.forgotten)? as usize;
        (index < self.bursts.len()).then_some(index)
    }

    /// Records that the next frame of a burst has been sent.
    pub(super) fn on_sent(&mut self, id: BurstId) {
        let Some(burst_index) = self.index_of(id) else { return };
        let burst = &mut self.bursts[burst_index];
        let first_visitor = burst.sent as usize * burst.radio_count() + burst.call.len();
        for (visitor, bit) in burst.visitors.iter().zip(first_visitor..) {
            if let Some(entry) = self.joining.get_mut(visitor) {
                entry.speech += FRAME_TIME / burst.packets;
            }
            if self.presence[visitor.index()] == Presence::Present {
                self.counts.expected += 1;
                self.expected_from_sent += 1;
            } else {
                burst.waived.set(bit);
            }
        }
        burst.sent += 1;
        self.expected_from_sent += burst.call.len() as u64 - 1;
    }

    /// Stops expecting the last frames of a pre-empted burst, which reached the router too late.
    pub(super) fn cancel_unheard(&mut self, id: BurstId) {
        let Some(burst_index) = self.index_of(id) else { return };
        let burst = &mut self.bursts[burst_index];
        let bits =
            burst.heard as usize * burst.radio_count()..burst.sent as usize * burst.radio_count();
        let mut cancelled = 0;
        for bit in bits {
            cancelled += u64::from(!burst.waived.has(bit));
            burst.waived.set(bit);
        }
        // One bit of each frame is the talker's own, and that copy was never expected.
        cancelled -= u64::from(burst.sent - burst.heard);
        self.counts.expected -= cancelled;
        self.expected_from_sent -= cancelled;
    }

    pub(super) fn set_presence(&mut self, visitor: RadioId, presence: Presence) {
        self.presence[visitor.index()] = presence;
        if let Presence::Away(_) = presence {
            self.abandon_late_entry(visitor);
        }
    }

    /// Records that a visitor has asked to join. Its late entry time is measured from `now`.
    pub(super) fn on_join_requested(&mut self, visitor: RadioId, now: Duration) {
        self.set_presence(visitor, Presence::Changing);
        self.abandon_late_entry(visitor);
        self.joining.insert(visitor, LateEntry { asked: now, speech: Duration::ZERO });
    }

    /// Records that a visitor's request to join was refused or went unanswered.
    pub(super) fn on_join_failed(&mut self, visitor: RadioId) {
        if self.joining.remove(&visitor).is_some() {
            self.latencies.late_entry.record_unfinished();
        }
    }

    /// Ends the attempts that are still open at the end of the run.
    pub(super) fn abandon_late_entries(&mut self) {
        for visitor in Vec::from_iter(self.joining.keys().copied()) {
            self.abandon_late_entry(visitor);
        }
    }

    /// Ends an attempt that never heard the burst that was under way. If too little was said
    /// meanwhile to exceed the limit, the attempt shows nothing and is not counted.
    fn abandon_late_entry(&mut self, visitor: RadioId) {
        if self.joining.remove(&visitor).is_some_and(|entry| entry.speech > LATE_ENTRY_LIMIT) {
            self.latencies.late_entry.record_unfinished();
        }
    }

    /// Returns whether any listener has received the last frame that was sent.
    pub(super) fn is_last_frame_heard(&self, id: BurstId) -> bool {
        self.index_of(id).is_none_or(|index| self.bursts[index].heard == self.bursts[index].sent)
    }

    /// Returns how many radios have received the first frame of a burst.
    pub(super) fn listener_count(&self, id: BurstId) -> usize {
        let Some(burst) = self.index_of(id).map(|burst_index| &self.bursts[burst_index]) else {
            return 0;
        };
        (0..burst.call.len()).filter(|&bit| burst.seen.has(bit)).count()
    }

    /// Checks a datagram that reached a radio's media port.
    pub(super) fn on_media(&mut self, listener: RadioId, packet: &[u8], arrival: Duration) {
        let Some(frame) = Frame::decode(packet) else {
            self.counts.damaged += 1;
            return;
        };
        if let Some(&LateEntry { asked, .. }) = self.joining.get(&listener) {
            let burst = self.index_of(frame.burst).map(|burst_index| &self.bursts[burst_index]);
            if burst.is_some_and(|burst| burst.first_due <= asked) {
                self.latencies.late_entry.record(asked, arrival);
                self.joining.remove(&listener);
            } else {
                self.abandon_late_entry(listener);
            }
        }
        if let Some(copy) = self.accept(listener, frame) {
            self.deliver(copy, frame, arrival);
            self.check_order(listener, frame);
        }
    }

    /// Checks a frame that arrived on a bearer. With `is_lost`, the listener loses it on purpose.
    pub(super) fn on_bearer_frame(
        &mut self,
        listener: RadioId,
        frame: Frame,
        arrival: Duration,
        is_lost: bool,
    ) {
        let Some(copy) = self.accept(listener, frame) else { return };
        self.bearer.carried += 1;
        if is_lost {
            self.bursts[copy.burst_index].dropped.insert(copy.bit, arrival);
            self.bearer.dropped += 1;
        } else {
            self.deliver(copy, frame, arrival);
            self.check_order(listener, frame);
        }
    }

    /// Checks a frame that FEC restored. Its order is not checked, since repair always comes late.
    pub(super) fn on_repaired_frame(&mut self, listener: RadioId, frame: Frame, arrival: Duration) {
        let Some(copy) = self.find(listener, frame) else {
            self.counts.cross_talk += 1;
            return;
        };
        let burst = &mut self.bursts[copy.burst_index];
        match burst.dropped.remove(&copy.bit) {
            Some(due) => {
                self.bearer.repaired += 1;
                self.latencies.repair_delay.record(due, arrival);
            }
            None if burst.seen.has(copy.bit) || burst.waived.has(copy.bit) => return,
            None => self.bearer.also_repaired += 1,
        }
        self.deliver(copy, frame, arrival);
    }

    /// Returns `None` unless the frame was sent in a known burst, and is meant for this listener.
    fn find(&self, listener: RadioId, frame: Frame) -> Option<CopyId> {
        let burst_index = self.index_of(frame.burst)?;
        let burst = &self.bursts[burst_index];
        let position = match burst.call.binary_search(&listener) {
            Ok(position) => position,
            Err(_) => burst.call.len() + burst.visitors.binary_search(&listener).ok()?,
        };
        let was_sent = burst.talker == frame.talker && frame.index < burst.sent;
        if !was_sent || listener == frame.talker {
            return None;
        }
        Some(CopyId { burst_index, bit: frame.index as usize * burst.radio_count() + position })
    }

    /// Returns the copy if it is expected and new. Otherwise counts any cross-talk or duplicate.
    fn accept(&mut self, listener: RadioId, frame: Frame) -> Option<CopyId> {
        let Some(copy) = self.find(listener, frame) else {
            self.counts.cross_talk += 1;
            return None;
        };
        let burst = &mut self.bursts[copy.burst_index];
        burst.heard = burst.heard.max(frame.index + 1);
        if burst.waived.has(copy.bit) {
            if let Presence::Away(since) = self.presence[listener.index()]
                && since < burst.due(frame)
            {
                self.counts.cross_talk += 1;
            }
            return None;
        }
        if burst.seen.has(copy.bit) || burst.dropped.contains_key(&copy.bit) {
            self.counts.duplicated += 1;
            return None;
        }
        Some(copy)
    }

    fn deliver(&mut self, copy: CopyId, frame: Frame, arrival: Duration) {
        let burst = &mut self.bursts[copy.burst_index];
        burst.seen.set(copy.bit);
        self.counts.delivered += 1;
        self.latencies.mouth_to_ear.record(burst.due(frame), arrival);
        if burst.is_urgent {
            self.latencies.emergency_mouth_to_ear.record(burst.due(frame), arrival);
        }
    }

    fn check_order(&mut self, listener: RadioId, frame: Frame) {
        let latest = &mut self.latest[listener.index()];
        let current = Some((frame.burst, frame.index));
        if current < *latest {
            self.counts.reordered += 1;
        } else {
            *latest = current;
        }
    }
}
