//! The way to a client, or to the proxy in front of it.
//!
//! The router sends only to an IP address from which a request has come. It never looks up or
//! follows the host in a Contact or a route, which may be private, made up or somebody else's.

use std::fmt;
use std::net::SocketAddr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    /// Returns the name for Via.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Tls => "TLS",
        }
    }
}

/// A connection, or a far end of the UDP socket (RFC 5626 section 3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Flow {
    pub(super) transport: Transport,
    pub(super) remote: SocketAddr,
}

impl Flow {
    pub(super) fn is_reliable(self) -> bool {
        self.transport != Transport::Udp
    }
}

impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.transport.name(), self.remote)
    }
}

/// The next hop towards a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Hop {
    pub(super) flow: Flow,
    /// The port at which the hop takes a new TCP connection, if it is not behind a NAT.
    pub(super) listening_port: Option<u16>,
}

/// The sockets, or a simulation of them.
pub(super) trait Network {
    /// Sends a message without waiting. Returns false if there is no way to the hop.
    fn send(&self, hop: Hop, message: Bytes) -> bool;
    /// Whether a message could go over this very flow.
    fn is_open(&self, flow: Flow) -> bool;
    /// Says that a request on this flow has been authenticated, so that it may stay open.
    fn keep_open(&self, _flow: Flow) {}
    /// Returns the address at which the far end of a flow reaches the router.
    fn local_address(&self, flow: Flow) -> SocketAddr;
}
