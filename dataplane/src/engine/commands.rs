//! The commands that change a worker's calls and legs, and their execution.

use std::collections::BTreeMap;
use std::time::Duration;

use crossbeam::channel::Sender;

use super::call::{Call, MovingLeg};
use super::shards::ShardCommand;
use super::sources::PortChange;
use super::{Engine, LegActivity, LegLocation, LegPacket, Output, PauseScope};
use crate::floor::Policy;
use crate::ids::{CallId, LegId, WorkerId};
use crate::mailbox::CompletionToken;
use crate::route::{CallRoute, LegRoute, Transport};
use crate::stats::DropReason;
use crate::time::Time;
use crate::wire::Ssrc;

/// The part of a [`Command`](crate::Command) that concerns one worker, or a request from one worker
/// to another.
#[derive(Debug)]
pub(crate) enum WorkerCommand {
    PutCall(CallId, CallRoute),
    RemoveCall(CallId),
    /// Tells a leg's home worker to accept the leg's packets and pass them to the given worker.
    AcceptLeg(LegId, Transport, WorkerId),
    /// Adds or changes a leg, on the worker that runs its call.
    PutLeg(LegId, LegRoute),
    /// Makes the implicit floor request that came with a leg's SDP offer. The leg's ID is sent back
    /// if the request is granted.
    Request(LegId, Ssrc, Sender<LegId>),
    /// Removes legs all at once, so that none of them is granted the floor on its way out.
    RemoveLegs(Vec<LegId>),
    /// Pauses a call until the matching [`Self::ResumeCall`].
    PauseCall(CallId, PauseScope),
    ResumeCall(CallId, PauseScope),
    /// Keeps the token until a call has sent its backlog, or until the given time.
    Drain(CallId, Time, CompletionToken),
    /// Moves legs out of calls that have been paused and drained.
    Move(Vec<Departure>),
    /// Adds legs that another worker has moved out of one of its calls.
    Adopt(Arrivals),
    /// Acts on this worker's shard of another worker's large call.
    Shard(CallId, ShardCommand),
    /// Names the legs that were talking before a restart, so that they hold the floor when they are
    /// added.
    Resume(Vec<(LegId, Ssrc)>),
    /// Tells the worker that runs a leg's call about a port that the leg's home has learned.
    ChangePort(PortChange),
    /// Asks what has lately been received from a leg.
    Probe(LegId, Sender<LegActivity>),
    /// Sets how long a leg may be silent before it is reported as vanished.
    LegTimeout(Option<Duration>),
}

/// A leg that is to move to a call on the worker `to`.
#[derive(Debug)]
pub(crate) struct Departure {
    pub(crate) leg: LegId,
    pub(crate) route: LegRoute,
    pub(crate) to: WorkerId,
}

/// A leg that is to be added to a call, with the state from its former call if it had one.
#[derive(Debug)]
struct Arrival {
    leg: LegId,
    route: LegRoute,
    from: Option<MovingLeg>,
}

/// The legs that move to the calls of one worker.
#[derive(Debug, Default)]
pub(crate) struct Arrivals {
    legs: Vec<Arrival>,
    /// The packets of these legs that their former calls were holding.
    packets: Vec<LegPacket>,
}

impl Engine {
    pub(crate) fn execute(&mut self, now: Time, command: WorkerCommand, out: &mut impl Output) {
        match command {
            WorkerCommand::PutCall(id, route) => {
                self.calls.entry(id).or_insert_with(|| Box::new(Call::new(now, id, route.clone())));
                self.with_call(now, id, out, |call, cx| call.configure(route, cx));
            }
            WorkerCommand::RemoveCall(id) => {
                self.with_call(now, id, out, |call, cx| call.release(cx));
                self.calls.remove(&id);
            }
            WorkerCommand::AcceptLeg(leg, transport, worker) => {
                match transport {
                    Transport::Udp(udp) => self.sources.put(leg, udp),
                    Transport::Session => self.sources.forget(leg),
                }
                if worker != self.shared.worker {
                    self.locations.insert(leg, LegLocation::Remote(worker));
                }
            }
            WorkerCommand::PutLeg(leg, route) => {
                let id = route.call;
                self.put_leg(now, Arrival { leg, route, from: None }, out);
                self.with_call(now, id, out, |call, cx| call.reconcile(cx));
            }
            WorkerCommand::Request(leg, ssrc, granted) => {
                if let Some(&LegLocation::Local(id, _)) = self.locations.get(&leg)
                    && self.with_call(now, id, out, |call, cx| call.request(leg, ssrc, cx))
                        == Some(true)
                {
                    let _ = granted.send(leg);
                }
            }
            WorkerCommand::RemoveLegs(legs) => self.remove(now, legs, out),
            WorkerCommand::PauseCall(id, scope) => {
                self.with_call(now, id, out, |call, _| call.begin_pause(scope));
            }
            WorkerCommand::ResumeCall(id, scope) => {
                self.with_call(now, id, out, |call, cx| call.end_pause(scope, cx));
            }
            WorkerCommand::Drain(id, deadline, token) => {
                self.with_call(now, id, out, |call, _| call.drain(deadline, token));
            }
            WorkerCommand::Move(departures) => self.depart(now, departures, out),
            WorkerCommand::Adopt(arrivals) => self.adopt(now, arrivals, out),
            WorkerCommand::Shard(id, command) => self.execute_on_shard(now, id, command, out),
            WorkerCommand::Resume(talkers) => self.resuming.extend(talkers),
            WorkerCommand::ChangePort(change) => self.apply_port_change(now, change, out),
            WorkerCommand::Probe(leg, reply) => {
                let _ = reply.send(self.probe(now, leg));
            }
            WorkerCommand::LegTimeout(timeout) => self.set_leg_timeout(timeout),
        }
        self.shared.flush(out);
        self.shared.stats.calls = (self.calls.len() - self.shard_count) as u64;
    }

    /// Executes a command on a shard, which is created on demand and lasts for as long as it has
    /// listeners.
    fn execute_on_shard(
        &mut self,
        now: Time,
        id: CallId,
        command: ShardCommand,
        out: &mut impl Output,
    ) {
        self.calls.entry(id).or_insert_with(|| {
            self.shard_count += 1;
            let no_floor = Policy { full_duplex: true, ..Policy::default() };
            Box::new(Call::new(now, id, CallRoute::new(self.shared.worker, no_floor)))
        });
        if self.with_call(now, id, out, |call, cx| call.execute_on_shard(command, cx))
            == Some(false)
        {
            self.with_call(now, id, out, |call, cx| call.release(cx));
            self.calls.remove(&id);
            self.shard_count -= 1;
        }
    }

    fn remove(&mut self, now: Time, legs: Vec<LegId>, out: &mut impl Output) {
        let mut left = Vec::new();
        for leg in legs {
            self.sources.forget(leg);
            self.shared.presence.forget(leg);
            if let Some(LegLocation::Local(id, _)) = self.locations.remove(&leg) {
                self.with_call(now, id, out, |call, cx| {
                    cx.shared.stats.legs -= u64::from(call.remove_leg(leg).is_some());
                });
                left.push(id);
            }
        }
        self.reconcile(now, left, out);
    }

    /// Takes legs out of their calls, and passes them to the workers of their new calls.
    fn depart(&mut self, now: Time, departures: Vec<Departure>, out: &mut impl Output) {
        let mut left = Vec::new();
        let mut arrivals = BTreeMap::<WorkerId, Arrivals>::new();
        for Departure { leg, route, to } in departures {
            // Packets that are already on their way here follow the leg.
            let mut from = None;
            if let Some(LegLocation::Local(id, _)) =
                self.locations.insert(leg, LegLocation::Remote(to))
            {
                from = self.with_call(now, id, out, |call, _| call.remove_leg(leg));
                left.push(id);
            }
            if to != self.shared.worker {
                self.shared.presence.forget(leg);
            }
            let from = from.flatten();
            self.shared.stats.legs -= u64::from(from.is_some());
            arrivals.entry(to).or_default().legs.push(Arrival { leg, route, from });
        }
        left.sort_unstable();
        left.dedup();
        for id in &left {
            let held =
                self.with_call(now, *id, out, |call, cx| call.take_packets_of_former_legs(cx));
            for packet in held.unwrap_or_default() {
                match self.locations.get(&packet.leg) {
                    Some(LegLocation::Remote(to)) => {
                        arrivals.entry(*to).or_default().packets.push(packet);
                    }
                    _ => self.shared.stats.count_drops(DropReason::UnknownSource, 1),
                }
            }
        }
        for (worker, legs) in arrivals {
            if worker == self.shared.worker {
                self.adopt(now, legs, out)
            } else {
                self.shared.send_command(worker, WorkerCommand::Adopt(legs), out)
            }
        }
        self.reconcile(now, left, out);
    }

    /// Adds legs that come from other calls, and then handles the packets that they bring along.
    fn adopt(&mut self, now: Time, arrivals: Arrivals, out: &mut impl Output) {
        let entered = arrivals.legs.iter().map(|arrival| arrival.route.call).collect();
        for arrival in arrivals.legs {
            self.put_leg(now, arrival, out);
        }
        self.reconcile(now, entered, out);
        for packet in arrivals.packets {
            self.deliver(now, packet, out);
        }
    }

    /// Adds a leg to its call on this worker, or updates it there.
    fn put_leg(&mut self, now: Time, Arrival { leg, route, from }: Arrival, out: &mut impl Output) {
        let id = route.call;
        let limiters = match self.locations.get(&leg) {
            Some(LegLocation::Local(_, limiters)) => *limiters,
            _ => Default::default(),
        };
        self.locations.insert(leg, LegLocation::Local(id, limiters));
        let resumes = self.resuming.remove(&leg).filter(|_| from.is_none());
        self.with_call(now, id, out, |call, cx| {
            let before = call.leg_count();
            if let Some(ssrc) = resumes {
                call.resume(leg, ssrc, &route, cx);
            }
            call.put_leg(leg, route, from, cx);
            cx.shared.stats.legs += (call.leg_count() - before) as u64;
        });
    }

    /// Reconciles the floor of each of `calls` once. A paused call does so when its pause ends.
    fn reconcile(&mut self, now: Time, mut calls: Vec<CallId>, out: &mut impl Output) {
        calls.sort_unstable();
        calls.dedup();
        for id in calls {
            self.with_call(now, id, out, |call, cx| {
                if !call.is_paused() {
                    call.reconcile(cx);
                }
            });
        }
    }
}
