//! SIP clients behind a real NAT, which know only their private addresses.

use serde_json::json;

use crate::nat::{IPV4, build_nat};
use crate::support::sip::{self, Client, Transport};
use crate::support::{Host, rtp, wait_until};

#[test]
fn a_client_behind_a_nat_is_invited_hears_and_is_heard() {
    Host::isolate(|host| assert_talks_through_a_nat(host, false));
}

#[test]
fn a_client_behind_a_nat_calls_hears_and_is_heard() {
    Host::isolate(|host| assert_talks_through_a_nat(host, true));
}

/// Ana is behind the NAT, and ben is beside the router.
fn assert_talks_through_a_nat(host: &Host, ana_calls: bool) {
    let [_nat, inside] = build_nat(host, &IPV4);
    let launch = sip::launch().set("sip.listen", format!("{}:5060", IPV4.router));
    let router = launch.set("media.bind", IPV4.router).start();
    router.sip_group("fire", &["ana", "ben"], json!({}));
    let server = router.sip_address();
    let member = |user, ip| Client::new(user, Transport::udp(ip, server)).into_member_of("fire");
    let mut ana = inside.run(|| member("ana", IPV4.private));
    let mut ben = member("ben", IPV4.router);

    let (anas, bens) = if ana_calls {
        (inside.run(|| ana.call("fire")), ben.answer())
    } else {
        let bens = ben.call("fire");
        (inside.run(|| ana.answer()), bens)
    };
    router.await_participants("fire", &["ana", "ben"]);

    // A keep-alive opens the NAT for speech, before ana has ever talked.
    bens.key_up();
    wait_until("ana hears ben", || {
        anas.radio.send_media(&rtp::packet(anas.radio.ssrc, 0, &[]));
        bens.say(0);
        !anas.radio.media.drain().is_empty()
    });
    bens.release();
    anas.talk_to(&[&bens]);
    anas.radio.media.drain();
    bens.talk_to(&[&anas]);

    router.api.delete("/v1/groups/fire/affiliations/ana").success();
    ana.expect_bye(&anas);
}
