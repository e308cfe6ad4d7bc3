//! The calls of one worker. The engine finds each packet's leg, passes the packet to the call's
//! floor, and fans media out to the listeners.
//!
//! The engine owns no socket, thread or clock. Packets and the time come in as arguments, and
//! everything leaves through an [`Output`], so tests drive it on a simulated network.

mod branch;
mod call;
mod call_legs;
mod commands;
mod conversion;
mod fec_sender;
mod floor_channel;
mod latching;
mod leg_state;
mod media;
mod outbox;
mod pause;
mod payload;
mod presence;
mod rate_limit;
mod recipients;
mod reports;
mod schedule;
mod shards;
mod sources;
mod splicer;
mod streams;
mod subchannel;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::time::Duration;

use self::call::Call;
pub(crate) use self::commands::{Departure, WorkerCommand};
pub(crate) use self::pause::PauseScope;
use self::presence::Presence;
pub use self::presence::{LegActivity, ReceiverReport};
use self::rate_limit::{Rate, RateLimiter};
use self::reports::{ReportTimers, ReturnPort};
use self::schedule::Schedule;
use self::sources::{Inbound, Match, SourceTable};
use crate::bearer::Downlink;
use crate::destination::{Destination, SLICE_SIZE};
use crate::ids::{CallId, LegId, WorkerId};
use crate::packet::{Packet, Pool};
use crate::recording::RecordedPacket;
use crate::route::{Event, Flow};
use crate::service::Service;
use crate::srtcp;
use crate::stats::{DropReason, Latency, Stats};
use crate::table::Table;
use crate::time::{Time, earliest};
use crate::urgency::Urgency;
use crate::wire::{self, Content, Ssrc};

/// The limit on one leg's media, which allows 25 Mbit/s of video.
const MEDIA_RATE: Rate = Rate { per_second: 2500, burst: 10_000 };
/// The limit on one leg's floor messages, which is far above what pressing a key can produce.
const FLOOR_RATE: Rate = Rate { per_second: 200, burst: 2000 };

/// A packet as it came from the network.
pub(crate) struct Datagram {
    pub(crate) packet: Packet,
    pub(crate) source: SocketAddr,
    /// The port that the datagram arrived on: the worker's media port or its floor port.
    pub(crate) port: Flow,
    pub(crate) arrived: Time,
}

/// A packet whose leg is known.
#[derive(Debug)]
pub(crate) struct LegPacket {
    pub(crate) leg: LegId,
    packet: Packet,
    content: Content,
    pub(crate) arrived: Time,
    flow: Flow,
    /// The ports between which the packet travelled, unless it came through a session.
    return_port: Option<ReturnPort>,
}

impl LegPacket {
    pub(crate) fn from_session(leg: LegId, packet: Packet, arrived: Time) -> Self {
        Self {
            leg,
            content: wire::classify_protected(&packet),
            packet,
            arrived,
            flow: Flow::Media,
            return_port: None,
        }
    }
}

/// Describes packets that are about to be sent, for the queues on the way to sessions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SendLabel {
    pub(crate) call: CallId,
    pub(crate) service: Service,
    pub(crate) urgency: Urgency,
    /// When the media was read, or `None` for a floor message.
    pub(crate) media_read: Option<Time>,
}

/// Everything that an engine does to the outside world.
///
/// Destinations come as two lists, because a call's list is split around the talker without being
/// copied.
pub(crate) trait Output {
    /// Reads the current time.
    fn now(&mut self) -> Time;
    /// Describes what is sent from now on. An output that has no sessions needs no description.
    fn set_label(&mut self, _label: SendLabel) {}
    /// Sends `payload` to every destination, at the latest in the next [`Self::flush`]. Each copy
    /// is counted as sent or dropped. The copies for one leg keep their order.
    fn send(&mut self, payload: &[u8], to: [&[Destination]; 2], stats: &mut Stats);
    /// Hands the kernel all the copies that are still queued.
    fn flush(&mut self, stats: &mut Stats);
    /// Sends several packets to every destination. The packets have one length, except that the
    /// last may be shorter.
    fn send_segmented(&mut self, packets: &[&[u8]], to: [&[Destination]; 2], stats: &mut Stats) {
        for packet in packets {
            self.send(packet, to, stats);
        }
    }
    /// Sends `payload` as IP multicast, and counts it as sent or dropped.
    fn multicast(&mut self, payload: &[u8], to: &Downlink, port: u16, stats: &mut Stats);
    /// Passes a packet to the worker that runs its call.
    fn hand_over(&mut self, worker: WorkerId, packet: LegPacket) -> Result<(), DropReason>;
    /// Records that a leg takes part in an urgent call, so that its packets are handed over first.
    fn note_urgent_leg(&mut self, leg: LegId, now: Time);
    /// Sends a command to another worker. It arrives before any packet that is handed over later.
    fn send_command(&mut self, worker: WorkerId, command: WorkerCommand);
    /// Whether a worker is so far behind with commands that it must be sent no more that carry
    /// packets of this urgency.
    fn is_congested(&self, worker: WorkerId, urgency: Urgency) -> bool;
    /// Passes a packet on to be recorded.
    fn record(&mut self, packet: RecordedPacket);
    /// Reports an event to control.
    fn report(&mut self, event: Event);
}

/// A delay that ends when the copies that are queued have been handed to the kernel.
struct OpenDelay {
    latency: Latency,
    urgency: Urgency,
    since: Time,
}

/// The state that all the calls of a worker share.
struct Shared {
    worker: WorkerId,
    /// The number of workers.
    workers: u16,
    /// The sender SSRC of floor messages. It is the same in every call, so a regroup does not
    /// change it.
    ssrc: Ssrc,
    stats: Stats,
    open_delays: Vec<OpenDelay>,
    /// A reusable buffer for encoding a message or converting a packet.
    scratch: Vec<u8>,
    /// A reusable buffer for wrapping a packet for MB2-U.
    tunnel: Vec<u8>,
    /// Buffers for the packets that the engine makes itself, such as FEC repair packets.
    pool: Pool,
    /// The number of packets that wait to be sent or are held by a pause, in all calls together.
    backlog: usize,
    presence: Presence,
    report_timers: ReportTimers,
}

impl Shared {
    /// Hands the queued copies to the kernel, and records the delays that end with that.
    fn flush(&mut self, out: &mut impl Output) {
        out.flush(&mut self.stats);
        if self.open_delays.is_empty() {
            return;
        }
        let now = out.now();
        for OpenDelay { latency, urgency, since } in self.open_delays.drain(..) {
            self.stats.record(latency, urgency, now.since(since));
        }
    }

    /// Sends a command to another worker. That worker may then send to the same legs, so the copies
    /// that are queued here go first.
    fn send_command(&mut self, worker: WorkerId, command: WorkerCommand, out: &mut impl Output) {
        self.flush(out);
        out.send_command(worker, command);
    }
}

/// What a call works with while it handles one input.
struct Context<'a, O> {
    now: Time,
    call: CallId,
    service: Service,
    shared: &'a mut Shared,
    out: &'a mut O,
}

impl<O: Output> Context<'_, O> {
    /// Declares that the next sends are floor messages.
    fn label_floor_messages(&mut self, urgency: Urgency) {
        let Self { call, service, .. } = *self;
        self.out.set_label(SendLabel { call, service, urgency, media_read: None });
    }

    /// Declares that the next sends are media that was read at the given time.
    fn label_media(&mut self, urgency: Urgency, read: Time) {
        let Self { call, service, .. } = *self;
        self.out.set_label(SendLabel { call, service, urgency, media_read: Some(read) });
    }

    /// Sends `payload` to the destinations, and returns the number of copies.
    fn send(&mut self, payload: &[u8], to: [&[Destination]; 2]) -> usize {
        let copies = to[0].len() + to[1].len();
        if copies > 0 {
            self.out.send(payload, to, &mut self.shared.stats);
        }
        copies
    }

    /// Records a delay that ends when all that has been sent so far is with the kernel. A grant and
    /// the packets of an urgent call do not wait for other copies to share their system call.
    fn record_when_sent(&mut self, latency: Latency, urgency: Urgency, since: Time) {
        self.shared.open_delays.push(OpenDelay { latency, urgency, since });
        if latency == Latency::FloorAccess || urgency > Urgency::Normal {
            self.shared.flush(self.out);
        }
    }

    /// Protects an RTCP packet if there is a key. Returns false if the packet must not be sent.
    fn seal(&mut self, srtcp: Option<&srtcp::Cipher>, packet: &mut Vec<u8>) -> bool {
        let Some(srtcp) = srtcp else { return true };
        let is_sealed = srtcp.seal(packet).is_some();
        self.shared.stats.count_drops(DropReason::NoIndex, (!is_sealed).into());
        if let Some(key) = srtcp.key_needing_indexes() {
            self.out.report(Event::FewIndexes(key));
        }
        is_sealed
    }
}

/// Where a leg's call runs.
#[derive(Clone, Copy, Debug)]
enum LegLocation {
    /// The call runs on this worker, which therefore limits what the leg may send.
    Local(CallId, LegLimiters),
    /// The call runs on another worker, to which the leg's packets are handed over.
    Remote(WorkerId),
}

/// The rate limiters of one leg.
#[derive(Clone, Copy, Debug, Default)]
struct LegLimiters {
    media: RateLimiter,
    floor: RateLimiter,
}

/// The calls and legs of one worker.
pub(crate) struct Engine {
    sources: SourceTable,
    locations: Table<LegId, LegLocation>,
    calls: Table<CallId, Box<Call>>,
    /// How many of `calls` are shards of other workers' calls.
    shard_count: usize,
    schedule: Schedule,
    /// The legs that were talking before a restart and have not been added yet.
    resuming: Table<LegId, Ssrc>,
    /// The count of stale packets at the latest [`Event::Overloaded`].
    reported_stale: u64,
    /// The earliest time at which overload may be reported again.
    next_overload_report: Time,
    shared: Shared,
}

impl Engine {
    pub(crate) fn new(id: WorkerId, workers: u16, ssrc: Ssrc) -> Self {
        Self {
            sources: SourceTable::default(),
            locations: Table::default(),
            calls: Table::default(),
            shard_count: 0,
            schedule: Schedule::default(),
            resuming: Table::default(),
            reported_stale: 0,
            next_overload_report: Time::default(),
            shared: Shared {
                worker: id,
                workers,
                ssrc,
                stats: Stats::default(),
                open_delays: Vec::with_capacity(SLICE_SIZE),
                scratch: Vec::new(),
                tunnel: Vec::new(),
                pool: Pool::new(),
                backlog: 0,
                presence: Presence::default(),
                report_timers: ReportTimers::default(),
            },
        }
    }

    /// Handles a datagram from one of this worker's ports.
    pub(crate) fn receive(&mut self, now: Time, datagram: Datagram, out: &mut impl Output) {
        self.shared.stats.received += 1;
        let Datagram { packet, source, port, arrived } = datagram;
        let content = wire::classify_protected(&packet);
        let found =
            self.sources.identify(&Inbound { bytes: &packet, content, source, port, arrived });
        if !self.sources.changes.is_empty() {
            self.publish_port_changes(now, out);
        }
        match found {
            Ok(Match { leg, flow }) => {
                let return_port = Some(ReturnPort { remote: source.port(), local: port });
                let packet = LegPacket { leg, packet, content, arrived, flow, return_port };
                self.deliver(now, packet, out);
            }
            Err(reason) => self.shared.stats.count_drops(reason, 1),
        }
    }

    /// Handles a packet that came through a leg's session.
    pub(crate) fn inject(&mut self, now: Time, packet: LegPacket, out: &mut impl Output) {
        self.shared.stats.received += 1;
        self.deliver(now, packet, out);
    }

    /// Passes a packet to its call, on this worker or on another.
    pub(crate) fn deliver(&mut self, now: Time, packet: LegPacket, out: &mut impl Output) {
        let leg = packet.leg;
        let result = match self.locations.get_mut(&leg) {
            Some(&mut LegLocation::Local(id, LegLimiters { ref mut media, ref mut floor })) => {
                let is_data =
                    || self.calls.get(&id).is_some_and(|call| call.service() == Service::Data);
                let within = match packet.content {
                    Content::Rtp { .. } => media.allows(packet.arrived, MEDIA_RATE),
                    _ if is_data() => media.allows(packet.arrived, MEDIA_RATE),
                    Content::App => floor.allows(packet.arrived, FLOOR_RATE),
                    _ => true,
                };
                if within {
                    self.with_call(now, id, out, |call, cx| {
                        call.receive_or_hold(packet, cx)?;
                        call.note_if_urgent(leg, cx);
                        Ok(())
                    })
                } else {
                    Some(Err(DropReason::RateLimited))
                }
            }
            Some(&mut LegLocation::Remote(worker)) => Some(out.hand_over(worker, packet)),
            None => None,
        };
        if let Err(reason) = result.unwrap_or(Err(DropReason::UnknownSource)) {
            self.shared.stats.count_drops(reason, 1);
        }
    }

    /// Runs `act` on a call, then schedules the call's next turn and timer. Returns `None` if there
    /// is no such call.
    fn with_call<O: Output, R>(
        &mut self,
        now: Time,
        id: CallId,
        out: &mut O,
        act: impl FnOnce(&mut Call, &mut Context<'_, O>) -> R,
    ) -> Option<R> {
        let call = self.calls.get_mut(&id)?;
        let service = call.service();
        let mut cx = Context { now, call: id, service, shared: &mut self.shared, out };
        let result = act(call, &mut cx);
        call.update_pause(&mut cx);
        call.send_shard_commands(&mut cx);
        let output = call.precedence();
        let deadline = call.deadline();
        self.schedule.update(id, &mut call.scheduled, output, deadline);
        Some(result)
    }

    /// Returns the earliest time at which [`Self::expire`] may have work.
    pub(crate) fn deadline(&self) -> Option<Time> {
        let Shared { presence, report_timers, .. } = &self.shared;
        earliest([self.schedule.deadline(), presence.deadline(), report_timers.deadline()])
    }

    /// Acts on expired timers, at most a slice of them, in case thousands expire together.
    pub(crate) fn expire(&mut self, now: Time, out: &mut impl Output) {
        let stale = self.shared.stats.drops(DropReason::Stale);
        if stale > self.reported_stale && now >= self.next_overload_report {
            out.report(Event::Overloaded(self.shared.worker, stale - self.reported_stale));
            self.reported_stale = stale;
            self.next_overload_report = now + Duration::from_secs(1);
        }
        self.expire_legs(now, out);
        for _ in 0..SLICE_SIZE {
            let Some((at, id)) = self.schedule.next_timer(now) else { break };
            self.with_call(now, id, out, |call, cx| {
                if call.scheduled.take_timer(at) {
                    call.expire(cx);
                }
            });
        }
        self.send_reports(now, out);
    }

    /// Whether [`Self::transmit`] has work.
    pub(crate) fn has_output(&self) -> bool {
        self.schedule.has_turns()
    }

    /// Sends the replies that are still queued, and then about one slice of the output that has the
    /// highest precedence. Nothing is left queued.
    pub(crate) fn transmit(&mut self, now: Time, out: &mut impl Output) {
        self.shared.flush(out);
        let mut copies = 0;
        while copies < SLICE_SIZE
            && let Some((turn, id)) = self.schedule.next_turn()
        {
            let sent = self.with_call(now, id, out, |call, cx| {
                if call.scheduled.take_turn(turn) { call.transmit(cx) } else { 0 }
            });
            copies += sent.unwrap_or(0).max(1);
        }
        self.shared.flush(out);
    }

    /// Gives access to the counters, so that the back end can count what it drops before the engine
    /// sees it.
    pub(crate) fn counters(&mut self) -> &mut Stats {
        &mut self.shared.stats
    }

    pub(crate) fn stats(&self) -> Stats {
        self.shared.stats.clone()
    }
}
