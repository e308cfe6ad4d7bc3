//! Nobody acts as a user without proof (RFC 3261 section 22, RFC 8760).

use serde_json::json;

use crate::support::sip::{self, Client, Transport, uri};
use crate::support::wait_until;
use crate::{fire, fire_on};

#[test]
fn both_digests_work_with_both_user_names() {
    let router = fire();
    for algorithm in ["MD5", "SHA-256"] {
        for username in ["ana", "ana@example.org"] {
            let mut ana = router.sip_client("ana");
            ana.credentials.algorithm = algorithm;
            ana.credentials.username = username.to_owned();
            let own_contact = format!("sip:radio@{}", ana.transport.local);
            assert!(ana.register().all("Contact").concat().contains(&own_contact));
            ana.affiliate(&["fire"]);
        }
    }
}

#[test]
fn the_challenges_are_those_of_the_settings_in_their_order() {
    let only_sha = sip::launch().set("sip.digest", vec!["SHA-256"]);
    for (launch, expected) in [(sip::launch(), &["MD5", "SHA-256"][..]), (only_sha, &["SHA-256"])] {
        let router = fire_on(launch);
        let mut ana = router.sip_client("ana");
        let challenge = ana.exchange(&ana.registration(600)).expect_status(401);
        assert_eq!(challenge.digest_parameters("WWW-Authenticate", "algorithm"), expected);
        assert_eq!(challenge.digest_parameters("WWW-Authenticate", "realm")[0], "example.org");

        let offer = challenge.header("WWW-Authenticate").replace("SHA-256", "MD5");
        let md5 = challenge.set("WWW-Authenticate", offer);
        let response = ana.exchange(&ana.credentials.sign(ana.registration(600), &md5, 1));
        assert_eq!(response.status() == Some(200), expected.contains(&"MD5"), "{response:?}");
    }
}

#[test]
fn a_wrong_password_and_an_unknown_user_are_refused_alike() {
    let router = fire();
    let statuses = ["ana", "nobody"].map(|user| {
        let mut client = router.sip_client(user);
        client.credentials.password = "a-wrong-password".to_owned();
        client.transact(client.registration(600)).status()
    });
    assert!(matches!(statuses[0], Some(401 | 403)) && statuses[0] == statuses[1], "{statuses:?}");
    assert!(router.api.items("/v1/registrations").is_empty());
}

#[test]
fn a_nonce_serves_each_count_once() {
    let router = fire();
    let mut ana = router.sip_client("ana");
    let challenge = ana.exchange(&ana.affiliation(&["fire"])).expect_status(407);
    let first = ana.credentials.sign(ana.affiliation(&["fire"]), &challenge, 1);
    ana.exchange(&first).expect_status(200);

    // The digest does not cover the body, so a replay could otherwise carry any body.
    let proof = first.header("Proxy-Authorization");
    let mut stranger = router.sip_client("ana");
    for client in [&mut stranger, &mut ana] {
        let replay = client.affiliation(&[]).with("Proxy-Authorization", proof);
        client.exchange(&replay).expect_status(407);
    }
    router.api.get("/v1/groups/fire/affiliations/ana").success();

    ana.exchange(&ana.credentials.sign(ana.affiliation(&[]), &challenge, 2)).expect_status(200);
    router.api.get("/v1/groups/fire/affiliations/ana").assert_problem(404);
}

#[test]
fn a_nonce_that_the_router_did_not_make_is_refused() {
    let router = fire();
    let mut ana = router.sip_client("ana");
    let challenge = ana.exchange(&ana.registration(600));
    let nonce = challenge.digest_parameters("WWW-Authenticate", "nonce")[0];
    let forged: String = nonce.chars().rev().collect();
    let offer = challenge.header("WWW-Authenticate").replace(nonce, &forged);
    let challenge = challenge.set("WWW-Authenticate", offer);
    ana.exchange(&ana.credentials.sign(ana.registration(600), &challenge, 1)).expect_status(401);
}

#[test]
fn guessing_is_slowed_and_does_not_lock_the_user_out() {
    let router = fire();
    let mut guesser = Client::new("ana", Transport::udp("127.0.0.2", router.sip_address()));
    let right = guesser.credentials.clone();
    let challenge = guesser.exchange(&guesser.registration(600));
    for count in 1..=50 {
        guesser.credentials.password = format!("guess-{count}");
        let guess = guesser.credentials.sign(guesser.registration(600), &challenge, count);
        assert!(guesser.exchange(&guess).status() > Some(400));
    }
    let response = guesser.exchange(&right.sign(guesser.registration(600), &challenge, 51));
    assert!(response.status() > Some(400), "the guesses are still being checked: {response:?}");
    router.sip_client("ana").register();
}

#[test]
fn a_stranger_cannot_claim_a_user_by_a_header() {
    let router = fire_on(sip::launch().set("sip.proxies", vec!["127.0.0.9"]));
    let [_ana] = router.sip_members("fire", ["ana"]);
    let server = router.sip_address();
    let as_ana = format!("<{}>", uri("ana"));
    for transport in [Transport::udp("127.0.0.1", server), Transport::tcp(server)] {
        let mut stranger = Client::new("ana", transport);
        for request in [
            stranger.affiliation(&[]),
            stranger.subscription(),
            stranger.alert("fire", true, &[]),
            stranger.group_invitation("prearranged", "fire").invite,
        ] {
            stranger.exchange(&request.with("P-Asserted-Identity", &as_ana)).expect_status(407);
        }
        let third_party = stranger.registration(0).set("From", "<sip:127.0.0.9>;tag=core");
        stranger.exchange(&third_party.with("P-Asserted-Identity", &as_ana)).expect_status(401);
    }
    router.api.get("/v1/groups/fire/affiliations/ana").success();
    assert_eq!(router.api.items("/v1/registrations").len(), 1);
    assert!(router.api.items("/v1/alerts").is_empty());
}

#[test]
fn a_user_cannot_act_as_another() {
    for connect in [|server| Transport::udp("127.0.0.1", server), Transport::tcp] {
        let router = fire();
        let mut ben = Client::new("ben", connect(router.sip_address()));
        ben.register();
        let to_ana = ben.registration(600).set("To", format!("<{}>", uri("ana")));
        ben.user = "ana".to_owned();
        let from_ana =
            [ben.registration(600), ben.affiliation(&["fire"]), ben.alert("fire", true, &[])];
        let ben_as_sender = format!("<{}>;tag=1", uri("ben"));
        let about_ana = [ben.affiliation(&["fire"]), ben.subscription()]
            .map(|request| request.set("From", &ben_as_sender));
        for request in from_ana.into_iter().chain(about_ana).chain([to_ana]) {
            let response = ben.transact(request);
            assert!(matches!(response.status(), Some(401 | 403 | 407)), "{response:?}");
        }
        router.api.get("/v1/groups/fire/affiliations/ana").assert_problem(404);
        let registrations = router.api.items("/v1/registrations");
        assert!(registrations.iter().all(|registration| registration["user"] == uri("ben")));
    }
}

#[test]
fn a_request_with_a_guessed_tag_does_not_end_a_call() {
    let router = fire();
    let [mut ana] = router.sip_members("fire", ["ana"]);
    let mut call = ana.call("fire");
    let mut stranger = router.sip_client("ana");
    let bye = call.dialog.request(&stranger, "BYE").set("To", format!("<{}>;tag=1", sip::PSI));
    stranger.exchange(&bye).expect_status(481);
    assert_eq!(router.participants("fire"), [uri("ana")]);
}

#[test]
fn a_profile_may_name_another_sip_identity() {
    let router = fire();
    router.api.put("/v1/users/ana", &json!({"sip_identity": uri("handset7")})).success();
    let mut handset = router.sip_client("ana");
    handset.user = "handset7".to_owned();
    handset.register();
    router.api.put("/v1/groups/fire/affiliations/ana", &json!({})).success();
    let [mut ben] = router.sip_members("fire", ["ben"]);
    let _call = ben.call("fire");
    let invite = handset.expect("INVITE");
    assert_eq!(invite.uri_in("To"), uri("handset7"));
    invite.assert_info("mcptt-request-uri", &uri("ana"));
}

#[test]
fn a_registration_ends_on_request_on_expiry_and_with_its_password() {
    let router = fire();
    let count = || router.api.items("/v1/registrations").len();
    let mut ana = router.sip_client("ana");
    ana.register();
    ana.register();
    assert_eq!(count(), 1);
    ana.transact(ana.registration(0)).expect_status(200);
    assert_eq!(count(), 0);

    ana.transact(ana.registration(1)).expect_status(200);
    wait_until("the registration has expired", || count() == 0);

    let mut connected = Client::new("ana", Transport::tcp(router.sip_address()));
    connected.register();
    router.set_sip_password("ana", "another-password");
    assert_eq!(count(), 0);
    connected.exchange(&connected.affiliation(&["fire"])).expect_status(407);
}

#[test]
fn intervals_that_are_too_short_are_refused_with_the_least() {
    let router = fire_on(sip::launch().set("sip.min_expires_s", 120));
    let [mut ana] = router.sip_members("fire", ["ana"]);
    assert_eq!(ana.transact(ana.registration(30)).expect_status(423).header("Min-Expires"), "120");
    let dialling = ana.group_invitation("prearranged", "fire").set("Supported", "timer");
    let refusal = ana.transact(dialling.invite.with("Session-Expires", 90)).expect_status(422);
    assert_eq!(refusal.header("Min-SE"), "120");
}
