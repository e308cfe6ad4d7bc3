//! The SIP server: the MCPTT-1 reference point of TS 24.379, on a thread of its own.
//!
//! It translates, and control decides. A client's request passes `sockets` or `connections`, then
//! `dispatch`, and becomes a request to control in the file for its method. What control decides
//! comes back through `notices`, and leaves as an INVITE, a NOTIFY, a MESSAGE or a BYE.

mod authentication;
mod calls;
mod connections;
mod control_port;
mod dialog;
mod dispatch;
mod expiring;
mod flow;
mod messages;
mod metrics;
mod notices;
mod notifications;
mod pacer;
mod publications;
mod registrar;
mod rejection;
mod server;
mod sockets;
mod subscriptions;
#[cfg(test)]
mod tests;
mod tokens;
mod trace;
mod transactions;
mod xcap;

use std::cell::RefCell;
use std::fmt::Write;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result};
use mcx_control::model::SipState;
use mcx_control::{Actor, Domain, Effects, Request, SipAccounts};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{LocalSet, spawn_local};
use tokio_rustls::TlsAcceptor;

use self::connections::Connections;
use self::metrics::SipMetrics;
use self::notices::Update;
use self::server::{Config, Server, Surroundings};
use self::sockets::{Sockets, bind_tcp, bind_udp};
use self::tokens::TokenVerifier;
use self::trace::SipTrace;
pub(crate) use self::trace::TracedMessage;
use self::xcap::XcapService;
use super::control_thread::{ControlHandle, expect_reply};
use super::threads::spawn_vital;
use crate::settings::Sip;
use crate::util::clock::Clock;

/// How many times a free port is picked again, when it turns out to be taken for TCP.
const MAX_PORT_ATTEMPTS: usize = 32;

/// How the rest of the router reaches the SIP thread.
#[derive(Clone)]
pub(crate) struct SipHandle {
    updates: mpsc::UnboundedSender<Update>,
    pub(crate) metrics: Arc<SipMetrics>,
    pub(crate) trace: Arc<SipTrace>,
    pub(crate) clock: Clock,
}

impl SipHandle {
    /// Passes on what concerns SIP clients. This never blocks.
    pub(super) fn notify(&self, effects: &Effects) {
        if let Some(update) = Update::of(effects) {
            let _ = self.updates.send(update);
        }
    }
}

/// The open ports, which are not served yet.
pub(super) struct Listener {
    pub(super) handle: SipHandle,
    updates: mpsc::UnboundedReceiver<Update>,
    settings: Sip,
    config: Config,
    udp: Vec<std::net::UdpSocket>,
    tcp: Vec<std::net::TcpListener>,
    secure: Vec<std::net::TcpListener>,
    tls: Option<TlsAcceptor>,
    xcap: Option<std::net::TcpListener>,
}

/// Opens one port for both UDP and TCP.
fn bind_both(address: SocketAddr) -> io::Result<(std::net::UdpSocket, std::net::TcpListener)> {
    let mut attempts = 0;
    loop {
        let udp = bind_udp(address)?;
        match bind_tcp(udp.local_addr()?) {
            Err(_) if address.port() == 0 && attempts < MAX_PORT_ATTEMPTS => attempts += 1,
            tcp => return Ok((udp, tcp?)),
        }
    }
}

fn addresses(listeners: &[std::net::TcpListener]) -> Vec<SocketAddr> {
    listeners.iter().filter_map(|listener| listener.local_addr().ok()).collect()
}

impl Listener {
    /// Returns `None` if the settings leave SIP off.
    pub(super) fn bind(settings: &Sip, domain: &Domain, clock: Clock) -> Result<Option<Self>> {
        if !settings.is_on() {
            return Ok(None);
        }
        let cannot =
            |address: SocketAddr, key: &str| format!("cannot listen on {address} (`sip.{key}`)");
        let both = |&address| bind_both(address).with_context(|| cannot(address, "listen"));
        let (udp, tcp) = settings.listen().iter().map(both).collect::<Result<_>>()?;
        let stream = |address, key| bind_tcp(address).with_context(|| cannot(address, key));
        let secure = settings.tls_listen().iter().map(|&address| stream(address, "tls_listen"));
        let secure = secure.collect::<Result<_>>()?;
        let xcap =
            settings.xcap_listen.map(|address| stream(address, "xcap_listen")).transpose()?;
        let xcap_address = xcap.as_ref().map(std::net::TcpListener::local_addr).transpose()?;
        let config = Config {
            domain: domain.clone(),
            psi: settings.psi(domain),
            proxies: settings.proxies.clone(),
            algorithms: settings.digest.clone(),
            min_expires_s: settings.min_expires_s(),
            tokens: settings.openid.as_ref().map(TokenVerifier::start).transpose()?,
            requires_token: settings.requires_token(),
            xcap_root: xcap_address.map(|address| settings.xcap_root(address)),
        };
        let (sender, updates) = mpsc::unbounded_channel();
        let handle =
            SipHandle { updates: sender, metrics: Arc::default(), trace: Arc::default(), clock };
        let tls = settings.tls()?;
        Ok(Some(Self {
            handle,
            updates,
            settings: settings.clone(),
            config,
            udp,
            tcp,
            secure,
            tls,
            xcap,
        }))
    }

    /// Returns the fields that SIP adds to the `ready` line.
    pub(super) fn describe(&self) -> String {
        let mut text = String::new();
        for (name, listeners) in [("sip", &self.tcp), ("sips", &self.secure)] {
            for address in addresses(listeners) {
                let _ = write!(text, " {name}={address}");
            }
        }
        if let Some(root) = &self.config.xcap_root {
            let _ = write!(text, " xcap={root}");
        }
        text
    }

    /// Starts the SIP thread, and the XCAP listener on the calling runtime.
    pub(super) async fn serve(
        mut self,
        control: ControlHandle,
        accounts: SipAccounts,
        failures: &mpsc::Sender<anyhow::Error>,
    ) -> Result<()> {
        let stored =
            expect_reply!(control.ask(Actor::Router, Request::GetSipState()).await => SipState)?;
        let Config { tokens, xcap_root, psi, domain, .. } = &self.config;
        if let (Some(listener), Some(tokens), Some(root), Some(openid)) =
            (self.xcap.take(), tokens, xcap_root, &self.settings.openid)
        {
            let service = XcapService {
                control: control.clone(),
                tokens: tokens.clone(),
                tls: self.tls.clone(),
                root: root.clone(),
                psi: psi.clone(),
                domain: domain.clone(),
                issuer: openid.issuer.clone(),
            };
            tokio::spawn(xcap::serve(tokio::net::TcpListener::from_std(listener)?, service));
        }
        let (report_start, started) = oneshot::channel();
        spawn_vital("sip", failures, move || {
            let runtime = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => runtime,
                Err(error) => return drop(report_start.send(Err(error.into()))),
            };
            LocalSet::new().block_on(&runtime, async {
                match self.start_tasks(control, accounts, stored) {
                    Ok(readers) => {
                        let _ = report_start.send(Ok(()));
                        // The readers end only if they panic, which must end the router.
                        let _ = futures_util::future::select_all(readers).await;
                    }
                    Err(error) => drop(report_start.send(Err(error))),
                }
            });
        })?;
        started.await?.context("cannot start the SIP server")
    }

    fn start_tasks(
        self,
        control: ControlHandle,
        accounts: SipAccounts,
        stored: SipState,
    ) -> Result<Vec<tokio::task::JoinHandle<()>>> {
        let plain = addresses(&self.tcp);
        let connections = Connections::new(plain.clone(), self.settings.max_connections());
        let udp =
            self.udp.into_iter().map(|socket| tokio::net::UdpSocket::from_std(socket).map(Rc::new));
        let sockets = Rc::new(Sockets {
            udp: udp.collect::<io::Result<_>>()?,
            connections: connections.clone(),
            plain,
            secure: addresses(&self.secure),
            advertised: self.settings.advertise().to_vec(),
            sources: RefCell::default(),
        });
        let SipHandle { updates, metrics, trace, clock } = self.handle;
        let surroundings = Surroundings {
            control: Rc::new(control),
            accounts,
            network: sockets.clone(),
            now: Box::new(move || clock.now()),
            updates,
            metrics,
            trace,
        };
        let server = Server::new(self.config, surroundings)?;
        connections.attach(&server);
        let mut readers = vec![server.start(stored, self.updates)];
        for socket in &sockets.udp {
            readers.push(spawn_local(sockets::read_datagrams(server.clone(), socket.clone())));
        }
        let secure = self.secure.into_iter().map(|listener| (listener, self.tls.clone()));
        for (listener, tls) in self.tcp.into_iter().map(|listener| (listener, None)).chain(secure) {
            readers.push(spawn_local(
                connections.clone().accept(tokio::net::TcpListener::from_std(listener)?, tls),
            ));
        }
        Ok(readers)
    }
}
