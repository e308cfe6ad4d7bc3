//! `load` and `demo`, run as a user runs them.

#[path = "load/faulty_router.rs"]
pub mod faulty_router;
pub mod support;

use std::fs::{self, File};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use faulty_router::Fault;
use rustix::process::Signal;
use serde_json::{Value, json};
use support::{BINARY, BackEnd, Process, Router, TOKEN, wait_until};
use tempfile::TempDir;

const STALL: Duration = Duration::from_millis(300);

/// A command with a temporary directory of its own.
struct Run {
    process: Process,
    output: TempDir,
    temporary: TempDir,
}

struct Outcome {
    code: Option<i32>,
    stdout: String,
    stderr: String,
}

impl Run {
    fn start(arguments: &str) -> Self {
        Self::after("true", arguments)
    }

    /// Runs a shell command first, in the same process.
    fn after(prelude: &str, arguments: &str) -> Self {
        let [output, temporary] = [(); 2].map(|()| TempDir::new().unwrap());
        let file = |name| File::create(output.path().join(name)).unwrap();
        let process = Process::spawn(
            Command::new("sh")
                .args(["-c", &format!("{prelude} && exec \"$0\" {arguments}"), BINARY])
                .env("MCX_TOKEN", TOKEN)
                .env("TMPDIR", temporary.path())
                .stdin(Stdio::null())
                .stdout(file("out"))
                .stderr(file("err")),
        );
        Self { process, output, temporary }
    }

    /// Two groups of three radios on `router`. Returns once speech flows.
    fn talking_through(router: &Router, options: &str) -> Self {
        let api = router.api.url();
        let run =
            Self::start(&format!("load --api {api} --groups 2 --listeners 2 --json {options}"));
        router.api.stats_when(|stats| stats.packets.forwarded > 0);
        run
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.output.path().join(name)).unwrap()
    }

    /// Whether a file is left in its directory, or a process whose arguments name it.
    fn has_left_something(&self) -> bool {
        let directory = self.temporary.path().to_str().unwrap();
        let mut processes = fs::read_dir("/proc").unwrap().flatten();
        fs::read_dir(directory).unwrap().next().is_some()
            || processes.any(|process| {
                fs::read_to_string(process.path().join("cmdline"))
                    .is_ok_and(|arguments| arguments.contains(directory))
            })
    }

    fn finish(mut self) -> Outcome {
        let code = self.process.wait().code();
        assert!(!self.has_left_something());
        Outcome { code, stdout: self.read("out"), stderr: self.read("err") }
    }
}

impl Outcome {
    #[track_caller]
    fn report(&self, code: i32) -> Value {
        self.assert_says(code, "");
        serde_json::from_str(&self.stdout).unwrap()
    }

    #[track_caller]
    fn assert_says(&self, code: i32, words: &str) {
        let all = format!("{}{}", self.stdout, self.stderr);
        assert!(self.code == Some(code) && all.contains(words), "{:?}: {all}", self.code);
    }
}

fn figure(report: &Value, pointer: &str) -> u64 {
    report.pointer(pointer).and_then(Value::as_u64).expect(pointer)
}

fn assert_empty(router: &Router) {
    assert_eq!(router.api.stats().legs, 0);
    for list in ["/v1/users", "/v1/groups"] {
        assert_eq!(router.api.get(list).json()["items"], json!([]), "{list}");
    }
}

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
    router.process.stall(|| thread::sleep(STALL));
    let report = run.finish().report(0);
    // A closed loop would have slowed one frame for each group, too few to move p99.
    assert!(figure(&report, "/mouth_to_ear/p99_us") > 200_000, "{report}");
    assert!(figure(&report, "/floor_access/max_us") > 90_000, "{report}");
    assert_empty(&router);
}

#[test]
fn a_stall_of_the_generator_is_blamed_on_the_generator() {
    let router = Router::start(BackEnd::best());
    let run = Run::talking_through(&router, "--duration 3s");
    run.process.stall(|| thread::sleep(STALL));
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
fn the_demo_tells_its_story_and_ends_with_a_report() {
    let outcome = Run::start("demo --duration 5s --workers 2").finish();
    let io = format!("the {} back end", BackEnd::best().name());
    for words in [
        &io,
        "engine-1 releases the floor, heard by 3",
        "engine-2 releases the floor, heard by 7",
        "in the queue",
        "fire-chief is pre-empted",
        "7 radios saw the emergency indicator",
        "patrol-12 releases the floor, heard by 3",
        "p99",
        "OK",
    ] {
        outcome.assert_says(0, words);
    }
}
