//! What every XDP mode must do with headers, routes and MTUs.

use std::fs;
use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};

use super::{Mode, WIRE, connect, join, launch, talk_until_served, through_xdp};
use crate::support::{Host, Socket, rtp, run, wait_until};

in_each_mode!(
    frames_arrive_intact_also_after_the_next_hop_changes_its_address,
    frames_carry_the_dscp,
    what_it_cannot_serve_goes_by_socket_with_no_loss,
    a_changed_route_is_followed,
    the_smaller_mtu_of_a_later_hop_is_learnt,
    a_bearer_is_sent_as_multicast_frames,
);

fn frames_arrive_intact_also_after_the_next_hop_changes_its_address(host: &Host, mode: Mode) {
    let radios = connect(host);
    let router = launch(mode).start();
    assert_eq!(router.api.get("/v1/stats").json()["xdp"], true);
    router.group("ops", &["talker", "a", "b", "c", "d"]);
    let talker = join(&router, host, "127.0.0.1", "talker");
    let listeners =
        [("192.0.2.2", "a"), ("2001:db8::2", "b"), ("198.51.100.7", "c"), ("2001:db8:1::7", "d")];
    let listeners = listeners.map(|(ip, user)| join(&router, &radios, ip, user));
    talk_until_served(&router, &talker, &listeners, 4);
    // An empty payload is a keep-alive, which is not forwarded.
    for length in [1, 2, 3, 4, 61, 1201] {
        let packet = rtp::packet(talker.ssrc, 0, &vec![0xff; length]);
        talker.send_media(&packet);
        for listener in &listeners {
            listener.hear(std::slice::from_ref(&packet));
        }
    }

    // The other host announces its new address, as one that takes over from another does.
    radios.run(|| {
        fs::write(format!("/proc/sys/net/ipv4/conf/{WIRE}/arp_notify"), "1").unwrap();
        fs::write(format!("/proc/sys/net/ipv6/conf/{WIRE}/ndisc_notify"), "1").unwrap();
    });
    radios.ip(&format!("link set {WIRE} address 02:00:00:00:00:99"));
    wait_until("the new address is used", || {
        talker.talk(1);
        router.api.stats();
        listeners.iter().map(|listener| listener.media.drain().len()).min() > Some(0)
    });
    std::thread::sleep(Duration::from_millis(100));
    for listener in &listeners {
        listener.media.drain();
    }
    talk_until_served(&router, &talker, &listeners, 4);
}

fn what_it_cannot_serve_goes_by_socket_with_no_loss(host: &Host, mode: Mode) {
    let radios = connect(host);
    // A veth has one queue, so the second worker has none for AF_XDP.
    let router = launch(mode).set("media.workers", 2).start();
    assert_eq!(router.log().contains("has no queue 1"), mode != Mode::Replicate);
    router.group("ops", &["talker", "far", "local"]);
    let talker = join(&router, host, "127.0.0.1", "talker");
    let listeners =
        [join(&router, &radios, "192.0.2.2", "far"), join(&router, host, "192.0.2.1", "local")];
    talk_until_served(&router, &talker, &listeners, 1);

    let before = through_xdp(&router);
    let over_the_mtu = rtp::packet(talker.ssrc, 0, &[7; 1800]);
    talker.send_media(&over_the_mtu);
    for listener in &listeners {
        listener.hear(std::slice::from_ref(&over_the_mtu));
    }
    assert_eq!(through_xdp(&router), before);

    host.ip(&format!("neighbour flush dev {WIRE}"));
    talk_until_served(&router, &talker, &listeners, 1);
    assert_eq!(router.api.stats().all_drops(), 0);
}

fn a_changed_route_is_followed(host: &Host, mode: Mode) {
    let radios = connect(host);
    host.link(&radios, "wire1");
    host.ip("address add 203.0.113.1/24 dev wire1");
    radios.ip("address add 203.0.113.2/24 dev wire1");
    let router = launch(mode).set("media.advertise", "192.0.2.1").start();
    router.group("ops", &["talker", "far"]);
    let talker = join(&router, host, "192.0.2.1", "talker");
    let listeners = [join(&router, &radios, "198.51.100.7", "far")];
    talk_until_served(&router, &talker, &listeners, 1);
    host.ip("route replace 198.51.100.0/24 via 203.0.113.2");
    talk_until_served(&router, &talker, &listeners, 0);
    host.ip("route replace 198.51.100.0/24 via 192.0.2.2");
    talk_until_served(&router, &talker, &listeners, 1);
}

fn a_bearer_is_sent_as_multicast_frames(host: &Host, mode: Mode) {
    let radios = connect(host);
    let router = launch(mode).start();
    router.group("ops", &["talker", "other"]);
    let [talker, _other] = ["talker", "other"].map(|user| join(&router, host, "127.0.0.1", user));
    let put = |path: &str, body: Value| {
        router.api.put(&format!("/v1/bearers/00000100f110{path}"), &body).success()
    };
    put("", json!({"address": "239.1.2.3", "port": 40000, "interface": WIRE}));
    put("/groups/ops", json!({"media_port": 40002}));
    let receiver = radios.run(|| std::net::UdpSocket::bind("239.1.2.3:40002").unwrap());
    receiver.join_multicast_v4(&[239, 1, 2, 3].into(), &[192, 0, 2, 2].into()).unwrap();
    let receiver = Socket::from(receiver);
    // Only a frame that the router built for XDP has the subchannel's port as its source.
    wait_until("a packet comes through XDP", || {
        let packet = talker.talk(1).remove(0);
        let (heard, source) = receiver.receive_any();
        assert_eq!(heard, packet);
        source.port() == 40002
    });
    assert!(through_xdp(&router) > 0);
}

fn frames_carry_the_dscp(host: &Host, mode: Mode) {
    let radios = connect(host);
    let rules = "table inet marks { chain input { type filter hook input priority 0; \
                 meta l4proto udp ip dscp != 34 drop; meta l4proto udp ip6 dscp != 34 drop; }; }";
    radios.run(|| run(Command::new("nft").arg(rules)));
    let router = launch(mode).set("media.dscp", 34).start();
    router.group("ops", &["talker", "a", "b"]);
    let talker = join(&router, host, "127.0.0.1", "talker");
    let listeners = [("192.0.2.2", "a"), ("2001:db8::2", "b")]
        .map(|(ip, user)| join(&router, &radios, ip, user));
    talk_until_served(&router, &talker, &listeners, 2);
}

fn the_smaller_mtu_of_a_later_hop_is_learnt(host: &Host, mode: Mode) {
    let gateway = connect(host);
    let far = Host::create();
    gateway.link(&far, "narrow");
    for (host, last) in [(&gateway, 1), (&far, 2)] {
        host.ip("link set narrow mtu 1300");
        host.ip(&format!("address add 203.0.113.{last}/24 dev narrow"));
        host.ip(&format!("address add 2001:db8:2::{last}/64 dev narrow nodad"));
    }
    gateway.run(|| {
        fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap();
        fs::write("/proc/sys/net/ipv6/conf/all/forwarding", "1").unwrap();
    });
    host.ip("route add 203.0.113.0/24 via 192.0.2.2");
    host.ip("route add 2001:db8:2::/64 via 2001:db8::2");
    let router = launch(mode).start();
    router.group("ops", &["talker", "a", "b"]);
    let talker = join(&router, host, "127.0.0.1", "talker");
    far.ip("route add default via 203.0.113.1");
    far.ip("route add default via 2001:db8:2::1");
    let listeners = [("203.0.113.2", "a"), ("2001:db8:2::2", "b")]
        .map(|(ip, user)| join(&router, &far, ip, user));
    talk_until_served(&router, &talker, &listeners, 2);

    // The packets are 20 ms apart, so the last 20 come after the first second.
    let packets: Vec<_> = (0..70).map(|nth| rtp::packet(talker.ssrc, nth, &[7; 1388])).collect();
    for packet in &packets {
        talker.send_media(packet);
        std::thread::sleep(Duration::from_millis(20));
    }
    for listener in &listeners {
        while listener.media.receive(listener.leg().media) != packets[50] {}
        listener.hear(&packets[51..]);
    }
    talk_until_served(&router, &talker, &listeners, 2);
}
