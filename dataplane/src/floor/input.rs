//! Handles what participants send: floor messages and media (TS 24.380 6.3.5).

use std::time::Duration;

use super::queue::{FloorRequest, Rank};
use super::timers::{NO_PERMISSION_REVOKE_SENDS, RepeatTimer};
use super::{
    Burst, Floor, FloorOutput, FloorParticipant, GRANTED_SENDS, MessageBody, ParticipantState,
    Service, Urgency,
};
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::Ssrc;
use crate::wire::floor::{
    DenyCause, Field, Kind, Location, Message, NOT_QUEUED, POSITION_UNKNOWN, Purpose, RevokeCause,
    TrackInfo,
};

/// Media and floor messages take different paths, so media may arrive after the end of its burst.
/// For this long, such media is dropped without a Revoke.
pub(super) const LATE_MEDIA_WINDOW: Duration = Duration::from_millis(200);

/// The floor's decision about a media packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MediaVerdict {
    /// The packet is forwarded. The time is that of the floor request, which identifies the burst.
    Forward(Time, TalkerRole),
    /// The packet is dropped, because its burst has just ended.
    Late,
    /// The packet is dropped, because its sender has no permission to talk.
    Refused,
}

/// A talker's role relative to any other talkers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TalkerRole {
    /// The only talker, or the one with the highest precedence of several.
    Leading,
    /// Any other of several talkers, or a sender whose packet is forwarded without holding the
    /// floor.
    Following,
    /// The talker who broke in, in a dual floor.
    Overriding,
    /// The talker who already had the floor, in a dual floor.
    Overridden,
}

/// The contents of a request for the floor, whether it came as a message, with an SDP offer, or as
/// plain RTP.
pub(super) struct IncomingRequest<'a> {
    pub(super) ssrc: Ssrc,
    pub(super) priority: Option<u8>,
    pub(super) track: Option<TrackInfo<'a>>,
    pub(super) location: Option<Location>,
}

/// What happens to a request that is not denied.
enum Decision {
    Grant,
    /// The request is granted at once, and takes the floor from this talker (audio cut-in).
    CutIn(LegId),
    /// The request waits while a talker is revoked for it.
    Preempt,
    Queue,
}

impl Floor {
    /// Handles a floor message that reached the router at `arrived` from `leg`. Returns false if
    /// the message means nothing to a server.
    pub(crate) fn handle_message(
        &mut self,
        now: Time,
        arrived: Time,
        leg: LegId,
        message: &Message<'_>,
        out: &mut impl FloorOutput,
    ) -> bool {
        if !self.participants.get(&leg).is_some_and(|participant| participant.signalled) {
            return false;
        }
        let track = message.track_info();
        match message.kind {
            Kind::Request => {
                let location = message.location().filter(|at| *at != Location::NotProvided);
                let incoming = IncomingRequest {
                    ssrc: message.ssrc,
                    priority: message.priority(),
                    track,
                    location,
                };
                self.handle_request(now, arrived, leg, incoming, out);
            }
            Kind::Release => {
                if message.ack_required {
                    self.send_to(leg, MessageBody::Ack(Kind::Release), track, out);
                }
                self.release(arrived, leg, track, out);
            }
            Kind::QueuePositionRequest => self.send_position(leg, track, out),
            Kind::RevokeRequest => {
                if let Some(talker) =
                    message.revoke_user().and_then(|user| self.talker_with_identity(user))
                {
                    self.revoke_for(now, leg, talker.request.leg, out);
                }
            }
            Kind::MediaFlowControl => {
                if message.ack_required {
                    self.send_to(leg, MessageBody::Ack(Kind::MediaFlowControl), track, out);
                }
                out.pause(leg, message.media_flow() == Some(false));
            }
            Kind::QueuedRequests if message.purpose() == Some(Purpose::CancelRequest) => {
                if message.ack_required {
                    self.send_to(leg, MessageBody::Ack(Kind::QueuedRequests), track, out);
                }
                let users = message.queued_users();
                let purpose = Field::Purpose(Purpose::CancelRequest);
                let fields = [Some(purpose), users.map(Field::QueuedUsers)];
                if !self.is_dispatcher(leg)
                    || !self.relay_dispatcher_request(leg, message.kind, &fields, out)
                {
                    let result = self.cancel_queued(leg, users, out);
                    self.send_to(leg, MessageBody::CancelResult(result), track, out);
                }
            }
            // This server never asks for an Ack, but some clients send them to keep a NAT binding
            // open.
            Kind::Ack => {}
            _ => return false,
        }
        self.reconcile(now, out);
        true
    }

    pub(super) fn handle_request(
        &mut self,
        now: Time,
        arrived: Time,
        leg: LegId,
        incoming: IncomingRequest<'_>,
        out: &mut impl FloorOutput,
    ) {
        if let Some(request) = self.new_request(arrived, leg, incoming) {
            self.process_request(now, request, false, out);
        }
    }

    /// Ranks an incoming request. Returns `None` if `leg` is not a participant.
    fn new_request(
        &mut self,
        since: Time,
        leg: LegId,
        incoming: IncomingRequest<'_>,
    ) -> Option<FloorRequest> {
        let participant = self.participants.get_mut(&leg)?;
        let IncomingRequest { ssrc, priority: asked, track, location } = incoming;
        // A client that asks for the floor knows that it has no permission, so Revoke need not be
        // repeated.
        participant.revoke_repeat = None;
        let rank = Rank::of(&participant.profile, asked);
        let track = track.map(|track| track.as_bytes().into());
        Some(FloorRequest {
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

    /// Handles the implicit request that comes with an SDP offer (6.3.4.2.2). Returns whether the
    /// leg now holds the floor.
    pub(crate) fn handle_implicit_request(
        &mut self,
        now: Time,
        leg: LegId,
        ssrc: Ssrc,
        out: &mut impl FloorOutput,
    ) -> bool {
        let incoming = IncomingRequest { ssrc, priority: None, track: None, location: None };
        if let Some(request) =
            self.new_request(now, leg, incoming).filter(|_| !self.policy.full_duplex)
        {
            self.process_request(now, request, true, out);
            self.reconcile(now, out);
        }
        self.participant_state(leg) == ParticipantState::Permitted
    }

    /// Handles a Floor Release.
    pub(super) fn release(
        &mut self,
        arrived: Time,
        leg: LegId,
        track: Option<TrackInfo<'_>>,
        out: &mut impl FloorOutput,
    ) {
        let state = self.participant_state(leg);
        if let Some(participant) = self.participants.get_mut(&leg) {
            participant.revoke_repeat = None;
        }
        match state {
            ParticipantState::Permitted | ParticipantState::PendingRevoke => {
                self.end_burst(arrived, leg)
            }
            // Release is also how a client leaves the queue, and how it recovers from a lost Idle.
            ParticipantState::NotPermittedAndIdle
            | ParticipantState::NotPermittedAndTaken
            | ParticipantState::NotPermittedButSendsMedia => {
                self.queue.remove(leg);
                self.send_state(leg, track, out);
            }
        }
    }

    /// Answers a Floor Queue Position Request.
    pub(super) fn send_position(
        &mut self,
        leg: LegId,
        track: Option<TrackInfo<'_>>,
        out: &mut impl FloorOutput,
    ) {
        // When a host arbitrates, the position is the last one that the host gave.
        let at_host =
            self.host().map(|_| self.queue.sent_position(leg).unwrap_or(POSITION_UNKNOWN));
        let place = self
            .queue
            .find(leg)
            .map(|(at, entry)| (at_host.unwrap_or(at), entry.request.rank.priority));
        let (position, priority) = place.unwrap_or((NOT_QUEUED, 0));
        self.send_to(leg, MessageBody::Position { position, priority }, track, out);
    }

    /// Whether `ssrc` is the one that a video transmitter was told to use for its audio.
    pub(crate) fn is_audio_of(&self, leg: LegId, ssrc: Ssrc) -> bool {
        self.policy.service == Service::Video
            && self.talker(leg).is_some_and(|talker| talker.request.ssrc.for_audio() == ssrc)
    }

    /// Decides whether to forward a media packet that reached the router at `arrived` from `leg`,
    /// and restarts the talker's timers. The audio that goes with video has no `ssrc`.
    pub(crate) fn handle_media(
        &mut self,
        now: Time,
        arrived: Time,
        leg: LegId,
        ssrc: Option<Ssrc>,
        out: &mut impl FloorOutput,
    ) -> MediaVerdict {
        if !self.is_talker(leg) {
            let Some(participant) = self.participants.get_mut(&leg) else {
                return MediaVerdict::Refused;
            };
            if self.policy.full_duplex && !participant.profile.receive_only {
                return MediaVerdict::Forward(Time::default(), TalkerRole::Following);
            }
            if participant.signalled {
                return self.media_without_permission(now, arrived, leg, out);
            }
            // A leg that never stops sending must not get the floor back after each T9. Like T9,
            // this does not hold back an urgent leg.
            if let Some(ends) = participant.pause_ends.as_mut().filter(|ends| arrived < **ends) {
                *ends = arrived + self.policy.end_of_media;
                if participant.profile.urgency == Urgency::Normal {
                    return MediaVerdict::Refused;
                }
            }
            // A plain RTP leg has no floor channel, so its media counts as a request.
            if let Some(ssrc) = ssrc.filter(|_| !self.policy.full_duplex) {
                self.handle_request(
                    now,
                    arrived,
                    leg,
                    IncomingRequest { ssrc, priority: None, track: None, location: None },
                    out,
                );
                self.reconcile(now, out);
            }
        }
        let end_of_media = self.policy.end_of_media;
        let stop_talking = self.policy.stop_talking;
        let Some(talker) = self.talker_mut(leg) else { return MediaVerdict::Refused };
        talker.silent_at = Some(now + end_of_media);
        talker.granted_repeat = None;
        talker.key_frames.stream = ssrc.or(talker.key_frames.stream);
        if talker.stop_at.is_none() && talker.revoked.is_none() {
            talker.stop_at = stop_talking.map(|limit| now + limit);
        }
        let since = talker.request.since;
        MediaVerdict::Forward(since, self.role_of(leg))
    }

    /// Like [`Self::handle_media`], for silence or a telephone event. Such a packet is forwarded
    /// within a burst, but it neither asks for the floor nor draws a Revoke.
    pub(crate) fn handle_filler(
        &mut self,
        now: Time,
        arrived: Time,
        leg: LegId,
        ssrc: Option<Ssrc>,
        out: &mut impl FloorOutput,
    ) -> MediaVerdict {
        let Some(participant) = self.participants.get(&leg) else { return MediaVerdict::Refused };
        let has_just_talked =
            participant.last_burst.is_some_and(|burst| arrived < burst.ended + LATE_MEDIA_WINDOW);
        match self.talker(leg) {
            // Silence is the only way in which a plain RTP leg releases the floor, so T1 runs on.
            Some(talker) if !participant.signalled => {
                MediaVerdict::Forward(talker.request.since, self.role_of(leg))
            }
            Some(_) => self.handle_media(now, arrived, leg, ssrc, out),
            None if self.policy.full_duplex || participant.signalled && has_just_talked => {
                self.handle_media(now, arrived, leg, ssrc, out)
            }
            None => MediaVerdict::Refused,
        }
    }

    /// Whether a leg holds the floor and has a floor channel.
    pub(crate) fn is_signalled_talker(&self, leg: LegId) -> bool {
        self.is_talker(leg)
            && self.participants.get(&leg).is_some_and(|participant| participant.signalled)
    }

    fn role_of(&self, leg: LegId) -> TalkerRole {
        let best = self.talkers.iter().min_by_key(|talker| talker.request.precedence());
        match self.overrider() {
            Some(talker) if talker.request.leg == leg => TalkerRole::Overriding,
            Some(_) => TalkerRole::Overridden,
            None if best.is_some_and(|talker| talker.request.leg == leg) => TalkerRole::Leading,
            None => TalkerRole::Following,
        }
    }

    /// Handles media from a leg that has a floor channel but does not hold the floor.
    fn media_without_permission(
        &mut self,
        now: Time,
        arrived: Time,
        leg: LegId,
        out: &mut impl FloorOutput,
    ) -> MediaVerdict {
        let Some(participant) = self.participants.get_mut(&leg) else {
            return MediaVerdict::Refused;
        };
        match participant.last_burst {
            // The packet arrived before the Release, but on another socket, which was read later.
            Some(Burst { since, ended })
                if arrived < ended && !participant.profile.receive_only =>
            {
                return MediaVerdict::Forward(since, TalkerRole::Following);
            }
            Some(Burst { ended, .. }) if arrived < ended + LATE_MEDIA_WINDOW => {
                return MediaVerdict::Late;
            }
            _ => {}
        }
        if participant.revoke_repeat.is_none() {
            let next = now + self.policy.revoke_repeat;
            participant.revoke_repeat = RepeatTimer::after_first(next, NO_PERMISSION_REVOKE_SENDS);
            self.revoke_timers.push_back((next, leg));
            self.send_to(leg, MessageBody::Revoke(RevokeCause::NoPermission), None, out);
        }
        MediaVerdict::Refused
    }

    /// Grants, queues or denies a request.
    fn process_request(
        &mut self,
        now: Time,
        request: FloorRequest,
        implicit: bool,
        out: &mut impl FloorOutput,
    ) {
        let leg = request.leg;
        if let ParticipantState::Permitted | ParticipantState::PendingRevoke =
            self.participant_state(leg)
        {
            return self.send_granted_or_revoke(now, leg, out);
        }
        if let Some((_, waiting)) = self.queue.find(leg)
            && waiting.request.rank == request.rank
        {
            // A repeated request keeps its place in the queue, and is answered again.
            waiting.sent_position = None;
            if let Some(trunks) = &mut self.trunks {
                trunks.ask_again();
            }
            return;
        }
        self.queue.remove(leg);
        let Some(participant) = self.participants.get(&leg) else { return };
        let decision = self.decide(now, participant, &request, implicit);
        let due = request.since;
        if let Ok(Decision::CutIn(talker)) = decision {
            self.revoke(now, talker, RevokeCause::Preempted, Duration::ZERO, out);
        }
        match decision {
            // The caller's client may not be listening yet, so Granted is repeated. The other
            // participants may not have joined, so the talker may be alone for longer.
            Ok(Decision::Grant | Decision::CutIn(_))
                if implicit || (self.policy.invites_on_grant && self.is_alone()) =>
            {
                let repeat =
                    RepeatTimer::after_first(now + self.policy.granted_repeat, GRANTED_SENDS)
                        .filter(|_| implicit);
                self.grant(now, request, due, repeat, out);
                let alone_at = now + self.policy.end_of_media;
                if let Some(talker) = self.talker_mut(leg) {
                    talker.alone_at = Some(alone_at);
                }
            }
            Ok(Decision::Grant | Decision::CutIn(_)) => self.grant(now, request, due, None, out),
            Ok(Decision::Preempt) => self.queue.insert(request, true),
            Ok(Decision::Queue) => self.queue.insert(request, false),
            // 6.3.5.2.2: an implicit request gets no Deny. The participant has already been sent
            // Taken.
            Err(_) if implicit => {}
            Err(cause) => self.send_to(leg, MessageBody::Deny(cause), request.track(), out),
        }
    }

    /// Applies the checks of 6.3.4.3.3 and 6.3.5.4.4 to a request.
    fn decide(
        &self,
        now: Time,
        participant: &FloorParticipant,
        request: &FloorRequest,
        implicit: bool,
    ) -> Result<Decision, DenyCause> {
        let rank = request.rank;
        let urgent = rank.urgency > Urgency::Normal;
        if participant.profile.receive_only {
            return Err(DenyCause::ReceiveOnly);
        }
        if self.is_alone() && !implicit && !self.policy.invites_on_grant {
            return Err(DenyCause::Alone);
        }
        if !urgent && participant.retry_after_until.is_some_and(|until| now < until) {
            return Err(DenyCause::RetryAfter);
        }
        // If there is a host, the remaining checks are the host's. A plain RTP leg cannot wait for
        // the answer without losing its first packets, so it starts at once on an idle floor.
        if self.host().is_some() {
            let starts = !participant.signalled && self.talkers.is_empty();
            return Ok(if starts { Decision::Grant } else { Decision::Queue });
        }
        if self.has_room(request) {
            return Ok(Decision::Grant);
        }
        // A plain RTP leg may not cut in: it asks with every packet, and would take the floor
        // straight back.
        if let [talker] = &self.talkers[..]
            && self.policy.has_cut_in()
            && participant.signalled
            && rank.urgency >= talker.request.rank.urgency
        {
            return Ok(Decision::CutIn(talker.request.leg));
        }
        let ahead = self.queue.requests().filter(|other| !rank.preempts(other.rank, &self.policy));
        if self.outranked(rank).count() > ahead.count() {
            return Ok(Decision::Preempt);
        }
        if !(participant.signalled && participant.profile.queueing)
            || self.policy.max_queue == 0
            || self.policy.has_cut_in()
        {
            return Err(DenyCause::FloorTaken);
        }
        // An urgent request enters even a full queue, whose last request is denied instead.
        if !urgent && self.queue.ordinary() >= self.policy.max_queue.into() {
            return Err(DenyCause::QueueFull);
        }
        Ok(Decision::Queue)
    }
}
