//! What control has decided, on its way to the clients that it concerns.

use std::rc::Rc;
use std::sync::Arc;

use mcx_control::model::Signal;
use mcx_control::{Effects, Event, Notice};
use tokio::sync::{mpsc, oneshot};

use super::messages;
use super::server::Server;

pub(super) enum Update {
    Changes {
        signals: Vec<Signal>,
        notices: Vec<Notice>,
    },
    /// Is answered once the updates before it have been handled.
    Marker(oneshot::Sender<()>),
}

fn changes_affiliations(event: &Event) -> bool {
    use Event::{Affiliated, Deaffiliated, RegroupCancelled, RegroupLeft, Regrouped};
    matches!(
        event,
        Affiliated { .. }
            | Deaffiliated { .. }
            | Regrouped(_)
            | RegroupLeft { .. }
            | RegroupCancelled { .. }
    )
}

fn changes_documents(event: &Event) -> bool {
    use Event::{GroupChanged, GroupRemoved, MembershipChanged, UserChanged};
    matches!(
        event,
        UserChanged { .. } | GroupChanged { .. } | GroupRemoved { .. } | MembershipChanged { .. }
    )
}

impl Update {
    /// Picks out what concerns SIP, if anything does.
    pub(super) fn of(effects: &Effects) -> Option<Self> {
        let concerns_sip = |notice: &&Notice| {
            let event = &notice.event;
            changes_affiliations(event)
                || changes_documents(event)
                || messages::is_announced(event)
                || matches!(event, Event::MessageReport { .. })
        };
        let notices = Vec::from_iter(effects.notices.iter().filter(concerns_sip).cloned());
        let signals = effects.signals.clone();
        (!signals.is_empty() || !notices.is_empty()).then_some(Self::Changes { signals, notices })
    }
}

impl Server {
    /// Waits until everything that control did before its latest reply has been handled here.
    pub(super) async fn wait_for_updates(&self) {
        let (sender, reached) = oneshot::channel();
        let _ = self.updates.send(Update::Marker(sender));
        let _ = reached.await;
    }

    pub(super) async fn follow_updates(
        self: Rc<Self>,
        mut updates: mpsc::UnboundedReceiver<Update>,
    ) {
        self.metrics.registrations.set(self.registrar.len());
        while let Some(update) = updates.recv().await {
            match update {
                Update::Changes { signals, notices } => {
                    for signal in signals {
                        self.handle_signal(signal);
                    }
                    for notice in notices {
                        self.handle_notice(notice);
                    }
                }
                Update::Marker(reached) => drop(reached.send(())),
            }
        }
    }

    fn handle_signal(self: &Rc<Self>, signal: Signal) {
        match signal {
            Signal::Invite(invitation) => self.invite(invitation),
            Signal::Withdraw(leg) => self.calls.withdraw(leg),
            Signal::DialogEnded { data, cause, .. } => self.calls.end(&data, cause),
            Signal::Answered(session) => self.calls.note_answer(&session),
            Signal::RosterChanged(call) => self.notify_roster(call),
            Signal::RegistrationEnded { user, client } => {
                self.registrar.remove(&user, &client);
                self.metrics.registrations.set(self.registrar.len());
            }
            Signal::SubscriptionEnded { id, .. } => self.subscription_ended(&id),
            _ => {}
        }
    }

    fn handle_notice(self: &Rc<Self>, Notice { event, to, .. }: Notice) {
        let concerned = match &event {
            Event::Affiliated { user, .. }
            | Event::Deaffiliated { user, .. }
            | Event::UserChanged { user, .. }
            | Event::MembershipChanged { user, .. } => std::slice::from_ref(user),
            _ => &to,
        };
        for user in concerned {
            if changes_affiliations(&event) {
                self.notify_affiliations(user, None);
            } else if changes_documents(&event) {
                self.notify_documents(user);
            }
        }
        // A SIP client sends its own notification of delivery, so only others' reports need one.
        let is_report_of_other = matches!(&event, Event::MessageReport { user, .. } if self.registrar.find(user, |_| true).is_none());
        if is_report_of_other || messages::is_announced(&event) {
            let event = Arc::new(event);
            for user in &to {
                if !self.calls.pass_condition(user, &event) {
                    self.announce(user, &event);
                }
            }
        }
    }
}
