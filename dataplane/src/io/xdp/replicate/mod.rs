//! Replication in the kernel: a batch of frames leaves in one system call, and no socket buffer is
//! built for any of them.
//!
//! 1. A worker writes up to 64 finished frames into its *batch*, which it shares with the kernel.
//! 2. It writes one *trigger* frame to the router's own tap device, whose XDP program has the
//!    kernel clone it once for each frame of the batch.
//! 3. On each clone's way to the outgoing interface, a second program overwrites it with the
//!    batch's next frame.
//! 4. A third program, on a tracepoint, notes how many frames the driver took.
//!
//! All this ends inside the `write`. Nothing is attached to the outgoing interface, and the tap
//! device and the programs exist only while the process holds their descriptors.

mod batch;
mod programs;
mod tap;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use self::batch::{Batch, MAX_FRAMES, Outcome};
pub(super) use self::programs::Programs;
use super::frame::MAX_FRAME_LEN;
use crate::destination::Path;
use crate::ids::WorkerId;
use crate::io::{Clock, Sockets, gso};
use crate::stats::{DropReason, Stats};
use crate::time::Time;

/// How long a worker sends by socket after the interface has refused a whole batch.
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// What is needed to send a queued frame's payload by socket instead.
#[derive(Clone, Copy)]
pub(super) struct Fallback {
    /// The frame's path, or `None` for multicast.
    pub(super) path: Option<Path>,
    pub(super) payload_len: usize,
}

/// One worker's queue of frames.
pub(super) struct Replicator {
    programs: Arc<Programs>,
    sockets: Arc<Sockets>,
    batch: Batch,
    /// One entry for each frame of the batch.
    fallbacks: Vec<Fallback>,
    /// When the interface last refused a batch, unless it has taken one since.
    refused: Option<Time>,
}

impl Replicator {
    pub(super) fn new(
        worker: WorkerId,
        programs: Arc<Programs>,
        sockets: Arc<Sockets>,
    ) -> io::Result<Self> {
        let batch = programs.batch(worker)?;
        let fallbacks = Vec::with_capacity(MAX_FRAMES);
        Ok(Self { programs, sockets, batch, fallbacks, refused: None })
    }

    /// Whether frames should be queued. They should not for a while after a refusal.
    pub(super) fn is_usable(&self) -> bool {
        self.refused.is_none_or(|refused| Clock::now().since(refused) >= RETRY_INTERVAL)
    }

    /// Queues a frame of `len` octets, at most [`MAX_FRAME_LEN`], which `write` fills.
    pub(super) fn push(
        &mut self,
        len: usize,
        write: impl FnOnce(&mut [u8]),
        fallback: Fallback,
        stats: &mut Stats,
    ) {
        if self.fallbacks.len() == MAX_FRAMES {
            self.flush(stats);
        }
        write(self.batch.push(len.min(MAX_FRAME_LEN)));
        self.fallbacks.push(fallback);
    }

    /// Sends the queued frames, and counts each as sent or dropped.
    pub(super) fn flush(&mut self, stats: &mut Stats) {
        if self.fallbacks.is_empty() {
            return;
        }
        let Outcome { cloned, sent, error } = self.batch.send(self.programs.tap());
        // The kernel clones nothing for an interface that cannot send XDP frames, or is gone. A
        // driver reports an error if its link is down, but only a short count if its ring is full.
        if sent == 0 && (cloned == 0 || error.is_some()) {
            self.note_refusal(error);
            self.send_by_socket(stats);
        } else {
            if self.refused.take().is_some() {
                tracing::info!("`xdp_interface` takes replicated frames again");
            }
            stats.sent += sent as u64;
            stats.xdp += sent as u64;
            let is_ring_full = error.is_none() && cloned >= self.fallbacks.len();
            let reason =
                if is_ring_full { DropReason::XdpRingFull } else { DropReason::SendFailed };
            stats.count_drops(reason, self.fallbacks.len().saturating_sub(sent) as u64);
        }
        self.batch.clear();
        self.fallbacks.clear();
    }

    fn note_refusal(&mut self, error: Option<io::Error>) {
        if self.refused.replace(Clock::now()).is_none() {
            let cause = error.map_or("it cannot send XDP frames".into(), |error| error.to_string());
            tracing::warn!(
                "`xdp_interface` refuses replicated frames, so copies go by socket until it takes \
                 them again: {cause}"
            );
        }
    }

    /// Sends the payloads of a refused batch one by one, so that a change to the link loses none.
    /// The caller does the same for a multicast frame.
    fn send_by_socket(&self, stats: &mut Stats) {
        for (frame, fallback) in self.batch.frames().zip(&self.fallbacks) {
            let Some(path) = &fallback.path else { continue };
            let payload = &frame[frame.len().saturating_sub(fallback.payload_len)..];
            if gso::send(&self.sockets, &[payload], path) {
                stats.sent += 1;
            } else {
                stats.count_drops(DropReason::SendFailed, 1);
            }
        }
    }
}
