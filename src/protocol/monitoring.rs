//! The replies of the monitoring routes, which the router writes and `top` reads.

use std::collections::BTreeMap;

use mcx_control::model::{Alert, Bearer, CallView, Partner};
use mcx_control::{Domain, GroupId, Timestamp};
use mcx_dataplane::Summary;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// How many seconds of statistics the router keeps.
pub(crate) const HISTORY_SECONDS: u16 = 300;

/// The router at a glance.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Overview)]
pub(crate) struct Overview {
    /// The domain of this MC system.
    pub(crate) domain: Domain,
    /// The router's clock.
    pub(crate) time: Timestamp,
    /// The I/O back end.
    pub(crate) io: String,
    /// Why `/readyz` fails, if it does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) not_ready: Option<String>,
    /// The full size of each list, whatever the limit and the filter.
    pub(crate) totals: Totals,
    /// The alerts, with the unacknowledged ones first, and then the newest.
    pub(crate) alerts: Vec<Alert>,
    /// The emergency and imminent-peril calls. The filter does not apply to them.
    pub(crate) urgent_calls: Vec<CallView>,
    /// The calls that match the filter, sorted by urgency, by having a talker, and by size.
    pub(crate) calls: Vec<CallView>,
    pub(crate) regroups: Vec<RegroupOutline>,
    /// The bearers, with the inactive ones first.
    pub(crate) bearers: Vec<Bearer>,
    /// The partners, with those whose trunk is down first.
    pub(crate) partners: Vec<Partner>,
}

/// How many of each thing the router has.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Totals)]
pub(crate) struct Totals {
    pub(crate) calls: usize,
    /// Calls that match the filter.
    pub(crate) matching: usize,
    /// Calls that have a talker.
    pub(crate) talking: usize,
    pub(crate) legs: usize,
    pub(crate) alerts: usize,
    pub(crate) urgent_calls: usize,
    pub(crate) regroups: usize,
    pub(crate) bearers: usize,
    pub(crate) partners: usize,
}

/// A regroup, without its list of users.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = RegroupOutline)]
pub(crate) struct RegroupOutline {
    pub(crate) id: GroupId,
    /// The groups that it merges.
    pub(crate) groups: Vec<GroupId>,
    /// For a regroup of users, how many it has.
    pub(crate) users: usize,
}

/// The delays of one kind and urgency in one second.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Heat)]
pub(crate) struct Heat {
    pub(crate) latency: String,
    pub(crate) urgency: String,
    /// Pairs of a band and a count. Band `n` ends at 2^(n/2) microseconds.
    #[schema(value_type = Vec<Vec<u64>>)]
    pub(crate) bands: Vec<(u8, u64)>,
}

/// The counts of one sample, which covers about a second.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = Counts)]
pub(crate) struct Counts {
    /// When the sample ended.
    pub(crate) time: Timestamp,
    /// The length of the sample.
    pub(crate) seconds: f64,
    /// Datagrams read.
    pub(crate) received: u64,
    /// Copies sent.
    pub(crate) sent: u64,
    /// Packets sent on bearers.
    pub(crate) multicast: u64,
    /// Packets that went no further, for each reason that had any.
    pub(crate) drops: BTreeMap<String, u64>,
    /// The share of a CPU that each worker used, from 0 to 1.
    pub(crate) load: Vec<f32>,
}

/// About a second of the router's work.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Second)]
pub(crate) struct Second {
    #[serde(flatten)]
    pub(crate) counts: Counts,
    /// The delays that were measured in this second.
    pub(crate) delays: Vec<Heat>,
}

/// The last seconds.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Seconds)]
pub(crate) struct Seconds {
    /// The seconds, with the oldest first.
    pub(crate) items: Vec<Second>,
}

/// The delays of one kind.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Curve)]
pub(crate) struct Curve {
    /// The kind of delay: `forward`, `floor_access`, `queue_wait`, `fec_repair` or `quic_forward`.
    pub(crate) latency: String,
    /// The urgency of the calls that were measured, or `all`.
    pub(crate) urgency: String,
    /// The fields `count`, `p50_us`, `p99_us`, `p999_us` and `max_us`.
    #[schema(value_type = BTreeMap<String, u64>)]
    pub(crate) summary: Summary,
    /// Pairs of a share, from 0 to 0.9999, and the microseconds that it did not exceed.
    #[schema(value_type = Vec<Vec<f64>>)]
    pub(crate) percentiles: Vec<(f64, u64)>,
    /// The limit on this delay. The wait in a floor queue has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) limit: Option<Limit>,
}

/// The limit of TS 22.179 that a delay counts towards.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Limit)]
pub(crate) struct Limit {
    /// The limit in microseconds.
    pub(crate) us: u64,
    /// The share of the delays that must be within the limit.
    pub(crate) share: f64,
    /// How many delays were over the limit.
    pub(crate) over: u64,
    /// Whether the required share was within the limit.
    pub(crate) met: bool,
}

/// The delays of a window.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Curves)]
pub(crate) struct Curves {
    /// For each kind of delay, a curve for all calls, and then one for each urgency.
    pub(crate) items: Vec<Curve>,
}
