//! Runs SIPp as the user ana, with a scenario that is put together from the files in `scenarios/`.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::support::sip::{PSI, password_of};
use crate::support::{Process, Router, Socket, wait_until};

/// A run of SIPp that is being prepared.
pub(super) struct Scenario {
    command: Command,
    directory: TempDir,
    target: String,
}

/// A running SIPp. Its messages are shown if the test fails.
pub(super) struct Sipp {
    /// The sockets that its SDP names, which the test reads.
    pub(super) audio: Socket,
    pub(super) floor: Socket,
    process: Process,
    directory: TempDir,
}

impl Scenario {
    /// `transport` is `u1` for UDP or `t1` for TCP. `steps` names the files, in order.
    pub(super) fn new(router: &Router, transport: &str, steps: &[&str]) -> Self {
        let mut command = Command::new("sipp");
        let directory = TempDir::new().unwrap();
        command
            .current_dir(directory.path())
            .arg(router.sip_address().to_string())
            .args(["-t", transport, "-i", "127.0.0.1", "-m", "1", "-r", "1000", "-nostdin"])
            .args(["-key", "user", "ana", "-au", "ana", "-ap", &password_of("ana")])
            .args(["-trace_logs", "-log_file", "log", "-trace_err", "-error_file", "errors"])
            .args(["-trace_msg", "-message_file", "messages"]);
        let scenario = Self { command, directory, target: PSI.to_owned() };
        scenario.file("main.xml", join_steps(steps)).arguments(&["-sf", "main.xml"])
    }

    /// Sets the Request-URI, which is otherwise the public service identity.
    pub(super) fn target(mut self, uri: &str) -> Self {
        self.target = uri.to_owned();
        self
    }

    pub(super) fn session_type(self, session_type: &str) -> Self {
        self.arguments(&["-key", "session_type", session_type])
    }

    /// Names the steps for each request that the router sends outside the scenario's own dialog.
    pub(super) fn answering(self, steps: &[&str]) -> Self {
        self.file("answering.xml", join_steps(steps)).arguments(&["-oocsf", "answering.xml"])
    }

    pub(super) fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        fs::write(self.directory.path().join(name), content).unwrap();
        self
    }

    fn arguments(mut self, arguments: &[&str]) -> Self {
        self.command.args(arguments);
        self
    }

    pub(super) fn start(self) -> Sipp {
        let Self { mut command, directory, target } = self;
        let audio = Socket::on("127.0.0.1");
        let floor = Socket::on("127.0.0.1");
        let output = File::create(directory.path().join("output")).unwrap();
        command
            .args(["-key", "target", &target, "-auth_uri", target.trim_start_matches("sip:")])
            .args(["-key", "audio_port", &audio.address().port().to_string()])
            .args(["-key", "floor_port", &floor.address().port().to_string()])
            .stdout(output.try_clone().unwrap())
            .stderr(output);
        Sipp { audio, floor, process: Process::spawn(&mut command), directory }
    }
}

impl Sipp {
    /// Waits until the scenario has logged `text`, which it does only if its checks held so far.
    #[track_caller]
    pub(super) fn await_log(&mut self, text: &str) {
        wait_until(&format!("SIPp has logged {text:?}"), || {
            let has_ended = self.process.exit_status().is_some();
            let is_logged = self.read("log").contains(text);
            assert!(is_logged || !has_ended, "SIPp ended before it logged {text:?}");
            is_logged
        });
    }

    /// Waits for the scenario's end, and checks that all of it went as written.
    #[track_caller]
    pub(super) fn finish(&mut self) {
        let status = self.process.wait();
        assert!(status.success(), "SIPp ended with {status}");
    }

    fn read(&self, name: &str) -> String {
        let bytes = fs::read(self.directory.path().join(name)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }
}

impl Drop for Sipp {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for name in ["messages", "errors", "output"] {
                eprintln!("SIPp's {name}:\n{}", self.read(name));
            }
        }
    }
}

/// Makes one scenario of the steps in several files.
fn join_steps(names: &[&str]) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/system/sip/scenarios");
    let mut steps = String::new();
    for name in names {
        let file = fs::read_to_string(folder.join(name).with_extension("xml")).unwrap();
        let (_, rest) = file.split_once("<scenario>").unwrap();
        steps += rest.split_once("</scenario>").unwrap().0;
    }
    // Checks assign their match to `_`, and SIPp refuses a variable that is named only once.
    format!("<?xml version=\"1.0\"?>\n<scenario>{steps}<Reference variables=\"_\"/></scenario>\n")
}
