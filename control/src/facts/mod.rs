//! The facts: all of control's state, as keyed records. Routes and the messages for partners are
//! derived from them.
//!
//! The `facts!` table below declares each kind of record once. It generates [`Facts`], which holds
//! the records, and [`Record`], which is one of them on its way to the journal or the store.

mod bearers;
mod calls;
mod queries;
mod sharded;
mod systems;
mod table;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use mcx_dataplane::srtcp::Fingerprint;
use mcx_dataplane::{LegId, Urgency, WorkerId};

pub(crate) use self::queries::CONDITION_URGENCIES;
pub(crate) use self::sharded::ShardedMap;
pub(crate) use self::table::{Index, Relation, Table, all_keys};
use crate::ids::{
    AliasId, AreaId, CallSerial, CredentialId, Domain, GroupId, MessageId, NegotiationId,
    PrivateCallId, SessionId, Ticket, Timestamp, Tmgi, UserId,
};
use crate::model::trunk::{Imported, PendingRequest, Topic, Trunk};
use crate::model::{
    Alert, AlertArea, Alias, Bearer, BearerKeys, CallType, Coverage, Credential, Digest,
    Disposition, Grant, Group, GroupCall, Invitation, Leg, LegTransport, LocalSettings, Member,
    Message, MigrationCredential, Negotiation, PacketSource, Partner, Ports, Position, PrivateCall,
    Registration, Regroup, Service, Services, SipPassword, Subscription, Target, User,
};
use crate::sip_accounts::SipAccounts;
use crate::urgency::Classifier;

/// A record as the store keeps it. The key and the value are JSON, which the store need not read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The table that the record belongs to.
    pub kind: &'static str,
    /// The record's key within that table.
    pub key: String,
    /// The record's value. `None` removes the record.
    pub value: Option<String>,
}

/// Why a stored record cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// No table has that name.
    #[error("records of the kind {0:?} are unknown to this version")]
    Kind(String),
    /// The key or the value is damaged.
    #[error("the {0} record {1} is damaged")]
    Damaged(&'static str, String, #[source] serde_json::Error),
}

fn json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("records have only text keys in their maps")
}

/// Each line reads `field: container = RecordVariant("kind", key => value)`. The kind, and the JSON
/// of the key and of the value, are the stored format and must not change.
macro_rules! facts {
    ($(
        $(#[$doc:meta])*
        $field:ident: $table:ty = $record:ident($kind:literal, $key:ty => $value:ty),
    )*) => {
        #[derive(Debug, Default)]
        pub(crate) struct Facts {
            $($(#[$doc])* pub(crate) $field: $table,)*
            pub(crate) index: Indexes,
        }

        /// One key of one table, with its value or with `None` for its absence.
        #[derive(Clone, Debug, PartialEq)]
        pub(crate) enum Record {
            $($record($key, Option<$value>),)*
        }

        impl Facts {
            /// Writes `record`, and returns the record that undoes the change.
            pub(crate) fn swap(&mut self, record: &Record) -> Record {
                let before = match record {
                    $(Record::$record(key, value) => {
                        let previous = self.$field.swap(key, Clone::clone(value));
                        Record::$record(Clone::clone(key), previous)
                    })*
                };
                self.index.replace(&before, record);
                before
            }
        }

        #[cfg(test)]
        const KINDS: &[&str] = &[$($kind),*];

        impl Record {
            pub(crate) fn entry(&self) -> Entry {
                match self {
                    $(Self::$record(key, value) => {
                        Entry { kind: $kind, key: json(key), value: value.as_ref().map(json) }
                    })*
                }
            }

            pub(crate) fn parse(kind: &str, key: &str, value: &str) -> Result<Self, LoadError> {
                match kind {
                    $($kind => serde_json::from_str(key)
                        .and_then(|key| Ok(Self::$record(key, Some(serde_json::from_str(value)?))))
                        .map_err(|error| LoadError::Damaged($kind, key.into(), error)),)*
                    _ => Err(LoadError::Kind(kind.into())),
                }
            }
        }
    };
}

/// Names one of a group's in-progress conditions: the group, and emergency or imminent peril.
pub(crate) type ConditionKey = (GroupId, Urgency);

facts! {
    users: Table<UserId, Arc<User>> = User("user", UserId => Arc<User>),
    credentials: Relation<UserId, CredentialId, (Credential, Digest)>
        = Credential("credential", (UserId, CredentialId) => (Credential, Digest)),
    locations: Table<UserId, Position> = Location("location", UserId => Position),
    /// The groups' configurations. Their members are kept in `members`.
    groups: Table<GroupId, Arc<Group>> = Group("group", GroupId => Arc<Group>),
    members: Relation<GroupId, UserId, Member> = Member("member", (GroupId, UserId) => Member),
    /// The groups and regroups that are being removed in slices, and so take no new alerts.
    closing: Table<GroupId, bool> = Closing("closing", GroupId => bool),
    /// Affiliations to a regroup of groups are not stored: they follow from those to its groups.
    affiliations: Relation<GroupId, UserId, Services>
        = Affiliation("affiliation", (GroupId, UserId) => Services),
    negotiations: Table<NegotiationId, Arc<Negotiation>>
        = Negotiation("negotiation", NegotiationId => Arc<Negotiation>),
    regroups: Table<GroupId, Arc<Regroup>> = Regroup("regroup", GroupId => Arc<Regroup>),
    alert_areas: Table<AreaId, Arc<AlertArea>> = AlertArea("alert-area", AreaId => Arc<AlertArea>),
    alerts: Table<UserId, Arc<Alert>> = Alert("alert", UserId => Arc<Alert>),
    /// When each alert was acknowledged, by the alert's user and then by who acknowledged it.
    acknowledgements: Relation<UserId, UserId, Timestamp>
        = Acknowledgement("acknowledgement", (UserId, UserId) => Timestamp),
    /// Who made an urgent call to a group, and when.
    conditions: Relation<ConditionKey, UserId, Timestamp>
        = Condition("condition", (ConditionKey, UserId) => Timestamp),
    aliases: Table<AliasId, Arc<Alias>> = Alias("alias", AliasId => Arc<Alias>),
    /// Who holds each functional alias. The value is a serial number, which orders the activations.
    activations: Relation<AliasId, UserId, u64>
        = Activation("activation", (AliasId, UserId) => u64),
    private_calls: Table<PrivateCallId, Arc<PrivateCall>>
        = PrivateCall("private-call", PrivateCallId => Arc<PrivateCall>),
    /// When each private call will be ended, unless both parties have a leg by then.
    setup_deadlines: Table<PrivateCallId, Timestamp> = Setup("setup", PrivateCallId => Timestamp),
    legs: Table<LegId, Arc<Leg>> = Leg("leg", LegId => Arc<Leg>),
    sessions: Table<SessionId, (UserId, CredentialId)>
        = Session("session", SessionId => (UserId, CredentialId)),
    bearers: Table<Tmgi, Arc<Bearer>> = Bearer("bearer", Tmgi => Arc<Bearer>),
    /// What the BM-SC has granted for each dynamic bearer.
    grants: Table<Tmgi, Grant> = Grant("grant", Tmgi => Grant),
    pins: Relation<Tmgi, GroupId, Ports> = Pin("pin", (Tmgi, GroupId) => Ports),
    /// Who listens to each bearer, with the loss that they report in thousandths.
    listeners: Relation<Tmgi, UserId, u16> = Listener("listener", (Tmgi, UserId) => u16),
    suspensions: Table<Tmgi, Timestamp> = Suspension("suspension", Tmgi => Timestamp),
    /// The listeners who are to report a bearer's suspension, and until when.
    reporters: Table<Tmgi, (Vec<UserId>, Timestamp)>
        = Reporters("reporters", Tmgi => (Vec<UserId>, Timestamp)),
    coverage: Table<UserId, Coverage> = Coverage("coverage", UserId => Coverage),
    bearer_keys: Table<Tmgi, Arc<BearerKeys>> = BearerKeys("bearer-keys", Tmgi => Arc<BearerKeys>),
    /// For each SRTCP key, an index from which on none has been sent.
    reservations: Table<Fingerprint, u32> = Reservation("reservation", Fingerprint => u32),
    /// The same for all the keys whose reservations have expired.
    index_floor: Table<(), u32> = IndexFloor("index-floor", () => u32),
    /// When each key's reservation expires, unless the key is in use then.
    key_expiries: Table<Fingerprint, Timestamp> = KeyExpiry("key-expiry", Fingerprint => Timestamp),
    messages: Table<MessageId, Arc<Message>> = Message("message", MessageId => Arc<Message>),
    /// The `sds` of the messages that have one.
    message_sds: Table<MessageId, String> = MessageSds("message-sds", MessageId => String),
    receipts: Relation<MessageId, UserId, Disposition>
        = Receipt("receipt", (MessageId, UserId) => Disposition),
    partners: Table<Domain, Arc<Partner>> = Partner("partner", Domain => Arc<Partner>),
    /// The partners that are being removed in slices.
    removed_partners: Table<Domain, bool> = RemovedPartner("removed-partner", Domain => bool),
    trunks: Table<Domain, Trunk> = Trunk("trunk", Domain => Trunk),
    /// Why the trunk to a partner is not up.
    outages: Table<Domain, String> = Outage("outage", Domain => String),
    /// The facts that were imported from each partner.
    imported: Relation<Domain, Topic, Imported> = Imported("heard", (Domain, Topic) => Imported),
    /// The imported facts that a partner has not yet repeated in its current resynchronisation.
    unconfirmed: Relation<Domain, Topic, bool>
        = Unconfirmed("unconfirmed", (Domain, Topic) => bool),
    /// The fingerprint of the value that was last exported to a partner, for each topic.
    exported: Relation<Domain, Topic, u64> = Exported("told", (Domain, Topic) => u64),
    pending_requests: Table<Ticket, Arc<PendingRequest>>
        = PendingRequest("errand", Ticket => Arc<PendingRequest>),
    /// The configuration of a partner's group or regroup, before local settings are applied.
    partner_groups: Table<GroupId, Arc<Group>> = PartnerGroup("received", GroupId => Arc<Group>),
    local_settings: Table<GroupId, LocalSettings>
        = LocalSettings("local-settings", GroupId => LocalSettings),
    /// For each private call that a partner hosts, that partner and its ID for the call.
    partner_calls: Table<PrivateCallId, (Domain, PrivateCallId)>
        = PartnerCall("guest-call", PrivateCallId => (Domain, PrivateCallId)),
    migration_credentials: Table<UserId, MigrationCredential>
        = MigrationCredential("pass", UserId => MigrationCredential),
    /// The other system of each migrated user, and when the migration began. For our own user that
    /// is the system that serves them, and for a visitor it is their home.
    migrations: Table<UserId, (Domain, Timestamp)>
        = Migration("migration", UserId => (Domain, Timestamp)),
    sip_passwords: Table<UserId, Arc<SipPassword>>
        = SipPassword("sip-password", UserId => Arc<SipPassword>),
    /// The registrations of each user, by client.
    registrations: Relation<UserId, String, Arc<Registration>>
        = Registration("registration", (UserId, String) => Arc<Registration>),
    subscriptions: Relation<UserId, String, Arc<Subscription>>
        = Subscription("subscription", (UserId, String) => Arc<Subscription>),
    group_calls: Table<CallSerial, Arc<GroupCall>>
        = GroupCall("group-call", CallSerial => Arc<GroupCall>),
    /// When each pre-arranged call in which nobody has talked yet will be ended.
    idle_deadlines: Table<CallSerial, Timestamp>
        = IdleDeadline("idle-deadline", CallSerial => Timestamp),
    /// The users who have declined or left each call, and so are not invited to it again.
    absences: Relation<CallSerial, UserId, bool> = Absence("absence", (CallSerial, UserId) => bool),
    invitations: Table<LegId, Arc<Invitation>> = Invitation("invitation", LegId => Arc<Invitation>),
    draining: Table<(), bool> = Draining("draining", () => bool),
    /// The first serial number that has not been reserved, from which a restart continues.
    serials: Table<(), u64> = Serials("serials", () => u64),
}

impl Record {
    /// The record as the store keeps it. Areas are copied from the JSON that they hold already.
    pub(crate) fn stored_entry(&self) -> Entry {
        match self {
            Self::Group(id, Some(group)) => {
                Self::Group(id.clone(), Some(group.for_json().into())).entry()
            }
            Self::PartnerGroup(id, Some(group)) => {
                Self::PartnerGroup(id.clone(), Some(group.for_json().into())).entry()
            }
            Self::AlertArea(id, Some(area)) => {
                let area = AlertArea { area: area.area.for_json(), ..AlertArea::clone(area) };
                Self::AlertArea(id.clone(), Some(area.into())).entry()
            }
            _ => self.entry(),
        }
    }

    /// A measure of the work of writing a large record, as a number of list items.
    pub(crate) fn weight(&self) -> usize {
        match self {
            Self::User(_, Some(user)) => user.presentation.groups.len(),
            Self::Group(_, Some(group)) | Self::PartnerGroup(_, Some(group)) => group.weight(),
            Self::Regroup(_, Some(regroup)) => regroup.users.len() + regroup.groups.len(),
            Self::Alias(_, Some(alias)) => alias.users.len(),
            Self::AlertArea(_, Some(area)) => area.groups.len() + area.area.weight(),
            _ => 0,
        }
    }

    /// Whether a change from `before` to `after` has to be written to the store.
    pub(crate) fn is_stored_change(before: &Self, after: &Self) -> bool {
        !before.is_volatile() && !after.is_volatile()
    }

    /// Whether the record is kept only in memory. A connection does not outlive the process, so
    /// nothing that depends on one is stored.
    pub(crate) fn is_volatile(&self) -> bool {
        match self {
            Self::Leg(_, Some(leg)) => !matches!(leg.transport, LegTransport::Udp { .. }),
            Self::Session(..) | Self::Grant(..) | Self::Reporters(..) | Self::Draining(..) => true,
            Self::Trunk(..) | Self::Outage(..) | Self::PendingRequest(..) => true,
            Self::Closing(..) | Self::RemovedPartner(..) | Self::KeyExpiry(..) => true,
            Self::IdleDeadline(..) | Self::Invitation(..) => true,
            other => matches!(other, Self::Exported(..) | Self::Unconfirmed(..)),
        }
    }
}

/// What to do when a deadline in [`Indexes::deadlines`] passes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    Negotiation(NegotiationId),
    Setup(PrivateCallId),
    Reporters(Tmgi),
    Message(MessageId),
    Heartbeat(Domain),
    PendingRequest(Ticket),
    Key(Fingerprint),
    Registration(UserId, String),
    Subscription(UserId, String),
    Invitation(LegId),
    IdleCall(CallSerial),
}

/// Secondary indexes over the records, which [`Facts::swap`] keeps up to date.
#[derive(Debug, Default)]
pub(crate) struct Indexes {
    pub(crate) credentials: ShardedMap<Digest, (UserId, CredentialId)>,
    /// The alert areas that name each group.
    pub(crate) alert_areas: Index<GroupId, AreaId>,
    /// The broadcast groups directly above each group.
    pub(crate) superiors: Index<GroupId, GroupId>,
    /// The regroup that each group is a constituent of.
    pub(crate) regroups: Index<GroupId, GroupId>,
    /// The regroups that use each group as their template.
    pub(crate) templates: Index<GroupId, GroupId>,
    pub(crate) user_regroups: Index<UserId, GroupId>,
    pub(crate) alerts: Index<GroupId, UserId>,
    /// The functional aliases that each user may activate.
    pub(crate) aliases: Index<UserId, AliasId>,
    pub(crate) negotiations: Index<UserId, NegotiationId>,
    pub(crate) private_calls: Index<UserId, PrivateCallId>,
    pub(crate) user_legs: Index<UserId, LegId>,
    pub(crate) target_legs: Index<Target, LegId>,
    pub(crate) sources: Index<PacketSource, LegId>,
    /// The legs that wait to latch, by their IP address and their home.
    pub(crate) waiting_legs: Index<(IpAddr, WorkerId), LegId>,
    /// The legs at each IP address whose media has latched to another port than they declared.
    pub(crate) translated_legs: Index<IpAddr, LegId>,
    pub(crate) sessions: Index<UserId, SessionId>,
    pub(crate) multicast_groups: Index<IpAddr, Tmgi>,
    pub(crate) losses: Index<Tmgi, (u16, UserId)>,
    /// The users in each MBMS service area.
    pub(crate) areas: Index<u16, UserId>,
    pub(crate) keys: Index<Fingerprint, LegId>,
    pub(crate) bearer_keys: Index<Fingerprint, Tmgi>,
    /// The messages that each user has sent.
    pub(crate) messages: Index<UserId, MessageId>,
    /// The messages that each user has yet to report on.
    pub(crate) pending: Index<UserId, MessageId>,
    /// Each group's members from other domains than its own, by group and domain.
    pub(crate) foreign_members: Index<(GroupId, Domain), UserId>,
    /// The same members, ordered by whether they may talk and then by priority.
    pub(crate) foreign_talkers: Index<(GroupId, Domain), (bool, u8, UserId)>,
    /// The users from other domains who are affiliated to each group, by domain and service.
    pub(crate) foreign_affiliates: Index<(GroupId, Domain, Service), UserId>,
    pub(crate) trunk_legs: Index<Target, LegId>,
    /// Our ID for each private call that a partner hosts, by that partner and its ID.
    pub(crate) partner_calls: Index<(Domain, PrivateCallId), PrivateCallId>,
    pub(crate) migration_credentials: HashMap<Digest, UserId>,
    /// How many receipts there are.
    pub(crate) receipt_count: usize,
    pub(crate) registration_count: usize,
    /// The call of each type that is recorded under each group. There is at most one.
    pub(crate) group_calls: Index<(GroupId, CallType), CallSerial>,
    /// The invitations to each group call, and the legs whose dialogs were set up for it.
    pub(crate) call_legs: Index<CallSerial, LegId>,
    pub(crate) invitations: Index<UserId, LegId>,
    pub(crate) sip_accounts: SipAccounts,
    pub(crate) deadlines: BTreeSet<(Timestamp, Timer)>,
    pub(crate) classifier: Classifier,
}

/// Updates an index of the records that list each ID, when the list in `owner` changes.
fn replace_list<K: table::Key, O: table::Key>(
    index: &mut Index<K, O>,
    owner: &O,
    before: &[K],
    after: &[K],
) {
    let staying = foldhash::HashSet::from_iter(after);
    let known = foldhash::HashSet::from_iter(before);
    for id in known.difference(&staying) {
        index.mark(id, owner, false);
    }
    for id in staying.difference(&known) {
        index.mark(id, owner, true);
    }
}

impl Indexes {
    /// Updates the indexes for a changed record. Of a long list, only the differences are applied.
    fn replace(&mut self, before: &Record, after: &Record) {
        self.sip_accounts.replace(before, after);
        match (before, after) {
            (Record::Alias(id, Some(before)), Record::Alias(_, Some(after))) => {
                replace_list(&mut self.aliases, id, &before.users, &after.users);
            }
            (Record::Regroup(id, Some(before)), Record::Regroup(_, Some(after)))
                if before.groups == after.groups && before.template == after.template =>
            {
                replace_list(&mut self.user_regroups, id, &before.users, &after.users);
            }
            _ => {
                self.update(before, false);
                self.update(after, true);
            }
        }
    }

    fn set_timer(&mut self, deadline: (Timestamp, Timer), present: bool) {
        if present {
            self.deadlines.insert(deadline);
        } else {
            self.deadlines.remove(&deadline);
        }
    }

    /// Adds a record's entries to the indexes, or removes them if it is no longer `present`.
    fn update(&mut self, record: &Record, present: bool) {
        self.classifier.update(record, present);
        match record {
            Record::Credential(key, Some((_, digest))) if present => {
                self.credentials.insert(*digest, key.clone());
            }
            Record::Credential(_, Some((_, digest))) => {
                self.credentials.remove(digest);
            }
            Record::Group(id, Some(group)) => {
                for group_id in group.subordinates().iter() {
                    self.superiors.mark(group_id, id, present);
                }
            }
            Record::Regroup(id, Some(regroup)) => {
                self.templates.mark(&regroup.template, id, present);
                for group_id in &regroup.groups {
                    self.regroups.mark(group_id, id, present);
                }
                for user in &regroup.users {
                    self.user_regroups.mark(user, id, present);
                }
            }
            Record::AlertArea(id, Some(area)) => {
                for group in &area.groups {
                    self.alert_areas.mark(group, id, present);
                }
            }
            Record::BearerKeys(tmgi, Some(keys)) => {
                for key in keys.each() {
                    self.bearer_keys.mark(&key.0.fingerprint(), tmgi, present);
                }
            }
            Record::KeyExpiry(key, Some(at)) => self.set_timer((*at, Timer::Key(*key)), present),
            Record::Alert(user, Some(alert)) => self.alerts.mark(&alert.group, user, present),
            Record::Alias(id, Some(alias)) => {
                for user in &alias.users {
                    self.aliases.mark(user, id, present);
                }
            }
            Record::Negotiation(id, Some(negotiation)) => {
                self.negotiations.mark(&negotiation.user, id, present);
                self.set_timer((negotiation.expires, Timer::Negotiation(*id)), present);
            }
            Record::Setup(id, Some(at)) => self.set_timer((*at, Timer::Setup(*id)), present),
            Record::PrivateCall(id, Some(call)) => {
                for user in call.parties().iter() {
                    self.private_calls.mark(user, id, present);
                }
            }
            Record::Leg(id, Some(leg)) => {
                self.user_legs.mark(&leg.user, id, present);
                self.target_legs.mark(&leg.target, id, present);
                if let Some(call) = leg.dialog_call() {
                    self.call_legs.mark(&call, id, present);
                }
                if leg.is_trunk() {
                    self.trunk_legs.mark(&leg.target, id, present);
                }
                for source in leg.transport.sources() {
                    self.sources.mark(&source, id, present);
                }
                if let Some(ip) = leg.transport.waiting_at() {
                    self.waiting_legs.mark(&(ip, leg.home), id, present);
                }
                if let Some(media) = leg.transport.udp().map(|udp| udp.media)
                    && !media.latching
                    && media.address != media.declared()
                {
                    self.translated_legs.mark(&media.address.ip(), id, present);
                }
                if let Some(negotiated) = &leg.negotiated
                    && let Some(key) = &negotiated.key
                {
                    self.keys.mark(&key.0.fingerprint(), id, present);
                }
            }
            Record::Registration((user, client), Some(registration)) => {
                let timer = Timer::Registration(user.clone(), client.clone());
                self.set_timer((registration.expires, timer), present);
                self.registration_count =
                    if present { self.registration_count + 1 } else { self.registration_count - 1 };
            }
            Record::Subscription((user, id), Some(subscription)) => {
                let timer = Timer::Subscription(user.clone(), id.clone());
                self.set_timer((subscription.expires, timer), present);
            }
            Record::GroupCall(serial, Some(call)) => {
                self.group_calls.mark(&(call.group.clone(), call.call_type), serial, present);
            }
            Record::IdleDeadline(call, Some(at)) => {
                self.set_timer((*at, Timer::IdleCall(*call)), present)
            }
            Record::Invitation(id, Some(invitation)) => {
                self.invitations.mark(&invitation.user, id, present);
                if let Some(call) = invitation.session.group_call() {
                    self.call_legs.mark(&call, id, present);
                }
                self.set_timer((invitation.expires, Timer::Invitation(*id)), present);
            }
            Record::Message(id, Some(message)) => {
                if let Some(sender) = &message.from {
                    self.messages.mark(sender, id, present);
                }
                self.set_timer((message.expires(), Timer::Message(*id)), present);
            }
            Record::Receipt((id, user), Some(status)) => {
                self.pending.mark(user, id, present && *status == Disposition::Pending);
                self.receipt_count =
                    if present { self.receipt_count + 1 } else { self.receipt_count - 1 };
            }
            Record::Member((group, user), Some(member)) if group.host() != user.host() => {
                if let Some(Ok(domain)) = user.host().map(str::parse) {
                    let key = (group.clone(), domain);
                    self.foreign_members.mark(&key, user, present);
                    let talker = (!member.receive_only, member.priority, user.clone());
                    self.foreign_talkers.mark(&key, &talker, present);
                }
            }
            Record::Affiliation((group, user), Some(services)) if group.host() != user.host() => {
                if let Some(Ok(domain)) = user.host().map(str::parse::<Domain>) {
                    for service in services.iter() {
                        let key = (group.clone(), domain.clone(), service);
                        self.foreign_affiliates.mark(&key, user, present);
                    }
                }
            }
            Record::Trunk(partner, Some(trunk)) if trunk.heartbeat_at < Timestamp(u64::MAX) => {
                self.set_timer((trunk.heartbeat_at, Timer::Heartbeat(partner.clone())), present)
            }
            Record::PendingRequest(ticket, Some(pending)) => {
                self.set_timer((pending.until, Timer::PendingRequest(*ticket)), present)
            }
            Record::PartnerCall(id, Some(theirs)) => self.partner_calls.mark(theirs, id, present),
            Record::MigrationCredential(user, Some(credential)) if present => {
                self.migration_credentials.insert(credential.digest, user.clone());
            }
            Record::MigrationCredential(_, Some(credential)) => {
                self.migration_credentials.remove(&credential.digest);
            }
            Record::Session(id, Some((user, _))) => self.sessions.mark(user, id, present),
            Record::Bearer(tmgi, Some(bearer)) => {
                self.multicast_groups.mark(&bearer.address, tmgi, present)
            }
            Record::Listener((tmgi, user), Some(loss @ 1..)) => {
                self.losses.mark(tmgi, &(*loss, user.clone()), present)
            }
            Record::Reporters(tmgi, Some((_, at))) => {
                self.set_timer((*at, Timer::Reporters(*tmgi)), present)
            }
            Record::Coverage(user, Some(coverage)) => {
                for area in &coverage.service_areas {
                    self.areas.mark(area, user, present);
                }
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fixture_has_every_stored_kind_and_is_written_back_the_same() {
        let mut kinds = BTreeSet::from(["session", "grant", "reporters", "draining"]);
        kinds.extend(["trunk", "outage", "errand", "told", "unconfirmed"]);
        kinds.extend(["closing", "removed-partner", "key-expiry", "idle-deadline", "invitation"]);
        let own = include_str!("../../tests/control/stored.tsv");
        let partners = include_str!("../../tests/control/stored-partners.tsv");
        let sip = include_str!("../../tests/control/stored-sip.tsv");
        for line in own
            .lines()
            .chain(partners.lines())
            .chain(sip.lines())
            .chain(["index-floor\tnull\t65536", "message-sds\t\"8\"\t\"AQID\""])
        {
            let fields = Vec::from_iter(line.split('\t'));
            let entry = Record::parse(fields[0], fields[1], fields[2]).unwrap().stored_entry();
            assert_eq!([entry.kind, &entry.key, &entry.value.unwrap()], fields[..]);
            kinds.insert(entry.kind);
        }
        assert_eq!(kinds, KINDS.iter().copied().collect());
    }
}
