//! Topology hiding (TS 23.280 10.8.3.2a): a router that stands between a system and its partners.
//!
//! Each side has a connection of its own, with the gateway's address and certificate. Messages name
//! only domains, groups and users, so they pass unchanged. Why one side failed is not passed on.

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, bail};
use bytes::Bytes;
use quinn::{Connection, RecvStream, SendStream};
use tokio::io::BufReader;

use super::connection::{Peer, TrunkConnection, why_closed};
use super::datagrams;
use super::supervisor::TrunkContext;
use crate::server::downlink::{DatagramSender, Packet, TrunkCounters};

/// One side has a new connection, or has lost its connection for the given reason.
enum Change {
    /// The side of the system behind the gateway.
    Inner(Result<TrunkConnection, String>),
    /// The side of the partner.
    Outer(Result<TrunkConnection, String>),
}

/// Waits until a side gains a connection, or until the one that it has is replaced or lost.
async fn next_change(
    peer: &mut Peer,
    current: Option<&TrunkConnection>,
) -> Result<TrunkConnection, String> {
    let Some(TrunkConnection { connection, precedence, .. }) = current else {
        return peer.connect().await;
    };
    tokio::select! {
        replacement = peer.replacement(*precedence) => Ok(replacement),
        error = connection.closed() => Err(why_closed(connection, &error.into())),
    }
}

/// Keeps a connection to each side, and passes everything across while both are up.
pub(super) async fn relay(mut context: TrunkContext, mut inner_peer: Peer, mut outer_peer: Peer) {
    let mut inner: Option<TrunkConnection> = None;
    let mut outer: Option<TrunkConnection> = None;
    loop {
        let change = if let (Some(within), Some(without)) = (&mut inner, &mut outer) {
            context.report_connected();
            let change = tokio::select! {
                trunk = inner_peer.replacement(within.precedence) => Change::Inner(Ok(trunk)),
                trunk = outer_peer.replacement(without.precedence) => Change::Outer(Ok(trunk)),
                Err(error) = splice(within, without, &context) => {
                    if within.connection.close_reason().is_some() {
                        Change::Inner(Err(why_closed(&within.connection, &error)))
                    } else {
                        Change::Outer(Err(why_closed(&without.connection, &error)))
                    }
                }
            };
            // Both systems must see the trunk fail, so that they both send their state again.
            inner = None;
            outer = None;
            context.report_lost("it is connecting anew".into());
            change
        } else {
            tokio::select! {
                change = next_change(&mut inner_peer, inner.as_ref()) => Change::Inner(change),
                change = next_change(&mut outer_peer, outer.as_ref()) => Change::Outer(change),
            }
        };
        match change {
            Change::Inner(Ok(trunk)) => inner = Some(trunk),
            Change::Outer(Ok(trunk)) => outer = Some(trunk),
            Change::Inner(Err(reason)) => {
                context.report_lost(format!("the system behind this gateway: {reason}"));
                inner = None;
            }
            Change::Outer(Err(reason)) => {
                context.report_lost(reason);
                outer = None;
            }
        }
    }
}

/// Copies messages and frames in both directions. Only the partner's side is counted.
async fn splice(
    inner: &mut TrunkConnection,
    outer: &mut TrunkConnection,
    context: &TrunkContext,
) -> Result<()> {
    let TrunkContext { counters, .. } = context;
    let uncounted = Arc::<TrunkCounters>::default();
    let to_outer = DatagramSender::to_partner(
        outer.connection.clone(),
        outer.scheduler.clone(),
        counters.clone(),
    );
    let to_inner = DatagramSender::to_partner(
        inner.connection.clone(),
        inner.scheduler.clone(),
        uncounted.clone(),
    );
    tokio::try_join!(
        copy_messages(&mut inner.receive, &mut outer.send),
        copy_messages(&mut outer.receive, &mut inner.send),
        copy_frames(&inner.connection, &uncounted, &to_outer),
        copy_frames(&outer.connection, counters, &to_inner),
    )?;
    Ok(())
}

async fn copy_messages(from: &mut BufReader<RecvStream>, to: &mut SendStream) -> Result<()> {
    tokio::io::copy_buf(from, to).await?;
    bail!("the other end has closed its stream")
}

async fn copy_frames(
    from: &Connection,
    counters: &TrunkCounters,
    to: &DatagramSender,
) -> Result<()> {
    datagrams::receive(from, counters, |channel, frame| {
        let now = Instant::now();
        // The frame is copied, because it may be a small part of a large receive buffer.
        to.push(now, channel.0, Packet::from_frame(now, Bytes::copy_from_slice(frame)));
    })
    .await
}
