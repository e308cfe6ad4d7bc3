//! The signalling of the radios that are SIP clients. Their speech and floor control use the same
//! sockets, and get the same checks, as those of the other UDP radios.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use foldhash::HashMap;
use mcx_control::model::Service;
use mcx_dataplane::wire::Ssrc;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::runtime::{self, Runtime};

use super::frame;
use super::radio::RETRANSMIT_INTERVAL;
use super::script::RadioId;
use super::setup::{self, Plan, Role};
use super::signalling::{self, FloorMessage, Outgoing};
use super::udp::{self, Ports, Sockets};
use crate::admin::http_client::Admin;
use crate::lab::sip::{Call, Endpoint, MediaPorts, Radio, Server};
use crate::util::secret::Secret;
use crate::util::stop::Stop;

/// How many radios share a SIP socket. A receive buffer of the default size holds an invitation
/// for each of them.
const RADIOS_PER_SOCKET: usize = 32;
/// How many times a caller sends a floor message during set-up, before it gives up.
const FLOOR_ATTEMPTS: u32 = 10;
const FLOOR_POLL_INTERVAL: Duration = Duration::from_micros(500);
const LEG_TIMEOUT: Duration = Duration::from_secs(5);
const LEG_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Where a router serves SIP.
pub(crate) struct SipAccess {
    pub(crate) address: SocketAddr,
    /// The public service identity, unless it is the default one.
    pub(crate) psi: Option<String>,
}

/// The field of `/v1/system` that SIP radios need.
#[derive(Deserialize)]
struct System {
    domain: String,
}

#[derive(Deserialize)]
struct Legs {
    items: Vec<IgnoredAny>,
}

/// All SIP radios of a run. A runtime with one thread serves them, and every method blocks.
pub(super) struct SipRadios {
    radios: HashMap<RadioId, Radio>,
    password: Secret,
    runtime: Runtime,
}

impl SipRadios {
    /// Opens the radios' SIP sockets. Nothing is sent yet.
    pub(super) fn open(
        admin: &Admin,
        access: &SipAccess,
        plan: &Plan,
        sockets: &Sockets,
    ) -> Result<Self> {
        let System { domain } = admin.get(&["system"])?;
        let psi = access.psi.clone().unwrap_or_else(|| format!("sip:mcptt@{domain}"));
        let server = Arc::new(Server { address: access.address, domain, psi });
        let local = udp::route_to([access.address].into_iter())?.local;
        let password = Secret::generate()?;
        let runtime =
            runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let _context = runtime.enter();
        let mut radios = HashMap::default();
        for sharing in plan.sip_radios().chunks(RADIOS_PER_SOCKET) {
            let endpoint =
                Endpoint::open(local, server.clone()).context("cannot open a socket for SIP")?;
            for &id in sharing {
                let Ports { media, floor } = sockets.ports(id)?;
                let ports = MediaPorts { speech: media, floor: floor.unwrap_or(media) };
                radios.insert(
                    id,
                    Radio::new(&endpoint, plan.user_name(id), password.reveal(), ports),
                );
            }
        }
        Ok(Self { radios, password, runtime })
    }

    /// Gives each radio its password and registers it. All but the visitors also affiliate.
    pub(super) fn register(&self, admin: &Admin, plan: &Plan, stop: &Stop) -> Result<()> {
        let password = json!({"password": self.password.reveal()});
        setup::in_parallel(&plan.sip_radios(), |&id| {
            ensure!(!stop.is_requested(), "interrupted during set-up");
            let user = plan.user_name(id);
            admin.put(&["users", user, "sip-password"], &password)?;
            let radio = &self.radios[&id];
            let lifetime = self
                .wait(stop, radio.register())
                .with_context(|| format!("{user} cannot register"))?;
            self.runtime.spawn(stay_registered(radio.clone(), lifetime));
            if plan.role(id) != Role::Visitor {
                self.wait(stop, radio.affiliate(Some(plan.group_name(id))))
                    .with_context(|| format!("{user} cannot affiliate"))?;
            }
            Ok(())
        })
    }

    /// Sets up the call of each group, and returns how long each took. It fails unless all
    /// succeed, so the times never describe only some of the attempts.
    pub(super) fn set_up_calls(
        &self,
        admin: &Admin,
        plan: &Plan,
        sockets: &Sockets,
        stop: &Stop,
    ) -> Result<Vec<Duration>> {
        let delays = Mutex::new(Vec::new());
        setup::in_parallel(&plan.sip_calls(), |radios| {
            let group = plan.group_name(radios[0]);
            let delay = self
                .set_up_call(group, radios[0], &radios[1..], sockets, stop)
                .with_context(|| format!("cannot set up the call of {group}"))?;
            for &radio in radios {
                wait_for_leg(admin, plan.user_name(radio))?;
            }
            delays.lock().unwrap_or_else(PoisonError::into_inner).push(delay);
            Ok(())
        })?;
        Ok(delays.into_inner().unwrap_or_else(PoisonError::into_inner))
    }

    /// Calls a group, and leaves its floor idle with all `members` in the call. Returns the time
    /// until the caller could talk and a member had answered (TS 22.179 clause 6.15, KPI 2).
    fn set_up_call(
        &self,
        group: &str,
        caller: RadioId,
        members: &[RadioId],
        sockets: &Sockets,
        stop: &Stop,
    ) -> Result<Duration> {
        let connect = |radio, call: Call| {
            sockets
                .connect(radio, Ports { media: call.router.speech, floor: Some(call.router.floor) })
        };
        let pressed = Instant::now();
        let call = self.wait(stop, self.radios[&caller].call(group))?;
        connect(caller, call)?;
        let mut granted = call.answered_at;
        if !call.is_granted {
            exchange_floor_messages(sockets, caller, Outgoing::Request)?;
            granted = Instant::now();
        }
        exchange_floor_messages(sockets, caller, Outgoing::Release)?;

        let mut answers = Vec::new();
        for &member in members {
            let call = self.wait(stop, self.radios[&member].wait_for_call())?;
            connect(member, call)?;
            answers.push(call.answered_at);
        }
        let confirmed = answers.into_iter().min().unwrap_or(granted);
        Ok(granted.max(confirmed) - pressed)
    }

    /// Affiliates a visitor to its group, and waits until it has been invited and is in the call.
    pub(super) fn enter(&self, admin: &Admin, plan: &Plan, visitor: RadioId) -> Result<()> {
        let radio = &self.radios[&visitor];
        self.runtime.block_on(radio.affiliate(Some(plan.group_name(visitor))))?;
        self.runtime.block_on(radio.wait_for_call())?;
        wait_for_leg(admin, plan.user_name(visitor))
    }

    /// Takes a visitor out of its call, and ends its affiliation.
    pub(super) fn leave(&self, visitor: RadioId) -> Result<()> {
        let radio = &self.radios[&visitor];
        let hung_up = self.runtime.block_on(radio.hang_up());
        self.runtime.block_on(radio.affiliate(None)).and(hung_up)
    }

    pub(super) fn raise_alert(&self, radio: RadioId, group: &str) -> Result<()> {
        self.runtime.block_on(self.radios[&radio].raise_alert(group))
    }

    pub(super) fn alerts_received(&self) -> u64 {
        self.radios.values().map(|radio| radio.status().borrow().alerts).sum()
    }

    /// Waits for a step of the set-up, unless the run is interrupted first.
    fn wait<T>(&self, stop: &Stop, step: impl Future<Output = Result<T>>) -> Result<T> {
        const STOP_POLL_INTERVAL: Duration = Duration::from_millis(100);
        let interrupted = async {
            while !stop.is_requested() {
                tokio::time::sleep(STOP_POLL_INTERVAL).await;
            }
        };
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                () = interrupted => bail!("interrupted during set-up"),
                outcome = step => outcome,
            }
        })
    }
}

/// Registers again whenever half of the registration's lifetime has passed.
async fn stay_registered(radio: Radio, mut lifetime: Duration) {
    loop {
        tokio::time::sleep(lifetime / 2).await;
        match radio.register().await {
            Ok(renewed) => lifetime = renewed,
            Err(error) => return eprintln!("warning: a radio cannot register again: {error:#}"),
        }
    }
}

/// Waits until the router has a leg for `user`. Its ACK comes before that, and so does not yet
/// mean that the radio must get every packet.
fn wait_for_leg(admin: &Admin, user: &str) -> Result<()> {
    let start = Instant::now();
    while admin.get::<Legs>(&["users", user, "legs"])?.items.is_empty() {
        ensure!(start.elapsed() < LEG_TIMEOUT, "{user} has answered, but has no leg");
        thread::sleep(LEG_POLL_INTERVAL);
    }
    Ok(())
}

/// Sends a Floor Request until it is granted, or a Floor Release until it is acknowledged.
fn exchange_floor_messages(sockets: &Sockets, radio: RadioId, message: Outgoing) -> Result<()> {
    let datagram = signalling::write(Service::Ptt, Ssrc(frame::ssrc(radio)), message);
    let is_answer = |answer| match message {
        Outgoing::Request => matches!(answer, FloorMessage::Granted),
        Outgoing::Release => matches!(answer, FloorMessage::Ack),
    };
    let mut buffer = [0; 1500];
    for _ in 0..FLOOR_ATTEMPTS {
        sockets.send_floor_message(radio, &datagram)?;
        let sent = Instant::now();
        while sent.elapsed() < RETRANSMIT_INTERVAL {
            match sockets.receive_floor_message(radio, &mut buffer) {
                Some(received) if signalling::read(received).any(is_answer) => return Ok(()),
                Some(_) => {}
                None => thread::sleep(FLOOR_POLL_INTERVAL),
            }
        }
    }
    match message {
        Outgoing::Request => bail!("the caller was not granted the floor"),
        Outgoing::Release => bail!("the caller's Floor Release was not acknowledged"),
    }
}
