//! Spreads a burst of the router's own requests, the most urgent first.
//!
//! A large call is a thousand INVITEs at once. Sent in one go, their responses would overflow the
//! socket's buffer, and an emergency would wait behind them.

use std::cell::RefCell;
use std::collections::VecDeque;

use mcx_dataplane::Urgency;
use tokio::sync::{Notify, oneshot};

/// How many requests are sent before the sockets are read again.
const BURST: usize = 16;

#[derive(Default)]
pub(super) struct Pacer {
    waiting: RefCell<[VecDeque<oneshot::Sender<()>>; Urgency::ALL.len()]>,
    has_waiting: Notify,
}

impl Pacer {
    /// Waits until one request may be sent.
    pub(super) async fn turn(&self, urgency: Urgency) {
        let (sender, turn) = oneshot::channel();
        self.waiting.borrow_mut()[urgency as usize].push_back(sender);
        self.has_waiting.notify_one();
        let _ = turn.await;
    }

    pub(super) async fn run(&self) {
        loop {
            for _ in 0..BURST {
                let _ = self.next_waiting().await.send(());
            }
            tokio::task::yield_now().await;
        }
    }

    async fn next_waiting(&self) -> oneshot::Sender<()> {
        loop {
            if let Some(next) =
                self.waiting.borrow_mut().iter_mut().rev().find_map(VecDeque::pop_front)
            {
                return next;
            }
            self.has_waiting.notified().await;
        }
    }
}
