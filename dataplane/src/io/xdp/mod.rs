//! Transmission through XDP. It bypasses the kernel's UDP path, which is most of the cost of a
//! copy. The worker writes whole Ethernet frames, and either an AF_XDP socket or replication in the
//! kernel takes them to the driver.
//!
//! It also bypasses the host's firewall and queueing rules. A copy that XDP cannot serve goes by
//! socket instead: one for another interface, for an unresolved neighbour, or over the MTU.

mod flow_cache;
mod frame;
mod mode;
mod netlink;
mod replicate;
mod resolver;
mod socket;
mod transmitter;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use crossbeam::channel::{self, Receiver, Sender};

use self::flow_cache::FlowCache;
use self::frame::Payload;
pub(crate) use self::mode::XdpLink;
pub(super) use self::netlink::Netlink;
use self::resolver::{FlowRoute, Resolver, RouteQuery, RouteReply};
use self::transmitter::Transmitter;
use super::sockets::MAX_UNFRAGMENTED_LEN;
use super::{Clock, Sockets};
use crate::bearer::{BearerTransport, Downlink};
use crate::destination::{Destination, Path};
use crate::ids::WorkerId;
use crate::stats::Stats;

/// Identifies a flow: a unicast path, or a downlink and port.
enum FlowKey {
    Unicast(Path),
    Multicast(Downlink, u16),
}

/// Transmits one worker's frames on the interface.
pub(crate) struct Xdp {
    transmitter: Transmitter,
    resolver: Arc<Resolver>,
    sockets: Arc<Sockets>,
    unicast: FlowCache<Path, FlowRoute>,
    multicast: FlowCache<(Downlink, u16), FlowRoute>,
    /// Goes with each query, so that the resolver can reply to this worker.
    reply_sender: Sender<RouteReply>,
    replies: Receiver<RouteReply>,
    /// How many replies are still to come. Looking for one costs as much as writing a frame.
    unanswered: usize,
}

impl Xdp {
    /// Returns `None` if the mode needs a queue of the interface, and there is none for this worker.
    pub(crate) fn open(
        worker: WorkerId,
        link: XdpLink,
        sockets: Arc<Sockets>,
    ) -> io::Result<Option<Self>> {
        let Some(transmitter) = Transmitter::open(worker, &link, &sockets)? else {
            tracing::warn!(
                "`xdp_interface` has no queue {0}, so worker {0} sends by socket; \
                 add queues with `ethtool -L`",
                worker.0
            );
            return Ok(None);
        };
        let (reply_sender, replies) = channel::unbounded();
        Ok(Some(Self {
            transmitter,
            resolver: link.resolver,
            sockets,
            unicast: FlowCache::new(Clock::now),
            multicast: FlowCache::new(Clock::now),
            reply_sender,
            replies,
            unanswered: 0,
        }))
    }

    /// Stores the resolver's latest replies, and returns the current generation of routes.
    fn generation(&mut self) -> u32 {
        let at_most = self.unanswered.min(256);
        for RouteReply { key, generation, route } in self.replies.try_iter().take(at_most) {
            self.unanswered -= 1;
            match key {
                FlowKey::Unicast(path) => self.unicast.store(&path, generation, route),
                FlowKey::Multicast(downlink, port) => {
                    self.multicast.store(&(downlink, port), generation, route)
                }
            }
        }
        self.resolver.generation()
    }

    /// Queues a copy of `payload` for each UDP destination, and adds to `fallback` those that must
    /// go by socket.
    pub(crate) fn send(
        &mut self,
        payload: &[u8],
        to: [&[Destination]; 2],
        fallback: &mut Vec<Destination>,
        stats: &mut Stats,
    ) {
        let generation = self.generation();
        let large_packet_at = (payload.len() > MAX_UNFRAGMENTED_LEN).then(Clock::now);
        let is_usable = self.transmitter.begin_payload();
        let payload = Payload::new(payload);
        let unanswered_before = self.unanswered;
        for path in to.into_iter().flatten().filter_map(Destination::path) {
            let ask = || {
                let asked = self.resolver.ask(RouteQuery {
                    key: FlowKey::Unicast(*path),
                    source: self.sockets.source(path.address.is_ipv6()),
                    port: self.sockets.port(path.from.worker, path.from.flow).unwrap_or(0),
                    to: path.address,
                    interface: None,
                    ttl: None,
                    dscp: self.sockets.dscp,
                    reply_to: self.reply_sender.clone(),
                });
                self.unanswered += usize::from(asked);
                asked
            };
            let route = self.unicast.get(path, generation, large_packet_at, ask);
            let push = |route| self.transmitter.push(route, Some(path), payload, stats);
            if !(is_usable && route.is_some_and(push)) {
                fallback.push(Destination::Udp(*path));
            }
        }
        if self.unanswered > unanswered_before {
            self.resolver.wake();
        }
    }

    /// Sends the queued frames.
    pub(crate) fn flush(&mut self, stats: &mut Stats) {
        self.transmitter.flush(stats);
    }

    /// Sends `payload` to a multicast group. Returns false if it must go by socket.
    pub(crate) fn multicast(
        &mut self,
        payload: &[u8],
        downlink: &Downlink,
        port: u16,
        stats: &mut Stats,
    ) -> bool {
        let generation = self.generation();
        let ask = || {
            let (source, interface) = match &downlink.exit {
                BearerTransport::Native(Some(named)) => {
                    named.parse().map_or((None, Some(named.clone())), |ip| (Some(ip), None))
                }
                _ => (self.sockets.source(downlink.address.is_ipv6()), None),
            };
            let asked = self.resolver.ask(RouteQuery {
                key: FlowKey::Multicast(downlink.clone(), port),
                source,
                port,
                to: SocketAddr::new(downlink.address, port),
                interface,
                ttl: Some(downlink.ttl),
                dscp: downlink.dscp,
                reply_to: self.reply_sender.clone(),
            });
            self.unanswered += usize::from(asked);
            self.resolver.wake();
            asked
        };
        let route = self.multicast.get(&(downlink.clone(), port), generation, None, ask);
        let is_usable = self.transmitter.begin_payload();
        let push = |route| self.transmitter.push(route, None, Payload::new(payload), stats);
        let is_queued = is_usable && route.is_some_and(push);
        is_queued && self.transmitter.flush(stats)
    }

    /// Retries the frames that the device had no room for. Returns true if some are still waiting.
    pub(crate) fn resume(&mut self, stats: &mut Stats) -> bool {
        self.transmitter.resume(stats)
    }
}
