//! Which calls the bearers carry.
//!
//! Unlike the other routes this has a memory, so that calls do not flap between unicast and
//! multicast. It is not stored: after a restart the calls are mapped anew.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use foldhash::HashMap;
use mcx_dataplane::wire::mbms;
use mcx_dataplane::{LegId, SubchannelRoute, srtcp};

use super::choice::{Choice, Seat};
use super::ports::Claims;
use super::{Deriver, LiveCall, Plan};
use crate::event::{Event, Notice};
use crate::facts::Facts;
use crate::ids::{GroupId, Timestamp, Tmgi};
use crate::model::{FecBy, Key, Mapping, Service, Target};

#[derive(Debug, Default)]
pub(super) struct Carrier {
    /// The legs that hear it, by the group of their call.
    pub(super) heard: HashMap<GroupId, BTreeSet<LegId>>,
    pub(super) seats: BTreeMap<GroupId, Seat>,
}

#[derive(Debug, Default)]
pub(crate) struct Carriers {
    carriers: BTreeMap<Tmgi, Carrier>,
    /// The bearers that carry each group, or that one of its legs hears.
    concerned: HashMap<GroupId, BTreeSet<Tmgi>>,
    pub(crate) claims: Claims,
    /// By multicast group, since ports that one bearer frees may serve another.
    alarms: BTreeSet<(Timestamp, IpAddr)>,
}

/// A bearer carries one service, so to it a group names a call.
pub(super) fn call_of(facts: &Facts, tmgi: &Tmgi, group: &GroupId) -> Option<Target> {
    facts.bearers.get(tmgi).map(|bearer| Target::Group(group.clone(), bearer.service))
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

    /// Whether a leg that hears a bearer can do without unicast.
    pub(super) fn serves(&self, facts: &Facts, tmgi: &Tmgi, leg: &Plan) -> bool {
        let serves = |call: &GroupId| {
            let seat = self.carriers.get(tmgi).and_then(|it| it.seats.get(call));
            let joined = leg.merged_from.as_ref().unwrap_or(call);
            seat.is_some_and(|seat| seat.groups.get(joined) == Some(&None))
        };
        leg.call.group().is_some_and(serves) && !facts.suspensions.has(tmgi)
    }

    /// The mappings that the router chose.
    pub(crate) fn chosen(&self, tmgi: &Tmgi) -> impl Iterator<Item = Mapping> {
        let seats = self.carriers.get(tmgi).into_iter().flat_map(|it| &it.seats);
        seats.filter(|(_, seat)| !seat.pinned).map(|(group, seat)| seat.view(*tmgi, group))
    }

    pub(crate) fn deadline(&self) -> Option<Timestamp> {
        self.alarms.first().map(|(at, _)| *at)
    }

    /// The bearers whose timers have run out.
    pub(crate) fn due(&mut self, now: Timestamp, facts: &Facts) -> Vec<Tmgi> {
        let mut due = Vec::new();
        while self.deadline().is_some_and(|at| at <= now)
            && let Some((_, address)) = self.alarms.pop_first()
        {
            self.claims.expire(address, now);
            due.extend(facts.index.multicast_groups.of(&address));
        }
        due
    }

    pub(super) fn subchannels(
        &self,
        &Deriver { config, facts, .. }: &Deriver<'_>,
        group: &GroupId,
        service: Service,
        mut key: impl FnMut(&Key) -> srtcp::Key,
    ) -> Vec<SubchannelRoute> {
        let route = |tmgi: Tmgi| {
            let (seat, bearer) = (
                self.carriers.get(&tmgi)?.seats.get(group)?,
                facts.usable(&tmgi).filter(|it| it.service == service)?,
            );
            let name = mbms::Tmgi::from_bytes(&tmgi.0)?;
            let mut route = SubchannelRoute::new(
                name,
                config.downlink(&bearer),
                bearer.port,
                seat.ports.into(),
            );
            let merged = seat.groups.keys().filter(|it| *it != group);
            route.groups = [group].into_iter().chain(merged).map(|it| it.0.clone()).collect();
            route.paging = facts.regroups.has(group);
            let own = bearer.fec.filter(|fec| fec.by == FecBy::Router);
            route.protection = own.and_then(|fec| fec.protection(facts.worst_loss(&tmgi)));
            route.formats = bearer.formats().map(|format| format.map(|it| it.route()));
            if let Some(keys) = facts.bearer_keys.get(&tmgi) {
                [route.control_key, route.floor_key] =
                    [&keys.control, &keys.floor].map(|it| it.as_ref().map(&mut key));
            }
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
        let Self { carriers, concerned, claims, alarms } = self;
        let carrier = carriers.entry(tmgi).or_default();
        let before = carrier.seats.clone();
        Choice { now, facts, calls, tmgi, carrier, claims, alarms }.make();
        let mut groups = Vec::new();
        for group in before.keys().chain(carrier.seats.keys()).collect::<BTreeSet<_>>() {
            let [was, is] = [&before, &carrier.seats].map(|seats| seats.get(group));
            if was.map(Seat::place) != is.map(Seat::place) {
                let left = was.map(|seat| Event::GroupUnmapped(seat.view(tmgi, group)));
                let came = is.map(|seat| Event::GroupMapped(seat.view(tmgi, group)));
                let events = left.into_iter().chain(came);
                notices.extend(events.map(|event| Notice { event, to: Vec::new() }));
                concerned.entry(group.clone()).or_default().insert(tmgi);
            }
            groups.push((group.clone(), was.map(|it| &it.groups) != is.map(|it| &it.groups)));
        }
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
        let unused = |it: &Carrier| it.heard.is_empty() && it.seats.is_empty();
        if self.carriers.get(tmgi).is_some_and(unused) {
            self.carriers.remove(tmgi);
        }
    }
}
