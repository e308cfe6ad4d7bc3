//! The bodies of PUBLISH and of its NOTIFY: affiliations as PIDF (TS 24.379 9.3.1), and a client's
//! settings (TS 24.379 7.4.1).

use std::fmt::Write;

use super::BodyError;
use super::multipart::Part;
use super::xml::{self, DECLARATION, escape};

pub(crate) const PIDF: &str = "application/pidf+xml";
pub(crate) const POC_SETTINGS: &str = "application/poc-settings+xml";

/// The groups that one client is affiliated to, or wants to be.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Affiliations {
    /// Whether the groups are for MCData.
    pub(crate) is_data: bool,
    pub(crate) user: String,
    pub(crate) client_id: String,
    pub(crate) groups: Vec<String>,
    /// Names a PUBLISH, and is repeated in the NOTIFY that it causes.
    pub(crate) publish_id: Option<String>,
}

impl Affiliations {
    pub(crate) fn parse(text: &str) -> Result<Self, BodyError> {
        let document = xml::parse(text)?;
        let root = document.root_element();
        let client_id = xml::find(root, "tuple").and_then(|tuple| xml::attribute(tuple, "id"));
        let groups = xml::all(root, "affiliation").filter_map(|one| xml::attribute(one, "group"));
        let is_declared = |name| root.namespaces().any(|own| own.uri().contains(name));
        Ok(Self {
            is_data: is_declared("mcdataPresInfo") && !is_declared("mcpttPresInfo"),
            user: xml::attribute(root, "entity").unwrap_or_default().into(),
            client_id: client_id.unwrap_or_default().into(),
            groups: groups.map(String::from).collect(),
            publish_id: xml::text_of(root, "p-id").map(String::from),
        })
    }

    /// Writes the body. In a NOTIFY each group has a status, and the time `until` which it holds.
    pub(crate) fn to_part(&self, until: Option<&str>) -> Part {
        let service = if self.is_data { "mcdata" } else { "mcptt" };
        let status =
            until.map(|time| format!(" status=\"affiliated\" expires=\"{}\"", escape(time)));
        let status = status.unwrap_or_default();
        let mut text = format!(
            "{DECLARATION}<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" \
             xmlns:{service}PI10=\"urn:3gpp:ns:{service}PresInfo:1.0\" entity=\"{}\">\
             <tuple id=\"{}\"><status>",
            escape(&self.user),
            escape(&self.client_id)
        );
        for group in &self.groups {
            let _ =
                write!(text, "<{service}PI10:affiliation group=\"{}\"{status}/>", escape(group));
        }
        text += "</status></tuple>";
        if let Some(id) = &self.publish_id {
            let _ = write!(text, "<{service}PI10:p-id>{}</{service}PI10:p-id>", escape(id));
        }
        Part::new(PIDF, text + "</presence>")
    }
}

/// Reads a client's settings, and returns whether it answers by hand, if they say.
pub(crate) fn answers_manually(settings: &str) -> Result<Option<bool>, BodyError> {
    let document = xml::parse(settings)?;
    Ok(xml::text_of(document.root(), "answer-mode").map(|mode| mode.eq_ignore_ascii_case("manual")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn affiliations_are_read_back_as_written() {
        let affiliations = Affiliations {
            is_data: true,
            user: "sip:a@b".into(),
            client_id: "urn:uuid:1".into(),
            groups: vec!["sip:\"x\"&y@b".into(), "sip:z@b".into()],
            publish_id: Some("7".into()),
        };
        let part = affiliations.to_part(Some("2030-01-01T00:00:00Z"));
        assert_eq!(Affiliations::parse(std::str::from_utf8(&part.body).unwrap()), Ok(affiliations));
    }
}
