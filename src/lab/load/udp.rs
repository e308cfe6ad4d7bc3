//! The radios' UDP sockets, one for media and one for floor control each. Datagrams are read with
//! the kernel's time of arrival.

use std::collections::HashSet;
use std::fs;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token};
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::Deserialize;

use super::radio::Channel;
use super::script::RadioId;

const CHANNELS: [Channel; 2] = [Channel::Media, Channel::Floor];
/// The file descriptors that are reserved for everything but the radios' sockets.
const SPARE_DESCRIPTORS: u64 = 64;
/// The most readable sockets that one poll reports.
const POLL_BATCH: usize = 16;
/// The receive buffer of the tunnel, which takes the packets of all groups. The kernel may grant
/// less.
const TUNNEL_BUFFER: usize = 4 << 20;

/// The addresses of one end of a leg.
#[derive(Clone, Copy, Deserialize)]
pub(super) struct Ports {
    pub(super) media: SocketAddr,
    pub(super) floor: Option<SocketAddr>,
}

/// The socket on which a datagram arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ingress {
    Radio(RadioId, Channel),
    /// The end of the bearers' MB2-U tunnel.
    Tunnel,
}

pub(super) struct Datagram<'a> {
    pub(super) ingress: Ingress,
    pub(super) bytes: &'a [u8],
    /// How long the datagram waited in the socket's buffer.
    pub(super) age: Duration,
}

pub(super) struct Sockets {
    /// The two sockets of each radio in order, followed by the tunnel's socket.
    sockets: Vec<UdpSocket>,
    poll: Poll,
    events: Events,
    /// The indexes of the sockets that may hold more datagrams.
    readable: Vec<usize>,
    /// The buffer for the control message that carries a datagram's timestamp.
    control: Vec<u8>,
    /// The number of sends that failed for a reason on this host.
    pub(super) send_errors: u64,
}

/// The two ends of the path to the router.
#[derive(Clone, Copy)]
pub(super) struct Route {
    pub(super) local: IpAddr,
    pub(super) router: IpAddr,
}

/// Picks one of `router`'s addresses, and finds the local address that reaches it. Nothing is sent.
pub(super) fn route_to(router: impl Iterator<Item = SocketAddr>) -> Result<Route> {
    // A name such as localhost has both versions, and a router serves IPv4 unless told otherwise.
    let router = router.min_by_key(SocketAddr::is_ipv6).context("the API's host has no address")?;
    let any: IpAddr =
        if router.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let probe = UdpSocket::bind((any, 0).into())?;
    probe.connect(router).with_context(|| format!("no route to {}", router.ip()))?;
    Ok(Route { local: probe.local_addr()?.ip(), router: router.ip() })
}

/// Returns how many radios this host has ports and descriptors for, leaving a tenth to other uses.
pub(super) fn max_radios() -> u64 {
    let range = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap_or_default();
    let ends: Vec<u64> = range.split_whitespace().flat_map(str::parse).collect();
    let ports = if let [low, high] = ends[..] { high.saturating_sub(low) } else { u64::MAX };
    let descriptors = getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX);
    ports.min(descriptors.saturating_sub(SPARE_DESCRIPTORS)) / 10 * 9 / CHANNELS.len() as u64
}

fn raise_descriptor_limit(radios: usize) -> Result<()> {
    let needed = (radios * CHANNELS.len()) as u64 + SPARE_DESCRIPTORS;
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    if let Some(maximum) = maximum.filter(|&maximum| maximum < needed) {
        bail!(
            "{radios} radios need {needed} file descriptors, but the hard limit is {maximum}: \
             raise it (ulimit -Hn) or use fewer radios"
        );
    }
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })
        .context("cannot raise the limit on file descriptors")
}

impl Sockets {
    pub(super) fn open(local: IpAddr, radios: usize) -> Result<Self> {
        raise_descriptor_limit(radios)?;
        let poll = Poll::new()?;
        let open = |index| {
            let mut socket = UdpSocket::bind((local, 0).into()).map_err(|error| {
                let hint = match error.kind() {
                    io::ErrorKind::AddrInUse => " (widen net.ipv4.ip_local_port_range)",
                    _ => "",
                };
                anyhow::anyhow!("cannot open UDP socket {} on {local}: {error}{hint}", index + 1)
            })?;
            setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
            poll.registry().register(&mut socket, Token(index), Interest::READABLE)?;
            Ok(socket)
        };
        let tunnel = radios * CHANNELS.len();
        let sockets: Vec<_> = (0..=tunnel).map(open).collect::<Result<_>>()?;
        setsockopt(&sockets[tunnel], sockopt::RcvBuf, &TUNNEL_BUFFER)?;
        Ok(Self {
            sockets,
            poll,
            events: Events::with_capacity(POLL_BATCH),
            readable: Vec::new(),
            control: nix::cmsg_space!(TimeSpec),
            send_errors: 0,
        })
    }

    fn socket(&self, radio: RadioId, channel: Channel) -> &UdpSocket {
        &self.sockets[radio.index() * CHANNELS.len() + channel as usize]
    }

    pub(super) fn tunnel(&self) -> io::Result<SocketAddr> {
        self.sockets[self.sockets.len() - 1].local_addr()
    }

    pub(super) fn ports(&self, radio: RadioId) -> io::Result<Ports> {
        let [media, floor] = CHANNELS.map(|channel| self.socket(radio, channel).local_addr());
        Ok(Ports { media: media?, floor: Some(floor?) })
    }

    /// Connects a radio's sockets to the router's end of its leg, so they hear no other sender.
    pub(super) fn connect(&self, radio: RadioId, router: Ports) -> Result<()> {
        let connect = |channel, address: SocketAddr| {
            let connected = self.socket(radio, channel).connect(address);
            connected.with_context(|| format!("cannot reach the router's port {address}"))
        };
        connect(Channel::Media, router.media)?;
        if let Some(floor) = router.floor {
            connect(Channel::Floor, floor)?;
        }
        Ok(())
    }

    pub(super) fn send(&mut self, radio: RadioId, channel: Channel, datagram: &[u8]) {
        // A closed port is the router's fault, so it shows as loss and not as a send error.
        if let Err(error) = self.socket(radio, channel).send(datagram)
            && error.kind() != io::ErrorKind::ConnectionRefused
        {
            self.send_errors += 1;
        }
    }

    /// Sends from a radio's floor port during set-up, when several threads share the sockets.
    pub(super) fn send_floor_message(&self, radio: RadioId, datagram: &[u8]) -> io::Result<()> {
        self.socket(radio, Channel::Floor).send(datagram).map(drop)
    }

    /// Reads a radio's floor port during set-up. It never blocks.
    pub(super) fn receive_floor_message<'a>(
        &self,
        radio: RadioId,
        buffer: &'a mut [u8],
    ) -> Option<&'a [u8]> {
        let len = self.socket(radio, Channel::Floor).recv(buffer).ok()?;
        Some(&buffer[..len])
    }

    /// Returns the next datagram that waits in any socket. It never blocks.
    pub(super) fn receive<'a>(&mut self, buffer: &'a mut [u8]) -> io::Result<Option<Datagram<'a>>> {
        while let Some(index) = self.next_readable()? {
            match self.read(index, buffer) {
                Ok((len, age)) => {
                    let radio = RadioId((index / CHANNELS.len()) as u32);
                    let ingress = if index + 1 == self.sockets.len() {
                        Ingress::Tunnel
                    } else {
                        Ingress::Radio(radio, CHANNELS[index % CHANNELS.len()])
                    };
                    return Ok(Some(Datagram { ingress, bytes: &buffer[..len], age }));
                }
                Err(Errno::EAGAIN) => {
                    self.readable.pop();
                }
                // This is an ICMP error about an earlier send, and reading it has cleared it.
                Err(Errno::ECONNREFUSED | Errno::EHOSTUNREACH | Errno::ENETUNREACH) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(None)
    }

    fn next_readable(&mut self) -> io::Result<Option<usize>> {
        if self.readable.is_empty() {
            self.poll.poll(&mut self.events, Some(Duration::ZERO))?;
            self.readable.extend(self.events.iter().map(|event| event.token().0));
        }
        Ok(self.readable.last().copied())
    }

    /// Reads one datagram. Returns its length and how long it waited in the socket.
    fn read(&mut self, index: usize, buffer: &mut [u8]) -> nix::Result<(usize, Duration)> {
        let socket = self.sockets[index].as_raw_fd();
        let mut parts = [IoSliceMut::new(buffer)];
        let message =
            recvmsg::<()>(socket, &mut parts, Some(&mut self.control), MsgFlags::empty())?;
        let age = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::ScmTimestampns(stamp) => {
                (SystemTime::UNIX_EPOCH + Duration::from(stamp)).elapsed().ok()
            }
            _ => None,
        });
        Ok((message.bytes, age.unwrap_or_default()))
    }

    /// Returns how many datagrams the kernel dropped at these sockets, or 0 if `/proc` is
    /// unreadable.
    pub(super) fn drops(&self) -> u64 {
        const INODE: usize = 9;
        const DROPS: usize = 12;
        let inode = |socket| rustix::fs::fstat(socket).ok().map(|status| status.st_ino);
        let ours: HashSet<u64> = self.sockets.iter().filter_map(inode).collect();
        let tables = ["/proc/net/udp", "/proc/net/udp6"].map(fs::read_to_string);
        let drops = tables.iter().flatten().flat_map(|table| table.lines()).filter_map(|row| {
            let column = |n| row.split_whitespace().nth(n)?.parse::<u64>().ok();
            column(DROPS).filter(|_| column(INODE).is_some_and(|inode| ours.contains(&inode)))
        });
        drops.sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_overflows_a_radios_socket_is_counted_and_the_rest_keeps_its_age() {
        const SENT: u64 = 100;
        let mut sockets = Sockets::open(Ipv4Addr::LOCALHOST.into(), 2).unwrap();
        let talker = RadioId(0);
        let listener = RadioId(1);
        setsockopt(sockets.socket(listener, Channel::Media), sockopt::RcvBuf, &1).unwrap();
        sockets.connect(talker, sockets.ports(listener).unwrap()).unwrap();
        // The kernel turns timestamps on a moment after the first socket asks.
        std::thread::sleep(Duration::from_millis(100));
        for _ in 0..SENT {
            sockets.send(talker, Channel::Media, b"speech");
        }
        std::thread::sleep(Duration::from_millis(50));

        let mut received = 0;
        while let Some(datagram) = sockets.receive(&mut [0; 16]).unwrap() {
            assert_eq!(datagram.ingress, Ingress::Radio(listener, Channel::Media));
            assert_eq!(datagram.bytes, b"speech");
            assert!(datagram.age >= Duration::from_millis(40));
            received += 1;
        }
        assert!((1..SENT).contains(&received));
        assert_eq!(sockets.drops(), SENT - received);
    }
}
