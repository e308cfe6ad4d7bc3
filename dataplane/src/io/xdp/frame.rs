//! The Ethernet, IP and UDP headers of XDP frames. They are prepared once for each destination,
//! and completed for each packet.

use std::net::{IpAddr, SocketAddr};

pub(super) type Mac = [u8; 6];

/// The length of the longest frame. A longer packet goes by socket.
pub(super) const MAX_FRAME_LEN: usize = 2048;

const ETHERNET: usize = 14;
const IPV4: usize = 20;
const IPV6: usize = 40;
const UDP: usize = 8;
const PROTOCOL_UDP: u8 = 17;

/// The room for the headers of either IP version.
type Headers = [u8; ETHERNET + IPV6 + UDP];

/// A UDP payload with its share of the checksum, which is computed once for all its copies.
#[derive(Clone, Copy)]
pub(super) struct Payload<'a> {
    pub(super) bytes: &'a [u8],
    sum: u32,
}

impl<'a> Payload<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, sum: sum(bytes) }
    }
}

/// Computes the one's complement sum of RFC 1071, folded to 16 bits.
fn sum(bytes: &[u8]) -> u32 {
    let (words, rest) = bytes.as_chunks::<4>();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    fold(words.iter().chain([&last]).map(|word| u64::from(u32::from_be_bytes(*word))).sum()).into()
}

/// Adds the carries back in. It takes no branch, since it runs twice for every copy.
fn fold(sum: u64) -> u16 {
    let sum = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

/// The headers of a flow, without the fields that depend on the payload or on the next hop.
#[derive(Clone, Copy, Debug)]
pub(super) struct Template {
    headers: Headers,
    ipv6: bool,
    /// The checksum sum over the fixed fields of the IPv4 header.
    ip_sum: u16,
    /// The checksum sum over the fixed fields of the UDP header and pseudo-header.
    udp_sum: u16,
}

impl Template {
    /// Returns `None` if the two addresses are of different IP versions.
    pub(super) fn new(
        own: Mac,
        from: SocketAddr,
        to: SocketAddr,
        ttl: u8,
        dscp: u8,
    ) -> Option<Self> {
        let class = dscp << 2;
        let (kind, fixed, addresses): (u16, &[u8], _) = match (from.ip(), to.ip()) {
            // The packet is never fragmented, so its identification may be 0 (RFC 6864).
            (IpAddr::V4(from), IpAddr::V4(to)) => (
                0x0800,
                &[0x45, class, 0, 0, 0, 0, 0x40, 0, ttl, PROTOCOL_UDP, 0, 0],
                [from.octets(), to.octets()].concat(),
            ),
            (IpAddr::V6(from), IpAddr::V6(to)) => (
                0x86dd,
                &[0x60 | class >> 4, class << 4, 0, 0, 0, 0, PROTOCOL_UDP, ttl],
                [from.octets(), to.octets()].concat(),
            ),
            _ => return None,
        };
        let ports = [from.port().to_be_bytes(), to.port().to_be_bytes()].concat();
        let written = [&[0; 6], &own[..], &kind.to_be_bytes(), fixed, &addresses, &ports].concat();
        let mut headers = [0; ETHERNET + IPV6 + UDP];
        headers[..written.len()].copy_from_slice(&written);
        Some(Self {
            headers,
            ipv6: to.is_ipv6(),
            ip_sum: fold((sum(fixed) + sum(&addresses)).into()),
            udp_sum: fold((sum(&addresses) + u32::from(PROTOCOL_UDP) + sum(&ports)).into()),
        })
    }

    /// Returns the length of the IP packet for a payload, which is what an MTU limits.
    pub(super) fn packet_len(&self, payload: usize) -> usize {
        (if self.ipv6 { IPV6 } else { IPV4 }) + UDP + payload
    }

    pub(super) fn frame_len(&self, payload: usize) -> usize {
        ETHERNET + self.packet_len(payload)
    }

    /// Writes a frame whose [`Self::frame_len`] is at most [`MAX_FRAME_LEN`].
    pub(super) fn write(
        &self,
        buffer: &mut [u8; MAX_FRAME_LEN],
        next_hop: Mac,
        payload: Payload<'_>,
    ) {
        self.write_headers(buffer, next_hop, payload);
        buffer[self.frame_len(0)..][..payload.bytes.len()].copy_from_slice(payload.bytes);
    }

    /// Writes a frame's headers. For IPv4 it also overwrites the 20 octets after them, because a
    /// copy of a fixed length is faster.
    pub(super) fn write_headers(
        &self,
        buffer: &mut [u8; MAX_FRAME_LEN],
        next_hop: Mac,
        payload: Payload<'_>,
    ) {
        buffer[..size_of::<Headers>()].copy_from_slice(&self.headers);
        buffer[..6].copy_from_slice(&next_hop);
        let udp = self.frame_len(0) - UDP;
        let udp_len = (UDP + payload.bytes.len()) as u16;
        let mut put =
            |at: usize, value: u16| buffer[at..at + 2].copy_from_slice(&value.to_be_bytes());
        if self.ipv6 {
            put(ETHERNET + 4, udp_len);
        } else {
            let total = udp_len + IPV4 as u16;
            put(ETHERNET + 2, total);
            put(ETHERNET + 10, !fold(u64::from(self.ip_sum) + u64::from(total)));
        }
        put(udp + 4, udp_len);
        let checksum =
            !fold(u64::from(self.udp_sum) + 2 * u64::from(udp_len) + u64::from(payload.sum));
        // Zero would mean that there is no checksum (RFC 768).
        put(udp + 6, if checksum == 0 { 0xffff } else { checksum });
    }
}

/// Returns the Ethernet address of a multicast group (RFC 1112 6.4, RFC 2464 7).
pub(super) fn group_mac(group: IpAddr) -> Mac {
    match group {
        IpAddr::V4(group) => {
            let [_, b, c, d] = group.octets();
            [0x01, 0x00, 0x5e, b & 0x7f, c, d]
        }
        IpAddr::V6(group) => {
            let [.., a, b, c, d] = group.octets();
            [0x33, 0x33, a, b, c, d]
        }
    }
}

#[cfg(test)]
mod tests {
    use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_frame_is_the_one_that_an_independent_builder_makes(
            (ipv6, ttl, dscp) in (any::<bool>(), any::<u8>(), 0..64u8),
            (from, to, ports) in any::<([u8; 16], [u8; 16], [u16; 2])>(),
            payload in prop::collection::vec(any::<u8>(), 0..1500),
        ) {
            let short = |ip: [u8; 16]| *ip.first_chunk::<4>().unwrap();
            let (header, from, to): (_, IpAddr, IpAddr) = if ipv6 {
                let header = Ipv6Header {
                    traffic_class: dscp << 2,
                    hop_limit: ttl,
                    source: from,
                    destination: to,
                    ..Default::default()
                };
                (IpHeaders::Ipv6(header, Default::default()), from.into(), to.into())
            } else {
                let mut header =
                    Ipv4Header::new(0, ttl, IpNumber::UDP, short(from), short(to)).unwrap();
                header.dscp = dscp.try_into().unwrap();
                (IpHeaders::Ipv4(header, Default::default()), short(from).into(), short(to).into())
            };
            let mut wanted = Vec::new();
            let builder =
                PacketBuilder::ethernet2([2; 6], [4; 6]).ip(header).udp(ports[0], ports[1]);
            builder.write(&mut wanted, &payload).unwrap();

            let from = SocketAddr::new(from, ports[0]);
            let to = SocketAddr::new(to, ports[1]);
            let template = Template::new([2; 6], from, to, ttl, dscp).unwrap();
            let mut frame = [0xaa; MAX_FRAME_LEN];
            template.write(&mut frame, [4; 6], Payload::new(&payload));
            prop_assert_eq!(&frame[..template.frame_len(payload.len())], wanted);
        }
    }
}
