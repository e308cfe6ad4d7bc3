//! Group and private calls of SIP clients (TS 24.379 clauses 10 and 11).

use mcx_control::model::{AnswerMode, Callee, Dial, Session, Signal};
use mcx_control::{Cause, Code, Request};
use mcx_dataplane::wire::Ssrc;
use mcx_dataplane::{Event, LegId, Participant, Urgency};
use serde_json::json;

use crate::federation::{A, B, Federation};
use crate::harness::{Harness, short_json};
use crate::sip_clients::{Server, chat, join, phone, plain_sdp, prearranged, registration, sdp};

const NOBODY: [&str; 0] = [];

fn user(name: &str, answer: AnswerMode) -> Callee {
    Callee::User(name.parse().unwrap(), answer)
}

fn set_call_type(server: &mut Server, call_type: &str) {
    let group = json!({"call_type": call_type, "members": [{"user": "ann"}, {"user": "bob"}]});
    server.ask("admin", request!(PutGroup("fire", group))).unwrap();
}

#[test]
fn a_prearranged_call_invites_the_members_and_ends_with_inactivity() {
    let mut s = Server::new();
    let ann = s.dial("ann", prearranged("fire"));
    has!(s.harness.reply, {"was_running": false, "awaits_answer": true});
    assert_eq!(s.invited(), ["bob"]);
    let invitation = s.invitation("bob");
    has!(short_json(&*invitation), {"caller": "ann", "client": "radio", "is_broadcast": false});
    let call = s.serial(ann);

    let bob = s.answer("bob");
    assert_eq!(s.harness.call(ann), s.harness.call(bob));
    assert!(s.has_signalled(&Signal::Answered(invitation.session.clone())));
    assert!(s.has_signalled(&Signal::RosterChanged(call)));
    let roster = s.ask("bob", Request::GetRoster(call)).unwrap();
    has!(roster, {"group": "fire", "users": ["ann", "bob"]});
    assert_eq!(s.ask("cat", Request::GetRoster(call)), Err(Code::NotPermitted));

    s.talk(ann);
    s.wait(60_000);
    assert_eq!(s.in_calls(), ["ann", "bob"]);
    s.fall_silent(ann);
    let data = "to bob".into();
    assert!(s.has_signalled(&Signal::DialogEnded { leg: bob, data, cause: Cause::CallEnded }));
    assert!(s.has_signalled(&Signal::RosterChanged(call)));
    assert_eq!((s.in_calls().len(), s.stored("group-call")), (0, 0));
    assert_eq!(s.ask("bob", Request::GetRoster(call)), Err(Code::NotFound));
    assert_eq!(s.dial_with("bob", Callee::Rejoin(call), json!({})), Err(Code::NotFound));
}

#[test]
fn a_call_in_which_nobody_talks_has_the_whole_inactivity_time_and_no_more() {
    let mut s = Server::new();
    let listener = s.join("bob", "fire").unwrap();
    s.dial("ann", prearranged("fire"));
    has!(s.harness.reply, {"awaits_answer": false});
    s.fall_silent(listener);
    s.wait(29_999);
    assert_eq!(s.in_calls(), ["ann"]);
    s.wait(1);
    assert_eq!(s.in_calls(), NOBODY);
    assert!(s.harness.dataplane.legs.contains_key(&listener));
}

#[test]
fn a_call_ends_with_its_last_leg_and_withdraws_its_invitations() {
    let mut s = Server::new();
    let ann = s.dial("ann", prearranged("fire"));
    let invitation = s.invitation("bob");
    s.hang_up(ann);
    assert_eq!((s.invited().len(), s.stored("group-call"), s.stored("absence")), (0, 0, 0));
    assert_eq!(s.answer_with(&invitation, &sdp(7000)), Err(Code::NotFound));
    s.hang_up(ann);
    s.ask("router", request!(DeclineInvitation((invitation.leg), "rejected"))).unwrap();
}

#[test]
fn who_has_declined_or_left_is_invited_again_only_on_late_entry() {
    let mut s = Server::new();
    let ann = s.dial("ann", prearranged("fire"));
    s.talk(ann);
    s.decline("bob");
    s.register("bob", "radio");
    assert_eq!(s.invited(), NOBODY, "a refresh is no late entry");

    s.register("bob", "spare");
    assert_eq!(s.invitation("bob").client, "spare");
    let bob = s.answer("bob");
    s.hang_up(bob);
    assert_eq!(s.invited(), NOBODY);

    s.ask("bob", request!(Deaffiliate("fire", "bob", {}))).unwrap();
    s.ask("bob", request!(Affiliate("fire", "bob", {}))).unwrap();
    s.wait(29_999);
    assert_eq!(s.invited(), ["bob"]);
    s.wait(1);
    assert_eq!(s.invited(), NOBODY);

    s.dial("bob", Callee::Rejoin(s.serial(ann)));
    has!(s.harness.reply, {"was_running": true, "awaits_answer": false});
    assert_eq!(s.dial_with("cat", Callee::Rejoin(s.serial(ann)), json!({})), Err(Code::NotMember));
}

#[test]
fn the_newest_authorised_client_is_invited() {
    let mut s = Server::new();
    let mut unauthorised = registration("bob", "new", s.harness.now);
    unauthorised.is_invitable = false;
    s.ask("router", Request::Register(unauthorised)).unwrap();
    s.dial("ann", prearranged("fire"));
    assert_eq!(s.invitation("bob").client, "radio");
    s.register("bob", "new");
    assert_eq!((s.invited().len(), &*s.invitation("bob").client), (1, "new"));
    s.ask("admin", request!(Unregister("bob", "new"))).unwrap();
    assert_eq!(s.invitation("bob").client, "radio");
    s.ask("bob", request!(RemoveRegistrations("bob"))).unwrap();
    assert_eq!(s.invited(), NOBODY);
}

#[test]
fn a_leg_without_a_dialog_starts_the_call_by_talking_and_outlasts_it() {
    let mut s = Server::new();
    let ann = s.join("ann", "fire").unwrap();
    assert_eq!(s.invited(), NOBODY);
    s.talk(ann);
    s.answer("bob");
    s.fall_silent(ann);
    assert_eq!(Vec::from_iter(s.harness.dataplane.legs.keys()), [&ann]);
    s.talk(ann);
    assert_eq!(s.invited(), ["bob"]);
}

#[test]
fn a_talker_behind_a_trunk_starts_the_call_if_their_name_is_an_id() {
    let mut s = Server::new();
    let listener = s.join("ann", "fire").unwrap();
    let call = s.harness.call(listener);
    let taken = |name: &str| {
        Event::floor_taken(call, LegId(u64::MAX), &Participant::new(name.into()), Ssrc(1))
    };
    s.report(taken("not an ID"));
    s.report(taken("sip:cat@example.org"));
    assert_eq!(s.invited(), NOBODY);
    s.report(taken("sip:zoe@partner.example"));
    assert_eq!(s.invitation("bob").caller.as_str(), "sip:zoe@partner.example");
}

#[test]
fn without_registrations_or_without_sip_no_call_is_recorded() {
    for sip in [false, true] {
        let mut s = Server::around(Harness::with(|config| config.sip = sip));
        if !sip {
            s.register("bob", "radio");
        }
        let ann = s.join("ann", "fire").unwrap();
        s.join("bob", "fire").unwrap();
        s.talk(ann);
        s.ask("ann", request!(SetCondition("fire", "emergency", {}))).unwrap();
        assert_eq!(s.stored("group-call"), 0);
    }
}

#[test]
fn a_group_takes_only_calls_of_its_type_and_a_chat_invites_nobody() {
    let mut s = Server::new();
    set_call_type(&mut s, "prearranged");
    assert_eq!(s.dial_with("ann", chat("fire"), json!({})), Err(Code::WrongCallType));
    set_call_type(&mut s, "chat");
    assert_eq!(s.dial_with("ann", prearranged("fire"), json!({})), Err(Code::WrongCallType));

    s.ask("ann", request!(Deaffiliate("fire", "ann", {}))).unwrap();
    let ann = s.dial("ann", chat("fire"));
    assert_eq!(s.harness.groups_of("ann"), ["fire"]);
    s.talk(ann);
    s.ask("ann", request!(SetCondition("fire", "emergency", {}))).unwrap();
    s.fall_silent(ann);
    assert_eq!((s.invited().len(), s.in_calls().len()), (0, 1));
    let bob = s.dial("bob", chat("fire"));
    assert_eq!(s.serial(ann), s.serial(bob));
    s.hang_up(ann);
    s.hang_up(bob);
    assert_eq!((s.stored("group-call"), s.harness.groups_of("ann").len()), (0, 1));
}

#[test]
fn a_chat_in_a_group_of_no_type_invites_nobody_and_outlasts_a_prearranged_call() {
    let mut s = Server::new();
    s.dial_with("ann", chat("fire"), json!({"urgency": "emergency"})).unwrap();
    let ann = *s.dialogs.keys().next().unwrap();
    s.talk(ann);
    assert_eq!(s.invited(), NOBODY);
    let bob = s.dial("bob", prearranged("fire"));
    s.talk(bob);
    s.fall_silent(bob);
    assert_eq!(s.in_calls(), ["ann"]);
}

#[test]
fn a_prearranged_call_needs_an_affiliation_unless_it_is_urgent() {
    let mut s = Server::new();
    s.ask("ann", request!(Deaffiliate("fire", "ann", {}))).unwrap();
    for (caller, group, code) in [
        ("ann", "fire", Code::NotAffiliated),
        ("cat", "fire", Code::NotMember),
        ("ann", "nowhere", Code::UnknownGroup),
    ] {
        assert_eq!(s.dial_with(caller, prearranged(group), json!({})), Err(code));
    }
    s.dial_with("ann", prearranged("fire"), json!({"urgency": "emergency"})).unwrap();
    has!(s.harness.audit, [{"action": "set-condition", "subjects": ["fire"]}]);
    assert_eq!(s.invitation("bob").urgency, Urgency::Emergency);
}

#[test]
fn a_phone_is_affiliated_while_it_is_in_the_call_and_starts_calls_by_talking() {
    let mut s = Server::new();
    s.ask("ann", request!(Deaffiliate("fire", "ann", {}))).unwrap();
    // Dialling again from the same port replaces the leg, and keeps its affiliation.
    for _ in 0..2 {
        s.dial_with("ann", phone("fire"), json!({"sdp": plain_sdp(7000), "release_13": true}))
            .unwrap();
    }
    let ann = *s.dialogs.keys().next().unwrap();
    s.answer("bob");
    s.wait(30_000);
    assert_eq!(s.in_calls(), ["ann"]);
    s.talk(ann);
    assert_eq!(s.invited(), ["bob"]);
    s.hang_up(ann);
    assert!(s.harness.groups_of("ann").is_empty());

    let bob = s.dial("bob", phone("fire"));
    s.hang_up(bob);
    assert_eq!(s.harness.groups_of("bob"), ["fire", "police"]);
}

#[test]
fn an_emergency_starts_a_call_and_reaches_those_who_had_declined() {
    let mut s = Server::new();
    s.ask("ann", request!(SetCondition("fire", "imminent-peril", {}))).unwrap();
    assert_eq!(s.invited(), ["ann", "bob"]);
    s.answer("ann");
    s.decline("bob");
    s.ask("ann", request!(SetCondition("fire", "emergency", {}))).unwrap();
    assert_eq!(s.invitation("bob").urgency, Urgency::Emergency);

    s.ask("cat", request!(SetCondition("police", "emergency", {}))).unwrap();
    assert_eq!(s.stored("group-call"), 2);
    s.wait(30_000);
    assert_eq!((s.invited().len(), s.stored("group-call")), (0, 0));
}

#[test]
fn a_regroup_widens_a_running_call_until_it_is_cancelled() {
    let mut s = Server::new();
    let ann = s.dial("ann", prearranged("fire"));
    s.answer("bob");
    let regroup = json!({"id": "joint", "template": "spare", "groups": ["fire", "police"]});
    s.ask("dan", request!(FormRegroup(regroup))).unwrap();
    assert_eq!(s.invited(), ["cat"]);
    let cat = s.answer("cat");
    assert_eq!((s.harness.call(cat), s.serial(cat)), (s.harness.call(ann), s.serial(ann)));
    s.ask("dan", request!(CancelRegroup("joint"))).unwrap();
    assert_eq!(s.in_calls(), ["ann", "bob"]);
}

#[test]
fn a_broadcast_invites_the_subordinates_and_ends_when_its_talker_has_finished() {
    let mut s = Server::new();
    let members = json!([{"user": "dan"}, {"user": "cat", "receive_only": true}]);
    let broadcast = json!({"subordinates": ["fire"], "level": 1});
    let group = json!({"members": members, "auto_affiliate": ["ptt"], "broadcast": broadcast});
    s.ask("admin", request!(PutGroup("all", group))).unwrap();
    assert_eq!(s.dial_with("cat", prearranged("all"), json!({})), Err(Code::NotPermitted));
    s.dial("ann", prearranged("fire"));
    s.decline("bob");

    let dan = s.dial("dan", prearranged("all"));
    assert_eq!(s.invited(), ["bob", "cat"]);
    let invitation = s.invitation("bob");
    assert!(invitation.is_broadcast && !invitation.sdp.contains("mc_priority"));
    let bob = s.answer("bob");
    assert_eq!(s.harness.call(bob), s.harness.call(dan));
    s.talk(dan);
    s.release(dan);
    assert_eq!((s.in_calls(), s.invited().len()), (vec!["ann".into()], 0));
}

#[test]
fn an_offer_has_the_calls_format_and_the_members_priority() {
    let mut s = Server::new();
    let narrow =
        sdp(7000).replace("16000\r\n", "16000\r\na=fmtp:99 mode-set=0,1;octet-align=1\r\n");
    s.dial_with("bob", prearranged("fire"), json!({"sdp": narrow})).unwrap();
    let invitation = s.invitation("ann");
    let leg = invitation.leg;
    let (offer, ssrc) = invitation.sdp.split_once("mc_floor_ssrc=").unwrap();
    let expected = format!(
        "v=0|o=- {leg} 1 IN IP4 127.0.0.1|s=-|c=IN IP4 127.0.0.1|t=0 0|m=audio 18000 RTP/AVP 99|\
         i=speech|a=rtpmap:99 AMR-WB/16000|a=fmtp:99 mode-set=0,1;octet-align=1|a=rtcp:18001|\
         a=sendrecv|m=application 18001 udp MCPTT|a=fmtp:MCPTT mc_queueing;mc_priority=7;"
    );
    assert_eq!(offer.replace("\r\n", "|"), expected);
    assert!(ssrc.trim_end().parse::<u32>().is_ok());

    let unfit = plain_sdp(7002).replace("AMR-WB/16000", "PCMU/8000");
    assert_eq!(s.answer_with(&invitation, &unfit), Err(Code::NotAcceptable));
    let stolen = Request::AnswerInvitation(leg, join(json!({"sdp": sdp(7002)})), String::new());
    assert_eq!(s.ask("cat", stolen), Err(Code::NotPermitted));
    has!(s.answer_with(&invitation, &sdp(7002)).unwrap(), {"id": leg, "media": "127.0.0.1:18000"});
    assert_eq!(s.harness.participant(leg).priority, 7, "the answer's 2 sets no limit");

    let reply = s.ask("ann", request!(ChangeLeg(leg, {"sdp": (sdp(7004))}))).unwrap();
    assert!(reply["sdp"].as_str().unwrap().contains(&format!("o=- {leg} 2 ")));
    s.ask("router", request!(UpdateDialog(leg, "later"))).unwrap();
    let state = s.restarted().harness.handle("router", Request::GetSipState()).reply;
    let Ok(mcx_control::Reply::SipState(state)) = state else { panic!("{state:?}") };
    let dialog = state.dialogs.iter().find(|dialog| dialog.leg == leg).unwrap();
    assert_eq!((&*dialog.data, &json!(dialog.sdp)), ("later", &reply["sdp"]));
}

#[test]
fn a_rejected_floor_line_gives_a_plain_rtp_leg() {
    let mut s = Server::new();
    s.dial("ann", prearranged("fire"));
    let answer = plain_sdp(7000) + "m=application 0 udp MCPTT\r\n";
    let leg = s.answer_with(&s.invitation("bob"), &answer).unwrap();
    assert_eq!((&leg["remote_media"], leg.get("floor")), (&json!("192.0.2.1:7000"), None));
}

#[test]
fn a_restart_keeps_the_call_and_invites_again_unless_sip_is_off() {
    let mut s = Server::new();
    let ann = s.dial("ann", prearranged("fire"));
    let mut s = s.restarted();
    assert_eq!(s.invited(), ["bob"]);
    s.decline("bob");
    let mut s = s.restarted();
    assert_eq!(s.invited(), NOBODY);

    let mut config = s.harness.config.clone();
    config.sip = false;
    let off = Server::around(Harness::load(config, s.harness.now, s.harness.store.clone()));
    assert_eq!(["leg", "group-call", "absence"].map(|kind| off.stored(kind)), [0; 3]);

    s.fall_silent(ann);
    assert_eq!(s.in_calls(), NOBODY);
}

#[test]
fn a_private_call_rings_is_answered_and_ends_with_either_leg() {
    let mut s = Server::new();
    let ann = s.dial("ann", user("cat", AnswerMode::Manual));
    has!(s.harness.reply, {"awaits_answer": true});
    let invitation = s.invitation("cat");
    assert_eq!(invitation.answer, AnswerMode::Manual);
    let cat = s.answer("cat");
    assert!(s.has_signalled(&Signal::Answered(invitation.session.clone())));
    s.wait(60_000);
    assert_eq!(s.harness.call(ann), s.harness.call(cat));
    s.hang_up(cat);
    assert_eq!((s.in_calls().len(), s.stored("private-call")), (0, 0));
}

#[test]
fn a_private_call_ends_if_it_is_declined_or_not_answered() {
    let mut s = Server::new();
    s.dial("ann", user("cat", AnswerMode::Manual));
    s.decline("cat");
    has!(s.harness.events_for("ann").last(), {"type": "private-call-ended", "cause": "rejected"});
    assert_eq!(s.in_calls(), NOBODY);
    s.dial("ann", user("cat", AnswerMode::Automatic));
    s.wait(30_000);
    assert_eq!((s.in_calls().len(), s.invited().len()), (0, 0));

    s.ask("admin", request!(RemoveRegistrations("cat"))).unwrap();
    let callee = user("cat", AnswerMode::Automatic);
    assert_eq!(s.dial_with("ann", callee, json!({})), Err(Code::NotRegistered));
}

#[test]
fn the_caller_of_a_private_call_learns_why_it_ended() {
    let mut s = Server::new();
    let ended = |leg, cause| Signal::DialogEnded { leg, data: "from ann".into(), cause };
    let leg = s.dial("ann", user("cat", AnswerMode::Manual));
    s.decline("cat");
    assert!(s.has_signalled(&ended(leg, Cause::Rejected)));
    let leg = s.dial("ann", user("cat", AnswerMode::Manual));
    s.wait(30_000);
    assert!(s.has_signalled(&ended(leg, Cause::TimedOut)));
}

#[test]
fn a_private_call_reaches_an_alias_and_has_no_floor_if_the_offer_has_none() {
    let mut s = Server::new();
    s.ask("bob", request!(ActivateAlias("chief", "bob", {}))).unwrap();
    let callee = user("chief", AnswerMode::Automatic);
    s.dial_with("ann", callee, json!({"sdp": plain_sdp(7000), "urgency": "emergency"})).unwrap();
    let invitation = s.invitation("bob");
    assert!(!invitation.sdp.contains("m=application") && invitation.urgency == Urgency::Emergency);
    s.answer_with(&invitation, &plain_sdp(7002)).unwrap();
    assert!(s.harness.policy(invitation.leg).full_duplex);
}

#[test]
fn private_calls_cross_between_sip_and_other_clients() {
    let mut s = Server::new();
    s.ask("ann", request!(StartPrivateCall({"callee": "cat"}))).unwrap();
    assert_eq!(s.invited(), ["cat"]);

    s.dial("dan", user("bob", AnswerMode::Manual));
    let session = s.invitation("bob").session.clone();
    let Session::Private(call) = session else { panic!("{session:?}") };
    s.ask("bob", request!(AnswerPrivateCall(call, {}))).unwrap();
    s.ask("bob", request!(JoinPrivateCall(call, {"sdp": (sdp(7000))}))).unwrap();
    assert!(s.has_signalled(&Signal::Answered(session)));
    assert_eq!(s.invited(), ["cat"]);
}

#[test]
fn a_partners_users_answer_and_talk_to_sip_clients() {
    let mut s = Federation::with(2, |config| config.sip = true);
    let now = s.systems[A].now;
    s.start(A, "router", Request::Register(registration("ann", "radio", now)));
    let dial = Dial::new(
        user("bob@b", AnswerMode::Manual),
        join(json!({"sdp": sdp(7000)})),
        String::new(),
    );
    has!(s.ask(A, "ann", Request::Dial(dial)).unwrap(), {"awaits_answer": true});
    let call = s.last_event("bob@b", "private-call");
    assert!(s.signals.is_empty());
    at!(s[B], "bob" AnswerPrivateCall((call["id"]), {})).unwrap();
    assert!(matches!(s.signals[..], [Signal::Answered(Session::Private(_))]));

    at!(s[A], "ann" Affiliate("ops", "ann", {})).unwrap();
    at!(s[B], "bob" SetCondition("ops@a", "emergency", {})).unwrap();
    let is_invitation = |signal: &Signal| match signal {
        Signal::Invite(own) => own.caller.as_str() == "sip:bob@b",
        _ => false,
    };
    assert!(s.signals.iter().any(is_invitation));

    at!(s[A], "ann" OfferMigration("ann", {"partner": "b"}, (vec![2; 32]))).unwrap();
    at!(s[B], "admin" Arrive((vec![2; 32]))).unwrap();
    let kinds = Vec::from_iter(s.systems[A].store.keys().map(|(kind, _)| kind.as_str()));
    assert!(!kinds.contains(&"registration") && !kinds.contains(&"leg"), "{kinds:?}");
}

#[test]
fn why_says_how_far_a_sip_client_has_come() {
    fn verdict(server: &mut Server) -> String {
        let ids = ("bob".parse().unwrap(), "fire".parse().unwrap());
        let diagnosis = server.ask("admin", Request::Diagnose(ids.0, ids.1, Default::default()));
        diagnosis.unwrap()["verdict"].as_str().unwrap().into()
    }
    let mut s = Server::new();
    s.ask("admin", request!(RemoveRegistrations("bob"))).unwrap();
    assert!(verdict(&mut s).contains("no SIP password"));
    s.ask("admin", request!(SetSipPassword("bob", {"hashes": []}))).unwrap();
    assert!(verdict(&mut s).contains("is not registered"));
    let mut unauthorised = registration("bob", "radio", s.harness.now);
    unauthorised.is_invitable = false;
    s.ask("router", Request::Register(unauthorised)).unwrap();
    assert!(verdict(&mut s).contains("not authorised"));
    s.register("bob", "radio");
    assert!(verdict(&mut s).contains("no call is running"));
    s.dial("ann", prearranged("fire"));
    assert!(verdict(&mut s).contains("is being invited"));
    s.decline("bob");
    assert!(verdict(&mut s).contains("has declined"));
    set_call_type(&mut s, "chat");
    s.wait(30_000);
    assert!(verdict(&mut s).contains("chat group"));
}
