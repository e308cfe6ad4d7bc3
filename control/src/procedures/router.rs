//! The requests that the router makes itself: start-up, timers, and its workers' reports. Draining
//! and the list of live calls are here too.

use std::ops::Bound;

use mcx_dataplane::{CallId, Event as Report, LegId};

use crate::audit::Action;
use crate::config::Config;
use crate::cursor::{BATCH_LEN, Cursor};
use crate::event::{Cause, Event};
use crate::facts::{Record, Timer};
use crate::ids::{GroupId, PrivateCallId, UserId};
use crate::model::{CallView, Page, Paging, Target};
use crate::refusal::Result;
use crate::routes::Talker;
use crate::transaction::Transaction;

impl Transaction<'_> {
    pub(crate) fn start(&mut self) -> Result {
        self.dirty.legs.extend(self.facts.legs.iter().map(|(id, _)| *id));
        let partners = self.facts.partners.iter();
        self.effects
            .partners
            .extend(partners.map(|(domain, partner)| (domain.clone(), Some(partner.clone()))));
        // A party that was on a connection has lost its leg, and is given time to join again.
        let calls: Vec<_> = self.facts.private_calls.iter().map(|(_, call)| call.clone()).collect();
        for call in &calls {
            self.restart_setup_timer(call);
        }
        // A dynamic bearer is down until the BM-SC grants it again.
        for tmgi in self.facts.bearers.iter().map(|(tmgi, _)| *tmgi).collect::<Vec<_>>() {
            match self.facts.active_bearer(&tmgi) {
                Some(_) => self.appoint_reporters(&tmgi, true),
                None => self.forget_listeners(&tmgi),
            }
        }
        for key in Vec::from_iter(self.facts.reservations.keys().copied()) {
            self.renew_reservation(key);
        }
        self.resume_calls();
        Ok(())
    }

    pub(crate) fn reconfigure(&mut self, wanted: &Config) -> Result {
        let Config { max_legs, max_calls, answer_timeout, .. } = *wanted;
        let role_priorities = wanted.role_priorities.clone();
        *self.next_config = Some(Config {
            max_legs,
            max_calls,
            answer_timeout,
            role_priorities,
            ..self.config.clone()
        });
        if wanted.role_priorities != self.config.role_priorities {
            self.finish_checks()?;
            let mut legs = Cursor::table(|facts| &facts.legs);
            while let Some(leg) = self.next(&mut legs) {
                self.dirty.legs.insert(leg);
            }
        }
        Ok(())
    }

    pub(crate) fn drain(&mut self, on: &bool) -> Result {
        if !on {
            self.audit_as(Action::StopDraining);
        }
        self.set(Record::Draining((), on.then_some(true)));
        Ok(())
    }

    pub(crate) fn tick(&mut self) -> Result {
        self.dirty.bearers.extend(self.routes.mappings.due(self.now, self.facts));
        self.finish_checks()?;
        let mut after = Bound::Unbounded;
        while let Some(deadline) =
            self.facts.index.deadlines.range((after, Bound::Unbounded)).next()
            && deadline.0 <= self.now
        {
            after = Bound::Excluded(deadline.clone());
            match deadline.1.clone() {
                Timer::Key(key) => self.expire_reservation(key),
                Timer::Negotiation(id) => self.end_negotiation(id, Cause::TimedOut, Vec::new()),
                Timer::Setup(id) => self.end_private_call(id, Cause::TimedOut),
                Timer::Heartbeat(partner) => self.send_heartbeat(&partner),
                Timer::PendingRequest(ticket) => self.expire_pending_request(ticket),
                Timer::Message(id) => self.expire_message(id),
                Timer::Registration(user, client) => self.unregister(&user, &client)?,
                Timer::Subscription(user, id) => self.remove_subscription(&user, &id)?,
                Timer::Invitation(id) => self.decline_invitation(&id, &Cause::TimedOut)?,
                Timer::IdleCall(call) => self.end_group_call(call),
                Timer::Reporters(tmgi) => self.appoint_reporters(&tmgi, true),
            }
            self.pause();
        }
        Ok(())
    }

    pub(crate) fn observe(&mut self, report: &Report) -> Result {
        self.finish_checks()?;
        match *report {
            Report::FloorTaken { call, leg, ref talker, urgency, sole, .. } => {
                let user = self
                    .facts
                    .legs
                    .get(&leg)
                    .map_or(UserId(talker.clone()), |leg| leg.user.clone());
                let since = self.routes.next_number();
                let talker = Talker { leg, user: user.clone(), urgency, since };
                self.change_talkers(call, |talkers| {
                    talkers.retain(|other| !sole && other.leg != leg);
                    talkers.push(talker);
                });
                self.notify_floor_event(call, leg, |group, private_call, user| Event::FloorTaken {
                    group,
                    private_call,
                    user,
                    urgency,
                });
                self.set_inactive(call, false);
                self.follow_floor_taken(call, leg, &user);
            }
            // A broadcast is released when its originator has finished.
            Report::FloorIdle(call) => {
                let finished = self.change_talkers(call, Vec::clear);
                if let Some(target) =
                    self.routes.targets.get(&call).filter(|_| !finished.is_empty())
                {
                    let group = target.group().cloned();
                    let private_call = target.private_call();
                    self.notify_operators(Event::FloorIdle { group, private_call });
                }
                if finished.iter().any(|talker| self.broadcasts(talker.leg)) {
                    self.release_group_calls(call);
                    self.release_broadcast(call);
                } else if self.is_partners_broadcast(call, &finished) {
                    self.release_group_calls(call);
                }
            }
            // The last talker to finish stays listed until the Idle or Taken that follows.
            Report::FloorReleased(call, leg) => {
                self.notify_floor_event(call, leg, |group, private_call, user| {
                    Event::FloorReleased { group, private_call, user }
                });
                self.change_talkers(call, |talkers| {
                    let is_last = talkers.len() == 1;
                    talkers.retain(|other| is_last || other.leg != leg);
                });
            }
            Report::Queue(call, ref waiting) => {
                if let Some(target) = self.routes.targets.get(&call)
                    && let Some(call) = self.routes.calls.get_mut(target)
                {
                    call.queue = waiting.iter().cloned().map(UserId).collect();
                }
            }
            Report::Vanished(leg) => self.end_leg(leg, Cause::TimedOut),
            Report::Inactive(call) => {
                self.set_inactive(call, true);
                self.release_group_calls(call);
                self.release_broadcast(call);
            }
            Report::Latched(leg, flow, address) => self.latch(leg, flow, address, false),
            Report::LatchedProvisionally(leg, flow, address) => {
                self.latch(leg, flow, address, true)
            }
            Report::Overloaded(worker, dropped) => {
                self.notify_operators(Event::Overloaded { worker: worker.0, dropped })
            }
            _ => {}
        }
        Ok(())
    }

    /// Changes the list of a call's talkers, and returns the list as it was before.
    fn change_talkers(&mut self, id: CallId, change: impl FnOnce(&mut Vec<Talker>)) -> Vec<Talker> {
        let Some(target) = self.routes.targets.get(&id) else { return Vec::new() };
        let Some(call) = self.routes.calls.get_mut(target) else { return Vec::new() };
        let before = call.talkers.clone();
        change(&mut call.talkers);
        self.dirty.legs.extend(&call.top_only_legs);
        self.undo.routes.talkers = Some((target.clone(), before.clone()));
        before
    }

    /// Sends the operators an event about the talker on `leg`.
    fn notify_floor_event(
        &mut self,
        call: CallId,
        leg: LegId,
        event: impl FnOnce(Option<GroupId>, Option<PrivateCallId>, UserId) -> Event,
    ) {
        if let Some(target) = self.routes.targets.get(&call)
            && let Some(call) = self.routes.calls.get(target)
            && let Some(talker) = call.talkers.iter().find(|talker| talker.leg == leg)
        {
            self.notify_operators(event(
                target.group().cloned(),
                target.private_call(),
                talker.user.clone(),
            ));
        }
    }

    fn set_inactive(&mut self, id: CallId, inactive: bool) {
        if let Some(target) = self.routes.targets.get(&id)
            && let Some(call) = self.routes.calls.get_mut(target)
            && std::mem::replace(&mut call.inactive, inactive) != inactive
        {
            self.dirty.calls.insert(target.clone());
        }
    }

    fn broadcasts(&self, leg: LegId) -> bool {
        self.facts.legs.get(&leg).is_some_and(|leg| self.facts.is_broadcaster(leg))
    }

    /// Whether a call is a broadcast, and one of `talkers` is behind a trunk.
    fn is_partners_broadcast(&self, call: CallId, talkers: &[Talker]) -> bool {
        let group = self.routes.targets.get(&call).and_then(Target::group);
        let rules = group.and_then(|id| self.facts.groups.get(id));
        rules.is_some_and(|rules| rules.broadcast.is_some())
            && talkers.iter().any(|talker| !self.facts.serves(&talker.user))
    }

    /// Ends a broadcast, by ending the legs that may talk in it.
    fn release_broadcast(&mut self, call: CallId) {
        let broadcasting = |target: &&Target| {
            target
                .group()
                .and_then(|id| self.facts.groups.get(id))
                .is_some_and(|group| group.broadcast.is_some())
        };
        let Some(target) = self.routes.targets.get(&call).filter(broadcasting) else { return };
        let mut legs = Cursor::row(|facts| &facts.index.target_legs, target);
        while let Some(leg) = self.next(&mut legs) {
            if self.broadcasts(leg) {
                self.end_leg(leg, Cause::CallEnded);
            }
        }
    }

    pub(crate) fn list_calls(&mut self, paging: &Paging) -> Result<Page<CallView>> {
        let ids = Cursor::new(|this, (after, end): (Bound<u64>, Bound<u64>)| {
            let rows = this.routes.targets.range((after.map(CallId), end.map(CallId)));
            rows.take(BATCH_LEN).map(|(id, _)| id.0).collect()
        });
        self.page(paging, ids, |this, id| {
            let target = this.routes.targets.get(&CallId(*id))?;
            let call = this.routes.calls.get(target)?;
            let talkers = Vec::from_iter(call.talkers.iter().map(|talker| talker.user.clone()));
            Some(CallView {
                group: target.group().cloned(),
                private_call: target.private_call(),
                service: target.service(),
                legs: call.legs.len(),
                talker: talkers.first().cloned(),
                talkers,
                queue: call.queue.clone(),
                urgency: call.urgency(),
                worker: call.worker.0,
            })
        })
    }
}
