//! SIP (RFC 3261), and the bodies that TS 24.379 puts in it. These files only read and write. They
//! accept what real clients send, and know nothing of sockets or of users.

pub(crate) mod conference;
pub(crate) mod digest;
pub(crate) mod header;
pub(crate) mod info;
pub(crate) mod jwt;
pub(crate) mod location;
pub(crate) mod mbms;
pub(crate) mod message;
pub(crate) mod multipart;
pub(crate) mod presence;
pub(crate) mod regroup;
pub(crate) mod sds;
pub(crate) mod uri;
pub(crate) mod xml;

/// Why a message's body cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BodyError {
    #[error("{0}")]
    Malformed(String),
    /// The body is past one of the stated limits.
    #[error("{0}")]
    TooLarge(String),
    #[error("encrypted XML elements need key management, which this server lacks")]
    Encrypted,
}

impl BodyError {
    pub(crate) fn malformed(cause: impl Into<String>) -> Self {
        Self::Malformed(cause.into())
    }
}
