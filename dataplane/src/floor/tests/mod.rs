//! A floor on simulated time. What it says is encoded, decoded again and written as a transcript.
//!
//! `2:deny(1)` is Deny with cause 1 to leg 2, `*:taken(1)` names leg 1 to everybody else, and
//! `@4000` is the time in milliseconds of what follows.

mod arbitration;
mod properties;
mod seating;
mod several;
mod timers;
mod trunks;
mod video;

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Circle, Floor, Notice, Outlet, Participant, Policy, Report, Urgency, Verdict};
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::Ssrc;
use crate::wire::floor::{self, Field, Kind, Message};
use crate::wire::trunk::Frame;

const MS: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq)]
enum To {
    Leg(u64),
    AllBut(Option<u64>),
    Circle(Circle),
}

#[derive(Default)]
struct Post {
    sent: Vec<(Time, To, Vec<u8>)>,
    reports: Vec<Report>,
    tuned: BTreeMap<u64, Option<Vec<u64>>>,
    /// When in milliseconds, and of whom.
    key_frames: Vec<(u64, u64)>,
    frames: Vec<(LegId, Vec<u8>)>,
    now: Time,
}

impl Post {
    fn send(&mut self, to: To, notice: Notice<'_>) {
        let mut bytes = Vec::new();
        notice.encode(&mut bytes, Ssrc(0), true);
        self.sent.push((self.now, to, bytes));
    }
}

impl Outlet for Post {
    fn reply(&mut self, to: LegId, notice: Notice<'_>) {
        self.send(To::Leg(to.0), notice);
    }

    fn announce(&mut self, except: Option<LegId>, circle: Circle, notice: Notice<'_>) {
        let except = except.map(|leg| leg.0);
        self.send(
            if circle == Circle::All { To::AllBut(except) } else { To::Circle(circle) },
            notice,
        );
    }

    fn relay(&mut self, trunk: LegId, frame: Frame<'_>) {
        frame.encode(&mut self.frames.push_mut((trunk, Vec::new())).1);
    }

    fn tune(&mut self, leg: LegId, only: Option<Vec<LegId>>) {
        self.tuned.insert(leg.0, only.map(|legs| legs.iter().map(|it| it.0).collect()));
    }

    fn pause(&mut self, _: LegId, _: bool) {}

    fn ask_for_key_frame(&mut self, transmitter: LegId, _: Ssrc) {
        self.key_frames.push((self.now.0 / 1_000_000, transmitter.0));
    }

    fn report(&mut self, report: Report) {
        self.reports.push(report);
    }
}

fn decode(bytes: &[u8]) -> Message<'_> {
    floor::messages(bytes).next().unwrap().unwrap()
}

fn describe(message: &Message<'_>) -> String {
    let dual = message.indicator().is_some_and(|it| it.contains(floor::Indicator::DUAL_FLOOR));
    let said = match message.kind {
        Kind::ReleaseMultiTalker => format!("released({})", message.user_id().unwrap()),
        Kind::Taken => format!("taken({})", message.granted_party().unwrap()),
        Kind::Deny => format!("deny({})", message.cause().unwrap()),
        Kind::Revoke => format!("revoke({})", message.cause().unwrap()),
        Kind::QueuePositionInfo => format!("queued({})", message.queue_info().unwrap().0),
        Kind::QueuedRequests => match message.cancel_result() {
            Some(result) => format!("result({})", result.code()),
            None => "cancelled".into(),
        },
        kind => format!("{kind:?}").to_lowercase(),
    };
    said + if dual { "+G" } else { "" }
}

impl Verdict {
    fn is_forward(self) -> bool {
        matches!(self, Self::Forward(..))
    }
}

fn member(leg: u64) -> Participant {
    Participant::new(leg.to_string().into())
}

struct Bench {
    floor: Floor,
    post: Post,
    /// The messages of the latest transcript.
    last: Vec<Vec<u8>>,
}

impl Bench {
    /// Legs from 1, with these priorities.
    fn new(priorities: &[u8]) -> Self {
        Self::with(Policy::default(), priorities)
    }

    fn with(policy: Policy, priorities: &[u8]) -> Self {
        let floor = Floor::new(Time::default(), policy);
        let mut bench = Self { floor, post: Post::default(), last: Vec::new() };
        for (leg, &priority) in (1..).zip(priorities) {
            bench.seat(leg, Participant { priority, ..member(leg) });
        }
        bench
    }

    /// Leg 1 holds the floor.
    fn taken(policy: Policy, priorities: &[u8]) -> Self {
        let mut bench = Self::with(policy, priorities);
        assert_eq!(bench.request(1), "1:granted *:taken(1)");
        bench
    }

    fn transcript(&mut self, mut since: Time) -> String {
        let mut words = Vec::new();
        self.last.clear();
        for (at, to, bytes) in self.post.sent.drain(..) {
            if std::mem::replace(&mut since, at) != at {
                words.push(format!("@{}", at.0 / 1_000_000));
            }
            let to = match to {
                To::Leg(leg) => leg.to_string(),
                To::AllBut(_) => "*".into(),
                To::Circle(circle) => format!("{circle:?}"),
            };
            let said = match floor::messages(&bytes).next().unwrap() {
                Ok(message) => describe(&message),
                Err(_) => video::describe(&bytes),
            };
            words.push(format!("{to}:{said}"));
            self.last.push(bytes);
        }
        words.join(" ")
    }

    fn heard(&mut self) -> String {
        self.transcript(self.post.now)
    }

    fn message(&self, index: usize) -> Message<'_> {
        decode(&self.last[index])
    }

    fn settle(&mut self) -> String {
        self.floor.settle(self.post.now, &mut self.post);
        self.heard()
    }

    fn seat(&mut self, leg: u64, who: Participant) -> String {
        self.floor.seat(self.post.now, LegId(leg), who, true, &mut self.post);
        self.settle()
    }

    fn seat_plain(&mut self, leg: u64, who: Participant) -> String {
        self.floor.seat(self.post.now, LegId(leg), who, false, &mut self.post);
        self.settle()
    }

    fn leave(&mut self, leg: u64) -> String {
        self.floor.unseat(LegId(leg)).unwrap();
        self.settle()
    }

    fn input(&mut self, leg: u64, kind: Kind, ack: bool, fields: &[Field<'_>]) -> bool {
        let (mut bytes, now) = (Vec::new(), self.post.now);
        floor::encode(&mut bytes, kind, ack, Ssrc(100 + leg as u32), fields.iter().copied());
        self.floor.handle_message(now, now, LegId(leg), &decode(&bytes), &mut self.post)
    }

    fn send(&mut self, leg: u64, kind: Kind, fields: &[Field<'_>]) -> String {
        assert!(self.input(leg, kind, false, fields));
        self.heard()
    }

    fn request(&mut self, leg: u64) -> String {
        self.send(leg, Kind::Request, &[])
    }

    fn release(&mut self, leg: u64) -> String {
        self.send(leg, Kind::Release, &[])
    }

    fn media(&mut self, leg: u64) -> Verdict {
        let (now, ssrc) = (self.post.now, Some(Ssrc(100 + leg as u32)));
        self.floor.handle_media(now, now, LegId(leg), ssrc, &mut self.post)
    }

    /// Wakes the floor only at its own deadlines, as a worker does.
    fn advance(&mut self, ms: u32) {
        let end = self.post.now + ms * MS;
        while let Some(at) = self.floor.deadline().filter(|at| *at <= end) {
            self.post.now = self.post.now.max(at);
            self.floor.expire(self.post.now, &mut self.post);
        }
        self.post.now = end;
    }

    fn wait(&mut self, ms: u32) -> String {
        let since = self.post.now;
        self.advance(ms);
        self.transcript(since)
    }

    /// Lets `ms` pass while `leg` sends media ten times a second.
    fn talk(&mut self, leg: u64, ms: u32) -> String {
        let since = self.post.now;
        for _ in 0..ms / 100 {
            self.media(leg);
            self.advance(100);
        }
        self.transcript(since)
    }
}
