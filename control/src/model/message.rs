//! Short data (TS 23.282 7.4).

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{default_true, documents};
use crate::ids::{GroupId, MessageId, Timestamp, UserId, qualify};

/// The status of a message for one recipient.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
#[schema(as = Disposition)]
pub enum Disposition {
    /// The recipient has not reported on the message. It is sent again whenever they connect.
    Pending,
    /// The message expired first, or the recipient's client could not take it.
    Undelivered,
    /// The recipient's client has the message.
    #[default]
    Delivered,
    /// The recipient has read the message.
    Read,
}

documents! {
    /// A short data message, to one user or to a group.
    #[serde(deny_unknown_fields)]
    #[schema(as = Message)]
    pub struct Message {
        /// The message's ID. Filled in by the router.
        pub id: Option<MessageId>,
        /// The sender. If absent, the acting user.
        pub from: Option<UserId>,
        /// The recipient, for a message to one user.
        pub to: Option<UserId>,
        /// The group, for a message to all who are affiliated to it for `data`.
        pub group: Option<GroupId>,
        /// The content as text. Give either this or `data`.
        pub text: Option<String>,
        /// The content as octets, in base64.
        pub data: Option<String>,
        /// The message as a SIP client sent it, in base64 and of at most 96 KiB. The router passes
        /// it on to other SIP clients. It is in no JSON, because clients refuse unknown fields.
        #[serde(skip)]
        pub sds: Option<String>,
        /// The thread or the application that the message belongs to.
        pub conversation: Option<String>,
        /// The message that this one answers.
        pub in_reply_to: Option<MessageId>,
        /// Whether the sender is notified of each recipient's report.
        #[serde(default = "default_true")]
        pub reports: bool,
        /// How long the message is kept, in seconds: a day if absent, and at most a week.
        pub lifetime_s: Option<u32>,
        /// When the message was sent. Filled in by the router.
        pub sent: Option<Timestamp>,
    }

    /// A recipient's report on a message.
    #[derive(Default)]
    #[serde(default, deny_unknown_fields)]
    #[schema(as = Receipt)]
    pub struct Receipt {
        /// The recipient. Filled in by the router.
        pub user: Option<UserId>,
        /// The status of the message. If absent, `delivered`.
        pub status: Disposition,
    }
}

qualify! { Message { from, to, group } Receipt {} }

impl Message {
    pub(crate) fn expires(&self) -> Timestamp {
        let lifetime = std::time::Duration::from_secs(self.lifetime_s.unwrap_or_default().into());
        self.sent.unwrap_or_default().after(lifetime)
    }
}
