//! A scripted MCPTT client (TS 24.379), which does only what the test tells it to.
//!
//! It works on plain text and shares no code with the router, because a mistake in the router's
//! parser or writer would cancel itself out if both ends used it.

pub mod body;
mod call;
mod client;
mod digest;
mod message;
mod transport;

use std::net::SocketAddr;

use serde_json::{Value, json};

pub use call::{Call, Dialling, Dialog, speech};
pub use client::Client;
pub use digest::Credentials;
pub use message::Message;
pub use transport::Transport;

use super::{BackEnd, Launch, Router};

/// The public service identity of the routers in the tests.
pub const PSI: &str = "sip:ptt@example.org";

/// The ID of a user or a group.
pub fn uri(name: &str) -> String {
    format!("sip:{name}@example.org")
}

pub fn password_of(user: &str) -> String {
    format!("password-of-{user}")
}

/// Prepares a router that is its clients' registrar.
pub fn launch() -> Launch {
    Launch::new(BackEnd::Socket)
        .set("sip.listen", "127.0.0.1:0")
        .set("sip.psi", PSI)
        .set("sip.min_expires_s", 1)
}

impl Router {
    /// The value of a field of the `ready` line.
    #[track_caller]
    pub fn ready_field(&self, name: &str) -> String {
        let ready = self.stdout();
        let prefix = format!("{name}=");
        let value = ready.split_whitespace().find_map(|word| word.strip_prefix(&prefix));
        value.unwrap_or_else(|| panic!("no {name} in {ready:?}")).to_owned()
    }

    #[track_caller]
    pub fn sip_address(&self) -> SocketAddr {
        self.ready_field("sip").parse().unwrap()
    }

    #[track_caller]
    pub fn set_sip_password(&self, user: &str, password: &str) {
        let path = format!("/v1/users/{user}/sip-password");
        self.api.put(&path, &json!({"password": password})).success();
    }

    /// Creates a group from `document`, with members who have SIP passwords.
    #[track_caller]
    pub fn sip_group(&self, group: &str, users: &[&str], mut document: Value) {
        document["members"] =
            users.iter().map(|user| json!({"user": user, "priority": 5})).collect();
        document["floor"]["end_of_media_ms"] = json!(6000);
        self.api.create_group(group, &document);
        for user in users {
            self.set_sip_password(user, &password_of(user));
        }
    }

    /// Makes a client on UDP that has sent nothing yet.
    #[track_caller]
    pub fn sip_client(&self, user: &str) -> Client {
        let server = self.sip_address();
        let ip = if server.is_ipv6() { "::1" } else { "127.0.0.1" };
        Client::new(user, Transport::udp(ip, server))
    }

    /// Makes a client on UDP for each user, which is registered and affiliated to `group`.
    #[track_caller]
    pub fn sip_members<const N: usize>(&self, group: &str, users: [&str; N]) -> [Client; N] {
        users.map(|user| self.sip_client(user).into_member_of(group))
    }

    /// The users who have a leg in the group's call, in alphabetical order.
    #[track_caller]
    pub fn participants(&self, group: &str) -> Vec<String> {
        let legs = self.api.items(&format!("/v1/groups/{group}/legs"));
        let mut users: Vec<_> =
            legs.iter().map(|leg| leg["user"].as_str().unwrap().to_owned()).collect();
        users.sort();
        users
    }

    #[track_caller]
    pub fn await_participants(&self, group: &str, users: &[&str]) {
        let expected: Vec<_> = users.iter().map(|user| uri(user)).collect();
        super::wait_until(&format!("the call of {group} has {users:?}"), || {
            self.participants(group) == expected
        });
    }
}
