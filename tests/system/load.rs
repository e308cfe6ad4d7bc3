//! The load generator on another host than the router.

use std::process::Command;

use serde_json::Value;

use crate::support::{BINARY, BackEnd, Host, Launch, TOKEN, run};

on_isolated_hosts!(udp_and_quic_radios_load_a_router_on_another_host);

fn udp_and_quic_radios_load_a_router_on_another_host(host: &Host, io: BackEnd) {
    let radios = Host::create();
    host.link(&radios, "wire0");
    host.ip("address add 192.0.2.1/24 dev wire0");
    radios.ip("address add 192.0.2.2/24 dev wire0");
    let launch = Launch::new(io).set("media.bind", "192.0.2.1").set("quic.listen", "0.0.0.0:0");
    let router = launch.set("api.listen", "192.0.2.1:0").start();

    let mut load = Command::new(BINARY);
    load.args(["load", "--api", router.api.url(), "--token", TOKEN]);
    load.args("--groups 2 --listeners 5 --quic 50% --turn 200ms --duration 1s --json".split(' '));
    let report: Value = serde_json::from_str(&radios.run(|| run(&mut load))).unwrap();
    assert_eq!([&report["quic_radios"], &report["delivered"]], [6, 2 * 5 * 50]);
}
