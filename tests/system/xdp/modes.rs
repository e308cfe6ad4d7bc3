//! Which XDP mode a router uses, and what it and `check` say when one cannot work.

use std::fs;
use std::process::Command;

use super::{Mode, connect, join, launch, set_gro, stats, talk_until_served};
use crate::support::{BINARY, BackEnd, Host, Launch, Router, run};

fn auto() -> Launch {
    launch(Mode::Replicate).set("media.xdp_mode", "auto")
}

fn without(launch: Launch, capability: &str) -> Launch {
    // CAP_SYS_ADMIN would stand in for CAP_BPF and CAP_PERFMON.
    launch.through(["setpriv", "--bounding-set", &format!("-sys_admin,-{capability}")])
}

/// Returns what `check` says about the XDP mode for the settings of a running router.
fn check(router: &Router) -> String {
    let report =
        run(Command::new(BINARY).args(["check", "--config"]).arg(router.file("settings.toml")));
    let (_, finding) = report.split_once("XDP mode").unwrap();
    finding.split_once("socket buffers").unwrap().0.to_owned()
}

#[test]
fn auto_takes_the_best_mode_that_works_and_says_why() {
    Host::isolate(|host| {
        let radios = connect(host);
        let assert_uses = |router: &Router, mode: &str, cause: &str| {
            let stats = stats(router);
            assert_eq!(stats["xdp_mode"], mode);
            assert!(stats["xdp_reason"].as_str().unwrap().contains(cause), "{stats}");
            assert!(router.log().contains(cause));
        };
        let router = auto().start();
        assert_uses(&router, "replicate", "xsk-zerocopy");
        assert!(check(&router).contains("ok       `replicate`"));
        drop(router);

        assert_uses(&without(auto(), "bpf").start(), "copy", "CAP_BPF");

        set_gro(&radios, "off");
        let router = auto().start();
        assert_uses(&router, "copy", "ndo-xmit");
        let finding = check(&router);
        assert!(finding.contains("limited  `copy`") && finding.contains("ndo-xmit"), "{finding}");

        assert_eq!(stats(&Router::start(BackEnd::Uring))["xdp_mode"], serde_json::Value::Null);
    });
}

#[test]
fn a_mode_that_was_asked_for_and_cannot_work_stops_the_start_with_its_cause() {
    Host::isolate(|host| {
        let fails = |launch: Launch, cause: &str| launch.start_failure().assert_mentions(&[cause]);
        fails(auto(), "no such interface");
        fails(auto().set("media.xdp_interface", "lo"), "not an Ethernet");
        fails(Launch::new(BackEnd::Uring).set("media.xdp_mode", "copy"), "media.xdp_interface");

        let radios = connect(host);
        fails(auto().set("media.xdp_mode", "zero-copy"), "xsk-zerocopy");
        let copy = || launch(Mode::Copy(BackEnd::Socket));
        fails(without(copy(), "net_raw"), "CAP_NET_RAW");
        fails(without(copy(), "ipc_lock").ulimit("-l 64"), "ulimit -l");
        for capability in ["bpf", "net_admin", "perfmon"] {
            let name = format!("CAP_{}", capability.to_uppercase());
            fails(without(launch(Mode::Replicate), capability), &name);
        }
        let hide_devices = "mount -t tmpfs tmpfs /dev/net && exec \"$@\"";
        let hidden = ["unshare", "--mount", "sh", "-c", hide_devices, "sh"];
        fails(launch(Mode::Replicate).through(hidden), "/dev/net/tun");
        set_gro(&radios, "off");
        fails(launch(Mode::Replicate), "ndo-xmit");
    });
}

#[test]
fn the_capabilities_of_each_systemd_drop_in_are_enough_for_its_mode() {
    for (file, mode) in [("replicate", Mode::Replicate), ("af-xdp", Mode::Copy(BackEnd::Uring))] {
        Host::isolate(|host| {
            let path = format!("{}/deploy/drop-ins/{file}.conf", env!("CARGO_MANIFEST_DIR"));
            let drop_in = fs::read_to_string(path).unwrap();
            let granted =
                drop_in.lines().find_map(|line| line.strip_prefix("AmbientCapabilities="));
            let granted = granted.unwrap().replace("CAP_", ",+").replace(' ', "").to_lowercase();
            let radios = connect(host);
            // Without CAP_IPC_LOCK, root's locked memory is counted with that of the other tests.
            let set = format!("-all,+ipc_lock{granted}");
            let router = launch(mode).through(["setpriv", "--bounding-set", &set]).start();
            router.group("ops", &["talker", "far"]);
            let talker = join(&router, host, "127.0.0.1", "talker");
            talk_until_served(&router, &talker, &[join(&router, &radios, "192.0.2.2", "far")], 1);
        });
    }
}
