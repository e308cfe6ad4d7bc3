//! An FEC encoder whose blocks close in time.

use std::time::Duration;

use crate::bearer::Protection;
use crate::fec::Encoder;
use crate::time::Time;

/// The flow IDs of RFC 6364, as the SDP of a bearer gives them.
pub(super) const MEDIA_FLOW: u8 = 0;
pub(super) const FLOOR_FLOW: u8 = 1;

/// A block is closed this much early, since a timer is never quite on time.
const SLACK: Duration = Duration::from_millis(2);

/// A method that ends a block returns when that block was opened.
#[derive(Debug)]
pub(super) struct Protector {
    pub(super) protection: Protection,
    encoder: Encoder,
    /// When the open block got its first packet.
    opened: Option<Time>,
}

impl Protector {
    pub(super) fn new(protection: Protection) -> Self {
        Self { protection, encoder: Encoder::new(protection.shape), opened: None }
    }

    pub(super) fn change(
        &mut self,
        protection: Protection,
        mut send: impl FnMut(Option<u8>, &[u8]),
    ) -> Option<Time> {
        if protection == self.protection {
            return None;
        }
        let opened = self.close(&mut send);
        self.encoder.reshape(protection.shape, send);
        self.protection = protection;
        opened
    }

    pub(super) fn push(
        &mut self,
        now: Time,
        flow: u8,
        packet: &[u8],
        send: impl FnMut(Option<u8>, &[u8]),
    ) -> Option<Time> {
        if self.encoder.push(flow, packet, send) {
            self.opened.get_or_insert(now);
        }
        self.opened.take_if(|_| !self.encoder.is_open())
    }

    pub(super) fn close(&mut self, send: impl FnMut(Option<u8>, &[u8])) -> Option<Time> {
        self.encoder.close(send);
        self.opened.take()
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.opened.map(|opened| opened + self.protection.max_delay.saturating_sub(SLACK))
    }

    pub(super) fn expire(
        &mut self,
        now: Time,
        send: impl FnMut(Option<u8>, &[u8]),
    ) -> Option<Time> {
        self.deadline().filter(|at| *at <= now).and_then(|_| self.close(send))
    }
}
