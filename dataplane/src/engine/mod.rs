//! One worker's calls: admit, arbitrate, fan out.
//!
//! The engine owns no socket, thread or clock. Packets and the time come in as arguments, and
//! everything leaves through an [`Output`], so tests drive it on a simulated network.

mod admission;
mod audience;
mod branch;
mod call;
mod limit;
mod media;
mod orders;
mod outbox;
mod presence;
mod protector;
mod reach;
mod roster;
mod schedule;
mod shares;
mod subchannel;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::time::Duration;

use foldhash::HashMap;

use self::admission::Admission;
use self::call::Call;
use self::limit::{Meter, Rate};
pub(crate) use self::orders::{Departure, Order};
use self::presence::Presence;
pub use self::presence::{Probe, ReceiverReport};
use self::schedule::Schedule;
use crate::bearer::Downlink;
use crate::floor::Service;
use crate::ids::{CallId, LegId, WorkerId};
use crate::packet::{Packet, Pool};
use crate::route::{Event, Flow};
use crate::srtcp;
use crate::stats::{DropReason, Stats};
use crate::tap::Tap;
use crate::time::{Time, earliest};
use crate::wire::{self, Content, Ssrc};

/// The most copies in one send. Input is looked at again once this many have gone out, so at 3 to
/// 4 µs a copy an emergency waits 0.2 to 0.5 ms behind any fan-out.
pub(crate) const SLICE: usize = 64;

/// The most packets that go to one listener in one send.
pub(crate) const BURST: usize = 16;

/// What one leg may send. The first is 25 Mbit/s of video; the second is beyond any finger.
const MEDIA_RATE: Rate = Rate { per_second: 2500, burst: 10_000 };
const FLOOR_RATE: Rate = Rate { per_second: 200, burst: 2000 };

/// One of the router's ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Port {
    pub(crate) worker: WorkerId,
    pub(crate) flow: Flow,
}

/// A UDP copy leaves by the port that the leg was given, whichever worker sends it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Path {
    pub(crate) address: SocketAddr,
    pub(crate) from: Port,
}

/// Where a copy goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Destination {
    Udp(Path),
    Session(LegId),
}

impl Destination {
    pub(crate) fn path(&self) -> Option<&Path> {
        match self {
            Self::Udp(path) => Some(path),
            Self::Session(_) => None,
        }
    }
}

/// A packet as it came from the network.
pub(crate) struct Datagram {
    pub(crate) packet: Packet,
    pub(crate) source: SocketAddr,
    /// Which of the worker's two ports it came to.
    pub(crate) port: Flow,
    pub(crate) arrived: Time,
}

/// A packet whose leg is known.
pub(crate) struct Admitted {
    leg: LegId,
    packet: Packet,
    content: Content,
    arrived: Time,
    flow: Flow,
    /// It fixed that flow of its leg to this address.
    latched: Option<SocketAddr>,
}

impl Admitted {
    pub(crate) fn from_session(leg: LegId, packet: Packet, arrived: Time) -> Self {
        Self {
            leg,
            content: wire::classify(&packet),
            packet,
            arrived,
            flow: Flow::Media,
            latched: None,
        }
    }
}

/// The world as an engine sees it.
pub(crate) trait Output {
    /// The time after whatever was last sent.
    fn now(&mut self) -> Time;
    /// Sends `payload` to everyone in both lists, and counts each copy as sent or dropped.
    fn send(&mut self, payload: &[u8], to: [&[Destination]; 2], stats: &mut Stats);
    /// Sends each of them several packets of one length, of which the last may be shorter.
    fn send_burst(&mut self, packets: &[&[u8]], to: [&[Destination]; 2], stats: &mut Stats) {
        packets.iter().for_each(|packet| self.send(packet, to, stats));
    }
    /// Sends `payload` as IP multicast, and counts it in the same way.
    fn multicast(&mut self, payload: &[u8], to: &Downlink, port: u16, stats: &mut Stats);
    /// Passes a packet to the worker that runs its call.
    fn hand_over(&mut self, worker: WorkerId, packet: Admitted) -> Result<(), DropReason>;
    /// Gives another worker an order. It gets there before any packet that is handed over later.
    fn pass_on(&mut self, worker: WorkerId, order: Order);
    /// Whether a worker is so far behind with such orders that it must be given no more packets.
    fn is_jammed(&self, worker: WorkerId) -> bool;
    /// Passes a packet on to be recorded.
    fn record(&mut self, tap: Tap);
    /// Tells control.
    fn report(&mut self, event: Event);
}

/// What all the calls of a worker share.
struct Shared {
    worker: WorkerId,
    workers: u16,
    /// The sender of floor messages. It is the same for every call, so a regroup leaves it be.
    ssrc: Ssrc,
    stats: Stats,
    /// Where a reply or a variant is made.
    scratch: Vec<u8>,
    /// Where a packet is wrapped for MB2-U.
    tunnel: Vec<u8>,
    /// For the packets that FEC makes.
    pool: Pool,
    /// Media packets that wait, in all calls.
    backlog: usize,
    presence: Presence,
}

/// What a call works with while it handles one input.
struct Context<'a, O> {
    now: Time,
    shared: &'a mut Shared,
    out: &'a mut O,
}

impl<O: Output> Context<'_, O> {
    fn send(&mut self, payload: &[u8], to: [&[Destination]; 2]) -> usize {
        let copies = to[0].len() + to[1].len();
        if copies > 0 {
            self.out.send(payload, to, &mut self.shared.stats);
        }
        copies
    }

    /// Protects an RTCP packet, if there is a key. False if it must not be sent.
    fn seal(&mut self, srtcp: Option<&srtcp::Context>, packet: &mut Vec<u8>) -> bool {
        let Some(srtcp) = srtcp else { return true };
        let is_sealed = srtcp.seal(packet).is_some();
        self.shared.stats.count_drops(DropReason::NoIndex, (!is_sealed).into());
        srtcp.shortage().into_iter().for_each(|key| self.out.report(Event::FewIndexes(key)));
        is_sealed
    }
}

/// Where a leg's call runs.
#[derive(Clone, Copy, Debug)]
enum Place {
    /// With what it has sent of media, and of floor messages.
    Here(CallId, [Meter; 2]),
    There(WorkerId),
}

pub(crate) struct Engine {
    admission: Admission,
    places: HashMap<LegId, Place>,
    calls: HashMap<CallId, Box<Call>>,
    /// How many of `calls` are shares of other workers' calls.
    helped: usize,
    schedule: Schedule,
    /// The legs that were talking before a restart.
    resuming: HashMap<LegId, Ssrc>,
    /// The count of stale packets that was last reported, and when it may next be.
    overload: (u64, Time),
    shared: Shared,
}

impl Engine {
    pub(crate) fn new(id: WorkerId, workers: u16, ssrc: Ssrc) -> Self {
        Self {
            admission: Admission::default(),
            places: HashMap::default(),
            calls: HashMap::default(),
            helped: 0,
            schedule: Schedule::default(),
            resuming: HashMap::default(),
            overload: (0, Time::default()),
            shared: Shared {
                worker: id,
                workers,
                ssrc,
                stats: Stats::default(),
                scratch: Vec::new(),
                tunnel: Vec::new(),
                pool: Pool::new(),
                backlog: 0,
                presence: Presence::default(),
            },
        }
    }

    /// Takes a packet from one of this worker's ports.
    pub(crate) fn receive(&mut self, now: Time, datagram: Datagram, out: &mut impl Output) {
        self.shared.stats.received += 1;
        match self.admit(datagram, out) {
            Ok(admitted) => self.deliver(now, admitted, out),
            Err(reason) => self.shared.stats.count_drops(reason, 1),
        }
    }

    fn admit(&mut self, datagram: Datagram, out: &mut impl Output) -> Result<Admitted, DropReason> {
        let Datagram { packet, source, port, arrived } = datagram;
        let content = wire::classify(&packet);
        let sender = packet.get(4..).and_then(<[u8]>::first_chunk);
        let rtcp_ssrc = sender.map(|octets| Ssrc(u32::from_be_bytes(*octets)));
        // Reports and keep-alives are admitted only because they may latch a listener's port.
        // Any datagram on the media port may be a data leg's.
        let (flows, ssrc, fate): (&[_], _, _) = match (content, port) {
            (Content::Rtp { ssrc }, Flow::Media) => (&[Flow::Media, Flow::Data], Some(ssrc), None),
            (Content::Rtp { .. }, _) => (&[Flow::Audio], None, Some(DropReason::Malformed)),
            (Content::App, Flow::Media) => (&[Flow::Floor, Flow::Data], rtcp_ssrc, None),
            (Content::App, _) => (&[Flow::Floor], rtcp_ssrc, None),
            (Content::Report, Flow::Media) => {
                (&[Flow::Media, Flow::Feedback, Flow::Data], rtcp_ssrc, Some(DropReason::Rtcp))
            }
            // RTP stacks send their reports to the next port up, which is the floor port.
            (Content::Report, _) => (&[Flow::Feedback], rtcp_ssrc, Some(DropReason::Rtcp)),
            (Content::KeepAlive, Flow::Media) => {
                (&[Flow::Media, Flow::Data], None, Some(DropReason::KeepAlive))
            }
            (Content::KeepAlive, _) => (&[Flow::Floor], None, Some(DropReason::KeepAlive)),
            (Content::Malformed, Flow::Media) => (&[Flow::Data], None, Some(DropReason::Malformed)),
            (Content::Malformed, _) => return Err(DropReason::Malformed),
        };
        let reporter =
            |it: &Admission| it.reporter(source, ssrc).filter(|_| content == Content::Report);
        let found = self.admission.admit(source, flows, ssrc);
        let found = found.or_else(|why| reporter(&self.admission).ok_or(fate.unwrap_or(why)))?;
        let (leg, flow, latched) = (found.leg, found.flow, found.latched.then_some(source));
        if found.latched {
            out.report(Event::Latched(leg, flow, source));
        }
        Ok(Admitted { leg, packet, content, arrived, flow, latched })
    }

    /// Takes a packet that came by a leg's session.
    pub(crate) fn inject(&mut self, now: Time, packet: Admitted, out: &mut impl Output) {
        self.shared.stats.received += 1;
        self.deliver(now, packet, out);
    }

    /// Takes a packet to its call, here or on another worker.
    pub(crate) fn deliver(&mut self, now: Time, packet: Admitted, out: &mut impl Output) {
        let (leg, flow, latched) = (packet.leg, packet.flow, packet.latched);
        let result = match self.places.get_mut(&leg) {
            Some(&mut Place::Here(id, [ref mut media, ref mut floor])) => {
                let within = match packet.content {
                    Content::Rtp { .. } => media.admits(packet.arrived, MEDIA_RATE),
                    _ if self
                        .calls
                        .get(&id)
                        .is_some_and(|call| call.service() == Service::Data) =>
                    {
                        media.admits(packet.arrived, MEDIA_RATE)
                    }
                    Content::App => floor.admits(packet.arrived, FLOOR_RATE),
                    _ => true,
                };
                if within || latched.is_some() {
                    self.with_call(now, id, out, |it, cx| it.receive(packet, cx))
                } else {
                    Some(Err(DropReason::RateLimited))
                }
            }
            Some(&mut Place::There(worker)) => Some(out.hand_over(worker, packet)),
            None => None,
        };
        if let Err(reason) = result.unwrap_or(Err(DropReason::UnknownSource)) {
            if let (DropReason::HandoverFull, Some(source)) = (reason, latched) {
                self.admission.latch_again(leg, flow, source);
            }
            self.shared.stats.count_drops(reason, 1);
        }
    }

    /// Acts on a call, then books its next turn and its next timer.
    fn with_call<O: Output, R>(
        &mut self,
        now: Time,
        id: CallId,
        out: &mut O,
        act: impl FnOnce(&mut Call, &mut Context<'_, O>) -> R,
    ) -> Option<R> {
        let call = self.calls.get_mut(&id)?;
        let mut cx = Context { now, shared: &mut self.shared, out };
        let result = act(call, &mut cx);
        call.post(&mut cx);
        let (output, deadline) = (call.precedence(), call.deadline());
        self.schedule.book(id, &mut call.booking, output, deadline);
        Some(result)
    }

    /// When [`Self::expire`] may next have work.
    pub(crate) fn deadline(&self) -> Option<Time> {
        earliest([self.schedule.deadline(), self.shared.presence.deadline()])
    }

    /// Acts on timers that have run out: on a bounded number, should thousands fall together.
    pub(crate) fn expire(&mut self, now: Time, out: &mut impl Output) {
        let ((reported, due), stale) = (self.overload, self.shared.stats.drops(DropReason::Stale));
        if stale > reported && now >= due {
            out.report(Event::Overloaded(self.shared.worker, stale - reported));
            self.overload = (stale, now + Duration::from_secs(1));
        }
        self.expire_legs(now, out);
        for _ in 0..SLICE {
            let Some((at, id)) = self.schedule.next_alarm(now) else { break };
            self.with_call(now, id, out, |call, cx| {
                if call.booking.take_alarm(at) {
                    call.expire(cx);
                }
            });
        }
    }

    /// Whether [`Self::transmit`] has work.
    pub(crate) fn has_output(&self) -> bool {
        self.schedule.has_turns()
    }

    /// Sends about one slice of the most pressing output.
    pub(crate) fn transmit(&mut self, now: Time, out: &mut impl Output) {
        let mut copies = 0;
        while copies < SLICE
            && let Some((turn, id)) = self.schedule.next_turn()
        {
            let sent = self.with_call(now, id, out, |call, cx| {
                if call.booking.take_turn(turn) { call.transmit(cx) } else { 0 }
            });
            copies += sent.unwrap_or(0).max(1);
        }
    }

    /// The counters, for what the back end drops before the engine sees it.
    pub(crate) fn counters(&mut self) -> &mut Stats {
        &mut self.shared.stats
    }

    pub(crate) fn stats(&self) -> Stats {
        self.shared.stats.clone()
    }
}
