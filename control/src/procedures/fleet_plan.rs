//! Checks a fleet and compares it with the directory, before anything is changed.

use std::collections::{BTreeMap, BTreeSet, LinkedList};
use std::fmt::Display;
use std::hash::Hash;

use super::group_plans::{GroupPlan, PlannedDirectory};
use super::location::check_area_count;
use crate::cursor::Cursor;
use crate::ids::{AliasId, AreaId, GroupId, Qualify, UserId};
use crate::model::{AlertArea, Alias, Fleet, FleetAction, FleetChange, Group, User, check_len};
use crate::refusal::{Refusal, Result, refusal, require};
use crate::transaction::Transaction;

/// The most users, groups or aliases in one fleet.
const MAX_SECTION_LEN: usize = 2_000_000;

fn shared_identity(identity: &UserId, one: &UserId, other: &UserId) -> Refusal {
    refusal!(Conflict, "{identity} would be the SIP identity of both {one} and {other}")
}

/// The plan for one section of a fleet, such as its users.
pub(super) struct Section<K, V> {
    kind: &'static str,
    /// The full IDs that the section names.
    pub(super) named: BTreeSet<K>,
    /// The entries to write, in the fleet's order. A list is freed entry by entry, and a vector of
    /// a million users would be freed in one long step.
    pub(super) changed: LinkedList<(K, V)>,
    pub(super) removed: Vec<K>,
}

impl<K: Qualify + Clone + Ord + Hash + Display, V> Section<K, V> {
    fn new(kind: &'static str) -> Self {
        Self { kind, named: BTreeSet::new(), changed: LinkedList::new(), removed: Vec::new() }
    }

    /// Returns the full form of an entry's ID. Two spellings of one ID are refused.
    fn name(&mut self, transaction: &mut Transaction<'_>, id: &K) -> Result<K> {
        transaction.pause();
        let id = transaction.full_id(id);
        require!(self.named.insert(id.clone()), Invalid, "{} {id} is named twice", self.kind);
        Ok(id)
    }

    /// Prefixes a refusal with the entry that caused it.
    fn add_context(&self, id: &K, refusal: Refusal) -> Refusal {
        Refusal::new(refusal.code, format!("{} {id}: {refusal}", self.kind))
    }

    fn change(&self, id: &K, step: FleetAction) -> FleetChange {
        FleetChange { step, kind: self.kind.into(), id: id.to_string() }
    }

    /// Plans to remove the `existing` entries that the section does not name.
    fn prune(
        &mut self,
        transaction: &mut Transaction<'_>,
        mut existing: Cursor<K>,
        report: &mut Vec<FleetChange>,
    ) {
        while let Some(id) = transaction.next(&mut existing) {
            if !self.named.contains(&id) {
                report.push(self.change(&id, FleetAction::Remove));
                self.removed.push(id);
            }
        }
    }
}

fn create_or_update(exists: bool) -> FleetAction {
    if exists { FleetAction::Update } else { FleetAction::Create }
}

/// What applying a fleet has to do.
pub(super) struct FleetPlan<'a> {
    pub(super) directory: PlannedDirectory,
    pub(super) users: Section<UserId, User>,
    pub(super) groups: Section<GroupId, GroupPlan<'a>>,
    pub(super) aliases: Section<AliasId, Alias>,
    pub(super) areas: Section<AreaId, AlertArea>,
    pub(super) report: Vec<FleetChange>,
}

impl<'a> FleetPlan<'a> {
    pub(super) fn new(prunes: bool) -> Self {
        let mut directory = PlannedDirectory::default();
        directory.prunes = prunes;
        Self {
            directory,
            users: Section::new("user"),
            groups: Section::new("group"),
            aliases: Section::new("alias"),
            areas: Section::new("alert-area"),
            report: Vec::new(),
        }
    }

    /// Fills in the plan. Each section is checked against the plan for those before it, so that a
    /// reference to something pruned is refused.
    pub(super) fn make(&mut self, transaction: &mut Transaction<'_>, fleet: &'a Fleet) -> Result {
        check_len("users", fleet.users.len(), MAX_SECTION_LEN)?;
        check_len("groups", fleet.groups.len(), MAX_SECTION_LEN)?;
        check_len("aliases", fleet.aliases.len(), MAX_SECTION_LEN)?;
        self.plan_users(transaction, &fleet.users)?;
        self.plan_groups(transaction, &fleet.groups)?;
        self.plan_aliases(transaction, &fleet.aliases)?;
        self.plan_areas(transaction, &fleet.alert_areas)?;
        if self.directory.prunes {
            let aliases = Cursor::table(|facts| &facts.aliases);
            self.aliases.prune(transaction, aliases, &mut self.report);
            let areas = Cursor::table(|facts| &facts.alert_areas);
            self.areas.prune(transaction, areas, &mut self.report);
        }
        for id in self.groups.removed.iter().chain(&self.groups.named) {
            let checked = transaction.check_references(id, &self.directory);
            checked.map_err(|refusal| self.groups.add_context(id, refusal))?;
            transaction.pause();
        }
        Ok(())
    }

    fn plan_users(
        &mut self,
        transaction: &mut Transaction<'_>,
        users: &BTreeMap<UserId, User>,
    ) -> Result {
        let mut identities = BTreeMap::new();
        for (id, wanted) in users {
            let id = self.users.name(transaction, id)?;
            wanted.check().map_err(|refusal| self.users.add_context(&id, refusal))?;
            let mut user = User { id: None, ..wanted.clone() };
            user.qualify(&*transaction);
            transaction.count_items(4 * user.presentation.groups.len());
            if let Some(identity) = user.identity()
                && let Some(other) = identities.insert(identity.clone(), id.clone())
            {
                return Err(shared_identity(&identity, &id, &other));
            }
            let before = transaction.facts.users.get(&id);
            if before.is_none_or(|before| **before != user) {
                self.report.push(self.users.change(&id, create_or_update(before.is_some())));
                self.users.changed.push_back((id, user));
            }
        }
        for (identity, id) in identities {
            let owner = transaction.facts.index.sip_accounts.owner(&identity);
            let keeps_it =
                |owner: &UserId| !self.directory.prunes && !self.users.named.contains(owner);
            if let Some(owner) = owner.filter(keeps_it) {
                return Err(shared_identity(&identity, &id, &owner));
            }
            transaction.pause();
        }
        if self.directory.prunes {
            self.users.prune(transaction, Cursor::table(|facts| &facts.users), &mut self.report);
        }
        self.directory.named_users = std::mem::take(&mut self.users.named);
        Ok(())
    }

    fn plan_groups(
        &mut self,
        transaction: &mut Transaction<'_>,
        groups: &'a BTreeMap<GroupId, Group>,
    ) -> Result {
        for (id, wanted) in groups {
            let id = self.groups.name(transaction, id)?;
            let plan = transaction.plan_group(&id, wanted, &mut self.directory);
            let plan = plan.map_err(|refusal| self.groups.add_context(&id, refusal))?;
            if plan.has_changes {
                self.report
                    .push(self.groups.change(&id, create_or_update(plan.previous.is_some())));
                self.groups.changed.push_back((id, plan));
            } else {
                transaction.discard(plan.members);
            }
        }
        if !self.directory.prunes {
            return Ok(());
        }
        let mut existing = Cursor::table(|facts| &facts.groups);
        while let Some(id) = transaction.next(&mut existing) {
            if !self.groups.named.contains(&id) && transaction.facts.hosting_partner(&id).is_none()
            {
                let checked = transaction.plan_group_removal(&id, &mut self.directory);
                checked.map_err(|refusal| self.groups.add_context(&id, refusal))?;
                self.report.push(self.groups.change(&id, FleetAction::Remove));
                self.groups.removed.push(id);
            }
        }
        Ok(())
    }

    fn plan_aliases(
        &mut self,
        transaction: &mut Transaction<'_>,
        aliases: &BTreeMap<AliasId, Alias>,
    ) -> Result {
        for (id, wanted) in aliases {
            let id = self.aliases.name(transaction, id)?;
            let alias = transaction.checked_alias(wanted, &self.directory);
            let alias = alias.map_err(|refusal| self.aliases.add_context(&id, refusal))?;
            let before = transaction.facts.aliases.get(&id).cloned();
            if before.as_deref() == Some(&alias) {
                continue;
            }
            // The loss of a pruned user is reported with that user, and not with the alias.
            let mut pruned = before.as_deref().cloned();
            if let Some(pruned) = &mut pruned {
                pruned.users.retain(|user| {
                    transaction.pause();
                    !self.directory.removes(transaction.facts, user)
                });
            }
            if pruned.as_ref() != Some(&alias) {
                self.report.push(self.aliases.change(&id, create_or_update(before.is_some())));
            }
            self.aliases.changed.push_back((id, alias));
        }
        Ok(())
    }

    fn plan_areas(
        &mut self,
        transaction: &mut Transaction<'_>,
        areas: &BTreeMap<AreaId, AlertArea>,
    ) -> Result {
        let mut count = transaction.facts.alert_areas.len();
        for (id, wanted) in areas {
            let id = self.areas.name(transaction, id)?;
            let area = transaction.checked_alert_area(&id, wanted, &self.directory);
            let area = area.map_err(|refusal| self.areas.add_context(&id, refusal))?;
            let before = transaction.facts.alert_areas.get(&id);
            count += usize::from(before.is_none());
            check_area_count(count).map_err(|refusal| self.areas.add_context(&id, refusal))?;
            if before.is_none_or(|before| **before != area) {
                self.report.push(self.areas.change(&id, create_or_update(before.is_some())));
                self.areas.changed.push_back((id, area));
            }
        }
        Ok(())
    }

    /// Drops what is left of the plan, in slices.
    pub(super) fn discard(mut self, transaction: &mut Transaction<'_>) {
        for (_, group) in std::mem::take(&mut self.groups.changed) {
            transaction.discard(group.members);
            transaction.discard(group.removed);
        }
        self.users.discard(transaction);
        self.groups.discard(transaction);
        self.aliases.discard(transaction);
        transaction.discard(self.directory.named_users);
        transaction.discard(self.directory.groups);
        transaction.discard(self.report);
    }
}

impl<K, V> Section<K, V> {
    fn discard(self, transaction: &mut Transaction<'_>) {
        transaction.discard(self.named);
        transaction.discard(self.changed);
        transaction.discard(self.removed);
    }
}
