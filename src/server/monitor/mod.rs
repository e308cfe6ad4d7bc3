//! What operators watch: the last minutes of statistics, what is going on, and whether the
//! workers, the control thread and the store run.

pub(crate) mod dashboard;
mod history;
mod latency;
mod overview;
mod watchdog;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use mcx_control::model::{Diagnosis, Inquiry, Service};
use mcx_control::{Code, Domain, GroupId, Refusal, Request, UserId};
use mcx_dataplane::{Dataplane, Stats};

use self::history::History;
use self::watchdog::Watchdog;
use super::control_thread::{ControlHandle, ControlHealth, StoreState, expect_reply};
use super::downlink::SendLog;
use crate::util::clock::Clock;

/// How long monitoring waits for an answer from the workers, or from control.
pub(crate) const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Monitor {
    control: ControlHandle,
    dataplane: Arc<Dataplane>,
    domain: Domain,
    pub(crate) history: Arc<History>,
    snapshot: overview::Cache,
    watchdog: Arc<Watchdog>,
    /// A copy of control's draining state, so that `/readyz` need not wait for the control thread.
    draining: AtomicBool,
}

impl Monitor {
    /// Starts the sampler and the watchdog. Each has a thread of its own, because a stalled worker
    /// blocks the sampler.
    pub(crate) fn start(
        control: ControlHandle,
        dataplane: Arc<Dataplane>,
        send_logs: Vec<Arc<SendLog>>,
        domain: Domain,
        clock: Clock,
    ) -> Result<Arc<Self>> {
        let first = dataplane.stats();
        let watchdog = Watchdog::start(&first).context("cannot start the watchdog")?;
        let history = Arc::new(History::new(clock));
        let samples = history.clone();
        // The sampler holds a weak reference, so that it does not keep the workers from stopping.
        let sampled = Arc::downgrade(&dataplane);
        thread::Builder::new()
            .name("sampler".into())
            .spawn(move || samples.sample_each_second(&sampled, &send_logs, first))
            .context("cannot start the sampler")?;
        Ok(Arc::new(Self {
            control,
            dataplane,
            domain,
            history,
            snapshot: overview::Cache::default(),
            watchdog,
            draining: AtomicBool::new(false),
        }))
    }

    pub(crate) fn dataplane(&self) -> &Dataplane {
        &self.dataplane
    }

    pub(crate) fn control_health(&self) -> ControlHealth {
        self.control.health()
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }

    pub(crate) fn set_draining(&self, draining: bool) {
        self.draining.store(draining, Ordering::Relaxed);
    }

    /// Says why the router should be given no new calls, if there is a reason.
    pub(crate) fn why_not_ready(&self) -> Option<String> {
        let health = self.control.health();
        if let Some(worker) = self.watchdog.stalled_worker() {
            Some(format!("worker {worker} has stalled"))
        } else if health.control_stalled {
            Some("the control thread has stalled".into())
        } else if health.store == StoreState::Stalled {
            Some("the store has stalled, so only urgent changes are made".into())
        } else if let StoreState::Failing(cause) = health.store {
            Some(format!("the store cannot be written, so only urgent changes are made: {cause}"))
        } else if self.is_draining() {
            Some("the router is draining".into())
        } else {
            None
        }
    }

    /// Puts a question to the workers, off the API's threads. Returns `None` if they do not answer.
    async fn ask_workers<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Dataplane) -> T + Send + 'static,
    ) -> Option<T> {
        let dataplane = self.dataplane.clone();
        let answer = tokio::task::spawn_blocking(move || question(&dataplane));
        tokio::time::timeout(ANSWER_TIMEOUT, answer).await.ok()?.ok()
    }

    pub(crate) async fn worker_stats(&self) -> Result<Stats, Refusal> {
        let stats = self.ask_workers(Dataplane::stats).await;
        stats.ok_or_else(|| Refusal::new(Code::Unavailable, "a worker does not answer"))
    }

    /// Answers `why`. Control has the rules, and this gathers what only the workers know.
    pub(crate) async fn diagnose(
        &self,
        user: UserId,
        group: GroupId,
        service: Service,
    ) -> Result<Diagnosis, Refusal> {
        let legs = self.control.inspect(Request::ListUserLegs(user.clone())).await;
        // If the user is unknown there are no legs to probe, and the diagnosis says so.
        let legs = expect_reply!(legs => Legs).map(|page| page.items).unwrap_or_default();
        let ids: Vec<_> = legs.iter().map(|leg| leg.id).collect();
        let activity = self.ask_workers(move |dataplane| dataplane.probe_legs(&ids)).await;

        let mut inquiry = Inquiry::default();
        inquiry.service = service;
        inquiry.activity = activity.unwrap_or_default();
        inquiry.stalled_worker = self.watchdog.stalled_worker();
        let request = Request::Diagnose(user, group, inquiry);
        expect_reply!(self.control.inspect(request).await => Diagnosis)
    }
}
