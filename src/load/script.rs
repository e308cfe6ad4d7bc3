//! What the radios are told to do: who talks when, and who should hear it.

use std::rc::Rc;
use std::time::Duration;

use super::frame::FRAME_TIME;

/// From a key press to the first frame. The router has this long to grant the floor unnoticed.
pub(super) const LEAD: Duration = Duration::from_millis(10);

/// A radio, by its place in the [`Plan`](super::Plan).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RadioId(pub(crate) u32);

impl RadioId {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// The radios of one call, in ascending order.
pub(crate) type Call = Rc<[RadioId]>;

/// One press of the key. A script is any iterator of these, in order of time.
#[derive(Clone, Debug)]
pub(crate) struct Turn {
    /// When the key is pressed, from the start of the script.
    pub(crate) at: Duration,
    pub(crate) talker: RadioId,
    /// The talker, and all who must hear it.
    pub(crate) call: Call,
    pub(crate) frames: u32,
    /// A patient talker waits for its turn in the queue and only then speaks, as a person does.
    /// Otherwise the speech keeps its schedule, and any wait counts as latency.
    pub(crate) patient: bool,
}

impl Turn {
    pub(super) fn listeners(&self) -> u64 {
        self.call.len().saturating_sub(1) as u64
    }

    /// When the last frame is over, if nothing holds the talker up.
    pub(super) fn end(&self) -> Duration {
        self.at + LEAD + FRAME_TIME * self.frames
    }
}

/// How many whole frames fit in `time`.
pub(crate) fn frames_in(time: Duration) -> u32 {
    u32::try_from(time.as_nanos() / FRAME_TIME.as_nanos()).unwrap_or(u32::MAX)
}

/// Keeps every call busy for `duration`: its radios talk one after another, with no pause.
pub(super) fn round_robin(
    calls: &[Call],
    turn: Duration,
    duration: Duration,
) -> impl Iterator<Item = Turn> {
    let (per_turn, total) = (frames_in(turn), frames_in(duration));
    (0..total).step_by(per_turn as usize).enumerate().flat_map(move |(round, first)| {
        calls.iter().zip(0..).map(move |(call, place)| Turn {
            // Real calls are not in step, so spread them over one frame time.
            at: FRAME_TIME * first + FRAME_TIME * place / calls.len() as u32,
            talker: call[round % call.len()],
            call: call.clone(),
            frames: per_turn.min(total - first),
            patient: false,
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn radios_take_turns_without_a_pause_until_the_time_is_up() {
        let calls = [[0, 1], [2, 3]].map(|call| Call::from(call.map(RadioId)));
        let turns = round_robin(&calls, Duration::from_secs(1), Duration::from_millis(2500));
        let turns: Vec<_> = turns.map(|t| (t.at.as_millis(), t.talker.0, t.frames)).collect();
        let expected =
            [(0, 0, 50), (10, 2, 50), (1000, 1, 50), (1010, 3, 50), (2000, 0, 25), (2010, 2, 25)];
        assert_eq!(turns, expected);
    }
}
