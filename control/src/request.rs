//! Every request, who may make it, and the procedure that carries it out.

use mcx_dataplane::srtcp::Fingerprint;
use mcx_dataplane::{LegId, Urgency};
use serde::Serialize;

use crate::audit::AuditDraft;
use crate::config::Config;
use crate::event::{Cause, Event};
use crate::ids::{
    AliasId, AreaId, CallSerial, CredentialId, Domain, GroupId, MessageId, NegotiationId,
    PrivateCallId, Qualify, SessionId, Ticket, Tmgi, UserId,
};
use crate::model::trunk::TrunkMessage;
use crate::model::{
    Activation, Affiliation, AffiliationChange, Alert, AlertArea, AlertRequest, Alias,
    Announcement, Bearer, BearerKeys, CallView, ChangeReport, Condition, Coverage, Credential,
    Decision, Diagnosis, Dial, Dialled, Digest, Fleet, FleetOptions, FleetReport, Grant, Group,
    Inquiry, Join, LegChange, LegView, Listener, LocalSettings, Mapping, Member, Message,
    Migration, MigrationRequest, Negotiation, OnBehalfOf, Page, Paging, Partner, Pin, Position,
    PrivateCall, PrivateCallSetup, Receipt, Registration, RegistrationView, Regroup, Roster,
    Service, ServiceChoice, SipPassword, SipState, Subscription, User,
};
use crate::refusal::Result;
use crate::transaction::{Access, Transaction};

/// Declares [`Request`] and `Transaction::execute` from one table. Each line names a variant and
/// the procedure that it calls, under the [`Access`] that it needs. Whether a request is audited is
/// decided in `audit.rs`.
macro_rules! requests {
    ($($access:ident {$(
        $(#[$doc:meta])*
        $name:ident => $procedure:ident($($field:ident: $type:ty),*),
    )*})*) => {
        /// Something that control is asked to do. IDs may be in their short forms.
        #[derive(Clone, Debug)]
        #[non_exhaustive]
        pub enum Request {
            $($($(#[$doc])* $name($($type),*),)*)*
        }

        impl Request {
            /// Completes the short IDs in the request. Control does this too, but a large request
            /// holds it up for less time if its caller has done so.
            pub fn qualify(&mut self, domain: &Domain) {
                self.qualify_in(domain);
            }

            fn qualify_in(&mut self, scope: &dyn crate::ids::IdScope) {
                match self {
                    $($(Self::$name($($field),*) => { $($field.qualify(scope);)* })*)*
                }
            }
        }

        impl Transaction<'_> {
            /// Completes the request's IDs, checks the actor's access, and runs the procedure.
            pub(crate) fn execute(&mut self, request: &mut Request) -> Result<Reply> {
                self.audit = AuditDraft::new(request);
                request.qualify_in(&*self);
                match request {
                    $($(Request::$name($($field),*) => {
                        if let Some(_draft) = &mut self.audit {
                            $($field.collect_ids(&mut _draft.subjects);)*
                        }
                        self.require_access(Access::$access)?;
                        self.$procedure($(&*$field),*).map(Reply::from)
                    })*)*
                }
            }
        }
    };
}

requests! {
    Router {
        /// Derives the routes from the loaded records. Only [`Self::ReserveIndexes`] may come
        /// before it.
        Start => start(),
        /// Reserves more SRTCP indexes for one key, or with `None` for all keys, as must be done
        /// at start-up.
        ReserveIndexes => reserve_indexes(key: Option<Fingerprint>),
        /// Makes it safe to send with a key whose latest reservation has not been stored yet. See
        /// [`Effects::reserved_keys`](crate::Effects::reserved_keys).
        SkipIndexes => skip_indexes(key: Fingerprint),
        /// Acts on the deadlines that have passed.
        Tick => tick(),
        /// Handles an event from a data-plane worker.
        Observe => observe(event: mcx_dataplane::Event),
        /// Admits a client that has shown the secret with this digest.
        Connect => connect(session: SessionId, digest: Digest),
        /// Forgets a client, and ends its legs.
        Disconnect => disconnect(session: SessionId),
        /// Records that the BM-SC has activated a dynamic bearer, or with `None` that it is down.
        GrantBearer => grant_bearer(tmgi: Tmgi, grant: Option<Grant>),
        /// Applies the limits, the role priorities and the answer timeout of new settings.
        Reconfigure => reconfigure(config: Config),
        /// Records that a partner has shown its certificate on a new connection.
        TrunkConnected => trunk_connected(partner: Domain),
        /// Records that there is no connection to a partner, and why.
        TrunkLost => trunk_lost(partner: Domain, reason: String),
        /// Handles a message from a partner.
        Receive => receive(partner: Domain, message: TrunkMessage),

        /// Adds or refreshes a SIP client's registration.
        Register => register(registration: Registration),
        /// Adds or refreshes a SIP client's subscription.
        PutSubscription => put_subscription(subscription: Subscription),
        /// Ends one of a user's subscriptions, if it exists.
        RemoveSubscription => remove_subscription(user: UserId, id: String),
        /// Returns what the SIP server needs after a restart.
        GetSipState => get_sip_state(),
        /// Ends an invitation that the client has refused or has not answered, if it exists.
        DeclineInvitation => decline_invitation(id: LegId, cause: Cause),
        /// Replaces the server's own state of a leg's dialog, if it exists.
        UpdateDialog => update_dialog(id: LegId, data: String),
        /// Ends a leg whose client has hung up or is lost, if it exists.
        EndDialog => end_dialog(id: LegId, cause: Cause),
    }
    Administrator {
        /// Refuses new legs unless they are urgent, or with `false` accepts them again.
        Drain => drain(on: bool),
        /// Adds or changes a partner system.
        PutPartner => put_partner(domain: Domain, partner: Partner),
        /// Removes a partner system, with everything that was imported from it.
        RemovePartner => remove_partner(domain: Domain),
        /// Returns a partner system, and whether its trunk is up.
        GetPartner => get_partner(domain: Domain),
        /// Lists the partner systems.
        ListPartners => list_partners(paging: Paging),
        /// Starts to serve the visitor who has shown the secret with this digest.
        Arrive => admit_visitor(digest: Digest),
        /// Lists the users who are away or visiting.
        ListMigrations => list_migrations(paging: Paging),

        /// Creates or replaces a multicast bearer.
        PutBearer => put_bearer(tmgi: Tmgi, bearer: Bearer),
        /// Removes a bearer. Its listeners go back to unicast.
        RemoveBearer => remove_bearer(tmgi: Tmgi),
        /// Returns a bearer.
        GetBearer => get_bearer(tmgi: Tmgi),
        /// Lists the bearers.
        ListBearers => list_bearers(paging: Paging),
        /// Protects a bearer's control and floor messages.
        PutBearerKeys => put_bearer_keys(tmgi: Tmgi, keys: BearerKeys),
        /// Removes a bearer's keys, which leaves its messages unprotected.
        RemoveBearerKeys => remove_bearer_keys(tmgi: Tmgi),
        /// Keeps a group on a bearer, however few listen.
        PinGroup => pin_group(tmgi: Tmgi, group: GroupId, pin: Pin),
        /// Removes a pin, so that the router decides again whether the bearer carries the group.
        UnpinGroup => unpin_group(tmgi: Tmgi, group: GroupId),
        /// Returns a group's ports on a bearer.
        GetMapping => get_mapping(tmgi: Tmgi, group: GroupId),
        /// Lists the groups on a bearer.
        ListMappings => list_mappings(tmgi: Tmgi),
        /// Lists who listens to a bearer.
        ListListeners => list_listeners(tmgi: Tmgi, paging: Paging),

        /// Creates or replaces a user.
        PutUser => put_user(id: UserId, user: User),
        /// Removes a user, with everything that belongs to them.
        RemoveUser => remove_user(id: UserId),
        /// Lists the users.
        ListUsers => list_users(paging: Paging),
        /// Lets a client connect with the secret that has this digest.
        AddCredential => add_credential(user: UserId, digest: Digest),
        /// Ends the registration of one of a user's SIP clients, if it exists.
        Unregister => unregister(user: UserId, client: String),
        /// Lists the registrations of SIP clients.
        ListRegistrations => list_registrations(paging: Paging),
        /// Creates or replaces an emergency alert area.
        PutAlertArea => put_alert_area(id: AreaId, area: AlertArea),
        /// Removes an emergency alert area.
        RemoveAlertArea => remove_alert_area(id: AreaId),
        /// Creates or replaces a functional alias.
        PutAlias => put_alias(id: AliasId, alias: Alias),
        /// Removes a functional alias.
        RemoveAlias => remove_alias(id: AliasId),
        /// Lists the live calls.
        ListCalls => list_calls(paging: Paging),
        /// Makes the directory agree with a fleet. Either every change is made or none is.
        ApplyFleet => apply_fleet(fleet: Fleet, options: FleetOptions),
        /// Returns the whole directory.
        ExportFleet => export_fleet(),
        /// Finds out why a user cannot hear a group.
        Diagnose => diagnose(user: UserId, group: GroupId, inquiry: Inquiry),
    }
    Anybody {
        /// Runs a request again whose reply was [`Reply::Waiting`], once its ticket is ready.
        Resume => resume(ticket: Ticket, request: Box<Request>),
        /// Lets a user migrate with the secret that has this digest.
        OfferMigration => offer_migration(user: UserId, wanted: MigrationRequest, digest: Digest),
        /// Returns a user's migration.
        GetMigration => get_migration(user: UserId),
        /// Ends a user's migration, so that their home system serves them again.
        EndMigration => end_migration(user: UserId),
        /// Applies our own settings to a partner's group.
        PutLocalSettings => put_local_settings(group: GroupId, settings: LocalSettings),
        /// Returns our own settings for a partner's group.
        GetLocalSettings => get_local_settings(group: GroupId),
        /// Removes our own settings for a partner's group.
        RemoveLocalSettings => remove_local_settings(group: GroupId),

        /// Returns a user's profile.
        GetUser => get_user(id: UserId),
        /// Lists a user's credentials.
        ListCredentials => list_credentials(user: UserId, paging: Paging),
        /// Revokes a credential, and ends the connections that were made with it.
        RevokeCredential => revoke_credential(user: UserId, id: CredentialId),
        /// Sets a user's SIP password. A change ends their registrations and subscriptions.
        SetSipPassword => set_sip_password(user: UserId, password: SipPassword),
        /// Removes a user's SIP password, and ends their registrations and subscriptions.
        RemoveSipPassword => remove_sip_password(user: UserId),
        /// Ends all of a user's SIP registrations and subscriptions.
        RemoveRegistrations => remove_registrations(user: UserId),
        /// Returns the events that a client or an operator needs on connecting.
        CatchUp => catch_up(),

        /// Creates or replaces a group, with all its members.
        PutGroup => put_group(id: GroupId, group: Group),
        /// Removes a group.
        RemoveGroup => remove_group(id: GroupId),
        /// Returns a group.
        GetGroup => get_group(id: GroupId),
        /// Lists the groups that the actor may see.
        ListGroups => list_groups(paging: Paging),
        /// Adds a member to a group, or changes one.
        PutMember => put_member(group: GroupId, user: UserId, member: Member),
        /// Removes a member from a group.
        RemoveMember => remove_member(group: GroupId, user: UserId),
        /// Returns one member of a group.
        GetMember => get_member(group: GroupId, user: UserId),
        /// Lists a group's members.
        ListMembers => list_members(group: GroupId, paging: Paging),

        /// Affiliates a user to a group.
        Affiliate => affiliate(group: GroupId, user: UserId, service: ServiceChoice),
        /// De-affiliates a user from a group, which ends their legs there.
        Deaffiliate => deaffiliate(group: GroupId, user: UserId, service: ServiceChoice),
        /// Returns one user's affiliations to one group.
        GetAffiliation => get_affiliation(group: GroupId, user: UserId),
        /// Changes a list of affiliations, with a result for each.
        ChangeAffiliations => change_affiliations(user: UserId, change: AffiliationChange),
        /// Makes a list the whole of a user's affiliations for one service, apart from those that
        /// the user did not choose.
        SetAffiliations => set_affiliations(user: UserId, service: Service, groups: Vec<GroupId>),
        /// Lists who is affiliated to a group.
        ListAffiliates => list_affiliates(group: GroupId, paging: Paging),
        /// Lists what a user is affiliated to.
        ListAffiliations => list_affiliations(user: UserId, paging: Paging),
        /// Accepts or rejects a negotiated change.
        AnswerNegotiation => answer_negotiation(id: NegotiationId, answer: Decision),
        /// Lists the negotiated changes that wait for an answer.
        ListNegotiations => list_negotiations(paging: Paging),

        /// Reports where a user is.
        PutLocation => put_location(user: UserId, at: Position),
        /// Returns a user's last known location.
        GetLocation => get_location(user: UserId),
        /// Forgets a user's location.
        RemoveLocation => remove_location(user: UserId),
        /// Returns an emergency alert area.
        GetAlertArea => get_alert_area(id: AreaId),
        /// Lists the emergency alert areas.
        ListAlertAreas => list_alert_areas(paging: Paging),

        /// Raises an emergency alert, or brings it up to date.
        RaiseAlert => raise_alert(request: AlertRequest),
        /// Acknowledges a user's alert.
        AcknowledgeAlert => acknowledge_alert(user: UserId, by: OnBehalfOf),
        /// Cancels a user's alert.
        CancelAlert => cancel_alert(user: UserId),
        /// Returns a user's alert.
        GetAlert => get_alert(user: UserId),
        /// Lists the alerts that the actor may see.
        ListAlerts => list_alerts(paging: Paging),
        /// Puts a group into the emergency or the imminent peril condition.
        SetCondition => set_condition(group: GroupId, urgency: Urgency, by: OnBehalfOf),
        /// Cancels a group's emergency or imminent peril condition.
        CancelCondition => cancel_condition(group: GroupId, urgency: Urgency),
        /// Lists a group's conditions.
        ListConditions => list_conditions(group: GroupId),

        /// Forms a regroup.
        FormRegroup => form_regroup(regroup: Regroup),
        /// Cancels a regroup.
        CancelRegroup => cancel_regroup(id: GroupId),
        /// Returns a regroup.
        GetRegroup => get_regroup(id: GroupId),
        /// Lists the regroups that the actor may see.
        ListRegroups => list_regroups(paging: Paging),

        /// Adds a leg to a group's call.
        JoinGroup => join_group(group: GroupId, join: Join),
        /// Changes a leg's addresses, FEC or key, or takes a new offer.
        ChangeLeg => change_leg(id: LegId, change: LegChange),
        /// Ends a leg.
        RemoveLeg => remove_leg(id: LegId),
        /// Returns a leg.
        GetLeg => get_leg(id: LegId),
        /// Lists the legs that joined a group.
        ListGroupLegs => list_group_legs(group: GroupId, paging: Paging),
        /// Lists a user's legs, by presentation priority.
        ListUserLegs => list_user_legs(user: UserId),

        /// Starts or joins a call from a SIP client.
        Dial => dial(dial: Dial),
        /// Makes the leg of an invitation. The `sdp` of `join` is the client's answer, and `data`
        /// is the server's own state of the dialog.
        AnswerInvitation => answer_invitation(id: LegId, join: Join, data: String),
        /// Returns who is in a group call.
        GetRoster => get_roster(call: CallSerial),

        /// Reports whether a user receives a bearer, or that the bearer is suspended.
        ReportListening => report_listening(tmgi: Tmgi, user: UserId, report: Listener),
        /// Returns what a user last reported about a bearer.
        GetListener => get_listener(tmgi: Tmgi, user: UserId),
        /// Puts a user back on unicast.
        RemoveListener => remove_listener(tmgi: Tmgi, user: UserId),
        /// Returns a bearer's announcement.
        GetAnnouncement => get_announcement(tmgi: Tmgi),
        /// Reports which service areas a user is in.
        PutCoverage => put_coverage(user: UserId, coverage: Coverage),
        /// Returns the service areas that a user is in.
        GetCoverage => get_coverage(user: UserId),

        /// Starts a private call.
        StartPrivateCall => start_private_call(setup: PrivateCallSetup),
        /// Accepts or rejects a private call that is ringing.
        AnswerPrivateCall => answer_private_call(id: PrivateCallId, answer: Decision),
        /// Adds a party's leg to a private call.
        JoinPrivateCall => join_private_call(id: PrivateCallId, join: Join),
        /// Ends a private call.
        EndPrivateCall => hang_up(id: PrivateCallId),
        /// Returns a private call.
        GetPrivateCall => get_private_call(id: PrivateCallId),
        /// Lists the private calls that the actor may see.
        ListPrivateCalls => list_private_calls(paging: Paging),

        /// Sends a short data message.
        SendMessage => send_message(message: Message),
        /// Returns a message.
        GetMessage => get_message(id: MessageId),
        /// Deletes a message, so that it reaches nobody else.
        WithdrawMessage => withdraw_message(id: MessageId),
        /// Reports that a message was delivered or read.
        ReportOnMessage => report_on_message(id: MessageId, user: UserId, receipt: Receipt),
        /// Lists a message's status for each recipient.
        ListReceipts => list_receipts(id: MessageId, paging: Paging),
        /// Lists the messages that a user has not reported on.
        ListPendingMessages => list_pending_messages(user: UserId, paging: Paging),

        /// Activates a functional alias for a user, or takes it over.
        ActivateAlias => activate_alias(id: AliasId, user: UserId, how: Activation),
        /// Deactivates a functional alias for a user.
        DeactivateAlias => deactivate_alias(id: AliasId, user: UserId),
        /// Returns a functional alias, and who holds it.
        GetAlias => get_alias(id: AliasId),
        /// Lists the functional aliases.
        ListAliases => list_aliases(paging: Paging),
    }
}

/// Declares [`Reply`], with a conversion from each type that a procedure may return.
macro_rules! replies {
    ($($name:ident($type:ty),)*) => {
        /// The reply to a request. In JSON it is written as the value that it holds, with no tag.
        #[derive(Clone, Debug, PartialEq, Serialize)]
        #[serde(untagged)]
        #[non_exhaustive]
        pub enum Reply {
            $(#[doc = concat!("A `", stringify!($type), "`.")] $name(Box<$type>),)*
        }

        $(impl From<$type> for Reply {
            fn from(value: $type) -> Self {
                Self::$name(Box::new(value))
            }
        })*
    };
}

impl Qualify for Request {}

/// The request has done nothing yet, and is to be resumed when partners have answered.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Waiting;

replies! {
    Done(()),
    Waiting(Waiting),
    Partner(Partner),
    Partners(Page<Partner>),
    LocalSettings(LocalSettings),
    Migration(Migration),
    Migrations(Page<Migration>),
    Connected(UserId),
    Events(Vec<Event>),
    User(User),
    Users(Page<User>),
    Credential(Credential),
    Credentials(Page<Credential>),
    Group(Group),
    Groups(Page<Group>),
    Member(Member),
    Members(Page<Member>),
    Affiliation(Affiliation),
    Affiliations(Page<Affiliation>),
    ChangeReport(ChangeReport),
    Negotiations(Page<Negotiation>),
    Position(Position),
    AlertArea(AlertArea),
    AlertAreas(Page<AlertArea>),
    Alert(Alert),
    Alerts(Page<Alert>),
    Condition(Condition),
    Conditions(Page<Condition>),
    Regroup(Regroup),
    Regroups(Page<Regroup>),
    Leg(LegView),
    Legs(Page<LegView>),
    Calls(Page<CallView>),
    PrivateCall(PrivateCall),
    PrivateCalls(Page<PrivateCall>),
    Alias(Alias),
    Aliases(Page<Alias>),
    Bearer(Bearer),
    Bearers(Page<Bearer>),
    Mapping(Mapping),
    Mappings(Page<Mapping>),
    Listener(Listener),
    Listeners(Page<Listener>),
    Announcement(Announcement),
    Coverage(Coverage),
    Message(Message),
    Messages(Page<Message>),
    Receipt(Receipt),
    Receipts(Page<Receipt>),
    Fleet(Fleet),
    FleetReport(FleetReport),
    Diagnosis(Diagnosis),
    Registrations(Page<RegistrationView>),
    SipState(SipState),
    Dialled(Dialled),
    Roster(Roster),
}

impl Reply {
    /// If this reply is a leg whose implicit floor request is among those `granted`, replaces its
    /// SDP answer with the one that reports the grant.
    pub fn note_grants(&mut self, granted: &[LegId]) {
        let view = match self {
            Self::Leg(view) => &mut **view,
            Self::Dialled(dialled) => &mut dialled.leg,
            _ => return,
        };
        if granted.contains(&view.id) {
            view.sdp = view.sdp_if_granted.take().or(view.sdp.take());
        }
    }
}
