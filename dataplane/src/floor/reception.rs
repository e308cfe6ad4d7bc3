//! Which video streams each participant receives (TS 24.581 6.3.6 and 6.3.7), and the key frames
//! that it needs to start on one.

use std::time::Duration;

use foldhash::HashMap;

use super::{Floor, Outlet, Policy, Role, Service, Urgency};
use crate::ids::LegId;
use crate::time::{Time, earliest};
use crate::wire::Ssrc;
use crate::wire::floor::RevokeCause;

/// A key frame is many times the size of another, so requests for one are merged over this time.
const KEY_FRAME_INTERVAL: Duration = Duration::from_millis(500);
/// T11: how long a stream may have no receiver.
const UNWATCHED: Duration = Duration::from_secs(10);
/// Transmission control has a cause for that, which floor control lacks.
pub(super) const NOBODY_RECEIVES: RevokeCause = RevokeCause::Other;

/// A stream's choices are kept after its end, so that its last packets still go out, and are
/// dropped when the next stream starts.
#[derive(Debug, Default)]
pub(super) struct Reception {
    /// Streams are forwarded unasked.
    pub(super) automatic: bool,
    /// For each participant that has chosen, the transmitters that it asked for or declined.
    choices: HashMap<LegId, Vec<(LegId, bool)>>,
    /// A stream has started since the participants were last tuned.
    pub(super) stale: bool,
}

impl Reception {
    pub(super) fn start(&mut self, transmitter: LegId) {
        self.stale = true;
        self.choices.values_mut().for_each(|choices| choices.retain(|it| it.0 != transmitter));
    }

    pub(super) fn take(&mut self, leg: LegId) -> Vec<(LegId, bool)> {
        self.choices.remove(&leg).unwrap_or_default()
    }

    pub(super) fn bring(&mut self, leg: LegId, choices: Vec<(LegId, bool)>) {
        self.choices.extend((!choices.is_empty()).then_some((leg, choices)));
    }

    fn of(&self, leg: LegId) -> &[(LegId, bool)] {
        self.choices.get(&leg).map_or(&[], Vec::as_slice)
    }
}

/// What a transmitter's receivers ask of it.
#[derive(Debug)]
pub(super) struct KeyFrames {
    /// The SSRC in its video, which need not be the one that it was granted.
    pub(super) stream: Option<Ssrc>,
    wanted: bool,
    not_before: Time,
    /// When it is next checked for having a receiver.
    watched_until: Option<Time>,
}

impl KeyFrames {
    pub(super) fn new(now: Time, policy: &Policy) -> Self {
        let watched_until = (policy.service == Service::Video).then(|| now + UNWATCHED);
        Self { stream: None, wanted: false, not_before: now, watched_until }
    }

    pub(super) fn want(&mut self) {
        self.wanted = true;
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.watched_until
            .and_then(|at| earliest([self.wanted.then_some(self.not_before), Some(at)]))
    }
}

impl Floor {
    fn receives(&self, leg: LegId, transmitter: LegId) -> bool {
        let chosen = self.reception.of(leg).iter().find(|it| it.0 == transmitter);
        leg != transmitter && chosen.map_or_else(|| self.receives_unasked(leg), |it| it.1)
    }

    /// A plain RTP leg cannot ask.
    fn receives_unasked(&self, leg: LegId) -> bool {
        self.reception.automatic || self.seats.get(&leg).is_some_and(|seat| !seat.signalled)
    }

    pub(super) fn tune(&self, leg: LegId, out: &mut impl Outlet) {
        if self.policy.service != Service::Video {
            return;
        }
        let all = self.receives_unasked(leg) && self.reception.of(leg).iter().all(|it| it.1);
        let unasked =
            self.talkers.iter().map(|it| it.claim.leg).filter(|it| self.receives(leg, *it));
        // One that was asked for may be about to arrive from another call.
        let asked = self.reception.of(leg).iter().filter(|it| it.1 && !self.talker_is(it.0));
        out.tune(leg, (!all).then(|| unasked.chain(asked.map(|it| it.0)).collect()));
    }

    pub(super) fn settle_reception(&mut self, now: Time, out: &mut impl Outlet) {
        if self.policy.service != Service::Video {
            return;
        }
        let Policy { automatic_reception, broadcast, .. } = self.policy;
        let automatic = automatic_reception || broadcast || self.urgency() > Urgency::Normal;
        let stale = std::mem::take(&mut self.reception.stale);
        if stale {
            let is_on = |leg| self.talkers.iter().any(|talker| talker.claim.leg == leg);
            self.reception
                .choices
                .values_mut()
                .for_each(|choices| choices.retain(|it| is_on(it.0)));
        }
        if automatic != self.reception.automatic && (automatic || stale) {
            self.reception.automatic = automatic;
            self.seats.keys().for_each(|leg| self.tune(*leg, out));
            self.news |= !self.talkers.is_empty();
            self.talkers.iter_mut().for_each(|it| it.key_frames.wanted |= automatic);
        } else if stale {
            self.reception.choices.keys().for_each(|leg| self.tune(*leg, out));
        }
        for at in 0..self.talkers.len() {
            let KeyFrames { stream, wanted, not_before, .. } = &mut self.talkers[at].key_frames;
            // One that has sent nothing yet starts with a key frame anyway.
            *wanted &= stream.is_some();
            if let Some(stream) = stream.filter(|_| *wanted && *not_before <= now) {
                (*wanted, *not_before) = (false, now + KEY_FRAME_INTERVAL);
                self.ask_for_key_frame(self.talkers[at].claim.leg, stream, out);
            }
        }
    }

    /// Starts or ends one reception. False if the participant has as many streams as allowed.
    pub(super) fn choose(
        &mut self,
        leg: LegId,
        transmitter: LegId,
        wanted: bool,
        out: &mut impl Outlet,
    ) -> bool {
        let others = self.talkers.iter().map(|it| it.claim.leg).filter(|it| *it != transmitter);
        let is_full =
            others.filter(|it| self.receives(leg, *it)).count() >= self.policy.max_streams.into();
        if wanted && is_full && !self.receives(leg, transmitter) {
            return false;
        }
        let choices = self.reception.choices.entry(leg).or_default();
        choices.retain(|it| it.0 != transmitter);
        choices.push((transmitter, wanted));
        self.tune(leg, out);
        self.want_key_frames(leg, |talker, _| talker == transmitter);
        true
    }

    /// Of the streams that `leg` receives, those for which `which` holds, by leg and SSRC.
    pub(super) fn want_key_frames(
        &mut self,
        leg: LegId,
        which: impl Fn(LegId, Option<Ssrc>) -> bool,
    ) {
        for at in 0..self.talkers.len() * usize::from(self.policy.service == Service::Video) {
            let (talker, stream) = (self.talkers[at].claim.leg, self.talkers[at].key_frames.stream);
            self.talkers[at].key_frames.wanted |=
                which(talker, stream) && self.receives(leg, talker);
        }
    }

    /// A PLI or FIR from `leg`. An SSRC that no transmitter has, such as that of a continuous
    /// stream, stands for all. Follow with [`Self::settle`].
    pub(crate) fn handle_key_frame_request(&mut self, leg: LegId, named: Ssrc) {
        let is_known = self.talkers.iter().any(|talker| talker.key_frames.stream == Some(named));
        self.want_key_frames(leg, |_, stream| !is_known || stream == Some(named));
    }

    pub(super) fn expire_unwatched(&mut self, now: Time, leg: LegId, out: &mut impl Outlet) {
        let Some(talker) = self.talker_mut(leg) else { return };
        if let Some(at) = talker.key_frames.watched_until.as_mut().filter(|at| **at <= now) {
            *at = now + UNWATCHED;
            let mut others = self.seats.iter().filter(|it| it.1.who.role != Role::Discreet);
            if !others.any(|(other, _)| self.receives(*other, leg)) {
                self.revoke(now, leg, NOBODY_RECEIVES, self.policy.grace, out);
            }
        }
    }
}
