//! Watching the real binary: recent delays, the overview, `top`, `why` and the watchdog.

mod recent;
#[path = "../support/mod.rs"]
pub mod support;
mod terminal;
mod watchdog;
mod why;

use std::process::Command;

use serde_json::Value;

use self::support::{BINARY, BackEnd, Launch, Router, run, wait_until};

const READ_TOKEN: &str = "read-only-0123456789abcdef0123456789";

fn router() -> Router {
    Launch::new(BackEnd::Auto).set("api.read_token", READ_TOKEN).start()
}

/// The first answer to the read-only token that meets `condition`.
#[track_caller]
fn read_when(router: &Router, path: &str, condition: impl Fn(&Value) -> bool) -> Value {
    let (api, mut answer) = (router.api.with_token(Some(READ_TOKEN)), Value::Null);
    wait_until(&format!("{path} is as expected"), || {
        answer = api.get(path).success().json();
        condition(&answer)
    });
    answer
}

/// What a command prints, with the read-only token.
#[track_caller]
fn command(router: &Router, arguments: &[&str]) -> String {
    run(Command::new(BINARY).args(arguments).args([
        "--api",
        router.api.url(),
        "--token",
        READ_TOKEN,
    ]))
}

#[track_caller]
fn assert_says(text: &str, phrases: &[&str]) {
    let squeezed = Vec::from_iter(text.split_whitespace()).join(" ");
    for phrase in phrases {
        assert!(squeezed.contains(phrase), "no {phrase:?} in:\n{text}");
    }
}
