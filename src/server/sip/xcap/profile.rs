//! The MCPTT user profile (TS 24.484 8.3).

use mcx_control::model::{Permission, Service, User};
use mcx_control::{GroupId, UserId};

use super::configuration::MAX_SIMULTANEOUS_CALLS;
use super::directory::{MAX_GROUPS, Membership};
use super::documents::Document;
use crate::protocol::sip::xml::escape;

/// The rights of a profile, in the order of the schema, each with the permission that grants it.
/// One with `None` is everybody's: users may always cancel what they began themselves.
const RIGHTS: [(&str, Option<Permission>); 16] = [
    ("allow-private-call", Some(Permission::PrivateCall)),
    ("allow-manual-commencement", Some(Permission::PrivateCall)),
    ("allow-automatic-commencement", Some(Permission::PrivateCall)),
    ("allow-emergency-group-call", Some(Permission::EmergencyCall)),
    ("allow-emergency-private-call", Some(Permission::EmergencyCall)),
    ("allow-cancel-group-emergency", None),
    ("allow-cancel-private-emergency-call", None),
    ("allow-imminent-peril-call", Some(Permission::ImminentPerilCall)),
    ("allow-cancel-imminent-peril", None),
    ("allow-activate-emergency-alert", Some(Permission::Alert)),
    ("allow-cancel-emergency-alert", None),
    ("allow-imminent-peril-change", Some(Permission::ImminentPerilCall)),
    ("allow-request-affiliated-groups", None),
    ("allow-private-call-to-any-user", Some(Permission::PrivateCall)),
    ("allow-regroup", Some(Permission::Regroup)),
    ("allow-private-call-participation", None),
];

pub(super) fn write(id: &UserId, user: &User, memberships: &[Membership]) -> Document {
    let id = escape(id.as_str());
    let organisation = user.organisation.as_deref().map(escape).unwrap_or_default();
    let voice = memberships.iter().filter(|own| own.group.services.contains(Service::Ptt));
    let automatic = voice.clone().filter(|own| {
        own.group.auto_affiliate.contains(Service::Ptt)
            || own.member.auto_affiliate.contains(Service::Ptt)
    });
    let groups = entries(voice.clone());
    let automatic = match entries(automatic) {
        none if none.is_empty() => none,
        some => format!("<ImplicitAffiliations>{some}</ImplicitAffiliations>"),
    };
    let max_affiliations = user.max_affiliations.unwrap_or(MAX_GROUPS as u32);

    // The router takes an urgent call in any group. The URI is for when none is selected.
    let fallback = user.emergency_group.as_ref().or(voice.clone().next().map(|own| &own.id));
    let selected = target("UseCurrentlySelectedGroup", fallback);
    let alerted = match &user.emergency_group {
        Some(group) => target("DedicatedGroup", Some(group)),
        None => selected.clone(),
    };
    let anybody = target("LocallyDetermined", None);
    let rights = String::from_iter(RIGHTS.map(|(right, permission)| {
        format!("<{right}>{}</{right}>", permission.is_none_or(|permission| may(user, permission)))
    }));
    let text = format!(
        "<mcptt-user-profile xmlns=\"urn:3gpp:mcptt:user-profile:1.0\" \
         xmlns:cp=\"urn:ietf:params:xml:ns:common-policy\" XUI-URI=\"{id}\" \
         user-profile-index=\"1\"><Status>true</Status>\
         <Common index=\"1\"><MCPTTUserID><uri-entry>{id}</uri-entry></MCPTTUserID>\
         <PrivateCall><PrivateCallList/><EmergencyCall>\
         <MCPTTPrivateRecipient>{anybody}</MCPTTPrivateRecipient></EmergencyCall></PrivateCall>\
         <MCPTT-group-call>\
         <MaxSimultaneousCallsN6>{MAX_SIMULTANEOUS_CALLS}</MaxSimultaneousCallsN6>\
         <EmergencyCall><MCPTTGroupInitiation>{selected}</MCPTTGroupInitiation></EmergencyCall>\
         <ImminentPerilCall><MCPTTGroupInitiation>{selected}</MCPTTGroupInitiation>\
         </ImminentPerilCall><EmergencyAlert>{alerted}</EmergencyAlert></MCPTT-group-call>\
         <MissionCriticalOrganization>{organisation}</MissionCriticalOrganization></Common>\
         <OnNetwork index=\"1\"><MCPTTGroupInfo>{groups}</MCPTTGroupInfo>\
         <MaxAffiliationsN2>{max_affiliations}</MaxAffiliationsN2>{automatic}</OnNetwork>\
         <cp:ruleset><cp:rule id=\"user\"><cp:actions>{rights}</cp:actions></cp:rule></cp:ruleset>\
         </mcptt-user-profile>"
    );
    Document::new("application/vnd.3gpp.mcptt-user-profile+xml", &text)
}

fn may(user: &User, permission: Permission) -> bool {
    // Everybody has the permissions up to `SendData`.
    let granted = permission <= Permission::SendData || user.permissions.contains(&permission);
    granted && !user.denied.contains(&permission)
}

fn entries<'a>(memberships: impl Iterator<Item = &'a Membership>) -> String {
    let entry = |(index, own): (u32, &Membership)| {
        format!(
            "<entry index=\"{index}\"><uri-entry>{}</uri-entry>\
             <display-name>{}</display-name></entry>",
            escape(own.id.as_str()),
            escape(super::group::display_name(&own.id, &own.group))
        )
    };
    (1..).zip(memberships).map(entry).collect()
}

/// Writes the entry that says where an urgent call or an alert goes.
fn target(choice: &str, group: Option<&GroupId>) -> String {
    let uri = escape(group.map_or("", GroupId::as_str));
    format!("<entry entry-info=\"{choice}\"><uri-entry>{uri}</uri-entry></entry>")
}
