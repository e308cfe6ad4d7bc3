//! The command line of `mcx-router load`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use mcx_control::model::Service;

use super::limits::Limits;
use super::multicast::Conditions;
use super::scenario::{Kind, Scenario};
use super::units::{Between, Count, Length, Offset, Share, TalkTime, Time};
use crate::lab::child;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The API of the router to load [default: start a router on loopback]
    #[arg(long, value_name = "URL", conflicts_with_all = ["workers", "io"])]
    pub(super) api: Option<String>,
    /// The token of that API
    #[arg(long, env = "MCX_TOKEN", hide_env_values = true)]
    pub(super) token: Option<String>,
    /// For https: trust only the certificates in this file [default: those of this host]
    #[arg(long, value_name = "FILE", requires = "api")]
    pub(super) ca_file: Option<PathBuf>,
    /// The radios are SIP clients. With --api, give the address of that router's `sip.listen`
    #[arg(long, value_name = "ADDRESS")]
    pub(super) sip: Option<Option<SocketAddr>>,
    /// That router's `sip.psi` [default: sip:mcptt@<its domain>]
    #[arg(long, value_name = "URI", requires_all = ["api", "sip"])]
    pub(super) psi: Option<String>,
    /// A TOML file that describes the traffic
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["groups", "listeners", "turn", "service", "kbit_s", "quic", "multicast"])]
    scenario: Option<PathBuf>,
    /// Groups, each with one talker at all times
    #[arg(long, value_name = "G", default_value = "4")]
    groups: Count,
    /// Listeners in each group, beside the talker
    #[arg(long, value_name = "L", default_value = "10")]
    listeners: Count,
    /// How long the radios talk [default: 5s]
    #[arg(long)]
    duration: Option<Length>,
    /// How long each radio holds the floor
    #[arg(long, default_value = "1s")]
    turn: TalkTime,
    /// What the groups carry: ptt, video or data
    #[arg(long, default_value = "ptt", value_parser = service)]
    service: Service,
    /// The rate of each group's video or data [default: 500 and 64]
    #[arg(long, value_name = "RATE")]
    kbit_s: Option<Count>,
    /// Start the groups one after another over this time [default: all at once]
    #[arg(long, value_name = "TIME")]
    ramp: Option<Offset>,
    /// The share of each group's radios that use QUIC, as 0.2 or 20%
    #[arg(long, value_name = "SHARE")]
    quic: Option<Share>,
    /// The share of each group's radios that listen on a bearer
    #[arg(long, value_name = "SHARE")]
    multicast: Option<Share>,
    #[command(flatten)]
    bearer: Conditions,
    /// The same seed makes the same random choices [default: 1]
    #[arg(long)]
    seed: Option<u64>,
    #[command(flatten)]
    limits: Limits,
    /// Run again with more groups or fewer, to find the most listeners within the limits
    #[arg(long, conflicts_with = "hdr_log")]
    pub(super) find_capacity: bool,
    /// The most groups that the search tries [default: as many as one generator can run]
    #[arg(long, value_name = "G", requires = "find_capacity")]
    pub(super) max_groups: Option<Count>,
    /// Print the report as JSON
    #[arg(long)]
    pub(super) json: bool,
    /// Also write the report as a page, with plots
    #[arg(long, value_name = "FILE")]
    pub(super) html: Option<PathBuf>,
    /// Write each second's histograms as an HdrHistogram interval log
    #[arg(long, value_name = "FILE")]
    pub(super) hdr_log: Option<PathBuf>,
    #[command(flatten)]
    pub(super) router: child::Options,
}

fn service(text: &str) -> serde_json::Result<Service> {
    serde_json::from_value(text.into())
}

impl Args {
    /// Returns the checked scenario. An option overrides the same value in the scenario file.
    pub(super) fn scenario(&self) -> Result<Scenario> {
        match (&self.api, self.sip) {
            (Some(_), Some(None)) => {
                bail!("with --api, --sip needs the router's SIP address, such as 192.0.2.7:5060")
            }
            (None, Some(Some(_))) => bail!("--sip takes an address only together with --api"),
            _ => {}
        }
        let mut scenario = match &self.scenario {
            Some(path) => Scenario::read(path)?,
            None => {
                Scenario { groups: vec![self.kind()], bearer: self.bearer, ..Scenario::default() }
            }
        };
        scenario.uses_sip = self.sip.is_some();
        scenario.duration = self.duration.unwrap_or(scenario.duration);
        scenario.ramp = self.ramp.unwrap_or(scenario.ramp);
        scenario.seed = self.seed.unwrap_or(scenario.seed);
        let max_p99 = self.find_capacity.then_some(Time(Duration::from_millis(20)));
        scenario.limits =
            self.limits.or(scenario.limits).or(Limits { max_p99, ..Limits::default() });
        match &self.scenario {
            Some(path) => scenario.check().with_context(|| path.display().to_string())?,
            None => scenario.check()?,
        }
        Ok(scenario)
    }

    /// Returns the one kind of group that the options describe when there is no scenario file.
    fn kind(&self) -> Kind {
        let mut kind = Kind {
            count: self.groups,
            service: self.service,
            kbit_s: self.kbit_s,
            listeners: Between::exactly(self.listeners),
            burst: Between::exactly(self.turn),
            quic: self.quic.unwrap_or_default(),
            multicast: self.multicast.unwrap_or_default(),
            ..Kind::default()
        };
        // Late entry can be measured only if somebody enters late, and does so even in a short run.
        if self.sip.is_some() {
            kind.visitors = 1;
            kind.visit = Between {
                min: Time(Duration::from_millis(500)),
                max: Time(Duration::from_secs(2)),
            };
        }
        kind
    }
}
