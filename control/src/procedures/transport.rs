//! A leg's addresses and media formats, taken from the fields of a request or from an SDP offer.

use std::net::{IpAddr, SocketAddr};

use mcx_dataplane::wire::Ssrc;
use mcx_dataplane::{Flow, LegId, Peer, RtcpPort, UdpTransport};

use super::latching::latching_peer;
use crate::model::{
    Fec, FecBy, Formats, Join, Leg, LegChange, LegTransport, LegView, NegotiatedMedia,
    PacketSource, PerStream, Repair, Service,
};
use crate::refusal::{Result, refusal, require};
use crate::routes::RouteDeriver;
use crate::sdp::{Agreement, Answerer, Offer};
use crate::transaction::Transaction;

/// The SSRC that the router assigns to a leg. It is derived from the leg's ID, so that legs do not
/// share one, and it differs from the SSRC that the client chose.
pub(super) fn ssrc_for(id: LegId, negotiated: &NegotiatedMedia) -> Ssrc {
    let spread = Ssrc((id.0 as u32).wrapping_mul(0x9e37_79b1));
    // Both directions use one key, so they need different SSRCs (RFC 3711 section 9.1).
    if negotiated.floor_ssrc == Some(spread) { Ssrc(spread.0 ^ 1) } else { spread }
}

/// Refuses `audio` or `rtcp` for another service than video. Speech gets an address for RTCP only
/// from an offer.
pub(super) fn require_video_if(is_given: bool, service: Service) -> Result {
    require!(!is_given || service == Service::Video, Invalid, "`audio` and `rtcp` are for video");
    Ok(())
}

impl Transaction<'_> {
    /// The transport that a join without an offer describes. With no addresses, that is the
    /// client's connection.
    pub(super) fn transport_from_join(&self, join: &Join) -> Result<LegTransport> {
        let Some(media) = join.media else {
            let is_bare = [join.floor, join.audio, join.rtcp] == [None; 3];
            return self
                .session
                .filter(|_| is_bare)
                .map(LegTransport::Session)
                .ok_or_else(|| refusal!(Invalid, "`media` is missing"));
        };
        let mut udp = UdpTransport::new(self.peer(media, join.latch)?, None);
        udp.ssrc = join.ssrc;
        udp.data = join.service == Service::Data;
        let floor = join.floor;
        let audio = join.audio;
        let rtcp = join.rtcp;
        let latch = join.latch;
        self.apply_addresses(udp, &LegChange { floor, audio, rtcp, latch, ..LegChange::default() })
    }

    /// Returns `udp` with the addresses that `change` gives.
    pub(super) fn apply_addresses(
        &self,
        mut udp: UdpTransport,
        change: &LegChange,
    ) -> Result<LegTransport> {
        let before = udp;
        let new_peer = |to: Option<SocketAddr>, from: Option<Peer>| -> Result<_> {
            match (to, from) {
                (Some(to), _) => {
                    let new = self.peer(to, change.latch)?;
                    let learned = latching_peer(before, new.address).filter(|_| change.latch);
                    Ok(Some(learned.map_or(new, Peer::reopened)))
                }
                (None, Some(from)) if change.latch => Ok(Some(from.reopened())),
                (None, from) => Ok(from),
            }
        };
        let was_multiplexed = udp.feedback == Some(udp.media);
        udp.media = new_peer(change.media, Some(udp.media))?.unwrap_or(udp.media);
        udp.floor = new_peer(change.floor, udp.floor)?;
        udp.audio = new_peer(change.audio, udp.audio)?;
        udp.feedback =
            new_peer(change.rtcp, if was_multiplexed { Some(udp.media) } else { udp.feedback })?;
        Ok(udp.into())
    }

    fn peer(&self, address: SocketAddr, latch: bool) -> Result<Peer> {
        self.check_address(address).map(|address| Peer::new(address, latch))
    }

    /// Checks that packets may be sent to an address. An IPv4-mapped address is returned as IPv4.
    pub(crate) fn check_address(&self, mut address: SocketAddr) -> Result<SocketAddr> {
        if address.ip().to_canonical().is_ipv4() {
            address = SocketAddr::new(address.ip().to_canonical(), address.port());
        }
        let ip = address.ip();
        let objection =
            if ip.is_multicast() || ip.is_unspecified() || ip == std::net::Ipv4Addr::BROADCAST {
                Some("it is not the address of one host".into())
            } else if address.port() == 0 {
                Some("its port is 0".into())
            } else {
                self.network.objection(address)
            };
        match objection {
            Some(why) => Err(refusal!(BadAddress, "nothing can be sent to {address}: {why}")),
            None => Ok(address),
        }
    }

    /// The formats that a leg must be compatible with: its group's, or else those of another leg in
    /// its call.
    pub(super) fn call_formats(&self, id: LegId, leg: &Leg) -> Formats {
        let call = RouteDeriver::new(self.config, self.facts).leg(leg).map(|plan| plan.call);
        let rules = call.as_ref().and_then(|call| self.facts.configuration(call.group()?).ok());
        let mut formats =
            rules.map(|rules| rules.formats(leg.target.service())).unwrap_or_default();
        let Some(call) = call.and_then(|call| self.routes.calls.get(&call)) else { return formats };
        let best_of = |legs: &std::collections::BTreeSet<(_, LegId)>| {
            let mut others = legs.iter().rev().filter(|(_, other)| *other != id);
            let negotiated =
                others.find_map(|(_, other)| self.facts.legs.get(other)?.negotiated.as_ref());
            negotiated.map(|negotiated| &negotiated.formats)
        };
        let PerStream { main, audio } = &call.legs_with_format;
        formats.main = formats.main.or_else(|| best_of(main)?.main.clone());
        formats.audio = formats.audio.or_else(|| best_of(audio)?.audio.clone());
        formats
    }

    /// Negotiates an SDP offer, and sets the leg's transport and media from the result.
    pub(super) fn accept_offer<'a>(
        &self,
        (id, leg): (LegId, &mut Leg),
        offer: &'a Offer<'a>,
        latch: bool,
        public_address: Option<IpAddr>,
    ) -> Result<Agreement<'a>> {
        let service = leg.target.service();
        let is_address_given = public_address.is_some();
        let public_address = leg.public_address_for(offer, public_address);
        let context = self.call_context((id, leg), offer, public_address);
        let agreed = Agreement::negotiate(offer, &context)?;
        let before = leg.transport.udp();
        // A later offer from behind the same NAT need not ask for latching again.
        let was_latching = before.is_some_and(|udp| udp.media.may_move());
        let latch = latch || was_latching && public_address.is_some() && !is_address_given;
        // A flow whose address is offered again keeps the port that it has learned.
        let peer = |address: SocketAddr, was: Option<Peer>| match was {
            Some(was) if address.ip().is_unspecified() => Ok(was),
            _ => self
                .peer(address, latch)
                .map(|new| before.and_then(|udp| latching_peer(udp, new.address)).unwrap_or(new)),
        };
        // A first offer may be on hold with no address (RFC 3264 section 8.4). Its flows are left
        // out until a later offer, except for the main stream, on which nothing is sent meanwhile.
        let part = |address: Option<SocketAddr>, was: fn(UdpTransport) -> Option<Peer>| {
            let was = before.and_then(was);
            let address = address.filter(|address| was.is_some() || !address.ip().is_unspecified());
            address.map(|address| peer(address, was)).transpose()
        };
        let media = part(Some(agreed.main.address), |udp| Some(udp.media))?;
        let mut udp =
            UdpTransport::new(media.unwrap_or(Peer::new(agreed.main.address, false)), None);
        udp.floor = part(agreed.control.as_ref().map(|line| line.address), |udp| udp.floor)?;
        udp.audio = part(agreed.audio.as_ref().map(|stream| stream.address), |udp| udp.audio)?;
        udp.ssrc = before.and_then(|udp| udp.ssrc);
        let rtcp = part(agreed.rtcp(public_address.is_some()), |udp| udp.feedback);
        if service == Service::Video {
            udp.feedback = rtcp?;
        } else if agreed.main.rtcp_port().is_some() {
            // Speech works without reports, so an unusable address is no reason to refuse.
            udp.feedback =
                rtcp.ok().flatten().filter(|peer| self.is_free_for_rtcp(id, &udp, *peer));
        }

        let negotiated = leg.negotiated.get_or_insert_default();
        let audio = agreed.audio.as_ref();
        negotiated.formats = Formats {
            main: Some(agreed.main.format.clone()),
            audio: audio.map(|audio| audio.format.clone()),
        };
        negotiated.on_hold = PerStream {
            main: !agreed.main.receives,
            audio: audio.is_some_and(|audio| !audio.receives),
        };
        negotiated.silent = !agreed.main.sends;
        // A NAT gives a separate port another number, which only the client's own reports reveal.
        negotiated.audio_rtcp = audio
            .and_then(|audio| audio.rtcp_port())
            .filter(|port| !latch || *port == RtcpPort::Multiplexed);
        negotiated.fir = agreed.needs_fir();
        negotiated.max_priority = agreed.max_priority();
        negotiated.floor_ssrc = agreed.floor_ssrc();
        leg.queueing = agreed.has("mc_queueing");
        // With `mc_floor_ssrc`, a client's calls may share a floor port. The first call on the port
        // is recognised without an SSRC.
        let is_shared = |floor: Peer| {
            let source = PacketSource { address: floor.address, flow: Flow::Floor, ssrc: None };
            let others = self.facts.index.sources.of(&source);
            others
                .filter_map(|other| self.facts.legs.get(other))
                .any(|other| other.target != leg.target)
        };
        let is_shared_behind_nat = |floor: Peer| {
            let source = PacketSource { address: floor.declared(), flow: Flow::Floor, ssrc: None };
            let is_sharing = |other: &Leg| {
                other.target != leg.target && other.transport.declared_sources().contains(&source)
            };
            floor.may_move() && !self.facts.legs_where(&leg.user, is_sharing).is_empty()
        };
        let needs_ssrc = negotiated.floor_ssrc.is_some()
            && udp.floor.is_some_and(|floor| is_shared(floor) || is_shared_behind_nat(floor));
        if udp.flows().any(|(_, peer)| peer.may_move()) {
            udp.hints = agreed.sender_hints(ssrc_for(id, negotiated));
        }
        udp.floor_ssrc = needs_ssrc.then(|| ssrc_for(id, negotiated));
        leg.transport = self.apply_addresses(udp, &LegChange::default())?;
        Ok(agreed)
    }

    /// Whether no leg but `id` has its RTCP at `peer`.
    fn is_free_for_rtcp(&self, id: LegId, udp: &UdpTransport, peer: Peer) -> bool {
        let flow = Flow::Feedback;
        let source = PacketSource { address: peer.address, flow, ssrc: udp.ssrc_of(flow) };
        self.facts.index.sources.of(&source).all(|other| *other == id)
    }

    /// Adds the SDP answer to a leg's view. If `may_request` is set, also makes the implicit floor
    /// request that the offer asks for.
    pub(super) fn add_answer(
        &mut self,
        view: &mut LegView,
        agreed: &Agreement<'_>,
        may_request: bool,
    ) -> Result {
        let no_room = || refusal!(NoCapacity, "there is no room for the leg");
        let id = view.id;
        let leg = self.facts.legs.get(&view.id).ok_or_else(no_room)?;
        let mut deriver = RouteDeriver::new(self.config, self.facts);
        let plan = deriver.leg(leg).ok_or_else(no_room)?;
        let (udp, negotiated) =
            leg.transport.udp().zip(leg.negotiated.as_deref()).ok_or_else(no_room)?;
        let policy = deriver.policy(&plan.call);
        let is_requesting = may_request
            && agreed.has("mc_implicit_request")
            && !plan.participant.receive_only
            && udp.floor.is_some()
            && !policy.full_duplex;
        // RTCP that the router does not use is directed to the floor port, where it cannot latch a
        // flow. That is also the port of the flows for which the client has given no address yet.
        let floor_port =
            || self.network.local_address(self.routes.home_of(leg), Flow::Floor, udp.media.address);
        let addresses = [Flow::Media, Flow::Floor, Flow::Audio, Flow::Feedback]
            .map(|flow| (flow, self.local_address(leg, flow).or_else(floor_port)));
        let address = |flow| addresses.iter().find(|(own, _)| *own == flow)?.1;
        let ssrc = ssrc_for(id, negotiated);
        let mut ours = Answerer {
            session_id: id.0,
            version: 0,
            address: &address,
            policy,
            participant: plan.participant,
            ssrc,
            is_requesting,
        };
        // Whether an implicit request is granted is known only later, and may change the answer.
        let may_be_granted = is_requesting && agreed.has("mc_granted");
        let draft =
            agreed.answer(&ours, false).filter(|_| agreed.is_versioned() && !may_be_granted);
        ours.version = self.answer_version(id, draft.as_deref());
        view.sdp = agreed.answer(&ours, false);
        view.sdp_if_granted = is_requesting.then(|| agreed.answer(&ours, true)).flatten();
        if is_requesting {
            self.effects.floor_requests.push((id, ssrc));
        }
        Ok(())
    }

    /// The router's address for one of a leg's flows.
    pub(super) fn local_address(&self, leg: &Leg, flow: Flow) -> Option<SocketAddr> {
        let udp = leg.transport.udp()?;
        let is_wanted = |own| own == flow || (own == Flow::Data && flow == Flow::Media);
        let (flow, peer) = udp.flows().find(|(own, _)| is_wanted(*own))?;
        self.network.local_address(self.routes.home_of(leg), udp.port_of(flow), peer.address)
    }

    /// Checks that a leg's addresses, formats and key suit its service, each other and its call.
    pub(super) fn check_leg_media(&self, id: LegId, leg: &Leg) -> Result {
        let service = leg.target.service();
        let udp = leg.transport.udp();
        let has = |part: fn(&UdpTransport) -> bool| udp.as_ref().is_some_and(part);
        require_video_if(has(|udp| udp.audio.is_some()), service)?;
        require!(
            service != Service::Data
                || !has(|udp| udp.floor.is_some() || udp.ssrc.is_some())
                    && leg.negotiated.is_none(),
            Invalid,
            "a data leg has no floor, `ssrc`, format or key"
        );
        let Some(negotiated) = &leg.negotiated else { return Ok(()) };
        require!(
            service == Service::Video || negotiated.formats.audio.is_none(),
            Invalid,
            "`audio_format` is for video"
        );
        let has_floor = has(|udp| udp.floor.is_some());
        require!(
            !negotiated.release_13 || service == Service::Ptt && has_floor,
            Invalid,
            "`release_13` is for a `ptt` leg with a floor channel over UDP"
        );
        require!(
            negotiated.key.is_none()
                || has_floor
                || has(|udp| udp.media.address.ip().is_unspecified()),
            Invalid,
            "`key` needs a floor channel over UDP"
        );
        require!(
            !negotiated.continuous || udp.is_some() && !has_floor,
            Invalid,
            "`continuous` is for plain RTP: a client with a floor channel tells talkers apart"
        );
        if negotiated.formats == Formats::default() && !negotiated.continuous {
            return Ok(());
        }
        let call = self.call_formats(id, leg);
        require!(
            !negotiated.continuous
                || !call
                    .each()
                    .into_iter()
                    .chain(negotiated.formats.each())
                    .flatten()
                    .any(|format| format.protected),
            NotAcceptable,
            "end-to-end protected media cannot be made `continuous`"
        );
        for (own, call) in negotiated.formats.each().into_iter().zip(call.each()) {
            let Some(own) = own else { continue };
            own.check()?;
            if let Some(call) = call {
                require!(
                    call.is_compatible_with(own),
                    NotAcceptable,
                    "the call carries {call}, and the leg {own}"
                );
            }
        }
        Ok(())
    }

    /// Checks the FEC that a leg asks for, and pairs it with the address for repair packets.
    pub(super) fn leg_fec(
        &self,
        transport: LegTransport,
        fec: Option<Fec>,
        repair: Option<SocketAddr>,
    ) -> Result<Option<(Fec, SocketAddr)>> {
        require!(fec.is_some() == repair.is_some(), Invalid, "`fec` and `repair` go together");
        let Some((fec, repair)) = fec.zip(repair) else { return Ok(None) };
        fec.check()?;
        let plain = !fec.floor && fec.by == FecBy::Router && fec.repair != Repair::Auto;
        require!(plain, Invalid, "`floor`, `by` and `\"auto\"` are for the FEC of bearers");
        // A block is padded to its full size when it closes, so its size bounds what one packet can
        // cost.
        let small = matches!(fec.repair, Repair::Count(count) if count + fec.source <= 64);
        require!(small, Invalid, "a leg's FEC blocks have at most 64 packets");
        let repair = self.check_address(repair)?;
        let apart = transport.udp().is_some()
            && transport.sources().iter().all(|source| source.address != repair);
        require!(apart, Invalid, "FEC needs a UDP leg, and a `repair` address of its own");
        Ok(Some((fec, repair)))
    }
}
