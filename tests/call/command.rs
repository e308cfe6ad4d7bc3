//! `serve`, `check` and the smaller commands.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::{BINARY, BackEnd, Launch, Router, Socket, run, without_io_uring};

crate::on_both_back_ends!(
    serve_prints_one_line_and_stops_cleanly_on_sigterm,
    serve_names_a_port_that_is_in_use,
);

fn serve_prints_one_line_and_stops_cleanly_on_sigterm(io: BackEnd) {
    let mut router = Router::start(io);
    assert_eq!(router.api.stats().io, io.name());
    // The signal arrives in mid-burst, while an HTTP connection is still open.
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
    Launch::new(io).set("api.listen", &*address).start_failure().assert_mentions(&[&address]);

    let media = Socket::on("127.0.0.1");
    let port = media.address().port();
    Launch::new(io)
        .set("media.port", i64::from(port))
        .start_failure()
        .assert_mentions(&[&port.to_string()]);
}

#[test]
fn auto_takes_the_best_back_end_that_the_host_allows() {
    let router = Router::start(BackEnd::Auto);
    assert_eq!(router.io, BackEnd::best().name());
    assert!(router.log().contains(&router.io));
}

/// Runs `check` on a file with `contents`, or on a missing file. Returns its exit code and output.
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

/// The line of a `check` report about `subject`, joined with the advice under it.
fn finding(report: &str, subject: &str) -> String {
    let joined = report.replace("\n ", " ");
    let line = joined.lines().find(|line| line.starts_with(subject));
    line.unwrap_or_else(|| panic!("no {subject} in {report}")).into()
}

#[test]
fn check_needs_no_file_and_agrees_with_the_kernel_on_io_uring() {
    let report = run(Command::new(BINARY).arg("check"));
    let works = finding(&report, "io_uring").contains(" ok ");
    assert_eq!(works, BackEnd::best() == BackEnd::Uring, "{report}");
}

#[test]
fn check_says_what_the_host_lacks_and_how_to_get_it_but_passes_valid_settings() {
    without_io_uring(|| {
        let report =
            run(Command::new("sh").args(["-c", "ulimit -n 64 && exec \"$0\" check", BINARY]));
        let [ring, descriptors] =
            ["io_uring", "descriptors"].map(|subject| finding(&report, subject));
        assert!(ring.contains("limited") && ring.contains("seccomp"), "{report}");
        assert!(descriptors.contains(" 64") && descriptors.contains("LimitNOFILE"), "{report}");

        let (code, report) = check(Some(b"[media]\nio = 'uring'\nxdp_interface = 'absent0'"));
        assert_eq!(code, Some(0), "{report}");
        for subject in ["io_uring", "AF_XDP"] {
            assert!(finding(&report, subject).contains("MISSING"), "{report}");
        }
    });
}

/// The example has each setting as a comment, with no space after the `#`.
#[test]
fn the_example_settings_are_valid_and_have_every_documented_key() {
    let example = include_str!("../../examples/settings.toml");
    let lines = example.lines().map(|line| match line.strip_prefix('#') {
        Some(setting) if !setting.starts_with(' ') => setting,
        _ => line,
    });
    let all = Vec::from_iter(lines);
    // The example's files do not exist, and its tokens and certificate are placeholders.
    let needs_more = |line: &str| {
        ["_file = ", "token = ", "gateway.", "tls_listen"].iter().any(|part| line.contains(part))
    };
    let standing_alone: Vec<_> = all.iter().copied().filter(|line| !needs_more(line)).collect();
    for settings in [example, &standing_alone.join("\n")] {
        let (code, said) = check(Some(settings.as_bytes()));
        assert_eq!(code, Some(0), "{said}");
    }

    let guessable = example.replace("#token = ", "token = ");
    assert_eq!(check(Some(guessable.as_bytes())).0, Some(1));

    let all: toml::Value = toml::from_str(&all.join("\n")).unwrap();
    let manual = include_str!("../../docs/reference/settings.md").split("\n## ");
    let keys = manual.filter(|section| section.starts_with("Keys")).flat_map(str::lines);
    let cells = keys.filter_map(|row| row.strip_prefix("| ")?.split('|').next());
    let keys: Vec<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert!(keys.contains(&"media.port"), "{keys:?}");
    for key in keys {
        assert!(key.split('.').try_fold(&all, toml::Value::get).is_some(), "it lacks {key}");
    }
}

#[test]
fn the_version_and_the_completions_are_printed() {
    let output = |arguments: &[&str]| run(Command::new(BINARY).args(arguments));
    assert_eq!(output(&["--version"]), format!("mcx-router {}\n", env!("CARGO_PKG_VERSION")));
    for shell in ["bash", "zsh", "fish"] {
        let script = output(&["completions", shell]);
        assert!(
            ["serve", "duration", "regroup"].iter().all(|word| script.contains(word)),
            "{shell}"
        );
    }
}
