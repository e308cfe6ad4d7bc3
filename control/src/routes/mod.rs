//! Keeps a copy of the data plane's routes, and produces the commands that keep them in line with
//! the facts.
//!
//! After each request, `dirty.rs` says which legs may be affected and `derive.rs` derives their
//! plans. [`Routes::update`] then compares the resulting routes with the previous ones.

mod allocation;
mod derive;
mod dirty;
mod formats;
mod mappings;
mod ports;
mod presentation;
mod recording;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use mcx_dataplane::srtcp::{self, Counter, Fingerprint};
use mcx_dataplane::{CallId, CallRoute, Command, LegId, LegRoute, Policy, Urgency, WorkerId};

pub(crate) use self::derive::{LegPlan, Priority, RouteDeriver, call_group};
pub(crate) use self::dirty::DirtyRoutes;
pub(crate) use self::formats::agreed_streams;
use self::formats::{FormatClass, FormatIndex};
use self::mappings::{BearerMappings, call_of};
use crate::config::Config;
use crate::effects::Effects;
use crate::facts::{Facts, ShardedMap};
use crate::ids::{GroupId, Timestamp, UserId};
use crate::model::{Key, Leg, PerStream, Service, Target};
use crate::slices::LEGS_PER_SLICE;

/// A leg as the data plane has it.
#[derive(Debug)]
pub(crate) struct LiveLeg {
    pub(crate) user: UserId,
    pub(crate) plan: LegPlan,
    route: LegRoute,
    format_classes: Vec<FormatClass>,
}

/// A user who holds a floor.
#[derive(Clone, Debug)]
pub(crate) struct Talker {
    pub(crate) leg: LegId,
    pub(crate) user: UserId,
    pub(crate) urgency: Urgency,
    /// A number that grows with each burst, to order the bursts of different calls.
    pub(crate) since: u64,
}

/// A call as the data plane has it, with the floor state that its worker has reported.
#[derive(Debug)]
pub(crate) struct LiveCall {
    pub(crate) id: CallId,
    pub(crate) worker: WorkerId,
    /// The route that was last sent to the data plane.
    route: Option<CallRoute>,
    pub(crate) legs: BTreeSet<(Priority, LegId)>,
    /// For each stream, the legs that name its format and are not discreet.
    pub(crate) legs_with_format: PerStream<BTreeSet<(Priority, LegId)>>,
    /// The legs whose codec parameters are known.
    pub(crate) format_index: FormatIndex,
    /// How many of the legs may not be pre-empted.
    protected_legs: usize,
    /// The priority under which the call is in [`Routes::preemptible_calls`], if it is there.
    preemptible_at: Option<Priority>,
    /// The legs whose users hear only their top call, and so depend on who talks here.
    pub(crate) top_only_legs: BTreeSet<LegId>,
    /// How many legs a regroup or a broadcast has drawn in from each other group.
    merged: BTreeMap<GroupId, usize>,
    /// The legs of users who are recorded.
    recorded: BTreeSet<(UserId, LegId)>,
    pub(crate) talkers: Vec<Talker>,
    pub(crate) queue: Vec<UserId>,
    /// Whether nobody has talked for T4.
    pub(crate) inactive: bool,
}

impl LiveCall {
    /// The highest communication priority among the call's legs.
    pub(crate) fn priority(&self) -> Priority {
        self.legs.last().map(|(priority, _)| *priority).unwrap_or_default()
    }

    pub(crate) fn urgency(&self) -> Urgency {
        let condition = self.route.as_ref().map(|route| route.floor.condition);
        condition.max(self.talkers.iter().map(|talker| talker.urgency).max()).unwrap_or_default()
    }

    fn policy(&self) -> Option<&Policy> {
        self.route.as_ref().map(|route| &route.floor)
    }
}

/// The live state that a request removed. Reverting the request needs it, since it cannot be
/// derived from the facts.
#[derive(Debug, Default)]
pub(crate) struct RouteUndo {
    pub(crate) ended: Vec<(Target, LiveCall)>,
    pub(crate) talkers: Option<(Target, Vec<Talker>)>,
}

#[derive(Debug, Default)]
pub(crate) struct Routes {
    pub(crate) legs: ShardedMap<LegId, LiveLeg>,
    pub(crate) calls: HashMap<Target, LiveCall>,
    pub(crate) targets: BTreeMap<CallId, Target>,
    /// The legs that may be pre-empted, in that order: the lowest priority first, then the latest.
    pub(crate) preemptible: BTreeSet<(Priority, Reverse<LegId>)>,
    /// The calls whose legs may all be pre-empted, in the same order.
    pub(crate) preemptible_calls: BTreeSet<(Priority, Reverse<CallId>)>,
    /// The bearer priority that was last reported for each user with a call.
    bearers: ShardedMap<UserId, presentation::BearerPriority>,
    pub(crate) mappings: BearerMappings,
    /// The SRTCP index counter of each key that has been used since start-up, until it expires.
    pub(crate) counters: ShardedMap<Fingerprint, Counter>,
    /// How many legs each worker's calls have.
    load: Vec<usize>,
    /// The last number given to a call or a burst.
    counter: u64,
    /// The time of the latest request.
    pub(crate) latest: Timestamp,
}

impl Routes {
    pub(crate) fn new(workers: u16) -> Self {
        Self { load: vec![0; workers.max(1).into()], ..Self::default() }
    }

    pub(crate) fn next_number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    /// The worker whose ports a new leg gets: that of its call, or else the least loaded.
    pub(crate) fn home_for(&self, call: &Target) -> WorkerId {
        let least_loaded =
            (0..).zip(&self.load).min_by_key(|(_, load)| **load).map_or(0, |(worker, _)| worker);
        self.calls.get(call).map_or(WorkerId(least_loaded), |call| call.worker)
    }

    pub(crate) fn workers(&self) -> impl Iterator<Item = WorkerId> + use<> {
        (0..self.load.len() as u16).map(WorkerId)
    }

    /// The worker whose ports a leg uses. A leg that was stored when there were more workers moves
    /// to one that exists.
    pub(crate) fn home_of(&self, leg: &Leg) -> WorkerId {
        WorkerId(leg.home.0 % self.load.len() as u16)
    }

    /// Brings calls back under their old IDs, for the legs that are about to return to them.
    pub(crate) fn restore(&mut self, route_undo: RouteUndo, dirty: &mut DirtyRoutes) {
        for (target, call) in route_undo.ended {
            self.targets.insert(call.id, target.clone());
            self.calls.insert(target, LiveCall { route: None, ..call });
        }
        if let Some((target, talkers)) = route_undo.talkers
            && let Some(call) = self.calls.get_mut(&target)
        {
            call.talkers = talkers;
            dirty.legs.extend(&call.top_only_legs);
        }
    }

    /// Derives the `dirty` routes again, and adds commands and events for the differences to `out`.
    /// Returns the calls that have ended. More `paths` than fit a slice are left in `dirty`.
    pub(crate) fn update(
        &mut self,
        now: Timestamp,
        config: &Config,
        facts: &Facts,
        dirty: &mut DirtyRoutes,
        out: &mut Effects,
    ) -> Vec<(Target, LiveCall)> {
        let mut deriver = RouteDeriver::new(config, facts);
        let mut calls = std::mem::take(&mut dirty.calls);
        let mut bearers = std::mem::take(&mut dirty.bearers);
        let mut users = BTreeSet::new();
        let mut changed = BTreeSet::new();
        let mut listeners = Vec::new();
        // First the legs, collecting the calls, users and bearer listeners that they affect.
        for id in dirty.take_legs(facts) {
            let before = self.remove_leg(id);
            let planned = facts.legs.get(&id).and_then(|leg| Some((leg, deriver.leg(leg)?)));
            let after =
                planned.map(|(leg, plan)| self.add_leg(facts, id, leg, plan, before.as_ref()));
            if after.is_some_and(|leg| leg.route.on_bearer || !leg.plan.bearers.is_empty()) {
                listeners.push(id);
            }
            if after.map(|leg| &leg.route) != before.as_ref().map(|leg| &leg.route) {
                changed.insert(id);
            }
            let admission_terms =
                |leg: &LiveLeg| (leg.plan.priority, leg.plan.may_preempt, leg.plan.preemptible);
            let is_alike = before.as_ref().map(admission_terms) == after.map(admission_terms);
            for leg in before.iter().chain(after) {
                if !calls.contains(&leg.plan.call) {
                    calls.insert(leg.plan.call.clone());
                }
                if leg.plan.top_only || !is_alike {
                    users.insert(leg.user.clone());
                }
            }
        }
        // Then the bearers of those calls, which decide which legs can do without unicast.
        for group in calls.iter().filter_map(Target::group) {
            bearers.extend(
                self.mappings.bearers_of(group).chain(facts.pins.columns.of(group).copied()),
            );
        }
        for tmgi in &bearers {
            for (group, is_served_differently) in
                self.mappings.choose(now, facts, &self.calls, *tmgi, &mut out.notices)
            {
                if is_served_differently {
                    dirty.paths.extend(self.mappings.listening_legs(tmgi, &group));
                }
                // The service of a bearer that is gone is not known.
                let all = || Service::ALL.map(|service| Target::Group(group.clone(), service));
                match call_of(facts, tmgi, &group) {
                    Some(call) => {
                        calls.insert(call);
                    }
                    None => calls.extend(all()),
                }
            }
        }
        for tmgi in std::mem::take(&mut dirty.suspensions) {
            dirty.paths.extend(self.mappings.all_listening_legs(&tmgi));
        }
        listeners.extend(dirty.paths.drain(dirty.paths.len().saturating_sub(LEGS_PER_SLICE)..));
        for id in listeners {
            if self.choose_path(facts, id) {
                changed.insert(id);
            }
        }
        // Then the calls, and last what depends on all of a user's calls together.
        let ended =
            calls.iter().filter_map(|call| self.update_call(call, &deriver, &mut out.commands));
        let ended = ended.collect();
        for group in calls.iter().filter_map(Target::group) {
            self.mappings.forget_unused_bearers(group);
        }
        for tmgi in &bearers {
            self.mappings.forget_if_unused(tmgi);
        }
        for user in users.into_iter().filter(|user| user.trunk().is_none()) {
            changed.extend(self.update_muting(facts, &user));
            out.notices.extend(self.update_bearer_priority(facts, &user));
        }
        out.commands.extend(changed.into_iter().map(|id| match self.legs.get(&id) {
            Some(leg) => Command::PutLeg(id, leg.route.clone()),
            None => Command::RemoveLeg(id),
        }));
        ended
    }

    /// Puts a leg on a bearer that serves its call, or else on unicast. Returns whether that is a
    /// change.
    fn choose_path(&mut self, facts: &Facts, id: LegId) -> bool {
        let Some(LiveLeg { plan, route, .. }) = self.legs.get_mut(&id) else { return false };
        let on_bearer = plan.bearers.iter().any(|tmgi| self.mappings.serves(facts, tmgi, plan));
        std::mem::replace(&mut route.on_bearer, on_bearer) != on_bearer
    }

    fn set_listening(&mut self, id: LegId, plan: &LegPlan, is_listening: bool) {
        if let Some(group) = plan.call.group() {
            for tmgi in &plan.bearers {
                self.mappings.set_listening(*tmgi, group, id, is_listening);
            }
        }
    }

    fn remove_leg(&mut self, id: LegId) -> Option<LiveLeg> {
        let leg = self.legs.remove(&id)?;
        self.set_listening(id, &leg.plan, false);
        self.preemptible.remove(&(leg.plan.priority, Reverse(id)));
        if let Some(call) = self.calls.get_mut(&leg.plan.call) {
            call.legs.remove(&(leg.plan.priority, id));
            call.legs_with_format.main.remove(&(leg.plan.priority, id));
            call.legs_with_format.audio.remove(&(leg.plan.priority, id));
            call.format_index.remove(id, &leg.format_classes);
            call.protected_legs -= usize::from(!leg.plan.preemptible);
            call.top_only_legs.remove(&id);
            if leg.plan.recorded {
                call.recorded.remove(&(leg.user.clone(), id));
            }
            if let Some(group) = &leg.plan.merged_from
                && let Some(count @ 2..) = call.merged.remove(group)
            {
                call.merged.insert(group.clone(), count - 1);
            }
            self.load[call.worker.index()] -= 1;
        }
        Some(leg)
    }

    /// Adds a leg to its call. A call is created with its first leg, on that leg's worker.
    fn add_leg(
        &mut self,
        facts: &Facts,
        id: LegId,
        leg: &Leg,
        plan: LegPlan,
        before: Option<&LiveLeg>,
    ) -> &LiveLeg {
        self.set_listening(id, &plan, true);
        let home = self.home_of(leg);
        let fresh = CallId(self.next_number());
        let call = self.calls.entry(plan.call.clone()).or_insert_with(|| {
            self.targets.insert(fresh, plan.call.clone());
            LiveCall {
                id: fresh,
                worker: home,
                route: None,
                legs: BTreeSet::new(),
                legs_with_format: PerStream::default(),
                format_index: FormatIndex::default(),
                protected_legs: 0,
                preemptible_at: None,
                top_only_legs: BTreeSet::new(),
                merged: BTreeMap::new(),
                recorded: BTreeSet::new(),
                talkers: Vec::new(),
                queue: Vec::new(),
                inactive: false,
            }
        });
        call.legs.insert((plan.priority, id));
        call.protected_legs += usize::from(!plan.preemptible);
        if let Some(negotiated) = leg.negotiated.as_ref().filter(|_| !leg.discreet) {
            if negotiated.formats.main.is_some() {
                call.legs_with_format.main.insert((plan.priority, id));
            }
            if negotiated.formats.audio.is_some() {
                call.legs_with_format.audio.insert((plan.priority, id));
            }
        }
        let format_classes = formats::classes_of(leg, &plan);
        call.format_index.insert(id, &format_classes);
        if let Some(group) = &plan.merged_from {
            *call.merged.entry(group.clone()).or_default() += 1;
        }
        if plan.recorded {
            call.recorded.insert((leg.user.clone(), id));
        }
        if plan.top_only {
            call.top_only_legs.insert(id);
        }
        if plan.preemptible {
            self.preemptible.insert((plan.priority, Reverse(id)));
        }
        self.load[call.worker.index()] += 1;
        let mut route =
            LegRoute::new(call.id, home, leg.route_transport(), plan.participant.clone());
        route.carriage = leg.negotiated.as_ref().map(|negotiated| {
            let mut media = negotiated.route(leg.target.service());
            media.key =
                negotiated.key.as_ref().map(|key| key_route(&mut self.counters, facts, key));
            media.into()
        });
        // Muting and the choice of bearer depend on other legs, and are decided once all legs have
        // been added.
        if let Some(before) = before {
            route.muted = before.route.muted;
            route.on_bearer = before.route.on_bearer;
        }
        self.legs.shard_mut(&id).entry(id).or_insert(LiveLeg {
            user: leg.user.clone(),
            plan,
            route,
            format_classes,
        })
    }

    /// Sends a call's route if it has changed. A call with no legs is removed and returned.
    fn update_call(
        &mut self,
        target: &Target,
        deriver: &RouteDeriver<'_>,
        commands: &mut Vec<Command>,
    ) -> Option<(Target, LiveCall)> {
        let call = self.calls.get_mut(target)?;
        if let Some(priority) = call.preemptible_at.take() {
            self.preemptible_calls.remove(&(priority, Reverse(call.id)));
        }
        if call.legs.is_empty() {
            commands.push(Command::RemoveCall(call.id));
            self.targets.remove(&call.id);
            return self.calls.remove_entry(target);
        }
        if call.protected_legs == 0 {
            call.preemptible_at = Some(call.priority());
            self.preemptible_calls.insert((call.priority(), Reverse(call.id)));
        }
        let mut route = CallRoute::new(call.worker, deriver.policy(target));
        route.priority = call.priority().level;
        route.recording = call.recording(deriver.facts, target, route.floor.service);
        if let Target::Group(group, service) = target {
            let key = |key: &Key| key_route(&mut self.counters, deriver.facts, key);
            route.subchannels = self.mappings.subchannel_routes(deriver, group, *service, key);
        }
        if call.route.as_ref() != Some(&route) {
            commands.push(Command::PutCall(call.id, route.clone()));
            call.route = Some(route);
        }
        None
    }
}

/// A key as the data plane takes it. One that has not been used since start-up continues after all
/// the indexes that were reserved before.
fn key_route(
    counters: &mut ShardedMap<Fingerprint, Counter>,
    facts: &Facts,
    key: &Key,
) -> srtcp::Key {
    let name = key.0.fingerprint();
    let reserved = facts.reservations.get(&name).copied().unwrap_or_default();
    let counter = counters.shard_mut(&name).entry(name);
    let counter =
        counter.or_insert_with(|| Counter::starting_at(facts.first_unreserved_index(&name)));
    srtcp::Key::new(key.0.clone(), counter.clone(), reserved)
}
