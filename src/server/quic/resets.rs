//! Brings a peer's stateless reset to the thread that has its connection.
//!
//! A reset has random octets in place of a connection ID (RFC 9000 10.3), so the kernel gives it to
//! any thread. Without this, a trunk would often notice its partner's restart only by a timeout.

use std::io::IoSliceMut;
use std::task::{Context, Poll};

use bytes::Bytes;
use quinn::udp::RecvMeta;
use quinn::{ConnectionId, ConnectionIdGenerator};
use tokio::sync::mpsc;

use super::connection_ids::{ID_OCTETS, SignedIds};
use super::port::{ID_IN_SHORT_HEADER, LONG_HEADER};

/// The shortest packet that can be a reset.
const MIN_RESET_OCTETS: usize = 21;
/// The most packets that wait for one thread. A peer repeats a reset that is lost.
const CAPACITY: usize = 64;

struct Candidate {
    packet: Bytes,
    meta: RecvMeta,
}

/// One thread's means of exchanging the packets that may be resets with the other threads.
pub(super) struct ResetExchange {
    ids: SignedIds,
    others: Vec<mpsc::Sender<Candidate>>,
    inbox: mpsc::Receiver<Candidate>,
}

impl ResetExchange {
    /// Connects threads with each other. Each is given by the IDs that it makes.
    pub(super) fn among(threads: Vec<SignedIds>) -> Vec<Self> {
        let (senders, inboxes): (Vec<_>, Vec<_>) =
            threads.iter().map(|_| mpsc::channel(CAPACITY)).unzip();
        let exchange = |(index, (ids, inbox))| {
            let mut others = senders.clone();
            others.remove(index);
            Self { ids, others, inbox }
        };
        threads.into_iter().zip(inboxes).enumerate().map(exchange).collect()
    }

    /// Copies a packet from the network to the other threads, if it may be a reset.
    pub(super) fn share(&self, packet: &[u8], meta: RecvMeta) {
        if self.others.is_empty() || packet.len() < MIN_RESET_OCTETS || packet[0] & LONG_HEADER != 0
        {
            return;
        }
        let id = ConnectionId::new(&packet[ID_IN_SHORT_HEADER..][..ID_OCTETS]);
        if self.ids.validate(&id).is_err() {
            let packet = Bytes::copy_from_slice(packet);
            for thread in &self.others {
                let _ = thread.try_send(Candidate { packet: packet.clone(), meta });
            }
        }
    }

    /// Fills the first of the `buffers` with packets from other threads, and returns how many.
    pub(super) fn receive(
        &mut self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> usize {
        let mut count = 0;
        for (buffer, meta) in buffers.iter_mut().zip(metas) {
            let Poll::Ready(Some(candidate)) = self.inbox.poll_recv(context) else { break };
            // All threads have buffers of the same size.
            buffer[..candidate.packet.len()].copy_from_slice(&candidate.packet);
            *meta = candidate.meta;
            count += 1;
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use ring::hmac;

    use super::*;
    use crate::server::downlink::QuicThread;

    #[test]
    fn only_a_packet_without_one_of_our_ids_goes_to_the_other_threads() {
        let secret = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, b"ours"), b"");
        let ids = |thread| SignedIds::new(secret, QuicThread(thread), 3);
        let mut exchanges = ResetExchange::among((0..3).map(ids).collect());
        let reset = [0x41; 40];
        let ordinary = [&[0x41][..], &ids(1).generate_cid(), &[0; 31]].concat();
        for packet in [&ordinary[..], &[0xc0; 40], &[0x41; 8], &[], &reset] {
            exchanges[1].share(packet, RecvMeta::default());
        }
        for (exchange, expected) in exchanges.iter_mut().zip([1, 0, 1]) {
            let mut storage = [[0; 40]; 5];
            let count = exchange.receive(
                &mut Context::from_waker(Waker::noop()),
                &mut storage.each_mut().map(|buffer| IoSliceMut::new(buffer)),
                &mut [RecvMeta::default(); 5],
            );
            assert_eq!(storage[..count], vec![reset; expected]);
        }
    }
}
