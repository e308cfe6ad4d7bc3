//! Floors in a row, each following the one before it. Every system has the legs 1 to 3.

use proptest::prelude::*;

use super::*;
use crate::floor::{Override, Role};
use crate::testing::seeded;
use crate::wire::trunk::Load;

const UP: u64 = 90;
const DOWN: u64 = 91;

struct Row {
    systems: Vec<Bench>,
    /// On their way: to which system, by which of its legs.
    frames: Vec<(usize, LegId, Vec<u8>)>,
    /// How many media packets each system has forwarded that came over a trunk.
    forwarded: Vec<usize>,
}

fn user(system: usize, leg: u64) -> Participant {
    Participant {
        priority: [0, 0, 5, 200][leg as usize],
        ..Participant::new(format!("{leg}@s{system}").into())
    }
}

fn trunk(system: usize, role: Role) -> Participant {
    let who = Participant::new(format!("sip:s{system}").into());
    Participant { role, priority: 255, urgency: Urgency::Emergency, ..who }
}

impl Row {
    fn new(count: usize, policy: Policy) -> Self {
        let systems = (0..count).map(|_| Bench::with(policy.clone(), &[])).collect();
        let mut row = Self { systems, frames: Vec::new(), forwarded: vec![0; count] };
        for at in 0..count {
            (1..=3).for_each(|leg| drop(row.systems[at].seat(leg, user(at, leg))));
        }
        (1..count).for_each(|at| row.connect(at));
        row.told();
        row
    }

    fn pair() -> Self {
        Self::new(2, Policy::default())
    }

    fn connect(&mut self, at: usize) {
        for (here, leg, who) in
            [(at - 1, DOWN, trunk(at, Role::Partner)), (at, UP, trunk(at - 1, Role::Host))]
        {
            let Bench { floor, post, .. } = &mut self.systems[here];
            floor.seat(post.now, LegId(leg), who, false, post);
            floor.settle(post.now, post);
        }
    }

    fn collect(&mut self) {
        for (at, system) in self.systems.iter_mut().enumerate() {
            self.frames.extend(system.post.frames.drain(..).map(|(leg, bytes)| match leg.0 {
                UP => (at - 1, LegId(DOWN), bytes),
                _ => (at + 1, LegId(UP), bytes),
            }));
        }
    }

    fn deliver(&mut self, (to, by, bytes): (usize, LegId, Vec<u8>)) {
        let (Bench { floor, post, .. }, frame) =
            (&mut self.systems[to], Frame::parse(&bytes).unwrap());
        let now = post.now;
        if !frame.is_media() {
            floor.handle_frame(now, now, by, &frame, post);
        } else if let (leg, Verdict::Forward(..)) =
            floor.handle_trunk_media((now, now), (by, frame.number), Some(Ssrc(1)), post)
        {
            floor.relay_media(leg, frame.load, frame.body, post);
            self.forwarded[to] += 1;
        }
    }

    fn flush(&mut self) {
        self.collect();
        while !self.frames.is_empty() {
            std::mem::take(&mut self.frames).into_iter().for_each(|frame| self.deliver(frame));
            self.collect();
        }
    }

    /// What each system has told its own legs, once the trunks are quiet.
    fn told(&mut self) -> String {
        self.flush();
        Vec::from_iter(self.systems.iter_mut().map(Bench::heard)).join(" | ")
    }

    fn send(&mut self, at: usize, leg: u64, kind: Kind) -> String {
        self.systems[at].input(leg, kind, false, &[]);
        self.told()
    }

    fn speak(&mut self, at: usize, leg: u64) {
        if self.systems[at].media(leg).is_forward() {
            let Bench { floor, post, .. } = &mut self.systems[at];
            floor.relay_media(LegId(leg), Load::Media(None), b"speech", post);
        }
    }

    fn talkers(&self, at: usize) -> Vec<u32> {
        let mut ssrcs =
            Vec::from_iter(self.systems[at].floor.talkers.iter().map(|it| it.claim.ssrc.0));
        ssrcs.sort_unstable();
        ssrcs
    }
}

#[test]
fn the_host_arbitrates_between_its_own_users_and_a_partners() {
    let mut row = Row::pair();
    assert_eq!(row.send(1, 1, Kind::Request), "*:taken(1@s1) | 1:granted *:taken(1@s1)");
    assert_eq!(row.send(1, 2, Kind::Request), " | 2:queued(1)");
    assert_eq!(row.send(0, 1, Kind::Request), "1:queued(2) | ");
    assert_eq!(
        row.send(1, 1, Kind::Release),
        "*:taken(2@s1) 1:queued(1) | *:idle 2:granted *:taken(2@s1)"
    );
    assert_eq!(row.send(1, 2, Kind::Release), "1:granted *:taken(1@s0) | *:idle *:taken(1@s0)");
    assert_eq!(row.send(0, 1, Kind::Release), "*:idle | *:idle");
}

#[test]
fn a_request_goes_with_track_info_and_media_crosses_each_trunk_once() {
    let mut row = Row::new(3, Policy::default());
    row.systems[2].input(1, Kind::Request, false, &[]);
    let request = decode(Frame::parse(&row.systems[2].post.frames[0].1).unwrap().body);
    assert_eq!(
        (request.user_id(), request.track_info().unwrap().references().count()),
        (Some("1@s2"), 1)
    );
    // The system in the middle may name only its own users.
    assert_eq!(row.told(), "*:taken(sip:s1) | *:taken(1@s2) | 1:granted *:taken(1@s2)");
    row.speak(2, 1);
    row.speak(1, 1);
    row.flush();
    assert_eq!(row.forwarded, [1, 1, 0]);
}

#[test]
fn an_emergency_preempts_across_the_trunk_in_both_directions() {
    for (normal, urgent) in [(0, 1), (1, 0)] {
        let mut row = Row::pair();
        row.send(normal, 1, Kind::Request);
        row.systems[urgent].seat(2, Participant { urgency: Urgency::Emergency, ..user(urgent, 2) });
        assert!(row.send(urgent, 2, Kind::Request).contains("2:granted"));
        let revoke = row.systems[normal].message(0);
        assert_eq!((revoke.kind, revoke.cause()), (Kind::Revoke, Some(4)));
        assert!(revoke.indicator().unwrap().contains(floor::Indicator::EMERGENCY));
        assert_eq!([row.talkers(0), row.talkers(1)], [[102]; 2]);
    }
}

#[test]
fn a_partner_filters_its_own_users_and_gains_no_more_than_its_leg_allows() {
    let mut row = Row::pair();
    row.systems[1].seat(1, Participant { receive_only: true, ..user(1, 1) });
    assert_eq!(row.systems[1].request(1), "1:deny(5)");
    assert!(row.systems[1].post.frames.is_empty());
    row.systems[0].seat_plain(DOWN, Participant { priority: 7, ..trunk(1, Role::Partner) });
    row.send(0, 1, Kind::Request);
    assert_eq!(row.send(1, 3, Kind::Request), " | 3:queued(1)");
}

#[test]
fn a_lost_trunk_frees_a_remote_talkers_floor_and_the_host_decides_again_when_it_returns() {
    let mut row = Row::pair();
    row.send(0, 1, Kind::Request);
    row.send(1, 2, Kind::Request);
    assert_eq!(
        [row.systems[0].leave(DOWN), row.systems[1].leave(UP)],
        ["", "2:granted *:taken(2@s1)"]
    );
    row.connect(1);
    assert!(row.told().contains("2:revoke(4)"));
    assert_eq!([row.talkers(0), row.talkers(1)], [[101]; 2]);

    row.send(0, 1, Kind::Release);
    row.send(1, 1, Kind::Request);
    assert_eq!([row.systems[0].leave(DOWN), row.systems[1].leave(UP)], ["*:idle", ""]);
    row.connect(1);
    assert_eq!(row.told(), "*:taken(1@s1) | ");
}

#[test]
fn a_partners_dispatcher_revokes_and_cancels_through_the_host() {
    let mut row = Row::pair();
    row.send(0, 1, Kind::Request);
    row.send(0, 2, Kind::Request);
    row.systems[1].input(
        3,
        Kind::QueuedRequests,
        false,
        &[Field::Purpose(floor::Purpose::CancelRequest)],
    );
    assert_eq!(row.told(), "2:cancelled | 3:result(0)");
    row.systems[1].input(3, Kind::RevokeRequest, false, &[Field::RevokeUser("1@s0")]);
    assert_eq!(row.told(), "1:revoke(7) | ");
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn after_loss_repeats_and_reordering_all_systems_agree_and_no_floor_is_stuck(
        kind in 0..3,
        steps in prop::collection::vec((0..10u8, 0..3usize, 1..=3u64, any::<usize>()), 1..120),
    ) {
        let policy = match kind {
            0 => Policy::default(),
            1 => Policy { max_talkers: 2, ..Policy::default() },
            _ => Policy { on_override: Override::DualFloor, ..Policy::default() },
        };
        let mut row = Row::new(3, policy);
        for (step, at, leg, pick) in steps {
            row.collect();
            let picked = pick.checked_rem(row.frames.len());
            match (step, picked) {
                (0 | 1, _) => drop(row.systems[at].request(leg)),
                (2, _) => drop(row.systems[at].release(leg)),
                (3, _) => row.speak(at, leg),
                (4, Some(nth)) => drop(row.frames.remove(nth)),
                (5, Some(nth)) => row.deliver(row.frames[nth].clone()),
                (6..=8, Some(nth)) => {
                    let frame = row.frames.remove(nth);
                    row.deliver(frame);
                }
                _ => row.systems.iter_mut().for_each(|it| it.advance(30)),
            }
            prop_assert!((0..3).all(|at| row.talkers(at).len() <= 1 + usize::from(kind > 0)));
        }
        for tick in 1..=1200 {
            row.systems.iter_mut().for_each(|it| it.advance(50));
            row.flush();
            if tick == 50 {
                prop_assert_eq!([row.talkers(1), row.talkers(2)], [row.talkers(0), row.talkers(0)]);
            }
        }
        for (at, Bench { floor, .. }) in row.systems.iter().enumerate() {
            prop_assert!(floor.talkers.is_empty() && floor.queue.head().is_none());
            prop_assert_eq!(floor.seats.len(), 4 + at % 2);
        }
    }
}
