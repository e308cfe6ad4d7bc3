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

#[derive(Debug)]
struct Known {
    /// Each flow's far end as it was declared, by [`Flow`].
    declared: [Option<Peer>; 2],
    ssrc: Option<Ssrc>,
    /// The ports that they have latched to.
    latched: [Option<u16>; 2],
}

impl Known {
    /// Each flow, where it is now, and whether it may still latch.
    fn flows(&self) -> impl Iterator<Item = (Flow, SocketAddr, bool)> {
        [Flow::Media, Flow::Floor].into_iter().filter_map(|flow| {
            let (peer, latched) = (self.declared[flow as usize]?, self.latched[flow as usize]);
            let mut address = peer.address;
            address.set_port(latched.unwrap_or(address.port()));
            Some((flow, address, peer.latching && latched.is_none()))
        })
    }
}

/// The legs that were given this worker's ports.
#[derive(Debug, Default)]
pub(super) struct Admission {
    legs: HashMap<LegId, Known>,
    /// Each origin's leg, and whether it may still latch.
    origins: HashMap<Origin<SocketAddr>, (LegId, bool)>,
    unlatched: HashMap<Origin<IpAddr>, HashSet<LegId>>,
}

/// A packet's leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Match {
    pub(super) leg: LegId,
    /// This packet fixed the flow to its source address.
    pub(super) latched: bool,
}

impl Admission {
    /// A flow whose declaration is unchanged stays where it has latched.
    pub(super) fn put(&mut self, leg: LegId, transport: UdpTransport) {
        let (before, declared) = (self.remove(leg), [Some(transport.media), transport.floor]);
        let kept =
            |at: usize| before.as_ref().filter(|it| it.declared[at] == declared[at])?.latched[at];
        self.insert(leg, Known { declared, ssrc: transport.ssrc, latched: [0, 1].map(kept) });
    }

    fn insert(&mut self, leg: LegId, known: Known) {
        for (flow, address, latching) in known.flows() {
            self.origins.insert(Origin(address, flow, known.ssrc), (leg, latching));
            if latching {
                let origin = Origin(address.ip(), flow, known.ssrc);
                self.unlatched.entry(origin).or_default().insert(leg);
            }
        }
        self.legs.insert(leg, known);
    }

    pub(super) fn forget(&mut self, leg: LegId) {
        self.remove(leg);
    }

    fn remove(&mut self, leg: LegId) -> Option<Known> {
        let known = self.legs.remove(&leg)?;
        for (flow, address, _) in known.flows() {
            let origin = Origin(address, flow, known.ssrc);
            // Another leg may have taken the address over in the same batch of commands.
            if self.origins.get(&origin).is_some_and(|(owner, _)| *owner == leg) {
                self.origins.remove(&origin);
            }
            let origin = Origin(address.ip(), flow, known.ssrc);
            if let Some(legs) = self.unlatched.get_mut(&origin)
                && legs.remove(&leg)
                && legs.is_empty()
            {
                self.unlatched.remove(&origin);
            }
        }
        Some(known)
    }

    /// Finds the leg of a packet, which latches if it asked to and has not yet.
    pub(super) fn admit(
        &mut self,
        source: SocketAddr,
        flow: Flow,
        ssrc: Option<Ssrc>,
    ) -> Result<Match, DropReason> {
        let exact = |ssrc| self.origins.get(&Origin(source, flow, ssrc)).copied();
        let (leg, latched) = match exact(ssrc).or_else(|| exact(None)) {
            Some(found) => found,
            None => (self.candidate(source.ip(), flow, ssrc)?, true),
        };
        if latched && let Some(mut known) = self.remove(leg) {
            let [media, floor] = known.declared.map(|peer| peer.map(|peer| peer.address));
            if media == floor {
                known.latched = [Some(source.port()); 2];
            }
            known.latched[flow as usize] = Some(source.port());
            self.insert(leg, known);
        }
        Ok(Match { leg, latched })
    }

    /// The call never heard of a latch, so the next packet from that same address tells it.
    pub(super) fn latch_again(&mut self, leg: LegId, flow: Flow, source: SocketAddr) {
        if let Some(known) = self.legs.get(&leg) {
            self.origins.insert(Origin(source, flow, known.ssrc), (leg, true));
        }
    }

    /// A wrong guess would put a radio into somebody else's call, so there is none.
    fn candidate(&self, ip: IpAddr, flow: Flow, ssrc: Option<Ssrc>) -> Result<LegId, DropReason> {
        let waiting = |ssrc| self.unlatched.get(&Origin(ip, flow, ssrc));
        let legs = waiting(ssrc).or_else(|| waiting(None)).ok_or(DropReason::UnknownSource)?;
        legs.iter().next().copied().filter(|_| legs.len() == 1).ok_or(DropReason::AmbiguousSource)
    }
}
