//! MESSAGE: passes those of clients to `messages`, and delivers the router's own.
//!
//! A client gets one at a time, so that a repeated alert cannot arrive after its cancellation. News
//! of emergencies has a queue of its own.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;
use mcx_control::{Event, Request, UserId};
use mcx_dataplane::Urgency;
use tokio::task::spawn_local;

use super::dialog::{Dialog, resource_priority};
use super::dispatch::UserRequest;
use super::messages::{self, Notification};
use super::rejection::Rejection;
use super::server::{Server, random_token};
use crate::server::control_thread::expect_reply;

/// The most messages in one queue. A client that is further behind is brought up to date afresh.
const MAX_QUEUED: usize = 1024;

pub(super) enum Queued {
    /// An event for many, whose body is made only when it is sent.
    Event(Arc<Event>),
    Ready(Notification),
}

impl Queued {
    fn is_about_emergency(&self) -> bool {
        match self {
            Self::Event(event) => matches!(
                **event,
                Event::Alert(_)
                    | Event::AlertCancelled { .. }
                    | Event::ConditionSet { .. }
                    | Event::ConditionCancelled { .. }
            ),
            Self::Ready(notification) => notification.urgency > Urgency::Normal,
        }
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct QueueKey {
    user: UserId,
    client: String,
    is_for_emergencies: bool,
}

/// The queues. Each exists only while a task is sending from it.
#[derive(Default)]
pub(super) struct Outboxes(RefCell<HashMap<QueueKey, VecDeque<Queued>>>);

impl Server {
    pub(super) async fn receive_message(
        self: &Rc<Self>,
        request: &UserRequest,
    ) -> Result<(), Rejection> {
        let UserRequest { incoming, user, parts, .. } = request;
        self.require_authorisation(request)?;
        let accepted = messages::receive(&self.control, user, parts).await?;
        self.respond(incoming, &incoming.response(accepted.status));
        if let Some(binding) = self.binding_of(user, incoming) {
            for notification in accepted.notifications {
                self.queue_for_client(user, &binding.client, Queued::Ready(notification));
            }
        }
        Ok(())
    }

    /// Queues an event for each of a user's MCPTT clients.
    pub(super) fn announce(self: &Rc<Self>, user: &UserId, event: &Arc<Event>) {
        for binding in
            self.registrar.all_of(user).iter().filter(|own| own.is_mcptt && own.is_authorised)
        {
            self.queue_for_client(user, &binding.client, Queued::Event(event.clone()));
        }
    }

    /// Sends what is going on to those of a user's clients that are new, or have missed something.
    pub(super) fn bring_up_to_date(self: &Rc<Self>, user: &UserId) {
        self.notify_missed(user);
        let mut behind = self.registrar.all_of(user);
        behind.retain(|own| own.is_mcptt && own.is_authorised && !own.is_up_to_date);
        if behind.is_empty() {
            return;
        }
        self.registrar.update(user, |own| own.is_up_to_date |= own.is_mcptt && own.is_authorised);
        let server = self.clone();
        let user = user.clone();
        spawn_local(async move {
            let Ok(events) =
                expect_reply!(server.ask_as(&user, Request::CatchUp()).await => Events)
            else {
                return server.registrar.update(&user, |own| own.is_up_to_date = false);
            };
            for event in events.into_iter().filter(messages::is_announced).map(Arc::new) {
                for binding in &behind {
                    server.queue_for_client(&user, &binding.client, Queued::Event(event.clone()));
                }
            }
        });
    }

    pub(super) fn queue_for_client(self: &Rc<Self>, user: &UserId, client: &str, queued: Queued) {
        let is_for_emergencies = queued.is_about_emergency();
        let key = QueueKey { user: user.clone(), client: client.into(), is_for_emergencies };
        let mut queues = self.outboxes.0.borrow_mut();
        match queues.get_mut(&key) {
            Some(queue) if queue.len() >= MAX_QUEUED => self.note_undelivered(&key),
            Some(queue) => queue.push_back(queued),
            None => {
                queues.insert(key.clone(), VecDeque::from([queued]));
                spawn_local(self.clone().deliver_queue(key));
            }
        }
    }

    fn note_undelivered(&self, key: &QueueKey) {
        self.metrics.undelivered.add();
        self.registrar.update(&key.user, |own| own.is_up_to_date &= own.client != key.client);
    }

    async fn deliver_queue(self: Rc<Self>, key: QueueKey) {
        let next = || self.outboxes.0.borrow_mut().get_mut(&key)?.pop_front();
        while let Some(queued) = next() {
            self.pacer
                .turn(if key.is_for_emergencies { Urgency::Emergency } else { Urgency::Normal })
                .await;
            if !Box::pin(self.deliver(&key, queued)).await {
                self.note_undelivered(&key);
            }
        }
        self.outboxes.0.borrow_mut().remove(&key);
    }

    /// Returns false if the client could not be reached.
    async fn deliver(self: &Rc<Self>, key: &QueueKey, queued: Queued) -> bool {
        let user = &key.user;
        let (notification, event) = match queued {
            Queued::Event(event) if matches!(*event, Event::MessageReport { .. }) => {
                (messages::announce_report(&self.control, &event, user).await, None)
            }
            Queued::Event(event) => (messages::announce(&event, user), Some(event)),
            Queued::Ready(notification) => (Some(notification), None),
        };
        let Some((notification, binding)) = notification.zip(self.registrar.get(user, &key.client))
        else {
            return true;
        };
        let mut dialog = Dialog::calling(self, &self.config.psi, user, &binding, &random_token());
        let mut request = self.with_service(dialog.request("MESSAGE"), notification.service);
        if notification.urgency > Urgency::Normal {
            request.add("Resource-Priority", resource_priority(notification.urgency));
        }
        let response = self.request(binding.hop, request.with_parts(&notification.parts)).await;
        let Some(response) = response.filter(|own| !matches!(own.status(), Some(408 | 480))) else {
            return false;
        };
        if response.is_success()
            && let Some(request) = event.and_then(|event| messages::after_delivery(&event, user))
        {
            let _ = self.ask_as(user, request).await;
        }
        true
    }
}
