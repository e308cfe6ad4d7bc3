//! Transmission through AF_XDP. It bypasses the kernel's UDP path, which is most of the cost of a
//! copy.
//!
//! It also bypasses the host's firewall and queueing rules. A copy that AF_XDP cannot serve goes by
//! socket instead: one for another interface, for an unresolved neighbour, or over the MTU.

mod flow_cache;
mod frame;
mod netlink;
mod resolver;
mod socket;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use crossbeam::channel::{self, Receiver, Sender};

use self::flow_cache::FlowCache;
pub(super) use self::netlink::Netlink;
pub(crate) use self::resolver::Resolver;
use self::resolver::{FlowRoute, RouteQuery, RouteReply};
use self::socket::{FRAME_SIZE, XdpSocket};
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

/// Transmits on one worker's queue of the interface.
pub(crate) struct Xdp {
    socket: XdpSocket,
    resolver: Arc<Resolver>,
    sockets: Arc<Sockets>,
    unicast: FlowCache<Path, FlowRoute>,
    multicast: FlowCache<(Downlink, u16), FlowRoute>,
    /// Goes with each query, so that the resolver can reply to this worker.
    reply_sender: Sender<RouteReply>,
    replies: Receiver<RouteReply>,
}

/// Queues one copy. Returns false if the copy must go by socket.
fn push(
    socket: &mut XdpSocket,
    route: &FlowRoute,
    payload: &[u8],
    sum: u32,
    stats: &mut Stats,
) -> bool {
    let len = route.template.frame_len(payload.len());
    let fits = len <= FRAME_SIZE && route.template.packet_len(payload.len()) <= route.mtu.into();
    if !fits {
        return false;
    }
    let Some(next_hop) = route.hop.mac() else { return false };
    socket.push(len, |frame| route.template.write(frame, next_hop, payload, sum), stats);
    true
}

impl Xdp {
    /// Returns `None` if the interface has no queue for this worker.
    pub(crate) fn open(
        worker: WorkerId,
        resolver: Arc<Resolver>,
        sockets: Arc<Sockets>,
    ) -> io::Result<Option<Self>> {
        let Some(socket) =
            XdpSocket::open(resolver.interface, worker.0.into(), sockets.buffer_size)?
        else {
            tracing::warn!(
                "`xdp_interface` has no queue {0}, so worker {0} sends by socket; \
                 add queues with `ethtool -L`",
                worker.0
            );
            return Ok(None);
        };
        let mode = if socket.zero_copy { "zero-copy" } else { "copy" };
        tracing::info!("worker {} transmits through AF_XDP, in {mode} mode", worker.0);
        let (reply_sender, replies) = channel::unbounded();
        Ok(Some(Self {
            socket,
            resolver,
            sockets,
            unicast: FlowCache::new(Clock::now),
            multicast: FlowCache::new(Clock::now),
            reply_sender,
            replies,
        }))
    }

    /// Stores the resolver's latest replies, and returns the current generation of routes.
    fn generation(&mut self) -> u32 {
        for RouteReply { key, generation, route } in self.replies.try_iter().take(256) {
            match key {
                FlowKey::Unicast(path) => self.unicast.store(&path, generation, route),
                FlowKey::Multicast(downlink, port) => {
                    self.multicast.store(&(downlink, port), generation, route)
                }
            }
        }
        self.resolver.generation()
    }

    /// Queues `payload` for the UDP destinations, and adds to `fallback` those that must go by
    /// socket.
    pub(crate) fn send(
        &mut self,
        payload: &[u8],
        to: [&[Destination]; 2],
        fallback: &mut Vec<Destination>,
        stats: &mut Stats,
    ) {
        let generation = self.generation();
        let sum = frame::sum(payload);
        let mut asked = false;
        for path in to.into_iter().flatten().filter_map(Destination::path) {
            let ask = || {
                asked = true;
                self.resolver.ask(RouteQuery {
                    key: FlowKey::Unicast(*path),
                    source: self.sockets.source(path.address.is_ipv6()),
                    port: self.sockets.port(path.from.worker, path.from.flow).unwrap_or(0),
                    to: path.address,
                    interface: None,
                    ttl: None,
                    dscp: self.sockets.dscp,
                    reply_to: self.reply_sender.clone(),
                })
            };
            let route = self.unicast.get(path, generation, ask);
            if !route.is_some_and(|route| push(&mut self.socket, route, payload, sum, stats)) {
                fallback.push(Destination::Udp(*path));
            }
        }
        if asked {
            self.resolver.wake();
        }
    }

    /// Sends the queued frames.
    pub(crate) fn flush(&mut self, stats: &mut Stats) {
        self.socket.flush(stats);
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
            self.resolver.wake();
            asked
        };
        let send =
            |route: &FlowRoute| push(&mut self.socket, route, payload, frame::sum(payload), stats);
        let sent = self.multicast.get(&(downlink.clone(), port), generation, ask).is_some_and(send);
        self.socket.flush(stats);
        sent
    }

    /// Retries the frames that the device had no room for. Returns true if some are still waiting.
    pub(crate) fn resume(&mut self, stats: &mut Stats) -> bool {
        if self.socket.is_backed_up() {
            self.socket.flush(stats);
        }
        self.socket.is_backed_up() && self.socket.can_send()
    }
}
