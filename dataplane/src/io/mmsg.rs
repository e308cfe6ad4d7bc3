//! The `socket` back end, for hosts that forbid io_uring: `epoll`, `recvmmsg` and `sendmmsg`.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

use super::message::{self, CONTROL_LEN, NAME_LEN, Name};
use super::{Backend, Received, Sockets, count_failed_send, count_unreadable, during};
use crate::engine::{Destination, SLICE};
use crate::ids::WorkerId;
use crate::packet::{MAX_DATAGRAM, Packet, Pool};
use crate::stats::{DropReason, Stats};

/// The most datagrams read from one socket in one turn.
const BATCH: usize = 64;
const DOORBELL: u64 = u64::MAX;

/// Where one datagram lands.
struct Landing {
    packet: Packet,
    name: Name,
    control: [u8; CONTROL_LEN],
    iovec: libc::iovec,
}

impl Landing {
    fn aim(&mut self, header: &mut libc::msghdr) {
        self.iovec.iov_base = self.packet.buffer().as_mut_ptr().cast();
        self.iovec.iov_len = MAX_DATAGRAM;
        header.msg_name = (&raw mut self.name).cast();
        header.msg_namelen = NAME_LEN as _;
        header.msg_iov = &raw mut self.iovec;
        header.msg_iovlen = 1;
        header.msg_control = (&raw mut self.control).cast();
        header.msg_controllen = CONTROL_LEN as _;
    }
}

pub(super) struct Mmsg {
    sockets: Arc<Sockets>,
    epoll: OwnedFd,
    pool: Pool,
    /// `incoming` points into `landings`, which never grows.
    landings: Vec<Landing>,
    incoming: Vec<libc::mmsghdr>,
    names: Vec<Name>,
    outgoing: Vec<libc::mmsghdr>,
}

impl Mmsg {
    pub(super) fn new(
        worker: WorkerId,
        sockets: Arc<Sockets>,
        doorbell: BorrowedFd<'_>,
        pool: Pool,
    ) -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC);
        let epoll = epoll.map_err(|error| during("epoll_create")(error.into()))?;
        // Edge-triggered, so the doorbell never has to be read.
        let ring = EventFlags::IN | EventFlags::ET;
        epoll::add(&epoll, doorbell, EventData::new_u64(DOORBELL), ring)?;
        for slot in sockets.slots_of(worker) {
            let Some(socket) = sockets.get(slot) else { continue };
            epoll::add(&epoll, socket, EventData::new_u64(slot as u64), EventFlags::IN)?;
        }
        let blank = libc::mmsghdr { msg_hdr: message::empty_header(), msg_len: 0 };
        let landing = |_| Landing {
            packet: pool.take(),
            name: Name::default(),
            control: [0; CONTROL_LEN],
            iovec: message::iovec(&[]),
        };
        let (mut landings, mut incoming) =
            ((0..BATCH).map(landing).collect::<Vec<_>>(), vec![blank; BATCH]);
        landings.iter_mut().zip(&mut incoming).for_each(|(at, header)| at.aim(&mut header.msg_hdr));
        let (names, outgoing) = (vec![Name::default(); SLICE], vec![blank; SLICE]);
        Ok(Self { sockets, epoll, pool, landings, incoming, names, outgoing })
    }

    fn read(&mut self, slot: usize, batch: &mut Vec<Received>, stats: &mut Stats) {
        let Some(fd) = self.sockets.get(slot).map(AsRawFd::as_raw_fd) else { return };
        let headers = self.incoming.as_mut_ptr();
        // SAFETY: each of the `BATCH` headers points into its own landing, with the right lengths.
        let count = unsafe { libc::recvmmsg(fd, headers, BATCH as _, 0, std::ptr::null_mut()) };
        // An error leaves nothing to read now; epoll reports the socket again if there is more.
        let count = usize::try_from(count).unwrap_or(0);
        for (landing, header) in self.landings.iter_mut().zip(&mut self.incoming).take(count) {
            let truncated = header.msg_hdr.msg_flags & libc::MSG_TRUNC != 0;
            match message::source(&landing.name.0) {
                Some(source) if !truncated => {
                    let packet = std::mem::replace(&mut landing.packet, self.pool.take());
                    let control = landing.control.get(..header.msg_hdr.msg_controllen as _);
                    batch.push(Received {
                        packet: packet.filled(0..header.msg_len as usize),
                        source,
                        port: Sockets::flow_of(slot),
                        stamp: control.and_then(message::stamp),
                    });
                }
                _ => count_unreadable(stats, DropReason::TooLarge),
            }
            landing.aim(&mut header.msg_hdr);
        }
    }
}

/// Sends the messages, and goes on past any that fails.
///
/// # Safety
/// Everything that the headers point to must be alive.
unsafe fn flush(fd: i32, mut headers: &mut [libc::mmsghdr], stats: &mut Stats) {
    while !headers.is_empty() {
        // SAFETY: the caller's promise, and the count is that of the slice.
        let sent = unsafe { libc::sendmmsg(fd, headers.as_mut_ptr(), headers.len() as _, 0) };
        let done = usize::try_from(sent).unwrap_or(0);
        if done == 0 {
            count_failed_send(stats, io::Error::last_os_error().raw_os_error().unwrap_or(0));
        }
        stats.sent += done as u64;
        headers = &mut headers[done.max(1)..];
    }
}

impl Backend for Mmsg {
    fn receive(
        &mut self,
        timeout: Option<Duration>,
        batch: &mut Vec<Received>,
        stats: &mut Stats,
    ) -> io::Result<()> {
        let mut events = [MaybeUninit::uninit(); 5];
        let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
        let ready = match epoll::wait(&self.epoll, &mut events, timeout.as_ref()) {
            Ok((ready, _)) => ready,
            Err(rustix::io::Errno::INTR) => return Ok(()),
            Err(error) => return Err(during("epoll_wait")(error.into())),
        };
        for token in ready.iter().map(|event| event.data.u64()).filter(|it| *it != DOORBELL) {
            self.read(token as usize, batch, stats);
        }
        Ok(())
    }

    fn send(&mut self, payload: &[u8], to: [&[Destination]; 2], stats: &mut Stats) {
        let payload = message::iovec(payload);
        let mut to = to.into_iter().flatten().filter_map(Destination::path).peekable();
        // One system call for each run of copies that leave by the same socket.
        while let Some((slot, control)) = to.peek().map(|first| self.sockets.exit(first)) {
            let mut count = 0;
            for (name, header) in self.names.iter_mut().zip(&mut self.outgoing) {
                let Some(next) = to.next_if(|it| self.sockets.exit(it).0 == slot) else { break };
                let len = name.set(next.address);
                message::address_header(&mut header.msg_hdr, (name, len), &payload, control);
                count += 1;
            }
            let fd = self.sockets.get(slot).map_or(-1, AsRawFd::as_raw_fd);
            // SAFETY: these headers were just aimed at `names`, `payload` and `control`.
            unsafe { flush(fd, &mut self.outgoing[..count], stats) };
        }
    }
}
