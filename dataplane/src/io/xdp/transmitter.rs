//! One worker's queue of frames, in whichever XDP mode is in use.

use std::io;
use std::sync::Arc;

use super::frame::{self, MAX_FRAME_LEN};
use super::mode::{Method, XdpLink};
use super::replicate::{Fallback, Replicator};
use super::resolver::FlowRoute;
use super::socket::XdpSocket;
use crate::destination::Path;
use crate::ids::WorkerId;
use crate::io::Sockets;
use crate::stats::Stats;

/// A UDP payload with its share of the checksum, which is computed once for all its copies.
#[derive(Clone, Copy)]
pub(super) struct Payload<'a> {
    bytes: &'a [u8],
    sum: u32,
}

impl<'a> Payload<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, sum: frame::sum(bytes) }
    }
}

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

    /// Returns false while all copies must go by socket.
    pub(super) fn is_usable(&self) -> bool {
        match self {
            Self::AfXdp(_) => true,
            Self::Replicate(replicator) => replicator.is_usable(),
        }
    }

    /// Queues one copy, whose `path` is `None` for multicast. Returns false if the copy must go by
    /// socket.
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
        let write =
            |frame: &mut [u8]| route.template.write(frame, next_hop, payload.bytes, payload.sum);
        match self {
            Self::AfXdp(socket) => socket.push(len, write, stats),
            Self::Replicate(replicator) => {
                replicator.push(len, write, Fallback { path: path.copied(), payload_len }, stats);
            }
        }
        true
    }

    pub(super) fn flush(&mut self, stats: &mut Stats) {
        match self {
            Self::AfXdp(socket) => socket.flush(stats),
            Self::Replicate(replicator) => replicator.flush(stats),
        }
    }

    /// Retries the frames that the device had no room for. Returns true if some are still waiting.
    pub(super) fn resume(&mut self, stats: &mut Stats) -> bool {
        // A replicated frame that finds no room is dropped, so only AF_XDP has any to retry.
        let Self::AfXdp(socket) = self else { return false };
        if socket.is_backed_up() {
            socket.flush(stats);
        }
        socket.is_backed_up() && socket.can_send()
    }
}
