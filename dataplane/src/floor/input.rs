//! What participants send: floor messages and media (TS 24.380 6.3.5).

use std::time::Duration;

use super::queue::{Claim, Rank};
use super::timers::{ROGUE_SENDS, Repeat};
use super::{Floor, Outlet, Says, Seat, Urgency};
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::Ssrc;
use crate::wire::floor::{DenyCause, Kind, Location, Message, NOT_QUEUED, Purpose, RevokeCause};

/// Media and floor messages take different paths, so media may trail the end of its burst.
/// For this long that is no offence.
const TAIL: Duration = Duration::from_millis(200);

/// What becomes of a media packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Forward,
    /// Its burst has just ended.
    Late,
    Refused,
}

/// How a request that is not denied goes on.
enum Admission {
    Grant,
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
        let Some(seat) = self.seats.get_mut(&leg).filter(|seat| seat.signalled) else {
            return false;
        };
        let track = message.track_info();
        match message.kind {
            Kind::Request => {
                // A client that asks knows that it has no permission.
                seat.rogue = None;
                let asked = message.priority();
                let claim = Claim {
                    leg,
                    ssrc: message.ssrc,
                    asked,
                    rank: Rank::of(&seat.who, asked),
                    since: arrived,
                    track: track.map(|track| track.as_bytes().into()),
                    location: message.location().filter(|at| *at != Location::NotProvided),
                };
                self.request(now, claim, out);
            }
            Kind::Release => {
                seat.rogue = None;
                if message.ack_required {
                    self.tell(leg, Says::Ack(Kind::Release), track, out);
                }
                if self.talker_is(leg) {
                    self.end_burst(arrived);
                } else {
                    // This is how a client leaves the queue, and how a lost Idle is mended.
                    self.queue.remove(leg);
                    self.tell_state(leg, track, out);
                }
            }
            Kind::QueuePositionRequest => {
                let place = self.queue.find(leg).map(|(at, entry)| (at, entry.claim.rank.priority));
                let (position, priority) = place.unwrap_or((NOT_QUEUED, 0));
                self.tell(leg, Says::Position { position, priority }, track, out);
            }
            Kind::QueuedRequests if message.purpose() == Some(Purpose::CancelRequest) => {
                if message.ack_required {
                    self.tell(leg, Says::Ack(Kind::QueuedRequests), track, out);
                }
                let result = self.cancel_queued(leg, message.queued_users(), out);
                self.tell(leg, Says::CancelResult(result), track, out);
            }
            // This server asks for no Ack, but some clients send them to hold a NAT binding.
            Kind::Ack => {}
            _ => return false,
        }
        self.settle(now, out);
        true
    }

    /// Judges a media packet that `arrived` from `leg`.
    pub(crate) fn handle_media(
        &mut self,
        now: Time,
        arrived: Time,
        leg: LegId,
        ssrc: Ssrc,
        out: &mut impl Outlet,
    ) -> Verdict {
        if !self.talker_is(leg) {
            let Some(seat) = self.seats.get(&leg) else { return Verdict::Refused };
            if self.policy.full_duplex {
                return if seat.who.receive_only { Verdict::Refused } else { Verdict::Forward };
            }
            if seat.signalled {
                return self.media_without_permission(now, arrived, leg, out);
            }
            // Plain RTP asks for the floor by sending.
            let rank = Rank::of(&seat.who, None);
            let claim =
                Claim { leg, ssrc, asked: None, rank, since: arrived, track: None, location: None };
            self.request(now, claim, out);
            self.settle(now, out);
        }
        let Some(talker) = self.talker.as_mut().filter(|talker| talker.claim.leg == leg) else {
            return Verdict::Refused;
        };
        talker.silent_at = Some(now + self.policy.end_of_media);
        talker.granted_repeat = None;
        if talker.stop_at.is_none() && talker.revoked.is_none() {
            talker.stop_at = self.policy.stop_talking.map(|limit| now + limit);
        }
        Verdict::Forward
    }

    fn media_without_permission(
        &mut self,
        now: Time,
        arrived: Time,
        leg: LegId,
        out: &mut impl Outlet,
    ) -> Verdict {
        let Some(seat) = self.seats.get_mut(&leg) else { return Verdict::Refused };
        match seat.ended {
            // It came in before the Release, and was only read after it, from another socket.
            Some(ended) if arrived < ended && !seat.who.receive_only => return Verdict::Forward,
            Some(ended) if arrived < ended + TAIL => return Verdict::Late,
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

    fn request(&mut self, now: Time, claim: Claim, out: &mut impl Outlet) {
        let leg = claim.leg;
        if self.talker_is(leg) {
            return self.tell_talker(now, out);
        }
        if let Some((_, waiting)) = self.queue.find(leg)
            && waiting.claim.rank == claim.rank
        {
            // A repeat keeps its place, and is answered again.
            waiting.told = None;
            return;
        }
        self.queue.remove(leg);
        let Some(seat) = self.seats.get(&leg) else { return };
        match self.admit(now, seat, claim.rank) {
            Ok(Admission::Grant) => {
                let due = claim.since;
                self.grant(now, claim, due, None, out);
            }
            Ok(Admission::Preempt) => self.queue.insert(claim, true),
            Ok(Admission::Queue) => self.queue.insert(claim, false),
            Err(cause) => self.tell(leg, Says::Deny(cause), claim.track(), out),
        }
    }

    /// The checks of 6.3.4.3.3 and 6.3.5.4.4.
    fn admit(&self, now: Time, seat: &Seat, rank: Rank) -> Result<Admission, DenyCause> {
        let urgent = rank.urgency > Urgency::Normal;
        if seat.who.receive_only {
            return Err(DenyCause::ReceiveOnly);
        }
        if self.seats.len() == 1 {
            return Err(DenyCause::Alone);
        }
        if !urgent && seat.held_until.is_some_and(|until| now < until) {
            return Err(DenyCause::RetryAfter);
        }
        let Some(talker) = &self.talker else { return Ok(Admission::Grant) };
        let preempts = |other: &Claim| rank.preempts(other.rank, &self.policy);
        if preempts(&talker.claim) && self.queue.head().is_none_or(|head| preempts(&head.claim)) {
            return Ok(Admission::Preempt);
        }
        if !(seat.signalled && seat.who.queueing) || self.policy.max_queue == 0 {
            return Err(DenyCause::FloorTaken);
        }
        // An urgent request enters a full queue, and the last in it is denied instead.
        if !urgent && self.queue.ordinary() >= self.policy.max_queue.into() {
            return Err(DenyCause::QueueFull);
        }
        Ok(Admission::Queue)
    }
}
