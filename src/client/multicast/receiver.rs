//! Packets, events and time go in. Each leg's packets, and reports for the router, come out.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Instant;

use bytes::Bytes;
use mcx_control::model::ListeningStatus;
use mcx_control::model::Service;
use mcx_control::{Event, GroupId, Tmgi};
use mcx_dataplane::LegId;
use mcx_dataplane::wire::{Content, Ssrc, classify_protected, floor, mbms};

use super::Reception;
use super::bearer::{Bearer, QUIET, Report};
use super::sieve::Sieve;

/// Further bearers are not followed, and their calls come by unicast.
const MOST_BEARERS: usize = 64;
/// How many legs are remembered to have ended.
const MOST_ENDED: usize = 64;

#[derive(Debug, PartialEq)]
pub(in crate::client) enum Output {
    /// RTP, Taken or Idle, as if it had come by unicast.
    Packet(LegId, Bytes),
    Reception(Tmgi, Reception),
}

/// A request to the router.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Question {
    Report(Tmgi, Report),
    /// Has this leg been put on a bearer? A client that is out of reach misses the Map too, and
    /// could not tell that from a call in which nobody talks.
    Path(LegId),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Answer {
    /// With `None` if it failed.
    Report(Tmgi, Option<ListeningStatus>),
    Path {
        leg: LegId,
        on_bearer: bool,
    },
}

#[derive(Debug)]
struct Leg {
    group: GroupId,
    sieve: Sieve,
    /// When its path was last known.
    checked: Instant,
}

/// It lasts as long as one connection, so after a reconnection all starts afresh.
#[derive(Debug)]
pub(in crate::client) struct Receiver {
    ssrc: Ssrc,
    /// That of the RTP that was last sent, which ought to be the same.
    voice: Ssrc,
    started: bool,
    wanted: bool,
    bearers: BTreeMap<Tmgi, Bearer>,
    legs: BTreeMap<LegId, Leg>,
    /// The end of a leg may overtake the reply to its join.
    ended: VecDeque<LegId>,
}

fn groups(legs: &BTreeMap<LegId, Leg>) -> Vec<&str> {
    legs.values().map(|leg| leg.group.as_str()).collect()
}

impl Receiver {
    pub(in crate::client) fn new(ssrc: Ssrc) -> Self {
        let (bearers, legs, ended) = Default::default();
        Self { ssrc, voice: ssrc, started: false, wanted: true, bearers, legs, ended }
    }

    /// Until now it has only taken note of announcements and legs. False if it had started before.
    pub(super) fn start(&mut self) -> bool {
        !std::mem::replace(&mut self.started, true)
    }

    pub(super) fn want(&mut self, wanted: bool) {
        self.wanted = wanted;
    }

    pub(super) fn notice_suspension(&mut self, which: Option<Tmgi>, suspended: bool) {
        let named = self.bearers.iter_mut().filter(|(tmgi, _)| which.is_none_or(|it| it == **tmgi));
        named.for_each(|(_, bearer)| bearer.noticed = Some(suspended));
    }

    pub(in crate::client) fn joined(&mut self, now: Instant, leg: LegId, group: GroupId) {
        if !self.ended.contains(&leg) {
            self.legs.insert(leg, Leg { group, sieve: Sieve::default(), checked: now });
        }
    }

    pub(in crate::client) fn released(&mut self, leg: LegId) {
        if let Some(leg) = self.legs.get_mut(&leg) {
            leg.sieve.released();
        }
    }

    pub(in crate::client) fn sent(&mut self, rtp: &[u8]) {
        if let Content::Rtp { ssrc } = classify_protected(rtp) {
            self.voice = ssrc;
        }
    }

    pub(in crate::client) fn on_event(&mut self, now: Instant, event: &Event) {
        match event {
            // It has no keys, and follows only speech.
            Event::BearerAnnounced(it) if it.keyed || it.service != Service::Ptt => {
                self.bearers.entry(it.tmgi).and_modify(Bearer::withdraw);
                self.bearers.retain(|_, bearer| !bearer.is_gone());
            }
            Event::BearerAnnounced(it)
                if it.address.is_multicast()
                    && (self.bearers.len() < MOST_BEARERS
                        || self.bearers.contains_key(&it.tmgi)) =>
            {
                let bearer = self.bearers.entry(it.tmgi);
                bearer.or_insert_with(|| Bearer::new(now, it)).announce(now, it);
            }
            Event::BearerWithdrawn { tmgi, .. } => {
                self.bearers.entry(*tmgi).and_modify(Bearer::withdraw);
                self.bearers.retain(|_, bearer| !bearer.is_gone());
            }
            Event::BearerSuspension { tmgi, suspended, .. } => {
                self.bearers.entry(*tmgi).and_modify(|it| it.suspend(now, *suspended));
            }
            Event::SuspensionReporting { tmgi, report, .. } => {
                self.bearers.entry(*tmgi).and_modify(|it| it.reports_suspension = *report);
            }
            Event::LegEnded { leg, .. } if self.legs.remove(leg).is_none() => {
                self.ended.truncate(MOST_ENDED - 1);
                self.ended.push_front(*leg);
            }
            _ => {}
        }
    }

    /// Whether a packet that came by unicast is news.
    pub(in crate::client) fn admits(&mut self, now: Instant, leg: LegId, packet: &[u8]) -> bool {
        let Some(Leg { sieve, .. }) = self.legs.get_mut(&leg).filter(|_| self.started) else {
            return true;
        };
        match classify_protected(packet) {
            Content::Rtp { .. } => sieve.passes_media(now, packet),
            _ => {
                let messages = floor::messages(packet).flatten();
                messages.filter(|message| sieve.passes_unicast(now, message)).count() > 0
            }
        }
    }

    /// Takes a packet that was sent to a multicast group. True if other ports may be needed now.
    pub(super) fn on_packet(
        &mut self,
        now: Instant,
        to: SocketAddr,
        packet: &[u8],
        out: &mut Vec<Output>,
    ) -> bool {
        let mut retune = false;
        let on_group = |it: &&mut Bearer| it.is_open() && it.general.ip() == to.ip();
        for bearer in self.bearers.values_mut().filter(on_group) {
            if bearer.general.port() == to.port() {
                let before = bearer.addresses(true, &groups(&self.legs));
                bearer.on_general(now, packet);
                retune |= before != bearer.addresses(true, &groups(&self.legs));
                continue;
            }
            let mut heard = false;
            for subchannel in &mut bearer.subchannels {
                if !subchannel.all_ports().contains(&to.port())
                    || !self.legs.values().any(|leg| subchannel.carries(leg.group.as_str()))
                {
                    continue;
                }
                heard = true;
                let arrived = (to.port(), packet);
                for packet in subchannel.decode(now, arrived, &bearer.coding, &mut bearer.loss) {
                    unmapped(&packet).for_each(|group| subchannel.unmap(now, group));
                    let packet = Bytes::from(packet);
                    for (id, leg) in &mut self.legs {
                        if subchannel.carries(leg.group.as_str())
                            && is_news(now, &packet, &mut leg.sieve, [self.ssrc, self.voice])
                        {
                            out.push(Output::Packet(*id, packet.clone()));
                        }
                    }
                }
            }
            if heard {
                bearer.hear(now);
            }
        }
        retune
    }

    /// The groups and ports to receive on. Open them before each [`Self::on_time`].
    pub(super) fn addresses(&self) -> BTreeSet<SocketAddr> {
        let groups = groups(&self.legs);
        self.bearers.values().flat_map(|it| it.addresses(self.wanted, &groups)).collect()
    }

    /// `fault` tells why a port could not be opened.
    pub(super) fn on_time(
        &mut self,
        now: Instant,
        fault: impl Fn(SocketAddr) -> Option<String>,
        out: &mut Vec<Output>,
    ) {
        let groups = groups(&self.legs);
        for (tmgi, bearer) in &mut self.bearers {
            let fault = bearer.addresses(self.wanted, &groups).into_iter().find_map(&fault);
            let change = bearer.on_time(now, self.wanted, &groups, fault);
            out.extend(change.map(|change| Output::Reception(*tmgi, change)));
        }
        self.bearers.retain(|_, bearer| !bearer.is_gone());
    }

    /// What to ask the router next. Its [`Answer`] must come before the next question.
    pub(super) fn question(&mut self, now: Instant) -> Option<Question> {
        let report = |(tmgi, bearer): (&Tmgi, &mut Bearer)| {
            bearer.report(now).map(|report| Question::Report(*tmgi, report))
        };
        self.bearers.iter_mut().find_map(report).or_else(|| {
            self.bearers.values().find(|bearer| bearer.is_silent(now))?;
            let (id, leg) = self.legs.iter_mut().find(|(_, leg)| {
                now >= leg.checked + QUIET
                    && !self.bearers.values().any(|bearer| bearer.maps(leg.group.as_str()))
            })?;
            leg.checked = now;
            Some(Question::Path(*id))
        })
    }

    pub(super) fn on_answer(&mut self, now: Instant, answer: Answer, out: &mut Vec<Output>) {
        match answer {
            Answer::Report(tmgi, status) => {
                let change = self.bearers.get_mut(&tmgi).and_then(|it| it.on_answer(now, status));
                out.extend(change.map(|change| Output::Reception(tmgi, change)));
            }
            Answer::Path { leg, on_bearer } => {
                let Some(leg) = self.legs.get(&leg).filter(|_| on_bearer) else { return };
                if !self.bearers.values().any(|bearer| bearer.maps(leg.group.as_str())) {
                    let silent = self.bearers.iter_mut().filter(|(_, it)| it.is_silent(now));
                    out.extend(silent.map(|(tmgi, it)| Output::Reception(*tmgi, it.give_up())));
                }
            }
        }
    }
}

/// The groups that a packet unmaps.
fn unmapped(packet: &[u8]) -> impl Iterator<Item = &str> {
    let unmaps = mbms::messages(packet).flatten();
    let unmaps = unmaps.filter(|message| message.kind == mbms::Kind::UnmapGroupToBearer);
    unmaps.flat_map(|message| message.fields()).filter_map(|field| match field {
        mbms::Field::GroupId(group) => Some(group),
        _ => None,
    })
}

/// One copy serves all, so a talker is sent their own voice too.
fn is_news(now: Instant, packet: &[u8], sieve: &mut Sieve, own: [Ssrc; 2]) -> bool {
    match classify_protected(packet) {
        Content::Rtp { ssrc } => !own.contains(&ssrc) && sieve.passes_media(now, packet),
        Content::App => {
            let mut messages = floor::messages(packet).flatten().peekable();
            messages.peek().is_some() && messages.all(|it| sieve.passes_multicast(now, &it, own[0]))
        }
        _ => false,
    }
}
