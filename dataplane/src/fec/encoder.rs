//! Makes source and repair packets.

use super::field::{self, Basis, STRIDE};
use super::{LONGEST_ADU, PayloadId, SYMBOL_HEADER, Shape};

/// Each packet is folded into the repair symbols as it passes, so none is kept or held back.
///
/// Packets come out through a function, with their flow ID, or with `None` for the repair flow.
#[derive(Debug)]
pub struct Encoder {
    shape: Shape,
    /// For each repair symbol, a factor for each source symbol.
    factors: Vec<u8>,
    /// Each is a payload ID and a repair symbol, and all zeros between blocks.
    repairs: Vec<Vec<u8>>,
    /// The source symbol that is being made.
    symbol: Vec<u8>,
    /// The payload ID of the next source packet.
    next: PayloadId,
    /// E: the longest symbol of this block.
    longest: usize,
}

impl Encoder {
    /// Starts at block 0.
    pub fn new(shape: Shape) -> Self {
        let basis = Basis::new(0..shape.source);
        let rows = (shape.source..shape.source + shape.repair).flat_map(|symbol| basis.row(symbol));
        Self {
            shape,
            factors: rows.collect(),
            repairs: vec![Vec::new(); shape.repair.into()],
            symbol: Vec::new(),
            next: PayloadId { block: 0, symbol: 0, k: shape.source },
            longest: 0,
        }
    }

    /// Closes the open block, and gives the next ones another shape.
    pub fn reshape(&mut self, shape: Shape, send: impl FnMut(Option<u8>, &[u8])) {
        if shape != self.shape {
            self.close(send);
            let block = self.next.block;
            *self = Self::new(shape);
            self.next.block = block;
        }
    }

    /// Whether a block has begun, and waits for more packets or for [`Self::close`].
    pub fn is_open(&self) -> bool {
        self.next.symbol > 0
    }

    /// Sends a packet of a flow, and then the repair packets if that fills the block. False if it
    /// is longer than [`LONGEST_ADU`], and nothing is sent.
    pub fn push(&mut self, flow: u8, adu: &[u8], mut send: impl FnMut(Option<u8>, &[u8])) -> bool {
        if adu.len() > LONGEST_ADU {
            return false;
        }
        let len = SYMBOL_HEADER + adu.len();
        let [high, low] = (adu.len() as u16).to_be_bytes();
        self.symbol.clear();
        self.symbol.extend_from_slice(&[flow, high, low]);
        self.symbol.extend_from_slice(adu);
        self.symbol.extend_from_slice(&self.next.bytes());
        send(Some(flow), &self.symbol[SYMBOL_HEADER..]);

        self.symbol.truncate(len);
        self.symbol.resize(len.next_multiple_of(STRIDE), 0);
        self.longest = self.longest.max(len);
        let factors = self.factors.iter().skip(self.next.symbol.into()).step_by(self.next.k.into());
        for (repair, factor) in self.repairs.iter_mut().zip(factors) {
            if repair.len() < PayloadId::LEN + self.symbol.len() {
                repair.resize(PayloadId::LEN + self.symbol.len(), 0);
            }
            field::add_multiple(*factor, &self.symbol, &mut repair[PayloadId::LEN..]);
        }
        self.next.symbol += 1;
        if self.next.symbol == self.next.k {
            self.send_repairs(send);
        }
        true
    }

    /// Ends the open block now. Its size has gone out with its first packet, so it is filled up
    /// with empty packets of flow 0, which receivers discard.
    pub fn close(&mut self, mut send: impl FnMut(Option<u8>, &[u8])) {
        while self.is_open() {
            self.push(0, &[], &mut send);
        }
    }

    fn send_repairs(&mut self, mut send: impl FnMut(Option<u8>, &[u8])) {
        for repair in &mut self.repairs {
            let packet = &mut repair[..PayloadId::LEN + self.longest];
            packet[..PayloadId::LEN].copy_from_slice(&self.next.bytes());
            send(None, packet);
            packet.fill(0);
            self.next.symbol += 1;
        }
        self.next = PayloadId { block: (self.next.block + 1) & 0xff_ffff, symbol: 0, ..self.next };
        self.longest = 0;
    }
}
