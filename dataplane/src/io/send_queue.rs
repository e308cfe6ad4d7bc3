//! The copies that wait for the next system call. They need not have the same payload, so packets
//! that differ from leg to leg share a system call as well.

use std::net::IpAddr;
use std::ops::Range;

use crate::destination::{Path, SLICE_SIZE};
use crate::packet::MAX_DATAGRAM;

/// Up to a slice of UDP copies, in the order in which they must be sent.
pub(crate) struct SendQueue {
    /// The payloads, one after another. Copies of one payload share its bytes.
    payloads: Vec<u8>,
    /// The path of each copy, and where its payload lies.
    copies: Vec<(Path, Range<usize>)>,
    longest_payload: usize,
}

impl SendQueue {
    pub(crate) fn new() -> Self {
        Self {
            payloads: Vec::with_capacity(SLICE_SIZE * MAX_DATAGRAM),
            copies: Vec::with_capacity(SLICE_SIZE),
            longest_payload: 0,
        }
    }

    /// Adds a copy of `payload` for each path, until the queue is full. The other paths are left in
    /// the iterator.
    pub(crate) fn fill<'a>(&mut self, payload: &[u8], to: &mut impl Iterator<Item = &'a Path>) {
        let range = self.payloads.len()..self.payloads.len() + payload.len();
        let before = self.copies.len();
        self.copies.extend(to.take(SLICE_SIZE - before).map(|path| (*path, range.clone())));
        if self.copies.len() > before {
            self.payloads.extend_from_slice(payload);
            self.longest_payload = self.longest_payload.max(payload.len());
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.copies.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.copies.is_empty()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.copies.len() == SLICE_SIZE
    }

    pub(crate) fn longest_payload(&self) -> usize {
        self.longest_payload
    }

    pub(crate) fn has_copy_for(&self, host: IpAddr) -> bool {
        self.copies.iter().any(|(path, _)| path.address.ip() == host)
    }

    /// Takes out the copies whose path is not `wanted`.
    pub(crate) fn retain(&mut self, mut wanted: impl FnMut(&Path) -> bool) {
        self.copies.retain(|(path, _)| wanted(path));
    }

    /// Returns the path and the payload of each copy.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&Path, &[u8])> {
        self.copies.iter().map(|(path, range)| (path, &self.payloads[range.clone()]))
    }

    pub(crate) fn clear(&mut self) {
        self.payloads.clear();
        self.copies.clear();
        self.longest_payload = 0;
    }
}
