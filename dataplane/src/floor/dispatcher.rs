//! What a dispatcher may do to others: revoke a talker, and cancel queued requests.
//!
//! The standard leaves open who may. Here it is a member at the pre-emptive priority, to those who
//! are no more urgent than itself.

use super::{Floor, Outlet, Participant, Says, Talker};
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::floor::{CancelResult, Field, Kind, RevokeCause, UriList};

impl Floor {
    fn dispatcher(&self, leg: LegId) -> Option<&Participant> {
        let who = &self.seats.get(&leg)?.who;
        (!who.receive_only && who.priority >= self.policy.preempt_priority).then_some(who)
    }

    pub(super) fn is_dispatcher(&self, leg: LegId) -> bool {
        self.dispatcher(leg).is_some()
    }

    pub(super) fn talker_called(&self, user: &str) -> Option<&Talker> {
        let is_called = |leg| self.seats.get(&leg).is_some_and(|seat| &*seat.who.identity == user);
        self.talkers.iter().find(|talker| is_called(talker.claim.leg))
    }

    /// The request has no answer, so one that is not allowed comes to nothing.
    pub(super) fn revoke_for(&mut self, now: Time, by: LegId, leg: LegId, out: &mut impl Outlet) {
        let pair = self.dispatcher(by).zip(self.talker(leg));
        if pair.is_some_and(|(by, talker)| by.urgency >= talker.claim.rank.urgency) {
            let talker = self.seats.get(&leg).map(|seat| seat.who.identity.clone());
            let fields = [talker.as_deref().map(Field::RevokeUser)];
            if !self.relay_errand(by, Kind::RevokeRequest, &fields, out) {
                self.revoke(now, leg, RevokeCause::ByRequest, self.policy.grace, out);
            }
        }
    }

    /// Takes `users`, or everybody, out of the queue.
    pub(super) fn cancel_queued(
        &mut self,
        by: LegId,
        users: Option<UriList<'_>>,
        out: &mut impl Outlet,
    ) -> CancelResult {
        let Some(sender) = self.dispatcher(by) else { return CancelResult::NotAuthorised };
        if self.queue.head().is_none() {
            return CancelResult::QueueEmpty;
        }
        let named: Vec<_> = (self.queue.claims())
            .filter_map(|claim| Some((claim.leg, &self.seats.get(&claim.leg)?.who)))
            .filter(|(_, who)| users.is_none_or(|it| it.iter().any(|it| it == &*who.identity)))
            .collect();
        let is_queued = |user| named.iter().any(|(_, who)| &*who.identity == user);
        let mut result = match users {
            _ if named.is_empty() => CancelResult::NoneQueued,
            Some(users) if !users.iter().all(is_queued) => CancelResult::SomeNotQueued,
            _ => CancelResult::Done,
        };
        let named =
            Vec::from_iter(named.iter().map(|(leg, who)| (*leg, who.urgency > sender.urgency)));
        for (leg, is_more_urgent) in named {
            if is_more_urgent {
                result = CancelResult::SomeNotRemoved;
            } else if let Some(waiting) = self.queue.remove(leg) {
                self.tell(leg, Says::Cancelled, waiting.claim.track(), out);
            }
        }
        result
    }
}
