//! The bodies that MCPTT and MCData clients send (TS 24.379 annex F, TS 24.282 clause 15).

use super::uri;

pub const SDP: &str = "application/sdp";
pub const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
pub const PIDF: &str = "application/pidf+xml";
pub const LOCATION: &str = "application/vnd.3gpp.mcptt-location-info+xml";
pub const REGROUP: &str = "application/vnd.3gpp.mcptt-regroup+xml";
pub const CONFERENCE: &str = "application/conference-info+xml";
pub const DATA_INFO: &str = "application/vnd.3gpp.mcdata-info+xml";
pub const DATA_SIGNALLING: &str = "application/vnd.3gpp.mcdata-signalling";
pub const DATA_PAYLOAD: &str = "application/vnd.3gpp.mcdata-payload";

/// A whole body, or one part of a multipart body.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub content_type: String,
    pub content: Vec<u8>,
}

impl Part {
    pub fn new(content_type: &str, content: impl Into<Vec<u8>>) -> Self {
        Self { content_type: content_type.to_owned(), content: content.into() }
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.content).unwrap()
    }

    /// The text within each XML element of that name. The XML must be well formed.
    #[track_caller]
    pub fn texts(&self, element: &str) -> Vec<String> {
        self.select(element, |node| {
            let texts = node.descendants().filter(|child| child.is_text());
            Some(texts.filter_map(|child| child.text()).collect::<String>().trim().to_owned())
        })
    }

    /// The value of an attribute in each XML element of that name.
    #[track_caller]
    pub fn attributes(&self, element: &str, attribute: &str) -> Vec<String> {
        self.select(element, |node| node.attribute(attribute).map(str::to_owned))
    }

    #[track_caller]
    fn select(
        &self,
        element: &str,
        read: impl Fn(roxmltree::Node) -> Option<String>,
    ) -> Vec<String> {
        let text = self.text();
        let document =
            roxmltree::Document::parse(text).unwrap_or_else(|error| panic!("{error}: {text}"));
        document
            .descendants()
            .filter(|node| node.tag_name().name() == element)
            .filter_map(read)
            .collect()
    }
}

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;")
}

/// An `mcptt-info` body with these elements, each in the wrapper that its type calls for.
pub fn info(elements: &[(&str, &str)]) -> Part {
    let mut xml = String::from(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\">\n<mcptt-Params>\n",
    );
    for &(name, value) in elements {
        let value = escape(value);
        let wrapper = match name {
            "session-type" | "broadcast-ind" => {
                xml += &format!("<{name}>{value}</{name}>\n");
                continue;
            }
            "mcptt-client-id" | "mcptt-access-token" => "mcpttString",
            _ if name.ends_with("-ind") => "mcpttBoolean",
            _ => "mcpttURI",
        };
        xml += &format!("<{name} type=\"Normal\">\n <{wrapper}>{value}</{wrapper}>\n</{name}>\n");
    }
    Part::new(INFO, xml + "</mcptt-Params>\n</mcpttinfo>\n")
}

/// The info of a group call of `session_type`, followed by `more` elements.
pub fn group_call(session_type: &str, group: &str, more: &[(&str, &str)]) -> Part {
    let group = uri(group);
    info(&[&[("session-type", session_type), ("mcptt-request-uri", &group)], more].concat())
}

/// The whole set of groups that a client wants to be affiliated to.
pub fn affiliations(user: &str, client_id: &str, groups: &[&str]) -> Part {
    let affiliation = |group: &&str| format!("<mc:affiliation group=\"{}\"/>", escape(&uri(group)));
    let xml = format!(
        "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" \
         xmlns:mc=\"urn:3gpp:ns:mcpttPresInfo:1.0\" entity=\"{}\">\
         <tuple id=\"{client_id}\"><status>{}</status></tuple>\
         <mc:p-id>publication-{}</mc:p-id></presence>",
        escape(&uri(user)),
        groups.iter().map(affiliation).collect::<String>(),
        groups.len(),
    );
    Part::new(PIDF, xml)
}

pub fn poc_settings(answer_mode: &str) -> Part {
    let xml = format!(
        "<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"><entity id=\"a\">\
         <am-settings><answer-mode>{answer_mode}</answer-mode></am-settings>\
         </entity></poc-settings>"
    );
    Part::new("application/poc-settings+xml", xml)
}

pub fn resource_list(users: &[&str]) -> Part {
    let entry = |user: &&str| format!("<entry uri=\"{}\"/>", escape(&uri(user)));
    let xml = format!(
        "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\">\
         <list>{}</list></resource-lists>",
        users.iter().map(entry).collect::<String>()
    );
    Part::new("application/resource-lists+xml", xml)
}

/// A location report, with the coordinates in the 24-bit form of TS 23.032 6.1.
pub fn location_report(report_type: &str, latitude: f64, longitude: f64) -> Part {
    let south = if latitude < 0.0 { 1 << 23 } else { 0 };
    let latitude = (latitude.abs() * f64::from(1 << 23) / 90.0) as u32 | south;
    let longitude = ((longitude * f64::from(1 << 24) / 360.0) as i32).rem_euclid(1 << 24);
    let xml = format!(
        "<location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\">\
         <Report ReportType=\"{report_type}\"><CurrentLocation><CurrentCoordinate>\
         <longitude type=\"Normal\"><threebytes>{longitude}</threebytes></longitude>\
         <latitude type=\"Normal\"><threebytes>{latitude}</threebytes></latitude>\
         </CurrentCoordinate></CurrentLocation></Report></location-info>"
    );
    Part::new(LOCATION, xml)
}

/// A request to `create` or `remove` a regroup of groups, whose template is the group `spare`.
pub fn regroup(action: &str, regroup: &str, groups: &[&str]) -> Part {
    let mut list: String =
        groups.iter().map(|group| format!("<group>{}</group>", uri(group))).collect();
    if !list.is_empty() {
        list = format!("<groups-for-regroup>{list}</groups-for-regroup>");
    }
    let xml = format!(
        "<mcpttregroup xmlns=\"urn:3gpp:ns:preconfiguredRegroup:1.0\"><mcpttregroup-Params>\
         <preconfig-group-id><preconfigured-group>{}</preconfigured-group></preconfig-group-id>\
         <mcptt-regroup-uri><mcptt-regroup-uri>{}</mcptt-regroup-uri></mcptt-regroup-uri>\
         {list}<regroup-action>{action}</regroup-action></mcpttregroup-Params></mcpttregroup>",
        uri("spare"),
        uri(regroup),
    );
    Part::new(REGROUP, xml)
}

/// The parts of a short data message that holds `text`, to one user.
pub fn short_data(to: &str, text: &str) -> Vec<Part> {
    let info = "<mcdatainfo xmlns=\"urn:3gpp:ns:mcdataInfo:1.0\"><mcdata-Params>\
                <request-type>one-to-one-sds</request-type></mcdata-Params></mcdatainfo>";
    let time = [0, 0x6b, 0, 0x0d, 0x0a];
    let conversation = fastrand::u128(..).to_be_bytes();
    let message = fastrand::u128(..).to_be_bytes();
    let length = u16::try_from(text.len() + 1).unwrap().to_be_bytes();
    vec![
        Part::new(DATA_INFO, info),
        resource_list(&[to]),
        Part::new(DATA_SIGNALLING, [&[1][..], &time, &conversation, &message].concat()),
        Part::new(DATA_PAYLOAD, [&[3, 1, 0x78][..], &length, &[1], text.as_bytes()].concat()),
    ]
}
