//! The `location-info` body (TS 24.379 annex F.3): reports, and the configuration that asks for
//! them.

use roxmltree::Node;

use super::BodyError;
use super::multipart::Part;
use super::xml::{self, DECLARATION};

pub(crate) const MCPTT_LOCATION: &str = "application/vnd.3gpp.mcptt-location-info+xml";
pub(crate) const MCDATA_LOCATION: &str = "application/vnd.3gpp.mcdata-location-info+xml";

const ROOT: &str = "<location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\">";

/// A coordinate has 24 bits. This is the top one, which marks south and west (TS 23.032 6.1).
const SIGN_BIT: i32 = 1 << 23;
const DEGREES_OF_LATITUDE_PER_STEP: f64 = 90.0 / SIGN_BIT as f64;
const DEGREES_OF_LONGITUDE_PER_STEP: f64 = 180.0 / SIGN_BIT as f64;

/// A point in degrees, north and east being positive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Coordinate {
    pub(crate) latitude: f64,
    pub(crate) longitude: f64,
}

impl Coordinate {
    /// Returns `None` if either number is missing, as it is from a client that has no fix.
    fn parse(point: Node) -> Result<Option<Self>, BodyError> {
        let (Some(latitude), Some(longitude)) =
            (three_bytes(point, "latitude")?, three_bytes(point, "longitude")?)
        else {
            return Ok(None);
        };
        // A latitude is a sign and a magnitude, and a longitude is in two's complement.
        let north = if latitude >= SIGN_BIT { SIGN_BIT - latitude } else { latitude };
        let east = if longitude >= SIGN_BIT { longitude - 2 * SIGN_BIT } else { longitude };
        Ok(Some(Self {
            latitude: f64::from(north) * DEGREES_OF_LATITUDE_PER_STEP,
            longitude: f64::from(east) * DEGREES_OF_LONGITUDE_PER_STEP,
        }))
    }

    /// Writes the report that goes with an emergency alert.
    pub(crate) fn to_emergency_report(self) -> Part {
        let magnitude = (self.latitude.abs() / DEGREES_OF_LATITUDE_PER_STEP) as i32;
        let latitude = magnitude.min(SIGN_BIT - 1) | if self.latitude < 0.0 { SIGN_BIT } else { 0 };
        let east = (self.longitude / DEGREES_OF_LONGITUDE_PER_STEP).floor() as i32;
        let longitude = east.rem_euclid(2 * SIGN_BIT);
        let text = format!(
            "{DECLARATION}{ROOT}<Report ReportType=\"Emergency\"><CurrentLocation>\
             <CurrentCoordinate>\
             <longitude type=\"Normal\"><threebytes>{longitude}</threebytes></longitude>\
             <latitude type=\"Normal\"><threebytes>{latitude}</threebytes></latitude>\
             </CurrentCoordinate></CurrentLocation></Report></location-info>"
        );
        Part::new(MCPTT_LOCATION, text)
    }
}

/// Reads one number of a point. A negative one is taken as it is, since some clients sign them.
fn three_bytes(point: Node, name: &str) -> Result<Option<i32>, BodyError> {
    let Some(text) = xml::text_of(point, name) else { return Ok(None) };
    match text.parse() {
        Ok(number) if (-SIGN_BIT..2 * SIGN_BIT).contains(&number) => Ok(Some(number)),
        _ => Err(BodyError::malformed(format!("the {name} is not a number of 24 bits"))),
    }
}

/// What a client reports of where it is.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Report {
    pub(crate) coordinate: Option<Coordinate>,
    /// The MBMS service areas of the client's cell. It is empty if the client names none.
    pub(crate) service_areas: Vec<u16>,
}

impl Report {
    pub(crate) fn parse(text: &str) -> Result<Self, BodyError> {
        let document = xml::parse(text)?;
        let report = xml::find(document.root(), "Report");
        let report = report.ok_or(BodyError::malformed("the location body has no Report"))?;
        if report.descendants().any(|node| xml::attribute(node, "type") == Some("Encrypted")) {
            return Err(BodyError::Encrypted);
        }
        let coordinate = match xml::find(report, "CurrentCoordinate") {
            Some(point) => Coordinate::parse(point)?,
            None => None,
        };
        // A client that knows no service area may write 0 or -1, which must not cost the
        // coordinate.
        let areas = xml::all(report, "MbmsSaId").filter_map(|area| xml::text(area)?.parse().ok());
        Ok(Self { coordinate, service_areas: areas.filter(|area| *area != 0).collect() })
    }
}

/// When a client is to report. It also does whenever its MBMS service area changes.
pub(crate) struct Configuration {
    pub(crate) period_s: u32,
    pub(crate) distance_m: u32,
    /// The least time between two reports.
    pub(crate) min_interval_s: u32,
}

impl Configuration {
    pub(crate) fn to_part(&self) -> Part {
        let Self { period_s, distance_m, min_interval_s } = self;
        let wanted = format!(
            "<MbmsSaId/><GeographicalCoordinate/>\
             <minimumIntervalLength>{min_interval_s}</minimumIntervalLength>"
        );
        let text = format!(
            "{DECLARATION}{ROOT}<Configuration ConfigScope=\"Full\">\
             <NonEmergencyLocationInformation>{wanted}</NonEmergencyLocationInformation>\
             <EmergencyLocationInformation>{wanted}</EmergencyLocationInformation>\
             <TriggeringCriteria>\
             <MbmsSaChange><AnyMbmsSaChange TriggerId=\"area\"/></MbmsSaChange>\
             <PeriodicReport TriggerId=\"period\">{period_s}</PeriodicReport>\
             <TravelledDistance TriggerId=\"distance\">{distance_m}</TravelledDistance>\
             </TriggeringCriteria></Configuration></location-info>"
        );
        Part::new(MCPTT_LOCATION, text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(location: &str) -> Result<Report, BodyError> {
        Report::parse(&format!("<location-info><Report>{location}</Report></location-info>"))
    }

    fn point(latitude: &str, longitude: &str) -> Result<Option<Coordinate>, BodyError> {
        let numbers = format!("<longitude>{longitude}</longitude><latitude>{latitude}</latitude>");
        Ok(report(&format!("<CurrentCoordinate>{numbers}</CurrentCoordinate>"))?.coordinate)
    }

    #[test]
    fn south_is_a_sign_bit_and_west_is_twos_complement() {
        let south_west = Ok(Some(Coordinate { latitude: -22.5, longitude: -45.0 }));
        assert_eq!(point("<threebytes>10485760</threebytes>", "14680064"), south_west);
        assert_eq!(point("-2097152", "-2097152"), south_west);
        assert_eq!(point("", ""), Ok(None));
        assert!(point("16777216", "0").is_err() && point("0", "12.5").is_err());
    }

    #[test]
    fn a_point_is_written_to_within_a_step_and_then_stays_the_same() {
        let read = |part: &Part| Report::parse(str::from_utf8(&part.body).unwrap()).unwrap();
        for (latitude, longitude) in [(55.6761, 12.5683), (-33.9, -70.7), (90.0, -180.0)] {
            let written = Coordinate { latitude, longitude }.to_emergency_report();
            let back = read(&written).coordinate.unwrap();
            assert!((back.latitude - latitude).abs() < 1.1e-5, "{back:?}");
            assert!((back.longitude - longitude).abs() < 2.2e-5, "{back:?}");
            assert_eq!(back.to_emergency_report(), written);
        }
    }

    #[test]
    fn unknown_service_areas_are_left_out_and_encryption_is_refused() {
        let areas =
            "<MbmsSaId><SaId>7</SaId></MbmsSaId><MbmsSaId>0</MbmsSaId><MbmsSaId>-1</MbmsSaId>";
        assert_eq!(report(areas), Ok(Report { coordinate: None, service_areas: vec![7] }));
        assert_eq!(report("<MbmsSaId type='Encrypted'/>"), Err(BodyError::Encrypted));
    }
}
