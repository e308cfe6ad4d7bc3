//! The binary bodies of the short data service (TS 24.282 15): signalling, payload and
//! notification.

use std::fmt;
use std::str::FromStr;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

pub(crate) const SIGNALLING_TYPE: &str = "application/vnd.3gpp.mcdata-signalling";
pub(crate) const PAYLOAD_TYPE: &str = "application/vnd.3gpp.mcdata-payload";

// The message types, in the first octet.
const SDS_SIGNALLING: u8 = 0x01;
const DATA_PAYLOAD: u8 = 0x03;
const SDS_NOTIFICATION: u8 = 0x05;
/// The bits of the first octet that mark a message as encrypted or authenticated.
const PROTECTION_BITS: u8 = 0xc0;

// The identifiers of information elements.
const IN_REPLY_TO: u8 = 0x21;
const APPLICATION_ID: u8 = 0x22;
const SENDER_ID: u8 = 0x51;
const PAYLOAD: u8 = 0x78;
/// The upper half of an octet whose lower half says which notifications are wanted.
const DISPOSITION_REQUEST: u8 = 0x80;

// The types of a payload's content.
const TEXT: u8 = 1;
const BINARY: u8 = 2;
const HYPERLINKS: u8 = 3;
const FILE_URL: u8 = 4;
const CODED_TEXT: u8 = 10;

/// Why a binary body cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SdsError {
    #[error("the short data is cut short")]
    Truncated,
    #[error("the short data is protected with a key")]
    Protected,
    #[error("MCData messages of type {0} are not served")]
    MessageType(u8),
    #[error("{0} is not a type of disposition notification")]
    State(u8),
    #[error("the short data has no payload")]
    NoPayload,
}

/// Names a message or a conversation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Uuid(pub(crate) [u8; 16]);

impl fmt::Display for Uuid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let groups = [0..4, 4..6, 6..8, 8..10, 10..16].map(|group| hex::encode(&self.0[group]));
        f.write_str(&groups.join("-"))
    }
}

impl FromStr for Uuid {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text.replace('-', "")).map(Self)
    }
}

/// The notifications that the sender of a message asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Wanted {
    pub(crate) delivery: bool,
    pub(crate) reading: bool,
}

/// What a disposition notification says of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Undelivered = 1,
    Delivered = 2,
    Read = 3,
    DeliveredAndRead = 4,
}

/// A signalling body. It goes with a payload, or is a notification about an earlier message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Signalling {
    /// Present in a notification.
    pub(crate) state: Option<State>,
    /// Seconds since 1970, of which 40 bits are sent.
    pub(crate) time_s: u64,
    pub(crate) conversation: Uuid,
    pub(crate) message: Uuid,
    pub(crate) in_reply_to: Option<Uuid>,
    pub(crate) application: Option<u8>,
    pub(crate) wanted: Wanted,
    /// The MCData ID that the body claims for its sender, as octets.
    pub(crate) sender: Option<Vec<u8>>,
}

impl Signalling {
    /// Creates the signalling of a message, without any optional element.
    pub(crate) fn new(time_s: u64, conversation: Uuid, message: Uuid) -> Self {
        Self {
            state: None,
            time_s,
            conversation,
            message,
            in_reply_to: None,
            application: None,
            wanted: Wanted::default(),
            sender: None,
        }
    }

    pub(crate) fn parse(body: &[u8]) -> Result<Self, SdsError> {
        let mut reader = Reader(body);
        let state = match reader.message_type()? {
            SDS_SIGNALLING => None,
            SDS_NOTIFICATION => Some(match reader.octet()? {
                1 => State::Undelivered,
                2 => State::Delivered,
                3 => State::Read,
                4 => State::DeliveredAndRead,
                other => return Err(SdsError::State(other)),
            }),
            other => return Err(SdsError::MessageType(other)),
        };
        let time_s = reader.array::<5>()?.iter().fold(0, |sum, &octet| sum << 8 | u64::from(octet));
        let conversation = Uuid(reader.array()?);
        let message = Uuid(reader.array()?);
        let mut signalling = Self { state, ..Self::new(time_s, conversation, message) };
        while !reader.is_at_end() {
            match reader.octet()? {
                IN_REPLY_TO => signalling.in_reply_to = Some(Uuid(reader.array()?)),
                APPLICATION_ID => signalling.application = Some(reader.octet()?),
                SENDER_ID => {
                    let sender = reader.length_and_value()?;
                    // Of an element that is repeated, a receiver reads only the first.
                    signalling.sender.get_or_insert_with(|| sender.to_vec());
                }
                octet if octet & 0xf0 == DISPOSITION_REQUEST => {
                    signalling.wanted =
                        Wanted { delivery: octet & 1 != 0, reading: octet & 2 != 0 };
                }
                // An element whose top bit is set is one octet long (TS 24.007 11.2.4).
                0x80.. => {}
                _ => {
                    reader.length_and_value()?;
                }
            }
        }
        Ok(signalling)
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let mut body = match self.state {
            None => vec![SDS_SIGNALLING],
            Some(state) => vec![SDS_NOTIFICATION, state as u8],
        };
        body.extend(&self.time_s.to_be_bytes()[3..]);
        body.extend(self.conversation.0);
        body.extend(self.message.0);
        if let Some(earlier) = self.in_reply_to {
            body.push(IN_REPLY_TO);
            body.extend(earlier.0);
        }
        if let Some(application) = self.application {
            body.extend([APPLICATION_ID, application]);
        }
        let wanted = u8::from(self.wanted.delivery) | u8::from(self.wanted.reading) << 1;
        if wanted != 0 {
            body.push(DISPOSITION_REQUEST | wanted);
        }
        if let Some(sender) = &self.sender {
            write_element(&mut body, SENDER_ID, sender);
        }
        body
    }
}

/// What a payload body holds, for those who cannot be given the body itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    Text(String),
    Binary(Vec<u8>),
}

impl Content {
    /// Returns the texts and links of a body, one to a line, or else its first payload.
    pub(crate) fn parse(body: &[u8]) -> Result<Self, SdsError> {
        let mut reader = Reader(body);
        match reader.message_type()? {
            DATA_PAYLOAD => {}
            other => return Err(SdsError::MessageType(other)),
        }
        // The number of payloads is not needed, since each has its length.
        reader.octet()?;
        let mut texts = Vec::new();
        let mut first = None;
        while !reader.is_at_end() {
            let element = reader.octet()?;
            let value = reader.length_and_value()?;
            if element == PAYLOAD {
                let (&content_type, data) = value.split_first().ok_or(SdsError::Truncated)?;
                texts.extend(text_of(content_type, data));
                first.get_or_insert(data);
            }
        }
        if texts.is_empty() {
            Ok(Self::Binary(first.ok_or(SdsError::NoPayload)?.to_vec()))
        } else {
            Ok(Self::Text(texts.join("\n")))
        }
    }

    /// Writes a body with one payload.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let value = match self {
            Self::Text(text) => [&[TEXT], text.as_bytes()].concat(),
            Self::Binary(data) => [&[BINARY], data.as_slice()].concat(),
        };
        let mut body = vec![DATA_PAYLOAD, 1];
        write_element(&mut body, PAYLOAD, &value);
        body
    }
}

/// Decodes a payload that is text. Returns `None` for any other, and for an unknown character set.
fn text_of(content_type: u8, data: &[u8]) -> Option<String> {
    let (encoding, text) = match content_type {
        TEXT | HYPERLINKS | FILE_URL => (UTF_8, data),
        CODED_TEXT => {
            let (charset, text) = data.split_first_chunk()?;
            // The numbers are those of IANA's registry of character sets.
            match u16::from_be_bytes(*charset) {
                3 | 106 => (UTF_8, text),
                4 | 2252 => (WINDOWS_1252, text),
                1000 | 1013 | 1015 => (UTF_16BE, text),
                1014 => (UTF_16LE, text),
                _ => return None,
            }
        }
        _ => return None,
    };
    Some(encoding.decode(text).0.into_owned())
}

/// Appends an element with a two-octet length. What that cannot count is left out.
fn write_element(body: &mut Vec<u8>, element: u8, value: &[u8]) {
    let length = u16::try_from(value.len()).unwrap_or(u16::MAX);
    body.push(element);
    body.extend(length.to_be_bytes());
    body.extend(&value[..length.into()]);
}

/// The part of a body that has yet to be read.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    /// Some clients end each part of a multipart body with a line break too many.
    fn is_at_end(&self) -> bool {
        matches!(self.0, b"" | b"\n" | b"\r\n")
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], SdsError> {
        let (value, rest) = self.0.split_first_chunk().ok_or(SdsError::Truncated)?;
        self.0 = rest;
        Ok(*value)
    }

    fn octet(&mut self) -> Result<u8, SdsError> {
        self.array().map(u8::from_be_bytes)
    }

    fn message_type(&mut self) -> Result<u8, SdsError> {
        let octet = self.octet()?;
        if octet & PROTECTION_BITS == 0 { Ok(octet) } else { Err(SdsError::Protected) }
    }

    fn length_and_value(&mut self) -> Result<&'a [u8], SdsError> {
        let length = u16::from_be_bytes(self.array()?);
        let (value, rest) = self.0.split_at_checked(length.into()).ok_or(SdsError::Truncated)?;
        self.0 = rest;
        Ok(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fixed_part() -> Vec<u8> {
        [&[1, 0, 0x65, 0, 0, 1][..], &[0xaa; 16], &[0xbb; 16]].concat()
    }

    #[test]
    fn signalling_is_read_with_its_options_and_unknown_ones_are_passed_over() {
        let known = [&[0x21][..], &[0xcc; 16], &[0x22, 7, 0x82, 0x51, 0, 3], b"ana"].concat();
        let body = [fixed_part(), known].concat();
        let signalling = Signalling::parse(&[&body[..], &[0x7e, 0, 1, 9, 0x91]].concat()).unwrap();
        let expected = Signalling {
            in_reply_to: Some(Uuid([0xcc; 16])),
            application: Some(7),
            wanted: Wanted { delivery: false, reading: true },
            sender: Some(b"ana".into()),
            ..Signalling::new(0x6500_0001, Uuid([0xaa; 16]), Uuid([0xbb; 16]))
        };
        assert_eq!(signalling, expected);
        assert_eq!(signalling.to_bytes(), body);
    }

    #[test]
    fn a_notification_has_its_state_before_the_time() {
        let body = [&[5, 3], &fixed_part()[1..]].concat();
        let notification = Signalling::parse(&body).unwrap();
        assert_eq!((notification.state, notification.time_s), (Some(State::Read), 0x6500_0001));
        assert_eq!(notification.to_bytes(), body);
        assert_eq!(Signalling::parse(&[5, 9]), Err(SdsError::State(9)));
    }

    #[test]
    fn cut_protected_and_foreign_bodies_are_refused() {
        let body = fixed_part();
        for length in 0..body.len() {
            assert_eq!(Signalling::parse(&body[..length]), Err(SdsError::Truncated));
        }
        assert_eq!(Signalling::parse(&[0x41]), Err(SdsError::Protected));
        assert_eq!(Signalling::parse(&[2]), Err(SdsError::MessageType(2)));
        assert_eq!(Content::parse(&[0x83, 1]), Err(SdsError::Protected));
        assert_eq!(Content::parse(&[3, 0]), Err(SdsError::NoPayload));
        assert_eq!(Content::parse(&[3, 1, 0x78, 0, 9, 1]), Err(SdsError::Truncated));
    }

    #[test]
    fn texts_are_decoded_and_anything_else_is_binary() {
        let hi = b"\x03\x01\x78\x00\x03\x01Hi";
        assert_eq!(Content::Text("Hi".into()).to_bytes(), hi);
        assert_eq!(Content::parse(&[&hi[..], b"\r\n"].concat()), Ok(Content::Text("Hi".into())));
        let mixed = b"\x03\x03\x78\0\x02\x02\xff\x78\0\x05\x0a\x03\xf5\0\xf8\x78\0\x02\x03u";
        assert_eq!(Content::parse(mixed), Ok(Content::Text("ø\nu".into())));
        assert_eq!(
            Content::parse(b"\x03\x01\x78\0\x03\x06\0\x09"),
            Ok(Content::Binary(vec![0, 9]))
        );
    }

    #[test]
    fn a_uuid_is_written_and_read_as_text() {
        let text = "00112233-4455-6677-8899-aabbccddeeff";
        assert_eq!(text.parse::<Uuid>().unwrap().to_string(), text);
        assert!("dispatch".parse::<Uuid>().is_err());
    }
}
