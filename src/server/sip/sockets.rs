//! The real network: the UDP sockets, and the way to the connections.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use bytes::Bytes;
use foldhash::HashMap;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;

use super::connections::Connections;
use super::flow::{Flow, Hop, Network, Transport};
use super::server::Server;

/// The buffers hold the responses to a thousand INVITEs, if the host allows that much.
const SOCKET_BUFFER: usize = 4 << 20;
/// Class Selector 5, the usual mark of signalling (RFC 4594 section 4.2).
const DSCP: u32 = 40;
const LISTEN_BACKLOG: i32 = 4096;
/// The most far ends for which the host's own address is remembered.
const MAX_SOURCES: usize = 65_536;
/// The most datagrams that wait behind calls and alerts. Those beyond are dropped, and their
/// senders repeat them.
const MAX_BACKLOG: usize = 4096;
const MAX_BACKLOG_BYTES: usize = 8 << 20;
const READS_PER_TURN: usize = 256;
const BACKLOG_PER_TURN: usize = 16;

fn open(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    socket.set_nonblocking(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
        socket.set_tclass_v6(DSCP << 2)?;
    } else {
        socket.set_tos_v4(DSCP << 2)?;
    }
    Ok(socket)
}

pub(super) fn bind_udp(address: SocketAddr) -> io::Result<std::net::UdpSocket> {
    let socket = open(address, Type::DGRAM)?;
    if setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER).is_err() {
        socket.set_recv_buffer_size(SOCKET_BUFFER)?;
    }
    if setsockopt(&socket, sockopt::SndBufForce, &SOCKET_BUFFER).is_err() {
        socket.set_send_buffer_size(SOCKET_BUFFER)?;
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

pub(super) fn bind_tcp(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = open(address, Type::STREAM)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(LISTEN_BACKLOG)?;
    Ok(socket.into())
}

/// Returns the address of the same IP version as `remote`.
pub(super) fn facing(addresses: &[SocketAddr], remote: SocketAddr) -> Option<SocketAddr> {
    addresses.iter().copied().find(|own| own.is_ipv4() == remote.is_ipv4())
}

pub(super) struct Sockets {
    /// The UDP sockets, in the order of `plain`.
    pub(super) udp: Vec<Rc<UdpSocket>>,
    pub(super) connections: Rc<Connections>,
    /// The addresses of UDP and TCP, and those of TLS.
    pub(super) plain: Vec<SocketAddr>,
    pub(super) secure: Vec<SocketAddr>,
    pub(super) advertised: Vec<IpAddr>,
    /// The address from which the host sends to each far end, for listeners on all addresses.
    pub(super) sources: RefCell<HashMap<IpAddr, IpAddr>>,
}

impl Sockets {
    /// Asks the routing table, by connecting a socket that sends nothing.
    fn source_towards(&self, wildcard: IpAddr, remote: SocketAddr) -> io::Result<IpAddr> {
        let mut sources = self.sources.borrow_mut();
        if let Some(known) = sources.get(&remote.ip()) {
            return Ok(*known);
        } else if sources.len() >= MAX_SOURCES {
            sources.clear();
        }
        let socket = std::net::UdpSocket::bind((wildcard, 0))?;
        socket.connect(remote)?;
        Ok(*sources.entry(remote.ip()).or_insert(socket.local_addr()?.ip()))
    }
}

impl Network for Sockets {
    fn send(&self, hop: Hop, message: Bytes) -> bool {
        let remote = hop.flow.remote;
        if hop.flow.is_reliable() {
            return self.connections.send(hop, message);
        }
        let index = self.plain.iter().position(|own| own.is_ipv4() == remote.is_ipv4());
        // A datagram that finds the buffer full is as good as lost on the way, and is sent again.
        let send = |socket: &Rc<UdpSocket>| {
            socket2::SockRef::from(&**socket).send_to(&message, &remote.into())
        };
        index.and_then(|index| self.udp.get(index)).map(send).is_some()
    }

    fn is_open(&self, flow: Flow) -> bool {
        !flow.is_reliable() || self.connections.is_open(flow)
    }

    fn keep_open(&self, flow: Flow) {
        self.connections.keep_open(flow);
    }

    fn local_address(&self, flow: Flow) -> SocketAddr {
        let listeners = if flow.transport == Transport::Tls { &self.secure } else { &self.plain };
        let Some(bound) = facing(listeners, flow.remote).or(self.plain.first().copied()) else {
            return flow.remote;
        };
        let ip = match self.advertised.iter().find(|ip| ip.is_ipv4() == bound.is_ipv4()) {
            Some(advertised) => *advertised,
            None if bound.ip().is_unspecified() => {
                self.source_towards(bound.ip(), flow.remote).unwrap_or(bound.ip())
            }
            None => bound.ip(),
        };
        SocketAddr::new(ip, bound.port())
    }
}

/// Whether a datagram is of a kind that every client sends when a network comes back, and that no
/// emergency waits for.
fn can_wait(datagram: &[u8]) -> bool {
    ["REGISTER ", "SUBSCRIBE ", "PUBLISH ", "OPTIONS "]
        .iter()
        .any(|method| datagram.starts_with(method.as_bytes()))
}

/// Reads a socket. It is emptied before anything that can wait is served, so that calls and alerts
/// overtake a storm of registrations and are not dropped with it by the kernel.
pub(super) async fn read_datagrams(server: Rc<Server>, socket: Rc<UdpSocket>) {
    let mut buffer = vec![0; 1 << 16];
    let mut backlog: VecDeque<(Flow, Box<[u8]>)> = VecDeque::new();
    let mut backlog_bytes = 0;
    loop {
        if backlog.is_empty() {
            let _ = socket.readable().await;
        }
        for _ in 0..READS_PER_TURN {
            let Ok((len, remote)) = socket.try_recv_from(&mut buffer) else { break };
            let (source, datagram) = (Flow { transport: Transport::Udp, remote }, &buffer[..len]);
            // Empty lines and zeros only keep a NAT's binding open.
            if datagram.iter().all(|octet| b"\r\n\0 ".contains(octet)) {
                if datagram == b"\r\n\r\n" {
                    let _ = socket.try_send_to(b"\r\n", remote);
                }
            } else if !can_wait(datagram) {
                server.receive_datagram(source, datagram);
            } else if backlog_bytes + len <= MAX_BACKLOG_BYTES && backlog.len() < MAX_BACKLOG {
                backlog_bytes += len;
                backlog.push_back((source, datagram.into()));
            } else {
                server.metrics.dropped.add();
            }
        }
        for (source, datagram) in backlog.drain(..backlog.len().min(BACKLOG_PER_TURN)) {
            backlog_bytes -= datagram.len();
            server.receive_datagram(source, &datagram);
        }
        tokio::task::yield_now().await;
    }
}
