//! Adapts floor messages to one leg: its release, its SSRC and its key.

use std::sync::Arc;

use super::{Context, Output};
use crate::destination::Destination;
use crate::floor::Hears;
use crate::srtcp::Cipher;
use crate::wire::{Ssrc, floor};

/// All that sending a floor message to one leg needs. A call keeps these in one array, because the
/// legs' own state has long left the processor's cache when the floor changes hands.
#[derive(Debug)]
pub(super) struct FloorChannel {
    pub(super) to: Destination,
    pub(super) may_request: bool,
    /// The side of a dual floor that the leg hears at present.
    pub(super) hearing: Hears,
    pub(super) is_release_13: bool,
    /// The sender SSRC that the leg expects in place of the router's.
    pub(super) ssrc: Option<Ssrc>,
    pub(super) cipher: Option<Arc<Cipher>>,
}

impl FloorChannel {
    /// Brings the keys of several legs into the processor's cache. In short loops the waits for
    /// memory overlap. Between the sends they would come one after another, and take longer than
    /// the encryption.
    pub(super) fn preload(channels: &[Self]) {
        let ciphers = channels.iter().filter_map(|channel| channel.cipher.as_deref());
        for cipher in ciphers.clone() {
            cipher.preload_trailer();
        }
        for cipher in ciphers {
            cipher.preload_round_keys();
        }
    }

    /// Sends a floor message, which is changed in place as the leg negotiated.
    pub(super) fn send(&self, message: &mut Vec<u8>, cx: &mut Context<'_, impl Output>) {
        if self.is_release_13 {
            floor::limit_to_release_13(message);
        }
        if let Some((header, ssrc)) = message.get_mut(4..8).zip(self.ssrc) {
            header.copy_from_slice(&ssrc.0.to_be_bytes());
        }
        if !message.is_empty() && cx.seal(self.cipher.as_deref(), message) {
            cx.send(message, [std::slice::from_ref(&self.to), &[]]);
        }
    }
}
