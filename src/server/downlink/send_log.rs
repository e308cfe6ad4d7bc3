//! Follows datagrams on the last step of their way, from quinn to the kernel, and times them.

use std::sync::Mutex;
use std::time::Instant;

use hdrhistogram::Histogram;
use mcx_dataplane::Urgency;

use super::lock;
use super::queue::{Kind, Precedence};

/// Delays in microseconds, with a histogram for each urgency.
pub(crate) type DelaysByUrgency = [Histogram<u64>; Urgency::ALL.len()];

/// What is remembered of a datagram while quinn has it.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    /// When this router read or made the packet.
    pub(super) origin: Instant,
    pub(super) precedence: Precedence,
}

struct State {
    /// The datagrams that are in UDP packets which the kernel has not been given yet.
    packed: Vec<Stamp>,
    has_urgent: bool,
    delays: DelaysByUrgency,
}

/// The datagrams that one QUIC thread is about to send, and the delays of the media that it sent.
pub(crate) struct SendLog(Mutex<State>);

/// Makes histograms with the same precision as the workers'.
fn no_delays() -> DelaysByUrgency {
    Urgency::ALL.map(|_| {
        Histogram::new_with_bounds(1, u32::MAX.into(), 2).expect("the bounds are valid constants")
    })
}

impl Default for SendLog {
    fn default() -> Self {
        Self(Mutex::new(State { packed: Vec::new(), has_urgent: false, delays: no_delays() }))
    }
}

impl SendLog {
    /// Notes datagrams that quinn has put into the packet that it gives the socket next.
    pub(super) fn note_packed(&self, stamps: &[Stamp]) {
        let mut state = lock(&self.0);
        state.has_urgent |= stamps.iter().any(|stamp| stamp.precedence.urgency > Urgency::Normal);
        state.packed.extend_from_slice(stamps);
    }

    /// Whether a datagram of an emergency or an imminent peril waits for the kernel.
    pub(crate) fn has_urgent(&self) -> bool {
        lock(&self.0).has_urgent
    }

    /// Notes that the kernel has been given every packet so far.
    pub(crate) fn note_sent(&self, now: Instant) {
        let State { packed, has_urgent, delays } = &mut *lock(&self.0);
        *has_urgent = false;
        for Stamp { origin, precedence } in packed.drain(..) {
            if precedence.kind != Kind::FloorMessage {
                let micros = now.saturating_duration_since(origin).as_micros();
                delays[precedence.urgency as usize].saturating_record(micros as u64);
            }
        }
    }

    /// Returns the delays since the previous call.
    pub(crate) fn take_delays(&self) -> DelaysByUrgency {
        let empty = no_delays();
        std::mem::replace(&mut lock(&self.0).delays, empty)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn media_is_timed_once_until_the_kernel_has_it() {
        let log = SendLog::default();
        let origin = Instant::now();
        let stamp = |urgency, kind| Stamp { origin, precedence: Precedence { urgency, kind } };
        log.note_packed(&[stamp(Urgency::Normal, Kind::Speech)]);
        assert!(!log.has_urgent());
        log.note_packed(&[stamp(Urgency::Emergency, Kind::FloorMessage)]);
        assert!(log.has_urgent());
        log.note_sent(origin + Duration::from_micros(150));
        log.note_sent(origin + Duration::from_secs(1));
        assert!(!log.has_urgent());

        let delays = log.take_delays();
        assert_eq!(delays.each_ref().map(Histogram::len), [1, 0, 0]);
        assert_eq!(delays[Urgency::Normal as usize].max(), 150);
        assert!(log.take_delays().iter().all(Histogram::is_empty));
    }
}
