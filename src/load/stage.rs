//! Plays one script: drives all radios on one thread, in real time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::num::NonZeroU64;
use std::time::{Duration, Instant};
use std::{io, thread};

use mcx_dataplane::wire::floor;

use super::ledger::Ledger;
use super::radio::{Channel, Event, Radio, Surroundings};
use super::report::FloorCounts;
use super::script::{RadioId, Turn};
use super::stop::Stop;
use super::udp::Sockets;

/// The longest sleep. Arrivals carry the kernel's time, so reading them late costs no accuracy,
/// and the router is spared waking this thread for each packet.
const NAP: Duration = Duration::from_millis(1);
/// How long after the last speech a missing frame or grant is still waited for.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a script that is all delivered listens on, for duplicates.
const LINGER: Duration = Duration::from_millis(50);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// Datagrams read between two looks at the schedule.
const READ_BUDGET: usize = 8;

/// Follows a script as it plays. Times count from the script's start.
pub(crate) trait Observer {
    fn event(&mut self, _at: Duration, _radio: RadioId, _event: Event) {}
    fn progress(&mut self, _at: Duration, _delivered: u64) {}
}

/// What surrounds the radios, and outlasts a script.
pub(super) struct World {
    pub(super) sockets: Sockets,
    pub(super) ledger: Ledger,
    pub(super) floor: FloorCounts,
    /// All times count from here.
    pub(super) epoch: Instant,
}

/// Plays a script to its end, and returns how long the speech went on.
pub(super) fn play(
    script: impl Iterator<Item = Turn>,
    radios: &mut [Radio],
    world: &mut World,
    observer: &mut dyn Observer,
    stop: &Stop,
) -> io::Result<Duration> {
    // By default the kernel may add 50 µs to each sleep, which would count as latency.
    let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1));
    let start = world.epoch.elapsed();
    let scene = Scene { world, observer, start, quiet: start };
    Stage { radios, scene, timers: BinaryHeap::new(), busy: 0 }.play(script, stop)
}

/// The world while one script plays.
struct Scene<'a> {
    world: &'a mut World,
    observer: &'a mut dyn Observer,
    start: Duration,
    /// When the speech sent or called for so far is over.
    quiet: Duration,
}

impl Scene<'_> {
    fn now(&self) -> Duration {
        self.world.epoch.elapsed()
    }
}

impl Surroundings for Scene<'_> {
    fn send(&mut self, radio: RadioId, channel: Channel, datagram: &[u8]) {
        self.world.sockets.send(radio, channel, datagram);
        if channel == Channel::Media {
            self.quiet = self.quiet.max(self.now());
        }
    }

    fn notice(&mut self, radio: RadioId, event: Event) {
        self.world.floor.count(event);
        self.observer.event(self.now() - self.start, radio, event);
    }

    fn ledger(&mut self) -> &mut Ledger {
        &mut self.world.ledger
    }
}

struct Stage<'a> {
    radios: &'a mut [Radio],
    scene: Scene<'a>,
    /// An entry that no longer matches its radio's deadline is skipped.
    timers: BinaryHeap<Reverse<(Duration, RadioId)>>,
    /// Radios that have a deadline.
    busy: usize,
}

impl Stage<'_> {
    fn play(&mut self, script: impl Iterator<Item = Turn>, stop: &Stop) -> io::Result<Duration> {
        // What joining made the router send would otherwise delay the first turn.
        while self.read()? {}
        let start = self.scene.now();
        self.scene.start = start;
        let mut script = script.map(|turn| Turn { at: start + turn.at, ..turn }).peekable();
        let (mut stopped, mut next_progress) = (false, start);
        loop {
            let now = self.scene.now();
            if !stopped && stop.is_requested() {
                stopped = true;
                self.scene.quiet = now;
                self.each(|radio, scene| radio.hush(now, scene));
            }
            while let Some(turn) = script.next_if(|turn| !stopped && turn.at <= now) {
                self.scene.quiet = self.scene.quiet.max(turn.end()).max(now);
                self.step(turn.talker, |radio, scene| radio.press(turn, scene));
            }
            self.fire_timers(now);
            if now >= next_progress {
                next_progress = now + PROGRESS_INTERVAL;
                self.scene.observer.progress(now - start, self.scene.world.ledger.counts.delivered);
            }
            if self.read()? {
                continue;
            }
            let next_turn = script.peek().filter(|_| !stopped).map(|turn| turn.at);
            if next_turn.is_none() && self.is_over(now) {
                break;
            }
            let next_timer = self.timers.peek().map(|&Reverse((at, _))| at);
            let wake = next_turn.into_iter().chain(next_timer).fold(now + NAP, Duration::min);
            thread::sleep(wake.saturating_sub(self.scene.now()));
        }
        // A radio that is still waiting gives up; its turns stay in the ledger as lost.
        for (radio, id) in self.radios.iter_mut().zip(0..) {
            if radio.deadline().is_some() {
                *radio = Radio::new(RadioId(id));
            }
        }
        Ok(self.scene.quiet.saturating_sub(start))
    }

    fn is_over(&self, now: Duration) -> bool {
        let ledger = &self.scene.world.ledger;
        let complete = self.busy == 0 && ledger.counts.delivered == ledger.launched;
        now >= self.scene.quiet + if complete { LINGER } else { PATIENCE }
    }

    fn fire_timers(&mut self, until: Duration) {
        while let Some(&Reverse((at, id))) = self.timers.peek().filter(|next| next.0.0 <= until) {
            self.timers.pop();
            if self.radios[id.index()].deadline() == Some(at) {
                // Its entry is gone, so the radio is booked afresh even if the time stays.
                self.radios[id.index()].on_deadline(self.scene.now(), &mut self.scene);
                self.busy -= 1;
                self.book(id);
            }
        }
    }

    /// Reads a few datagrams, and tells whether more may wait.
    fn read(&mut self) -> io::Result<bool> {
        let mut buffer = [0; 1500];
        for _ in 0..READ_BUDGET {
            let Some(datagram) = self.scene.world.sockets.receive(&mut buffer)? else {
                return Ok(false);
            };
            let arrival = self.scene.now().saturating_sub(datagram.age);
            match datagram.channel {
                Channel::Media => {
                    self.scene.world.ledger.hear(datagram.radio, datagram.bytes, arrival)
                }
                Channel::Floor => floor::messages(datagram.bytes).flatten().for_each(|message| {
                    self.step(datagram.radio, |radio, scene| {
                        radio.on_message(&message, arrival, scene);
                    });
                }),
            }
        }
        Ok(true)
    }

    fn each(&mut self, act: impl Fn(&mut Radio, &mut Scene<'_>)) {
        (0..self.radios.len() as u32).for_each(|id| self.step(RadioId(id), &act));
    }

    /// Lets a radio act, and keeps its timer true.
    fn step(&mut self, id: RadioId, act: impl FnOnce(&mut Radio, &mut Scene<'_>)) {
        let radio = &mut self.radios[id.index()];
        let before = radio.deadline();
        act(radio, &mut self.scene);
        if radio.deadline() != before {
            self.busy -= usize::from(before.is_some());
            self.book(id);
        }
    }

    fn book(&mut self, id: RadioId) {
        if let Some(at) = self.radios[id.index()].deadline() {
            self.busy += 1;
            self.timers.push(Reverse((at, id)));
        }
    }
}
