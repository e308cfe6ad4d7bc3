//! `load --sip`, whose radios are SIP clients.

use std::fs;

use serde_json::{Value, json};

use crate::run::{Run, assert_empty, figure};
use crate::scenarios::with_scenario;
use crate::support::{BackEnd, Launch, Router};

const PSI: &str = "sip:ptt@example.org";

/// Starts a router that serves SIP. Also returns the options that make `load` use it.
fn sip_router() -> (Router, String) {
    let launch = Launch::new(BackEnd::best()).set("sip.listen", "127.0.0.1:0").set("sip.psi", PSI);
    let router = launch.on_tmpfs().start();
    let ready = router.stdout();
    let sip = ready.split_whitespace().find_map(|word| word.strip_prefix("sip=")).unwrap();
    let options = format!("--api {} --sip {sip} --psi {PSI}", router.api.url());
    (router, options)
}

fn indicators(report: &Value) -> Vec<&str> {
    let all = report["ts_22179"].as_array().unwrap();
    all.iter().map(|kpi| kpi["name"].as_str().unwrap()).collect()
}

#[test]
fn sip_radios_call_and_enter_late_through_a_router_of_their_own() {
    let shape = "--groups 2 --listeners 3 --multicast 50% --duration 3s --turn 3s";
    let run = Run::start(&format!("load --sip {shape} --json"));
    let report = run.finish().report(0);
    // Each group has a talker, three listeners and a visitor.
    assert_eq!(figure(&report, "/sip_radios"), 2 * 5);
    assert!(figure(&report, "/delivered") >= 2 * 3 * 150, "{report}");
    assert_eq!(figure(&report, "/multicast/carried"), 2 * 150);
    assert_eq!(figure(&report, "/call_setup/count"), 2);
    assert!(figure(&report, "/late_entry/count") > 0, "{report}");
    for name in ["KPI 2, call set-up", "KPI 4, late entry"] {
        assert!(indicators(&report).contains(&name), "{report}");
    }
}

#[test]
fn sip_and_quic_radios_share_alerts_and_regroups_and_nothing_is_left() {
    let (router, options) = sip_router();
    let (directory, prelude) = with_scenario(
        "duration = '5s'\n[[groups]]\ncount = 2\nlisteners = 3\nburst = '500ms'\nquic = '25%'\n\
         emergencies = 1\nregroup = {size = 2, from = '2s', until = '4s'}",
    );
    let load = format!("load {options} --scenario scenario.toml --json --html report.html");
    let report = Run::after(&prelude, &load).finish().report(0);
    assert_eq!(["/sip_radios", "/quic_radios"].map(|name| figure(&report, name)), [6, 2]);
    assert!(figure(&report, "/sip_alerts_received") > 0, "{report}");
    let page = fs::read_to_string(directory.path().join("report.html")).unwrap();
    assert!(page.contains("KPI 2, call set-up"), "{page}");
    assert_empty(&router);
    assert_eq!(router.api.get("/v1/registrations").json()["items"], json!([]));
}
