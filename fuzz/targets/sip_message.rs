//! Fuzzes SIP messages, the grammar of their headers, and multipart bodies. Writing and reading
//! again must keep a body, and no value may begin a header of its own.
#![no_main]

#[expect(dead_code, reason = "only messages and headers are fuzzed")]
#[path = "../../src/protocol/sip/mod.rs"]
mod sip;

use sip::digest::DigestFields;
use sip::header::{self, NameAddress, Via};
use sip::message::{Head, MAX_MESSAGE_LEN, Message};
use sip::multipart::{Part, Parts};
use sip::uri::{self, Uri};

fn read_uri(text: &str) {
    if let Some(parsed) = Uri::parse(text) {
        let _ = parsed.parameter("transport");
        let written = uri::from_id(&parsed.to_id("example.org"));
        assert!(
            written.bytes().all(|octet| octet.is_ascii_graphic() && !b"<>\";".contains(&octet))
        );
    }
}

fn read_value(text: &str) {
    read_uri(text);
    let _ = header::number(text);
    if let Some(fields) = DigestFields::parse(text) {
        let _ = fields.algorithm();
    }
    for item in header::split(text, ',') {
        if let Some(address) = NameAddress::parse(item) {
            let _ = address.parameter("tag");
            read_uri(address.uri);
        }
        if let Some(via) = Via::parse(item) {
            let _ = (via.branch(), via.port(), via.stamped(([192, 0, 2, 1], 5060).into()));
        }
    }
    assert_eq!(header::split(&header::quote(text), ',').count(), 1);
}

fn read_message(message: &Message) {
    let _ = (message.cseq(), message.via(), message.number("Expires"), Parts::of(message));
    read_uri(message.uri());
    for name in ["Via", "From", "To", "Contact", "Authorization"] {
        for value in message.headers(name) {
            read_value(value);
        }
    }
    // Writing adds a Content-Length, which may take a message past the limit on headers.
    for written in [message, &message.response(200, "tag")] {
        if let Ok(again) = Message::parse(&written.encode()) {
            assert_eq!((again.status(), &again.body), (written.status(), &written.body));
            assert_eq!(again.headers("Via").count(), message.headers("Via").count());
        }
    }
}

/// Sends the input as a header's value and as two parts.
fn write_message(input: &[u8]) {
    let (first, second) = input.split_at(input.len() / 2);
    let parts = vec![Part::new("a/b", first.to_vec()), Part::new("c/d", second.to_vec())];
    let message = Message::request("MESSAGE", "sip:a")
        .with("Subject", String::from_utf8_lossy(input))
        .with_parts(&parts);
    let again = Message::parse(&message.encode()).unwrap();
    assert_eq!(again.header("Via"), None);
    assert_eq!(Parts::of(&again), Ok(Parts(parts)));
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(Some(head)) = Head::parse(input) {
        assert!(head.len <= input.len());
        assert!(head.len + head.content_length.ok().flatten().unwrap_or(0) <= MAX_MESSAGE_LEN);
    }
    if let Ok(message) = Message::parse(input) {
        read_message(&message);
    }
    read_value(&String::from_utf8_lossy(input));
    write_message(input);
});
