//! Turns control's commands into orders for the workers they concern.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::engine::{Departure, Order};
use crate::ids::{CallId, LegId, WorkerId};
use crate::route::Command;

/// Orders that may be obeyed by different workers in any order.
pub(crate) type Stage = Vec<(WorkerId, Order)>;

#[derive(Clone, Copy, Debug)]
struct Placed {
    call: CallId,
    worker: WorkerId,
    home: WorkerId,
    /// Workers that it has left still know where it went.
    has_moved: bool,
}

/// Remembers where every call and leg is.
#[derive(Debug)]
pub(crate) struct Dispatcher {
    workers: u16,
    calls: HashMap<CallId, WorkerId>,
    legs: HashMap<LegId, Placed>,
}

impl Dispatcher {
    pub(crate) fn new(workers: u16) -> Self {
        Self { workers, calls: HashMap::default(), legs: HashMap::default() }
    }

    /// The orders for `commands`, of which the last for each call or leg counts. A stage must be
    /// obeyed in full before the next is sent. Commands for an unknown call do nothing.
    pub(crate) fn plan(&mut self, commands: Vec<Command>) -> [Stage; 3] {
        let (mut calls, mut legs) = (BTreeMap::new(), BTreeMap::new());
        for command in commands {
            match command {
                Command::PutCall(id, route) => drop(calls.insert(id, Some(route))),
                Command::RemoveCall(id) => drop(calls.insert(id, None)),
                Command::PutLeg(id, route) => drop(legs.insert(id, Some(route))),
                Command::RemoveLeg(id) => drop(legs.insert(id, None)),
            }
        }
        let (mut prepare, mut tidy, mut ended) = (Stage::new(), Stage::new(), Stage::new());
        for (id, route) in calls {
            match route {
                Some(route) => {
                    let worker = *self.calls.entry(id).or_insert(route.worker);
                    prepare.push((worker, Order::PutCall(id, route)));
                }
                None => ended.extend(self.calls.remove(&id).map(|at| (at, Order::RemoveCall(id)))),
            }
        }
        let mut departures = BTreeMap::<WorkerId, Vec<Departure>>::new();
        let mut removals = BTreeMap::<WorkerId, Vec<LegId>>::new();
        for (leg, route) in legs {
            let Some(route) = route else {
                let knowing = self.legs.remove(&leg).into_iter().flat_map(|it| self.knowing(it));
                knowing.for_each(|worker| removals.entry(worker).or_default().push(leg));
                continue;
            };
            let Some(&worker) = self.calls.get(&route.call) else { continue };
            let (call, home) = (route.call, route.home);
            let placed = Placed { call, worker, home, has_moved: false };
            let placed = self.legs.entry(leg).or_insert(placed);
            let transport = route.transport;
            let admit = |at| (home, Order::Admit(leg, transport, at));
            if placed.call == call {
                prepare.extend([(worker, Order::PutLeg(leg, route)), admit(worker)]);
            } else {
                let departure = Departure { leg, route, to: worker };
                departures.entry(placed.worker).or_default().push(departure);
                // The two workers of a move learn of it by themselves. Later orders would wait
                // behind the Taken that everybody is sent then.
                match [placed.worker, worker].contains(&home) {
                    true => prepare.push(admit(placed.worker)),
                    false => tidy.push(admit(worker)),
                }
                let has_moved = placed.has_moved || placed.worker != worker;
                *placed = Placed { call, worker, home, has_moved };
            }
        }
        prepare.extend(removals.into_iter().map(|(at, legs)| (at, Order::RemoveLegs(legs))));
        let moves: Stage =
            departures.into_iter().map(|(at, legs)| (at, Order::Move(legs))).collect();
        if moves.is_empty() { &mut prepare } else { &mut tidy }.extend(ended);
        [prepare, moves, tidy]
    }

    /// The worker of a leg's call.
    pub(crate) fn worker_of(&self, leg: LegId) -> Option<WorkerId> {
        self.legs.get(&leg).map(|placed| placed.worker)
    }

    fn knowing(&self, leg: Placed) -> impl Iterator<Item = WorkerId> + use<> {
        let knows = move |id: &WorkerId| leg.has_moved || [leg.worker, leg.home].contains(id);
        (0..self.workers).map(WorkerId).filter(knows)
    }
}
