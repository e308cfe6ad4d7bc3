//! The frames that a worker has queued, in memory that it shares with the kernel's programs.

use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;

use super::tap::Tap;
use crate::ids::WorkerId;
use crate::io::mapping::Mapping;
use crate::io::xdp::frame::{MAX_FRAME_LEN, Mac, Payload, Template};

// These constants and the layouts below must match those in programs.c.
pub(super) const MAX_FRAMES: usize = 64;
const RECORD_ALIGNMENT: usize = 8;
const RECORD_HEADER_LEN: usize = size_of::<RecordHeader>();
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
    has_stopped: u32,
    padding: u32,
}

/// The fields of `struct record` that come before the frame.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct RecordHeader {
    len: u16,
    /// How many octets of the frame follow. It is either all or only the headers, in which case the
    /// payload is the trigger's.
    stored_len: u16,
    headers_len: u16,
}

/// What became of a batch.
pub(super) struct Outcome {
    /// How many clones the kernel made for the outgoing interface.
    pub(super) cloned: usize,
    /// How many frames the driver took. They are always the first ones.
    pub(super) sent: usize,
    pub(super) error: Option<io::Error>,
}

/// One worker's entry of the map `batches`. The programs touch it only during [`Self::send`].
pub(super) struct Batch {
    mapping: Mapping,
    /// The offset of this worker's entry in the mapping.
    start: usize,
    /// How many frames have yet to be sent.
    frames: usize,
    /// The offsets of those frames' records.
    unsent: Range<usize>,
    longest: usize,
    /// Where the trigger holds the payload whose copies are being queued, if it does.
    shared_payload_at: Option<usize>,
    /// The worker's number and the number of frames, in the place of the first frame's headers, and
    /// then that frame's payload. It is sent with the length of the longest frame.
    trigger: Box<[u8; MAX_FRAME_LEN]>,
}

impl Batch {
    /// Maps a worker's entry, of which there must be only one `Batch` at a time.
    pub(super) fn map(batches: BorrowedFd<'_>, worker: WorkerId) -> io::Result<Self> {
        let start = worker.index() * BATCH_SIZE;
        let mapping = Mapping::shared(batches, 0, start + BATCH_SIZE)?;
        let mut trigger = Box::new([0; MAX_FRAME_LEN]);
        trigger[..4].copy_from_slice(&u32::from(worker.0).to_ne_bytes());
        Ok(Self {
            mapping,
            start,
            frames: 0,
            unsent: 0..0,
            longest: 0,
            shared_payload_at: None,
            trigger,
        })
    }

    /// Returns the two parts of the record at this offset, of which the second may overlap the next
    /// records.
    fn record(&self, offset: usize) -> (*mut RecordHeader, *mut [u8; MAX_FRAME_LEN]) {
        assert!(offset + RECORD_HEADER_LEN + MAX_FRAME_LEN <= RECORDS_LEN);
        let start = self.start + size_of::<Progress>() + offset;
        (self.mapping.at(start, 1), self.mapping.at(start + RECORD_HEADER_LEN, 1))
    }

    /// Says that the next frames have another payload than those before.
    pub(super) fn begin_payload(&mut self) {
        self.shared_payload_at = None;
    }

    /// Adds a frame of at most [`MAX_FRAME_LEN`] to a batch that has fewer than [`MAX_FRAMES`].
    #[inline]
    pub(super) fn push(&mut self, template: &Template, next_hop: Mac, payload: Payload<'_>) {
        let headers_len = template.frame_len(0);
        let len = headers_len + payload.bytes.len();
        if self.frames == 0 {
            self.trigger[headers_len..len].copy_from_slice(payload.bytes);
            self.shared_payload_at = Some(headers_len);
        }
        let (header, frame) = self.record(self.unsent.end);
        // SAFETY: both are within the mapping and aligned, any octets are valid for them, and only
        // this worker uses them outside `send`.
        let (header, frame) = unsafe { (&mut *header, &mut *frame) };
        let stored_len = if self.shared_payload_at == Some(headers_len) {
            template.write_headers(frame, next_hop, payload);
            headers_len
        } else {
            template.write(frame, next_hop, payload);
            len
        };
        *header = RecordHeader {
            len: len as u16,
            stored_len: stored_len as u16,
            headers_len: headers_len as u16,
        };
        self.frames += 1;
        self.unsent.end += record_len(stored_len);
        self.longest = self.longest.max(len);
    }

    /// Has the kernel send the frames, and removes those that the driver took.
    pub(super) fn send(&mut self, tap: &Tap) -> Outcome {
        let progress = self.mapping.at::<Progress>(self.start, 1);
        self.trigger[4..8].copy_from_slice(&(self.frames as u32).to_ne_bytes());
        let start = Progress { next: self.unsent.start as u32, ..Progress::default() };
        // SAFETY: the structure is aligned and within the mapping, and no program runs on it now.
        unsafe { progress.write_volatile(start) };
        let written = tap.write(&self.trigger[..self.longest.max(MIN_TRIGGER_LEN)]);
        // SAFETY: as above. The programs ran on this thread, inside the write.
        let Progress { cloned, sent, error, .. } = unsafe { progress.read_volatile() };
        let sent = self.frames.min(sent as usize);
        self.remove_first(sent);
        let from_driver = (error != 0).then(|| io::Error::from_raw_os_error(error.wrapping_neg()));
        Outcome { cloned: cloned as usize, sent, error: written.err().or(from_driver) }
    }

    fn remove_first(&mut self, frames: usize) {
        if frames == self.frames {
            return self.clear();
        }
        for _ in 0..frames {
            // SAFETY: as in `push`.
            let header = unsafe { *self.record(self.unsent.start).0 };
            self.unsent.start += record_len(header.stored_len.into());
        }
        self.frames -= frames;
    }

    pub(super) fn len(&self) -> usize {
        self.frames
    }

    /// Returns the payload of each frame.
    pub(super) fn payloads(&self) -> impl Iterator<Item = &[u8]> {
        let mut offset = self.unsent.start;
        (0..self.frames).map(move |_| {
            let (header, frame) = self.record(offset);
            // SAFETY: as in `push`, and nothing writes to them while the batch is borrowed.
            let (header, frame) = unsafe { (*header, &*frame) };
            offset += record_len(header.stored_len.into());
            let source = if header.stored_len == header.len { frame } else { &*self.trigger };
            &source[header.headers_len.into()..header.len.into()]
        })
    }

    pub(super) fn clear(&mut self) {
        self.frames = 0;
        self.unsent = 0..0;
        self.longest = 0;
    }
}

fn record_len(stored_len: usize) -> usize {
    (RECORD_HEADER_LEN + stored_len).next_multiple_of(RECORD_ALIGNMENT)
}
