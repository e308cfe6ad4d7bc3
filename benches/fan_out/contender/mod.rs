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
use crate::network::ROUTER_IP;
use crate::shape::Shape;
use crate::support::{BackEnd, Process, Router, wait_for_udp_port, wait_until};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Contender {
    Xdp,
    Uring,
    Socket,
    Rtpengine,
    Gstreamer,
    BareXdp,
    BareUring,
    BareSendmmsg,
    TokioUring,
    /// `uring`, with the talkers at a partner system.
    Trunk,
}

/// What a contender has to get ready for.
pub(crate) struct Stage<'a> {
    pub(crate) shape: Shape,
    pub(crate) core: usize,
    /// Another build of this router.
    pub(crate) router: Option<&'a Path>,
}

/// Where one group's talker sends.
pub(crate) struct Input {
    pub(crate) media: SocketAddr,
    pub(crate) floor: Option<SocketAddr>,
}

/// A contender with all its listeners in place. It is killed when dropped.
pub(crate) struct Running {
    program: Program,
    /// One for each group.
    pub(crate) inputs: Vec<Input>,
}

enum Program {
    /// With the partner that hosts its groups, if another does.
    Router(Box<Router>, Option<Box<Router>>),
    Peer(Process),
}

fn start_bare(stage: &Stage, kind: &str) -> Running {
    let (own, Shape { groups, listeners, .. }) = (std::env::current_exe().unwrap(), stage.shape);
    // The kernel takes a moment to close the socket that an ended io_uring loop had.
    wait_until("the port is free", || UdpSocket::bind((ROUTER_IP, bare::PORT)).is_ok());
    let mut command = stage.command(own.to_str().unwrap());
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
        [Self::Xdp, Self::Uring, Self::Socket].contains(&self)
    }

    pub(crate) fn start(self, stage: &Stage) -> Running {
        match self {
            Self::Xdp => router::start(stage, BackEnd::Uring, true),
            Self::Uring => router::start(stage, BackEnd::Uring, false),
            Self::Socket => router::start(stage, BackEnd::Socket, false),
            Self::Trunk => router::start_with_partner(stage),
            Self::BareXdp => start_bare(stage, "xdp"),
            Self::BareUring => start_bare(stage, "uring"),
            Self::BareSendmmsg => start_bare(stage, "sendmmsg"),
            Self::TokioUring => start_bare(stage, "tokio-uring"),
            Self::Rtpengine => rtpengine::start(stage),
            Self::Gstreamer => gstreamer::start(stage),
        }
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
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

    /// That of all its processes.
    pub(crate) fn cpu_time(&self) -> Duration {
        let partner =
            if let Program::Router(_, Some(it)) = &self.program { Some(it) } else { None };
        self.process().cpu_time() + partner.map(|it| it.process.cpu_time()).unwrap_or_default()
    }

    pub(crate) fn process(&self) -> &Process {
        match &self.program {
            Program::Router(router, _) => &router.process,
            Program::Peer(process) => process,
        }
    }
}

impl Stage<'_> {
    /// Words that pin a program to its core, and kill it if the benchmark is killed.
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
