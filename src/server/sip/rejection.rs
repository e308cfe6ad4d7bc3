//! Why a request is refused, as a SIP status and a warning of TS 24.379 4.4.2.

use mcx_control::{Code, IdError, Refusal};

use crate::protocol::sip::BodyError;
use crate::protocol::sip::multipart::Part;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Rejection {
    pub(super) status: u16,
    /// The warning's text, which begins with its code if the standard has one.
    pub(super) warning: Option<String>,
    pub(super) headers: Vec<(&'static str, String)>,
    pub(super) parts: Vec<Part>,
}

impl Rejection {
    pub(super) fn new(status: u16) -> Self {
        Self { status, warning: None, headers: Vec::new(), parts: Vec::new() }
    }

    pub(super) fn warning(self, code: u16, text: impl std::fmt::Display) -> Self {
        self.cause(format_args!("{code} {text}"))
    }

    /// Names a cause for which the standard has no code.
    pub(super) fn cause(self, text: impl std::fmt::Display) -> Self {
        Self { warning: Some(text.to_string()), ..self }
    }

    pub(super) fn header(mut self, name: &'static str, value: impl std::fmt::Display) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    /// Refuses something that this server does not do, or does not allow.
    pub(super) fn not_allowed(cause: impl std::fmt::Display) -> Self {
        Self::new(403).warning(100, format_args!("function not allowed due to {cause}"))
    }

    /// The waits are spread out, so that refused clients do not all come back together.
    pub(super) fn overloaded(cause: impl std::fmt::Display) -> Self {
        Self::new(503).cause(cause).header("Retry-After", fastrand::u8(1..=10))
    }
}

impl From<Refusal> for Rejection {
    fn from(Refusal { code, detail, .. }: Refusal) -> Self {
        let (status, warning) = match code {
            Code::Unauthenticated => (403, Some(101)),
            Code::TooManyAffiliations => (486, Some(102)),
            Code::GroupDisabled => (403, Some(115)),
            Code::NotMember => (403, Some(116)),
            Code::NotAffiliated => (403, Some(120)),
            Code::NoCapacity => (486, Some(122)),
            Code::AlreadyRegrouped => (403, Some(148)),
            Code::UnknownUser | Code::UnknownGroup | Code::NotFound => (404, None),
            Code::NotRegistered | Code::PartnerUnreachable => (480, None),
            Code::Malformed | Code::Invalid => (400, None),
            Code::TooLarge => (413, None),
            Code::NotAcceptable | Code::BadAddress | Code::AddressInUse => (488, None),
            Code::Unavailable | Code::StoreFailed | Code::TooManyRequests | Code::Timeout => {
                return Self::overloaded(detail);
            }
            _ => return Self::not_allowed(detail),
        };
        match warning {
            Some(code) => Self::new(status).warning(code, detail),
            None => Self::new(status).cause(detail),
        }
    }
}

impl From<BodyError> for Rejection {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::Malformed(_) => Self::new(400).cause(error),
            BodyError::TooLarge(_) => Self::new(413).cause(error),
            BodyError::Encrypted => Self::new(403).warning(140, error),
        }
    }
}

impl From<IdError> for Rejection {
    fn from(error: IdError) -> Self {
        Self::new(404).cause(error)
    }
}
