//! Requests that wait for partners, either for their consent or until they have applied a change.
//!
//! The control thread never blocks. A request that needs consent first runs as a trial, which
//! collects its questions and is rolled back. When the verdicts have come, the caller resumes the
//! request, and it runs again with them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crate::cursor::Cursor;
use crate::facts::Record;
use crate::ids::{Domain, Ticket};
use crate::model::trunk::{PendingRequest, Question, Topic, TopicValue, TrunkItem, Verdict};
use crate::refusal::{Refusal, Result, refusal, require};
use crate::request::{Reply, Request, Waiting};
use crate::transaction::{Savepoint, Transaction};

/// How long a partner has to answer.
const VERDICT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long verdicts are kept for a request that is not resumed.
const RESUME_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_PENDING_REQUESTS: usize = 65_536;

/// What one transaction has to ask and to send to partners.
#[derive(Default)]
pub(crate) struct PartnerExchange {
    /// The questions that the trial run has collected.
    questions: Vec<Question>,
    /// Set when the request is being run again, with the verdicts that it waited for.
    resumed: Option<(Ticket, Arc<PendingRequest>)>,
    /// Whether to rely on the local copy of a partner's group rather than ask its host, as an
    /// emergency must.
    pub(crate) skip_consent: bool,
    /// Topics to export again, beyond those that the journal's records affect.
    pub(super) dirty: BTreeSet<Topic>,
    pub(super) outbox: BTreeMap<Domain, Vec<TrunkItem>>,
    /// The verdicts on partners' questions. They are sent last, after the changes that those
    /// questions caused.
    pub(super) verdicts: Vec<(Domain, TrunkItem)>,
    /// The partners that earlier slices have sent changes to.
    earlier_recipients: BTreeSet<Domain>,
}

impl PartnerExchange {
    /// Whether the request has asked a partner something, and so will be rolled back and run again.
    pub(crate) fn is_trial(&self) -> bool {
        !self.questions.is_empty()
    }

    /// Remembers who gets this slice's changes, so that the reply can wait for them.
    pub(crate) fn note_recipients(&mut self) {
        self.earlier_recipients.extend(self.outbox.keys().cloned());
    }

    /// Drops the questions of a request that is refused whatever the partners would say.
    pub(crate) fn forget_questions(&mut self) {
        self.questions.clear();
    }
}

fn unreachable(partner: &Domain, why: &str) -> Refusal {
    refusal!(PartnerUnreachable, "the partner {partner} cannot be reached: {why}")
}

impl Transaction<'_> {
    /// Returns a partner's verdict on a question. The trial run records the question and assumes
    /// consent.
    pub(crate) fn ask_partner(&mut self, partner: &Domain, question: TrunkItem) -> Verdict {
        if let Some((_, pending)) = &self.partners.resumed {
            let is_same = |asked: &&Question| asked.partner == *partner && asked.item == question;
            let changed =
                || refusal!(Conflict, "things changed while {partner} was asked; try again");
            let Question { verdict, .. } =
                pending.questions.iter().find(is_same).ok_or_else(changed)?;
            return verdict
                .clone()
                .unwrap_or_else(|| Err(unreachable(partner, "it does not answer")));
        }
        if !self.facts.is_up(partner) {
            let why = self.facts.outages.get(partner);
            return Err(unreachable(partner, why.map_or("it has not connected", String::as_str)));
        }
        require!(
            self.facts.pending_requests.len() < MAX_PENDING_REQUESTS,
            Unavailable,
            "too many requests wait for partners"
        );
        self.partners.questions.push(Question {
            partner: partner.clone(),
            item: question,
            verdict: None,
        });
        Ok(None)
    }

    pub(crate) fn ask_consent(
        &mut self,
        partner: &Domain,
        topic: Topic,
        value: TopicValue,
    ) -> Result {
        self.ask_partner(partner, TrunkItem::Ask(topic, value)).map(drop)
    }

    pub(crate) fn resume(&mut self, ticket: &Ticket, request: &Request) -> Result<Reply> {
        let pending = self.facts.pending_requests.get(ticket).cloned();
        let pending =
            pending.ok_or_else(|| refusal!(Unavailable, "the request waited too long"))?;
        self.partners.resumed = Some((*ticket, pending));
        self.execute(&mut request.clone())
    }

    /// The last step of every request, refused or not: rolls a trial run back, and sends the
    /// partners their questions and changes. Returns the ticket that the reply must wait for, if
    /// any.
    pub(crate) fn finish_partner_exchange(
        &mut self,
        reply: &mut Result<Reply>,
        may_wait: bool,
    ) -> Option<Ticket> {
        let questions = std::mem::take(&mut self.partners.questions);
        if !questions.is_empty() {
            self.roll_back_to(Savepoint::default());
            *reply = Ok(Reply::Waiting(Box::new(Waiting)));
            self.audit = None;
        }
        if let Some((ticket, _)) = self.partners.resumed.take() {
            self.close_pending_request(ticket);
        }
        for Question { partner, item: question, .. } in &questions {
            if let TrunkItem::Ask(topic, value) = question {
                self.set(Record::Exported(
                    (partner.clone(), topic.clone()),
                    Some(value.fingerprint()),
                ));
            }
            self.send(partner, question.clone());
        }
        self.export_changes();
        for (partner, verdicts) in std::mem::take(&mut self.partners.verdicts) {
            self.send(&partner, verdicts);
        }
        // A refusal, a leg and an emergency never wait for a partner to confirm. The end of an
        // emergency does, so that it is over everywhere when the reply comes.
        let is_immediate = match reply {
            Err(_) | Ok(Reply::Leg(_) | Reply::Dialled(_)) => true,
            Ok(Reply::Done(_) | Reply::Waiting(_)) => false,
            Ok(_) => self.urgent,
        };
        if may_wait && !is_immediate {
            for partner in std::mem::take(&mut self.partners.earlier_recipients) {
                self.send_heartbeat(&partner);
            }
        }
        let waits = may_wait && !is_immediate && !self.partners.outbox.is_empty();
        let ticket = waits.then(|| Ticket(self.next_serial()));
        let waiting = self.flush_outbox(ticket);
        let ticket = ticket.filter(|_| !waiting.is_empty())?;
        let pending = PendingRequest { questions, waiting, until: self.now.after(VERDICT_TIMEOUT) };
        self.set(Record::PendingRequest(ticket, Some(Arc::new(pending))));
        Some(ticket)
    }

    /// Forgets a pending request. Its topics are exported again, which corrects a partner that
    /// consented to something that did not happen in the end.
    fn close_pending_request(&mut self, ticket: Ticket) {
        let Some(pending) = self.facts.pending_requests.get(&ticket).cloned() else { return };
        self.set(Record::PendingRequest(ticket, None));
        for question in &pending.questions {
            if let TrunkItem::Ask(topic, _) = &question.item {
                self.partners.dirty.insert(topic.clone());
            }
        }
    }

    /// Records a partner's verdicts. The request is ready once no partner is still awaited.
    pub(super) fn receive_verdicts(
        &mut self,
        partner: &Domain,
        ticket: Ticket,
        verdicts: &[Verdict],
    ) {
        let pending = self
            .facts
            .pending_requests
            .get(&ticket)
            .filter(|pending| pending.waiting.contains(partner));
        let Some(mut pending) = pending.map(|pending| PendingRequest::clone(pending)) else {
            return;
        };
        let own = pending.questions.iter_mut().filter(|question| question.partner == *partner);
        for (question, verdict) in own.zip(verdicts) {
            let name_partner = |refusal: Refusal| {
                Refusal::new(refusal.code, format!("{partner}: {}", refusal.detail))
            };
            question.verdict = Some(verdict.clone().map_err(name_partner));
        }
        pending.waiting.remove(partner);
        if pending.waiting.is_empty() {
            self.effects.ready.push(ticket);
            pending.until = self.now.after(RESUME_TIMEOUT);
        }
        let must_keep = !pending.waiting.is_empty() || !pending.questions.is_empty();
        self.set(Record::PendingRequest(ticket, must_keep.then(|| Arc::new(pending))));
    }

    /// Treats every open question to `partner` as unanswered.
    pub(super) fn stop_waiting_for(&mut self, partner: &Domain) {
        let mut tickets = Cursor::table(|facts| &facts.pending_requests);
        while let Some(ticket) = self.next(&mut tickets) {
            self.receive_verdicts(partner, ticket, &[]);
        }
    }

    /// Gives up on the partners that have not answered, or forgets a request that was never
    /// resumed.
    pub(crate) fn expire_pending_request(&mut self, ticket: Ticket) {
        let waiting = self
            .facts
            .pending_requests
            .get(&ticket)
            .map(|pending| pending.waiting.clone())
            .unwrap_or_default();
        for partner in &waiting {
            self.receive_verdicts(partner, ticket, &[]);
        }
        if waiting.is_empty() {
            self.close_pending_request(ticket);
        }
    }
}
