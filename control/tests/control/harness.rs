//! A control module with models of its store and its data plane. IDs in replies and events are
//! shortened, so that `sip:ann@example.org` reads `ann`.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use mcx_control::{
    Actor, Code, Config, Control, Effects, Network, Outcome, Request, SessionId, Timestamp,
};
use mcx_dataplane::{
    BearerTransport, CallId, CallRoute, Command, Downlink, Event, Flow, LegId, LegRoute,
    Participant, Policy, WorkerId,
};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::PartialSchema;

/// A request whose arguments are JSON literals.
macro_rules! request {
    ($name:ident($($argument:tt),*)) => {
        mcx_control::Request::$name($(serde_json::from_value(serde_json::json!($argument)).unwrap()),*)
    };
}

/// Makes requests that must succeed, each preceded by its actor, and returns the last reply.
macro_rules! ok {
    ($harness:ident, $($actor:tt $name:ident $arguments:tt),+) => {{
        $($harness.ask($actor, request!($name $arguments)).expect(stringify!($name $arguments));)+
        $harness.last_reply()
    }};
}

/// Asserts that a value contains all that a JSON literal does. See [`contains`].
macro_rules! has {
    ($value:expr, $wanted:tt) => {{
        let value = serde_json::json!($value);
        let wanted = serde_json::json!($wanted);
        assert!($crate::harness::contains(&value, &wanted), "{value}\nlacks\n{wanted}");
    }};
}

/// The only key of the object that [`absent`] makes.
const ABSENT: &str = "absent, and one of";

/// In a pattern for `has!`, expects a field of `T` to be left out. The match also fails if `T` has
/// no field of that name in its JSON, so a misspelt or renamed field cannot pass as an absent one.
pub(crate) fn absent<T: PartialSchema>() -> Value {
    let schema = json!(T::schema());
    let variants = schema["oneOf"].as_array().cloned().unwrap_or_else(|| vec![schema]);
    let properties = variants.iter().filter_map(|variant| variant["properties"].as_object());
    json!({ABSENT: Vec::from_iter(properties.flat_map(|fields| fields.keys()))})
}

/// Whether `value` has all that `wanted` has. Objects may have further keys, but a wanted key must
/// be there, even for `null`, unless it is marked with [`absent`].
pub(crate) fn contains(value: &Value, wanted: &Value) -> bool {
    match (value, wanted) {
        (Value::Object(fields), Value::Object(wanted)) => {
            wanted.iter().all(|(key, wanted)| match (fields.get(key), wanted[ABSENT].as_array()) {
                (Some(field), None) => contains(field, wanted),
                (None, Some(known_keys)) => known_keys.contains(&json!(key)),
                _ => false,
            })
        }
        (Value::Array(items), Value::Array(wanted)) => {
            items.len() == wanted.len() && items.iter().zip(wanted).all(|(a, b)| contains(a, b))
        }
        _ => value == wanted,
    }
}

#[test]
fn a_missing_key_matches_only_an_absent_field_of_that_name() {
    let absent = absent::<mcx_control::model::AffiliationResult>();
    assert!(contains(&json!({}), &json!({"error": absent})));
    assert!(!contains(&json!({}), &json!({"error": null})));
    assert!(!contains(&json!({}), &json!({"eror": absent})));
    assert!(!contains(&json!({"error": null}), &json!({"error": absent})));
    assert!(!contains(&json!(null), &json!({})));
}

fn shorten(text: &str) -> String {
    text.replace("sip:", "").replace("@example.org", "")
}

pub(crate) fn short_json(value: &impl Serialize) -> Value {
    serde_json::from_str(&shorten(&serde_json::to_string(value).unwrap())).unwrap()
}

/// A square around 0° N, 0° E.
pub(crate) fn square(r: f64) -> Value {
    json!({"type": "Polygon", "coordinates": [[[-r, -r], [r, -r], [r, r], [-r, r], [-r, -r]]]})
}

pub(crate) fn east(longitude: f64) -> Value {
    json!({"latitude": 0.0, "longitude": longitude})
}

pub(crate) struct FakeNetwork;

impl Network for FakeNetwork {
    fn objection(&self, peer: SocketAddr) -> Option<String> {
        (peer.port() >= 18000).then(|| "it is the router's own".into())
    }

    fn multicast_objection(&self, downlink: &Downlink) -> Option<String> {
        (downlink.exit == BearerTransport::Native(Some("absent".into())))
            .then(|| "no such device".into())
    }

    fn local_address(&self, worker: WorkerId, flow: Flow, _: SocketAddr) -> Option<SocketAddr> {
        Some(([127, 0, 0, 1], 18000 + 2 * worker.0 + flow as u16).into())
    }
}

/// The model of the data plane: the routes that its commands have left it with.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Dataplane {
    pub(crate) calls: BTreeMap<CallId, CallRoute>,
    pub(crate) legs: BTreeMap<LegId, LegRoute>,
}

impl Dataplane {
    pub(crate) fn apply(&mut self, commands: &[Command]) {
        for command in commands.iter().cloned() {
            match command {
                Command::PutCall(id, route) => {
                    let worker = route.worker;
                    assert!(self.calls.insert(id, route).is_none_or(|old| old.worker == worker));
                }
                Command::RemoveCall(id) => assert!(self.calls.remove(&id).is_some()),
                Command::PutLeg(id, route) => {
                    self.legs.insert(id, route);
                }
                Command::RemoveLeg(id) => assert!(self.legs.remove(&id).is_some()),
                other => panic!("{other:?}"),
            }
        }
        assert!(self.legs.values().all(|leg| self.calls.contains_key(&leg.call)));
        assert!(self.calls.keys().all(|id| self.legs.values().any(|leg| leg.call == *id)));
    }
}

/// The model of the store: values by kind and key.
pub(crate) type Store = BTreeMap<(String, String), String>;

pub(crate) struct Harness {
    pub(crate) control: Control,
    pub(crate) config: Config,
    pub(crate) now: Timestamp,
    pub(crate) dataplane: Dataplane,
    pub(crate) store: Store,
    /// The reply to the latest request, whose effects and audit entries follow.
    pub(crate) reply: Value,
    pub(crate) effects: Effects,
    pub(crate) audit: Vec<Value>,
    port: u16,
}

impl Harness {
    /// A system that has loaded its store, and has yet to be given `Start`.
    pub(crate) fn unstarted(config: Config, now: Timestamp, store: Store) -> Self {
        let mut control = Control::new(config.clone(), Box::new(FakeNetwork));
        for ((kind, key), value) in store.iter().rev() {
            control.load(kind, key, value).unwrap();
        }
        Self {
            control,
            config,
            now,
            dataplane: Dataplane::default(),
            store,
            reply: Value::Null,
            effects: Effects::default(),
            audit: Vec::new(),
            port: 5000,
        }
    }

    pub(crate) fn load(config: Config, now: Timestamp, store: Store) -> Self {
        let mut harness = Self::unstarted(config, now, store);
        harness.ask("router", Request::Start()).unwrap();
        harness.ask("router", Request::ReserveIndexes(None)).unwrap();
        harness
    }

    pub(crate) fn restarted(&self) -> Self {
        Self::load(self.config.clone(), self.now, self.store.clone())
    }

    pub(crate) fn new() -> Self {
        Self::with(|_| {})
    }

    /// A system in which `ann` and `bob` are in `fire`, `bob` and `cat` are in `police`, and `dan`
    /// is the dispatcher.
    pub(crate) fn with(configure: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::default();
        config.workers = 2;
        configure(&mut config);
        let mut harness = Self::load(config, Timestamp(1000), Store::new());
        ok!(harness, "admin" ApplyFleet({
            "users": {
                "ann": {"organisation": "Fire", "emergency_group": "fire"},
                "bob": {},
                "cat": {},
                "dan": {"organisation": "Fire", "permissions": [
                    "regroup", "change-affiliation", "manage-groups", "cancel-emergency",
                    "take-over-alias"
                ]}
            },
            "groups": {
                "fire": {"members": [{"user": "ann", "priority": 7}, {"user": "bob"}]},
                "police": {"members": [{"user": "bob"}, {"user": "cat"}]},
                "spare": {"enabled": false, "floor": {"max_queue": 3}}
            },
            "aliases": {"chief": {"users": ["ann", "bob", "dan"]}}
        }, {}));
        harness
    }

    /// Handles a request without applying its effects to the models. An actor is `admin`, `router`,
    /// a session's number or a user.
    pub(crate) fn handle(&mut self, actor: &str, request: Request) -> Outcome {
        let actor = match (actor, actor.parse()) {
            ("admin", _) => Actor::Administrator,
            ("router", _) => Actor::Router,
            (_, Ok(session)) => Actor::Client(SessionId(session)),
            (user, _) => Actor::User(user.parse().unwrap()),
        };
        self.control.handle(self.now, &actor, request)
    }

    pub(crate) fn ask(&mut self, actor: &str, request: Request) -> Result<Value, Code> {
        let Outcome { reply, mut effects, .. } = self.handle(actor, request);
        self.audit = std::mem::take(&mut effects.audit).iter().map(short_json).collect();
        if reply.is_err() {
            assert_eq!(format!("{effects:?}"), format!("{:?}", Effects::default()));
        }
        self.apply_effects(&effects);
        self.effects = effects;
        self.reply = short_json(&reply.map_err(|refusal| refusal.code)?);
        Ok(self.reply.clone())
    }

    pub(crate) fn apply_effects(&mut self, effects: &Effects) {
        self.dataplane.apply(&effects.commands);
        for entry in &effects.entries {
            let key = (entry.kind.into(), entry.key.clone());
            match entry.value.clone() {
                Some(value) => self.store.insert(key, value),
                None => self.store.remove(&key),
            };
        }
    }

    pub(crate) fn last_reply(&self) -> Value {
        self.reply.clone()
    }

    /// The events that the latest request sent to `user`, apart from bearer priorities.
    pub(crate) fn events_for(&self, user: &str) -> Vec<Value> {
        self.all_events_for(user).filter(|event| event["type"] != "bearer-priority").collect()
    }

    pub(crate) fn all_events_for(&self, user: &str) -> impl Iterator<Item = Value> {
        let notices = self.effects.notices.iter();
        let own =
            notices.filter(move |notice| notice.to.iter().any(|to| shorten(to.as_str()) == user));
        own.map(|notice| short_json(&notice.event))
    }

    pub(crate) fn wait(&mut self, ms: u64) {
        self.now.0 += ms;
        self.ask("router", Request::Tick()).unwrap();
    }

    pub(crate) fn address(&mut self) -> String {
        self.port += 1;
        format!("127.0.0.1:{}", self.port)
    }

    pub(crate) fn join(&mut self, user: &str, group: &str) -> LegId {
        let media = self.address();
        let floor = self.address();
        ok!(self, user JoinGroup(group, {"media": media, "floor": floor}));
        self.leg()
    }

    /// The leg in the latest reply.
    pub(crate) fn leg(&self) -> LegId {
        serde_json::from_value(self.reply["id"].clone()).unwrap()
    }

    pub(crate) fn groups_of(&mut self, user: &str) -> Vec<Value> {
        let page = ok!(self, "admin" ListAffiliations(user, {}));
        page["items"].as_array().unwrap().iter().map(|item| item["group"].clone()).collect()
    }

    pub(crate) fn call(&self, leg: LegId) -> CallId {
        self.dataplane.legs[&leg].call
    }

    pub(crate) fn participant(&self, leg: LegId) -> &Participant {
        &self.dataplane.legs[&leg].participant
    }

    pub(crate) fn policy(&self, leg: LegId) -> &Policy {
        &self.dataplane.calls[&self.call(leg)].floor
    }

    pub(crate) fn report(&mut self, event: Event) {
        self.ask("router", Request::Observe(event)).unwrap();
    }

    pub(crate) fn talk(&mut self, leg: LegId) {
        self.report(Event::floor_taken(
            self.call(leg),
            leg,
            self.participant(leg),
            mcx_dataplane::wire::Ssrc(1),
        ));
    }

    pub(crate) fn release(&mut self, leg: LegId) {
        self.report(Event::FloorIdle(self.call(leg)));
    }
}
