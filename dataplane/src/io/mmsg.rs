//! The `socket` back end, for hosts that forbid io_uring: `epoll`, `recvmmsg` and `sendmmsg`.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

use super::message::{self, CONTROL_LEN, NAME_LEN, RawAddress, SendSlot};
use super::{Backend, Received, SendQueue, Sockets, count_failed_send, count_unreadable, in_step};
use crate::destination::SLICE_SIZE;
use crate::ids::WorkerId;
use crate::packet::{MAX_DATAGRAM, Packet, Pool};
use crate::stats::{DropReason, Stats};

/// The most datagrams read from one socket in one turn.
const RECEIVE_BATCH: usize = 64;
/// The epoll token of the worker's wake-up descriptor. A socket's token is its slot.
const WAKE_TAG: u64 = u64::MAX;

/// The buffers into which the kernel writes one datagram, its source address and its timestamp.
struct ReceiveSlot {
    packet: Packet,
    name: RawAddress,
    control: [u8; CONTROL_LEN],
    iovec: libc::iovec,
}

impl ReceiveSlot {
    /// Points `header` at this slot's buffers.
    fn point_header(&mut self, header: &mut libc::msghdr) {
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
    /// The headers in `incoming` point into these slots, so this vector must never reallocate.
    receive_slots: Vec<ReceiveSlot>,
    incoming: Vec<libc::mmsghdr>,
    send_slots: Vec<SendSlot>,
    outgoing: Vec<libc::mmsghdr>,
}

impl Mmsg {
    pub(super) fn new(
        worker: WorkerId,
        sockets: Arc<Sockets>,
        wake_fd: BorrowedFd<'_>,
        pool: Pool,
    ) -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC);
        let epoll = epoll.map_err(|error| in_step("epoll_create")(error.into()))?;
        // The wake-up descriptor is edge-triggered, so it never has to be read.
        let ring = EventFlags::IN | EventFlags::ET;
        epoll::add(&epoll, wake_fd, EventData::new_u64(WAKE_TAG), ring)?;
        for slot in sockets.slots_of(worker) {
            let Some(socket) = sockets.get(slot) else { continue };
            epoll::add(&epoll, socket, EventData::new_u64(slot as u64), EventFlags::IN)?;
        }
        let blank = libc::mmsghdr { msg_hdr: message::empty_header(), msg_len: 0 };
        let receive_slot = |_| ReceiveSlot {
            packet: pool.take(),
            name: RawAddress::default(),
            control: [0; CONTROL_LEN],
            iovec: message::iovec(&[]),
        };
        let mut receive_slots = (0..RECEIVE_BATCH).map(receive_slot).collect::<Vec<_>>();
        let mut incoming = vec![blank; RECEIVE_BATCH];
        for (at, header) in receive_slots.iter_mut().zip(&mut incoming) {
            at.point_header(&mut header.msg_hdr);
        }
        let send_slots = vec![SendSlot::new(); SLICE_SIZE];
        let outgoing = vec![blank; SLICE_SIZE];
        Ok(Self { sockets, epoll, pool, receive_slots, incoming, send_slots, outgoing })
    }

    fn read(&mut self, slot: usize, batch: &mut Vec<Received>, stats: &mut Stats) {
        let Some(fd) = self.sockets.get(slot).map(AsRawFd::as_raw_fd) else { return };
        let headers = self.incoming.as_mut_ptr();
        // SAFETY: each of the `RECEIVE_BATCH` headers points into its own receive slot, with the
        // right lengths.
        let count =
            unsafe { libc::recvmmsg(fd, headers, RECEIVE_BATCH as _, 0, std::ptr::null_mut()) };
        // After an error there is nothing to read now, and epoll reports the socket again if more
        // arrives.
        let count = usize::try_from(count).unwrap_or(0);
        for (receive_slot, header) in
            self.receive_slots.iter_mut().zip(&mut self.incoming).take(count)
        {
            let truncated = header.msg_hdr.msg_flags & libc::MSG_TRUNC != 0;
            match message::source(&receive_slot.name.0) {
                Some(source) if !truncated => {
                    let packet = std::mem::replace(&mut receive_slot.packet, self.pool.take());
                    let control = receive_slot.control.get(..header.msg_hdr.msg_controllen as _);
                    batch.push(Received {
                        packet: packet.filled(0..header.msg_len as usize),
                        source,
                        port: Sockets::flow_of(slot),
                        stamp: control.and_then(message::stamp),
                    });
                }
                _ => count_unreadable(stats, DropReason::TooLarge),
            }
            receive_slot.point_header(&mut header.msg_hdr);
        }
    }
}

/// Sends the messages, skipping any that fails.
///
/// # Safety
/// Everything that the headers point to must be alive.
unsafe fn flush(fd: i32, mut headers: &mut [libc::mmsghdr], stats: &mut Stats) {
    while !headers.is_empty() {
        // SAFETY: the caller keeps the headers' targets alive, and the count is that of the slice.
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
            Err(error) => return Err(in_step("epoll_wait")(error.into())),
        };
        for token in ready.iter().map(|event| event.data.u64()).filter(|token| *token != WAKE_TAG) {
            self.read(token as usize, batch, stats);
        }
        Ok(())
    }

    fn send(&mut self, queue: &SendQueue, stats: &mut Stats) {
        let mut copies = queue.iter().peekable();
        // Each run of copies that leave by the same socket takes one system call.
        while let Some((slot, control)) =
            copies.peek().map(|(first, _)| self.sockets.send_slot(first))
        {
            let mut count = 0;
            for (send_slot, header) in self.send_slots.iter_mut().zip(&mut self.outgoing) {
                let next = copies.next_if(|(path, _)| self.sockets.send_slot(path).0 == slot);
                let Some((path, payload)) = next else { break };
                send_slot.point_header(&mut header.msg_hdr, path.address, payload, control);
                count += 1;
            }
            let fd = self.sockets.get(slot).map_or(-1, AsRawFd::as_raw_fd);
            // SAFETY: these headers were just pointed at `send_slots`, `queue` and `control`, which
            // are alive.
            unsafe { flush(fd, &mut self.outgoing[..count], stats) };
        }
    }
}
