//! Scenario files, limits, the search for capacity, and the files that a run writes.

use std::fs;

use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use rustix::process::Signal;
use serde_json::json;
use tempfile::TempDir;

use crate::faulty_router::{self, Fault};
use crate::run::{Run, assert_empty, figure};
use crate::support::{BackEnd, Launch, Router, wait_until};

const EVERYTHING: &str = r#"
    title = "<b>Fire & rescue</b>"
    duration = "6s"
    [[groups]]
    count = 4
    listeners = [2, 5]
    burst = ["200ms", "600ms"]
    pause = ["0s", "100ms"]
    contention = "50%"
    emergencies = "30%"
    quic = "30%"
    visitors = 2
    visit = ["600ms", "1s"]
    regroup = { size = 2, from = "2s", until = "5s" }
"#;

/// Writes `scenario.toml` to a new directory. Returns that, and the shell command that enters it.
pub(crate) fn with_scenario(text: &str) -> (TempDir, String) {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("scenario.toml"), text).unwrap();
    let prelude = format!("cd {}", directory.path().display());
    (directory, prelude)
}

#[test]
fn a_scenario_with_every_kind_of_traffic_loses_nothing_and_is_written_up() {
    let router = Launch::new(BackEnd::best()).set("media.workers", 2).on_tmpfs().start();
    let (directory, prelude) = with_scenario(EVERYTHING);
    let options = "--scenario scenario.toml --json --html report.html --hdr-log run.hlog";
    let run = Run::after(&prelude, &format!("load --api {} {options}", router.api.url()));
    let report = run.finish().report(0);
    assert_empty(&router);
    for something in [
        "/quic_radios",
        "/floor/queued",
        "/floor/revoked",
        "/requests/made/joins",
        "/requests/made/leaves",
        "/late_entry/count",
        "/emergency_mouth_to_ear/count",
    ] {
        assert!(figure(&report, something) > 0, "{something}: {report}");
    }
    assert_eq!(figure(&report, "/requests/made/regroups"), 2);
    assert_eq!(
        figure(&report, "/emergency_floor_access/count"),
        figure(&report, "/requests/made/alerts")
    );
    assert_eq!(report["ts_22179"].as_array().unwrap().len(), 4);

    let page = fs::read_to_string(directory.path().join("report.html")).unwrap();
    for part in ["&#60;b&#62;Fire &#38; rescue", "OK: every packet", "KPI 4", "<polyline"] {
        assert!(page.contains(part), "{part}");
    }
    for part in ["<b>", "<script", "http", "NaN"] {
        assert!(!page.contains(part), "{part}");
    }

    let log = fs::read(directory.path().join("run.hlog")).unwrap();
    let seconds = IntervalLogIterator::new(&log).filter_map(|entry| match entry.unwrap() {
        LogEntry::Interval(interval) if interval.tag()?.as_str() == "mouth_to_ear" => {
            Some(interval.max())
        }
        _ => None,
    });
    let highest_ms = Vec::from_iter(seconds);
    assert!(highest_ms.len() >= 4);
    let highest_us = highest_ms.into_iter().fold(0.0, f64::max) * 1e3;
    assert_eq!(highest_us.round() as u64, figure(&report, "/mouth_to_ear/max_us"));
}

#[test]
fn a_signal_during_a_regroup_and_an_alert_leaves_nothing() {
    let router = Router::start(BackEnd::best());
    let (_directory, prelude) = with_scenario(
        "duration = '1min'\n[[groups]]\ncount = 2\nburst = '20s'\nemergencies = 1\n\
         regroup = {size = 2, from = '0s', until = '1min'}",
    );
    let run =
        Run::after(&prelude, &format!("load --api {} --scenario scenario.toml", router.api.url()));
    wait_until("an alert", || router.api.get("/v1/alerts").json()["items"] != json!([]));
    run.process.signal(Signal::INT);
    run.finish().assert_says(130, "Interrupted");
    assert_empty(&router);
}

#[test]
fn limits_decide_the_exit_status() {
    for (limit, code, words) in [
        ("--max-loss 1%", 0, "OK: 1 lost, which is within the limit"),
        ("--max-loss 0.9%", 1, "FAILED: 1 lost."),
        ("--max-loss 1% --max-p99 0s", 1, "FAILED: mouth-to-ear p99 of"),
        ("--max-loss 1% --max-access-p99 0s", 1, "FAILED: floor access p99 of"),
    ] {
        let api = faulty_router::start(Fault::Lose);
        let shape = "--groups 2 --listeners 2 --duration 500ms";
        Run::start(&format!("load --api {api} {shape} {limit}")).finish().assert_says(code, words);
    }
}

#[test]
fn the_search_for_capacity_grows_the_load_until_it_may_not_or_cannot() {
    let search = "load --find-capacity --groups 1 --listeners 3 --duration 200ms --json";
    let report = Run::start(&format!("{search} --max-groups 5 --max-p99 1min")).finish().report(0);
    let trials = report["capacity"]["trials"].as_array().unwrap();
    assert_eq!(
        Vec::from_iter(trials.iter().map(|trial| figure(trial, "/listeners"))),
        [3, 6, 12, 15]
    );
    assert_eq!((figure(&report, "/capacity/listeners"), figure(&report, "/groups")), (15, 5));
    assert_eq!(report["capacity"]["limited_by"], "generator");
    assert_eq!(figure(&report, "/router/latency/forward/count"), 5 * 10, "of this run alone");

    let report = Run::start(&format!("{search} --max-p99 0s")).finish().report(1);
    assert_eq!(figure(&report, "/capacity/listeners"), 0);
}

#[test]
fn a_bad_file_or_path_is_refused_before_the_run() {
    let (_directory, prelude) = with_scenario("[[groups]]\nvisitor = 3");
    for (options, code, cause) in [
        ("--scenario scenario.toml", 1, "scenario.toml, line 2: unknown key `visitor`"),
        ("--scenario missing.toml", 1, "cannot read missing.toml"),
        ("--scenario scenario.toml --groups 2", 2, "cannot be used with"),
        ("--duration 1h --html no/such/report.html", 1, "cannot write no/such/report.html"),
    ] {
        Run::after(&prelude, &format!("load {options}")).finish().assert_says(code, cause);
    }
}

#[test]
fn video_and_data_arrive_whole_by_every_way() {
    let router = Launch::new(BackEnd::best()).on_tmpfs().start();
    let (_directory, prelude) = with_scenario(
        "duration = '1s'
        groups = [
            {service = 'video', kbit_s = 1000, listeners = 3, quic = '25%', multicast = '50%', \
            burst = '500ms'},
            {service = 'data', listeners = 3, quic = '25%', multicast = '50%', burst = '200ms'},
        ]
        bearer = {fec = '8+2'}",
    );
    let run = Run::after(
        &prelude,
        &format!("load --api {} --scenario scenario.toml --json", router.api.url()),
    );
    let report = run.finish().report(0);
    // Video sends three packets in each frame time and data one. Only video asks for the floor.
    assert_eq!(
        ["/delivered", "/floor_access/count"].map(|pointer| figure(&report, pointer)),
        [(3 + 1) * 50 * 3, 2]
    );
    assert!(figure(&report, "/multicast/carried") > 200, "{report}");
    assert_empty(&router);
}
