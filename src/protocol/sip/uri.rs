//! SIP and tel URIs (RFC 3261 section 19.1), and how the router's IDs are written as URIs.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::header::{self, split_port};

/// Everything but the characters that mean the same in every part of a URI.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'!')
    .remove(b'~')
    .remove(b'*')
    .remove(b'\'')
    .remove(b'+');

#[derive(Clone, Copy, Debug)]
pub(crate) struct Uri<'a> {
    scheme: &'a str,
    /// The part before `@` as it was written, which is empty if there is none.
    pub(crate) user: &'a str,
    /// The host, or the number of a tel URI.
    pub(crate) host: &'a str,
    parameters: &'a str,
}

impl<'a> Uri<'a> {
    pub(crate) fn parse(text: &'a str) -> Option<Self> {
        let (scheme, rest) = text.split_once(':')?;
        let (user, rest) = rest.split_once('@').unwrap_or(("", rest));
        let rest = rest.split('?').next()?;
        let (host_and_port, parameters) = rest.split_once(';').unwrap_or((rest, ""));
        let (host, _) = split_port(host_and_port);
        let user = user.split(':').next()?;
        (!host.is_empty()).then_some(Self { scheme, user, host, parameters })
    }

    pub(crate) fn parameter(&self, name: &str) -> Option<&'a str> {
        header::parameter(self.parameters, name)
    }

    /// Returns the ID that the URI names, without port, parameters or escapes. A phone that knows
    /// only the server's address writes that as the host, so an IP address stands for `domain`.
    pub(crate) fn to_id(self, domain: &str) -> String {
        let decode = |text| percent_decode_str(text).decode_utf8_lossy();
        let scheme = self.scheme.to_ascii_lowercase();
        let scheme = if scheme == "sips" { "sip" } else { &scheme };
        if self.user.is_empty() {
            return format!("{scheme}:{}", decode(self.host));
        }
        let host = if header::parse_ip(self.host).is_some() { domain } else { self.host };
        format!("{scheme}:{}@{}", decode(self.user), decode(host).to_ascii_lowercase())
    }
}

/// Writes a full ID as a URI that is safe in a header, whatever characters the ID has.
pub(crate) fn from_id(id: &str) -> String {
    let escape = |text| utf8_percent_encode(text, ESCAPED);
    let (scheme, rest) = id.split_once(':').unwrap_or(("sip", id));
    match rest.split_once('@') {
        Some((user, host)) => format!("{}:{}@{}", escape(scheme), escape(user), escape(host)),
        None => format!("{}:{}", escape(scheme), escape(rest)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(uri: &str) -> String {
        Uri::parse(uri).unwrap().to_id("example.org")
    }

    #[test]
    fn ports_parameters_and_the_servers_address_are_no_part_of_an_id() {
        assert_eq!(id("SIPS:ana:secret@Example.ORG:5061;transport=tls?x=y"), "sip:ana@example.org");
        assert_eq!(id("sip:ana@[2001:db8::1]:5060"), "sip:ana@example.org");
        assert_eq!(id("tel:+4930123;phone-context=x"), "tel:+4930123");
    }

    #[test]
    fn any_id_survives_being_a_uri() {
        for text in ["sip:süd;a>\"b%41:c&d@example.org", "tel:+49", "sip:a@b>c"] {
            let uri = from_id(text);
            assert!(!uri.contains(['>', '"', ';']) && uri.is_ascii(), "{uri}");
            assert_eq!(id(&uri), text);
        }
    }
}
