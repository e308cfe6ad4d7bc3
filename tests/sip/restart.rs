//! Registrations, subscriptions and dialogs survive `kill -9`, with no help from the clients.

use rustix::process::Signal;
use serde_json::json;

use crate::fire_on;
use crate::support::Router;
use crate::support::sip::{self, Client, Transport};

fn on_fixed_ports() -> Router {
    let address = format!("127.{}.{}.2:15060", fastrand::u8(1..255), fastrand::u8(..));
    fire_on(sip::launch().on_fixed_ports().set("sip.listen", address))
}

fn kill_and_restart(router: &mut Router) {
    // An ordinary write is answered only when it, and so all before it, is on disk.
    router.api.put("/v1/users/bystander", &json!({})).success();
    router.restart(Signal::KILL);
}

#[test]
fn a_client_is_still_notified_and_invited() {
    let mut router = on_fixed_ports();
    let mut ben = router.sip_client("ben");
    ben.register();
    ben.transact(ben.subscription()).expect_status(200);
    let before = ben.expect_affiliations(&[]);
    ben.assert_no("NOTIFY");
    kill_and_restart(&mut router);

    router.api.put("/v1/groups/fire/affiliations/ben", &json!({})).success();
    let after = ben.expect_affiliations(&["fire"]);
    for name in ["Call-ID", "From", "To"] {
        assert_eq!(after.header(name), before.header(name));
    }
    assert!(after.sequence() > before.sequence(), "{before:?} {after:?}");
    let [mut ana] = router.sip_members("fire", ["ana"]);
    let dialling = ana.dial(ana.group_invitation("prearranged", "fire"));
    let bens = ben.answer();
    ana.connect(dialling).talk_to(&[&bens]);
}

#[test]
fn a_call_goes_on_and_bye_works_both_ways() {
    let mut router = on_fixed_ports();
    let [mut ana, mut ben, mut cy] = router.sip_members("fire", ["ana", "ben", "cy"]);
    let dialling = ana.dial(ana.group_invitation("prearranged", "fire"));
    let mut bens = ben.answer();
    let cys = cy.answer();
    let anas = ana.connect(dialling);
    router.await_participants("fire", &["ana", "ben", "cy"]);
    for client in [&mut ana, &mut ben, &mut cy] {
        client.assert_no("BYE");
    }
    kill_and_restart(&mut router);

    anas.talk_to(&[&bens, &cys]);
    ben.hang_up(&mut bens);
    router.await_participants("fire", &["ana", "cy"]);
    router.api.delete("/v1/groups/fire/affiliations/cy").success();
    assert!(cy.expect_bye(&cys).sequence() > cys.setup.sequence());
    router.api.delete("/v1/groups/fire/affiliations/ana").success();
    ana.expect_bye(&anas);
    ben.assert_no("INVITE");
}

#[test]
fn a_dialog_that_the_caller_never_got_is_ended() {
    let mut router = on_fixed_ports();
    let [mut ana] = router.sip_members("fire", ["ana"]);
    let _dialling = ana.dial(ana.group_invitation("prearranged", "fire"));
    router.await_participants("fire", &["ana"]);
    kill_and_restart(&mut router);

    let probe = ana.expect("OPTIONS");
    ana.respond(probe.response(481));
    router.await_participants("fire", &[]);
}

#[test]
fn a_dialog_on_tcp_is_ended_over_a_new_connection() {
    let mut router = on_fixed_ports();
    let mut ana = Client::new("ana", Transport::tcp(router.sip_address())).into_member_of("fire");
    let mut call = ana.call("fire");
    kill_and_restart(&mut router);
    ana.transport = Transport::tcp(router.sip_address());
    ana.hang_up(&mut call);
    router.await_participants("fire", &[]);
}

#[test]
fn credentials_that_were_used_before_a_restart_cannot_be_replayed() {
    let mut router = on_fixed_ports();
    let mut ana = router.sip_client("ana");
    let signed = ana.signed(ana.affiliation(&["fire"]));
    ana.exchange(&signed).expect_status(200);
    kill_and_restart(&mut router);
    ana.exchange(&ana.repeat(&signed)).expect_status(407);
}
