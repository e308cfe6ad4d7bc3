//! A SIP request or response (RFC 3261 section 7).

use std::borrow::Cow;
use std::fmt::{self, Write};

use bytes::Bytes;

use super::header::{self, NameAddress, Via};

/// The longest message, with its body. A datagram is shorter anyway.
pub(crate) const MAX_MESSAGE_LEN: usize = 128 << 10;
const MAX_HEAD_LEN: usize = 16 << 10;
const MAX_HEADERS: usize = 128;

/// The one-letter forms of header names (RFC 3261 section 7.3.3, and the RFCs of each header).
const COMPACT_NAMES: [(&str, &str); 13] = [
    ("a", "Accept-Contact"),
    ("c", "Content-Type"),
    ("e", "Content-Encoding"),
    ("f", "From"),
    ("i", "Call-ID"),
    ("k", "Supported"),
    ("l", "Content-Length"),
    ("m", "Contact"),
    ("o", "Event"),
    ("r", "Refer-To"),
    ("t", "To"),
    ("v", "Via"),
    ("x", "Session-Expires"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ParseError {
    #[error("a message has at most 128 KiB, and at most 128 headers in 16 KiB")]
    TooLarge,
    #[error("{0}")]
    Malformed(&'static str),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum StartLine {
    Request { method: String, uri: String },
    Response { status: u16 },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Message {
    pub(crate) start: StartLine,
    /// Every header but Content-Length, which is written from the body.
    headers: Vec<(Cow<'static, str>, String)>,
    pub(crate) body: Bytes,
}

/// A message's start line and headers, and what they say about its length.
pub(crate) struct Head {
    /// The message, as yet without its body.
    pub(crate) message: Message,
    /// How many octets the head takes, with the empty line that ends it.
    pub(crate) len: usize,
    pub(crate) content_length: Result<Option<usize>, ParseError>,
}

/// Returns the length of the headers at the start of `bytes`, and that with the empty line.
pub(super) fn find_empty_line(bytes: &[u8]) -> Option<(usize, usize)> {
    memchr::memchr_iter(b'\n', bytes).find_map(|at| match bytes[at + 1..] {
        [b'\r', b'\n', ..] => Some((at, at + 3)),
        [b'\n', ..] => Some((at, at + 2)),
        _ => None,
    })
}

/// Replaces control characters, so that no value can end its line and begin another header.
fn on_one_line(text: String) -> String {
    if text.bytes().any(|octet| octet.is_ascii_control()) {
        text.replace(|letter: char| letter.is_ascii_control(), " ")
    } else {
        text
    }
}

fn is_token(text: &str) -> bool {
    let is_allowed = |octet: u8| octet.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(&octet);
    !text.is_empty() && text.bytes().all(is_allowed)
}

impl StartLine {
    fn parse(line: &str) -> Option<Self> {
        let mut words = line.split_ascii_whitespace();
        let first = words.next()?;
        let second = words.next()?;
        if first.eq_ignore_ascii_case("SIP/2.0") {
            let status = second.parse().ok().filter(|status| (100..700).contains(status))?;
            return Some(Self::Response { status });
        }
        let is_request = is_token(first) && words.next()?.eq_ignore_ascii_case("SIP/2.0");
        is_request.then(|| Self::Request { method: first.into(), uri: on_one_line(second.into()) })
    }
}

impl Head {
    /// Reads the head at the start of `bytes`. Returns `None` if its end has not arrived.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Option<Self>, ParseError> {
        let Some((text_len, len)) = find_empty_line(&bytes[..bytes.len().min(MAX_HEAD_LEN)]) else {
            return if bytes.len() >= MAX_HEAD_LEN { Err(ParseError::TooLarge) } else { Ok(None) };
        };
        let text = String::from_utf8_lossy(&bytes[..text_len]);
        let mut lines = text.lines();
        let start = lines.next().and_then(StartLine::parse);
        let start = start.ok_or(ParseError::Malformed("the first line is not SIP/2.0"))?;
        let mut headers: Vec<(Cow<'static, str>, String)> = Vec::with_capacity(16);
        for line in lines {
            if line.starts_with([' ', '\t'])
                && let Some((_, value)) = headers.last_mut()
            {
                *value = on_one_line(format!("{value} {}", line.trim())).trim().to_owned();
                continue;
            }
            // A line that is no header is skipped, as there may still be a request to answer.
            let Some((name, value)) = line.split_once(':') else { continue };
            let name = name.trim();
            if headers.len() == MAX_HEADERS {
                return Err(ParseError::TooLarge);
            } else if is_token(name) {
                let full = COMPACT_NAMES.iter().find(|(short, _)| short.eq_ignore_ascii_case(name));
                let name = full.map_or_else(|| name.to_owned().into(), |(_, full)| (*full).into());
                headers.push((name, on_one_line(value.trim().into())));
            }
        }
        let mut message = Message { start, headers, body: Bytes::new() };
        let content_length = message.content_length(len);
        message.remove("Content-Length");
        Ok(Some(Self { message, len, content_length }))
    }
}

impl Message {
    pub(crate) fn request(method: &str, uri: &str) -> Self {
        let start = StartLine::Request { method: method.into(), uri: on_one_line(uri.into()) };
        Self { start, headers: Vec::new(), body: Bytes::new() }
    }

    /// Starts a response to this request, with the headers that RFC 3261 section 8.2.6 copies. `tag`
    /// is added to a To that has none.
    pub(crate) fn response(&self, status: u16, tag: &str) -> Self {
        let start = StartLine::Response { status };
        let mut response = Self { start, headers: Vec::new(), body: Bytes::new() };
        for name in ["Via", "From", "To", "Call-ID", "CSeq"] {
            for value in self.headers(name) {
                if name == "To" && status > 100 && self.tag("To").is_none() {
                    response.add(name, format_args!("{value};tag={tag}"));
                } else {
                    response.add(name, value);
                }
            }
        }
        response
    }

    /// Reads a whole message, such as a datagram.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let bytes = bytes.trim_ascii_start();
        let head = Head::parse(bytes)?.ok_or(ParseError::Malformed("the headers do not end"))?;
        let rest = &bytes[head.len..];
        let body = rest.get(..head.content_length?.unwrap_or(rest.len()));
        let body = body.ok_or(ParseError::Malformed("the body is shorter than Content-Length"))?;
        Ok(Self { body: Bytes::copy_from_slice(body), ..head.message })
    }

    fn content_length(&self, head_len: usize) -> Result<Option<usize>, ParseError> {
        let Some(text) = self.header("Content-Length") else { return Ok(None) };
        let len =
            header::number(text).filter(|_| self.headers("Content-Length").all(|n| n == text));
        let len = len.ok_or(ParseError::Malformed("Content-Length is not one number"))? as usize;
        if len > MAX_MESSAGE_LEN - head_len { Err(ParseError::TooLarge) } else { Ok(Some(len)) }
    }

    pub(crate) fn encode(&self) -> Bytes {
        let mut head = String::with_capacity(768 + self.body.len());
        let _ = match &self.start {
            StartLine::Request { method, uri } => write!(head, "{method} {uri} SIP/2.0\r\n"),
            StartLine::Response { status } => {
                write!(head, "SIP/2.0 {status} {}\r\n", reason(*status))
            }
        };
        for (name, value) in &self.headers {
            head.extend([name, ": ", value, "\r\n"]);
        }
        let _ = write!(head, "Content-Length: {}\r\n\r\n", self.body.len());
        let mut bytes = head.into_bytes();
        bytes.extend_from_slice(&self.body);
        // A response is kept for half a minute, in case its request comes again.
        bytes.into_boxed_slice().into()
    }

    pub(crate) fn add(&mut self, name: &'static str, value: impl fmt::Display) {
        self.headers.push((name.into(), on_one_line(value.to_string())));
    }

    #[must_use]
    pub(crate) fn with(mut self, name: &'static str, value: impl fmt::Display) -> Self {
        self.add(name, value);
        self
    }

    /// Adds a header before all others, as a Via must be.
    pub(crate) fn add_first(&mut self, name: &'static str, value: impl fmt::Display) {
        self.headers.insert(0, (name.into(), on_one_line(value.to_string())));
    }

    pub(crate) fn remove(&mut self, name: &str) {
        self.headers.retain(|(own, _)| !own.eq_ignore_ascii_case(name));
    }

    /// Replaces the first item of the first header with this name.
    pub(crate) fn replace_first_item(&mut self, name: &str, item: &str) {
        let found = self.headers.iter_mut().find(|(own, _)| own.eq_ignore_ascii_case(name));
        if let Some((_, value)) = found {
            let others = header::split(value, ',').skip(1);
            *value = on_one_line(Vec::from_iter([item].into_iter().chain(others)).join(", "));
        }
    }

    pub(crate) fn headers(&self, name: &str) -> impl Iterator<Item = &str> {
        let named = self.headers.iter().filter(move |(own, _)| own.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_str())
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers(name).next()
    }

    /// Returns the items of a header that holds a list, from all its lines.
    pub(crate) fn items(&self, name: &str) -> impl Iterator<Item = &str> {
        self.headers(name).flat_map(|value| header::split(value, ','))
    }

    pub(crate) fn has_item(&self, name: &str, wanted: &str) -> bool {
        self.items(name).any(|item| item.eq_ignore_ascii_case(wanted))
    }

    /// Returns a header's value without its parameters.
    pub(crate) fn value(&self, name: &str) -> Option<&str> {
        header::split(self.header(name)?, ';').next()
    }

    pub(crate) fn number(&self, name: &str) -> Option<u32> {
        header::number(self.value(name)?)
    }

    pub(crate) fn address(&self, name: &str) -> Option<NameAddress<'_>> {
        NameAddress::parse(self.items(name).next()?)
    }

    /// Returns the tag of From or To.
    pub(crate) fn tag(&self, name: &str) -> Option<&str> {
        NameAddress::parse(self.header(name)?)?.parameter("tag").filter(|tag| !tag.is_empty())
    }

    pub(crate) fn via(&self) -> Option<Via<'_>> {
        Via::parse(self.items("Via").next()?)
    }

    pub(crate) fn call_id(&self) -> &str {
        self.header("Call-ID").unwrap_or_default()
    }

    /// Returns the sequence number and the method.
    pub(crate) fn cseq(&self) -> Option<(u32, &str)> {
        let (number, method) = self.header("CSeq")?.split_once(' ')?;
        Some((number.parse().ok()?, method.trim()))
    }

    /// Returns a request's method, or that of the request which a response answers.
    pub(crate) fn method(&self) -> &str {
        match &self.start {
            StartLine::Request { method, .. } => method,
            StartLine::Response { .. } => self.cseq().map_or("", |(_, method)| method),
        }
    }

    /// Returns the Request-URI, which is empty in a response.
    pub(crate) fn uri(&self) -> &str {
        if let StartLine::Request { uri, .. } = &self.start { uri } else { "" }
    }

    pub(crate) fn status(&self) -> Option<u16> {
        if let StartLine::Response { status } = self.start { Some(status) } else { None }
    }

    pub(crate) fn is_success(&self) -> bool {
        matches!(self.status(), Some(200..300))
    }
}

fn reason(status: u16) -> &'static str {
    match status {
        100 => "Trying",
        180 => "Ringing",
        200 => "OK",
        202 => "Accepted",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        407 => "Proxy Authentication Required",
        408 => "Request Timeout",
        412 => "Conditional Request Failed",
        413 => "Request Entity Too Large",
        415 => "Unsupported Media Type",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        423 => "Interval Too Brief",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        486 => "Busy Here",
        487 => "Request Terminated",
        488 => "Not Acceptable Here",
        489 => "Bad Event",
        491 => "Request Pending",
        500 => "Server Internal Error",
        503 => "Service Unavailable",
        513 => "Message Too Large",
        603 => "Decline",
        _ => "Refused",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compact_folded_and_loosely_spaced_headers_are_read() {
        let text = "\r\nMESSAGE sip:a@b SIP/2.0\nv: SIP/2.0/UDP [::1]:5062;branch=x,\n SIP/2.0/TCP h\n\
                    f: \"A, <B>\" <sip:a@b>;tag=1\nCSEQ :  7  MESSAGE\nl:  2\n\nhi there";
        let message = Message::parse(text.as_bytes()).unwrap();
        assert_eq!(message.items("Via").count(), 2);
        assert_eq!(message.via().unwrap().sent_by, "[::1]:5062");
        assert_eq!(message.address("From").unwrap().uri, "sip:a@b");
        assert_eq!((message.tag("From"), message.cseq()), (Some("1"), Some((7, "MESSAGE"))));
        assert_eq!(message.body, "hi");
        assert_eq!(Message::parse(&message.encode()), Ok(message));
    }

    #[test]
    fn a_value_cannot_begin_another_header() {
        let message = Message::request("INFO", "sip:a@b").with("Subject", "x\r\nFrom: evil");
        assert_eq!(Message::parse(&message.encode()).unwrap().header("From"), None);
    }

    #[test]
    fn lengths_past_the_limits_or_in_doubt_are_refused() {
        let with =
            |headers: &str| Message::parse(format!("INFO a SIP/2.0\r\n{headers}\r\n").as_bytes());
        assert_eq!(with("l: 99999999999999999999\r\n"), Err(ParseError::TooLarge));
        assert_eq!(with(&"A: b\r\n".repeat(129)), Err(ParseError::TooLarge));
        assert_eq!(with(&format!("A: {}\r\n", "b".repeat(20_000))), Err(ParseError::TooLarge));
        for headers in ["l: -1\r\n", "l: 0\r\nl: 1\r\n", "l: 5\r\n"] {
            assert!(matches!(with(headers), Err(ParseError::Malformed(_))), "{headers}");
        }
    }
}
