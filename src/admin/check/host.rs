//! Probes what the kernel allows this process to do. The probes send nothing, and do not touch the
//! ports of a running router.

use std::io;
use std::sync::Arc;

use mcx_dataplane::{
    Config, Dataplane, Event, IoChoice, LegId, Observer, StartError, WorkerId, XdpMode,
};
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};
use socket2::{Domain, Socket, Type};

const AF_XDP: i32 = 44;

/// The results of probing the host.
pub(super) struct Host {
    /// Why the `uring` back end does not start, if it does not.
    pub(super) io_uring: Result<(), String>,
    /// Whether an AF_XDP socket can be opened.
    pub(super) af_xdp: io::Result<()>,
    /// The mode that `media.xdp_interface` would get and the reason for it, or why it gets none.
    pub(super) xdp_mode: Option<Result<(XdpMode, String), String>>,
    /// How many bytes of `media.socket_buffer` a socket is given.
    pub(super) socket_buffer: io::Result<u64>,
    /// The limit on locked memory in bytes, or `None` if there is no limit.
    pub(super) locked_memory: Option<u64>,
    /// The limit on open file descriptors, or `None` if there is no limit.
    pub(super) descriptors: Option<u64>,
}

struct NullObserver;

impl Observer for NullObserver {
    fn event(&self, _: Event) {}

    fn deliver(&self, _: bytes::Bytes, _: Vec<LegId>) -> bool {
        false
    }

    fn worker_failed(&self, _: WorkerId, _: io::Error) {}
}

/// Starts a real worker on free loopback ports, because a worker needs more io_uring features than
/// creating a ring would test.
fn try_io_uring() -> Result<(), String> {
    let mut config = Config::default();
    config.io = IoChoice::Uring;
    let started = Dataplane::start(&config, Arc::new(NullObserver));
    started.map(drop).map_err(first_cause)
}

fn first_cause(error: StartError) -> String {
    anyhow::Error::new(error).root_cause().to_string()
}

/// Requests send and receive buffers of `wanted` bytes as a worker does, overriding the system's
/// limit where that is allowed. Returns the smaller of the two sizes that were granted.
fn granted_buffer(wanted: usize) -> io::Result<u64> {
    use nix::sys::socket::{setsockopt, sockopt};

    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    if setsockopt(&socket, sockopt::RcvBufForce, &wanted).is_err() {
        socket.set_recv_buffer_size(wanted)?;
    }
    if setsockopt(&socket, sockopt::SndBufForce, &wanted).is_err() {
        socket.set_send_buffer_size(wanted)?;
    }
    // The kernel reports twice what it granted.
    Ok(socket.recv_buffer_size()?.min(socket.send_buffer_size()?) as u64 / 2)
}

impl Host {
    pub(super) fn probe(media: &Config) -> Self {
        let may_lock =
            capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK));
        let check_xdp = |interface: &str| match Dataplane::check_xdp(interface, media.xdp_mode) {
            Ok(selection) => Ok((selection.mode, selection.reason)),
            Err(error) => Err(first_cause(error)),
        };
        Self {
            io_uring: try_io_uring(),
            af_xdp: Socket::new(Domain::from(AF_XDP), Type::RAW, None).map(drop),
            xdp_mode: media.xdp_interface.as_deref().map(check_xdp),
            socket_buffer: granted_buffer(media.socket_buffer),
            locked_memory: getrlimit(Resource::Memlock).current.filter(|_| !may_lock),
            descriptors: getrlimit(Resource::Nofile).current,
        }
    }
}
