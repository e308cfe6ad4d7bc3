//! Shortens IDs to the form that people write, such as `alice` for `sip:alice@<domain>`.

use mcx_control::{Domain, UserId};
use serde_json::Value;

/// The fields that hold free text, which is never shortened even if it looks like an ID.
const FREE_TEXT: [&str; 7] =
    ["organisation", "owner", "alias", "participant_type", "off_network", "client", "contact"];

/// Shortens IDs relative to the router's domain.
#[derive(Clone)]
pub(super) struct Shortener(pub(super) Domain);

impl Shortener {
    /// Returns the shortest spelling that the router reads as the same ID. Other text is unchanged.
    pub(super) fn id(&self, text: &str) -> String {
        let qualify = |text: &str| text.parse::<UserId>().map(|id| id.qualified(&self.0));
        let Ok(full) = qualify(text) else { return text.into() };
        let bare = full.as_str().strip_prefix("sip:");
        let name = bare.and_then(|bare| bare.strip_suffix(&format!("@{}", self.0)));
        let same = |short: &&str| qualify(short).is_ok_and(|id| id == full);
        name.into_iter().chain(bare).find(same).unwrap_or(full.as_str()).into()
    }

    /// Shortens the IDs in a document of the API.
    pub(super) fn document(&self, value: &mut Value) {
        match value {
            Value::String(text) if text.contains(['@', ':']) => {
                let short = self.id(text);
                if short.len() < text.len() {
                    *text = short;
                }
            }
            Value::Array(items) => {
                for item in items {
                    self.document(item);
                }
            }
            Value::Object(fields) => {
                for (key, field) in fields {
                    if let ("groups", Value::Object(by_id)) = (key.as_str(), &mut *field) {
                        let entries = std::mem::take(by_id).into_iter();
                        *by_id = entries.map(|(id, entry)| (self.id(&id), entry)).collect();
                    } else if !FREE_TEXT.contains(&key.as_str()) {
                        self.document(field);
                    }
                }
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_shortened_only_as_far_as_it_means_the_same() {
        for (full, short) in [
            ("sip:alice@example.org", "alice"),
            ("SIP:alice@Example.org", "alice"),
            ("sip:ops@other.example", "ops@other.example"),
            ("sip:tel:1@example.org", "sip:tel:1@example.org"),
            ("tel:+4412345", "tel:+4412345"),
        ] {
            assert_eq!(Shortener(Domain::default()).id(full), short);
        }
    }
}
