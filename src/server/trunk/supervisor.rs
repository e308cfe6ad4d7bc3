//! Keeps a trunk open to each partner, and connects it to control and the data plane.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use mcx_control::model::Partner;
use mcx_control::{Actor, Domain, Request};
use mcx_dataplane::Dataplane;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::connection::{Peer, TrunkConnection, read_line_in_pieces, why_closed};
use super::{Connector, Outbound, Trunks, datagrams, gateway};
use crate::protocol::quic::certificate;
use crate::server::control_thread::ControlHandle;
use crate::server::downlink::{DatagramSender, TrunkCounters};
use crate::settings::Gateway;

/// The most messages that wait for a partner. A partner that falls further behind is disconnected.
const MAX_QUEUED_MESSAGES: usize = 16_384;
/// The limit on one message from a partner, in bytes.
const MAX_MESSAGE: usize = 64 << 20;
/// How many of a partner's messages may wait for control before reading from it pauses.
const MAX_UNHANDLED_MESSAGES: u64 = 64;

/// The parts of the router that trunks use.
#[derive(Clone)]
pub(crate) struct TrunkServices {
    pub(crate) control: ControlHandle,
    pub(crate) dataplane: Arc<Dataplane>,
    pub(crate) trunks: Arc<Trunks>,
    /// The domain of this system.
    pub(crate) domain: Domain,
}

/// The state of the task that maintains one trunk.
pub(super) struct TrunkContext {
    services: TrunkServices,
    partner: Domain,
    pub(super) counters: Arc<TrunkCounters>,
    /// Why the trunk is down, as it was last reported.
    reason: Option<String>,
}

impl TrunkContext {
    pub(super) fn report_connected(&mut self) {
        tracing::info!("the trunk to {} is connected", self.partner);
        self.reason = None;
        self.services.control.report(Request::TrunkConnected(self.partner.clone()));
    }

    /// Reports that there is no connection, unless the same reason has been reported already.
    pub(super) fn report_lost(&mut self, reason: String) {
        self.services.trunks.set_outbound(&self.partner, None);
        if self.reason.as_ref() != Some(&reason) {
            tracing::warn!("there is no trunk to {}: {reason}", self.partner);
            self.reason = Some(reason.clone());
            self.services.control.report(Request::TrunkLost(self.partner.clone(), reason));
        }
    }
}

/// The task of one trunk, and the settings that it was started with.
struct RunningTrunk {
    partner: Arc<Partner>,
    task: JoinHandle<()>,
}

/// Starts and stops a task for each partner, as the list of partners changes.
pub(crate) async fn supervise(
    services: TrunkServices,
    connector: Arc<Connector>,
    gateway: Option<Gateway>,
) {
    let mut changes = services.trunks.partners.subscribe();
    let mut running = BTreeMap::<Domain, RunningTrunk>::new();
    loop {
        let wanted = changes.borrow_and_update().clone();
        let is_outdated = |domain: &Domain, trunk: &mut RunningTrunk| {
            wanted.get(domain).is_none_or(|partner| {
                partner.address != trunk.partner.address
                    || partner.certificate != trunk.partner.certificate
            })
        };
        let outdated: Vec<_> = running.extract_if(.., is_outdated).collect();
        for (domain, trunk) in outdated {
            trunk.task.abort();
            let _ = trunk.task.await;
            services.trunks.set_outbound(&domain, None);
            let reason = "its address or certificate has changed".into();
            services.control.report(Request::TrunkLost(domain, reason));
        }
        for (domain, partner) in wanted {
            if !running.contains_key(&domain)
                && let Some(task) =
                    start(&services, &connector, gateway.as_ref(), &domain, &partner)
            {
                running.insert(domain, RunningTrunk { partner, task });
            }
        }
        if changes.changed().await.is_err() {
            return;
        }
    }
}

fn start(
    services: &TrunkServices,
    connector: &Arc<Connector>,
    gateway: Option<&Gateway>,
    domain: &Domain,
    partner: &Partner,
) -> Option<JoinHandle<()>> {
    let pinned = certificate(&partner.certificate)?;
    let outer = Peer::new(connector, &services.domain, domain, partner.address, pinned);
    let context = TrunkContext {
        services: services.clone(),
        partner: domain.clone(),
        counters: services.trunks.counters(domain),
        reason: None,
    };
    let Some(gateway) = gateway else {
        return Some(tokio::spawn(maintain(context, outer)));
    };
    // Towards the system behind it, a gateway takes the name of the partner.
    let pinned = gateway.certificate.0.clone();
    let inner = Peer::new(connector, domain, &services.domain, gateway.address, pinned);
    Some(tokio::spawn(gateway::relay(context, inner, outer)))
}

/// Connects to a partner, and connects again whenever the connection ends.
async fn maintain(mut context: TrunkContext, mut peer: Peer) {
    let mut next = None;
    loop {
        let connected = match next.take() {
            Some(trunk) => Ok(trunk),
            None => peer.connect().await,
        };
        let reason = match connected {
            Err(reason) => reason,
            Ok(mut trunk) => tokio::select! {
                replacement = peer.replacement(trunk.precedence) => {
                    next = Some(replacement);
                    "it has connected anew".into()
                }
                Err(error) = run(&mut context, &mut trunk) => why_closed(&trunk.connection, &error),
            },
        };
        context.report_lost(reason);
    }
}

/// Carries messages and frames in both directions, until the connection fails.
async fn run(context: &mut TrunkContext, trunk: &mut TrunkConnection) -> Result<()> {
    let TrunkConnection { connection, send, receive, scheduler, .. } = trunk;
    let (messages, mut queued) = mpsc::channel(MAX_QUEUED_MESSAGES);
    let datagrams =
        DatagramSender::to_partner(connection.clone(), scheduler.clone(), context.counters.clone());
    let outbound = Outbound { messages, datagrams };
    context.services.trunks.set_outbound(&context.partner, Some(outbound));
    context.report_connected();

    let TrunkContext { services, partner, counters, .. } = &*context;
    let TrunkServices { control, dataplane, trunks, .. } = services;
    let write_messages = async {
        while let Some(message) = queued.recv().await {
            send.write_chunk(message).await?;
        }
        bail!("it does not read what it is sent")
    };
    let read_messages = async {
        for count in 1u64.. {
            let pieces = read_line_in_pieces(receive, MAX_MESSAGE).await?;
            let is_long = pieces.len() > 1;
            let parse = move || serde_json::from_slice(&pieces.concat());
            // Datagrams share this thread, so it parses only short messages, and one at a time.
            let message = if is_long {
                tokio::task::spawn_blocking(parse).await?
            } else {
                tokio::task::yield_now().await;
                parse()
            };
            let message = message.context("it sent a message that cannot be read")?;
            let request = Request::Receive(partner.clone(), message);
            if count % MAX_UNHANDLED_MESSAGES == 0 {
                let _ = control.ask(Actor::Router, request).await;
            } else {
                control.report(request);
            }
        }
        Ok(())
    };
    let read_frames = datagrams::receive(connection, counters, |channel, frame| {
        trunks.receive(dataplane, partner, channel, frame);
    });
    let ((), (), ()) = tokio::try_join!(write_messages, read_messages, read_frames)?;
    Ok(())
}
