//! The datagrams that wait for one connection, to a client or to a partner.
//!
//! quinn sends datagrams in order and cannot take one back. So it is given one small *batch* at a
//! time, and on a congested path the backlog stays here, where an emergency can overtake it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use mcx_dataplane::DropReason;
use quinn::Connection;

use super::lock;
use super::queue::{Packet, PacketQueue};
use super::scheduler::{QueuedTurns, Scheduled, Scheduler};
use super::send_log::Stamp;
use crate::protocol::fragments::fragments;
use crate::protocol::quic::prefixed;

/// The most packets of one precedence that wait for a client, which is room for a video key frame.
const CLIENT_CAPACITY: usize = 1024;
/// The most such packets that wait for a partner, whose trunk carries many calls.
const PARTNER_CAPACITY: usize = 8192;
/// A batch is full once it has this many bytes, about what one UDP packet holds. The limit doubles
/// up to the maximum for as long as quinn sends each batch promptly.
const MIN_BATCH_BYTES: usize = 1000;
const MAX_BATCH_BYTES: usize = 8 * MIN_BATCH_BYTES;
/// A batch that quinn holds for longer than this has waited for the path.
const MAX_PROMPT_SEND: Duration = Duration::from_millis(2);

/// The frames on a trunk since the router started.
#[derive(Default)]
pub(crate) struct TrunkCounters {
    pub(crate) sent: AtomicU64,
    pub(crate) received: AtomicU64,
    pub(crate) dropped: AtomicU64,
}

/// What only a trunk needs.
struct Trunk {
    counters: Arc<TrunkCounters>,
    /// The number of frames that were sent in fragments.
    fragmented: AtomicU64,
}

struct State {
    /// The packets, keyed by the leg or channel that their datagrams start with.
    queue: PacketQueue<u64, ()>,
    /// When the batch that quinn still holds was given to it.
    batch_started: Option<Instant>,
    batch_limit: usize,
}

impl State {
    fn new(capacity: usize) -> Self {
        Self {
            queue: PacketQueue::new(capacity),
            batch_started: None,
            batch_limit: MIN_BATCH_BYTES,
        }
    }

    /// Takes the next batch of datagrams, which is empty while quinn holds the previous one.
    fn start_batch(&mut self, now: Instant, dropped: impl Fn(DropReason)) -> Vec<(Bytes, Stamp)> {
        let mut batch = Vec::new();
        if self.batch_started.is_some() {
            return batch;
        }
        let mut bytes = 0;
        while bytes < self.batch_limit
            && let Some(entry) = self.queue.pop(now, |(), reason| dropped(reason))
        {
            let datagram = prefixed(entry.key, &entry.packet.bytes);
            bytes += datagram.len();
            let Packet { origin, precedence, .. } = entry.packet;
            batch.push((datagram, Stamp { origin, precedence }));
            self.batch_started = Some(now);
        }
        batch
    }

    fn finish_batch(&mut self, now: Instant) {
        let started = self.batch_started.take();
        let was_prompt = started.is_some_and(|started| now <= started + MAX_PROMPT_SEND);
        self.batch_limit = if was_prompt && self.queue.len() > 0 {
            MAX_BATCH_BYTES.min(2 * self.batch_limit)
        } else {
            MIN_BATCH_BYTES
        };
    }
}

/// The part of a sender that a batch needs when it has been sent. It does not hold the connection,
/// because quinn drops a batch with the connection locked.
struct Backlog {
    state: Mutex<State>,
    /// Whether a batch is being given to quinn. One that ends meanwhile was refused, not sent.
    is_handing_over: AtomicBool,
    turns: QueuedTurns,
    scheduler: Arc<Scheduler>,
    sender: Weak<DatagramSender>,
}

impl Backlog {
    fn request_turn_if_ready(&self, state: &State) {
        if state.batch_started.is_none()
            && let Some(rank) = state.queue.next_rank()
        {
            self.scheduler.enqueue(self.sender.clone(), &self.turns, rank);
        }
    }
}

/// The last datagram of a batch. quinn drops a datagram when it has put it into a packet, which is
/// the only sign that it gives of its buffer being empty.
struct EndOfBatch {
    datagram: Bytes,
    stamps: Vec<Stamp>,
    backlog: Arc<Backlog>,
}

impl AsRef<[u8]> for EndOfBatch {
    fn as_ref(&self) -> &[u8] {
        &self.datagram
    }
}

impl Drop for EndOfBatch {
    fn drop(&mut self) {
        let Backlog { state, is_handing_over, scheduler, sender, .. } = &*self.backlog;
        if sender.strong_count() == 0 {
            // The connection has ended with the batch unsent.
            for _ in &self.stamps {
                scheduler.count_drop(DropReason::SendFailed);
            }
        } else if !is_handing_over.load(Relaxed) {
            scheduler.send_log.note_packed(&self.stamps);
        }
        let mut state = lock(state);
        state.finish_batch(Instant::now());
        self.backlog.request_turn_if_ready(&state);
    }
}

/// Sends the datagrams of one connection, the most urgent first, and counts those that it drops.
pub(crate) struct DatagramSender {
    connection: Connection,
    backlog: Arc<Backlog>,
    trunk: Option<Trunk>,
}

impl DatagramSender {
    pub(crate) fn to_client(connection: Connection, scheduler: Arc<Scheduler>) -> Arc<Self> {
        Self::new(connection, scheduler, CLIENT_CAPACITY, None)
    }

    /// Creates the sender of a trunk, which splits a frame that does not fit in a datagram.
    pub(crate) fn to_partner(
        connection: Connection,
        scheduler: Arc<Scheduler>,
        counters: Arc<TrunkCounters>,
    ) -> Arc<Self> {
        let trunk = Trunk { counters, fragmented: AtomicU64::new(0) };
        Self::new(connection, scheduler, PARTNER_CAPACITY, Some(trunk))
    }

    fn new(
        connection: Connection,
        scheduler: Arc<Scheduler>,
        capacity: usize,
        trunk: Option<Trunk>,
    ) -> Arc<Self> {
        Arc::new_cyclic(|sender| {
            let backlog = Backlog {
                state: Mutex::new(State::new(capacity)),
                is_handing_over: AtomicBool::new(false),
                turns: QueuedTurns::default(),
                scheduler,
                sender: sender.clone(),
            };
            Self { connection, backlog: Arc::new(backlog), trunk }
        })
    }

    /// Queues a packet, whose datagram will start with `prefix`: a leg's ID or a trunk's channel.
    pub(crate) fn push(&self, now: Instant, prefix: u64, packet: Packet) {
        let mut state = lock(&self.backlog.state);
        state.queue.push(now, prefix, packet, (), |(), reason| self.count_drop(reason));
        self.backlog.request_turn_if_ready(&state);
    }

    fn count_drop(&self, reason: DropReason) {
        self.backlog.scheduler.count_drop(reason);
        if let Some(trunk) = &self.trunk {
            trunk.counters.dropped.fetch_add(1, Relaxed);
        }
    }

    /// Gives a datagram to quinn, in fragments if need be, and returns whether quinn took it. The
    /// last of a batch is given the stamps of the whole batch.
    fn transmit(&self, datagram: Bytes, batch: Option<Vec<Stamp>>) -> bool {
        let mut last = datagram;
        let mut is_whole = true;
        if let Some(trunk) = &self.trunk
            && let Some(limit) = self.connection.max_datagram_size()
            && last.len() > limit
        {
            let number = trunk.fragmented.fetch_add(1, Relaxed) as u16;
            let mut pieces: Vec<_> = fragments(&last, number, limit).collect();
            last = pieces.pop().unwrap_or_default();
            is_whole = pieces.into_iter().all(|piece| self.connection.send_datagram(piece).is_ok());
        }
        if let Some(stamps) = batch {
            let backlog = self.backlog.clone();
            last = Bytes::from_owner(EndOfBatch { datagram: last, stamps, backlog });
        }
        self.connection.send_datagram(last).is_ok() && is_whole
    }
}

impl Scheduled for DatagramSender {
    fn queued_turns(&self) -> &QueuedTurns {
        &self.backlog.turns
    }

    fn take_turn(self: Arc<Self>) -> usize {
        // The state is unlocked before quinn is called, since quinn may end the batch at once.
        let batch =
            lock(&self.backlog.state).start_batch(Instant::now(), |reason| self.count_drop(reason));
        let bytes: usize = batch.iter().map(|(datagram, _)| datagram.len()).sum();
        let count = batch.len();
        let mut stamps = Vec::with_capacity(count);
        self.backlog.is_handing_over.store(true, Relaxed);
        for (index, (datagram, stamp)) in batch.into_iter().enumerate() {
            stamps.push(stamp);
            let ends_batch = index + 1 == count;
            if !self.transmit(datagram, ends_batch.then(|| std::mem::take(&mut stamps))) {
                stamps.pop();
                self.count_drop(DropReason::SendFailed);
            } else if let Some(trunk) = &self.trunk {
                trunk.counters.sent.fetch_add(1, Relaxed);
            }
        }
        self.backlog.is_handing_over.store(false, Relaxed);
        bytes.div_ceil(MIN_BATCH_BYTES)
    }
}

impl Drop for DatagramSender {
    fn drop(&mut self) {
        let unsent = lock(&self.backlog.state).queue.len();
        for _ in 0..unsent {
            self.count_drop(DropReason::SendFailed);
        }
    }
}

#[cfg(test)]
mod tests {
    use mcx_dataplane::Urgency;

    use super::*;
    use crate::server::downlink::{Kind, Precedence};

    /// Queues `count` packets of speech that make datagrams of 100 bytes.
    fn push(state: &mut State, now: Instant, leg: u64, urgency: Urgency, count: usize) {
        let precedence = Precedence { urgency, kind: Kind::Speech };
        let packet = Packet { bytes: vec![0; 92].into(), precedence, origin: now };
        for _ in 0..count {
            state.queue.push(now, leg, packet.clone(), (), |(), reason| panic!("{reason:?}"));
        }
    }

    #[test]
    fn batches_grow_on_a_free_path_and_an_emergency_is_next_on_a_congested_one() {
        let mut now = Instant::now();
        let mut state = State::new(CLIENT_CAPACITY);
        let no_drop = |reason| panic!("{reason:?}");
        push(&mut state, now, 1, Urgency::Normal, 500);
        for expected in [10, 20, 40, 80, 80] {
            assert_eq!(state.start_batch(now, no_drop).len(), expected);
            state.finish_batch(now);
        }
        state.start_batch(now, no_drop);
        now += Duration::from_millis(30);
        push(&mut state, now, 2, Urgency::Emergency, 1);
        assert!(state.start_batch(now, no_drop).is_empty());
        state.finish_batch(now);
        let legs: Vec<_> =
            state.start_batch(now, no_drop).iter().map(|(sent, _)| sent[7]).collect();
        assert_eq!(legs, [2, 1, 1, 1, 1, 1, 1, 1, 1, 1]);
    }
}
