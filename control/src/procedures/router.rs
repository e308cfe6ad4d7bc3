//! What the router itself brings in: its start, its timers, and the reports of its workers.

use mcx_dataplane::{CallId, Event as Report, LegId};

use crate::event::{Cause, Event};
use crate::facts::Due;
use crate::model::{CallView, Page, Paging, Target};
use crate::refusal::Result;
use crate::routes::Talker;
use crate::transaction::Transaction;

impl Transaction<'_> {
    pub(crate) fn start(&mut self) -> Result {
        self.touched.legs.extend(self.facts.legs.iter().map(|(id, _)| *id));
        // A party that was on a connection has lost its leg, and gets the time to come back.
        let calls: Vec<_> = self.facts.private_calls.iter().map(|(_, call)| call.clone()).collect();
        calls.iter().for_each(|call| self.await_legs(call));
        // A dynamic bearer is down until the BM-SC grants it again.
        for tmgi in self.facts.bearers.iter().map(|(tmgi, _)| *tmgi).collect::<Vec<_>>() {
            match self.facts.usable(&tmgi) {
                Some(_) => self.appoint_reporters(&tmgi, true),
                None => self.forget_listeners(&tmgi),
            }
        }
        Ok(())
    }

    pub(crate) fn tick(&mut self) -> Result {
        self.touched.bearers.extend(self.routes.carriers.due(self.now, self.facts));
        let passed = self.facts.index.deadlines.iter().take_while(|(at, _)| *at <= self.now);
        for due in passed.map(|(_, due)| *due).collect::<Vec<_>>() {
            match due {
                Due::Negotiation(id) => self.end_negotiation(id, Cause::TimedOut, Vec::new()),
                Due::Setup(id) => self.end_private_call(id, Cause::TimedOut),
                Due::Reporters(tmgi) => self.appoint_reporters(&tmgi, true),
            }
        }
        Ok(())
    }

    pub(crate) fn observe(&mut self, report: &Report) -> Result {
        match *report {
            Report::FloorTaken { call, leg, urgency, .. } => {
                let since = self.routes.count();
                self.set_talker(call, Some(Talker { leg, urgency, since }));
                self.set_dormant(call, false);
            }
            // A broadcast is released when its originator has finished.
            Report::FloorIdle(call) => {
                let finished = self.set_talker(call, None);
                if finished.is_some_and(|talker| self.broadcasts(talker.leg)) {
                    self.release_broadcast(call);
                }
            }
            Report::Inactive(call) => {
                self.set_dormant(call, true);
                self.release_broadcast(call);
            }
            Report::Latched(leg, flow, address) => self.latch(leg, flow, address),
            Report::Overloaded(worker, dropped) => {
                self.tell(Vec::new(), Event::Overloaded { worker: worker.0, dropped })
            }
            _ => {}
        }
        Ok(())
    }

    /// Returns the talker before.
    fn set_talker(&mut self, id: CallId, talker: Option<Talker>) -> Option<Talker> {
        let target = self.routes.targets.get(&id)?.clone();
        let call = self.routes.calls.get_mut(&target)?;
        let before = std::mem::replace(&mut call.talker, talker);
        self.touched.legs.extend(&call.selective);
        self.past.talker = Some((target.clone(), before));
        let (group, private_call) = (target.group().cloned(), target.private_call());
        let event = match talker {
            Some(Talker { leg, urgency, .. }) => (self.facts.legs.get(&leg)).map(|leg| {
                Event::FloorTaken { group, private_call, user: leg.user.clone(), urgency }
            }),
            None => before.map(|_| Event::FloorIdle { group, private_call }),
        };
        event.into_iter().for_each(|event| self.tell(Vec::new(), event));
        before
    }

    fn set_dormant(&mut self, id: CallId, dormant: bool) {
        if let Some(target) = self.routes.targets.get(&id)
            && let Some(call) = self.routes.calls.get_mut(target)
            && std::mem::replace(&mut call.dormant, dormant) != dormant
        {
            self.touched.calls.insert(target.clone());
        }
    }

    fn broadcasts(&self, leg: LegId) -> bool {
        self.facts.legs.get(&leg).is_some_and(|leg| self.facts.is_broadcaster(leg))
    }

    fn release_broadcast(&mut self, call: CallId) {
        let broadcasting = |target: &&Target| {
            target
                .group()
                .and_then(|id| self.facts.groups.get(id))
                .is_some_and(|it| it.broadcast.is_some())
        };
        let Some(target) = self.routes.targets.get(&call).filter(broadcasting) else { return };
        for leg in self.facts.index.target_legs.list(target) {
            if self.broadcasts(leg) {
                self.end_leg(leg, Cause::CallEnded);
            }
        }
    }

    pub(crate) fn list_calls(&mut self, paging: &Paging) -> Result<Page<CallView>> {
        let (after, end) = paging.range::<u64>()?;
        let view = |target: &Target| {
            let call = self.routes.calls.get(target)?;
            let talker = call.talker.and_then(|talker| self.facts.legs.get(&talker.leg));
            Some(CallView {
                group: target.group().cloned(),
                private_call: target.private_call(),
                service: target.service(),
                legs: call.legs.len(),
                talker: talker.map(|leg| leg.user.clone()),
                urgency: call.urgency(),
                worker: call.worker.0,
            })
        };
        let rows = self.routes.targets.range((after.map(CallId), end.map(CallId)));
        paging.page(rows.map(|(id, target)| (id.0, view(target))))
    }
}
