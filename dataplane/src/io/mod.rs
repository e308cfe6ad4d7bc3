//! The I/O back ends and everything else that touches the kernel. This is the only module in which
//! `unsafe` is allowed.
#![allow(unsafe_code)]

mod buffer_ring;
mod clock;
pub(crate) mod gso;
mod mapping;
mod message;
mod mmsg;
mod multicast;
mod neighbours;
mod send_queue;
mod sockets;
mod uring;
mod xdp;

use std::io;
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::clock::Clock;
pub(crate) use self::multicast::Multicast;
pub(crate) use self::neighbours::NeighbourGuard;
pub(crate) use self::send_queue::SendQueue;
pub(crate) use self::sockets::Sockets;
pub(crate) use self::xdp::{Xdp, XdpLink};
use crate::config::Io;
use crate::ids::WorkerId;
use crate::packet::{Packet, Pool};
use crate::route::Flow;
use crate::stats::{DropReason, Stats};

/// A datagram as the kernel handed it over.
pub(crate) struct Received {
    pub(crate) packet: Packet,
    pub(crate) source: SocketAddr,
    pub(crate) port: Flow,
    /// When the datagram arrived, as wall-clock time since 1970.
    pub(crate) stamp: Option<Duration>,
}

/// Receives and sends one worker's UDP packets.
pub(crate) trait Backend {
    /// Waits at most `timeout` for input or a wake-up, and adds a bounded amount of input to
    /// `batch`. An error ends the worker.
    fn receive(
        &mut self,
        timeout: Option<Duration>,
        batch: &mut Vec<Received>,
        stats: &mut Stats,
    ) -> io::Result<()>;

    /// Sends the queued copies in order, without blocking, and counts each as sent or dropped. The
    /// kernel no longer needs the queue when this returns.
    fn send(&mut self, queue: &SendQueue, stats: &mut Stats);
}

/// Sets up a back end, which must then be used on the calling thread.
pub(crate) fn open(
    io: Io,
    worker: WorkerId,
    sockets: Arc<Sockets>,
    wake_fd: BorrowedFd<'_>,
    pool: Pool,
) -> io::Result<Box<dyn Backend>> {
    Ok(match io {
        Io::Uring => Box::new(uring::Uring::new(worker, sockets, wake_fd, pool)?),
        Io::Socket => Box::new(mmsg::Mmsg::new(worker, sockets, wake_fd, pool)?),
    })
}

fn count_failed_send(stats: &mut Stats, errno: i32) {
    let full = [libc::EAGAIN, libc::ENOBUFS].contains(&errno);
    stats.count_drops(if full { DropReason::SendBufferFull } else { DropReason::SendFailed }, 1);
}

fn count_unreadable(stats: &mut Stats, reason: DropReason) {
    stats.received += 1;
    stats.count_drops(reason, 1);
}

/// Returns a function that adds the name of the failed step to a kernel error.
fn in_step(step: &str) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{step}: {error}"))
}
