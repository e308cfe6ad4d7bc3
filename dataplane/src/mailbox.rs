//! How other threads reach a worker.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam::channel::{self, Receiver, Sender};
use rustix::event::{EventfdFlags, eventfd};

use crate::engine::{Admitted, Order};
use crate::stats::{DropReason, Stats};

/// The most packets that wait to be taken over by a worker.
const HANDOVER: usize = 1024;

/// Nothing is sent on it. Whoever waits for some work goes on when every copy has been dropped.
pub(crate) type Receipt = Sender<()>;

pub(crate) enum Letter {
    Orders(Vec<Order>, Receipt),
    Stats(Sender<Stats>),
    Stop,
}

pub(crate) enum Parcel {
    /// Another worker has received and counted it.
    HandedOver(Admitted),
    Injected(Admitted),
}

/// The side that anybody may use. Letters and orders are bounded by their senders, who wait.
pub(crate) struct Mailbox {
    letters: Sender<Letter>,
    /// From other workers.
    orders: Sender<(Order, Option<Receipt>)>,
    packets: Sender<Parcel>,
    /// A queue cannot wake a thread that sleeps in the kernel; this can.
    doorbell: OwnedFd,
    asleep: AtomicBool,
}

/// The worker's side.
pub(crate) struct Inbox {
    pub(crate) letters: Receiver<Letter>,
    pub(crate) orders: Receiver<(Order, Option<Receipt>)>,
    pub(crate) packets: Receiver<Parcel>,
}

impl Mailbox {
    pub(crate) fn new() -> io::Result<(Self, Inbox)> {
        let doorbell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let (letters, orders) = (channel::unbounded(), channel::unbounded());
        let packets = channel::bounded(HANDOVER);
        let mailbox = Self {
            letters: letters.0,
            orders: orders.0,
            packets: packets.0,
            doorbell,
            asleep: AtomicBool::new(false),
        };
        Ok((mailbox, Inbox { letters: letters.1, orders: orders.1, packets: packets.1 }))
    }

    /// A letter to a worker that has stopped is dropped, and its receipt with it.
    pub(crate) fn post(&self, letter: Letter) {
        let _ = self.letters.send(letter);
        self.ring();
    }

    pub(crate) fn pass_on(&self, order: Order, receipt: Option<Receipt>) {
        let _ = self.orders.send((order, receipt));
        self.ring();
    }

    /// Whether so many orders wait that none with a packet may be added.
    pub(crate) fn is_jammed(&self) -> bool {
        self.orders.len() > 16 * HANDOVER
    }

    pub(crate) fn hand_over(&self, packet: Parcel) -> Result<(), DropReason> {
        self.packets.try_send(packet).map_err(|_| DropReason::HandoverFull)?;
        self.ring();
        Ok(())
    }

    /// With the fence in [`Self::may_sleep`], either the worker sees the mail or this sees it asleep.
    fn ring(&self) {
        fence(Ordering::SeqCst);
        if self.asleep.swap(false, Ordering::Relaxed) {
            let _ = rustix::io::write(&self.doorbell, &1u64.to_ne_bytes());
        }
    }

    pub(crate) fn doorbell(&self) -> BorrowedFd<'_> {
        self.doorbell.as_fd()
    }

    /// For the worker: whether there is no mail. Any that comes from now on rings the doorbell.
    pub(crate) fn may_sleep(&self) -> bool {
        self.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.letters.is_empty() && self.orders.is_empty() && self.packets.is_empty()
    }

    pub(crate) fn awake(&self) {
        self.asleep.store(false, Ordering::Relaxed);
    }
}
