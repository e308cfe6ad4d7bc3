//! The grammar inside header values: lists, parameters, addresses and Via (RFC 3261 section 25).

use std::net::{IpAddr, SocketAddr};

/// Splits at each `separator` that is outside quotes and angle brackets, and trims the pieces.
/// Empty ones are left out.
pub(crate) fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let mut is_escaped = false;
    let mut is_bracketed = false;
    let is_separator = move |letter: char| {
        match letter {
            _ if is_escaped => is_escaped = false,
            '\\' if is_quoted => is_escaped = true,
            '"' if !is_bracketed => is_quoted = !is_quoted,
            '<' if !is_quoted => is_bracketed = true,
            '>' if !is_quoted => is_bracketed = false,
            _ => return letter == separator && !is_quoted && !is_bracketed,
        }
        false
    };
    text.split(is_separator).map(str::trim).filter(|piece| !piece.is_empty())
}

/// Returns each name with its value, which is empty for a flag and has lost its outer quotes.
pub(crate) fn pairs(text: &str, separator: char) -> impl Iterator<Item = (&str, &str)> {
    split(text, separator).map(|piece| {
        let (name, value) = piece.split_once('=').unwrap_or((piece, ""));
        let value = value.trim();
        let unquoted = value.strip_prefix('"').and_then(|value| value.strip_suffix('"'));
        (name.trim(), unquoted.unwrap_or(value))
    })
}

/// Finds one of the parameters that `;` separates.
pub(crate) fn parameter<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    pairs(text, ';').find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

/// Reads a decimal number. One that is too large counts as the largest (RFC 3261 section 20.19).
pub(crate) fn number(text: &str) -> Option<u32> {
    let is_number = !text.is_empty() && text.bytes().all(|octet| octet.is_ascii_digit());
    is_number.then(|| text.parse().unwrap_or(u32::MAX))
}

/// Writes text as a quoted string.
pub(crate) fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

/// An item of From, To, Contact or a route: a URI, and the header's own parameters.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NameAddress<'a> {
    pub(crate) uri: &'a str,
    pub(crate) parameters: &'a str,
}

impl<'a> NameAddress<'a> {
    pub(crate) fn parse(text: &'a str) -> Option<Self> {
        let text = text.trim_start_matches([';', ' ']);
        let address = split(text, ';').next()?;
        let parameters = text.get(address.len()..)?;
        let uri = match address.strip_suffix('>') {
            Some(rest) => rest.rsplit_once('<')?.1.trim(),
            None => address,
        };
        let is_plain = !uri.is_empty() && !uri.contains([' ', '<', '>', '"']);
        is_plain.then_some(Self { uri, parameters })
    }

    pub(crate) fn parameter(&self, name: &str) -> Option<&'a str> {
        parameter(self.parameters, name)
    }
}

/// One hop of a request's path.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Via<'a> {
    /// The version and the transport, such as `SIP/2.0/UDP`.
    protocol: &'a str,
    pub(crate) sent_by: &'a str,
    parameters: &'a str,
}

impl<'a> Via<'a> {
    pub(crate) fn parse(text: &'a str) -> Option<Self> {
        let (start, parameters) = text.split_once(';').unwrap_or((text, ""));
        let (protocol, sent_by) = start.trim().rsplit_once(' ')?;
        Some(Self { protocol: protocol.trim(), sent_by, parameters })
    }

    pub(crate) fn parameter(&self, name: &str) -> Option<&'a str> {
        parameter(self.parameters, name)
    }

    pub(crate) fn branch(&self) -> &'a str {
        self.parameter("branch").unwrap_or_default()
    }

    /// Returns the address that the sender believes it has, unless it gave a name.
    pub(crate) fn ip(&self) -> Option<IpAddr> {
        parse_ip(split_port(self.sent_by).0)
    }

    pub(crate) fn port(&self) -> Option<u16> {
        split_port(self.sent_by).1
    }

    /// Returns this Via with the address that the request really came from (RFC 3581).
    pub(crate) fn stamped(&self, source: SocketAddr) -> String {
        let mut text = format!("{} {}", self.protocol, self.sent_by);
        let is_ours =
            |piece: &str| parameter(piece, "rport").or(parameter(piece, "received")).is_some();
        for piece in split(self.parameters, ';').filter(|piece| !is_ours(piece)) {
            text.extend([";", piece]);
        }
        if self.parameter("rport").is_some() {
            text += &format!(";received={};rport={}", source.ip(), source.port());
        } else if self.ip() != Some(source.ip()) {
            text += &format!(";received={}", source.ip());
        }
        text
    }
}

/// Reads an IP address, with or without brackets.
pub(crate) fn parse_ip(host: &str) -> Option<IpAddr> {
    host.trim_matches(['[', ']']).parse().ok()
}

/// Splits `host:port`, where the host may be an IPv6 address in brackets.
pub(super) fn split_port(text: &str) -> (&str, Option<u16>) {
    match text.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => (host, port.parse().ok()),
        _ => (text, None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn separators_in_quotes_and_brackets_do_not_split() {
        let text = r#""a\", b" <sip:x@y;lr>;+sip.instance="<urn:a;b>";flag, sip:z@y;tag=2"#;
        let [first, second] = Vec::from_iter(split(text, ','))[..] else { panic!() };
        let first = NameAddress::parse(first).unwrap();
        assert_eq!(first.uri, "sip:x@y;lr");
        assert_eq!(first.parameter("+sip.instance"), Some("<urn:a;b>"));
        assert_eq!((first.parameter("flag"), first.parameter("lr")), (Some(""), None));
        let second = NameAddress::parse(second).unwrap();
        assert_eq!((second.uri, second.parameter("tag")), ("sip:z@y", Some("2")));
    }

    #[test]
    fn a_via_is_stamped_with_the_real_source_whatever_it_claims() {
        let stamp = |via: &str| Via::parse(via).unwrap().stamped("192.0.2.1:7".parse().unwrap());
        assert_eq!(
            stamp("SIP/2.0/UDP 10.0.0.1;rport;received=1.1.1.1;branch=b"),
            "SIP/2.0/UDP 10.0.0.1;branch=b;received=192.0.2.1;rport=7"
        );
        assert_eq!(stamp("SIP/2.0/UDP 192.0.2.1:5;branch=b"), "SIP/2.0/UDP 192.0.2.1:5;branch=b");
    }
}
