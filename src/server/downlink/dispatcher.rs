//! Divides the workers' packets among the QUIC threads, by the thread of each leg's connection.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use foldhash::HashSet;
use mcx_dataplane::{Delivery, LegId};

use super::{Deliveries, lock};

/// The size of the table of threads. Legs are numbered in order, so few of them share a slot.
const SLOTS: usize = 1 << 16;

/// The number of a QUIC thread, counted from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct QuicThread(pub(crate) u16);

/// The legs that have been assigned, and how many of them use each slot.
struct Assigned {
    legs: HashSet<LegId>,
    per_slot: Vec<u32>,
}

/// The queues from the workers to all QUIC threads.
///
/// A worker must not wait for a lock while legs join, so it finds a leg's thread in a fixed table.
/// Legs that share a slot all go to the thread of the first. That is only a little slower, since
/// any thread can queue a packet for any connection, and it keeps each leg's packets in order.
pub(crate) struct Dispatcher {
    queues: Vec<Deliveries>,
    threads: Vec<AtomicU16>,
    assigned: Mutex<Assigned>,
}

fn slot(leg: LegId) -> usize {
    leg.0 as usize % SLOTS
}

impl Dispatcher {
    pub(crate) fn new(threads: u16) -> Self {
        Self {
            queues: (0..threads).map(|_| Deliveries::default()).collect(),
            threads: (0..SLOTS).map(|_| AtomicU16::new(0)).collect(),
            assigned: Mutex::new(Assigned { legs: HashSet::default(), per_slot: vec![0; SLOTS] }),
        }
    }

    pub(crate) fn queue(&self, thread: QuicThread) -> &Deliveries {
        &self.queues[usize::from(thread.0)]
    }

    /// Sends a leg's packets to `thread`. This must be done before the leg is routed.
    pub(crate) fn assign(&self, leg: LegId, thread: QuicThread) {
        let Assigned { legs, per_slot } = &mut *lock(&self.assigned);
        if legs.insert(leg) {
            if per_slot[slot(leg)] == 0 {
                self.threads[slot(leg)].store(thread.0, Relaxed);
            }
            per_slot[slot(leg)] += 1;
        }
    }

    pub(crate) fn release(&self, leg: LegId) {
        let Assigned { legs, per_slot } = &mut *lock(&self.assigned);
        if legs.remove(&leg) {
            per_slot[slot(leg)] -= 1;
        }
    }

    fn thread_of(&self, leg: LegId) -> QuicThread {
        QuicThread(self.threads[slot(leg)].load(Relaxed))
    }

    /// Queues a worker's packet for each thread that has some of its legs.
    pub(crate) fn push(&self, mut delivery: Delivery) {
        if let [only] = &self.queues[..] {
            return only.push(delivery);
        }
        let mut legs = std::mem::take(&mut delivery.legs);
        while let Some(&first) = legs.first() {
            let thread = self.thread_of(first);
            let mut part = delivery.clone();
            part.legs.extend(legs.extract_if(.., |leg| self.thread_of(*leg) == thread));
            self.queue(thread).push(part);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leg_keeps_its_thread_for_as_long_as_it_lasts() {
        let dispatcher = Dispatcher::new(3);
        let [first, second, third] = [0, 1, 2].map(|round| LegId(7 + round * SLOTS as u64));
        dispatcher.assign(first, QuicThread(1));
        dispatcher.assign(second, QuicThread(2));
        dispatcher.release(first);
        dispatcher.release(first);
        dispatcher.assign(third, QuicThread(0));
        assert_eq!(dispatcher.thread_of(second), QuicThread(1));

        dispatcher.release(second);
        dispatcher.release(third);
        dispatcher.assign(first, QuicThread(2));
        assert_eq!(dispatcher.thread_of(first), QuicThread(2));
    }
}
