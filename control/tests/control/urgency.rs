//! The class that a request gets before it is queued.

use mcx_control::RequestUrgency::{Emergency, InEmergency, Ordinary, Prompt};
use mcx_control::model::{Callee, Dial};
use mcx_control::{Actor, Classifier, Config, Control, Request, Ticket};
use serde_json::json;

use crate::harness::{FakeNetwork, Harness};
use crate::sip_clients::{Server, join, phone, prearranged};

/// The usual system, with a classifier that follows it.
fn classified() -> (Harness, Classifier) {
    classified_with(Harness::new())
}

fn classified_with(mut harness: Harness) -> (Harness, Classifier) {
    let classifier = Classifier::new(harness.config.domain.clone());
    harness.control =
        Control::with_classifier(harness.config.clone(), Box::new(FakeNetwork), classifier.clone());
    for ((kind, key), value) in &harness.store {
        harness.control.load(kind, key, value).unwrap();
    }
    (harness, classifier)
}

fn user(name: &str) -> Actor {
    Actor::User(name.parse().unwrap())
}

#[test]
fn some_requests_have_their_class_whatever_the_state() {
    let (_, classifier) = classified();
    for (request, expected) in [
        (request!(RaiseAlert({})), Emergency),
        (request!(AcknowledgeAlert("bob", {})), Emergency),
        (request!(CancelAlert("ann")), Emergency),
        (request!(SetCondition("fire", "imminent-peril", {})), Emergency),
        (request!(CancelCondition("fire", "emergency")), Emergency),
        (request!(JoinGroup("fire", {"urgency": "emergency"})), Emergency),
        (request!(ChangeLeg("1", {"urgency": "emergency"})), Emergency),
        (request!(StartPrivateCall({"callee": "bob", "urgency": "emergency"})), Emergency),
        (Request::Resume(Ticket(1), request!(RaiseAlert({})).into()), Emergency),
        (request!(CatchUp()), Prompt),
        (request!(ListAlerts({})), Prompt),
        (request!(JoinGroup("fire", {})), Ordinary),
        (request!(ChangeLeg("1", {})), Ordinary),
        (request!(StartPrivateCall({"callee": "bob"})), Ordinary),
        (request!(ExportFleet()), Ordinary),
    ] {
        assert_eq!(classifier.urgency(&user("ann"), &request), expected, "{request:?}");
    }
    assert_eq!(classifier.urgency(&Actor::Router, &Request::Tick()), Prompt);
    let reconfigure = Request::Reconfigure(Config::default());
    assert_eq!(classifier.urgency(&Actor::Router, &reconfigure), Ordinary);
}

#[test]
fn a_join_is_urgent_while_its_user_or_its_call_is_in_an_emergency() {
    let (mut w, classifier) = classified();
    let join = |name, group: &str| classifier.urgency(&user(name), &request!(JoinGroup(group, {})));
    ok!(w, "ann" RaiseAlert({}));
    assert_eq!([join("ann", "police"), join("bob", "fire")], [InEmergency, Ordinary]);
    ok!(w, "ann" CancelAlert("ann"), "ann" SetCondition("fire", "emergency", {}));
    assert_eq!([join("ann", "police"), join("bob", "fire")], [Ordinary, InEmergency]);
    ok!(w, "dan" FormRegroup({"id": "joint", "template": "spare", "groups": ["fire", "police"]}));
    assert_eq!([join("cat", "police"), join("cat", "joint")], [InEmergency, InEmergency]);
    ok!(w, "dan" CancelRegroup("joint"));
    assert_eq!(join("cat", "police"), Ordinary);
}

#[test]
fn answering_an_urgent_private_call_is_urgent_until_it_ends() {
    let (mut w, classifier) = classified();
    let call = ok!(w, "ann" StartPrivateCall({"callee": "bob", "urgency": "emergency"}));
    let answer = request!(AnswerPrivateCall((call["id"]), {}));
    assert_eq!(classifier.urgency(&user("bob"), &answer), InEmergency);
    ok!(w, "ann" EndPrivateCall((call["id"])));
    assert_eq!(classifier.urgency(&user("bob"), &answer), Ordinary);
}

#[test]
fn sip_calls_are_as_urgent_as_other_joins() {
    let (mut harness, classifier) = classified_with(Harness::with(|config| config.sip = true));
    ok!(harness, "bob" Affiliate("fire", "bob", {}));
    let mut server = Server::around(harness);
    server.register("bob", "radio");
    let dial = |callee, urgency| {
        Request::Dial(Dial::new(callee, join(json!({"urgency": urgency})), String::new()))
    };
    let class = |request| classifier.urgency(&user("bob"), &request);
    assert_eq!(class(dial(prearranged("fire"), "normal")), Ordinary);
    assert_eq!(class(dial(prearranged("fire"), "imminent-peril")), Emergency);

    let ann = server.dial("ann", phone("fire"));
    let answer =
        |server: &Server| request!(AnswerInvitation((server.invitation("bob").leg), {}, ""));
    assert_eq!(class(answer(&server)), Ordinary);
    server.ask("ann", request!(SetCondition("fire", "emergency", {}))).unwrap();
    assert_eq!(class(answer(&server)), InEmergency);
    assert_eq!(class(dial(prearranged("fire"), "normal")), InEmergency);
    assert_eq!(class(dial(Callee::Rejoin(server.serial(ann)), "normal")), InEmergency);
}
