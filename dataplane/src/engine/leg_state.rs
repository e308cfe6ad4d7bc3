//! The engine's state for one leg: its addresses, its key, and which media it is to be sent.

use std::net::SocketAddr;
use std::sync::Arc;

use super::branch::{Listener, Selection};
use super::floor_channel::FloorChannel;
use super::outbox::PacketMeta;
use super::reports::LegReports;
use super::splicer::StreamSplicer;
use super::{Context, Output};
use crate::bearer::FecConfig;
use crate::destination::{Destination, Path, Port};
use crate::floor::Hears;
use crate::format::Format;
use crate::ids::{LegId, WorkerId};
use crate::packet::Packet;
use crate::route::{Flow, LegRoute, NegotiatedMedia, Transport, UdpTransport};
use crate::service::Service;
use crate::srtcp;
use crate::stats::DropReason;
use crate::wire::{Ssrc, feedback};

#[derive(Debug)]
pub(crate) struct LegState {
    media: Destination,
    /// Where floor messages go. A plain RTP leg and a trunk have no such destination.
    pub(super) floor: Option<Destination>,
    muted: bool,
    pub(super) on_bearer: bool,
    pub(super) may_request: bool,
    pub(super) hears: Hears,
    /// Whether the leg has stopped its unicast media with Unicast Media Flow Control.
    pub(super) paused: bool,
    /// Whether the leg is talking. A talker hears the other side of a dual floor whatever `hears`
    /// says.
    pub(super) talking: bool,
    pub(super) negotiated: Option<Arc<NegotiatedMedia>>,
    pub(super) reports: Option<Box<LegReports>>,
    extras: Option<Box<LegExtras>>,
}

/// The state that most legs do not need. It is boxed to keep the ordinary leg small.
#[derive(Debug, Default)]
struct LegExtras {
    latching: Option<Box<Latching>>,
    /// The leg's FEC settings, and where its repair packets go.
    fec: Option<(FecConfig, Destination)>,
    audio: Option<Destination>,
    feedback: Option<Destination>,
    /// The only transmitters whose video the leg receives, or `None` for all.
    selected_talkers: Option<Vec<LegId>>,
    srtcp: Option<Box<srtcp::Context>>,
    /// The leg's continuous stream. It is held here only while the leg moves between calls.
    splicer: Option<StreamSplicer>,
    /// The sequence number of the latest FIR sent to the leg (RFC 5104 section 4.3.1).
    fir_sequence: u8,
}

/// The addresses of a leg whose ports may still change by latching.
#[derive(Debug)]
struct Latching {
    /// The transport as control last gave it.
    declared: UdpTransport,
    /// The ports that the leg's home worker has learned, which replace those in `declared`.
    learned: Vec<(Flow, u16)>,
    home: WorkerId,
}

impl Latching {
    /// A flow keeps the port that it had learned `earlier`, unless control has given it another
    /// address or has opened it again.
    fn new(declared: UdpTransport, home: WorkerId, earlier: Option<Box<Self>>) -> Self {
        let mut learned = Vec::new();
        if let Some(earlier) = earlier {
            learned = earlier.learned;
            learned.retain(|&(flow, _)| {
                let peers = declared.peer(flow).zip(earlier.declared.peer(flow));
                peers.is_some_and(|(new, old)| new.continues(old))
            });
        }
        Self { declared, learned, home }
    }

    /// Returns the transport with the ports that have been learned so far.
    fn current(&self) -> UdpTransport {
        let mut current = self.declared;
        for ((flow, _), peer) in self.declared.flows().zip(current.peers_mut()) {
            if let Some(&(_, port)) = self.learned.iter().find(|(own, _)| *own == flow) {
                peer.declared_port = Some(peer.declared().port());
                peer.address.set_port(port);
            }
        }
        current
    }
}

impl LegState {
    /// Builds a leg's state from its route. Its latched ports, its choice of streams and its replay
    /// window carry over from the state that it had `before`.
    pub(super) fn new(
        leg: LegId,
        route: &LegRoute,
        service: Service,
        mut before: Option<Box<Self>>,
    ) -> Box<Self> {
        let reports = before.as_mut().and_then(|before| before.reports.take());
        let paused = before.as_ref().is_some_and(|before| before.paused);
        let talking = before.as_ref().is_some_and(|before| before.talking);
        let previous =
            before.and_then(|before| before.extras).map(|extras| *extras).unwrap_or_default();
        let session = Destination::Session(leg);
        let mut leg_state = Box::new(Self {
            media: session,
            floor: Some(session),
            muted: route.muted,
            on_bearer: route.on_bearer,
            may_request: !route.participant.receive_only,
            hears: route.participant.hears,
            paused,
            talking,
            negotiated: route.carriage.clone(),
            reports,
            extras: None,
        });
        let key = route.carriage.as_ref().and_then(|media| media.key.as_ref());
        if key.is_some()
            || previous.selected_talkers.is_some()
            || previous.splicer.is_some()
            || previous.fir_sequence > 0
        {
            let srtcp = key.map(|key| srtcp::Context::after(previous.srtcp, key));
            let LegExtras { selected_talkers, splicer, fir_sequence, .. } = previous;
            *leg_state.extras() = LegExtras {
                srtcp,
                selected_talkers,
                splicer,
                fir_sequence,
                ..LegExtras::default()
            };
        }
        match route.transport {
            Transport::Udp(declared) => {
                let mut current = declared;
                if declared.flows().any(|(_, peer)| peer.may_move()) {
                    let latching = Latching::new(declared, route.home, previous.latching);
                    current = latching.current();
                    leg_state.extras().latching = Some(Box::new(latching));
                }
                leg_state.set_addresses(&current, route.home);
            }
            // The floor sends to a trunk itself, so a trunk is on no recipient list.
            Transport::Session if route.participant.role.is_trunk() => {
                leg_state.floor = None;
                leg_state.muted = true;
            }
            Transport::Session if service == Service::Video => {
                leg_state.extras().audio = Some(session);
                leg_state.extras().feedback = Some(session);
            }
            Transport::Session => {}
        }
        leg_state
    }

    fn extras(&mut self) -> &mut LegExtras {
        self.extras.get_or_insert_default()
    }

    fn set_addresses(&mut self, udp: &UdpTransport, worker: WorkerId) {
        let path = |address, flow| Destination::Udp(Path { address, from: Port { worker, flow } });
        self.floor = None;
        for (flow, peer) in udp.flows() {
            let to = path(peer.address, udp.port_of(flow));
            match flow {
                Flow::Media | Flow::Data => self.media = to,
                Flow::Floor => self.floor = Some(to),
                Flow::Audio => self.extras().audio = Some(to),
                Flow::Feedback => self.extras().feedback = Some(to),
            }
        }
        if let Some((protection, repair)) = udp.fec {
            self.extras().fec = Some((protection, path(repair, Flow::Media)));
        }
    }

    /// Sends a flow's packets from now on to the address that the flow has latched to. Returns the
    /// flows that have moved, which are all that share the flow's socket.
    pub(super) fn latch(&mut self, flow: Flow, address: SocketAddr) -> Vec<Flow> {
        let latching = self.extras.as_mut().and_then(|extras| extras.latching.as_deref_mut());
        let Some(latching) = latching else { return Vec::new() };
        // Control may have given the leg another address since the packet arrived.
        let socket = latching
            .declared
            .peer(flow)
            .filter(|peer| peer.may_move() && peer.address.ip() == address.ip());
        let sharing = latching.declared.flows().filter(|(_, peer)| Some(*peer) == socket);
        let moved = Vec::from_iter(sharing.map(|(flow, _)| flow));
        latching.learned.retain(|(flow, _)| !moved.contains(flow));
        latching.learned.extend(moved.iter().map(|flow| (*flow, address.port())));
        let current = latching.current();
        let home = latching.home;
        self.set_addresses(&current, home);
        moved
    }

    /// Limits the leg to the media of the given talkers, or with `None` lifts the limit.
    pub(super) fn select_streams(&mut self, mut selected_talkers: Option<Vec<LegId>>) {
        if let Some(legs) = &mut selected_talkers {
            legs.sort_unstable();
        }
        if selected_talkers.is_some() || self.extras.is_some() {
            self.extras().selected_talkers = selected_talkers;
        }
    }

    /// Stores `splicer` and returns the one that was stored before.
    pub(super) fn swap_splicer(&mut self, splicer: Option<StreamSplicer>) -> Option<StreamSplicer> {
        let is_needless = splicer.is_none() && self.extras.is_none();
        if is_needless { None } else { std::mem::replace(&mut self.extras().splicer, splicer) }
    }

    pub(super) fn fec(&self) -> Option<(FecConfig, Destination)> {
        self.extras.as_ref()?.fec
    }

    pub(super) fn formats(&self) -> [Option<Format>; 2] {
        self.negotiated.as_ref().map(|media| media.formats).unwrap_or_default()
    }

    /// Returns which side of a dual floor the leg hears at present.
    pub(super) fn hearing(&self) -> Hears {
        if self.talking { Hears::Both } else { self.hears }
    }

    /// Describes the unicast media that the leg gets, or returns `None` if it gets none.
    pub(super) fn listener(&self) -> Option<Listener> {
        let selection = match (
            self.extras.as_ref().and_then(|extras| extras.selected_talkers.as_ref()),
            self.hearing(),
        ) {
            _ if self.muted || self.paused || self.on_bearer => return None,
            (Some(selected_talkers), _) if selected_talkers.is_empty() => return None,
            (Some(selected_talkers), _) => Selection::Talkers(selected_talkers[..].into()),
            (None, hears) => Selection::Hearing(hears),
        };
        let to = [Some(self.media), self.extras.as_ref().and_then(|extras| extras.audio)];
        let on_hold = self.negotiated.as_ref().map(|media| media.on_hold).unwrap_or_default();
        Some(Listener {
            to: [0, 1].map(|track| to[track].filter(|_| !on_hold[track])),
            formats: self.formats(),
            selection,
            fec: self.fec(),
            continuous: self.negotiated.as_ref().and_then(|media| media.continuous),
        })
    }

    /// Returns where the packets of one of the leg's flows go.
    pub(super) fn destination_of(&self, flow: Flow) -> Option<Destination> {
        match flow {
            Flow::Media | Flow::Data => Some(self.media),
            Flow::Floor => self.floor,
            Flow::Audio => self.extras.as_ref()?.audio,
            Flow::Feedback => self.extras.as_ref()?.feedback,
        }
    }

    /// Whether the leg gets a talker's stream, and so needs its reports. A bearer has no port for
    /// reports, and they are worth a unicast packet only where they keep video and audio in step.
    pub(super) fn receives(&self, meta: &PacketMeta, is_video: bool) -> bool {
        if self.on_bearer {
            return is_video && !self.muted;
        }
        self.listener().is_some_and(|listener| {
            listener.to[meta.track()].is_some() && listener.selection.includes(meta)
        })
    }

    pub(super) fn is_continuous(&self) -> bool {
        self.negotiated.as_ref().is_some_and(|media| media.continuous.is_some())
    }

    /// Whether the leg's RTCP is protected between it and the router.
    pub(super) fn has_key(&self) -> bool {
        self.negotiated.as_ref().is_some_and(|media| media.key.is_some())
    }

    /// Whether the leg's floor messages differ from the shared copies, in content, SSRC or
    /// protection.
    pub(super) fn needs_own_floor_messages(&self) -> bool {
        let own = |media: &Arc<NegotiatedMedia>| media.key.is_some() || media.floor_ssrc.is_some();
        self.hears != Hears::Both
            || self.is_release_13()
            || self.negotiated.as_ref().is_some_and(own)
    }

    pub(super) fn is_release_13(&self) -> bool {
        self.negotiated.as_ref().is_some_and(|media| media.release_13)
    }

    /// Returns the way by which floor messages reach the leg, if it gets any.
    pub(super) fn floor_channel(&self) -> Option<FloorChannel> {
        Some(FloorChannel {
            to: self.floor?,
            may_request: self.may_request,
            hearing: self.hearing(),
            is_release_13: self.is_release_13(),
            ssrc: self.negotiated.as_ref().and_then(|media| media.floor_ssrc),
            cipher: self.cipher().cloned(),
        })
    }

    fn cipher(&self) -> Option<&Arc<srtcp::Cipher>> {
        Some(self.extras.as_ref()?.srtcp.as_ref()?.cipher())
    }

    /// Sends the leg a PLI, or a FIR if it negotiated that.
    pub(super) fn ask_for_key_frame(&mut self, stream: Ssrc, cx: &mut Context<'_, impl Output>) {
        let by_fir = self.negotiated.as_ref().is_some_and(|media| media.fir);
        let Some(extras) = &mut self.extras else { return };
        extras.fir_sequence = extras.fir_sequence.wrapping_add(by_fir.into());
        let mut request = Vec::new();
        let to = extras.feedback;
        feedback::ask_for_key_frame(
            &mut request,
            cx.shared.ssrc,
            stream,
            by_fir.then_some(extras.fir_sequence),
        );
        self.send_rtcp(to, &mut request, cx);
    }

    pub(super) fn send_rtcp(
        &self,
        to: Option<Destination>,
        packet: &mut Vec<u8>,
        cx: &mut Context<'_, impl Output>,
    ) {
        if let Some(to) = to
            && !packet.is_empty()
            && cx.seal(self.cipher().map(Arc::as_ref), packet)
        {
            cx.send(packet, [&[to], &[]]);
        }
    }

    /// Authenticates and decrypts an RTCP packet from the leg, if the leg has a key.
    pub(super) fn open(&mut self, packet: &mut Packet) -> Result<(), DropReason> {
        let Some(srtcp) = self.extras.as_mut().and_then(|extras| extras.srtcp.as_mut()) else {
            return Ok(());
        };
        packet.rewrite(|bytes| srtcp.open(bytes)).map_err(|error| match error {
            srtcp::Error::Unauthentic => DropReason::Unauthentic,
            srtcp::Error::Replayed => DropReason::Replayed,
        })
    }
}
