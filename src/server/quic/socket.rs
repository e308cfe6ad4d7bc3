//! The socket of one QUIC thread, as quinn sees it.
//!
//! quinn sends each connection's packets from that connection's task. Here they wait in an
//! [`Outbox`] until the tasks that were woken together have all run. Urgent packets do not wait.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};
use std::time::Instant;

use nix::sys::socket::{setsockopt, sockopt};
use quinn::udp::{RecvMeta, Transmit, UdpSocketState};
use quinn::{AsyncUdpSocket, UdpPoller};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::Notify;

use super::outbox::Outbox;
use super::resets::ResetExchange;
use crate::server::downlink::{PACKETS_PER_SLICE, SendLog, lock};

pub(super) struct BatchingSocket {
    socket: UdpSocket,
    udp: UdpSocketState,
    /// Whether the socket is bound to all addresses, so that each packet must name its source.
    is_wildcard: bool,
    outbox: Mutex<Outbox>,
    has_output: Notify,
    /// Whether the kernel has refused packets for lack of room. Connections then keep theirs.
    is_full: AtomicBool,
    waiting_for_room: Mutex<Vec<Waker>>,
    send_log: Arc<SendLog>,
    resets: Mutex<ResetExchange>,
}

impl std::fmt::Debug for BatchingSocket {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.socket.fmt(f)
    }
}

impl BatchingSocket {
    /// Registers `socket` with the current runtime, and starts the task that sends on it.
    pub(super) fn start(
        socket: std::net::UdpSocket,
        send_log: Arc<SendLog>,
        resets: ResetExchange,
    ) -> io::Result<Arc<Self>> {
        let udp = UdpSocketState::new((&socket).into())?;
        // The kernel would merge packets from one address, though they may be for several threads.
        // A kernel that lacks the option merges nothing.
        let _ = setsockopt(&socket, sockopt::UdpGroSegment, &false);
        let socket = Arc::new(Self {
            is_wildcard: socket.local_addr()?.ip().is_unspecified(),
            socket: UdpSocket::from_std(socket)?,
            udp,
            outbox: Mutex::default(),
            has_output: Notify::new(),
            is_full: AtomicBool::new(false),
            waiting_for_room: Mutex::default(),
            send_log,
            resets: Mutex::new(resets),
        });
        tokio::spawn(socket.clone().send_batches());
        Ok(socket)
    }

    /// Whether packets wait to be read.
    pub(super) fn has_input(&self) -> bool {
        rustix::io::ioctl_fionread(&self.socket).is_ok_and(|bytes| bytes > 0)
    }

    /// Tokio runs tasks in the order in which they were woken, so this one runs after all the
    /// connections that were ready when the first of them sent.
    async fn send_batches(self: Arc<Self>) {
        loop {
            self.has_output.notified().await;
            let flush = || self.flush(&mut lock(&self.outbox));
            if self.socket.async_io(Interest::WRITABLE, flush).await.is_err() {
                // The runtime is shutting down.
                return;
            }
            if self.is_full.swap(false, Relaxed) {
                for connection in lock(&self.waiting_for_room).drain(..) {
                    connection.wake();
                }
            }
        }
    }

    fn flush(&self, outbox: &mut Outbox) -> io::Result<()> {
        let outcome = outbox.flush(&self.socket, &self.udp);
        match outcome {
            Ok(()) => self.send_log.note_sent(Instant::now()),
            Err(_) => self.is_full.store(true, Relaxed),
        }
        outcome
    }
}

impl AsyncUdpSocket for BatchingSocket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(RoomPoller { socket: self })
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        if self.is_full.load(Relaxed) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let mut outbox = lock(&self.outbox);
        let src_ip = transmit.src_ip.filter(|_| self.is_wildcard);
        outbox.push(&Transmit { src_ip, ..*transmit });
        let is_due = outbox.len() >= PACKETS_PER_SLICE || self.send_log.has_urgent();
        let needs_task = if is_due { self.flush(&mut outbox).is_err() } else { outbox.len() == 1 };
        if needs_task {
            self.has_output.notify_one();
        }
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut resets = lock(&self.resets);
        let count = resets.receive(context, buffers, metas);
        if count > 0 {
            return Poll::Ready(Ok(count));
        }
        loop {
            ready!(self.socket.poll_recv_ready(context))?;
            let receive = || self.udp.recv((&self.socket).into(), buffers, metas);
            if let Ok(count) = self.socket.try_io(Interest::READABLE, receive) {
                for (buffer, meta) in buffers.iter().zip(&metas[..count]) {
                    resets.share(&buffer[..meta.len], *meta);
                }
                return Poll::Ready(Ok(count));
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.udp.max_gso_segments()
    }

    fn may_fragment(&self) -> bool {
        self.udp.may_fragment()
    }
}

/// Tells one connection when it may send. It runs on the socket's thread, so the socket cannot
/// find room between the check and the wait.
#[derive(Debug)]
struct RoomPoller {
    socket: Arc<BatchingSocket>,
}

impl UdpPoller for RoomPoller {
    fn poll_writable(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.socket.is_full.load(Relaxed) {
            return Poll::Ready(Ok(()));
        }
        let mut waiting = lock(&self.socket.waiting_for_room);
        if !waiting.iter().any(|waker| waker.will_wake(context.waker())) {
            waiting.push(context.waker().clone());
        }
        Poll::Pending
    }
}
