//! Location reports (TS 24.379 13), which also tell which bearers a client can receive.

use mcx_control::Request;
use mcx_control::model::{Coverage, Position};

use super::{Accepted, Sender, text};
use crate::protocol::sip::BodyError;
use crate::protocol::sip::location::{
    Configuration, Coordinate, MCDATA_LOCATION, MCPTT_LOCATION, Report,
};
use crate::protocol::sip::multipart::Parts;
use crate::server::sip::rejection::Rejection;

/// Areas need to know of movement, not of time passing. At this period, 10,000 radios that stand
/// still send 33 reports a second.
pub(super) const CONFIGURATION: Configuration =
    Configuration { period_s: 300, distance_m: 100, min_interval_s: 10 };

pub(super) fn report_in(parts: &Parts) -> Result<Report, BodyError> {
    let has_mcptt_part = parts.get(MCPTT_LOCATION).is_some();
    Report::parse(text(parts, if has_mcptt_part { MCPTT_LOCATION } else { MCDATA_LOCATION })?)
}

pub(super) fn position(coordinate: Coordinate) -> Position {
    let mut position = Position::default();
    position.latitude = coordinate.latitude;
    position.longitude = coordinate.longitude;
    position
}

pub(super) async fn receive(sender: Sender<'_>, parts: &Parts) -> Result<Accepted, Rejection> {
    let report = report_in(parts)?;
    if let Some(coordinate) = report.coordinate {
        sender.ask(Request::PutLocation(sender.user.clone(), position(coordinate))).await?;
    }
    // A report need not hold everything, so one without service areas leaves the coverage as it is.
    if !report.service_areas.is_empty() {
        let mut coverage = Coverage::default();
        coverage.service_areas = report.service_areas;
        sender.ask(Request::PutCoverage(sender.user.clone(), coverage)).await?;
    }
    Ok(Accepted::new(200))
}
