//! The flows that a worker has sent to lately, each with its headers and next hop.
//!
//! A call's listeners are served in the same order every time. So flows lie in the order of their
//! first use, and each remembers which came after it: most copies then need no hash lookup, whose
//! cache misses would cost as much as writing the frame.

use std::hash::Hash;
use std::time::Duration;

use foldhash::HashMap;

use crate::time::Time;

const FIRST_SWEEP: usize = 4096;
/// Far longer than a round of all listeners takes, or flows in use would be forgotten in turn.
const BETWEEN_SWEEPS: Duration = Duration::from_secs(30);

struct Entry<K, W> {
    key: K,
    /// `None` while it is asked for, and where AF_XDP cannot serve.
    way: Option<W>,
    generation: u32,
    /// A guess, which is checked against the key.
    successor: u32,
    used: bool,
}

pub(super) struct Ways<K, W> {
    entries: Vec<Entry<K, W>>,
    places: HashMap<K, u32>,
    latest: usize,
    /// At this size, those that have not been used since the last sweep are forgotten.
    sweep_at: usize,
    swept: Time,
    clock: fn() -> Time,
}

impl<K: Clone + Eq + Hash, W> Ways<K, W> {
    pub(super) fn new(clock: fn() -> Time) -> Self {
        Self {
            entries: Vec::new(),
            places: HashMap::default(),
            latest: 0,
            sweep_at: FIRST_SWEEP,
            swept: clock(),
            clock,
        }
    }

    /// The way, if it is known. If it is not, or is of another generation, `ask` is to find it for
    /// the next copy, and tells whether it could ask.
    pub(super) fn get(
        &mut self,
        key: &K,
        generation: u32,
        ask: impl FnOnce() -> bool,
    ) -> Option<&W> {
        let Some(place) = self.find(key) else {
            if ask() {
                self.add(key, generation);
            }
            return None;
        };
        let entry = &mut self.entries[place];
        entry.used = true;
        if entry.generation != generation {
            entry.way = None;
            if ask() {
                entry.generation = generation;
            }
        }
        entry.way.as_ref()
    }

    fn find(&mut self, key: &K) -> Option<usize> {
        let mut place = self.entries.get(self.latest)?.successor as usize;
        if self.entries.get(place).is_none_or(|guess| guess.key != *key) {
            place = *self.places.get(key)? as usize;
            self.entries[self.latest].successor = place as u32;
        }
        self.latest = place;
        Some(place)
    }

    fn add(&mut self, key: &K, generation: u32) {
        if self.entries.len() >= self.sweep_at && (self.clock)().since(self.swept) >= BETWEEN_SWEEPS
        {
            self.swept = (self.clock)();
            self.entries.retain_mut(|entry| std::mem::take(&mut entry.used));
            self.places.clear();
            self.places.extend(self.entries.iter().map(|entry| entry.key.clone()).zip(0..));
            self.sweep_at = FIRST_SWEEP + self.entries.len() * 3 / 2;
        }
        self.latest = self.entries.len();
        self.places.insert(key.clone(), self.latest as u32);
        let successor = self.latest as u32 + 1;
        self.entries.push(Entry { key: key.clone(), way: None, generation, successor, used: true });
    }

    pub(super) fn learn(&mut self, key: &K, generation: u32, way: Option<W>) {
        if let Some(&place) = self.places.get(key) {
            let entry = &mut self.entries[place as usize];
            (entry.generation, entry.way) = (generation, way);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering};

    use super::*;

    /// A flow's way is its key. Returns whether it had to be asked for.
    fn use_flow(ways: &mut Ways<u32, u32>, key: u32, generation: u32) -> bool {
        let mut asked = false;
        let way = ways.get(&key, generation, || !std::mem::replace(&mut asked, true)).copied();
        assert_eq!(way, (!asked).then_some(key));
        ways.learn(&key, generation, Some(key));
        asked
    }

    #[test]
    fn a_way_is_asked_for_once_in_a_generation_whatever_the_order() {
        const FLOWS: u32 = 20_011;
        let mut ways = Ways::new(Time::default);
        for generation in 0..2 {
            let used = [1, 1, 7]
                .into_iter()
                .flat_map(|step| (0..FLOWS).map(move |nth| nth * step % FLOWS));
            assert_eq!(
                used.filter(|&key| use_flow(&mut ways, key, generation)).count(),
                FLOWS as usize
            );
        }
    }

    #[test]
    fn flows_that_have_ended_are_forgotten_and_one_in_use_is_not() {
        static MINUTES: AtomicU64 = AtomicU64::new(0);
        let mut ways = Ways::new(|| Time(MINUTES.fetch_add(1, Ordering::Relaxed) * 60_000_000_000));
        use_flow(&mut ways, 0, 0);
        for key in 1..200_000 {
            assert!(use_flow(&mut ways, key, 0) && !use_flow(&mut ways, 0, 0));
        }
        assert!(ways.entries.len() < 8 * FIRST_SWEEP, "{}", ways.entries.len());
    }
}
