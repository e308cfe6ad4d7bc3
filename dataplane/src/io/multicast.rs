//! Native IP multicast. A bearer needs one copy of a packet, so a plain send is enough.

use std::collections::hash_map::Entry;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use foldhash::HashMap;
use socket2::{Domain, Socket, Type};

use super::{count_failed_send, during};
use crate::bearer::{Downlink, Exit};
use crate::stats::Stats;

/// Past this many, the sockets are closed, and those still in use are opened again.
const SOCKETS: usize = 256;

/// What a socket is set up for: the IP version, the interface, the TTL and the DSCP.
type Setup = (bool, Exit, u8, u8);

/// One worker's sockets for sending to multicast groups.
pub(crate) struct Multicast {
    /// The addresses of the media ports.
    bound: Vec<IpAddr>,
    sockets: HashMap<Setup, Socket>,
}

impl Multicast {
    pub(crate) fn new(bound: &[IpAddr]) -> Self {
        Self { bound: bound.to_vec(), sockets: HashMap::default() }
    }

    /// Finds out whether packets could be sent, without sending any.
    pub(crate) fn probe(&self, downlink: &Downlink) -> io::Result<()> {
        open(&self.bound, downlink)?.connect(&SocketAddr::new(downlink.address, 9).into())
    }

    pub(crate) fn send(
        &mut self,
        payload: &[u8],
        downlink: &Downlink,
        port: u16,
        stats: &mut Stats,
    ) {
        if self.sockets.len() > SOCKETS {
            self.sockets.clear();
        }
        let setup =
            (downlink.address.is_ipv6(), downlink.exit.clone(), downlink.ttl, downlink.dscp);
        let socket = match self.sockets.entry(setup.clone()) {
            Entry::Occupied(known) => Ok(known.into_mut()),
            Entry::Vacant(place) => open(&self.bound, downlink).map(|socket| place.insert(socket)),
        };
        match socket
            .and_then(|it| it.send_to(payload, &SocketAddr::new(downlink.address, port).into()))
        {
            Ok(_) => stats.sent += 1,
            Err(error) => {
                count_failed_send(stats, error.raw_os_error().unwrap_or(0));
                // The interface may come back under another index.
                if error.kind() != io::ErrorKind::WouldBlock {
                    self.sockets.remove(&setup);
                }
            }
        }
    }
}

fn open(bound: &[IpAddr], downlink: &Downlink) -> io::Result<Socket> {
    let ipv6 = downlink.address.is_ipv6();
    let socket = Socket::new(if ipv6 { Domain::IPV6 } else { Domain::IPV4 }, Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_recv_buffer_size(0)?;
    let (ttl, traffic_class) = (downlink.ttl.into(), u32::from(downlink.dscp) << 2);
    let any = if ipv6 {
        socket.set_multicast_hops_v6(ttl)?;
        socket.set_tclass_v6(traffic_class)?;
        IpAddr::from(Ipv6Addr::UNSPECIFIED)
    } else {
        socket.set_multicast_ttl_v4(ttl)?;
        socket.set_tos_v4(traffic_class)?;
        Ipv4Addr::UNSPECIFIED.into()
    };
    // The kernel sends IPv4 multicast by the interface of the source address. So a router that is
    // bound to loopback stays there, unless a bearer names another interface.
    let own = bound.iter().copied().find(|ip| ip.is_ipv6() == ipv6);
    let source = match &downlink.exit {
        Exit::Native(Some(interface)) => interface.parse().or_else(|_| {
            socket
                .bind_device(Some(interface.as_bytes()))
                .map(|()| any)
                .map_err(during("`interface`"))
        })?,
        _ if ipv6 && own.is_none_or(|ip| ip.is_loopback()) => {
            return Err(io::Error::other("name an `interface`"));
        }
        _ => own.ok_or_else(|| io::Error::other("name an `interface`"))?,
    };
    let mut local = SocketAddr::new(source, 0);
    if let SocketAddr::V6(local) = &mut local
        && let Some(index) = interface_of(*local.ip())
    {
        socket.set_multicast_if_v6(index)?;
        local.set_scope_id(index);
    }
    socket.bind(&local.into()).map_err(during("`interface`"))?;
    Ok(socket)
}

/// For IPv6 the source address does not choose the interface, so its index is looked up.
fn interface_of(address: Ipv6Addr) -> Option<u32> {
    let table = std::fs::read_to_string("/proc/net/if_inet6").ok()?;
    let wanted = format!("{:032x}", address.to_bits());
    let row = table.lines().find_map(|line| line.strip_prefix(&wanted))?;
    u32::from_str_radix(row.split_whitespace().next()?, 16).ok()
}
