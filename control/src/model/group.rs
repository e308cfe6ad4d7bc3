//! Group configuration (annex A.4) and members.

use std::fmt;
use std::net::IpAddr;

use mcx_dataplane::Hears;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    Area, CallType, FloorRules, Format, Formats, MAX_LIST_LEN, check_len, check_text, default_true,
    documents, is_default, is_true,
};
use crate::ids::{GroupId, UserId, qualify};
use crate::refusal::{Result, require};

/// A mission critical service.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    ToSchema,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
#[schema(as = Service)]
pub enum Service {
    /// MCPTT.
    #[default]
    Ptt,
    /// MCVideo.
    Video,
    /// MCData.
    Data,
}

impl Service {
    pub(crate) const ALL: [Self; 3] = [Self::Ptt, Self::Video, Self::Data];
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A set of services.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(from = "Vec<Service>", into = "Vec<Service>")]
#[schema(as = Services, value_type = Vec<Service>)]
pub struct Services(u8);

impl Services {
    /// Whether `service` is in the set.
    pub fn contains(self, service: Service) -> bool {
        self.0 & 1 << service as u8 != 0
    }

    /// The services in the set.
    pub fn iter(self) -> impl Iterator<Item = Service> {
        Service::ALL.into_iter().filter(move |service| self.contains(*service))
    }

    pub(crate) fn with(self, service: Service, present: bool) -> Self {
        Self(self.0 & !(1 << service as u8) | u8::from(present) << service as u8)
    }

    pub(crate) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0 == 0
    }
}

impl From<Vec<Service>> for Services {
    fn from(services: Vec<Service>) -> Self {
        services.into_iter().fold(Self(0), |set, service| set.with(service, true))
    }
}

impl From<Services> for Vec<Service> {
    fn from(services: Services) -> Self {
        services.iter().collect()
    }
}

/// Who may see a list, besides the administrator and the users who may manage the group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
#[schema(as = Audience)]
pub enum Audience {
    /// No one else.
    Managers,
    /// The group's members.
    #[default]
    Members,
    /// Every user.
    Everyone,
}

documents! {
    /// A group's configuration.
    #[serde(default, deny_unknown_fields)]
    #[schema(as = Group)]
    pub struct Group {
        /// The group's ID. Filled in by the router.
        pub id: Option<GroupId>,
        /// Another name for the group, such as a contact URI.
        pub alias: Option<String>,
        /// The organisation that owns the group. Only that organisation's users may manage it.
        pub owner: Option<String>,
        /// All the members. Left out in lists of groups, and for those who may not list the
        /// members.
        pub members: Option<Vec<Member>>,
        /// The services that the group offers.
        pub services: Services,
        /// Whether the group is in use. A disabled group has no affiliations and no calls.
        pub enabled: bool,
        /// Nc6: the most members that the group may have.
        pub max_members: Option<u32>,
        /// The services for which all members are affiliated without asking.
        pub auto_affiliate: Services,
        /// Affiliation is allowed only within this area.
        pub affiliation_area: Option<Area>,
        /// Affiliation ends outside this area.
        pub deaffiliation_area: Option<Area>,
        /// Who may list the members.
        pub list_members: Audience,
        /// Who may list the affiliated users.
        pub list_affiliated: Audience,
        /// If present, the group is a broadcast group.
        pub broadcast: Option<Broadcast>,
        /// The type of call that SIP clients may make to the group. If absent, whichever the caller
        /// asks for.
        pub call_type: Option<CallType>,
        /// The communication priority of the group's calls.
        pub priority: u8,
        /// Whether the group's legs may displace legs of lower priority when the router is full.
        pub may_preempt: bool,
        /// Whether the group's legs may be displaced. Legs in an emergency never are.
        pub preemptible: bool,
        /// Whether the group's calls are recorded.
        pub record: bool,
        /// The rules of the group's floor.
        pub floor: FloorRules,
        /// The format of the group's speech. If absent, a leg in the call that has a format
        /// decides.
        pub audio_format: Option<Format>,
        /// The format of the group's video. If absent, a leg in the call that has a format decides.
        pub video_format: Option<Format>,
        /// Off-network settings, which are stored for clients. The router does not act on them.
        pub off_network: Option<OffNetwork>,
    }

    /// A user's membership of a group.
    #[serde(deny_unknown_fields)]
    #[schema(as = Member)]
    pub struct Member {
        /// The user. This is needed in a group's `members`; elsewhere the path names the user.
        pub user: Option<UserId>,
        /// The member's highest floor priority, from 0 to 255.
        #[serde(default)]
        pub priority: u8,
        /// Whether the member may only listen, and never talk.
        #[serde(default)]
        pub receive_only: bool,
        /// The member's role, such as `dispatcher`. The router's settings may give a role a
        /// communication priority.
        pub participant_type: Option<Box<str>>,
        /// The services for which this member is affiliated without asking.
        #[serde(default, skip_serializing_if = "Services::is_empty")]
        pub auto_affiliate: Services,
        /// Whether the member may de-affiliate themselves.
        #[serde(default = "default_true")]
        pub may_leave: bool,
        /// Whether the member may talk at the same time as others, where several may talk.
        #[serde(default = "default_true", skip_serializing_if = "is_true")]
        pub multi_talker: bool,
        /// Whom the member hears during a dual floor: `both`, `overriding` or `overridden`.
        #[serde(default, skip_serializing_if = "is_default")]
        #[schema(value_type = String)]
        pub hears: Hears,
    }

    /// The settings of a broadcast group. While a member who may talk has a leg in the group, its
    /// subordinate groups listen to that call.
    #[derive(Default)]
    #[serde(default, deny_unknown_fields)]
    #[schema(as = Broadcast)]
    pub struct Broadcast {
        /// The groups below this one, which may be broadcast groups of a lower level.
        pub subordinates: Vec<GroupId>,
        /// The level within the group hierarchy. Of two broadcasts, the higher is heard.
        pub level: u8,
        /// The level within the user hierarchy, which decides between equal group levels.
        pub user_level: u8,
    }

    /// A group's settings for off-network use (table A.4-3).
    #[derive(Default)]
    #[serde(default, deny_unknown_fields)]
    #[schema(as = OffNetwork)]
    pub struct OffNetwork {
        /// The ProSe layer-2 group ID.
        pub prose_group_id: Option<String>,
        /// The ProSe group IP multicast address.
        #[schema(value_type = Option<String>)]
        pub multicast_address: Option<IpAddr>,
        /// The associated relay service code.
        pub relay_service_code: Option<String>,
    }
}

qualify! {
    Group { members, broadcast }
    Member { user }
    Broadcast { subordinates }
}

impl Default for Group {
    fn default() -> Self {
        Self {
            id: None,
            alias: None,
            owner: None,
            members: None,
            services: vec![Service::Ptt].into(),
            enabled: true,
            max_members: None,
            auto_affiliate: Services::default(),
            affiliation_area: None,
            deaffiliation_area: None,
            list_members: Audience::Members,
            list_affiliated: Audience::Members,
            broadcast: None,
            call_type: None,
            priority: 0,
            may_preempt: false,
            preemptible: true,
            record: false,
            floor: FloorRules::default(),
            audio_format: None,
            video_format: None,
            off_network: None,
        }
    }
}

impl Default for Member {
    fn default() -> Self {
        Self {
            user: None,
            priority: 0,
            receive_only: false,
            participant_type: None,
            auto_affiliate: Services::default(),
            may_leave: true,
            multi_talker: true,
            hears: Hears::Both,
        }
    }
}

impl Group {
    pub(crate) fn subordinates(&self) -> &[GroupId] {
        self.broadcast.as_ref().map_or(&[], |broadcast| &broadcast.subordinates)
    }

    /// The area that a member must enter for automatic affiliation to be tried.
    pub(crate) fn entry_area(&self) -> Option<&Area> {
        self.affiliation_area.as_ref().or(self.deaffiliation_area.as_ref())
    }

    /// The configuration alone. Unlike a clone, this does not copy the members.
    pub(crate) fn without_members(&self) -> Self {
        Self {
            id: None,
            members: None,
            alias: self.alias.clone(),
            owner: self.owner.clone(),
            affiliation_area: self.affiliation_area.clone(),
            deaffiliation_area: self.deaffiliation_area.clone(),
            broadcast: self.broadcast.clone(),
            floor: self.floor.clone(),
            audio_format: self.audio_format.clone(),
            video_format: self.video_format.clone(),
            off_network: self.off_network.clone(),
            ..*self
        }
    }

    /// The configuration in a form that is quick to serialise, but only to JSON.
    pub(crate) fn for_json(&self) -> Self {
        Self {
            affiliation_area: self.affiliation_area.as_ref().map(Area::for_json),
            deaffiliation_area: self.deaffiliation_area.as_ref().map(Area::for_json),
            ..self.clone()
        }
    }

    /// A measure of the work of comparing or storing the configuration, as a number of list items.
    pub(crate) fn weight(&self) -> usize {
        let areas = self.affiliation_area.iter().chain(&self.deaffiliation_area);
        self.subordinates().len() + areas.map(Area::weight).sum::<usize>()
    }

    pub(crate) fn check_lists(&self) -> Result {
        check_len("subordinates", self.subordinates().len(), MAX_LIST_LEN)
    }

    pub(crate) fn check(&self) -> Result {
        require!(!self.services.is_empty(), Invalid, "`services` needs at least one service");
        check_text("alias", self.alias.as_deref())?;
        check_text("owner", self.owner.as_deref())?;
        if let Some(off) = &self.off_network {
            check_text("prose_group_id", off.prose_group_id.as_deref())?;
            check_text("relay_service_code", off.relay_service_code.as_deref())?;
        }
        self.audio_format.iter().chain(&self.video_format).try_for_each(Format::check)?;
        self.floor.check()
    }

    /// The formats of the service's main stream, and of the audio that goes with video.
    pub(crate) fn formats(&self, service: Service) -> Formats {
        match service {
            Service::Video => {
                Formats { main: self.video_format.clone(), audio: self.audio_format.clone() }
            }
            _ => Formats { main: self.audio_format.clone(), audio: None },
        }
    }
}

impl Member {
    pub(crate) fn check(&self) -> Result {
        check_text("participant_type", self.participant_type.as_deref())
    }
}
