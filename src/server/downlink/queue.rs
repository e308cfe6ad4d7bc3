//! A queue that serves packets by precedence, keeps the order within each call, and drops stale
//! media. It has no clock of its own.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::hash::Hash;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use mcx_dataplane::wire::trunk::Frame;
use mcx_dataplane::{DropReason, Urgency};

/// Speech is dropped at this age, as in the workers.
const MAX_SPEECH_AGE: Duration = Duration::from_millis(200);
/// Video and data get longer, since a key frame may need several round trips on a radio's path.
const MAX_BULK_AGE: Duration = Duration::from_secs(1);
/// The time that a packet may wait however old it is. An overloaded stage passes on only packets
/// that are nearly stale, and the next stage must not drop them all. Two such waits keep speech
/// within the 300 ms of TS 22.179.
const MIN_WAIT: Duration = Duration::from_millis(50);
/// When a call becomes more urgent, its earlier media is dropped if it is older than one packet of
/// speech, so that an emergency does not wait behind the talker that it pre-empted.
const MAX_PREEMPTED_AGE: Duration = Duration::from_millis(20);
/// An empty lane keeps room for this many packets, and frees what a burst needed beyond that.
const IDLE_LANE_CAPACITY: usize = 16;

/// What a packet carries, from what may wait longest to what goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    /// Video, or a datagram of the data service.
    Bulk,
    Speech,
    FloorMessage,
}

/// The order in which output is served, the greatest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Precedence {
    pub(crate) urgency: Urgency,
    pub(crate) kind: Kind,
}

impl Precedence {
    const KINDS: usize = Kind::FloorMessage as usize + 1;
    /// The number of different precedences.
    pub(super) const COUNT: usize = Urgency::ALL.len() * Self::KINDS;
    /// The lowest rank of an imminent peril or an emergency.
    pub(super) const FIRST_URGENT_RANK: usize = Self::KINDS;

    /// The place of this precedence among all, counted from the lowest.
    pub(super) fn rank(self) -> usize {
        self.urgency as usize * Self::KINDS + self.kind as usize
    }
}

/// A packet on its way to a connection.
#[derive(Clone, Debug)]
pub(crate) struct Packet {
    pub(super) bytes: Bytes,
    pub(super) precedence: Precedence,
    /// When this router read or made the packet.
    pub(super) origin: Instant,
}

impl Packet {
    /// Describes a frame that a gateway passes on. Frames do not name their service, so all media
    /// counts as speech, and so does a frame of a kind that this version does not know.
    pub(crate) fn from_frame(now: Instant, bytes: Bytes) -> Self {
        let frame = Frame::parse(&bytes);
        let urgency = frame.map_or(Urgency::Normal, |frame| frame.urgency);
        let is_media = frame.is_none_or(|frame| frame.may_go_stale());
        let kind = if is_media { Kind::Speech } else { Kind::FloorMessage };
        Self { bytes, precedence: Precedence { urgency, kind }, origin: now }
    }

    /// When the packet goes stale if it is queued now. A floor message never does.
    fn deadline(&self, now: Instant) -> Option<Instant> {
        let max_age = match self.precedence.kind {
            Kind::Bulk => MAX_BULK_AGE,
            Kind::Speech => MAX_SPEECH_AGE,
            Kind::FloorMessage => return None,
        };
        Some((self.origin + max_age).max(now + MIN_WAIT))
    }

    fn is_preempted_by(&self, urgency: Urgency, now: Instant) -> bool {
        self.precedence.kind != Kind::FloorMessage
            && self.precedence.urgency < urgency
            && now > self.origin + MAX_PREEMPTED_AGE
    }
}

/// A queued packet. Entries with the same `key` leave in the order in which they came.
pub(super) struct Entry<K, T> {
    pub(super) key: K,
    pub(super) packet: Packet,
    pub(super) recipients: T,
    deadline: Option<Instant>,
}

impl<K, T> Entry<K, T> {
    fn is_stale(&self, now: Instant) -> bool {
        self.deadline.is_some_and(|deadline| now > deadline)
    }
}

/// The entries that are served at one precedence.
struct Lane<K, T> {
    entries: VecDeque<Entry<K, T>>,
    /// The number of entries with each key, which saves searching for a key that has none.
    counts: HashMap<K, usize>,
}

impl<K: Copy + Eq + Hash, T> Lane<K, T> {
    fn push(&mut self, entry: Entry<K, T>) {
        *self.counts.entry(entry.key).or_default() += 1;
        self.entries.push_back(entry);
    }

    fn pop_if(&mut self, is_wanted: impl FnOnce(&Entry<K, T>) -> bool) -> Option<Entry<K, T>> {
        let entry = self.entries.pop_front_if(|entry| is_wanted(entry))?;
        match self.counts.get_mut(&entry.key) {
            Some(count) if *count > 1 => *count -= 1,
            _ => {
                self.counts.remove(&entry.key);
            }
        }
        if self.entries.is_empty() {
            self.entries.shrink_to(IDLE_LANE_CAPACITY);
        }
        Some(entry)
    }

    /// Removes the entries that have `key`, and returns them in order.
    fn extract(&mut self, key: K) -> Vec<Entry<K, T>> {
        let mut extracted = Vec::new();
        if self.counts.remove(&key).is_some() {
            for _ in 0..self.entries.len() {
                match self.entries.pop_front() {
                    Some(entry) if entry.key == key => extracted.push(entry),
                    Some(entry) => self.entries.push_back(entry),
                    None => break,
                }
            }
        }
        extracted
    }
}

/// Packets that wait, each with a key `K` that names its call and with its recipients `T`.
pub(super) struct PacketQueue<K, T> {
    /// A packet that found the queue empty, until another joins it. This is the usual case, and
    /// keeping it out of the lanes saves several cache misses for each copy.
    lone: Option<Entry<K, T>>,
    /// A lane for each rank of precedence.
    lanes: Box<[Lane<K, T>; Precedence::COUNT]>,
    /// The number of packets of each rank, in whichever lane they are now.
    lengths: [usize; Precedence::COUNT],
    /// The limit on each of `lengths`. No precedence can take up the room of another.
    capacity: usize,
}

impl<K: Copy + Eq + Hash, T> PacketQueue<K, T> {
    pub(super) fn new(capacity: usize) -> Self {
        let lane = |_| Lane { entries: VecDeque::new(), counts: HashMap::default() };
        Self { lone: None, lanes: Box::new(std::array::from_fn(lane)), lengths: [0; _], capacity }
    }

    pub(super) fn len(&self) -> usize {
        self.lengths.iter().sum::<usize>() + usize::from(self.lone.is_some())
    }

    /// The rank of the lane that is served next, or `None` if the queue is empty.
    pub(super) fn next_rank(&self) -> Option<usize> {
        match &self.lone {
            Some(entry) => Some(entry.packet.precedence.rank()),
            None if self.len() == 0 => None,
            None => self.lanes.iter().rposition(|lane| !lane.entries.is_empty()),
        }
    }

    /// Adds a packet. `dropped` is called for each packet that is given up, which may be this one.
    pub(super) fn push(
        &mut self,
        now: Instant,
        key: K,
        packet: Packet,
        recipients: T,
        mut dropped: impl FnMut(T, DropReason),
    ) {
        let deadline = packet.deadline(now);
        if self.len() == 0 {
            self.lone = Some(Entry { key, packet, recipients, deadline });
            return;
        }
        if let Some(earlier) = self.lone.take() {
            let rank = earlier.packet.precedence.rank();
            self.lengths[rank] += 1;
            self.lanes[rank].push(earlier);
        }
        let rank = packet.precedence.rank();
        // Dropping here keeps a queue that gets no turn from filling up with stale media.
        while let Some(stale) = self.lanes[rank].pop_if(|entry| entry.is_stale(now)) {
            self.lengths[stale.packet.precedence.rank()] -= 1;
            dropped(stale.recipients, DropReason::Stale);
        }
        if self.lengths[rank] >= self.capacity {
            return dropped(recipients, DropReason::SendBufferFull);
        }
        // A packet must not overtake its own call, so it takes the call's earlier packets along.
        // Those in a higher lane are always the older ones.
        for lower in (0..rank).rev() {
            for earlier in self.lanes[lower].extract(key) {
                if earlier.packet.is_preempted_by(packet.precedence.urgency, now) {
                    self.lengths[earlier.packet.precedence.rank()] -= 1;
                    dropped(earlier.recipients, DropReason::Stale);
                } else {
                    self.lanes[rank].push(earlier);
                }
            }
        }
        self.lengths[rank] += 1;
        self.lanes[rank].push(Entry { key, packet, recipients, deadline });
    }

    fn pop_from_lanes(&mut self) -> Option<Entry<K, T>> {
        let rank = self.next_rank()?;
        let entry = self.lanes[rank].pop_if(|_| true)?;
        self.lengths[entry.packet.precedence.rank()] -= 1;
        Some(entry)
    }

    /// Removes the next packet that is not stale. `dropped` is called for those that are.
    pub(super) fn pop(
        &mut self,
        now: Instant,
        mut dropped: impl FnMut(T, DropReason),
    ) -> Option<Entry<K, T>> {
        loop {
            let entry = self.lone.take().or_else(|| self.pop_from_lanes())?;
            if !entry.is_stale(now) {
                return Some(entry);
            }
            dropped(entry.recipients, DropReason::Stale);
        }
    }
}
