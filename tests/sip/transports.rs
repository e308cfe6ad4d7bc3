//! UDP, TCP and TLS, on IPv4 and IPv6 (RFC 3261 sections 17 and 18, RFC 3581, RFC 5626).

use std::fs;

use tempfile::TempDir;

use crate::support::Router;
use crate::support::sip::{self, Client, Dialog, Message, PSI, Transport, uri};
use crate::{fire, fire_on};

/// Checks that a client on each transport calls, or is invited, and is heard.
fn assert_carries_a_call(router: &Router, caller: Transport, member: Transport) {
    let mut ana = Client::new("ana", caller).like_openmcx().into_member_of("fire");
    let mut ben = Client::new("ben", member).like_openmcx().into_member_of("fire");
    let dialling = ana.dial(ana.group_invitation("prearranged", "fire"));
    let bens = ben.answer();
    let mut anas = ana.connect(dialling);
    let via = format!("SIP/2.0/{} ", ben.transport.protocol);
    assert!(bens.setup.header("Via").starts_with(&via), "{:?}", bens.setup);
    anas.talk_to(&[&bens]);
    ana.hang_up(&mut anas);
    router.api.delete("/v1/groups/fire/affiliations/ben").success();
    ben.expect_bye(&bens);
}

/// Waits for the next message with this start, without any help from the client's transactions.
fn receive(client: &mut Client, start: &str) -> Message {
    let mut messages = std::iter::repeat_with(|| client.transport.receive());
    messages.find(|message| message.start_line.starts_with(start)).unwrap()
}

#[test]
fn a_call_works_over_tls() {
    let identity = rcgen::generate_simple_self_signed(["example.org".to_owned()]).unwrap();
    let directory = TempDir::new().unwrap();
    let file = |name: &str, pem: String| {
        let path = directory.path().join(name);
        fs::write(&path, pem).unwrap();
        path.to_str().unwrap().to_owned()
    };
    let router = fire_on(
        sip::launch()
            .set("sip.tls_listen", "127.0.0.1:0")
            .set("sip.certificate_file", file("certificate.pem", identity.cert.pem()))
            .set("sip.key_file", file("key.pem", identity.signing_key.serialize_pem())),
    );
    let connect =
        || Transport::tls(router.ready_field("sips").parse().unwrap(), identity.cert.der());
    assert_carries_a_call(&router, connect(), connect());
}

#[test]
fn a_call_works_over_ipv6() {
    let router = fire_on(sip::launch().set("sip.listen", "[::1]:0").set("media.bind", "::1"));
    let server = router.sip_address();
    assert_carries_a_call(&router, Transport::tcp(server), Transport::udp("::1", server));
}

#[test]
fn responses_and_requests_go_to_where_the_client_sent_from() {
    let router = fire();
    let mut ana = router.sip_client("ana");
    let source = ana.transport.local;
    ana.transport.local = "127.0.0.3:9".parse().unwrap();
    ana.contact = "<sip:radio@127.0.0.3:9>".to_owned();
    let registered = ana.register();
    let via: Vec<_> = registered.header("Via").split(';').collect();
    assert!(via.contains(&format!("rport={}", source.port()).as_str()), "{via:?}");
    assert!(via.contains(&"received=127.0.0.1"), "{via:?}");
    ana.transact(ana.subscription()).expect_status(200);
    ana.expect("NOTIFY");
}

#[test]
fn keep_alives_are_answered() {
    let router = fire();
    let mut ana = Client::new("ana", Transport::tcp(router.sip_address()));
    for _ in 0..2 {
        ana.transport.send(b"\r\n\r\n");
        assert_eq!(ana.transport.receive_bytes(), b"\r\n");
    }
    ana.register();

    let mut ben = router.sip_client("ben");
    ben.transport.send(b"\r\n\r\n");
    let options = ben.transact(ben.request("OPTIONS", PSI)).expect_status(200);
    assert!(options.header("Allow").contains("INVITE"));
}

#[test]
fn a_stream_is_read_however_it_is_cut() {
    let router = fire();
    let mut ana = Client::new("ana", Transport::tcp(router.sip_address()));
    ana.register();
    let requests = [ana.affiliation(&["fire"]), ana.subscription(), ana.request("OPTIONS", PSI)];
    for octet in requests[0].encode() {
        ana.transport.send(&[octet]);
    }
    ana.transport.send(&[requests[1].encode(), requests[2].encode()].concat());
    for request in &requests {
        ana.final_response(request).expect_status(200);
    }
}

#[test]
fn compact_and_folded_headers_are_read() {
    let router = fire();
    let mut ana = router.sip_client("ana");
    let request = ana.signed(ana.affiliation(&["fire"]));
    let mut text = String::from_utf8(request.encode()).unwrap();
    for (long, short) in [
        ("Via:", "v:"),
        ("From: ", "f:\r\n \"A, \\\"B\\\" <c>\"\r\n\t"),
        ("Call-ID:", "I :"),
        ("Event:", "o:"),
    ] {
        text = text.replacen(&format!("\r\n{long}"), &format!("\r\n{short}"), 1);
    }
    ana.transport.send(text.as_bytes());
    ana.transport.receive().expect_status(200);
}

#[test]
fn a_repeated_request_gets_the_same_response_and_acts_once() {
    let router = fire();
    let mut ana = router.sip_client("ana");
    let publish = ana.signed(ana.affiliation(&["fire"]));
    let first = ana.exchange(&publish).expect_status(200);
    router.api.delete("/v1/groups/fire/affiliations/ana").success();
    assert_eq!(ana.exchange(&publish), first);
    router.api.get("/v1/groups/fire/affiliations/ana").assert_problem(404);
}

#[test]
fn a_200_is_repeated_until_its_ack_and_a_repeated_invite_makes_one_leg() {
    let router = fire();
    let mut ana = router.sip_client("ana");
    ana.affiliate(&["fire"]);
    let dialling = ana.group_invitation("prearranged", "fire");
    let invite = ana.signed(dialling.invite);
    ana.send(&invite);
    ana.send(&invite);
    let first = receive(&mut ana, "SIP/2.0 200");
    for _ in 0..2 {
        assert_eq!(receive(&mut ana, "SIP/2.0 200"), first);
    }
    let mut dialog = Dialog::from_response(&first);
    ana.send(&dialog.request(&ana, "ACK"));
    assert_eq!(router.participants("fire"), [uri("ana")]);
    let bye = dialog.request(&ana, "BYE");
    for _ in 0..2 {
        ana.exchange(&bye).expect_status(200);
    }
}

#[test]
fn an_invitation_is_repeated_until_answered_and_each_200_is_acknowledged() {
    let router = fire();
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    let _dialling = ana.dial(ana.group_invitation("prearranged", "fire"));
    let invite = receive(&mut ben, "INVITE");
    assert_eq!(receive(&mut ben, "INVITE"), invite);
    let call = ben.accept(invite.clone());
    let answer = sip::body::Part::new(sip::body::SDP, call.sdp.clone());
    ben.send(&invite.response(200).with("Contact", &ben.contact).with_parts(&[answer]));
    assert_eq!(receive(&mut ben, "ACK").sequence(), invite.sequence());
    router.await_participants("fire", &["ana", "ben"]);
}
