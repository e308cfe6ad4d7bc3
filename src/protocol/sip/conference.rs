//! Who is in a call, as a conference document (RFC 4575, TS 24.379 10.1.3).

use std::fmt::Write;

use super::multipart::Part;
use super::xml::{DECLARATION, escape};

pub(crate) const CONFERENCE_INFO: &str = "application/conference-info+xml";

/// Writes the full state. It counts all `users`, and lists as many as fit in `max_len` octets.
pub(crate) fn document(group: &str, version: u32, users: &[String], max_len: usize) -> Part {
    let mut text = format!(
        "{DECLARATION}<conference-info xmlns=\"urn:ietf:params:xml:ns:conference-info\" \
         entity=\"{}\" state=\"full\" version=\"{version}\">\
         <conference-state><user-count>{}</user-count></conference-state><users>",
        escape(group),
        users.len()
    );
    for user in users {
        if text.len() >= max_len {
            break;
        }
        let _ = write!(
            text,
            "<user entity=\"{0}\"><endpoint entity=\"{0}\"><status>connected</status></endpoint></user>",
            escape(user)
        );
    }
    Part::new(CONFERENCE_INFO, text + "</users></conference-info>")
}
