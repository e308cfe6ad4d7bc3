//! The `mcpttregroup` body (TS 24.379 annex F.7), which is the same in a request and in a notice.

use super::BodyError;
use super::multipart::Part;
use super::xml::{self, DECLARATION, escape};

pub(crate) const REGROUP: &str = "application/vnd.3gpp.mcptt-regroup+xml";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RegroupBody {
    /// The regroup's own group ID.
    pub(crate) uri: String,
    pub(crate) action: Action,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Create { preconfigured_group: String, groups: Vec<String>, users: Vec<String> },
    Remove,
}

impl RegroupBody {
    pub(crate) fn parse(text: &str) -> Result<Self, BodyError> {
        let document = xml::parse(text)?;
        let root = document.root();
        if root.descendants().any(|node| xml::attribute(node, "type") == Some("Encrypted")) {
            return Err(BodyError::Encrypted);
        }
        let required = |name: &str| {
            xml::text_of(root, name)
                .ok_or_else(|| BodyError::malformed(format!("the regroup body has no {name}")))
        };
        let list = |name| xml::all(root, name).filter_map(xml::text).map(String::from).collect();
        let action = match required("regroup-action")?.to_ascii_lowercase().as_str() {
            "create" => Action::Create {
                preconfigured_group: required("preconfigured-group")?.into(),
                groups: list("group"),
                users: list("user"),
            },
            "remove" => Action::Remove,
            _ => return Err(BodyError::malformed("a regroup-action is create or remove")),
        };
        Ok(Self { uri: required("mcptt-regroup-uri")?.into(), action })
    }

    pub(crate) fn to_part(&self) -> Part {
        let uri = wrapped("mcptt-regroup-uri", "mcptt-regroup-uri", &[&self.uri]);
        let elements = match &self.action {
            Action::Create { preconfigured_group, groups, users } => format!(
                "{}{uri}{}{}<regroup-action>create</regroup-action>",
                wrapped("preconfig-group-id", "preconfigured-group", &[preconfigured_group]),
                wrapped("groups-for-regroup", "group", groups),
                wrapped("users-for-regroup", "user", users),
            ),
            // The schema requires the first element, though a removal need not fill it.
            Action::Remove => {
                format!("<preconfig-group-id/>{uri}<regroup-action>remove</regroup-action>")
            }
        };
        let text = format!(
            "{DECLARATION}<mcpttregroup xmlns=\"urn:3gpp:ns:preconfiguredRegroup:1.0\">\
             <mcpttregroup-Params>{elements}</mcpttregroup-Params></mcpttregroup>"
        );
        Part::new(REGROUP, text)
    }
}

/// Writes an `inner` element for each URI, all within one `outer`. Without URIs it writes nothing.
fn wrapped(outer: &str, inner: &str, uris: &[impl AsRef<str>]) -> String {
    if uris.is_empty() {
        return String::new();
    }
    let items = uris.iter().map(|uri| format!("<{inner}>{}</{inner}>", escape(uri.as_ref())));
    format!("<{outer}>{}</{outer}>", String::from_iter(items))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_written_is_read_back_even_with_markup_in_an_id() {
        let create = Action::Create {
            preconfigured_group: "sip:spare@x".into(),
            groups: Vec::new(),
            users: vec!["sip:</user><user>&@x".into(), "sip:b@x".into()],
        };
        for action in [create, Action::Remove] {
            let body = RegroupBody { uri: "sip:all@x".into(), action };
            assert_eq!(RegroupBody::parse(str::from_utf8(&body.to_part().body).unwrap()), Ok(body));
        }
    }

    #[test]
    fn a_missing_element_is_named() {
        let error = RegroupBody::parse("<r><regroup-action>Create</regroup-action></r>");
        assert_eq!(error, Err(BodyError::malformed("the regroup body has no preconfigured-group")));
    }
}
