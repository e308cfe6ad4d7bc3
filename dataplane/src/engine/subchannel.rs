//! A call on multicast bearers: one copy of its media, and the messages of TS 24.380 clause 10
//! that tell clients where to find it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::outbox::Media;
use super::protector::{FLOOR_FLOW, MEDIA_FLOW, Protector};
use super::{Context, Destination, Output, Path, Port};
use crate::bearer::{Exit, SubchannelPorts, SubchannelRoute};
use crate::floor::Urgency;
use crate::format::Conversion;
use crate::route::Flow;
use crate::srtcp;
use crate::stats::{DropReason, Latency};
use crate::time::{Time, earliest};
use crate::wire::mbms::{self, Field, Kind, Stream};

/// T16.
const MAP_REPEAT: Duration = Duration::from_millis(500);
/// T17 and C17.
const UNMAP_REPEAT: Duration = Duration::from_millis(200);
const UNMAP_SENDS: u8 = 3;

#[derive(Debug)]
struct Subchannel {
    route: SubchannelRoute,
    protector: Option<Protector>,
    is_video: bool,
    /// Of the latest media.
    urgency: Urgency,
    /// For Map and Unmap, and for floor messages.
    srtcp: [Option<Box<srtcp::Context>>; 2],
    /// When Map, or Unmap, is next sent.
    repeat_at: Time,
    /// How often Unmap has been sent, once the call is leaving.
    unmaps: Option<u8>,
    /// Merged groups that have left a call which goes on, and how many Unmaps each is still owed.
    former: Vec<(Arc<str>, u8)>,
}

fn emit(route: &SubchannelRoute, port: u16, payload: &[u8], cx: &mut Context<'_, impl Output>) {
    let Exit::Tunnel(source, bmsc) = route.downlink.exit else {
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

/// Sends what an encoder puts out, each flow to its port.
fn by_flow(
    route: &SubchannelRoute,
    cx: &mut Context<'_, impl Output>,
) -> impl FnMut(Option<u8>, &[u8]) {
    let SubchannelPorts { media, floor, repair } = route.ports;
    move |flow, packet| {
        let port = flow.map_or(repair, |flow| if flow == FLOOR_FLOW { floor } else { media });
        cx.shared.stats.multicast += 1;
        emit(route, port, packet, cx);
    }
}

fn contexts(route: &SubchannelRoute) -> [Option<Box<srtcp::Context>>; 2] {
    [&route.control_key, &route.floor_key]
        .map(|key| key.clone().map(|it| srtcp::Context::new(it).into()))
}

impl Subchannel {
    fn is_at(&self, route: &SubchannelRoute) -> bool {
        let place = |it: &SubchannelRoute| (it.tmgi, it.downlink.address, it.ports);
        place(&self.route) == place(route)
    }

    fn shares_a_port(&self, route: &SubchannelRoute) -> bool {
        let all = |SubchannelPorts { media, floor, repair }| [media, floor, repair];
        self.route.downlink.address == route.downlink.address
            && all(self.route.ports).iter().any(|port| all(route.ports).contains(port))
    }

    fn change(&mut self, route: SubchannelRoute, cx: &mut Context<'_, impl Output>) {
        match (&mut self.protector, route.protection) {
            (Some(protector), Some(wanted)) => {
                let ended = protector.change(wanted, by_flow(&self.route, cx));
                self.time_repair(ended, cx);
            }
            (_, wanted) => {
                self.close_block(cx);
                self.protector = wanted.map(Protector::new);
            }
        }
        let is_news = self.unmaps.take().is_some()
            || (&route.groups, &route.downlink) != (&self.route.groups, &self.route.downlink);
        self.former.extend(self.route.groups.drain(..).map(|group| (group, UNMAP_SENDS)));
        self.former.retain(|(group, _)| !route.groups.contains(group));
        (self.srtcp, self.route) = (contexts(&route), route);
        if is_news {
            self.signal(cx);
        }
    }

    /// Media goes on until the second Unmap, by when every listener is back on unicast.
    fn send(&mut self, flow: u8, packet: &[u8], cx: &mut Context<'_, impl Output>) {
        let now = cx.now;
        match self.protector.as_mut().filter(|it| flow == MEDIA_FLOW || it.protection.floor) {
            _ if self.unmaps > Some(1) => {}
            Some(protector) => {
                let ended = protector.push(now, flow, packet, by_flow(&self.route, cx));
                self.time_repair(ended, cx);
            }
            None => by_flow(&self.route, cx)(Some(flow), packet),
        }
    }

    fn close_block(&mut self, cx: &mut Context<'_, impl Output>) {
        let ended = self.protector.as_mut().and_then(|it| it.close(by_flow(&self.route, cx)));
        self.time_repair(ended, cx);
    }

    /// Records the delay of a block whose repair packets have just left, if there is one.
    fn time_repair(&self, opened: Option<Time>, cx: &mut Context<'_, impl Output>) {
        if let Some(opened) = opened {
            cx.shared.stats.record(Latency::FecRepair, self.urgency, cx.out.now().since(opened));
        }
    }

    /// Sends Map or Unmap for each group, and starts the timer of the next.
    fn signal(&mut self, cx: &mut Context<'_, impl Output>) {
        let (route, ssrc) = (&self.route, cx.shared.ssrc);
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
            mbms::encode(&mut message, kind, ssrc, fields.iter().copied());
            if self.is_video {
                mbms::name_for_video(&mut message);
            }
            if cx.seal(self.srtcp[0].as_deref(), &mut message) {
                emit(route, port, &message, cx);
            }
        };
        self.former.retain_mut(|(group, owed)| {
            send(Kind::UnmapGroupToBearer, floor, &[Field::GroupId(group)]);
            *owed -= 1;
            *owed > 0
        });
        for (nth, group) in route.groups.iter().map(|id| Field::GroupId(id)).enumerate() {
            if self.unmaps.is_some() {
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
        self.unmaps = self.unmaps.map(|sent| sent + 1);
        self.repeat_at = cx.now + self.unmaps.map_or(MAP_REPEAT, |_| UNMAP_REPEAT);
    }

    fn unmap(&mut self, cx: &mut Context<'_, impl Output>) {
        if self.unmaps.is_none() {
            self.unmaps = Some(0);
            self.signal(cx);
        }
    }
}

/// All of one call's subchannels.
#[derive(Debug, Default)]
pub(super) struct Subchannels(Vec<Subchannel>);

impl Subchannels {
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
            // On the same ports, Unmap would undo the new Map, and two encoders would be mixed.
            let superseded = routes.iter().any(|route| old.shares_a_port(route));
            if superseded {
                old.close_block(cx)
            } else {
                old.unmap(cx)
            }
            !superseded
        });
        for route in routes {
            if let Some(known) = self.0.iter_mut().find(|it| it.is_at(&route)) {
                known.change(route, cx);
                continue;
            }
            let (protector, former) = (route.protection.map(Protector::new), Vec::new());
            let srtcp = contexts(&route);
            let new = Subchannel {
                route,
                protector,
                is_video,
                urgency: Urgency::Normal,
                srtcp,
                repeat_at: cx.now,
                unmaps: None,
                former,
            };
            self.0.push_mut(new).signal(cx);
        }
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn send_media(
        &mut self,
        Media { packet, about, urgency, .. }: &Media,
        cx: &mut Context<'_, impl Output>,
    ) {
        for subchannel in &mut self.0 {
            subchannel.urgency = *urgency;
            let conversion =
                Conversion::of(packet, about.format, subchannel.route.formats[about.track()]);
            if conversion == Conversion::Same {
                subchannel.send(MEDIA_FLOW, packet, cx);
                continue;
            }
            let mut variant = std::mem::take(&mut cx.shared.scratch);
            match conversion.apply(packet, &mut variant) {
                Some(()) => subchannel.send(MEDIA_FLOW, &variant, cx),
                None => cx.shared.stats.count_drops(DropReason::Unconvertible, 1),
            }
            cx.shared.scratch = variant;
        }
    }

    /// Sends Taken or Idle. The burst before it is over, so its last block need not wait.
    pub(super) fn announce(&mut self, message: &[u8], cx: &mut Context<'_, impl Output>) {
        for subchannel in &mut self.0 {
            subchannel.close_block(cx);
            let mut sealed = std::mem::take(&mut cx.shared.scratch);
            message.clone_into(&mut sealed);
            if cx.seal(subchannel.srtcp[1].as_deref(), &mut sealed) {
                subchannel.send(FLOOR_FLOW, &sealed, cx);
            }
            cx.shared.scratch = sealed;
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let timers = |it: &Subchannel| {
            [Some(it.repeat_at), it.protector.as_ref().and_then(Protector::deadline)]
        };
        earliest(self.0.iter().flat_map(timers))
    }

    pub(super) fn expire(&mut self, cx: &mut Context<'_, impl Output>) {
        let now = cx.now;
        self.0.retain_mut(|subchannel| {
            if let Some(protector) = &mut subchannel.protector {
                let ended = protector.expire(now, by_flow(&subchannel.route, cx));
                subchannel.time_repair(ended, cx);
            }
            if subchannel.repeat_at <= now {
                subchannel.signal(cx);
            }
            subchannel.unmaps < Some(UNMAP_SENDS)
        });
    }

    /// The call is over, and Unmap is sent once.
    pub(super) fn release(&mut self, cx: &mut Context<'_, impl Output>) {
        for mut subchannel in self.0.drain(..) {
            subchannel.close_block(cx);
            subchannel.unmap(cx);
        }
    }
}
