//! The programs that are measured. Each is started afresh for every run.

mod gstreamer;
mod router;
mod rtpengine;

use std::fmt;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

pub(crate) use self::router::user;
use crate::bare;
use crate::network::{ROUTER_IP, Receiver};
use crate::shape::Shape;
use crate::support::{BackEnd, Process, Router, wait_for_udp_port, wait_until};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Contender {
    /// Replication in the kernel, with an XDP program as the receiver.
    Replicate,
    /// The same, with nftables as the receiver.
    ReplicateNftables,
    /// AF_XDP in copy mode.
    Xdp,
    Uring,
    Socket,
    Rtpengine,
    Gstreamer,
    BareReplicate,
    BareXdp,
    BareUring,
    BareSendmmsg,
    TokioUring,
    /// `uring`, with the talkers at a partner system.
    Trunk,
}

/// What a contender needs to know to start: its load, and the core that it is pinned to.
pub(crate) struct Setup<'a> {
    pub(crate) shape: Shape,
    pub(crate) core: usize,
    /// A build of this router to measure in place of the one that cargo made.
    pub(crate) router: Option<&'a Path>,
}

/// The addresses to which one group's talker sends.
pub(crate) struct Input {
    pub(crate) media: SocketAddr,
    pub(crate) floor: Option<SocketAddr>,
}

/// A contender with all its listeners in place. It is killed when dropped.
pub(crate) struct Running {
    program: Program,
    /// The inputs, one for each group.
    pub(crate) inputs: Vec<Input>,
}

enum Program {
    /// This router, and the partner that hosts its groups if there is one.
    Router(Box<Router>, Option<Box<Router>>),
    Peer(Process),
}

fn start_bare(setup: &Setup, kind: &str) -> Running {
    let own = std::env::current_exe().unwrap();
    let Shape { groups, listeners, .. } = setup.shape;
    let mut command = setup.command(own.to_str().unwrap());
    let process = Process::spawn(command.args([
        "--bare",
        kind,
        "--shapes",
        &format!("{groups}x{listeners}"),
    ]));
    wait_for_udp_port(bare::PORT);
    let input = |_| Input { media: (ROUTER_IP, bare::PORT).into(), floor: None };
    Running { program: Program::Peer(process), inputs: (0..groups).map(input).collect() }
}

impl Contender {
    pub(crate) fn is_this_router(self) -> bool {
        use Contender::{Replicate, ReplicateNftables, Socket, Uring, Xdp};
        [Replicate, ReplicateNftables, Xdp, Uring, Socket].contains(&self)
    }

    /// Returns what counts the contender's packets. XDP frames are cheapest to discard in an XDP
    /// program, and socket buffers in nftables.
    pub(crate) fn receiver(self) -> Receiver {
        match self {
            Self::Replicate | Self::BareReplicate => Receiver::XdpProgram,
            Self::ReplicateNftables => Receiver::NftablesAfterGro,
            _ => Receiver::Nftables,
        }
    }

    pub(crate) fn start(self, setup: &Setup) -> Running {
        // The kernel takes a moment to close the socket that an ended io_uring loop had.
        wait_until("the port is free", || UdpSocket::bind((ROUTER_IP, bare::PORT)).is_ok());
        match self {
            Self::Replicate | Self::ReplicateNftables => {
                router::start(setup, BackEnd::Uring, Some("replicate"))
            }
            // The veth cannot send XDP frames to this receiver, so `auto` picks copy mode.
            Self::Xdp => router::start(setup, BackEnd::Uring, Some("auto")),
            Self::Uring => router::start(setup, BackEnd::Uring, None),
            Self::Socket => router::start(setup, BackEnd::Socket, None),
            Self::Trunk => router::start_with_partner(setup),
            Self::BareReplicate => start_bare(setup, "replicate"),
            Self::BareXdp => start_bare(setup, "xdp"),
            Self::BareUring => start_bare(setup, "uring"),
            Self::BareSendmmsg => start_bare(setup, "sendmmsg"),
            Self::TokioUring => start_bare(setup, "tokio-uring"),
            Self::Rtpengine => rtpengine::start(setup),
            Self::Gstreamer => gstreamer::start(setup),
        }
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Replicate => "`replicate`",
            Self::ReplicateNftables => "`replicate`, to nftables",
            Self::BareReplicate => "bare replication",
            Self::Xdp => "AF_XDP",
            Self::BareXdp => "bare AF_XDP",
            Self::BareUring => "bare io_uring",
            Self::BareSendmmsg => "bare `sendmmsg`",
            Self::TokioUring => "bare tokio-uring",
            Self::Uring => "`uring`",
            Self::Socket => "`socket`",
            Self::Trunk => "`uring` behind a trunk",
            Self::Rtpengine => "rtpengine",
            Self::Gstreamer => "GStreamer",
        })
    }
}

impl Running {
    pub(crate) fn router(&self) -> Option<&Router> {
        if let Program::Router(router, _) = &self.program { Some(router) } else { None }
    }

    /// The CPU time of all the contender's processes.
    pub(crate) fn cpu_time(&self) -> Duration {
        let own = self.process().cpu_time();
        match &self.program {
            Program::Router(_, Some(partner)) => own + partner.process.cpu_time(),
            _ => own,
        }
    }

    pub(crate) fn process(&self) -> &Process {
        match &self.program {
            Program::Router(router, _) => &router.process,
            Program::Peer(process) => process,
        }
    }
}

impl Setup<'_> {
    /// The start of a command line that pins a program to its core, and kills it with the
    /// benchmark.
    fn wrapper(&self) -> [String; 6] {
        ["setpriv", "--pdeathsig", "KILL", "taskset", "-c", &self.core.to_string()].map(From::from)
    }

    fn command(&self, program: &str) -> Command {
        let [first, rest @ ..] = self.wrapper();
        let mut command = Command::new(first);
        command.args(rest).arg(program).stdout(Stdio::null());
        command
    }
}
