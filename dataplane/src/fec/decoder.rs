//! Restores lost source packets from any `k` packets of their block.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::field::{self, Basis};
use super::{Error, PayloadId, SYMBOL_HEADER};

/// The most blocks that are kept. With at most 254 symbols in each, that bounds the memory.
const BLOCKS: usize = 32;

#[derive(Debug)]
struct Block {
    number: u32,
    k: u8,
    began: Instant,
    /// E, once a repair packet has shown it.
    length: Option<usize>,
    /// By symbol ID. `None` when the block is whole, or is not to be trusted.
    symbols: Option<Vec<(u8, Vec<u8>)>>,
}

/// The receiver of one repair flow and its source flows.
#[derive(Debug)]
pub struct Decoder {
    window: Duration,
    blocks: VecDeque<Block>,
    /// What the latest packet made it possible to restore.
    restored: Vec<(u8, Vec<u8>)>,
}

impl Decoder {
    /// A block is forgotten `window` after its first packet, so that it is never mixed with one of
    /// the same number from a sender that has started again.
    pub fn new(window: Duration) -> Self {
        Self { window, blocks: VecDeque::new(), restored: Vec::new() }
    }

    /// Takes a source packet of a flow, and returns what it carries. That is empty for a filler.
    pub fn source<'a>(
        &mut self,
        now: Instant,
        flow: u8,
        packet: &'a [u8],
    ) -> Result<&'a [u8], Error> {
        let (adu, id) = PayloadId::of_source(packet).ok_or(Error::Malformed)?;
        let [high, low] = (adu.len() as u16).to_be_bytes();
        // It is whole in itself, whatever it says of its block.
        let _ = self.add(now, id, [&[flow, high, low], adu].concat());
        Ok(adu)
    }

    /// Takes a repair packet.
    pub fn repair(&mut self, now: Instant, packet: &[u8]) -> Result<(), Error> {
        let (symbol, id) = PayloadId::of_repair(packet).ok_or(Error::Malformed)?;
        self.add(now, id, symbol.to_vec())
    }

    /// The packets that the latest one restored, each with its flow ID. Ask after every packet.
    /// One of them may still arrive by itself, so drop duplicates.
    pub fn restored(&mut self) -> impl Iterator<Item = (u8, Vec<u8>)> {
        self.restored.drain(..)
    }

    fn add(&mut self, now: Instant, id: PayloadId, symbol: Vec<u8>) -> Result<(), Error> {
        self.restored.clear();
        self.blocks.retain(|block| now.saturating_duration_since(block.began) <= self.window);
        let at =
            self.blocks.iter().position(|block| block.number == id.block).unwrap_or_else(|| {
                if self.blocks.len() == BLOCKS {
                    self.blocks.pop_front();
                }
                let (number, symbols) = (id.block, Some(Vec::new()));
                self.blocks.push_back(Block { number, k: id.k, began: now, length: None, symbols });
                self.blocks.len() - 1
            });
        self.restored = self.blocks[at].add(id, symbol)?;
        Ok(())
    }
}

impl Block {
    /// After an error the block restores nothing: wrong audio is worse than a gap.
    fn add(&mut self, id: PayloadId, symbol: Vec<u8>) -> Result<Vec<(u8, Vec<u8>)>, Error> {
        let Some(mut symbols) = self.symbols.take() else { return Ok(Vec::new()) };
        let other_length =
            id.symbol >= id.k && *self.length.get_or_insert(symbol.len()) != symbol.len();
        let known = symbols
            .iter()
            .find(|(known, _)| *known == id.symbol)
            .map(|(_, known)| *known == symbol);
        if id.k != self.k || other_length || known == Some(false) {
            return Err(Error::Inconsistent);
        }
        symbols.extend(known.is_none().then_some((id.symbol, symbol)));
        match self.length {
            _ if symbols.len() < self.k.into() => self.symbols = Some(symbols),
            Some(length) => return restore(self.k, length, &symbols),
            None => {}
        }
        Ok(Vec::new())
    }
}

fn restore(k: u8, length: usize, symbols: &[(u8, Vec<u8>)]) -> Result<Vec<(u8, Vec<u8>)>, Error> {
    if symbols.iter().any(|(_, symbol)| symbol.len() > length) {
        return Err(Error::Inconsistent);
    }
    let (basis, mut restored) = (Basis::new(symbols.iter().map(|(id, _)| *id)), Vec::new());
    for lost in (0..k).filter(|lost| symbols.iter().all(|(id, _)| id != lost)) {
        let mut sum = vec![0; length];
        for (factor, (_, symbol)) in basis.row(lost).zip(symbols) {
            field::add_multiple(factor, symbol, &mut sum);
        }
        let (&[flow, high, low], rest) =
            sum.split_first_chunk::<SYMBOL_HEADER>().ok_or(Error::Malformed)?;
        match rest.split_at_checked(u16::from_be_bytes([high, low]).into()) {
            Some((adu, padding)) if padding.iter().all(|octet| *octet == 0) => {
                restored.extend((!adu.is_empty()).then(|| (flow, adu.to_vec())));
            }
            _ => return Err(Error::Inconsistent),
        }
    }
    Ok(restored)
}
