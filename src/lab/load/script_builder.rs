//! Builds the plan (which radios exist) and the script (who talks when) for a scenario.
//!
//! The same seed gives the same radios and the same script. Most times here are counted in frame
//! times from the start of the run.

use std::iter;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::frame::{FRAME_TIME, Traffic};
use super::scenario::{Kind, Regroup, Scenario};
use super::script::{self, ApiRequest, Call, RadioId, Script, Step, TalkMode, Turn, frames_in};
use super::setup::{Plan, Role};
use super::units::{Between, Time};

/// How many frame times an API request is allowed before the turn that depends on it.
const REQUEST_FRAMES: u32 = 15;
/// How many frames a talker sends before an emergency pre-empts it. The pre-empted burst is planned
/// to be twice this long, and the emergency burst is at least this long.
const FRAMES_BEFORE_EMERGENCY: u32 = 25;
/// The margin for a talker who is granted the floor from the queue, and so starts and ends late.
const HANDOVER_FRAMES: u32 = 3;
/// A visitor is expected to receive nothing from this long before it leaves, so that frames which
/// are still in flight do not count as lost.
const LEAVE_MARGIN: Duration = Duration::from_millis(250);

/// Returns the plan and the script for `scenario`.
///
/// Group and user names contain a random number, so that a run touches only what it created.
pub(super) fn build(scenario: &Scenario) -> (Plan, impl Iterator<Item = Step> + use<>) {
    let mut plan = Plan::default();
    plan.conditions = scenario.bearer;
    plan.seed = scenario.seed;
    let mut rng = Rng::with_seed(scenario.seed);
    let run = fastrand::u32(..);
    let total = scenario.group_count();
    let end = frames_in(scenario.duration.0);
    let mut scripts: Vec<Script> = Vec::new();
    for kind in &scenario.groups {
        let mut periods = Vec::new();
        for nth in 0..kind.count.0 {
            let group_index = plan.groups() as u32;
            let (call, visitors) =
                add_group(&mut plan, format!("load-{run:08x}-{group_index}"), kind, &mut rng);
            for &radio in call.iter().chain(visitors.iter()) {
                if scenario.uses_sip && plan.role(radio) != Role::Quic {
                    plan.use_sip(radio);
                }
            }
            // Each kind of group is spread over the whole ramp, so the mix is the same throughout.
            let start = scenario.ramp.0 * nth / kind.count.0;
            for &visitor in visitors.iter() {
                scripts.push(visits(visitor, kind, start..scenario.duration.0, rng.fork()));
            }
            // Real calls are not synchronised, so the groups are spread over one frame time.
            let phase = FRAME_TIME * group_index / total;
            periods.push(TalkPeriod {
                call,
                visitors,
                phase,
                traffic: Traffic::of(kind.service, kind.kbit_s.map(|rate| rate.0)),
                frames: frames_in(start)..end,
            });
        }
        for set in periods.chunks(kind.regroup.map_or(1, |regroup| regroup.size.0 as usize)) {
            let parts = match kind.regroup {
                Some(regroup) if set.len() > 1 => split_around_regroup(set, regroup, &mut scripts),
                _ => set.to_vec(),
            };
            scripts.extend(parts.into_iter().map(|period| period.script(kind.clone(), rng.fork())));
        }
    }
    (plan, script::merge(scripts))
}

/// Adds one group of `kind` to the plan. Returns its permanent radios and its visitors.
fn add_group(plan: &mut Plan, name: String, kind: &Kind, rng: &mut Rng) -> (Call, Call) {
    let size = rng.u32(kind.listeners.min.0..=kind.listeners.max.0) as usize + 1;
    let members = (0..size + usize::from(kind.visitors)).map(|nth| (format!("{name}-{nth}"), 0));
    let all = plan.add_group(name.clone(), kind.service, members);
    let (call, visitors) = all.split_at(size);
    let (on_bearer, others) = call.split_at(kind.multicast.among(size).min(size));
    plan.put_on_bearer(on_bearer);
    // Radios talk in order, so the QUIC radios are spread out to get their share of the turns.
    let on_quic = kind.quic.among(size).min(others.len());
    for nth in 0..on_quic {
        plan.set_role(others[nth * others.len() / on_quic], Role::Quic);
    }
    for &visitor in visitors {
        plan.set_role(visitor, Role::Visitor);
    }
    (call.into(), visitors.into())
}

/// Draws a random time from `range`, in whole milliseconds.
fn draw<const L: u64, const M: u64>(rng: &mut Rng, range: Between<Time<L, M>>) -> Duration {
    let millis = |time: Time<L, M>| time.0.as_millis() as u64;
    Duration::from_millis(rng.u64(millis(range.min)..=millis(range.max)))
}

/// Returns the script in which `visitor` joins and leaves its call again and again.
fn visits(visitor: RadioId, kind: &Kind, during: Range<Duration>, mut rng: Rng) -> Script {
    let visit = kind.visit;
    let mut next = during.start + draw(&mut rng, visit).mul_f64(rng.f64());
    let visits = iter::repeat_with(move || {
        let join = next;
        let leave = join + draw(&mut rng, visit);
        next = leave + draw(&mut rng, visit);
        [
            Step::Request(join, ApiRequest::Join(visitor)),
            Step::PrepareLeave(leave - LEAVE_MARGIN, visitor),
            Step::Request(leave, ApiRequest::Leave(visitor)),
        ]
    });
    Box::new(visits.flatten().take_while(move |step| step.at() < during.end))
}

/// Splits the talk of the groups in `set` into periods before, during and after their regroup, with
/// a pause at each change. The requests that make and cancel the regroup are added to `scripts`.
fn split_around_regroup(
    set: &[TalkPeriod],
    regroup: Regroup,
    scripts: &mut Vec<Script>,
) -> Vec<TalkPeriod> {
    let from = frames_in(regroup.from.0);
    let until = frames_in(regroup.until.0);
    let merged = TalkPeriod {
        call: set.iter().flat_map(|period| period.call.iter().copied()).collect(),
        visitors: set.iter().flat_map(|period| period.visitors.iter().copied()).collect(),
        phase: set[0].phase,
        traffic: set[0].traffic,
        frames: from + REQUEST_FRAMES..until - HANDOVER_FRAMES,
    };
    let radios = Arc::<[RadioId]>::from(&*merged.call);
    let requests = [
        Step::Request(regroup.from.0, ApiRequest::Regroup(radios.clone())),
        Step::Request(regroup.until.0, ApiRequest::CancelRegroup(radios)),
    ];
    scripts.push(Box::new(requests.into_iter()));
    let apart = set.iter().flat_map(|period| {
        let Range { start, end } = period.frames;
        [start..from.saturating_sub(HANDOVER_FRAMES), start.max(until + REQUEST_FRAMES)..end]
            .map(|frames| TalkPeriod { frames, ..period.clone() })
    });
    apart.chain([merged]).collect()
}

/// A period in which a fixed set of radios shares one floor and takes turns on it.
#[derive(Clone)]
struct TalkPeriod {
    call: Call,
    visitors: Call,
    /// The offset of this call's frames within a frame time.
    phase: Duration,
    traffic: Traffic,
    /// The rest of the period, in frame times from the start of the run.
    frames: Range<u32>,
}

impl TalkPeriod {
    /// Returns the script that fills this period with bursts and pauses.
    fn script(mut self, kind: Kind, mut rng: Rng) -> Script {
        let call = self.call.clone();
        let mut talkers = (0..call.len()).cycle().map(move |index| call[index]);
        let bursts = iter::from_fn(move || {
            let steps = self.next_burst(&kind, &mut rng, &mut || talkers.next())?;
            self.frames.start += frames_in(draw(&mut rng, kind.pause));
            Some(steps)
        });
        Box::new(bursts.flatten())
    }

    /// Returns the steps of one burst, and of the emergency or the queued request that may follow
    /// it. Returns `None` once the period is over.
    fn next_burst(
        &mut self,
        kind: &Kind,
        rng: &mut Rng,
        next_talker: &mut dyn FnMut() -> Option<RadioId>,
    ) -> Option<Vec<Step>> {
        let left = self.frames.len() as u32;
        if left == 0 {
            return None;
        }
        let first = frames_in(draw(rng, kind.burst)).min(left);
        let second = frames_in(draw(rng, kind.burst));
        let roll = rng.f64();
        let talker = next_talker()?;
        let room = |taken: u32| left.saturating_sub(taken + HANDOVER_FRAMES);
        let (steps, length) = if roll < kind.emergencies.0 && room(2 * FRAMES_BEFORE_EMERGENCY) > 0
        {
            // A second radio raises an alert and pre-empts the talker.
            let urgent = next_talker()?;
            let frames = second.clamp(FRAMES_BEFORE_EMERGENCY, room(FRAMES_BEFORE_EMERGENCY));
            let length = FRAMES_BEFORE_EMERGENCY + frames + HANDOVER_FRAMES;
            let steps = vec![
                self.press(0, talker, 2 * FRAMES_BEFORE_EMERGENCY, TalkMode::Queueing),
                Step::Request(self.time(0), ApiRequest::Alert(urgent)),
                self.press(FRAMES_BEFORE_EMERGENCY, urgent, frames, TalkMode::Emergency),
                Step::Request(self.time(length - 1), ApiRequest::CancelAlert(urgent)),
            ];
            (steps, length + REQUEST_FRAMES)
        } else if 1.0 - roll <= kind.contention.0 && first > 1 && room(first) > 0 {
            // A second radio asks for the floor halfway through the burst, and is queued.
            let frames = second.min(room(first));
            let steps = vec![
                self.press(0, talker, first, TalkMode::Scheduled),
                self.press(first / 2, next_talker()?, frames, TalkMode::Queueing),
            ];
            (steps, first + frames + HANDOVER_FRAMES)
        } else {
            (vec![self.press(0, talker, first, TalkMode::Scheduled)], first)
        };
        self.frames.start += length;
        Some(steps)
    }

    fn time(&self, frames_from_now: u32) -> Duration {
        FRAME_TIME * (self.frames.start + frames_from_now) + self.phase
    }

    fn press(&self, frames_from_now: u32, talker: RadioId, frames: u32, mode: TalkMode) -> Step {
        Step::Press(Turn {
            at: self.time(frames_from_now),
            talker,
            call: self.call.clone(),
            visitors: self.visitors.clone(),
            frames,
            mode,
            traffic: self.traffic,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::text::parse_toml;

    const BUSY: &str = "duration = '60s'
        [[groups]]
        count = 5
        listeners = [1, 9]
        burst = ['20ms', '3s']
        pause = ['0s', '1s']
        contention = '30%'
        emergencies = '20%'
        visitors = 2
        regroup = {size = 2, from = '20s', until = '40s'}";

    fn steps(text: &str) -> Vec<Step> {
        build(&parse_toml(text).unwrap()).1.collect()
    }

    fn turns(text: &str) -> Vec<Turn> {
        let turn = |step| if let Step::Press(turn) = step { Some(turn) } else { None };
        steps(text).into_iter().filter_map(turn).collect()
    }

    /// Returns each turn's start in milliseconds, its talker and its length in frames.
    fn timetable(text: &str) -> Vec<(u128, u32, u32)> {
        turns(text).iter().map(|turn| (turn.at.as_millis(), turn.talker.0, turn.frames)).collect()
    }

    #[test]
    fn radios_take_turns_without_a_pause_until_the_time_is_up() {
        assert_eq!(
            timetable("duration = '2500ms'\ngroups = [{count = 2, listeners = 1}]"),
            [(0, 0, 50), (10, 2, 50), (1000, 1, 50), (1010, 3, 50), (2000, 0, 25), (2010, 2, 25)]
        );
    }

    #[test]
    fn a_ramp_starts_the_groups_one_after_another() {
        assert_eq!(
            timetable("ramp = '4s'\ngroups = [{count = 2, listeners = 1, burst = '9s'}]"),
            [(0, 0, 250), (2010, 2, 150)]
        );
    }

    #[test]
    fn the_seed_decides_the_script() {
        assert_eq!(steps(BUSY), steps(BUSY));
        assert_ne!(steps(BUSY), steps(&format!("seed = 2\n{BUSY}")));
    }

    #[test]
    fn a_script_keeps_to_its_time_and_to_its_regroups() {
        let second = Duration::from_secs;
        for seed in 0..50 {
            let text = format!("seed = {seed}\n{BUSY}");
            assert!(steps(&text).is_sorted_by_key(Step::at), "seed {seed}");
            let (plan, _) = build(&parse_toml(&text).unwrap());
            let turns = turns(&text);
            for turn in &turns {
                let group = |end: Option<&RadioId>| plan.group_name(*end.unwrap());
                let is_merged = group(turn.call.first()) != group(turn.call.last());
                let is_odd_one_out = group(turn.call.first()).ends_with("-4");
                let is_during = turn.end() > second(20) && turn.at < second(40);
                assert_eq!(is_merged, is_during && !is_odd_one_out, "seed {seed}: {turn:?}");
                assert!(turn.frames > 0 && turn.end() < second(60) + 2 * FRAME_TIME);
            }
            assert!(turns.iter().any(|turn| turn.mode == TalkMode::Emergency));
        }
    }
}
