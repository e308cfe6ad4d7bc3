//! Decides which calls one bearer carries, on which ports, and from when without unicast.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;

use super::carriers::{Carrier, call_of};
use super::ports::Claims;
use super::{LiveCall, Priority};
use crate::facts::{Facts, all_keys};
use crate::ids::{GroupId, Timestamp, Tmgi};
use crate::model::{Bearer, Mapping, Ports, Target};

/// Make before break: unicast goes on until Map Group To Bearer has been sent twice.
const OVERLAP: Duration = Duration::from_millis(600);
/// How long a call stays on a bearer with fewer than half the listeners that got it there.
const HOLD: Duration = Duration::from_secs(5);
/// How long ports stay unused after a call has left them, while Unmap is still repeated.
const REST: Duration = Duration::from_secs(1);
/// The most merged groups that one subchannel maps. The legs of any others stay on unicast.
const MOST_MERGED: usize = 256;

/// A call's place on a bearer.
#[derive(Clone, Debug)]
pub(super) struct Seat {
    address: IpAddr,
    pub(super) ports: Ports,
    pub(super) pinned: bool,
    /// The groups that are mapped, each with the end of its overlap while that lasts.
    pub(super) groups: BTreeMap<GroupId, Option<Timestamp>>,
    /// Whether the media, and then whether the floor messages, end in a FEC payload ID.
    framing: Option<bool>,
    held_until: Option<Timestamp>,
}

impl Seat {
    pub(super) fn place(&self) -> (IpAddr, Ports) {
        (self.address, self.ports)
    }

    pub(super) fn view(&self, tmgi: Tmgi, group: &GroupId) -> Mapping {
        Mapping { tmgi, group: group.clone(), ports: self.ports, pinned: self.pinned }
    }
}

pub(super) struct Choice<'a> {
    pub(super) now: Timestamp,
    pub(super) facts: &'a Facts,
    pub(super) calls: &'a HashMap<Target, LiveCall>,
    pub(super) tmgi: Tmgi,
    pub(super) carrier: &'a mut Carrier,
    pub(super) claims: &'a mut Claims,
    pub(super) alarms: &'a mut BTreeSet<(Timestamp, IpAddr)>,
}

impl<'a> Choice<'a> {
    pub(super) fn make(mut self) {
        let seated = Vec::from_iter(self.carrier.seats.keys().cloned());
        let Some(bearer) = self.facts.usable(&self.tmgi) else {
            return seated.iter().for_each(|group| self.unseat(group));
        };
        let free = self.facts.free_ports(&bearer);
        for group in &seated {
            if !self.stays(&bearer, &free, group) {
                self.unseat(group);
            }
        }
        self.seat_pinned(&bearer);
        self.seat_wanted(&bearer, &free);
        for group in Vec::from_iter(self.carrier.seats.keys().cloned()) {
            self.map_groups(&bearer, &group);
        }
        let seats = self.carrier.seats.values();
        let timers = seats.flat_map(|seat| seat.groups.values().chain([&seat.held_until]));
        self.alarms.extend(timers.flatten().min().map(|at| (*at, bearer.address)));
    }

    fn call(&self, group: &GroupId) -> Option<&'a LiveCall> {
        self.calls
            .get(&call_of(self.facts, &self.tmgi, group)?)
            .filter(|call| !call.legs.is_empty())
    }

    /// A call that has long been silent gives way to any other.
    fn rank(&self, group: &GroupId) -> Option<(bool, Priority)> {
        self.call(group).map(|call| (!call.dormant, call.priority()))
    }

    fn listeners(&self, group: &GroupId) -> usize {
        self.carrier.heard.get(group).map_or(0, BTreeSet::len)
    }

    fn stays(&mut self, bearer: &Bearer, free: &[Ports], group: &GroupId) -> bool {
        let (listeners, enough) = (self.listeners(group), usize::from(bearer.min_listeners));
        let (live, pin) = (self.call(group).is_some(), self.facts.pins.get(&self.tmgi, group));
        let Some(seat) = self.carrier.seats.get_mut(group) else { return false };
        let few = pin.is_none() && 2 * listeners < enough;
        seat.held_until = few.then(|| seat.held_until.unwrap_or(self.now.after(HOLD)));
        let was_pinned = std::mem::replace(&mut seat.pinned, pin.is_some());
        let earned = match was_pinned {
            true => listeners >= enough,
            false => seat.held_until.is_none_or(|at| at > self.now),
        };
        let chosen = || earned && enough > 0 && free.contains(&seat.ports);
        live && seat.address == bearer.address && pin.map_or_else(chosen, |it| *it == seat.ports)
    }

    fn seat(&mut self, bearer: &Bearer, group: &GroupId, ports: Ports, pinned: bool) {
        let (address, groups) = (bearer.address, BTreeMap::new());
        self.claims.put(address, ports, (self.tmgi, group), None);
        let seat = Seat { address, ports, pinned, groups, framing: None, held_until: None };
        self.carrier.seats.insert(group.clone(), seat);
    }

    fn unseat(&mut self, group: &GroupId) {
        if let Some(Seat { address, ports, .. }) = self.carrier.seats.remove(group) {
            let rested = self.now.after(REST);
            self.claims.put(address, ports, (self.tmgi, group), Some(rested));
            self.alarms.insert((rested, address));
        }
    }

    /// A pin whose ports another call has just had waits on unicast until they have rested.
    fn seat_pinned(&mut self, bearer: &Bearer) {
        let (facts, tmgi) = (self.facts, self.tmgi);
        for (group, &ports) in facts.pins.rows.range(&tmgi, all_keys()) {
            let waits = !self.carrier.seats.contains_key(group) && self.call(group).is_some();
            if waits && self.claims.allow(bearer.address, ports, (tmgi, group)) {
                self.seat(bearer, group, ports, true);
            }
        }
    }

    fn seat_wanted(&mut self, bearer: &Bearer, free: &[Ports]) {
        let (pins, enough) = (&self.facts.pins, usize::from(bearer.min_listeners));
        let room = usize::from(bearer.capacity).saturating_sub(pins.rows.count(&self.tmgi));
        while let Some((_, group)) = self.lowest_beyond(room) {
            self.unseat(&group);
        }
        let Carrier { heard, seats } = &*self.carrier;
        let wants = |group: &&GroupId| {
            let unseated = !seats.contains_key(group) && !pins.has(&self.tmgi, group);
            unseated && room > 0 && (1..=self.listeners(group)).contains(&enough)
        };
        let order = |it: &GroupId| (Reverse((self.rank(it), self.listeners(it))), it.clone());
        for (Reverse((rank, _)), group) in
            BTreeSet::from_iter(heard.keys().filter(wants).map(order))
        {
            let unused = |it: &&Ports| self.claims.allow(bearer.address, **it, (self.tmgi, &group));
            let Some(&ports) = free.iter().find(unused) else { continue };
            match self.lowest_beyond(room - 1) {
                Some((lowest, _)) if lowest >= rank => break,
                Some((_, lower)) => self.unseat(&lower),
                None => {}
            }
            self.seat(bearer, &group, ports, false);
        }
    }

    /// The first to go, if the router has chosen more calls than `room`.
    fn lowest_beyond(&self, room: usize) -> Option<(Option<(bool, Priority)>, GroupId)> {
        let chosen = || self.carrier.seats.iter().filter(|(_, seat)| !seat.pinned);
        chosen().nth(room)?;
        chosen().map(|(group, _)| (self.rank(group), group.clone())).min()
    }

    /// Maps the call's group and those whose legs are merged into it, but no others: they may be
    /// mapped to calls of their own.
    fn map_groups(&mut self, bearer: &Bearer, own: &GroupId) {
        let (Some(call), listeners) = (self.call(own), self.listeners(own)) else { return };
        let Some(seat) = self.carrier.seats.get_mut(own) else { return };
        let (mut known, framing) =
            (std::mem::take(&mut seat.groups), bearer.fec.map(|it| it.floor));
        if std::mem::replace(&mut seat.framing, framing) != framing {
            known.clear();
        }
        // A pin's ports are in the announcement, so only a burst that is under way needs overlap.
        let ready = seat.pinned && (call.talkers.is_empty() || listeners == 0);
        for group in [own].into_iter().chain(call.merged.keys().take(MOST_MERGED)) {
            let fresh = (!ready || group != own).then(|| self.now.after(OVERLAP));
            let overlap = known.get(group).copied().unwrap_or(fresh).filter(|at| *at > self.now);
            seat.groups.insert(group.clone(), overlap);
        }
    }
}
