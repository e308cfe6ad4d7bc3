//! The question why a user cannot hear a group, and its answer.

use mcx_dataplane::LegActivity;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Service, documents};
use crate::ids::Qualify;

/// What control needs for a diagnosis beyond its own facts, since only the workers know it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Inquiry {
    /// The service of the call that the user cannot hear.
    pub service: Service,
    /// What the workers have received from the user's legs.
    pub activity: Vec<LegActivity>,
    /// A worker that has stopped making progress, if there is one.
    pub stalled_worker: Option<usize>,
}

impl Qualify for Inquiry {}

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Severity)]
#[non_exhaustive]
pub enum Severity {
    /// Nothing is wrong here, as far as the router knows.
    Ok,
    /// This may be why the user hears nothing.
    Warning,
    /// This keeps the user from hearing.
    Fault,
}

documents! {
    /// What one check found.
    #[schema(as = Finding)]
    pub struct Finding {
        /// The name of the check: `router`, `trunk`, `affiliation`, `sip`, `leg`, `call`,
        /// `path`, `last-packet` or `reports`.
        pub check: String,
        /// How much the finding matters.
        pub severity: Severity,
        /// The finding in words.
        pub detail: String,
    }

    /// Why a user cannot hear a group, if they cannot.
    #[schema(as = Diagnosis)]
    pub struct Diagnosis {
        /// The severity of the worst finding.
        pub severity: Severity,
        /// The answer in a sentence.
        pub verdict: String,
        /// The findings, in the order in which the checks were made.
        pub findings: Vec<Finding>,
    }
}
