//! What a router must do when its disk fills up, however that comes about.

use serde_json::{Map, Value, json};

use super::{Router, in_parallel, wait_until};

/// `set_full` takes the room away and gives it back. Returns the directory as it is in the end.
#[track_caller]
pub fn assert_outlasts_a_full_disk(router: &Router, set_full: impl Fn(bool)) -> Value {
    let [alice, bob] = router.call("ops", ["alice", "bob"]);
    let directory = || router.api.get("/v1/fleet").success().json();
    let before = directory();
    alice.key_up();
    set_full(true);

    // More than the file has spare. It would also end bob's leg.
    let profile = json!({"organisation": "x".repeat(250)});
    let users: Map<_, _> = (0..3000).map(|n| (format!("u{n}"), profile.clone())).collect();
    let change = json!({"users": users, "groups": {"ops": {"members": [{"user": "alice"}]}}});
    for reply in in_parallel(2, |_| router.api.put("/v1/fleet", &change)) {
        reply.assert_problem(507);
    }
    alice.talk_to([&bob], 5);
    assert!(directory() == before, "a refused change was made");

    set_full(false);
    wait_until("a change is stored", || {
        router.api.put("/v1/users/carol", &json!({})).status == 201
    });
    alice.talk_to([&bob], 5);
    directory()
}
