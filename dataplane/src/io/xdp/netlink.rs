//! A minimal rtnetlink client. It looks up interfaces, routes and neighbours, and receives
//! notifications of changes to them. It also asks generic netlink for an interface's XDP features.

use std::io;
use std::net::IpAddr;
use std::os::fd::OwnedFd;

use foldhash::HashSet;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{AddressFamily, Protocol, RecvFlags, SendFlags, SocketFlags, SocketType};

use super::frame::Mac;

const HEADER: usize = 16;
/// The size of `ifinfomsg`.
const LINK_HEADER: usize = 16;
/// The size of both `rtmsg` and `ndmsg`.
const ROUTE_HEADER: usize = 12;

const RTAX_MTU: u16 = 2;
const RTAX_HOPLIMIT: u16 = 10;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;

/// The notification groups for links and neighbours, and for the addresses, routes and rules of
/// both IP versions.
const GROUPS: u32 = 0x1 | 0x4 | 0x10 | 0x40 | 0x80 | 0x100 | 0x400 | 1 << 18;

/// The commands, attributes and feature bits of the generic netlink family `netdev`.
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 1 << 2;
const NETDEV_XDP_ACT_XSK_ZEROCOPY: u64 = 1 << 3;

pub(super) struct NetworkInterface {
    pub(super) index: u32,
    /// The hardware address, if this is an Ethernet interface.
    pub(super) mac: Option<Mac>,
    pub(super) mtu: u32,
    pub(super) running: bool,
}

/// What an interface's driver can do at present.
#[derive(Clone, Copy)]
pub(super) struct XdpFeatures {
    /// Whether it sends frames that an XDP program has redirected to it.
    pub(super) transmit: bool,
    pub(super) zero_copy: bool,
}

pub(super) struct Route {
    /// Whether the route leads straight out of an interface, and is not a local address, a
    /// blackhole or a tunnel.
    pub(super) plain: bool,
    pub(super) interface: Option<u32>,
    pub(super) gateway: Option<IpAddr>,
    pub(super) source: Option<IpAddr>,
    pub(super) mtu: Option<u32>,
    pub(super) hop_limit: Option<u32>,
}

pub(super) struct Neighbour {
    pub(super) interface: u32,
    pub(super) address: IpAddr,
    /// The hardware address, or `None` while the neighbour is unresolved.
    pub(super) mac: Option<Mac>,
    /// Whether the entry is stale. The kernel verifies such an entry when it next sends to the
    /// neighbour itself.
    pub(super) stale: bool,
}

pub(super) enum Change {
    Neighbour(Neighbour),
    /// A link, an address, a route or a rule has changed.
    Routing,
}

pub(crate) struct Netlink {
    pub(super) fd: OwnedFd,
    buffer: Vec<u8>,
}

/// Returns the type and the value of each attribute.
fn attributes(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let &[a, b, c, d] = bytes.first_chunk()?;
        let len = usize::from(u16::from_ne_bytes([a, b]));
        let value = bytes.get(4..len)?;
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([c, d]) & 0x3fff, value))
    })
}

fn attribute(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find(|(kind, _)| *kind == wanted).map(|(_, value)| value)
}

fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

fn family_and_octets(ip: IpAddr) -> (u8, Vec<u8>) {
    match ip {
        IpAddr::V4(ip) => (libc::AF_INET as u8, ip.octets().into()),
        IpAddr::V6(ip) => (libc::AF_INET6 as u8, ip.octets().into()),
    }
}

/// Returns the type and the body of each message in a datagram.
fn messages(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let len = number(bytes)? as usize;
        let kind = u16::from_ne_bytes(*bytes.get(4..)?.first_chunk()?);
        let body = bytes.get(HEADER..len)?;
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some((kind, body))
    })
}

impl Neighbour {
    fn read(body: &[u8], exists: bool) -> Option<Self> {
        let (header, rest) = body.split_first_chunk::<ROUTE_HEADER>()?;
        let state = u16::from_ne_bytes([header[8], header[9]]);
        let resolved =
            exists && state != 0 && state & (libc::NUD_INCOMPLETE | libc::NUD_FAILED) == 0;
        Some(Self {
            interface: number(&header[4..])?,
            address: address(attribute(rest, libc::NDA_DST)?)?,
            mac: attribute(rest, libc::NDA_LLADDR)
                .filter(|_| resolved)
                .and_then(|mac| mac.try_into().ok()),
            stale: state & libc::NUD_STALE != 0,
        })
    }
}

impl XdpFeatures {
    /// Returns `None` if the kernel does not say, as before Linux 6.3.
    pub(super) fn of(interface: u32) -> Option<Self> {
        let mut netlink = Netlink::bind(Some(rustix::net::netlink::GENERIC), 0).ok()?;
        // A generic netlink header is a command, a version and two reserved octets.
        let header = |command: u8| [command, 1, 0, 0];
        let family = netlink.request(
            libc::GENL_ID_CTRL as u16,
            &header(libc::CTRL_CMD_GETFAMILY as u8),
            &[(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0")],
        )?;
        let family = attribute(family.get(4..)?, libc::CTRL_ATTR_FAMILY_ID as u16)?;
        let family = u16::from_ne_bytes(*family.first_chunk()?);
        let device = netlink.request(
            family,
            &header(NETDEV_CMD_DEV_GET),
            &[(NETDEV_A_DEV_IFINDEX, &interface.to_ne_bytes())],
        )?;
        let bits = attribute(device.get(4..)?, NETDEV_A_DEV_XDP_FEATURES)?;
        let bits = u64::from_ne_bytes(*bits.first_chunk()?);
        Some(Self {
            transmit: bits & NETDEV_XDP_ACT_NDO_XMIT != 0,
            zero_copy: bits & NETDEV_XDP_ACT_XSK_ZEROCOPY != 0,
        })
    }
}

impl Netlink {
    /// Opens a routing socket, which also receives notifications if `notified` is set.
    pub(crate) fn open(notified: bool) -> io::Result<Self> {
        Self::bind(None, if notified { GROUPS } else { 0 })
    }

    /// Opens a socket of a protocol, which by default is that of routing.
    fn bind(protocol: Option<Protocol>, groups: u32) -> io::Result<Self> {
        let fd = rustix::net::socket_with(
            AddressFamily::NETLINK,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            protocol,
        )?;
        rustix::net::bind(&fd, &SocketAddrNetlink::new(0, groups))?;
        Ok(Self { fd, buffer: vec![0; 32 << 10] })
    }

    fn send(
        &self,
        kind: u16,
        flags: i32,
        header: &[u8],
        attributes: &[(u16, &[u8])],
    ) -> Option<usize> {
        let flags = (libc::NLM_F_REQUEST | flags) as u16;
        let mut request =
            [&[0; 4][..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], header].concat();
        for (kind, value) in attributes {
            request.extend(
                [&(4 + value.len() as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat(),
            );
            request.resize(request.len().next_multiple_of(4), 0);
        }
        let len = request.len() as u32;
        request[..4].copy_from_slice(&len.to_ne_bytes());
        rustix::net::send(&self.fd, &request, SendFlags::empty()).ok()
    }

    /// Sends a request and returns the body of the reply, or `None` if the reply is an error. The
    /// kernel replies during the send, so this never waits.
    fn request(&mut self, kind: u16, header: &[u8], attributes: &[(u16, &[u8])]) -> Option<&[u8]> {
        self.send(kind, 0, header, attributes)?;
        let (len, _) =
            rustix::net::recv(&self.fd, &mut self.buffer[..], RecvFlags::DONTWAIT).ok()?;
        let (kind, body) = messages(&self.buffer[..len]).next()?;
        (i32::from(kind) != libc::NLMSG_ERROR).then_some(body)
    }

    pub(super) fn link(&mut self, name: &str) -> Option<NetworkInterface> {
        let name = [name.as_bytes().get(..name.len().min(libc::IFNAMSIZ))?, &[0]].concat();
        let body =
            self.request(libc::RTM_GETLINK, &[0; LINK_HEADER], &[(libc::IFLA_IFNAME, &name)])?;
        let (header, rest) = body.split_first_chunk::<LINK_HEADER>()?;
        let ethernet = u16::from_ne_bytes([header[2], header[3]]) == libc::ARPHRD_ETHER;
        Some(NetworkInterface {
            index: number(&header[4..])?,
            mac: attribute(rest, libc::IFLA_ADDRESS)
                .filter(|_| ethernet)
                .and_then(|mac| mac.try_into().ok()),
            mtu: number(attribute(rest, libc::IFLA_MTU)?)?,
            running: number(&header[8..])? & libc::IFF_RUNNING as u32 != 0,
        })
    }

    /// Looks up the route that a socket's packet would take, policy rules included.
    pub(super) fn route(
        &mut self,
        from: Option<IpAddr>,
        to: IpAddr,
        interface: Option<u32>,
    ) -> Option<Route> {
        let (family, to) = family_and_octets(to);
        let from = from.map(|ip| family_and_octets(ip).1);
        let bits = to.len() as u8 * 8;
        let interface = interface.map(u32::to_ne_bytes);
        let mut header = [0; ROUTE_HEADER];
        header[..3].copy_from_slice(&[family, bits, from.as_ref().map_or(0, |_| bits)]);
        let mut request_attributes = vec![(libc::RTA_DST, &to[..])];
        if let Some(from) = &from {
            request_attributes.push((libc::RTA_SRC, from));
        }
        if let Some(index) = &interface {
            request_attributes.push((libc::RTA_OIF, index));
        }
        let (header, rest) = self
            .request(libc::RTM_GETROUTE, &header, &request_attributes)?
            .split_first_chunk::<ROUTE_HEADER>()?;
        let metric = |kind| attribute(attribute(rest, libc::RTA_METRICS)?, kind).and_then(number);
        let via = || address(attribute(rest, RTA_VIA)?.get(2..)?);
        Some(Route {
            plain: [libc::RTN_UNICAST, libc::RTN_MULTICAST].contains(&header[7])
                && attribute(rest, RTA_ENCAP).is_none(),
            interface: attribute(rest, libc::RTA_OIF).and_then(number),
            gateway: attribute(rest, libc::RTA_GATEWAY).and_then(address).or_else(via),
            source: attribute(rest, libc::RTA_PREFSRC).and_then(address),
            mtu: metric(RTAX_MTU),
            hop_limit: metric(RTAX_HOPLIMIT),
        })
    }

    pub(super) fn neighbour(&mut self, interface: u32, address: IpAddr) -> Option<Neighbour> {
        let (family, octets) = family_and_octets(address);
        let header = [&[family, 0, 0, 0][..], &interface.to_ne_bytes(), &[0; 4]].concat();
        Neighbour::read(
            self.request(libc::RTM_GETNEIGH, &header, &[(libc::NDA_DST, &octets)])?,
            true,
        )
    }

    /// Returns the hosts that the kernel is looking for or has given up on, and that it knows on no
    /// other interface. Each read makes the kernel write the next part, so this never waits.
    pub(crate) fn unresolved_neighbours(&mut self) -> Option<Vec<IpAddr>> {
        self.send(libc::RTM_GETNEIGH, libc::NLM_F_DUMP, &[0; ROUTE_HEADER], &[])?;
        let mut unresolved = Vec::new();
        let mut resolved = HashSet::default();
        loop {
            let (len, _) =
                rustix::net::recv(&self.fd, &mut self.buffer[..], RecvFlags::DONTWAIT).ok()?;
            for (kind, body) in messages(&self.buffer[..len]) {
                if i32::from(kind) == libc::NLMSG_DONE {
                    unresolved.retain(|host| !resolved.contains(host));
                    return Some(unresolved);
                }
                let (header, rest) = body.split_first_chunk::<ROUTE_HEADER>()?;
                let Some(host) = attribute(rest, libc::NDA_DST).and_then(address) else { continue };
                let state = u16::from_ne_bytes([header[8], header[9]]);
                if state & (libc::NUD_INCOMPLETE | libc::NUD_FAILED) == 0 {
                    resolved.insert(host);
                } else {
                    unresolved.push(host);
                }
            }
        }
    }

    /// Returns the notifications that have arrived. An error means that some were lost.
    pub(super) fn changes(&mut self) -> io::Result<Vec<Change>> {
        let mut changes = Vec::new();
        while changes.len() < 4096 {
            let len = match rustix::net::recv(&self.fd, &mut self.buffer[..], RecvFlags::DONTWAIT) {
                Err(rustix::io::Errno::AGAIN) => break,
                other => other?.0,
            };
            changes.extend(messages(&self.buffer[..len]).filter_map(|(kind, body)| match kind {
                libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH => {
                    Neighbour::read(body, kind == libc::RTM_NEWNEIGH).map(Change::Neighbour)
                }
                libc::RTM_GETNEIGH => None,
                _ => Some(Change::Routing),
            }));
        }
        Ok(changes)
    }
}
