//! The `mcptt-mbms-usage-info` body (TS 24.379 annex F.2): announcements of bearers, and clients'
//! reports on them.

use mcx_control::Tmgi;
use mcx_control::model::ListeningStatus;

use super::BodyError;
use super::multipart::Part;
use super::xml::{self, DECLARATION};

pub(crate) const MBMS_USAGE: &str = "application/vnd.3gpp.mcptt-mbms-usage-info+xml";

/// The most bearers in one report.
const MAX_BEARERS: usize = 64;
/// The service area that stands for the whole network (TS 23.003 15.3).
const WHOLE_NETWORK: u16 = 0;

/// Each kind of report: its element, which is nested in one of the same name, and the element that
/// names its bearers.
const REPORT_ELEMENTS: [(&str, &str); 2] =
    [("mbms-listening-status", "TMGI"), ("mbms-suspension-status", "suspended-TMGI")];

/// Reads a client's report, and returns what it says of each bearer.
pub(crate) fn parse_report(text: &str) -> Result<Vec<(Tmgi, ListeningStatus)>, BodyError> {
    let document = xml::parse(text)?;
    let mut statuses = Vec::new();
    for (element, bearer_element) in REPORT_ELEMENTS {
        let Some(report) = xml::find(document.root(), element) else { continue };
        let inner = xml::all(report, element).last().unwrap_or(report);
        let status = match xml::text(inner).unwrap_or_default().to_ascii_lowercase().as_str() {
            "listening" => ListeningStatus::Listening,
            "not-listening" => ListeningStatus::NotListening,
            "suspending" => ListeningStatus::Suspending,
            "not-suspending" => ListeningStatus::NotSuspending,
            _ => return Err(BodyError::malformed(format!("the {element} is unknown"))),
        };
        for tmgi in xml::all(report, bearer_element).filter_map(xml::text) {
            statuses.push((tmgi.parse().map_err(BodyError::malformed)?, status));
        }
    }
    match statuses.len() {
        0 => Err(BodyError::malformed("the MBMS body reports on no bearer")),
        1..=MAX_BEARERS => Ok(statuses),
        _ => Err(BodyError::TooLarge(format!("a report names at most {MAX_BEARERS} bearers"))),
    }
}

/// Announces a bearer in these service areas, or with none everywhere. `general_purpose_line` is
/// the number, from 1, of the general purpose subchannel's m-line in the SDP that goes with it.
pub(crate) fn announcement(tmgi: Tmgi, service_areas: &[u16], general_purpose_line: usize) -> Part {
    let service_areas = if service_areas.is_empty() { &[WHOLE_NETWORK] } else { service_areas };
    let areas = service_areas
        .iter()
        .map(|area| format!("<mbms-service-area-id>{area:04x}</mbms-service-area-id>"));
    let details = format!(
        "<mbms-service-areas>{}</mbms-service-areas><GPMS>{general_purpose_line}</GPMS>",
        String::from_iter(areas)
    );
    usage_info(tmgi, &details)
}

/// Withdraws a bearer, by announcing it without service areas (TS 24.379 14.2.2.4).
pub(crate) fn withdrawal(tmgi: Tmgi) -> Part {
    usage_info(tmgi, "")
}

fn usage_info(tmgi: Tmgi, details: &str) -> Part {
    let text = format!(
        "{DECLARATION}<mcptt-mbms-usage-info xmlns=\"urn:3gpp:ns:mcpttMbmsUsage:1.0\">\
         <announcement><TMGI>{tmgi}</TMGI>{details}</announcement>\
         <version>1</version></mcptt-mbms-usage-info>"
    );
    Part::new(MBMS_USAGE, text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_kinds_of_report_are_read_in_any_order_and_case() {
        let report = parse_report(
            "<u><mbms-listening-status><TMGI>00000100F110</TMGI>\
             <mbms-listening-status>Listening</mbms-listening-status></mbms-listening-status>\
             <mbms-suspension-status><mbms-suspension-status>suspending</mbms-suspension-status>\
             <suspended-TMGI>00000200f110</suspended-TMGI><other-TMGI>00000300f110</other-TMGI>\
             </mbms-suspension-status></u>",
        );
        let tmgi = |service| Tmgi([0, 0, service, 0, 0xf1, 0x10]);
        let expected =
            vec![(tmgi(1), ListeningStatus::Listening), (tmgi(2), ListeningStatus::Suspending)];
        assert_eq!(report, Ok(expected));
    }

    #[test]
    fn a_report_needs_a_status_and_a_bounded_number_of_bearers() {
        let report = |status: &str, tmgi: &str, count| {
            let bearers = format!("<TMGI>{tmgi}</TMGI>").repeat(count);
            parse_report(&format!(
                "<mbms-listening-status>{status}{bearers}</mbms-listening-status>"
            ))
        };
        assert!(report("listening", "00000100f110", 64).is_ok());
        assert!(matches!(report("listening", "00000100f110", 65), Err(BodyError::TooLarge(_))));
        assert!(report("listening", "00000100f110", 0).is_err());
        assert!(report("listening", "1", 1).is_err());
        assert!(report("perhaps", "00000100f110", 1).is_err());
    }
}
