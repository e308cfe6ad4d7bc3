//! Radios that misbehave or come late, and floor messages that go missing.

use serde_json::json;

use crate::support::floor::{Field, Kind, deny, revoke};
use crate::support::{BackEnd, Router};

crate::on_both_back_ends!(
    a_stuck_talker_is_cut_off_and_held_back,
    a_lost_release_is_mended_by_the_end_of_media_timer,
    a_lost_granted_is_sent_again,
    a_lost_idle_is_sent_again,
    repeated_and_reordered_messages_leave_one_holder,
    a_late_joiner_gets_the_talkers_identity_and_audio_at_once,
);

fn a_stuck_talker_is_cut_off_and_held_back(io: BackEnd) {
    let router = Router::start(io);
    let floor = json!({
        "stop_talking_ms": 1000, "grace_ms": 300, "revoke_repeat_ms": 100, "retry_after_ms": 30_000,
    });
    router.group_with_floor("ops", &["alice", "bob", "carol"], floor);
    let [alice, bob, carol] = router.radios("ops", ["alice", "bob", "carol"]);
    alice.key_up();
    assert_eq!(bob.queue_up(), 1);
    alice.talk_to([&carol], 1);

    assert_eq!(alice.expect(Kind::Revoke).cause(), revoke::TOO_LONG);
    bob.expect(Kind::Granted);
    alice.request();
    let denied = alice.expect_past(Kind::Deny, &[Kind::Revoke, Kind::Taken]);
    assert_eq!(denied.cause(), deny::RETRY_AFTER);

    alice.talk(3);
    bob.talk_to([&carol], 1);
    router.api.stats_when(|stats| stats.all_drops() == 3);
}

fn a_lost_release_is_mended_by_the_end_of_media_timer(io: BackEnd) {
    let router = Router::start(io);
    router.group_with_floor("ops", &["alice", "bob"], json!({"end_of_media_ms": 200}));
    let [alice, bob] = router.radios("ops", ["alice", "bob"]);
    alice.key_up();
    bob.expect_taken_by(&alice);
    for radio in [&alice, &bob] {
        radio.expect(Kind::Idle);
    }
    bob.key_up();
}

fn a_lost_granted_is_sent_again(io: BackEnd) {
    let router = Router::start(io);
    router.group_with_floor("ops", &["alice", "bob"], json!({"granted_repeat_ms": 100}));
    let [alice, bob] = router.radios("ops", ["alice", "bob"]);
    // Alice asks again, as her timer T101 would.
    assert_eq!(alice.key_up().audio_ssrc(), alice.key_up().audio_ssrc());

    // Bob is granted from the queue and runs no timer, so the server repeats (T20).
    bob.queue_up();
    alice.release();
    for _ in 0..3 {
        bob.expect_past(Kind::Granted, &[]);
    }
    bob.talk_to([&alice], 2);
}

fn a_lost_idle_is_sent_again(io: BackEnd) {
    let router = Router::start(io);
    router.group_with_floor("ops", &["alice", "bob"], json!({"idle_repeat_ms": 100}));
    let [alice, bob] = router.radios("ops", ["alice", "bob"]);
    alice.key_up();
    alice.release();
    let mut last = bob.expect_taken_by(&alice).number(Field::SequenceNumber);
    for _ in 0..3 {
        let number = bob.expect(Kind::Idle).number(Field::SequenceNumber);
        assert!(number > last, "a client drops {number} after {last}");
        last = number;
    }
}

fn repeated_and_reordered_messages_leave_one_holder(io: BackEnd) {
    let router = Router::start(io);
    let [alice, bob, carol] = router.call("ops", ["alice", "bob", "carol"]);
    // A Release that overtook its Request frees nothing.
    alice.release();
    alice.key_up();
    assert_eq!([bob.queue_up(), bob.queue_up(), carol.queue_up()], [1, 1, 2]);

    // The copies of a Release must not end the next talker's burst.
    for _ in 0..3 {
        alice.release();
    }
    bob.expect(Kind::Granted);
    for _ in 0..3 {
        alice.expect_past(Kind::Taken, &[]);
    }
    carol.talk(2);
    router.api.expect_drops("not_floor_holder", 2);
    bob.talk_to([&alice, &carol], 3);
}

fn a_late_joiner_gets_the_talkers_identity_and_audio_at_once(io: BackEnd) {
    let router = Router::start(io);
    router.group("ops", &["alice", "bob", "carol"]);
    let [alice, bob] = router.radios("ops", ["alice", "bob"]);
    alice.key_up();
    alice.talk_to([&bob], 5);

    let [carol] = router.radios("ops", ["carol"]);
    alice.talk_to([&bob, &carol], 5);
    assert_eq!(carol.expect_past(Kind::Taken, &[]).granted_party(), alice.uri());
}
