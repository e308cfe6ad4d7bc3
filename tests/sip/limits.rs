//! Bad input and overload are refused, and the router goes on serving.

use serde_json::json;

use crate::support::sip::body::{self, Part};
use crate::support::sip::{self, Client, Message, PSI, Transport};
use crate::support::{Router, wait_until};
use crate::{fire, fire_on};

/// Checks that the router refuses `bytes` with 4xx or 513, or closes the connection, although
/// the message is not complete.
#[track_caller]
fn assert_refuses_unfinished(router: &Router, bytes: &[u8]) {
    let mut connection = Transport::tcp(router.sip_address());
    // The router may close the connection before all is written.
    let _ = connection.try_send(bytes);
    if let Some(response) = connection.receive_unless_closed() {
        assert!(matches!(response.status(), Some(400 | 413 | 513)), "{response:?}");
    }
}

#[test]
fn an_oversized_message_is_refused_before_it_has_all_come() {
    let router = fire();
    let mut ana = Client::new("ana", Transport::tcp(router.sip_address()));
    let text = String::from_utf8(ana.registration(600).encode()).unwrap();
    for length in ["100000000", "99999999999999999999999", "-1"] {
        let head = text.replace("Content-Length: 0", &format!("Content-Length: {length}"));
        assert_refuses_unfinished(&router, head.as_bytes());
    }
    let endless = format!("{}\r\nSubject: {}", text.trim_end(), "a".repeat(1 << 20));
    assert_refuses_unfinished(&router, endless.as_bytes());
    ana.register();
}

#[test]
fn deep_xml_and_entities_are_refused() {
    let router = fire();
    let mut ana = Client::new("ana", Transport::tcp(router.sip_address()));
    ana.register();
    let alert = ana.alert("fire", true, &[]).part(body::INFO).text().to_owned();
    let nested = format!("{}{}</mcptt-Params>", "<a>".repeat(4000), "</a>".repeat(4000));
    let with_entity = |definition: &str| {
        let doctype = format!("<!DOCTYPE mcpttinfo [<!ENTITY group {definition}>]><mcpttinfo");
        alert.replace("<mcpttinfo", &doctype).replace("fire", "&group;")
    };
    let file = router.file("group");
    std::fs::write(&file, "fire").unwrap();
    for xml in [
        alert.replace("</mcptt-Params>", &nested),
        with_entity("\"fire\""),
        with_entity(&format!("SYSTEM \"file://{}\"", file.display())),
        alert.replace("</mcpttinfo>", ""),
    ] {
        let refusal = ana.transact(ana.message(&[Part::new(body::INFO, xml)]));
        assert!(matches!(refusal.status(), Some(400 | 413)), "{refusal:?}");
    }
    assert!(router.api.items("/v1/alerts").is_empty());
    ana.transact(ana.message(&[Part::new(body::INFO, alert)])).expect_status(200);
}

#[test]
fn truncated_datagrams_do_no_harm() {
    let router = fire();
    let mut sender = router.sip_client("ana");
    let invite = sender.group_invitation("prearranged", "fire").invite.encode();
    for length in (1..invite.len()).step_by(17) {
        sender.transport.send(&invite[..length]);
    }
    router.sip_client("ana").register();
    assert!(!router.log().contains("panicked"));
}

#[test]
fn what_is_left_out_is_refused_cleanly() {
    let router = fire();
    let [mut ana] = router.sip_members("fire", ["ana"]);
    // An offer alone, to the public service identity, asks for a pre-established session.
    ana.transact(ana.invitation("mc_priority=5", &[]).invite).assert_warning(403, 100);

    let msrp = "v=0\r\no=ana 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
                m=message 9 TCP/MSRP *\r\na=path:msrp://127.0.0.1:9/a;tcp\r\n";
    let data_info = body::short_data("ben", "").remove(0);
    let session = ana.request("INVITE", PSI).with_parts(&[Part::new(body::SDP, msrp), data_info]);
    let refusal = ana.transact(session);
    assert!(matches!(refusal.status(), Some(403 | 488)), "{refusal:?}");

    let refusal = ana.transact(ana.request("REFER", PSI).with("Refer-To", "<cid:list>"));
    assert!(matches!(refusal.status(), Some(403 | 405 | 501)), "{refusal:?}");
    let required = ana.group_invitation("prearranged", "fire").set("Require", "teleport");
    assert_eq!(ana.transact(required.invite).expect_status(420).header("Unsupported"), "teleport");
    ana.transact(ana.message(&[Part::new("image/png", "png")])).expect_status(415);
    assert_eq!(router.api.stats().legs, 0);
}

#[test]
fn a_connection_past_the_limit_is_closed_until_there_is_room() {
    let router = fire_on(sip::launch().set("sip.max_connections", 2));
    let connect = |user| Client::new(user, Transport::tcp(router.sip_address()));
    let is_served = || {
        let mut cy = connect("cy");
        cy.transport.try_send(&cy.registration(600).encode()).is_ok()
            && cy.transport.receive_unless_closed().is_some_and(|reply| reply.status() == Some(401))
    };
    let [mut ana, ben] = ["ana", "ben"].map(|user| connect(user).into_member_of("fire"));
    assert!(!is_served());
    ana.register();
    drop(ben);
    wait_until("a new connection is served", is_served);
}

#[test]
fn an_alert_passes_a_storm_of_registrations() {
    const STORM: usize = 60;
    let router = fire();
    let users: Vec<_> = (0..STORM).map(|index| format!("radio{index}")).collect();
    let users: Vec<_> = users.iter().map(String::as_str).collect();
    router.sip_group("storm", &users, json!({}));

    // One socket sends for all, so that it sees the order of the responses.
    let mut client = router.sip_client("ana");
    let alert = client.signed(client.alert("fire", true, &[]));
    let mut requests: Vec<Message> = Vec::new();
    for user in users {
        let mut radio = router.sip_client(user);
        let challenge = client.exchange(&radio.registration(600));
        radio.transport.local = client.transport.local;
        requests.push(radio.credentials.sign(radio.registration(600), &challenge, 1));
    }
    requests.push(alert);
    router.process.while_stopped(|| {
        for request in &requests {
            client.send(request);
        }
    });

    let responses = std::iter::repeat_with(|| client.transport.receive());
    let order: Vec<_> =
        responses.filter(|message| message.status() >= Some(200)).take(STORM + 1).collect();
    let place = order.iter().position(|response| response.method() == "MESSAGE").unwrap();
    assert_eq!(order[place].status(), Some(200));
    assert!(place < STORM / 2, "the alert waited for {place} of {STORM} registrations");
}
