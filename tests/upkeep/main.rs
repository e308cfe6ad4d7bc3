//! Recording, restarts, reloads, backups and the guards of the API, against the real binary.

mod access;
mod backup;
mod recording;
mod reload;
mod restart;
#[path = "../support/mod.rs"]
pub mod support;

use std::process::Command;

use support::{BackEnd, Launch};

fn launch() -> Launch {
    Launch::new(BackEnd::Auto)
}

/// Runs a command that must fail, and checks that it names `cause`.
#[track_caller]
fn assert_fails(command: &mut Command, cause: &str) {
    let output = command.output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && complaint.contains(cause), "{output:?}");
}

/// A new certificate for `name`, which signs itself, and its key.
fn identity(name: &str) -> [String; 2] {
    let made = rcgen::generate_simple_self_signed([name.into()]).unwrap();
    [made.cert.pem(), made.signing_key.serialize_pem()]
}
