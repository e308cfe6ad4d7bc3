//! An AF_XDP socket that only transmits, and so needs no eBPF program.

use std::io;
use std::marker::PhantomData;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::net::SendFlags;
use rustix::net::xdp::{SocketAddrXdp, SocketAddrXdpFlags};
use socket2::{Domain, Socket, Type};

use super::frame::MAX_FRAME_LEN;
use crate::io::mapping::Mapping;
use crate::io::sockets::{get_option, set_buffer_size, set_option};
use crate::stats::{DropReason, Stats};

/// The size of a frame buffer.
const FRAME_SIZE: usize = MAX_FRAME_LEN;
/// The number of frames for sending. Together with the receive frames they lock 2 MiB of memory.
const SEND_FRAMES: u32 = 768;
/// The number of frames for the fill ring. A driver in zero-copy mode receives into these, even the
/// packets that it then passes to the host's stack.
const RECEIVE_FRAMES: u32 = 256;
const RING_SIZE: u32 = 1024;
/// The socket option that sets how many frames one system call may send in copy mode. Before Linux
/// 6.17 the number is always 32.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
/// How long binding is retried. A queue stays taken for a moment after its last socket has closed.
const BIND_TIMEOUT: Duration = Duration::from_secs(2);

/// One of the rings that are shared with the kernel. This side is its only producer or consumer.
struct Ring<T> {
    mapping: Mapping,
    offsets: libc::xdp_ring_offset,
    /// This side's index: the next entry to write, or to read.
    next: u32,
    entries: PhantomData<T>,
}

impl<T: Copy> Ring<T> {
    fn map(socket: &Socket, page: u64, offsets: libc::xdp_ring_offset) -> io::Result<Self> {
        let len = offsets.desc as usize + RING_SIZE as usize * size_of::<T>();
        Ok(Self {
            mapping: Mapping::shared(socket.as_fd(), page, len)?,
            offsets,
            next: 0,
            entries: PhantomData,
        })
    }

    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the word is aligned and within the mapping, and the kernel accesses it atomically
        // too.
        unsafe { AtomicU32::from_ptr(self.mapping.at(offset as usize, 1)) }
    }

    fn entry(&mut self) -> *mut T {
        let slot = (self.next % RING_SIZE) as usize;
        self.next = self.next.wrapping_add(1);
        self.mapping.at(self.offsets.desc as usize + slot * size_of::<T>(), 1)
    }

    /// Writes the next entry. There are fewer frames than entries, so a ring is never full.
    fn push(&mut self, value: T) {
        // SAFETY: the entry is within the mapping, and the kernel reads none past the producer's
        // index.
        unsafe { self.entry().write(value) }
    }

    fn publish(&self) {
        self.word(self.offsets.producer).store(self.next, Ordering::Release);
    }

    /// Returns how many entries the kernel has yet to take.
    fn untaken(&self) -> u32 {
        self.next.wrapping_sub(self.word(self.offsets.consumer).load(Ordering::Acquire))
    }

    fn drain(&mut self, mut take: impl FnMut(T)) {
        for _ in 0..self.word(self.offsets.producer).load(Ordering::Acquire).wrapping_sub(self.next)
        {
            // SAFETY: the entry is within the mapping, and the kernel has finished writing it.
            take(unsafe { self.entry().read() });
        }
        self.word(self.offsets.consumer).store(self.next, Ordering::Release);
    }
}

pub(super) struct XdpSocket {
    socket: Socket,
    transmit: Ring<libc::xdp_desc>,
    completion: Ring<u64>,
    umem: Mapping,
    /// The frames that the kernel does not hold. The last one returned is reused first, while it is
    /// still in the CPU cache.
    free: Vec<u64>,
    zero_copy: bool,
}

impl XdpSocket {
    /// Checks that this process may open AF_XDP sockets.
    pub(super) fn check() -> io::Result<()> {
        unbound_socket().map(drop).map_err(|error| Step::Open.explain(error))
    }

    /// Opens a socket in zero-copy mode or in copy mode. Returns `None` if the interface has no
    /// such queue.
    pub(super) fn open(
        zero_copy: bool,
        interface: u32,
        queue: u32,
        send_buffer: usize,
    ) -> io::Result<Option<Self>> {
        let start = Instant::now();
        loop {
            match Self::try_open(zero_copy, interface, queue, send_buffer) {
                Ok(socket) => return Ok(Some(socket)),
                Err((Step::Bind, error))
                    if queue > 0 && error.raw_os_error() == Some(libc::EINVAL) =>
                {
                    return Ok(None);
                }
                // The memory and the queue that an earlier attempt took are released only after a
                // moment.
                Err((_, error))
                    if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::ENOBUFS))
                        && start.elapsed() < BIND_TIMEOUT =>
                {
                    std::thread::sleep(Duration::from_millis(50));
                }
                Err((step, error)) => return Err(step.explain(error)),
            }
        }
    }

    fn try_open(
        zero_copy: bool,
        interface: u32,
        queue: u32,
        send_buffer: usize,
    ) -> Result<Self, (Step, io::Error)> {
        let socket = unbound_socket().map_err(|error| (Step::Open, error))?;
        let len = (SEND_FRAMES + RECEIVE_FRAMES) as usize * FRAME_SIZE;
        let umem = Mapping::anonymous(len).map_err(|error| (Step::Memory, error))?;
        // This is the first version of `xdp_umem_reg`: address, length, and the frame size with no
        // headroom.
        let [a, b, c, d] = (FRAME_SIZE as u32).to_ne_bytes();
        let region = [
            umem.at::<u8>(0, len) as u64,
            len as u64,
            u64::from_ne_bytes([a, b, c, d, 0, 0, 0, 0]),
        ];
        set_option(&socket, libc::SOL_XDP, libc::XDP_UMEM_REG, region)
            .map_err(|error| (Step::Memory, error))?;
        let (transmit, completion) =
            Self::rings(&socket, zero_copy).map_err(|error| (Step::Rings, error))?;
        let _ = set_buffer_size(&socket, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, send_buffer);
        let _ = set_option(&socket, libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, RING_SIZE);

        let mode =
            if zero_copy { SocketAddrXdpFlags::XDP_ZEROCOPY } else { SocketAddrXdpFlags::XDP_COPY };
        let address =
            SocketAddrXdp::new(mode | SocketAddrXdpFlags::XDP_USE_NEED_WAKEUP, interface, queue);
        rustix::net::bind(&socket, &address).map_err(|error| (Step::Bind, error.into()))?;
        let free =
            (0..u64::from(SEND_FRAMES)).rev().map(|frame| frame * FRAME_SIZE as u64).collect();
        let opened = Self { socket, transmit, completion, umem, free, zero_copy };
        // Some drivers accept zero-copy mode, and then send only while an XDP program is attached.
        match opened.kick() {
            Err(error) if zero_copy && ![Errno::AGAIN, Errno::BUSY].contains(&error) => {
                Err((Step::Bind, error.into()))
            }
            _ => Ok(opened),
        }
    }

    fn rings(socket: &Socket, zero_copy: bool) -> io::Result<(Ring<libc::xdp_desc>, Ring<u64>)> {
        for ring in [libc::XDP_UMEM_FILL_RING, libc::XDP_UMEM_COMPLETION_RING, libc::XDP_TX_RING] {
            set_option(socket, libc::SOL_XDP, ring, RING_SIZE)?;
        }
        let [_, transmit, fill, completion] =
            get_option::<[[u64; 4]; 4]>(socket, libc::SOL_XDP, libc::XDP_MMAP_OFFSETS)?.map(
                |[producer, consumer, desc, flags]| libc::xdp_ring_offset {
                    producer,
                    consumer,
                    desc,
                    flags,
                },
            );
        if zero_copy {
            let mut fill = Ring::<u64>::map(socket, libc::XDP_UMEM_PGOFF_FILL_RING, fill)?;
            for frame in SEND_FRAMES..SEND_FRAMES + RECEIVE_FRAMES {
                fill.push(u64::from(frame) * FRAME_SIZE as u64);
            }
            fill.publish();
        }
        let completion = Ring::map(socket, libc::XDP_UMEM_PGOFF_COMPLETION_RING, completion)?;
        Ok((Ring::map(socket, libc::XDP_PGOFF_TX_RING as u64, transmit)?, completion))
    }

    /// Queues a frame of `len` octets, at most [`FRAME_SIZE`], which `write` fills.
    pub(super) fn push(
        &mut self,
        len: usize,
        write: impl FnOnce(&mut [u8; FRAME_SIZE]),
        stats: &mut Stats,
    ) {
        if self.free.is_empty() {
            self.flush(stats);
        }
        let Some(addr) = self.free.pop() else {
            return stats.count_drops(DropReason::XdpRingFull, 1);
        };
        // SAFETY: this is one frame within the mapping, which the kernel has given back.
        write(unsafe { &mut *self.umem.at(addr as usize, 1) });
        self.transmit.push(libc::xdp_desc { addr, len: len as u32, options: 0 });
        stats.sent += 1;
        stats.xdp += 1;
    }

    /// Asks the kernel to send the queued frames.
    fn kick(&self) -> Result<usize, Errno> {
        rustix::net::send(&self.socket, &[], SendFlags::DONTWAIT)
    }

    /// Whether frames are waiting that the kernel will take only when it is asked again.
    pub(super) fn is_backed_up(&self) -> bool {
        self.transmit.untaken() > 0
    }

    /// Has the kernel send what is queued, for as long as it makes progress.
    pub(super) fn flush(&mut self, stats: &mut Stats) {
        self.transmit.publish();
        let mut waiting = self.transmit.untaken();
        let wanted = |ring: &Ring<_>| {
            ring.word(ring.offsets.flags).load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
        };
        while waiting > 0 && (!self.zero_copy || wanted(&self.transmit)) {
            // In copy mode, EBUSY means that the device dropped the last frame that it was given.
            if self.kick() == Err(Errno::BUSY) && !self.zero_copy {
                stats.sent = stats.sent.saturating_sub(1);
                stats.count_drops(DropReason::SendFailed, 1);
            }
            if std::mem::replace(&mut waiting, self.transmit.untaken()) == waiting {
                break;
            }
        }
        self.completion.drain(|frame| self.free.push(frame));
    }

    /// Returns false while the interface is down, and permanently once it has been deleted.
    pub(super) fn can_send(&self) -> bool {
        !matches!(self.kick(), Err(Errno::NXIO | Errno::NETDOWN))
    }
}

fn unbound_socket() -> io::Result<Socket> {
    Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)
}

/// The step of opening a socket that failed, which decides the advice in the error.
#[derive(Clone, Copy)]
enum Step {
    Open,
    Memory,
    Rings,
    Bind,
}

impl Step {
    fn explain(self, error: io::Error) -> io::Error {
        let cause = match (self, error.raw_os_error().unwrap_or(0)) {
            (Self::Open, libc::EPERM | libc::EACCES) => "the process lacks CAP_NET_RAW",
            (Self::Open, libc::EAFNOSUPPORT) => {
                "the kernel lacks AF_XDP (CONFIG_XDP_SOCKETS), or a sandbox forbids it, as a \
                 unit's `RestrictAddressFamilies=` does"
            }
            (Self::Open, _) => "cannot open the socket",
            (Self::Memory, _) => {
                "each worker locks 2 MiB: raise the locked-memory limit (`ulimit -l`), \
                 or give the process CAP_IPC_LOCK"
            }
            (Self::Rings, _) => "cannot set up the rings",
            (Self::Bind, libc::EBUSY) => "another program has an AF_XDP socket on that queue",
            (Self::Bind, libc::EOPNOTSUPP) => "the interface's driver lacks this mode",
            (Self::Bind, _) => "cannot bind to the interface",
        };
        io::Error::new(error.kind(), format!("{cause}: {error}"))
    }
}
