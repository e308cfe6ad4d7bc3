//! Pre-arranged, chat and broadcast calls (TS 24.379 10.1).

use serde_json::json;

use crate::fire;
use crate::support::floor::{Kind, deny, indicator};
use crate::support::sip::body::{self, Part};
use crate::support::sip::{self, Call, Client, Message, PSI, Transport, uri};

/// Starts a call of `fire`, which the member accepts. Returns the caller's side and the member's.
fn call_between(caller: &mut Client, member: &mut Client) -> (Call, Call) {
    let dialling = caller.dial(caller.group_invitation("prearranged", "fire"));
    let answered = member.answer();
    (caller.connect(dialling), answered)
}

/// Sends the re-INVITE that sets or cancels an indicator, and returns the response.
fn indicate(client: &mut Client, call: &mut Call, indicator: &str, value: &str) -> Message {
    let info = body::group_call("prearranged", "fire", &[(indicator, value)]);
    let offer = Part::new(body::SDP, call.sdp.clone());
    client.reinvite(call, &[offer, info])
}

#[test]
fn the_affiliated_members_are_invited_and_hear_the_caller() {
    let router = fire();
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    let mut cy = router.sip_client("cy");
    cy.register();
    let info = body::group_call("prearranged", "fire", &[]);
    let dialling =
        ana.dial(ana.invitation("mc_priority=7;mc_granted;mc_implicit_request", &[info]));
    let mut bens = ben.answer();
    let mut anas = ana.connect(dialling);

    let invite = &bens.setup;
    assert!(ben.contact.starts_with(&format!("<{}>", invite.request_uri())), "{invite:?}");
    let identities = ["From", "P-Asserted-Identity", "To"].map(|name| invite.uri_in(name));
    assert_eq!(identities, [PSI, PSI, &uri("ben")]);
    assert_eq!(invite.header("P-Asserted-Service"), "urn:urn-7:3gpp-service.ims.icsi.mcptt");
    assert_eq!(invite.all("Accept-Contact").len(), 2);
    assert_eq!(invite.header("Answer-Mode"), "Auto");
    assert!(invite.header("Contact").contains(";isfocus"));
    invite.assert_info("session-type", "prearranged");
    invite.assert_info("mcptt-request-uri", &uri("ben"));
    invite.assert_info("mcptt-calling-user-id", &uri("ana"));
    invite.assert_info("mcptt-calling-group-id", &uri("fire"));
    assert!(anas.dialog.target.contains(";mcptt-session="), "{:?}", anas.setup);
    assert_eq!(anas.dialog.target, bens.dialog.target);
    assert!(anas.setup.part(body::SDP).text().contains("mc_granted"), "{:?}", anas.setup);

    assert_eq!(bens.radio.expect(Kind::Taken).granted_party(), uri("ana"));
    anas.say(0);
    bens.hear(0);
    anas.release();
    bens.talk_to(&[&anas]);
    cy.assert_no("INVITE");
    ben.hang_up(&mut bens);
    ana.hang_up(&mut anas);
    router.await_participants("fire", &[]);
}

#[test]
fn the_offer_of_mcop_is_answered_and_its_packing_converted() {
    let router = sip::launch().start();
    let format = json!({"codec": "AMR-WB", "payload_type": 96, "octet_align": true});
    router.sip_group("fire", &["ana", "ben"], json!({"audio_format": format}));
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    let mut dialling = ana.group_invitation("prearranged", "fire");
    let mut parts = dialling.invite.parts();
    let offer = parts[0]
        .text()
        .replace("m=audio", "a=tcap:1 RTP/AVPF\r\nm=audio")
        .replace("RTP/AVP 96", "RTP/AVP 114 0 101")
        .replace(
            "a=rtpmap:96",
            "a=maxptime:255\r\na=rtpmap:101 telephone-event/8000/1\r\na=rtpmap:114",
        )
        .replace(
            "a=fmtp:96 octet-align=1",
            "a=imageattr:114 octet-align=0\r\na=fmtp:114 octet-align=0",
        );
    parts[0] = Part::new(body::SDP, offer);
    dialling.invite = dialling.invite.with_parts(&parts);
    let anas = ana.place(dialling);
    let bens = ben.answer();
    router.await_participants("fire", &["ana", "ben"]);
    anas.talk_to(&[&bens]);
    bens.talk_to(&[&anas]);
}

#[test]
fn a_client_like_openmcx_gets_its_session_timer_and_floor_ssrc() {
    let router = fire();
    let connect = |user| {
        let mut client = Client::new(user, Transport::tcp(router.sip_address())).like_openmcx();
        client.credentials.algorithm = "SHA-256";
        client.into_member_of("fire")
    };
    let [mut ana, mut ben] = ["ana", "ben"].map(connect);
    let info = body::group_call("prearranged", "fire", &[("mcptt-client-id", &ana.client_id)]);
    let dialling = ana.invitation("mc_queueing;mc_priority=5;mc_floor_ssrc=77", &[info]);
    let dialling = ana.dial(dialling.set("Supported", "timer").set("Session-Expires", 1800));
    let bens = ben.answer();
    let anas = ana.connect(dialling);
    assert_eq!(anas.setup.header("Session-Expires"), "1800;refresher=uac");
    assert_eq!(anas.setup.header("Require"), "timer");
    for call in [&anas, &bens] {
        assert!(call.setup.part(body::SDP).text().contains("mc_floor_ssrc="), "{:?}", call.setup);
    }
    bens.talk_to(&[&anas]);
}

#[test]
fn a_caller_whom_nobody_answers_is_told_that_the_call_is_unconfirmed() {
    let router = fire();
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    assert_eq!(ana.call("fire").setup.header("P-Answer-State"), "Unconfirmed");
    let invite = ben.expect("INVITE");
    ben.respond(invite.response(486));
    ben.expect("ACK");
    ben.assert_no("INVITE");
    assert_eq!(router.participants("fire"), [uri("ana")]);
}

#[test]
fn a_member_who_affiliates_or_registers_during_a_call_enters_late() {
    let router = fire();
    let [mut ana] = router.sip_members("fire", ["ana"]);
    let anas = ana.call("fire");
    let [mut ben] = router.sip_members("fire", ["ben"]);
    let bens = ben.answer();
    router.await_participants("fire", &["ana", "ben"]);
    anas.key_up();

    let mut cy = router.sip_client("cy");
    cy.affiliate(&["fire"]);
    cy.register();
    let cys = cy.answer();
    assert_eq!(cys.radio.expect(Kind::Taken).granted_party(), uri("ana"));
    anas.say(0);
    bens.hear(0);
    cys.hear(0);
}

#[test]
fn a_member_who_left_is_not_invited_again_but_may_rejoin() {
    let router = fire();
    let [mut ana, mut ben, mut cy] = router.sip_members("fire", ["ana", "ben", "cy"]);
    let (mut anas, mut bens) = call_between(&mut ana, &mut ben);
    let mut cys = cy.answer();
    let session = bens.dialog.target.clone();
    ben.hang_up(&mut bens);
    ben.assert_no("INVITE");

    let mut bens = ben.place(ben.group_invitation("prearranged", "fire").to(&session));
    bens.talk_to(&[&anas, &cys]);
    cy.hang_up(&mut cys);
    let mut cys = cy.call("fire");
    cys.setup.assert_warning(200, 123);

    ana.hang_up(&mut anas);
    ben.hang_up(&mut bens);
    cy.hang_up(&mut cys);
    ben.transact(ben.group_invitation("prearranged", "fire").to(&session).invite)
        .expect_status(404);
}

#[test]
fn a_silent_call_is_released_and_the_next_one_invites_again() {
    let router = sip::launch().start();
    router.sip_group("fire", &["ana", "ben"], json!({"floor": {"inactivity_ms": 1500}}));
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    let (anas, bens) = call_between(&mut ana, &mut ben);
    ana.expect_bye(&anas);
    ben.expect_bye(&bens);
    router.await_participants("fire", &[]);
    let (_, second) = call_between(&mut ben, &mut ana);
    assert_ne!(second.dialog.target, anas.dialog.target);
}

#[test]
fn a_session_that_its_client_does_not_refresh_ends() {
    let router = fire();
    let [mut ana] = router.sip_members("fire", ["ana"]);
    let dialling = ana.group_invitation("prearranged", "fire").set("Supported", "timer");
    let mut call = ana.place(dialling.set("Session-Expires", 1800));
    let refresh = call.dialog.request(&ana, "UPDATE").with("Supported", "timer");
    ana.exchange(&refresh.with("Session-Expires", "2;refresher=uac")).expect_status(200);
    ana.expect_bye(&call);
    router.await_participants("fire", &[]);
}

#[test]
fn a_leg_on_hold_hears_nothing_until_it_resumes() {
    let router = fire();
    let [mut ana, mut ben, mut cy] = router.sip_members("fire", ["ana", "ben", "cy"]);
    let (anas, mut bens) = call_between(&mut ana, &mut ben);
    let cys = cy.answer();
    router.await_participants("fire", &["ana", "ben", "cy"]);
    let offers = [("7 2", "inactive"), ("7 3", "sendrecv")].map(|(version, direction)| {
        let offer = bens.sdp.replace("radio 7 1", &format!("radio {version}"));
        Part::new(body::SDP, offer.replace("sendrecv", direction))
    });
    ben.reinvite(&mut bens, &offers[..1]).expect_status(200);
    anas.key_up();
    anas.say(0);
    cys.hear(0);
    ben.reinvite(&mut bens, &offers[1..]).expect_status(200);
    anas.say(1);
    bens.hear(1);
}

#[test]
fn refusals_carry_the_warning_codes_of_the_standard() {
    let router = fire();
    router.sip_group("lounge", &["ana"], json!({"call_type": "chat"}));
    router.sip_group("police", &["ben"], json!({}));
    router.sip_group("closed", &["ana"], json!({"enabled": false}));
    router.sip_group("medics", &["ana"], json!({"call_type": "prearranged"}));
    let [mut ana] = router.sip_members("fire", ["ana"]);
    for (session_type, group, status, code) in [
        ("prearranged", "closed", 403, 115),
        ("prearranged", "police", 403, 116),
        ("chat", "medics", 404, 117),
        ("prearranged", "lounge", 404, 118),
        ("prearranged", "medics", 403, 120),
    ] {
        ana.transact(ana.group_invitation(session_type, group).invite).assert_warning(status, code);
    }
    ana.transact(ana.group_invitation("prearranged", "unknown").invite).expect_status(404);
    assert_eq!(router.api.stats().legs, 0);
}

#[test]
fn an_upgrade_reaches_the_participants_and_a_member_who_had_left() {
    for (name, priority) in [("emergency-ind", "mcpttp.15"), ("imminentperil-ind", "mcpttp.10")] {
        let router = fire();
        let [mut ana, mut ben, mut cy] = router.sip_members("fire", ["ana", "ben", "cy"]);
        let (mut anas, bens) = call_between(&mut ana, &mut ben);
        let mut cys = cy.answer();
        cy.hang_up(&mut cys);

        indicate(&mut ana, &mut anas, name, "true").expect_status(200);
        let upgrade = ben.accept_reinvite(&bens);
        upgrade.assert_info(name, "true");
        assert_eq!(upgrade.header("Resource-Priority"), priority);
        let recall = cy.expect("INVITE");
        recall.assert_info(name, "true");
        cy.respond(recall.response(486));
        cy.expect_where("ACK", |ack| ack.header("Via") == recall.header("Via"));
        assert_eq!(router.api.items("/v1/groups/fire/conditions").len(), 1);
        anas.talk_to(&[&bens]);

        indicate(&mut ana, &mut anas, name, "false").expect_status(200);
        ben.accept_reinvite(&bens).assert_info(name, "false");
        cy.expect_notice(name, "false").assert_info("mcptt-calling-group-id", &uri("fire"));
        assert!(router.api.items("/v1/groups/fire/conditions").is_empty());
    }
}

#[test]
fn an_emergency_call_invites_with_its_indicator_and_needs_the_right() {
    let router = fire();
    router.api.put("/v1/users/ben", &json!({"denied": ["emergency-call"]})).success();
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    let info = [body::group_call("prearranged", "fire", &[("emergency-ind", "true")])];
    let refusal = ben.transact(ben.invitation("mc_priority=5", &info).invite).expect_status(403);
    refusal.assert_info("emergency-ind", "false");

    let anas = ana.place(ana.invitation("mc_implicit_request", &info));
    let bens = ben.answer();
    bens.setup.assert_info("emergency-ind", "true");
    assert_eq!(bens.setup.header("Resource-Priority"), "mcpttp.15");
    assert!(bens.radio.expect(Kind::Taken).has_indicator(indicator::EMERGENCY));
    anas.say(0);
    bens.hear(0);
}

#[test]
fn a_broadcast_invites_the_subordinate_groups_to_listen_for_one_burst() {
    let router = fire();
    let broadcast = json!({"subordinates": ["fire"], "level": 1});
    router.sip_group("all", &["chief"], json!({"broadcast": broadcast}));
    let [mut ana] = router.sip_members("fire", ["ana"]);
    let [mut chief] = router.sip_members("all", ["chief"]);
    let info = body::group_call("prearranged", "all", &[("broadcast-ind", "true")]);
    let dialling = chief.dial(chief.invitation("mc_implicit_request", &[info]));
    let anas = ana.answer();
    let chiefs = chief.connect(dialling);
    anas.setup.assert_info("broadcast-ind", "true");
    assert!(anas.radio.expect(Kind::Taken).has_indicator(indicator::BROADCAST));
    chiefs.say(0);
    anas.hear(0);
    anas.radio.request();
    assert_eq!(anas.radio.expect_past(Kind::Deny, &[Kind::Taken]).cause(), deny::RECEIVE_ONLY);

    chiefs.radio.release();
    chief.expect_bye(&chiefs);
    ana.expect_bye(&anas);
}

#[test]
fn a_conference_subscription_lists_the_participants_and_ends_with_the_call() {
    let router = fire();
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    let (mut anas, mut bens) = call_between(&mut ana, &mut ben);
    let session = anas.dialog.target.clone();
    let subscribe = |client: &mut Client| {
        let request = client.request("SUBSCRIBE", &session).with("Event", "conference");
        let info = body::info(&[("mcptt-request-uri", &uri("fire"))]);
        client.transact(request.with("Expires", 600).with_parts(&[info]))
    };
    let participants = |notify: Message| {
        notify.assert_info("mcptt-request-uri", &uri("ana"));
        notify.part(body::CONFERENCE).attributes("user", "entity")
    };
    subscribe(&mut router.sip_client("cy")).assert_warning(403, 138);
    subscribe(&mut ana).expect_status(200);
    assert_eq!(participants(ana.expect("NOTIFY")).len(), 2);
    ben.hang_up(&mut bens);
    assert_eq!(participants(ana.expect("NOTIFY")), [uri("ana")]);
    ana.hang_up(&mut anas);
    ana.expect_where("NOTIFY", |last| last.header("Subscription-State").starts_with("terminated"));
    subscribe(&mut ana).assert_warning(404, 137);
}

#[test]
fn the_false_alert_in_each_invite_of_mcop_cancels_nothing() {
    let router = fire();
    let [mut ana] = router.sip_members("fire", ["ana"]);
    ana.transact(ana.alert("fire", true, &[])).expect_status(200);
    let mut call = ana.call("fire");
    let habits = [("emergency-ind", "true"), ("alert-ind", "false")];
    let offer = Part::new(body::SDP, call.sdp.clone());
    let parts = [offer, body::group_call("prearranged", "fire", &habits)];
    ana.reinvite(&mut call, &parts).expect_status(200);
    router.api.get("/v1/alerts/ana").success();
}

#[test]
fn a_chat_call_invites_nobody_and_carries_speech() {
    let router = fire();
    let [mut cy] = router.sip_members("fire", ["cy"]);
    let [anas, bens] = ["ana", "ben"].map(|user| {
        let mut client = router.sip_client(user);
        client.place(client.group_invitation("chat", "fire"))
    });
    anas.talk_to(&[&bens]);
    cy.assert_no("INVITE");
}

#[test]
fn two_callers_at_once_end_up_in_one_call_with_one_leg_each() {
    let router = fire();
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    let first = ana.dial(ana.group_invitation("prearranged", "fire"));
    let crossing = ben.expect("INVITE");
    ben.respond(crossing.response(100));
    let bens = ben.call("fire");
    ben.expect("CANCEL");
    ben.respond(crossing.response(487));
    ana.connect(first).talk_to(&[&bens]);
    assert_eq!(router.participants("fire"), ["ana", "ben"].map(uri));
}

#[test]
fn a_radio_that_comes_back_at_a_new_port_is_invited_there() {
    let router = fire();
    let [mut ana] = router.sip_members("fire", ["ana"]);
    let connect = || Transport::tcp(router.sip_address());
    let mut ben = Client::new("ben", connect()).like_openmcx().into_member_of("fire");
    let (anas, _forgotten) = call_between(&mut ana, &mut ben);
    router.await_participants("fire", &["ana", "ben"]);

    ben.transport = connect();
    ben.register();
    let probe = ben.expect_where("OPTIONS", |_| true);
    ben.respond(probe.response(481));
    ben.answer().talk_to(&[&anas]);
    assert_eq!(router.participants("fire"), ["ana", "ben"].map(uri));
}
