//! Fuzzes the XML bodies of SIP. Whatever is accepted must be written as XML that can be read
//! again, and any text must stay text.
#![no_main]

#[expect(dead_code, reason = "only the XML bodies are fuzzed")]
#[path = "../../src/protocol/sip/mod.rs"]
mod sip;

use sip::info::Info;
use sip::location::Report;
use sip::multipart::Part;
use sip::presence::{self, Affiliations};
use sip::regroup::RegroupBody;
use sip::{mbms, xml};

fn text(part: &Part) -> &str {
    str::from_utf8(&part.body).unwrap()
}

libfuzzer_sys::fuzz_target!(|input: &str| {
    let _ =
        (xml::resource_list(input), presence::answers_manually(input), mbms::parse_report(input));
    if let Ok(info) = Info::parse(input) {
        let written = info.to_part();
        assert_eq!(Info::parse(text(&written)).unwrap().to_part(), written);
    }
    if let Ok(affiliations) = Affiliations::parse(input) {
        let again = Affiliations::parse(text(&affiliations.to_part(None))).unwrap();
        assert_eq!(again.groups.len(), affiliations.groups.len());
    }
    if let Ok(regroup) = RegroupBody::parse(input) {
        let written = regroup.to_part();
        assert_eq!(RegroupBody::parse(text(&written)).unwrap().to_part(), written);
    }
    if let Ok(Report { coordinate: Some(at), .. }) = Report::parse(input) {
        assert!(at.latitude.abs() <= 90.0 && at.longitude.abs() <= 180.0);
        let again = Report::parse(text(&at.to_emergency_report())).unwrap().coordinate.unwrap();
        assert!((again.latitude - at.latitude).abs() < 2e-5 && again.longitude == at.longitude);
    }

    // The limit on attributes counts every `=`, also in text.
    let escaped = xml::escape(&input.replace('=', ""));
    let written = format!("<a b=\"{escaped}\">{escaped}</a>");
    let document = xml::parse(&written).unwrap();
    assert_eq!(document.descendants().filter(|node| node.is_element()).count(), 1);
    assert_eq!(document.root_element().attributes().count(), 1);
});
