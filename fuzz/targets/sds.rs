//! Fuzzes the binary bodies of short data. Whatever is decoded must survive being encoded and
//! decoded again.
#![no_main]

#[expect(dead_code, reason = "only its parsers are fuzzed")]
#[path = "../../src/protocol/sip/sds.rs"]
mod sds;

use sds::{Content, Signalling};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(signalling) = Signalling::parse(input) {
        assert_eq!(signalling.message.to_string().parse(), Ok(signalling.message));
        assert_eq!(Signalling::parse(&signalling.to_bytes()), Ok(signalling));
    }
    match Content::parse(input) {
        // Each decoding drops one byte order mark.
        Ok(Content::Text(text)) if text.starts_with('\u{feff}') => {}
        Ok(content) => assert_eq!(Content::parse(&content.to_bytes()), Ok(content)),
        Err(_) => {}
    }
});
