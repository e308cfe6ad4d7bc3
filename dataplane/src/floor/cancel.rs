//! Cancelling the queued requests of others, with Queued Floor Requests (subtype 14).

use super::{Floor, Outlet, Says};
use crate::ids::LegId;
use crate::wire::floor::{CancelResult, UriList};

impl Floor {
    /// Takes `users`, or everybody, out of the queue. The standard leaves open who may: here, a
    /// member at the pre-emptive priority, for requests no more urgent than its own.
    pub(super) fn cancel_queued(
        &mut self,
        by: LegId,
        users: Option<UriList<'_>>,
        out: &mut impl Outlet,
    ) -> CancelResult {
        let sender = self.seats.get(&by).map(|seat| &seat.who);
        let threshold = self.policy.preempt_priority;
        let Some(sender) = sender.filter(|who| !who.receive_only && who.priority >= threshold)
        else {
            return CancelResult::NotAuthorised;
        };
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
        for (leg, who) in named {
            if who.urgency > sender.urgency {
                result = CancelResult::SomeNotRemoved;
            } else if let Some(waiting) = self.queue.remove(leg) {
                self.tell(leg, Says::Cancelled, waiting.claim.track(), out);
            }
        }
        result
    }
}
