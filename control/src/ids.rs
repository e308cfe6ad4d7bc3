//! Identifiers, and how short ones are completed with the system's domain.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::fmt;
use std::num::ParseIntError;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use unicode_normalization::{UnicodeNormalization, is_nfc};
use utoipa::ToSchema;

use crate::model::MAX_LIST_LEN;

/// A floor message has 255 octets for an ID. The shorter limits leave room for `sip:` and `@`.
const MAX_URI_LEN: usize = 255;
const MAX_NAME_LEN: usize = 120;
const MAX_DOMAIN_LEN: usize = 128;

/// Why a text is not a valid identifier.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum IdError {
    /// The text is empty, or has nothing on one side of its `@`.
    #[error("an ID must look like `alice`, `alice@example.org` or `sip:alice@example.org`")]
    Form,
    /// The text holds a character that is not allowed in an ID.
    #[error("an ID cannot hold {0:?}")]
    Character(char),
    /// The text is longer than this many octets.
    #[error("this ID may be at most {0} bytes long")]
    TooLong(usize),
    /// The text is not a DNS name.
    #[error("a domain is up to {MAX_DOMAIN_LEN} letters, digits, dots and hyphens")]
    Domain,
}

/// The name of an MC system.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(as = Domain, value_type = String)]
pub struct Domain(Arc<str>);

impl TryFrom<String> for Domain {
    type Error = IdError;

    fn try_from(text: String) -> Result<Self, IdError> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || ".-".contains(c);
        let valid = (1..=MAX_DOMAIN_LEN).contains(&text.len()) && text.chars().all(allowed);
        if !valid {
            return Err(IdError::Domain);
        }
        Ok(Self(text.to_ascii_lowercase().into()))
    }
}

impl FromStr for Domain {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        text.to_owned().try_into()
    }
}

impl Borrow<str> for Domain {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl Qualify for Domain {
    fn collect_ids(&self, names: &mut Vec<String>) {
        names.push(self.to_string());
    }
}

impl Default for Domain {
    fn default() -> Self {
        Self("example.org".into())
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The URI scheme of `id`, such as `sip`, if it has one.
fn scheme(id: &str) -> Option<&str> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "+.-".contains(c);
    let (scheme, _) = id.split_once(':')?;
    let valid =
        scheme.starts_with(|c: char| c.is_ascii_alphabetic()) && scheme.chars().all(allowed);
    valid.then_some(scheme)
}

/// Checks an ID in its short or full form, allowing for the length that completing it adds.
fn check_uri(id: &str) -> Result<(), IdError> {
    let scheme = scheme(id);
    let rest = &id[scheme.map_or(0, |scheme| scheme.len() + 1)..];
    let (name, host) = match rest.split_once('@') {
        Some((name, host)) => (name, Some(host)),
        None => (rest, None),
    };
    let longest = match scheme {
        _ if host.is_none() => MAX_NAME_LEN,
        Some(_) => MAX_URI_LEN,
        None => MAX_URI_LEN - "sip:".len(),
    };
    // Invisible and direction-changing characters would let one ID pass for another.
    let hidden = |c| {
        matches!(
            c,
            '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}'
        )
    };
    if id.len() > longest {
        Err(IdError::TooLong(longest))
    } else if !id.bytes().all(|octet| octet.is_ascii_graphic())
        && let Some(c) = id.chars().find(|&c| c.is_control() || c.is_whitespace() || hidden(c))
    {
        Err(IdError::Character(c))
    } else if name.is_empty() || host.is_some_and(|host| host.is_empty() || host.contains('@')) {
        Err(IdError::Form)
    } else {
        Ok(())
    }
}

/// Whether an ID is in the usual full form, which [`complete_uri`] would not change.
fn is_complete(id: &str) -> bool {
    let parts = id.strip_prefix("sip:").and_then(|rest| rest.split_once('@'));
    parts.is_some_and(|(_, host)| !host.bytes().any(|octet| octet.is_ascii_uppercase()))
}

/// Turns an ID into its full form. The scheme and the host are put in lower case, since only the
/// user part is compared with case (RFC 3261 19.1.4).
fn complete_uri(id: &str, domain: &Domain) -> String {
    let (scheme, rest) = scheme(id).map_or(("sip", id), |scheme| (scheme, &id[scheme.len() + 1..]));
    let scheme = scheme.to_ascii_lowercase();
    match rest.split_once('@') {
        Some((name, host)) => format!("{scheme}:{name}@{}", host.to_ascii_lowercase()),
        None if scheme == "sip" => format!("sip:{rest}@{domain}"),
        None => format!("{scheme}:{rest}"),
    }
}

/// What it takes to turn an ID as it was typed into the one that is meant.
pub(crate) trait IdScope {
    /// The domain that completes a short ID.
    fn domain(&self) -> &Domain;
    /// Whether a full ID that is not in Unicode's composed form (NFC) is to stay as it is.
    fn keeps_spelling(&self, id: &Arc<str>) -> bool;
}

/// A domain alone cannot tell which spellings are in use, so it only completes IDs.
impl IdScope for Domain {
    fn domain(&self) -> &Domain {
        self
    }

    fn keeps_spelling(&self, _id: &Arc<str>) -> bool {
        true
    }
}

/// Joins each accent that is a code point of its own with its letter, so that two IDs which look
/// the same are the same.
fn compose(id: &mut Arc<str>, scope: &dyn IdScope) {
    if id.is_ascii() || is_nfc(id) || scope.keeps_spelling(id) {
        return;
    }
    let composed: String = id.nfc().collect();
    // A few letters grow when they are normalised, and could make the ID too long.
    if check_uri(&composed).is_ok() {
        *id = composed.into();
    }
}

/// A value that may hold IDs. Every argument of a request implements this, so that procedures only
/// ever see full IDs. The exception is a list beyond [`MAX_LIST_LEN`], which would take too long:
/// its procedure refuses it, or completes its IDs in slices.
pub(crate) trait Qualify {
    /// Completes every short ID within the value, and composes its accents.
    fn qualify(&mut self, _scope: &dyn IdScope) {}
    /// Appends the IDs within the value to `names`, for the audit log.
    fn collect_ids(&self, _names: &mut Vec<String>) {}
}

impl<T: Qualify> Qualify for Box<T> {}
impl Qualify for String {}

impl<T: Qualify> Qualify for Option<T> {
    fn collect_ids(&self, names: &mut Vec<String>) {
        if let Some(item) = self {
            item.collect_ids(names);
        }
    }

    fn qualify(&mut self, scope: &dyn IdScope) {
        if let Some(item) = self {
            item.qualify(scope);
        }
    }
}

impl<T: Qualify> Qualify for Vec<T> {
    fn collect_ids(&self, names: &mut Vec<String>) {
        for item in self.iter().take(crate::audit::MAX_SUBJECTS) {
            item.collect_ids(names);
        }
    }

    fn qualify(&mut self, scope: &dyn IdScope) {
        for item in self.iter_mut().take(MAX_LIST_LEN) {
            item.qualify(scope);
        }
    }
}

impl<K: Qualify + Ord, V: Qualify> Qualify for BTreeMap<K, V> {
    fn qualify(&mut self, scope: &dyn IdScope) {
        if self.len() > MAX_LIST_LEN {
            return;
        }
        for (mut key, mut value) in std::mem::take(self) {
            key.qualify(scope);
            value.qualify(scope);
            self.insert(key, value);
        }
    }
}

/// Implements [`Qualify`] for each type, given the names of its fields that hold IDs.
macro_rules! qualify {
    ($($type:ty { $($field:ident),* })*) => {$(
        impl $crate::ids::Qualify for $type {
            fn qualify(&mut self, _scope: &dyn $crate::ids::IdScope) {
                $(self.$field.qualify(_scope);)*
            }

            fn collect_ids(&self, _names: &mut Vec<String>) {
                $(self.$field.collect_ids(_names);)*
            }
        }
    )*};
}
pub(crate) use qualify;

qualify! { u8 {} bool {} mcx_dataplane::LegId {} mcx_dataplane::Urgency {} mcx_dataplane::Event {} }
qualify! { mcx_dataplane::srtcp::Fingerprint {} }

/// Declares IDs that are text. Those marked `in complete_uri` have short forms.
macro_rules! text_ids {
    ($($(#[$meta:meta])* $name:ident $(in $completed:ident)?,)*) => {$(
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize, ToSchema)]
        #[serde(try_from = "String")]
        #[schema(value_type = String)]
        $(#[$meta])*
        pub struct $name(pub(crate) Arc<str>);

        impl $name {
            /// The ID as text.
            pub fn as_str(&self) -> &str {
                &self.0
            }

            $(
                /// The domain part of the ID.
                pub(crate) fn host(&self) -> Option<&str> {
                    self.0.split_once('@').map(|(_, host)| host)
                }

                /// The full form of the ID, as the system of `domain` understands it.
                pub fn qualified(&self, domain: &Domain) -> Self {
                    if is_complete(&self.0) {
                        return self.clone();
                    }
                    Self($completed(&self.0, domain).into())
                }
            )?
        }

        impl Qualify for $name {
            fn collect_ids(&self, names: &mut Vec<String>) {
                names.push(self.to_string());
            }

            fn qualify(&mut self, scope: &dyn IdScope) {
                $(if !is_complete(&self.0) {
                    self.0 = $completed(&self.0, scope.domain()).into();
                })?
                compose(&mut self.0, scope);
            }
        }

        impl FromStr for $name {
            type Err = IdError;

            fn from_str(text: &str) -> Result<Self, IdError> {
                check_uri(text).map(|()| Self(text.into()))
            }
        }

        impl TryFrom<String> for $name {
            type Error = IdError;

            fn try_from(text: String) -> Result<Self, IdError> {
                text.parse()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

text_ids! {
    /// An MC service ID. `alice` is short for `sip:alice@<domain>`.
    #[schema(as = UserId)]
    UserId in complete_uri,
    /// An MC service group ID, of a group or of a regroup. `fire` is short for `sip:fire@<domain>`.
    #[schema(as = GroupId)]
    GroupId in complete_uri,
    /// A functional alias: the name of a role. `chief` is short for `sip:chief@<domain>`.
    #[schema(as = AliasId)]
    AliasId in complete_uri,
    /// The name of an emergency alert area.
    #[schema(as = AreaId)]
    AreaId,
}

impl GroupId {
    pub(crate) fn belongs_to(&self, domain: &Domain) -> bool {
        self.host() == Some(&domain.0)
    }
}

impl UserId {
    pub(crate) fn belongs_to(&self, domain: &Domain) -> bool {
        self.host() == Some(&domain.0)
    }

    /// The ID that stands for a partner system in its trunk legs. No real user can have it, since a
    /// completed `sip:` ID always has an `@`.
    pub(crate) fn for_trunk(partner: &Domain) -> Self {
        Self(format!("sip:{partner}").into())
    }

    /// The partner that this ID stands for, if it was made by [`Self::for_trunk`].
    pub(crate) fn trunk(&self) -> Option<Domain> {
        self.0.strip_prefix("sip:")?.parse().ok()
    }
}

/// Declares IDs that are serial numbers. They are text in JSON, where large numbers lose digits.
macro_rules! serial_ids {
    ($($(#[$meta:meta])* $name:ident,)*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize, ToSchema)]
        #[serde(into = "String", try_from = "String")]
        #[schema(value_type = String)]
        $(#[$meta])*
        pub struct $name(pub u64);

        impl Qualify for $name {
            fn collect_ids(&self, names: &mut Vec<String>) {
                names.push(self.to_string());
            }
        }

        impl FromStr for $name {
            type Err = ParseIntError;

            fn from_str(text: &str) -> Result<Self, ParseIntError> {
                text.parse().map(Self)
            }
        }

        impl TryFrom<String> for $name {
            type Error = ParseIntError;

            fn try_from(text: String) -> Result<Self, ParseIntError> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(id: $name) -> Self {
                id.to_string()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

serial_ids! {
    /// A call between two users.
    #[schema(as = PrivateCallId)]
    PrivateCallId,
    /// A group call, from its start to its end.
    #[schema(as = CallSerial)]
    CallSerial,
    /// A remote change of affiliation that waits for its target's answer.
    #[schema(as = NegotiationId)]
    NegotiationId,
    /// One of a user's secrets for connecting.
    #[schema(as = CredentialId)]
    CredentialId,
    /// A short data message.
    #[schema(as = MessageId)]
    MessageId,
    /// A client's connection.
    #[schema(as = SessionId)]
    SessionId,
    /// A request that waits for partner systems.
    #[schema(as = Ticket)]
    Ticket,
}

/// A temporary mobile group identity, which names a bearer. It is a service ID and a PLMN, written
/// as 12 hexadecimal digits.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema,
)]
#[serde(into = "String", try_from = "String")]
#[schema(as = Tmgi, value_type = String)]
pub struct Tmgi(pub [u8; 6]);

impl Qualify for Tmgi {
    fn collect_ids(&self, names: &mut Vec<String>) {
        names.push(self.to_string());
    }
}

impl FromStr for Tmgi {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = text.len() == 12 && text.bytes().all(|digit| digit.is_ascii_hexdigit());
        let number = u64::from_str_radix(text, 16).ok().filter(|_| digits);
        let [_, _, octets @ ..] = number.ok_or("a TMGI is 12 hexadecimal digits")?.to_be_bytes();
        Ok(Self(octets))
    }
}

impl fmt::Display for Tmgi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|octet| write!(f, "{octet:02x}"))
    }
}

impl TryFrom<String> for Tmgi {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Tmgi> for String {
    fn from(tmgi: Tmgi) -> Self {
        tmgi.to_string()
    }
}

/// Milliseconds since 1970, UTC.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
#[schema(as = Timestamp)]
pub struct Timestamp(pub u64);

impl Timestamp {
    pub(crate) fn after(self, span: std::time::Duration) -> Self {
        Self(self.0.saturating_add(span.as_millis().try_into().unwrap_or(u64::MAX)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_forms_are_completed_and_full_ones_kept() {
        for (typed, full) in [
            ("alice", "sip:alice@example.org"),
            ("sip:alice", "sip:alice@example.org"),
            ("ops@Other.Example", "sip:ops@other.example"),
            ("SIP:Bob@example.org", "sip:Bob@example.org"),
            ("tel:+4412345", "tel:+4412345"),
            ("løschzug-1", "sip:løschzug-1@example.org"),
        ] {
            let id: UserId = typed.parse().unwrap();
            assert_eq!(id.qualified(&Domain::default()).as_str(), full);
        }
    }

    #[test]
    fn a_completed_id_is_always_valid_and_fits_a_floor_message() {
        let domain = Domain::try_from("d".repeat(MAX_DOMAIN_LEN)).unwrap();
        for typed in ["n".repeat(120), format!("{}@h", "n".repeat(249)), "1:2".into()] {
            let full = typed.parse::<UserId>().unwrap().qualified(&domain);
            assert!(full.as_str().len() <= 255);
            assert_eq!(full.as_str().parse::<UserId>().unwrap().qualified(&domain), full);
        }
    }

    #[test]
    fn text_that_is_no_id_is_refused() {
        for bad in ["", "sip:", "@x", "a@", "a@b@c", "a b", "a\n", "a\u{202e}", &"n".repeat(121)] {
            assert!(bad.parse::<UserId>().is_err(), "{bad:?}");
        }
    }
}
