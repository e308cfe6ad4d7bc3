//! The SIP clients of the benchmark, and the threads that serve them.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use serde_json::json;
use tokio::runtime::{self, Runtime};

use crate::sip_radio::{Endpoint, MediaPorts, Radio, Server};
use crate::support::{Router, in_parallel};

const PASSWORD: &str = "benchmark-password";

/// Creates `users`, each with a SIP password.
pub(crate) fn create_accounts(router: &Router, users: &[String]) {
    router.import_users(users);
    in_parallel(users.len(), |index| {
        let path = format!("/v1/users/{}/sip-password", users[index]);
        router.api.put(&path, &json!({"password": PASSWORD})).success();
    });
}

/// One thread that serves some radios. A radio whose delay is measured beside a crowd gets another
/// thread than the crowd, so that it does not wait behind the crowd's own work.
pub(crate) struct ClientThread {
    pub(crate) runtime: Runtime,
    server: Arc<Server>,
}

impl ClientThread {
    pub(crate) fn start(router: &Router) -> Self {
        let ready = router.stdout();
        let address = ready.split_whitespace().find_map(|word| word.strip_prefix("sip="));
        let address = address.expect("the router serves no SIP").parse().unwrap();
        let server =
            Server { address, domain: "example.org".into(), psi: "sip:mcptt@example.org".into() };
        let runtime =
            runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        Self { runtime, server: server.into() }
    }

    /// Makes a radio with a SIP socket of its own.
    pub(crate) fn radio(&self, user: &str, ports: MediaPorts) -> Radio {
        let _context = self.runtime.enter();
        let endpoint = Endpoint::open(Ipv4Addr::LOCALHOST.into(), self.server.clone())
            .expect("cannot open a socket for each client (see ulimit -Hn)");
        Radio::new(&endpoint, user, PASSWORD, ports)
    }

    /// Makes a radio that is never in a call, and so never tells anybody its media ports.
    pub(crate) fn radio_without_media(&self, user: &str) -> Radio {
        let unused = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        self.radio(user, MediaPorts { speech: unused, floor: unused })
    }
}
