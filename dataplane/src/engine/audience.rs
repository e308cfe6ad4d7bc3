//! A call's legs as recipients: where they are, and the floor messages on their way to them.

use std::net::SocketAddr;

use foldhash::HashMap;

use super::limit::{Meter, Rate};
use super::outbox::{Media, Outbox};
use super::roster::Roster;
use super::subchannel::Subchannels;
use super::{Context, Destination, Output, Path, Port, SLICE};
use crate::bearer::Protection;
use crate::floor::{Notice, Outlet, Report};
use crate::ids::{CallId, LegId};
use crate::route::{Event, Flow, LegRoute, Transport, UdpTransport};
use crate::stats::Latency;
use crate::wire::floor::Indicator;

const ANNOUNCEMENTS: Rate = Rate { per_second: 10, burst: 20 };

/// How to reach one leg.
#[derive(Clone, Debug)]
pub(crate) struct Reach {
    /// Only for a leg that may latch. Boxed, like the FEC, since most legs have neither.
    declared: Option<Box<UdpTransport>>,
    media: Destination,
    floor: Option<Destination>,
    pub(super) fec: Option<Box<(Protection, Destination)>>,
    muted: bool,
    pub(super) on_bearer: bool,
    may_request: bool,
}

impl Reach {
    /// A flow whose declaration is the same as `before` stays where it has latched.
    pub(super) fn new(leg: LegId, route: &LegRoute, before: Option<&Self>) -> Self {
        let (media, floor, fec) = match route.transport {
            Transport::Udp(udp) => {
                let path = |address, flow| {
                    Destination::Udp(Path { address, from: Port { worker: route.home, flow } })
                };
                let floor_port = if udp.is_multiplexed() { Flow::Media } else { Flow::Floor };
                let fec = udp
                    .fec
                    .map(|(protection, repair)| Box::new((protection, path(repair, Flow::Media))));
                (
                    path(udp.media.address, Flow::Media),
                    udp.floor.map(|peer| path(peer.address, floor_port)),
                    fec,
                )
            }
            Transport::Session => {
                (Destination::Session(leg), Some(Destination::Session(leg)), None)
            }
        };
        let may_request = !route.participant.receive_only;
        let mut reach = Self {
            declared: match route.transport {
                Transport::Udp(udp) if udp.flows().any(|(_, it)| it.latching) => Some(udp.into()),
                _ => None,
            },
            media,
            floor,
            fec,
            muted: route.muted,
            on_bearer: route.on_bearer,
            may_request,
        };
        if let (Transport::Udp(udp), Some(before)) = (route.transport, before)
            && let Some(was) = &before.declared
        {
            let flows = [
                (Flow::Media, was.media == udp.media, Some(before.media)),
                (Flow::Floor, was.floor == udp.floor, before.floor),
            ];
            for (flow, unchanged, latched) in flows {
                if let Some(Destination::Udp(path)) = latched.filter(|_| unchanged) {
                    reach.latch(flow, path.address);
                }
            }
        }
        reach
    }

    pub(super) fn is_signalled(&self) -> bool {
        self.floor.is_some()
    }

    fn latch(&mut self, latched: Flow, address: SocketAddr) {
        let both = self.floor == Some(self.media);
        for (flow, to) in [(Flow::Media, Some(&mut self.media)), (Flow::Floor, self.floor.as_mut())]
        {
            if let Some(Destination::Udp(path)) = to.filter(|_| both || flow == latched) {
                path.address = address;
            }
        }
    }
}

/// The legs that get the same bytes for Taken and Idle, and the latest of those messages.
#[derive(Debug, Default)]
struct Announcement {
    roster: Roster,
    message: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Audience {
    legs: HashMap<LegId, Reach>,
    pub(super) outbox: Outbox,
    pub(super) subchannels: Subchannels,
    /// How many of the legs hear the call on a subchannel.
    on_bearers: u64,
    /// The latest Taken or Idle, until the subchannels have had it.
    for_subchannels: Vec<u8>,
    /// By whether the leg may request the floor, since Taken says so.
    announcements: [Announcement; 2],
    /// The talker, who is left out of the announcement.
    talker: Option<LegId>,
    announced: Meter,
    /// Its floor changes hands so often that Taken and Idle no longer go before others' media.
    pub(super) chatty: bool,
}

impl Audience {
    pub(super) fn get(&self, leg: LegId) -> Option<&Reach> {
        self.legs.get(&leg)
    }

    /// Adds, changes or with `None` removes a leg. Returns how it was reached before.
    pub(super) fn set(&mut self, leg: LegId, reach: Option<Reach>) -> Option<Reach> {
        self.enrol(leg, reach.as_ref());
        self.on_bearers += u64::from(reach.as_ref().is_some_and(|it| it.on_bearer));
        let before = match reach {
            Some(reach) => self.legs.insert(leg, reach),
            None => self.legs.remove(&leg),
        };
        self.on_bearers -= u64::from(before.as_ref().is_some_and(|it| it.on_bearer));
        before
    }

    pub(super) fn latch(&mut self, leg: LegId, flow: Flow, address: SocketAddr) {
        if let Some(mut reach) = self.legs.get(&leg).cloned() {
            reach.latch(flow, address);
            self.set(leg, Some(reach));
        }
    }

    fn enrol(&mut self, leg: LegId, reach: Option<&Reach>) {
        let reach = reach.filter(|reach| !reach.on_bearer);
        let media = reach.filter(|reach| !reach.muted).map(|reach| reach.media);
        self.outbox.enrol(leg, media, reach.and_then(|reach| reach.fec.as_deref().copied()));
        for (may_request, to) in [false, true].into_iter().zip(&mut self.announcements) {
            let reach = reach.filter(|reach| reach.may_request == may_request);
            to.roster.set(leg, reach.and_then(|reach| reach.floor));
        }
    }

    pub(super) fn len(&self) -> usize {
        self.legs.len()
    }

    /// Sends a packet on the subchannels, and starts it on its way to the other listeners.
    pub(super) fn start(&mut self, media: Media, cx: &mut Context<'_, impl Output>) {
        if self.on_bearers > 0 {
            let own = self.get(media.talker).is_some_and(|talker| talker.on_bearer);
            cx.shared.stats.saved += self.on_bearers - u64::from(own);
        }
        self.subchannels.send_media(&media.packet, cx);
        self.outbox.start(media, cx);
    }

    /// How many legs have yet to be sent the latest Taken or Idle.
    pub(super) fn unannounced(&self) -> usize {
        let legs: usize = self.announcements.iter().map(|to| to.roster.unserved()).sum();
        legs + usize::from(!self.for_subchannels.is_empty())
    }

    pub(super) fn has_taken_to_send(&self) -> bool {
        self.talker.is_some() && self.unannounced() > 0
    }

    /// Sends the next slice of the announcement, and returns its size.
    pub(super) fn announce_slice(&mut self, cx: &mut Context<'_, impl Output>) -> usize {
        if !self.for_subchannels.is_empty() {
            self.subchannels.announce(&self.for_subchannels, cx);
            self.for_subchannels.clear();
        }
        let pending = self.announcements.iter_mut().filter(|to| to.roster.unserved() > 0);
        pending.map(|to| cx.send(&to.message, to.roster.next(SLICE, self.talker))).sum()
    }
}

/// Carries a floor's output to a call's legs.
pub(super) struct Courier<'a, 'b, O> {
    pub(super) call: CallId,
    pub(super) audience: &'a mut Audience,
    pub(super) cx: &'a mut Context<'b, O>,
}

impl<O: Output> Courier<'_, '_, O> {
    /// A small call's messages all arrive, in order. In a large one, a reply overtakes an
    /// announcement and a newer announcement replaces it, so that no grant waits behind it.
    fn finish_short_announcement(&mut self) {
        if self.audience.unannounced() <= SLICE {
            self.audience.announce_slice(self.cx);
        }
    }
}

impl<O: Output> Outlet for Courier<'_, '_, O> {
    fn reply(&mut self, to: LegId, notice: Notice<'_>) {
        self.finish_short_announcement();
        let Some(&Reach { floor: Some(floor), may_request, .. }) = self.audience.get(to) else {
            return;
        };
        let mut message = std::mem::take(&mut self.cx.shared.scratch);
        notice.encode(&mut message, self.cx.shared.ssrc, may_request);
        self.cx.send(&message, [&[floor], &[]]);
        self.cx.shared.scratch = message;
    }

    fn announce(&mut self, except: Option<LegId>, notice: Notice<'_>) {
        self.finish_short_announcement();
        self.audience.talker = except;
        self.audience.chatty = !self.audience.announced.admits(self.cx.now, ANNOUNCEMENTS);
        if self.audience.subchannels.len() > 0 {
            // One copy serves all, so it cannot tell each listener whether they may ask.
            let may_request = !notice.indicator.contains(Indicator::BROADCAST);
            notice.encode(&mut self.audience.for_subchannels, self.cx.shared.ssrc, may_request);
        }
        for (may_request, to) in [false, true].into_iter().zip(&mut self.audience.announcements) {
            to.roster.begin();
            if to.roster.unserved() > 0 {
                notice.encode(&mut to.message, self.cx.shared.ssrc, may_request);
            }
        }
    }

    fn report(&mut self, report: Report) {
        let (call, Context { shared, out, .. }) = (self.call, &mut *self.cx);
        match report {
            Report::Granted { urgency, asked, due } => {
                shared.stats.record(Latency::FloorAccess, urgency, out.now().since(due));
                if due > asked {
                    shared.stats.record(Latency::QueueWait, urgency, due.since(asked));
                }
            }
            Report::Taken(leg, urgency) => out.report(Event::floor_taken(call, leg, urgency)),
            Report::Idle => out.report(Event::FloorIdle(call)),
            Report::Inactive => out.report(Event::Inactive(call)),
        }
    }
}
