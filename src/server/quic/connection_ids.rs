//! Connection IDs that a router still recognises after a restart, so that it can reset them.

use std::time::Duration;

use quinn::{ConnectionId, ConnectionIdGenerator};
use quinn_proto::{HashedConnectionIdGenerator, InvalidCid};
use ring::hmac;

use super::port;
use crate::server::downlink::QuicThread;

/// An ID from before a restart that equals a new one reaches the new connection, so its client gets
/// no reset and waits for the idle timeout. With quinn's three random octets that happens in about
/// one restart in three among 1,000 clients. Five make it negligible.
const RANDOM_OCTETS: usize = 5;
pub(super) const ID_OCTETS: usize = 8;

/// Makes the IDs of one thread from random octets and a signature of them. It recognises those of
/// all threads, since a restart may change their number.
pub(super) struct SignedIds {
    key: hmac::Key,
    thread: QuicThread,
    threads: u16,
    /// Recognises the IDs of release 0.1.0, whose clients need a reset after an upgrade.
    earlier_release: HashedConnectionIdGenerator,
}

impl SignedIds {
    pub(super) fn new(secret: hmac::Tag, thread: QuicThread, threads: u16) -> Self {
        let earlier_key = u64::from_be_bytes(std::array::from_fn(|at| secret.as_ref()[at]));
        Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, secret.as_ref()),
            thread,
            threads,
            earlier_release: HashedConnectionIdGenerator::from_key(earlier_key),
        }
    }

    fn sign(&self, random: &[u8]) -> ConnectionId {
        let signed = [random, hmac::sign(&self.key, random).as_ref()].concat();
        ConnectionId::new(&signed[..ID_OCTETS])
    }
}

impl ConnectionIdGenerator for SignedIds {
    fn generate_cid(&mut self) -> ConnectionId {
        let mut random = [0; RANDOM_OCTETS];
        loop {
            if getrandom::fill(&mut random).is_err() {
                fastrand::fill(&mut random);
            }
            if port::thread_of([random[0], random[1]], self.threads) == self.thread {
                return self.sign(&random);
            }
        }
    }

    fn validate(&self, id: &ConnectionId) -> Result<(), InvalidCid> {
        if id.len() != ID_OCTETS {
            Err(InvalidCid)
        } else if self.sign(&id[..RANDOM_OCTETS]) == *id {
            Ok(())
        } else {
            self.earlier_release.validate(id)
        }
    }

    fn cid_len(&self) -> usize {
        ID_OCTETS
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn generator(secret: &[u8]) -> SignedIds {
        let secret = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), b"");
        SignedIds::new(secret, QuicThread(0), 1)
    }

    #[test]
    fn a_threads_ids_lead_back_to_it_and_are_known_to_a_router_with_fewer_threads() {
        let mut ids = SignedIds { thread: QuicThread(4), threads: 7, ..generator(b"ours") };
        for _ in 0..100 {
            let id = ids.generate_cid();
            assert_eq!(port::thread_of([id[0], id[1]], 7), QuicThread(4));
            assert!(generator(b"ours").validate(&id).is_ok());
        }
    }

    #[test]
    fn a_restarted_router_knows_its_old_ids_and_seldom_makes_them_again() {
        let mut before = generator(b"ours");
        let mut after = generator(b"ours");
        let old: HashSet<_> = (0..20_000).map(|_| before.generate_cid()).collect();
        assert!(old.iter().all(|id| after.validate(id).is_ok()));
        // Three random octets would give about 24 repeats, and five give 0.0004.
        assert!((0..20_000).filter(|_| old.contains(&after.generate_cid())).count() <= 1);
        assert!(after.validate(&before.earlier_release.generate_cid()).is_ok());
        assert!(generator(b"another's").validate(&before.generate_cid()).is_err());
    }
}
