//! Requests that wait for partners: for their consent, or only until they have taken note.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::protocol::Verdict;
use super::{Item, Topic, Value};
use crate::facts::Record;
use crate::ids::{Domain, Ticket, Timestamp};
use crate::refusal::{Refusal, Result, refusal, require};
use crate::request::{Reply, Request, Waiting};
use crate::transaction::{Savepoint, Transaction};

/// How long a partner has to answer.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long verdicts are kept for a request that is not resumed.
const SHELF_LIFE: Duration = Duration::from_secs(10);
const MOST_ERRANDS: usize = 65_536;

/// A request that waits.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Errand {
    questions: Vec<(Domain, Item, Option<Verdict>)>,
    waiting: BTreeSet<Domain>,
    pub(crate) until: Timestamp,
}

/// What one request has to do with partners.
#[derive(Default)]
pub(crate) struct Consultation {
    questions: Vec<(Domain, Item, Option<Verdict>)>,
    /// The request is being run again, with these answers.
    resumed: Option<(Ticket, Arc<Errand>)>,
    /// What is known of a partner's group must do, as in an emergency.
    pub(crate) unasked: bool,
    /// Topics to tell anew, beyond those that the journal touches.
    pub(super) dirty: BTreeSet<Topic>,
    pub(super) outbox: BTreeMap<Domain, Vec<Item>>,
    /// These go last, after all that followed from the questions.
    pub(super) verdicts: Vec<(Domain, Item)>,
}

fn unreachable(partner: &Domain, why: &str) -> Refusal {
    refusal!(PartnerUnreachable, "the partner {partner} cannot be reached: {why}")
}

impl Transaction<'_> {
    /// In the trial run it says yes, and notes the question.
    pub(crate) fn consult(&mut self, partner: &Domain, question: Item) -> Verdict {
        let is_it = |it: &&(Domain, Item, _)| it.0 == *partner && it.1 == question;
        if let Some((_, errand)) = &self.partners.resumed {
            let changed =
                || refusal!(Conflict, "things changed while {partner} was asked; try again");
            let (_, _, verdict) = errand.questions.iter().find(is_it).ok_or_else(changed)?;
            return verdict
                .clone()
                .unwrap_or_else(|| Err(unreachable(partner, "it does not answer")));
        }
        if !self.facts.is_up(partner) {
            let why = self.facts.outages.get(partner);
            return Err(unreachable(partner, why.map_or("it has not connected", |it| it)));
        }
        require!(
            self.facts.errands.len() < MOST_ERRANDS,
            Unavailable,
            "too many requests wait for partners"
        );
        self.partners.questions.push((partner.clone(), question, None));
        Ok(None)
    }

    pub(crate) fn ask_consent(&mut self, partner: &Domain, topic: Topic, value: Value) -> Result {
        self.consult(partner, Item::Ask(topic, value)).map(drop)
    }

    pub(crate) fn resume(&mut self, ticket: &Ticket, request: &Request) -> Result<Reply> {
        let errand = self.facts.errands.get(ticket).cloned();
        let errand = errand.ok_or_else(|| refusal!(Unavailable, "the request waited too long"))?;
        self.partners.resumed = Some((*ticket, errand));
        self.carry_out(request.clone())
    }

    /// The last step of every request, refused or not. Returns the ticket that its reply waits for.
    pub(crate) fn conclude(&mut self, reply: &mut Result<Reply>, may_wait: bool) -> Option<Ticket> {
        let questions = std::mem::take(&mut self.partners.questions);
        if !questions.is_empty() {
            self.roll_back_to(Savepoint::default());
            (*reply, self.audit) = (Ok(Reply::Waiting(Box::new(Waiting))), None);
        }
        if let Some((ticket, _)) = self.partners.resumed.take() {
            self.close_errand(ticket);
        }
        for (partner, question, _) in &questions {
            if let Item::Ask(topic, value) = question {
                self.set(Record::Told((partner.clone(), topic.clone()), Some(value.fingerprint())));
            }
            self.send(partner, question.clone());
        }
        self.tell_partners();
        for (partner, verdicts) in std::mem::take(&mut self.partners.verdicts) {
            self.send(&partner, verdicts);
        }
        // Nothing that has to do with an emergency or a key press waits for an echo.
        let is_pressing =
            matches!(reply, Err(_) | Ok(Reply::Alert(_) | Reply::Condition(_) | Reply::Leg(_)));
        let waits = may_wait && !is_pressing && !self.partners.outbox.is_empty();
        let ticket = waits.then(|| Ticket(self.next_serial()));
        let waiting = self.dispatch(ticket);
        let ticket = ticket.filter(|_| !waiting.is_empty())?;
        let errand = Errand { questions, waiting, until: self.now.after(PATIENCE) };
        self.set(Record::Errand(ticket, Some(Arc::new(errand))));
        Some(ticket)
    }

    /// Whatever came of the request, the partners are then told what is true.
    fn close_errand(&mut self, ticket: Ticket) {
        let Some(errand) = self.facts.errands.get(&ticket).cloned() else { return };
        self.set(Record::Errand(ticket, None));
        for (_, question, _) in &errand.questions {
            if let Item::Ask(topic, _) = question {
                self.partners.dirty.insert(topic.clone());
            }
        }
    }

    pub(super) fn hear_verdicts(&mut self, partner: &Domain, ticket: Ticket, verdicts: &[Verdict]) {
        let errand = self.facts.errands.get(&ticket).filter(|it| it.waiting.contains(partner));
        let Some(mut errand) = errand.map(|it| Errand::clone(it)) else { return };
        let own = errand.questions.iter_mut().filter(|it| it.0 == *partner);
        for (question, verdict) in own.zip(verdicts) {
            let blame = |it: Refusal| Refusal::new(it.code, format!("{partner}: {}", it.detail));
            question.2 = Some(verdict.clone().map_err(blame));
        }
        errand.waiting.remove(partner);
        if errand.waiting.is_empty() {
            self.effects.ready.push(ticket);
            errand.until = self.now.after(SHELF_LIFE);
        }
        let lasts = !errand.waiting.is_empty() || !errand.questions.is_empty();
        self.set(Record::Errand(ticket, lasts.then(|| Arc::new(errand))));
    }

    pub(super) fn give_up_on(&mut self, partner: &Domain) {
        for ticket in Vec::from_iter(self.facts.errands.iter().map(|it| *it.0)) {
            self.hear_verdicts(partner, ticket, &[]);
        }
    }

    pub(crate) fn expire_errand(&mut self, ticket: Ticket) {
        let waiting =
            self.facts.errands.get(&ticket).map(|it| it.waiting.clone()).unwrap_or_default();
        waiting.iter().for_each(|partner| self.hear_verdicts(partner, ticket, &[]));
        if waiting.is_empty() {
            self.close_errand(ticket);
        }
    }
}
