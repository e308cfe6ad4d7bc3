//! Why a request was not carried out.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Declares [`Code`] from a list of names and HTTP statuses.
macro_rules! codes {
    ($($(#[$doc:meta])* $code:ident = $status:literal,)*) => {
        /// The stable name of a refusal.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
        #[serde(rename_all = "kebab-case")]
        #[non_exhaustive]
        #[schema(as = Code)]
        pub enum Code {
            $($(#[$doc])* $code,)*
        }

        impl Code {
            /// The HTTP status for this code.
            pub fn status(self) -> u16 {
                match self {
                    $(Self::$code => $status,)*
                }
            }
        }
    };
}

// A new code goes at the end, since a program may have cast the others to numbers.
codes! {
    /// The request cannot be read.
    Malformed = 400,
    /// The token or the credential is missing or wrong.
    Unauthenticated = 401,
    /// The actor lacks a permission.
    NotPermitted = 403,
    /// The user is not a member of the group.
    NotMember = 403,
    /// The user is not affiliated to the group.
    NotAffiliated = 403,
    /// The group is disabled.
    GroupDisabled = 403,
    /// The group does not offer the service.
    ServiceDisabled = 403,
    /// The user is not known to be within the group's area.
    OutsideArea = 403,
    /// There is no such user.
    UnknownUser = 404,
    /// There is no such group or regroup.
    UnknownGroup = 404,
    /// The thing that the request names, other than a user or a group, does not exist.
    NotFound = 404,
    /// The path does not support the HTTP method.
    MethodNotAllowed = 405,
    /// The request did not arrive in time.
    Timeout = 408,
    /// The user has as many affiliations as allowed (N2).
    TooManyAffiliations = 409,
    /// The group would have more members than allowed (Nc6).
    TooManyMembers = 409,
    /// A group is already part of a regroup.
    AlreadyRegrouped = 409,
    /// The router is full, and nothing of lower priority can be pre-empted.
    NoCapacity = 409,
    /// Another leg has the address.
    AddressInUse = 409,
    /// The functional alias has as many users as allowed.
    AliasTaken = 409,
    /// The thing cannot be changed or removed, because something else depends on it.
    InUse = 409,
    /// The request conflicts with the current state.
    Conflict = 409,
    /// The request is too large.
    TooLarge = 413,
    /// A value in the request is not valid.
    Invalid = 422,
    /// The offer or the format cannot be served in this call. In SIP that is 488.
    NotAcceptable = 422,
    /// No packet may be sent to the address.
    BadAddress = 422,
    /// The client has made more requests a second than allowed.
    TooManyRequests = 429,
    /// The router is overloaded or stopping.
    Unavailable = 503,
    /// A partner system that must agree cannot be reached.
    PartnerUnreachable = 503,
    /// The change could not be stored, and was not made.
    StoreFailed = 507,
    /// The group takes only calls of the other type, pre-arranged or chat.
    WrongCallType = 409,
    /// The called user has neither a SIP registration nor a connection.
    NotRegistered = 409,
}

/// Why a request was refused: a code for programs, and a sentence for people.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize, ToSchema)]
#[error("{detail}")]
#[non_exhaustive]
#[schema(as = Refusal)]
pub struct Refusal {
    /// The kind of refusal.
    pub code: Code,
    /// The cause, in words.
    pub detail: String,
}

impl Refusal {
    /// Creates a refusal.
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        Self { code, detail: detail.into() }
    }
}

pub(crate) type Result<T = ()> = std::result::Result<T, Refusal>;

/// Builds a [`Refusal`] from the name of a [`Code`] and the arguments of `format!`.
macro_rules! refusal {
    ($code:ident, $($detail:tt)*) => {
        $crate::Refusal::new($crate::Code::$code, format!($($detail)*))
    };
}

/// Refuses the request unless the condition holds.
macro_rules! require {
    ($holds:expr, $($refusal:tt)*) => {
        let holds: bool = $holds;
        if !holds {
            return Err($crate::refusal::refusal!($($refusal)*));
        }
    };
}

pub(crate) use {refusal, require};
