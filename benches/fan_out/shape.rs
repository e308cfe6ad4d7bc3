//! The size of a load, and the address of every radio in it.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use crate::network::{COUNTED_PORT, PROBE_PORT, RADIO_NETWORK, TALKER_PORT};

/// This many radios fit into the /16 with one address each.
pub(crate) const MAX_RADIOS: usize = 65_000;

/// The shape of a load: `groups` groups, each with one talker and `listeners` listeners.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) groups: usize,
    pub(crate) listeners: usize,
    /// Whether the talkers send 2 Mbit/s of video in place of speech.
    pub(crate) video: bool,
    pub(crate) legs: Legs,
}

/// How the listeners join this router.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Legs {
    /// Each has a floor channel.
    WithFloor,
    /// Each has a floor channel, and those of the last group each have an SRTCP key.
    LastGroupKeyed,
    /// None has a floor channel.
    PlainRtp,
    /// None has a floor channel, and each gets a continuous stream.
    Continuous,
}

/// A talker sends `packets` packets of `length` bytes at once, every `interval`.
pub(crate) struct Framing {
    pub(crate) interval: Duration,
    pub(crate) packets: u16,
    pub(crate) length: usize,
}

impl Shape {
    pub(crate) fn speech(groups: usize, listeners: usize) -> Self {
        Self { groups, listeners, video: false, legs: Legs::WithFloor }
    }

    pub(crate) fn framing(self) -> Framing {
        if self.video {
            Framing { interval: Duration::from_millis(40), packets: 9, length: 1112 }
        } else {
            Framing { interval: Duration::from_millis(20), packets: 1, length: 73 }
        }
    }

    pub(crate) fn talker(self, group: usize) -> SocketAddr {
        SocketAddr::from((self.address(group, 0), TALKER_PORT))
    }

    pub(crate) fn listener(self, group: usize, index: usize) -> SocketAddr {
        let port = if self.is_probe(group, index) { PROBE_PORT } else { COUNTED_PORT };
        SocketAddr::from((self.address(group, 1 + index), port))
    }

    pub(crate) fn listeners_of(self, group: usize) -> impl Iterator<Item = SocketAddr> {
        (0..self.listeners).map(move |index| self.listener(group, index))
    }

    /// Whether a listener is a real socket, as the first and last of the first and last group are.
    fn is_probe(self, group: usize, index: usize) -> bool {
        [0, self.groups - 1].contains(&group) && [0, self.listeners - 1].contains(&index)
    }

    fn address(self, group: usize, radio: usize) -> Ipv4Addr {
        let host = 1 + group * (1 + self.listeners) + radio;
        Ipv4Addr::from_bits(RADIO_NETWORK.to_bits() + host as u32)
    }
}

/// A radio takes floor messages on the port above its media port.
pub(crate) fn floor_address(media: SocketAddr) -> SocketAddr {
    SocketAddr::new(media.ip(), media.port() + 1)
}

impl FromStr for Shape {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |text: &str| text.parse().ok().filter(|n| (1..MAX_RADIOS).contains(n));
        text.split_once('x')
            .and_then(|(g, l)| Some(Self::speech(number(g)?, number(l)?)))
            .filter(|shape| shape.groups * (1 + shape.listeners) <= MAX_RADIOS)
            .ok_or(format!("expected GROUPSxLISTENERS, with at most {MAX_RADIOS} radios in all"))
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} × {}", self.groups, self.listeners)
    }
}
