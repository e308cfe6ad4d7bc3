//! Participants who join, change, leave, or move between floors when groups are regrouped.

use std::time::Duration;

use super::queue::{Claim, Rank, Waiting};
use super::{Floor, Outlet, Participant, Role, Says, Seat, Talker};
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::Ssrc;
use crate::wire::floor::{DenyCause, RevokeCause};

/// All that a floor knew of a participant, on its way to another floor.
#[derive(Debug)]
pub(crate) struct Standing {
    seat: Box<Seat>,
    talker: Option<Talker>,
    waiting: Option<Waiting>,
    sequence: u16,
    /// The video streams that it asked for or declined.
    choices: Vec<(LegId, bool)>,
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
            self.add_seat(now, leg, Seat::new(who, signalled), out);
            self.tune(leg, out);
            self.want_key_frames(leg, |_, _| true);
            return self.tell_state(leg, None, out);
        };
        let has_news = !std::mem::replace(&mut seat.signalled, signalled) && signalled;
        let before = std::mem::replace(&mut seat.who, who);
        let who = &seat.who;
        let barred = who.receive_only;
        if let Some(Talker { claim, .. }) = self.talkers.iter_mut().find(|it| it.claim.leg == leg) {
            claim.rank = Rank::of(who, claim.asked);
            self.news |= who.urgency != before.urgency || who.alias != before.alias;
            if barred {
                self.revoke(now, leg, RevokeCause::NoPermission, Duration::ZERO, out);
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
        self.tune(leg, out);
        // As plain RTP it could be told nothing.
        if has_news && self.talker_is(leg) {
            self.tell_talker(now, leg, out);
        } else if has_news {
            self.tell_state(leg, None, out);
        }
    }

    fn add_seat(&mut self, now: Time, leg: LegId, seat: Box<Seat>, out: &mut impl Outlet) {
        let role = seat.who.role;
        self.seats.insert(leg, seat);
        self.hidden += u32::from(role == Role::Discreet);
        self.connect(now, leg, role, out);
    }

    /// Seats one who held the floor before a restart, and grants it again. Follow with [`Self::seat`].
    pub(crate) fn resume(
        &mut self,
        now: Time,
        leg: LegId,
        ssrc: Ssrc,
        who: &Participant,
        out: &mut impl Outlet,
    ) {
        if !self.seats.contains_key(&leg) && !who.receive_only && !self.policy.full_duplex {
            let claim = Claim::new(leg, ssrc, Rank::of(who, None), now, self.next_reference());
            self.add_seat(now, leg, Seat::new(who.clone(), false), out);
            self.grant(now, claim, now, None, out);
        }
    }

    /// Tells a listener how the floor stands, since its bearer may have failed before it said so.
    pub(crate) fn remind(&mut self, leg: LegId, out: &mut impl Outlet) {
        self.want_key_frames(leg, |_, _| true);
        if !self.talker_is(leg) && self.queue.find(leg).is_none() {
            self.tell_state(leg, None, out);
        }
    }

    /// Takes a participant out. Follow with [`Self::settle`], once for all who leave together,
    /// so that none of them is granted the floor on its way out.
    pub(crate) fn unseat(&mut self, leg: LegId) -> Option<Standing> {
        self.disconnect(leg);
        let (talker, waiting) = (self.take_talker(leg), self.queue.remove(leg));
        let (seat, choices) = (self.seats.remove(&leg)?, self.reception.take(leg));
        self.hidden -= u32::from(seat.who.role == Role::Discreet);
        Some(Standing { seat, talker, waiting, sequence: self.sequence, choices })
    }

    /// Seats a participant who comes from another floor, with its burst or its place in the queue.
    /// Of too many talkers the higher ranks, else the earlier, go on.
    /// Follow with [`Self::settle`].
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
        let last_burst = if cut_off { Some((now, now)) } else { from.seat.last_burst };
        self.add_seat(now, leg, Box::new(Seat { rogue: None, last_burst, ..*from.seat }), out);
        self.reception.bring(leg, from.choices);
        self.want_key_frames(leg, |_, _| true);
        self.news = true;
        let reference = self.next_reference();
        if let Some(waiting) = from.waiting {
            self.queue.insert(Claim { reference, ..waiting.claim }, waiting.preempting);
        }
        let Some(mut talker) = from.talker else { return };
        // One who may not talk here, as under a broadcast, must not unseat one who may.
        if cut_off {
            return self.tell(leg, Says::Revoke(RevokeCause::Preempted), talker.claim.track(), out);
        }
        (talker.claim.rank, talker.claim.reference) =
            (Rank::of(who, talker.claim.asked), reference);
        talker.key_frames.want();
        self.talkers.push(Talker { announced: false, overriding: false, ..talker });
        self.reception.stale = true;
        self.cut_excess(now, out);
    }
}
