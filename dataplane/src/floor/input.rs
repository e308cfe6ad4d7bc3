//! What participants send: floor messages and media (TS 24.380 6.3.5).

use std::time::Duration;

use super::queue::{Claim, Rank};
use super::timers::{ROGUE_SENDS, Repeat};
use super::{Floor, GRANTED_SENDS, Outlet, Says, Seat, Service, Urgency};
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::Ssrc;
use crate::wire::floor::{
    DenyCause, Field, Kind, Location, Message, NOT_QUEUED, POSITION_UNKNOWN, Purpose, RevokeCause,
    TrackInfo,
};

/// Media and floor messages take different paths, so media may trail the end of its burst.
/// For this long that is no offence.
pub(super) const TAIL: Duration = Duration::from_millis(200);

/// What becomes of a media packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// With the time that its burst was asked for, which tells bursts apart.
    Forward(Time, Part),
    /// Its burst has just ended.
    Late,
    Refused,
}

/// How a talker stands to any others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    /// The only one, or the best of several.
    Leading,
    Following,
    Overriding,
    Overridden,
}

/// A request for the floor, in whichever way it came.
pub(super) struct Ask<'a> {
    pub(super) ssrc: Ssrc,
    pub(super) priority: Option<u8>,
    pub(super) track: Option<TrackInfo<'a>>,
    pub(super) location: Option<Location>,
}

/// How a request that is not denied goes on.
enum Admission {
    Grant,
    CutIn(LegId),
    Preempt,
    Queue,
}

impl Floor {
    /// Handles a message that `arrived` from `leg`. False if a server has no use for it.
    pub(crate) fn handle_message(
        &mut self,
        now: Time,
        arrived: Time,
        leg: LegId,
        message: &Message<'_>,
        out: &mut impl Outlet,
    ) -> bool {
        if !self.seats.get(&leg).is_some_and(|seat| seat.signalled) {
            return false;
        }
        let track = message.track_info();
        match message.kind {
            Kind::Request => {
                let location = message.location().filter(|at| *at != Location::NotProvided);
                let ask = Ask { ssrc: message.ssrc, priority: message.priority(), track, location };
                self.ask(now, arrived, leg, ask, out);
            }
            Kind::Release => {
                if message.ack_required {
                    self.tell(leg, Says::Ack(Kind::Release), track, out);
                }
                self.release(arrived, leg, track, out);
            }
            Kind::QueuePositionRequest => self.tell_position(leg, track, out),
            Kind::RevokeRequest => {
                if let Some(talker) = message.revoke_user().and_then(|it| self.talker_called(it)) {
                    self.revoke_for(now, leg, talker.claim.leg, out);
                }
            }
            Kind::MediaFlowControl => {
                if message.ack_required {
                    self.tell(leg, Says::Ack(Kind::MediaFlowControl), track, out);
                }
                out.pause(leg, message.media_flow() == Some(false));
            }
            Kind::QueuedRequests if message.purpose() == Some(Purpose::CancelRequest) => {
                if message.ack_required {
                    self.tell(leg, Says::Ack(Kind::QueuedRequests), track, out);
                }
                let (users, purpose) =
                    (message.queued_users(), Field::Purpose(Purpose::CancelRequest));
                let fields = [Some(purpose), users.map(Field::QueuedUsers)];
                if !self.is_dispatcher(leg) || !self.relay_errand(leg, message.kind, &fields, out) {
                    let result = self.cancel_queued(leg, users, out);
                    self.tell(leg, Says::CancelResult(result), track, out);
                }
            }
            // This server asks for no Ack, but some clients send them to hold a NAT binding.
            Kind::Ack => {}
            _ => return false,
        }
        self.settle(now, out);
        true
    }

    pub(super) fn ask(
        &mut self,
        now: Time,
        arrived: Time,
        leg: LegId,
        ask: Ask<'_>,
        out: &mut impl Outlet,
    ) {
        if let Some(claim) = self.claim(arrived, leg, ask) {
            self.request(now, claim, false, out);
        }
    }

    fn claim(&mut self, since: Time, leg: LegId, ask: Ask<'_>) -> Option<Claim> {
        let (seat, Ask { ssrc, priority: asked, track, location }) =
            (self.seats.get_mut(&leg)?, ask);
        // A client that asks knows that it has no permission.
        seat.rogue = None;
        let (rank, track) =
            (Rank::of(&seat.who, asked), track.map(|track| track.as_bytes().into()));
        Some(Claim {
            leg,
            ssrc,
            asked,
            rank,
            since,
            track,
            location,
            reference: self.next_reference(),
        })
    }

    /// The request that comes with an SDP offer (6.3.4.2.2). True if the leg now holds the floor.
    pub(crate) fn handle_implicit_request(
        &mut self,
        now: Time,
        leg: LegId,
        ssrc: Ssrc,
        out: &mut impl Outlet,
    ) -> bool {
        let ask = Ask { ssrc, priority: None, track: None, location: None };
        if let Some(claim) = self.claim(now, leg, ask).filter(|_| !self.policy.full_duplex) {
            self.request(now, claim, true, out);
            self.settle(now, out);
        }
        self.talker(leg).is_some_and(|talker| talker.revoked.is_none())
    }

    pub(super) fn release(
        &mut self,
        arrived: Time,
        leg: LegId,
        track: Option<TrackInfo<'_>>,
        out: &mut impl Outlet,
    ) {
        self.seats.entry(leg).and_modify(|seat| seat.rogue = None);
        if self.talker_is(leg) {
            self.end_burst(arrived, leg);
        } else {
            // This is how a client leaves the queue, and how a lost Idle is mended.
            self.queue.remove(leg);
            self.tell_state(leg, track, out);
        }
    }

    pub(super) fn tell_position(
        &mut self,
        leg: LegId,
        track: Option<TrackInfo<'_>>,
        out: &mut impl Outlet,
    ) {
        let hosts = self.host().map(|_| self.queue.told(leg).unwrap_or(POSITION_UNKNOWN));
        let place =
            self.queue.find(leg).map(|(at, it)| (hosts.unwrap_or(at), it.claim.rank.priority));
        let (position, priority) = place.unwrap_or((NOT_QUEUED, 0));
        self.tell(leg, Says::Position { position, priority }, track, out);
    }

    /// Whether a packet with this SSRC is the audio of a transmitter, as it was told to mark it.
    pub(crate) fn is_audio_of(&self, leg: LegId, ssrc: Ssrc) -> bool {
        self.policy.service == Service::Video
            && self.talker(leg).is_some_and(|talker| talker.claim.ssrc.for_audio() == ssrc)
    }

    /// Judges a media packet that `arrived` from `leg`. The audio that goes with video has no `ssrc`.
    pub(crate) fn handle_media(
        &mut self,
        now: Time,
        arrived: Time,
        leg: LegId,
        ssrc: Option<Ssrc>,
        out: &mut impl Outlet,
    ) -> Verdict {
        if !self.talker_is(leg) {
            let Some(seat) = self.seats.get(&leg) else { return Verdict::Refused };
            if self.policy.full_duplex && !seat.who.receive_only {
                return Verdict::Forward(Time::default(), Part::Following);
            }
            if seat.signalled {
                return self.media_without_permission(now, arrived, leg, out);
            }
            // Plain RTP asks for the floor by sending.
            if let Some(ssrc) = ssrc.filter(|_| !self.policy.full_duplex) {
                self.ask(
                    now,
                    arrived,
                    leg,
                    Ask { ssrc, priority: None, track: None, location: None },
                    out,
                );
                self.settle(now, out);
            }
        }
        let (end_of_media, stop_talking) = (self.policy.end_of_media, self.policy.stop_talking);
        let Some(talker) = self.talker_mut(leg) else { return Verdict::Refused };
        talker.silent_at = Some(now + end_of_media);
        talker.granted_repeat = None;
        talker.key_frames.stream = ssrc.or(talker.key_frames.stream);
        if talker.stop_at.is_none() && talker.revoked.is_none() {
            talker.stop_at = stop_talking.map(|limit| now + limit);
        }
        let since = talker.claim.since;
        let best = self.talkers.iter().min_by_key(|talker| talker.claim.precedence());
        let part = match self.overrider() {
            Some(talker) if talker.claim.leg == leg => Part::Overriding,
            Some(_) => Part::Overridden,
            None if best.is_some_and(|talker| talker.claim.leg == leg) => Part::Leading,
            None => Part::Following,
        };
        Verdict::Forward(since, part)
    }

    fn media_without_permission(
        &mut self,
        now: Time,
        arrived: Time,
        leg: LegId,
        out: &mut impl Outlet,
    ) -> Verdict {
        let Some(seat) = self.seats.get_mut(&leg) else { return Verdict::Refused };
        match seat.last_burst {
            // It came in before the Release, and was only read after it, from another socket.
            Some((since, ended)) if arrived < ended && !seat.who.receive_only => {
                return Verdict::Forward(since, Part::Following);
            }
            Some((_, ended)) if arrived < ended + TAIL => return Verdict::Late,
            _ => {}
        }
        if seat.rogue.is_none() {
            let next = now + self.policy.revoke_repeat;
            seat.rogue = Repeat::after_first(next, ROGUE_SENDS);
            self.rogue_timers.push_back((next, leg));
            self.tell(leg, Says::Revoke(RevokeCause::NoPermission), None, out);
        }
        Verdict::Refused
    }

    fn request(&mut self, now: Time, claim: Claim, implicit: bool, out: &mut impl Outlet) {
        let leg = claim.leg;
        if self.talker_is(leg) {
            return self.tell_talker(now, leg, out);
        }
        if let Some((_, waiting)) = self.queue.find(leg)
            && waiting.claim.rank == claim.rank
        {
            // A repeat keeps its place, and is answered again.
            waiting.told = None;
            return self.trunks.iter_mut().for_each(|trunks| trunks.ask_again());
        }
        self.queue.remove(leg);
        let Some(seat) = self.seats.get(&leg) else { return };
        let (admission, due) = (self.admit(now, seat, &claim, implicit), claim.since);
        if let Ok(Admission::CutIn(talker)) = admission {
            self.revoke(now, talker, RevokeCause::Preempted, Duration::ZERO, out);
        }
        match admission {
            // Its client may not listen yet, and the others may not have joined.
            Ok(Admission::Grant | Admission::CutIn(_)) if implicit => {
                let repeat = Repeat::after_first(now + self.policy.granted_repeat, GRANTED_SENDS);
                self.grant(now, claim, due, repeat, out);
                let patience = now + self.policy.end_of_media;
                self.talker_mut(leg).into_iter().for_each(|it| it.alone_at = Some(patience));
            }
            Ok(Admission::Grant | Admission::CutIn(_)) => self.grant(now, claim, due, None, out),
            Ok(Admission::Preempt) => self.queue.insert(claim, true),
            Ok(Admission::Queue) => self.queue.insert(claim, false),
            // 6.3.5.2.2: it has been told who talks, and that is all.
            Err(_) if implicit => {}
            Err(cause) => self.tell(leg, Says::Deny(cause), claim.track(), out),
        }
    }

    /// The checks of 6.3.4.3.3 and 6.3.5.4.4.
    fn admit(
        &self,
        now: Time,
        seat: &Seat,
        claim: &Claim,
        implicit: bool,
    ) -> Result<Admission, DenyCause> {
        let rank = claim.rank;
        let urgent = rank.urgency > Urgency::Normal;
        if seat.who.receive_only {
            return Err(DenyCause::ReceiveOnly);
        }
        if self.is_lonely() && !implicit {
            return Err(DenyCause::Alone);
        }
        if !urgent && seat.held_until.is_some_and(|until| now < until) {
            return Err(DenyCause::RetryAfter);
        }
        // The rest is the host's to decide. Plain RTP cannot wait for that, and loses its first
        // packets unless it starts at once.
        if self.host().is_some() {
            let starts = !seat.signalled && self.talkers.is_empty();
            return Ok(if starts { Admission::Grant } else { Admission::Queue });
        }
        if self.has_room(claim) {
            return Ok(Admission::Grant);
        }
        // Plain RTP asks with every packet, and would take the floor straight back.
        if let [talker] = &self.talkers[..]
            && self.policy.has_cut_in()
            && seat.signalled
            && rank.urgency >= talker.claim.rank.urgency
        {
            return Ok(Admission::CutIn(talker.claim.leg));
        }
        let ahead = self.queue.claims().filter(|other| !rank.preempts(other.rank, &self.policy));
        if self.outranked(rank).count() > ahead.count() {
            return Ok(Admission::Preempt);
        }
        if !(seat.signalled && seat.who.queueing)
            || self.policy.max_queue == 0
            || self.policy.has_cut_in()
        {
            return Err(DenyCause::FloorTaken);
        }
        // An urgent request enters a full queue, and the last in it is denied instead.
        if !urgent && self.queue.ordinary() >= self.policy.max_queue.into() {
            return Err(DenyCause::QueueFull);
        }
        Ok(Admission::Queue)
    }
}
