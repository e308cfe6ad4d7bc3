//! A cache of the flows that a worker has lately sent to, each with its headers and next hop.
//!
//! A call's listeners are served in the same order every time. So the entries are stored in order
//! of first use, and each remembers which one was used after it. Most copies then need no hash
//! lookup, whose cache misses would cost as much as writing the frame.

use std::hash::Hash;
use std::time::Duration;

use foldhash::HashMap;

use crate::time::Time;

/// The cache is not swept for unused flows until it has this many entries.
const MIN_SWEEP_SIZE: usize = 4096;
/// The least time between sweeps. It must be far longer than a round of all listeners takes, or
/// flows that are in use would be evicted.
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
/// How often the route of a flow with large packets is looked up again. The kernel learns a path's
/// MTU from ICMP and later forgets it, and announces neither.
const MTU_CHECK_INTERVAL: Duration = Duration::from_millis(400);

struct Entry<K, W> {
    key: K,
    /// The flow's route. This is `None` while a query is pending, and if XDP cannot serve the flow.
    route: Option<W>,
    generation: u32,
    /// When the route was last requested for the sake of its MTU.
    mtu_checked: Time,
    /// The index of the entry that is likely to be used next. The guess is checked against the key.
    successor: u32,
    /// Whether the flow has been used since the last sweep.
    used: bool,
}

pub(super) struct FlowCache<K, W> {
    entries: Vec<Entry<K, W>>,
    indexes: HashMap<K, u32>,
    /// The index of the entry that was used last.
    latest: usize,
    /// The size at which the flows that have not been used since the last sweep are evicted.
    sweep_at: usize,
    swept: Time,
    clock: fn() -> Time,
}

impl<K: Clone + Eq + Hash, W> FlowCache<K, W> {
    pub(super) fn new(clock: fn() -> Time) -> Self {
        Self {
            entries: Vec::new(),
            indexes: HashMap::default(),
            latest: 0,
            sweep_at: MIN_SWEEP_SIZE,
            swept: clock(),
            clock,
        }
    }

    /// Returns a flow's route if it is cached for this generation. Otherwise calls `ask`, which is
    /// to request the route for later copies and return whether the request was queued.
    ///
    /// `large_packet_at` is the current time if the packet could exceed the path's MTU. The route is
    /// then requested again now and then, and stays in use meanwhile.
    pub(super) fn get(
        &mut self,
        key: &K,
        generation: u32,
        large_packet_at: Option<Time>,
        ask: impl FnOnce() -> bool,
    ) -> Option<&W> {
        let Some(index) = self.find(key) else {
            if ask() {
                self.add(key, generation);
            }
            return None;
        };
        let entry = &mut self.entries[index];
        entry.used = true;
        if entry.generation != generation {
            entry.route = None;
            if ask() {
                entry.generation = generation;
            }
        } else if let Some(now) = large_packet_at
            && entry.route.is_some()
            && now.since(entry.mtu_checked) >= MTU_CHECK_INTERVAL
            && ask()
        {
            entry.mtu_checked = now;
        }
        entry.route.as_ref()
    }

    fn find(&mut self, key: &K) -> Option<usize> {
        let mut index = self.entries.get(self.latest)?.successor as usize;
        if self.entries.get(index).is_none_or(|guess| guess.key != *key) {
            index = *self.indexes.get(key)? as usize;
            self.entries[self.latest].successor = index as u32;
        }
        self.latest = index;
        Some(index)
    }

    fn add(&mut self, key: &K, generation: u32) {
        if self.entries.len() >= self.sweep_at && (self.clock)().since(self.swept) >= SWEEP_INTERVAL
        {
            self.swept = (self.clock)();
            self.entries.retain_mut(|entry| std::mem::take(&mut entry.used));
            self.indexes.clear();
            self.indexes.extend(self.entries.iter().map(|entry| entry.key.clone()).zip(0..));
            self.sweep_at = MIN_SWEEP_SIZE + self.entries.len() * 3 / 2;
        }
        self.latest = self.entries.len();
        self.indexes.insert(key.clone(), self.latest as u32);
        let successor = self.latest as u32 + 1;
        self.entries.push(Entry {
            key: key.clone(),
            route: None,
            generation,
            mtu_checked: Time::default(),
            successor,
            used: true,
        });
    }

    pub(super) fn store(&mut self, key: &K, generation: u32, route: Option<W>) {
        if let Some(&index) = self.indexes.get(key) {
            let entry = &mut self.entries[index as usize];
            entry.generation = generation;
            entry.route = route;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering};

    use super::*;

    /// Looks up a flow whose route is its own key, and returns whether the route had to be
    /// requested.
    fn use_flow(flow_cache: &mut FlowCache<u32, u32>, key: u32, generation: u32) -> bool {
        let mut asked = false;
        let route = flow_cache
            .get(&key, generation, None, || !std::mem::replace(&mut asked, true))
            .copied();
        assert_eq!(route, (!asked).then_some(key));
        flow_cache.store(&key, generation, Some(key));
        asked
    }

    #[test]
    fn a_route_is_requested_once_in_a_generation_whatever_the_order() {
        const FLOWS: u32 = 20_011;
        let mut flow_cache = FlowCache::new(Time::default);
        for generation in 0..2 {
            let used = [1, 1, 7]
                .into_iter()
                .flat_map(|step| (0..FLOWS).map(move |nth| nth * step % FLOWS));
            assert_eq!(
                used.filter(|&key| use_flow(&mut flow_cache, key, generation)).count(),
                FLOWS as usize
            );
        }
    }

    #[test]
    fn only_large_packets_have_their_route_requested_again_and_it_stays_in_use() {
        let mut flow_cache = FlowCache::new(Time::default);
        use_flow(&mut flow_cache, 7, 0);
        let mut requests_in_two_seconds = |is_large: bool| {
            let mut requests = 0;
            for packet in 1..=100 {
                let now = Time::default() + Duration::from_millis(20) * packet;
                let ask = || {
                    requests += 1;
                    true
                };
                assert_eq!(flow_cache.get(&7, 0, is_large.then_some(now), ask), Some(&7));
            }
            requests
        };
        assert_eq!(requests_in_two_seconds(false), 0);
        assert_eq!(requests_in_two_seconds(true), 5);
    }

    #[test]
    fn flows_that_have_ended_are_forgotten_and_one_in_use_is_not() {
        static MINUTES: AtomicU64 = AtomicU64::new(0);
        let mut flow_cache =
            FlowCache::new(|| Time(MINUTES.fetch_add(1, Ordering::Relaxed) * 60_000_000_000));
        use_flow(&mut flow_cache, 0, 0);
        for key in 1..200_000 {
            assert!(use_flow(&mut flow_cache, key, 0) && !use_flow(&mut flow_cache, 0, 0));
        }
        assert!(flow_cache.entries.len() < 8 * MIN_SWEEP_SIZE, "{}", flow_cache.entries.len());
    }
}
