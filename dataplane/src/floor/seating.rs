//! Participants who join, change, leave, or move between floors when groups are regrouped.

use std::time::Duration;

use super::queue::{Rank, Waiting};
use super::{Floor, Outlet, Participant, Says, Seat, Talker};
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::floor::{DenyCause, RevokeCause};

/// All that a floor knew of a participant, on its way to another floor.
#[derive(Debug)]
pub(crate) struct Standing {
    seat: Box<Seat>,
    talker: Option<Talker>,
    waiting: Option<Waiting>,
    sequence: u16,
}

impl Floor {
    /// Seats a participant and tells it how the floor stands, or changes one who is seated.
    /// Follow with [`Self::settle`].
    pub(crate) fn seat(
        &mut self,
        now: Time,
        leg: LegId,
        who: Participant,
        signalled: bool,
        out: &mut impl Outlet,
    ) {
        let signalled = signalled && !self.policy.full_duplex;
        let Some(seat) = self.seats.get_mut(&leg) else {
            let seat = Seat { who, signalled, ended: None, held_until: None, rogue: None };
            self.seats.insert(leg, Box::new(seat));
            return self.tell_state(leg, None, out);
        };
        let has_news = !std::mem::replace(&mut seat.signalled, signalled) && signalled;
        let before = std::mem::replace(&mut seat.who, who);
        let who = &seat.who;
        let barred = who.receive_only;
        if let Some(Talker { claim, .. }) = self.talker.as_mut().filter(|it| it.claim.leg == leg) {
            claim.rank = Rank::of(who, claim.asked);
            self.news |= who.urgency != before.urgency || who.alias != before.alias;
            if barred {
                self.revoke(now, RevokeCause::NoPermission, Duration::ZERO, out);
            }
        } else if let Some((_, waiting)) = self.queue.find(leg) {
            let rank = Rank::of(who, waiting.claim.asked);
            if (barred || rank != waiting.claim.rank)
                && let Some(Waiting { mut claim, preempting, .. }) = self.queue.remove(leg)
            {
                claim.rank = rank;
                if barred {
                    self.tell(leg, Says::Deny(DenyCause::ReceiveOnly), claim.track(), out);
                } else {
                    self.queue.insert(claim, preempting);
                }
            }
        }
        // As plain RTP it could be told nothing.
        if has_news && self.talker_is(leg) {
            self.tell_talker(now, out);
        } else if has_news {
            self.tell_state(leg, None, out);
        }
    }

    /// Tells a listener how the floor stands, since its bearer may have failed before it said so.
    pub(crate) fn remind(&mut self, leg: LegId, out: &mut impl Outlet) {
        if !self.talker_is(leg) && self.queue.find(leg).is_none() {
            self.tell_state(leg, None, out);
        }
    }

    /// Takes a participant out. Follow with [`Self::settle`], once for all who leave together,
    /// so that none of them is granted the floor on its way out.
    pub(crate) fn unseat(&mut self, leg: LegId) -> Option<Standing> {
        let seat = self.seats.remove(&leg)?;
        let talker = self.talker.take_if(|talker| talker.claim.leg == leg);
        self.news |= talker.is_some();
        Some(Standing { seat, talker, waiting: self.queue.remove(leg), sequence: self.sequence })
    }

    /// Seats a participant who comes from another floor, with its burst or its place in the queue.
    /// Of two talkers the higher rank, else the earlier, goes on. Follow with [`Self::settle`].
    pub(crate) fn reseat(
        &mut self,
        now: Time,
        leg: LegId,
        from: Standing,
        who: &Participant,
        out: &mut impl Outlet,
    ) {
        // Clients drop sequence numbers that run backwards, so carry on from the one ahead.
        if self.seats.is_empty() || from.sequence.wrapping_sub(self.sequence).cast_signed() > 0 {
            self.sequence = from.sequence;
        }
        let cut_off = who.receive_only && from.talker.is_some();
        let ended = if cut_off { Some(now) } else { from.seat.ended };
        self.seats.insert(leg, Box::new(Seat { rogue: None, ended, ..*from.seat }));
        self.news = true;
        if let Some(waiting) = from.waiting {
            self.queue.insert(waiting.claim, waiting.preempting);
        }
        let Some(mut winner) = from.talker else { return };
        // One who may not talk here, as under a broadcast, must not unseat one who may.
        if cut_off {
            return self.tell(leg, Says::Revoke(RevokeCause::Preempted), winner.claim.track(), out);
        }
        winner.claim.rank = Rank::of(who, winner.claim.asked);
        if let Some(loser) = &mut self.talker {
            // One who is being revoked would only take the other down with it.
            let order = |talker: &Talker| (talker.revoked.is_some(), talker.claim.precedence());
            if order(loser) <= order(&winner) {
                std::mem::swap(loser, &mut winner);
            }
            // No grace: two talkers must never be heard at once.
            self.revoke(now, RevokeCause::Preempted, Duration::ZERO, out);
        }
        self.talker = Some(winner);
    }
}
