//! Replication in the kernel: a batch of frames leaves in one system call, and no socket buffer is
//! built for any of them.
//!
//! 1. A worker describes up to 64 frames in its *batch*, which it shares with the kernel.
//! 2. It writes one *trigger* frame, with the batch's first payload, to the router's own tap
//!    device. That has an XDP program, which has the kernel clone it for each frame of the batch.
//! 3. On each clone's way to the outgoing interface, a second program gives it the headers of the
//!    batch's next frame, and its payload too if that is another.
//! 4. A third program, on a tracepoint, notes how many frames the driver took.
//!
//! All this ends inside the `write`. Nothing is attached to the outgoing interface, and the tap
//! device and the programs exist only while the process holds their descriptors.

mod batch;
mod programs;
mod tap;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::batch::{Batch, MAX_FRAMES, Outcome};
pub(super) use self::programs::Programs;
use super::frame::{Mac, Payload, Template};
use crate::destination::Path;
use crate::ids::WorkerId;
use crate::io::{Clock, Sockets, gso};
use crate::stats::{DropReason, Stats};
use crate::time::Time;

/// How long a worker waits for room in the driver's ring. A gigabit link sends a whole slice of
/// large frames in under a millisecond.
const RING_TIMEOUT: Duration = Duration::from_millis(2);
/// How long a worker sends by socket after the interface has failed to take a batch.
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// One worker's queue of frames.
pub(super) struct Replicator {
    programs: Arc<Programs>,
    sockets: Arc<Sockets>,
    batch: Batch,
    /// The path of each frame of the batch, in case it must go by socket after all.
    paths: Vec<Option<Path>>,
    /// When the interface last failed to take a batch, unless it has taken one since.
    failed: Option<Time>,
    has_warned: bool,
}

impl Replicator {
    pub(super) fn new(
        worker: WorkerId,
        programs: Arc<Programs>,
        sockets: Arc<Sockets>,
    ) -> io::Result<Self> {
        let batch = programs.batch(worker)?;
        let paths = Vec::with_capacity(MAX_FRAMES);
        Ok(Self { programs, sockets, batch, paths, failed: None, has_warned: false })
    }

    /// Says that the next frames have another payload than those before. Returns false if they
    /// should go by socket, as for a while after a failure.
    pub(super) fn begin_payload(&mut self) -> bool {
        self.batch.begin_payload();
        self.failed.is_none_or(|failed| Clock::now().since(failed) >= RETRY_INTERVAL)
    }

    /// Queues a frame, whose `path` is `None` for multicast.
    #[inline]
    pub(super) fn push(
        &mut self,
        template: &Template,
        next_hop: Mac,
        payload: Payload<'_>,
        path: Option<&Path>,
        stats: &mut Stats,
    ) {
        if self.paths.len() == MAX_FRAMES {
            self.flush(stats);
        }
        self.batch.push(template, next_hop, payload);
        self.paths.push(path.copied());
    }

    /// Sends the queued frames, and counts each as sent or dropped.
    pub(super) fn flush(&mut self, stats: &mut Stats) {
        let mut waiting_since = None;
        while self.batch.len() > 0 {
            let Outcome { cloned, sent, error } = self.batch.send(self.programs.tap());
            stats.sent += sent as u64;
            stats.xdp += sent as u64;
            if self.batch.len() == 0 {
                self.note_success();
            } else if cloned == 0 || error.is_some() {
                // The kernel clones nothing for an interface that cannot send XDP frames, and a
                // driver reports an error if its link is down.
                self.warn_of_refusal(error);
                self.send_by_socket(stats);
            } else if waiting_since.get_or_insert_with(Instant::now).elapsed() < RING_TIMEOUT {
                // The driver's ring is full. Dropping here would hit emergencies like anything
                // else, while waiting leaves it to the engine to shed the lowest priority.
                std::thread::yield_now();
            } else {
                self.send_by_socket(stats);
            }
        }
        self.paths.clear();
    }

    /// Whether the end of the latest batch was not taken by the interface.
    pub(super) fn has_failed(&self) -> bool {
        self.failed.is_some()
    }

    fn note_success(&mut self) {
        self.failed = None;
        if std::mem::take(&mut self.has_warned) {
            tracing::info!("`xdp_interface` takes replicated frames again");
        }
    }

    fn warn_of_refusal(&mut self, error: Option<io::Error>) {
        if !std::mem::replace(&mut self.has_warned, true) {
            let cause = error.map_or("it cannot send XDP frames".into(), |error| error.to_string());
            tracing::warn!(
                "`xdp_interface` refuses replicated frames, so copies go by socket until it takes \
                 them again: {cause}"
            );
        }
    }

    /// Sends the rest of the batch one by one, so that a change to the link loses nothing. The
    /// caller does the same for a multicast frame.
    fn send_by_socket(&mut self, stats: &mut Stats) {
        let unsent = &self.paths[self.paths.len() - self.batch.len()..];
        for (payload, path) in self.batch.payloads().zip(unsent) {
            let Some(path) = path else { continue };
            if gso::send(&self.sockets, &[payload], path) {
                stats.sent += 1;
            } else {
                stats.count_drops(DropReason::SendFailed, 1);
            }
        }
        self.batch.clear();
        self.failed = Some(Clock::now());
    }
}
