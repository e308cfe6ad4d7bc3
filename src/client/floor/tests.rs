use super::*;

#[derive(Default)]
struct Log {
    now: Duration,
    /// With the time in milliseconds.
    sent: Vec<(u128, Kind)>,
    reported: Vec<Floor>,
}

impl Outlet for Log {
    fn send(&mut self, message: &[u8]) {
        let kind = floor::messages(message).next().unwrap().unwrap().kind;
        self.sent.push((self.now.as_millis(), kind));
    }

    fn report(&mut self, change: Floor) {
        self.reported.push(change);
    }
}

struct Bench(Participant, Log);

const GRANTED: Floor = Floor::Granted { limit: None };

impl Bench {
    fn pressed() -> Self {
        let mut bench = Self(Participant::new(Ssrc(7)), Log::default());
        bench.0.press(Duration::ZERO, &mut bench.1);
        bench
    }

    fn hear(&mut self, kind: Kind, fields: &[Field<'_>]) -> &mut Self {
        let mut bytes = Vec::new();
        floor::encode(&mut bytes, kind, false, Ssrc(1), fields.iter().copied());
        let message = floor::messages(&bytes).next().unwrap().unwrap();
        self.0.on_message(self.1.now, &message, &mut self.1);
        self
    }

    fn run_out(&mut self) -> &Log {
        while let Some(deadline) = self.0.deadline() {
            self.1.now = deadline;
            self.0.on_time(deadline, &mut self.1);
        }
        &self.1
    }
}

#[test]
fn a_request_is_sent_three_times_and_a_grant_after_that_is_given_back() {
    let mut bench = Bench::pressed();
    assert_eq!(bench.run_out().sent, [0, 500, 1500].map(|at| (at, Kind::Request)));
    let log = bench.hear(Kind::Granted, &[]).run_out();
    assert_eq!(log.sent[3..], [3500, 4000, 5000].map(|at| (at, Kind::Release)));
    assert_eq!(log.reported, [Floor::Unanswered]);
}

#[test]
fn any_answer_to_a_release_ends_its_repeats() {
    for answer in [Kind::Ack, Kind::Idle, Kind::Taken] {
        let mut bench = Bench::pressed();
        bench.hear(Kind::Granted, &[]);
        bench.0.release(Duration::ZERO, &mut bench.1);
        assert_eq!(
            bench.hear(answer, &[]).run_out().sent,
            [(0, Kind::Request), (0, Kind::Release)]
        );
    }
}

#[test]
fn repeats_are_reported_once_and_an_idle_that_crosses_a_request_does_not_end_it() {
    let mut bench = Bench::pressed();
    for kind in [Kind::Idle, Kind::Idle, Kind::Granted, Kind::Granted] {
        bench.hear(kind, &[]);
    }
    assert!(bench.hear(Kind::Taken, &[Field::AudioSsrc(Ssrc(7))]).0.holds_floor());
    assert!(!bench.hear(Kind::Idle, &[]).0.holds_floor());
    assert_eq!(bench.1.reported, [Floor::Idle, GRANTED, Floor::Idle]);
}

#[test]
fn a_queued_request_is_not_repeated_and_outlasts_other_talkers() {
    let mut bench = Bench::pressed();
    for position in [2, 2, 1] {
        bench.hear(Kind::QueuePositionInfo, &[Field::QueueInfo { position, priority: 0 }]);
    }
    assert_eq!(bench.run_out().sent.len(), 1);
    assert_eq!(bench.1.reported, [2, 1].map(|at| Floor::Queued { position: Some(at) }));
    assert!(bench.hear(Kind::Taken, &[]).hear(Kind::Granted, &[]).0.holds_floor());
}

#[test]
fn a_denial_or_a_cancellation_ends_a_request() {
    let full = Field::RejectCause { cause: 7, phrase: "" };
    for (kind, field, expected) in [
        (Kind::Deny, full, Floor::Denied(DenyCause::QueueFull)),
        (Kind::QueuedRequests, Field::Purpose(Purpose::CancelNotification), Floor::Cancelled),
    ] {
        let mut bench = Bench::pressed();
        let log = bench.hear(kind, &[field]).run_out();
        assert_eq!((log.sent.len(), &log.reported[..]), (1, &[expected][..]));
    }
}

#[test]
fn a_revoked_talker_releases_at_once() {
    let mut bench = Bench::pressed();
    bench
        .hear(Kind::Granted, &[])
        .hear(Kind::Revoke, &[Field::RejectCause { cause: 4, phrase: "" }]);
    assert_eq!(bench.1.sent, [(0, Kind::Request), (0, Kind::Release)]);
    assert_eq!(bench.1.reported, [GRANTED, Floor::Revoked(RevokeCause::Preempted)]);
}
