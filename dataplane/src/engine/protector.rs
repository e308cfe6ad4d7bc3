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

#[derive(Debug)]
pub(super) struct Protector {
    pub(super) protection: Protection,
    encoder: Encoder,
    closes_at: Option<Time>,
}

impl Protector {
    pub(super) fn new(protection: Protection) -> Self {
        Self { protection, encoder: Encoder::new(protection.shape), closes_at: None }
    }

    pub(super) fn change(
        &mut self,
        protection: Protection,
        mut send: impl FnMut(Option<u8>, &[u8]),
    ) {
        if protection != self.protection {
            self.close(&mut send);
            self.encoder.reshape(protection.shape, send);
            self.protection = protection;
        }
    }

    pub(super) fn push(
        &mut self,
        now: Time,
        flow: u8,
        packet: &[u8],
        send: impl FnMut(Option<u8>, &[u8]),
    ) {
        self.encoder.push(flow, packet, send);
        let limit = now + self.protection.max_delay.saturating_sub(SLACK);
        self.closes_at = self.encoder.is_open().then(|| self.closes_at.unwrap_or(limit));
    }

    pub(super) fn close(&mut self, send: impl FnMut(Option<u8>, &[u8])) {
        self.encoder.close(send);
        self.closes_at = None;
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.closes_at
    }

    pub(super) fn expire(&mut self, now: Time, send: impl FnMut(Option<u8>, &[u8])) {
        if self.closes_at.is_some_and(|at| at <= now) {
            self.close(send);
        }
    }
}
