//! SIP clients share calls, alerts and messages with the radios of QUIC and of the API.

use mcx_router::client::{self, Event, Floor, Inbox, Incoming};
use serde_json::json;

use crate::fire;
use crate::support::floor::Kind;
use crate::support::sip::{body, uri};
use crate::support::{Radio, Router, WAIT_TIMEOUT, rtp};

/// Runs a test whose QUIC clients go on working while the test itself blocks.
fn run(test: impl Future<Output = ()>) {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.worker_threads(1).enable_all().build().unwrap().block_on(test);
}

async fn connect(router: &Router, user: &str) -> (client::Client, Inbox) {
    let access = router.quic_access(user);
    client::Client::connect(access.address, &access.certificate, &access.secret).await.unwrap()
}

/// Waits for the first item in an inbox that matches a pattern.
macro_rules! wait_for {
    ($inbox:expr, $pattern:pat $(=> $value:expr)?) => {
        loop {
            let next = tokio::time::timeout(WAIT_TIMEOUT, $inbox.next()).await;
            if let $pattern = next.expect(stringify!($pattern)).unwrap() {
                break $($value)?;
            }
        }
    };
}

#[test]
fn a_quic_radio_that_keys_up_has_the_sip_members_invited() {
    let router = fire();
    let [mut ben] = router.sip_members("fire", ["ben"]);
    run(async {
        let (ana, mut inbox) = connect(&router, "ana").await;
        let leg = ana.join("fire").await.unwrap().id;
        ben.assert_no("INVITE");
        ana.request_floor(leg);
        wait_for!(inbox, Incoming::Floor { change: Floor::Granted { .. }, .. });
        let bens = ben.answer();
        bens.setup.assert_info("mcptt-calling-user-id", &uri("ana"));
        assert_eq!(bens.radio.expect(Kind::Taken).granted_party(), uri("ana"));
        ana.send_media(leg, &bens.packet(ana.ssrc(), 0)).unwrap();
        bens.hear(0);

        ana.release_floor(leg);
        bens.radio.expect_past(Kind::Idle, &[Kind::Taken]);
        bens.key_up();
        bens.say(1);
        let heard = wait_for!(inbox, Incoming::Media { packet, .. } => packet);
        assert_eq!(heard[rtp::HEADER_LEN..], bens.packet(0, 1)[rtp::HEADER_LEN..]);
    });
}

#[test]
fn an_api_radio_that_keys_up_has_the_sip_members_invited() {
    let router = fire();
    let [mut ben] = router.sip_members("fire", ["ben"]);
    let [ana, cy] = router.radios("fire", ["ana", "cy"]);
    ana.key_up();
    cy.expect_taken_by(&ana);
    let bens = ben.answer();
    bens.radio.expect_taken_by(&ana);
    ana.send_media(&bens.packet(ana.ssrc, 0));
    bens.hear(0);
}

#[test]
fn private_calls_cross_between_sip_and_quic() {
    let router = fire();
    let [mut ben] = router.sip_members("fire", ["ben"]);
    run(async {
        let (ana, mut inbox) = connect(&router, "ana").await;
        let dialling = ben.dial(ben.private_invitation("ana", "Manual"));
        let call = wait_for!(inbox, Incoming::Event(Event::PrivateCall(call)) => call);
        ana.answer_private_call(call.id, true).await.unwrap();
        ana.join_private_call(call.id).await.unwrap();
        let mut bens = ben.connect(dialling);
        bens.key_up();
        bens.say(0);
        wait_for!(inbox, Incoming::Media { .. });
        ben.hang_up(&mut bens);
        wait_for!(inbox, Incoming::Event(Event::PrivateCallEnded { .. }));

        let call = ana.start_private_call("ben").await.unwrap();
        let bens = ben.answer();
        bens.setup.assert_info("mcptt-calling-user-id", &uri("ana"));
        let leg = ana.join_private_call(call.id).await.unwrap().id;
        crate::support::wait_until("both have legs", || router.api.stats().legs == 2);
        ana.request_floor(leg);
        wait_for!(inbox, Incoming::Floor { change: Floor::Granted { .. }, .. });
        ana.send_media(leg, &bens.packet(ana.ssrc(), 0)).unwrap();
        bens.hear(0);
        ana.hang_up(call.id).await.unwrap();
        ben.expect_bye(&bens);
    });
}

#[test]
fn a_private_call_of_the_api_rings_a_sip_client() {
    let router = fire();
    let [mut ben] = router.sip_members("fire", ["ben"]);
    let setup = json!({"callee": "ben", "answer": "manual"});
    let call = router.api.as_user("ana").post("/v1/private-calls", &setup).success().json();
    let legs = format!("/v1/private-calls/{}/legs", call["id"].as_str().unwrap());
    let ana = Radio::new("ana").join_at(&router, &legs);
    let bens = ben.answer();
    assert_eq!(bens.setup.header("Answer-Mode"), "Manual");
    bens.key_up();
    bens.say(0);
    ana.hear(&[bens.packet(bens.radio.ssrc, 0)]);
}

#[test]
fn alerts_and_texts_cross_between_sip_and_quic() {
    let router = fire();
    let [mut ben] = router.sip_members("fire", ["ben"]);
    run(async {
        let (ana, mut inbox) = connect(&router, "ana").await;
        ana.affiliate("fire").await.unwrap();
        ben.transact(ben.alert("fire", true, &[])).expect_status(200);
        let alert = wait_for!(inbox, Incoming::Event(Event::Alert(alert)) => alert);
        assert_eq!(alert.user.as_str(), uri("ben"));
        ana.alert(Some("fire")).await.unwrap();
        ben.expect_notice("mcptt-calling-user-id", &uri("ana")).assert_info("alert-ind", "true");

        ben.transact(ben.message(&body::short_data("ana", "On scene"))).expect_status(202);
        let message = wait_for!(inbox, Incoming::Event(Event::Message(message)) => message);
        assert_eq!(message.text.as_deref(), Some("On scene"));
        // Clients of the first release refuse a message that has a field they do not know.
        let stored = router.api.get(&format!("/v1/messages/{}", message.id.unwrap())).success();
        assert_eq!(stored.json().get("sds"), None);
        ana.text_user("ben", "Hi").await.unwrap();
        let text = ben.expect_where("MESSAGE", |text| text.find_part(body::DATA_PAYLOAD).is_some());
        assert_eq!(text.part(body::DATA_PAYLOAD).content, b"\x03\x01\x78\x00\x03\x01Hi");
    });
}
