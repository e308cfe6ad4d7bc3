//! The table from which most `ctl` subcommands are built. Each entry maps a subcommand and its
//! flags to a route of the API; [`super::verb`] turns the entries into commands and requests.

use super::field::Kind::{
    Degrees, Id, List, Literal, Numbers, OneOf, Shape, Text, TextFile, TomlFile, Whole, YesNo,
};
use super::field::{Field, field};
use super::verb::{Noun, verb};

/// An empty list of columns, which prints every field on a line of its own.
const ALL_FIELDS: &str = "";
const RESULT_COLUMNS: &str = "group affiliated error.code error.detail";
const LEG_COLUMNS: &str =
    "id user group private_call service media floor remote_media urgency muted";
const REJECT: &str = r#"{"accept": false}"#;

const SERVICE: Field =
    field("service", OneOf(&["ptt", "video", "data"]), "The service [default: ptt]");
const URGENCY: Field =
    field("urgency", OneOf(&["normal", "imminent-peril", "emergency"]), "How urgent the call is");
const ON_BEHALF: Field = field("user", Id, "Who does it [default: the user of --as]");
const LATITUDE: Field = field("latitude", Degrees, "From -90 to 90");
const LONGITUDE: Field = field("longitude", Degrees, "From -180 to 180");
const MEDIA: Field = field("media", Text, "The client's IP:PORT for RTP");
const FLOOR: Field =
    field("floor", Text, "Its IP:PORT for floor messages; a leg with none is plain RTP");
const LATCH: Field =
    field("latch", YesNo, "Take the ports from the first packets, as behind a NAT");
const REPAIR: Field = field("repair", Text, "Its IP:PORT for FEC repair packets");
const FEC: Field = field("fec", Literal, "FEC as a TOML table, such as '{source = 4, repair = 2}'");
const AUDIO: Field = field("audio", Text, "For video: its IP:PORT for the audio");
const RTCP: Field = field("rtcp", Text, "For video: its IP:PORT for requests for key frames");
const SDP: Field = field("sdp", TextFile, "Its offer, in place of addresses; `sdp` is the answer");
const KEY: Field =
    field("key", TomlFile, "Protects its floor: TOML with `key`, `salt` and `mki` in hex");
const FORMAT: Field =
    field("format", Literal, "A TOML table, such as '{codec = \"AMR-WB\", payload_type = 96}'");
const AUDIENCES: &[&str] = &["managers", "members", "everyone"];

#[rustfmt::skip]
pub(super) const USER: &[Field] = &[
    field("organisation", Text, "The organisation, which alerts name"),
    field("max-affiliations", Whole, "N2: the most groups at once"),
    field("emergency-group", Id, "Where an alert goes if it names no group"),
    field("permissions", List, "All the extra rights: regroup, change-affiliation, manage-groups, cancel-emergency, take-over-alias, discreet-listening"),
    field("denied", List, "All the rights withheld, such as affiliate, deaffiliate, alert, emergency-call, imminent-peril-call, private-call, call-alias, send-data"),
    field("share-location", YesNo, "Listeners see where this user is while they talk"),
    field("max-priority", Whole, "The highest communication priority that they may request"),
    field("manual-answer", YesNo, "Private calls always ring"),
    field("migration", List, "All the partner systems to which they may migrate"),
    field("record", YesNo, "Every call in which they have a leg is recorded"),
    field("sip-identity", Id, "The URI under which their SIP clients register [default: their ID]"),
];

#[rustfmt::skip]
pub(super) const MEMBER: &[Field] = &[
    field("priority", Whole, "The highest floor priority, from 0 to 255"),
    field("receive-only", YesNo, "They may listen but never talk"),
    field("participant-type", Text, "Their role, such as dispatcher"),
    field("auto-affiliate", List, "The services for which they are affiliated without asking"),
    field("may-leave", YesNo, "They may de-affiliate themselves"),
    field("multi-talker", YesNo, "They may talk beside others"),
    field("hears", OneOf(&["both", "overriding", "overridden"]), "Whom they hear during a dual floor"),
];

#[rustfmt::skip]
const GROUP: &[Field] = &[
    field("alias", Text, "Another name for it"),
    field("owner", Text, "The organisation whose users may manage it"),
    field("services", List, "Any of ptt, video, data"),
    field("enabled", YesNo, "A disabled group has no affiliations and no calls"),
    field("max-members", Whole, "Nc6: the most members"),
    field("auto-affiliate", List, "The services for which all members are affiliated without asking"),
    field("affiliation-area", Shape, "Affiliation is allowed only within this area"),
    field("deaffiliation-area", Shape, "Affiliation ends outside this area"),
    field("list-members", OneOf(AUDIENCES), "Who may list its members"),
    field("list-affiliated", OneOf(AUDIENCES), "Who may list those who are affiliated"),
    field("call-type", OneOf(&["prearranged", "chat"]), "The calls that SIP clients may make to it [default: both]"),
    field("priority", Whole, "The communication priority of its calls"),
    field("may-preempt", YesNo, "When the router is full, its legs may displace lesser ones"),
    field("preemptible", YesNo, "Its legs may be displaced"),
    field("record", YesNo, "Its calls are recorded"),
    field("subordinates", List, "The groups that hear its broadcasts").within("broadcast"),
    field("level", Whole, "Its level among broadcast groups").within("broadcast"),
    field("preempt-priority", Whole, "The floor priority that pre-empts a talker").within("floor"),
    field("max-talkers", Whole, "How many may talk at once").within("floor"),
    field("on-override", OneOf(&["revoke", "dual-floor", "cut-in"]), "What a request does to the one talker").within("floor"),
    field("max-transmitters", Whole, "How many may send video at once").within("floor"),
    field("automatic-reception", YesNo, "Video is sent to all unasked").within("floor"),
    field("max-queue", Whole, "How many floor requests may wait").within("floor"),
    field("inactivity-ms", Whole, "The idle time after which a SIP call is released").within("floor"),
    field("stop-talking-ms", Whole, "The longest burst; 0 for no limit").within("floor"),
];

#[rustfmt::skip]
const JOIN: &[Field] = &[
    ON_BEHALF, MEDIA, FLOOR, AUDIO, RTCP, SDP, FORMAT, KEY, LATCH, SERVICE, URGENCY, FEC, REPAIR,
    field("discreet", YesNo, "Listen unseen, with the permission discreet-listening"),
    field("continuous", YesNo, "For plain RTP: one stream across talkers"),
    field("queueing", YesNo, "The client can wait in the floor queue [default: yes]"),
    field("release-13", YesNo, "Send only the floor messages and fields of Release 13"),
    field("ssrc", Whole, "Tells it apart from other legs at the same address"),
    field("priority", Whole, "The requested communication priority"),
];

#[rustfmt::skip]
pub(super) static NOUNS: &[Noun] = &[
    Noun { name: "users", about: "User profiles", columns: "id organisation max_affiliations emergency_group permissions denied", verbs: &[
        verb("list", "GET users", "List the users"),
        verb("show", "GET users/{USER}", "Show a profile").showing(ALL_FIELDS),
        verb("set", "PUT users/{USER}", "Create a user, or change some fields").merging(USER),
        verb("remove", "DELETE users/{USER}", "Remove a user and all that is theirs"),
    ]},
    Noun { name: "credentials", about: "The secrets that clients connect with", columns: "id user created", verbs: &[
        verb("list", "GET users/{USER}/credentials", "List a user's credentials"),
        verb("issue", "POST users/{USER}/credentials", "Make one; its secret is shown only now").showing(ALL_FIELDS),
        verb("revoke", "DELETE users/{USER}/credentials/{CREDENTIAL}", "Revoke one, and end its connections"),
    ]},
    Noun { name: "registrations", about: "The SIP clients that are registered", columns: "user client contact authorised expires", verbs: &[
        verb("list", "GET registrations", "List them"),
        verb("remove", "DELETE users/{USER}/registrations", "End all of a user's, so that their clients must register again"),
    ]},
    Noun { name: "sip-trace", about: "One user's SIP messages, with secrets left out", columns: ALL_FIELDS, verbs: &[
        verb("start", "PUT users/{USER}/sip-trace", "Begin to keep them").with(&[
            field("seconds", Whole, "For how long [default: 600]"),
        ]),
        verb("get", "GET users/{USER}/sip-trace", "Print the latest 500").showing_transcript(),
        verb("stop", "DELETE users/{USER}/sip-trace", "End the trace, and forget it"),
    ]},
    Noun { name: "groups", about: "Group configuration", columns: "id enabled services owner priority max_members", verbs: &[
        verb("list", "GET groups", "List the groups"),
        verb("show", "GET groups/{GROUP}", "Show a group").showing(ALL_FIELDS),
        verb("set", "PUT groups/{GROUP}", "Create a group, or change some fields").merging(GROUP),
        verb("remove", "DELETE groups/{GROUP}", "Remove a group"),
    ]},
    Noun { name: "members", about: "Who belongs to a group", columns: "user priority receive_only participant_type auto_affiliate may_leave", verbs: &[
        verb("list", "GET groups/{GROUP}/members", "List a group's members"),
        verb("show", "GET groups/{GROUP}/members/{USER}", "Show a member").showing(ALL_FIELDS),
        verb("set", "PUT groups/{GROUP}/members/{USER}", "Add a member, or change some fields").merging(MEMBER),
        verb("remove", "DELETE groups/{GROUP}/members/{USER}", "Remove a member"),
    ]},
    Noun { name: "affiliations", about: "Who takes part in a group now", columns: "group user service", verbs: &[
        verb("list", "GET groups/{GROUP}/affiliations", "List who is affiliated to a group"),
        verb("of", "GET users/{USER}/affiliations", "List what a user is affiliated to"),
        verb("show", "GET groups/{GROUP}/affiliations/{USER}", "Show a user's affiliations to one group"),
        verb("add", "PUT groups/{GROUP}/affiliations/{USER}", "Affiliate a user").with(&[SERVICE]),
        verb("remove", "DELETE groups/{GROUP}/affiliations/{USER}", "De-affiliate a user, which ends their legs there").with(&[
            field("service", SERVICE.kind, "The service [default: all]"),
        ]),
        verb("change", "POST users/{USER}/affiliations", "Change several at once, with a result for each").showing(RESULT_COLUMNS).with(&[
            field("affiliate", List, "Groups to affiliate to"),
            field("deaffiliate", List, "Groups to de-affiliate from"),
            field("mode", OneOf(&["mandatory", "negotiated"]), "A negotiated change waits for the user's answer [default: mandatory]"),
            SERVICE,
        ]),
    ]},
    Noun { name: "negotiations", about: "Changes of affiliation that wait for an answer", columns: RESULT_COLUMNS, verbs: &[
        verb("list", "GET negotiations", "List them").showing("id user by change.affiliate change.deaffiliate expires"),
        verb("accept", "POST negotiations/{NEGOTIATION}/answer", "Accept one"),
        verb("reject", "POST negotiations/{NEGOTIATION}/answer", "Reject one").sending(REJECT),
    ]},
    Noun { name: "location", about: "Where users are", columns: "latitude longitude", verbs: &[
        verb("show", "GET users/{USER}/location", "Show the last known location"),
        verb("set", "PUT users/{USER}/location", "Report a location").with(&[LATITUDE.required(), LONGITUDE.required()]),
        verb("remove", "DELETE users/{USER}/location", "Forget it"),
    ]},
    Noun { name: "alert-areas", about: "Areas that users are warned of as they enter", columns: "id area groups", verbs: &[
        verb("list", "GET alert-areas", "List them"),
        verb("show", "GET alert-areas/{AREA}", "Show one; --json gives its corners").showing(ALL_FIELDS),
        verb("set", "PUT alert-areas/{AREA}", "Create one under a name of your choice, or change it").merging(&[
            field("area", Shape, "Its polygons; a new area needs them"),
            field("groups", List, "Whose members it concerns [default: everybody]"),
        ]),
        verb("remove", "DELETE alert-areas/{AREA}", "Remove one"),
    ]},
    Noun { name: "alerts", about: "Emergency alerts", columns: "user group organisation location.latitude location.longitude since acknowledged_by", verbs: &[
        verb("list", "GET alerts", "List them"),
        verb("show", "GET alerts/{USER}", "Show a user's alert").showing(ALL_FIELDS),
        verb("raise", "POST alerts", "Raise one, at the last known location unless another is given").with(&[
            ON_BEHALF,
            field("group", Id, "Who is told [default: the user's emergency group]"),
            LATITUDE.within("location"),
            LONGITUDE.within("location"),
        ]),
        verb("acknowledge", "POST alerts/{USER}/acknowledgements", "Acknowledge a user's alert").with(&[ON_BEHALF]),
        verb("cancel", "DELETE alerts/{USER}", "Cancel a user's alert"),
    ]},
    Noun { name: "conditions", about: "Groups in emergency or imminent peril", columns: "group urgency users", verbs: &[
        verb("list", "GET groups/{GROUP}/conditions", "List a group's conditions"),
        verb("set", "PUT groups/{GROUP}/conditions/{URGENCY}", "Make an emergency or imminent-peril call").with(&[ON_BEHALF]),
        verb("cancel", "DELETE groups/{GROUP}/conditions/{URGENCY}", "Cancel a condition"),
    ]},
    Noun { name: "regroups", about: "Temporary groups made of groups or of users", columns: "id template groups users by", verbs: &[
        verb("list", "GET regroups", "List them"),
        verb("show", "GET regroups/{REGROUP}", "Show one").showing(ALL_FIELDS),
        verb("form", "POST regroups", "Form one").with(&[
            field("id", Id, "Its name, which no group may have").required(),
            field("template", Id, "The preconfigured group whose configuration it uses").required(),
            field("groups", List, "The groups whose calls become one"),
            field("users", List, "Or else: the users who are affiliated to it"),
        ]),
        verb("cancel", "DELETE regroups/{REGROUP}", "Cancel one, which splits its call again"),
    ]},
    Noun { name: "legs", about: "The clients in a call", columns: LEG_COLUMNS, verbs: &[
        verb("list", "GET groups/{GROUP}/legs", "List a group's legs"),
        verb("of", "GET users/{USER}/legs", "List a user's legs, by presentation priority"),
        verb("show", "GET legs/{LEG}", "Show a leg").showing(ALL_FIELDS),
        verb("add", "POST groups/{GROUP}/legs", "Join a UDP client to a group's call").with(JOIN),
        verb("move", "PATCH legs/{LEG}", "Change a leg, or make a new offer").with(&[MEDIA, FLOOR, AUDIO, RTCP, SDP, KEY, URGENCY, LATCH, FEC, REPAIR]),
        verb("remove", "DELETE legs/{LEG}", "End a leg"),
    ]},
    Noun { name: "calls", about: "Live calls", columns: "group private_call service legs talkers urgency worker", verbs: &[
        verb("list", "GET calls", "List them, with who talks"),
    ]},
    Noun { name: "private-calls", about: "Calls between two users", columns: "id caller callee alias floor_control urgency state", verbs: &[
        verb("list", "GET private-calls", "List them"),
        verb("show", "GET private-calls/{CALL}", "Show one").showing(ALL_FIELDS),
        verb("start", "POST private-calls", "Start one").with(&[
            field("caller", Id, "Who calls [default: the user of --as]"),
            field("callee", Id, "The called user"),
            field("alias", Id, "Or else: the called functional alias"),
            field("floor-control", YesNo, "Without it both are heard at once [default: yes]"),
            field("answer", OneOf(&["automatic", "manual"]), "How it is answered [default: automatic]"),
            URGENCY,
        ]),
        verb("accept", "POST private-calls/{CALL}/answer", "Accept one that rings"),
        verb("reject", "POST private-calls/{CALL}/answer", "Reject one that rings").sending(REJECT),
        verb("join", "POST private-calls/{CALL}/legs", "Add a party's UDP leg").with(JOIN).showing(LEG_COLUMNS),
        verb("end", "DELETE private-calls/{CALL}", "End one"),
    ]},
    Noun { name: "messages", about: "Short data", columns: "id from to group text data", verbs: &[
        verb("send", "POST messages", "Send one").with(&[
            field("from", Id, "Who sends it [default: the user of --as]"),
            field("to", Id, "The user that it is for"),
            field("group", Id, "Or else: the group"),
            field("text", Text, "Its text"),
            field("data", Text, "Or else: its octets in base64"),
            field("lifetime-s", Whole, "How many seconds it is kept [default: a day]"),
        ]),
        verb("show", "GET messages/{MESSAGE}", "Show one").showing(ALL_FIELDS),
        verb("waiting", "GET users/{USER}/messages", "List those that a user has not reported on"),
        verb("reports", "GET messages/{MESSAGE}/reports", "List how far one has come with each recipient").showing("user status"),
        verb("report", "PUT messages/{MESSAGE}/reports/{USER}", "Report on one").showing("user status").with(&[
            field("status", OneOf(&["delivered", "read", "undelivered"]), "What the recipient says [default: delivered]"),
        ]),
        verb("withdraw", "DELETE messages/{MESSAGE}", "Forget one, so that it reaches nobody else"),
    ]},
    Noun { name: "aliases", about: "Functional aliases: the names of roles", columns: "id users max_users active", verbs: &[
        verb("list", "GET aliases", "List them"),
        verb("show", "GET aliases/{ALIAS}", "Show one, and who holds it").showing(ALL_FIELDS),
        verb("set", "PUT aliases/{ALIAS}", "Create one, or change some fields").merging(&[
            field("users", List, "All who may activate it"),
            field("max-users", Whole, "How many may hold it at once [default: 1]"),
        ]),
        verb("remove", "DELETE aliases/{ALIAS}", "Remove one"),
        verb("activate", "PUT aliases/{ALIAS}/activations/{USER}", "Activate it for a user").with(&[
            field("take-over", YesNo, "If it has no room, take it from whoever has held it longest"),
        ]),
        verb("deactivate", "DELETE aliases/{ALIAS}/activations/{USER}", "Deactivate it for a user"),
    ]},
    Noun { name: "bearers", about: "Multicast bearers", columns: "tmgi address port mb2u state listeners service_areas", verbs: &[
        verb("list", "GET bearers", "List them"),
        verb("show", "GET bearers/{TMGI}", "Show one").showing(ALL_FIELDS),
        verb("set", "PUT bearers/{TMGI}", "Create one under a TMGI of 12 hex digits, or change some fields").merging(&[
            field("address", Text, "The multicast group"),
            field("port", Whole, "The port of its general purpose subchannel"),
            field("mb2u", Text, "The BM-SC's IP:PORT; without it packets are sent as IP multicast"),
            field("interface", Text, "The interface for IP multicast"),
            field("service-areas", Numbers, "Where it is announced [default: everywhere]"),
            field("min-listeners", Whole, "A call is mapped when this many of its legs hear the bearer"),
            field("dynamic", YesNo, "It is set up over MB2-C"),
            FEC, SERVICE, FORMAT,
        ]),
        verb("protect", "PUT bearers/{TMGI}/keys", "Protect its messages with SRTCP").with(&[
            field("control", TomlFile, "The key for Map and Unmap: `key`, `salt` and `mki` in hex"),
            field("floor", TomlFile, "The key for floor messages"),
        ]),
        verb("unprotect", "DELETE bearers/{TMGI}/keys", "Leave them unprotected"),
        verb("announcement", "GET bearers/{TMGI}/announcement", "Show what a client needs to listen").showing(ALL_FIELDS),
        verb("remove", "DELETE bearers/{TMGI}", "Remove one"),
    ]},
    Noun { name: "mappings", about: "The groups on a bearer", columns: "group media_port floor_port repair_port pinned", verbs: &[
        verb("list", "GET bearers/{TMGI}/groups", "List them"),
        verb("show", "GET bearers/{TMGI}/groups/{GROUP}", "Show one").showing(ALL_FIELDS),
        verb("pin", "PUT bearers/{TMGI}/groups/{GROUP}", "Keep a group on a bearer, however few listen").with(&[
            field("media-port", Whole, "For RTP [default: the first free one]"),
            field("floor-port", Whole, "For floor messages [default: the next]"),
            field("repair-port", Whole, "For FEC repair packets [default: two above the media port]"),
        ]),
        verb("unpin", "DELETE bearers/{TMGI}/groups/{GROUP}", "Leave it to the router again"),
    ]},
    Noun { name: "listeners", about: "Who listens to a bearer", columns: "user status loss", verbs: &[
        verb("list", "GET bearers/{TMGI}/listeners", "List them"),
        verb("show", "GET bearers/{TMGI}/listeners/{USER}", "Show one").showing(ALL_FIELDS),
        verb("report", "PUT bearers/{TMGI}/listeners/{USER}", "Report a listening status").with(&[
            field("status", OneOf(&["listening", "not-listening", "suspending", "not-suspending"]), "What the client reports").required(),
            field("loss", Literal, "The share of packets that it loses, from 0 to 1"),
        ]),
        verb("remove", "DELETE bearers/{TMGI}/listeners/{USER}", "Put a listener back on unicast"),
    ]},
    Noun { name: "coverage", about: "The MBMS service areas that users are in", columns: "service_areas", verbs: &[
        verb("show", "GET users/{USER}/coverage", "Show a user's"),
        verb("set", "PUT users/{USER}/coverage", "Report them").with(&[field("service-areas", Numbers, "Those of the user's cell").required()]),
    ]},
    Noun { name: "stats", about: "Show packet counts, drops and delays", columns: ALL_FIELDS, verbs: &[verb("", "GET stats", "")] },
    Noun { name: "system", about: "Show what a client needs to connect", columns: "domain quic", verbs: &[verb("", "GET system", "")] },
];
