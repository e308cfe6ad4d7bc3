//! [`Dataplane`], the public handle that starts the workers and sends them commands.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::IpAddr;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;

use crossbeam::channel::{self, Sender};

use crate::applier::{Applier, run_stage};
use crate::batch::CommandBatch;
use crate::bearer::Downlink;
use crate::config::{Config, Io, IoChoice, StartError, XdpChoice, XdpSelection};
use crate::engine::{LegActivity, LegPacket, WorkerCommand};
use crate::ids::{LegId, WorkerId};
use crate::io::{Clock, Multicast, Sockets, XdpLink};
use crate::mailbox::{ControlMessage, Inbox, Mailbox, QueuedPacket};
use crate::observer::Observer;
use crate::packet::{Packet, Pool};
use crate::route::{Command, Flow};
use crate::stats::{DropReason, Stats};
use crate::wire::Ssrc;
use crate::worker::{Worker, WorkerShared};

/// A handle to the running workers. Dropping it stops them and closes the ports.
pub struct Dataplane {
    /// This field comes first, so that it is dropped while the workers still run.
    applier: Applier,
    workers: WorkerPool,
    io: Io,
    io_reason: String,
    xdp_selection: Option<XdpSelection>,
    /// Buffers for injected packets.
    pool: Pool,
    /// The counts of packets that were dropped outside the workers.
    external_stats: Mutex<Stats>,
}

impl Dataplane {
    /// Opens the ports and starts the workers.
    pub fn start(config: &Config, observer: Arc<dyn Observer>) -> Result<Self, StartError> {
        let sockets = Arc::new(Sockets::bind(config)?);
        let start = |xdp| WorkerPool::start_on_best_io(config, &sockets, xdp, &observer);
        let ((workers, io, io_reason), xdp_selection) = match &config.xdp_interface {
            None => (start(None)?, None),
            Some(name) => {
                XdpLink::check_interface(name).map_err(StartError::Xdp)?;
                let (started, selection) = config.xdp_mode.select(|mode| {
                    let link =
                        XdpLink::open(name, mode, config.workers).map_err(StartError::Xdp)?;
                    start(Some(link))
                })?;
                (started, Some(selection))
            }
        };
        let applier = Applier::start(workers.shared.clone());
        let dataplane = Self {
            applier: applier.map_err(|error| StartError::Backend(io, error))?,
            workers,
            io,
            io_reason,
            xdp_selection,
            pool: Pool::new(),
            external_stats: Mutex::default(),
        };
        dataplane.send_to_all(|| WorkerCommand::LegTimeout(config.leg_timeout));
        Ok(dataplane)
    }

    /// Returns the I/O back end in use.
    pub fn io(&self) -> Io {
        self.io
    }

    /// Whether the workers also transmit through XDP.
    pub fn xdp(&self) -> bool {
        self.xdp_selection.is_some()
    }

    /// Returns the XDP mode in use, if there is one, and why it was chosen.
    pub fn xdp_selection(&self) -> Option<&XdpSelection> {
        self.xdp_selection.as_ref()
    }

    /// Finds the XDP mode that a start would use on an interface. It sends nothing and takes none
    /// of the interface's queues, so a running router is not disturbed.
    pub fn check_xdp(interface: &str, choice: XdpChoice) -> Result<XdpSelection, StartError> {
        XdpLink::check_interface(interface).map_err(StartError::Xdp)?;
        let check = |mode| XdpLink::check(interface, mode).map_err(StartError::Xdp);
        choice.select(check).map(|((), selection)| selection)
    }

    /// Explains why this I/O back end was chosen.
    pub fn io_reason(&self) -> &str {
        &self.io_reason
    }

    /// Returns the addresses that are bound, at most one for each IP version.
    pub fn addresses(&self) -> &[IpAddr] {
        self.workers.shared.sockets.addresses()
    }

    /// Returns a worker's port for [`Flow::Media`] or [`Flow::Floor`], if there is such a worker.
    pub fn port(&self, worker: WorkerId, flow: Flow) -> Option<u16> {
        self.workers.shared.sockets.port(worker, flow).filter(|_| flow <= Flow::Floor)
    }

    /// Checks whether a bearer's packets could be sent as IP multicast, without sending any.
    pub fn probe(addresses: &[IpAddr], downlink: &Downlink) -> io::Result<()> {
        Multicast::new(addresses).probe(downlink)
    }

    /// Hands over a batch of changes. This never blocks, and takes constant time.
    ///
    /// Ordinary batches complete in order, and may be merged as if they were one. An urgent batch
    /// overtakes them, and takes along the pending routes that its legs need. It also overtakes
    /// urgent batches that touch none of its calls. The routes end as they would have in order.
    ///
    /// A call is removed only once its legs have left, which may be after an urgent batch's `done`.
    ///
    /// `done` is called when the batch's routes are live and its floor requests are made, with the
    /// legs that were granted the floor. It runs on the thread that applies the batches, so it must
    /// not block, nor call [`Self::apply`] or [`Self::request_floors`].
    pub fn submit(&self, batch: CommandBatch, done: Box<dyn FnOnce(Vec<LegId>) + Send>) {
        self.applier.submit(batch, done);
    }

    /// Changes the routes, and returns when every change has taken effect.
    pub fn apply(&self, commands: Vec<Command>) {
        self.submit_and_wait(CommandBatch {
            commands,
            is_complete: true,
            ..CommandBatch::default()
        });
    }

    /// Makes an implicit floor request for each leg, with the SSRC that the leg is to talk with.
    /// Returns the legs that now hold the floor.
    pub fn request_floors(&self, requests: &[(LegId, Ssrc)]) -> Vec<LegId> {
        self.submit_and_wait(CommandBatch { floor_requests: requests.into(), ..Default::default() })
    }

    fn submit_and_wait(&self, batch: CommandBatch) -> Vec<LegId> {
        if batch.commands.is_empty() && batch.floor_requests.is_empty() {
            return Vec::new();
        }
        let (reply, granted) = channel::bounded(1);
        let done = move |legs| {
            let _ = reply.send(legs);
        };
        self.submit(batch, Box::new(done));
        granted.recv().unwrap_or_default()
    }

    /// Gives the floor back to legs that were talking before a restart. Call this before their
    /// routes are applied.
    pub fn resume(&self, talkers: &[(LegId, Ssrc)]) {
        self.send_to_all(|| WorkerCommand::Resume(talkers.into()));
    }

    /// Returns what has lately been received from each of `legs`. Unknown legs are left out.
    pub fn probe_legs(&self, legs: &[LegId]) -> Vec<LegActivity> {
        self.applier.probe_legs(legs)
    }

    fn send_to_all(&self, command: impl Fn() -> WorkerCommand) {
        let workers = (0..).map(WorkerId).take(self.workers.shared.mailboxes.len());
        run_stage(&self.workers.shared, workers.map(|worker| (worker, command())).collect());
    }

    /// Feeds in RTP or a floor message from a leg's session. `home` is the home worker in the leg's
    /// route. This never blocks. The caller must have checked that the session belongs to the leg.
    pub fn inject(&self, home: WorkerId, leg: LegId, bytes: &[u8]) {
        self.inject_packet(home, leg, self.pool.copy_of(bytes));
    }

    /// Feeds in a [`Frame`](crate::wire::trunk::Frame) from a trunk, as [`Self::inject`] does a
    /// packet.
    pub fn inject_frame(&self, home: WorkerId, leg: LegId, bytes: &[u8]) {
        self.inject_packet(home, leg, self.pool.copy_with_overhead(bytes));
    }

    fn inject_packet(&self, home: WorkerId, leg: LegId, packet: Option<Packet>) {
        let inject = || {
            let packet = packet.ok_or(DropReason::TooLarge)?;
            let packet = QueuedPacket::Injected(LegPacket::from_session(leg, packet, Clock::now()));
            let mailbox = self.workers.shared.mailboxes.get(home.index());
            mailbox
                .ok_or(DropReason::UnknownSource)?
                .hand_over(packet, &self.workers.shared.urgent_legs)
        };
        if let Err(reason) = inject() {
            self.reject(reason);
        }
    }

    /// Counts a packet that came through a session and was dropped before it was injected.
    pub fn reject(&self, reason: DropReason) {
        let mut external_stats = self.external_stats.lock().unwrap_or_else(PoisonError::into_inner);
        external_stats.received += 1;
        external_stats.count_drops(reason, 1);
    }

    /// Counts a copy that [`Observer::deliver`] accepted but the session could not send.
    pub fn count_undelivered(&self, reason: DropReason) {
        self.external_stats.lock().unwrap_or_else(PoisonError::into_inner).count_drops(reason, 1);
    }

    /// Collects the current counters and delays of all workers.
    pub fn stats(&self) -> Stats {
        let shared = &self.workers.shared;
        let (reply, replies) = channel::unbounded();
        for mailbox in &shared.mailboxes {
            mailbox.send(ControlMessage::Stats(reply.clone()));
        }
        drop(reply);
        let mut total = self.external_stats.lock().unwrap_or_else(PoisonError::into_inner).clone();
        for stats in replies {
            total.merge(&stats);
        }
        total.count_drops(DropReason::Kernel, shared.sockets.kernel_drops());
        total
    }
}

/// The worker threads, which all use the same back end. Dropping the pool stops them.
struct WorkerPool {
    shared: Arc<WorkerShared>,
    threads: Vec<JoinHandle<()>>,
}

impl WorkerPool {
    /// Starts the workers on the back end that the settings ask for, or else on the best one that
    /// works. Also returns that back end, and the reason for it.
    fn start_on_best_io(
        config: &Config,
        sockets: &Arc<Sockets>,
        xdp: Option<XdpLink>,
        observer: &Arc<dyn Observer>,
    ) -> Result<(Self, Io, String), StartError> {
        let start = |io, why: &str| {
            let workers = Self::start(config, io, sockets.clone(), xdp.clone(), observer.clone());
            workers.map(|workers| (workers, io, why.to_owned()))
        };
        match config.io {
            IoChoice::Uring => start(Io::Uring, "it was asked for"),
            IoChoice::Socket => start(Io::Socket, "it was asked for"),
            IoChoice::Auto => match start(Io::Uring, "io_uring works on this host") {
                Err(StartError::Backend(_, why)) => {
                    start(Io::Socket, &format!("io_uring is not available: {why}"))
                }
                other => other,
            },
        }
    }

    fn start(
        config: &Config,
        io: Io,
        sockets: Arc<Sockets>,
        xdp: Option<XdpLink>,
        observer: Arc<dyn Observer>,
    ) -> Result<Self, StartError> {
        let failed = |error| StartError::Backend(io, error);
        let pairs = (0..config.workers).map(|_| Mailbox::new().map_err(failed));
        let pairs = pairs.collect::<Result<Vec<_>, _>>()?;
        let (mailboxes, inboxes): (_, Vec<_>) = pairs.into_iter().unzip();
        let ssrc = Ssrc(RandomState::new().hash_one(0) as u32);
        let shared = Arc::new(WorkerShared {
            sockets,
            mailboxes,
            observer,
            urgent_legs: Arc::default(),
            ssrc,
            xdp,
            cpus: config.cpus.clone(),
        });
        let mut workers = Self { shared, threads: Vec::new() };
        for (id, inbox) in (0..).map(WorkerId).zip(inboxes) {
            let shared = workers.shared.clone();
            let (ready, started) = channel::bounded(1);
            let thread = std::thread::Builder::new()
                .name(format!("worker-{}", id.0))
                .spawn(move || run_worker(id, io, shared, inbox, ready));
            workers.threads.push(thread.map_err(failed)?);
            started.recv().map_err(|error| failed(io::Error::other(error)))??;
        }
        Ok(workers)
    }
}

/// The body of a worker's thread. It reports on `ready` whether the worker has started, and tells
/// the observer if the worker later fails or panics.
fn run_worker(
    id: WorkerId,
    io: Io,
    shared: Arc<WorkerShared>,
    inbox: Inbox,
    ready: Sender<Result<(), StartError>>,
) {
    let worker = match Worker::new(id, io, shared.clone(), inbox) {
        Ok(worker) => worker,
        Err(error) => {
            let _ = ready.send(Err(error));
            return;
        }
    };
    let _ = ready.send(Ok(()));
    let ended = std::panic::catch_unwind(AssertUnwindSafe(|| worker.run()));
    if let Err(cause) = ended.unwrap_or(Err(io::Error::other("it panicked"))) {
        shared.observer.worker_failed(id, cause);
    }
}

impl Drop for WorkerPool {
    fn drop(&mut self) {
        for mailbox in &self.shared.mailboxes {
            mailbox.send(ControlMessage::Stop);
        }
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
