//! A call on multicast bearers: one copy of its media, and the messages of TS 24.380 clause 10
//! that tell clients where to find it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::conversion::Converter;
use super::fec_sender::{FLOOR_FLOW, FecSender, MEDIA_FLOW};
use super::outbox::Media;
use super::{Context, Output};
use crate::bearer::{BearerTransport, SubchannelPorts, SubchannelRoute};
use crate::destination::{Destination, Path, Port};
use crate::route::Flow;
use crate::srtcp;
use crate::stats::{DropReason, Latency};
use crate::time::{Time, earliest};
use crate::urgency::Urgency;
use crate::wire::mbms::{self, Field, Kind, Stream, VideoStreams};

/// T16: the interval between repeats of Map Group To Bearer.
const MAP_INTERVAL: Duration = Duration::from_millis(500);
/// T17: the interval between repeats of Unmap Group To Bearer.
const UNMAP_INTERVAL: Duration = Duration::from_millis(200);
/// C17: how many times Unmap Group To Bearer is sent.
const UNMAP_SENDS: u8 = 3;
/// The number of the audio m-line in the SDP that announces a bearer for video. The m-line for FEC
/// comes after it, or in its place if the bearer has no audio.
const VIDEO_AUDIO_LINE: u8 = 4;

/// One call on one bearer.
#[derive(Debug)]
struct Subchannel {
    route: SubchannelRoute,
    /// The converter of each track.
    converters: [Converter; 2],
    fec_sender: Option<FecSender>,
    is_video: bool,
    /// The urgency of the latest media packet.
    urgency: Urgency,
    srtcp: SubchannelSrtcp,
    /// When Map, or Unmap, is next sent.
    repeat_at: Time,
    /// How many times Unmap has been sent, or `None` while the call stays on the bearer.
    unmaps_sent: Option<u8>,
    /// The merged groups that have left the call, each with the number of Unmaps still to be sent
    /// for it.
    former_groups: Vec<(Arc<str>, u8)>,
}

/// Sends a packet to a port of the bearer, as native multicast or through the MB2-U tunnel.
fn send_on_bearer(
    route: &SubchannelRoute,
    port: u16,
    payload: &[u8],
    cx: &mut Context<'_, impl Output>,
) {
    let BearerTransport::Tunnel(source, bmsc) = route.downlink.exit else {
        return cx.out.multicast(payload, &route.downlink, port, &mut cx.shared.stats);
    };
    let mut inner = std::mem::take(&mut cx.shared.tunnel);
    if route
        .downlink
        .encapsulate(SocketAddr::new(source, port), port, payload, &mut inner)
        .is_some()
    {
        let from = Port { worker: cx.shared.worker, flow: Flow::Media };
        cx.send(&inner, [&[Destination::Udp(Path { address: bmsc, from })], &[]]);
    } else {
        cx.shared.stats.count_drops(DropReason::SendFailed, 1);
    }
    cx.shared.tunnel = inner;
}

/// Returns a function that sends each packet from an FEC encoder to the port of its flow.
fn flow_sender(
    route: &SubchannelRoute,
    cx: &mut Context<'_, impl Output>,
) -> impl FnMut(Option<u8>, &[u8]) {
    let SubchannelPorts { media, floor, repair } = route.ports;
    move |flow, packet| {
        let port = match flow {
            None => repair,
            Some(FLOOR_FLOW) => floor,
            Some(_) => media,
        };
        cx.shared.stats.multicast += 1;
        send_on_bearer(route, port, packet, cx);
    }
}

/// Describes the audio of a video call, which shares the media port, and the router's FEC.
fn video_streams(route: &SubchannelRoute) -> VideoStreams {
    let [_, audio_format] = &route.formats;
    let audio = Stream { m_line: VIDEO_AUDIO_LINE, port: route.ports.media };
    let repair_line = VIDEO_AUDIO_LINE + u8::from(audio_format.is_some());
    let repair = Stream { m_line: repair_line, port: route.ports.repair };
    VideoStreams {
        audio: audio_format.and(Some(audio)),
        repair: route.protection.and(Some(repair)),
    }
}

/// The SRTCP ciphers of a subchannel, for whichever of its keys are set.
#[derive(Debug)]
struct SubchannelSrtcp {
    /// Protects Map and Unmap.
    control: Option<Box<srtcp::Cipher>>,
    /// Protects floor messages.
    floor: Option<Box<srtcp::Cipher>>,
}

impl SubchannelSrtcp {
    fn new(route: &SubchannelRoute) -> Self {
        let cipher = |key| Box::new(srtcp::Cipher::new(key));
        Self {
            control: route.control_key.clone().map(cipher),
            floor: route.floor_key.clone().map(cipher),
        }
    }
}

impl Subchannel {
    /// Whether `route` describes this same subchannel: the same bearer, address and ports.
    fn is_at(&self, route: &SubchannelRoute) -> bool {
        let place = |route: &SubchannelRoute| (route.tmgi, route.downlink.address, route.ports);
        place(&self.route) == place(route)
    }

    fn shares_a_port(&self, route: &SubchannelRoute) -> bool {
        let all = |SubchannelPorts { media, floor, repair }| [media, floor, repair];
        self.route.downlink.address == route.downlink.address
            && all(self.route.ports).iter().any(|port| all(route.ports).contains(port))
    }

    /// Applies a new route, and sends Map at once if the mapping has changed.
    fn change(&mut self, route: SubchannelRoute, cx: &mut Context<'_, impl Output>) {
        match (&mut self.fec_sender, route.protection) {
            (Some(fec_sender), Some(wanted)) => {
                let ended = fec_sender.change(wanted, flow_sender(&self.route, cx));
                self.record_repair_delay(ended, cx);
            }
            (_, wanted) => {
                self.close_block(cx);
                self.fec_sender = wanted.map(FecSender::new);
            }
        }
        let has_changed = self.unmaps_sent.take().is_some()
            || (&route.groups, &route.downlink) != (&self.route.groups, &self.route.downlink);
        self.former_groups.extend(self.route.groups.drain(..).map(|group| (group, UNMAP_SENDS)));
        self.former_groups.retain(|(group, _)| !route.groups.contains(group));
        self.srtcp = SubchannelSrtcp::new(&route);
        self.route = route;
        if has_changed {
            self.send_map_or_unmap(cx);
        }
    }

    /// Sends a packet of a flow, through FEC if that flow is protected. Packets go out until the
    /// second Unmap, by which time every listener is back on unicast.
    fn send(&mut self, flow: u8, packet: &[u8], cx: &mut Context<'_, impl Output>) {
        let now = cx.now;
        match self
            .fec_sender
            .as_mut()
            .filter(|fec_sender| flow == MEDIA_FLOW || fec_sender.protection.floor)
        {
            _ if self.unmaps_sent > Some(1) => {}
            Some(fec_sender) => {
                let ended = fec_sender.push(now, flow, packet, flow_sender(&self.route, cx));
                self.record_repair_delay(ended, cx);
            }
            None => flow_sender(&self.route, cx)(Some(flow), packet),
        }
    }

    fn close_block(&mut self, cx: &mut Context<'_, impl Output>) {
        let ended = self
            .fec_sender
            .as_mut()
            .and_then(|fec_sender| fec_sender.close(flow_sender(&self.route, cx)));
        self.record_repair_delay(ended, cx);
    }

    /// Records the delay of a block whose repair packets have just been sent, if a block has ended.
    fn record_repair_delay(&self, opened: Option<Time>, cx: &mut Context<'_, impl Output>) {
        if let Some(opened) = opened {
            cx.record_when_sent(Latency::FecRepair, self.urgency, opened);
        }
    }

    /// Sends Map or Unmap for each group, and starts the timer for the next repeat.
    fn send_map_or_unmap(&mut self, cx: &mut Context<'_, impl Output>) {
        let route = &self.route;
        let ssrc = cx.shared.ssrc;
        let SubchannelPorts { media, floor, .. } = route.ports;
        let subchannel = mbms::Subchannel {
            address: route.downlink.address,
            media: Stream { m_line: SubchannelRoute::AUDIO_LINE, port: media },
            floor: (floor != media)
                .then_some(Stream { m_line: SubchannelRoute::FLOOR_LINE, port: floor }),
        };
        let mut message = std::mem::take(&mut cx.shared.scratch);
        let mut send = |kind, port, fields: &[Field<'_>]| {
            message.clear();
            if self.is_video {
                mbms::encode_for_video(&mut message, kind, ssrc, fields, video_streams(route));
            } else {
                mbms::encode(&mut message, kind, ssrc, fields.iter().copied());
            }
            if cx.seal(self.srtcp.control.as_deref(), &mut message) {
                send_on_bearer(route, port, &message, cx);
            }
        };
        self.former_groups.retain_mut(|(group, sends_left)| {
            send(Kind::UnmapGroupToBearer, floor, &[Field::GroupId(group)]);
            *sends_left -= 1;
            *sends_left > 0
        });
        for (nth, group) in route.groups.iter().map(|id| Field::GroupId(id)).enumerate() {
            if self.unmaps_sent.is_some() {
                send(Kind::UnmapGroupToBearer, floor, &[group]);
                continue;
            }
            let fields = [group, Field::Tmgi(route.tmgi), Field::Subchannel(subchannel)];
            send(Kind::MapGroupToBearer, route.general_port, &fields);
            if route.paging && nth == 0 {
                send(Kind::ApplicationPaging, route.general_port, &[group]);
            }
        }
        cx.shared.scratch = message;
        self.unmaps_sent = self.unmaps_sent.map(|sent| sent + 1);
        self.repeat_at =
            cx.now + if self.unmaps_sent.is_some() { UNMAP_INTERVAL } else { MAP_INTERVAL };
    }

    /// Starts to take the call off the bearer.
    fn unmap(&mut self, cx: &mut Context<'_, impl Output>) {
        if self.unmaps_sent.is_none() {
            self.unmaps_sent = Some(0);
            self.send_map_or_unmap(cx);
        }
    }
}

/// All of one call's subchannels.
#[derive(Debug, Default)]
pub(super) struct Subchannels(Vec<Subchannel>);

impl Subchannels {
    /// Makes the subchannels match `routes`: maps new ones, updates known ones, and unmaps the
    /// rest.
    pub(super) fn configure(
        &mut self,
        routes: Vec<SubchannelRoute>,
        is_video: bool,
        cx: &mut Context<'_, impl Output>,
    ) {
        self.0.retain_mut(|old| {
            if routes.iter().any(|route| old.is_at(route)) {
                return true;
            }
            // A subchannel whose port is reused ends without Unmap. That would undo the new Map,
            // and the packets of two encoders would be mixed.
            let superseded = routes.iter().any(|route| old.shares_a_port(route));
            if superseded {
                old.close_block(cx)
            } else {
                old.unmap(cx)
            }
            !superseded
        });
        for route in routes {
            if let Some(known) = self.0.iter_mut().find(|subchannel| subchannel.is_at(&route)) {
                known.change(route, cx);
                continue;
            }
            let fec_sender = route.protection.map(FecSender::new);
            let former_groups = Vec::new();
            let srtcp = SubchannelSrtcp::new(&route);
            let new = Subchannel {
                route,
                converters: Default::default(),
                fec_sender,
                is_video,
                urgency: Urgency::Normal,
                srtcp,
                repeat_at: cx.now,
                unmaps_sent: None,
                former_groups,
            };
            self.0.push_mut(new).send_map_or_unmap(cx);
        }
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn send_media(
        &mut self,
        Media { packet, meta, urgency, .. }: &Media,
        cx: &mut Context<'_, impl Output>,
    ) {
        for subchannel in &mut self.0 {
            subchannel.urgency = *urgency;
            let track = meta.track();
            let format = subchannel.route.formats[track];
            if subchannel.converters[track].passes(packet, meta, format.as_ref()) {
                subchannel.send(MEDIA_FLOW, packet, cx);
                continue;
            }
            let mut converter = std::mem::take(&mut subchannel.converters[track]);
            let mut variant = std::mem::take(&mut cx.shared.scratch);
            let send = |variant: &mut Vec<u8>| subchannel.send(MEDIA_FLOW, variant, cx);
            if let Err(why) = converter.convert(packet, meta, format.as_ref(), &mut variant, send) {
                cx.shared.stats.count_drops(why, 1);
            }
            subchannel.converters[track] = converter;
            cx.shared.scratch = variant;
        }
    }

    /// Sends Taken or Idle. The burst before it is over, so its last FEC block is closed first.
    pub(super) fn announce(&mut self, message: &[u8], cx: &mut Context<'_, impl Output>) {
        for subchannel in &mut self.0 {
            subchannel.close_block(cx);
            let mut sealed = std::mem::take(&mut cx.shared.scratch);
            message.clone_into(&mut sealed);
            if cx.seal(subchannel.srtcp.floor.as_deref(), &mut sealed) {
                subchannel.send(FLOOR_FLOW, &sealed, cx);
            }
            cx.shared.scratch = sealed;
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let timers = |subchannel: &Subchannel| {
            [
                Some(subchannel.repeat_at),
                subchannel.fec_sender.as_ref().and_then(FecSender::deadline),
            ]
        };
        earliest(self.0.iter().flat_map(timers))
    }

    pub(super) fn expire(&mut self, cx: &mut Context<'_, impl Output>) {
        let now = cx.now;
        self.0.retain_mut(|subchannel| {
            if let Some(fec_sender) = &mut subchannel.fec_sender {
                let ended = fec_sender.expire(now, flow_sender(&subchannel.route, cx));
                subchannel.record_repair_delay(ended, cx);
            }
            if subchannel.repeat_at <= now {
                subchannel.send_map_or_unmap(cx);
            }
            subchannel.unmaps_sent < Some(UNMAP_SENDS)
        });
    }

    /// Ends all subchannels because the call is over. Unmap is sent only once.
    pub(super) fn release(&mut self, cx: &mut Context<'_, impl Output>) {
        for mut subchannel in self.0.drain(..) {
            subchannel.close_block(cx);
            subchannel.unmap(cx);
        }
    }
}
