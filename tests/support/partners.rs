//! Routers that are each other's partners.

use serde_json::{Value, json};

use super::floor::Kind;
use super::{BackEnd, Launch, Radio, Router, wait_until};

pub const RIGHTS: [&str; 4] = ["affiliation", "regroup", "private-call", "migration"];

pub fn system(domain: &str) -> Launch {
    Launch::new(BackEnd::Auto).set("domain", domain)
}

impl Router {
    /// Its `address` and `certificate`, as a partner needs them.
    pub fn endpoint(&self) -> Value {
        let system = self.api.get("/v1/system").json();
        json!({"address": system["quic"], "certificate": system["certificate"]})
    }

    pub fn add_partner(&self, domain: &str, mut endpoint: Value, allow: &[&str]) {
        endpoint["allow"] = json!(allow);
        self.api.put(&format!("/v1/partners/{domain}"), &endpoint).success();
    }

    /// Waits until a field of a partner holds a text.
    #[track_caller]
    pub fn await_partner(&self, domain: &str, field: &str, text: &str) {
        wait_until(&format!("the {field} of {domain} is {text:?}"), || {
            let partner = self.api.get(&format!("/v1/partners/{domain}")).json();
            partner[field].as_str().is_some_and(|it| it.contains(text))
        });
    }

    /// Creates a group of this system, and profiles for its members of this system.
    pub fn shared_group(&self, group: &str, own: &[&str], partners: &[&str]) {
        self.users(own);
        let members = Vec::from_iter(own.iter().chain(partners).map(|user| json!({"user": user})));
        let group_body = json!({"members": members, "floor": {"end_of_media_ms": 30_000}});
        self.api.put(&format!("/v1/groups/{group}"), &group_body).success();
    }

    pub fn users(&self, users: &[&str]) {
        for user in users {
            self.api.put(&format!("/v1/users/{user}"), &json!({})).success();
        }
    }
}

/// Makes two routers the partners `a.example` and `b.example`, and waits for their trunk.
pub fn introduce([a, b]: [&Router; 2]) {
    a.add_partner("b.example", b.endpoint(), &RIGHTS);
    b.add_partner("a.example", a.endpoint(), &RIGHTS);
    await_trunk([a, b], "up");
}

#[track_caller]
pub fn await_trunk([a, b]: [&Router; 2], state: &str) {
    a.await_partner("b.example", "state", state);
    b.await_partner("a.example", "state", state);
}

impl Radio {
    /// Waits for a kind of message, past whatever only tells how the floor stands.
    #[track_caller]
    pub fn await_message(&self, kind: Kind) -> super::floor::Message {
        self.expect_past(kind, &[Kind::Idle, Kind::Taken, Kind::QueuePositionInfo])
    }

    /// Takes the floor, is heard by all of `listeners`, and lets go.
    #[track_caller]
    pub fn burst_to(&self, listeners: &[&Radio]) {
        self.request();
        self.await_message(Kind::Granted);
        self.talk_to(listeners.iter().copied(), 10);
        self.release();
    }
}
