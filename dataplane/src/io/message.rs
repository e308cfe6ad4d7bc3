//! Socket addresses and control messages, in the kernel's layout.

use std::mem::{offset_of, size_of};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

/// The space for a source address of either IP version, rounded up so that what follows is aligned.
pub(super) const NAME_LEN: usize = 32;
/// The space for the one control message that is requested on receipt: the arrival time.
pub(super) const CONTROL_LEN: usize = 32;

const CONTROL_HEADER: usize = size_of::<libc::cmsghdr>();

/// A `sockaddr_in` or `sockaddr_in6`.
#[derive(Clone, Copy, Default)]
#[repr(C, align(8))]
pub(super) struct RawAddress(pub(super) [u8; NAME_LEN]);

impl RawAddress {
    /// Stores `address`, and returns the length of the `sockaddr`.
    pub(super) fn set(&mut self, address: SocketAddr) -> libc::socklen_t {
        let family = if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
        self.0 = [0; NAME_LEN];
        self.0[..2].copy_from_slice(&(family as u16).to_ne_bytes());
        self.0[2..4].copy_from_slice(&address.port().to_be_bytes());
        match address {
            SocketAddr::V4(v4) => {
                self.0[4..8].copy_from_slice(&v4.ip().octets());
                size_of::<libc::sockaddr_in>() as _
            }
            SocketAddr::V6(v6) => {
                self.0[8..24].copy_from_slice(&v6.ip().octets());
                self.0[24..28].copy_from_slice(&v6.scope_id().to_ne_bytes());
                size_of::<libc::sockaddr_in6>() as _
            }
        }
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// Parses a `sockaddr`. The IPv6 flow label is left out, so that the result can be compared with a
/// leg's address.
pub(super) fn source(name: &[u8]) -> Option<SocketAddr> {
    let port = u16::from_be_bytes(field(name, 2)?);
    match i32::from(u16::from_ne_bytes(field(name, 0)?)) {
        libc::AF_INET => Some((field::<4>(name, 4)?, port).into()),
        libc::AF_INET6 => {
            let ip = Ipv6Addr::from(field::<16>(name, 8)?);
            let scope = field(name, 24)?;
            Some(SocketAddrV6::new(ip, port, 0, u32::from_ne_bytes(scope)).into())
        }
        _ => None,
    }
}

/// Returns the arrival time, if the first control message is `SCM_TIMESTAMPNS`.
pub(super) fn stamp(control: &[u8]) -> Option<Duration> {
    let kind = i32::from_ne_bytes(field(control, offset_of!(libc::cmsghdr, cmsg_type))?);
    let time = control.get(CONTROL_HEADER..).filter(|_| kind == libc::SCM_TIMESTAMPNS)?;
    let seconds = libc::c_long::from_ne_bytes(field(time, 0)?);
    let nanos = libc::c_long::from_ne_bytes(field(time, size_of::<libc::c_long>())?);
    Some(Duration::new(seconds.try_into().ok()?, nanos.try_into().ok()?))
}

/// The control messages (`cmsg`) that go with a send.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub(super) struct ControlMessages {
    bytes: [u8; 64],
    len: usize,
}

impl ControlMessages {
    const NONE: Self = Self { bytes: [0; 64], len: 0 };

    fn put(&mut self, at: usize, value: &[u8]) {
        self.bytes[at..][..value.len()].copy_from_slice(value);
    }

    /// Appends a message of `size` octets, which are zero except for `value` at `offset`.
    fn with(mut self, level: i32, kind: i32, size: usize, offset: usize, value: &[u8]) -> Self {
        let start = self.len.next_multiple_of(size_of::<usize>());
        self.put(start, &(CONTROL_HEADER + size).to_ne_bytes());
        self.put(start + offset_of!(libc::cmsghdr, cmsg_level), &level.to_ne_bytes());
        self.put(start + offset_of!(libc::cmsghdr, cmsg_type), &kind.to_ne_bytes());
        self.put(start + CONTROL_HEADER + offset, value);
        Self { len: start + CONTROL_HEADER + size, ..self }
    }

    /// Builds the message that makes a wildcard socket send from the given address.
    pub(super) fn source(source: IpAddr) -> Self {
        use libc::{IP_PKTINFO, IPPROTO_IP, IPPROTO_IPV6, IPV6_PKTINFO, in_pktinfo, in6_pktinfo};
        match source {
            IpAddr::V4(ip) => Self::NONE.with(
                IPPROTO_IP,
                IP_PKTINFO,
                size_of::<in_pktinfo>(),
                offset_of!(in_pktinfo, ipi_spec_dst),
                &ip.octets(),
            ),
            IpAddr::V6(ip) => Self::NONE.with(
                IPPROTO_IPV6,
                IPV6_PKTINFO,
                size_of::<in6_pktinfo>(),
                offset_of!(in6_pktinfo, ipi6_addr),
                &ip.octets(),
            ),
        }
    }

    /// Builds the `other` messages, followed by one that has the kernel split the data into
    /// datagrams of `len` octets.
    pub(super) fn segments(len: u16, other: &[u8]) -> Self {
        let mut control = Self { len: other.len(), ..Self::NONE };
        control.put(0, other);
        control.with(libc::SOL_UDP, libc::UDP_SEGMENT, 2, 0, &len.to_ne_bytes())
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Returns a `msghdr` whose pointers are all null.
pub(super) fn empty_header() -> libc::msghdr {
    // SAFETY: a `msghdr` holds only integers and raw pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}

/// The address and the payload pointer of one copy, which the kernel reads while it sends.
#[derive(Clone, Copy)]
pub(super) struct SendSlot {
    pub(super) name: RawAddress,
    pub(super) iovec: libc::iovec,
}

impl SendSlot {
    pub(super) fn new() -> Self {
        Self { name: RawAddress::default(), iovec: iovec(&[]) }
    }

    /// Fills `header` for a send. The header keeps pointers to this slot, to `payload` and to
    /// `control`, which must all outlive the send.
    pub(super) fn point_header(
        &mut self,
        header: &mut libc::msghdr,
        to: SocketAddr,
        payload: &[u8],
        control: &[u8],
    ) {
        self.iovec = iovec(payload);
        header.msg_namelen = self.name.set(to);
        header.msg_name = (&raw mut self.name).cast();
        header.msg_iov = &raw mut self.iovec;
        header.msg_iovlen = 1;
        header.msg_control = control.as_ptr().cast_mut().cast();
        header.msg_controllen = control.len() as _;
    }
}

/// Returns an `iovec` for bytes that the kernel will only read.
pub(super) fn iovec(payload: &[u8]) -> libc::iovec {
    libc::iovec { iov_base: payload.as_ptr().cast_mut().cast(), iov_len: payload.len() }
}
