//! Large requests run in slices, and emergencies are served between them.

use std::fmt::Debug;

use mcx_control::model::{Dial, Signal};
use mcx_control::{
    Actor, Code, ControlAccess, Effects, Outcome, Refusal, Request, Scheduler, Slice, Timestamp,
    Undo,
};
use serde_json::{Value, json};

use crate::federation::{A, B, Federation, domain};
use crate::harness::{Harness, east, short_json, square};
use crate::properties::{check_limits_and_legs, check_restart, generator};
use crate::sip_clients::{join, prearranged, registration, sdp};

/// Enough users for every large request to need several slices.
const CROWD: usize = 1500;
/// The most entries, notices or commands in one slice: its 512 steps, and the last step's own.
const MOST_IN_A_SLICE: usize = 530;
const TMGI: &str = "00000100f110";

type Interruption = Box<dyn FnMut(usize) -> Vec<Request>>;

/// Records a request's slices, and runs the administrator's requests that `interruption` gives
/// after each.
struct Recorder {
    now: Timestamp,
    interruption: Interruption,
    slices: usize,
    /// The effects of the slices and of the interruptions, in order.
    effects: Vec<Effects>,
    undos: Vec<Undo>,
    replies: Vec<Result<Value, Code>>,
    reply: Result<Value, Code>,
}

impl Recorder {
    fn record_slice(&mut self, effects: Effects, undo: Undo) {
        for count in [effects.entries.len(), effects.notices.len(), effects.commands.len()] {
            assert!(count <= MOST_IN_A_SLICE, "{count} in one slice");
        }
        self.slices += 1;
        self.effects.push(effects);
        self.undos.push(undo);
    }

    fn events_for(&self, user: &str, kind: &str) -> usize {
        let notices = self.effects.iter().flat_map(|effects| &effects.notices);
        let own = notices.filter(|notice| notice.to.iter().any(|to| to.as_str() == user));
        own.filter(|notice| json!(notice.event)["type"] == kind).count()
    }
}

fn short(reply: Result<mcx_control::Reply, Refusal>) -> Result<Value, Code> {
    reply.map(|reply| short_json(&reply)).map_err(|refusal| refusal.code)
}

impl Scheduler for Recorder {
    fn store_refusal(&self) -> Option<Refusal> {
        None
    }

    fn between_slices(&mut self, control: &mut ControlAccess<'_>, slice: Slice) {
        self.record_slice(slice.effects, slice.undo);
        for mut request in (self.interruption)(self.slices) {
            let outcome = control.handle(self.now, &Actor::Administrator, &mut request, None);
            self.effects.push(outcome.effects);
            self.undos.push(outcome.undo);
            self.replies.push(short(outcome.reply));
        }
    }
}

/// Runs a request in slices, and applies all effects to the harness's models.
fn run_sliced(
    harness: &mut Harness,
    actor: &Actor,
    mut request: Request,
    interruption: impl FnMut(usize) -> Vec<Request> + 'static,
) -> Recorder {
    let mut recorder = Recorder {
        now: harness.now,
        interruption: Box::new(interruption),
        slices: 0,
        effects: Vec::new(),
        undos: Vec::new(),
        replies: Vec::new(),
        reply: Ok(Value::Null),
    };
    let Outcome { reply, effects, undo, .. } =
        harness.control.access().handle(harness.now, actor, &mut request, Some(&mut recorder));
    recorder.record_slice(effects, undo);
    recorder.reply = short(reply);
    for effects in &recorder.effects {
        harness.apply_effects(effects);
    }
    recorder
}

fn names() -> impl Iterator<Item = String> {
    (0..CROWD).map(|number| format!("u{number:04}"))
}

fn users(profile: &Value) -> Value {
    Value::Object(names().map(|name| (name, profile.clone())).collect())
}

/// A group of all the numbered users, who are affiliated automatically.
fn crowd() -> Value {
    let members = Vec::from_iter(names().map(|name| json!({"user": name})));
    json!({"members": members, "services": ["ptt", "data"], "auto_affiliate": ["ptt", "data"]})
}

fn with_crowd() -> Harness {
    let mut harness = Harness::new();
    let fleet = json!({"users": users(&json!({})), "groups": {"crowd": crowd()}});
    ok!(harness, "admin" ApplyFleet(fleet, {}));
    harness
}

/// Makes a request for each numbered user.
fn for_each_user(harness: &mut Harness, request: impl Fn(&str, usize) -> Request) {
    let mut effects = Effects::default();
    for (number, name) in names().enumerate() {
        let outcome = harness.handle("admin", request(&name, number));
        outcome.reply.unwrap();
        effects.append(outcome.effects);
    }
    harness.apply_effects(&effects);
}

fn join_all(harness: &mut Harness) {
    for_each_user(harness, |user, number| {
        let media = format!("192.0.2.1:{}", number + 1);
        request!(JoinGroup("crowd", {"user": user, "media": media}))
    });
}

fn assert_same<T: PartialEq + Debug>(left: &T, right: &T, what: &str) {
    // The values are too large to print.
    assert!(left == right, "{what} differs");
}

/// Checks that a request runs in bounded slices with an alert served after each, that reverting
/// them all restores the state, and that the result is that of the unsliced request.
fn check_sliced(harness: &mut Harness, actor: &str, request: Request) {
    ok!(harness, "ann" RaiseAlert({}));
    let store = harness.store.clone();
    let dataplane = harness.dataplane.clone();
    let alert = |_| vec![request!(RaiseAlert({"user": "ann"}))];
    let full_actor = if actor == "router" { Actor::Router } else { Actor::Administrator };
    let sliced = run_sliced(harness, &full_actor, request.clone(), alert);
    assert!(sliced.slices >= 3, "{} slices", sliced.slices);
    assert_eq!(sliced.replies.len(), sliced.slices - 1);
    assert!(sliced.replies.iter().all(Result::is_ok));
    let sliced_store = std::mem::replace(&mut harness.store, store);
    let sliced_legs = harness.dataplane.legs.len();

    for undo in sliced.undos.into_iter().rev() {
        harness.dataplane.apply(&harness.control.revert(undo));
    }
    assert_same(&harness.dataplane, &dataplane, "the reverted data plane");

    // Only what the revert has really restored is written again here.
    let reply = harness.ask(actor, request);
    assert_same(&reply, &sliced.reply, "the reply");
    assert_same(&harness.store, &sliced_store, "the store");
    assert_eq!(harness.dataplane.legs.len(), sliced_legs);
    assert!(reply.is_ok(), "{reply:?}");
}

#[test]
fn a_fleet_is_applied_exported_and_pruned_in_slices() {
    let mut w = Harness::new();
    let fleet = json!({"users": users(&json!({})), "groups": {"crowd": crowd()}});
    let store = w.store.clone();
    let dry_run = request!(ApplyFleet(fleet, {"dry_run": true}));
    let trial =
        run_sliced(&mut w, &Actor::Administrator, dry_run, |_| vec![request!(GetUser("u0000"))]);
    assert!(trial.slices > 3 && trial.replies.iter().all(|reply| *reply == Err(Code::UnknownUser)));
    assert_same(&w.store, &store, "the store");

    check_sliced(&mut w, "admin", request!(ApplyFleet(fleet, {})));
    check_sliced(&mut w, "admin", request!(ExportFleet()));
    let small = json!({
        "users": {"ann": {"organisation": "Fire", "emergency_group": "fire"}},
        "groups": {"fire": {"members": [{"user": "ann"}]}}
    });
    let one_user = request!(ApplyFleet({"users": {"eve": {}}}, {}));
    assert_eq!(run_sliced(&mut w, &Actor::Administrator, one_user, |_| vec![]).slices, 1);
    check_sliced(&mut w, "admin", request!(ApplyFleet(small, {"prune": true})));
}

#[test]
fn a_large_group_and_its_call_are_changed_and_removed_in_slices() {
    let mut w = with_crowd();
    join_all(&mut w);
    let mut group = crowd();
    group["priority"] = json!(9);
    check_sliced(&mut w, "admin", request!(PutGroup("crowd", group)));
    check_sliced(&mut w, "admin", request!(GetGroup("crowd")));
    check_sliced(&mut w, "admin", request!(ListAffiliates("crowd", {"limit": 10_000})));
    check_sliced(&mut w, "admin", request!(ListGroupLegs("crowd", {"limit": 10_000})));
    check_sliced(&mut w, "admin", request!(RemoveGroup("crowd")));
}

#[test]
fn regroups_and_aliases_of_many_users_run_in_slices() {
    let mut w = with_crowd();
    let all = Vec::from_iter(names());
    let regroup = json!({"id": "team", "template": "spare", "users": all});
    check_sliced(&mut w, "admin", request!(FormRegroup(regroup)));
    check_sliced(&mut w, "admin", request!(CancelRegroup("team")));
    check_sliced(&mut w, "admin", request!(PutAlias("anyone", {"users": all})));
}

#[test]
fn an_area_and_a_bearer_reach_many_users_in_slices() {
    let mut w = with_crowd();
    for_each_user(&mut w, |user, _| request!(PutLocation(user, (east(0.5)))));
    check_sliced(&mut w, "admin", request!(PutAlertArea("zone", {"area": (square(1.0))})));
    assert_eq!(w.effects.notices.len(), CROWD);

    ok!(w, "admin" PutBearer(TMGI, {"address": "239.1.2.3", "port": 40000}));
    for_each_user(&mut w, |user, _| request!(ReportListening(TMGI, user, {"status": "listening"})));
    check_sliced(&mut w, "admin", request!(PutBearer(TMGI, {"address": "239.1.2.4", "port": 2})));
    has!(w.reply, {"listeners": 0});
}

#[test]
fn a_message_to_a_large_group_is_sent_and_expires_in_slices() {
    let mut w = with_crowd();
    let send = request!(SendMessage({"from": "u0000", "group": "crowd", "text": "go"}));
    assert!(run_sliced(&mut w, &Actor::Administrator, send, |_| vec![]).slices >= 3);
    let receipts = |w: &Harness| w.store.keys().filter(|(kind, _)| kind == "receipt").count();
    assert_eq!(receipts(&w), CROWD - 1);
    w.now.0 += 86_400_000;
    check_sliced(&mut w, "router", Request::Tick());
    assert_eq!(receipts(&w), 0);
}

#[test]
fn an_emergency_joins_in_the_first_slice_of_pre_empting_a_large_call() {
    let mut w = with_crowd();
    join_all(&mut w);
    let mut config = w.config.clone();
    config.max_calls = 1;
    w.ask("router", Request::Reconfigure(config)).unwrap();
    let join = json!({"user": "ann", "media": "192.0.2.2:4000", "urgency": "emergency"});
    let run =
        run_sliced(&mut w, &Actor::Administrator, request!(JoinGroup("fire", join)), |_| vec![]);
    assert!(run.slices >= 3);
    assert!(format!("{:?}", run.effects[0].commands).contains("sip:ann@"));
    assert_eq!(w.dataplane.legs.len(), 1);
}

#[test]
fn a_user_whom_a_fleet_moves_to_a_new_group_can_raise_an_alert_throughout() {
    let mut w = Harness::new();
    let mut all = users(&json!({}));
    all["ann"] = json!({"emergency_group": "rescue"});
    let groups = json!({"crowd": crowd(), "rescue": {"members": [{"user": "ann"}]}});
    let apply = request!(ApplyFleet({"users": all, "groups": groups}, {"prune": true}));
    let run = run_sliced(&mut w, &Actor::Administrator, apply, |_| {
        vec![request!(RaiseAlert({"user": "ann"})), request!(CancelAlert("ann"))]
    });
    assert!(run.reply.is_ok() && run.replies.iter().all(Result::is_ok));
    has!(run.replies[0].clone().unwrap(), {"group": "fire"});
    has!(run.replies[run.replies.len() - 2].clone().unwrap(), {"group": "rescue"});
}

#[test]
fn a_group_in_which_an_alert_is_raised_meanwhile_is_not_pruned() {
    let mut w = Harness::new();
    let mut all = users(&json!({}));
    all["bob"] = json!({});
    let apply = request!(ApplyFleet({"users": all}, {"prune": true}));
    // The first slices only plan, and an alert there would have the whole fleet refused.
    let run = run_sliced(&mut w, &Actor::Administrator, apply, |slice| match slice {
        5 => vec![request!(RaiseAlert({"user": "bob", "group": "police"}))],
        _ => vec![],
    });
    assert!(!run.reply.unwrap().to_string().contains("police"));
    has!(ok!(w, "admin" ListGroups({})), {"items": [{"id": "police"}]});
    has!(ok!(w, "admin" GetAlert("bob")), {"group": "police"});
}

#[test]
fn a_group_that_is_being_removed_takes_no_new_alert() {
    let mut w = with_crowd();
    let run = run_sliced(&mut w, &Actor::Administrator, request!(RemoveGroup("crowd")), |_| {
        vec![request!(RaiseAlert({"user": "u1499", "group": "crowd"}))]
    });
    assert!(run.slices > 3 && run.replies.iter().all(|reply| *reply == Err(Code::UnknownGroup)));
}

#[test]
fn an_alert_in_a_regroup_that_is_being_formed_reaches_all_its_users_once() {
    let mut w = with_crowd();
    let regroup = json!({"id": "team", "template": "spare", "users": Vec::from_iter(names())});
    let form = request!(FormRegroup(regroup));
    let run = run_sliced(&mut w, &Actor::Administrator, form, |slice| match slice {
        6 => vec![request!(RaiseAlert({"user": "u0000", "group": "team"}))],
        _ => vec![],
    });
    has!(run.replies[0].clone().unwrap(), {"group": "team"});
    for user in ["sip:u0001@example.org", "sip:u1499@example.org"] {
        assert_eq!(run.events_for(user, "alert"), 1, "{user}");
    }
}

#[test]
fn partners_resynchronise_in_slices_and_lose_no_alert_raised_meanwhile() {
    let mut s = Federation::new(2);
    s.disconnect();
    let theirs = names().chain(["ann".into()]).map(|name| json!({"user": format!("{name}@b")}));
    let members = Vec::from_iter(theirs.chain([json!({"user": "ann"})]));
    at!(s[A], "admin" PutGroup("wide", {"members": members})).unwrap();
    s.start(B, "router", Request::TrunkConnected(domain(A)));
    let connect = Request::TrunkConnected(domain(B));
    let run = run_sliced(&mut s.systems[A], &Actor::Router, connect, |slice| match slice {
        1 => vec![request!(RaiseAlert({"user": "ann", "group": "wide"}))],
        _ => vec![],
    });
    assert!(run.slices >= 3);
    for (_, message) in run.effects.iter().flat_map(|effects| &effects.dispatches) {
        s.in_flight.push((A, B, serde_json::to_string(message).unwrap()));
    }
    s.flush();
    has!(at!(s[B], "admin" GetAlert("ann@a")).unwrap(), {"group": "wide@a"});
    let page = at!(s[B], "admin" ListMembers("wide@a", {"limit": 10_000})).unwrap();
    assert_eq!(page["items"].as_array().unwrap().len(), CROWD + 1);

    let remove = request!(RemovePartner("a"));
    let run = run_sliced(&mut s.systems[B], &Actor::Administrator, remove, |_| vec![]);
    assert!(run.slices >= 3);
    assert!(s.systems[B].store.keys().all(|(kind, _)| kind != "heard"));
}

#[test]
fn limits_and_routes_hold_with_random_emergencies_between_the_slices() {
    for seed in 0..4 {
        println!("seed {seed}");
        let mut random = generator(seed);
        let mut w = Harness::new();
        let some = Vec::from_iter(names().take(400));
        for step in 0..6 {
            let members =
                Vec::from_iter(random.some(&some, 2).iter().map(|name| json!({"user": name})));
            let group = json!({"members": members, "auto_affiliate": (random.some(&["ptt"], 2))});
            let profiles =
                Value::Object(some.iter().map(|name| (name.clone(), json!({}))).collect());
            let fleet = json!({"users": profiles, "groups": {"crowd": group}});
            let request = match random.below(7) {
                _ if step == 0 => request!(ApplyFleet(fleet, {})),
                0 => request!(ApplyFleet(fleet, {"prune": true})),
                1 | 2 => request!(PutGroup("crowd", group)),
                3 => request!(RemoveGroup("crowd")),
                4 | 5 => request!(FormRegroup({"id": "team", "template": "spare", "users": some})),
                _ => request!(CancelRegroup("team")),
            };
            let mut urgent = generator(100 * seed + step);
            let some = some.clone();
            let emergency = move |_| {
                let user = urgent.pick(&some);
                let group = urgent.pick(&["crowd", "crowd", "team"]);
                let media = format!("192.0.2.1:{}", 1 + urgent.below(10_000));
                let join = json!({"user": user, "media": media, "urgency": "emergency"});
                vec![
                    request!(JoinGroup(group, join)),
                    request!(RaiseAlert({"user": user, "group": group})),
                    request!(CancelAlert(user)),
                ]
            };
            run_sliced(&mut w, &Actor::Administrator, request, emergency);
            // Start derives every route anew.
            assert_eq!(w.handle("router", Request::Start()).effects.commands, []);
        }
        check_limits_and_legs(&mut w);
        check_restart(&mut w);
    }
}

#[test]
fn every_list_has_a_limit_but_a_longer_stored_one_still_loads() {
    let mut w = Harness::new();
    let many = |item: &str| vec![item.to_owned(); 10_001];
    let priorities = Value::Object((0..10_001).map(|n| (format!("g{n}"), json!(1))).collect());
    for request in [
        request!(PutAlias("chief", {"users": (many("ann"))})),
        request!(PutAlertArea("zone", {"area": (square(1.0)), "groups": (many("fire"))})),
        request!(PutGroup("all", {"broadcast": {"subordinates": (many("fire")), "level": 1}})),
        request!(PutUser("ann", {"permissions": (many("alert"))})),
        request!(PutUser("ann", {"denied": (many("alert"))})),
        request!(PutUser("ann", {"migration": (many("b"))})),
        request!(PutUser("ann", {"presentation": {"groups": priorities}})),
        request!(PutPartner("b", {"allow": (many("regroup"))})),
    ] {
        let refusal = w.handle("admin", request).reply.unwrap_err();
        assert!(refusal.code == Code::Invalid && refusal.detail.contains("at most"), "{refusal}");
    }
    let head = "c=IN IP4 192.0.2.1\nm=audio 4000 RTP/AVP 0";
    for rest in [" 8".repeat(256), "\na=x".repeat(1025), format!("\na=fmtp:0 {}", "x".repeat(8192))]
    {
        let join = request!(JoinGroup("fire", {"sdp": (format!("{head}{rest}"))}));
        assert_eq!(w.ask("ann", join), Err(Code::TooLarge));
    }

    let mut listed = many("sip:ann@example.org");
    listed.push("sip:bob@example.org".into());
    let key = ("alias".into(), json!("sip:chief@example.org").to_string());
    w.store.insert(key, json!({"users": listed}).to_string());
    let mut w = w.restarted();
    ok!(w, "admin" RemoveUser("bob"), "admin" GetAlias("chief"));
    assert_eq!(w.reply["users"].as_array().unwrap().len(), 10_001);
}

#[test]
fn an_alert_keeps_its_first_thousand_acknowledgements_and_accepts_the_rest() {
    let mut w = with_crowd();
    ok!(w, "u0000" RaiseAlert({"group": "crowd"}));
    for_each_user(&mut w, |user, _| request!(AcknowledgeAlert("u0000", {"user": user})));
    let alert = ok!(w, "admin" GetAlert("u0000"));
    assert_eq!(alert["acknowledged_by"].as_array().unwrap().len(), 1000);
}

#[test]
fn a_large_group_is_invited_and_released_in_slices() {
    let mut harness = with_crowd();
    harness.config.sip = true;
    let mut harness = harness.restarted();
    for name in names() {
        let registration = registration(&name, "radio", harness.now);
        harness.ask("router", Request::Register(registration)).unwrap();
    }
    let count = |recorder: &Recorder, wanted: fn(&Signal) -> bool| {
        let each = recorder.effects.iter().map(|effects| &effects.signals);
        assert!(each.clone().all(|signals| signals.len() <= MOST_IN_A_SLICE));
        each.flatten().filter(|signal| wanted(signal)).count()
    };
    let dial = Dial::new(prearranged("crowd"), join(json!({"sdp": sdp(7000)})), String::new());
    let caller = Actor::User("u0000".parse().unwrap());
    let dialled = run_sliced(&mut harness, &caller, Request::Dial(dial), |_| Vec::new());
    assert_eq!(count(&dialled, |signal| matches!(signal, Signal::Invite(_))), CROWD - 1);

    let leg = &dialled.reply.as_ref().unwrap()["leg"]["id"];
    let ended = run_sliced(&mut harness, &caller, request!(RemoveLeg(leg)), |_| Vec::new());
    assert_eq!(count(&ended, |signal| matches!(signal, Signal::Withdraw(_))), CROWD - 1);
}
