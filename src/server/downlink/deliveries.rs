//! The queue from the workers to one QUIC thread.

use std::sync::Mutex;
use std::time::Instant;

use mcx_dataplane::{CallId, Delivery, DropReason, LegId, Service};
use tokio::sync::Notify;

use super::lock;
use super::queue::{Kind, Packet, PacketQueue, Precedence};

/// The most deliveries of one precedence that wait. Each is for up to 64 legs.
const CAPACITY: usize = 16_384;
/// The copies that are moved to their connections' queues before other tasks may run.
const COPIES_PER_SLICE: usize = 1024;

/// The copies that were dropped, and that the endpoint's thread has yet to count.
#[derive(Default)]
struct Drops {
    stale: usize,
    overflowed: usize,
}

impl Drops {
    fn add(&mut self, legs: &[LegId], reason: DropReason) {
        match reason {
            DropReason::Stale => self.stale += legs.len(),
            _ => self.overflowed += legs.len(),
        }
    }
}

struct State {
    queue: PacketQueue<CallId, Vec<LegId>>,
    drops: Drops,
}

/// The workers' packets for clients and partners, each with the legs that get it.
pub(crate) struct Deliveries {
    state: Mutex<State>,
    has_work: Notify,
}

impl Default for Deliveries {
    fn default() -> Self {
        let state = State { queue: PacketQueue::new(CAPACITY), drops: Drops::default() };
        Self { state: Mutex::new(state), has_work: Notify::new() }
    }
}

impl Deliveries {
    /// Queues a worker's packet. If it has to be dropped, [`Self::next_slice`] reports that.
    pub(crate) fn push(&self, delivery: Delivery) {
        let kind = match delivery.service {
            _ if delivery.is_floor_message => Kind::FloorMessage,
            Service::Ptt => Kind::Speech,
            _ => Kind::Bulk,
        };
        let now = Instant::now();
        let packet = Packet {
            bytes: delivery.packet,
            precedence: Precedence { urgency: delivery.urgency, kind },
            origin: now.checked_sub(delivery.age).unwrap_or(now),
        };
        {
            let State { queue, drops } = &mut *lock(&self.state);
            let dropped = |legs: Vec<LegId>, reason| drops.add(&legs, reason);
            queue.push(now, delivery.call, packet, delivery.legs, dropped);
        }
        self.has_work.notify_one();
    }

    /// Waits for packets, and returns the most urgent ones. `count_drop` is called for copies that
    /// were dropped earlier.
    pub(crate) async fn next_slice(
        &self,
        count_drop: impl Fn(DropReason),
    ) -> Vec<(Packet, Vec<LegId>)> {
        self.has_work.notified().await;
        let now = Instant::now();
        let mut slice = Vec::new();
        let mut copies = 0;
        let mut state = lock(&self.state);
        let State { queue, drops } = &mut *state;
        while copies < COPIES_PER_SLICE
            && let Some(entry) = queue.pop(now, |legs, reason| drops.add(&legs, reason))
        {
            copies += entry.recipients.len();
            slice.push((entry.packet, entry.recipients));
        }
        // A stall may leave a million drops, so they too are counted in slices.
        let stale = drops.stale.min(4 * COPIES_PER_SLICE);
        let overflowed = drops.overflowed.min(4 * COPIES_PER_SLICE);
        drops.stale -= stale;
        drops.overflowed -= overflowed;
        if queue.len() + drops.stale + drops.overflowed > 0 {
            self.has_work.notify_one();
        }
        drop(state);
        for _ in 0..stale {
            count_drop(DropReason::Stale);
        }
        for _ in 0..overflowed {
            count_drop(DropReason::SendBufferFull);
        }
        slice
    }
}
