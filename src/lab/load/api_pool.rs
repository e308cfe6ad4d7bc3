//! A pool of threads that makes a script's requests, so that no radio waits for the API or for SIP.

use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::Scope;
use std::time::Instant;

use anyhow::{Context, Result};
use foldhash::{HashMap, HashSet};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::script::{ApiRequest, RadioId};
use super::setup::{self, Plan};
use super::sip::SipRadios;
use super::udp::Ports;
use crate::admin::http_client::Admin;

/// How many requests can be in flight at once. All requests that start with the same radio go to
/// the same thread, and so keep their order.
const THREADS: usize = 8;

/// The outcome of one request, with its timing.
pub(super) struct ApiResponse {
    pub(super) request: ApiRequest,
    pub(super) submitted_at: Instant,
    pub(super) answered_at: Instant,
    pub(super) outcome: Result<()>,
}

/// The handle to the threads. When it is dropped, they cancel any remaining alerts and regroups,
/// and then exit.
pub(super) struct ApiPool {
    /// One queue for each thread. A request comes with the time at which it was submitted.
    queues: Vec<Sender<(ApiRequest, Instant)>>,
    responses: Receiver<ApiResponse>,
}

impl ApiPool {
    pub(super) fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        admin: &'scope Admin,
        sip: Option<&'scope SipRadios>,
        plan: &'scope Plan,
        ports: &'scope [Ports],
    ) -> Self {
        let (response_sender, responses) = mpsc::channel();
        let mut queues = Vec::new();
        for _ in 0..THREADS {
            let (queue, requests) = mpsc::channel();
            let response_sender = response_sender.clone();
            let worker = ApiWorker {
                admin,
                sip,
                plan,
                ports,
                legs: HashMap::default(),
                undo: HashSet::default(),
            };
            scope.spawn(move || worker.run(requests, response_sender));
            queues.push(queue);
        }
        Self { queues, responses }
    }

    pub(super) fn submit(&self, request: ApiRequest) {
        let thread = request.radios().first().map_or(0, |radio| radio.index() % THREADS);
        // Sending fails only if the thread has panicked, and the scope passes that panic on.
        let _ = self.queues[thread].send((request, Instant::now()));
    }

    /// Returns the next response, if one is ready. It never blocks.
    pub(super) fn poll_response(&self) -> Option<ApiResponse> {
        self.responses.try_recv().ok()
    }
}

/// The state of one thread of the pool.
struct ApiWorker<'a> {
    admin: &'a Admin,
    sip: Option<&'a SipRadios>,
    plan: &'a Plan,
    ports: &'a [Ports],
    /// The leg ID of each visitor that has joined.
    legs: HashMap<RadioId, String>,
    /// The cancellations to make at the end, unless the script makes them first.
    undo: HashSet<ApiRequest>,
}

#[derive(Deserialize)]
struct Joined {
    id: String,
}

impl ApiWorker<'_> {
    fn run(mut self, requests: Receiver<(ApiRequest, Instant)>, responses: Sender<ApiResponse>) {
        for (request, submitted_at) in requests {
            let outcome = self.execute(&request);
            let response =
                ApiResponse { request, submitted_at, answered_at: Instant::now(), outcome };
            if responses.send(response).is_err() {
                break;
            }
        }
        for request in std::mem::take(&mut self.undo) {
            // A failure here is reported later, when the groups cannot be removed.
            let _ = self.execute(&request);
        }
    }

    fn execute(&mut self, request: &ApiRequest) -> Result<()> {
        let Self { admin, plan, .. } = *self;
        let radio = *request.radios().first().context("a request names no radio")?;
        let group = plan.group_name(radio);
        let user = plan.user_name(radio);
        let regroup = format!("{group}-regroup");
        let template = format!("{group}-template");
        self.undo.remove(request);
        let sip = self.sip.filter(|_| plan.uses_sip(radio));
        match request {
            ApiRequest::Join(_) if let Some(sip) = sip => sip.enter(admin, plan, radio)?,
            ApiRequest::Leave(_) if let Some(sip) = sip => sip.leave(radio)?,
            ApiRequest::Join(_) => {
                let leg = plan.leg(radio, self.ports[radio.index()]);
                let Joined { id } = admin.post(&["groups", group, "legs"], &leg)?;
                self.legs.insert(radio, id);
            }
            ApiRequest::Leave(_) => {
                admin.delete(&["legs", &self.legs.remove(&radio).context("it has not joined")?])?;
            }
            ApiRequest::Alert(_) => {
                self.undo.insert(ApiRequest::CancelAlert(radio));
                if let Some(sip) = sip {
                    sip.raise_alert(radio, group)?;
                } else {
                    admin
                        .post::<IgnoredAny>(&["alerts"], &json!({"user": user, "group": group}))?;
                }
            }
            ApiRequest::CancelAlert(_) => admin.delete(&["alerts", user])?,
            ApiRequest::Regroup(radios) => {
                self.undo.insert(ApiRequest::CancelRegroup(radios.clone()));
                let mut groups: Vec<_> =
                    radios.iter().map(|&radio| plan.group_name(radio)).collect();
                groups.dedup();
                let mut rules = setup::group_document(plan.service(radio));
                rules["enabled"] = false.into();
                admin.put(&["groups", &template], &rules)?;
                let body = json!({"id": regroup, "template": template, "groups": groups});
                admin.post::<IgnoredAny>(&["regroups"], &body)?;
            }
            ApiRequest::CancelRegroup(_) => {
                let cancelled = admin.delete(&["regroups", &regroup]);
                cancelled.and(admin.delete(&["groups", &template]))?;
            }
        }
        Ok(())
    }
}
