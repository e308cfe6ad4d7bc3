//! The legs of trunks. A partner has one in each call that it shares, for as long as it is up.

use std::collections::BTreeSet;
use std::sync::Arc;

use mcx_dataplane::LegId;

use super::protocol::hash;
use super::{Channel, Topic};
use crate::facts::Record;
use crate::ids::{Domain, GroupId, UserId};
use crate::model::{Leg, Link, Service, Target};
use crate::routes::Deriver;
use crate::transaction::Transaction;

impl Transaction<'_> {
    /// Adds and ends trunk legs, for the calls that `topics` and `groups` have to do with.
    pub(super) fn mend_trunk_legs(
        &mut self,
        topics: &BTreeSet<Topic>,
        mut groups: BTreeSet<GroupId>,
    ) {
        let (facts, mut targets) = (&*self.facts, BTreeSet::new());
        let changes = |it: &(Record, Record)| match it {
            (Record::Trunk(_, was), Record::Trunk(_, is)) => {
                was.is_some_and(|it| it.up) != is.is_some_and(|it| it.up)
            }
            _ => false,
        };
        if self.journal.iter().any(changes) {
            groups.extend(
                facts
                    .groups
                    .iter()
                    .map(|it| it.0)
                    .chain(facts.regroups.iter().map(|it| it.0))
                    .cloned(),
            );
            targets.extend(facts.private_calls.iter().map(|it| Target::Private(*it.0)));
        }
        for topic in topics {
            match topic {
                Topic::Affiliation(group, ..) => _ = groups.insert(group.clone()),
                Topic::Call(id) => _ = targets.insert(Target::Private(*id)),
                _ => {}
            }
        }
        for group in groups.iter().flat_map(|group| [group, facts.merged(group)]) {
            targets.extend(Service::ALL.map(|service| Target::Group(group.clone(), service)));
        }
        let partners =
            Vec::from_iter(facts.trunks.iter().filter(|it| it.1.up).map(|it| it.0.clone()));
        targets.into_iter().for_each(|target| self.mend(&target, &partners));
    }

    fn mend(&mut self, target: &Target, partners: &[Domain]) {
        let wanted =
            |partner: &Domain| Some((UserId::of_trunk(partner), self.trunk_link(partner, target)?));
        let mut missing = Vec::from_iter(partners.iter().filter_map(wanted));
        for id in self.facts.index.trunk_legs.list(target) {
            let leg = self.facts.legs.get(&id);
            let is_it = |it: &mut (UserId, Link)| {
                leg.is_some_and(|leg| (&leg.user, leg.link) == (&it.0, it.1))
            };
            if missing.extract_if(.., is_it).count() == 0 {
                self.set(Record::Leg(id, None));
            }
        }
        for (user, link) in missing {
            let mut leg = Leg::new(user, target.clone(), link);
            let plan = Deriver::new(self.config, self.facts).leg(&leg);
            leg.home = self.routes.home_for(plan.as_ref().map_or(target, |plan| &plan.call));
            let id = LegId(self.next_serial());
            self.set(Record::Leg(id, Some(Arc::new(leg))));
        }
    }

    fn trunk_link(&self, partner: &Domain, target: &Target) -> Option<Link> {
        let (facts, ours) = (&*self.facts, &self.config.domain);
        let (name, follows) = match target {
            Target::Group(group, service) => {
                self.carries(partner, group, *service).then_some(())?;
                (format!("{service} {group}"), group.is_of(partner))
            }
            Target::Private(id) => match facts.guest_calls.get(id) {
                Some((host, theirs)) => {
                    (host == partner).then(|| (format!("call {host} {theirs}"), true))?
                }
                None => {
                    let parties = facts.private_calls.get(id)?.parties();
                    parties.iter().find(|user| facts.system_of(user) == Some(partner))?;
                    (format!("call {ours} {id}"), false)
                }
            },
        };
        // 0 marks a fragment.
        Some(Link::Trunk { channel: Channel(hash(name.as_bytes()).max(1)), follows })
    }

    /// Whether both ends of a trunk know a call under the name of `group`.
    fn carries(&self, partner: &Domain, group: &GroupId, service: Service) -> bool {
        let (facts, ours) = (&*self.facts, &self.config.domain);
        let offers = |id| facts.configuration(id).is_ok_and(|it| it.services.contains(service));
        let is_known = |id: &GroupId| id.is_of(ours) || id.is_of(partner);
        let merged = facts.merged(group);
        if !is_known(group)
            || !offers(group)
            || merged != group && is_known(merged) && offers(merged)
        {
            return false;
        }
        // The host has a leg for the other's groups and users, and so has the other for the host.
        let (hosts, regroup) = (group.is_of(ours), facts.regroups.get(group));
        let (guest, system) = if hosts { (partner, Some(partner)) } else { (ours, None) };
        let is_in = |part: &GroupId, user| {
            facts.system_of(user) == system && facts.affiliated(part, user).contains(service)
        };
        regroup.is_some_and(|it| it.users.iter().any(|user| facts.system_of(user) == system))
            || facts.parts(group).any(|part| {
                part.is_of(guest) || facts.members_from(part, guest).any(|it| is_in(part, it))
            })
    }
}
