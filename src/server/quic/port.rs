//! Opens the QUIC port with a socket for each thread, and has the kernel choose among them.
//!
//! The kernel chooses by connection ID and not by address, so a connection stays on its thread when
//! the client moves or its NAT picks another port.

use std::io;
use std::net::{SocketAddr, UdpSocket};

use nix::libc::{
    BPF_A, BPF_ABS, BPF_ALU, BPF_B, BPF_H, BPF_JA, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_MOD,
    BPF_RET, sock_filter, sock_fprog,
};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::server::downlink::QuicThread;

/// The bit of a packet's first octet that marks a long header (RFC 8999 5).
pub(super) const LONG_HEADER: u8 = 0x80;
/// Where the destination connection ID starts in each form of header.
pub(super) const ID_IN_SHORT_HEADER: usize = 1;
const ID_IN_LONG_HEADER: usize = 6;

/// Returns the thread that gets the packets whose connection ID starts with these octets.
pub(super) fn thread_of(id_start: [u8; 2], threads: u16) -> QuicThread {
    QuicThread(u16::from_be_bytes(id_start) % threads)
}

/// Binds a socket for each thread, in the order of the threads.
pub(super) fn bind(address: SocketAddr, threads: u16, buffer: usize) -> io::Result<Vec<UdpSocket>> {
    let open = || {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_recv_buffer_size(buffer)?;
        socket.set_send_buffer_size(buffer)?;
        io::Result::Ok(socket)
    };
    // The first socket allows sharing only once it is bound, so another router's port is refused.
    let first = open()?;
    first.bind(&address.into())?;
    let bound = first.local_addr()?;
    let mut sockets = vec![first];
    if threads > 1 {
        sockets[0].set_reuse_port(true)?;
        for _ in 1..threads {
            let socket = open()?;
            socket.set_reuse_port(true)?;
            socket.bind(&bound)?;
            sockets.push(socket);
        }
        steer_by_connection_id(&sockets[0], threads)?;
    }
    Ok(sockets.into_iter().map(UdpSocket::from).collect())
}

/// Gives the kernel [`thread_of`] as a classic BPF program, which needs no privilege. A client
/// draws the ID of its first packet at random, which spreads new connections over the threads.
fn steer_by_connection_id(socket: &Socket, threads: u16) -> io::Result<()> {
    let step = |code: u32, k: u32| sock_filter { code: code as u16, jt: 0, jf: 0, k };
    let mut program = [
        step(BPF_LD | BPF_B | BPF_ABS, 0),
        // A long header skips the next two steps.
        sock_filter { jt: 2, ..step(BPF_JMP | BPF_JSET | BPF_K, LONG_HEADER.into()) },
        step(BPF_LD | BPF_H | BPF_ABS, ID_IN_SHORT_HEADER as u32),
        step(BPF_JMP | BPF_JA, 1),
        step(BPF_LD | BPF_H | BPF_ABS, ID_IN_LONG_HEADER as u32),
        step(BPF_ALU | BPF_MOD | BPF_K, threads.into()),
        step(BPF_RET | BPF_A, 0),
    ];
    let program = sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    Ok(setsockopt(socket, sockopt::AttachReusePortCbpf, &program)?)
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;
    use std::time::Duration;

    use super::*;

    const THREADS: u16 = 3;

    fn bind_any() -> Vec<UdpSocket> {
        bind((Ipv4Addr::LOCALHOST, 0).into(), THREADS, 1 << 16).unwrap()
    }

    #[test]
    fn a_packet_reaches_the_thread_of_its_connection_id_from_any_address() {
        let sockets = bind_any();
        let port = sockets[0].local_addr().unwrap();
        for id in (0..=u16::MAX).step_by(1999).map(u16::to_be_bytes) {
            let socket = &sockets[usize::from(thread_of(id, THREADS).0)];
            socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
            for header in [&[0x41][..], &[0xc0, 0, 0, 0, 1, 8]] {
                let packet = [header, &id, &[9; 30]].concat();
                UdpSocket::bind("127.0.0.1:0").unwrap().send_to(&packet, port).unwrap();
                let mut buffer = [0; 64];
                let length = socket.recv(&mut buffer).unwrap();
                assert_eq!(buffer[..length], packet);
            }
        }
    }

    #[test]
    fn a_port_that_is_taken_cannot_be_shared() {
        let sockets = bind_any();
        for threads in [1, THREADS] {
            let error = bind(sockets[0].local_addr().unwrap(), threads, 1 << 16).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::AddrInUse);
        }
    }
}
