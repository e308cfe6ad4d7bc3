//! The settings of the control module, and the questions that it asks about the host's network.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use mcx_dataplane::{Downlink, Flow, WorkerId};

use crate::ids::Domain;

/// The settings of a control module.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The domain of this MC system. Short IDs are completed with it.
    pub domain: Domain,
    /// How many workers the data plane has.
    pub workers: u16,
    /// The router's own addresses. Packets that are tunnelled to a BM-SC have one as their source.
    pub addresses: Vec<IpAddr>,
    /// The most legs that may exist at once. At the limit, priority decides who is admitted.
    pub max_legs: usize,
    /// The most calls that may exist at once. At the limit, priority decides here too.
    pub max_calls: usize,
    /// The communication priority of each participant type, such as `dispatcher`.
    pub role_priorities: BTreeMap<String, u8>,
    /// How long a user has to answer a private call, an invitation or a negotiated change of
    /// affiliation.
    pub answer_timeout: Duration,
    /// Whether the router only relays trunks, between the system behind it and that system's
    /// partners.
    pub gateway: bool,
    /// Whether the router serves SIP clients. Without that nobody is invited, and no group call is
    /// recorded.
    pub sip: bool,
}

impl crate::ids::Qualify for Config {}

impl Default for Config {
    fn default() -> Self {
        Self {
            domain: Domain::default(),
            workers: 1,
            addresses: Vec::new(),
            max_legs: 1_000_000,
            max_calls: 100_000,
            role_priorities: BTreeMap::new(),
            answer_timeout: Duration::from_secs(30),
            gateway: false,
            sip: false,
        }
    }
}

/// Answers questions about the host's network, since control opens no sockets itself.
pub trait Network: Send {
    /// Returns the reason why packets must not or cannot be sent to `peer`, if there is one.
    fn objection(&self, peer: SocketAddr) -> Option<String>;
    /// Returns the reason why a bearer's packets cannot be sent as IP multicast, if there is one.
    fn multicast_objection(&self, _downlink: &Downlink) -> Option<String> {
        None
    }
    /// Whether a text holds a certificate in PEM.
    fn is_certificate(&self, text: &str) -> bool {
        text.contains("-----BEGIN CERTIFICATE-----")
    }
    /// The address under which `peer` reaches one of a worker's ports.
    fn local_address(&self, worker: WorkerId, flow: Flow, peer: SocketAddr) -> Option<SocketAddr>;
}
