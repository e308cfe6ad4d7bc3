//! Everything that touches the kernel, and so the only place where `unsafe` is allowed.
#![allow(unsafe_code)]

mod buffer_ring;
pub(crate) mod burst;
mod clock;
mod mapping;
mod message;
mod mmsg;
mod multicast;
mod sockets;
mod uring;
mod xdp;

use std::io;
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use self::clock::Clock;
pub(crate) use self::multicast::Multicast;
pub(crate) use self::sockets::Sockets;
pub(crate) use self::xdp::{Resolver, Xdp};
use crate::engine::Destination;
use crate::ids::WorkerId;
use crate::packet::{Packet, Pool};
use crate::route::Flow;
use crate::stats::{DropReason, Stats};

/// The way that packets cross into and out of the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Io {
    /// io_uring: multishot receive into a buffer ring, and batched sends.
    Uring,
    /// `epoll`, `recvmmsg` and `sendmmsg`.
    Socket,
}

impl Io {
    /// Its name in settings and statistics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Uring => "uring",
            Self::Socket => "socket",
        }
    }
}

/// The back end that is asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum IoChoice {
    /// io_uring where it works, else sockets.
    #[default]
    Auto,
    /// io_uring or nothing.
    Uring,
    /// Sockets.
    Socket,
}

/// A datagram as the kernel handed it over.
pub(crate) struct Received {
    pub(crate) packet: Packet,
    pub(crate) source: SocketAddr,
    pub(crate) port: Flow,
    /// When it arrived, as time since 1970 on the wall clock.
    pub(crate) stamp: Option<Duration>,
}

/// One worker's way to the network.
pub(crate) trait Backend {
    /// Waits for input or the doorbell, at most for `timeout`, and adds a bounded amount of input
    /// to `batch`. An error is fatal.
    fn receive(
        &mut self,
        timeout: Option<Duration>,
        batch: &mut Vec<Received>,
        stats: &mut Stats,
    ) -> io::Result<()>;

    /// Sends `payload` to the UDP destinations in both lists, without blocking. The kernel is done with it on return.
    fn send(&mut self, payload: &[u8], to: [&[Destination]; 2], stats: &mut Stats);
}

/// Sets up a back end. It must be used on the thread that calls this.
pub(crate) fn open(
    io: Io,
    worker: WorkerId,
    sockets: Arc<Sockets>,
    doorbell: BorrowedFd<'_>,
    pool: Pool,
) -> io::Result<Box<dyn Backend>> {
    Ok(match io {
        Io::Uring => Box::new(uring::Uring::new(worker, sockets, doorbell, pool)?),
        Io::Socket => Box::new(mmsg::Mmsg::new(worker, sockets, doorbell, pool)?),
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

/// Names the step that failed, which the kernel's error does not.
fn during(step: &str) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{step}: {error}"))
}
