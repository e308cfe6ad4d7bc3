//! The router's own tap device. It only serves to run an XDP program on a frame that a worker
//! writes, so it stays down and has no address.

use std::ffi::CStr;
use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

/// The kernel replaces `%d` with the first free number.
const NAME_PATTERN: &[u8] = b"mcxtap%d";

/// A tap device, which the kernel removes when this is dropped or the process dies.
pub(super) struct Tap {
    file: File,
    pub(super) name: String,
}

impl Tap {
    pub(super) fn create() -> io::Result<Self> {
        // A blocking write would take generic XDP, which builds a socket buffer for each clone.
        let mut options = OpenOptions::new();
        options.read(true).write(true).custom_flags(libc::O_NONBLOCK);
        let file = options.open("/dev/net/tun")?;
        // SAFETY: the structure holds only integers and pointers, for which zero is valid.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        for (to, from) in request.ifr_name.iter_mut().zip(NAME_PATTERN) {
            *to = *from as libc::c_char;
        }
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: this request reads and writes one `ifreq`, which outlives the call.
        if unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) } != 0 {
            return Err(io::Error::last_os_error());
        }
        let name = request.ifr_name.map(|octet| octet.to_ne_bytes()[0]);
        let name = CStr::from_bytes_until_nul(&name).map_err(io::Error::other)?;
        Ok(Self { file, name: name.to_string_lossy().into_owned() })
    }

    /// Writes one frame. Several workers may do so at once, and none waits for another.
    pub(super) fn write(&self, frame: &[u8]) -> io::Result<()> {
        rustix::io::write(&self.file, frame)?;
        Ok(())
    }
}
