//! Which calls the bearers carry.
//!
//! Unlike the other routes this has a memory, so that calls do not flap between unicast and
//! multicast. It is not stored: after a restart the calls are mapped anew.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use foldhash::HashMap;
use mcx_dataplane::wire::mbms;
use mcx_dataplane::{LegId, SubchannelRoute};

use super::{LiveCall, Priority};
use crate::config::Config;
use crate::event::{Event, Notice};
use crate::facts::{Facts, all_keys};
use crate::ids::{GroupId, Timestamp, Tmgi};
use crate::model::{Bearer, FecBy, Mapping, Ports, Service, Target};

/// Make before break: unicast goes on until Map Group To Bearer has been sent twice.
const OVERLAP: Duration = Duration::from_millis(600);
/// How long a call stays on a bearer with fewer than half the listeners that got it there.
const HOLD: Duration = Duration::from_secs(5);
/// How long ports stay unused after a call has left them, while Unmap is still repeated.
const REST: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq)]
struct Seat {
    ports: Ports,
    pinned: bool,
    overlap_until: Option<Timestamp>,
    held_until: Option<Timestamp>,
}

#[derive(Debug, Default)]
struct Carrier {
    /// The legs that hear it, by the group of their call.
    heard: HashMap<GroupId, BTreeSet<LegId>>,
    seats: BTreeMap<GroupId, Seat>,
    /// By media port.
    resting: BTreeMap<u16, Timestamp>,
}

#[derive(Debug, Default)]
pub(crate) struct Carriers {
    carriers: BTreeMap<Tmgi, Carrier>,
    /// The bearers that carry each group, or that one of its legs hears.
    concerned: HashMap<GroupId, BTreeSet<Tmgi>>,
    alarms: BTreeSet<(Timestamp, Tmgi)>,
}

/// Only speech is carried on bearers.
pub(super) fn carried_group(call: &Target) -> Option<&GroupId> {
    call.group().filter(|_| call.service() == Service::Ptt)
}

pub(super) fn call_of(group: &GroupId) -> Target {
    Target::Group(group.clone(), Service::Ptt)
}

impl Carriers {
    pub(super) fn mark(&mut self, tmgi: Tmgi, group: &GroupId, leg: LegId, hears: bool) {
        let legs = self.carriers.entry(tmgi).or_default().heard.entry(group.clone()).or_default();
        if hears {
            legs.insert(leg)
        } else {
            legs.remove(&leg)
        };
        self.concerned.entry(group.clone()).or_default().insert(tmgi);
    }

    pub(super) fn concerning(&self, group: &GroupId) -> impl Iterator<Item = Tmgi> {
        self.concerned.get(group).into_iter().flatten().copied()
    }

    pub(super) fn hearers(&self, tmgi: &Tmgi, group: &GroupId) -> impl Iterator<Item = LegId> {
        self.carriers.get(tmgi).and_then(|it| it.heard.get(group)).into_iter().flatten().copied()
    }

    /// Whether those who hear a bearer can do without unicast for a group's call.
    pub(super) fn serves(&self, facts: &Facts, tmgi: &Tmgi, group: &GroupId) -> bool {
        let seat = self.carriers.get(tmgi).and_then(|it| it.seats.get(group));
        seat.is_some_and(|seat| seat.overlap_until.is_none()) && !facts.suspensions.has(tmgi)
    }

    /// Whether a call has or has just had these ports on a bearer's multicast group.
    pub(crate) fn uses(&self, facts: &Facts, bearer: &Bearer, ports: Ports) -> bool {
        facts.sharing(bearer).filter_map(|tmgi| self.carriers.get(tmgi)).any(|carrier| {
            let taken = carrier.seats.values().map(|seat| seat.ports.media_port);
            taken
                .chain(carrier.resting.keys().copied())
                .any(|port| port.abs_diff(ports.media_port) < 3)
        })
    }

    /// The mappings that the router chose.
    pub(crate) fn chosen(&self, tmgi: &Tmgi) -> impl Iterator<Item = Mapping> {
        let seats = self.carriers.get(tmgi).into_iter().flat_map(|it| &it.seats);
        seats.filter(|(_, seat)| !seat.pinned).map(|(group, seat)| seat.view(*tmgi, group))
    }

    pub(crate) fn deadline(&self) -> Option<Timestamp> {
        self.alarms.first().map(|(at, _)| *at)
    }

    pub(super) fn due(&mut self, now: Timestamp) -> impl Iterator<Item = Tmgi> {
        std::iter::from_fn(move || {
            self.deadline().filter(|at| *at <= now)?;
            self.alarms.pop_first().map(|(_, tmgi)| tmgi)
        })
    }

    pub(super) fn subchannels(
        &self,
        config: &Config,
        facts: &Facts,
        group: &GroupId,
    ) -> Vec<SubchannelRoute> {
        let route = |tmgi: Tmgi| {
            let (seat, bearer) =
                (self.carriers.get(&tmgi)?.seats.get(group)?, facts.usable(&tmgi)?);
            let name = mbms::Tmgi::from_bytes(&tmgi.0)?;
            let mut route = SubchannelRoute::new(
                name,
                config.downlink(&bearer),
                bearer.port,
                seat.ports.into(),
            );
            route.groups = facts.mapped_with(group).into_iter().map(|group| group.0).collect();
            route.paging = facts.regroups.has(group);
            let own = bearer.fec.filter(|fec| fec.by == FecBy::Router);
            route.protection = own.and_then(|fec| fec.protection(facts.worst_loss(&tmgi)));
            Some(route)
        };
        self.concerning(group).filter_map(route).collect()
    }

    /// Decides anew what one bearer carries. Returns each group that it carries or did, and
    /// whether that group's listeners are served differently now.
    pub(super) fn choose(
        &mut self,
        now: Timestamp,
        facts: &Facts,
        calls: &HashMap<Target, LiveCall>,
        tmgi: Tmgi,
        notices: &mut Vec<Notice>,
    ) -> Vec<(GroupId, bool)> {
        let carrier = self.carriers.entry(tmgi).or_default();
        carrier.resting.retain(|_, until| *until > now);
        let before = carrier.seats.clone();
        match facts.usable(&tmgi) {
            Some(bearer) => Choice { now, facts, calls, tmgi, bearer: &bearer }.make(self),
            None => carrier.seats.clear(),
        }
        let carrier = self.carriers.entry(tmgi).or_default();
        let mut groups = Vec::new();
        for group in before.keys().chain(carrier.seats.keys()).collect::<BTreeSet<_>>() {
            let [was, is] = [&before, &carrier.seats].map(|seats| seats.get(group));
            if was.map(|seat| seat.ports) != is.map(|seat| seat.ports) {
                let left = was.map(|seat| Event::GroupUnmapped(seat.view(tmgi, group)));
                let events = left
                    .into_iter()
                    .chain(is.map(|seat| Event::GroupMapped(seat.view(tmgi, group))));
                notices.extend(events.map(|event| Notice { event, to: Vec::new() }));
                carrier.resting.extend(was.map(|seat| (seat.ports.media_port, now.after(REST))));
                self.concerned.entry(group.clone()).or_default().insert(tmgi);
            }
            let serving = |seat: Option<&Seat>| seat.is_some_and(|it| it.overlap_until.is_none());
            groups.push((group.clone(), serving(was) != serving(is)));
        }
        let timers = carrier.seats.values().flat_map(|seat| [seat.overlap_until, seat.held_until]);
        let next = timers.flatten().chain(carrier.resting.values().copied()).min();
        self.alarms.extend(next.map(|at| (at, tmgi)));
        groups
    }

    /// Forgets a group and a bearer once they have nothing to do with each other.
    pub(super) fn tidy(&mut self, group: &GroupId) {
        let Some(bearers) = self.concerned.get_mut(group) else { return };
        bearers.retain(|tmgi| {
            self.carriers.get_mut(tmgi).is_some_and(|carrier| {
                if carrier.heard.get(group).is_some_and(BTreeSet::is_empty) {
                    carrier.heard.remove(group);
                }
                carrier.heard.contains_key(group) || carrier.seats.contains_key(group)
            })
        });
        if bearers.is_empty() {
            self.concerned.remove(group);
        }
    }

    pub(super) fn forget_if_unused(&mut self, tmgi: &Tmgi) {
        let unused =
            |it: &Carrier| it.heard.is_empty() && it.seats.is_empty() && it.resting.is_empty();
        if self.carriers.get(tmgi).is_some_and(unused) {
            self.carriers.remove(tmgi);
        }
    }
}

impl Seat {
    fn view(&self, tmgi: Tmgi, group: &GroupId) -> Mapping {
        Mapping { tmgi, group: group.clone(), ports: self.ports, pinned: self.pinned }
    }
}

/// One decision for one bearer.
struct Choice<'a> {
    now: Timestamp,
    facts: &'a Facts,
    calls: &'a HashMap<Target, LiveCall>,
    tmgi: Tmgi,
    bearer: &'a Bearer,
}

impl Choice<'_> {
    /// A call that has long been silent gives way to any other.
    fn rank(&self, group: &GroupId) -> Option<(bool, Priority)> {
        let call = self.calls.get(&call_of(group)).filter(|call| !call.legs.is_empty())?;
        Some((!call.dormant, call.priority()))
    }

    fn make(&self, all: &mut Carriers) {
        let (pins, free) = (&self.facts.pins, self.facts.free_ports(self.bearer));
        let enough = usize::from(self.bearer.min_listeners);
        let Carrier { heard, seats, .. } = all.carriers.entry(self.tmgi).or_default();
        let listeners = |group: &GroupId| heard.get(group).map_or(0, BTreeSet::len);
        seats.retain(|group, seat| {
            seat.overlap_until.take_if(|at| *at <= self.now);
            let few = 2 * listeners(group) < enough;
            seat.held_until = few.then(|| seat.held_until.unwrap_or(self.now.after(HOLD)));
            let chosen = !seat.pinned
                && enough > 0
                && !pins.has(&self.tmgi, group)
                && free.contains(&seat.ports);
            chosen && self.rank(group).is_some() && seat.held_until.is_none_or(|at| at > self.now)
        });
        let unseated =
            |group: &&GroupId| !seats.contains_key(group) && !pins.has(&self.tmgi, group);
        let wanting =
            heard.keys().filter(|group| enough > 0 && listeners(group) >= enough).filter(unseated);
        let mut wanting: Vec<_> =
            wanting.map(|it| (Reverse((self.rank(it), listeners(it))), it.clone())).collect();
        wanting.sort();

        let room = usize::from(self.bearer.capacity).saturating_sub(pins.rows.count(&self.tmgi));
        let lowest = |seats: &BTreeMap<GroupId, Seat>| {
            seats.keys().map(|it| (self.rank(it), it.clone())).min()
        };
        while let Some((_, group)) = lowest(seats).filter(|_| seats.len() > room) {
            seats.remove(&group);
        }
        let mut displaced = Vec::new();
        for (Reverse((rank, _)), group) in wanting {
            let unused =
                |it: &&Ports| !all.uses(self.facts, self.bearer, **it) && !displaced.contains(*it);
            let Some(&ports) = free.iter().find(unused) else { break };
            let seats = &mut all.carriers.entry(self.tmgi).or_default().seats;
            if seats.len() >= room {
                let Some((_, lower)) = lowest(seats).filter(|(lowest, _)| *lowest < rank) else {
                    break;
                };
                displaced.extend(seats.remove(&lower).map(|seat| seat.ports));
            }
            let overlap_until = Some(self.now.after(OVERLAP));
            seats.insert(group, Seat { ports, pinned: false, overlap_until, held_until: None });
        }
        // A pin's ports are in the announcement, so whoever listens to the bearer listens to them.
        let pinned =
            pins.rows.range(&self.tmgi, all_keys()).filter(|(group, _)| self.rank(group).is_some());
        let seat = |ports| Seat { ports, pinned: true, overlap_until: None, held_until: None };
        let seats = &mut all.carriers.entry(self.tmgi).or_default().seats;
        seats.extend(pinned.map(|(group, ports)| (group.clone(), seat(*ports))));
    }
}
