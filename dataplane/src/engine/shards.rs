//! Sharding of a call that is too large for one worker to fan out.
//!
//! The call's own worker keeps the floor. Each other worker runs a *shard*: a copy of the call that
//! holds only some of the listeners, and is sent one copy of each packet.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;

use super::branch::Listener;
use super::outbox::Media;
use super::{Context, Output, WorkerCommand};
use crate::ids::{CallId, LegId, WorkerId};
use crate::mailbox::CompletionToken;
use crate::time::Time;

/// A call is not sharded until it has this many listeners, which one worker serves in a few
/// milliseconds.
const SHARDING_THRESHOLD: usize = 1024;

/// Shared by the workers that send one packet, so that the last to finish can count it. The flag
/// records whether any of them dropped the packet, and exists only if the call is sharded.
#[derive(Clone, Debug, Default)]
pub(crate) struct SendCompletion(Option<Arc<AtomicBool>>);

impl SendCompletion {
    pub(super) fn is_shared(&self) -> bool {
        self.0.is_some()
    }

    /// Records whether this worker sent the packet. The last worker to finish gets whether all of
    /// them did, and the others get `None`.
    pub(super) fn finish(self, sent: bool) -> Option<bool> {
        let Some(dropped) = self.0 else { return Some(sent) };
        dropped.fetch_or(!sent, Ordering::Relaxed);
        Arc::into_inner(dropped).map(|dropped| !dropped.into_inner())
    }
}

/// A command from a call's worker to one of its shards.
#[derive(Debug)]
pub(crate) enum ShardCommand {
    /// Adds a listener to the shard or changes it, or with `None` removes it.
    SetListener(LegId, Option<Listener>),
    /// Sends a packet to the shard's listeners, at the given priority of the call.
    Send(Media, u8),
    /// Asks the shard to keep the token until it has sent its backlog, or until the given time.
    Drain(Time, CompletionToken),
}

/// Another worker that sends to some of a call's listeners.
#[derive(Debug)]
struct Shard {
    worker: WorkerId,
    listeners: usize,
}

/// The shards of one call, as the call's own worker sees them.
#[derive(Debug, Default)]
pub(super) struct Shards {
    /// One entry for each other worker. The list is empty until the call is large.
    shards: Vec<Shard>,
    /// The index in `shards` of each leg that a shard serves.
    legs: HashMap<LegId, usize>,
    /// The commands that have not been sent yet.
    commands: Vec<(WorkerId, ShardCommand)>,
}

impl Shards {
    /// Assigns a listener to the least loaded shard, or changes or removes a listener that a shard
    /// has. Returns false if the leg is left to the call's own worker.
    ///
    /// `own` is the number of listeners of that worker, or `None` if the leg is already one of
    /// them.
    pub(super) fn set_listener(
        &mut self,
        leg: LegId,
        to: Option<&Listener>,
        own: Option<usize>,
    ) -> bool {
        let at = match (self.legs.get(&leg), to, own) {
            (Some(&at), _, _) => at,
            (None, Some(_), Some(own)) => {
                let lightest =
                    self.shards.iter().enumerate().min_by_key(|(_, shard)| shard.listeners);
                match lightest {
                    Some((at, shard)) if own >= SHARDING_THRESHOLD.max(shard.listeners) => at,
                    _ => return false,
                }
            }
            _ => return false,
        };
        let known = if to.is_some() { self.legs.insert(leg, at) } else { self.legs.remove(&leg) };
        let Shard { worker, listeners } = &mut self.shards[at];
        *listeners = *listeners + usize::from(to.is_some()) - usize::from(known.is_some());
        self.commands.push((*worker, ShardCommand::SetListener(leg, to.cloned())));
        true
    }

    /// Queues a copy of a packet for each shard that has listeners.
    pub(super) fn send(
        &mut self,
        media: &mut Media,
        priority: u8,
        cx: &mut Context<'_, impl Output>,
    ) {
        for Shard { worker, .. } in self.shards.iter().filter(|shard| shard.listeners > 0) {
            let Some(packet) = cx.shared.pool.copy_of(&media.packet) else { return };
            let completion =
                SendCompletion(Some(media.completion.0.get_or_insert_default().clone()));
            self.commands.push((
                *worker,
                ShardCommand::Send(Media { packet, completion, ..*media }, priority),
            ));
        }
    }

    /// Passes a request to be told of the end of the backlog on to each shard that has listeners.
    pub(super) fn drain(&mut self, deadline: Time, token: &CompletionToken) {
        for shard in self.shards.iter().filter(|shard| shard.listeners > 0) {
            self.commands.push((shard.worker, ShardCommand::Drain(deadline, token.clone())));
        }
    }

    /// Sends the pending commands in order. It also creates the shards once `own`, the number of
    /// this worker's listeners, reaches the threshold.
    pub(super) fn send_shard_commands(
        &mut self,
        call: CallId,
        own: usize,
        cx: &mut Context<'_, impl Output>,
    ) {
        if own >= SHARDING_THRESHOLD && self.shards.is_empty() {
            let others =
                (0..cx.shared.workers).map(WorkerId).filter(|worker| *worker != cx.shared.worker);
            self.shards.extend(others.map(|worker| Shard { worker, listeners: 0 }));
        }
        for (worker, command) in self.commands.drain(..) {
            match command {
                ShardCommand::Send(media, _) if cx.out.is_congested(worker, media.urgency) => {
                    media.discard(cx)
                }
                command => {
                    cx.shared.send_command(worker, WorkerCommand::Shard(call, command), cx.out)
                }
            }
        }
    }
}
