//! Simulated radios on a network that loses, repeats and reorders.

use std::cmp::Reverse;

use proptest::prelude::*;

use super::*;
use crate::floor::Override;

const PRIORITIES: [u8; 6] = [0, 0, 0, 9, 200, 0];
const TICK: u32 = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Radio {
    #[default]
    Listening,
    Asking,
    Talking,
}

#[derive(Clone, Copy, Debug)]
enum Flight {
    Up(Kind),
    Media,
    Down(Kind),
}

struct World {
    bench: Bench,
    radios: [Radio; PRIORITIES.len()],
    /// Each with its leg and the ticks it has yet to travel.
    flights: Vec<(u8, u64, Flight)>,
    /// For each packet in turn, the delay of each copy that arrives.
    fates: std::iter::Cycle<std::vec::IntoIter<Vec<u8>>>,
    /// The leg that the server has granted and not yet announced the end of.
    holder: Option<u64>,
    /// Who waits, in order of arrival.
    waiting: Vec<u64>,
}

fn rank(leg: u64) -> (bool, u8) {
    (leg == 6, PRIORITIES[leg as usize - 1])
}

impl World {
    fn launch(&mut self, leg: u64, flight: Flight) {
        let delays = self.fates.next().unwrap();
        self.flights.extend(delays.into_iter().map(|delay| (delay, leg, flight)));
    }

    /// Presses or lets go of a radio's key.
    fn toggle(&mut self, leg: u64) {
        let radio = &mut self.radios[leg as usize - 1];
        let press = *radio == Radio::Listening;
        *radio = if press { Radio::Asking } else { Radio::Listening };
        self.launch(leg, Flight::Up(if press { Kind::Request } else { Kind::Release }));
    }

    fn land(&mut self, leg: u64, flight: Flight) {
        let radio = &mut self.radios[leg as usize - 1];
        match flight {
            Flight::Up(kind) => {
                if kind == Kind::Release {
                    self.waiting.retain(|it| *it != leg);
                } else if self.holder != Some(leg) && !self.waiting.contains(&leg) {
                    self.waiting.push(leg);
                }
                self.bench.input(leg, kind, false, &[]);
            }
            Flight::Media => {
                assert_eq!(self.bench.media(leg).is_forward(), self.holder == Some(leg));
            }
            Flight::Down(Kind::Granted) if *radio == Radio::Asking => *radio = Radio::Talking,
            // Radio 1 has a stuck key, and ignores Revoke.
            Flight::Down(Kind::Revoke) if *radio == Radio::Talking && leg != 1 => self.toggle(leg),
            Flight::Down(Kind::Deny) => *radio = Radio::Listening,
            Flight::Down(_) => {}
        }
        self.check_and_send();
    }

    fn check_and_send(&mut self) {
        let mut granted = None;
        for (_, to, bytes) in std::mem::take(&mut self.bench.post.sent) {
            let message = decode(&bytes);
            match (to, message.kind) {
                (To::Leg(leg), Kind::Granted) if self.holder != Some(leg) => {
                    let best = self.waiting.iter().min_by_key(|leg| Reverse(rank(**leg)));
                    assert_eq!(best, Some(&leg), "granted out of turn");
                    assert_eq!(granted.replace(leg), None, "two grants at once");
                    self.waiting.retain(|it| *it != leg);
                }
                (To::Leg(leg), Kind::Deny) => self.waiting.retain(|it| *it != leg),
                (To::AllBut(talker), _) => {
                    assert_eq!(talker, granted.take(), "Taken names who was not granted");
                    assert!(talker.is_some() || self.waiting.is_empty(), "idle with a queue");
                    self.holder = talker;
                }
                _ => {}
            }
            for leg in 1..=6 {
                if to == To::Leg(leg) || matches!(to, To::AllBut(but) if but != Some(leg)) {
                    self.launch(leg, Flight::Down(message.kind));
                }
            }
        }
        assert_eq!(granted, None, "a grant was not announced");
    }

    fn tick(&mut self) {
        // Deadlines fall on ticks, so each expiry is checked by itself.
        self.bench.advance(TICK);
        self.check_and_send();
        for (leg, radio) in (1..).zip(self.radios) {
            if radio == Radio::Talking {
                self.launch(leg, Flight::Media);
            }
        }
        for (delay, leg, flight) in std::mem::take(&mut self.flights) {
            match delay.checked_sub(1) {
                Some(delay) => self.flights.push((delay, leg, flight)),
                None => self.land(leg, flight),
            }
        }
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn one_holder_in_queue_order_and_never_stuck(
        keys in prop::collection::vec((1..=6u64, 0..12u8), 1..80),
        fates in prop::collection::vec(prop::collection::vec(0..8u8, 0..3), 1..60),
        max_queue in 0..5u8,
    ) {
        let policy = Policy { max_queue, stop_talking: Some(2000 * MS), ..Policy::default() };
        let mut bench = Bench::with(policy, &PRIORITIES);
        bench.seat(3, Participant { queueing: false, ..member(3) });
        bench.seat(6, Participant { urgency: Urgency::Emergency, ..member(6) });
        let (radios, fates) = (Default::default(), fates.into_iter().cycle());
        let mut world =
            World { bench, radios, flights: vec![], fates, holder: None, waiting: vec![] };
        for (leg, ticks) in keys {
            world.toggle(leg);
            (0..ticks).for_each(|_| world.tick());
        }
        // Keys stay as they are. Each radio, and each request in flight, gets T1 + T2 + T3 at most.
        let mut patience = 12 * 9000 / TICK;
        while patience > 12 * 9000 / TICK - 20 || world.holder.is_some() {
            prop_assert!(patience > 0, "stuck with {:?}", world.holder);
            patience -= 1;
            world.tick();
        }
        world.bench.wait(20_000);
        prop_assert_eq!(world.bench.request(2), "2:granted *:taken(2)");
    }
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Request,
    Release,
    Media,
    Rejoin,
    Wait,
}

/// Who holds the floor, as told by the messages alone.
fn follow(holders: &mut Vec<u64>, bench: &mut Bench) {
    for (_, to, bytes) in std::mem::take(&mut bench.post.sent) {
        if let (To::Leg(leg), Kind::Granted) = (to, decode(&bytes).kind)
            && !holders.contains(&leg)
        {
            holders.push(leg);
        }
    }
    for report in std::mem::take(&mut bench.post.reports) {
        match report {
            Report::Released(leg) => holders.retain(|it| *it != leg.0),
            Report::Taken { leg, sole: true, .. } => holders.retain(|it| *it == leg.0),
            Report::Idle => holders.clear(),
            _ => {}
        }
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    /// Requests and releases in any order stand for their loss, repetition and reordering.
    #[test]
    fn several_talkers_keep_to_the_limit_and_an_emergency_never_waits(
        (max_talkers, on_override) in prop_oneof![
            (2..5u8, Just(Override::Revoke)),
            (Just(1), Just(Override::DualFloor)),
            (Just(1), Just(Override::CutIn)),
        ],
        steps in prop::collection::vec(
            (1..=6u64, prop::sample::select(&[Step::Request, Step::Request, Step::Release, Step::Media, Step::Rejoin, Step::Wait][..])),
            1..120,
        ),
    ) {
        let policy = Policy { max_talkers, on_override, stop_talking: Some(2000 * MS), ..Policy::default() };
        let who = |leg| {
            let (urgent, priority) = rank(leg);
            let urgency = if urgent { Urgency::Emergency } else { Urgency::Normal };
            Participant { priority, urgency, multi_talker: leg != 2, queueing: leg != 3, ..member(leg) }
        };
        let (mut bench, mut holders) = (Bench::with(policy, &[]), Vec::new());
        (1..=6).for_each(|leg| drop(bench.seat(leg, who(leg))));
        let limit = usize::from(max_talkers) + usize::from(on_override == Override::DualFloor);
        for (leg, step) in steps {
            match step {
                Step::Request => drop(bench.input(leg, Kind::Request, false, &[])),
                Step::Release => drop(bench.input(leg, Kind::Release, false, &[])),
                Step::Media => prop_assert_eq!(bench.media(leg).is_forward(), holders.contains(&leg)),
                Step::Wait => bench.advance(TICK),
                Step::Rejoin => {
                    bench.floor.unseat(LegId(leg));
                    bench.floor.settle(bench.post.now, &mut bench.post);
                    bench.floor.seat(bench.post.now, LegId(leg), who(leg), true, &mut bench.post);
                }
            }
            follow(&mut holders, &mut bench);
            let floor = &bench.floor;
            prop_assert_eq!(&holders, &Vec::from_iter(floor.talkers.iter().map(|it| it.claim.leg.0)));
            prop_assert!(holders.len() <= limit, "{holders:?}");
            prop_assert!(!matches!((leg, step), (6, Step::Request)) || holders.contains(&6));
            prop_assert!(floor.queue.claims().all(|claim| !floor.has_room(claim)), "room is left unused");
            prop_assert!(floor.talkers.iter().filter(|it| it.overriding).count() < floor.talkers.len().max(1));
        }
        bench.advance(60_000);
        prop_assert!(bench.floor.talkers.is_empty() && bench.floor.queue.head().is_none(), "stuck");
    }
}
