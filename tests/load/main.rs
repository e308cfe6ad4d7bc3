//! `load` and `demo`, run as a user runs them.

pub mod faulty_router;
pub mod run;
mod scenarios;
mod sip;
#[path = "../support/mod.rs"]
pub mod support;

use std::thread;
use std::time::Duration;

use faulty_router::Fault;
use run::{Run, assert_empty, figure};
use rustix::process::Signal;
use serde_json::json;
use support::{BackEnd, Router, wait_until};

const STALL: Duration = Duration::from_millis(300);

#[test]
fn every_packet_arrives_through_a_router_of_its_own() {
    let shape = "--groups 3 --listeners 4 --duration 1s --turn 200ms";
    let report =
        Run::start(&format!("load {shape} --workers 2 --io socket --json")).finish().report(0);
    for copies in ["/expected", "/delivered", "/mouth_to_ear/count"] {
        assert_eq!(figure(&report, copies), 3 * 4 * 50, "{copies}");
    }
    assert_eq!(figure(&report, "/floor_access/count"), 3 * 5);
    assert_eq!(report["router"]["io"], "socket");
}

#[test]
fn loss_on_a_bearer_follows_the_seed_and_is_not_blamed_on_the_router() {
    let router = Router::start(BackEnd::best());
    let lossy = |seed| {
        let api = router.api.url();
        let options = format!("--multicast 60% --loss 20% --burst 2 --seed {seed} --json");
        let shape = "--groups 2 --listeners 4 --duration 500ms";
        Run::start(&format!("load --api {api} {shape} {options}")).finish().report(0)
    };
    let [first, again, other] = [1, 1, 2].map(lossy);
    // In each group the talker and two of its four listeners are on the bearer.
    for copies in ["/multicast/carried", "/router/packets/saved"] {
        assert_eq!(figure(&again, copies), 2 * 2 * 25, "{copies}");
    }
    let dropped = figure(&first, "/multicast/dropped");
    assert!((5..50).contains(&dropped), "{first}");
    assert_eq!(["/lost", "/injected"].map(|name| figure(&again, name)), [dropped; 2]);
    assert_ne!(figure(&other, "/lost"), dropped);
    assert_empty(&router);
}

#[test]
fn fec_repairs_most_of_what_a_bearer_loses() {
    let options = "--multicast 1 --loss 5% --fec 4+2 --fec-delay 1s --json";
    let run = Run::start(&format!("load --groups 1 --listeners 12 --duration 1s {options}"));
    let report = run.finish().report(0);
    let [dropped, repaired, delays] = ["dropped", "repaired", "repair_delay/count"]
        .map(|name| figure(&report, &format!("/multicast/{name}")));
    assert!(dropped > 10 && repaired * 4 > dropped * 3 && delays == repaired, "{report}");
    assert_eq!(figure(&report, "/lost"), dropped - repaired);
    let sent = figure(&report, "/router/packets/multicast");
    assert_eq!(figure(&report, "/multicast/packets_saved"), 12 * 50 - sent);
}

#[test]
fn each_fault_of_a_router_is_counted_under_its_own_name() {
    const COUNTS: [&str; 6] =
        ["lost", "damaged", "duplicated", "reordered", "cross_talk", "unsent"];
    let cases = [
        (Fault::None, [0, 0, 0, 0, 0, 0]),
        (Fault::Lose, [1, 0, 0, 0, 0, 0]),
        (Fault::Damage, [1, 1, 0, 0, 0, 0]),
        (Fault::Duplicate, [0, 0, 1, 0, 0, 0]),
        (Fault::Reorder, [0, 0, 0, 1, 0, 0]),
        (Fault::Leak, [0, 0, 0, 0, 1, 0]),
        (Fault::NeverGrant, [100, 0, 0, 0, 0, 100]),
    ];
    let runs = cases.map(|(fault, _)| {
        let api = faulty_router::start(fault);
        Run::start(&format!("load --api {api} --groups 2 --listeners 2 --duration 500ms --json"))
    });
    for (run, (fault, counts)) in runs.into_iter().zip(cases) {
        let report = run.finish().report(i32::from(fault != Fault::None));
        assert_eq!(COUNTS.map(|name| figure(&report, &format!("/{name}"))), counts, "{fault:?}");
    }
}

#[test]
fn the_table_says_when_the_routers_latencies_include_earlier_traffic() {
    let router = Router::start(BackEnd::best());
    let load = format!("load --api {} --groups 1 --listeners 2 --duration 200ms", router.api.url());
    let first = Run::start(&load).finish();
    let second = Run::start(&load).finish();
    assert!(!first.stdout.contains("before this run"), "{}", first.stdout);
    second.assert_says(0, "include 10 packets from before this run");
}

#[test]
fn the_table_ends_with_the_verdict() {
    let api = faulty_router::start(Fault::Duplicate);
    let outcome = Run::start(&format!("load --api {api} --groups 2 --duration 200ms")).finish();
    outcome.assert_says(1, "mouth to ear");
    assert!(outcome.stdout.ends_with("FAILED: 1 duplicated.\n"), "{}", outcome.stdout);
}

#[test]
fn a_stall_of_the_router_shows_in_the_tail_and_nothing_is_left() {
    let router = Router::start(BackEnd::best());
    let run = Run::talking_through(&router, "--duration 3s --turn 200ms");
    router.process.while_stopped(|| thread::sleep(STALL));
    let report = run.finish().report(0);
    // A generator that waited for the router would delay only one frame in each group, which is too
    // few to move p99.
    assert!(figure(&report, "/mouth_to_ear/p99_us") > 200_000, "{report}");
    assert!(figure(&report, "/floor_access/max_us") > 90_000, "{report}");
    assert_empty(&router);
}

#[test]
fn a_stall_of_the_generator_is_blamed_on_the_generator() {
    let router = Router::start(BackEnd::best());
    let run = Run::talking_through(&router, "--duration 3s");
    run.process.while_stopped(|| thread::sleep(STALL));
    let report = run.finish().report(0);
    assert_eq!(report["generator"]["bottleneck"], true, "{report}");
    assert!(figure(&report, "/generator/send_delay/max_us") > 200_000, "{report}");
}

#[test]
fn a_signal_ends_the_run_with_a_report_and_nothing_left() {
    for (signal, code) in [(Signal::INT, 130), (Signal::TERM, 143)] {
        let router = Router::start(BackEnd::best());
        let run = Run::talking_through(&router, "--duration 1min");
        run.process.signal(signal);
        let report = run.finish().report(code);
        assert_eq!((&report["interrupted"], figure(&report, "/lost")), (&json!(true), 0));
        assert_empty(&router);
    }
}

#[test]
fn a_signal_during_set_up_leaves_nothing() {
    let router = Router::start(BackEnd::best());
    let api = router.api.url();
    let run = Run::start(&format!("load --api {api} --groups 10 --listeners 40 --duration 1min"));
    wait_until("the first user", || router.api.get("/v1/users").json()["items"] != json!([]));
    run.process.signal(Signal::TERM);
    run.finish().assert_says(143, "nterrupted");
    assert_empty(&router);
}

#[test]
fn a_router_that_dies_is_reported_as_loss() {
    let router = Router::start(BackEnd::best());
    let run = Run::talking_through(&router, "--duration 3s");
    router.process.signal(Signal::KILL);
    let outcome = run.finish();
    outcome.assert_says(1, "may be left");
    assert!(figure(&outcome.report(1), "/lost") > 0);
}

#[test]
fn its_own_router_and_files_go_even_if_the_command_is_killed() {
    let run = Run::start("demo --duration 1min");
    wait_until("a talker", || run.read("out").contains("talks"));
    assert!(run.has_left_something());
    run.process.signal(Signal::KILL);
    wait_until("the clean-up", || !run.has_left_something());
}

#[test]
fn the_descriptor_limit_is_raised_or_named() {
    let load = "load --groups 1 --listeners 99 --duration 100ms";
    Run::after("ulimit -Sn 128", load).finish().assert_says(0, "OK");
    Run::after("ulimit -n 128", load)
        .finish()
        .assert_says(1, "100 radios need 264 file descriptors");
}

#[test]
fn bad_arguments_are_refused_with_their_cause() {
    let router = Router::start(BackEnd::best());
    let api = router.api.url();
    for (arguments, code, cause) in [
        ("--groups 0", 2, "--groups"),
        ("--duration 0s", 2, "from 20ms"),
        ("--turn 1min", 2, "to 25s"),
        ("--groups 4294967295 --listeners 4294967295", 1, "at most 30000"),
        ("--loss 5%", 2, "--multicast"),
        ("--sip --service video", 1, "--sip is for speech"),
        ("--sip --ramp 30s --duration 1min", 1, "releases a silent call"),
        ("--sip 127.0.0.1:9", 1, "only together with --api"),
        (&format!("--api {api} --sip"), 1, "needs the router's SIP address"),
        ("--multicast 5", 2, "0% to 100%"),
        ("--multicast 1 --fec 200+56", 2, "at most 255"),
        ("--workers 0", 1, "workers"),
        ("--api ftp://127.0.0.1", 1, "not an API address"),
        (&format!("--api {api} --io socket"), 2, "cannot be used with"),
        (&format!("--api {api} --token wrong"), 1, "401 Unauthorized: "),
    ] {
        Run::start(&format!("load {arguments}")).finish().assert_says(code, cause);
    }
    let no_token = Run::after("unset MCX_TOKEN", &format!("load --api {api}"));
    no_token.finish().assert_says(1, "MCX_TOKEN");
}

#[test]
fn the_demo_plays_every_step_and_ends_with_a_report() {
    let outcome = Run::start("demo --duration 5s --workers 2").finish();
    let io = format!("the {} back end", BackEnd::best().name());
    for words in [
        &io,
        "patrol-11 and patrol-12 are SIP radios",
        "patrol-11 releases the floor, heard by 3",
        "KPI 2, call set-up",
        "engine-1 releases the floor, heard by 3",
        "engine-2 releases the floor, heard by 7",
        "in the queue",
        "fire-chief is pre-empted",
        "7 radios saw the emergency indicator",
        "patrol-12 releases the floor, heard by 3",
        "medic-3 releases the floor",
        "before repair",
        "p99",
        "OK",
    ] {
        outcome.assert_says(0, words);
    }
}
