//! Transmission through XDP, as real sockets on another host receive it: their kernel checks every
//! header.

use std::process::Command;

use serde_json::Value;

use crate::support::{BackEnd, Host, Launch, Radio, Router, run, wait_until};

/// Makes a test for each way to transmit from each `fn name(host: &Host, mode: Mode)`. No veth has
/// zero-copy mode.
macro_rules! in_each_mode {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use crate::support::{BackEnd, Host};
            use crate::xdp::Mode;

            #[test]
            fn copy_with_uring() {
                Host::isolate(|host| super::$name(host, Mode::Copy(BackEnd::Uring)));
            }

            #[test]
            fn copy_with_sockets() {
                Host::isolate(|host| super::$name(host, Mode::Copy(BackEnd::Socket)));
            }

            #[test]
            fn replicate() {
                Host::isolate(|host| super::$name(host, Mode::Replicate));
            }
        }
    )+};
}

mod frames;
mod modes;
mod replicate;

const WIRE: &str = "wire0";

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Copy(BackEnd),
    Replicate,
}

/// Creates the radios' host. It has addresses on the link, and is the gateway to further ones.
fn connect(host: &Host) -> Host {
    let radios = Host::create();
    host.link(&radios, WIRE);
    set_gro(&radios, "on");
    for (host, last) in [(host, 1), (&radios, 2)] {
        host.ip(&format!("address add 192.0.2.{last}/24 dev {WIRE}"));
        host.ip(&format!("address add 2001:db8::{last}/64 dev {WIRE} nodad"));
    }
    radios.ip("address add 198.51.100.7/32 dev lo");
    radios.ip("address add 2001:db8:1::7/128 dev lo");
    host.ip("route add 198.51.100.0/24 via 192.0.2.2");
    host.ip("route add 2001:db8:1::/64 via 2001:db8::2");
    radios
}

/// A veth can send XDP frames only while its peer has GRO on.
fn set_gro(radios: &Host, state: &str) {
    radios.run(|| run(Command::new("ethtool").args(["-K", WIRE, "gro", state])));
}

fn launch(mode: Mode) -> Launch {
    let (io, name) = match mode {
        Mode::Copy(io) => (io, "copy"),
        Mode::Replicate => (BackEnd::Uring, "replicate"),
    };
    Launch::new(io)
        .set("media.bind", "::")
        .set("media.xdp_interface", WIRE)
        .set("media.xdp_mode", name)
}

fn join(router: &Router, host: &Host, ip: &str, user: &str) -> Radio {
    host.run(|| Radio::on(ip, user)).plain_rtp().join(router, "ops")
}

fn stats(router: &Router) -> Value {
    router.api.get("/v1/stats").json()
}

fn through_xdp(router: &Router) -> u64 {
    stats(router)["packets"]["xdp"].as_u64().unwrap()
}

/// Talks, with no loss, until `copies` of each packet go through XDP.
fn talk_until_served(router: &Router, talker: &Radio, listeners: &[Radio], copies: u64) {
    wait_until("the copies go through XDP", || {
        let before = through_xdp(router);
        talker.talk_to(listeners, 5);
        through_xdp(router) - before == 5 * copies
    });
}
