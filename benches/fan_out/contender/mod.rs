//! The programs that are measured. Each is started afresh for every run.

mod gstreamer;
mod router;
mod rtpengine;

use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::shape::Shape;
use crate::support::{BackEnd, Process, Router};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Contender {
    Uring,
    Socket,
    Rtpengine,
    Gstreamer,
}

/// What a contender has to get ready for.
pub(crate) struct Stage<'a> {
    pub(crate) shape: Shape,
    pub(crate) core: usize,
    /// How long each talker will send.
    pub(crate) talk_time: Duration,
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
    Router(Router),
    Peer(Process),
}

impl Contender {
    pub(crate) fn start(self, stage: &Stage) -> Running {
        match self {
            Self::Uring => router::start(stage, BackEnd::Uring),
            Self::Socket => router::start(stage, BackEnd::Socket),
            Self::Rtpengine => rtpengine::start(stage),
            Self::Gstreamer => gstreamer::start(stage),
        }
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Uring => "`uring`",
            Self::Socket => "`socket`",
            Self::Rtpengine => "rtpengine",
            Self::Gstreamer => "GStreamer",
        })
    }
}

impl Running {
    pub(crate) fn process(&self) -> &Process {
        match &self.program {
            Program::Router(router) => &router.process,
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
