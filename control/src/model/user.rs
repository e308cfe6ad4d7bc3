//! Users: their profiles, credentials and functional aliases.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{MAX_LIST_LEN, MAX_SHORT_LIST_LEN, check_len, check_text, documents, is_default};
use crate::ids::{
    AliasId, CredentialId, Domain, GroupId, IdScope, Qualify, Timestamp, UserId, qualify,
};
use crate::refusal::{Result, refusal};

/// Something that a user may be allowed to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
#[schema(as = Permission)]
pub enum Permission {
    /// Affiliate to their own groups. Everybody has this permission and the next seven, unless
    /// `denied` lists them.
    Affiliate,
    /// De-affiliate from their own groups.
    Deaffiliate,
    /// Send an emergency alert.
    Alert,
    /// Make an emergency call.
    EmergencyCall,
    /// Make an imminent peril call.
    ImminentPerilCall,
    /// Make a private call.
    PrivateCall,
    /// Make a private call to a functional alias.
    CallAlias,
    /// Send short data messages.
    SendData,
    /// Form and cancel regroups.
    Regroup,
    /// Change other users' affiliations.
    ChangeAffiliation,
    /// Create, change and remove groups.
    ManageGroups,
    /// Cancel other users' alerts and calls of emergency or imminent peril.
    CancelEmergency,
    /// Take a functional alias from another user.
    TakeOverAlias,
    /// Listen to any call, unseen by those in it.
    DiscreetListening,
}

documents! {
    /// A user profile.
    #[derive(Default)]
    #[serde(default, deny_unknown_fields)]
    #[schema(as = User)]
    pub struct User {
        /// The user's ID. Filled in by the router.
        pub id: Option<UserId>,
        /// The user's mission critical organisation, which their alerts name.
        pub organisation: Option<String>,
        /// N2: the most groups that the user may be affiliated to, for each service. If absent,
        /// there is no limit.
        pub max_affiliations: Option<u32>,
        /// The group that an alert goes to if it names none.
        pub emergency_group: Option<GroupId>,
        /// The permissions that the user has beyond those that everybody has.
        pub permissions: Vec<Permission>,
        /// The permissions that the user lacks, even if `permissions` lists them.
        pub denied: Vec<Permission>,
        /// Whether listeners may see where the user is while they talk.
        pub share_location: bool,
        /// The highest communication priority that this user may request.
        pub max_priority: u8,
        /// Whether private calls ring even if the caller asks for an automatic answer.
        pub manual_answer: bool,
        /// How simultaneous calls are ranked.
        pub presentation: Presentation,
        /// The partner systems to which this user may migrate.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        pub migration: Vec<Domain>,
        /// Whether every call in which the user has a leg is recorded.
        #[serde(skip_serializing_if = "is_default")]
        pub record: bool,
        /// The SIP URI under which the user's clients register, if that is not the user's ID. No
        /// two users may name the same one.
        pub sip_identity: Option<String>,
    }

    /// Presentation priority (annex C). A user's calls are ranked by urgency, then by these
    /// priorities, then by communication priority.
    #[derive(Default)]
    #[serde(default, deny_unknown_fields)]
    #[schema(as = Presentation)]
    pub struct Presentation {
        /// Whether the user gets only the media of the top call among those in which somebody
        /// talks.
        pub top_only: bool,
        /// The priority of private calls.
        pub private: u8,
        /// The priority of each group. 0 if absent.
        #[schema(value_type = BTreeMap<String, u8>)]
        pub groups: BTreeMap<GroupId, u8>,
    }

    /// A secret that lets a user's client connect. Only its digest is kept.
    #[schema(as = Credential)]
    pub struct Credential {
        /// The ID by which the credential is revoked.
        pub id: CredentialId,
        /// The user whom the credential belongs to.
        pub user: UserId,
        /// When the credential was created.
        pub created: Timestamp,
    }

    /// A functional alias.
    #[derive(Default)]
    #[serde(default, deny_unknown_fields)]
    #[schema(as = Alias)]
    pub struct Alias {
        /// The alias's ID. Filled in by the router.
        pub id: Option<AliasId>,
        /// The users who may activate the alias.
        pub users: Vec<UserId>,
        /// How many users may hold the alias at once. If absent, 1.
        pub max_users: Option<u32>,
        /// The users who hold the alias, the latest first. Filled in by the router.
        pub active: Option<Vec<UserId>>,
    }

    /// How a functional alias is activated.
    #[derive(Default)]
    #[serde(default, deny_unknown_fields)]
    #[schema(as = Activation)]
    pub struct Activation {
        /// Whether to take the alias from the user who has held it longest, if it has no room.
        pub take_over: bool,
    }
}

qualify! {
    Presentation { groups }
    Alias { users }
    Activation {}
}

impl Qualify for User {
    fn qualify(&mut self, scope: &dyn IdScope) {
        self.emergency_group.qualify(scope);
        self.presentation.qualify(scope);
        if let Some(mut identity) = self.identity() {
            identity.qualify(scope);
            self.sip_identity = Some(identity.to_string());
        }
    }

    fn collect_ids(&self, names: &mut Vec<String>) {
        self.emergency_group.collect_ids(names);
    }
}

impl User {
    /// The SIP identity that the profile names. It has the form of a user's ID.
    pub(crate) fn identity(&self) -> Option<UserId> {
        self.sip_identity.as_ref()?.parse().ok()
    }

    pub(crate) fn may(&self, permission: Permission) -> bool {
        // Everybody has the permissions up to `SendData`.
        let granted = permission <= Permission::SendData || self.permissions.contains(&permission);
        granted && !self.denied.contains(&permission)
    }

    pub(crate) fn check(&self) -> Result {
        check_len("permissions", self.permissions.len(), MAX_SHORT_LIST_LEN)?;
        check_len("denied", self.denied.len(), MAX_SHORT_LIST_LEN)?;
        check_len("migration", self.migration.len(), MAX_SHORT_LIST_LEN)?;
        check_len("presentation.groups", self.presentation.groups.len(), MAX_LIST_LEN)?;
        if let Some(Err(why)) = self.sip_identity.as_deref().map(str::parse::<UserId>) {
            return Err(refusal!(Invalid, "`sip_identity` is not valid: {why}"));
        }
        check_text("organisation", self.organisation.as_deref())
    }
}

/// The SHA-256 of a credential's secret.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Digest(pub [u8; 32]);

impl Qualify for Digest {}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Digest(..)")
    }
}

impl fmt::Display for Permission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
