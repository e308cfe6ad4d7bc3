//! Matches a packet to its leg: by source address, and by SSRC where legs share an address.

use std::net::{IpAddr, SocketAddr};

use foldhash::{HashMap, HashSet};

use crate::ids::LegId;
use crate::route::{Flow, Peer, UdpTransport};
use crate::stats::DropReason;
use crate::wire::Ssrc;

/// A flow's origin: a socket address once it is known, an IP address while it may still latch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Origin<A>(A, Flow, Option<Ssrc>);

/// One flow of a leg.
#[derive(Clone, Copy, Debug)]
struct Known {
    flow: Flow,
    declared: Peer,
    ssrc: Option<Ssrc>,
    /// The port that it has latched to.
    latched: Option<u16>,
}

impl Known {
    fn origin(&self) -> Origin<SocketAddr> {
        let mut address = self.declared.address;
        address.set_port(self.latched.unwrap_or(address.port()));
        Origin(address, self.flow, self.ssrc)
    }

    fn host(&self) -> Origin<IpAddr> {
        Origin(self.declared.address.ip(), self.flow, self.ssrc)
    }
}

/// The legs that were given this worker's ports.
#[derive(Debug, Default)]
pub(super) struct Admission {
    legs: HashMap<LegId, Box<[Known]>>,
    /// Each origin's leg, and whether it may still latch.
    origins: HashMap<Origin<SocketAddr>, (LegId, bool)>,
    unlatched: HashMap<Origin<IpAddr>, HashSet<LegId>>,
}

/// A packet's leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Match {
    pub(super) leg: LegId,
    pub(super) flow: Flow,
    /// This packet fixed the flow to its source address.
    pub(super) latched: bool,
}

impl Admission {
    /// A flow whose declaration is unchanged stays where it has latched.
    pub(super) fn put(&mut self, leg: LegId, transport: UdpTransport) {
        let before = self.remove(leg).unwrap_or_default();
        let known = |(flow, declared)| {
            let was = before.iter().find(|it| (it.flow, it.declared) == (flow, declared));
            Known {
                flow,
                declared,
                ssrc: transport.ssrc_of(flow),
                latched: was.and_then(|it| it.latched),
            }
        };
        // Reports that share the media's address are known by the media's origin.
        let is_own = |it: &(Flow, Peer)| it.0 != Flow::Feedback || it.1 != transport.media;
        self.insert(leg, transport.flows().filter(is_own).map(known).collect());
    }

    fn insert(&mut self, leg: LegId, flows: Box<[Known]>) {
        for known in &flows {
            let latching = known.declared.latching && known.latched.is_none();
            self.origins.insert(known.origin(), (leg, latching));
            if latching {
                self.unlatched.entry(known.host()).or_default().insert(leg);
            }
        }
        self.legs.insert(leg, flows);
    }

    pub(super) fn forget(&mut self, leg: LegId) {
        self.remove(leg);
    }

    fn remove(&mut self, leg: LegId) -> Option<Box<[Known]>> {
        let flows = self.legs.remove(&leg)?;
        for known in &flows {
            // Another leg may have taken the address over in the same batch of commands.
            if self.origins.get(&known.origin()).is_some_and(|(owner, _)| *owner == leg) {
                self.origins.remove(&known.origin());
            }
            if let Some(legs) = self.unlatched.get_mut(&known.host())
                && legs.remove(&leg)
                && legs.is_empty()
            {
                self.unlatched.remove(&known.host());
            }
        }
        Some(flows)
    }

    /// Finds the leg of a packet that may be of any of `flows`. It latches if it asked to and has
    /// not yet.
    pub(super) fn admit(
        &mut self,
        source: SocketAddr,
        flows: &[Flow],
        ssrc: Option<Ssrc>,
    ) -> Result<Match, DropReason> {
        let exact = flows.iter().find_map(|&flow| {
            let with = |ssrc| self.origins.get(&Origin(source, flow, ssrc));
            with(ssrc).or_else(|| with(None)).map(|&(leg, latched)| Match { leg, flow, latched })
        });
        let found = exact.map_or_else(|| self.candidate(source.ip(), flows, ssrc), Ok)?;
        if found.latched
            && let Some(mut all) = self.remove(found.leg)
        {
            let declared = all.iter().find(|it| it.flow == found.flow).map(|it| it.declared);
            let sharing = all.iter_mut().filter(|it| Some(it.declared) == declared);
            sharing.for_each(|it| it.latched = Some(source.port()));
            self.insert(found.leg, all);
        }
        Ok(found)
    }

    /// The leg whose RTCP comes from its floor address, or from the port above its media
    /// (RFC 3550 section 11). That latches nothing.
    pub(super) fn reporter(&self, source: SocketAddr, ssrc: Option<Ssrc>) -> Option<Match> {
        let below = SocketAddr::new(source.ip(), source.port().wrapping_sub(1));
        let origins = [(source, Flow::Floor), (source, Flow::Media), (below, Flow::Media)];
        origins.into_iter().find_map(|(address, flow)| {
            let with = |ssrc| self.origins.get(&Origin(address, flow, ssrc));
            with(ssrc).or_else(|| with(None)).map(|&(leg, _)| Match { leg, flow, latched: false })
        })
    }

    /// The call never heard of a latch, so the next packet from that same address tells it.
    pub(super) fn latch_again(&mut self, leg: LegId, flow: Flow, source: SocketAddr) {
        if let Some(known) =
            self.legs.get(&leg).and_then(|all| all.iter().find(|it| it.flow == flow))
        {
            self.origins.insert(Origin(source, flow, known.ssrc), (leg, true));
        }
    }

    /// A wrong guess would put a radio into somebody else's call, so there is none.
    fn candidate(
        &self,
        ip: IpAddr,
        flows: &[Flow],
        ssrc: Option<Ssrc>,
    ) -> Result<Match, DropReason> {
        let waiting = flows.iter().find_map(|&flow| {
            let with = |ssrc| self.unlatched.get(&Origin(ip, flow, ssrc));
            Some((flow, with(ssrc).or_else(|| with(None))?))
        });
        let (flow, legs) = waiting.ok_or(DropReason::UnknownSource)?;
        let only = legs.iter().next().filter(|_| legs.len() == 1);
        only.map(|&leg| Match { leg, flow, latched: true }).ok_or(DropReason::AmbiguousSource)
    }
}
