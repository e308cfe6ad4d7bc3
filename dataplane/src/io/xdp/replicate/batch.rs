//! The frames that a worker has queued, in memory that it shares with the kernel's programs.

use std::io;
use std::os::fd::BorrowedFd;

use super::tap::Tap;
use crate::ids::WorkerId;
use crate::io::mapping::Mapping;
use crate::io::xdp::frame::MAX_FRAME_LEN;

// These constants and the layouts below must match those in programs.c.
pub(super) const MAX_FRAMES: usize = 64;
const RECORD_ALIGNMENT: usize = 8;
/// A record is its frame's length as a `u32`, four octets of padding, and the frame.
const RECORD_HEADER_LEN: usize = 8;
const RECORDS_LEN: usize = MAX_FRAMES * (RECORD_HEADER_LEN + MAX_FRAME_LEN);
/// The size of one worker's entry in the map `batches`.
const BATCH_SIZE: usize = size_of::<Progress>() + RECORDS_LEN;
/// The tap device takes nothing shorter than an Ethernet header.
const MIN_TRIGGER_LEN: usize = 14;

/// The fields at the start of `struct batch`, which the programs write.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Progress {
    cloned: u32,
    next: u32,
    sent: u32,
    error: i32,
}

/// What became of a batch.
pub(super) struct Outcome {
    /// How many clones the kernel made for the outgoing interface.
    pub(super) cloned: usize,
    /// How many frames the driver took.
    pub(super) sent: usize,
    pub(super) error: Option<io::Error>,
}

/// One worker's entry of the map `batches`. The programs touch it only during [`Self::send`].
pub(super) struct Batch {
    mapping: Mapping,
    /// The offset of this worker's entry in the mapping.
    start: usize,
    frames: usize,
    /// How many octets of records have been written.
    used: usize,
    longest: usize,
    /// The worker's number and the number of frames, padded to the length of the longest frame.
    trigger: Box<[u8; MAX_FRAME_LEN]>,
}

impl Batch {
    /// Maps a worker's entry, of which there must be only one `Batch` at a time.
    pub(super) fn map(batches: BorrowedFd<'_>, worker: WorkerId) -> io::Result<Self> {
        let start = worker.index() * BATCH_SIZE;
        let mapping = Mapping::shared(batches, 0, start + BATCH_SIZE)?;
        let mut trigger = Box::new([0; MAX_FRAME_LEN]);
        trigger[..4].copy_from_slice(&u32::from(worker.0).to_ne_bytes());
        Ok(Self { mapping, start, frames: 0, used: 0, longest: 0, trigger })
    }

    fn records(&self) -> *mut u8 {
        self.mapping.at(self.start + size_of::<Progress>(), RECORDS_LEN)
    }

    /// Adds a frame, and returns it for the caller to fill. The batch must have fewer than
    /// [`MAX_FRAMES`], and `len` must be at most [`MAX_FRAME_LEN`].
    pub(super) fn push(&mut self, len: usize) -> &mut [u8] {
        // SAFETY: the range is within the mapping, and only this worker uses it outside `send`.
        let records = unsafe { std::slice::from_raw_parts_mut(self.records(), RECORDS_LEN) };
        let (header, rest) = records[self.used..].split_at_mut(RECORD_HEADER_LEN);
        header[..4].copy_from_slice(&(len as u32).to_ne_bytes());
        self.frames += 1;
        self.used += record_len(len);
        self.longest = self.longest.max(len);
        &mut rest[..len]
    }

    /// Has the kernel send the frames. They stay in the batch until it is cleared.
    pub(super) fn send(&mut self, tap: &Tap) -> Outcome {
        let progress = self.mapping.at::<Progress>(self.start, 1);
        self.trigger[4..8].copy_from_slice(&(self.frames as u32).to_ne_bytes());
        // SAFETY: the structure is aligned and within the mapping, and no program runs on it now.
        unsafe { progress.write_volatile(Progress::default()) };
        let written = tap.write(&self.trigger[..self.longest.max(MIN_TRIGGER_LEN)]);
        // SAFETY: as above. The programs ran on this thread, inside the write.
        let Progress { cloned, sent, error, .. } = unsafe { progress.read_volatile() };
        let from_driver = (error != 0).then(|| io::Error::from_raw_os_error(error.wrapping_neg()));
        Outcome {
            cloned: cloned as usize,
            sent: sent as usize,
            error: written.err().or(from_driver),
        }
    }

    pub(super) fn frames(&self) -> impl Iterator<Item = &[u8]> {
        // SAFETY: the range is within the mapping, and only this worker uses it outside `send`.
        let mut records = unsafe { std::slice::from_raw_parts(self.records(), self.used) };
        std::iter::from_fn(move || {
            let len = u32::from_ne_bytes(*records.first_chunk()?) as usize;
            let (record, rest) = records.split_at_checked(record_len(len))?;
            records = rest;
            record.get(RECORD_HEADER_LEN..RECORD_HEADER_LEN + len)
        })
    }

    pub(super) fn clear(&mut self) {
        self.frames = 0;
        self.used = 0;
        self.longest = 0;
    }
}

fn record_len(frame_len: usize) -> usize {
    (RECORD_HEADER_LEN + frame_len).next_multiple_of(RECORD_ALIGNMENT)
}
