//! A list of recipients that is sent to in slices, and may change between two slices.

use std::ops::Range;

use foldhash::HashMap;

use crate::destination::Destination;
use crate::ids::LegId;

/// A list up to this length is searched linearly, and needs no index.
const MAX_UNINDEXED: usize = 32;

/// A list of legs and their destinations. Adding and removing take constant time.
///
/// A *pass* sends one packet to the list. It serves exactly once every leg that was on the list
/// when the pass began and still is.
#[derive(Debug)]
pub(super) struct RecipientList<D = Destination> {
    /// The destinations are contiguous, so that a slice of them can go to the back end without a
    /// copy.
    destinations: Vec<D>,
    /// The leg of each destination.
    legs: Vec<LegId>,
    /// The index of each leg. The map stays empty while the list is short enough to search.
    slots: HashMap<LegId, usize>,
    /// The slots that the current pass has yet to serve.
    unserved: Range<usize>,
}

impl<D> Default for RecipientList<D> {
    fn default() -> Self {
        Self {
            destinations: Vec::new(),
            legs: Vec::new(),
            slots: HashMap::default(),
            unserved: 0..0,
        }
    }
}

impl<D> RecipientList<D> {
    /// Adds `leg`, changes its destination, or with `None` removes it.
    pub(super) fn set(&mut self, leg: LegId, destination: Option<D>) {
        match (self.slot(leg), destination) {
            (Some(slot), Some(destination)) => self.destinations[slot] = destination,
            (Some(slot), None) => self.remove(leg, slot),
            (None, Some(destination)) => {
                // Doubling would leave most of the many small calls half empty.
                if self.legs.len() == self.legs.capacity() {
                    self.legs.reserve_exact(2 + self.legs.len() / 4);
                    self.destinations.reserve_exact(self.legs.capacity() - self.legs.len());
                }
                self.legs.push(leg);
                if self.legs.len() > MAX_UNINDEXED || !self.slots.is_empty() {
                    let indexed = self.slots.len();
                    self.slots.extend(self.legs[indexed..].iter().copied().zip(indexed..));
                }
                self.destinations.push(destination);
            }
            (None, None) => {}
        }
    }

    fn slot(&self, leg: LegId) -> Option<usize> {
        if self.slots.is_empty() {
            self.legs.iter().position(|other| *other == leg)
        } else {
            self.slots.get(&leg).copied()
        }
    }

    /// Removes the leg at index `gap`. The list has three parts: served, unserved, and added since
    /// the pass began. The gap is moved to the end by way of each boundary, so that no other leg
    /// changes part.
    fn remove(&mut self, leg: LegId, mut gap: usize) {
        if gap < self.unserved.start {
            self.unserved.start -= 1;
            gap = self.fill(gap, self.unserved.start);
        }
        if gap < self.unserved.end {
            self.unserved.end -= 1;
            gap = self.fill(gap, self.unserved.end);
        }
        self.fill(gap, self.legs.len() - 1);
        self.legs.pop();
        self.destinations.pop();
        self.slots.remove(&leg);
    }

    /// Moves the entry at `from` into the gap, and returns where the gap is now.
    fn fill(&mut self, gap: usize, from: usize) -> usize {
        self.legs.swap(gap, from);
        self.destinations.swap(gap, from);
        self.slots.entry(self.legs[gap]).and_modify(|slot| *slot = gap);
        from
    }

    /// Starts a new pass, abandoning any that is under way.
    pub(super) fn begin(&mut self) {
        self.unserved = 0..self.legs.len();
    }

    pub(super) fn len(&self) -> usize {
        self.legs.len()
    }

    pub(super) fn has(&self, leg: LegId) -> bool {
        self.slot(leg).is_some()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.legs.is_empty()
    }

    pub(super) fn unserved(&self) -> usize {
        self.unserved.len()
    }

    /// Returns the next legs of the pass, at most `limit` of them.
    pub(super) fn next_legs(&mut self, limit: usize) -> &[LegId] {
        let slice = self.advance(limit);
        &self.legs[slice]
    }

    /// Returns the next legs of the pass with their destinations, at most `limit` of them.
    pub(super) fn next_with_legs(&mut self, limit: usize) -> (&[LegId], &[D]) {
        let slice = self.advance(limit);
        (&self.legs[slice.clone()], &self.destinations[slice])
    }

    fn advance(&mut self, limit: usize) -> Range<usize> {
        let slice = self.unserved.start..self.unserved.end.min(self.unserved.start + limit);
        self.unserved.start = slice.end;
        slice
    }
}

impl RecipientList {
    /// Returns the next destinations of the pass, at most `limit` of them, as the part before
    /// `except` and the part after it.
    pub(super) fn next(&mut self, limit: usize, except: Option<LegId>) -> [&[Destination]; 2] {
        let slice = self.advance(limit);
        let skipped = self.legs[slice.clone()].iter().position(|leg| Some(*leg) == except);
        let destinations = &self.destinations[slice];
        match skipped {
            Some(at) => [&destinations[..at], &destinations[at + 1..]],
            None => [destinations, &[]],
        }
    }
}
