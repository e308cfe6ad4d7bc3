//! Changes to a worker's routes.

use std::time::Duration;

use crossbeam::channel::Sender;

use super::call::{Call, Traveller};
use super::shares::Errand;
use super::{Engine, Output, Place, Probe};
use crate::floor::Policy;
use crate::ids::{CallId, LegId, WorkerId};
use crate::route::{CallRoute, LegRoute, Transport};
use crate::time::Time;
use crate::wire::Ssrc;

/// One worker's share of a [`Command`](crate::Command).
#[derive(Debug)]
pub(crate) enum Order {
    PutCall(CallId, CallRoute),
    RemoveCall(CallId),
    /// To a leg's home: accept its packets, and take them to this worker.
    Admit(LegId, Transport, WorkerId),
    /// To the worker of a leg's call.
    PutLeg(LegId, LegRoute),
    /// The request that came with a leg's offer. The leg is sent back if it is granted.
    Request(LegId, Ssrc, Sender<LegId>),
    /// All at once, so that none of them is granted the floor on its way out.
    RemoveLegs(Vec<LegId>),
    /// Moves legs to other calls, all at once, so that no packet finds half of them gone.
    Move(Vec<Departure>),
    /// From the worker that legs have moved away from.
    Adopt(Vec<Arrival>),
    /// From the worker of a call that is too large for one.
    Help(CallId, Errand),
    /// These legs will come as the talkers that they were before a restart.
    Resume(Vec<(LegId, Ssrc)>),
    Probe(LegId, Sender<Probe>),
    LegTimeout(Option<Duration>),
}

/// A leg that is to move to a call on `to`.
#[derive(Debug)]
pub(crate) struct Departure {
    pub(crate) leg: LegId,
    pub(crate) route: LegRoute,
    pub(crate) to: WorkerId,
}

/// A leg that has left its old call.
#[derive(Debug)]
pub(crate) struct Arrival {
    leg: LegId,
    route: LegRoute,
    from: Option<Traveller>,
}

impl Engine {
    pub(crate) fn obey(&mut self, now: Time, order: Order, out: &mut impl Output) {
        match order {
            Order::PutCall(id, route) => {
                self.calls.entry(id).or_insert_with(|| Box::new(Call::new(now, id, route.clone())));
                self.with_call(now, id, out, |call, cx| call.configure(route, cx));
            }
            Order::RemoveCall(id) => {
                self.with_call(now, id, out, |call, cx| call.release(cx));
                self.calls.remove(&id);
            }
            Order::Admit(leg, transport, worker) => {
                match transport {
                    Transport::Udp(udp) => self.admission.put(leg, udp),
                    Transport::Session => self.admission.forget(leg),
                }
                if worker != self.shared.worker {
                    self.places.insert(leg, Place::There(worker));
                }
            }
            Order::PutLeg(leg, route) => self.adopt(now, [Arrival { leg, route, from: None }], out),
            Order::Request(leg, ssrc, granted) => {
                if let Some(&Place::Here(id, _)) = self.places.get(&leg)
                    && self.with_call(now, id, out, |call, cx| call.request(leg, ssrc, cx))
                        == Some(true)
                {
                    let _ = granted.send(leg);
                }
            }
            Order::RemoveLegs(legs) => self.remove(now, legs, out),
            Order::Move(departures) => self.depart(now, departures, out),
            Order::Adopt(arrivals) => self.adopt(now, arrivals, out),
            Order::Help(id, errand) => self.help(now, id, errand, out),
            Order::Resume(talkers) => self.resuming.extend(talkers),
            Order::Probe(leg, reply) => drop(reply.send(self.probe(now, leg))),
            Order::LegTimeout(timeout) => self.set_leg_timeout(timeout),
        }
        self.shared.stats.calls = (self.calls.len() - self.helped) as u64;
    }

    /// A share of a call lasts for as long as it has listeners.
    fn help(&mut self, now: Time, id: CallId, errand: Errand, out: &mut impl Output) {
        self.calls.entry(id).or_insert_with(|| {
            self.helped += 1;
            let no_floor = Policy { full_duplex: true, ..Policy::default() };
            Box::new(Call::new(now, id, CallRoute::new(self.shared.worker, no_floor)))
        });
        if self.with_call(now, id, out, |call, cx| call.help(errand, cx)) == Some(false) {
            self.with_call(now, id, out, |call, cx| call.flush(cx));
            self.calls.remove(&id);
            self.helped -= 1;
        }
    }

    fn remove(&mut self, now: Time, legs: Vec<LegId>, out: &mut impl Output) {
        let mut left = Vec::new();
        for leg in legs {
            self.admission.forget(leg);
            self.shared.presence.forget(leg);
            if let Some(Place::Here(id, _)) = self.places.remove(&leg) {
                self.with_call(now, id, out, |call, cx| {
                    cx.shared.stats.legs -= u64::from(call.remove_leg(leg).is_some());
                });
                left.push(id);
            }
        }
        self.settle(now, left, out);
    }

    fn depart(&mut self, now: Time, departures: Vec<Departure>, out: &mut impl Output) {
        let mut left = Vec::new();
        let mut arrivals = std::collections::BTreeMap::<WorkerId, Vec<Arrival>>::new();
        for Departure { leg, route, to } in departures {
            // Packets that are already on their way here follow the leg.
            let mut from = None;
            if let Some(Place::Here(id, _)) = self.places.insert(leg, Place::There(to)) {
                from = self.with_call(now, id, out, |call, cx| {
                    call.flush(cx);
                    call.remove_leg(leg)
                });
                left.push(id);
            }
            if to != self.shared.worker {
                self.shared.presence.forget(leg);
            }
            let from = from.flatten();
            self.shared.stats.legs -= u64::from(from.is_some());
            arrivals.entry(to).or_default().push(Arrival { leg, route, from });
        }
        for (worker, legs) in arrivals {
            if worker == self.shared.worker {
                self.adopt(now, legs, out)
            } else {
                out.pass_on(worker, Order::Adopt(legs))
            }
        }
        self.settle(now, left, out);
    }

    fn adopt(&mut self, now: Time, legs: impl IntoIterator<Item = Arrival>, out: &mut impl Output) {
        let mut entered = Vec::new();
        for Arrival { leg, route, from } in legs {
            let id = route.call;
            let meters = match self.places.get(&leg) {
                Some(Place::Here(_, meters)) => *meters,
                _ => Default::default(),
            };
            self.places.insert(leg, Place::Here(id, meters));
            let resumes = self.resuming.remove(&leg).filter(|_| from.is_none());
            self.with_call(now, id, out, |call, cx| {
                let before = call.legs();
                resumes.into_iter().for_each(|ssrc| call.resume(leg, ssrc, &route, cx));
                call.put_leg(leg, route, from, cx);
                cx.shared.stats.legs += (call.legs() - before) as u64;
            });
            entered.push(id);
        }
        self.settle(now, entered, out);
    }

    fn settle(&mut self, now: Time, mut calls: Vec<CallId>, out: &mut impl Output) {
        calls.sort_unstable();
        calls.dedup();
        for id in calls {
            self.with_call(now, id, out, |call, cx| call.settle(cx));
        }
    }
}
