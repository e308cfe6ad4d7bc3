//! What goes into the audit log: every administrative, emergency or discreet action.

use serde::Serialize;

use crate::ids::Domain;
use crate::refusal::Refusal;

/// The most IDs that one entry names.
pub(crate) const MOST_SUBJECTS: usize = 16;

/// What users do all day. These are audited only where their procedure finds them noteworthy.
const ROUTINE: &str = "affiliate deaffiliate change_affiliations answer_negotiation put_location \
    remove_location join_group change_leg remove_leg report_listening remove_listener put_coverage \
    start_private_call answer_private_call join_private_call hang_up send_message withdraw_message \
    report_on_message activate_alias deactivate_alias";

/// Something that was done, or tried.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Audit {
    /// `administrator`, a user's ID, or a partner's domain.
    pub actor: String,
    /// Such as `raise-alert`, `put-user` or `listen-discreetly`.
    pub action: String,
    /// The first IDs that the request named.
    pub subjects: Vec<String>,
    /// Why it was refused, if it was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refused: Option<Refusal>,
}

impl Audit {
    pub(crate) fn of<const N: usize>(partner: &Domain, action: &str, subjects: [&str; N]) -> Self {
        let subjects = subjects.map(String::from).into();
        Self { actor: partner.to_string(), action: action.into(), subjects, refused: None }
    }
}

/// A request that changes something, while it is carried out.
pub(crate) struct Draft {
    procedure: &'static str,
    pub(crate) subjects: Vec<String>,
    is_wanted: bool,
}

impl Draft {
    pub(crate) fn new(procedure: &'static str) -> Option<Self> {
        let reads =
            ["get_", "list_", "catch_up", "resume"].iter().any(|it| procedure.starts_with(it));
        let is_wanted = || ROUTINE.split(' ').all(|it| it != procedure);
        (!reads).then(|| Self { procedure, subjects: Vec::new(), is_wanted: is_wanted() })
    }

    /// Has a routine request audited, perhaps under a name that says more.
    pub(crate) fn note(&mut self, action: Option<&'static str>) {
        (self.is_wanted, self.procedure) = (true, action.unwrap_or(self.procedure));
    }

    pub(crate) fn finish(
        mut self,
        actor: impl FnOnce() -> String,
        refused: Option<&Refusal>,
    ) -> Option<Audit> {
        self.subjects.truncate(MOST_SUBJECTS);
        let (action, subjects) = (self.procedure, self.subjects);
        self.is_wanted.then(|| Audit {
            actor: actor(),
            action: action.replace('_', "-"),
            subjects,
            refused: refused.cloned(),
        })
    }
}
