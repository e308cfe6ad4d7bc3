//! `serve` and `check` on the command line.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::{BINARY, BackEnd, Launch, Router, Socket};

crate::on_both_back_ends!(
    serve_prints_one_line_and_stops_cleanly_on_sigterm,
    serve_names_a_port_that_is_in_use,
);

fn serve_prints_one_line_and_stops_cleanly_on_sigterm(io: BackEnd) {
    let mut router = Router::start(io);
    assert_eq!(router.api.stats().io, io.name());
    // In mid-burst, and with an HTTP connection still open.
    let [alice, bob] = router.call("ops", ["alice", "bob"]);
    alice.key_up();
    alice.talk_to([&bob], 3);

    router.process.signal(Signal::TERM);
    assert_eq!(router.process.wait().code(), Some(0));
    assert_eq!(router.stdout(), format!("ready api={} io={}\n", router.api.url(), io.name()));
    assert!(!router.log().contains("panicked"));
}

fn serve_names_a_port_that_is_in_use(io: BackEnd) {
    let api = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = api.local_addr().unwrap().to_string();
    Launch::new(io).set("api.listen", &*address).refusal().assert_names(&[&address]);

    let media = Socket::on("127.0.0.1");
    let port = media.address().port();
    Launch::new(io).set("media.port", i64::from(port)).refusal().assert_names(&[&port.to_string()]);
}

#[test]
fn auto_takes_the_best_back_end_that_the_host_allows() {
    let router = Router::start(BackEnd::Auto);
    assert_eq!(router.io, BackEnd::best().name());
    assert!(router.log().contains(&router.io));
}

/// The exit code of `check`, and all that it said. With no contents, the file does not exist.
fn check(contents: Option<&[u8]>) -> (Option<i32>, String) {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("router.toml");
    if let Some(contents) = contents {
        fs::write(&path, contents).unwrap();
    }
    let output = Command::new(BINARY).args(["check", "--config"]).arg(path).output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn check_accepts_good_settings_however_they_were_saved() {
    let plain = "domain = \"example.org\"\n[media]\nworkers = 2\nio = \"socket\"\n";
    let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for contents in [b"", plain.as_bytes(), windows.as_bytes(), &utf16] {
        let (code, said) = check(Some(contents));
        assert_eq!(code, Some(0), "{said}");
    }
}

#[test]
fn check_names_what_is_wrong() {
    let cases: [(Option<&str>, &[&str]); 6] = [
        (Some("[media]\nport = 0\nwrokers = 2\n"), &["wrokers", "line 3", "workers"]),
        (Some("[media]\nio = \"epoll\"\n"), &["epoll", "uring"]),
        (Some("[media]\nworkers = 0\n"), &["workers"]),
        (Some("[media]\ndscp = 64\n"), &["dscp"]),
        (Some("\n[media\n"), &["line 2"]),
        (None, &["router.toml"]),
    ];
    for (contents, words) in cases {
        let (code, said) = check(contents.map(str::as_bytes));
        assert_eq!(code, Some(1), "{contents:?}: {said}");
        assert!(words.iter().all(|word| said.contains(word)), "not all of {words:?} in {said}");
    }
}
