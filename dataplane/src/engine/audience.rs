//! A call's legs as recipients: where they are, and the floor messages on their way to them.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::limit::{Meter, Rate};
use super::outbox::{Media, Outbox};
use super::reach::Reach;
use super::roster::Roster;
use super::subchannel::Subchannels;
use super::{Context, Destination, Output, SLICE};
use crate::floor::{Circle, Hears, Notice, Outlet, Report, Says};
use crate::ids::{CallId, LegId};
use crate::route::Event;
use crate::stats::Latency;
use crate::wire::Ssrc;
use crate::wire::floor::Indicator;
use crate::wire::trunk::Frame;

const ANNOUNCEMENTS: Rate = Rate { per_second: 10, burst: 20 };
/// The most announcements that wait. Past it, the oldest is sent all at once.
const MOST_WAITING: usize = 64;

/// A message for many legs.
#[derive(Debug, Default)]
struct Announcement {
    /// By whether the leg may request the floor, since Taken says so.
    messages: [Vec<u8>; 2],
    except: Option<LegId>,
    circle: Circle,
    is_taken: bool,
    whole: bool,
    /// Which of the two the subchannels have yet to be sent.
    for_subchannels: Option<bool>,
}

#[derive(Default)]
pub(super) struct Audience {
    legs: HashMap<LegId, Box<Reach>>,
    pub(super) outbox: Outbox,
    pub(super) subchannels: Subchannels,
    /// How many of the legs hear the call on a subchannel, and how many negotiated anything.
    on_bearers: u32,
    negotiated: u32,
    /// The legs that get each of an announcement's messages as it is, and last all others.
    rosters: [Roster; 3],
    announcement: Announcement,
    waiting: VecDeque<Announcement>,
    /// The talkers that hear more of a dual floor than they do as listeners.
    talking: Vec<LegId>,
    announced: Meter,
    /// Its floor changes hands so often that Taken and Idle no longer go before others' media.
    pub(super) chatty: bool,
}

impl Audience {
    pub(super) fn get(&self, leg: LegId) -> Option<&Reach> {
        self.legs.get(&leg).map(Box::as_ref)
    }

    /// A leg that negotiated something. Most calls have none, and are spared the search.
    pub(super) fn negotiator(&mut self, leg: LegId) -> Option<&mut Reach> {
        if self.negotiated == 0 { None } else { self.legs.get_mut(&leg).map(Box::as_mut) }
    }

    /// Takes a leg's reach out, to be put back changed. Until then the leg is still sent to.
    pub(super) fn take(&mut self, leg: LegId) -> Option<Box<Reach>> {
        let reach = self.legs.remove(&leg)?;
        self.on_bearers -= u32::from(reach.on_bearer);
        self.negotiated -= u32::from(reach.carriage.is_some());
        Some(reach)
    }

    pub(super) fn put(&mut self, leg: LegId, mut reach: Box<Reach>) {
        self.on_bearers += u32::from(reach.on_bearer);
        self.negotiated += u32::from(reach.carriage.is_some());
        self.outbox.splicers.extend(reach.swap_splicer(None).map(|splicer| (leg, splicer)));
        self.enrol(leg, Some(&reach));
        self.legs.insert(leg, reach);
    }

    pub(super) fn remove(&mut self, leg: LegId) -> Option<Box<Reach>> {
        self.enrol(leg, None);
        let mut reach = self.take(leg)?;
        reach.swap_splicer(self.outbox.splicers.remove(&leg));
        reach.talking = false;
        Some(reach)
    }

    pub(super) fn change(&mut self, leg: LegId, change: impl FnOnce(&mut Reach)) {
        if let Some(mut reach) = self.take(leg) {
            change(&mut reach);
            self.put(leg, reach);
        }
    }

    fn enrol(&mut self, leg: LegId, reach: Option<&Reach>) {
        self.outbox.enrol(leg, reach.and_then(Reach::listener));
        // A bearer carries only what is said to those who hear both of a dual floor.
        let reach = reach.filter(|reach| !reach.on_bearer);
        let own = reach.map(|it| if it.is_particular() { 2 } else { usize::from(it.may_request) });
        for (at, roster) in self.rosters.iter_mut().enumerate() {
            roster.set(leg, reach.filter(|_| own == Some(at)).and_then(|reach| reach.floor));
        }
    }

    pub(super) fn len(&self) -> usize {
        self.legs.len()
    }

    /// Sends a packet on the subchannels, and starts it on its way to the other listeners.
    pub(super) fn start(&mut self, media: Media, cx: &mut Context<'_, impl Output>) {
        if self.on_bearers > 0 {
            let own = self.get(media.about.talker).is_some_and(|talker| talker.on_bearer);
            cx.shared.stats.saved += u64::from(self.on_bearers - u32::from(own));
        }
        self.subchannels.send_media(&media, cx);
        self.outbox.start(media, cx);
    }

    fn unserved(&self) -> usize {
        let legs: usize = self.rosters.iter().map(Roster::unserved).sum();
        legs + usize::from(self.announcement.for_subchannels.is_some())
    }

    /// About how many copies of announcements have yet to be sent.
    pub(super) fn unannounced(&self) -> usize {
        self.unserved() + self.waiting.len() * self.legs.len().max(1)
    }

    pub(super) fn has_taken_to_send(&self) -> bool {
        self.announcement.is_taken && self.unserved() > 0
            || self.waiting.iter().any(|it| it.is_taken)
    }

    fn begin_announcement(&mut self) {
        let [may_not, may, particular] = &mut self.rosters;
        if self.announcement.circle.includes(Hears::Both) {
            may_not.begin();
            may.begin();
        }
        particular.begin();
    }

    /// Sends the next slice of the announcements, and returns its size.
    pub(super) fn announce_slice(&mut self, cx: &mut Context<'_, impl Output>) -> usize {
        if self.unserved() == 0
            && let Some(next) = self.waiting.pop_front()
        {
            self.announcement = next;
            self.begin_announcement();
        }
        let Announcement { messages, except, circle, for_subchannels, .. } = &mut self.announcement;
        if let Some(may_request) = for_subchannels.take() {
            self.subchannels.announce(&messages[usize::from(may_request)], cx);
        }
        let [alike @ .., particular] = &mut self.rosters;
        let lists = alike.iter_mut().zip(&*messages);
        let copies: usize =
            lists.map(|(to, message)| cx.send(message, to.next(SLICE, *except))).sum();
        let legs = particular.next_legs(SLICE);
        let mut own = std::mem::take(&mut cx.shared.scratch);
        for reach in
            legs.iter().filter(|leg| Some(**leg) != *except).filter_map(|it| self.legs.get(it))
        {
            if circle.includes(reach.hearing()) {
                own.clone_from(&messages[usize::from(reach.may_request)]);
                reach.signal(&mut own, cx);
            }
        }
        cx.shared.scratch = own;
        copies + legs.len()
    }

    /// With `sole`, all others have finished.
    fn set_talking(&mut self, leg: LegId, talking: bool, sole: bool) {
        for other in Vec::from_iter(self.talking.extract_if(.., |it| sole || *it == leg)) {
            self.change(other, |reach| reach.talking = false);
        }
        if talking && self.get(leg).is_some_and(|reach| reach.hears != Hears::Both) {
            self.talking.push(leg);
            self.change(leg, |reach| reach.talking = true);
        }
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
    /// announcement and a newer state replaces an older, so that no grant waits behind it.
    fn finish_short_announcement(&mut self) {
        while (1..=SLICE).contains(&self.audience.unannounced())
            || self.audience.waiting.len() > MOST_WAITING
        {
            self.audience.announce_slice(self.cx);
        }
    }
}

impl<O: Output> Outlet for Courier<'_, '_, O> {
    fn reply(&mut self, to: LegId, notice: Notice<'_>) {
        self.finish_short_announcement();
        let Some(reach) = self.audience.get(to) else { return };
        let mut message = std::mem::take(&mut self.cx.shared.scratch);
        notice.encode(&mut message, self.cx.shared.ssrc, reach.may_request);
        reach.signal(&mut message, self.cx);
        self.cx.shared.scratch = message;
    }

    fn announce(&mut self, except: Option<LegId>, circle: Circle, notice: Notice<'_>) {
        self.finish_short_announcement();
        let audience = &mut *self.audience;
        audience.chatty = !audience.announced.admits(self.cx.now, ANNOUNCEMENTS);
        let is_next = audience.waiting.is_empty()
            && (audience.unserved() == 0 || notice.whole && audience.announcement.whole);
        // One copy serves all, so it cannot tell each listener whether they may ask.
        let for_subchannels = (audience.subchannels.len() > 0 && circle.includes(Hears::Both))
            .then(|| !notice.indicator.contains(Indicator::BROADCAST));
        let new = match is_next {
            true => &mut audience.announcement,
            false => audience.waiting.push_back_mut(Announcement::default()),
        };
        let (mut messages, whole) = (std::mem::take(&mut new.messages), notice.whole);
        for (message, may_request) in messages.iter_mut().zip([false, true]) {
            notice.encode(message, self.cx.shared.ssrc, may_request);
        }
        let is_taken = matches!(notice.says, Says::Taken { .. });
        *new = Announcement { messages, except, circle, is_taken, whole, for_subchannels };
        if is_next {
            audience.begin_announcement();
        }
    }

    fn relay(&mut self, trunk: LegId, frame: Frame<'_>) {
        let mut bytes = std::mem::take(&mut self.cx.shared.scratch);
        frame.encode(&mut bytes);
        self.cx.send(&bytes, [&[Destination::Session(trunk)], &[]]);
        self.cx.shared.scratch = bytes;
    }

    fn tune(&mut self, leg: LegId, only: Option<Vec<LegId>>) {
        self.audience.change(leg, |reach| reach.tune(only));
    }

    fn pause(&mut self, leg: LegId, paused: bool) {
        self.audience.change(leg, |reach| reach.paused = paused);
    }

    fn ask_for_key_frame(&mut self, transmitter: LegId, stream: Ssrc) {
        if let Some(reach) = self.audience.legs.get_mut(&transmitter) {
            reach.ask_for_key_frame(stream, self.cx);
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
            Report::Taken { leg, talker, ssrc, urgency, sole } => {
                self.audience.set_talking(leg, true, sole);
                out.report(Event::FloorTaken { call, leg, talker, ssrc, urgency, sole });
            }
            Report::Released(leg) => {
                self.audience.set_talking(leg, false, false);
                out.report(Event::FloorReleased(call, leg));
            }
            Report::Queue(waiting) => out.report(Event::Queue(call, waiting)),
            Report::Idle => out.report(Event::FloorIdle(call)),
            Report::Inactive => out.report(Event::Inactive(call)),
        }
    }
}
