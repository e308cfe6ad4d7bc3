//! Legs, and the calls that they take part in.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr};

use mcx_dataplane::wire::Ssrc;
use mcx_dataplane::{Flow, LegId, Peer, SenderHints, Transport, UdpTransport, Urgency, WorkerId};
use serde::{Deserialize, Serialize};

use super::trunk::TrunkChannel;
use super::{Fec, Format, Key, LegDialog, NegotiatedMedia, Service, documents, is_default};
use crate::ids::{CallSerial, GroupId, PrivateCallId, SessionId, UserId, qualify};

/// Identifies a call, or what a leg joined. The two differ for a leg whose group is merged into a
/// regroup or a broadcast.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Target {
    Group(GroupId, Service),
    Private(PrivateCallId),
}

impl Target {
    /// The speech of a group.
    pub(crate) fn ptt(group: &GroupId) -> Self {
        Self::Group(group.clone(), Service::Ptt)
    }

    pub(crate) fn group(&self) -> Option<&GroupId> {
        if let Self::Group(group, _) = self { Some(group) } else { None }
    }

    pub(crate) fn private_call(&self) -> Option<PrivateCallId> {
        if let Self::Private(id) = self { Some(*id) } else { None }
    }

    pub(crate) fn service(&self) -> Service {
        if let Self::Group(_, service) = self { *service } else { Service::Ptt }
    }
}

/// How a leg is connected: by UDP addresses, a client's connection, or a partner's trunk.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LegTransport {
    Udp {
        media: Peer,
        floor: Option<Peer>,
        ssrc: Option<Ssrc>,
        #[serde(default, skip_serializing_if = "is_default")]
        audio: Option<Peer>,
        #[serde(default, skip_serializing_if = "is_default")]
        rtcp: Option<Peer>,
        #[serde(default, skip_serializing_if = "is_default")]
        floor_ssrc: Option<Ssrc>,
        #[serde(default, skip_serializing_if = "is_default")]
        data: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        hints: SenderHints,
    },
    Session(SessionId),
    /// The trunk to a partner system. `follows` is set if the partner hosts the call, so that this
    /// system's floor follows the partner's.
    Trunk {
        channel: TrunkChannel,
        follows: bool,
    },
}

/// Where a leg's packets come from. No two legs may have the same source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PacketSource {
    pub(crate) address: SocketAddr,
    pub(crate) flow: Flow,
    pub(crate) ssrc: Option<Ssrc>,
}

impl LegTransport {
    pub(crate) fn udp(self) -> Option<UdpTransport> {
        let Self::Udp { media, floor, ssrc, audio, rtcp, floor_ssrc, data, hints } = self else {
            return None;
        };
        let mut udp = UdpTransport::new(media, floor);
        udp.ssrc = ssrc;
        udp.audio = audio;
        udp.feedback = rtcp;
        udp.floor_ssrc = floor_ssrc;
        udp.data = data;
        udp.hints = hints;
        Some(udp)
    }

    /// The sources of the leg's flows. A data flow counts as media, because data may look like RTP
    /// and so the two cannot share an address.
    pub(crate) fn sources(self) -> Vec<PacketSource> {
        let Some(udp) = self.udp() else { return Vec::new() };
        let source = |(flow, peer): (Flow, Peer)| PacketSource {
            address: peer.address,
            flow: if flow == Flow::Data { Flow::Media } else { flow },
            ssrc: udp.ssrc_of(flow),
        };
        let has_address = |peer: &Peer| !peer.address.ip().is_unspecified() && !peer.is_parked();
        udp.flows().filter(|(_, peer)| has_address(peer)).map(source).collect()
    }

    /// The sources of the leg's flows as the client declared them, before any latching.
    pub(crate) fn declared_sources(self) -> Vec<PacketSource> {
        let Some(mut udp) = self.udp() else { return Vec::new() };
        for peer in udp.peers_mut() {
            *peer = Peer::new(peer.declared(), false);
        }
        Self::from(udp).sources()
    }

    /// The IP address at which one of the leg's flows waits for its first packet, if any does.
    pub(crate) fn waiting_at(self) -> Option<IpAddr> {
        let (_, peer) = self.udp()?.flows().find(|(_, peer)| peer.is_waiting())?;
        Some(peer.address.ip())
    }
}

impl From<UdpTransport> for LegTransport {
    fn from(udp: UdpTransport) -> Self {
        let UdpTransport {
            media, floor, ssrc, audio, feedback: rtcp, floor_ssrc, data, hints, ..
        } = udp;
        Self::Udp { media, floor, ssrc, audio, rtcp, floor_ssrc, data, hints }
    }
}

/// The address in a client's offer, and the one that the client has outside its NAT.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct NatMapping {
    pub(crate) private: IpAddr,
    pub(crate) public: IpAddr,
}

/// A leg as it is stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Leg {
    pub(crate) user: UserId,
    pub(crate) target: Target,
    #[serde(rename = "link")]
    pub(crate) transport: LegTransport,
    /// The worker whose ports the leg uses, even if its call runs on another.
    pub(crate) home: WorkerId,
    pub(crate) queueing: bool,
    /// The communication priority that was asked for.
    #[serde(rename = "requested")]
    pub(crate) requested_priority: u8,
    /// The FEC for the media sent to the leg, with the address for the repair packets.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) fec: Option<(Fec, SocketAddr)>,
    #[serde(rename = "terms", default, skip_serializing_if = "Option::is_none")]
    pub(crate) negotiated: Option<Box<NegotiatedMedia>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) discreet: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) nat: Option<Box<NatMapping>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) dialog: Option<Box<LegDialog>>,
}

impl Leg {
    pub(crate) fn new(user: UserId, target: Target, transport: LegTransport) -> Self {
        Self {
            user,
            target,
            transport,
            home: WorkerId(0),
            queueing: false,
            requested_priority: 0,
            fec: None,
            negotiated: None,
            discreet: false,
            nat: None,
            dialog: None,
        }
    }

    pub(crate) fn is_trunk(&self) -> bool {
        matches!(self.transport, LegTransport::Trunk { .. })
    }

    /// The group call that the leg's dialog was set up for.
    pub(crate) fn dialog_call(&self) -> Option<CallSerial> {
        self.dialog.as_ref()?.session.group_call()
    }

    /// The transport as the data plane takes it.
    pub(crate) fn route_transport(&self) -> Transport {
        let Some(mut udp) = self.transport.udp() else { return Transport::Session };
        udp.fec = self.fec.and_then(|(fec, repair)| Some((fec.protection(0.0)?, repair)));
        if udp.flows().any(|(_, peer)| peer.may_move()) {
            let mut hasher = DefaultHasher::new();
            self.user.hash(&mut hasher);
            udp.client = hasher.finish() as u32;
        }
        Transport::Udp(udp)
    }
}

documents! {
    /// Adds a leg to a call.
    #[serde(default, deny_unknown_fields)]
    #[schema(as = Join)]
    pub struct Join {
        /// The user whom the leg belongs to. If absent, the acting user.
        pub user: Option<UserId>,
        /// The service.
        pub service: Service,
        /// The client's RTP address, for both directions. Over QUIC, leave it out to use the
        /// connection.
        #[schema(value_type = Option<String>, example = "192.0.2.7:4000")]
        pub media: Option<SocketAddr>,
        /// The client's address for floor messages. If absent, the leg is plain RTP.
        #[schema(value_type = Option<String>, example = "192.0.2.7:4001")]
        pub floor: Option<SocketAddr>,
        /// For video: the client's address for the accompanying audio.
        #[schema(value_type = Option<String>)]
        pub audio: Option<SocketAddr>,
        /// For video: the client's address for RTCP, which carries requests for key frames.
        #[schema(value_type = Option<String>)]
        pub rtcp: Option<SocketAddr>,
        /// The client's SDP offer, in place of addresses and formats. The reply has the answer.
        pub sdp: Option<String>,
        /// Where the client is seen from outside its NAT, in place of the addresses in `sdp`.
        #[schema(value_type = Option<String>)]
        pub public_address: Option<IpAddr>,
        /// The format of the leg's media. If absent, packets are forwarded without conversion.
        pub format: Option<Format>,
        /// For video: the format of the accompanying audio.
        pub audio_format: Option<Format>,
        /// For plain RTP: whether the leg gets one stream across talkers, with one SSRC and no
        /// jump.
        pub continuous: bool,
        /// The key that protects the leg's floor channel with SRTCP.
        pub key: Option<Key>,
        /// Whether the client can wait in the floor queue.
        pub queueing: bool,
        /// For a client that drops floor messages with fields it does not know: send it only what
        /// Release 13 of TS 24.380 defines.
        #[serde(skip_serializing_if = "super::is_default")]
        pub release_13: bool,
        /// For a client behind a NAT: take each flow's port from the first packet that comes from
        /// the client's IP address.
        pub latch: bool,
        /// The SSRC that tells this leg from others at the same address.
        #[schema(value_type = Option<u32>)]
        pub ssrc: Option<Ssrc>,
        /// The FEC for the media that is sent to the leg.
        pub fec: Option<Fec>,
        /// The address that the FEC repair packets go to.
        #[schema(value_type = Option<String>)]
        pub repair: Option<SocketAddr>,
        /// The requested communication priority. The user's `max_priority` caps it.
        pub priority: u8,
        /// `emergency` or `imminent-peril` makes the call urgent, and sets the group's condition.
        #[schema(value_type = String)]
        pub urgency: Urgency,
        /// Whether the leg only listens, unseen by anybody in the call. This needs the permission
        /// `discreet-listening`.
        pub discreet: bool,
    }

    /// Changes a UDP leg. The leg stays in its call, and keeps the floor if it holds it.
    #[derive(Default)]
    #[serde(default, deny_unknown_fields)]
    #[schema(as = LegChange)]
    pub struct LegChange {
        /// The new media address.
        #[schema(value_type = Option<String>)]
        pub media: Option<SocketAddr>,
        /// The new floor address.
        #[schema(value_type = Option<String>)]
        pub floor: Option<SocketAddr>,
        /// The new address of the audio that goes with video.
        #[schema(value_type = Option<String>)]
        pub audio: Option<SocketAddr>,
        /// The new address of the video's RTCP.
        #[schema(value_type = Option<String>)]
        pub rtcp: Option<SocketAddr>,
        /// A new SDP offer, as for a move or for hold. The reply has the answer.
        pub sdp: Option<String>,
        /// Where the client is seen from outside its NAT, in place of the addresses in `sdp`.
        #[schema(value_type = Option<String>)]
        pub public_address: Option<IpAddr>,
        /// Upgrades the leg's group call to `emergency` or `imminent-peril`.
        #[schema(value_type = Option<String>)]
        pub urgency: Option<Urgency>,
        /// A new key for the floor channel. `null` leaves the channel unprotected.
        #[serde(deserialize_with = "null_or_value")]
        #[schema(value_type = Option<Key>)]
        pub key: Option<Option<Key>>,
        /// The new address for FEC repair packets.
        #[schema(value_type = Option<String>)]
        pub repair: Option<SocketAddr>,
        /// Sets FEC up or changes it. `null` releases it.
        #[serde(deserialize_with = "null_or_value")]
        #[schema(value_type = Option<Fec>)]
        pub fec: Option<Option<Fec>>,
        /// Whether to latch the ports again.
        pub latch: bool,
    }

    /// A leg.
    #[schema(as = LegView)]
    pub struct LegView {
        /// The leg's ID.
        #[schema(value_type = String)]
        pub id: LegId,
        /// The user whom the leg belongs to.
        pub user: UserId,
        /// The group that the leg joined, unless it is in a private call.
        pub group: Option<GroupId>,
        /// The private call that the leg joined, unless it is in a group's call.
        pub private_call: Option<PrivateCallId>,
        /// The service.
        pub service: Service,
        /// The regroup or broadcast group whose call the leg is in, if that is not its own group's.
        pub merged_into: Option<GroupId>,
        /// The router's address for the leg's RTP. Absent for a leg on a QUIC connection.
        #[schema(value_type = Option<String>)]
        pub media: Option<SocketAddr>,
        /// The router's address for the leg's floor messages.
        #[schema(value_type = Option<String>)]
        pub floor: Option<SocketAddr>,
        /// The router's address for the audio that goes with video.
        #[schema(value_type = Option<String>)]
        pub audio: Option<SocketAddr>,
        /// The router's address for the RTCP of video, or of speech whose offer has a port for it.
        #[schema(value_type = Option<String>)]
        pub rtcp: Option<SocketAddr>,
        /// The SDP answer, in the reply to an offer.
        pub sdp: Option<String>,
        /// The answer that replaces `sdp` if the leg's implicit floor request is granted.
        #[serde(skip)]
        pub(crate) sdp_if_granted: Option<String>,
        /// The format of the leg's media.
        pub format: Option<Format>,
        /// The format of the audio that goes with video.
        pub audio_format: Option<Format>,
        /// Whether the leg's floor channel is protected.
        #[serde(default)]
        pub keyed: bool,
        /// Whether the leg listens unseen.
        #[serde(default, skip_serializing_if = "is_default")]
        pub discreet: bool,
        /// Whether the leg's latest offer said that it receives no media.
        #[serde(default)]
        pub on_hold: bool,
        /// The client's media address.
        #[schema(value_type = Option<String>)]
        pub remote_media: Option<SocketAddr>,
        /// The client's floor address.
        #[schema(value_type = Option<String>)]
        pub remote_floor: Option<SocketAddr>,
        /// The urgency of the leg's communication.
        #[schema(value_type = String)]
        pub urgency: Urgency,
        /// The leg's communication priority within that urgency.
        pub priority: u8,
        /// Whether the leg gets no media now, because its user hears only a call that ranks higher.
        pub muted: bool,
        /// Whether the leg receives its call on a multicast bearer, and gets no unicast media.
        pub on_bearer: bool,
    }

    /// A live call.
    #[schema(as = CallView)]
    pub struct CallView {
        /// The group or regroup, unless this is a private call.
        pub group: Option<GroupId>,
        /// The private call, unless this is a group's call.
        pub private_call: Option<PrivateCallId>,
        /// The service.
        pub service: Service,
        /// How many legs the call has.
        pub legs: usize,
        /// The user who holds the floor, or the first of several.
        pub talker: Option<UserId>,
        /// All the users who hold the floor.
        #[serde(default)]
        pub talkers: Vec<UserId>,
        /// The users who wait for the floor, in queue order. In a partner's call, only our own
        /// users are listed.
        #[serde(default)]
        pub queue: Vec<UserId>,
        /// The call's condition, or its talker's urgency if that is higher.
        #[schema(value_type = String)]
        pub urgency: Urgency,
        /// The worker that runs the call.
        pub worker: u16,
    }
}

qualify! { Join { user } LegChange {} }

/// Deserialises a field so that `null` (`Some(None)`) differs from one left out (`None`).
fn null_or_value<'de, T, D>(value: D) -> Result<Option<Option<T>>, D::Error>
where
    T: Deserialize<'de>,
    D: serde::Deserializer<'de>,
{
    Option::deserialize(value).map(Some)
}

impl Default for Join {
    fn default() -> Self {
        Self {
            user: None,
            service: Service::Ptt,
            media: None,
            floor: None,
            audio: None,
            rtcp: None,
            sdp: None,
            public_address: None,
            format: None,
            audio_format: None,
            continuous: false,
            key: None,
            queueing: true,
            release_13: false,
            latch: false,
            ssrc: None,
            fec: None,
            repair: None,
            priority: 0,
            urgency: Urgency::Normal,
            discreet: false,
        }
    }
}
