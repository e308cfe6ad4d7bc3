//! The real server and the real control module, on simulated time and a network that loses,
//! repeats and reorders messages.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use mcx_control::model::SipState;
use mcx_control::{Actor, Control, Refusal, Reply, Request, Timestamp};
use mcx_dataplane::WorkerId;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use crate::protocol::sip::digest::Algorithm;
use crate::server::sip::control_port::ControlPort;
use crate::server::sip::flow::{Flow, Hop, Network, Transport};
use crate::server::sip::metrics::SipMetrics;
use crate::server::sip::notices::Update;
use crate::server::sip::server::{Config, Server, Surroundings};

pub(super) const CLIENT_IP: [u8; 4] = [192, 0, 2, 7];
const FIRST_PORT: u16 = 6000;

struct MediaPorts;

impl mcx_control::Network for MediaPorts {
    fn objection(&self, _: SocketAddr) -> Option<String> {
        None
    }

    fn local_address(
        &self,
        _: WorkerId,
        flow: mcx_dataplane::Flow,
        _: SocketAddr,
    ) -> Option<SocketAddr> {
        Some(([192, 0, 2, 1], 18_000 + u16::from(flow == mcx_dataplane::Flow::Floor)).into())
    }
}

pub(super) fn address_of(client: usize) -> SocketAddr {
    (CLIENT_IP, FIRST_PORT + client as u16).into()
}

/// A message on its way to the client with this index, or from it.
pub(super) struct Datagram {
    pub(super) client: usize,
    pub(super) is_for_server: bool,
    pub(super) bytes: Bytes,
}

pub(super) struct LossyNetwork {
    random: RefCell<fastrand::Rng>,
    /// The share of messages that are lost. As many again come twice, and as many come late.
    pub(super) fault_rate: Cell<f64>,
    /// Keyed by the time of arrival, and then by a serial number.
    in_flight: RefCell<BTreeMap<(Instant, u64), Datagram>>,
    serial: Cell<u64>,
}

impl LossyNetwork {
    pub(super) fn new(seed: u64) -> Rc<Self> {
        let random = fastrand::Rng::with_seed(seed).into();
        Rc::new(Self {
            random,
            fault_rate: 0.0.into(),
            in_flight: RefCell::default(),
            serial: 0.into(),
        })
    }

    pub(super) fn carry(&self, client: usize, is_for_server: bool, bytes: &Bytes) {
        let mut random = self.random.borrow_mut();
        let rate = self.fault_rate.get();
        let copies = usize::from(random.f64() >= rate) + usize::from(random.f64() < rate);
        for _ in 0..copies {
            let longest = if random.f64() < rate { 1500 } else { 40 };
            let arrival = Instant::now() + Duration::from_millis(random.u64(1..longest));
            let datagram = Datagram { client, is_for_server, bytes: bytes.clone() };
            self.in_flight
                .borrow_mut()
                .insert((arrival, self.serial.replace(self.serial.get() + 1)), datagram);
        }
    }

    pub(super) fn take_arrived(&self) -> Option<Datagram> {
        let mut in_flight = self.in_flight.borrow_mut();
        let first = in_flight.first_entry().filter(|first| first.key().0 <= Instant::now())?;
        Some(first.remove())
    }

    pub(super) fn deliver(server: &Rc<Server>, datagram: &Datagram) {
        let flow = Flow { transport: Transport::Udp, remote: address_of(datagram.client) };
        server.receive_datagram(flow, &datagram.bytes);
    }
}

impl Network for LossyNetwork {
    fn send(&self, hop: Hop, message: Bytes) -> bool {
        self.carry((hop.flow.remote.port() - FIRST_PORT).into(), false, &message);
        true
    }

    fn is_open(&self, _: Flow) -> bool {
        true
    }

    fn local_address(&self, _: Flow) -> SocketAddr {
        ([192, 0, 2, 1], 5060).into()
    }
}

/// The stored records, by kind and key.
pub(super) type Store = Rc<RefCell<BTreeMap<(&'static str, String), String>>>;

/// One life of the router's process.
pub(super) struct Process {
    control: RefCell<Control>,
    store: Store,
    updates: mpsc::UnboundedSender<Update>,
    origin: Instant,
    pub(super) metrics: Arc<SipMetrics>,
}

fn time_since(origin: Instant) -> Timestamp {
    Timestamp(1_800_000_000_000 + origin.elapsed().as_millis() as u64)
}

impl Process {
    /// Loads the store, and starts a server on the current `LocalSet`.
    pub(super) fn start(
        store: &Store,
        network: &Rc<LossyNetwork>,
        origin: Instant,
    ) -> (Rc<Self>, Rc<Server>) {
        let mut config = mcx_control::Config::default();
        config.sip = true;
        config.addresses = vec![[192, 0, 2, 1].into()];
        let mut control = Control::new(config, Box::new(MediaPorts));
        for ((kind, key), value) in store.borrow().iter() {
            control.load(kind, key, value).unwrap();
        }
        let accounts = control.sip_accounts();
        let (updates, receiver) = mpsc::unbounded_channel();
        let process = Rc::new(Self {
            control: control.into(),
            store: store.clone(),
            updates,
            origin,
            metrics: Arc::default(),
        });
        process.handle(&Actor::Router, Request::Start()).unwrap();
        let config = Config {
            domain: Default::default(),
            psi: "sip:ptt@example.org".into(),
            // The clients assert their own identities, as a SIP core does for its clients.
            proxies: vec![CLIENT_IP.into()],
            algorithms: vec![Algorithm::Md5],
            min_expires_s: 60,
            tokens: None,
            requires_token: false,
            xcap_root: None,
        };
        let surroundings = Surroundings {
            control: process.clone(),
            accounts,
            network: network.clone(),
            now: Box::new(move || time_since(origin)),
            updates: process.updates.clone(),
            metrics: process.metrics.clone(),
            trace: Arc::default(),
        };
        let server = Server::new(config, surroundings).unwrap();
        server.start(process.state(), receiver);
        (process, server)
    }

    pub(super) fn handle(&self, actor: &Actor, request: Request) -> Result<Reply, Refusal> {
        let outcome = self.control.borrow_mut().handle(time_since(self.origin), actor, request);
        for entry in &outcome.effects.entries {
            let key = (entry.kind, entry.key.clone());
            match entry.value.clone() {
                Some(value) => self.store.borrow_mut().insert(key, value),
                None => self.store.borrow_mut().remove(&key),
            };
        }
        if let Some(update) = Update::of(&outcome.effects) {
            let _ = self.updates.send(update);
        }
        outcome.reply
    }

    pub(super) fn tick(&self) {
        if self.control.borrow().deadline().is_some_and(|due| due <= time_since(self.origin)) {
            self.handle(&Actor::Router, Request::Tick()).unwrap();
        }
    }

    pub(super) fn state(&self) -> SipState {
        let Ok(Reply::SipState(state)) = self.handle(&Actor::Router, Request::GetSipState()) else {
            panic!()
        };
        *state
    }
}

impl ControlPort for Process {
    /// The reply takes a while, so the news of later requests can overtake it.
    fn ask(
        &self,
        actor: Actor,
        request: Request,
    ) -> LocalBoxFuture<'static, Result<Reply, Refusal>> {
        let reply = self.handle(&actor, request);
        let due = Instant::now() + Duration::from_millis(fastrand::u64(..100));
        Box::pin(async move {
            sleep_until(due).await;
            reply
        })
    }
}
