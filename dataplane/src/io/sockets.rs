//! The router's UDP ports: a media port and a floor port for each worker, in each IP version.
//!
//! A socket is read only by its own worker, but any worker may send from it. So a leg always
//! receives from the address that it was given, wherever its call runs, and no outgoing copy passes
//! between threads.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Once;
use std::time::{Duration, Instant};

use socket2::{Domain, Protocol, Socket, Type};

use super::message::ControlMessages;
use crate::config::{Config, StartError};
use crate::destination::{Path, Port};
use crate::ids::WorkerId;
use crate::route::Flow;

/// How long binding is retried. An io_uring keeps its sockets bound for a moment after its process
/// has died.
const BIND_TIMEOUT: Duration = Duration::from_secs(2);
/// How many times a free port is picked again when it turns out to be taken in the other IP
/// version.
const MAX_PORT_ATTEMPTS: usize = 32;

/// The longest payload that never needs fragmenting. Linux never takes a path's MTU to be less than
/// 552, and the headers need 28 of that.
pub(super) const MAX_UNFRAGMENTED_LEN: usize = 524;

/// The sockets of all workers.
pub(crate) struct Sockets {
    /// The sockets, ordered by worker, then flow, then IP version. [`slot`] computes the index.
    slots: Vec<Option<Socket>>,
    /// The port numbers, ordered by worker, then flow.
    ports: Vec<u16>,
    addresses: Vec<IpAddr>,
    /// The address that a wildcard socket sends from, for IPv4 and for IPv6.
    sources: [Option<(IpAddr, ControlMessages)>; 2],
    pub(super) dscp: u8,
    pub(super) buffer_size: usize,
    /// The size of each send buffer, as the kernel granted it and counts it.
    send_buffer_size: usize,
    fragmenting: Once,
}

fn slot(port: Port, ipv6: bool) -> usize {
    port.worker.index() * 4 + port.flow as usize * 2 + usize::from(ipv6)
}

impl Sockets {
    pub(crate) fn bind(config: &Config) -> Result<Self, StartError> {
        let addresses = bind_addresses(&config.bind);
        let mut sockets = Self {
            slots: vec![],
            ports: vec![],
            addresses,
            sources: [None, None],
            dscp: config.dscp,
            buffer_size: config.socket_buffer,
            send_buffer_size: config.socket_buffer,
            fragmenting: Once::new(),
        };
        for n in 0..u32::from(config.workers) * 2 {
            let port = if config.port == 0 { 0 } else { u32::from(config.port) + n };
            let port = u16::try_from(port).map_err(|_| StartError::PortRange)?;
            let (port, bound) = bind_port(&sockets.addresses, port, config)?;
            sockets.ports.push(port);
            sockets.slots.extend(bound);
        }
        for &ip in &config.advertise {
            let wildcard =
                |bound: &IpAddr| bound.is_unspecified() && bound.is_ipv6() == ip.is_ipv6();
            // Behind a NAT the advertised address is not this host's, so the routing table picks
            // the source.
            if sockets.addresses.iter().any(wildcard) && UdpSocket::bind((ip, 0)).is_ok() {
                sockets.sources[usize::from(ip.is_ipv6())] =
                    Some((ip, ControlMessages::source(ip)));
            }
        }
        if let Some(socket) = sockets.slots.iter().flatten().next() {
            warn_if_capped(socket, config.socket_buffer);
            sockets.send_buffer_size = socket.send_buffer_size().unwrap_or(config.socket_buffer);
        }
        Ok(sockets)
    }

    /// Returns the addresses that are bound, at most one for each IP version.
    pub(crate) fn addresses(&self) -> &[IpAddr] {
        &self.addresses
    }

    pub(crate) fn port(&self, worker: WorkerId, flow: Flow) -> Option<u16> {
        self.ports.get(worker.index() * 2 + flow as usize).copied()
    }

    /// Returns every slot's descriptor, or -1 where an IP version is not served.
    pub(super) fn descriptors(&self) -> Vec<RawFd> {
        self.slots.iter().map(|socket| socket.as_ref().map_or(-1, Socket::as_raw_fd)).collect()
    }

    pub(super) fn get(&self, slot: usize) -> Option<&Socket> {
        self.slots.get(slot)?.as_ref()
    }

    /// Returns the slots that `worker` reads.
    pub(super) fn slots_of(&self, worker: WorkerId) -> impl Iterator<Item = usize> {
        let first = slot(Port { worker, flow: Flow::Media }, false);
        (first..first + 4).filter(|slot| self.get(*slot).is_some())
    }

    pub(super) fn flow_of(slot: usize) -> Flow {
        if slot & 2 == 0 { Flow::Media } else { Flow::Floor }
    }

    /// Returns the slot that a copy is sent from, and the control message that sets its source
    /// address, which may be empty.
    pub(super) fn send_slot(&self, to: &Path) -> (usize, &[u8]) {
        let ipv6 = to.address.is_ipv6();
        let source = self.sources[usize::from(ipv6)].as_ref();
        (slot(to.from, ipv6), source.map_or(&[], |(_, control)| control.as_bytes()))
    }

    /// Returns the source address of an IP version, or `None` if the routing table picks it.
    pub(super) fn source(&self, ipv6: bool) -> Option<IpAddr> {
        let bound = self.addresses.iter().find(|ip| ip.is_ipv6() == ipv6 && !ip.is_unspecified());
        bound.copied().or(self.sources[usize::from(ipv6)].map(|(ip, _)| ip))
    }

    /// Turns on IPv4 fragmentation, permanently, if a payload of `len` octets might need it. The
    /// sockets start with it off, which saves the kernel from picking an IPv4 ID for each copy.
    pub(crate) fn allow_fragmenting_if_needed(&self, len: usize) {
        if len > MAX_UNFRAGMENTED_LEN {
            self.fragmenting.call_once(|| {
                for socket in self.slots.iter().step_by(2).flatten() {
                    let _ = set_option(
                        socket,
                        libc::IPPROTO_IP,
                        libc::IP_MTU_DISCOVER,
                        libc::IP_PMTUDISC_WANT,
                    );
                }
            });
        }
    }

    /// Returns how many incoming datagrams the kernel has dropped on all the sockets.
    pub(crate) fn kernel_drops(&self) -> u64 {
        self.slots.iter().flatten().map(|socket| u64::from(drops(socket))).sum()
    }

    pub(super) fn send_buffer_size(&self) -> usize {
        self.send_buffer_size
    }

    /// Returns how many bytes wait in the send buffer that has the most.
    pub(super) fn fullest_send_buffer(&self) -> usize {
        self.slots.iter().flatten().map(unsent_bytes).max().unwrap_or(0)
    }
}

/// Returns the addresses to bind. `::` alone means both IP versions, or IPv4 on a host that has no
/// IPv6.
fn bind_addresses(wanted: &[IpAddr]) -> Vec<IpAddr> {
    let mut addresses = wanted.to_vec();
    if let [any @ IpAddr::V6(_)] = *wanted
        && any.is_unspecified()
    {
        addresses.insert(0, Ipv4Addr::UNSPECIFIED.into());
        if Socket::new(Domain::IPV6, Type::DGRAM, None).is_err() || !has_ipv6_address() {
            tracing::warn!("IPv6 is disabled on this host, so only IPv4 is served");
            addresses.pop();
        }
    }
    addresses
}

/// Whether the host has any IPv6 address. With `disable_ipv6` set, sockets still open and `::`
/// still binds, so only this list shows it.
fn has_ipv6_address() -> bool {
    !std::fs::read("/proc/thread-self/net/if_inet6").is_ok_and(|listed| listed.is_empty())
}

/// Binds the same port number on every address. A `wanted` port of 0 picks a free one.
fn bind_port(
    addresses: &[IpAddr],
    wanted: u16,
    config: &Config,
) -> Result<(u16, [Option<Socket>; 2]), StartError> {
    let attempt = || {
        let mut port = wanted;
        let mut bound = [None, None];
        for &ip in addresses {
            let address = SocketAddr::new(ip, port);
            let opened =
                open(address, config).and_then(|socket| Ok((socket.local_addr()?, socket)));
            let (local, socket) = opened.map_err(|source| StartError::Bind { address, source })?;
            port = local.as_socket().map_or(port, |local| local.port());
            bound[usize::from(ip.is_ipv6())] = Some(socket);
        }
        Ok((port, bound))
    };
    let start = Instant::now();
    let mut attempts = 0;
    loop {
        match attempt() {
            Err(StartError::Bind { source, .. })
                if source.kind() == io::ErrorKind::AddrInUse
                    && attempts < MAX_PORT_ATTEMPTS
                    && start.elapsed() < BIND_TIMEOUT =>
            {
                if wanted == 0 {
                    attempts += 1
                } else {
                    std::thread::sleep(Duration::from_millis(5))
                }
            }
            done => return done,
        }
    }
}

fn open(address: SocketAddr, config: &Config) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, Some(Protocol::UDP))?;
    socket.set_nonblocking(true)?;
    let traffic_class = u32::from(config.dscp) << 2;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
        socket.set_tclass_v6(traffic_class)?;
    } else {
        socket.set_tos_v4(traffic_class)?;
        set_option(&socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DO)?;
    }
    set_option(&socket, libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, 1)?;
    set_buffer_size(&socket, libc::SO_RCVBUFFORCE, libc::SO_RCVBUF, config.socket_buffer)?;
    set_buffer_size(&socket, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, config.socket_buffer)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

fn warn_if_capped(socket: &Socket, wanted: usize) {
    let sizes = [("rmem_max", socket.recv_buffer_size()), ("wmem_max", socket.send_buffer_size())];
    for (limit, size) in sizes {
        // The kernel reports twice the size that it granted, and uses the other half for
        // bookkeeping.
        if let Some(granted) = size.ok().map(|size| size / 2).filter(|size| *size < wanted) {
            tracing::warn!(
                "the kernel caps a socket buffer at {granted} bytes, so a burst may be dropped; \
                 raise the limit with `sysctl -w net.core.{limit}={wanted}`"
            );
        }
    }
}

/// Sets a buffer size by the `forced` option, which ignores the host's limit but needs
/// CAP_NET_ADMIN. If that fails, the `capped` option is used.
pub(super) fn set_buffer_size(
    socket: &Socket,
    forced: i32,
    capped: i32,
    size: usize,
) -> io::Result<()> {
    let set =
        |name| set_option(socket, libc::SOL_SOCKET, name, i32::try_from(size).unwrap_or(i32::MAX));
    set(forced).or_else(|_| set(capped))
}

/// A type that can be passed to and from the kernel as the value of a socket option.
///
/// # Safety
/// The type must have no padding, and every pattern of bytes must be a valid value of it.
pub(super) unsafe trait Plain: Copy {}
// SAFETY: an integer has no padding, and any bytes are a valid integer.
unsafe impl Plain for i32 {}
// SAFETY: an integer has no padding, and any bytes are a valid integer.
unsafe impl Plain for u32 {}
// SAFETY: an integer has no padding, and any bytes are a valid integer.
unsafe impl Plain for u64 {}
// SAFETY: an array adds no padding between its elements, which are `Plain` themselves.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}

pub(super) fn set_option<T: Plain>(
    socket: &Socket,
    level: i32,
    name: i32,
    value: T,
) -> io::Result<()> {
    let pointer = (&raw const value).cast();
    let len = size_of::<T>() as _;
    // SAFETY: the pointer and the length describe `value`, which outlives the call.
    let result = unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, len) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub(super) fn get_option<T: Plain + Default>(
    socket: &Socket,
    level: i32,
    name: i32,
) -> io::Result<T> {
    let mut value = T::default();
    let mut len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes to `value`, for which any bytes are valid.
    let result = unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut value).cast(), &mut len)
    };
    if result == 0 { Ok(value) } else { Err(io::Error::last_os_error()) }
}

fn unsent_bytes(socket: &Socket) -> usize {
    const UNSENT: usize = libc::SK_MEMINFO_WMEM_ALLOC as usize;
    get_option::<[u32; UNSENT + 1]>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO)
        .map_or(0, |info| info[UNSENT] as usize)
}

fn drops(socket: &Socket) -> u32 {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    get_option::<[u32; DROPS + 1]>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO)
        .map_or(0, |info| info[DROPS])
}
