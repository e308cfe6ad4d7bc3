//! Keeps listeners that are switched off from filling the send buffers.
//!
//! A copy for a host on the router's own subnet waits in the kernel until ARP or neighbour
//! discovery has an answer, for up to three seconds, and is charged to its socket meanwhile. All
//! calls share the sockets, so a few absent hosts would leave no room for anybody's speech.
//!
//! A worker therefore looks at the buffers now and then. Once they begin to fill, it reads the
//! kernel's neighbour table and withholds the copies for the hosts that do not answer.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use foldhash::HashMap;

use super::xdp::Netlink;
use super::{Clock, Sockets};
use crate::destination::Path;
use crate::stats::{DropReason, Stats};
use crate::time::Time;

/// The buffers are looked at each time that a worker may have filled one part in this many.
const CHECKS_PER_BUFFER: usize = 16;
/// About what the kernel charges for a datagram beside its payload, which may count double.
const DATAGRAM_OVERHEAD: usize = 768;
/// How often the neighbour table is read while copies are withheld.
const REFRESH_INTERVAL: Duration = Duration::from_millis(100);
/// How soon the table is read again after a host first appears as unresolved. A host that is there
/// has answered by then, and so misses no packet of speech.
const RECHECK_INTERVAL: Duration = Duration::from_millis(2);
/// The unresolved hosts are forgotten when no copy has been withheld for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);
/// How often the kernel is made to look for an unresolved host again.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// The port of the discard service (RFC 863).
const DISCARD_PORT: u16 = 9;

/// One worker's knowledge of the hosts that do not answer.
#[derive(Default)]
pub(crate) struct NeighbourGuard {
    /// The unresolved hosts, each with the time at which it may next be probed.
    unresolved: HashMap<IpAddr, Time>,
    /// An estimate of the bytes that the worker has charged to the buffers since it last looked.
    charged: usize,
    /// The fill of the fullest buffer when the table was last read, or the lowest fill since.
    fill_at_refresh: usize,
    next_refresh: Time,
    last_needed: Time,
    netlink: Option<Netlink>,
}

impl NeighbourGuard {
    /// Accounts for `copies` of `len` octets that are about to be sent. Returns whether their
    /// destinations must pass [`Self::admits`].
    pub(crate) fn prepare(&mut self, sockets: &Sockets, copies: usize, len: usize) -> bool {
        let step = sockets.send_buffer_size() / CHECKS_PER_BUFFER;
        if self.charged >= step {
            self.charged = 0;
            let fill = sockets.fullest_send_buffer();
            self.fill_at_refresh = self.fill_at_refresh.min(fill);
            let has_grown = fill >= self.fill_at_refresh + step;
            if fill >= 2 * step && (has_grown || Clock::now() >= self.next_refresh) {
                self.fill_at_refresh = fill;
                self.last_needed = Clock::now();
                self.refresh(self.last_needed);
            }
        }
        self.charged += copies * (DATAGRAM_OVERHEAD + 2 * len);
        if self.unresolved.is_empty() {
            return false;
        }
        let now = Clock::now();
        if now.since(self.last_needed) > IDLE_TIMEOUT {
            self.unresolved = HashMap::default();
        } else if now >= self.next_refresh {
            self.refresh(now);
        }
        !self.unresolved.is_empty()
    }

    /// Whether a path may be sent on. If not, `packets` are counted as dropped.
    pub(crate) fn admits(&mut self, to: &Path, packets: usize, stats: &mut Stats) -> bool {
        let address = to.address;
        let Some(next_probe) = self.unresolved.get_mut(&address.ip()) else { return true };
        let now = Clock::now();
        self.last_needed = now;
        if now >= *next_probe {
            *next_probe = now + PROBE_INTERVAL;
            probe(address);
        }
        stats.count_drops(DropReason::Unreachable, packets as u64);
        false
    }

    /// Reads the neighbour table. If it cannot be read, nothing is withheld.
    fn refresh(&mut self, now: Time) {
        if self.netlink.is_none() {
            self.netlink = Netlink::open(false).ok();
        }
        let hosts = self.netlink.as_mut().and_then(Netlink::unresolved_neighbours);
        if hosts.is_none() {
            // The socket may still hold part of a reply, so the next attempt opens another.
            self.netlink = None;
        }
        let before = std::mem::take(&mut self.unresolved);
        self.next_refresh = now + REFRESH_INTERVAL;
        for host in hosts.unwrap_or_default() {
            let next_probe = before.get(&host).copied();
            if next_probe.is_none() {
                self.next_refresh = now + RECHECK_INTERVAL;
            }
            self.unresolved.insert(host, next_probe.unwrap_or(now));
        }
    }
}

/// Makes the kernel look for a host, by sending it an empty datagram. The datagram waits at the
/// expense of a socket of its own.
fn probe(mut host: SocketAddr) {
    host.set_port(DISCARD_PORT);
    let any: IpAddr =
        if host.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    // A probe that fails is repeated after the next interval.
    let _ = UdpSocket::bind((any, 0)).and_then(|socket| socket.send_to(&[], host));
}
