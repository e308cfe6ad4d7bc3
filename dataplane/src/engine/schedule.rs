//! Which call is served next, and whose timers run out next.
//!
//! Both are heaps whose entries are never removed early. A call remembers its one valid entry, and
//! the others are skipped when they surface.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::floor::Urgency;
use crate::ids::CallId;
use crate::time::Time;

/// How pressing a call's output is. An emergency's media goes before a normal call's Taken: that
/// may be ten thousand packets, and nobody is waiting to speak on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Precedence {
    pub(super) urgency: Urgency,
    pub(super) floor_message: bool,
    pub(super) priority: u8,
}

/// A place in line. Equal precedence is served in turn, a slice at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Turn(Precedence, Reverse<u64>);

/// A call's valid entries.
#[derive(Debug, Default)]
pub(super) struct Booking {
    turn: Option<Turn>,
    alarm: Option<Time>,
}

impl Booking {
    /// Uses up `turn`, if it is the valid one.
    pub(super) fn take_turn(&mut self, turn: Turn) -> bool {
        self.turn.take_if(|valid| *valid == turn).is_some()
    }

    /// Uses up the alarm set for `at`, if it is the valid one.
    pub(super) fn take_alarm(&mut self, at: Time) -> bool {
        self.alarm.take_if(|valid| *valid == at).is_some()
    }
}

#[derive(Debug, Default)]
pub(super) struct Schedule {
    turns: BinaryHeap<(Turn, CallId)>,
    issued: u64,
    alarms: BinaryHeap<Reverse<(Time, CallId)>>,
}

impl Schedule {
    /// Makes sure that `call` has a turn if it has `output`, and is woken by `deadline`.
    pub(super) fn book(
        &mut self,
        call: CallId,
        booking: &mut Booking,
        output: Option<Precedence>,
        deadline: Option<Time>,
    ) {
        if let Some(output) = output
            && booking.turn.is_none_or(|turn| turn.0 < output)
        {
            self.issued += 1;
            let turn = Turn(output, Reverse(self.issued));
            booking.turn = Some(turn);
            self.turns.push((turn, call));
        }
        // An early alarm does no harm, so T1, which every packet restarts, costs nothing here.
        if let Some(deadline) = deadline
            && booking.alarm.is_none_or(|alarm| deadline < alarm)
        {
            booking.alarm = Some(deadline);
            self.alarms.push(Reverse((deadline, call)));
        }
    }

    pub(super) fn next_turn(&mut self) -> Option<(Turn, CallId)> {
        self.turns.pop()
    }

    pub(super) fn has_turns(&self) -> bool {
        !self.turns.is_empty()
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.alarms.peek().map(|Reverse((at, _))| *at)
    }

    pub(super) fn next_alarm(&mut self, now: Time) -> Option<(Time, CallId)> {
        self.deadline().filter(|at| *at <= now)?;
        self.alarms.pop().map(|Reverse(alarm)| alarm)
    }
}
