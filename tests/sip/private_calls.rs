//! Private calls between SIP clients (TS 24.379 11.1).

use serde_json::json;

use crate::support::sip::{self, body, uri};
use crate::{fire, fire_on};

#[test]
fn an_automatic_answer_connects_and_one_bye_ends_both_legs() {
    let router = fire();
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    let dialling = ana.dial(ana.private_invitation("ben", "Auto"));
    let mut bens = ben.answer();
    let anas = ana.connect(dialling);
    assert_eq!(bens.setup.header("Answer-Mode"), "Auto");
    bens.setup.assert_info("session-type", "private");
    bens.setup.assert_info("mcptt-calling-user-id", &uri("ana"));
    bens.setup.assert_info("mcptt-called-party-id", &uri("ben"));
    anas.talk_to(&[&bens]);
    bens.talk_to(&[&anas]);
    ben.hang_up(&mut bens);
    ana.expect_bye(&anas);
    router.api.stats_when(|stats| stats.legs == 0);
}

#[test]
fn a_callee_who_declines_is_named_as_the_cause() {
    let router = fire();
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    let dialling = ana.dial(ana.private_invitation("ben", "Manual"));
    let invite = ben.expect("INVITE");
    ben.respond(invite.response(180));
    ana.response_where(&dialling.invite, |status| status == 180);
    let warning = "399 example.org \"110 user declined the call invitation\"";
    ben.respond(invite.response(480).with("Warning", warning));
    ana.final_response(&dialling.invite).assert_warning(480, 110);
    router.api.stats_when(|stats| stats.legs == 0);
}

#[test]
fn a_call_that_nobody_answers_is_cancelled() {
    let router = fire_on(sip::launch().set("calls.answer_timeout_ms", 1000));
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    let dialling = ana.dial(ana.private_invitation("ben", "Manual"));
    let invite = ben.expect("INVITE");
    ben.respond(invite.response(180));
    ben.expect("CANCEL");
    ana.final_response(&dialling.invite).expect_status(408);
}

#[test]
fn an_answer_that_crosses_a_cancel_is_ended_with_bye() {
    let router = fire();
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    let dialling = ana.dial(ana.private_invitation("ben", "Manual"));
    let invite = ben.expect("INVITE");
    ben.respond(invite.response(180));
    ana.response_where(&dialling.invite, |status| status == 180);
    ana.cancel(&dialling.invite).expect_status(200);
    ana.final_response(&dialling.invite).expect_status(487);
    ben.expect("CANCEL");
    let bens = ben.accept(invite);
    ben.expect_bye(&bens);
    router.api.stats_when(|stats| stats.legs == 0);
}

#[test]
fn a_call_needs_the_right_and_one_callee_who_is_there() {
    let router = fire();
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    ana.transact(ana.private_invitation("cy", "Auto").invite).expect_status(480);
    ana.transact(ana.private_invitation("nobody", "Auto").invite).expect_status(404);
    let two = [body::info(&[("session-type", "private")]), body::resource_list(&["ben", "cy"])];
    ana.transact(ana.invitation("mc_priority=5", &two).invite).assert_warning(403, 145);
    router.api.put("/v1/users/ben", &json!({"denied": ["private-call"]})).success();
    ben.transact(ben.private_invitation("ana", "Auto").invite).assert_warning(403, 107);
}
