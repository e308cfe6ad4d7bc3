//! The messages of a trunk, in order and complete. A gap makes both sides tell everything anew.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Dispatch, Item};
use crate::event::Event;
use crate::facts::Record;
use crate::ids::{Domain, Ticket, Timestamp};
use crate::refusal::Result;
use crate::transaction::Transaction;

/// An empty message after this long shows whether the one before it was lost.
const BEAT: Duration = Duration::from_secs(2);
/// The least time between two calls for everything.
const PAUSE: Duration = Duration::from_secs(1);
const ITEMS_IN_A_MESSAGE: usize = 256;

/// A connection to a partner.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Trunk {
    /// The epoch and the number of the next message to send, and of the next that is expected.
    next: (u64, u64),
    expected: Option<(u64, u64)>,
    /// The partner has told everything once. Behind a gateway, a connection alone says little.
    pub(crate) up: bool,
    pub(crate) beat: Timestamp,
    /// When the partner may next be asked for everything.
    may_ask: Timestamp,
}

impl Transaction<'_> {
    fn change_trunk(&mut self, partner: &Domain, change: impl FnOnce(&mut Trunk)) {
        if let Some(mut trunk) = self.facts.trunks.get(partner).copied() {
            change(&mut trunk);
            self.set(Record::Trunk(partner.clone(), Some(trunk)));
        }
    }

    pub(crate) fn trunk_connected(&mut self, partner: &Domain) -> Result {
        self.get_partner(partner)?;
        if self.facts.trunks.has(partner) {
            self.trunk_lost(partner, "it has connected anew")?;
        }
        let reason = "it is connected, and has yet to answer";
        self.set(Record::Outage(partner.clone(), Some(reason.into())));
        // The partner tells everything unasked, and needs a moment for that.
        let trunk = Trunk { may_ask: self.now.after(PAUSE), ..Trunk::default() };
        self.set(Record::Trunk(partner.clone(), Some(trunk)));
        // A gateway takes no part, and is told of its connections only to show them.
        if self.config.gateway {
            self.come_up(partner);
        } else {
            self.start_anew(partner, false);
        }
        Ok(())
    }

    /// What was heard stays, so that a partner's groups go on among our own users.
    pub(crate) fn trunk_lost(&mut self, partner: &Domain, reason: &str) -> Result {
        self.get_partner(partner)?;
        if self.facts.is_up(partner) {
            self.tell(
                Vec::new(),
                Event::PartnerDown { domain: partner.clone(), reason: reason.into() },
            );
        }
        self.set(Record::Trunk(partner.clone(), None));
        self.set(Record::Outage(partner.clone(), Some(reason.into())));
        self.forget_what_was_told(partner);
        self.give_up_on(partner);
        Ok(())
    }

    fn forget_what_was_told(&mut self, partner: &Domain) {
        self.partners.outbox.remove(partner);
        for topic in self.facts.told.rows.list(partner) {
            self.set(Record::Told((partner.clone(), topic), None));
        }
    }

    /// Tells everything in a new epoch.
    pub(super) fn start_anew(&mut self, partner: &Domain, reply: bool) {
        let now = self.now.0;
        self.change_trunk(partner, |it| it.next = (now.max(it.next.0 + 1), 0));
        self.forget_what_was_told(partner);
        self.send(partner, Item::Begin { reply });
        let topics = self.all_topics(partner);
        self.publish(partner, &topics);
        self.send(partner, Item::End);
        // Their verdicts may be lost with the old epoch.
        self.give_up_on(partner);
    }

    pub(crate) fn receive(&mut self, partner: &Domain, message: &Dispatch) -> Result {
        let Some(trunk) = self.facts.trunks.get(partner).copied() else { return Ok(()) };
        let place = (message.epoch, message.number);
        let starts = message.number == 0 && Some(place) > trunk.expected;
        if !starts && Some(place) != trunk.expected {
            if Some(place) > trunk.expected && self.now >= trunk.may_ask {
                let may_ask = self.now.after(PAUSE);
                self.change_trunk(partner, |it| it.may_ask = may_ask);
                self.start_anew(partner, true);
            }
            return Ok(());
        }
        self.change_trunk(partner, |it| it.expected = Some((place.0, place.1.saturating_add(1))));
        let mut verdicts = Vec::new();
        for item in &message.items {
            match item {
                Item::Begin { reply } => self.begin_hearing(partner, *reply),
                Item::End => {
                    for topic in self.facts.unconfirmed.rows.list(partner).iter().rev() {
                        self.withdraw_heard(partner, topic);
                    }
                    self.come_up(partner);
                }
                Item::Set(topic, None) => self.withdraw_heard(partner, topic),
                Item::Set(topic, Some(value)) => self.hear_fact(partner, topic, value),
                Item::Ask(topic, value) => {
                    verdicts.push(self.adopt(partner, topic, value).map(|()| None))
                }
                Item::Resolve(setup) => verdicts.push(self.resolve_for(partner, setup).map(Some)),
                Item::Drop(topic) => self.hear_drop(partner, topic),
                Item::Verdicts(ticket, verdicts) => self.hear_verdicts(partner, *ticket, verdicts),
            }
        }
        if let Some(ticket) = message.ticket {
            self.partners.verdicts.push((partner.clone(), Item::Verdicts(ticket, verdicts)));
        }
        Ok(())
    }

    fn begin_hearing(&mut self, partner: &Domain, reply: bool) {
        for topic in self.facts.heard.rows.list(partner) {
            self.set(Record::Unconfirmed((partner.clone(), topic), Some(true)));
        }
        if reply {
            self.start_anew(partner, false);
        }
    }

    fn come_up(&mut self, partner: &Domain) {
        if !self.facts.is_up(partner) {
            let beat = if self.config.gateway { Some(Timestamp(u64::MAX)) } else { None };
            self.change_trunk(partner, |it| (it.up, it.beat) = (true, beat.unwrap_or(it.beat)));
            self.set(Record::Outage(partner.clone(), None));
            self.tell(Vec::new(), Event::PartnerUp { domain: partner.clone() });
        }
    }

    pub(super) fn send(&mut self, partner: &Domain, item: Item) {
        self.partners.outbox.entry(partner.clone()).or_default().push(item);
    }

    pub(crate) fn beat(&mut self, partner: &Domain) {
        self.partners.outbox.entry(partner.clone()).or_default();
    }

    /// Numbers what is to be sent. Returns the partners that were asked for a verdict.
    pub(super) fn dispatch(&mut self, ticket: Option<Ticket>) -> BTreeSet<Domain> {
        let mut asked = BTreeSet::new();
        for (partner, mut items) in std::mem::take(&mut self.partners.outbox) {
            let Some(mut trunk) = self.facts.trunks.get(&partner).copied() else { continue };
            // The questions of one request go together, and so do their verdicts.
            let asks = items.iter().any(|item| matches!(item, Item::Ask(..) | Item::Resolve(_)));
            loop {
                let most = if asks { items.len() } else { ITEMS_IN_A_MESSAGE.min(items.len()) };
                let (first, (epoch, number)) = (items.drain(..most).collect(), trunk.next);
                let ticket = ticket.filter(|_| items.is_empty() && trunk.up);
                asked.extend(ticket.map(|_| partner.clone()));
                let message = Dispatch { epoch, number, ticket, items: first };
                self.effects.dispatches.push((partner.clone(), message));
                trunk.next.1 += 1;
                if items.is_empty() {
                    break;
                }
            }
            self.set(Record::Trunk(partner, Some(Trunk { beat: self.now.after(BEAT), ..trunk })));
        }
        asked
    }
}
