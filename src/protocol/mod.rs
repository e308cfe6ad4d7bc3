//! What both ends of a connection must agree on: message formats, limits and TLS set-up.

pub(crate) mod backup;
pub(crate) mod fragments;
pub(crate) mod mb2;
pub(crate) mod monitoring;
pub(crate) mod quic;
pub(crate) mod sip;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};

/// The characters that are percent-encoded in a URL. These are all but the unreserved ones of
/// RFC 3986, so that any ID stays one path segment.
pub(crate) const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
