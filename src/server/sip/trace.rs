//! The SIP messages of chosen users, kept for a while with their secrets left out.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use mcx_control::{Code, Refusal, Timestamp, UserId};
use serde::Serialize;
use utoipa::ToSchema;

use super::flow::Flow;
use crate::protocol::sip::message::Message;

const MAX_USERS: usize = 16;
/// The most messages that are kept for one user. The oldest make room.
const MAX_MESSAGES: usize = 500;
const MAX_TEXT_LEN: usize = 8 << 10;
const LEFT_OUT: &str = "[left out]";

#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = SipDirection)]
pub(super) enum Direction {
    Received,
    Sent,
}

/// One message to or from a user.
#[derive(Clone, Serialize, ToSchema)]
#[schema(as = TracedMessage)]
pub(crate) struct TracedMessage {
    time: Timestamp,
    direction: Direction,
    /// The transport and the address of the client, or of its proxy.
    peer: String,
    /// The message, without digests, tokens, keys and the content of short data.
    message: String,
}

struct UserTrace {
    until: Timestamp,
    messages: VecDeque<TracedMessage>,
}

#[derive(Default)]
pub(crate) struct SipTrace {
    is_active: AtomicBool,
    users: Mutex<BTreeMap<UserId, UserTrace>>,
}

impl SipTrace {
    fn users(&self) -> MutexGuard<'_, BTreeMap<UserId, UserTrace>> {
        self.users.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Begins a user's trace afresh. One that has ended makes room if there are too many.
    pub(crate) fn begin(
        &self,
        user: UserId,
        now: Timestamp,
        until: Timestamp,
    ) -> Result<(), Refusal> {
        let mut users = self.users();
        users.remove(&user);
        if users.len() >= MAX_USERS {
            let ended =
                users.iter().find(|(_, trace)| trace.until <= now).map(|(user, _)| user.clone());
            let full = || {
                Refusal::new(
                    Code::Conflict,
                    format!("at most {MAX_USERS} users are traced at once"),
                )
            };
            users.remove(&ended.ok_or_else(full)?);
        }
        users.insert(user, UserTrace { until, messages: VecDeque::new() });
        self.is_active.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Ends a user's trace, and forgets its messages.
    pub(crate) fn end(&self, user: &UserId) {
        self.users().remove(user);
    }

    pub(crate) fn messages(&self, user: &UserId) -> Option<Vec<TracedMessage>> {
        self.users().get(user).map(|trace| trace.messages.iter().cloned().collect())
    }

    pub(super) fn is_active(&self) -> bool {
        self.is_active.load(Ordering::Relaxed)
    }

    pub(super) fn add(
        &self,
        time: Timestamp,
        parties: &[UserId],
        direction: Direction,
        flow: Flow,
        message: &Message,
    ) {
        let mut users = self.users();
        self.is_active.store(users.values().any(|trace| trace.until > time), Ordering::Relaxed);
        for (_, trace) in
            users.iter_mut().filter(|(user, trace)| trace.until > time && parties.contains(user))
        {
            if trace.messages.len() == MAX_MESSAGES {
                trace.messages.pop_front();
            }
            let message = without_secrets(&String::from_utf8_lossy(&message.encode()));
            trace.messages.push_back(TracedMessage {
                time,
                direction,
                peer: flow.to_string(),
                message,
            });
        }
    }
}

/// Works on the text line by line, so that it also covers a message inside a message, and one that
/// is broken.
fn without_secrets(message: &str) -> String {
    let mut kept = String::new();
    let mut is_in_secret_part = false;
    for line in without_tokens(message).split_inclusive('\n') {
        let lower = line.trim_start().to_ascii_lowercase();
        let name = lower.split(':').next().unwrap_or_default().trim();
        let is_content_type = name == "content-type" || name == "c";
        let secret_lines = ["authorization", "proxy-authorization", "a=crypto", "a=key-mgmt"];
        is_in_secret_part &= !line.starts_with("--");
        if secret_lines.contains(&name) || lower.contains("response=") {
            kept += &format!("{name}: {LEFT_OUT}\r\n");
        } else if is_content_type
            && ["mikey", "mcdata-payload"].iter().any(|kind| lower.contains(kind))
        {
            is_in_secret_part = true;
            kept += &format!("{line}\r\n{LEFT_OUT}\r\n");
        } else if !is_in_secret_part {
            kept += line;
        }
    }
    kept.truncate(kept.floor_char_boundary(MAX_TEXT_LEN));
    kept
}

/// Leaves out everything between the start of an access token's element and its end.
fn without_tokens(message: &str) -> String {
    const NAME: &str = "access-token";
    let mut pieces = Vec::from_iter(message.split(NAME));
    for inside in pieces.iter_mut().skip(1).step_by(2) {
        *inside = ">[left out]</";
    }
    pieces.join(NAME)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_secret_is_kept_wherever_it_stands() {
        let message = "REGISTER sip:a SIP/2.0\r\nauthorization : Digest response=\"SECRET\"\r\n\r\n\
             --b\r\nContent-Type: message/sip\r\n\r\nAuthorization: Digest a=b,\r\n response=SECRET\r\n\
             --b\r\n\r\n<x:mcptt-access-token>\n<s>SECRET</s></x:mcptt-access-token><kept/>\r\n\
             a=crypto:1 inline:SECRET\r\n--b\r\nContent-Type: application/mikey\r\n\r\nSECRET\r\n--b--";
        let kept = without_secrets(message);
        assert!(
            !kept.contains("SECRET") && kept.contains("<kept/>") && kept.ends_with("--b--"),
            "{kept}"
        );
    }
}
