//! Replication in the kernel, with a fixed next hop, no UDP checksum and no count of losses.

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::ptr::null_mut;

use aya::maps::{DevMap, Map};
use aya::programs::XdpMode;
use rustix::mm::{MapFlags, ProtFlags, mmap};

use super::xdp::headers;
use super::{by_group, serve};
use crate::network::INTERFACE;
use crate::programs;
use crate::shape::Shape;

const SLICE: usize = 64;
const TAP: &str = "bare0";

/// The fields in which the copies differ, in network byte order.
#[derive(Clone, Copy)]
#[repr(C)]
struct Destination {
    address: [u8; 4],
    port: [u8; 2],
    ip_checksum: [u8; 2],
}

#[repr(C)]
struct Slice {
    is_full: u32,
    next: u32,
    destinations: [Destination; SLICE],
}

fn destination(to: SocketAddr) -> Destination {
    let headers = headers(to);
    Destination {
        address: headers[30..34].try_into().unwrap(),
        port: headers[36..38].try_into().unwrap(),
        ip_checksum: headers[24..26].try_into().unwrap(),
    }
}

fn create_tap() -> File {
    let mut options = OpenOptions::new();
    let tap = options.write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun").unwrap();
    // This is an `ifreq`: a name of 16 octets, and then the flags.
    let mut request = [0u8; size_of::<libc::ifreq>()];
    request[..TAP.len()].copy_from_slice(TAP.as_bytes());
    request[16..18].copy_from_slice(&((libc::IFF_TAP | libc::IFF_NO_PI) as u16).to_ne_bytes());
    // SAFETY: this request reads and writes one `ifreq`, which outlives the call.
    assert_eq!(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) }, 0);
    tap
}

pub(super) fn run(input: &UdpSocket, shape: Shape) -> ! {
    let groups = by_group(shape, destination);
    let mut tap = create_tap();
    let mut loaded = programs::create_maps((shape.listeners - 1) % SLICE + 1);
    let address = programs::load(&mut loaded, "address").fd().unwrap().try_clone().unwrap();
    let interface = rustix::net::netdevice::name_to_index(input, INTERFACE).unwrap();
    for name in ["full_slice", "last_slice"] {
        let mut map = DevMap::try_from(loaded.map_mut(name).unwrap()).unwrap();
        for index in 0..map.len() {
            map.set(index, interface, Some(&address), 0).unwrap();
        }
    }
    programs::load(&mut loaded, "broadcast").attach(TAP, XdpMode::Driver).unwrap();
    let Some(Map::Array(map)) = loaded.map("slice") else { panic!("there is no map `slice`") };
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: a new mapping overlaps nothing, and this one is never unmapped.
    let shared = unsafe {
        mmap(null_mut(), size_of::<Slice>(), access, MapFlags::SHARED, map.fd().as_fd(), 0)
    };
    let shared = shared.unwrap().cast::<Slice>();

    let mut frame = headers(shape.listener(0, 0));
    let headers_len = frame.len();
    serve(input, |group, packet| {
        frame.truncate(headers_len);
        frame.extend(packet);
        for listeners in groups[group].chunks(SLICE) {
            // SAFETY: the mapping holds one `Slice`, which the kernel uses only inside the write.
            let slice = unsafe { &mut *shared };
            slice.is_full = (listeners.len() == SLICE).into();
            slice.next = 0;
            slice.destinations[..listeners.len()].copy_from_slice(listeners);
            tap.write_all(&frame).unwrap();
        }
    })
}
