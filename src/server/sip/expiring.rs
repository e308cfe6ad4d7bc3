//! A map whose entries are forgotten after a fixed time, or the oldest first if it is full.

use std::collections::VecDeque;
use std::hash::Hash;
use std::time::Duration;

use foldhash::HashMap;
use tokio::time::Instant;

pub(super) struct ExpiringMap<K, V> {
    entries: HashMap<K, (Instant, V)>,
    /// When each key was inserted. A key that was inserted again has outdated items here.
    order: VecDeque<(Instant, K)>,
    lifetime: Duration,
    capacity: usize,
}

impl<K: Clone + Eq + Hash, V> ExpiringMap<K, V> {
    pub(super) fn new(lifetime: Duration, capacity: usize) -> Self {
        Self { entries: HashMap::default(), order: VecDeque::new(), lifetime, capacity }
    }

    /// Inserts or replaces an entry, whose lifetime begins now.
    pub(super) fn insert(&mut self, key: K, value: V) {
        if self.order.len() >= self.capacity {
            self.remove_oldest();
        }
        let now = Instant::now();
        self.order.push_back((now, key.clone()));
        self.entries.insert(key, (now, value));
    }

    pub(super) fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(_, value)| value)
    }

    pub(super) fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key).map(|(_, value)| value)
    }

    pub(super) fn is_full(&self) -> bool {
        self.order.len() >= self.capacity
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Forgets the entries whose time is over.
    pub(super) fn sweep(&mut self) {
        while self.order.front().is_some_and(|(at, _)| at.elapsed() >= self.lifetime) {
            self.remove_oldest();
        }
        if self.order.is_empty() {
            self.order.shrink_to_fit();
            self.entries.shrink_to_fit();
        }
    }

    fn remove_oldest(&mut self) {
        if let Some((at, key)) = self.order.pop_front()
            && self.entries.get(&key).is_some_and(|(inserted, _)| *inserted == at)
        {
            self.entries.remove(&key);
        }
    }
}
