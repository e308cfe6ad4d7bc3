//! Derives a leg's plan and a call's floor policy from the facts. This is the only place that
//! decides how regroups, broadcasts, emergencies and priorities combine.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;
use mcx_dataplane::wire::floor::Location;
use mcx_dataplane::{Participant, Policy, Role, Urgency};

use crate::config::Config;
use crate::facts::Facts;
use crate::ids::{GroupId, Tmgi};
use crate::model::{CallType, Group, Leg, LegTransport, Service, Target};

/// Communication priority (annex C): the type of call first, then a level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Priority {
    pub(crate) urgency: Urgency,
    pub(crate) level: u8,
}

impl Priority {
    /// The allocation and retention priority, where 1 is the best and 15 the worst.
    pub(super) fn arp(self) -> u8 {
        match self.urgency {
            Urgency::Emergency => 1,
            Urgency::ImminentPeril => 2,
            Urgency::Normal => 15 - self.level / 20,
        }
    }
}

/// Everything about a leg's route that follows from the facts alone.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LegPlan {
    /// The call that the leg is in.
    pub(crate) call: Target,
    /// The group that the leg joined, if it is merged into another group's call.
    pub(crate) merged_from: Option<GroupId>,
    pub(crate) participant: Participant,
    pub(crate) priority: Priority,
    pub(crate) may_preempt: bool,
    pub(crate) preemptible: bool,
    /// The presentation priority that the leg's user gives this call.
    pub(crate) presentation: u8,
    /// Whether the leg is muted while its user has a higher call with a talker.
    pub(crate) top_only: bool,
    /// Whether the leg's user is being recorded.
    pub(crate) recorded: bool,
    /// The bearers on which the leg could receive its call.
    pub(crate) bearers: Vec<Tmgi>,
}

/// Which call the legs that joined one target are in, and what else they have in common.
#[derive(Clone)]
struct Placement {
    call: Target,
    condition: Urgency,
    /// The group configuration that governs the call.
    rules: Option<Arc<Group>>,
    /// Whether the legs are drawn into a superior group's broadcast.
    subordinate: bool,
}

/// Derives plans and policies. It caches each target's placement, so it must not outlive a change
/// of the facts.
pub(crate) struct RouteDeriver<'a> {
    pub(super) config: &'a Config,
    pub(super) facts: &'a Facts,
    placements: HashMap<Target, Placement>,
}

impl<'a> RouteDeriver<'a> {
    pub(crate) fn new(config: &'a Config, facts: &'a Facts) -> Self {
        Self { config, facts, placements: HashMap::default() }
    }

    /// Derives a leg's plan. Returns `None` if the leg's user, or a trunk leg's private call, no
    /// longer exists.
    pub(crate) fn leg(&mut self, leg: &Leg) -> Option<LegPlan> {
        let facts = self.facts;
        let placed = self.placements.entry(leg.target.clone());
        let placed = placed.or_insert_with(|| place(facts, &leg.target));
        if let LegTransport::Trunk { follows, .. } = leg.transport {
            return trunk_plan(facts, leg, follows, placed);
        }
        let user = facts.users.get(&leg.user)?;
        let member = leg.target.group().and_then(|group| facts.membership(group, &leg.user));

        let mut participant = Participant::new(leg.user.0.clone());
        participant.urgency = facts.urgency(leg);
        let negotiated = leg.negotiated.as_deref();
        let offered = negotiated.and_then(|negotiated| negotiated.max_priority).unwrap_or(u8::MAX);
        participant.priority = member.map_or(0, |member| member.priority).min(offered);
        participant.multi_talker = member.is_none_or(|member| member.multi_talker);
        participant.hears = member.map(|member| member.hears).unwrap_or_default();
        // A broadcast makes its subordinates receive-only, except for a user in an emergency.
        participant.receive_only = member.is_some_and(|member| member.receive_only)
            || negotiated.is_some_and(|negotiated| negotiated.silent)
            || leg.discreet
            || leg
                .target
                .group()
                .and_then(|group| facts.local_settings.get(group))
                .is_some_and(|local| local.receive_only)
            || placed.subordinate && participant.urgency < Urgency::Emergency;
        participant.queueing = leg.queueing;
        participant.role = if leg.discreet { Role::Discreet } else { Role::Member };
        participant.alias = facts.shown_alias(&leg.user).map(|alias| alias.0.clone());
        participant.location = user.share_location.then(|| match facts.locations.get(&leg.user) {
            Some(at) => Location::from_degrees(at.latitude, at.longitude),
            None => Location::NotProvided,
        });

        let rules = placed.rules.as_deref();
        let role = member.and_then(|member| member.participant_type.as_deref());
        let role = role.and_then(|role| self.config.role_priorities.get(role)).copied();
        let level = leg.requested_priority.min(user.max_priority).max(role.unwrap_or(0));
        let urgency = placed.condition.max(participant.urgency);
        let presentation = match &leg.target {
            Target::Group(group, _) => user.presentation.groups.get(group).copied().unwrap_or(0),
            Target::Private(_) => user.presentation.private,
        };
        // A bearer cannot make one listener's stream continuous, or put it on hold.
        let is_carried = placed.call.group().is_some()
            && !leg.discreet
            && negotiated
                .is_none_or(|negotiated| !negotiated.continuous && !negotiated.on_hold.main);
        Some(LegPlan {
            call: placed.call.clone(),
            merged_from: leg.target.group().filter(|_| leg.target != placed.call).cloned(),
            participant,
            priority: Priority {
                urgency,
                level: level.max(rules.map_or(0, |rules| rules.priority)),
            },
            may_preempt: urgency > Urgency::Normal || rules.is_some_and(|rules| rules.may_preempt),
            preemptible: urgency < Urgency::Emergency
                && rules.is_none_or(|rules| rules.preemptible),
            presentation,
            recorded: user.record,
            // Only speech is muted by, or mutes, a user's other calls.
            top_only: user.presentation.top_only && leg.target.service() == Service::Ptt,
            bearers: facts
                .listeners
                .columns
                .of(&leg.user)
                .filter(|tmgi| {
                    is_carried
                        && facts
                            .bearers
                            .get(tmgi)
                            .is_some_and(|bearer| bearer.service == placed.call.service())
                })
                .copied()
                .collect(),
        })
    }

    /// Derives the floor policy of a call.
    pub(crate) fn policy(&self, call: &Target) -> Policy {
        let rules = call.group().and_then(|group| self.facts.configuration(group).ok());
        let mut policy =
            rules.as_ref().map_or_else(Policy::default, |rules| rules.floor.policy(call.service()));
        policy.condition = condition(self.facts, call);
        match call {
            Target::Group(group, _) => {
                policy.temporary = self.facts.regroups.has(group);
                policy.invites_on_grant = self.config.sip
                    && call.service() == Service::Ptt
                    && rules.as_ref().is_some_and(|rules| rules.call_type != Some(CallType::Chat));
                policy.broadcast =
                    !policy.temporary && rules.is_some_and(|rules| rules.broadcast.is_some());
            }
            Target::Private(id) => {
                policy.full_duplex =
                    self.facts.private_calls.get(id).is_some_and(|call| !call.floor_control);
            }
        }
        policy
    }
}

/// Derives the plan of a trunk leg. Its floor priority is capped at that of the partner's best
/// member here. There is no cap if the partner hosts one of the call's groups, since only the
/// partner knows those members' priorities.
fn trunk_plan(facts: &Facts, leg: &Leg, follows: bool, placed: &Placement) -> Option<LegPlan> {
    let partner = leg.user.trunk()?;
    let mut participant = Participant::new(leg.user.0.clone());
    participant.role = if follows { Role::Host } else { Role::Partner };
    participant.urgency = Urgency::Emergency;
    match &leg.target {
        Target::Group(group, _)
            if facts.with_constituents(group).any(|part| part.belongs_to(&partner)) =>
        {
            participant.priority = u8::MAX
        }
        Target::Group(group, _) => {
            let best_of =
                |part: &GroupId| facts.index.foreign_talkers.last(&(part.clone(), partner.clone()));
            let best = facts.with_constituents(group).filter_map(best_of).max();
            let best = best.map(|(may_talk, priority, _)| (*may_talk, *priority));
            let (may_talk, priority) = best.unwrap_or((true, 0));
            let is_silenced = placed.subordinate && facts.index.alerts.count(group) == 0;
            participant.receive_only = !may_talk || is_silenced;
            participant.priority = priority;
        }
        Target::Private(id) => {
            let mut parties = facts.private_calls.get(id)?.parties();
            parties.retain(|user| facts.serving_partner(user) == Some(&partner));
            if let [only] = &parties[..] {
                participant.identity = only.0.clone();
            }
        }
    }
    let level = placed.rules.as_ref().map_or(0, |rules| rules.priority);
    Some(LegPlan {
        call: placed.call.clone(),
        merged_from: leg.target.group().filter(|_| leg.target != placed.call).cloned(),
        participant,
        priority: Priority { urgency: placed.condition, level },
        may_preempt: false,
        preemptible: false,
        presentation: 0,
        top_only: false,
        recorded: false,
        bearers: Vec::new(),
    })
}

fn condition(facts: &Facts, call: &Target) -> Urgency {
    match call {
        Target::Group(group, _) => facts.condition(group),
        Target::Private(id) => {
            facts.private_calls.get(id).map(|call| call.urgency).unwrap_or_default()
        }
    }
}

/// The group whose call the legs of `group` are in: a superior group that is broadcasting, else
/// their regroup, else their own. The second value is whether it is a superior group.
pub(crate) fn call_group<'a>(
    facts: &'a Facts,
    group: &'a GroupId,
    service: Service,
) -> (&'a GroupId, bool) {
    let regroup = facts.regroup_or_self(group);
    let merges = regroup != group
        && facts.configuration(regroup).is_ok_and(|rules| rules.services.contains(service));
    let own = if merges { regroup } else { group };
    if facts.index.superiors.count(group) == 0 {
        return (own, false);
    }
    let superior = broadcast_over(facts, group, service, facts.condition(own));
    (superior.unwrap_or(own), superior.is_some())
}

/// Finds the call for the legs that joined `target`.
fn place(facts: &Facts, target: &Target) -> Placement {
    let mut call = target.clone();
    let mut subordinate = false;
    if let Target::Group(group, service) = target {
        let (own, is_subordinate) = call_group(facts, group, *service);
        subordinate = is_subordinate;
        call = Target::Group(own.clone(), *service);
    }
    let rules = call.group().and_then(|group| facts.configuration(group).ok());
    Placement { condition: condition(facts, &call), call, rules, subordinate }
}

/// The highest group above `group` that is broadcasting with at least this `urgency`.
fn broadcast_over<'a>(
    facts: &'a Facts,
    group: &GroupId,
    service: Service,
    urgency: Urgency,
) -> Option<&'a GroupId> {
    let mut above = BTreeSet::new();
    let mut next = Vec::from_iter(facts.index.superiors.of(group));
    while let Some(superior) = next.pop() {
        if above.insert(superior) {
            next.extend(facts.index.superiors.of(superior));
        }
    }
    let on_air = |id: &&GroupId| {
        let mut legs = facts.index.target_legs.of(&Target::Group((*id).clone(), service));
        legs.any(|leg| facts.legs.get(leg).is_some_and(|leg| facts.is_broadcaster(leg)))
    };
    let levels = |id: &&GroupId| {
        facts
            .groups
            .get(id)?
            .broadcast
            .as_ref()
            .map(|broadcast| (broadcast.level, broadcast.user_level))
    };
    above.into_iter().filter(|id| facts.condition(id) >= urgency).filter(on_air).max_by_key(levels)
}
