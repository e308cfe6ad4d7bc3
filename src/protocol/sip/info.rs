//! The `mcpttinfo` body (TS 24.379 annex F.1), and `mcdatainfo`, which has the same shape (TS 24.282
//! annex D.1).

use std::fmt::Write;

use super::BodyError;
use super::multipart::{Part, Parts};
use super::xml::{self, DECLARATION, escape};

pub(crate) const MCPTT_INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
pub(crate) const MCDATA_INFO: &str = "application/vnd.3gpp.mcdata-info+xml";

/// The elements that the router reads or writes. An empty one counts as absent.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Info {
    /// Whether the body is `mcdatainfo`.
    pub(crate) is_data: bool,
    /// This is read, and never written.
    pub(crate) access_token: Option<String>,
    /// `session-type`, or MCData's `request-type`.
    pub(crate) session_type: Option<String>,
    pub(crate) request_uri: Option<String>,
    pub(crate) calling_user: Option<String>,
    pub(crate) called_party: Option<String>,
    pub(crate) calling_group: Option<String>,
    pub(crate) emergency: Option<bool>,
    pub(crate) alert: Option<bool>,
    pub(crate) imminent_peril: Option<bool>,
    pub(crate) broadcast: Option<bool>,
    pub(crate) organisation: Option<String>,
    pub(crate) originated_by: Option<String>,
    pub(crate) client_id: Option<String>,
    pub(crate) alert_received: Option<bool>,
    /// Whether the user has entered an emergency alert area, or left it. This is never read.
    pub(crate) in_alert_area: Option<bool>,
}

impl Info {
    /// Reads the info among a message's parts. Without one, every element is absent.
    pub(crate) fn of(parts: &Parts) -> Result<Self, BodyError> {
        let found = parts.0.iter().find(|part| part.is(MCPTT_INFO) || part.is(MCDATA_INFO));
        let Some(part) = found else { return Ok(Self::default()) };
        let text = std::str::from_utf8(&part.body);
        Self::parse(text.map_err(|_| BodyError::malformed("the info is not UTF-8"))?)
    }

    pub(crate) fn parse(text: &str) -> Result<Self, BodyError> {
        let document = xml::parse(text)?;
        let root = document.root_element();
        let mut info = Self { is_data: root.tag_name().name() == "mcdatainfo", ..Self::default() };
        for element in root.descendants().filter(|node| node.is_element()) {
            if xml::attribute(element, "type") == Some("Encrypted") {
                return Err(BodyError::Encrypted);
            }
            let name = element.tag_name().name();
            let name = name.strip_prefix("mcptt-").or(name.strip_prefix("mcdata-")).unwrap_or(name);
            let text = || xml::text(element).map(String::from);
            let flag =
                || xml::text(element).map(|text| text == "1" || text.eq_ignore_ascii_case("true"));
            match name {
                "access-token" => info.access_token = text(),
                "session-type" | "request-type" => info.session_type = text(),
                "request-uri" => info.request_uri = text(),
                "calling-user-id" => info.calling_user = text(),
                "called-party-id" => info.called_party = text(),
                "calling-group-id" => info.calling_group = text(),
                "emergency-ind" => info.emergency = flag(),
                "alert-ind" => info.alert = flag(),
                "imminentperil-ind" => info.imminent_peril = flag(),
                "broadcast-ind" => info.broadcast = flag(),
                "mc-org" => info.organisation = text(),
                "originated-by" => info.originated_by = text(),
                "client-id" => info.client_id = text(),
                "alert-ind-rcvd" => info.alert_received = flag(),
                _ => {}
            }
        }
        Ok(info)
    }

    /// Writes the body, with its elements in the order of the schema.
    pub(crate) fn to_part(&self) -> Part {
        let (service, content_type, type_element) = if self.is_data {
            ("mcdata", MCDATA_INFO, "request-type")
        } else {
            ("mcptt", MCPTT_INFO, "session-type")
        };
        let flag = |value: Option<bool>| value.map(|value| if value { "true" } else { "false" });
        // Each is a prefix, a name, the type that wraps the value if one does, and the value.
        let prefix = format!("{service}-");
        let elements = [
            ("", type_element, None, self.session_type.as_deref()),
            (&prefix, "request-uri", Some("URI"), self.request_uri.as_deref()),
            (&prefix, "calling-user-id", Some("URI"), self.calling_user.as_deref()),
            (&prefix, "called-party-id", Some("URI"), self.called_party.as_deref()),
            (&prefix, "calling-group-id", Some("URI"), self.calling_group.as_deref()),
            ("", "emergency-ind", Some("Boolean"), flag(self.emergency)),
            ("", "alert-ind", Some("Boolean"), flag(self.alert)),
            ("", "imminentperil-ind", Some("Boolean"), flag(self.imminent_peril)),
            ("", "broadcast-ind", None, flag(self.broadcast)),
            ("", "mc-org", None, self.organisation.as_deref()),
            ("", "originated-by", Some("URI"), self.originated_by.as_deref()),
            (&prefix, "client-id", Some("String"), self.client_id.as_deref()),
            ("", "alert-ind-rcvd", Some("Boolean"), flag(self.alert_received)),
        ];
        let mut text = format!(
            "{DECLARATION}<{service}info xmlns=\"urn:3gpp:ns:{service}Info:1.0\"><{service}-Params>"
        );
        for (prefix, name, wrapper, value) in elements {
            let Some(value) = value.map(escape) else { continue };
            let _ = match wrapper {
                Some(kind) => write!(
                    text,
                    "<{prefix}{name} type=\"Normal\"><{service}{kind}>{value}</{service}{kind}>\
                     </{prefix}{name}>"
                ),
                None => write!(text, "<{prefix}{name}>{value}</{prefix}{name}>"),
            };
        }
        if let Some(value) = flag(self.in_alert_area) {
            let _ = write!(
                text,
                "<anyExt><emergency-alert-area-ind>{value}</emergency-alert-area-ind></anyExt>"
            );
        }
        let _ = write!(text, "</{service}-Params></{service}info>");
        Part::new(content_type, text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_bare_indicators_and_empty_elements_are_read() {
        let info = Info::parse(
            "<m:mcpttinfo xmlns:m='x'><m:mcptt-Params><m:emergency-ind>true</m:emergency-ind>\
             <m:mcptt-client-id><m:mcpttString/></m:mcptt-client-id><m:mcptt-request-uri>\n\
             <m:mcpttURI> sip:a@b </m:mcpttURI>\n</m:mcptt-request-uri></m:mcptt-Params></m:mcpttinfo>",
        );
        let request_uri = Some("sip:a@b".into());
        assert!(info == Ok(Info { emergency: Some(true), request_uri, ..Info::default() }));
    }

    #[test]
    fn what_is_written_is_read_back() {
        for is_data in [false, true] {
            let info = Info {
                is_data,
                session_type: Some("chat".into()),
                calling_user: Some("sip:<&>@b".into()),
                alert: Some(false),
                broadcast: Some(true),
                ..Info::default()
            };
            assert!(Info::of(&Parts(vec![info.to_part()])) == Ok(info));
        }
    }
}
