//! Transmit through AF_XDP, which goes round the kernel's UDP path: that is most of a copy's cost.
//!
//! It also goes round the host's firewall and queueing rules. Whatever it cannot serve is handed
//! back to go by socket: another interface, an unresolved neighbour, a packet over the MTU.

mod frame;
mod netlink;
mod resolver;
mod socket;
mod ways;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use crossbeam::channel::{self, Receiver, Sender};

pub(crate) use self::resolver::Resolver;
use self::resolver::{Answer, Question, Way};
use self::socket::{FRAME, XdpSocket};
use self::ways::Ways;
use super::{Clock, Sockets};
use crate::bearer::{Downlink, Exit};
use crate::engine::{Destination, Path};
use crate::ids::WorkerId;
use crate::stats::Stats;

/// A flow.
enum Key {
    Unicast(Path),
    Multicast(Downlink, u16),
}

/// One worker's queue of the interface.
pub(crate) struct Xdp {
    socket: XdpSocket,
    resolver: Arc<Resolver>,
    sockets: Arc<Sockets>,
    unicast: Ways<Path, Way>,
    multicast: Ways<(Downlink, u16), Way>,
    answers: (Sender<Answer>, Receiver<Answer>),
}

/// Queues one copy, unless it must go by socket.
fn push(socket: &mut XdpSocket, way: &Way, payload: &[u8], sum: u32, stats: &mut Stats) -> bool {
    let len = way.template.frame_len(payload.len());
    let fits = len <= FRAME && way.template.packet_len(payload.len()) <= way.mtu.into();
    let Some(next_hop) = fits.then(|| way.hop.mac()).flatten() else { return false };
    socket.push(len, |frame| way.template.write(frame, next_hop, payload, sum), stats);
    true
}

impl Xdp {
    /// `None` if the interface has no queue for this worker.
    pub(crate) fn open(
        worker: WorkerId,
        resolver: Arc<Resolver>,
        sockets: Arc<Sockets>,
    ) -> io::Result<Option<Self>> {
        let Some(socket) =
            XdpSocket::open(resolver.interface, worker.0.into(), sockets.buffer_size)?
        else {
            tracing::warn!(
                "`xdp_interface` has no queue {0}, so worker {0} sends by socket; add queues with `ethtool -L`",
                worker.0
            );
            return Ok(None);
        };
        let mode = if socket.zero_copy { "zero-copy" } else { "copy" };
        tracing::info!("worker {} transmits through AF_XDP, in {mode} mode", worker.0);
        let (unicast, multicast, answers) =
            (Ways::new(Clock::now), Ways::new(Clock::now), channel::unbounded());
        Ok(Some(Self { socket, resolver, sockets, unicast, multicast, answers }))
    }

    fn generation(&mut self) -> u32 {
        for Answer { key, generation, way } in self.answers.1.try_iter().take(256) {
            match key {
                Key::Unicast(path) => self.unicast.learn(&path, generation, way),
                Key::Multicast(downlink, port) => {
                    self.multicast.learn(&(downlink, port), generation, way)
                }
            }
        }
        self.resolver.generation()
    }

    /// Sends `payload` to the UDP destinations, and adds to `rest` those that must go by socket.
    pub(crate) fn send(
        &mut self,
        payload: &[u8],
        to: [&[Destination]; 2],
        rest: &mut Vec<Destination>,
        stats: &mut Stats,
    ) {
        let (generation, sum, mut asked) = (self.generation(), frame::sum(payload), false);
        for path in to.into_iter().flatten().filter_map(Destination::path) {
            let ask = || {
                asked = true;
                self.resolver.ask(Question {
                    key: Key::Unicast(*path),
                    source: self.sockets.source(path.address.is_ipv6()),
                    port: self.sockets.port(path.from.worker, path.from.flow).unwrap_or(0),
                    to: path.address,
                    interface: None,
                    ttl: None,
                    dscp: self.sockets.dscp,
                    answer: self.answers.0.clone(),
                })
            };
            let way = self.unicast.get(path, generation, ask);
            if !way.is_some_and(|way| push(&mut self.socket, way, payload, sum, stats)) {
                rest.push(Destination::Udp(*path));
            }
        }
        self.socket.flush(stats);
        if asked {
            self.resolver.wake();
        }
    }

    /// False if it must go by socket.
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
                Exit::Native(Some(named)) => {
                    named.parse().map_or((None, Some(named.clone())), |ip| (Some(ip), None))
                }
                _ => (self.sockets.source(downlink.address.is_ipv6()), None),
            };
            let asked = self.resolver.ask(Question {
                key: Key::Multicast(downlink.clone(), port),
                source,
                port,
                to: SocketAddr::new(downlink.address, port),
                interface,
                ttl: Some(downlink.ttl),
                dscp: downlink.dscp,
                answer: self.answers.0.clone(),
            });
            self.resolver.wake();
            asked
        };
        let send = |way: &Way| push(&mut self.socket, way, payload, frame::sum(payload), stats);
        let sent = self.multicast.get(&(downlink.clone(), port), generation, ask).is_some_and(send);
        self.socket.flush(stats);
        sent
    }

    /// Tries again to send what the device had no room for. True if some still waits.
    pub(crate) fn resume(&mut self, stats: &mut Stats) -> bool {
        if self.socket.is_backed_up() {
            self.socket.flush(stats);
        }
        self.socket.is_backed_up() && self.socket.can_send()
    }
}
