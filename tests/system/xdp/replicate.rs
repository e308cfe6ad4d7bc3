//! What only replication in the kernel must show.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use rustix::process::Signal;
use serde_json::json;

use super::{Mode, WIRE, connect, join, launch, set_gro, stats, talk_until_served, through_xdp};
use crate::support::floor::Kind;
use crate::support::{Host, Radio, Router, rtp, run, wait_until};

const ADDRESSES: [&str; 4] = ["192.0.2.2", "2001:db8::2", "198.51.100.7", "2001:db8:1::7"];

/// Creates a group with a talker on the router's host, and radios on the other that have not
/// joined.
fn group(router: &Router, radios: &Host, name: &str, size: usize) -> (Radio, Vec<Radio>) {
    let users: Vec<_> = (0..=size).map(|number| format!("{name}-{number}")).collect();
    router.group_with_floor(name, &users, json!({"stop_talking_ms": 0}));
    let far = users[1..].iter().zip(ADDRESSES.iter().cycle());
    let listeners = radios.run(|| far.map(|(user, ip)| Radio::on(ip, user)).collect());
    (Radio::new(&users[0]).join(router, name), listeners)
}

/// Lets the group grow to more than two slices and shrink again, so that batches of every size are
/// sent. After each change, exactly those who are in hear exactly the next packets.
fn grow_and_shrink(router: &Router, radios: &Host, name: &str) {
    let (talker, mut waiting) = group(router, radios, name, 135);
    // Nobody is granted the floor of an empty call.
    let mut joined = vec![waiting.remove(0).join(router, name)];
    talker.key_up();
    let mut random = fastrand::Rng::with_seed(name.len() as u64);
    let mut sequence = 0;
    let mut talk_to = |listeners: &[Radio]| {
        let mut packets = Vec::new();
        for length in [61, random.usize(1..1400), 61] {
            sequence += 1;
            let payload: Vec<u8> = (0..length).map(|_| random.u8(..)).collect();
            packets.push(rtp::packet(talker.ssrc, sequence, &payload));
        }
        for packet in &packets {
            talker.send_media(packet);
        }
        for listener in listeners {
            listener.hear(&packets);
        }
    };
    for radio in waiting {
        joined.push(radio.join(router, name));
        talk_to(&joined);
    }
    let mut left = Vec::new();
    while !joined.is_empty() {
        let leaver = joined.swap_remove(left.len() * 7 % joined.len());
        router.api.leave(leaver.leg());
        left.push(leaver);
        talk_to(&joined);
    }
    for radio in left {
        radio.media.assert_silent();
    }
}

#[test]
fn each_listener_gets_exactly_its_own_copies_while_legs_join_and_leave_on_several_workers() {
    Host::isolate(|host| {
        let radios = connect(host);
        // With one queue, a core that is descheduled in the peer's driver would hold up the others.
        let queues = thread::available_parallelism().unwrap().to_string();
        for end in [host, &radios] {
            end.run(|| {
                run(Command::new("ethtool").args(["-L", WIRE, "rx", &queues, "tx", &queues]))
            });
        }
        let router = launch(Mode::Replicate).set("media.workers", 3).on_tmpfs().start();
        thread::scope(|scope| {
            let (router, radios) = (&router, &radios);
            let calls = ["fire", "police", "ambulance"]
                .map(|name| scope.spawn(move || grow_and_shrink(router, radios, name)));
            let failed = calls.map(|call| call.join().is_err());
            assert_eq!(failed, [false; 3], "{}", stats(router));
        });
        let sent = router.api.stats().packets.sent;
        // Only the first copies to each listener wait for its route.
        assert!(through_xdp(&router) > sent * 9 / 10, "{}", stats(&router));
        assert_eq!(router.api.stats().all_drops(), 0);
    });
}

#[test]
fn a_large_announcement_and_streams_of_each_legs_own_are_replicated() {
    Host::isolate(|host| {
        let radios = connect(host);
        let router = launch(Mode::Replicate).on_tmpfs().start();
        let (talker, mut signalled) = group(&router, &radios, "ops", 200);
        let plain = signalled.split_off(100).into_iter().map(Radio::plain_rtp);
        let continuous = plain.map(|radio| radio.with("continuous", true).join(&router, "ops"));
        let continuous: Vec<_> = continuous.collect();
        let signalled =
            Vec::from_iter(signalled.into_iter().map(|radio| radio.join(&router, "ops")));
        wait_until("a whole burst goes through XDP", || {
            let before = through_xdp(&router);
            talker.key_up();
            let packets = talker.talk(1);
            for listener in &signalled {
                listener.expect_taken_by(&talker);
                listener.hear(&packets);
            }
            let mut sources = std::collections::BTreeSet::new();
            for listener in &continuous {
                let heard = listener.media.receive(listener.leg().media);
                assert_eq!(heard[rtp::HEADER_LEN..], packets[0][rtp::HEADER_LEN..]);
                sources.insert(heard[8..12].to_vec());
            }
            assert_eq!(sources.len(), continuous.len());
            talker.release();
            for listener in &signalled {
                listener.expect(Kind::Idle);
            }
            // That is Taken and Idle for half of the listeners, and the packet for all.
            through_xdp(&router) - before >= 400
        });
    });
}

#[test]
fn no_copy_vanishes_uncounted_while_the_links_features_change() {
    Host::isolate(|host| {
        let radios = connect(host);
        let router = launch(Mode::Replicate).start();
        router.group("ops", &["talker", "a", "b"]);
        let talker = join(&router, host, "127.0.0.1", "talker");
        let listeners = [("192.0.2.2", "a"), ("2001:db8::2", "b")]
            .map(|(ip, user)| join(&router, &radios, ip, user));
        talk_until_served(&router, &talker, &listeners, 2);

        set_gro(&radios, "off");
        talk_until_served(&router, &talker, &listeners, 0);
        assert!(router.log().contains("refuses replicated frames"));
        set_gro(&radios, "on");
        talk_until_served(&router, &talker, &listeners, 2);
        assert_eq!(router.api.stats().all_drops(), 0);

        // When the change comes in the middle of a batch, its copies are sent or counted.
        let before = router.api.stats().packets;
        let is_changing = AtomicBool::new(true);
        let mut spoken = 0;
        thread::scope(|scope| {
            scope.spawn(|| {
                for state in ["off", "on"].repeat(5) {
                    set_gro(&radios, state);
                }
                is_changing.store(false, Ordering::Relaxed);
            });
            while is_changing.load(Ordering::Relaxed) && spoken < 2000 {
                spoken += talker.talk(1).len() as u64;
                thread::sleep(std::time::Duration::from_millis(1));
            }
        });
        let after = router.api.stats_when(|now| now.packets.forwarded == before.forwarded + spoken);
        assert_eq!(after.packets.sent - before.sent + after.all_drops(), 2 * spoken);
    });
}

/// Returns the IDs of the eBPF programs that a process holds.
fn programs_of(router: &Router) -> Vec<u32> {
    let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", router.process.id())).unwrap();
    let id = |entry: std::io::Result<fs::DirEntry>| {
        let info = fs::read_to_string(entry.ok()?.path()).ok()?;
        info.lines().find_map(|line| line.strip_prefix("prog_id:"))?.trim().parse().ok()
    };
    let ids: std::collections::BTreeSet<_> = descriptors.filter_map(id).collect();
    ids.into_iter().collect()
}

/// Attaches an XDP program that passes everything to the interface, as a firewall might.
fn attach_another_program(host: &Host) {
    let directory = tempfile::tempdir().unwrap();
    let [source, object] = ["pass.c", "pass.o"].map(|name| directory.path().join(name));
    fs::write(&source, r#"__attribute__((section("xdp"))) int pass(void) { return 2; }"#).unwrap();
    run(Command::new("clang-14")
        .args(["-target", "bpf", "-O2", "-c", "-o"])
        .args([&object, &source]));
    host.ip(&format!("link set {WIRE} xdpdrv object {} section xdp", object.display()));
}

#[test]
fn a_killed_router_leaves_nothing_behind_and_displaces_no_other_program() {
    Host::isolate(|host| {
        let radios = connect(host);
        attach_another_program(host);
        let links = || run(Command::new("ip").args(["-oneline", "link"]));
        let wire = || links().lines().find(|line| line.contains(WIRE)).unwrap().to_owned();
        wait_until("the link is up", || wire().contains("state UP"));
        let before = links();
        assert!(wire().contains("prog/xdp id"), "{before}");

        let mut router = launch(Mode::Replicate).set("media.port", 18_000).start();
        router.group("ops", &["talker", "far"]);
        let talker = join(&router, host, "127.0.0.1", "talker");
        let listeners = [join(&router, &radios, "192.0.2.2", "far")];
        talk_until_served(&router, &talker, &listeners, 1);
        assert!(links().contains("mcxtap") && before.contains(&wire()), "{}", links());
        let programs = programs_of(&router);
        assert_eq!(programs.len(), 3);

        router.process.signal(Signal::KILL);
        wait_until("the tap device and the programs are gone", || {
            let mut loaded = aya::programs::loaded_programs().flatten();
            links() == before && !loaded.any(|program| programs.contains(&program.id()))
        });
        router.start_again();
        talk_until_served(&router, &talker, &listeners, 1);
    });
}
