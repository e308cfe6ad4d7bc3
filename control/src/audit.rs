//! What goes into the audit log: every administrative, emergency or discreet action.
//!
//! Operators filter the log by the names of the actions, so those names never change.

use serde::Serialize;

use crate::ids::Domain;
use crate::refusal::Refusal;
use crate::request::Request;

/// The most IDs that one entry names.
pub(crate) const MAX_SUBJECTS: usize = 16;

/// One entry of the audit log: an action that was carried out, or tried and refused.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Audit {
    /// `administrator`, a user's ID, or a partner's domain.
    pub actor: String,
    /// Such as `raise-alert`, `put-user` or `listen-discreetly`.
    pub action: String,
    /// The first IDs that the request named.
    pub subjects: Vec<String>,
    /// Why the request was refused. Absent if it was carried out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refused: Option<Refusal>,
}

impl Audit {
    /// An entry for something that a partner system did, which arrived over its trunk.
    pub(crate) fn by_partner(partner: &Domain, action: Action, subjects: &[&str]) -> Self {
        Self {
            actor: partner.to_string(),
            action: action.name().into(),
            subjects: subjects.iter().copied().map(String::from).collect(),
            refused: None,
        }
    }
}

/// An action that only a procedure can recognise, since the kind of request does not show it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    RaiseAlert,
    CancelAlert,
    SetCondition,
    CancelCondition,
    ListenDiscreetly,
    StopListeningDiscreetly,
    TakeOverAlias,
    StopDraining,
}

impl Action {
    fn name(self) -> &'static str {
        match self {
            Self::RaiseAlert => "raise-alert",
            Self::CancelAlert => "cancel-alert",
            Self::SetCondition => "set-condition",
            Self::CancelCondition => "cancel-condition",
            Self::ListenDiscreetly => "listen-discreetly",
            Self::StopListeningDiscreetly => "stop-listening-discreetly",
            Self::TakeOverAlias => "take-over-alias",
            Self::StopDraining => "stop-draining",
        }
    }
}

/// Whether a kind of request is audited, and under which action name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Policy {
    Always(&'static str),
    /// Users make this request all day, so it is audited only if its procedure asks for that.
    IfNoteworthy(&'static str),
    Never,
}

fn policy(request: &Request) -> Policy {
    use Policy::{Always, IfNoteworthy, Never};

    match request {
        Request::Drain(..) => Always("drain"),
        Request::PutPartner(..) => Always("put-partner"),
        Request::RemovePartner(..) => Always("remove-partner"),
        Request::Arrive(..) => Always("arrive"),
        Request::PutBearer(..) => Always("put-bearer"),
        Request::RemoveBearer(..) => Always("remove-bearer"),
        Request::PutBearerKeys(..) => Always("put-bearer-keys"),
        Request::RemoveBearerKeys(..) => Always("remove-bearer-keys"),
        Request::PinGroup(..) => Always("pin-group"),
        Request::UnpinGroup(..) => Always("unpin-group"),
        Request::PutUser(..) => Always("put-user"),
        Request::RemoveUser(..) => Always("remove-user"),
        Request::AddCredential(..) => Always("add-credential"),
        Request::PutAlertArea(..) => Always("put-alert-area"),
        Request::RemoveAlertArea(..) => Always("remove-alert-area"),
        Request::PutAlias(..) => Always("put-alias"),
        Request::RemoveAlias(..) => Always("remove-alias"),
        Request::ApplyFleet(..) => Always("apply-fleet"),
        Request::ExportFleet(..) => Always("export-fleet"),
        Request::OfferMigration(..) => Always("offer-migration"),
        Request::EndMigration(..) => Always("end-migration"),
        Request::PutLocalSettings(..) => Always("put-local-settings"),
        Request::RemoveLocalSettings(..) => Always("remove-local-settings"),
        Request::RevokeCredential(..) => Always("revoke-credential"),
        Request::PutGroup(..) => Always("put-group"),
        Request::RemoveGroup(..) => Always("remove-group"),
        Request::PutMember(..) => Always("put-member"),
        Request::RemoveMember(..) => Always("remove-member"),
        Request::RaiseAlert(..) => Always("raise-alert"),
        Request::AcknowledgeAlert(..) => Always("acknowledge-alert"),
        Request::CancelAlert(..) => Always("cancel-alert"),
        Request::SetCondition(..) => Always("set-condition"),
        Request::CancelCondition(..) => Always("cancel-condition"),
        Request::FormRegroup(..) => Always("form-regroup"),
        Request::CancelRegroup(..) => Always("cancel-regroup"),
        Request::SetSipPassword(..) => Always("set-sip-password"),
        Request::RemoveSipPassword(..) => Always("remove-sip-password"),
        Request::RemoveRegistrations(..) => Always("remove-registrations"),
        Request::SetAffiliations(..) => IfNoteworthy("set-affiliations"),
        Request::Dial(..) => IfNoteworthy("dial"),
        Request::AnswerInvitation(..) => IfNoteworthy("answer-invitation"),
        Request::Affiliate(..) => IfNoteworthy("affiliate"),
        Request::Deaffiliate(..) => IfNoteworthy("deaffiliate"),
        Request::ChangeAffiliations(..) => IfNoteworthy("change-affiliations"),
        Request::AnswerNegotiation(..) => IfNoteworthy("answer-negotiation"),
        Request::PutLocation(..) => IfNoteworthy("put-location"),
        Request::RemoveLocation(..) => IfNoteworthy("remove-location"),
        Request::JoinGroup(..) => IfNoteworthy("join-group"),
        Request::ChangeLeg(..) => IfNoteworthy("change-leg"),
        Request::RemoveLeg(..) => IfNoteworthy("remove-leg"),
        Request::ReportListening(..) => IfNoteworthy("report-listening"),
        Request::RemoveListener(..) => IfNoteworthy("remove-listener"),
        Request::PutCoverage(..) => IfNoteworthy("put-coverage"),
        Request::StartPrivateCall(..) => IfNoteworthy("start-private-call"),
        Request::AnswerPrivateCall(..) => IfNoteworthy("answer-private-call"),
        Request::JoinPrivateCall(..) => IfNoteworthy("join-private-call"),
        Request::EndPrivateCall(..) => IfNoteworthy("hang-up"),
        Request::SendMessage(..) => IfNoteworthy("send-message"),
        Request::WithdrawMessage(..) => IfNoteworthy("withdraw-message"),
        Request::ReportOnMessage(..) => IfNoteworthy("report-on-message"),
        Request::ActivateAlias(..) => IfNoteworthy("activate-alias"),
        Request::DeactivateAlias(..) => IfNoteworthy("deactivate-alias"),

        // The router makes these requests itself.
        Request::Start(..)
        | Request::ReserveIndexes(..)
        | Request::SkipIndexes(..)
        | Request::Tick(..)
        | Request::Observe(..)
        | Request::Connect(..)
        | Request::Disconnect(..)
        | Request::GrantBearer(..)
        | Request::Reconfigure(..)
        | Request::TrunkConnected(..)
        | Request::TrunkLost(..)
        | Request::Register(..)
        | Request::Unregister(..)
        | Request::PutSubscription(..)
        | Request::RemoveSubscription(..)
        | Request::GetSipState(..)
        | Request::DeclineInvitation(..)
        | Request::UpdateDialog(..)
        | Request::EndDialog(..)
        | Request::Receive(..) => Never,

        // The request that is resumed is audited under its own name.
        Request::Resume(..) => Never,

        // These requests only read.
        Request::GetPartner(..)
        | Request::ListPartners(..)
        | Request::ListMigrations(..)
        | Request::GetBearer(..)
        | Request::ListBearers(..)
        | Request::GetMapping(..)
        | Request::ListMappings(..)
        | Request::ListListeners(..)
        | Request::ListUsers(..)
        | Request::ListCalls(..)
        | Request::Diagnose(..)
        | Request::GetMigration(..)
        | Request::GetLocalSettings(..)
        | Request::GetUser(..)
        | Request::ListCredentials(..)
        | Request::CatchUp(..)
        | Request::GetGroup(..)
        | Request::ListGroups(..)
        | Request::GetMember(..)
        | Request::ListMembers(..)
        | Request::GetAffiliation(..)
        | Request::ListAffiliates(..)
        | Request::ListAffiliations(..)
        | Request::ListNegotiations(..)
        | Request::GetLocation(..)
        | Request::GetAlertArea(..)
        | Request::ListAlertAreas(..)
        | Request::GetAlert(..)
        | Request::ListAlerts(..)
        | Request::ListConditions(..)
        | Request::GetRegroup(..)
        | Request::ListRegroups(..)
        | Request::GetLeg(..)
        | Request::ListGroupLegs(..)
        | Request::ListUserLegs(..)
        | Request::GetListener(..)
        | Request::GetAnnouncement(..)
        | Request::GetCoverage(..)
        | Request::GetPrivateCall(..)
        | Request::ListPrivateCalls(..)
        | Request::GetMessage(..)
        | Request::ListReceipts(..)
        | Request::ListPendingMessages(..)
        | Request::GetAlias(..)
        | Request::ListRegistrations(..)
        | Request::GetRoster(..)
        | Request::ListAliases(..) => Never,
    }
}

/// The audit entry of a request that is still being carried out.
pub(crate) struct AuditDraft {
    action: &'static str,
    pub(crate) subjects: Vec<String>,
    /// Whether the entry goes into the log when the request ends.
    is_wanted: bool,
}

impl AuditDraft {
    /// Starts the entry for `request`, unless requests of its kind are never audited.
    pub(crate) fn new(request: &Request) -> Option<Self> {
        let (action, is_wanted) = match policy(request) {
            Policy::Always(action) => (action, true),
            Policy::IfNoteworthy(action) => (action, false),
            Policy::Never => return None,
        };
        Some(Self { action, subjects: Vec::new(), is_wanted })
    }

    /// Has the entry logged even if the request is a routine one.
    pub(crate) fn keep(&mut self) {
        self.is_wanted = true;
    }

    /// Has the entry logged under an action that says more than the request's own name.
    pub(crate) fn keep_as(&mut self, action: Action) {
        self.action = action.name();
        self.keep();
    }

    /// The finished entry, if one is wanted. `actor` is called only then.
    pub(crate) fn finish(
        mut self,
        actor: impl FnOnce() -> String,
        refused: Option<&Refusal>,
    ) -> Option<Audit> {
        if !self.is_wanted {
            return None;
        }
        self.subjects.truncate(MAX_SUBJECTS);
        Some(Audit {
            actor: actor(),
            action: self.action.into(),
            subjects: self.subjects,
            refused: refused.cloned(),
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::Policy::{Always, IfNoteworthy, Never};
    use super::*;

    const TMGI: &str = "00000100f110";
    const DIGEST: [u8; 32] = [0; 32];

    /// Asserts the policy of each request, whose arguments are written as JSON.
    macro_rules! assert_policies {
        ($($name:ident($($argument:tt),*) => $expected:expr,)*) => {$(
            let request = Request::$name($(serde_json::from_value(json!($argument)).unwrap()),*);
            assert_eq!(policy(&request), $expected, "{request:?}");
        )*};
    }

    #[test]
    fn every_request_keeps_its_action_name() {
        let area = json!({"type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1]]]});
        assert_policies! {
            Drain(true) => Always("drain"),
            PutPartner("b", {}) => Always("put-partner"),
            RemovePartner("b") => Always("remove-partner"),
            Arrive(DIGEST) => Always("arrive"),
            PutBearer(TMGI, {"address": "239.1.2.3", "port": 2}) => Always("put-bearer"),
            RemoveBearer(TMGI) => Always("remove-bearer"),
            PutBearerKeys(TMGI, {}) => Always("put-bearer-keys"),
            RemoveBearerKeys(TMGI) => Always("remove-bearer-keys"),
            PinGroup(TMGI, "1", {}) => Always("pin-group"),
            UnpinGroup(TMGI, "1") => Always("unpin-group"),
            PutUser("1", {}) => Always("put-user"),
            RemoveUser("1") => Always("remove-user"),
            AddCredential("1", DIGEST) => Always("add-credential"),
            PutAlertArea("1", {"area": area}) => Always("put-alert-area"),
            RemoveAlertArea("1") => Always("remove-alert-area"),
            PutAlias("1", {}) => Always("put-alias"),
            RemoveAlias("1") => Always("remove-alias"),
            ApplyFleet({}, {}) => Always("apply-fleet"),
            ExportFleet() => Always("export-fleet"),
            OfferMigration("1", {"partner": "b"}, DIGEST) => Always("offer-migration"),
            EndMigration("1") => Always("end-migration"),
            PutLocalSettings("1", {}) => Always("put-local-settings"),
            RemoveLocalSettings("1") => Always("remove-local-settings"),
            RevokeCredential("1", "1") => Always("revoke-credential"),
            PutGroup("1", {}) => Always("put-group"),
            RemoveGroup("1") => Always("remove-group"),
            PutMember("1", "1", {}) => Always("put-member"),
            RemoveMember("1", "1") => Always("remove-member"),
            RaiseAlert({}) => Always("raise-alert"),
            AcknowledgeAlert("1", {}) => Always("acknowledge-alert"),
            CancelAlert("1") => Always("cancel-alert"),
            SetCondition("1", "emergency", {}) => Always("set-condition"),
            CancelCondition("1", "emergency") => Always("cancel-condition"),
            FormRegroup({"id": "1", "template": "2"}) => Always("form-regroup"),
            CancelRegroup("1") => Always("cancel-regroup"),
            SetSipPassword("1", {"hashes": []}) => Always("set-sip-password"),
            RemoveSipPassword("1") => Always("remove-sip-password"),
            RemoveRegistrations("1") => Always("remove-registrations"),
            SetAffiliations("1", "ptt", []) => IfNoteworthy("set-affiliations"),
            Affiliate("1", "1", {}) => IfNoteworthy("affiliate"),
            Deaffiliate("1", "1", {}) => IfNoteworthy("deaffiliate"),
            ChangeAffiliations("1", {}) => IfNoteworthy("change-affiliations"),
            AnswerNegotiation("1", {}) => IfNoteworthy("answer-negotiation"),
            PutLocation("1", {"latitude": 0, "longitude": 0}) => IfNoteworthy("put-location"),
            RemoveLocation("1") => IfNoteworthy("remove-location"),
            JoinGroup("1", {}) => IfNoteworthy("join-group"),
            ChangeLeg("1", {}) => IfNoteworthy("change-leg"),
            RemoveLeg("1") => IfNoteworthy("remove-leg"),
            ReportListening(TMGI, "1", {"status": "listening"}) => IfNoteworthy("report-listening"),
            RemoveListener(TMGI, "1") => IfNoteworthy("remove-listener"),
            PutCoverage("1", {}) => IfNoteworthy("put-coverage"),
            StartPrivateCall({}) => IfNoteworthy("start-private-call"),
            AnswerPrivateCall("1", {}) => IfNoteworthy("answer-private-call"),
            JoinPrivateCall("1", {}) => IfNoteworthy("join-private-call"),
            EndPrivateCall("1") => IfNoteworthy("hang-up"),
            SendMessage({}) => IfNoteworthy("send-message"),
            WithdrawMessage("1") => IfNoteworthy("withdraw-message"),
            ReportOnMessage("1", "1", {}) => IfNoteworthy("report-on-message"),
            ActivateAlias("1", "1", {}) => IfNoteworthy("activate-alias"),
            DeactivateAlias("1", "1") => IfNoteworthy("deactivate-alias"),
        }
    }

    #[test]
    fn reading_is_never_audited() {
        assert_policies! {
            GetPartner("b") => Never,
            ListPartners({}) => Never,
            ListMigrations({}) => Never,
            GetBearer(TMGI) => Never,
            ListBearers({}) => Never,
            GetMapping(TMGI, "1") => Never,
            ListMappings(TMGI) => Never,
            ListListeners(TMGI, {}) => Never,
            ListUsers({}) => Never,
            ListCalls({}) => Never,
            GetMigration("1") => Never,
            GetLocalSettings("1") => Never,
            GetUser("1") => Never,
            ListCredentials("1", {}) => Never,
            CatchUp() => Never,
            GetGroup("1") => Never,
            ListGroups({}) => Never,
            GetMember("1", "1") => Never,
            ListMembers("1", {}) => Never,
            GetAffiliation("1", "1") => Never,
            ListAffiliates("1", {}) => Never,
            ListAffiliations("1", {}) => Never,
            ListNegotiations({}) => Never,
            GetLocation("1") => Never,
            GetAlertArea("1") => Never,
            ListAlertAreas({}) => Never,
            GetAlert("1") => Never,
            ListAlerts({}) => Never,
            ListConditions("1") => Never,
            GetRegroup("1") => Never,
            ListRegroups({}) => Never,
            GetLeg("1") => Never,
            ListGroupLegs("1", {}) => Never,
            ListUserLegs("1") => Never,
            GetListener(TMGI, "1") => Never,
            GetAnnouncement(TMGI) => Never,
            GetCoverage("1") => Never,
            GetPrivateCall("1") => Never,
            ListPrivateCalls({}) => Never,
            GetMessage("1") => Never,
            ListReceipts("1", {}) => Never,
            ListPendingMessages("1", {}) => Never,
            GetAlias("1") => Never,
            ListAliases({}) => Never,
        }
    }

    #[test]
    fn the_actions_that_procedures_name_keep_their_names() {
        for (action, name) in [
            (Action::RaiseAlert, "raise-alert"),
            (Action::CancelAlert, "cancel-alert"),
            (Action::SetCondition, "set-condition"),
            (Action::CancelCondition, "cancel-condition"),
            (Action::ListenDiscreetly, "listen-discreetly"),
            (Action::StopListeningDiscreetly, "stop-listening-discreetly"),
            (Action::TakeOverAlias, "take-over-alias"),
            (Action::StopDraining, "stop-draining"),
        ] {
            assert_eq!(action.name(), name);
        }
    }
}
