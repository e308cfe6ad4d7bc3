//! `mcx-router load`, and the simulated radios that it shares with the demo.
//!
//! A [`Plan`] says who exists, and a script of [`Turn`]s who talks when. A [`Fleet`] creates the
//! plan on a router, plays scripts through it, checks what each radio hears, and reports.

mod fleet;
mod frame;
mod ledger;
mod radio;
mod report;
mod script;
mod setup;
mod stage;
mod stop;
mod udp;

use std::io::{self, Write};
use std::ops::RangeInclusive;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use humantime::format_duration;
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};

pub(crate) use self::fleet::Fleet;
use self::frame::FRAME_TIME;
pub(crate) use self::radio::Event;
pub(crate) use self::script::{Call, RadioId, Turn, frames_in};
pub(crate) use self::setup::Plan;
pub(crate) use self::stage::Observer;
pub(crate) use self::stop::Stop;
use crate::admin::Admin;
use crate::child;

/// Each radio takes two of the ports of one address.
const MAX_RADIOS: u64 = 30_000;
const MAX_DURATION: Duration = Duration::from_secs(24 * 60 * 60);
/// Under the 30 s after which a group's talker is cut off by default (T2).
const MAX_TURN: Duration = Duration::from_secs(25);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The API of the router to load [default: start a router on loopback]
    #[arg(long, value_name = "URL", conflicts_with_all = ["workers", "io"])]
    api: Option<String>,
    /// The token of that API
    #[arg(long, env = "MCX_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Groups, each with one talker at all times
    #[arg(long, value_name = "G", default_value_t = 4, value_parser = value_parser!(u32).range(1..))]
    groups: u32,
    /// Listeners in each group, beside the talker
    #[arg(long, value_name = "L", default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    listeners: u32,
    /// How long the radios talk
    #[arg(long, default_value = "5s", value_parser = parse_duration)]
    duration: Duration,
    /// How long each radio holds the floor
    #[arg(long, default_value = "1s", value_parser = parse_turn)]
    turn: Duration,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    router: child::Options,
}

pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    parse_within(text, FRAME_TIME..=MAX_DURATION)
}

fn parse_turn(text: &str) -> Result<Duration, String> {
    parse_within(text, FRAME_TIME..=MAX_TURN)
}

fn parse_within(text: &str, range: RangeInclusive<Duration>) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let [least, most] = [*range.start(), *range.end()].map(format_duration);
    range.contains(&duration).then_some(duration).ok_or(format!("must be from {least} to {most}"))
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    Stop::around(|stop| generate(&args, stop))
}

fn generate(args: &Args, stop: &Stop) -> Result<ExitCode> {
    let radios = u64::from(args.groups) * (u64::from(args.listeners) + 1);
    ensure!(
        radios <= MAX_RADIOS,
        "that is {radios} radios; one generator runs at most {MAX_RADIOS}"
    );
    let (_router, admin) = match &args.api {
        Some(api) => {
            let token = args.token.as_deref().context("--api needs --token or MCX_TOKEN")?;
            (None, Admin::new(api, token)?)
        }
        None => child::Router::start(&args.router).map(|(router, admin)| (Some(router), admin))?,
    };

    let (plan, calls) = plan(args.groups, args.listeners);
    let mut progress = Progress::new(args.duration, radios)?;
    let mut fleet = Fleet::join(&admin, &plan, stop)?;
    fleet.play(script::round_robin(&calls, args.turn, args.duration), &mut progress)?;
    drop(progress);
    let report = fleet.finish();

    let text =
        if args.json { serde_json::to_string_pretty(&report)? + "\n" } else { report.to_string() };
    io::stdout().write_all(text.as_bytes()).context("cannot print the report")?;
    Ok(report.exit_code())
}

/// The names hold a random number, so that a run touches nothing that it did not create.
fn plan(groups: u32, listeners: u32) -> (Plan, Vec<Call>) {
    let (mut plan, run) = (Plan::default(), fastrand::u32(..));
    let add_group = |group| {
        let name = format!("load-{run:08x}-{group}");
        let members = (0..=listeners).map(|radio| (format!("{name}-{radio}"), 0));
        plan.add_group(name.clone(), members)
    };
    let calls = (0..groups).map(add_group).collect();
    (plan, calls)
}

/// A bar on standard error, if that is a terminal.
struct Progress(ProgressBar);

impl Progress {
    fn new(duration: Duration, radios: u64) -> Result<Self> {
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
