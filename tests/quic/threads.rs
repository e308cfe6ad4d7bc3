//! Radios on a router that has several QUIC threads.

use std::net::UdpSocket;

use mcx_router::client::{Client, Floor, Incoming};
use rustix::process::Signal;

use crate::support::bulk::numbered;
use crate::support::relay::Relay;
use crate::support::{BackEnd, Launch, Socket, rtp, wait_until};
use crate::{Fixture, key_up, run, wait_for};

/// Enough radios that they are practically never all on one thread.
const RADIOS: usize = 24;

fn launch() -> Launch {
    Launch::new(BackEnd::Socket).set("media.workers", 3)
}

#[test]
fn radios_on_several_threads_all_hear_a_call_and_each_copy_is_timed() {
    const PACKETS: usize = 10;
    let fixture = Fixture::launch(launch());
    let users = numbered("radio", RADIOS + 1);
    fixture.router.group("ops", &users);
    let [talker] = fixture.router.radios("ops", [&users[0]]);
    run(async {
        let mut radios = Vec::new();
        for user in &users[1..] {
            let (client, inbox) = fixture.connect(user).await;
            client.join("ops").await.unwrap();
            radios.push((client, inbox));
        }
        talker.key_up();
        let sent = talker.talk(PACKETS);
        for (_, inbox) in &mut radios {
            for sent in &sent {
                assert_eq!(wait_for!(inbox, Incoming::Media { packet, .. } => packet), sent);
            }
        }
        wait_until("every copy is in the statistics", || {
            fixture.router.api.items("/v1/latency").iter().any(|curve| {
                curve["latency"] == "quic_forward"
                    && curve["urgency"] == "normal"
                    && curve["summary"]["count"] == RADIOS * PACKETS
            })
        });
    });
}

#[test]
fn a_talker_whose_address_keeps_changing_keeps_its_connection_and_the_floor() {
    let fixture = Fixture::launch(launch());
    run(async {
        let (alice, mut alices_inbox, leg) = fixture.join("alice").await;
        let (_bob, mut bobs_inbox, _) = fixture.join("bob").await;
        key_up(&alice, &mut alices_inbox, leg).await;
        for sequence in 0..RADIOS as u16 {
            alice.rebind(UdpSocket::bind("127.0.0.1:0").unwrap()).unwrap();
            alice.request::<serde_json::Value>("GET", "/v1/system", None).await.unwrap();
            let sent = rtp::voice(alice.ssrc(), sequence);
            alice.send_media(leg, &sent).unwrap();
            assert_eq!(wait_for!(bobs_inbox, Incoming::Media { packet, .. } => packet), sent);
        }
        alice.release_floor(leg);
        wait_for!(alices_inbox, Incoming::Floor { change: Floor::Idle, .. });
    });
}

#[test]
fn a_second_router_cannot_share_the_port() {
    let first = Fixture::launch(launch());
    let second = launch().set("quic.listen", first.address.to_string()).start_failure();
    second.assert_mentions(&["`quic.listen`"]);
    second.assert_mentions(&["in use"]);
}

#[test]
fn connections_are_reset_after_a_restart_with_another_number_of_threads() {
    let mut fixture = Fixture::launch(launch().on_fixed_ports());
    let secret = fixture.credential("bob").1;
    run(async {
        let mut radios = Vec::new();
        for _ in 0..RADIOS {
            let path = Relay::to(fixture.address);
            let radio = Client::connect(path.address(), &fixture.certificate, &secret).await;
            let (client, inbox) = radio.unwrap();
            client.request::<serde_json::Value>("GET", "/v1/system", None).await.unwrap();
            radios.push((path.latest_from_peer(), path, client, inbox));
        }
        fixture.router.edit("media.workers", 2);
        fixture.router.restart(Signal::KILL);
        let fleet = Socket::on("127.0.0.1");
        for (packet, ..) in &radios {
            fleet.send(packet, fixture.address);
            assert!(fleet.receive(fixture.address).len() < packet.len());
        }
    });
}
