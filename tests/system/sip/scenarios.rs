//! Each flow of TS 24.379 with SIPp as ana, over UDP and TCP. A scripted client is her peer.

use serde_json::json;

use super::sipp::Scenario;
use crate::support::floor::{self, Kind};
use crate::support::sip::body::{self, Part};
use crate::support::sip::{self, Client, speech, uri};
use crate::support::{Router, rtp};

/// Makes the tests `name::udp` and `name::tcp` from each `fn name(transport: &str)`.
macro_rules! over_udp_and_tcp {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use crate::support::Host;

            #[test]
            fn udp() {
                Host::isolate(|_| super::$name("u1"));
            }

            #[test]
            fn tcp() {
                Host::isolate(|_| super::$name("t1"));
            }
        }
    )+};
}

over_udp_and_tcp!(
    affiliation_is_notified,
    a_prearranged_call_invites_a_member,
    a_registered_member_is_invited_and_hears,
    a_chat_call_is_held_resumed_and_refreshed,
    a_private_call_rings_and_is_answered,
    a_private_call_is_cancelled,
    conference_events_follow_the_participants,
    a_call_is_upgraded_to_an_emergency_and_back,
    an_alert_reaches_a_member_with_its_location,
    short_data_arrives_unchanged,
);

/// Starts a router with the group `fire`, and returns it with ben, who is affiliated.
fn fire(call_type: &str) -> (Router, Client) {
    let router = sip::launch().start();
    router.sip_group("fire", &["ana", "ben", "cy"], json!({"call_type": call_type}));
    let [ben] = router.sip_members("fire", ["ben"]);
    (router, ben)
}

fn affiliate_ana(router: &Router) {
    router.api.put("/v1/groups/fire/affiliations/ana", &json!({})).success();
}

fn affiliation_is_notified(transport: &str) {
    let (router, _) = fire("prearranged");
    Scenario::new(&router, transport, &["challenge", "subscribe", "affiliate"]).start().finish();
    router.api.get("/v1/groups/fire/affiliations/ana").success();
}

fn a_prearranged_call_invites_a_member(transport: &str) {
    let (router, mut ben) = fire("prearranged");
    affiliate_ana(&router);
    let scenario = Scenario::new(&router, transport, &["challenge", "group_call", "released"]);
    let mut ana = scenario.session_type("prearranged").start();
    let call = ben.answer();
    call.setup.assert_info("mcptt-calling-user-id", &uri("ana"));
    call.key_up();
    call.say(1);
    assert_eq!(ana.audio.receive_any().0[rtp::HEADER_LEN..], speech(1, true));
    router.api.delete("/v1/groups/fire/affiliations/ana").success();
    ana.finish();
}

fn a_registered_member_is_invited_and_hears(transport: &str) {
    let (router, mut ben) = fire("prearranged");
    affiliate_ana(&router);
    let scenario = Scenario::new(&router, transport, &["register", "stay"]);
    let mut ana = scenario.target("sip:example.org").answering(&["invited"]).start();
    ana.await_log("staying");

    let call = ben.call("fire");
    router.await_participants("fire", &["ana", "ben"]);
    call.key_up();
    call.say(1);
    assert_eq!(ana.audio.receive_any().0[rtp::HEADER_LEN..], speech(1, true));
    let mut messages =
        std::iter::repeat_with(|| floor::Message::decode(&ana.floor.receive_any().0));
    let taken = messages.find(|message| !message.is(Kind::Idle)).unwrap();
    assert_eq!(taken.granted_party(), uri("ben"));
    router.api.delete("/v1/groups/fire/affiliations/ana").success();
    ana.await_log("released");
}

fn a_chat_call_is_held_resumed_and_refreshed(transport: &str) {
    let (router, mut ben) = fire("chat");
    let steps = ["challenge", "group_call", "hold", "resume", "refresh", "hang_up"];
    Scenario::new(&router, transport, &steps).session_type("chat").start().finish();
    router.api.get("/v1/groups/fire/affiliations/ana").success();
    router.await_participants("fire", &[]);
    ben.assert_no("INVITE");
}

fn a_private_call_rings_and_is_answered(transport: &str) {
    let (router, mut ben) = fire("prearranged");
    let steps = ["challenge", "private_call", "answered", "hang_up"];
    let mut ana = Scenario::new(&router, transport, &steps).start();
    let invite = ben.expect("INVITE");
    assert_eq!(invite.header("Answer-Mode"), "Manual");
    ben.respond(invite.response(180));
    ana.await_log("ringing");
    let call = ben.accept(invite);
    ben.expect_bye(&call);
    ana.finish();
}

fn a_private_call_is_cancelled(transport: &str) {
    let (router, mut ben) = fire("prearranged");
    let mut ana =
        Scenario::new(&router, transport, &["challenge", "private_call", "cancel"]).start();
    let invite = ben.expect("INVITE");
    ben.respond(invite.response(180));
    assert_eq!(ben.expect("CANCEL").header("Via"), invite.header("Via"));
    ben.respond(invite.response(487));
    ben.expect("ACK");
    ana.finish();
    router.api.stats_when(|stats| stats.legs == 0);
}

fn conference_events_follow_the_participants(transport: &str) {
    let (router, mut ben) = fire("prearranged");
    affiliate_ana(&router);
    let call = ben.call("fire");
    let scenario = Scenario::new(&router, transport, &["challenge", "conference"]);
    let mut ana = scenario.target(&call.dialog.target).start();
    ana.await_log("subscribed");
    let _cy = router.radios("fire", ["cy"]);
    ana.finish();
}

fn a_call_is_upgraded_to_an_emergency_and_back(transport: &str) {
    let (router, mut ben) = fire("chat");
    affiliate_ana(&router);
    let steps = ["challenge", "group_call", "upgrade", "downgrade", "hang_up"];
    Scenario::new(&router, transport, &steps).session_type("chat").start().finish();
    ben.expect_notice("emergency-ind", "true").assert_info("mcptt-calling-user-id", &uri("ana"));
    ben.expect_notice("emergency-ind", "false");
    assert!(router.api.items("/v1/groups/fire/conditions").is_empty());
}

fn an_alert_reaches_a_member_with_its_location(transport: &str) {
    let (router, mut ben) = fire("prearranged");
    Scenario::new(&router, transport, &["challenge", "alert"]).start().finish();
    let alert = ben.expect_notice("alert-ind", "true");
    alert.assert_info("mcptt-calling-user-id", &uri("ana"));
    assert_eq!(alert.part(body::LOCATION).texts("threebytes"), ["4194304"; 2]);
}

fn short_data_arrives_unchanged(transport: &str) {
    let (router, mut ben) = fire("prearranged");
    // SIPp keeps a file as a C string, so no octet may be zero. The text is long enough for the
    // first octet of its length to be 1.
    let signalling = [&[1, 1, 1, 1, 1, 1][..], &[0xc3; 16], &[0xa5; 16]].concat();
    let payload = [&[3, 1, 0x78, 1, 2, 1][..], &[b'a'; 257]].concat();
    let scenario = Scenario::new(&router, transport, &["challenge", "short_data"]);
    scenario.file("signalling", &signalling).file("payload", &payload).start().finish();
    let message =
        ben.expect_where("MESSAGE", |message| message.find_part(body::DATA_INFO).is_some());
    assert_eq!(message.part(body::DATA_INFO).texts("mcdata-calling-user-id"), [uri("ana")]);
    assert_eq!(message.part(body::DATA_SIGNALLING).content, signalling);
    assert_eq!(message.part(body::DATA_PAYLOAD), Part::new(body::DATA_PAYLOAD, payload));
}
