//! The effects thread: it applies what control has released to the data plane, the connections and
//! the logs, and then answers the request.
//!
//! Events are sent once their routes are live, in the order of their requests. An urgent release
//! overtakes a backlog. It takes along the earlier messages for partners and SIP clients, and the
//! earlier events about emergencies, because those must keep their order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crossbeam::channel::{self, Receiver, Sender, select_biased};
use foldhash::HashSet;
use mcx_control::{Effects, Event, Notice};
use mcx_dataplane::{CallId, CommandBatch, Dataplane, LegId};

use super::audit::AuditLog;
use super::control_thread::Release;
use super::events::EventLog;
use super::quic::Clients;
use super::sip::SipHandle;
use super::talkers::{self, TalkerFile};
use super::trunk::Trunks;
use crate::util::clock::Clock;

/// Where effects go.
pub(super) struct EffectTargets {
    pub(super) dataplane: Arc<Dataplane>,
    pub(super) clients: Arc<Clients>,
    pub(super) trunks: Arc<Trunks>,
    pub(super) sip: Option<SipHandle>,
    pub(super) events: Arc<EventLog>,
    pub(super) audit: Arc<AuditLog>,
    pub(super) talkers: TalkerFile,
    pub(super) clock: Clock,
    /// Takes what is to be freed. Freeing a large request here would delay an urgent one.
    pub(super) garbage: Sender<Vec<Box<dyn Send>>>,
}

/// The data plane's report that a batch of commands is live.
struct Applied {
    batch: u64,
    granted: Vec<LegId>,
    ended_calls: HashSet<CallId>,
}

/// A release whose events have not all been sent.
struct Pending {
    release: Release,
    /// The batch that holds its commands, until that is live.
    batch: Option<u64>,
    granted: Vec<LegId>,
    /// Whether an urgent release has already taken out what it could not overtake.
    is_overtaken: bool,
}

pub(super) struct EffectLoop {
    targets: EffectTargets,
    /// The count of releases that the control thread has sent and this one has not finished.
    unapplied: Arc<AtomicUsize>,
    pending: VecDeque<Pending>,
    /// How many of `pending` are urgent and have not been answered.
    urgent_count: usize,
    last_batch: u64,
    report_applied: Sender<Applied>,
    applied: Receiver<Applied>,
    /// The events of the slices of a long request, which enter the event log together at its end.
    unpublished: Vec<Vec<Notice>>,
    garbage: Vec<Box<dyn Send>>,
}

fn is_about_emergency(notice: &Notice) -> bool {
    matches!(
        notice.event,
        Event::Alert(_)
            | Event::AlertAcknowledged { .. }
            | Event::AlertCancelled { .. }
            | Event::ConditionSet { .. }
            | Event::ConditionCancelled { .. }
            | Event::PrivateCall(_)
            | Event::PrivateCallEnded { .. }
    )
}

impl EffectLoop {
    pub(super) fn new(targets: EffectTargets, unapplied: Arc<AtomicUsize>) -> Self {
        let (report_applied, applied) = channel::unbounded();
        Self {
            targets,
            unapplied,
            pending: VecDeque::new(),
            urgent_count: 0,
            last_batch: 0,
            report_applied,
            applied,
            unpublished: Vec::new(),
            garbage: Vec::new(),
        }
    }

    /// Runs until the control thread has ended.
    pub(super) fn run(mut self, releases: &Receiver<Vec<Release>>) {
        loop {
            // One release is finished at a time, so that an urgent one can come in between.
            let is_idle = || releases.is_empty() && self.applied.is_empty();
            if is_idle() && self.finish_first() {
                continue;
            }
            if !self.garbage.is_empty() {
                let _ = self.targets.garbage.send(std::mem::take(&mut self.garbage));
            }
            select_biased! {
                recv(self.applied) -> applied => {
                    if let Ok(applied) = applied {
                        self.note_applied(applied);
                    }
                }
                recv(releases) -> released => match released {
                    Ok(released) => self.submit(released),
                    Err(_) => return,
                },
            }
            // Under a steady stream of releases the thread is never idle, and must still finish some.
            self.finish_first();
            self.finish_first();
            self.answer_urgent();
        }
    }

    /// Hands the releases' commands to the data plane. Neighbours of the same urgency share a batch.
    fn submit(&mut self, releases: Vec<Release>) {
        let mut batch = CommandBatch::default();
        for mut release in releases {
            // A new leg is sent the floor's state at once, so its connection must be known by then.
            self.targets.trunks.attach(&release.effects);
            self.targets.clients.attach(&release.effects);
            let Effects { commands, floor_requests, .. } = &mut release.effects;
            let mut number = None;
            if !commands.is_empty() || !floor_requests.is_empty() {
                if batch.urgent != release.urgent {
                    self.submit_batch(std::mem::take(&mut batch));
                    batch.urgent = release.urgent;
                }
                batch.commands.append(commands);
                batch.floor_requests.extend(floor_requests.iter());
                number = Some(self.last_batch + 1);
            }
            batch.is_complete = !release.is_partial;
            self.urgent_count += usize::from(release.urgent);
            self.pending.push_back(Pending {
                release,
                batch: number,
                granted: Vec::new(),
                is_overtaken: false,
            });
        }
        self.submit_batch(batch);
    }

    fn submit_batch(&mut self, commands: CommandBatch) {
        if commands.commands.is_empty() && commands.floor_requests.is_empty() {
            return;
        }
        self.last_batch += 1;
        let batch = self.last_batch;
        let ended_calls = talkers::ended_calls(&commands.commands);
        let report = self.report_applied.clone();
        let done = move |granted| {
            let _ = report.send(Applied { batch, granted, ended_calls });
        };
        self.targets.dataplane.submit(commands, Box::new(done));
    }

    fn note_applied(&mut self, applied: Applied) {
        self.targets.talkers.forget_calls(applied.ended_calls);
        let not_later =
            |pending: &&mut Pending| pending.batch.is_none_or(|batch| batch <= applied.batch);
        for pending in self.pending.iter_mut().take_while(not_later) {
            if pending.batch == Some(applied.batch) {
                pending.batch = None;
                let requested = pending.release.effects.floor_requests.iter().map(|(leg, _)| *leg);
                pending.granted = requested.filter(|leg| applied.granted.contains(leg)).collect();
            }
        }
    }

    /// Finishes the oldest release, if its routes are live. Returns whether it did.
    fn finish_first(&mut self) -> bool {
        let Some(mut first) = self.pending.pop_front_if(|first| first.batch.is_none()) else {
            return false;
        };
        self.urgent_count -= usize::from(first.release.urgent);
        let audit = self.targets.audit.enqueue(std::mem::take(&mut first.release.effects.audit));
        self.notify(&first.release.effects);
        let has_emergency = first.release.effects.notices.iter().any(is_about_emergency);
        self.unpublished.push(first.release.effects.notices);
        if !first.release.is_partial || has_emergency {
            let slices = std::mem::take(&mut self.unpublished);
            let missed = self.targets.events.publish(self.targets.clock.now(), slices);
            if !missed.is_empty() {
                self.garbage.push(Box::new(missed));
            }
        }
        for responder in first.release.responders {
            responder.send(&first.granted, audit.clone());
        }
        self.garbage.extend(first.release.garbage);
        self.unapplied.fetch_sub(1, Ordering::Release);
        true
    }

    /// Answers the urgent releases whose routes are live, ahead of whatever is before them.
    fn answer_urgent(&mut self) {
        let mut overtaken = 0;
        for index in 0..self.pending.len() {
            let pending = &self.pending[index];
            if self.urgent_count == 0 {
                return;
            } else if !pending.release.urgent || pending.batch.is_some() {
                continue;
            }
            let effects = &pending.release.effects;
            let has_messages = !effects.dispatches.is_empty() || !effects.signals.is_empty();
            if has_messages || effects.notices.iter().any(is_about_emergency) {
                for earlier in overtaken..=index {
                    self.send_emergency_messages(earlier);
                }
                overtaken = index + 1;
            }
            let pending = &mut self.pending[index];
            let audit =
                self.targets.audit.enqueue(std::mem::take(&mut pending.release.effects.audit));
            for responder in pending.release.responders.drain(..) {
                responder.send(&pending.granted, audit.clone());
            }
            // Its remaining events keep their place among the others.
            pending.release.urgent = false;
            self.urgent_count -= 1;
        }
    }

    fn send_emergency_messages(&mut self, index: usize) {
        let pending = &mut self.pending[index];
        if std::mem::replace(&mut pending.is_overtaken, true) {
            return;
        }
        let effects = &mut pending.release.effects;
        let mut early = Effects::default();
        early.dispatches = std::mem::take(&mut effects.dispatches);
        early.signals = std::mem::take(&mut effects.signals);
        early.notices =
            effects.notices.extract_if(.., |notice| is_about_emergency(notice)).collect();
        if !early.dispatches.is_empty() || !early.signals.is_empty() || !early.notices.is_empty() {
            self.notify(&early);
            self.targets.events.publish(self.targets.clock.now(), vec![early.notices]);
        }
    }

    fn notify(&self, effects: &Effects) {
        self.targets.trunks.notify(effects);
        self.targets.clients.notify(effects);
        if let Some(sip) = &self.targets.sip {
            sip.notify(effects);
        }
    }
}
