//! The `uring` back end: multishot receive into buffer rings, and a slice of sends per system call.
//!
//! Sends carry `MSG_DONTWAIT`, so each succeeds or fails during submission and none is ever left in
//! flight. Only failed sends produce a completion. This back end needs Linux 6.1.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use io_uring::types::{CancelBuilder, Fd, Fixed, RecvMsgOut, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};

use super::buffer_ring::BufferRing;
use super::message::{self, CONTROL_LEN, NAME_LEN, SendSlot};
use super::{Backend, Clock, Received, SendQueue, Sockets};
use super::{count_failed_send, count_unreadable, in_step};
use crate::destination::SLICE_SIZE;
use crate::ids::WorkerId;
use crate::packet::{HEADROOM, Pool};
use crate::route::Flow;
use crate::stats::{DropReason, Stats};
use crate::time::Time;

/// Each completion is tagged with one of these values, or with the slot of the socket that
/// received.
const SEND: u64 = u64::MAX;
const WAKE_TAG: u64 = u64::MAX - 1;

const TIMER: u64 = u64::MAX - 2;
const TIMER_UPDATE: u64 = u64::MAX - 3;

/// The timer is not brought forward by less than this.
const TIMER_SLACK: Duration = Duration::from_micros(100);

const COMPLETIONS: u32 = 512;

pub(super) struct Uring {
    ring: IoUring,
    sockets: Arc<Sockets>,
    wake_fd: RawFd,
    /// One ring for media and one for floor messages, so that a flood of media cannot leave floor
    /// messages without a buffer.
    buffers: [BufferRing; 2],
    /// Tells the kernel how much of each buffer to leave for the address and the arrival time.
    layout: Box<libc::msghdr>,
    /// The tags of the multishot requests that must be submitted again, as after the buffers ran
    /// out.
    unarmed: Vec<u64>,
    /// When the timer fires. It keeps running across waits, since setting it costs as much as
    /// sending a copy.
    timer: Option<Time>,
    send_slots: Vec<SendSlot>,
    headers: Vec<libc::msghdr>,
    /// The error of a failed submission. That leaves entries with dangling pointers, so the ring
    /// must never be entered again.
    broken: Option<io::Error>,
}

impl Uring {
    pub(super) fn new(
        worker: WorkerId,
        sockets: Arc<Sockets>,
        wake_fd: BorrowedFd<'_>,
        pool: Pool,
    ) -> io::Result<Self> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SLICE_SIZE as u32)
            .map_err(|error| explain("io_uring_setup", error))?;
        let registered = ring.submitter().register_files(&sockets.descriptors());
        registered.map_err(|error| explain("registering the sockets", error))?;
        let mut layout = Box::new(message::empty_header());
        layout.msg_namelen = NAME_LEN as _;
        layout.msg_controllen = CONTROL_LEN as _;
        let mut uring = Self {
            ring,
            wake_fd: wake_fd.as_raw_fd(),
            buffers: [BufferRing::new(pool.clone())?, BufferRing::new(pool)?],
            layout,
            unarmed: sockets.slots_of(worker).map(|slot| slot as u64).chain([WAKE_TAG]).collect(),
            sockets,
            timer: None,
            send_slots: vec![SendSlot::new(); SLICE_SIZE],
            headers: vec![message::empty_header(); SLICE_SIZE],
            broken: None,
        };
        for (group, buffers) in (0..).zip(&uring.buffers) {
            // SAFETY: `drop` unregisters both groups before their buffers are freed.
            let registered = unsafe { buffers.register(&uring.ring, group) };
            registered.map_err(|error| explain("registering the buffer ring", error))?;
        }
        uring.arm().map_err(|error| explain("io_uring_enter", error))?;
        Ok(uring)
    }

    /// Submits the multishot requests that are not running.
    fn arm(&mut self) -> io::Result<()> {
        while let Some(tag) = self.unarmed.pop() {
            let entry = if tag == WAKE_TAG {
                opcode::PollAdd::new(Fd(self.wake_fd), libc::POLLIN as u32).multi(true).build()
            } else {
                let group = Sockets::flow_of(tag as usize) as u16;
                opcode::RecvMsgMulti::new(Fixed(tag as u32), &raw const *self.layout, group).build()
            };
            // SAFETY: the layout is boxed and lives as long as the ring.
            unsafe { self.ring.submission().push(&entry.user_data(tag)) }
                .map_err(io::Error::other)?;
        }
        self.submit()
    }

    /// Submits the queued entries, and returns only when the kernel has taken all of them.
    fn submit(&mut self) -> io::Result<()> {
        while !self.ring.submission().is_empty() {
            self.ring.submit().or_else(ignore_transient)?;
        }
        Ok(())
    }

    fn wait(&mut self, timeout: Option<Duration>) -> io::Result<usize> {
        match timeout {
            None => self.ring.submit_and_wait(1),
            // A busy worker enters the kernel only if there is input to collect.
            Some(Duration::ZERO) => {
                let queue = self.ring.submission();
                let pending = queue.taskrun() || queue.cq_overflow();
                drop(queue);
                if pending { self.ring.submit() } else { Ok(0) }
            }
            Some(timeout) => {
                self.wake_after(timeout)?;
                self.ring.submit_and_wait(1)
            }
        }
    }

    /// Makes sure that the timer fires within `timeout`. Waking too early does no harm, so the
    /// timer is only ever brought forward.
    fn wake_after(&mut self, timeout: Duration) -> io::Result<()> {
        let wanted = Clock::now() + timeout;
        let span = Timespec::from(timeout);
        let entry = match self.timer {
            Some(set) if set <= wanted + TIMER_SLACK => return Ok(()),
            Some(_) => opcode::TimeoutUpdate::new(TIMER, &span)
                .build()
                .flags(squeue::Flags::SKIP_SUCCESS)
                .user_data(TIMER_UPDATE),
            None => opcode::Timeout::new(&span).build().user_data(TIMER),
        };
        // SAFETY: the kernel copies `span` within `submit`. If that fails the ring is not entered
        // again.
        unsafe { self.ring.submission().push(&entry) }.map_err(io::Error::other)?;
        self.timer = Some(wanted);
        self.submit()
    }

    /// Handles the completions: adds received datagrams to `batch`, and counts failed sends.
    fn reap(&mut self, batch: &mut Vec<Received>, stats: &mut Stats) -> io::Result<()> {
        for completion in self.ring.completion() {
            let tag = completion.user_data();
            let result = completion.result();
            if tag == TIMER || tag == TIMER_UPDATE {
                if tag == TIMER {
                    self.timer = None;
                }
                continue;
            }
            if tag == SEND {
                stats.sent -= 1;
                count_failed_send(stats, -result);
                continue;
            }
            if !cqueue::more(completion.flags()) {
                // These errors are permanent, so submitting the request again would only spin.
                if [libc::EINVAL, libc::EBADF, libc::EOPNOTSUPP].contains(&-result) {
                    return Err(in_step("multishot receive")(io::Error::from_raw_os_error(
                        -result,
                    )));
                }
                self.unarmed.push(tag);
            }
            let Some(id) = cqueue::buffer_select(completion.flags()) else { continue };
            let port: Flow = Sockets::flow_of(tag as usize);
            let Some(mut packet) = self.buffers[port as usize].take(id) else { continue };
            let filled = usize::try_from(result).ok().and_then(|len| packet.buffer().get(..len));
            let Some(Ok(out)) = filled.map(|bytes| RecvMsgOut::parse(bytes, &self.layout)) else {
                continue;
            };
            match message::source(out.name_data()) {
                Some(source) if !out.is_payload_truncated() => {
                    let stamp = message::stamp(out.control_data());
                    let len = out.payload_data().len();
                    let packet = packet.filled(HEADROOM..HEADROOM + len);
                    batch.push(Received { packet, source, port, stamp });
                }
                _ => count_unreadable(stats, DropReason::TooLarge),
            }
        }
        Ok(())
    }
}

impl Backend for Uring {
    fn receive(
        &mut self,
        timeout: Option<Duration>,
        batch: &mut Vec<Received>,
        stats: &mut Stats,
    ) -> io::Result<()> {
        if let Some(error) = self.broken.take() {
            return Err(in_step("io_uring_enter")(error));
        }
        self.arm()?;
        self.wait(timeout).or_else(ignore_transient).map_err(in_step("io_uring_enter"))?;
        self.reap(batch, stats)
    }

    fn send(&mut self, queue: &SendQueue, stats: &mut Stats) {
        if self.broken.is_some() {
            return stats.count_drops(DropReason::SendFailed, queue.len() as u64);
        }
        let mut submission = self.ring.submission();
        let slots = self.send_slots.iter_mut().zip(&mut self.headers);
        for ((path, payload), (send_slot, header)) in queue.iter().zip(slots) {
            let (slot, control) = self.sockets.send_slot(path);
            let socket = Fixed(slot as u32);
            let entry = if control.is_empty() {
                let name_len = send_slot.name.set(path.address);
                opcode::Send::new(socket, payload.as_ptr(), payload.len() as u32)
                    .dest_addr((&raw const send_slot.name).cast())
                    .dest_addr_len(name_len)
                    .flags(libc::MSG_DONTWAIT)
                    .build()
            } else {
                send_slot.point_header(header, path.address, payload, control);
                opcode::SendMsg::new(socket, header).flags(libc::MSG_DONTWAIT as u32).build()
            };
            let entry = entry.flags(squeue::Flags::SKIP_SUCCESS).user_data(SEND);
            // SAFETY: all that the entry points to outlives `submit` below, within which the send
            // ends. If that fails, `broken` keeps the entry from ever being read.
            match unsafe { submission.push(&entry) } {
                Ok(()) => stats.sent += 1,
                Err(_) => count_failed_send(stats, libc::EAGAIN),
            }
        }
        drop(submission);
        self.broken = self.submit().err();
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        let submitter = self.ring.submitter();
        for group in [0, 1] {
            let _ = submitter.unregister_buf_ring(group);
        }
        // The kernel tears a ring down in the background. Cancelling and unregistering frees the
        // ports now.
        let timeout = Timespec::from(Duration::from_millis(100));
        let _ = submitter.register_sync_cancel(Some(timeout), CancelBuilder::any());
        let _ = submitter.unregister_files();
    }
}

/// Turns the errors that only mean "try again later" into success.
fn ignore_transient(error: io::Error) -> io::Result<usize> {
    match error.raw_os_error() {
        Some(libc::EINTR | libc::ETIME | libc::EAGAIN | libc::EBUSY) => Ok(0),
        _ => Err(error),
    }
}

/// Adds the failed step and its likely cause to an error from setting up the ring.
fn explain(step: &str, error: io::Error) -> io::Error {
    let hint = match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => {
            "; a seccomp profile or the sysctl kernel.io_uring_disabled forbids it"
        }
        Some(libc::ENOSYS) => "; the kernel lacks it, or a seccomp profile hides it",
        Some(libc::EINVAL) => "; it needs Linux 6.1 or later",
        Some(libc::ENOMEM) => "; the locked-memory limit (`ulimit -l`) may be too low",
        Some(libc::EMFILE) => "; the descriptor limit (`ulimit -n`) is too low",
        _ => "",
    };
    io::Error::new(error.kind(), format!("{step}: {error}{hint}"))
}
