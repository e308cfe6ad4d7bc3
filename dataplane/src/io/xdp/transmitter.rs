//! One worker's queue of frames, in whichever XDP mode is in use.

use std::io;
use std::sync::Arc;

use super::frame::{MAX_FRAME_LEN, Payload};
use super::mode::{Method, XdpLink};
use super::replicate::Replicator;
use super::resolver::FlowRoute;
use super::socket::XdpSocket;
use crate::destination::Path;
use crate::ids::WorkerId;
use crate::io::Sockets;
use crate::stats::Stats;

pub(super) enum Transmitter {
    AfXdp(XdpSocket),
    Replicate(Replicator),
}

impl Transmitter {
    /// Returns `None` if AF_XDP finds no queue of the interface for this worker.
    pub(super) fn open(
        worker: WorkerId,
        link: &XdpLink,
        sockets: &Arc<Sockets>,
    ) -> io::Result<Option<Self>> {
        Ok(match &link.method {
            &Method::AfXdp { zero_copy } => {
                let interface = link.resolver.interface;
                XdpSocket::open(zero_copy, interface, worker.0.into(), sockets.buffer_size)?
                    .map(Self::AfXdp)
            }
            Method::Replicate(programs) => {
                Some(Self::Replicate(Replicator::new(worker, programs.clone(), sockets.clone())?))
            }
        })
    }

    /// Must be called before the copies of each payload are queued. Returns false if they must all
    /// go by socket.
    pub(super) fn begin_payload(&mut self) -> bool {
        match self {
            Self::AfXdp(_) => true,
            Self::Replicate(replicator) => replicator.begin_payload(),
        }
    }

    /// Queues one copy, whose `path` is `None` for multicast. Returns false if the copy must go by
    /// socket.
    #[inline]
    pub(super) fn push(
        &mut self,
        route: &FlowRoute,
        path: Option<&Path>,
        payload: Payload<'_>,
        stats: &mut Stats,
    ) -> bool {
        let payload_len = payload.bytes.len();
        let len = route.template.frame_len(payload_len);
        if len > MAX_FRAME_LEN || route.template.packet_len(payload_len) > route.mtu.into() {
            return false;
        }
        let Some(next_hop) = route.hop.mac() else { return false };
        match self {
            Self::AfXdp(socket) => {
                socket.push(len, |buffer| route.template.write(buffer, next_hop, payload), stats);
            }
            Self::Replicate(replicator) => {
                replicator.push(&route.template, next_hop, payload, path, stats);
            }
        }
        true
    }

    /// Sends the queued frames. Returns false if a multicast frame at their end must go by socket.
    pub(super) fn flush(&mut self, stats: &mut Stats) -> bool {
        match self {
            Self::AfXdp(socket) => {
                socket.flush(stats);
                true
            }
            Self::Replicate(replicator) => {
                replicator.flush(stats);
                !replicator.has_failed()
            }
        }
    }

    /// Retries the frames that the device had no room for. Returns true if some are still waiting.
    pub(super) fn resume(&mut self, stats: &mut Stats) -> bool {
        // Replication leaves no frame waiting.
        let Self::AfXdp(socket) = self else { return false };
        if socket.is_backed_up() {
            socket.flush(stats);
        }
        socket.is_backed_up() && socket.can_send()
    }
}
