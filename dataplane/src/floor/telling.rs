//! Who is told what of how the floor stands.

use std::sync::Arc;

use super::notice::{Stream, Talking};
use super::queue::Claim;
use super::timers::Repeat;
use super::{Circle, Floor, IDLE_SENDS, Notice, Outlet, Report, Says, Service, Talker, Urgency};
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::Ssrc;
use crate::wire::floor::{Indicator, Location, TrackInfo};

/// A burst that has ended while others may go on.
#[derive(Debug)]
pub(super) struct Finished {
    leg: LegId,
    how: Ending,
}

#[derive(Debug)]
enum Ending {
    Overriding,
    Overridden,
    /// One of several talkers or transmitters.
    Shared(Arc<str>, Ssrc),
}

impl Floor {
    /// Notes what must be said of the talker at this place, who is about to go.
    pub(super) fn note_end(&mut self, at: usize) {
        let Talker { claim, overriding, announced, .. } = &self.talkers[at];
        let how = match self.seats.get(&claim.leg) {
            _ if !announced => None,
            Some(seat) if self.policy.names_each_talker() => {
                Some(Ending::Shared(seat.who.identity.clone(), claim.ssrc))
            }
            _ if *overriding => Some(Ending::Overriding),
            _ => self.overrider().filter(|it| it.announced).map(|_| Ending::Overridden),
        };
        self.news |= matches!(how, None | Some(Ending::Overridden)) || self.talkers.len() == 1;
        self.finished.extend(how.map(|how| Finished { leg: claim.leg, how }));
    }

    /// Tells everybody, control included, of a new state, and starts or stops its timers.
    pub(super) fn publish(&mut self, now: Time, out: &mut impl Outlet) {
        if let Some(trunks) = &mut self.trunks {
            let is_new = self.talkers.iter().any(|talker| !talker.announced);
            trunks.news |= is_new || self.news || !self.finished.is_empty();
        }
        for Finished { leg, how } in std::mem::take(&mut self.finished) {
            self.announce_end(leg, &how, out);
            out.report(Report::Released(leg));
        }
        let news = std::mem::take(&mut self.news);
        for at in 0..self.talkers.len() {
            let is_new = !std::mem::replace(&mut self.talkers[at].announced, true);
            if news || is_new {
                self.announce_talker(at, is_new, out);
                (self.idle_repeat, self.inactive_at) = (None, None);
            }
        }
        if news && self.talkers.is_empty() {
            self.announce_idle(out);
            self.idle_repeat = Repeat::after_first(now + self.policy.idle_repeat, IDLE_SENDS);
            self.inactive_at = Some(now + self.policy.inactivity);
            out.report(Report::Idle);
        }
    }

    fn announce_talker(&mut self, at: usize, is_new: bool, out: &mut impl Outlet) {
        let Talker { ref claim, overriding, .. } = self.talkers[at];
        let (leg, ssrc, urgency) = (claim.leg, claim.ssrc, claim.rank.urgency);
        if overriding && is_new {
            let idle = self.idle();
            self.announce(Some(leg), Circle::OnlyOverriding, idle, false, out);
        }
        let circle = match self.overrider() {
            Some(_) if overriding => Circle::HearingOverriding,
            Some(_) => Circle::HearingOverridden,
            None => Circle::All,
        };
        self.announce_taken(at, circle, out);
        if let Some((talker, _)) = self.speaker(leg) {
            out.report(Report::Taken { leg, talker, ssrc, urgency, sole: self.talkers.len() == 1 });
        }
    }

    /// 6.3.6.3 for a dual floor, and 6.3.4.4.6 for one of several talkers.
    fn announce_end(&mut self, leg: LegId, how: &Ending, out: &mut impl Outlet) {
        match how {
            Ending::Shared(identity, ssrc) => {
                let says = Says::Ended(Stream { identity, ssrc: *ssrc });
                self.announce(Some(leg), Circle::All, says, false, out);
            }
            Ending::Overriding => {
                let idle = self.idle();
                self.announce(Some(leg), Circle::HearingOverriding, idle, true, out);
                if !self.news && !self.talkers.is_empty() {
                    self.announce_taken(0, Circle::OnlyOverriding, out);
                }
            }
            Ending::Overridden => {
                let (idle, left) = (self.idle(), self.talkers.first().map(|it| it.claim.leg));
                self.announce(left, Circle::HearingOverridden, idle, false, out);
            }
        }
        // It has been told nothing of the others since it began to talk.
        if !self.news && self.policy.service == Service::Ptt && !self.talker_is(leg) {
            self.tell_state(leg, None, out);
        }
    }

    fn idle(&mut self) -> Says<'static> {
        self.sequence = self.sequence.wrapping_add(1);
        Says::Idle { sequence: self.sequence }
    }

    pub(super) fn announce_idle(&mut self, out: &mut impl Outlet) {
        let idle = self.idle();
        self.announce(None, Circle::All, idle, false, out);
    }

    fn announce_taken(&mut self, at: usize, to: Circle, out: &mut impl Outlet) {
        self.sequence = self.sequence.wrapping_add(1);
        let (talker, all) = (&self.talkers[at], self.all_talking());
        if let Some(taken) = self.taken(talker, &all) {
            self.announce(Some(talker.claim.leg), to, taken, talker.overriding, out);
        }
    }

    fn announce(
        &self,
        except: Option<LegId>,
        to: Circle,
        says: Says<'_>,
        dual: bool,
        out: &mut impl Outlet,
    ) {
        let mut notice = self.notice(says, self.urgency(), true, dual);
        notice.whole = to == Circle::All && !self.policy.names_each_talker();
        out.announce(except, to, notice);
    }

    pub(super) fn talking(&self, claim: &Claim) -> Option<Talking<'_>> {
        let who = &self.seats.get(&claim.leg)?.who;
        // TS 23.379 10.6.2.7: the location is shown only where the talker's privacy allows.
        let location = who.location.map(|known| claim.location.unwrap_or(known));
        Some(Talking {
            stream: Stream { identity: &who.identity, ssrc: claim.ssrc },
            alias: who.alias.as_deref(),
            location: location.filter(|location| *location != Location::NotProvided),
        })
    }

    /// The lists of a multi-talker call's Taken.
    fn all_talking(&self) -> Vec<Talking<'_>> {
        let listed = self.talkers.iter().filter(|_| self.policy.talkers() > 1);
        listed.filter_map(|talker| self.talking(&talker.claim)).collect()
    }

    fn taken<'a>(&'a self, talker: &Talker, all: &'a [Talking<'a>]) -> Option<Says<'a>> {
        let (sequence, manual) = (self.sequence, !self.reception.automatic);
        Some(Says::Taken { sequence, talker: self.talking(&talker.claim)?, all, manual })
    }

    /// Idle, or Taken for each talker that `to` hears.
    pub(super) fn tell_state(
        &mut self,
        to: LegId,
        track: Option<TrackInfo<'_>>,
        out: &mut impl Outlet,
    ) {
        if self.talkers.is_empty() {
            let idle = self.idle();
            return self.tell(to, idle, track, out);
        }
        let hears = self.seats.get(&to).map(|seat| seat.who.hears).unwrap_or_default();
        for at in 0..self.talkers.len() {
            let talker = &self.talkers[at];
            let circle = if talker.overriding {
                Circle::HearingOverriding
            } else {
                Circle::HearingOverridden
            };
            // In a multi-talker call, one Taken lists them all.
            let is_listed =
                self.policy.service == Service::Ptt && self.policy.talkers() > 1 && at > 0;
            if !is_listed && (self.overrider().is_none() || circle.includes(hears)) {
                self.sequence = self.sequence.wrapping_add(1);
                let all = self.all_talking();
                let taken = self.taken(talker, &all).into_iter();
                taken.for_each(|says| self.reply(to, says, track, talker.overriding, out));
            }
        }
    }

    /// Granted with the time that is left, or Revoke.
    pub(super) fn tell_talker(&self, now: Time, leg: LegId, out: &mut impl Outlet) {
        let Some(Talker { claim, stop_at, revoked, overriding, .. }) = self.talker(leg) else {
            return;
        };
        let left = stop_at.map(|at| at.since(now)).or(self.policy.stop_talking);
        let seconds = left.and_then(|left| left.as_millis().div_ceil(1000).try_into().ok());
        let granted = Says::Granted {
            seconds: seconds.unwrap_or(u16::MAX),
            ssrc: claim.ssrc,
            priority: claim.rank.priority,
        };
        let says = revoked.map_or(granted, |revoked| Says::Revoke(revoked.cause));
        self.reply(leg, says, claim.track(), *overriding, out);
    }

    /// Sends Queue Position Info to everyone whose place is not the one they last heard.
    pub(super) fn tell_positions(&mut self, out: &mut impl Outlet) {
        let mut queue = std::mem::take(&mut self.queue);
        for (position, waiting) in queue.positions() {
            let claim = &waiting.claim;
            if waiting.told.replace(position) != Some(position)
                && self.seats.get(&claim.leg).is_some_and(|seat| seat.who.queueing)
            {
                let says = Says::Position { position, priority: claim.rank.priority };
                self.tell(claim.leg, says, claim.track(), out);
            }
        }
        self.queue = queue;
    }

    pub(super) fn tell(
        &self,
        to: LegId,
        says: Says<'_>,
        track: Option<TrackInfo<'_>>,
        out: &mut impl Outlet,
    ) {
        self.reply(to, says, track, false, out);
    }

    fn reply(
        &self,
        to: LegId,
        says: Says<'_>,
        track: Option<TrackInfo<'_>>,
        dual: bool,
        out: &mut impl Outlet,
    ) {
        let Some(seat) = self.seats.get(&to).filter(|seat| seat.signalled) else { return };
        let reason = match says {
            Says::Revoke(_) if self.host().is_some() => self.trunks.as_ref().map(|it| it.reason),
            Says::Revoke(_) => self.queue.head().map(|head| head.claim.rank.urgency),
            Says::Deny(_) | Says::Position { .. } => Some(seat.who.urgency),
            _ => None,
        };
        let urgency = self.urgency().max(reason.unwrap_or_default());
        let notice = Notice { track, ..self.notice(says, urgency, seat.who.queueing, dual) };
        match self.trunk_of(to) {
            Some(trunk) => self.reply_to_guest((trunk, to), notice, out),
            None => out.reply(to, notice),
        }
    }

    fn notice<'a>(
        &self,
        says: Says<'a>,
        urgency: Urgency,
        queueing: bool,
        dual: bool,
    ) -> Notice<'a> {
        let policy = &self.policy;
        let kind = match urgency {
            Urgency::Normal if policy.broadcast => Indicator::BROADCAST,
            _ => urgency.indicator(),
        };
        let flags = [
            (queueing && policy.max_queue > 0, Indicator::QUEUEING),
            (policy.broadcast, Indicator::BROADCAST),
            (policy.temporary, Indicator::TEMPORARY_GROUP),
            (dual, Indicator::DUAL_FLOOR),
            (policy.talkers() > 1, Indicator::MULTI_TALKER),
        ];
        let indicator = flags.into_iter().filter(|it| it.0).fold(kind, |bits, it| bits | it.1);
        Notice { says, indicator, track: None, service: policy.service, whole: false }
    }
}
