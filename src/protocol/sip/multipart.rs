//! A message's body as a list of parts, whether it is multipart (RFC 2046 section 5.1) or not.

use bytes::Bytes;
use memchr::memmem;

use super::message::{Message, find_empty_line};
use super::{BodyError, header};

pub(crate) const SDP: &str = "application/sdp";

const MAX_PARTS: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Part {
    /// The media type, without parameters.
    pub(crate) content_type: String,
    pub(crate) body: Bytes,
}

impl Part {
    pub(crate) fn new(content_type: &str, body: impl Into<Bytes>) -> Self {
        Self { content_type: content_type.into(), body: body.into() }
    }

    pub(crate) fn is(&self, content_type: &str) -> bool {
        self.content_type.eq_ignore_ascii_case(content_type)
    }

    /// Reads what lies between two boundaries.
    fn parse(bytes: Bytes) -> Option<Self> {
        // The bytes begin with the rest of the boundary's line, so even no headers end in an empty
        // line.
        let (headers_len, len) = find_empty_line(&bytes)?;
        let headers = String::from_utf8_lossy(&bytes[..headers_len]);
        let mut headers = headers.lines().filter_map(|line| line.split_once(':'));
        let found = headers.find(|(name, _)| name.trim().eq_ignore_ascii_case("Content-Type"));
        let content_type = found.and_then(|(_, value)| header::split(value, ';').next());
        Some(Self::new(content_type.unwrap_or("text/plain"), bytes.slice(len..)))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Parts(pub(crate) Vec<Part>);

impl Parts {
    pub(crate) fn of(message: &Message) -> Result<Self, BodyError> {
        if message.body.is_empty() {
            return Ok(Self::default());
        }
        let content_type = message.value("Content-Type");
        let content_type =
            content_type.ok_or(BodyError::malformed("the body has no Content-Type"))?;
        if !content_type.to_ascii_lowercase().starts_with("multipart/") {
            return Ok(Self(vec![Part::new(content_type, message.body.clone())]));
        }
        let boundary =
            message.header("Content-Type").and_then(|all| header::parameter(all, "boundary"));
        let boundary = boundary.filter(|boundary| !boundary.is_empty());
        Self::split(&message.body, boundary.ok_or(BodyError::malformed("there is no boundary"))?)
    }

    fn split(body: &Bytes, boundary: &str) -> Result<Self, BodyError> {
        let delimiter = format!("--{boundary}");
        let is_delimiter = |&at: &usize| {
            let after = &body[at + delimiter.len()..];
            let ends =
                after.starts_with(b"--") || after.first().is_none_or(u8::is_ascii_whitespace);
            (at == 0 || body[at - 1] == b'\n') && ends
        };
        let mut delimiters = memmem::find_iter(body, &delimiter).filter(is_delimiter).peekable();
        let mut parts = Vec::new();
        while let Some(at) = delimiters.next() {
            let start = at + delimiter.len();
            let end = delimiters.peek().copied().unwrap_or(body.len());
            let between = &body[start..end];
            if between.starts_with(b"--") {
                break;
            } else if parts.len() == MAX_PARTS {
                return Err(BodyError::TooLarge(format!("a body has at most {MAX_PARTS} parts")));
            }
            // The line break before a boundary belongs to the boundary.
            let content = between.strip_suffix(b"\r\n").or(between.strip_suffix(b"\n"));
            parts.extend(Part::parse(body.slice(start..start + content.unwrap_or(between).len())));
        }
        if parts.is_empty() {
            return Err(BodyError::malformed("the multipart body has no part"));
        }
        Ok(Self(parts))
    }

    pub(crate) fn get(&self, content_type: &str) -> Option<&Bytes> {
        self.0.iter().find(|part| part.is(content_type)).map(|part| &part.body)
    }

    /// Returns the first part of this type, if it is there and is UTF-8.
    pub(crate) fn text(&self, content_type: &str) -> Option<&str> {
        std::str::from_utf8(self.get(content_type)?).ok()
    }
}

impl Message {
    /// Sets the body, which is multipart if there are several parts.
    #[must_use]
    pub(crate) fn with_parts(mut self, parts: &[Part]) -> Self {
        match parts {
            [] => return self,
            [only] => {
                self.body = only.body.clone();
                return self.with("Content-Type", &only.content_type);
            }
            _ => {}
        }
        // A user's text or data may hold anything, so the boundary is checked against it.
        let mut boundary = String::from("mcx-part");
        while parts.iter().any(|part| memmem::find(&part.body, boundary.as_bytes()).is_some()) {
            boundary = format!("mcx-{:x}", fastrand::u64(..));
        }
        let mut body = Vec::new();
        for part in parts {
            body.extend(
                format!("--{boundary}\r\nContent-Type: {}\r\n\r\n", part.content_type).bytes(),
            );
            body.extend_from_slice(&part.body);
            body.extend_from_slice(b"\r\n");
        }
        body.extend(format!("--{boundary}--\r\n").bytes());
        self.body = body.into();
        self.with("Content-Type", format_args!("multipart/mixed;boundary={boundary}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn binary_parts_come_back_whole_even_if_they_look_like_a_boundary() {
        let parts = vec![
            Part::new("a/b", &b"\r\n--mcx-part\r\n\x00\xff\r\n"[..]),
            Part::new("c/d", &b"\n\nx\r"[..]),
        ];
        let message = Message::request("MESSAGE", "sip:a").with_parts(&parts);
        assert_eq!(Parts::of(&message), Ok(Parts(parts)));
    }

    #[test]
    fn loose_framing_is_accepted() {
        let mut message = Message::request("INVITE", "sip:a")
            .with("Content-Type", "Multipart/Mixed; boundary=\"b\"");
        message.body =
            "\n--b \ncontent-type:  Application/SDP; x=y\nContent-Length: 3\n\nv=0\n--b\n\n--bb\n"
                .into();
        let parts = Parts::of(&message).unwrap();
        assert_eq!((parts.text(SDP), parts.text("text/plain")), (Some("v=0"), Some("--bb")));
    }
}
