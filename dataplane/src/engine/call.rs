//! One call: its floor, its legs, and the media that waits to be fanned out.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::audience::{Audience, Courier};
use super::outbox::{Media, Outbox};
use super::reach::Reach;
use super::schedule::{Booking, Precedence};
use super::shares::Errand;
use super::{Admitted, Context, Output};
use crate::floor::{Floor, Override, Service, Standing};
use crate::ids::{CallId, LegId};
use crate::route::{CallRoute, LegRoute};
use crate::stats::DropReason;
use crate::tap::Recording;
use crate::time::{Time, earliest};
use crate::wire::app;
use crate::wire::report::Reception;
use crate::wire::{self, Content, Ssrc};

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
    reach: Box<Reach>,
    standing: Standing,
}

pub(super) struct Call {
    id: CallId,
    priority: u8,
    pub(super) floor: Floor,
    pub(super) audience: Audience,
    pub(super) recording: Option<Arc<Recording>>,
    pub(super) taps: u64,
    backlog: VecDeque<Media>,
    pub(super) booking: Booking,
}

impl Call {
    pub(super) fn new(now: Time, id: CallId, route: CallRoute) -> Self {
        let mut audience = Audience::default();
        audience.outbox.is_video = route.floor.service == Service::Video;
        Self {
            id,
            priority: route.priority,
            floor: Floor::new(now, route.floor),
            audience,
            recording: None,
            taps: 0,
            backlog: VecDeque::new(),
            booking: Booking::default(),
        }
    }

    /// The floor, and the outlet that connects it to this call's legs.
    pub(super) fn floor<'a, 'b, O>(
        &'a mut self,
        cx: &'a mut Context<'b, O>,
    ) -> (&'a mut Floor, Time, Courier<'a, 'b, O>) {
        (&mut self.floor, cx.now, Courier { call: self.id, audience: &mut self.audience, cx })
    }

    pub(super) fn service(&self) -> Service {
        self.floor.service()
    }

    pub(super) fn legs(&self) -> usize {
        self.audience.len()
    }

    pub(super) fn configure(&mut self, route: CallRoute, cx: &mut Context<'_, impl Output>) {
        (self.priority, self.recording) = (route.priority, route.recording);
        let (policy, outbox) = (&route.floor, &mut self.audience.outbox);
        outbox.many_talk = policy.full_duplex
            || policy.max_talkers > 1
            || policy.on_override == Override::DualFloor;
        self.audience.subchannels.configure(route.subchannels, outbox.is_video, cx);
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
        let (before, standing) = match from {
            Some(Traveller { reach, standing }) => (Some(reach), Some(standing)),
            None => (self.audience.take(leg), None),
        };
        let known = before
            .as_ref()
            .filter(|_| standing.is_none())
            .map(|it| (it.on_bearer, it.fec(), it.formats()));
        let reach = Reach::new(leg, &route, self.service(), before);
        let signalled = reach.floor.is_some();
        let left_bearer = known.is_some_and(|it| it.0 && !reach.on_bearer);
        if known.is_some_and(|it| (it.1, it.2) != (reach.fec(), reach.formats())) {
            self.audience.outbox.finish(cx);
        }
        self.audience.put(leg, reach);
        let (floor, now, mut out) = self.floor(cx);
        if let Some(standing) = standing {
            floor.reseat(now, leg, standing, &route.participant, &mut out);
        }
        floor.seat(now, leg, route.participant, signalled, &mut out);
        if left_bearer {
            floor.remind(leg, &mut out);
        }
    }

    /// Comes before [`Self::put_leg`], for a leg that was talking before a restart.
    pub(super) fn resume(
        &mut self,
        leg: LegId,
        ssrc: Ssrc,
        route: &LegRoute,
        cx: &mut Context<'_, impl Output>,
    ) {
        let (floor, now, mut out) = self.floor(cx);
        floor.resume(now, leg, ssrc, &route.participant, &mut out);
    }

    pub(super) fn remove_leg(&mut self, leg: LegId) -> Option<Traveller> {
        Some(Traveller { reach: self.audience.remove(leg)?, standing: self.floor.unseat(leg)? })
    }

    pub(super) fn request(
        &mut self,
        leg: LegId,
        ssrc: Ssrc,
        cx: &mut Context<'_, impl Output>,
    ) -> bool {
        let (floor, now, mut out) = self.floor(cx);
        floor.handle_implicit_request(now, leg, ssrc, &mut out)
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
        if let Some(address) = input.latched {
            self.audience.change(input.leg, |reach| reach.latch(input.flow, address));
        }
        match input.content {
            _ if self.floor.is_trunk(input.leg) => self.receive_frame(input, cx),
            _ if self.service() == Service::Data && !input.packet.is_empty() => {
                self.receive_media(input, None, cx)
            }
            Content::Rtp { ssrc } => self.receive_media(input, Some(ssrc), cx),
            Content::App => self.receive_messages(input, cx),
            Content::Report => self.receive_report(input, cx),
            Content::KeepAlive => {
                self.note_presence(input.leg, None, cx);
                Err(DropReason::KeepAlive)
            }
            Content::Malformed => Err(DropReason::Malformed),
        }
    }

    fn receive_messages(
        &mut self,
        Admitted { leg, mut packet, arrived, .. }: Admitted,
        cx: &mut Context<'_, impl Output>,
    ) -> Result<(), DropReason> {
        self.audience.negotiator(leg).map_or(Ok(()), |reach| reach.open(&mut packet))?;
        let (floor, now, mut out) = self.floor(cx);
        let (mut handled, mut why) = (false, DropReason::IgnoredFloorMessage);
        let mut note = |outcome: Result<bool, app::Error>| match outcome {
            Ok(was_handled) => handled |= was_handled,
            Err(error) if error.is_malformed() => why = DropReason::Malformed,
            Err(_) => {}
        };
        if floor.service() == Service::Video {
            for message in wire::video::messages(&packet) {
                note(
                    message.map(|it| floor.handle_video_message(now, arrived, leg, &it, &mut out)),
                );
            }
        } else {
            for message in wire::floor::messages(&packet) {
                note(message.map(|it| floor.handle_message(now, arrived, leg, &it, &mut out)));
            }
        }
        cx.shared.stats.floor += u64::from(handled);
        if handled { Ok(()) } else { Err(why) }
    }

    /// Reports are never forwarded, but a request for a key frame is made anew to the transmitter.
    fn receive_report(
        &mut self,
        Admitted { leg, mut packet, .. }: Admitted,
        cx: &mut Context<'_, impl Output>,
    ) -> Result<(), DropReason> {
        self.audience.negotiator(leg).map_or(Ok(()), |reach| reach.open(&mut packet))?;
        self.note_presence(leg, wire::report::reception(&packet), cx);
        let mut streams = wire::feedback::key_frame_requests(&packet).peekable();
        streams.peek().filter(|_| self.service() == Service::Video).ok_or(DropReason::Rtcp)?;
        streams.for_each(|stream| self.floor.handle_key_frame_request(leg, stream));
        self.settle(cx);
        cx.shared.stats.floor += 1;
        Ok(())
    }

    fn note_presence(
        &self,
        leg: LegId,
        report: Option<Reception>,
        cx: &mut Context<'_, impl Output>,
    ) {
        // Plain RTP is often set up by hand and for good, and a connection has its own timeout.
        let floor = self.audience.get(leg).and_then(|reach| reach.floor);
        cx.shared.presence.note(cx.now, leg, report, floor.is_some_and(|it| it.path().is_some()));
    }

    pub(super) fn enqueue(&mut self, media: Media, cx: &mut Context<'_, impl Output>) {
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
