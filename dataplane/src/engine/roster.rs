//! A list of recipients that is sent to in slices, and may change between two slices.

use std::ops::Range;

use foldhash::HashMap;

use super::Destination;
use crate::ids::LegId;

const SHORT: usize = 32;

/// Joining and leaving take constant time. A pass serves everyone who was there when it began and
/// still is, exactly once.
#[derive(Debug, Default)]
pub(super) struct Roster {
    /// Kept dense, so that a slice goes to the kernel as it is.
    destinations: Vec<Destination>,
    legs: Vec<LegId>,
    /// Empty while the list is short enough to search.
    slots: HashMap<LegId, usize>,
    /// The slots that the current pass has yet to serve.
    unserved: Range<usize>,
}

impl Roster {
    /// Adds `leg`, changes its address, or with `None` removes it.
    pub(super) fn set(&mut self, leg: LegId, destination: Option<Destination>) {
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
                if self.legs.len() > SHORT || !self.slots.is_empty() {
                    let indexed = self.slots.len();
                    self.slots.extend(self.legs[indexed..].iter().copied().zip(indexed..));
                }
                self.destinations.push(destination);
            }
            (None, None) => {}
        }
    }

    fn slot(&self, leg: LegId) -> Option<usize> {
        match self.slots.is_empty() {
            true => self.legs.iter().position(|it| *it == leg),
            false => self.slots.get(&leg).copied(),
        }
    }

    /// The list is [served, unserved, joined since]. The gap moves to the end by way of each
    /// boundary, so that nobody changes part.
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

    fn fill(&mut self, gap: usize, from: usize) -> usize {
        self.legs.swap(gap, from);
        self.destinations.swap(gap, from);
        self.slots.entry(self.legs[gap]).and_modify(|slot| *slot = gap);
        from
    }

    /// Starts a pass over everyone, in place of any that is under way.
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

    pub(super) fn next_legs(&mut self, limit: usize) -> &[LegId] {
        let slice = self.advance(limit);
        &self.legs[slice]
    }

    fn advance(&mut self, limit: usize) -> Range<usize> {
        let slice = self.unserved.start..self.unserved.end.min(self.unserved.start + limit);
        self.unserved.start = slice.end;
        slice
    }

    /// The next recipients of the pass, at most `limit`: those before `except`, and those after.
    pub(super) fn next(&mut self, limit: usize, except: Option<LegId>) -> [&[Destination]; 2] {
        let slice = self.advance(limit);
        let skipped = self.legs[slice.clone()].iter().position(|leg| Some(*leg) == except);
        let destinations = &self.destinations[slice];
        skipped.map_or([destinations, &[]], |at| [&destinations[..at], &destinations[at + 1..]])
    }
}
