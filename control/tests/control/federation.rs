//! Several control modules, joined by trunks whose messages a test may lose, delay and repeat.

use std::collections::{BTreeMap, BTreeSet};

use mcx_control::model::Signal;
use mcx_control::{Code, Config, Domain, Outcome, Reply, Request, Ticket, Timestamp, TrunkMessage};
use serde_json::{Value, json};

use crate::harness::{Harness, Store, short_json};

pub(crate) const A: usize = 0;
pub(crate) const B: usize = 1;
pub(crate) const C: usize = 2;
pub(crate) const PEM: &str = "-----BEGIN CERTIFICATE-----";
const NAMES: [&str; 3] = ["a", "b", "c"];

/// Makes a request at one system, and delivers messages until the request is answered.
macro_rules! at {
    ($systems:ident[$at:expr], $actor:tt $name:ident $arguments:tt) => {
        $systems.ask($at, $actor, request!($name $arguments))
    };
}

pub(crate) type Response = Result<Value, Code>;

pub(crate) struct Federation {
    pub(crate) systems: Vec<Harness>,
    /// The messages not yet delivered, as sender, receiver and JSON.
    pub(crate) in_flight: Vec<(usize, usize, String)>,
    parked: BTreeMap<(usize, Ticket), (String, Request, Option<Response>)>,
    pub(crate) answers: Vec<Response>,
    /// Each event so far, with the system that sent it and the users that it went to.
    pub(crate) events: Vec<(usize, Vec<String>, Value)>,
    /// The signals of all systems so far.
    pub(crate) signals: Vec<Signal>,
    pub(crate) unreachable: BTreeSet<usize>,
}

pub(crate) fn domain(at: usize) -> Domain {
    NAMES[at].parse().unwrap()
}

impl Federation {
    /// Creates `count` connected systems. Each has the users `ann`, `bob` and the dispatcher `dan`,
    /// a template `spare`, and the groups `ops` and `aux`, whose members are every system's `ann`
    /// and `bob`.
    pub(crate) fn new(count: usize) -> Self {
        Self::with(count, |_| {})
    }

    pub(crate) fn with(count: usize, configure: fn(&mut Config)) -> Self {
        let harness = |at| {
            let mut config = Config::default();
            config.domain = domain(at);
            configure(&mut config);
            Harness::load(config, Timestamp(1000), Store::new())
        };
        let mut all = Self {
            systems: (0..count).map(harness).collect(),
            in_flight: Vec::new(),
            parked: BTreeMap::new(),
            answers: Vec::new(),
            events: Vec::new(),
            signals: Vec::new(),
            unreachable: BTreeSet::new(),
        };
        let users = Vec::from_iter(
            NAMES[..count].iter().flat_map(|name| [format!("ann@{name}"), format!("bob@{name}")]),
        );
        let group = json!({"members": Vec::from_iter(users.iter().map(|user| json!({"user": user, "priority": 9})))});
        for here in 0..count {
            let rights = ["regroup", "change-affiliation", "manage-groups", "cancel-emergency"];
            at!(all[here], "admin" ApplyFleet({
                "users": {"ann": {"migration": NAMES}, "bob": {}, "dan": {"permissions": rights}},
                "groups": {"ops": group, "aux": group, "spare": {"enabled": false}},
                "aliases": {"chief": {"users": ["bob"]}}
            }, {}))
            .unwrap();
            for there in (0..count).filter(|other| *other != here) {
                all.allow(here, there, &["affiliation", "regroup", "private-call", "migration"]);
                at!(all[here], "admin" PutUser((format!("ann@{}", NAMES[there])), {})).unwrap();
            }
        }
        for here in 0..count {
            for there in 0..here {
                all.connect(here, there);
            }
        }
        all.flush();
        all
    }

    pub(crate) fn allow(&mut self, here: usize, there: usize, rights: &[&str]) {
        let partner = json!({"address": "192.0.2.1:1", "certificate": PEM, "allow": rights});
        self.ask(here, "admin", request!(PutPartner((NAMES[there]), partner))).unwrap();
    }

    pub(crate) fn connect(&mut self, one: usize, other: usize) {
        self.unreachable.clear();
        self.start(one, "router", Request::TrunkConnected(domain(other)));
        self.start(other, "router", Request::TrunkConnected(domain(one)));
    }

    /// Breaks the trunk between A and B.
    pub(crate) fn disconnect(&mut self) {
        self.start(A, "router", Request::TrunkLost(domain(B), "cut".into()));
        self.start(B, "router", Request::TrunkLost(domain(A), "cut".into()));
    }

    pub(crate) fn reconnect(&mut self) {
        self.connect(A, B);
        self.flush();
    }

    pub(crate) fn restart(&mut self, at: usize) {
        self.disconnect();
        self.systems[at] = self.systems[at].restarted();
    }

    /// Handles a request as the router's control thread does, but delivers no messages yet.
    pub(crate) fn start(&mut self, at: usize, actor: &str, request: Request) {
        let Outcome { reply, ticket, effects, .. } =
            self.systems[at].handle(actor, request.clone());
        self.systems[at].apply_effects(&effects);
        for (to, message) in &effects.dispatches {
            let to = (0..).find(|other| domain(*other) == *to).unwrap();
            self.in_flight.push((at, to, serde_json::to_string(message).unwrap()));
        }
        let sent = effects.notices.iter().map(|notice| {
            (at, serde_json::from_value(short_json(&notice.to)).unwrap(), short_json(&notice.event))
        });
        self.events.extend(sent);
        self.signals.extend(effects.signals);
        let answer = match reply {
            Ok(Reply::Waiting(_)) => None,
            reply => Some(reply.map(|reply| short_json(&reply)).map_err(|refusal| refusal.code)),
        };
        match ticket {
            Some(ticket) => {
                self.parked.insert((at, ticket), (actor.into(), request, answer));
            }
            None if actor == "router" => {}
            None => self.answers.push(answer.unwrap()),
        }
        for ticket in effects.ready {
            match self.parked.remove(&(at, ticket)).unwrap() {
                (_, _, Some(answer)) => self.answers.push(answer),
                (actor, request, None) => {
                    self.start(at, &actor, Request::Resume(ticket, request.into()))
                }
            }
        }
    }

    pub(crate) fn deliver(&mut self, (from, to, message): (usize, usize, String)) {
        if !self.unreachable.contains(&to) {
            let message: TrunkMessage = serde_json::from_str(&message).unwrap();
            self.start(to, "router", Request::Receive(domain(from), message));
        }
    }

    pub(crate) fn flush(&mut self) {
        for _ in 0..50 {
            for message in std::mem::take(&mut self.in_flight) {
                self.deliver(message);
            }
        }
        assert_eq!(self.in_flight, [], "the systems do not come to rest");
    }

    pub(crate) fn wait(&mut self, ms: u64) {
        for at in 0..self.systems.len() {
            self.systems[at].now.0 += ms;
            self.start(at, "router", Request::Tick());
        }
    }

    pub(crate) fn ask(&mut self, at: usize, actor: &str, request: Request) -> Response {
        self.answers.clear();
        self.start(at, actor, request);
        self.flush();
        for _ in 0..2 {
            if self.answers.is_empty() {
                self.wait(2000);
                self.flush();
            }
        }
        self.answers.pop().unwrap()
    }

    /// One field of each item of a list.
    pub(crate) fn column(&mut self, at: usize, field: &str, list: Request) -> Vec<Value> {
        let page = self.ask(at, "admin", list).unwrap_or_default();
        page["items"].as_array().into_iter().flatten().map(|item| item[field].clone()).collect()
    }

    pub(crate) fn affiliates(&mut self, at: usize, group: &str) -> Vec<Value> {
        self.column(at, "user", request!(ListAffiliates(group, {})))
    }

    /// The latest event of a type that went to a user.
    pub(crate) fn last_event(&self, user: &str, kind: &str) -> Value {
        let mut own = self
            .events
            .iter()
            .filter(|(_, users, event)| users.iter().any(|to| to == user) && event["type"] == kind);
        own.next_back().map(|(_, _, event)| event.clone()).unwrap_or_default()
    }

    /// Describes each trunk leg by its role and the number of other legs in its call, as in
    /// `Host+1`.
    pub(crate) fn trunks(&self, at: usize) -> Vec<String> {
        let legs = &self.systems[at].dataplane.legs;
        let trunks = legs.values().filter(|leg| leg.participant.role.is_trunk());
        let others = |call| legs.values().filter(|leg| leg.call == call).count() - 1;
        trunks.map(|leg| format!("{:?}+{}", leg.participant.role, others(leg.call))).collect()
    }

    pub(crate) fn join(&mut self, at: usize, user: &str, group: &str) -> Response {
        let media = self.systems[at].address();
        self.ask(at, user, request!(JoinGroup(group, {"media": media})))
    }

    pub(crate) fn join_call(&mut self, at: usize, user: &str, call: &Value) -> Response {
        let media = self.systems[at].address();
        self.ask(at, user, request!(JoinPrivateCall((call["id"]), {"media": media})))
    }
}
