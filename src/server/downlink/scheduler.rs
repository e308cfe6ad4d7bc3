//! Decides which connections of an endpoint's thread send next.
//!
//! Tokio runs woken tasks first come, first served, so an urgent connection would wait for all that
//! were woken before it. Connections therefore ask for a *turn* here, and only a slice of them is
//! woken before the scheduler lets those finish.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, Mutex, Weak};

use mcx_dataplane::DropReason;
use tokio::sync::Notify;
use tokio::task::yield_now;

use super::lock;
use super::queue::Precedence;
use super::send_log::SendLog;

/// The UDP packets in one slice. quinn reads at least 32 between two slices, so acknowledgements
/// are read faster than they are caused.
pub(crate) const PACKETS_PER_SLICE: usize = 16;
/// How often in a row ordinary work gives way. The limit keeps a flood of input from stopping
/// ordinary calls, and a large emergency call from keeping radios out.
const MAX_YIELDS: usize = 8;

/// The ranks at which something waits for a turn, a bit for each. It waits at most once at each.
#[derive(Default)]
pub(crate) struct QueuedTurns(AtomicU16);

/// Something that wakes a connection, and does so only in its turn.
pub(crate) trait Scheduled: Send + Sync {
    fn queued_turns(&self) -> &QueuedTurns;
    /// Does the work that waits, and returns about how many UDP packets that causes.
    fn take_turn(self: Arc<Self>) -> usize;
}

struct Turn {
    rank: usize,
    owner: Weak<dyn Scheduled>,
}

/// The turns that wait on one endpoint's thread. Any thread may ask for one.
pub(crate) struct Scheduler {
    /// A lane for each rank of precedence.
    lanes: Mutex<[VecDeque<Weak<dyn Scheduled>>; Precedence::COUNT]>,
    has_work: Notify,
    pub(crate) send_log: Arc<SendLog>,
    count_drop: Box<dyn Fn(DropReason) + Send + Sync>,
}

impl Scheduler {
    /// Creates a scheduler whose connections report each dropped copy to `count_drop`.
    pub(crate) fn new(
        send_log: Arc<SendLog>,
        count_drop: impl Fn(DropReason) + Send + Sync + 'static,
    ) -> Arc<Self> {
        let count_drop = Box::new(count_drop);
        Arc::new(Self { lanes: Mutex::default(), has_work: Notify::new(), send_log, count_drop })
    }

    pub(super) fn count_drop(&self, reason: DropReason) {
        (self.count_drop)(reason);
    }

    /// Asks for a turn, unless `owner` already waits for one at this precedence.
    pub(crate) fn request_turn(&self, owner: &Arc<impl Scheduled + 'static>, at: Precedence) {
        self.enqueue(Arc::downgrade(owner) as _, owner.queued_turns(), at.rank());
    }

    pub(super) fn enqueue(&self, owner: Weak<dyn Scheduled>, queued: &QueuedTurns, rank: usize) {
        if queued.0.fetch_or(1 << rank, Ordering::AcqRel) & (1 << rank) == 0 {
            lock(&self.lanes)[rank].push_back(owner);
            self.has_work.notify_one();
        }
    }

    fn next_rank(&self) -> Option<usize> {
        lock(&self.lanes).iter().rposition(|lane| !lane.is_empty())
    }

    fn has_urgent_turns(&self) -> bool {
        self.next_rank().is_some_and(|rank| rank >= Precedence::FIRST_URGENT_RANK)
    }

    fn next_turn(&self) -> Option<Turn> {
        let mut lanes = lock(&self.lanes);
        let mut highest_first = lanes.iter_mut().enumerate().rev();
        highest_first.find_map(|(rank, lane)| Some(Turn { rank, owner: lane.pop_front()? }))
    }

    fn run_slice(&self) {
        let mut packets = 0;
        while packets < PACKETS_PER_SLICE
            && let Some(Turn { rank, owner }) = self.next_turn()
        {
            let Some(owner) = owner.upgrade() else { continue };
            owner.queued_turns().0.fetch_and(!(1 << rank), Ordering::AcqRel);
            packets += owner.take_turn().max(1);
        }
    }

    /// Gives out turns for as long as it is polled. `has_input` says whether packets wait in the
    /// endpoint's socket. They go before ordinary output, since an emergency may be among them.
    pub(crate) async fn run(self: Arc<Self>, has_input: impl Fn() -> bool) {
        loop {
            self.has_work.notified().await;
            while self.next_rank().is_some() {
                for _ in 0..MAX_YIELDS {
                    if self.has_urgent_turns() || !has_input() {
                        break;
                    }
                    yield_now().await;
                }
                self.run_slice();
                yield_now().await;
            }
        }
    }

    /// Lets the thread's other tasks run, and for longer if urgent output waits.
    pub(crate) async fn yield_to_urgent_output(&self) {
        for _ in 0..MAX_YIELDS {
            yield_now().await;
            if !self.has_urgent_turns() {
                break;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use mcx_dataplane::Urgency;

    use super::*;
    use crate::server::downlink::Kind;

    /// A connection that notes its number in a shared log when it gets a turn.
    struct Logged {
        number: usize,
        log: Arc<Mutex<Vec<usize>>>,
        turns: QueuedTurns,
    }

    impl Scheduled for Logged {
        fn queued_turns(&self) -> &QueuedTurns {
            &self.turns
        }

        fn take_turn(self: Arc<Self>) -> usize {
            lock(&self.log).push(self.number);
            1
        }
    }

    #[test]
    fn an_emergency_waits_for_one_slice_and_each_request_gets_one_turn() {
        let scheduler = Scheduler::new(Arc::default(), |_| {});
        let log = Arc::new(Mutex::default());
        let connection =
            |number| Arc::new(Logged { number, log: log.clone(), turns: QueuedTurns::default() });
        let connections: Vec<_> = (0..2000).map(connection).collect();
        let speech = |urgency| Precedence { urgency, kind: Kind::Speech };
        for connection in connections.iter().chain(&connections) {
            scheduler.request_turn(connection, speech(Urgency::Normal));
        }
        scheduler.run_slice();
        scheduler.request_turn(&connections[1998], speech(Urgency::ImminentPeril));
        scheduler.request_turn(&connections[1999], speech(Urgency::Emergency));
        while scheduler.next_rank().is_some() {
            scheduler.run_slice();
        }
        let expected = (0..PACKETS_PER_SLICE).chain([1999, 1998]).chain(PACKETS_PER_SLICE..2000);
        assert_eq!(*lock(&log), Vec::from_iter(expected));
    }
}
