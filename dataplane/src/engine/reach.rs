//! How to reach one leg, and what it is to be sent.

use std::net::SocketAddr;
use std::sync::Arc;

use super::branch::{Listener, Selection};
use super::{Context, Destination, Output, Path, Port};
use crate::bearer::Protection;
use crate::floor::{Hears, Service};
use crate::format::{Format, Splicer};
use crate::ids::{LegId, WorkerId};
use crate::packet::Packet;
use crate::route::{Carriage, Flow, LegRoute, Transport, UdpTransport};
use crate::srtcp;
use crate::stats::DropReason;
use crate::wire::{Ssrc, feedback};

#[derive(Debug)]
pub(crate) struct Reach {
    media: Destination,
    pub(super) floor: Option<Destination>,
    muted: bool,
    pub(super) on_bearer: bool,
    pub(super) may_request: bool,
    pub(super) hears: Hears,
    /// It has stopped its unicast media with a floor message.
    pub(super) paused: bool,
    /// A talker hears the other half of a dual floor, whatever its configuration.
    pub(super) talking: bool,
    pub(super) carriage: Option<Arc<Carriage>>,
    rare: Option<Box<Rare>>,
}

/// What most legs do without.
#[derive(Debug, Default)]
struct Rare {
    /// For a leg that may latch: its transport as it was declared, and as it is now.
    latching: Option<Box<(UdpTransport, UdpTransport, WorkerId)>>,
    fec: Option<(Protection, Destination)>,
    audio: Option<Destination>,
    feedback: Option<Destination>,
    /// The only transmitters that it receives.
    only: Option<Vec<LegId>>,
    srtcp: Option<Box<srtcp::Context>>,
    /// Its continuous stream, on the way from one call to another.
    splicer: Option<Splicer>,
    firs: u8,
}

impl Reach {
    /// What it was `before` carries over: its latched ports, its choices and its replay window.
    pub(super) fn new(
        leg: LegId,
        route: &LegRoute,
        service: Service,
        before: Option<Box<Self>>,
    ) -> Box<Self> {
        let (paused, talking) =
            before.as_ref().map(|it| (it.paused, it.talking)).unwrap_or_default();
        let was = before.and_then(|it| it.rare).map(|it| *it).unwrap_or_default();
        let session = Destination::Session(leg);
        let mut reach = Box::new(Self {
            media: session,
            floor: Some(session),
            muted: route.muted,
            on_bearer: route.on_bearer,
            may_request: !route.participant.receive_only,
            hears: route.participant.hears,
            paused,
            talking,
            carriage: route.carriage.clone(),
            rare: None,
        });
        let key = route.carriage.as_ref().and_then(|it| it.key.as_ref());
        if key.is_some() || was.only.is_some() || was.splicer.is_some() || was.firs > 0 {
            let srtcp = key.map(|key| srtcp::Context::after(was.srtcp, key));
            let Rare { only, splicer, firs, .. } = was;
            *reach.rare() = Rare { srtcp, only, splicer, firs, ..Rare::default() };
        }
        match route.transport {
            Transport::Udp(declared) => {
                let mut current = declared;
                if let Some((earlier, latched, _)) = was.latching.as_deref() {
                    let unchanged = earlier.flows().zip(latched.flows()).filter(|(it, now)| {
                        !now.1.latching && declared.flows().any(|flow| flow == *it)
                    });
                    unchanged.for_each(|(_, (flow, peer))| current.latch(flow, peer.address));
                }
                if declared.flows().any(|(_, peer)| peer.latching) {
                    reach.rare().latching = Some(Box::new((declared, current, route.home)));
                }
                reach.address(&current, route.home);
            }
            // The floor itself speaks to a trunk.
            Transport::Session if route.participant.role.is_trunk() => {
                (reach.floor, reach.muted) = (None, true);
            }
            Transport::Session if service == Service::Video => {
                (reach.rare().audio, reach.rare().feedback) = (Some(session), Some(session));
            }
            Transport::Session => {}
        }
        reach
    }

    fn rare(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }

    fn address(&mut self, udp: &UdpTransport, worker: WorkerId) {
        let path = |address, flow| Destination::Udp(Path { address, from: Port { worker, flow } });
        self.floor = None;
        for (flow, peer) in udp.flows() {
            let to = path(peer.address, udp.port_of(flow));
            match flow {
                Flow::Media | Flow::Data => self.media = to,
                Flow::Floor => self.floor = Some(to),
                Flow::Audio => self.rare().audio = Some(to),
                Flow::Feedback => self.rare().feedback = Some(to),
            }
        }
        if let Some((protection, repair)) = udp.fec {
            self.rare().fec = Some((protection, path(repair, Flow::Media)));
        }
    }

    pub(super) fn latch(&mut self, flow: Flow, address: SocketAddr) {
        if let Some((_, current, home)) =
            self.rare.as_mut().and_then(|it| it.latching.as_deref_mut())
        {
            current.latch(flow, address);
            let (current, home) = (*current, *home);
            self.address(&current, home);
        }
    }

    pub(super) fn tune(&mut self, mut only: Option<Vec<LegId>>) {
        only.iter_mut().for_each(|legs| legs.sort_unstable());
        if only.is_some() || self.rare.is_some() {
            self.rare().only = only;
        }
    }

    pub(super) fn swap_splicer(&mut self, splicer: Option<Splicer>) -> Option<Splicer> {
        let is_needless = splicer.is_none() && self.rare.is_none();
        if is_needless { None } else { std::mem::replace(&mut self.rare().splicer, splicer) }
    }

    pub(super) fn fec(&self) -> Option<(Protection, Destination)> {
        self.rare.as_ref()?.fec
    }

    pub(super) fn formats(&self) -> [Option<Format>; 2] {
        self.carriage.as_ref().map(|it| it.formats).unwrap_or_default()
    }

    /// Whom it hears of a dual floor just now.
    pub(super) fn hearing(&self) -> Hears {
        if self.talking { Hears::Both } else { self.hears }
    }

    /// The unicast media that it gets, if any.
    pub(super) fn listener(&self) -> Option<Listener> {
        let selection = match (self.rare.as_ref().and_then(|it| it.only.as_ref()), self.hearing()) {
            _ if self.muted || self.paused || self.on_bearer => return None,
            (Some(only), _) if only.is_empty() => return None,
            (Some(only), _) => Selection::Talkers(only[..].into()),
            (None, hears) => Selection::Hearing(hears),
        };
        let to = [Some(self.media), self.rare.as_ref().and_then(|it| it.audio)];
        let on_hold = self.carriage.as_ref().map(|it| it.on_hold).unwrap_or_default();
        Some(Listener {
            to: [0, 1].map(|track| to[track].filter(|_| !on_hold[track])),
            formats: self.formats(),
            selection,
            fec: self.fec(),
            continuous: self.carriage.as_ref().and_then(|it| it.continuous),
        })
    }

    /// Whether the floor messages that it gets differ from those of others.
    pub(super) fn is_particular(&self) -> bool {
        let own = |it: &Arc<Carriage>| it.key.is_some() || it.floor_ssrc.is_some();
        self.hears != Hears::Both || self.carriage.as_ref().is_some_and(own)
    }

    /// Sends it a floor message, which is changed on the way.
    pub(super) fn signal(&self, message: &mut Vec<u8>, cx: &mut Context<'_, impl Output>) {
        let wanted = self.carriage.as_ref().and_then(|it| it.floor_ssrc);
        if let Some((header, ssrc)) = message.get_mut(4..8).zip(wanted) {
            header.copy_from_slice(&ssrc.0.to_be_bytes());
        }
        self.send_rtcp(self.floor, message, cx);
    }

    pub(super) fn ask_for_key_frame(&mut self, stream: Ssrc, cx: &mut Context<'_, impl Output>) {
        let by_fir = self.carriage.as_ref().is_some_and(|it| it.fir);
        let Some(rare) = &mut self.rare else { return };
        rare.firs = rare.firs.wrapping_add(by_fir.into());
        let (mut request, to) = (Vec::new(), rare.feedback);
        feedback::ask_for_key_frame(
            &mut request,
            cx.shared.ssrc,
            stream,
            by_fir.then_some(rare.firs),
        );
        self.send_rtcp(to, &mut request, cx);
    }

    fn send_rtcp(
        &self,
        to: Option<Destination>,
        packet: &mut Vec<u8>,
        cx: &mut Context<'_, impl Output>,
    ) {
        let srtcp = self.rare.as_ref().and_then(|it| it.srtcp.as_deref());
        if let Some(to) = to.filter(|_| !packet.is_empty() && cx.seal(srtcp, packet)) {
            cx.send(packet, [&[to], &[]]);
        }
    }

    /// Checks and decrypts its RTCP, if that is protected.
    pub(super) fn open(&mut self, packet: &mut Packet) -> Result<(), DropReason> {
        let Some(srtcp) = self.rare.as_mut().and_then(|it| it.srtcp.as_mut()) else {
            return Ok(());
        };
        packet.rewrite(|bytes| srtcp.open(bytes)).map_err(|error| match error {
            srtcp::Error::Unauthentic => DropReason::Unauthentic,
            srtcp::Error::Replayed => DropReason::Replayed,
        })
    }
}
