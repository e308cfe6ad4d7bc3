//! The floor participant of one leg (TS 24.380 clause 6.2.4). It has no socket and no clock.

#[cfg(test)]
mod tests;

use std::time::Duration;

use mcx_control::model::Position;
use mcx_dataplane::Urgency;
use mcx_dataplane::wire::Ssrc;
use mcx_dataplane::wire::floor::{
    self, DenyCause, Field, Indicator, Kind, Message, NOT_QUEUED, POSITION_UNKNOWN, Purpose,
    RevokeCause, Source,
};

/// T100 and T101 after the first send. They double with each further one.
const REPEAT: Duration = Duration::from_millis(500);
/// C100 and C101.
const SENDS: u8 = 3;

/// A change of a leg's floor, as its user would notice it. Repeats are left out.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Floor {
    /// Nobody talks.
    Idle,
    /// Somebody else talks.
    Taken(Talker),
    /// One of several talkers has finished. It has no user if it overrode another in a dual floor.
    #[non_exhaustive]
    Finished {
        /// Their MC service ID.
        user: Option<String>,
    },
    /// This leg may talk.
    #[non_exhaustive]
    Granted {
        /// For how long at most.
        limit: Option<Duration>,
    },
    /// Its request waits.
    #[non_exhaustive]
    Queued {
        /// 1 is the head of the queue.
        position: Option<u8>,
    },
    /// Its request was refused.
    Denied(DenyCause),
    /// It must stop talking. The client has already released the floor.
    Revoked(RevokeCause),
    /// Its request was taken out of the queue.
    Cancelled,
    /// Its request was sent three times, and never answered.
    Unanswered,
}

/// Who holds a floor.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Talker {
    /// Their MC service ID.
    pub user: Option<String>,
    /// Their functional alias.
    pub alias: Option<String>,
    /// Whether this is an emergency.
    pub urgency: Urgency,
    /// Where they are, if they allow that to be shown.
    pub location: Option<Position>,
    /// The SSRC of their RTP.
    pub ssrc: Option<u32>,
}

impl Talker {
    fn of(taken: &Message<'_>) -> Self {
        let urgency = match taken.indicator().unwrap_or_default() {
            bits if bits.contains(Indicator::EMERGENCY) => Urgency::Emergency,
            bits if bits.contains(Indicator::IMMINENT_PERIL) => Urgency::ImminentPeril,
            _ => Urgency::Normal,
        };
        let location = taken.location().and_then(floor::Location::degrees).map(|degrees| {
            let mut at = Position::default();
            (at.latitude, at.longitude) = degrees;
            at
        });
        Self {
            user: taken.granted_party().map(Into::into),
            alias: taken.functional_alias().map(Into::into),
            urgency,
            location,
            ssrc: taken.audio_ssrc().map(|ssrc| ssrc.0),
        }
    }
}

/// What a participant acts on.
pub(super) trait Outlet {
    fn send(&mut self, message: &[u8]);
    fn report(&mut self, change: Floor);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Listening,
    /// A Request or a Release has been `sent` so many times, and waits for its answer.
    Pending {
        kind: Kind,
        sent: u8,
        repeat_at: Duration,
    },
    Queued {
        position: u8,
    },
    Talking,
}

pub(super) struct Participant {
    ssrc: Ssrc,
    state: State,
    /// Its grant was the overriding half of a dual floor.
    overrides: bool,
    /// The Idle or Taken that was reported last.
    shown: Option<Floor>,
}

impl Participant {
    pub(super) fn new(ssrc: Ssrc) -> Self {
        Self { ssrc, state: State::Listening, overrides: false, shown: None }
    }

    pub(super) fn holds_floor(&self) -> bool {
        self.state == State::Talking
    }

    /// When [`on_time`](Self::on_time) next has something to do.
    pub(super) fn deadline(&self) -> Option<Duration> {
        if let State::Pending { repeat_at, .. } = self.state { Some(repeat_at) } else { None }
    }

    pub(super) fn is_pressed(&self) -> bool {
        !matches!(self.state, State::Listening | State::Pending { kind: Kind::Release, .. })
    }

    pub(super) fn press(&mut self, now: Duration, out: &mut impl Outlet) {
        if !self.is_pressed() {
            self.ask(Kind::Request, 0, now, out);
        }
    }

    pub(super) fn release(&mut self, now: Duration, out: &mut impl Outlet) {
        if self.is_pressed() {
            self.ask(Kind::Release, 0, now, out);
        }
    }

    pub(super) fn on_time(&mut self, now: Duration, out: &mut impl Outlet) {
        match self.state {
            State::Pending { repeat_at, .. } if now < repeat_at => {}
            State::Pending { kind, sent: sent @ ..SENDS, .. } => self.ask(kind, sent, now, out),
            State::Pending { kind: Kind::Request, .. } => self.give_up(Floor::Unanswered, out),
            State::Pending { .. } => self.state = State::Listening,
            _ => {}
        }
    }

    pub(super) fn on_message(
        &mut self,
        now: Duration,
        message: &Message<'_>,
        out: &mut impl Outlet,
    ) {
        if message.ack_required {
            let fields =
                [Field::Source(Source::Client), Field::MessageType(message.kind.subtype())];
            self.send(Kind::Ack, &fields, out);
        }
        let waiting = self.is_pressed() && !self.holds_floor();
        let cause = message.cause().unwrap_or_default();
        let is_dual = message.indicator().is_some_and(|it| it.contains(Indicator::DUAL_FLOOR));
        let is_listed = || message.ssrcs().is_some_and(|all| all.iter().any(|it| it == self.ssrc));
        match (message.kind, self.state) {
            (Kind::ReleaseMultiTalker, _) | (Kind::Idle, _)
                if is_dual || message.kind != Kind::Idle =>
            {
                self.shown = None;
                out.report(Floor::Finished { user: message.user_id().map(Into::into) });
            }
            // Another talks beside it.
            (Kind::Taken, State::Talking) if is_dual || self.overrides || is_listed() => {
                out.report(Floor::Taken(Talker::of(message)));
            }
            (Kind::Idle, _) => self.show(Floor::Idle, out),
            (Kind::Taken, _) if message.audio_ssrc() != Some(self.ssrc) => {
                self.show(Floor::Taken(Talker::of(message)), out);
            }
            (Kind::Granted, _) if waiting => {
                (self.state, self.overrides, self.shown) = (State::Talking, is_dual, None);
                let seconds = message.duration().filter(|seconds| (1..u16::MAX).contains(seconds));
                out.report(Floor::Granted {
                    limit: seconds.map(|it| Duration::from_secs(it.into())),
                });
            }
            // Nobody is at the key any more, and the others should not have to wait for T1.
            (Kind::Granted | Kind::Revoke, State::Listening) => {
                self.ask(Kind::Release, 0, now, out)
            }
            (Kind::Revoke, State::Talking) => {
                self.ask(Kind::Release, 0, now, out);
                out.report(Floor::Revoked(RevokeCause::from_code(cause)));
            }
            (Kind::Deny, _) if waiting => {
                self.give_up(Floor::Denied(DenyCause::from_code(cause)), out);
            }
            (Kind::QueuePositionInfo, _) if waiting => match message.queue_info() {
                Some((NOT_QUEUED, _)) => self.give_up(Floor::Cancelled, out),
                Some((position, _)) if self.state != (State::Queued { position }) => {
                    self.state = State::Queued { position };
                    let position = (position != POSITION_UNKNOWN).then_some(position);
                    out.report(Floor::Queued { position });
                }
                _ => {}
            },
            (Kind::QueuedRequests, _)
                if waiting && message.purpose() == Some(Purpose::CancelNotification) =>
            {
                self.give_up(Floor::Cancelled, out);
            }
            (Kind::Ack, State::Pending { kind: Kind::Release, .. }) => {
                self.state = State::Listening
            }
            _ => {}
        }
    }

    fn show(&mut self, floor: Floor, out: &mut impl Outlet) {
        match self.state {
            // It may have crossed the Request.
            State::Pending { kind: Kind::Request, .. } => {}
            State::Queued { .. } if floor != Floor::Idle => {}
            _ => self.state = State::Listening,
        }
        if self.shown.as_ref() != Some(&floor) {
            out.report(self.shown.insert(floor).clone());
        }
    }

    fn give_up(&mut self, why: Floor, out: &mut impl Outlet) {
        self.state = State::Listening;
        out.report(why);
    }

    fn ask(&mut self, kind: Kind, sent: u8, now: Duration, out: &mut impl Outlet) {
        self.send(kind, &[], out);
        self.state = State::Pending { kind, sent: sent + 1, repeat_at: now + REPEAT * (1 << sent) };
    }

    /// Asks for an Ack wherever the message has that form, which here is the Release.
    fn send(&self, kind: Kind, fields: &[Field<'_>], out: &mut impl Outlet) {
        let mut message = Vec::new();
        floor::encode(&mut message, kind, true, self.ssrc, fields.iter().copied());
        out.send(&message);
    }
}
