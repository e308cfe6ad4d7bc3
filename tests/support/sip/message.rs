//! SIP messages as lines of text (RFC 3261 section 7).

use std::fmt;

use memchr::memmem;

use super::body::{self, Part};

const BOUNDARY: &str = "5f0c-test-boundary";

#[derive(Clone, PartialEq, Eq)]
pub struct Message {
    pub start_line: String,
    /// Every header but `Content-Length`, which is worked out from the body.
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Message {
    pub fn request(method: &str, uri: &str) -> Self {
        let start_line = format!("{method} {uri} SIP/2.0");
        Self { start_line, headers: Vec::new(), body: Vec::new() }
    }

    /// Makes a response to this request (section 8.2.6).
    pub fn response(&self, status: u16) -> Self {
        let copied = ["via", "record-route", "from", "to", "call-id", "cseq"];
        let mut headers = self.headers.clone();
        headers.retain(|(name, _)| copied.contains(&name.to_lowercase().as_str()));
        let start_line = format!("SIP/2.0 {status} Scripted");
        let response = Self { start_line, headers, body: Vec::new() };
        let to = self.header("To");
        if to.contains(";tag=") {
            response
        } else {
            response.set("To", format!("{to};tag=scripted"))
        }
    }

    /// Reads the first message in `bytes`, and returns it with its length, if it is complete.
    #[track_caller]
    pub fn parse(bytes: &[u8]) -> Option<(Self, usize)> {
        let head_length = memmem::find(bytes, b"\r\n\r\n")?;
        let head = std::str::from_utf8(&bytes[..head_length]).unwrap();
        let mut lines = head.split("\r\n");
        let start_line = lines.next().unwrap().to_owned();
        let mut message = Self { start_line, headers: Vec::new(), body: Vec::new() };
        for line in lines {
            let (name, value) = line.split_once(':').unwrap_or_else(|| panic!("{line:?}: {head}"));
            message = message.with(name, value.trim());
        }
        let body_start = head_length + 4;
        let end = body_start + message.header("Content-Length").parse::<usize>().unwrap();
        message.body = bytes.get(body_start..end)?.to_vec();
        Some((message.without("Content-Length"), end))
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut head = format!("{}\r\n", self.start_line);
        for (name, value) in &self.headers {
            head += &format!("{name}: {value}\r\n");
        }
        head += &format!("Content-Length: {}\r\n\r\n", self.body.len());
        [head.as_bytes(), &self.body].concat()
    }

    /// Adds a header, after any others of that name.
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push((name.to_owned(), value.to_string()));
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(other, _)| !other.eq_ignore_ascii_case(name));
        self
    }

    /// Replaces all headers of that name.
    pub fn set(self, name: &str, value: impl ToString) -> Self {
        self.without(name).with(name, value)
    }

    /// Sets the body, which is multipart if there are several parts (RFC 5621).
    pub fn with_parts(mut self, parts: &[Part]) -> Self {
        if let [part] = parts {
            self.body = part.content.clone();
            return self.set("Content-Type", &part.content_type);
        }
        self.body.clear();
        for part in parts {
            let head = format!("--{BOUNDARY}\r\nContent-Type: {}\r\n\r\n", part.content_type);
            self.body.extend([head.as_bytes(), &part.content, b"\r\n"].concat());
        }
        self.body.extend(format!("--{BOUNDARY}--\r\n").bytes());
        self.set("Content-Type", format!("multipart/mixed;boundary={BOUNDARY}"))
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        let named = self.headers.iter().filter(|(other, _)| other.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_str()).collect()
    }

    pub fn find(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        match self.find(name) {
            Some(value) => value,
            None => panic!("no {name} in {self:?}"),
        }
    }

    /// The URI in a header such as Contact.
    #[track_caller]
    pub fn uri_in(&self, name: &str) -> &str {
        let value = self.header(name);
        match value.split_once('<') {
            Some((_, rest)) => rest.split_once('>').unwrap().0,
            None => value.split(';').next().unwrap(),
        }
    }

    /// The status of a response, or `None` for a request.
    pub fn status(&self) -> Option<u16> {
        Some(self.start_line.strip_prefix("SIP/2.0 ")?[..3].parse().unwrap())
    }

    /// The method of a request, or of the request that a response answers.
    pub fn method(&self) -> &str {
        self.header("CSeq").split_whitespace().nth(1).unwrap()
    }

    pub fn sequence(&self) -> u32 {
        self.header("CSeq").split_whitespace().next().unwrap().parse().unwrap()
    }

    pub fn request_uri(&self) -> &str {
        self.start_line.split(' ').nth(1).unwrap()
    }

    /// The branch and the method, which together name a transaction (section 17.1.3).
    pub fn transaction(&self) -> String {
        let branch = self.header("Via").split_once("branch=").expect("a branch").1;
        format!("{} {}", branch.split([';', ',']).next().unwrap(), self.method())
    }

    pub fn parts(&self) -> Vec<Part> {
        let Some(content_type) = self.find("Content-Type") else { return Vec::new() };
        let Some((_, boundary)) = content_type.split_once("boundary=") else {
            return vec![Part::new(content_type, self.body.clone())];
        };
        let delimiter = format!("\r\n--{}", boundary.trim_matches('"'));
        let body = [b"\r\n", &self.body[..]].concat();
        let starts: Vec<_> = memmem::find_iter(&body, &delimiter).collect();
        let read = |bounds: &[usize]| {
            let part = &body[bounds[0] + delimiter.len()..bounds[1]];
            let head_length = memmem::find(part, b"\r\n\r\n").unwrap();
            let head = std::str::from_utf8(&part[..head_length]).unwrap();
            let content_type = head.lines().find_map(|line| line.strip_prefix("Content-Type:"));
            Part::new(content_type.unwrap().trim(), &part[head_length + 4..])
        };
        starts.windows(2).map(read).collect()
    }

    pub fn find_part(&self, content_type: &str) -> Option<Part> {
        self.parts().into_iter().find(|part| part.content_type.starts_with(content_type))
    }

    #[track_caller]
    pub fn part(&self, content_type: &str) -> Part {
        match self.find_part(content_type) {
            Some(part) => part,
            None => panic!("no {content_type} in {self:?}"),
        }
    }

    /// The text of an element of the `mcptt-info` body, if there is one.
    pub fn info(&self, element: &str) -> Option<String> {
        self.find_part(body::INFO)?.texts(element).into_iter().next()
    }

    #[track_caller]
    pub fn assert_info(&self, element: &str, expected: &str) {
        assert_eq!(self.info(element).as_deref(), Some(expected), "{element} in {self:?}");
    }

    /// Checks the status, and passes the response on.
    #[track_caller]
    pub fn expect_status(self, status: u16) -> Self {
        assert_eq!(self.status(), Some(status), "{self:?}");
        self
    }

    /// Checks the status and the code in `Warning: 399 host "code text"` (TS 24.379 4.4).
    #[track_caller]
    pub fn assert_warning(&self, status: u16, code: u16) {
        let (agent, text) = self.header("Warning").split_once(" \"").expect("a quoted text");
        let is_expected = agent.starts_with("399 ") && text.starts_with(&format!("{code} "));
        assert!(is_expected && self.status() == Some(status), "not {status}, {code}: {self:?}");
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = self.encode();
        write!(f, "\n{}", String::from_utf8_lossy(&bytes[..bytes.len().min(4000)]))
    }
}
