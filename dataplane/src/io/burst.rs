//! UDP segmentation offload: several packets to one listener for about the price of one.

use std::io::IoSlice;

use socket2::MsgHdr;

use super::{Sockets, message};
use crate::engine::{BURST, Path};

/// Sends packets of one length, of which the last may be shorter. If this returns false nothing
/// was sent, as when a packet is over the MTU or the device cannot segment.
pub(crate) fn send(sockets: &Sockets, packets: &[&[u8]], to: &Path) -> bool {
    let (mut parts, (slot, source)) = ([IoSlice::new(&[]); BURST], sockets.exit(to));
    let (Some(parts), Some(socket), Some(first)) =
        (parts.get_mut(..packets.len()), sockets.get(slot), packets.first())
    else {
        return false;
    };
    parts.iter_mut().zip(packets).for_each(|(part, packet)| *part = IoSlice::new(packet));
    sockets.prepare_for(first.len());
    let control = message::Control::segments(first.len() as u16, source);
    let address = to.address.into();
    let header =
        MsgHdr::new().with_addr(&address).with_buffers(parts).with_control(control.as_bytes());
    socket.sendmsg(&header, 0).is_ok()
}
