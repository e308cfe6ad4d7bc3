//! What control tells the data plane, and what it hears back.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::bearer::{Protection, SubchannelRoute};
use crate::floor::{Participant, Policy, Urgency};
use crate::ids::{CallId, LegId, WorkerId};
use crate::wire::Ssrc;

/// A change to the routes. Each one states the wanted result, so repeating it is harmless.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Command {
    /// Starts a call or changes its rules. A call keeps its worker for as long as it lives.
    PutCall(CallId, CallRoute),
    /// Ends a call whose legs have all been removed or moved.
    RemoveCall(CallId),
    /// Adds a leg or changes it. Naming another call moves it there, with its hold on the floor.
    PutLeg(LegId, LegRoute),
    /// Ends a leg.
    RemoveLeg(LegId),
}

/// Where a call runs, and by which rules.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CallRoute {
    /// The worker that arbitrates its floor and fans out its media.
    pub worker: WorkerId,
    /// Among calls of equal urgency, the higher is served first.
    pub priority: u8,
    /// The rules of its floor.
    pub floor: Policy,
    /// The bearers that carry it. One that is taken away still carries media for 200 ms, so that
    /// its listeners can be put back on unicast in the same batch and miss nothing.
    pub subchannels: Vec<SubchannelRoute>,
}

impl CallRoute {
    /// A call of the lowest priority.
    pub fn new(worker: WorkerId, floor: Policy) -> Self {
        Self { worker, priority: 0, floor, subchannels: Vec::new() }
    }
}

/// A leg's call, transport and standing at the floor.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LegRoute {
    /// The call it takes part in.
    pub call: CallId,
    /// The worker whose ports it was given. That never changes, wherever its call runs.
    pub home: WorkerId,
    /// Where it is.
    pub transport: Transport,
    /// Who it is to the floor.
    pub participant: Participant,
    /// It is sent no media, but still takes part in floor control.
    pub muted: bool,
    /// It hears its call on a bearer, so it is sent neither media nor Taken and Idle.
    pub on_bearer: bool,
}

impl LegRoute {
    /// A leg that hears its call.
    pub fn new(call: CallId, home: WorkerId, transport: Transport, who: Participant) -> Self {
        Self { call, home, transport, participant: who, muted: false, on_bearer: false }
    }
}

/// The two flows of a leg, which are also the two ports of a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Flow {
    /// RTP.
    Media,
    /// Floor control messages.
    Floor,
}

/// How a leg's packets travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    /// By UDP, through its home worker's ports.
    Udp(UdpTransport),
    /// Through the program: out by [`Observer::deliver`](crate::Observer::deliver), and in by
    /// [`Dataplane::inject`](crate::Dataplane::inject).
    Session,
}

/// The far end of a UDP leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UdpTransport {
    /// Where its RTP comes from and goes to.
    pub media: Peer,
    /// The same for floor messages. Without it the leg is plain RTP.
    pub floor: Option<Peer>,
    /// Tells it apart from other legs at the same address.
    pub ssrc: Option<Ssrc>,
    /// The FEC that its media gets, and where the repair packets go.
    pub fec: Option<(Protection, SocketAddr)>,
}

impl UdpTransport {
    /// A leg that has its addresses to itself.
    pub fn new(media: Peer, floor: Option<Peer>) -> Self {
        Self { media, floor, ssrc: None, fec: None }
    }

    /// Whether one address serves both flows, which then both use the router's media port.
    pub fn is_multiplexed(&self) -> bool {
        self.floor.is_some_and(|floor| floor.address == self.media.address)
    }

    /// The flows it has, each with its far end.
    pub fn flows(&self) -> impl Iterator<Item = (Flow, Peer)> + use<> {
        let floor = self.floor.map(|peer| (Flow::Floor, peer));
        [(Flow::Media, self.media)].into_iter().chain(floor)
    }
}

/// The far end of one flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Peer {
    /// Its address.
    pub address: SocketAddr,
    /// The first packet from this IP address may still replace the port.
    pub latching: bool,
}

impl Peer {
    /// A far end that is followed to another port only if `latching`.
    pub fn new(address: SocketAddr, latching: bool) -> Self {
        Self { address, latching }
    }
}

/// Something that happened in a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A leg was given the floor, or its urgency changed while it held it.
    #[non_exhaustive]
    FloorTaken {
        /// The call.
        call: CallId,
        /// The talker.
        leg: LegId,
        /// The urgency it talks with.
        urgency: Urgency,
    },
    /// The floor fell idle.
    FloorIdle(CallId),
    /// The floor has been idle for T4.
    Inactive(CallId),
    /// A flow that asked for latching is now fixed to an address.
    /// A leg with one address for both flows reports one of them, and both have moved.
    Latched(LegId, Flow, SocketAddr),
    /// A worker has dropped this many media packets as stale. It says so at most once a second.
    Overloaded(WorkerId, u64),
}

impl Event {
    /// Makes a [`Event::FloorTaken`].
    pub fn floor_taken(call: CallId, leg: LegId, urgency: Urgency) -> Self {
        Self::FloorTaken { call, leg, urgency }
    }
}
