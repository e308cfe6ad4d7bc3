//! One simulated radio: the client's side of floor control (TS 24.380 clause 6.2.4), and its
//! speech. It has no socket and no clock.

use std::collections::VecDeque;
use std::time::Duration;

use mcx_control::model::Service;
use mcx_dataplane::wire::Ssrc;
use mcx_dataplane::wire::floor::RevokeCause;

use super::frame::{self, BurstId, FRAME_TIME, Frame, Traffic};
use super::script::{FIRST_FRAME_DELAY, RadioId, TalkMode, Turn};
use super::signalling::{self, FloorMessage, Outgoing};
use super::verifier::Verifier;

/// How long a radio waits for an answer before it repeats a Release (T100) or a Request (T101).
pub(super) const RETRANSMIT_INTERVAL: Duration = Duration::from_millis(500);
/// How many times a Release is sent at most (C100).
const MAX_RELEASES: u8 = 3;
/// How long a talker waits at most for a listener to hear its last frame before it releases. No
/// network keeps the order between two ports, and a Release that overtook the frame would lose it.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);
/// The same wait for a pre-empted talker, whose last frames the router may rightly drop.
const PREEMPTED_DRAIN_TIMEOUT: Duration = Duration::from_millis(200);
/// How often a talker checks whether its last frame has been heard.
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(1);

/// Which of a radio's two flows a datagram belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Channel {
    Media,
    Floor,
}

/// A floor event that the radio's user would notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Granted {
        after: Duration,
    },
    Queued {
        position: u8,
    },
    Denied,
    Revoked(RevokeCause),
    Released {
        heard_by: usize,
    },
    /// A Floor Taken arrived with the emergency indicator set.
    EmergencyTalker,
}

/// Everything outside a radio that it needs: the network, the observer and the verifier.
pub(super) trait RadioContext {
    fn send(&mut self, radio: RadioId, channel: Channel, datagram: &[u8]);
    fn report_event(&mut self, radio: RadioId, event: Event);
    fn verifier(&mut self) -> &mut Verifier;
}

#[derive(Clone, Copy)]
enum State {
    /// The radio neither has the floor nor wants it.
    Listening,
    /// The radio has asked for the floor. `position` is its place in the queue, once it is queued.
    Requesting { repeat_at: Duration, position: Option<u8> },
    /// The radio has had the floor since `granted`, and has sent `spoken` frames. The next frame
    /// is due at `due`.
    Talking { burst: BurstId, spoken: u32, due: Duration, granted: Duration },
    /// The radio has stopped talking, and waits for its last frame to be heard.
    Finishing { burst: BurstId, check_at: Duration, give_up: Duration, preempted: bool },
    /// The radio gives the floor back, and will send up to `left` more Releases.
    Releasing { repeat_at: Duration, left: u8 },
}

pub(super) struct Radio {
    id: RadioId,
    service: Service,
    state: State,
    /// The turns to take. While the radio is requesting or talking, the first is the current one.
    turns: VecDeque<Turn>,
    /// How many packets the radio has sent.
    serial: u32,
}

impl Radio {
    pub(super) fn new(id: RadioId, service: Service) -> Self {
        Self { id, service, state: State::Listening, turns: VecDeque::new(), serial: 0 }
    }

    /// Returns when [`on_deadline`](Self::on_deadline) is next due, or `None` if the radio is idle.
    pub(super) fn deadline(&self) -> Option<Duration> {
        match self.state {
            State::Listening => self.turns.front().map(|turn| turn.at),
            State::Requesting { repeat_at, .. } | State::Releasing { repeat_at, .. } => {
                Some(repeat_at)
            }
            State::Talking { due, .. } => Some(due),
            State::Finishing { check_at, .. } => Some(check_at),
        }
    }

    /// Queues a turn, which the radio takes once it has finished any earlier ones.
    pub(super) fn press(&mut self, turn: Turn, context: &mut impl RadioContext) {
        context.verifier().expect_turn(&turn);
        self.turns.push_back(turn);
    }

    /// Stops talking and drops all turns. Their unsent frames are no longer expected.
    pub(super) fn abort(&mut self, now: Duration, context: &mut impl RadioContext) {
        let mut spoken = 0;
        match self.state {
            State::Requesting { .. } => self.state = releasing(now),
            State::Talking { burst, spoken: so_far, .. } => {
                spoken = so_far;
                self.state = finishing(burst, now, false);
            }
            _ => {}
        }
        for turn in self.turns.drain(..) {
            context.verifier().cancel_unsent(&turn, std::mem::take(&mut spoken));
        }
    }

    /// Takes the step that is due: sends a Request, a frame or a Release, or ends a wait.
    pub(super) fn on_deadline(&mut self, now: Duration, context: &mut impl RadioContext) {
        self.state = match self.state {
            // Data has no floor control, so the radio acts as if it had been granted the floor.
            State::Listening if self.service == Service::Data => {
                self.state = State::Requesting { repeat_at: now, position: None };
                return self.on_message(FloorMessage::Granted, now, context);
            }
            State::Listening => self.request(now, None, context),
            State::Requesting { position, .. } => self.request(now, position, context),
            State::Talking { burst, spoken, due, granted } => {
                let Traffic { packets, len, .. } =
                    self.turns.front().map_or(Traffic::SPEECH, |turn| turn.traffic);
                for index in spoken * packets..(spoken + 1) * packets {
                    let frame = Frame { talker: self.id, serial: self.serial, burst, index };
                    self.serial = self.serial.wrapping_add(1);
                    context.send(self.id, Channel::Media, &frame.encode(len));
                    context.verifier().on_sent(burst);
                }
                context.verifier().latencies.send_delay.record(due.max(granted), now);
                match self.turns.pop_front_if(|turn| turn.frames <= spoken + 1) {
                    Some(_) => finishing(burst, now, false),
                    None => {
                        State::Talking { burst, spoken: spoken + 1, due: due + FRAME_TIME, granted }
                    }
                }
            }
            State::Finishing { burst, give_up, preempted, .. } => {
                if context.verifier().is_last_frame_heard(burst) || now >= give_up {
                    if preempted {
                        context.verifier().cancel_unheard(burst);
                    }
                    let heard_by = context.verifier().listener_count(burst);
                    context.report_event(self.id, Event::Released { heard_by });
                    releasing(now)
                } else {
                    State::Finishing {
                        burst,
                        check_at: now + DRAIN_POLL_INTERVAL,
                        give_up,
                        preempted,
                    }
                }
            }
            State::Releasing { left, .. } if left == 0 || self.service == Service::Data => {
                State::Listening
            }
            State::Releasing { left, .. } => {
                self.send_message(Outgoing::Release, context);
                State::Releasing { repeat_at: now + RETRANSMIT_INTERVAL, left: left - 1 }
            }
        };
    }

    /// Handles a floor message from the router.
    pub(super) fn on_message(
        &mut self,
        message: FloorMessage,
        arrival: Duration,
        context: &mut impl RadioContext,
    ) {
        match (self.state, message, self.turns.front()) {
            (State::Requesting { position, .. }, FloorMessage::Granted, Some(turn)) => {
                let waited_in_queue = turn.mode == TalkMode::Queueing && position.is_some();
                if !waited_in_queue && self.service != Service::Data {
                    context.verifier().latencies.floor_access.record(turn.at, arrival);
                }
                if turn.mode == TalkMode::Emergency {
                    context.verifier().latencies.emergency_floor_access.record(turn.at, arrival);
                }
                let due = FIRST_FRAME_DELAY + if waited_in_queue { arrival } else { turn.at };
                let burst = context.verifier().start_burst(turn, due, arrival);
                context.report_event(
                    self.id,
                    Event::Granted { after: arrival.saturating_sub(turn.at) },
                );
                self.state = State::Talking { burst, spoken: 0, due, granted: arrival };
            }
            (
                State::Requesting { repeat_at, position: known },
                FloorMessage::Queued(position),
                _,
            ) => {
                if known != Some(position) {
                    context.report_event(self.id, Event::Queued { position });
                }
                self.state = State::Requesting { repeat_at, position: Some(position) };
            }
            (State::Requesting { .. }, FloorMessage::Denied, _) => {
                context.report_event(self.id, Event::Denied)
            }
            (State::Talking { burst, spoken, .. }, FloorMessage::Revoked(cause), Some(turn)) => {
                let preempted = cause == RevokeCause::Preempted && turn.mode == TalkMode::Queueing;
                if preempted {
                    context.verifier().cancel_unsent(turn, spoken);
                }
                context.report_event(self.id, Event::Revoked(cause));
                self.turns.pop_front();
                self.state = finishing(burst, arrival, preempted);
            }
            // An Ack counts only once at least one Release has been sent.
            (State::Releasing { left: ..MAX_RELEASES, .. }, FloorMessage::Ack, _) => {
                self.state = State::Listening;
            }
            (_, FloorMessage::EmergencyTalker, _) => {
                context.report_event(self.id, Event::EmergencyTalker);
            }
            _ => {}
        }
    }

    fn request(
        &self,
        now: Duration,
        position: Option<u8>,
        context: &mut impl RadioContext,
    ) -> State {
        self.send_message(Outgoing::Request, context);
        State::Requesting { repeat_at: now + RETRANSMIT_INTERVAL, position }
    }

    fn send_message(&self, message: Outgoing, context: &mut impl RadioContext) {
        let datagram = signalling::write(self.service, Ssrc(frame::ssrc(self.id)), message);
        context.send(self.id, Channel::Floor, &datagram);
    }
}

fn finishing(burst: BurstId, now: Duration, preempted: bool) -> State {
    let give_up = now + if preempted { PREEMPTED_DRAIN_TIMEOUT } else { DRAIN_TIMEOUT };
    State::Finishing { burst, check_at: now + DRAIN_POLL_INTERVAL, give_up, preempted }
}

fn releasing(now: Duration) -> State {
    State::Releasing { repeat_at: now, left: MAX_RELEASES }
}
