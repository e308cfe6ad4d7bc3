//! The group document (TS 24.481 7.2).

use mcx_control::GroupId;
use mcx_control::model::{CallType, Group, Member, Service};

use super::documents::Document;
use crate::protocol::sip::xml::escape;

/// The most members that are listed besides the reader, which keeps a document near a megabyte.
const MAX_LISTED_MEMBERS: usize = 5000;
/// The most bytes of text or data that control takes in one message.
const MAX_SHORT_DATA: usize = 8 << 10;

/// The group's alias, or else its ID without the scheme and the domain.
pub(super) fn display_name<'a>(id: &'a GroupId, group: &'a Group) -> &'a str {
    let name = id.as_str().trim_start_matches("sip:");
    group.alias.as_deref().unwrap_or(name.split_once('@').map_or(name, |(name, _)| name))
}

/// `own` is the reader's membership. It is listed even if they may not see the others, since the
/// document's rule holds only for those on its list.
pub(super) fn write(id: &GroupId, group: &Group, own: Option<&Member>) -> Document {
    let mut members = Vec::from_iter(group.members.iter().flatten().take(MAX_LISTED_MEMBERS));
    members.extend(own.filter(|own| !members.contains(own)));
    let entries = String::from_iter(members.into_iter().filter_map(entry));
    let uri = escape(id.as_str());
    let name = escape(display_name(id, group));
    let invites_members = group.call_type != Some(CallType::Chat);
    let disabled = if group.enabled { "" } else { "<gi:on-network-disabled/>" };
    let priority = group.priority;
    let lists_members = group.members.is_some();

    let mut services = String::new();
    let mut short_data = String::new();
    if group.services.contains(Service::Ptt) {
        services += "<oxe:service enabler=\"urn:urn-7:3gpp-service.ims.icsi.mcptt\">\
                     <oxe:group-media><gi:mcptt-speech/></oxe:group-media></oxe:service>";
    }
    if group.services.contains(Service::Data) {
        services += "<oxe:service enabler=\"urn:urn-7:3gpp-service.ims.icsi.mcdata.sds\"/>";
        short_data = format!(
            "<gi:mcdata-protect-media>false</gi:mcdata-protect-media>\
             <gi:mcdata-allow-short-data-service>true</gi:mcdata-allow-short-data-service>\
             <gi:mcdata-on-network-max-data-size-for-SDS>{MAX_SHORT_DATA}\
             </gi:mcdata-on-network-max-data-size-for-SDS>"
        );
    }
    // A group has no say in who may make urgent calls. The user's profile has.
    let text = format!(
        "<group xmlns=\"urn:oma:xml:poc:list-service\" \
         xmlns:cp=\"urn:ietf:params:xml:ns:common-policy\" \
         xmlns:oxe=\"urn:oma:xml:xdm:extensions\" \
         xmlns:gi=\"urn:3gpp:ns:mcpttGroupInfo:1.0\"><list-service uri=\"{uri}\">\
         <display-name>{name}</display-name><list>{entries}</list>\
         <cp:ruleset><cp:rule id=\"members\"><cp:conditions><is-list-member/></cp:conditions>\
         <cp:actions><allow-initiate-conference>true</allow-initiate-conference>\
         <join-handling>true</join-handling>\
         <gi:on-network-allow-getting-member-list>{lists_members}\
         </gi:on-network-allow-getting-member-list>\
         <gi:allow-MCPTT-emergency-call>true</gi:allow-MCPTT-emergency-call>\
         <gi:allow-imminent-peril-call>true</gi:allow-imminent-peril-call>\
         <gi:allow-MCPTT-emergency-alert>true</gi:allow-MCPTT-emergency-alert>\
         <gi:on-network-allow-conference-state>true</gi:on-network-allow-conference-state>\
         </cp:actions></cp:rule></cp:ruleset>\
         <oxe:supported-services>{services}</oxe:supported-services>{disabled}\
         <gi:on-network-invite-members>{invites_members}</gi:on-network-invite-members>\
         <gi:on-network-group-priority>{priority}</gi:on-network-group-priority>\
         <gi:protect-media>false</gi:protect-media>\
         <gi:protect-floor-control-signalling>false</gi:protect-floor-control-signalling>\
         {short_data}</list-service></group>"
    );
    Document::new("application/vnd.oma.poc.groups+xml", &text)
}

fn entry(member: &Member) -> Option<String> {
    let uri = escape(member.user.as_ref()?.as_str());
    let mut details = format!("<gi:user-priority>{}</gi:user-priority>", member.priority);
    if let Some(role) = &member.participant_type {
        details += &format!("<gi:participant-type>{}</gi:participant-type>", escape(role));
    }
    if member.receive_only {
        details += "<gi:on-network-recvonly/>";
    }
    Some(format!("<entry uri=\"{uri}\">{details}</entry>"))
}
