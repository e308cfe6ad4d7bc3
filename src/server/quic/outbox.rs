//! UDP packets of many connections, collected so that one system call sends them.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{ControlMessage, MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg};
use quinn::udp::{EcnCodepoint, Transmit, UdpSocketState};

/// What packets must have in common to be sent together.
#[derive(Clone, Copy, PartialEq)]
struct Options {
    is_ipv4: bool,
    ecn: Option<EcnCodepoint>,
    source: Option<IpAddr>,
    segment_size: Option<usize>,
}

struct Queued {
    destination: SocketAddr,
    options: Options,
    /// The place of the packet in [`Outbox::contents`].
    range: Range<usize>,
}

#[derive(Default)]
pub(super) struct Outbox {
    packets: Vec<Queued>,
    contents: Vec<u8>,
}

impl Outbox {
    pub(super) fn len(&self) -> usize {
        self.packets.len()
    }

    pub(super) fn push(&mut self, transmit: &Transmit<'_>) {
        let start = self.contents.len();
        self.contents.extend_from_slice(transmit.contents);
        let options = Options {
            is_ipv4: transmit.destination.ip().to_canonical().is_ipv4(),
            ecn: transmit.ecn,
            source: transmit.src_ip,
            segment_size: transmit.segment_size,
        };
        let range = start..self.contents.len();
        self.packets.push(Queued { destination: transmit.destination, options, range });
    }

    /// Sends the packets in order. The only error is a full socket, and then the rest are kept.
    pub(super) fn flush(&mut self, socket: impl AsFd, udp: &UdpSocketState) -> io::Result<()> {
        while let Some(first) = self.packets.first() {
            let alike = self.packets.iter().take_while(|packet| packet.options == first.options);
            let run = &self.packets[..alike.count()];
            let mut sent = 0;
            if run.len() > 1 && first.options.segment_size.is_none() {
                sent = self.send_together(socket.as_fd(), run).unwrap_or(0);
            }
            if sent == 0 {
                // quinn works around what a kernel or a card lacks, and takes other errors as loss.
                udp.send((&socket).into(), &self.transmit(first))?;
                sent = 1;
            }
            self.packets.drain(..sent);
        }
        self.contents.clear();
        Ok(())
    }

    fn transmit(&self, packet: &Queued) -> Transmit<'_> {
        Transmit {
            destination: packet.destination,
            ecn: packet.options.ecn,
            contents: &self.contents[packet.range.clone()],
            segment_size: packet.options.segment_size,
            src_ip: packet.options.source,
        }
    }

    /// Sends packets that have the same options, and returns how many the kernel took.
    fn send_together(&self, socket: BorrowedFd<'_>, run: &[Queued]) -> nix::Result<usize> {
        let Options { is_ipv4, ecn, source, .. } = run[0].options;
        let type_of_service = ecn.map_or(0, |ecn| ecn as u8);
        let traffic_class = i32::from(type_of_service);
        let source_v4;
        let source_v6;
        // The kernel reads all of the space for control messages, so none may be left over.
        let mut control = vec![if is_ipv4 {
            ControlMessage::Ipv4Tos(&type_of_service)
        } else {
            ControlMessage::Ipv6TClass(&traffic_class)
        }];
        let space = match source {
            None => nix::cmsg_space!(i32),
            Some(IpAddr::V4(ip)) => {
                let ipi_spec_dst = in_addr { s_addr: u32::from_ne_bytes(ip.octets()) };
                let ipi_addr = in_addr { s_addr: 0 };
                source_v4 = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst, ipi_addr };
                control.push(ControlMessage::Ipv4PacketInfo(&source_v4));
                nix::cmsg_space!(i32, in_pktinfo)
            }
            Some(IpAddr::V6(ip)) => {
                let ipi6_addr = in6_addr { s6_addr: ip.octets() };
                source_v6 = in6_pktinfo { ipi6_ifindex: 0, ipi6_addr };
                control.push(ControlMessage::Ipv6PacketInfo(&source_v6));
                nix::cmsg_space!(i32, in6_pktinfo)
            }
        };
        let contents: Vec<_> =
            run.iter().map(|packet| [IoSlice::new(&self.contents[packet.range.clone()])]).collect();
        let destinations: Vec<_> =
            run.iter().map(|packet| Some(SockaddrStorage::from(packet.destination))).collect();
        let mut headers = MultiHeaders::preallocate(run.len(), Some(space));
        let flags = MsgFlags::empty();
        Ok(sendmmsg(socket.as_raw_fd(), &mut headers, &contents, destinations, control, flags)?
            .count())
    }
}

#[cfg(test)]
mod tests {
    use std::io::IoSliceMut;
    use std::net::{Ipv4Addr, UdpSocket};
    use std::time::Duration;

    use quinn::udp::RecvMeta;

    use super::*;

    fn open(address: &str) -> (UdpSocket, UdpSocketState) {
        let socket = UdpSocket::bind(address).unwrap();
        let udp = UdpSocketState::new((&socket).into()).unwrap();
        socket.set_nonblocking(false).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        (socket, udp)
    }

    fn transmit(destination: SocketAddr, contents: &[u8]) -> Transmit<'_> {
        let ecn = Some(EcnCodepoint::Ect0);
        Transmit { destination, ecn, contents, segment_size: None, src_ip: None }
    }

    #[test]
    fn packets_that_are_sent_together_keep_their_source_and_ecn() {
        let (sender, _) = open("127.0.0.1:0");
        let (receiver, udp) = open("127.0.0.1:0");
        for src_ip in [None, Some(Ipv4Addr::new(127, 0, 0, 9).into())] {
            let mut outbox = Outbox::default();
            for number in 0..3 {
                let contents = [number];
                let to = receiver.local_addr().unwrap();
                outbox.push(&Transmit { src_ip, ..transmit(to, &contents) });
            }
            assert_eq!(outbox.send_together(sender.as_fd(), &outbox.packets), Ok(3));
            for number in 0..3 {
                let mut buffer = [9];
                let mut meta = [RecvMeta::default()];
                udp.recv((&receiver).into(), &mut [IoSliceMut::new(&mut buffer)], &mut meta)
                    .unwrap();
                assert_eq!(buffer, [number]);
                assert_eq!(meta[0].ecn, Some(EcnCodepoint::Ect0));
                assert_eq!(meta[0].addr.ip(), src_ip.unwrap_or(Ipv4Addr::LOCALHOST.into()));
            }
        }
    }

    #[test]
    fn a_packet_that_the_kernel_refuses_does_not_hold_up_the_others() {
        let (sender, udp) = open("127.0.0.1:0");
        let (receiver, _) = open("127.0.0.1:0");
        let mut outbox = Outbox::default();
        for contents in [&[1][..], &vec![0; 70_000], &[2], &[3]] {
            outbox.push(&transmit(receiver.local_addr().unwrap(), contents));
        }
        outbox.flush(&sender, &udp).unwrap();
        assert_eq!(outbox.len(), 0);
        for number in 1..=3 {
            let mut buffer = [0];
            receiver.recv(&mut buffer).unwrap();
            assert_eq!(buffer, [number]);
        }
    }
}
