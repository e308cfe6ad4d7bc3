//! The transport of the radios that use one QUIC connection in place of two UDP sockets.

use std::net::{IpAddr, SocketAddr};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use foldhash::HashMap;
use mcx_dataplane::LegId;
use quinn::{Connection, Endpoint};
use serde::Deserialize;
use serde_json::json;
use tokio::runtime::{self, Runtime};

use super::script::RadioId;
use super::setup::Plan;
use super::udp::Route;
use crate::admin::http_client::Admin;
use crate::client::link;
use crate::protocol::quic::{Close, PROBE, frame, unframe};

/// A packet that a radio received, stamped with the time just after its decryption.
pub(super) struct Arrival {
    pub(super) radio: RadioId,
    pub(super) packet: Bytes,
    pub(super) time: Instant,
}

/// The connections of all QUIC radios. A runtime with one thread reads them.
pub(super) struct Connections {
    legs: HashMap<RadioId, (Connection, LegId)>,
    arrivals: Receiver<Arrival>,
    _runtime: Runtime,
}

/// Opens the radios' connections during set-up. Several threads may use it at once.
pub(super) struct Connector<'a> {
    admin: &'a Admin,
    local: IpAddr,
    system: System,
    legs: Mutex<HashMap<RadioId, (Connection, LegId)>>,
    arrivals: Sender<Arrival>,
    runtime: runtime::Handle,
}

/// The fields of `/v1/system` that say how to reach the router over QUIC.
#[derive(Deserialize)]
struct System {
    quic: SocketAddr,
    certificate: String,
}

#[derive(Deserialize)]
struct Credential {
    secret: String,
}

#[derive(Deserialize)]
struct Joined {
    id: LegId,
}

impl Connections {
    /// Calls `connect_all` to connect the radios along `route`, and keeps the connections it made.
    pub(super) fn open(
        admin: &Admin,
        route: Route,
        connect_all: impl FnOnce(&Connector<'_>) -> Result<()>,
    ) -> Result<Self> {
        let mut system: System = admin.get(&["system"])?;
        if system.quic.ip().is_unspecified() {
            system.quic.set_ip(route.router);
        }
        ensure!(
            route.local.is_loopback() || !system.quic.ip().is_loopback(),
            "the router serves QUIC only on {}: set its `quic.listen`",
            system.quic
        );
        let runtime =
            runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let (sender, arrivals) = mpsc::channel();
        let connector = Connector {
            admin,
            local: route.local,
            system,
            legs: Mutex::default(),
            arrivals: sender,
            runtime: runtime.handle().clone(),
        };
        connect_all(&connector)?;
        let legs = connector.legs.into_inner().unwrap_or_else(PoisonError::into_inner);
        Ok(Self { legs, arrivals, _runtime: runtime })
    }

    /// Sends a packet from `radio`. Returns false if that radio does not use QUIC.
    pub(super) fn send(&self, radio: RadioId, packet: &[u8]) -> bool {
        let Some((connection, leg)) = self.legs.get(&radio) else { return false };
        // If the connection has ended, the packet shows as lost in the report.
        let _ = connection.send_datagram(frame(*leg, packet));
        true
    }

    pub(super) fn receive(&self) -> Option<Arrival> {
        self.arrivals.try_recv().ok()
    }
}

impl Drop for Connections {
    fn drop(&mut self) {
        for (connection, _) in self.legs.values() {
            connection.close(Close::Done.into(), b"");
        }
    }
}

impl Connector<'_> {
    /// Gives a user a credential, connects with it, and joins the group's call.
    pub(super) fn join(&self, radio: RadioId, plan: &Plan) -> Result<()> {
        let group = plan.group_name(radio);
        let user = plan.user_name(radio);
        let leg = json!({"service": plan.service(radio)});
        let Credential { secret } = self.admin.post(&["users", user, "credentials"], &json!({}))?;
        let System { quic, certificate } = &self.system;
        let leg = self.runtime.block_on(async {
            let endpoint = Endpoint::client((self.local, 0).into())?;
            let (connection, _, mut events) =
                link::open(&endpoint, *quic, certificate, &secret).await?;
            // The router closes the connection of a client that leaves its events unread.
            tokio::spawn(async move { while events.next().await.is_ok() {} });
            tokio::spawn(listen(radio, connection.clone(), self.arrivals.clone()));
            let path = format!("/v1/groups/{group}/legs");
            let Joined { id } =
                link::read(&link::ask(&connection, "POST", &path, Some(&leg)).await?)?;
            anyhow::Ok((connection, id))
        });
        let leg = leg.with_context(|| format!("cannot join over QUIC at {quic}"))?;
        self.legs.lock().unwrap_or_else(PoisonError::into_inner).insert(radio, leg);
        Ok(())
    }
}

/// Passes each datagram of `connection` on to `arrivals`, until the connection ends.
async fn listen(radio: RadioId, connection: Connection, arrivals: Sender<Arrival>) {
    while let Ok(datagram) = connection.read_datagram().await {
        if datagram == PROBE {
            continue;
        }
        // A datagram that is not framed properly is passed on whole, and then counts as damaged.
        let packet = unframe(&datagram).map_or(datagram, |(_, packet)| packet);
        let _ = arrivals.send(Arrival { radio, packet, time: Instant::now() });
    }
}
