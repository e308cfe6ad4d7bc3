//! How urgent a request is. Every queue and every limit, on every transport, asks
//! [`Classifier::urgency`], so that they cannot disagree.

use std::sync::{Arc, PoisonError, RwLock};

use foldhash::HashMap;
use mcx_dataplane::{LegId, Urgency};

use crate::actor::Actor;
use crate::facts::{Index, Record};
use crate::ids::{CallSerial, Domain, GroupId, PrivateCallId, SessionId, UserId};
use crate::model::trunk::{Topic, TopicValue, TrunkItem, TrunkMessage};
use crate::model::{Callee, Join};
use crate::request::Request;

/// The class of a request. A request is served before all those of a lower class, and requests of
/// one class keep their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum RequestUrgency {
    /// Everything that is in no other class.
    Ordinary,
    /// The router's own reports, messages from partners, and what it takes to connect or to see the
    /// alerts. These must not wait for a backlog, but they are no emergency.
    Prompt,
    /// A user answers or joins a call that is already urgent, or joins while they have an alert.
    InEmergency,
    /// The request begins, changes or ends an alert, a group's condition or an urgent private call.
    /// Cancellations are in this class too, so that a later alert can never overtake one.
    Emergency,
}

impl RequestUrgency {
    /// Whether the request is exempt from the limits on rate and connections, and takes effect
    /// without waiting for the store.
    pub fn is_urgent(self) -> bool {
        self >= Self::InEmergency
    }
}

/// The few facts that a request's urgency depends on, copied out so that any thread can read them.
#[derive(Debug, Default)]
struct Emergencies {
    /// The group of each user's alert.
    alerts: HashMap<UserId, GroupId>,
    /// The urgent calls that put each group in a condition.
    conditions: Index<GroupId, (Urgency, UserId)>,
    private_calls: HashMap<PrivateCallId, Urgency>,
    /// The regroup that each constituent group is part of.
    regroups: HashMap<GroupId, GroupId>,
    constituents: Index<GroupId, GroupId>,
    sessions: HashMap<SessionId, UserId>,
    group_calls: HashMap<CallSerial, GroupId>,
    /// The invitations to urgent calls.
    invitations: HashMap<LegId, Urgency>,
}

fn set_or_remove<K: Clone + Eq + std::hash::Hash, V: Clone>(
    map: &mut HashMap<K, V>,
    key: &K,
    value: &V,
    present: bool,
) {
    if present {
        map.insert(key.clone(), value.clone());
    } else {
        map.remove(key);
    }
}

impl Emergencies {
    /// Whether the call that a leg of `group` would be in has a condition.
    fn has_condition(&self, group: &GroupId) -> bool {
        let call = self.regroups.get(group).unwrap_or(group);
        self.constituents.of(call).chain([call]).any(|part| self.conditions.count(part) > 0)
    }
}

/// Tells the urgency of a request before it is queued. It is cheap to clone, may be used on any
/// thread, and follows the [`Control`](crate::Control) that it came from.
#[derive(Clone, Debug, Default)]
pub struct Classifier {
    domain: Domain,
    emergencies: Arc<RwLock<Emergencies>>,
}

impl Classifier {
    /// Creates the classifier of a system, for [`crate::Control::with_classifier`].
    pub fn new(domain: Domain) -> Self {
        Self { domain, emergencies: Arc::default() }
    }

    /// The domain of the system, which completes short IDs.
    pub fn domain(&self) -> &Domain {
        &self.domain
    }

    /// Returns the class of a request that `actor` makes.
    pub fn urgency(&self, actor: &Actor, request: &Request) -> RequestUrgency {
        match request {
            Request::RaiseAlert(..)
            | Request::AcknowledgeAlert(..)
            | Request::CancelAlert(..)
            | Request::SetCondition(..)
            | Request::CancelCondition(..) => RequestUrgency::Emergency,
            Request::JoinGroup(_, join) if join.urgency > Urgency::Normal => {
                RequestUrgency::Emergency
            }
            Request::Dial(dial) if dial.join.urgency > Urgency::Normal => RequestUrgency::Emergency,
            Request::ChangeLeg(_, change) if change.urgency.is_some() => RequestUrgency::Emergency,
            Request::StartPrivateCall(setup) if setup.urgency > Urgency::Normal => {
                RequestUrgency::Emergency
            }
            Request::Resume(_, request) => self.urgency(actor, request),
            _ if self.is_in_emergency(actor, request) => RequestUrgency::InEmergency,
            // New settings apply only between requests, so they must not interrupt one.
            Request::Reconfigure(..) => RequestUrgency::Ordinary,
            Request::CatchUp() | Request::ListAlerts(..) | Request::GetAlert(..) => {
                RequestUrgency::Prompt
            }
            _ if *actor == Actor::Router => RequestUrgency::Prompt,
            _ => RequestUrgency::Ordinary,
        }
    }

    fn is_in_emergency(&self, actor: &Actor, request: &Request) -> bool {
        let read = || self.emergencies.read().unwrap_or_else(PoisonError::into_inner);
        match request {
            Request::AnswerPrivateCall(call, _) | Request::JoinPrivateCall(call, _) => {
                read().private_calls.contains_key(call)
            }
            Request::JoinGroup(group, join) => self.is_urgent_join(actor, group, join),
            Request::Dial(dial) => match &dial.callee {
                Callee::Prearranged(group) | Callee::Chat(group) | Callee::Group(group) => {
                    self.is_urgent_join(actor, group, &dial.join)
                }
                Callee::Rejoin(call) => {
                    let group = read().group_calls.get(call).cloned();
                    group.is_some_and(|group| self.is_urgent_join(actor, &group, &dial.join))
                }
                Callee::User(..) => false,
            },
            Request::AnswerInvitation(id, ..) => read().invitations.contains_key(id),
            _ => false,
        }
    }

    /// Whether the group's call has a condition, or the user who joins it has an alert.
    fn is_urgent_join(&self, actor: &Actor, group: &GroupId, join: &Join) -> bool {
        let emergencies = self.emergencies.read().unwrap_or_else(PoisonError::into_inner);
        let user = match actor {
            Actor::User(user) => Some(user),
            Actor::Client(session) => emergencies.sessions.get(session),
            Actor::Administrator | Actor::Router => join.user.as_ref(),
        };
        emergencies.has_condition(&group.qualified(&self.domain))
            || user
                .is_some_and(|user| emergencies.alerts.contains_key(&user.qualified(&self.domain)))
    }

    /// Whether a request takes effect without waiting for the store. A partner's messages must keep
    /// their order, so they are all in one class, but those about an emergency count as urgent here.
    pub(crate) fn takes_effect_at_once(&self, actor: &Actor, request: &Request) -> bool {
        match request {
            Request::Receive(_, message) => self.concerns_emergency(message),
            _ => self.urgency(actor, request).is_urgent(),
        }
    }

    fn concerns_emergency(&self, message: &TrunkMessage) -> bool {
        message.items.iter().any(|item| match item {
            TrunkItem::Set(_, Some(TopicValue::Call(call))) => call.urgency > Urgency::Normal,
            TrunkItem::Resolve(setup) => setup.urgency > Urgency::Normal,
            TrunkItem::Set(Topic::Answer(call), _) => {
                let emergencies = self.emergencies.read().unwrap_or_else(PoisonError::into_inner);
                emergencies.private_calls.contains_key(call)
            }
            TrunkItem::Set(topic, _) | TrunkItem::Drop(topic) => {
                matches!(
                    topic,
                    Topic::Alert(..) | Topic::Acknowledgement(..) | Topic::Condition(..)
                )
            }
            _ => false,
        })
    }

    /// Copies a record in, or takes it out if it is no longer `present`.
    pub(crate) fn update(&self, record: &Record, present: bool) {
        let write = || self.emergencies.write().unwrap_or_else(PoisonError::into_inner);
        match record {
            Record::Alert(user, Some(alert)) => {
                set_or_remove(&mut write().alerts, user, &alert.group, present);
            }
            Record::Condition(((group, urgency), user), Some(_)) => {
                write().conditions.mark(group, &(*urgency, user.clone()), present);
            }
            Record::PrivateCall(id, Some(call)) if call.urgency > Urgency::Normal => {
                set_or_remove(&mut write().private_calls, id, &call.urgency, present);
            }
            Record::Regroup(id, Some(regroup)) => {
                let mut emergencies = write();
                for group in &regroup.groups {
                    set_or_remove(&mut emergencies.regroups, group, id, present);
                    emergencies.constituents.mark(id, group, present);
                }
            }
            Record::GroupCall(serial, Some(call)) => {
                set_or_remove(&mut write().group_calls, serial, &call.group, present);
            }
            Record::Invitation(id, Some(invitation)) if invitation.urgency > Urgency::Normal => {
                set_or_remove(&mut write().invitations, id, &invitation.urgency, present);
            }
            Record::Session(id, Some((user, _))) => {
                set_or_remove(&mut write().sessions, id, user, present);
            }
            _ => {}
        }
    }
}
