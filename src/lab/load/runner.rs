//! Plays one script in real time. A single thread runs the timers and reads the sockets of all
//! radios.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::num::NonZeroU64;
use std::time::{Duration, Instant};
use std::{io, thread};

use mcx_dataplane::wire::{self, Content};

use super::api_pool::{ApiPool, ApiResponse};
use super::multicast::BearerListeners;
use super::quic::{Arrival, Connections};
use super::radio::{Channel, Event, Radio, RadioContext};
use super::report::{FloorCounts, Requests};
use super::script::{ApiRequest, RadioId, Step, Turn};
use super::setup::{Plan, Role};
use super::signalling;
use super::timeline::{INTERVAL, Timeline};
use super::udp::{Ingress, Sockets};
use super::verifier::{Presence, Verifier};
use crate::util::stop::Stop;

/// The longest sleep between two reads of the sockets. Polling costs no accuracy, since datagrams
/// carry the kernel's arrival time, and it spares the router waking this thread for each packet.
const MAX_SLEEP: Duration = Duration::from_millis(1);
/// How long after the last speech the runner still waits for a missing frame or grant.
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the runner keeps listening for duplicates once everything has been delivered.
const LINGER: Duration = Duration::from_millis(50);
/// How long the runner keeps listening if repair packets may still restore a lost frame.
const LINGER_FOR_REPAIR: Duration = Duration::from_millis(250);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
/// How many datagrams are read between two checks of the schedule.
const READ_BUDGET: usize = 8;

/// Receives events and progress while a script plays. Times count from the start of the script.
pub(crate) trait Observer {
    fn event(&mut self, _at: Duration, _radio: RadioId, _event: Event) {}
    fn progress(&mut self, _at: Duration, _delivered: u64) {}
}

/// The transports and measurements that all radios share. They last from one script to the next.
pub(super) struct Environment {
    pub(super) sockets: Sockets,
    pub(super) quic: Option<Connections>,
    pub(super) bearer_listeners: BearerListeners,
    pub(super) verifier: Verifier,
    pub(super) floor: FloorCounts,
    pub(super) requests: Requests,
    pub(super) timeline: Timeline,
    /// The instant from which all times are counted.
    pub(super) epoch: Instant,
}

/// Plays a script to its end, and returns how long the speech went on.
pub(super) fn play(
    script: impl Iterator<Item = Step>,
    plan: &Plan,
    radios: &mut [Radio],
    api_pool: &ApiPool,
    env: &mut Environment,
    observer: &mut dyn Observer,
    stop: &Stop,
) -> io::Result<Duration> {
    // By default the kernel may add 50 µs to each sleep, which would count as latency.
    let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1));
    env.bearer_listeners.reset_decoders();
    let start = env.epoch.elapsed();
    let context = ScriptContext { env, observer, start, speech_end: start };
    let pending = PendingRequests { open: vec![0; radios.len()], ..PendingRequests::default() };
    let mut runner = Runner {
        plan,
        radios,
        api_pool,
        context,
        timers: BinaryHeap::new(),
        active_radios: 0,
        pending,
    };
    runner.play(script, stop)
}

/// The environment as the radios see it while one script plays.
struct ScriptContext<'a> {
    env: &'a mut Environment,
    observer: &'a mut dyn Observer,
    start: Duration,
    /// When all speech that has been sent or scheduled so far ends.
    speech_end: Duration,
}

impl ScriptContext<'_> {
    fn now(&self) -> Duration {
        self.env.epoch.elapsed()
    }
}

impl RadioContext for ScriptContext<'_> {
    fn send(&mut self, radio: RadioId, channel: Channel, datagram: &[u8]) {
        let sent_by_quic = self.env.quic.as_ref().is_some_and(|quic| quic.send(radio, datagram));
        if !sent_by_quic {
            self.env.sockets.send(radio, channel, datagram);
        }
        if channel == Channel::Media {
            self.speech_end = self.speech_end.max(self.now());
        }
    }

    fn report_event(&mut self, radio: RadioId, event: Event) {
        self.env.floor.count(event);
        self.observer.event(self.now() - self.start, radio, event);
    }

    fn verifier(&mut self) -> &mut Verifier {
        &mut self.env.verifier
    }
}

/// Keeps API requests and turns in the script's order when the router is slow with either.
#[derive(Default)]
struct PendingRequests {
    /// For each radio, the number of requests about it that are due and not yet answered.
    open: Vec<u32>,
    /// The requests that have not been submitted, because their radios are still talking.
    waiting: VecDeque<ApiRequest>,
    /// The turns that are held back, because their talker has an open request.
    held: Vec<Turn>,
    /// The number of requests that are waiting or in flight.
    unanswered: usize,
}

struct Runner<'a> {
    plan: &'a Plan,
    radios: &'a mut [Radio],
    api_pool: &'a ApiPool,
    pending: PendingRequests,
    context: ScriptContext<'a>,
    /// The radios' deadlines. An entry that no longer matches its radio's deadline is skipped.
    timers: BinaryHeap<Reverse<(Duration, RadioId)>>,
    /// The number of radios that have a deadline.
    active_radios: usize,
}

impl Runner<'_> {
    fn play(&mut self, script: impl Iterator<Item = Step>, stop: &Stop) -> io::Result<Duration> {
        // The messages that the router sent on joining are read first, so they delay no turn.
        while self.read()? {}
        let start = self.context.now();
        self.context.start = start;
        let mut script = script.peekable();
        let mut stopped = false;
        let mut next_progress = start;
        loop {
            let now = self.context.now();
            if !stopped && stop.is_requested() {
                stopped = true;
                self.abort(now);
            }
            while let Some(step) = script.next_if(|step| !stopped && start + step.at() <= now) {
                self.start_step(step, now);
            }
            self.fire_timers(now);
            self.poll_requests(now);
            let Environment { timeline, verifier, .. } = &mut *self.context.env;
            if now - start >= timeline.start() + INTERVAL {
                timeline.end_interval(now - start, &mut verifier.latencies);
            }
            if now >= next_progress {
                next_progress = now + PROGRESS_INTERVAL;
                self.context
                    .observer
                    .progress(now - start, self.context.env.verifier.counts.delivered);
            }
            if self.read()? {
                continue;
            }
            let next_turn = script.peek().filter(|_| !stopped).map(|step| start + step.at());
            if next_turn.is_none() && self.is_over(now) {
                let Environment { timeline, verifier, .. } = &mut *self.context.env;
                timeline.end_interval(now - start, &mut verifier.latencies);
                break;
            }
            let mut wake = now + MAX_SLEEP;
            if let Some(at) = next_turn {
                wake = wake.min(at);
            }
            if let Some(&Reverse((at, _))) = self.timers.peek() {
                wake = wake.min(at);
            }
            thread::sleep(wake.saturating_sub(self.context.now()));
        }
        // A radio that is still waiting gives up. The verifier counts its turns as lost.
        for (radio, id) in self.radios.iter_mut().zip(0..) {
            if radio.deadline().is_some() {
                *radio = Radio::new(RadioId(id), self.plan.service(RadioId(id)));
            }
        }
        Ok(self.context.speech_end.saturating_sub(start))
    }

    /// Stops all talkers, and drops the turns and requests that have not started.
    fn abort(&mut self, now: Duration) {
        self.context.speech_end = now;
        self.pending.held.clear();
        self.pending.unanswered -= self.pending.waiting.len();
        self.pending.waiting.clear();
        for id in 0..self.radios.len() as u32 {
            self.with_radio(RadioId(id), |radio, context| radio.abort(now, context));
        }
    }

    fn start_step(&mut self, step: Step, now: Duration) {
        let verifier = &mut self.context.env.verifier;
        match step {
            Step::Press(turn) => self.press(Turn { at: self.context.start + turn.at, ..turn }, now),
            Step::PrepareLeave(_, visitor) => {
                verifier.set_presence(visitor, Presence::Changing);
                // This counts as an open request until the leave is due, so that a slow response
                // to the visitor's join cannot mark it as present again.
                self.pending.open[visitor.index()] += 1;
            }
            Step::Request(_, request) => {
                match request {
                    ApiRequest::Join(visitor) => verifier.on_join_requested(visitor, now),
                    ApiRequest::Leave(visitor) => self.pending.open[visitor.index()] -= 1,
                    _ => {}
                }
                for radio in request.radios() {
                    self.pending.open[radio.index()] += 1;
                }
                self.pending.unanswered += 1;
                self.pending.waiting.push_back(request);
            }
        }
    }

    fn press(&mut self, turn: Turn, now: Duration) {
        self.context.speech_end = self.context.speech_end.max(turn.end()).max(now);
        if self.pending.open[turn.talker.index()] > 0 {
            self.pending.held.push(turn);
        } else {
            self.with_radio(turn.talker, |radio, context| radio.press(turn, context));
        }
    }

    /// Submits the requests whose radios are idle, and handles the responses that have arrived.
    fn poll_requests(&mut self, now: Duration) {
        for _ in 0..self.pending.waiting.len() {
            let Some(request) = self.pending.waiting.pop_front() else { break };
            if request.radios().iter().all(|radio| self.radios[radio.index()].deadline().is_none())
            {
                self.api_pool.submit(request);
            } else {
                self.pending.waiting.push_back(request);
            }
        }
        while let Some(response) = self.api_pool.poll_response() {
            self.handle_response(response, now);
            for turn in std::mem::take(&mut self.pending.held) {
                self.press(turn, now);
            }
        }
    }

    fn handle_response(&mut self, response: ApiResponse, now: Duration) {
        let ApiResponse { request, submitted_at, answered_at, outcome } = response;
        let Environment { verifier, requests, .. } = &mut *self.context.env;
        verifier.latencies.request.record(Duration::ZERO, answered_at - submitted_at);
        for radio in request.radios() {
            self.pending.open[radio.index()] -= 1;
        }
        self.pending.unanswered -= 1;
        let is_final =
            |visitor: RadioId| outcome.is_ok() && self.pending.open[visitor.index()] == 0;
        match request {
            ApiRequest::Join(visitor) if outcome.is_err() => verifier.on_join_failed(visitor),
            ApiRequest::Join(visitor) if is_final(visitor) => {
                verifier.set_presence(visitor, Presence::Present)
            }
            ApiRequest::Leave(visitor) if is_final(visitor) => {
                verifier.set_presence(visitor, Presence::Away(now))
            }
            _ => {}
        }
        requests.count(&request, outcome);
    }

    /// Returns whether no request is in flight and the wait for the last packets has ended.
    fn is_over(&self, now: Duration) -> bool {
        let verifier = &self.context.env.verifier;
        let unrepaired = verifier.bearer.unrepaired();
        let complete = self.active_radios == 0
            && verifier.counts.delivered + unrepaired == verifier.expected_from_sent;
        let linger = if unrepaired == 0 { LINGER } else { LINGER_FOR_REPAIR };
        let is_answered = self.pending.unanswered == self.pending.waiting.len();
        is_answered
            && now >= self.context.speech_end + if complete { linger } else { DELIVERY_TIMEOUT }
    }

    fn fire_timers(&mut self, until: Duration) {
        while let Some(&Reverse((at, id))) = self.timers.peek()
            && at <= until
        {
            self.timers.pop();
            if self.radios[id.index()].deadline() == Some(at) {
                // The heap entry is gone, so a new one is needed even if the deadline is unchanged.
                self.radios[id.index()].on_deadline(self.context.now(), &mut self.context);
                self.active_radios -= 1;
                self.schedule_timer(id);
            }
        }
    }

    /// Reads and handles a few datagrams. Returns whether more may be waiting.
    fn read(&mut self) -> io::Result<bool> {
        let mut buffer = [0; 1500];
        for _ in 0..READ_BUDGET {
            let decrypted = self.context.env.quic.as_ref().and_then(Connections::receive);
            if let Some(Arrival { radio, packet, time }) = &decrypted {
                let is_floor = wire::classify(packet) == Content::App;
                let channel = if is_floor { Channel::Floor } else { Channel::Media };
                self.handle_datagram(
                    Ingress::Radio(*radio, channel),
                    packet,
                    *time - self.context.env.epoch,
                );
            }
            match self.context.env.sockets.receive(&mut buffer)? {
                Some(datagram) => {
                    let arrival = self.context.now().saturating_sub(datagram.age);
                    self.handle_datagram(datagram.ingress, datagram.bytes, arrival);
                }
                None if decrypted.is_none() => return Ok(false),
                None => {}
            }
        }
        Ok(true)
    }

    fn handle_datagram(&mut self, ingress: Ingress, bytes: &[u8], arrival: Duration) {
        let Environment { bearer_listeners, verifier, .. } = &mut *self.context.env;
        match ingress {
            Ingress::Tunnel => bearer_listeners.handle_datagram(bytes, arrival, verifier),
            Ingress::Radio(id, Channel::Media) => verifier.on_media(id, bytes, arrival),
            Ingress::Radio(id, Channel::Floor) if self.plan.role(id) == Role::Visitor => {}
            Ingress::Radio(id, Channel::Floor) => {
                for message in signalling::read(bytes) {
                    self.with_radio(id, |radio, context| {
                        radio.on_message(message, arrival, context)
                    });
                }
            }
        }
    }

    /// Runs `act` on a radio, and schedules the radio's timer again if its deadline changed.
    fn with_radio(&mut self, id: RadioId, act: impl FnOnce(&mut Radio, &mut ScriptContext<'_>)) {
        let radio = &mut self.radios[id.index()];
        let before = radio.deadline();
        act(radio, &mut self.context);
        if radio.deadline() != before {
            self.active_radios -= usize::from(before.is_some());
            self.schedule_timer(id);
        }
    }

    fn schedule_timer(&mut self, id: RadioId) {
        if let Some(at) = self.radios[id.index()].deadline() {
            self.active_radios += 1;
            self.timers.push(Reverse((at, id)));
        }
    }
}
