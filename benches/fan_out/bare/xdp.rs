//! AF_XDP in copy mode, with a fixed next hop and no UDP checksum.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::mm::{MapFlags, ProtFlags, mmap, mmap_anonymous};
use rustix::net::xdp::{
    SocketAddrXdp, SocketAddrXdpFlags, XdpDesc, XdpDescOptions, XdpUmemReg, XdpUmemRegFlags,
};
use rustix::net::{self, AddressFamily, SendFlags, SocketType, sockopt};

use super::{PORT, by_group, serve};
use crate::network::{GATEWAY_MAC, INTERFACE, ROUTER_IP};
use crate::shape::Shape;
use crate::support::rtp;

const FRAME: usize = 2048;
const FRAMES: u32 = 256;
/// The kernel sends at most this many frames in one call, unless it is told otherwise.
const BATCH: usize = 32;

/// The indexes and the entries of a ring that is shared with the kernel.
struct Ring {
    producer: &'static AtomicU32,
    consumer: &'static AtomicU32,
    entries: *mut std::ffi::c_void,
}

/// The Ethernet, IPv4 and UDP headers of a voice packet to one listener.
pub(super) fn headers(to: SocketAddr) -> Vec<u8> {
    let IpAddr::V4(ip) = to.ip() else { unreachable!("the radios have IPv4 addresses") };
    let udp_length = 8 + rtp::voice(0, 0).len() as u16;
    let mut frame = [
        &GATEWAY_MAC[..],
        &[2, 0, 0, 0, 0, 1],
        &[8, 0],
        &[0x45, 0],
        &(20 + udp_length).to_be_bytes(),
    ]
    .concat();
    frame.extend([[0, 0, 0x40, 0], [64, 17, 0, 0], ROUTER_IP.octets(), ip.octets()].concat());
    let sum: u32 =
        frame[14..].chunks(2).map(|word| u32::from(word[0]) << 8 | u32::from(word[1])).sum();
    frame[24..26].copy_from_slice(&(!((sum % 0xffff) as u16)).to_be_bytes());
    frame.extend([PORT, to.port(), udp_length, 0].map(u16::to_be_bytes).concat());
    frame
}

pub(super) fn run(input: &UdpSocket, shape: Shape) -> ! {
    let groups = by_group(shape, headers);
    let access = ProtFlags::READ | ProtFlags::WRITE;
    let socket = net::socket(AddressFamily::XDP, SocketType::RAW, None).unwrap();
    let length = FRAME * FRAMES as usize;
    // SAFETY: a new mapping overlaps nothing, and this one is never unmapped.
    let umem = unsafe { mmap_anonymous(null_mut(), length, access, MapFlags::PRIVATE) }
        .unwrap()
        .cast::<u8>();
    let addr = umem as u64;
    let len = length as u64;
    let flags = XdpUmemRegFlags::empty();
    sockopt::set_xdp_umem_reg(
        &socket,
        XdpUmemReg { addr, len, chunk_size: FRAME as u32, headroom: 0, flags, tx_metadata_len: 0 },
    )
    .unwrap();
    sockopt::set_xdp_umem_fill_ring_size(&socket, FRAMES).unwrap();
    sockopt::set_xdp_umem_completion_ring_size(&socket, FRAMES).unwrap();
    sockopt::set_xdp_tx_ring_size(&socket, FRAMES).unwrap();
    let offsets = sockopt::xdp_mmap_offsets(&socket).unwrap();
    let [transmit, completion] = [
        (offsets.tx, net::xdp::XDP_PGOFF_TX_RING),
        (offsets.cr, net::xdp::XDP_UMEM_PGOFF_COMPLETION_RING),
    ]
    .map(|(ring, page)| {
        let length = ring.desc as usize
            + FRAMES as usize * if page == net::xdp::XDP_PGOFF_TX_RING { 16 } else { 8 };
        // SAFETY: a new mapping overlaps nothing, and this one is never unmapped. The kernel gave
        // the offsets, and accesses the two indexes atomically too.
        unsafe {
            let start = mmap(null_mut(), length, access, MapFlags::SHARED, &socket, page).unwrap();
            let index = |offset: u64| AtomicU32::from_ptr(start.byte_add(offset as usize).cast());
            Ring {
                producer: index(ring.producer),
                consumer: index(ring.consumer),
                entries: start.byte_add(ring.desc as usize),
            }
        }
    });
    let interface = net::netdevice::name_to_index(input, INTERFACE).unwrap();
    let address = SocketAddrXdp::new(SocketAddrXdpFlags::XDP_COPY, interface, 0);
    crate::support::wait_until("the queue is free", || net::bind(&socket, &address).is_ok());

    let mut next = 0u32;
    serve(input, |group, packet| {
        for listeners in groups[group].chunks(BATCH) {
            for headers in listeners {
                let slot = (next % FRAMES) as usize;
                let len = (headers.len() + packet.len()) as u32;
                let offset = slot % (2 * BATCH) * FRAME;
                // SAFETY: the frame and the entry lie within their mappings. A veth has finished
                // with a frame when the call that sent it returns.
                unsafe {
                    umem.add(offset).copy_from(headers.as_ptr(), headers.len());
                    umem.add(offset + headers.len()).copy_from(packet.as_ptr(), packet.len());
                    let entry =
                        XdpDesc { addr: offset as u64, len, options: XdpDescOptions::empty() };
                    transmit.entries.cast::<XdpDesc>().add(slot).write(entry);
                }
                next = next.wrapping_add(1);
            }
            transmit.producer.store(next, Ordering::Release);
            while transmit.consumer.load(Ordering::Acquire) != next {
                let _ = net::send(&socket, &[], SendFlags::DONTWAIT);
                let completed = completion.producer.load(Ordering::Acquire);
                completion.consumer.store(completed, Ordering::Release);
            }
        }
    })
}
