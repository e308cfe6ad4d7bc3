//! `mcx-router demo`: a router, a sample organisation and its radios, all on loopback.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use mcx_dataplane::wire::floor::RevokeCause;

use crate::child;
use crate::load::{self, Call, Event, Fleet, Observer, Plan, RadioId, Stop, Turn};

/// At or above a group's default `preempt_priority`.
const COMMAND: u8 = 220;

/// Groups, with each member's floor priority.
const ORGANISATION: &[(&str, &[(&str, u8)])] = &[
    ("fire-north", &[("fire-chief", COMMAND), ("engine-1", 0), ("engine-2", 0), ("ladder-7", 0)]),
    ("police-central", &[("sergeant", 100), ("patrol-11", 0), ("patrol-12", 0), ("traffic-4", 0)]),
    ("ambulance", &[("triage", 100), ("medic-3", 0), ("medic-5", 0), ("air-1", 0)]),
];

struct Scene {
    title: &'static str,
    /// When the key is pressed, by whom, and how long they mean to talk; in milliseconds.
    presses: &'static [(u64, &'static str, u64)],
}

/// Told over and over until the time is up.
const STORY: &[Scene] = &[
    Scene {
        title: "Three groups talk at once; each hears only its own talker.",
        presses: &[(0, "engine-1", 2000), (300, "patrol-11", 2000), (600, "medic-3", 2000)],
    },
    Scene {
        title: "A busy floor queues requests, the higher priority first.",
        presses: &[(0, "patrol-12", 1600), (500, "traffic-4", 1000), (1000, "sergeant", 1000)],
    },
    Scene {
        title: "The fire chief cuts in on a talker.",
        presses: &[(0, "ladder-7", 3000), (1200, "fire-chief", 2200)],
    },
];

/// With less time left than this, no further scene is begun.
const SHORTEST_SCENE: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// How long the radios talk
    #[arg(long, default_value = "10s", value_parser = load::parse_duration)]
    duration: Duration,
    #[command(flatten)]
    router: child::Options,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    Stop::around(|stop| present(&args, stop))
}

fn present(args: &Args, stop: &Stop) -> Result<ExitCode> {
    let (_router, admin) = child::Router::start(&args.router)?;
    let cast = Cast::new();
    let mut fleet = Fleet::join(&admin, &cast.plan, stop)?;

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

    let (start, mut elapsed) = (Instant::now(), Duration::ZERO);
    for scene in STORY.iter().cycle() {
        writeln!(out, "\n{}", scene.title)?;
        let mut narrator = Narrator { plan: &cast.plan, scene_start: elapsed };
        fleet.play(cast.script(scene, args.duration - elapsed), &mut narrator)?;
        elapsed = start.elapsed();
        if stop.is_requested() || elapsed + SHORTEST_SCENE > args.duration {
            break;
        }
    }
    let report = fleet.finish();
    write!(out, "\n{report}")?;
    Ok(report.exit_code())
}

/// The organisation, and the calls that its radios are in.
struct Cast {
    plan: Plan,
    calls: Vec<Call>,
}

impl Cast {
    fn new() -> Self {
        let mut plan = Plan::default();
        let add_group = |&(group, members): &(&str, &[(&str, u8)])| {
            let members = members.iter().map(|&(user, priority)| (user.to_owned(), priority));
            plan.add_group(group.to_owned(), members)
        };
        let calls = ORGANISATION.iter().map(add_group).collect();
        Self { plan, calls }
    }

    fn find(&self, user: &str) -> Option<(RadioId, Call)> {
        self.calls.iter().find_map(|call| {
            let radio = call.iter().find(|&&radio| self.plan.names(radio).1 == user)?;
            Some((*radio, call.clone()))
        })
    }

    /// The turns of a scene, cut to the time that is left.
    fn script(&self, scene: &Scene, left: Duration) -> impl Iterator<Item = Turn> {
        scene.presses.iter().filter_map(move |&(at, user, length)| {
            let (at, length) = (Duration::from_millis(at), Duration::from_millis(length));
            let frames = load::frames_in(length.min(left.saturating_sub(at)));
            let (talker, call) = self.find(user)?;
            (frames > 0).then_some(Turn { at, talker, call, frames, patient: true })
        })
    }
}

/// Tells what the radios report of the router's answers.
struct Narrator<'a> {
    plan: &'a Plan,
    scene_start: Duration,
}

impl Observer for Narrator<'_> {
    fn event(&mut self, at: Duration, radio: RadioId, event: Event) {
        let what = match event {
            Event::Granted { after } => {
                format!("talks, {:.1} ms after pressing the key", after.as_secs_f64() * 1e3)
            }
            Event::Queued { position } => format!("is number {position} in the queue"),
            Event::Denied => "is denied the floor".to_owned(),
            Event::Revoked(RevokeCause::Preempted) => "is pre-empted".to_owned(),
            Event::Revoked(cause) => format!("loses the floor (cause {})", cause.code()),
            Event::Released => "releases the floor".to_owned(),
        };
        let ((group, user), time) = (self.plan.names(radio), (self.scene_start + at).as_secs_f64());
        // If the reader has gone, the next scene's title fails too and ends the demo.
        let _ = writeln!(io::stdout(), "  {time:5.2} s  {group:<16}{user} {what}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn everyone_in_the_story_is_in_the_organisation() {
        let cast = Cast::new();
        for scene in STORY {
            assert_eq!(cast.script(scene, Duration::MAX).count(), scene.presses.len());
        }
    }
}
