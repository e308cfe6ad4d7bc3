//! The legs of one call as recipients of media and floor messages.
//!
//! A floor message for one leg is sent in the same turn. A message for many, such as Taken or Idle,
//! is an *announcement*, and is sent in slices so that a large call cannot hold up the worker.

use std::collections::{BTreeSet, VecDeque};

use foldhash::HashMap;

use super::floor_channel::FloorChannel;
use super::leg_state::LegState;
use super::outbox::{Media, Outbox};
use super::rate_limit::{Rate, RateLimiter};
use super::recipients::RecipientList;
use super::reports::LegReports;
use super::subchannel::Subchannels;
use super::{Context, Output};
use crate::destination::{Destination, SLICE_SIZE};
use crate::floor::{FloorOutput, Hears, MessageBody, Notice, Recipients, Report};
use crate::ids::{CallId, LegId};
use crate::route::Event;
use crate::stats::{DropReason, Latency};
use crate::urgency::Urgency;
use crate::wire::Ssrc;
use crate::wire::floor::Indicator;
use crate::wire::trunk::Frame;

/// The rate up to which a call's announcements go ahead of other calls' media.
const ANNOUNCEMENT_RATE: Rate = Rate { per_second: 10, burst: 20 };
/// The most announcements that may wait. Beyond this, a small call sends the oldest at once, and a
/// large call drops it.
const MAX_WAITING_ANNOUNCEMENTS: usize = 64;

/// Returns the urgency that a floor message's Floor Indicator states.
fn urgency_of(notice: &Notice<'_>) -> Urgency {
    if notice.indicator.contains(Indicator::EMERGENCY) {
        Urgency::Emergency
    } else if notice.indicator.contains(Indicator::IMMINENT_PERIL) {
        Urgency::ImminentPeril
    } else {
        Urgency::Normal
    }
}

/// A floor message for many legs.
#[derive(Debug, Default)]
struct Announcement {
    /// The encoded message, for legs that may not request the floor and for legs that may. The two
    /// differ in the Permission field of Taken.
    messages: [Vec<u8>; 2],
    /// The leg that the message is about, which does not get it.
    except: Option<LegId>,
    recipients: Recipients,
    urgency: Urgency,
    is_taken: bool,
    /// Whether the message gives the floor's full state, and so may replace an earlier one that
    /// does.
    is_full_state: bool,
    /// Which of `messages` still has to be sent on the subchannels, if any.
    for_subchannels: Option<bool>,
}

/// The legs of one call, with the lists through which media and announcements reach them.
#[derive(Default)]
pub(super) struct CallLegs {
    legs: HashMap<LegId, Box<LegState>>,
    pub(super) outbox: Outbox,
    pub(super) subchannels: Subchannels,
    /// The legs whose change of format or FEC waits until the packets under way have been sent.
    deferred: BTreeSet<LegId>,
    /// The number of legs that hear the call on a subchannel.
    on_bearers: u32,
    /// The number of legs that have negotiated media.
    negotiated: u32,
    /// The legs that get the shared copy of an announcement which forbids floor requests.
    receive_only: RecipientList,
    /// The legs that get the shared copy which allows floor requests.
    may_request: RecipientList,
    /// The legs that need a copy of their own, such as one protected with their key.
    individual: RecipientList<FloorChannel>,
    /// The legs that take RTCP reports.
    pub(super) reporting: RecipientList,
    /// The announcement that is being sent.
    announcement: Announcement,
    /// The announcements that follow it.
    waiting: VecDeque<Announcement>,
    /// The talkers that hear both sides of a dual floor only because they are talking.
    talking: Vec<LegId>,
    announced: RateLimiter,
    /// Whether the floor changes hands so often that its Taken and Idle no longer go ahead of other
    /// calls' media.
    pub(super) announces_too_often: bool,
}

impl CallLegs {
    pub(super) fn get(&self, leg: LegId) -> Option<&LegState> {
        self.legs.get(&leg).map(Box::as_ref)
    }

    /// Returns a leg's state, but only in a call where some leg has negotiated media. Most calls
    /// have no such leg, and so skip the lookup on every packet.
    pub(super) fn negotiated_mut(&mut self, leg: LegId) -> Option<&mut LegState> {
        if self.negotiated == 0 { None } else { self.legs.get_mut(&leg).map(Box::as_mut) }
    }

    /// Returns a leg's RTCP state, if it has sent a report.
    pub(super) fn reports_mut(&mut self, leg: LegId) -> Option<&mut LegReports> {
        self.legs.get_mut(&leg)?.reports.as_deref_mut()
    }

    /// Takes a leg's state out, so that it can be changed and [`put`](Self::put) back. The leg
    /// stays on the recipient lists meanwhile.
    pub(super) fn take(&mut self, leg: LegId) -> Option<Box<LegState>> {
        let leg_state = self.legs.remove(&leg)?;
        self.on_bearers -= u32::from(leg_state.on_bearer);
        self.negotiated -= u32::from(leg_state.negotiated.is_some());
        Some(leg_state)
    }

    /// Stores a leg's state, and puts the leg on the recipient lists that the state calls for.
    pub(super) fn put(&mut self, leg: LegId, mut leg_state: Box<LegState>) {
        self.on_bearers += u32::from(leg_state.on_bearer);
        self.negotiated += u32::from(leg_state.negotiated.is_some());
        if let Some(splicer) = leg_state.swap_splicer(None) {
            self.outbox.splicers.insert(leg, splicer);
        }
        self.set_listener(leg, Some(&leg_state));
        self.legs.insert(leg, leg_state);
    }

    /// Removes a leg, and returns the state that it takes along to another call.
    pub(super) fn remove(&mut self, leg: LegId) -> Option<Box<LegState>> {
        self.set_listener(leg, None);
        let mut leg_state = self.take(leg)?;
        leg_state.swap_splicer(self.outbox.splicers.remove(&leg));
        leg_state.talking = false;
        Some(leg_state)
    }

    pub(super) fn change(&mut self, leg: LegId, change: impl FnOnce(&mut LegState)) {
        if let Some(mut leg_state) = self.take(leg) {
            change(&mut leg_state);
            self.put(leg, leg_state);
        }
    }

    /// Updates the leg's place on every recipient list. `None` removes it from all of them.
    fn set_listener(&mut self, leg: LegId, leg_state: Option<&LegState>) {
        if leg_state.is_none() {
            self.deferred.remove(&leg);
        }
        if !self.deferred.contains(&leg) {
            self.outbox.set_listener(leg, leg_state.and_then(LegState::listener));
        }
        let reports_to = |leg: &LegState| leg.report_destination(0).or(leg.report_destination(1));
        self.reporting.set(leg, leg_state.and_then(reports_to));
        // A leg on a bearer gets its announcements there. The bearer carries only those that are
        // meant for listeners who hear both sides of a dual floor. A Release 13 client may be
        // unable to read the bearer's copy, so it gets its own as well.
        let leg_state =
            leg_state.filter(|leg_state| !leg_state.on_bearer || leg_state.is_release_13());
        let to = leg_state.and_then(|leg_state| leg_state.floor);
        let is_individual = leg_state.is_some_and(LegState::needs_own_floor_messages);
        let may_request = leg_state.is_some_and(|leg_state| leg_state.may_request);
        self.receive_only.set(leg, to.filter(|_| !is_individual && !may_request));
        self.may_request.set(leg, to.filter(|_| !is_individual && may_request));
        let channel = leg_state.filter(|_| is_individual).and_then(LegState::floor_channel);
        self.individual.set(leg, channel);
    }

    /// Keeps a leg on its branch until the open FEC blocks and the packets under way have been
    /// sent, so that it misses nothing when it changes branches.
    pub(super) fn defer_media_change(&mut self, leg: LegId, cx: &mut Context<'_, impl Output>) {
        // No packet starts while changes are deferred, so no block can have been opened since.
        if self.deferred.is_empty() {
            self.outbox.close_blocks(cx);
        }
        if self.outbox.urgency().is_some() {
            self.deferred.insert(leg);
        }
    }

    pub(super) fn has_deferred_changes(&self) -> bool {
        !self.deferred.is_empty()
    }

    /// Moves a slice of the deferred legs to their new branches, and returns their number.
    pub(super) fn make_deferred_changes(&mut self) -> usize {
        let mut changed = 0;
        while changed < SLICE_SIZE
            && let Some(leg) = self.deferred.pop_first()
        {
            self.outbox.set_listener(leg, self.get(leg).and_then(LegState::listener));
            changed += 1;
        }
        changed
    }

    pub(super) fn len(&self) -> usize {
        self.legs.len()
    }

    /// Sends a packet on the subchannels, and queues it for the unicast listeners.
    pub(super) fn start(&mut self, media: Media, cx: &mut Context<'_, impl Output>) {
        if self.on_bearers > 0 {
            let own = self.get(media.meta.talker).is_some_and(|talker| talker.on_bearer);
            cx.shared.stats.saved += u64::from(self.on_bearers - u32::from(own));
        }
        self.subchannels.send_media(&media, cx);
        self.outbox.start(media, cx);
    }

    /// Returns how many copies of the current announcement have yet to be sent.
    fn unserved(&self) -> usize {
        let legs =
            self.receive_only.unserved() + self.may_request.unserved() + self.individual.unserved();
        legs + usize::from(self.announcement.for_subchannels.is_some())
    }

    /// Estimates how many copies of all announcements have yet to be sent.
    pub(super) fn pending_announcements(&self) -> usize {
        self.unserved() + self.waiting.len() * self.legs.len().max(1)
    }

    pub(super) fn has_taken_to_send(&self) -> bool {
        self.announcement.is_taken && self.unserved() > 0
            || self.waiting.iter().any(|announcement| announcement.is_taken)
    }

    fn begin_announcement(&mut self) {
        if self.announcement.recipients.includes(Hears::Both) {
            self.receive_only.begin();
            self.may_request.begin();
        }
        self.individual.begin();
    }

    /// Sends the next slice of the announcements, and returns the number of copies.
    pub(super) fn announce_slice(&mut self, cx: &mut Context<'_, impl Output>) -> usize {
        if self.unserved() == 0
            && let Some(next) = self.waiting.pop_front()
        {
            self.announcement = next;
            self.begin_announcement();
        }
        cx.label_floor_messages(self.announcement.urgency);
        let Announcement { messages, except, recipients, for_subchannels, .. } =
            &mut self.announcement;
        if let Some(may_request) = for_subchannels.take() {
            self.subchannels.announce(&messages[usize::from(may_request)], cx);
        }
        let [forbidding, allowing] = &*messages;
        let mut copies = cx.send(forbidding, self.receive_only.next(SLICE_SIZE, *except));
        copies += cx.send(allowing, self.may_request.next(SLICE_SIZE - copies, *except));
        let (legs, channels) = self.individual.next_with_legs(SLICE_SIZE - copies);
        FloorChannel::preload(channels);
        let mut own = std::mem::take(&mut cx.shared.scratch);
        for (leg, channel) in legs.iter().zip(channels) {
            if Some(*leg) != *except && recipients.includes(channel.hearing) {
                own.clone_from(&messages[usize::from(channel.may_request)]);
                channel.send(&mut own, cx);
            }
        }
        cx.shared.scratch = own;
        copies + legs.len()
    }

    /// Records that a leg has started or stopped talking. `sole` means that all other talkers have
    /// finished.
    fn set_talking(&mut self, leg: LegId, talking: bool, sole: bool) {
        for other in Vec::from_iter(self.talking.extract_if(.., |talker| sole || *talker == leg)) {
            self.change(other, |leg_state| leg_state.talking = false);
        }
        if talking && self.get(leg).is_some_and(|leg_state| leg_state.hears != Hears::Both) {
            self.talking.push(leg);
            self.change(leg, |leg_state| leg_state.talking = true);
        }
    }
}

/// Connects a floor's output to the call's legs, the statistics and control.
pub(super) struct FloorSink<'a, 'b, O> {
    pub(super) call: CallId,
    pub(super) call_legs: &'a mut CallLegs,
    pub(super) cx: &'a mut Context<'b, O>,
}

impl<O: Output> FloorSink<'_, '_, O> {
    /// Sends pending announcements at once if they fit in a slice, so that a small call's messages
    /// all arrive in order. In a large call, a reply overtakes an announcement and a newer state
    /// replaces an older one, so that no grant has to wait.
    fn finish_short_announcement(&mut self) {
        let call_legs = &mut *self.call_legs;
        while (1..=SLICE_SIZE).contains(&call_legs.pending_announcements())
            || call_legs.waiting.len() > MAX_WAITING_ANNOUNCEMENTS && call_legs.len() <= SLICE_SIZE
        {
            call_legs.announce_slice(self.cx);
        }
        if call_legs.waiting.len() > MAX_WAITING_ANNOUNCEMENTS {
            call_legs.waiting.pop_front();
            self.cx.shared.stats.count_drops(DropReason::SendBufferFull, call_legs.len() as u64);
        }
    }
}

impl<O: Output> FloorOutput for FloorSink<'_, '_, O> {
    fn reply(&mut self, to: LegId, notice: Notice<'_>) {
        self.finish_short_announcement();
        let Some(channel) = self.call_legs.get(to).and_then(LegState::floor_channel) else {
            return;
        };
        let mut message = std::mem::take(&mut self.cx.shared.scratch);
        notice.encode(&mut message, self.cx.shared.ssrc, channel.may_request);
        self.cx.label_floor_messages(urgency_of(&notice));
        channel.send(&mut message, self.cx);
        self.cx.shared.scratch = message;
    }

    fn announce(&mut self, except: Option<LegId>, recipients: Recipients, notice: Notice<'_>) {
        self.finish_short_announcement();
        let call_legs = &mut *self.call_legs;
        call_legs.announces_too_often = !call_legs.announced.allows(self.cx.now, ANNOUNCEMENT_RATE);
        let is_next = call_legs.waiting.is_empty()
            && (call_legs.unserved() == 0
                || notice.is_full_state && call_legs.announcement.is_full_state);
        // One multicast copy serves all listeners, so its Permission field cannot differ between
        // them.
        let for_subchannels = (call_legs.subchannels.len() > 0 && recipients.includes(Hears::Both))
            .then(|| !notice.indicator.contains(Indicator::BROADCAST));
        let new = if is_next {
            &mut call_legs.announcement
        } else {
            call_legs.waiting.push_back_mut(Announcement::default())
        };
        let mut messages = std::mem::take(&mut new.messages);
        let is_full_state = notice.is_full_state;
        for (message, may_request) in messages.iter_mut().zip([false, true]) {
            notice.encode(message, self.cx.shared.ssrc, may_request);
        }
        let is_taken = matches!(notice.body, MessageBody::Taken { .. });
        *new = Announcement {
            messages,
            except,
            recipients,
            urgency: urgency_of(&notice),
            is_taken,
            is_full_state,
            for_subchannels,
        };
        if is_next {
            call_legs.begin_announcement();
        }
    }

    fn relay(&mut self, trunk: LegId, frame: Frame<'_>) {
        let mut bytes = std::mem::take(&mut self.cx.shared.scratch);
        frame.encode(&mut bytes);
        if frame.may_go_stale() {
            self.cx.label_media(frame.urgency, self.cx.now);
        } else {
            self.cx.label_floor_messages(frame.urgency);
        }
        self.cx.send(&bytes, [&[Destination::Session(trunk)], &[]]);
        self.cx.shared.scratch = bytes;
    }

    fn select_streams(&mut self, leg: LegId, only: Option<Vec<LegId>>) {
        self.call_legs.change(leg, |leg_state| leg_state.select_streams(only));
    }

    fn pause(&mut self, leg: LegId, paused: bool) {
        self.call_legs.change(leg, |leg_state| leg_state.paused = paused);
    }

    fn ask_for_key_frame(&mut self, transmitter: LegId, stream: Ssrc) {
        if let Some(leg_state) = self.call_legs.legs.get_mut(&transmitter) {
            self.cx.label_floor_messages(self.call_legs.announcement.urgency);
            leg_state.ask_for_key_frame(stream, self.cx);
        }
    }

    fn report(&mut self, report: Report) {
        let call = self.call;
        let out = &mut *self.cx.out;
        match report {
            Report::Granted { urgency, asked, due } => {
                self.cx.record_when_sent(Latency::FloorAccess, urgency, due);
                if due > asked {
                    self.cx.shared.stats.record(Latency::QueueWait, urgency, due.since(asked));
                }
            }
            Report::Taken { leg, talker, ssrc, urgency, sole } => {
                self.call_legs.set_talking(leg, true, sole);
                out.report(Event::FloorTaken { call, leg, talker, ssrc, urgency, sole });
            }
            Report::Released(leg) => {
                self.call_legs.set_talking(leg, false, false);
                out.report(Event::FloorReleased(call, leg));
            }
            Report::Queue(waiting) => out.report(Event::Queue(call, waiting)),
            Report::Idle => out.report(Event::FloorIdle(call)),
            Report::Inactive => out.report(Event::Inactive(call)),
        }
    }
}
