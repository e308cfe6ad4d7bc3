//! What control tells the data plane, and what it hears back.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::bearer::{Protection, SubchannelRoute};
use crate::floor::{Participant, Policy, Urgency};
use crate::format::Format;
use crate::ids::{CallId, LegId, WorkerId};
use crate::srtcp::{Fingerprint, Key};
use crate::tap::Recording;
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
    /// If there is one, its media also goes to [`Observer::record`](crate::Observer::record).
    pub recording: Option<Arc<Recording>>,
}

impl CallRoute {
    /// A call of the lowest priority.
    pub fn new(worker: WorkerId, floor: Policy) -> Self {
        Self { worker, priority: 0, floor, subchannels: Vec::new(), recording: None }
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
    /// What it negotiated, if anything.
    pub carriage: Option<Arc<Carriage>>,
}

/// How a leg's packets differ from the plain case.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Carriage {
    /// The format of its media, and that of the audio which goes with video. Where a talker and a
    /// listener both have one, packets are converted.
    pub formats: [Option<Format>; 2],
    /// It gets one stream across talkers, whose clock has this rate.
    pub continuous: Option<u32>,
    /// For each of those two: it has said that it receives none for now.
    pub on_hold: [bool; 2],
    /// The SSRC that it wants in the floor messages that it is sent.
    pub floor_ssrc: Option<Ssrc>,
    /// It is asked for key frames by FIR, and not by PLI.
    pub fir: bool,
    /// Protects all its RTCP, floor messages included.
    pub key: Option<Key>,
}

impl LegRoute {
    /// A leg that hears its call.
    pub fn new(call: CallId, home: WorkerId, transport: Transport, who: Participant) -> Self {
        Self {
            call,
            home,
            transport,
            participant: who,
            muted: false,
            on_bearer: false,
            carriage: None,
        }
    }
}

/// The flows of a leg. The first two also name the ports of a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Flow {
    /// RTP: speech or video.
    Media,
    /// Floor or transmission control messages.
    Floor,
    /// The audio that goes with video. It uses the floor port, which tells it from the video.
    Audio,
    /// The RTCP of video, which carries requests for key frames.
    Feedback,
    /// Any datagrams, in place of RTP.
    Data,
}

/// How a leg's packets travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(clippy::large_enum_variant, reason = "nearly all legs are of the large one")]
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
    /// The same for the audio that goes with video.
    pub audio: Option<Peer>,
    /// The same for the RTCP of video.
    pub feedback: Option<Peer>,
    /// Its media is any datagrams.
    pub data: bool,
    /// Tells it apart from other legs at the same address.
    pub ssrc: Option<Ssrc>,
    /// The same for its floor messages alone.
    pub floor_ssrc: Option<Ssrc>,
    /// The FEC that its media gets, and where the repair packets go.
    pub fec: Option<(Protection, SocketAddr)>,
}

impl UdpTransport {
    /// A leg that has its addresses to itself.
    pub fn new(media: Peer, floor: Option<Peer>) -> Self {
        Self {
            media,
            floor,
            audio: None,
            feedback: None,
            data: false,
            ssrc: None,
            floor_ssrc: None,
            fec: None,
        }
    }

    /// The router's port for a flow. One that shares the media's address also shares its port.
    pub fn port_of(&self, flow: Flow) -> Flow {
        let is_with_media =
            |(own, peer): (Flow, Peer)| own == flow && peer.address == self.media.address;
        if flow != Flow::Audio && self.flows().any(is_with_media) {
            Flow::Media
        } else {
            Flow::Floor
        }
    }

    /// The flows it has, each with its far end.
    pub fn flows(&self) -> impl Iterator<Item = (Flow, Peer)> + use<> {
        let media = (if self.data { Flow::Data } else { Flow::Media }, Some(self.media));
        let all = [
            media,
            (Flow::Floor, self.floor),
            (Flow::Audio, self.audio),
            (Flow::Feedback, self.feedback),
        ];
        all.into_iter().filter_map(|(flow, peer)| Some((flow, peer?)))
    }

    /// The SSRC by which a flow's packets are known, if its address is not enough.
    pub fn ssrc_of(&self, flow: Flow) -> Option<Ssrc> {
        match flow {
            Flow::Floor => self.floor_ssrc.or(self.ssrc),
            Flow::Media | Flow::Feedback => self.ssrc,
            Flow::Audio | Flow::Data => None,
        }
    }

    /// Fixes a flow to the port that it came from, and with it those that share its address.
    pub fn latch(&mut self, flow: Flow, address: SocketAddr) {
        let declared = self.flows().find(|it| it.0 == flow).map(|it| it.1);
        // The leg may have been moved since the packet came.
        let Some(declared) = declared.filter(|it| it.latching && it.address.ip() == address.ip())
        else {
            return;
        };
        let peers = [
            Some(&mut self.media),
            self.floor.as_mut(),
            self.audio.as_mut(),
            self.feedback.as_mut(),
        ];
        for peer in peers.into_iter().flatten().filter(|peer| **peer == declared) {
            *peer = Peer::new(address, false);
        }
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
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A leg was given the floor, or its urgency changed while it held it.
    #[non_exhaustive]
    FloorTaken {
        /// The call.
        call: CallId,
        /// The talker. One behind a trunk has an ID that control does not know.
        leg: LegId,
        /// Its identity.
        talker: Arc<str>,
        /// The SSRC that it was granted the floor with.
        ssrc: Ssrc,
        /// The urgency it talks with.
        urgency: Urgency,
        /// Nobody else holds the floor.
        sole: bool,
    },
    /// One of several talkers has finished.
    FloorReleased(CallId, LegId),
    /// These now wait for the floor, the best first.
    Queue(CallId, Vec<Arc<str>>),
    /// A key will soon have no SRTCP index left below its limit.
    FewIndexes(Fingerprint),
    /// The floor fell idle.
    FloorIdle(CallId),
    /// The floor has been idle for T4.
    Inactive(CallId),
    /// A flow that asked for latching is now fixed to an address.
    /// Those of the leg's flows that shared its address have moved with it.
    Latched(LegId, Flow, SocketAddr),
    /// A leg that used to send reports or keep-alives has sent nothing for too long.
    Vanished(LegId),
    /// A worker has dropped this many media packets as stale. It says so at most once a second.
    Overloaded(WorkerId, u64),
}

impl Event {
    /// Makes a [`Event::FloorTaken`] of a sole talker.
    pub fn floor_taken(call: CallId, leg: LegId, who: &Participant, ssrc: Ssrc) -> Self {
        let (talker, urgency) = (who.identity.clone(), who.urgency);
        Self::FloorTaken { call, leg, talker, ssrc, urgency, sole: true }
    }
}
