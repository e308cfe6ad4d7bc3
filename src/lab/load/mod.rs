//! `mcx-router load`, and the simulated radios that it shares with the demo.
//!
//! A [`Plan`] says who exists, and a script of [`Step`]s who talks when. A [`Fleet`] creates the
//! plan on a router, plays scripts through it, checks what each radio hears, and reports.
//!
//! | Step | Modules |
//! |---|---|
//! | Read the options and the scenario | `options`, `scenario`, `units` |
//! | Build the plan and the script | `script_builder`, `script`, `setup` |
//! | Play the script in real time | `fleet`, `runner`, `radio`, `api_pool` |
//! | Send and receive | `frame`, `signalling`, `udp`, `quic`, `sip`, `multicast` |
//! | Check and measure | `verifier`, `delays`, `timeline`, `limits`, `capacity` |
//! | Report | `report`, `table`, `page`, `plot` |

mod api_pool;
mod capacity;
mod delays;
mod fleet;
mod frame;
mod limits;
mod multicast;
mod options;
mod page;
mod plot;
mod quic;
mod radio;
mod report;
mod runner;
mod scenario;
mod script;
mod script_builder;
mod setup;
mod signalling;
mod sip;
mod table;
mod timeline;
mod udp;
mod units;
mod verifier;

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};

use self::capacity::{Capacity, Search, Trial};
pub(crate) use self::fleet::Fleet;
pub(crate) use self::frame::Traffic;
pub(crate) use self::multicast::{Block, Conditions};
pub(crate) use self::options::Args;
use self::page::Page;
pub(crate) use self::radio::Event;
use self::report::Report;
pub(crate) use self::runner::Observer;
use self::scenario::{MAX_RADIOS, Scenario};
pub(crate) use self::script::{Call, RadioId, Step, TalkMode, Turn, frames_in};
pub(crate) use self::setup::Plan;
pub(crate) use self::sip::SipAccess;
use self::timeline::Timeline;
pub(crate) use self::units::{Length, Share};
use crate::admin::http_client::Admin;
use crate::lab::child;
use crate::util::stop::Stop;

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    Stop::around(|stop| run_and_report(&args, stop))
}

/// The router under load.
struct Target {
    admin: Admin,
    /// How the radios reach the router's SIP server, if they use it.
    sip: Option<SipAccess>,
    /// The router process, if this command started it. It ends when this is dropped.
    _child: Option<child::Router>,
}

impl Target {
    fn of(args: &Args) -> Result<Self> {
        let Some(api) = &args.api else {
            let (router, admin) = child::Router::start(&args.router, args.sip.is_some())?;
            let sip = router.sip.map(|address| SipAccess { address, psi: None });
            return Ok(Self { admin, sip, _child: Some(router) });
        };
        let token = args.token.as_deref().context("--api needs --token or MCX_TOKEN")?;
        let trusted = args.ca_file.as_deref();
        let admin = Admin::trusting(api, token, trusted.as_slice(), trusted.is_none())?;
        let sip = args.sip.flatten().map(|address| SipAccess { address, psi: args.psi.clone() });
        Ok(Self { admin, sip, _child: None })
    }
}

fn run_and_report(args: &Args, stop: &Stop) -> Result<ExitCode> {
    let scenario = args.scenario()?;
    let target = Target::of(args)?;
    // The output files are opened before the run, so that a wrong path does not waste a run. An
    // existing HTML page is not overwritten until there is a new one.
    let cannot_write = |path: &Path| format!("cannot write {}", path.display());
    if let Some(path) = &args.html {
        File::options().append(true).create(true).open(path).with_context(|| cannot_write(path))?;
    }
    let mut timeline = match &args.hdr_log {
        Some(path) => Timeline::logging_to(File::create(path).with_context(|| cannot_write(path))?),
        None => Timeline::default(),
    };

    let report = if args.find_capacity {
        find_capacity(target, &scenario, args, stop)?
    } else {
        play(&target, &scenario, &mut timeline, stop)?
    };
    let text =
        if args.json { serde_json::to_string_pretty(&report)? + "\n" } else { report.to_string() };
    let printed = io::stdout().write_all(text.as_bytes());
    if let Some(path) = &args.html {
        std::fs::write(path, Page(&report).to_string()).with_context(|| cannot_write(path))?;
    }
    timeline.close_log().context("cannot write the HdrHistogram log")?;
    printed.context("cannot print the report")?;
    Ok(report.exit_code())
}

/// Runs `scenario` once, and returns its report.
fn play(
    target: &Target,
    scenario: &Scenario,
    timeline: &mut Timeline,
    stop: &Stop,
) -> Result<Report> {
    let (plan, script) = script_builder::build(scenario);
    let mut progress = Progress::new(scenario.duration.0, plan.radios())?;
    let mut fleet = Fleet::join(&target.admin, target.sip.as_ref(), &plan, stop)?;
    std::mem::swap(fleet.timeline(), timeline);
    fleet.play(script, &mut progress)?;
    std::mem::swap(fleet.timeline(), timeline);
    let mut report = fleet.finish().checked_against(scenario.limits);
    report.title.clone_from(&scenario.title);
    report.intervals = std::mem::take(&mut timeline.intervals);
    Ok(report)
}

/// Searches for the router's capacity. Returns the report of the largest run that passed, or that
/// of the last run if none passed.
fn find_capacity(
    mut target: Target,
    scenario: &Scenario,
    args: &Args,
    stop: &Stop,
) -> Result<Report> {
    let first = scenario.group_count();
    let radio_limit = MAX_RADIOS.min(udp::max_radios());
    let fits = |groups: &u32| scenario.scaled_to(*groups).max_radios() <= radio_limit;
    let max_groups = args.max_groups.map_or(MAX_RADIOS as u32, |count| count.0);
    let mut search = Search::new(first, (1..=max_groups).take_while(fits).last().unwrap_or(1));
    let mut trials = Vec::new();
    let mut best: Option<Report> = None;
    while let Some(groups) = search.next() {
        if !trials.is_empty() {
            // Each run gets a new router if we start our own. A router's latencies count from its
            // start, so an overloaded run would otherwise show in the next report.
            target = Target::of(args)?;
        }
        let scaled = scenario.scaled_to(groups);
        let report = match play(&target, &scaled, &mut Timeline::default(), stop) {
            _ if stop.is_requested() => break,
            outcome => outcome?,
        };
        let passed = report.failures.is_empty();
        search.record(groups, passed);
        let trial = Trial::of(&report);
        eprintln!("{trial}");
        trials.push(trial);
        let any_passed_before = best.as_ref().is_some_and(|best| best.failures.is_empty());
        if passed || !any_passed_before {
            best = Some(report);
        }
    }
    let mut report = best.context("interrupted during the first run")?;
    report.capacity = Some(Capacity::of(trials, stop.is_requested()));
    Ok(report)
}

/// A progress bar on standard error. It is shown only on a terminal.
struct Progress(ProgressBar);

impl Progress {
    fn new(duration: Duration, radios: usize) -> Result<Self> {
        let bar = ProgressBar::new(duration.as_millis() as u64)
            .with_style(ProgressStyle::with_template("{bar:30} {percent:>3}% {msg}")?)
            .with_finish(ProgressFinish::AndClear);
        bar.set_message(format!("setting up {radios} radios"));
        Ok(Self(bar))
    }
}

impl Observer for Progress {
    fn progress(&mut self, at: Duration, delivered: u64) {
        self.0.set_position(at.as_millis() as u64);
        self.0.set_message(format!("{} packets delivered", HumanCount(delivered)));
    }
}
