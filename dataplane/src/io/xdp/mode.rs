//! Decides whether an interface and this process can use an XDP mode, and sets it up.

use std::io;
use std::sync::Arc;

use super::netlink::{Netlink, XdpFeatures};
use super::replicate::Programs;
use super::resolver::{Resolver, ethernet_link};
use super::socket::XdpSocket;
use crate::config::XdpMode;

/// What the workers share to transmit on the interface in one mode.
#[derive(Clone)]
pub(crate) struct XdpLink {
    pub(super) resolver: Arc<Resolver>,
    pub(super) method: Method,
}

#[derive(Clone)]
pub(super) enum Method {
    AfXdp { zero_copy: bool },
    Replicate(Arc<Programs>),
}

impl XdpLink {
    /// Prepares a mode. An AF_XDP mode can still fail when a worker binds its socket.
    pub(crate) fn open(name: &str, mode: XdpMode, workers: u16) -> io::Result<Self> {
        let method = Method::prepare(name, mode, workers)?;
        Ok(Self { resolver: Arc::new(Resolver::start(name)?), method })
    }

    /// Tries a mode as far as is possible without sending, or taking a queue of the interface.
    pub(crate) fn check(name: &str, mode: XdpMode) -> io::Result<()> {
        Method::prepare(name, mode, 1).map(drop)
    }

    /// Fails if there is no such Ethernet interface, in which case no mode can work.
    pub(crate) fn check_interface(name: &str) -> io::Result<()> {
        ethernet_link(&mut Netlink::open(false)?, name).map(drop)
    }
}

impl Method {
    fn prepare(name: &str, mode: XdpMode, workers: u16) -> io::Result<Self> {
        let interface = ethernet_link(&mut Netlink::open(false)?, name)?.index;
        let features = XdpFeatures::of(interface);
        match mode {
            XdpMode::ZeroCopy if features.is_some_and(|features| !features.zero_copy) => {
                Err(io::Error::other("the interface's driver lacks the feature `xsk-zerocopy`"))
            }
            XdpMode::ZeroCopy | XdpMode::Copy => {
                XdpSocket::check()?;
                Ok(Self::AfXdp { zero_copy: mode == XdpMode::ZeroCopy })
            }
            XdpMode::Replicate => {
                check_replication(features)?;
                Ok(Self::Replicate(Arc::new(Programs::load(interface, workers)?)))
            }
        }
    }
}

/// Names everything that replication needs and is known to be missing.
fn check_replication(features: Option<XdpFeatures>) -> io::Result<()> {
    let mut causes = Vec::new();
    match features {
        None => causes.push("the kernel lists no XDP features, which needs Linux 6.3".to_owned()),
        Some(features) if !features.transmit => causes.push(
            "the interface lacks the feature `ndo-xmit` (a veth has it while its peer has GRO on, \
             and some cards while they have an XDP program)"
                .to_owned(),
        ),
        Some(_) => {}
    }
    let missing = Programs::missing_capabilities();
    if !missing.is_empty() {
        causes.push(format!("the process lacks {}", missing.join(", ")));
    }
    if causes.is_empty() { Ok(()) } else { Err(io::Error::other(causes.join(", and "))) }
}
