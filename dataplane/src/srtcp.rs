//! SRTCP with AEAD_AES_128_GCM (RFC 7714), which protects floor control hop by hop.
//!
//! A protected packet consists of the first 8 octets in the clear, the rest encrypted, the
//! authentication tag, the index, and the master key identifier (MKI).

use std::fmt;
use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use aes_gcm::aead::consts::U12;
use aes_gcm::aes::Aes128Enc;
use aes_gcm::aes::cipher::BlockEncrypt;
use aes_gcm::{AeadInPlace, AesGcm, KeyInit};
use serde::{Deserialize, Serialize};

/// GCM runs AES only forwards, also to decrypt, so the round keys for the way back are left out.
type Aes128Gcm = AesGcm<Aes128Enc, U12>;

const HEADER: usize = 8;
const TAG: usize = 16;
const INDEX: usize = 4;
const ENCRYPTED: u32 = 1 << 31;

/// The key derivation labels of RFC 3711 section 4.3.2. `FINGERPRINT` is a label that no key is
/// derived with.
const SESSION_KEY: u8 = 3;
const SESSION_SALT: u8 = 5;
const FINGERPRINT: u8 = 0xff;

/// The most SSRCs whose replay windows are kept. A client has one SSRC for its floor messages, and
/// one for the reports of each stream.
const MAX_SENDERS: usize = 16;

/// The number of SRTCP indexes, and so the most packets that one key can protect.
pub const INDEXES: u32 = 1 << 31;
/// More indexes are asked for when this few are left.
pub const FEW_INDEXES: u32 = 1 << 15;

/// A master key, its salt, and the identifier that packets name it by.
#[derive(Clone, PartialEq, Eq)]
pub struct MasterKey {
    pub key: [u8; 16],
    pub salt: [u8; 12],
    /// The master key identifier, which may be empty.
    pub mki: Box<[u8]>,
}

/// Another name for [`MasterKey`].
pub use MasterKey as Master;

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Master").field("mki", &self.mki).finish_non_exhaustive()
    }
}

/// Identifies a master key without revealing anything about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Fingerprint([u64; 2]);

impl MasterKey {
    /// Derives a session value by RFC 3711 section 4.3.1, with no key derivation rate. The 96-bit
    /// salt is padded at its end.
    fn derive(&self, label: u8) -> [u8; 16] {
        let mut block = [0; 16];
        block[..12].copy_from_slice(&self.salt);
        block[7] ^= label;
        Aes128Enc::new(&self.key.into()).encrypt_block((&mut block).into());
        block
    }

    /// Returns the key's fingerprint. It does not depend on the MKI, since the MKI has no part in a
    /// nonce.
    pub fn fingerprint(&self) -> Fingerprint {
        let both = u128::from_be_bytes(self.derive(FINGERPRINT));
        Fingerprint([(both >> 64) as u64, both as u64])
    }
}

/// The next SRTCP index of one key. All senders with that key share the counter, so that no nonce
/// is used twice.
#[derive(Clone, Debug)]
pub struct Counter(Arc<AtomicU64>);

impl Counter {
    pub fn starting_at(index: u32) -> Self {
        Self(Arc::new(AtomicU64::new(index.into())))
    }

    pub fn next(&self) -> u32 {
        self.0.load(Ordering::Relaxed).min(INDEXES.into()) as u32
    }
}

impl PartialEq for Counter {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

/// A master key, with the range of indexes that may be used to send with it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Key {
    pub master: MasterKey,
    pub counter: Counter,
    /// Only indexes below this are used. After a restart, the counter must start here or above.
    pub limit: u32,
}

impl Key {
    pub fn new(master: MasterKey, counter: Counter, limit: u32) -> Self {
        Self { master, counter, limit }
    }
}

/// Why a packet was not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("it was not protected with this key")]
    Unauthentic,
    #[error("it has come before, or is too old to tell")]
    Replayed,
}

/// The indexes that one SSRC has used, for replay protection (RFC 3711 section 3.3.2).
#[derive(Clone, Copy)]
struct ReplayWindow {
    ssrc: [u8; 4],
    highest: u32,
    /// Bit `n` stands for the index `n` below the highest.
    seen: u64,
}

impl ReplayWindow {
    /// Returns the window with `index` added, or `None` if that index was already seen or is too
    /// old.
    fn with(self, index: u32) -> Option<Self> {
        let ahead = index.saturating_sub(self.highest);
        let highest = self.highest + ahead;
        let seen = self.seen.checked_shl(ahead).unwrap_or(0);
        let bit = 1u64.checked_shl(highest - index).filter(|bit| seen & bit == 0)?;
        Some(Self { highest, seen: seen | bit, ..self })
    }
}

/// A key with its session values, which protects packets and checks them.
#[derive(Clone)]
pub(crate) struct Cipher {
    key: Key,
    gcm: Aes128Gcm,
    salt: [u8; 12],
}

impl fmt::Debug for Cipher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.key.fmt(f)
    }
}

impl Cipher {
    pub(crate) fn new(key: Key) -> Self {
        let [salt @ .., _, _, _, _] = key.master.derive(SESSION_SALT);
        let gcm = Aes128Gcm::new(&key.master.derive(SESSION_KEY).into());
        Self { key, gcm, salt }
    }

    /// Computes a packet's nonce (RFC 7714 section 9.1).
    fn nonce(&self, header: &[u8], index: u32) -> [u8; 12] {
        let mut nonce = [0; 12];
        nonce[2..6].copy_from_slice(&header[4..HEADER]);
        nonce[8..].copy_from_slice(&index.to_be_bytes());
        std::array::from_fn(|at| nonce[at] ^ self.salt[at])
    }

    /// Protects an RTCP packet in place. Returns `None` if the key has no index left.
    pub(crate) fn seal(&self, packet: &mut Vec<u8>) -> Option<()> {
        let index = u32::try_from(self.key.counter.0.fetch_add(1, Ordering::Relaxed)).ok();
        let index = index.filter(|&index| index < self.key.limit.min(INDEXES))?;
        let (header, body) = packet.split_first_chunk_mut::<HEADER>()?;
        let trailer = (ENCRYPTED | index).to_be_bytes();
        let nonce = self.nonce(header, index).into();
        let tag = self
            .gcm
            .encrypt_in_place_detached(&nonce, &associated_data(header, trailer), body)
            .ok()?;
        packet.extend_from_slice(&tag);
        packet.extend_from_slice(&trailer);
        packet.extend_from_slice(&self.key.master.mki);
        Some(())
    }

    /// Reads the index and the MKI, to bring them into the processor's cache.
    pub(crate) fn preload_trailer(&self) {
        black_box((self.key.counter.next(), self.key.master.mki.first().copied()));
    }

    /// Reads the round keys, to bring them into the processor's cache. Only a clone can reach them.
    pub(crate) fn preload_round_keys(&self) {
        black_box(&self.gcm.clone());
    }

    /// Returns the key's fingerprint if it is about to run out of indexes. This happens only at
    /// every 64th index, so that control is not flooded.
    pub(crate) fn key_needing_indexes(&self) -> Option<Fingerprint> {
        let next = self.key.counter.next();
        let is_short =
            self.key.limit.saturating_sub(next) < FEW_INDEXES && self.key.limit < INDEXES;
        (is_short && next.is_multiple_of(64)).then(|| self.key.master.fingerprint())
    }

    /// Verifies the tag and decrypts. Returns the sender's SSRC, the packet's index and the length
    /// of the RTCP.
    fn authenticate(&self, packet: &mut [u8]) -> Option<([u8; 4], u32, usize)> {
        let len = packet.strip_suffix(&*self.key.master.mki)?.len();
        let (rest, &mut trailer) = packet[..len].split_last_chunk_mut::<INDEX>()?;
        let (rtcp, &mut tag) = rest.split_last_chunk_mut::<TAG>()?;
        let header @ [.., a, b, c, d] = *rtcp.first_chunk::<HEADER>()?;
        let word = u32::from_be_bytes(trailer);
        let nonce = self.nonce(&header, word & !ENCRYPTED).into();
        let tag = tag.into();
        let checked = if word & ENCRYPTED == 0 {
            self.gcm.decrypt_in_place_detached(
                &nonce,
                &[rtcp, &trailer[..]].concat(),
                &mut [],
                &tag,
            )
        } else {
            let known = associated_data(&header, trailer);
            let body = &mut rtcp[HEADER..];
            self.gcm.decrypt_in_place_detached(&nonce, &known, body, &tag)
        };
        checked.ok().map(|()| ([a, b, c, d], word & !ENCRYPTED, rtcp.len()))
    }
}

/// The cryptographic state for both directions of one protected channel.
#[derive(Clone)]
pub struct Context {
    cipher: Arc<Cipher>,
    /// The replay window of each sender, with the most recently heard last.
    windows: Vec<ReplayWindow>,
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cipher.fmt(f)
    }
}

impl Context {
    pub fn new(key: Key) -> Self {
        Self { cipher: Arc::new(Cipher::new(key)), windows: Vec::new() }
    }

    /// Returns a context for `key`. If `before` has the same key, it is reused with its replay
    /// windows.
    pub(crate) fn after(before: Option<Box<Self>>, key: &Key) -> Box<Self> {
        match before {
            Some(mut same) if same.cipher.key.counter == key.counter => {
                Arc::make_mut(&mut same.cipher).key = key.clone();
                same
            }
            _ => Box::new(Self::new(key.clone())),
        }
    }

    /// Returns the part of the context that sending needs.
    pub(crate) fn cipher(&self) -> &Arc<Cipher> {
        &self.cipher
    }

    /// Protects an RTCP packet in place. Returns `None` if the key has no index left.
    pub fn seal(&self, packet: &mut Vec<u8>) -> Option<()> {
        self.cipher.seal(packet)
    }

    /// Authenticates a packet and decrypts it in place. Returns the length of the RTCP at its
    /// start.
    pub fn open(&mut self, packet: &mut [u8]) -> Result<usize, Error> {
        let (ssrc, index, len) = self.cipher.authenticate(packet).ok_or(Error::Unauthentic)?;
        let known = self.windows.iter().position(|window| window.ssrc == ssrc);
        let window =
            known.map_or(ReplayWindow { ssrc, highest: 0, seen: 0 }, |at| self.windows[at]);
        let window = window.with(index).ok_or(Error::Replayed)?;
        if let Some(at) = known.or((self.windows.len() == MAX_SENDERS).then_some(0)) {
            self.windows.remove(at);
        }
        self.windows.push(window);
        Ok(len)
    }
}

/// Builds the associated data of an encrypted packet.
fn associated_data(header: &[u8; HEADER], trailer: [u8; INDEX]) -> [u8; HEADER + INDEX] {
    std::array::from_fn(|at| header.get(at).copied().unwrap_or_else(|| trailer[at - HEADER]))
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: &str = "81c8000d 4d617273 4e545031 4e545032 52545020 0000042a 0000e930 4c756e61 \
                         deadbeef deadbeef deadbeef deadbeef deadbeef";

    fn bytes(text: &str) -> Vec<u8> {
        hex::decode(text.replace(' ', "")).unwrap()
    }

    fn context(mki: &[u8], indexes: std::ops::Range<u32>) -> Context {
        let master = MasterKey { key: [7; 16], salt: [9; 12], mki: mki.into() };
        Context::new(Key::new(master, Counter::starting_at(indexes.start), indexes.end))
    }

    /// Returns a context with the session keys of the RFC's vectors, for which it gives no master
    /// key.
    fn rfc_context() -> Context {
        let key: [u8; 16] = std::array::from_fn(|at| at as u8);
        let mut context = context(&[], 0x5d4..INDEXES);
        let cipher = Arc::make_mut(&mut context.cipher);
        cipher.gcm = Aes128Gcm::new(&key.into());
        cipher.salt = *b"Quid pro quo";
        context
    }

    fn sealed(context: &Context) -> Option<Vec<u8>> {
        let mut packet = bytes(PLAIN);
        context.seal(&mut packet).map(|()| packet)
    }

    #[test]
    fn the_vectors_of_rfc_7714_section_17_are_met() {
        let encrypted = bytes(
            "81c8000d 4d617273 63e94885 dcdab67c a727d766 2f6b7e99 7ff5c0f7 6c06f32d c676a5f1 \
             730d6fda 4ce09b46 86303ded 0bb9275b c84aa458 96cf4d2f c5abf872 45d9eade 800005d4",
        );
        assert_eq!(sealed(&rfc_context()).unwrap(), encrypted);
        let tagged = bytes(&format!("{PLAIN} 841dd968 3dd78ec9 2ae58790 125f62b3 000005d4"));
        for mut packet in [encrypted, tagged] {
            let len = rfc_context().open(&mut packet).unwrap();
            assert_eq!(packet[..len], bytes(PLAIN));
        }
    }

    #[test]
    fn a_packet_with_any_bit_flipped_or_cut_short_is_refused() {
        let mut context = context(&[1, 2, 3, 4], 0..9);
        let packet = sealed(&context).unwrap();
        for bit in 0..packet.len() * 8 {
            let mut changed = packet.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(context.open(&mut changed), Err(Error::Unauthentic), "bit {bit}");
            assert_eq!(context.open(&mut packet.clone()[..bit / 8]), Err(Error::Unauthentic));
        }
        assert!(context.open(&mut packet.clone()).is_ok());
    }

    #[test]
    fn a_packet_is_accepted_once_and_out_of_order_only_within_the_window() {
        let mut context = context(&[], 0..100);
        let packets = Vec::from_iter(std::iter::from_fn(|| sealed(&context)));
        assert_eq!(packets.len(), 100, "it stops at the limit");
        let accepted = [0, 0, 5, 3, 3, 5, 99, 36, 35, 36, 98]
            .map(|index| u8::from(context.open(&mut packets[index].clone()).is_ok()));
        assert_eq!(accepted, [1, 0, 1, 1, 0, 0, 1, 1, 0, 0, 1]);
    }

    #[test]
    fn no_index_wraps_and_no_key_shows_in_debugging() {
        let context = context(&[], INDEXES - 1..u32::MAX);
        assert!(sealed(&context).is_some() && sealed(&context).is_none());
        assert!(!format!("{context:?}").contains("7, 7"));
    }
}
