//! Towards the host, for a floor that follows one. Its queue is only a copy (TS 24.380 6.5.4).

use std::time::Duration;

use super::super::queue::{Claim, Rank};
use super::super::timers::Repeat;
use super::super::{Floor, GRANTED_SENDS, Outlet, Policy, Says};
use super::{Relayed, described, guest, has, indicator, is_behind, reference, urgency, write};
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::Ssrc;
use crate::wire::floor::{self, DenyCause, Field, Indicator, Kind, Message, Purpose, RevokeCause};
use crate::wire::trunk::{Frame, Load};

/// A state whose number is less than this far behind, in microseconds, was overtaken. One that is
/// further behind comes from a host that has started anew.
const OVERTAKEN: u32 = 2_000_000;
const MOST_ERRANDS: usize = 16;

impl Floor {
    /// The requests that came from this side of the host's trunk, the granted first.
    fn own_claims(&self, host: LegId) -> impl Iterator<Item = &Claim> {
        let all = self.talkers.iter().map(|talker| &talker.claim).chain(self.queue.claims());
        all.filter(move |claim| !is_behind(claim.leg, host))
    }

    /// In place of arbitration: tells the host of each request that is new, changed or gone.
    pub(in crate::floor) fn follow(&mut self, now: Time, host: LegId, out: &mut impl Outlet) {
        let Some(trunks) = &mut self.trunks else { return };
        let (mut relayed, mut is_new) = (std::mem::take(&mut trunks.relayed), false);
        let is_gone =
            |it: &mut Relayed| self.own_claims(host).all(|own| own.reference != it.reference);
        relayed.extract_if(.., is_gone).for_each(|it| self.withdraw(host, it.reference, out));
        for claim in self.own_claims(host) {
            let Claim { reference, rank, .. } = *claim;
            match relayed.iter_mut().find(|it| it.reference == reference) {
                Some(known) if known.rank == rank => continue,
                Some(known) => known.rank = rank,
                None => relayed.push(Relayed { reference, rank, granted: false }),
            }
            is_new |= self.queue.told(claim.leg).is_none();
            self.relay(host, Kind::Request, claim, &[], out);
        }
        if let Some(trunks) = &mut self.trunks {
            trunks.relayed = relayed;
            if is_new {
                trunks.hurry(now);
            }
        }
    }

    fn relay(
        &self,
        host: LegId,
        kind: Kind,
        claim: &Claim,
        more: &[Option<Field<'_>>],
        out: &mut impl Outlet,
    ) {
        let Some(seat) = self.seats.get(&claim.leg) else { return };
        let ((identity, who), mut body) = (self.describe(claim, usize::MAX), Vec::new());
        let sharing = seat.who.multi_talker.then_some(Indicator::MULTI_TALKER);
        let own = [Some(Field::UserId(identity)), indicator(claim.rank.urgency, sharing)];
        let track = (claim.reference, seat.signalled && seat.who.queueing);
        write(&mut body, (kind, claim.ssrc), track, &[&own, &who[..], more].concat());
        let urgency = self.urgency().max(claim.rank.urgency);
        out.relay(host, Frame { load: Load::Floor, urgency, number: 0, body: &body });
    }

    fn withdraw(&self, host: LegId, reference: u32, out: &mut impl Outlet) {
        let mut body = Vec::new();
        write(&mut body, (Kind::Release, Ssrc(0)), (reference, false), &[]);
        self.send(host, Load::Floor, 0, &body, out);
    }

    pub(super) fn ask_for_state(&self, host: LegId, out: &mut impl Outlet) {
        let mut body = Vec::new();
        floor::encode(&mut body, Kind::QueuePositionRequest, false, Ssrc(0), []);
        self.send(host, Load::Floor, 0, &body, out);
    }

    /// Passes on what a dispatcher asks, since only the host can do it. False if there is no host.
    pub(in crate::floor) fn relay_errand(
        &mut self,
        by: LegId,
        kind: Kind,
        fields: &[Option<Field<'_>>],
        out: &mut impl Outlet,
    ) -> bool {
        let Some((host, seat)) = self.host().zip(self.seats.get(&by)) else { return false };
        let (rank, reference) = (Rank::of(&seat.who, None), self.next_reference());
        self.relay(
            host,
            kind,
            &Claim::new(by, Ssrc(0), rank, Time::default(), reference),
            fields,
            out,
        );
        let errands = &mut self.trunks.get_or_insert_default().errands;
        errands.drain(..errands.len().saturating_sub(MOST_ERRANDS));
        errands.push((reference, by));
        true
    }

    /// An answer to one request.
    pub(super) fn hear_host(
        &mut self,
        now: Time,
        message: &Message<'_>,
        out: &mut impl Outlet,
    ) -> Option<()> {
        let (host, reference, trunks) = (self.host()?, reference(message)?, self.trunks.as_mut()?);
        if message.purpose() == Some(Purpose::CancelResult) {
            let (_, by) = trunks.errands.extract_if(.., |it| it.0 == reference).next()?;
            self.tell(by, Says::CancelResult(message.cancel_result()?), None, out);
            return Some(());
        }
        let is_granted = trunks.relayed.iter().any(|it| it.reference == reference && it.granted);
        let Some(claim) = self.own_claims(host).find(|it| it.reference == reference).cloned()
        else {
            // The Release was lost.
            return (message.kind != Kind::Deny).then(|| self.withdraw(host, reference, out));
        };
        let leg = claim.leg;
        self.trunks.as_mut()?.reason = urgency(message);
        match message.kind {
            Kind::Revoke if self.talker_is(leg) => {
                let cause = RevokeCause::from_code(message.cause()?);
                self.revoke(now, leg, cause, self.policy.grace, out);
            }
            _ if is_granted => {}
            // It talked before there was a host, or in another call, and somebody else does here.
            _ if self.talker_is(leg) => {
                self.revoke(now, leg, RevokeCause::Preempted, Duration::ZERO, out);
                self.ask_for_state(host, out);
            }
            Kind::QueuePositionInfo => {
                let (position, priority) = message.queue_info()?;
                if self.queue.find(leg)?.1.told.replace(position) != Some(position) {
                    self.tell(leg, Says::Position { position, priority }, claim.track(), out);
                }
            }
            kind => {
                let says = match kind {
                    Kind::Deny => Says::Deny(DenyCause::from_code(message.cause()?)),
                    Kind::QueuedRequests => Says::Cancelled,
                    _ => Says::Deny(DenyCause::FloorTaken),
                };
                self.queue.remove(leg);
                self.tell(leg, says, claim.track(), out);
            }
        }
        self.trunks.as_mut()?.reason = Default::default();
        Some(())
    }

    /// Makes the talkers those that the host names.
    pub(super) fn adopt_state(
        &mut self,
        now: Time,
        host: LegId,
        frame: &Frame<'_>,
        out: &mut impl Outlet,
    ) -> Option<()> {
        let heard = &mut self.trunks.as_mut()?.heard;
        if heard.is_some_and(|last| last.wrapping_sub(frame.number) < OVERTAKEN) {
            return None;
        }
        *heard = Some(frame.number);
        let mut named = Vec::new();
        for message in floor::messages(frame.body).flatten().take(Policy::MAX_TALKERS.into()) {
            let Some(reference) = reference(&message) else { continue };
            let own = self.own_claims(host).find(|it| it.reference == reference);
            match (message.kind, own.map(|it| it.leg)) {
                (Kind::Granted, Some(leg)) => named.push((leg, message)),
                (Kind::Granted, None) => self.withdraw(host, reference, out),
                _ => named.push((guest(host, reference), message)),
            }
        }
        let others = self.talkers.iter().map(|it| &it.claim);
        let others = others.filter(|it| named.iter().all(|(leg, _)| *leg != it.leg));
        let others = Vec::from_iter(others.map(|it| (it.leg, it.reference)));
        let relayed = &self.trunks.as_ref()?.relayed;
        let is_unheard = |&(leg, reference): &(LegId, u32)| {
            !is_behind(leg, host)
                && !relayed.iter().any(|it| it.reference == reference && it.granted)
        };
        // The host has yet to answer for one who was talking already.
        if others.iter().any(is_unheard) {
            return Some(());
        }
        for (leg, _) in others {
            self.revoke(now, leg, RevokeCause::Preempted, Duration::ZERO, out);
        }
        named.iter().for_each(|(leg, it)| _ = self.adopt_talker(now, host, *leg, it, out));
        Some(())
    }

    fn adopt_talker(
        &mut self,
        now: Time,
        host: LegId,
        leg: LegId,
        message: &Message<'_>,
        out: &mut impl Outlet,
    ) -> Option<()> {
        if is_behind(leg, host) {
            let who = described(message.granted_party()?.into(), message);
            if self.talker_is(leg) {
                self.seat(now, leg, who, false, out);
                self.talker_mut(leg)?.silent_at = Some(now + self.policy.end_of_media);
            } else {
                let rank = Rank::of(&who, None);
                let claim = Claim::new(leg, message.ssrc, rank, now, self.next_reference());
                self.seat_guest(leg, who, false);
                self.grant(now, claim, now, None, out);
            }
        } else if let Some(waiting) = self.queue.remove(leg) {
            let repeat = Repeat::after_first(now + self.policy.granted_repeat, GRANTED_SENDS);
            let due = waiting.told.map_or(waiting.claim.since, |_| now);
            self.grant(now, waiting.claim, due, waiting.told.and(repeat), out);
        }
        let talker = self.talker_mut(leg)?;
        talker.overriding = has(message, Indicator::DUAL_FLOOR);
        let (reference, rank) = (talker.claim.reference, talker.claim.rank);
        if !is_behind(leg, host) {
            let relayed = &mut self.trunks.as_mut()?.relayed;
            let told = relayed.extract_if(.., |it| it.reference == reference).next();
            relayed.push(Relayed {
                reference,
                rank: told.map_or(rank, |it| it.rank),
                granted: true,
            });
        }
        Some(())
    }
}
