//! Radios behind a real NAT, which nftables makes and which gives every socket a random port.

use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::floor::Kind;
use crate::support::{BackEnd, Host, Launch, Radio, Router, Socket, rtp, run, wait_until};

on_isolated_hosts!(two_radios_share_an_ipv4_nat, two_radios_share_an_ipv6_nat);

const STUN: &[u8] = b"\x00\x01\x00\x00\x21\x12\xa4\x42abcdefghijkl";

/// The addresses of a router, a NAT, and the private network behind the NAT.
pub(crate) struct Addresses {
    pub(crate) router: &'static str,
    public: &'static str,
    gateway: &'static str,
    pub(crate) private: &'static str,
    /// What follows each address in `ip address add`.
    suffix: &'static str,
    /// The file under `/proc/sys/net` that makes the NAT's namespace forward packets.
    forwarding: &'static str,
}

pub(crate) const IPV4: Addresses = Addresses {
    router: "198.51.100.1",
    public: "198.51.100.2",
    gateway: "10.0.0.1",
    private: "10.0.0.2",
    suffix: "/24",
    forwarding: "ipv4/ip_forward",
};

fn two_radios_share_an_ipv4_nat(host: &Host, io: BackEnd) {
    two_radios_share_a_nat(host, io, &IPV4);
}

fn two_radios_share_an_ipv6_nat(host: &Host, io: BackEnd) {
    let addresses = Addresses {
        router: "2001:db8::1",
        public: "2001:db8::2",
        gateway: "fd00::1",
        private: "fd00::2",
        suffix: "/64 nodad",
        forwarding: "ipv6/conf/all/forwarding",
    };
    two_radios_share_a_nat(host, io, &addresses);
}

/// Puts a NAT in front of `host`. Returns the NAT and the host behind it.
pub(crate) fn build_nat(host: &Host, addresses: &Addresses) -> [Host; 2] {
    let Addresses { router, public, gateway, private, suffix, forwarding } = addresses;
    let nat = Host::create();
    let inside = Host::create();
    nat.run(|| {
        // The NAT cannot look for its neighbours while its link-local addresses are being checked.
        std::fs::write("/proc/sys/net/ipv6/conf/default/accept_dad", "0").unwrap();
        std::fs::write(format!("/proc/sys/net/{forwarding}"), "1").unwrap();
        run(Command::new("nft").arg(
            "add table inet nat; \
             add chain inet nat out { type nat hook postrouting priority srcnat; }; \
             add rule inet nat out oifname wan masquerade fully-random",
        ));
    });
    host.link(&nat, "wan");
    nat.link(&inside, "lan");
    host.ip(&format!("address add {router}{suffix} dev wan"));
    nat.ip(&format!("address add {public}{suffix} dev wan"));
    nat.ip(&format!("address add {gateway}{suffix} dev lan"));
    inside.ip(&format!("address add {private}{suffix} dev lan"));
    inside.ip(&format!("route add default via {gateway}"));
    [nat, inside]
}

/// The fields of a radio's offer. Every radio declares the same ports, as those of one make do.
fn offer(radio: &Radio, addresses: &Addresses) -> Value {
    let version = if addresses.private.contains(':') { 6 } else { 4 };
    let sdp = format!(
        "v=0\r\nc=IN IP{version} {}\r\nm=audio 4000 RTP/AVP 96\r\na=rtpmap:96 L16/16000\r\n\
         a=ssrc:{} cname:{}\r\nm=application 4002 udp MCPTT\r\n",
        addresses.private, radio.ssrc, radio.user
    );
    json!({"sdp": sdp, "public_address": addresses.public, "latch": true})
}

fn remote_media(router: &Router, radio: &Radio) -> Value {
    router.api.get(&format!("/v1/legs/{}", radio.leg().id)).json()["remote_media"].clone()
}

/// Sends RTP keep-alives until the router has moved the radio's media to another port.
fn keep_alive_until_latched(router: &Router, radio: &Radio) {
    let before = remote_media(router, radio);
    wait_until("the media has latched", || {
        radio.send_media(&rtp::packet(radio.ssrc, 0, &[]));
        std::thread::sleep(Duration::from_millis(50));
        remote_media(router, radio) != before
    });
}

fn two_radios_share_a_nat(host: &Host, io: BackEnd, addresses: &Addresses) {
    let [_nat, inside] = build_nat(host, addresses);
    let router = Launch::new(io).set("media.bind", addresses.router).start();
    router.group("ops", &["console", "alice", "bob"]);
    let console = Radio::on(addresses.router, "console").join(&router, "ops");
    let [alice, mut bob] = ["alice", "bob"].map(|user| {
        let mut radio = inside.run(|| Radio::on(addresses.private, user));
        for (field, value) in offer(&radio, addresses).as_object().unwrap() {
            radio = radio.with(field, value);
        }
        radio.with("media", Value::Null).plain_rtp().join(&router, "ops")
    });
    keep_alive_until_latched(&router, &bob);
    keep_alive_until_latched(&router, &alice);

    // Alice's first packet to the floor port is STUN from her RTCP socket. Bob learns of her burst
    // only when he has shown his floor port.
    let rtcp = inside.run(|| Socket::on(addresses.private));
    rtcp.send(STUN, alice.floor_server());
    alice.key_up();
    bob.floor.send(STUN, bob.floor_server());
    bob.expect_taken_by(&alice);
    alice.talk_to([&console, &bob], 5);

    let stranger = inside.run(|| Socket::on(addresses.private));
    for radio in [&alice, &bob] {
        let path = format!("/v1/legs/{}", radio.leg().id);
        router.api.patch(&path, &offer(radio, addresses)).success();
        stranger.send(STUN, radio.leg().media);
        stranger.send(STUN, radio.floor_server());
        stranger.send(&rtp::voice(5, 0), radio.leg().media);
    }
    alice.talk_to([&console, &bob], 50);
    alice.release();
    bob.expect(Kind::Idle);

    let _old_sockets = inside.run(|| bob.change_ports());
    keep_alive_until_latched(&router, &bob);
    bob.key_up();
    alice.expect_taken_by(&bob);
    bob.talk_to([&console, &alice], 5);
    stranger.assert_silent();
}
