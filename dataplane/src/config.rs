//! The settings that a data plane starts with, and the errors that can keep it from starting.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How a data plane is set up.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The addresses to listen on, at most one for each IP version. `::` alone means both versions.
    pub bind: Vec<IpAddr>,
    /// The addresses that legs are given. A wildcard socket sends from them if they belong to this
    /// host.
    pub advertise: Vec<IpAddr>,
    /// The first UDP port. Worker `n` uses `port + 2n` for media, and the next port for floor
    /// control. 0 picks free ports.
    pub port: u16,
    /// How many threads forward packets.
    pub workers: u16,
    /// The I/O back end to use.
    pub io: IoChoice,
    /// The DSCP of every packet sent, from 0 to 63.
    pub dscp: u8,
    /// The size of each socket's receive and send buffer, in bytes.
    pub socket_buffer: usize,
    /// The name of an interface on which to transmit through XDP.
    pub xdp_interface: Option<String>,
    /// How to transmit on that interface.
    pub xdp_mode: XdpChoice,
    /// The CPUs to pin the workers to. Worker `n` runs on the `n`th of them.
    pub cpus: Vec<usize>,
    /// How long a leg with a floor channel may be silent before it is reported as vanished. This
    /// applies only once the leg has sent a report or a keep-alive.
    pub leg_timeout: Option<Duration>,
}

impl Default for Config {
    /// Returns the settings for one worker on free ports of the loopback address.
    fn default() -> Self {
        Self {
            bind: vec![Ipv4Addr::LOCALHOST.into()],
            advertise: Vec::new(),
            port: 0,
            workers: 1,
            io: IoChoice::Auto,
            // Expedited Forwarding (RFC 3246), the class for voice.
            dscp: 46,
            socket_buffer: 4 << 20,
            xdp_interface: None,
            xdp_mode: XdpChoice::Auto,
            cpus: Vec::new(),
            leg_timeout: Some(Duration::from_secs(600)),
        }
    }
}

/// An I/O back end: the system interface through which packets are received and sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Io {
    /// io_uring: multishot receive into a buffer ring, and batched sends.
    Uring,
    /// `epoll`, `recvmmsg` and `sendmmsg`.
    Socket,
}

impl Io {
    /// Returns the back end's name in settings and statistics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Uring => "uring",
            Self::Socket => "socket",
        }
    }
}

/// The I/O back end that the settings ask for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum IoChoice {
    /// Use io_uring if it works on this host, and sockets otherwise.
    #[default]
    Auto,
    /// Use io_uring, and fail to start if it does not work.
    Uring,
    /// Use sockets.
    Socket,
}

/// A way to hand finished Ethernet frames to an interface's driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum XdpMode {
    /// AF_XDP, with the card reading the worker's own memory. Worker `n` uses queue `n`.
    ZeroCopy,
    /// An XDP program has the kernel clone one frame for a whole slice.
    Replicate,
    /// AF_XDP, with a socket buffer for each copy. Worker `n` uses queue `n`.
    Copy,
}

impl XdpMode {
    /// Returns the mode's name in settings and statistics.
    pub fn label(self) -> &'static str {
        match self {
            Self::ZeroCopy => "zero-copy",
            Self::Replicate => "replicate",
            Self::Copy => "copy",
        }
    }
}

/// The XDP mode that the settings ask for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum XdpChoice {
    /// Use the first of the three modes below that works.
    #[default]
    Auto,
    /// Use [`XdpMode::ZeroCopy`], and fail to start if it does not work.
    ZeroCopy,
    /// Use [`XdpMode::Replicate`], and fail to start if it does not work.
    Replicate,
    /// Use [`XdpMode::Copy`], and fail to start if it does not work.
    Copy,
}

/// The XDP mode that is used.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct XdpSelection {
    /// The mode.
    pub mode: XdpMode,
    /// Why this mode is used, and not a better one.
    pub reason: String,
}

impl XdpChoice {
    /// Calls `attempt` for each mode that this choice allows, best first, until one does not fail
    /// with [`StartError::Xdp`].
    pub(crate) fn select<T>(
        self,
        mut attempt: impl FnMut(XdpMode) -> Result<T, StartError>,
    ) -> Result<(T, XdpSelection), StartError> {
        let modes: &[XdpMode] = match self {
            Self::Auto => &[XdpMode::ZeroCopy, XdpMode::Replicate, XdpMode::Copy],
            Self::ZeroCopy => &[XdpMode::ZeroCopy],
            Self::Replicate => &[XdpMode::Replicate],
            Self::Copy => &[XdpMode::Copy],
        };
        let mut failures = Vec::new();
        for &mode in modes {
            match attempt(mode) {
                Ok(started) => {
                    let reason = match self {
                        Self::Auto if failures.is_empty() => "it is the best mode".to_owned(),
                        Self::Auto => failures.join("; "),
                        _ => "it was asked for".to_owned(),
                    };
                    return Ok((started, XdpSelection { mode, reason }));
                }
                Err(StartError::Xdp(cause)) => {
                    failures.push(format!("`{}` cannot work ({cause})", mode.label()));
                }
                Err(other) => return Err(other),
            }
        }
        Err(StartError::Xdp(io::Error::other(failures.join("; "))))
    }
}

/// Why a data plane did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A port could not be opened.
    #[error("cannot open UDP {address}")]
    #[non_exhaustive]
    Bind {
        /// The address and port.
        address: SocketAddr,
        /// The error from the kernel.
        source: io::Error,
    },
    /// The workers' ports would run past 65535.
    #[error("each worker needs two ports, and they would run past 65535")]
    PortRange,
    /// A back end could not be set up.
    #[error("the {} back end cannot start", .0.label())]
    Backend(Io, #[source] io::Error),
    /// XDP was asked for and could not be set up.
    #[error("XDP cannot start on `xdp_interface`")]
    Xdp(#[source] io::Error),
    /// A worker could not be pinned.
    #[error("a worker cannot be pinned to CPU {0}")]
    Cpu(usize, #[source] io::Error),
}

#[cfg(test)]
mod tests {
    use super::*;

    fn select(choice: XdpChoice, working: &[XdpMode]) -> Result<(XdpMode, String), String> {
        let attempt = |mode| {
            if working.contains(&mode) {
                Ok(())
            } else {
                Err(StartError::Xdp(io::Error::other("no")))
            }
        };
        match choice.select(attempt) {
            Ok(((), selection)) => Ok((selection.mode, selection.reason)),
            Err(StartError::Xdp(cause)) => Err(cause.to_string()),
            Err(other) => panic!("{other}"),
        }
    }

    #[test]
    fn only_auto_falls_back_and_it_says_why() {
        use XdpMode::{Copy, Replicate, ZeroCopy};

        let all = [ZeroCopy, Replicate, Copy];
        assert_eq!(select(XdpChoice::Auto, &all), Ok((ZeroCopy, "it is the best mode".into())));
        assert_eq!(
            select(XdpChoice::Auto, &[Replicate, Copy]),
            Ok((Replicate, "`zero-copy` cannot work (no)".into()))
        );
        assert_eq!(
            select(XdpChoice::Auto, &[Copy]),
            Ok((Copy, "`zero-copy` cannot work (no); `replicate` cannot work (no)".into()))
        );
        assert_eq!(select(XdpChoice::Copy, &all), Ok((Copy, "it was asked for".into())));
        assert_eq!(
            select(XdpChoice::Replicate, &[ZeroCopy, Copy]),
            Err("`replicate` cannot work (no)".into())
        );
    }
}
