//! The state that all the SIP thread's tasks share.
//!
//! Nothing here touches a socket or the time of day, so tests run it on a simulated network.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use mcx_control::model::SipState;
use mcx_control::{Actor, Domain, Refusal, Reply, Request, SipAccounts, Timestamp, UserId};
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};
use tokio::sync::{Mutex, OwnedMutexGuard, mpsc};
use tokio::task::{JoinHandle, spawn_local};

use super::authentication::Authenticator;
use super::calls::Calls;
use super::control_port::{ControlPort, QueuedControl};
use super::flow::{Hop, Network};
use super::metrics::SipMetrics;
use super::notices::Update;
use super::notifications::Outboxes;
use super::pacer::Pacer;
use super::registrar::Registrar;
use super::subscriptions::Subscriptions;
use super::tokens::TokenVerifier;
use super::trace::{Direction, SipTrace};
use super::transactions::Transactions;
use crate::protocol::sip::digest::Algorithm;
use crate::protocol::sip::message::Message;
use crate::protocol::sip::uri::{self, Uri};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// The longest that a registration, a publication or a subscription lasts, in seconds. Clients ask
/// for 2^32 - 1, and some misread that very number if it is granted.
pub(super) const MAX_EXPIRES_S: u32 = 3600;

pub(super) struct Config {
    pub(super) domain: Domain,
    /// The public service identity, spelt as the clients are provisioned with it.
    pub(super) psi: String,
    pub(super) proxies: Vec<IpAddr>,
    pub(super) algorithms: Vec<Algorithm>,
    pub(super) min_expires_s: u32,
    /// Checks access tokens, if there is an OpenID Connect provider.
    pub(super) tokens: Option<Arc<TokenVerifier>>,
    /// Whether a client is served only once it has shown a token.
    pub(super) requires_token: bool,
    pub(super) xcap_root: Option<String>,
}

/// What the server is connected to.
pub(super) struct Surroundings {
    pub(super) control: Rc<dyn ControlPort>,
    pub(super) accounts: SipAccounts,
    pub(super) network: Rc<dyn Network>,
    pub(super) now: Box<dyn Fn() -> Timestamp>,
    /// Leads to the server's own queue of updates from control.
    pub(super) updates: mpsc::UnboundedSender<Update>,
    pub(super) metrics: Arc<SipMetrics>,
    pub(super) trace: Arc<SipTrace>,
}

pub(super) struct Server {
    pub(super) config: Config,
    pub(super) control: QueuedControl,
    pub(super) accounts: SipAccounts,
    pub(super) network: Rc<dyn Network>,
    now: Box<dyn Fn() -> Timestamp>,
    pub(super) updates: mpsc::UnboundedSender<Update>,
    pub(super) metrics: Arc<SipMetrics>,
    trace: Arc<SipTrace>,
    pub(super) transactions: Transactions,
    pub(super) authenticator: Authenticator,
    pub(super) registrar: Registrar,
    pub(super) subscriptions: Subscriptions,
    pub(super) calls: Calls,
    pub(super) outboxes: Outboxes,
    pub(super) pacer: Pacer,
    user_locks: RefCell<HashMap<UserId, Arc<Mutex<()>>>>,
}

/// Returns 64 bits that nobody can guess, for a tag, a branch or a Call-ID.
pub(super) fn random_token() -> String {
    let mut random = fastrand::u64(..).to_be_bytes();
    // The generator has already worked once, for the server's secrets.
    let _ = SystemRandom::new().fill(&mut random);
    hex::encode(random)
}

impl Server {
    pub(super) fn new(config: Config, surroundings: Surroundings) -> anyhow::Result<Rc<Self>> {
        let secret = || {
            let key = hmac::Key::generate(hmac::HMAC_SHA256, &SystemRandom::new());
            key.map_err(|_| anyhow::anyhow!("cannot make a secret for SIP"))
        };
        let Surroundings { control, accounts, network, now, updates, metrics, trace } =
            surroundings;
        Ok(Rc::new(Self {
            config,
            control: QueuedControl::new(control),
            accounts,
            network,
            now,
            updates,
            metrics,
            trace,
            transactions: Transactions::new(secret()?),
            authenticator: Authenticator::new(secret()?),
            registrar: Registrar::default(),
            subscriptions: Subscriptions::default(),
            calls: Calls::default(),
            outboxes: Outboxes::default(),
            pacer: Pacer::default(),
            user_locks: RefCell::default(),
        }))
    }

    /// Takes up what was stored before a restart, and starts the server's own tasks. Returns the one
    /// that follows control.
    pub(super) fn start(
        self: &Rc<Self>,
        stored: SipState,
        updates: mpsc::UnboundedReceiver<Update>,
    ) -> JoinHandle<()> {
        for registration in stored.registrations {
            self.registrar.restore(registration);
        }
        for subscription in stored.subscriptions {
            self.restore_subscription(subscription);
        }
        for dialog in stored.dialogs {
            self.restore_call(dialog);
        }
        let server = self.clone();
        spawn_local(async move { server.pacer.run().await });
        spawn_local(self.clone().sweep_regularly());
        spawn_local(self.clone().follow_updates(updates))
    }

    async fn sweep_regularly(self: Rc<Self>) {
        loop {
            self.transactions.sweep();
            self.authenticator.sweep();
            self.calls.sweep();
            self.user_locks.borrow_mut().retain(|_, lock| Arc::strong_count(lock) > 1);
            self.metrics.transactions.set(self.transactions.len());
            tokio::time::sleep(SWEEP_INTERVAL).await;
        }
    }

    pub(super) fn now(&self) -> Timestamp {
        (self.now)()
    }

    pub(super) fn after_seconds(&self, seconds: u32) -> Timestamp {
        Timestamp(self.now().0 + 1000 * u64::from(seconds))
    }

    pub(super) fn seconds_until(&self, time: Timestamp) -> u64 {
        time.0.saturating_sub(self.now().0).div_ceil(1000)
    }

    /// Keeps the changes to one user's registrations and affiliations in order. Whoever sends the
    /// user what follows from such a change takes the lock too, and so comes after its response.
    pub(super) async fn lock_user(&self, user: &UserId) -> OwnedMutexGuard<()> {
        let lock = self.user_locks.borrow_mut().entry(user.clone()).or_default().clone();
        lock.lock_owned().await
    }

    pub(super) async fn ask_as(&self, user: &UserId, request: Request) -> Result<Reply, Refusal> {
        self.control.ask(Actor::User(user.clone()), request).await
    }

    /// Makes a request as the router itself, which takes effect even if the store has failed.
    pub(super) async fn report(&self, request: Request) -> Result<Reply, Refusal> {
        self.control.ask(Actor::Router, request).await
    }

    /// Sends a message. Returns it as it was encoded, and whether there was a way to the hop.
    pub(super) fn send(&self, hop: Hop, message: &Message) -> (Bytes, bool) {
        let bytes = message.encode();
        self.metrics.sent.add();
        self.add_to_trace(Direction::Sent, hop, message);
        (bytes.clone(), self.network.send(hop, bytes))
    }

    pub(super) fn send_again(&self, hop: Hop, bytes: &Bytes) {
        self.metrics.retransmitted.add();
        self.network.send(hop, bytes.clone());
    }

    pub(super) fn add_to_trace(&self, direction: Direction, hop: Hop, message: &Message) {
        if self.trace.is_active() {
            let parties =
                ["From", "To", "P-Asserted-Identity"].map(|name| self.user_in(message, name));
            let users = Vec::from_iter(parties.into_iter().flatten());
            self.trace.add(self.now(), &users, direction, hop.flow, message);
        }
    }

    /// Returns the ID that a URI names.
    pub(super) fn id_of(&self, uri: &str) -> Option<String> {
        Some(Uri::parse(uri)?.to_id(std::borrow::Borrow::borrow(&self.config.domain)))
    }

    /// Returns the user whose SIP identity a header holds. It is not checked that they exist.
    pub(super) fn user_in(&self, message: &Message, header: &str) -> Option<UserId> {
        let identity: UserId = self.id_of(message.address(header)?.uri)?.parse().ok()?;
        self.accounts.user_of(&identity.qualified(&self.config.domain))
    }

    /// Returns a user's SIP identity as a URI.
    pub(super) fn identity_uri(&self, user: &UserId) -> String {
        uri::from_id(self.accounts.identity_of(user).as_str())
    }
}
