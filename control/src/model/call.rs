//! Legs, and the calls that they take part in.

use std::net::SocketAddr;

use mcx_dataplane::wire::Ssrc;
use mcx_dataplane::{Flow, LegId, Peer, Transport, UdpTransport, Urgency, WorkerId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Fec, Service, documents, yes};
use crate::ids::{AliasId, GroupId, PrivateCallId, SessionId, UserId, qualify};

/// What a leg joined, and also what a call is for. After a regroup the two differ.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Target {
    Group(GroupId, Service),
    Private(PrivateCallId),
}

impl Target {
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

/// How a leg is connected.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Link {
    Udp { media: Peer, floor: Option<Peer>, ssrc: Option<Ssrc> },
    Session(SessionId),
}

/// A source of packets, which at most one leg may have.
pub(crate) type Origin = (SocketAddr, Flow, Option<Ssrc>);

impl Link {
    fn transport(self) -> Transport {
        let Self::Udp { media, floor, ssrc } = self else { return Transport::Session };
        let mut udp = UdpTransport::new(media, floor);
        udp.ssrc = ssrc;
        Transport::Udp(udp)
    }

    pub(crate) fn origins(self) -> Vec<Origin> {
        let Transport::Udp(udp) = self.transport() else { return Vec::new() };
        udp.flows().map(|(flow, peer)| (peer.address, flow, udp.ssrc)).collect()
    }
}

/// A leg as it is stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Leg {
    pub(crate) user: UserId,
    pub(crate) target: Target,
    pub(crate) link: Link,
    pub(crate) home: WorkerId,
    pub(crate) queueing: bool,
    /// The communication priority that was asked for.
    pub(crate) requested: u8,
    /// With the address for repair packets.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) fec: Option<(Fec, SocketAddr)>,
}

impl Leg {
    pub(crate) fn transport(&self) -> Transport {
        let mut transport = self.link.transport();
        if let Transport::Udp(udp) = &mut transport {
            udp.fec = self.fec.and_then(|(fec, repair)| Some((fec.protection(0.0)?, repair)));
        }
        transport
    }
}

/// How the called party answers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum AnswerMode {
    /// At once, unless their profile says otherwise.
    #[default]
    Automatic,
    /// When they accept.
    Manual,
}

/// How far a private call has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum CallState {
    /// It waits for an answer.
    Ringing,
    /// Both parties may add their legs.
    Answered,
}

documents! {
    /// Adds a leg to a call.
    #[serde(default, deny_unknown_fields)]
    pub struct Join {
        /// Whose it is. The acting user if absent.
        pub user: Option<UserId>,
        /// The service.
        pub service: Service,
        /// Where its RTP comes from and goes to. Over QUIC, leave it out to use the connection.
        #[schema(value_type = Option<String>, example = "192.0.2.7:4000")]
        pub media: Option<SocketAddr>,
        /// The same for floor messages. Without it the leg is plain RTP.
        #[schema(value_type = Option<String>, example = "192.0.2.7:4001")]
        pub floor: Option<SocketAddr>,
        /// Its client can wait in the floor queue.
        pub queueing: bool,
        /// It is behind a NAT: take each flow's port from the first packet from its IP address.
        pub latch: bool,
        /// Tells it apart from other legs at the same address.
        #[schema(value_type = Option<u32>)]
        pub ssrc: Option<Ssrc>,
        /// FEC for the media that it is sent.
        pub fec: Option<Fec>,
        /// Where its FEC repair packets go.
        #[schema(value_type = Option<String>)]
        pub repair: Option<SocketAddr>,
        /// The requested communication priority. The user's `max_priority` caps it.
        pub priority: u8,
        /// `emergency` or `imminent-peril` makes it such a call, which sets the group's condition.
        #[schema(value_type = String)]
        pub urgency: Urgency,
    }

    /// Moves a UDP leg. It keeps its call and its hold on the floor.
    #[derive(Default)]
    #[serde(default, deny_unknown_fields)]
    pub struct LegChange {
        /// The new media address.
        #[schema(value_type = Option<String>)]
        pub media: Option<SocketAddr>,
        /// The new floor address.
        #[schema(value_type = Option<String>)]
        pub floor: Option<SocketAddr>,
        /// The new address for FEC repair packets.
        #[schema(value_type = Option<String>)]
        pub repair: Option<SocketAddr>,
        /// Sets FEC up or changes it. `null` releases it.
        #[serde(deserialize_with = "present")]
        #[schema(value_type = Option<Fec>)]
        pub fec: Option<Option<Fec>>,
        /// Latch the ports again.
        pub latch: bool,
    }

    /// A leg.
    pub struct LegView {
        /// Names it.
        #[schema(value_type = String)]
        pub id: LegId,
        /// Whose it is.
        pub user: UserId,
        /// The group that it joined.
        pub group: Option<GroupId>,
        /// Or the private call.
        pub private_call: Option<PrivateCallId>,
        /// The service.
        pub service: Service,
        /// The regroup or broadcast group whose call it is in instead, if any.
        pub merged_into: Option<GroupId>,
        /// The router's address for its RTP. Absent for a leg on a QUIC connection.
        #[schema(value_type = Option<String>)]
        pub media: Option<SocketAddr>,
        /// The router's address for its floor messages.
        #[schema(value_type = Option<String>)]
        pub floor: Option<SocketAddr>,
        /// Its own media address.
        #[schema(value_type = Option<String>)]
        pub remote_media: Option<SocketAddr>,
        /// Its own floor address.
        #[schema(value_type = Option<String>)]
        pub remote_floor: Option<SocketAddr>,
        /// The urgency of its communication.
        #[schema(value_type = String)]
        pub urgency: Urgency,
        /// Its communication priority within that urgency.
        pub priority: u8,
        /// It gets no media now, because its user hears only a call that ranks higher.
        pub muted: bool,
        /// It hears its call on a multicast bearer, and gets no unicast media.
        pub on_bearer: bool,
    }

    /// A live call.
    pub struct CallView {
        /// The group or regroup.
        pub group: Option<GroupId>,
        /// Or the private call.
        pub private_call: Option<PrivateCallId>,
        /// The service.
        pub service: Service,
        /// How many legs it has.
        pub legs: usize,
        /// Who holds the floor.
        pub talker: Option<UserId>,
        /// Its condition, or its talker's urgency if that is greater.
        #[schema(value_type = String)]
        pub urgency: Urgency,
        /// The worker that runs it.
        pub worker: u16,
    }

    /// Starts a private call.
    #[serde(deny_unknown_fields)]
    pub struct PrivateCallSetup {
        /// The acting user if absent.
        pub caller: Option<UserId>,
        /// The called user.
        pub callee: Option<UserId>,
        /// Or a functional alias, which is resolved to whoever activated it last.
        pub alias: Option<AliasId>,
        /// Without floor control both parties are heard at once.
        #[serde(default = "yes")]
        pub floor_control: bool,
        /// How the called party is to answer.
        #[serde(default)]
        pub answer: AnswerMode,
        /// `normal`, `imminent-peril` or `emergency`.
        #[serde(default)]
        #[schema(value_type = String)]
        pub urgency: Urgency,
    }

    /// A call between two users.
    pub struct PrivateCall {
        /// Names it.
        pub id: PrivateCallId,
        /// Who called.
        pub caller: UserId,
        /// Who was called.
        pub callee: UserId,
        /// The functional alias that was called, if any.
        pub alias: Option<AliasId>,
        /// Whether it has a floor.
        pub floor_control: bool,
        /// Its urgency.
        #[schema(value_type = String)]
        pub urgency: Urgency,
        /// How far it has come.
        pub state: CallState,
    }

    /// Answers a private call or a negotiated change of affiliation.
    #[serde(deny_unknown_fields)]
    pub struct Answer {
        /// False rejects it.
        #[serde(default = "yes")]
        pub accept: bool,
    }
}

qualify! { Join { user } LegChange {} PrivateCallSetup { caller, callee, alias } Answer {} }

/// Tells `null` from a field that was left out.
fn present<'de, D: serde::Deserializer<'de>>(value: D) -> Result<Option<Option<Fec>>, D::Error> {
    Option::deserialize(value).map(Some)
}

impl Default for Join {
    fn default() -> Self {
        Self {
            user: None,
            service: Service::Ptt,
            media: None,
            floor: None,
            queueing: true,
            latch: false,
            ssrc: None,
            fec: None,
            repair: None,
            priority: 0,
            urgency: Urgency::Normal,
        }
    }
}

impl PrivateCall {
    pub(crate) fn parties(&self) -> Vec<UserId> {
        vec![self.caller.clone(), self.callee.clone()]
    }
}
