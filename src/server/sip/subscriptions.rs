//! SUBSCRIBE and NOTIFY (RFC 6665), for affiliations, for who is in a call, and for documents.
//!
//! Each NOTIFY has the full state as control knows it then. Changes that come while one is under way
//! therefore need only one more.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, UNIX_EPOCH};

use foldhash::HashMap;
use mcx_control::model::{self, Paging, Service};
use mcx_control::{CallSerial, Code, Request, Timestamp, UserId};
use mcx_dataplane::Urgency;
use serde::{Deserialize, Serialize};
use tokio::task::spawn_local;

use super::calls::session_in;
use super::dialog::Dialog;
use super::dispatch::UserRequest;
use super::registrar::to_stored;
use super::rejection::Rejection;
use super::server::Server;
use super::transactions::Incoming;
use super::xcap;
use crate::protocol::sip::info::Info;
use crate::protocol::sip::multipart::Part;
use crate::protocol::sip::presence::Affiliations;
use crate::protocol::sip::{conference, xml};
use crate::server::control_thread::expect_reply;

/// The least time between two NOTIFYs about a call, whose members arrive by the hundred.
const ROSTER_INTERVAL: Duration = Duration::from_millis(200);
/// The longest list of a call's members, so that a NOTIFY fits in a datagram.
const MAX_ROSTER_LEN: usize = 56 << 10;
/// The wait before control is asked again, after it was too busy to give the state.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Package {
    Presence { service: Service, client_id: Option<String> },
    Conference { call: u64 },
    XcapDiff { paths: Vec<String> },
}

/// What control stores of a subscription.
#[derive(Clone, Serialize, Deserialize)]
struct Stored {
    dialog: Dialog,
    package: Package,
    /// The Event header, whose `id` parameter each NOTIFY must repeat.
    event: String,
}

struct Subscription {
    user: UserId,
    stored: RefCell<Stored>,
    expires: Cell<Timestamp>,
    /// The ID of the PUBLISH that the next NOTIFY answers.
    publish_id: RefCell<Option<String>>,
    /// Why the subscription has ended, once it has.
    end: Cell<Option<&'static str>>,
    has_news: Cell<bool>,
    is_notifying: Cell<bool>,
}

#[derive(Default)]
pub(super) struct Subscriptions {
    /// Keyed by the router's tag, which is also the ID under which control stores them.
    by_tag: RefCell<HashMap<String, Rc<Subscription>>>,
    by_user: RefCell<HashMap<UserId, Vec<Rc<Subscription>>>>,
    by_call: RefCell<HashMap<u64, Vec<Rc<Subscription>>>>,
}

fn remove_from<K: Eq + std::hash::Hash>(
    index: &RefCell<HashMap<K, Vec<Rc<Subscription>>>>,
    key: &K,
    subscription: &Rc<Subscription>,
) {
    let mut index = index.borrow_mut();
    if let Some(list) = index.get_mut(key) {
        list.retain(|other| !Rc::ptr_eq(other, subscription));
        if list.is_empty() {
            index.remove(key);
        }
    }
}

impl Subscription {
    fn new(user: UserId, stored: Stored, expires: Timestamp) -> Rc<Self> {
        Rc::new(Self {
            user,
            stored: stored.into(),
            expires: expires.into(),
            publish_id: RefCell::default(),
            end: Cell::default(),
            has_news: Cell::default(),
            is_notifying: Cell::default(),
        })
    }

    fn tag(&self) -> String {
        self.stored.borrow().dialog.local_tag().into()
    }

    fn call(&self) -> Option<u64> {
        if let Package::Conference { call } = self.stored.borrow().package {
            Some(call)
        } else {
            None
        }
    }
}

impl Subscriptions {
    fn of_user(&self, user: &UserId) -> Vec<Rc<Subscription>> {
        self.by_user.borrow().get(user).cloned().unwrap_or_default()
    }
}

impl Server {
    fn add_subscription(&self, subscription: &Rc<Subscription>) {
        let Subscriptions { by_tag, by_user, by_call } = &self.subscriptions;
        if by_tag.borrow_mut().insert(subscription.tag(), subscription.clone()).is_none() {
            by_user
                .borrow_mut()
                .entry(subscription.user.clone())
                .or_default()
                .push(subscription.clone());
            if let Some(call) = subscription.call() {
                by_call.borrow_mut().entry(call).or_default().push(subscription.clone());
            }
        }
        self.metrics.subscriptions.set(by_tag.borrow().len());
    }

    fn forget_subscription(&self, tag: &str) -> Option<Rc<Subscription>> {
        let Subscriptions { by_tag, by_user, by_call } = &self.subscriptions;
        let subscription = by_tag.borrow_mut().remove(tag)?;
        remove_from(by_user, &subscription.user, &subscription);
        if let Some(call) = subscription.call() {
            remove_from(by_call, &call, &subscription);
        }
        self.metrics.subscriptions.set(by_tag.borrow().len());
        Some(subscription)
    }

    pub(super) fn restore_subscription(&self, record: model::Subscription) {
        match serde_json::from_str::<Stored>(&record.data) {
            Ok(mut stored) => {
                stored.dialog.resume(self.now());
                self.add_subscription(&Subscription::new(record.user, stored, record.expires));
            }
            Err(error) => tracing::warn!("a subscription of {} is damaged: {error}", record.user),
        }
    }

    pub(super) async fn subscribe(self: &Rc<Self>, request: &UserRequest) -> Result<(), Rejection> {
        let UserRequest { incoming, user, .. } = request;
        self.require_authorisation(request)?;
        let package = self.package_for(request).await?;
        let event = incoming.message.header("Event").unwrap_or_default().into();
        let stored = Stored { dialog: Dialog::answering(self, user, incoming)?, package, event };
        self.renew(&Subscription::new(user.clone(), stored, self.now()), incoming).await
    }

    async fn package_for(&self, request: &UserRequest) -> Result<Package, Rejection> {
        let UserRequest { incoming, user, parts, info } = request;
        match incoming.message.value("Event").unwrap_or_default().to_ascii_lowercase().as_str() {
            "presence" => {
                self.require_own_id(request)?;
                Ok(Package::Presence {
                    service: request.service(),
                    client_id: info.client_id.clone(),
                })
            }
            "conference" => {
                let no_call =
                    || Rejection::new(404).warning(137, "the indicated group call does not exist");
                let call = session_in(incoming.message.uri()).ok_or_else(no_call)?;
                match self.ask_as(user, Request::GetRoster(call)).await {
                    Ok(_) => Ok(Package::Conference { call: call.0 }),
                    Err(refusal) if refusal.code == Code::NotFound => Err(no_call()),
                    Err(refusal) if refusal.code.status() == 403 => {
                        Err(Rejection::new(403).warning(138, refusal))
                    }
                    Err(refusal) => Err(refusal.into()),
                }
            }
            "xcap-diff" if self.config.xcap_root.is_some() => {
                let paths = parts.text(xml::RESOURCE_LISTS).map(xml::resource_list).transpose()?;
                Ok(Package::XcapDiff { paths: paths.unwrap_or_default() })
            }
            _ => Err(Rejection::new(489).header("Allow-Events", "presence, conference")),
        }
    }

    /// Handles a SUBSCRIBE within a subscription's dialog.
    pub(super) fn resubscribe(self: &Rc<Self>, incoming: Incoming) {
        let tag = incoming.message.tag("To").unwrap_or_default();
        let known = self.subscriptions.by_tag.borrow().get(tag).cloned();
        let checked = known.ok_or_else(|| Rejection::new(481)).and_then(|subscription| {
            subscription.stored.borrow_mut().dialog.accept(&incoming.message)?;
            self.authenticator.limit_rate(&subscription.user, false)?;
            Ok(subscription)
        });
        let subscription = match checked {
            Ok(subscription) => subscription,
            Err(rejection) => return self.reject_statelessly(&incoming, rejection),
        };
        self.begin_transaction(&incoming);
        subscription.stored.borrow_mut().dialog.follow(self, &subscription.user, &incoming);
        let server = self.clone();
        spawn_local(async move {
            if let Err(rejection) = server.renew(&subscription, &incoming).await {
                server.reject(&incoming, rejection);
            }
        });
    }

    /// Stores or ends a subscription as a SUBSCRIBE asks, answers that, and sends the state.
    async fn renew(
        self: &Rc<Self>,
        subscription: &Rc<Subscription>,
        incoming: &Incoming,
    ) -> Result<(), Rejection> {
        let seconds = self.grant_expiry(incoming.message.number("Expires"))?;
        let user = &subscription.user;
        let _lock = self.lock_user(user).await;
        if seconds == 0 {
            self.end_subscription(subscription, "timeout").await;
        } else {
            let expires = self.after_seconds(seconds);
            let data = to_stored(&*subscription.stored.borrow())?;
            let record = model::Subscription::new(user.clone(), subscription.tag(), expires, data);
            self.report(Request::PutSubscription(record)).await?;
            self.wait_for_updates().await;
            subscription.expires.set(expires);
            subscription.end.set(None);
            self.add_subscription(subscription);
        }
        let response = incoming.dialog_response(200, &self.contact(incoming.hop, None));
        self.respond(incoming, &response.with("Expires", seconds));
        self.notify(subscription);
        Ok(())
    }

    async fn end_subscription(&self, subscription: &Subscription, reason: &'static str) {
        subscription.end.set(Some(reason));
        if self.forget_subscription(&subscription.tag()).is_some() {
            let _ = self
                .report(Request::RemoveSubscription(subscription.user.clone(), subscription.tag()))
                .await;
        }
    }

    /// Tells the client that control has ended its subscription.
    pub(super) fn subscription_ended(self: &Rc<Self>, tag: &str) {
        if let Some(subscription) = self.forget_subscription(tag) {
            subscription.end.set(Some("timeout"));
            self.notify(&subscription);
        }
    }

    /// Sends a user their affiliations. `published` is the PUBLISH that causes this, if one does.
    pub(super) fn notify_affiliations(
        self: &Rc<Self>,
        user: &UserId,
        published: Option<(Service, &Affiliations)>,
    ) {
        for subscription in self.subscriptions.of_user(user) {
            let mut stored = subscription.stored.borrow_mut();
            let Package::Presence { service, client_id } = &mut stored.package else { continue };
            if let Some((published_for, published)) = published {
                if published_for != *service {
                    continue;
                } else if !published.client_id.is_empty() {
                    *client_id = Some(published.client_id.chars().take(255).collect());
                }
                subscription.publish_id.replace(published.publish_id.clone());
            }
            drop(stored);
            self.notify(&subscription);
        }
    }

    pub(super) fn notify_documents(self: &Rc<Self>, user: &UserId) {
        for subscription in self.subscriptions.of_user(user) {
            if matches!(subscription.stored.borrow().package, Package::XcapDiff { .. }) {
                self.notify(&subscription);
            }
        }
    }

    pub(super) fn notify_roster(self: &Rc<Self>, call: CallSerial) {
        for subscription in self.subscriptions.by_call.borrow().get(&call.0).into_iter().flatten() {
            self.notify(subscription);
        }
    }

    /// Sends the state that a client has missed while it could not be reached.
    pub(super) fn notify_missed(self: &Rc<Self>, user: &UserId) {
        for subscription in self.subscriptions.of_user(user).iter().filter(|own| own.has_news.get())
        {
            self.notify(subscription);
        }
    }

    fn notify(self: &Rc<Self>, subscription: &Rc<Subscription>) {
        subscription.has_news.set(true);
        if !subscription.is_notifying.replace(true) {
            let server = self.clone();
            let subscription = subscription.clone();
            spawn_local(async move {
                while subscription.has_news.get() && server.send_notify(&subscription).await {}
                subscription.is_notifying.set(false);
            });
        }
    }

    /// Sends one NOTIFY. Returns false if no more are to be tried for now.
    async fn send_notify(self: &Rc<Self>, subscription: &Subscription) -> bool {
        let user = &subscription.user;
        self.pacer.turn(Urgency::Normal).await;
        let lock = self.lock_user(user).await;
        subscription.has_news.set(false);
        let parts = match self.state_for(subscription).await {
            Ok(parts) => parts,
            Err(refusal) if refusal.code.status() >= 500 => {
                drop(lock);
                subscription.has_news.set(true);
                tokio::time::sleep(RETRY_INTERVAL).await;
                return true;
            }
            Err(_) => {
                self.end_subscription(subscription, "noresource").await;
                Vec::new()
            }
        };
        drop(lock);
        let end = subscription.end.get();
        let state = match end {
            Some(reason) => format!("terminated;reason={reason}"),
            None => format!("active;expires={}", self.seconds_until(subscription.expires.get())),
        };
        let (hop, request) = {
            let Stored { dialog, event, .. } = &mut *subscription.stored.borrow_mut();
            let hop = dialog.next_hop(self, user);
            (hop, dialog.request("NOTIFY").with("Event", event).with("Subscription-State", state))
        };
        let request = request
            .with("Contact", self.contact(hop, None))
            .with("P-Asserted-Identity", format_args!("<{}>", self.config.psi))
            .with_parts(&parts);
        match self.request(hop, request).await.and_then(|response| response.status()) {
            Some(404 | 405 | 410 | 481 | 489) => {
                self.end_subscription(subscription, "rejected").await
            }
            // A radio that is out of coverage keeps its subscription, and is told when it registers.
            None | Some(408 | 480) => subscription.has_news.set(true),
            Some(_) => {
                if subscription.call().is_some() {
                    tokio::time::sleep(ROSTER_INTERVAL).await;
                }
                return end.is_none();
            }
        }
        false
    }

    async fn state_for(
        &self,
        subscription: &Subscription,
    ) -> Result<Vec<Part>, mcx_control::Refusal> {
        let user = &subscription.user;
        let package = subscription.stored.borrow().package.clone();
        match package {
            Package::Presence { service, client_id } => {
                let mut paging = Paging::default();
                paging.limit = Some(10_000);
                let reply =
                    self.ask_as(user, Request::ListAffiliations(user.clone(), paging)).await;
                let all = expect_reply!(reply => Affiliations)?.items;
                let client_id = client_id.or_else(|| {
                    self.registrar.find(user, |own| own.client_id.is_some())?.client_id
                });
                let affiliations = Affiliations {
                    is_data: service == Service::Data,
                    user: user.to_string(),
                    client_id: client_id.unwrap_or_else(|| user.to_string()),
                    groups: all
                        .iter()
                        .filter(|own| own.service == service)
                        .map(|own| own.group.to_string())
                        .collect(),
                    publish_id: subscription.publish_id.take(),
                };
                let until = UNIX_EPOCH + Duration::from_millis(subscription.expires.get().0);
                Ok(vec![
                    affiliations
                        .to_part(Some(&humantime::format_rfc3339_seconds(until).to_string())),
                ])
            }
            Package::Conference { call } => {
                let reply = self.ask_as(user, Request::GetRoster(CallSerial(call))).await;
                let roster = expect_reply!(reply => Roster)?;
                let users = Vec::from_iter(roster.users.iter().map(UserId::to_string));
                let version = subscription.stored.borrow().dialog.local_sequence() + 1;
                let info = Info {
                    request_uri: Some(user.to_string()),
                    calling_group: Some(roster.group.to_string()),
                    ..Info::default()
                };
                Ok(vec![
                    info.to_part(),
                    conference::document(roster.group.as_str(), version, &users, MAX_ROSTER_LEN),
                ])
            }
            Package::XcapDiff { paths } => {
                let root = self.config.xcap_root.as_deref().unwrap_or_default();
                Ok(vec![Part::new(
                    "application/xcap-diff+xml",
                    xcap::diff(&self.control, user, root, &paths).await,
                )])
            }
        }
    }
}
