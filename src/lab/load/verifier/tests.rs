use super::*;
use crate::lab::load::Traffic;
use crate::lab::load::limits::Kpi;

fn turn(visitors: &[RadioId]) -> Turn {
    Turn {
        at: Duration::ZERO,
        talker: RadioId(0),
        call: Call::from([0, 1, 2].map(RadioId)),
        visitors: visitors.into(),
        frames: 3,
        mode: TalkMode::Scheduled,
        traffic: Traffic::SPEECH,
    }
}

/// Returns a verifier after radio 0 has sent three frames to radios 1 and 2. Radio 3 is in another
/// call. `heard` lists the arrivals, each as a listener and a frame index.
fn verify(heard: &[(u32, u32)]) -> Verifier {
    let talker = RadioId(0);
    let turn = turn(&[]);
    let mut verifier = Verifier::new(4);
    verifier.expect_turn(&turn);
    let burst = verifier.start_burst(&turn, Duration::ZERO, Duration::ZERO);
    for _ in 0..3 {
        verifier.on_sent(burst);
    }
    for &(listener, index) in heard {
        let packet = Frame { talker, serial: index, burst, index }.encode(73);
        verifier.on_media(RadioId(listener), &packet, Duration::from_millis(41));
    }
    verifier
}

fn delivered(delivered: u64) -> Counts {
    Counts { expected: 6, delivered, ..Counts::default() }
}

#[test]
fn a_duplicate_cannot_make_up_for_a_loss() {
    let counts = verify(&[(1, 0), (1, 0), (1, 2), (2, 0)]).counts;
    assert_eq!(counts, Counts { duplicated: 1, ..delivered(3) });
}

#[test]
fn order_is_judged_for_each_listener() {
    let counts = verify(&[(1, 2), (2, 0), (2, 1), (1, 0), (1, 1)]).counts;
    assert_eq!(counts, Counts { reordered: 2, ..delivered(5) });
}

#[test]
fn an_echo_an_outsider_and_a_frame_never_sent_are_cross_talk() {
    let counts = verify(&[(0, 0), (3, 0), (1, 3)]).counts;
    assert_eq!(counts, Counts { cross_talk: 3, ..delivered(0) });
}

#[test]
fn loss_on_purpose_is_kept_apart_from_loss_before_the_bearer() {
    let mut verifier = verify(&[]);
    let ms = Duration::from_millis;
    let frame = |index| Frame { talker: RadioId(0), serial: index, burst: BurstId(0), index };
    // Frame 1 never reaches the bearer. Both lose frame 0, and only radio 1 restores anything.
    for (index, is_lost) in [(0, true), (2, false)] {
        for listener in [1, 2].map(RadioId) {
            verifier.on_bearer_frame(listener, frame(index), ms(40), is_lost);
        }
    }
    for index in 0..3 {
        verifier.on_repaired_frame(RadioId(1), frame(index), ms(42));
    }
    let bearer = BearerCounts { carried: 4, dropped: 2, repaired: 1, also_repaired: 1 };
    assert_eq!((verifier.counts, verifier.bearer), (delivered(4), bearer));
    assert_eq!(verifier.latencies.repair_delay.summary().max_us, 2000);
}

#[test]
fn latency_counts_from_the_time_a_frame_was_due() {
    assert_eq!(verify(&[(1, 2)]).latencies.mouth_to_ear.summary().max_us, 1000);
}

#[test]
fn frames_are_expected_at_a_visitor_only_while_it_is_surely_in_the_call() {
    let visitor = RadioId(3);
    let ms = Duration::from_millis;
    let mut verifier = Verifier::new(4);
    let burst = verifier.start_burst(&turn(&[visitor]), ms(0), ms(0));
    verifier.on_join_requested(visitor, ms(0));
    let states =
        [Presence::Changing, Presence::Present, Presence::Changing, Presence::Away(ms(50))];
    for (presence, index) in states.into_iter().zip(0..) {
        verifier.set_presence(visitor, presence);
        verifier.on_sent(burst);
        let packet = Frame { talker: RadioId(0), serial: index, burst, index }.encode(73);
        verifier.on_media(visitor, &packet, ms(7) + FRAME_TIME * index);
    }
    assert_eq!(verifier.counts, Counts { expected: 1, cross_talk: 1, ..delivered(1) });
    assert_eq!(
        (verifier.latencies.late_entry.count(), verifier.latencies.late_entry.at(1.0) / 1000),
        (1, 7)
    );
}

#[test]
fn late_entry_is_not_met_if_one_visitor_misses_the_burst() {
    let [quick, slow] = [3, 4].map(RadioId);
    let is_met_after = |frames_missed| {
        let mut verifier = Verifier::new(5);
        let burst = verifier.start_burst(&turn(&[quick, slow]), Duration::ZERO, Duration::ZERO);
        verifier.on_join_requested(quick, Duration::ZERO);
        verifier.on_join_requested(slow, Duration::ZERO);
        for _ in 0..frames_missed {
            verifier.on_sent(burst);
        }
        let packet = Frame { talker: RadioId(0), serial: 0, burst, index: 0 }.encode(73);
        verifier.on_media(quick, &packet, Duration::from_millis(7));
        verifier.abandon_late_entries();
        Kpi::all(&verifier.latencies).last().unwrap().met
    };
    assert!(is_met_after(7), "140 ms of speech cannot show a miss");
    assert!(!is_met_after(8));
}

#[test]
fn pre_emption_cancels_only_the_frames_that_nobody_heard() {
    let mut verifier = verify(&[(1, 0), (2, 0), (1, 1)]);
    verifier.cancel_unheard(BurstId(0));
    assert_eq!(
        (verifier.counts, verifier.expected_from_sent),
        (Counts { expected: 4, ..delivered(3) }, 4)
    );
}
