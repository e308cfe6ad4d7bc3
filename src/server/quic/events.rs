//! The events that wait for one client.
//!
//! An alert may be for thousands of clients, so queuing an event wakes nothing. The client's task
//! is woken in its turn, which comes after urgent speech.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use mcx_control::Event;
use mcx_dataplane::Urgency;
use quinn::Connection;
use tokio::sync::Notify;

use crate::protocol::quic::{Close, PROBE};
use crate::server::downlink::{Kind, Precedence, QueuedTurns, Scheduled, Scheduler};

/// The most events that wait for one client. One that falls further behind is disconnected, and
/// catches up when it connects again.
const MAX_QUEUED_EVENTS: usize = 4096;
/// The time from an event or a reply to its probe. It is less than the 25 ms that QUIC adds to the
/// round trip before it repeats a packet to a client that does not delay its acknowledgements.
const PROBE_DELAY: Duration = Duration::from_millis(15);

/// Ordinary events take turns with ordinary speech, so that neither can stop the other.
const ORDINARY: Precedence = Precedence { urgency: Urgency::Normal, kind: Kind::Speech };
/// News of an emergency goes before all ordinary media, and after all urgent media.
const PROMPT: Precedence = Precedence { urgency: Urgency::Normal, kind: Kind::FloorMessage };

/// Returns the precedence at which an event's recipients are woken.
pub(super) fn precedence(event: &Event) -> Precedence {
    match event {
        Event::Alert(_) | Event::AlertAcknowledged { .. } | Event::ConditionSet { .. } => PROMPT,
        Event::PrivateCall(call) if call.urgency > Urgency::Normal => PROMPT,
        _ => ORDINARY,
    }
}

pub(super) struct EventQueue {
    connection: Connection,
    scheduler: Arc<Scheduler>,
    turns: QueuedTurns,
    lines: Mutex<VecDeque<Bytes>>,
    has_turn: Notify,
    /// The code and the reason with which the connection is closed in its next turn.
    closing: OnceLock<(Close, &'static str)>,
    wants_probes: bool,
    has_written: Notify,
    is_probe_due: AtomicBool,
}

impl EventQueue {
    pub(super) fn new(
        connection: Connection,
        scheduler: Arc<Scheduler>,
        wants_probes: bool,
    ) -> Arc<Self> {
        Arc::new(Self {
            connection,
            scheduler,
            turns: QueuedTurns::default(),
            lines: Mutex::default(),
            has_turn: Notify::new(),
            closing: OnceLock::new(),
            wants_probes,
            has_written: Notify::new(),
            is_probe_due: AtomicBool::new(false),
        })
    }

    fn lines(&self) -> MutexGuard<'_, VecDeque<Bytes>> {
        self.lines.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues an event. Events keep their order, so a prompt one takes the earlier ones along.
    pub(super) fn push(self: &Arc<Self>, line: Bytes, precedence: Precedence) {
        let mut lines = self.lines();
        if lines.len() < MAX_QUEUED_EVENTS && self.closing.get().is_none() {
            lines.push_back(line);
            self.scheduler.request_turn(self, precedence);
        } else {
            self.close(Close::TooSlow, "events are not being read");
        }
    }

    /// Has the connection closed in its next turn.
    pub(super) fn close(self: &Arc<Self>, code: Close, reason: &'static str) {
        if self.closing.set((code, reason)).is_ok() {
            self.scheduler.request_turn(self, PROMPT);
        }
    }

    /// Notes that an event or a reply has been written. If it is lost, a client that delays its
    /// acknowledgements says so at once only when a later packet shows it the gap.
    pub(super) fn follow_with_probe(&self) {
        if self.wants_probes {
            self.has_written.notify_one();
        }
    }

    /// Sends the probes that [`Self::follow_with_probe`] asks for, for as long as it is polled.
    pub(super) async fn send_probes(self: &Arc<Self>) {
        loop {
            self.has_written.notified().await;
            tokio::time::sleep(PROBE_DELAY).await;
            self.is_probe_due.store(true, Relaxed);
            self.scheduler.request_turn(self, ORDINARY);
        }
    }

    /// Waits for the next event.
    pub(super) async fn next(&self) -> Bytes {
        loop {
            if let Some(line) = self.lines().pop_front() {
                return line;
            }
            self.has_turn.notified().await;
        }
    }
}

impl Scheduled for EventQueue {
    fn queued_turns(&self) -> &QueuedTurns {
        &self.turns
    }

    fn take_turn(self: Arc<Self>) -> usize {
        if let Some((code, reason)) = self.closing.get() {
            self.connection.close((*code).into(), reason.as_bytes());
            return 1;
        }
        if self.is_probe_due.swap(false, Relaxed) {
            let _ = self.connection.send_datagram(PROBE);
        }
        self.has_turn.notify_one();
        // A UDP packet holds about four events.
        self.lines().len().div_ceil(4)
    }
}
