//! Short data messages, which are kept for those who are not connected, and their reports.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::cursor::Cursor;
use crate::event::Event;
use crate::facts::Record;
use crate::ids::{MessageId, UserId};
use crate::model::{Disposition, Message, Page, Paging, Permission, Receipt, Service, check_text};
use crate::refusal::{Result, refusal, require};
use crate::transaction::Transaction;

/// The most bytes of text or data in one message.
const MAX_SIZE: usize = 8 << 10;
/// The longest `sds`, in bytes of base64.
const MAX_SDS_LEN: usize = 96 << 10;
const DAY_S: u32 = 86_400;
/// The most messages that are kept for one sender.
const MAX_MESSAGES_PER_SENDER: usize = 1024;
/// The most messages that wait for one recipient.
const MAX_PENDING_PER_USER: usize = 2048;
/// The most receipts, one for each message and recipient, that are kept in all. Each takes about
/// 150 bytes.
const MAX_RECEIPTS: usize = 1_000_000;

impl Transaction<'_> {
    pub(crate) fn send_message(&mut self, message: &Message) -> Result<Message> {
        let from = self.resolve_user(message.from.as_ref(), "from")?;
        self.require_user_permission(&from, Permission::SendData)?;
        check(message)?;
        let recipients = self.recipients(message, &from)?;
        let displaced = self.messages_to_displace(&from, recipients.len())?;
        self.finish_checks()?;
        for id in displaced {
            self.forget_message(id);
        }
        let id = MessageId(self.next_serial());
        let lifetime_s = message.lifetime_s.or(Some(DAY_S));
        let sent = Some(self.now);
        let message =
            Message { id: Some(id), from: Some(from), lifetime_s, sent, ..message.clone() };
        self.set(Record::Message(id, Some(Arc::new(Message { sds: None, ..message.clone() }))));
        self.set(Record::MessageSds(id, message.sds.clone()));
        for user in &recipients {
            self.set(Record::Receipt((id, user.clone()), Some(Disposition::Pending)));
            // One radio that never reports must not stop a whole group's messages.
            if self.facts.index.pending.count(user) > MAX_PENDING_PER_USER
                && let Some(&oldest) = { self.facts.index.pending.of(user).next() }
            {
                self.note_receipt(oldest, user, Disposition::Undelivered);
            }
            self.pause();
        }
        self.notify(recipients, Event::Message(Box::new(message.clone())));
        self.created = true;
        Ok(message)
    }

    fn recipients(&mut self, message: &Message, from: &UserId) -> Result<Vec<UserId>> {
        match (&message.to, &message.group) {
            (Some(to), None) => self.facts.require_served(to).map(|()| vec![to.clone()]),
            (None, Some(group)) => {
                let offers = self.facts.configuration(group)?.services.contains(Service::Data);
                require!(offers, ServiceDisabled, "{group} does not offer data");
                require!(
                    self.facts.affiliated(group, from).contains(Service::Data),
                    NotAffiliated,
                    "{from} is not affiliated to {group} for data"
                );
                let may_send =
                    self.facts.membership(group, from).is_none_or(|member| !member.receive_only);
                require!(may_send, NotPermitted, "{from} may only receive in {group}");
                let merged = self.facts.regroup_or_self(group);
                let is_merged = self.facts.affiliated(merged, from).contains(Service::Data);
                let group = if is_merged { merged } else { group }.clone();
                let mut recipients = Vec::new();
                let mut users = Cursor::affiliates(self.facts, &group);
                while let Some(user) = self.next(&mut users) {
                    self.count_items(4 * self.facts.constituents(&group).len());
                    let takes_data = self.facts.affiliated(&group, &user).contains(Service::Data);
                    if takes_data && user != *from && self.facts.serves(&user) {
                        recipients.push(user);
                    }
                }
                Ok(recipients)
            }
            _ => Err(refusal!(Invalid, "name either `to` or `group`")),
        }
    }

    /// The messages to delete to make room for one with `copies` recipients: the sender's oldest
    /// that no recipient waits for any more.
    fn messages_to_displace(&mut self, from: &UserId, copies: usize) -> Result<Vec<MessageId>> {
        let mut displaced = Vec::new();
        let mut messages = self.facts.index.messages.count(from);
        let mut receipts = self.facts.index.receipt_count + copies;
        let mut own = Cursor::row(|facts| &facts.index.messages, from);
        while messages >= MAX_MESSAGES_PER_SENDER || receipts > MAX_RECEIPTS {
            let id = self.next(&mut own).ok_or_else(|| {
                refusal!(
                    NoCapacity,
                    "too many messages wait: a sender may have {MAX_MESSAGES_PER_SENDER}, and all \
                     together {MAX_RECEIPTS} recipients. Withdraw some, or give them a shorter \
                     `lifetime_s`"
                )
            })?;
            if !self.is_awaited(id) {
                messages = messages.saturating_sub(1);
                receipts -= self.facts.receipts.rows.count(&id);
                displaced.push(id);
            }
        }
        Ok(displaced)
    }

    /// Whether a recipient has yet to report on a message.
    fn is_awaited(&mut self, id: MessageId) -> bool {
        let mut users = Cursor::row(|facts| &facts.receipts.rows, &id);
        while let Some(user) = self.next(&mut users) {
            if self.facts.index.pending.has(&user, &id) {
                return true;
            }
        }
        false
    }

    pub(crate) fn report_on_message(
        &mut self,
        id: &MessageId,
        user: &UserId,
        receipt: &Receipt,
    ) -> Result<Receipt> {
        self.require_self(user)?;
        let before = self.facts.receipts.get(id, user).copied();
        let before =
            before.ok_or_else(|| refusal!(NotFound, "there is no message {id} for {user}"))?;
        require!(receipt.status != Disposition::Pending, Invalid, "a report cannot be `pending`");
        // Reports may arrive out of order, so the status never goes back.
        let status = before.max(receipt.status);
        self.note_receipt(*id, user, status);
        Ok(Receipt { user: Some(user.clone()), status })
    }

    fn note_receipt(&mut self, id: MessageId, user: &UserId, status: Disposition) {
        let sender = self
            .facts
            .messages
            .get(&id)
            .filter(|message| message.reports)
            .and_then(|message| message.from.clone());
        if self.set(Record::Receipt((id, user.clone()), Some(status)))
            && let Some(sender) = sender
        {
            self.notify_user(
                &sender,
                Event::MessageReport { message: id, user: user.clone(), status },
            );
        }
    }

    pub(crate) fn expire_message(&mut self, id: MessageId) {
        let mut users = self.collect(Cursor::row(|facts| &facts.receipts.rows, &id));
        users.retain(|user| {
            self.pause();
            self.facts.index.pending.has(user, &id)
        });
        let sender = self
            .facts
            .messages
            .get(&id)
            .filter(|message| message.reports)
            .and_then(|message| message.from.clone());
        if let Some(sender) = sender.filter(|_| !users.is_empty()) {
            self.notify_user(&sender, Event::MessageExpired { message: id, users });
        }
        self.forget_message(id);
    }

    fn forget_message(&mut self, id: MessageId) {
        let mut users = Cursor::row(|facts| &facts.receipts.rows, &id);
        while let Some(user) = self.next(&mut users) {
            self.set(Record::Receipt((id, user), None));
        }
        self.set(Record::MessageSds(id, None));
        self.set(Record::Message(id, None));
    }

    /// Deletes a user's messages and receipts, so that a later user of the same name gets none.
    pub(crate) fn forget_messages_of(&mut self, user: &UserId) {
        for id in self.facts.index.messages.list(user) {
            self.forget_message(id);
        }
        for id in self.facts.receipts.columns.list(user) {
            self.set(Record::Receipt((id, user.clone()), None));
            self.pause();
        }
    }

    pub(crate) fn withdraw_message(&mut self, id: &MessageId) -> Result {
        self.require_sender(id)?;
        self.finish_checks()?;
        self.forget_message(*id);
        Ok(())
    }

    fn require_sender(&mut self, id: &MessageId) -> Result {
        let is_own = self.get_message(id)?.from.is_some_and(|from| self.acts_for(&from));
        require!(is_own, NotPermitted, "only the sender of message {id} may do this");
        Ok(())
    }

    /// Returns a message to its sender or a recipient. Other users are told that it does not exist.
    pub(crate) fn get_message(&mut self, id: &MessageId) -> Result<Message> {
        let concerns = |message: &&Arc<Message>| {
            let is_party =
                |user| message.from.as_ref() == Some(user) || self.facts.receipts.has(id, user);
            self.actor.as_ref().is_none_or(is_party)
        };
        let message = self.facts.messages.get(id).filter(concerns);
        message
            .and_then(|_| self.copy_of_message(id))
            .ok_or_else(|| refusal!(NotFound, "there is no message {id}"))
    }

    pub(crate) fn list_receipts(
        &mut self,
        id: &MessageId,
        paging: &Paging,
    ) -> Result<Page<Receipt>> {
        self.require_sender(id)?;
        self.page(paging, Cursor::row(|facts| &facts.receipts.rows, id), |this, user| {
            let status = *this.facts.receipts.get(id, user)?;
            Some(Receipt { user: Some(user.clone()), status })
        })
    }

    pub(crate) fn list_pending_messages(
        &mut self,
        user: &UserId,
        paging: &Paging,
    ) -> Result<Page<Message>> {
        self.require_self(user)?;
        self.page(paging, Cursor::row(|facts| &facts.index.pending, user), Self::copy_of_message)
    }

    fn copy_of_message(&self, id: &MessageId) -> Option<Message> {
        self.count_steps(2);
        let message = Message::clone(self.facts.messages.get(id)?);
        Some(Message { sds: self.facts.message_sds.get(id).cloned(), ..message })
    }

    /// The pending messages for a client that has just connected.
    pub(crate) fn messages_for(&mut self, user: &UserId) -> Vec<Event> {
        let mut events = Vec::new();
        let mut pending = Cursor::row(|facts| &facts.index.pending, user);
        while let Some(id) = self.next(&mut pending) {
            events.extend(self.copy_of_message(&id).map(|message| Event::Message(message.into())));
        }
        events
    }
}

fn check(message: &Message) -> Result {
    let size = match (&message.text, &message.data) {
        (Some(text), None) => text.len(),
        // Text that is far too long is refused without being decoded.
        (None, Some(data)) if data.len() > 2 * MAX_SIZE => data.len() / 4 * 3,
        (None, Some(data)) => BASE64_STANDARD
            .decode(data)
            .map_err(|why| refusal!(Invalid, "`data` is not base64: {why}"))?
            .len(),
        _ => return Err(refusal!(Invalid, "give either `text` or `data`")),
    };
    require!(
        size <= MAX_SIZE,
        TooLarge,
        "a message holds at most {MAX_SIZE} bytes, and this has {size}"
    );
    if let Some(sds) = &message.sds {
        require!(sds.len() <= MAX_SDS_LEN, TooLarge, "`sds` has at most {MAX_SDS_LEN} bytes");
        BASE64_STANDARD
            .decode(sds)
            .map_err(|why| refusal!(Invalid, "`sds` is not base64: {why}"))?;
    }
    let lifetime = message.lifetime_s.unwrap_or(DAY_S);
    require!(
        (1..=7 * DAY_S).contains(&lifetime),
        Invalid,
        "`lifetime_s` is from 1 to {}",
        7 * DAY_S
    );
    check_text("conversation", message.conversation.as_deref())
}
