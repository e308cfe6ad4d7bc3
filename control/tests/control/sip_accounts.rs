//! The passwords, identities, registrations, subscriptions and affiliations of SIP clients.

use mcx_control::model::{Signal, Subscription};
use mcx_control::{Code, Reply, Request, Timestamp, UserId};
use serde_json::{Value, json};

use crate::harness::Harness;
use crate::sip_clients::{HOUR_MS, Server, phone, prearranged, registration};

const SIP_KINDS: [&str; 5] =
    ["sip-password", "registration", "subscription", "group-call", "absence"];

fn id(name: &str) -> UserId {
    format!("sip:{name}@example.org").parse().unwrap()
}

fn password(hash: &str) -> Value {
    json!({"hashes": [{"username": "ann", "md5": hash, "sha256": hash}]})
}

fn subscribe(server: &mut Server, name: &str, expires: u64) {
    let subscription =
        Subscription::new(id("ann"), name.into(), Timestamp(expires), "state".into());
    server.ask("router", Request::PutSubscription(subscription)).unwrap();
}

#[test]
fn a_changed_password_ends_the_registrations_and_is_audited_without_its_hashes() {
    let mut s = Server::new();
    let accounts = s.harness.control.sip_accounts();
    let set = request!(SetSipPassword("ann", (password("c0ffee"))));
    assert!(!format!("{set:?}").contains("c0ffee"));
    assert_eq!(s.ask("bob", set.clone()), Err(Code::NotPermitted));
    s.ask("ann", set.clone()).unwrap();
    assert!(
        s.has_signalled(&Signal::RegistrationEnded { user: id("ann"), client: "radio".into() })
    );
    assert_eq!(
        s.harness.audit,
        [json!({"actor": "ann", "action": "set-sip-password", "subjects": ["ann"]})]
    );
    assert_eq!(accounts.password(&id("ann")).unwrap().hashes[0].md5, "c0ffee");
    assert!(!s.ask("admin", request!(ExportFleet())).unwrap().to_string().contains("c0ffee"));

    s.register("ann", "radio");
    s.ask("admin", set).unwrap();
    assert_eq!(s.stored("registration"), 4);
    s.ask("admin", request!(RemoveSipPassword("ann"))).unwrap();
    assert_eq!((s.stored("registration"), accounts.password(&id("ann"))), (3, None));
    assert_eq!(s.ask("admin", request!(RemoveSipPassword("ann"))), Err(Code::NotFound));
}

#[test]
fn a_sip_identity_belongs_to_one_user() {
    let mut w = Harness::new();
    let accounts = w.control.sip_accounts();
    ok!(w, "admin" PutUser("ann", {"sip_identity": "4711"}));
    assert_eq!(accounts.identity_of(&id("ann")), id("4711"));
    let users = ["4711", "ann", "bob"].map(|name| accounts.user_of(&id(name)));
    assert_eq!(users, [Some(id("ann")), None, Some(id("bob"))]);

    let taken = json!({"sip_identity": "sip:4711@EXAMPLE.org"});
    for (request, code) in [
        (request!(PutUser("bob", taken)), Code::Conflict),
        (request!(PutUser("bob", {"sip_identity": "a b"})), Code::Invalid),
        (request!(ApplyFleet({"users": {"bob": taken}}, {})), Code::Conflict),
        (request!(ApplyFleet({"users": {"ann": taken, "bob": taken}}, {})), Code::Conflict),
    ] {
        assert_eq!(w.ask("admin", request), Err(code));
    }
    ok!(w, "admin" ApplyFleet({"users": {"abe": taken, "ann": {}}}, {}));
    assert_eq!(accounts.user_of(&id("4711")), Some(id("abe")));
    assert_eq!(w.restarted().control.sip_accounts().identity_of(&id("abe")), id("4711"));
}

#[test]
fn registrations_and_subscriptions_expire_and_the_first_to_expire_makes_room() {
    let mut s = Server::new();
    let unknown = registration("zoe", "radio", s.harness.now);
    assert_eq!(s.ask("router", Request::Register(unknown.clone())), Err(Code::UnknownUser));
    assert_eq!(s.ask("ann", Request::Register(unknown)), Err(Code::NotPermitted));
    for number in 0..16 {
        s.wait(1);
        s.register("ann", &number.to_string());
    }
    assert!(
        s.has_signalled(&Signal::RegistrationEnded { user: id("ann"), client: "radio".into() })
    );
    for number in 0..=64 {
        subscribe(&mut s, &number.to_string(), 5000 + number);
    }
    assert!(s.has_signalled(&Signal::SubscriptionEnded { user: id("ann"), id: "0".into() }));
    assert_eq!((s.stored("registration"), s.stored("subscription")), (19, 64));

    let mut s = s.restarted();
    s.wait(HOUR_MS - 1);
    let only = json!({
        "user": "ann", "client": "15", "contact": "15@192.0.2.1",
        "expires": 3_601_016, "authorised": true
    });
    assert_eq!(s.ask("admin", request!(ListRegistrations({}))), Ok(json!({"items": [only]})));
    assert_eq!(s.stored("subscription"), 0);
}

#[test]
fn the_whole_set_of_affiliations_leaves_those_that_the_user_did_not_choose() {
    let mut w = Harness::new();
    ok!(w,
        "admin" PutGroup("auto", {"members": [{"user": "bob"}], "auto_affiliate": ["ptt"]}),
        "dan" FormRegroup({"id": "crew", "template": "spare", "users": ["bob"]})
    );
    let report = ok!(w, "bob" SetAffiliations("bob", "ptt", ["fire", "nowhere"]));
    has!(report["items"], [{"affiliated": true}, {"error": {"code": "unknown-group"}}]);
    ok!(w, "bob" SetAffiliations("bob", "ptt", ["police"]));
    assert_eq!(w.groups_of("bob"), ["auto", "crew", "police"]);
    ok!(w, "bob" RaiseAlert({"group": "fire"}), "bob" SetAffiliations("bob", "ptt", []));
    assert_eq!(w.groups_of("bob"), ["auto", "crew", "fire"]);
    assert_eq!(w.ask("ann", request!(SetAffiliations("bob", "ptt", []))), Err(Code::NotPermitted));
}

#[test]
fn a_message_takes_sds_that_is_base64_and_small_enough_and_keeps_it_out_of_json() {
    let mut w = Harness::new();
    let mut send = |sds: &str| {
        let mut request = request!(SendMessage({"to": "bob", "text": "go"}));
        let Request::SendMessage(message) = &mut request else { unreachable!() };
        message.sds = Some(sds.into());
        w.ask("ann", request)
    };
    assert_eq!(send("AQID").unwrap().get("sds"), None);
    assert!(send(&"A".repeat(96 << 10)).is_ok());
    assert_eq!(send(&"A".repeat((96 << 10) + 4)), Err(Code::TooLarge));
    assert_eq!(send("?"), Err(Code::Invalid));

    let pending = w.restarted().handle("bob", request!(ListPendingMessages("bob", {}))).reply;
    let Ok(Reply::Messages(pending)) = pending else { panic!("{pending:?}") };
    assert_eq!(pending.items[0].sds.as_deref(), Some("AQID"));
}

fn one_of_every_kind() -> Server {
    let mut s = Server::new();
    s.ask("admin", request!(SetSipPassword("ann", (password("0a"))))).unwrap();
    s.ask("admin", request!(PutUser("cat", {"sip_identity": "4711"}))).unwrap();
    s.ask("admin", request!(PutGroup("room", {"call_type": "chat", "members": [{"user": "ann"}]})))
        .unwrap();
    subscribe(&mut s, "presence", 5000);
    s.dial("ann", prearranged("fire"));
    s.decline("bob");
    s.dial("ann", phone("room"));
    s
}

/// Existing stores hold the fixture's lines, so every later release must load them.
#[test]
fn entries_are_written_as_in_the_fixture() {
    let s = one_of_every_kind();
    let is_for_sip = |kind: &str, value: &str| {
        SIP_KINDS.contains(&kind)
            || ["dialog", "call_type", "sip_identity"].iter().any(|field| value.contains(field))
    };
    let own = s.harness.store.iter().filter(|((kind, _), value)| is_for_sip(kind, value));
    let lines =
        String::from_iter(own.map(|((kind, key), value)| format!("{kind}\t{key}\t{value}\n")));
    assert_eq!(lines, include_str!("stored-sip.tsv"));
    assert_eq!(s.restarted().harness.store, s.harness.store);
}

#[test]
fn removing_a_user_ends_all_that_is_theirs() {
    let mut s = one_of_every_kind();
    for user in ["bob", "ann", "cat", "dan"] {
        s.ask("admin", request!(RemoveUser(user))).unwrap();
    }
    assert_eq!((SIP_KINDS.map(|kind| s.stored(kind)), s.dialogs.len()), ([0; 5], 0));
}
