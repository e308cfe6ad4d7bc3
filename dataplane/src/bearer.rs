//! What control tells the data plane about multicast bearers and FEC.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};

use crate::fec::Shape;
use crate::format::Format;
use crate::srtcp::Key;
use crate::wire::mbms::Tmgi;

/// How a stream is protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Protection {
    /// The size of its blocks.
    pub shape: Shape,
    /// The longest time from a block's first packet to its last.
    pub max_delay: Duration,
    /// On a subchannel: Taken and Idle share the blocks of the media, as flow 1.
    pub floor: bool,
}

impl Protection {
    /// Of the media alone.
    pub fn new(shape: Shape, max_delay: Duration) -> Self {
        Self { shape, max_delay, floor: false }
    }
}

/// How a bearer's packets leave the router.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Exit {
    /// MB2-U: as whole IP packets from this inner source, in UDP to this BM-SC.
    Tunnel(IpAddr, SocketAddr),
    /// As IP multicast, by the interface of this name or address, or else that of the media ports.
    Native(Option<Arc<str>>),
}

/// A multicast downlink.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Downlink {
    /// The multicast group.
    pub address: IpAddr,
    /// The way there.
    pub exit: Exit,
    /// The TTL or hop limit of its packets.
    pub ttl: u8,
    /// Their DSCP.
    pub dscp: u8,
}

impl Downlink {
    /// One whose packets cross no IP router and are not marked.
    pub fn new(address: IpAddr, exit: Exit) -> Self {
        Self { address, exit, ttl: 1, dscp: 0 }
    }

    /// Replaces `out` with the IP packet that MB2-U carries (TS 26.346 8A.2).
    pub(crate) fn encapsulate(
        &self,
        source: SocketAddr,
        port: u16,
        payload: &[u8],
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let header = match (source.ip(), self.address) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut header =
                    Ipv4Header::new(0, self.ttl, IpNumber::UDP, from.octets(), to.octets()).ok()?;
                header.dscp = self.dscp.try_into().ok()?;
                IpHeaders::Ipv4(header, Default::default())
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let (source, destination) = (from.octets(), to.octets());
                let (traffic_class, hop_limit) = (self.dscp << 2, self.ttl);
                let header = Ipv6Header {
                    traffic_class,
                    hop_limit,
                    source,
                    destination,
                    ..Default::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => return None,
        };
        out.clear();
        PacketBuilder::ip(header).udp(source.port(), port).write(out, payload).ok()
    }
}

/// The ports of a subchannel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SubchannelPorts {
    /// For RTP.
    pub media: u16,
    /// For Taken, Idle and Unmap Group To Bearer. It may be the media port.
    pub floor: u16,
    /// For FEC repair packets.
    pub repair: u16,
}

/// A call's place on a bearer.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SubchannelRoute {
    /// The bearer.
    pub tmgi: Tmgi,
    /// Where that leads.
    pub downlink: Downlink,
    /// The port of its general purpose subchannel, where Map Group To Bearer is sent.
    pub general_port: u16,
    /// The call's ports.
    pub ports: SubchannelPorts,
    /// The groups that are mapped: the call's own, then those that are merged into it.
    pub groups: Vec<Arc<str>>,
    /// The call's own group is a regroup, and is paged so that clients who missed it find out.
    pub paging: bool,
    /// FEC by the router.
    pub protection: Option<Protection>,
    /// The formats that the bearer was announced with, by [`Carriage::formats`](crate::Carriage).
    pub formats: [Option<Format>; 2],
    /// Protects Map and Unmap (the MSCCK).
    pub control_key: Option<Key>,
    /// Protects floor messages (the MuSiK).
    pub floor_key: Option<Key>,
}

impl SubchannelRoute {
    /// The numbers of the m-lines in the SDP that announces a bearer, to which Map refers.
    pub const AUDIO_LINE: u8 = 1;
    /// See [`Self::AUDIO_LINE`].
    pub const FLOOR_LINE: u8 = 2;

    /// One that maps no group yet, and has no FEC.
    pub fn new(tmgi: Tmgi, downlink: Downlink, general_port: u16, ports: SubchannelPorts) -> Self {
        Self {
            tmgi,
            downlink,
            general_port,
            ports,
            groups: Vec::new(),
            paging: false,
            protection: None,
            formats: [None; 2],
            control_key: None,
            floor_key: None,
        }
    }
}
