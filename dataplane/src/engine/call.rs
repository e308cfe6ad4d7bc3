//! One call: its floor, its legs, and the media that waits to be fanned out.

use std::collections::VecDeque;
use std::time::Duration;

use super::audience::{Audience, Courier, Reach};
use super::outbox::{Media, Outbox};
use super::schedule::{Booking, Precedence};
use super::shares::{Errand, Joint};
use super::{Admitted, Context, Output};
use crate::floor::{Floor, Standing, Verdict};
use crate::ids::{CallId, LegId};
use crate::route::{CallRoute, LegRoute};
use crate::stats::DropReason;
use crate::time::{Time, earliest};
use crate::wire::{self, Content};

/// Media that waited this long for its turn is dropped: TS 22.179 allows 300 ms from mouth to
/// ear. The wait counts from when it was read, so a stall of the process loses nothing.
const STALE: Duration = Duration::from_millis(200);

/// The most media packets that wait in one worker, about 35 MiB. Past it, only a call with
/// fewer than [`OWN_BACKLOG`] may add more, so a flood cannot crowd out the others.
const WORKER_BACKLOG: usize = 16_384;
const OWN_BACKLOG: usize = 8;
const PACKET_TIME: Duration = Duration::from_millis(20);

/// A leg between two calls.
#[derive(Debug)]
pub(crate) struct Traveller {
    reach: Reach,
    standing: Standing,
}

pub(super) struct Call {
    id: CallId,
    priority: u8,
    floor: Floor,
    audience: Audience,
    backlog: VecDeque<Media>,
    pub(super) booking: Booking,
}

impl Call {
    pub(super) fn new(now: Time, id: CallId, route: CallRoute) -> Self {
        let mut audience = Audience::default();
        audience.outbox.duplex = route.floor.full_duplex;
        Self {
            id,
            priority: route.priority,
            floor: Floor::new(now, route.floor),
            audience,
            backlog: VecDeque::new(),
            booking: Booking::default(),
        }
    }

    /// The floor, and the outlet that connects it to this call's legs.
    fn floor<'a, 'b, O>(
        &'a mut self,
        cx: &'a mut Context<'b, O>,
    ) -> (&'a mut Floor, Time, Courier<'a, 'b, O>) {
        (&mut self.floor, cx.now, Courier { call: self.id, audience: &mut self.audience, cx })
    }

    pub(super) fn legs(&self) -> usize {
        self.audience.len()
    }

    pub(super) fn configure(&mut self, route: CallRoute, cx: &mut Context<'_, impl Output>) {
        self.priority = route.priority;
        self.audience.subchannels.configure(route.subchannels, cx);
        let (floor, now, mut out) = self.floor(cx);
        floor.set_policy(now, route.floor, &mut out);
    }

    /// Adds or changes a leg, which may bring its standing from another call.
    /// Like [`Self::remove_leg`], it is followed by [`Self::settle`].
    pub(super) fn put_leg(
        &mut self,
        leg: LegId,
        route: LegRoute,
        from: Option<Traveller>,
        cx: &mut Context<'_, impl Output>,
    ) {
        let before = from.as_ref().map(|from| &from.reach).or(self.audience.get(leg));
        let reach = Reach::new(leg, &route, before);
        let signalled = reach.is_signalled();
        let known = self.audience.get(leg);
        let left_bearer = known.is_some_and(|it| it.on_bearer && !reach.on_bearer);
        if known.is_some_and(|it| it.fec != reach.fec) {
            self.audience.outbox.finish(cx);
        }
        self.audience.set(leg, Some(reach));
        let (floor, now, mut out) = self.floor(cx);
        if let Some(from) = from {
            floor.reseat(now, leg, from.standing, &route.participant, &mut out);
        }
        floor.seat(now, leg, route.participant, signalled, &mut out);
        if left_bearer {
            floor.remind(leg, &mut out);
        }
    }

    pub(super) fn remove_leg(&mut self, leg: LegId) -> Option<Traveller> {
        Some(Traveller { reach: self.audience.set(leg, None)?, standing: self.floor.unseat(leg)? })
    }

    pub(super) fn settle(&mut self, cx: &mut Context<'_, impl Output>) {
        let (floor, now, mut out) = self.floor(cx);
        floor.settle(now, &mut out);
    }

    pub(super) fn expire(&mut self, cx: &mut Context<'_, impl Output>) {
        self.audience.subchannels.expire(cx);
        self.audience.outbox.expire(cx);
        let (floor, now, mut out) = self.floor(cx);
        floor.expire(now, &mut out);
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let Audience { subchannels, outbox, .. } = &self.audience;
        earliest([self.floor.deadline(), subchannels.deadline(), outbox.deadline()])
    }

    pub(super) fn receive(
        &mut self,
        input: Admitted,
        cx: &mut Context<'_, impl Output>,
    ) -> Result<(), DropReason> {
        let Admitted { leg, packet, content, arrived, latched } = input;
        if let Some((flow, address)) = latched {
            self.audience.latch(leg, flow, address);
        }
        let (floor, now, mut out) = self.floor(cx);
        match content {
            Content::Rtp { ssrc } => match floor.handle_media(now, arrived, leg, ssrc, &mut out) {
                Verdict::Forward => {
                    let urgency = floor.urgency();
                    self.enqueue(
                        Media {
                            packet,
                            talker: leg,
                            urgency,
                            arrived,
                            queued: now,
                            joint: Joint::default(),
                        },
                        cx,
                    );
                    Ok(())
                }
                Verdict::Late => Err(DropReason::LateMedia),
                Verdict::Refused => Err(DropReason::NotFloorHolder),
            },
            Content::App => {
                let (mut handled, mut why) = (false, DropReason::IgnoredFloorMessage);
                for message in wire::floor::messages(&packet) {
                    match message {
                        Ok(it) => handled |= floor.handle_message(now, arrived, leg, &it, &mut out),
                        Err(error) if error.is_malformed() => why = DropReason::Malformed,
                        Err(_) => {}
                    }
                }
                cx.shared.stats.floor += u64::from(handled);
                if handled { Ok(()) } else { Err(why) }
            }
            Content::Report => Err(DropReason::Rtcp),
            Content::KeepAlive => Err(DropReason::KeepAlive),
            Content::Malformed => Err(DropReason::Malformed),
        }
    }

    fn enqueue(&mut self, media: Media, cx: &mut Context<'_, impl Output>) {
        // A call that never gets a turn must not hoard buffers either.
        self.drop_stale(cx);
        // Nor does an emergency wait behind the backlog of the talker that it pre-empted.
        self.drop_where(cx, |old, waited| old.urgency < media.urgency && waited > PACKET_TIME);
        if cx.shared.backlog >= WORKER_BACKLOG && self.backlog.len() >= OWN_BACKLOG {
            return media.discard(cx);
        }
        cx.shared.backlog += 1;
        self.backlog.push_back(media);
    }

    fn drop_stale(&mut self, cx: &mut Context<'_, impl Output>) {
        self.drop_where(cx, |_, waited| waited > STALE);
    }

    fn drop_where(
        &mut self,
        cx: &mut Context<'_, impl Output>,
        unwanted: impl Fn(&Media, Duration) -> bool,
    ) {
        while let Some(media) =
            self.backlog.pop_front_if(|it| unwanted(it, cx.now.since(it.queued)))
        {
            cx.shared.backlog -= 1;
            media.discard(cx);
        }
    }

    /// How pressing its output is, if it has any.
    pub(super) fn precedence(&self) -> Option<Precedence> {
        let floor_message = self.audience.unannounced() > 0;
        let media =
            self.audience.outbox.urgency().or(self.backlog.front().map(|media| media.urgency));
        (floor_message || media.is_some()).then(|| Precedence {
            urgency: self.floor.urgency().max(media.unwrap_or_default()),
            floor_message: floor_message && !self.audience.chatty,
            priority: self.priority,
        })
    }

    /// Sends one slice and returns its size. Taken goes before any media, and Idle after it, since
    /// a client that has heard Idle discards the end of the burst.
    pub(super) fn transmit(&mut self, cx: &mut Context<'_, impl Output>) -> usize {
        if self.backlog.is_empty() && self.audience.unannounced() > 0 {
            self.audience.outbox.close_blocks(cx);
        }
        let under_way = self.audience.outbox.urgency().is_some();
        if !under_way {
            self.drop_stale(cx);
        }
        if !under_way && self.backlog.is_empty() || self.audience.has_taken_to_send() {
            return self.audience.announce_slice(cx);
        }
        let mut copies = 0;
        let due =
            |outbox: &Outbox, next: &Media| outbox.urgency().is_none() || outbox.bursts_with(next);
        while let Some(mut media) =
            self.backlog.pop_front_if(|it| !under_way && due(&self.audience.outbox, it))
        {
            cx.shared.backlog -= 1;
            copies += self.audience.subchannels.len();
            self.audience.outbox.shares.send(&mut media, self.priority, cx);
            self.audience.start(media, cx);
        }
        // The helpers start while this worker sends its own share.
        self.post(cx);
        copies + self.audience.outbox.send_slice(cx)
    }

    /// Passes on to its helpers what has come up.
    pub(super) fn post(&mut self, cx: &mut Context<'_, impl Output>) {
        let listeners = self.audience.outbox.listeners();
        self.audience.outbox.shares.post(self.id, listeners, cx);
    }

    /// As a share of another worker's call. False once it has no listener.
    pub(super) fn help(&mut self, errand: Errand, cx: &mut Context<'_, impl Output>) -> bool {
        match errand {
            Errand::Enrol(leg, to) => self.audience.outbox.enrol_share(leg, to),
            Errand::Send(media, priority) => {
                self.priority = priority;
                self.enqueue(media, cx);
            }
            Errand::Flush => self.flush(cx),
        }
        self.audience.outbox.listeners() > 0
    }

    /// What still waits has no listener left, and only needs counting.
    pub(super) fn release(&mut self, cx: &mut Context<'_, impl Output>) {
        self.flush(cx);
        self.audience.subchannels.release(cx);
    }

    /// Sends all that is waiting, so that legs which move to another call miss none of it.
    pub(super) fn flush(&mut self, cx: &mut Context<'_, impl Output>) {
        while self.precedence().is_some() {
            self.transmit(cx);
        }
        self.audience.outbox.shares.flush();
    }
}
