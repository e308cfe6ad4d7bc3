//! `mcx-router demo`: a router, a sample organisation and its radios, all on loopback.

mod scenes;

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mcx_dataplane::wire::floor::RevokeCause;

use self::scenes::{ON_SIP, ORGANISATION, Organisation, SCENES, Setup};
use crate::lab::child;
use crate::lab::load::{Event, Fleet, Length, Observer, Plan, RadioId, SipAccess};
use crate::util::stop::Stop;

/// The longest single pass through the scenes. A longer demo makes several passes, so that no
/// talker runs into the stop-talking timer T2.
const MAX_PASS_DURATION: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How long the story takes
    #[arg(long, default_value = "10s")]
    duration: Length,
    /// Tell it again and again until Ctrl-C, to watch it on the dashboard
    #[arg(long)]
    keep_running: bool,
    #[command(flatten)]
    router: child::Options,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    Stop::around(|stop| run_demo(&args, stop))
}

/// Starts a router, plays the scenes through it, and prints the report.
fn run_demo(args: &Args, stop: &Stop) -> Result<ExitCode> {
    let (child, admin) = child::Router::start(&args.router, true)?;
    let sip = child.sip.map(|address| SipAccess { address, psi: None });
    let organisation = Organisation::new();
    let mut fleet = Fleet::join(&admin, sip.as_ref(), &organisation.plan, stop)?;

    let mut out = io::stdout();
    let router = fleet.router();
    writeln!(
        out,
        "A router is running on loopback with the {} back end: {}\n",
        router.io, router.io_reason
    )?;
    for (group, members) in ORGANISATION {
        let users: Vec<_> = members.iter().map(|&(user, _)| user).collect();
        writeln!(out, "  {group:<16}{}", users.join(", "))?;
    }
    let [caller, invited] = ON_SIP;
    writeln!(
        out,
        "\n{caller} and {invited} are SIP radios. They have registered and affiliated, {caller} \
         has called the group, and the router has invited {invited}."
    )?;

    let hint = if args.keep_running { "until Ctrl-C" } else { "--keep-running keeps it up" };
    writeln!(out, "\nWatch it at {} ({hint})", child.dashboard()?)?;

    let passes = args.duration.0.as_millis().div_ceil(MAX_PASS_DURATION.as_millis()) as u32;
    let weight = passes * SCENES.iter().map(|scene| scene.weight).sum::<u32>();
    let start = Instant::now();
    let mut end = args.duration.0;
    let mut weight_left = weight;
    for scene in SCENES.iter().cycle().take_while(|_| !stop.is_requested()) {
        if weight_left == 0 {
            if !args.keep_running {
                break;
            }
            end = start.elapsed() + args.duration.0;
            weight_left = weight;
        }
        writeln!(out, "\n{}", scene.title)?;
        scene.setup.apply(&admin)?;
        let scene_start = start.elapsed();
        let length = end.saturating_sub(scene_start) * scene.weight / weight_left;
        weight_left -= scene.weight;
        let mut printer =
            EventPrinter { plan: &organisation.plan, scene_start, saw_emergency: BTreeSet::new() };
        fleet.play(organisation.script(scene, length), &mut printer)?;

        let saw_emergency: Vec<_> = printer.saw_emergency.into_iter().collect();
        let expected = organisation.emergency_listeners(scene);
        ensure!(
            saw_emergency == expected || stop.is_requested(),
            "{} radios saw the emergency indicator, and {} should have",
            saw_emergency.len(),
            expected.len()
        );
        if !saw_emergency.is_empty() {
            writeln!(out, "  {} radios saw the emergency indicator.", saw_emergency.len())?;
        }
    }
    // An interrupted demo may have left an alert or a regroup, which would block its groups'
    // removal.
    if stop.is_requested() {
        let _ = Setup::CancelAll.apply(&admin);
    }
    let report = fleet.finish();
    write!(out, "\n{report}")?;
    Ok(report.exit_code())
}

/// Prints each floor event of a scene as it happens.
struct EventPrinter<'a> {
    plan: &'a Plan,
    scene_start: Duration,
    /// The radios that have seen the emergency indicator.
    saw_emergency: BTreeSet<RadioId>,
}

impl Observer for EventPrinter<'_> {
    fn event(&mut self, at: Duration, radio: RadioId, event: Event) {
        let what = match event {
            Event::Granted { after } => {
                format!("talks, {:.1} ms after pressing the key", after.as_secs_f64() * 1e3)
            }
            Event::Queued { position } => format!("is number {position} in the queue"),
            Event::Denied => "is denied the floor".to_owned(),
            Event::Revoked(RevokeCause::Preempted) => "is pre-empted".to_owned(),
            Event::Revoked(cause) => format!("loses the floor (cause {})", cause.code()),
            Event::Released { heard_by } => format!("releases the floor, heard by {heard_by}"),
            Event::EmergencyTalker => {
                self.saw_emergency.insert(radio);
                return;
            }
        };
        let group = self.plan.group_name(radio);
        let user = self.plan.user_name(radio);
        let time = (self.scene_start + at).as_secs_f64();
        // If standard output is closed, printing the next scene's title fails too and ends the
        // demo.
        let _ = writeln!(io::stdout(), "  {time:5.2} s  {group:<16}{user} {what}");
    }
}
