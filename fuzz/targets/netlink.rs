//! Answers and notifications of the routing socket, with a socket pair in the kernel's place.
#![no_main]

mod frame {
    pub(super) type Mac = [u8; 6];
}
#[expect(dead_code, reason = "only its parser is fuzzed")]
#[path = "../../dataplane/src/io/xdp/netlink.rs"]
mod netlink;

use std::net::Ipv4Addr;
use std::os::unix::net::UnixDatagram;

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    let (kernel, socket) = UnixDatagram::pair().unwrap();
    let mut netlink = netlink::Netlink::open(false).unwrap();
    netlink.fd = socket.into();
    for _ in 0..4 {
        kernel.send(datagram).unwrap();
    }
    let host = Ipv4Addr::new(192, 0, 2, 1).into();
    netlink.link("eth0");
    netlink.route(None, host, None);
    netlink.neighbour(1, host);
    // Each message has a header of 16 octets.
    assert!(netlink.changes().unwrap().len() <= datagram.len() / 16);
});
