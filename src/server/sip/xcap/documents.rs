//! Finds the document that a path names, and lists the ETags of several for `xcap-diff`.

use std::collections::BTreeMap;

use mcx_control::{Code, Refusal};
use ring::digest::{SHA256, digest};

use super::directory::{Directory, MAX_GROUPS, UserView};
use super::path::Selector;
use super::{configuration, group, profile};
use crate::protocol::sip::xml::{DECLARATION, escape};

const GROUPS_FOLDER: &str = "org.openmobilealliance.groups/global/byGroupID/";
/// The most documents in one `xcap-diff` body: all of a user's groups, and a few more.
const MAX_DIFF_DOCUMENTS: usize = MAX_GROUPS + 24;

pub(super) struct Document {
    pub(super) content_type: &'static str,
    pub(super) text: String,
}

impl Document {
    pub(super) fn new(content_type: &'static str, root_element: &str) -> Self {
        Self { content_type, text: format!("{DECLARATION}{root_element}") }
    }

    /// The tag is a hash of the text, so it needs no state and survives a restart.
    pub(super) fn etag(&self) -> String {
        hex::encode(&digest(&SHA256, self.text.as_bytes()).as_ref()[..12])
    }
}

/// Derives one of the documents that need a token.
pub(super) async fn read(
    view: &UserView<'_, impl Directory + ?Sized>,
    selector: &Selector,
) -> Result<Document, Refusal> {
    match selector {
        Selector::UeConfiguration | Selector::ServiceConfiguration => {
            // The provider may know users whom the directory does not.
            view.profile(view.user).await?;
            let domain = view.user.as_str().split_once('@').map_or("", |(_, domain)| domain);
            if *selector == Selector::UeConfiguration {
                Ok(configuration::device(domain))
            } else {
                Ok(configuration::service(domain))
            }
        }
        Selector::UserProfile(named) => {
            let user = view.profile(named.as_ref().unwrap_or(view.user)).await?;
            Ok(profile::write(view.user, &user, &view.memberships().await?))
        }
        Selector::Group(id) => {
            let configuration = view.group(id).await?;
            let own = view.member(id).await?;
            Ok(group::write(configuration.id.as_ref().unwrap_or(id), &configuration, own.as_ref()))
        }
        Selector::InitialConfiguration | Selector::Groups => {
            Err(Refusal::new(Code::NotFound, "there is no such document"))
        }
    }
}

/// Lists each document under the path that the client gave, since that is what it will fetch. A
/// document that the user cannot read is left out, and so is the initial configuration.
pub(super) async fn diff(
    view: &UserView<'_, impl Directory + ?Sized>,
    root: &str,
    paths: &[String],
) -> String {
    let mut wanted = BTreeMap::new();
    let mut wants_all_groups = false;
    for path in paths.iter().take(MAX_DIFF_DOCUMENTS) {
        match Selector::parse(path) {
            Some(Selector::Groups) => wants_all_groups = true,
            Some(selector) => {
                wanted.insert(document_path(view.user.as_str(), path, &selector), selector);
            }
            None => {}
        }
    }
    if wants_all_groups {
        for membership in view.memberships().await.unwrap_or_default() {
            let path = format!("{GROUPS_FOLDER}{}", path_segment(membership.id.as_str()));
            wanted.insert(path, Selector::Group(membership.id));
        }
    }
    let mut documents = String::new();
    for (path, selector) in wanted.iter().take(MAX_DIFF_DOCUMENTS) {
        if let Ok(document) = read(view, selector).await {
            let etag = document.etag();
            documents += &format!("<document sel=\"{}\" new-etag=\"{etag}\"/>", escape(path));
        }
    }
    format!(
        "{DECLARATION}<xcap-diff xmlns=\"urn:ietf:params:xml:ns:xcap-diff\" xcap-root=\"{}/\">\
         {documents}</xcap-diff>",
        escape(root.trim_end_matches('/'))
    )
}

/// Returns `path` itself, or for a folder the path of the one document in it.
fn document_path(user: &str, path: &str, selector: &Selector) -> String {
    if !path.ends_with('/') {
        return path.into();
    }
    let user = path_segment(user);
    match selector {
        Selector::UeConfiguration => format!("org.3gpp.mcptt.ue-config/users/{user}/ue-config.xml"),
        Selector::ServiceConfiguration => {
            "org.3gpp.mcptt.service-config/global/service-config.xml".into()
        }
        Selector::UserProfile(_) => {
            format!("org.3gpp.mcptt.user-profile/users/{user}/mcptt-user-profile-1.xml")
        }
        _ => path.trim_end_matches('/').into(),
    }
}

/// Escapes an ID for a path. Clients compare it with IDs as they are, so `:` and `@` stay.
fn path_segment(id: &str) -> String {
    const ESCAPED: &percent_encoding::AsciiSet =
        &crate::protocol::ESCAPED.remove(b':').remove(b'@').remove(b'+');
    percent_encoding::utf8_percent_encode(id, ESCAPED).to_string()
}
