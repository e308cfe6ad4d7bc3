//! The Debian package, installed by dpkg on a throw-away overlay of this machine's files.

use std::fs;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::{BINARY, Host, Process, run, wait_until};

const SETTINGS: &str = "/etc/mcx-router/settings.toml";
const UNIT: &str = "/lib/systemd/system/mcx-router.service";

/// Gives a command its own view of the directories that a package changes, and an empty `/run`, so
/// that no script can reach the machine's systemd. What it writes there is kept under `$0`.
const OVERLAY: &str = r#"
    for top in etc usr var; do
        mkdir -p "$0/$top" "$0/work-$top"
        mount -t overlay overlay -o "lowerdir=/$top,upperdir=$0/$top,workdir=$0/work-$top" "/$top"
    done
    mount -t tmpfs tmpfs /run
    # /lib must link into /usr, or dpkg would write to the machine's own /lib.
    test -L /lib
    cd /
    exec env -i PATH=/usr/sbin:/usr/bin "$@"
"#;

/// Runs commands on the overlay, whose changes are kept in the directory.
struct Overlay(TempDir);

impl Overlay {
    fn command(&self, line: &str) -> Command {
        let mut command = Command::new("unshare");
        command.args(["--mount", "sh", "-ec", OVERLAY]).arg(self.0.path());
        command.args(line.split_whitespace());
        command
    }

    #[track_caller]
    fn run(&self, line: &str) -> String {
        run(&mut self.command(line))
    }
}

fn as_user(user: &str, group: &str, line: &str) -> String {
    format!("setpriv --reuid={user} --regid={group} --clear-groups --no-new-privs {line}")
}

#[test]
fn the_package_installs_serves_runs_the_demo_for_an_ordinary_user_and_is_purged() {
    Host::isolate(|_| {
        // An overlay cannot be kept on another, which a container's /tmp may be.
        let overlay = Overlay(TempDir::new_in("/dev/shm").unwrap());
        let out = TempDir::new().unwrap();
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy/build-deb");
        let package = run(Command::new(script).args(["--binary", BINARY, "--out"]).arg(out.path()));
        overlay.run(&format!("dpkg --install {package}"));

        assert_eq!(overlay.run(&format!("systemd-analyze verify {UNIT}")), "");
        overlay.run(&format!("systemd-analyze security --offline=yes --threshold=20 {UNIT}"));
        let drop_ins = "/etc/systemd/system/mcx-router.service.d";
        overlay.run(&format!("cp -r /usr/share/doc/mcx-router/deploy/drop-ins {drop_ins}"));
        assert_eq!(overlay.run("systemd-analyze verify mcx-router.service"), "");
        overlay.run("bash -n /usr/share/bash-completion/completions/mcx-router");
        let demo = overlay.run(&as_user("nobody", "nogroup", "mcx-router demo --duration 3s"));
        assert!(demo.contains("p99"), "{demo}");
        serve_as_the_unit_does(&overlay, &out.path().join("said"));

        overlay.run("dpkg --purge mcx-router");
        overlay.run(&format!("test ! -e /usr/bin/mcx-router -a ! -e {SETTINGS} -a ! -e {UNIT}"));
        overlay.run("test -s /var/lib/mcx-router/store.redb");
    });
}

fn serve_as_the_unit_does(overlay: &Overlay, stdout: &Path) {
    let unit = overlay.run(&format!("cat {UNIT}"));
    let value = |key| unit.lines().find_map(|line| line.strip_prefix(key)).unwrap();
    let as_service = |key| as_user(value("User="), value("Group="), value(key));
    let user = value("User=");
    let state = value("StateDirectory=");
    overlay.run(&format!("install -d -m 700 -o {user} /var/lib/{state}"));
    assert!(overlay.run(&as_service("ExecReload=")).contains("is valid"));

    let mut serve = overlay.command(&as_service("ExecStart="));
    let mut router = Process::spawn(serve.stdout(fs::File::create(stdout).unwrap()));
    wait_until("the router is ready", || fs::read_to_string(stdout).unwrap().starts_with("ready"));
    router.signal(Signal::TERM);
    assert_eq!(router.wait().code(), Some(0));
}
