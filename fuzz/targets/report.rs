//! RTCP reports. One that is read is known for a report, and its loss fits 24 bits.
#![no_main]

use mcx_dataplane::wire::{Content, classify, report};

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    if let Some(reception) = report::reception(datagram) {
        assert_eq!(classify(datagram), Content::Report);
        assert!((-1 << 23..1 << 23).contains(&reception.lost));
    }
});
