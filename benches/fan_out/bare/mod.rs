//! Bare loops that only receive and send, to show the least that each way of sending can cost.
//!
//! Each loop runs in another process of this program, and calls the kernel directly.
#![allow(unsafe_code)]

mod replicate;
mod xdp;

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use bytes::Bytes;
use io_uring::{IoUring, opcode, squeue, types};
use socket2::{SockAddr, SockRef};

use crate::network::ROUTER_IP;
use crate::shape::Shape;
use crate::traffic::FIRST_SSRC;

pub(crate) const PORT: u16 = 10_000;
const BATCH: usize = 1024;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Loop {
    Sendmmsg,
    Uring,
    Xdp,
    Replicate,
    TokioUring,
}

/// All talkers send to one port, and their SSRC tells the group.
fn group_of(packet: &[u8]) -> usize {
    (u32::from_be_bytes(*packet[8..].first_chunk().unwrap()) - FIRST_SSRC) as usize
}

fn by_group<T>(shape: Shape, each: impl Fn(SocketAddr) -> T) -> Vec<Vec<T>> {
    (0..shape.groups).map(|group| shape.listeners_of(group).map(&each).collect()).collect()
}

fn serve(socket: &UdpSocket, mut fan_out: impl FnMut(usize, &[u8])) -> ! {
    let mut buffer = [0; 2048];
    loop {
        let length = socket.recv(&mut buffer).unwrap();
        fan_out(group_of(&buffer), &buffer[..length]);
    }
}

pub(crate) fn run(kind: Loop, shape: Shape) -> ! {
    let socket = UdpSocket::bind((ROUTER_IP, PORT)).unwrap();
    SockRef::from(&socket).set_send_buffer_size(4 << 20).unwrap();
    match kind {
        Loop::Sendmmsg => sendmmsg(&socket, shape),
        Loop::Uring => uring(&socket, shape),
        Loop::Xdp => xdp::run(&socket, shape),
        Loop::Replicate => replicate::run(&socket, shape),
        Loop::TokioUring => tokio_uring(socket, shape),
    }
}

fn sendmmsg(socket: &UdpSocket, shape: Shape) -> ! {
    let groups = by_group(shape, SockAddr::from);
    // SAFETY: the header holds only integers and raw pointers, for which zero is valid.
    let mut headers = vec![unsafe { std::mem::zeroed::<libc::mmsghdr>() }; BATCH];
    serve(socket, |group, packet| {
        let mut payload =
            libc::iovec { iov_base: packet.as_ptr().cast_mut().cast(), iov_len: packet.len() };
        for listeners in groups[group].chunks(BATCH) {
            for (libc::mmsghdr { msg_hdr: header, .. }, to) in headers.iter_mut().zip(listeners) {
                header.msg_name = to.as_ptr().cast_mut().cast();
                header.msg_namelen = to.len();
                header.msg_iov = &raw mut payload;
                header.msg_iovlen = 1;
            }
            // SAFETY: the first `listeners.len()` headers point at the addresses and the payload,
            // which outlive the call.
            unsafe {
                libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), listeners.len() as _, 0)
            };
        }
    })
}

fn uring(socket: &UdpSocket, shape: Shape) -> ! {
    let groups = by_group(shape, SockAddr::from);
    let mut ring: IoUring =
        IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(BATCH as u32).unwrap();
    ring.submitter().register_files(&[socket.as_raw_fd()]).unwrap();
    serve(socket, |group, packet| {
        for listeners in groups[group].chunks(BATCH) {
            let mut queue = ring.submission();
            for to in listeners {
                let send = opcode::Send::new(types::Fixed(0), packet.as_ptr(), packet.len() as u32);
                let send = send
                    .dest_addr(to.as_ptr().cast())
                    .dest_addr_len(to.len())
                    .flags(libc::MSG_DONTWAIT);
                // SAFETY: a send with MSG_DONTWAIT ends within the submission, and both pointers
                // outlive that.
                unsafe { queue.push(&send.build().flags(squeue::Flags::SKIP_SUCCESS)) }.unwrap();
            }
            drop(queue);
            ring.submit().unwrap();
            // Only failed sends complete, and they show up as lost packets.
            ring.completion().for_each(drop);
        }
    })
}

fn tokio_uring(socket: UdpSocket, shape: Shape) -> ! {
    let groups = by_group(shape, |address| address);
    tokio_uring::builder().entries(BATCH as u32).start(async {
        let socket = tokio_uring::net::UdpSocket::from_std(socket);
        let mut buffer = vec![0; 2048];
        loop {
            let received;
            (received, buffer) = socket.recv_from(buffer).await;
            let packet = Bytes::copy_from_slice(&buffer[..received.unwrap().0]);
            let sends =
                groups[group_of(&packet)].iter().map(|to| socket.send_to(packet.clone(), *to));
            futures_util::future::join_all(sends).await;
        }
    })
}
