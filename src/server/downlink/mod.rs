//! The way from the workers to QUIC clients and partners, on which an emergency overtakes all else.
//!
//! The [`Dispatcher`] gives a packet to each QUIC thread that has some of its legs. There it waits
//! first in [`Deliveries`], once for all those legs, and then in the
//! [`DatagramSender`] of each connection. Both are a [`queue`] that knows urgency and age. The
//! queues behind them, Tokio's of tasks and quinn's of datagrams, know neither, so they are kept
//! short: the [`Scheduler`] wakes only a few connections at a time, and a sender gives quinn more
//! only when quinn has sent what it had.

mod deliveries;
mod dispatcher;
mod queue;
mod scheduler;
mod send_log;
mod sender;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use self::deliveries::Deliveries;
pub(crate) use self::dispatcher::{Dispatcher, QuicThread};
pub(crate) use self::queue::{Kind, Packet, Precedence};
pub(crate) use self::scheduler::{PACKETS_PER_SLICE, QueuedTurns, Scheduled, Scheduler};
pub(crate) use self::send_log::SendLog;
pub(crate) use self::sender::{DatagramSender, TrunkCounters};

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
