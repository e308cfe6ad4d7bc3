//! Tells from a path which document is meant. Clients differ in all but the application's name and
//! the ID, so the rest is not compared.

use mcx_control::{GroupId, UserId};
use percent_encoding::percent_decode_str;

/// What a path names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Selector {
    InitialConfiguration,
    UeConfiguration,
    ServiceConfiguration,
    /// The profile of this user, or with `None` that of whoever asks.
    UserProfile(Option<UserId>),
    Group(GroupId),
    /// The folder that holds the groups.
    Groups,
}

impl Selector {
    /// Reads a path, which may have the root's own path, or its whole URL, in front.
    pub(super) fn parse(path: &str) -> Option<Self> {
        let segments = path.split('/').filter(|segment| !segment.is_empty());
        let segments = segments.map(|segment| percent_decode_str(segment).decode_utf8().ok());
        let segments: Vec<_> = segments.collect::<Option<_>>()?;
        let segments: Vec<&str> = segments.iter().map(AsRef::as_ref).collect();
        // This separator asks for a single element of a document (RFC 4825 6), which is not served.
        if segments.contains(&"~~") {
            return None;
        }
        let is_application = |segment: &&str| {
            segment.starts_with("org.3gpp.") || segment.starts_with("org.openmobilealliance.")
        };
        match segments[segments.iter().position(is_application)?..] {
            ["org.3gpp.mcptt.ue-init-config", ..] => Some(Self::InitialConfiguration),
            ["org.3gpp.mcptt.ue-config", ..] => Some(Self::UeConfiguration),
            ["org.3gpp.mcptt.service-config", ..] => Some(Self::ServiceConfiguration),
            ["org.3gpp.mcptt.user-profile", "users", user, ..] => {
                Some(Self::UserProfile(Some(user.parse().ok()?)))
            }
            ["org.3gpp.mcptt.user-profile", ..] => Some(Self::UserProfile(None)),
            ["org.openmobilealliance.groups", "global", _, ref id @ ..] if !id.is_empty() => {
                Some(Self::Group(id.join("/").parse().ok()?))
            }
            ["org.openmobilealliance.groups", ..] => Some(Self::Groups),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_read_escaped_or_not_and_under_any_root() {
        let fire = Some(Selector::Group("sip:fire/1@example.org".parse().unwrap()));
        for path in [
            "/org.openmobilealliance.groups/global/byGroupID/sip%3Afire%2F1%40example.org",
            "/xcap-root//org.openmobilealliance.groups/global/byGroup/sip:fire/1@example.org",
            "https://x.org/org.openmobilealliance.groups/global/byGroup/sip:fire/1@example.org",
        ] {
            assert_eq!(Selector::parse(path), fire, "{path}");
        }
    }

    #[test]
    fn other_applications_parts_of_documents_and_broken_ids_name_nothing() {
        for path in [
            "/",
            "/org.3gpp.mcvideo.user-profile/users/ana/1",
            "/org.3gpp.mcptt.user-profile/users/ana/1/~~/Common",
            "/org.3gpp.mcptt.user-profile/users/a%20b/1",
            "/org.openmobilealliance.groups/global/byGroupID/%ff",
        ] {
            assert_eq!(Selector::parse(path), None, "{path}");
        }
    }
}
