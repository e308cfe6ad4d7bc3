//! Clients over QUIC, against the real binary: the library, the bare protocol and `radio`.

#[path = "quic/bad_clients.rs"]
mod bad_clients;
#[path = "quic/calls.rs"]
mod calls;
#[path = "quic/procedures.rs"]
mod procedures;
#[path = "quic/radio.rs"]
mod radio;
#[path = "quic/restart.rs"]
mod restart;
pub mod support;
#[path = "quic/threads.rs"]
mod threads;
#[path = "quic/urgency.rs"]
mod urgency;

use std::net::SocketAddr;

use mcx_router::client::{Client, Error, Floor, Inbox, Incoming, LegId};
use serde_json::json;
use support::{BackEnd, Launch, Router, WAIT_TIMEOUT};

/// Waits for the first item in an inbox that matches a pattern.
macro_rules! wait_for {
    ($inbox:expr, $pattern:pat $(if $guard:expr)? $(=> $value:expr)?) => {
        loop {
            match $crate::with_timeout(stringify!($pattern), $inbox.next()).await.unwrap() {
                $pattern $(if $guard)? => break $($value)?,
                _ => {}
            }
        }
    };
}
use wait_for;

async fn with_timeout<T>(what: &str, future: impl Future<Output = T>) -> T {
    let outcome = tokio::time::timeout(WAIT_TIMEOUT, future).await;
    outcome.unwrap_or_else(|_| panic!("timed out waiting for {what}"))
}

/// Runs a test whose clients go on working while the test itself blocks.
fn run(test: impl Future<Output = ()>) {
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    runtime.worker_threads(1).enable_all().build().unwrap().block_on(test);
}

/// A router where alice, bob and carol are members of `fire`.
struct Fixture {
    router: Router,
    address: SocketAddr,
    certificate: String,
}

impl Fixture {
    fn new() -> Self {
        Self::launch(Launch::new(BackEnd::Socket))
    }

    fn launch(launch: Launch) -> Self {
        let router = launch.start();
        router.group("fire", &["alice", "bob", "carol"]);
        let system = router.api.get("/v1/system").success().json();
        let text = |key: &str| system[key].as_str().unwrap().to_owned();
        Self { address: text("quic").parse().unwrap(), certificate: text("certificate"), router }
    }

    /// Issues a credential, and returns its path in the API and its secret.
    fn credential(&self, user: &str) -> (String, String) {
        let path = format!("/v1/users/{user}/credentials");
        let issued = self.router.api.post(&path, &json!({})).success().json();
        let text = |key: &str| issued[key].as_str().unwrap().to_owned();
        (format!("{path}/{}", text("id")), text("secret"))
    }

    async fn try_connect(&self, secret: &str) -> Result<(Client, Inbox), Error> {
        Client::connect(self.address, &self.certificate, secret).await
    }

    async fn connect(&self, user: &str) -> (Client, Inbox) {
        self.try_connect(&self.credential(user).1).await.unwrap()
    }

    async fn join(&self, user: &str) -> (Client, Inbox, LegId) {
        let (client, inbox) = self.connect(user).await;
        let leg = client.join("fire").await.unwrap().id;
        (client, inbox, leg)
    }
}

async fn key_up(client: &Client, inbox: &mut Inbox, leg: LegId) {
    client.request_floor(leg);
    wait_for!(inbox, Incoming::Floor { change: Floor::Granted { .. }, .. });
}

/// Reads the inbox until the connection ends, and returns the reason.
async fn close_reason(inbox: &mut Inbox) -> Error {
    loop {
        if let Err(why) = with_timeout("the connection's end", inbox.next()).await {
            return why;
        }
    }
}

/// The code with which a request was refused. Any other outcome fails the test.
#[track_caller]
fn refusal_code<T: std::fmt::Debug>(outcome: Result<T, Error>) -> String {
    match outcome {
        Err(Error::Refused { code, .. }) => code,
        other => panic!("not refused: {other:?}"),
    }
}
