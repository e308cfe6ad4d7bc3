//! Starts the workers, and is the one way to steer them.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use bytes::Bytes;
use crossbeam::channel;

use crate::bearer::Downlink;
use crate::dispatch::{Dispatcher, Stage};
use crate::engine::{Admitted, Order, Probe, SLICE};
use crate::ids::{LegId, WorkerId};
use crate::io::{Clock, Io, IoChoice, Multicast, Resolver, Sockets};
use crate::mailbox::{Letter, Mailbox, Parcel};
use crate::packet::{Packet, Pool};
use crate::route::{Command, Event, Flow};
use crate::stats::{DropReason, Stats};
use crate::tap::Tap;
use crate::wire::Ssrc;
use crate::worker::{Commons, Worker};

/// How a data plane is set up.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The addresses to listen on, at most one for each IP version. `::` alone means both.
    pub bind: Vec<IpAddr>,
    /// The addresses that legs are given. A wildcard socket sends from them where it can.
    pub advertise: Vec<IpAddr>,
    /// Worker `n` has `port + 2n` for media and the next for floor control. 0 picks free ports.
    pub port: u16,
    /// How many threads forward packets.
    pub workers: u16,
    /// The back end.
    pub io: IoChoice,
    /// The DSCP of every packet sent, from 0 to 63.
    pub dscp: u8,
    /// The size of each socket's receive and send buffer, in bytes.
    pub socket_buffer: usize,
    /// Transmit through AF_XDP on the interface of this name. Worker `n` uses its queue `n`.
    pub xdp_interface: Option<String>,
    /// Pins worker `n` to the `n`th of these CPUs.
    pub cpus: Vec<usize>,
    /// How long a leg with a floor channel may be silent, once it has sent a report or a keep-alive.
    pub leg_timeout: Option<Duration>,
}

impl Default for Config {
    /// One worker on free ports of the loopback address.
    fn default() -> Self {
        Self {
            bind: vec![Ipv4Addr::LOCALHOST.into()],
            advertise: Vec::new(),
            port: 0,
            workers: 1,
            io: IoChoice::Auto,
            // Expedited Forwarding (RFC 3246), the class for voice.
            dscp: 46,
            socket_buffer: 4 << 20,
            xdp_interface: None,
            cpus: Vec::new(),
            leg_timeout: Some(Duration::from_secs(600)),
        }
    }
}

/// Why a data plane did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A port could not be opened.
    #[error("cannot open UDP {address}")]
    #[non_exhaustive]
    Bind {
        /// The address and port.
        address: SocketAddr,
        /// What the kernel said.
        source: io::Error,
    },
    /// The workers' ports would run past 65535.
    #[error("each worker needs two ports, and they would run past 65535")]
    PortRange,
    /// A back end could not be set up.
    #[error("the {} back end cannot start", .0.label())]
    Backend(Io, #[source] io::Error),
    /// AF_XDP was asked for and could not be set up.
    #[error("AF_XDP cannot start on `xdp_interface`")]
    Xdp(#[source] io::Error),
    /// A worker could not be pinned.
    #[error("a worker cannot be pinned to CPU {0}")]
    Cpu(usize, #[source] io::Error),
}

/// Hears from the workers. It is called on their threads, so it must never block.
pub trait Observer: Send + Sync {
    /// Something happened in a call.
    fn event(&self, event: Event);
    /// Sends a packet to legs whose transport is a session. False if it had to be dropped.
    fn deliver(&self, packet: Bytes, legs: Vec<LegId>) -> bool;
    /// A recorded call has forwarded a packet.
    fn record(&self, _tap: Tap) {}
    /// A worker has ended by itself, and its calls are silent.
    fn worker_failed(&self, worker: WorkerId, cause: io::Error);
}

/// The running workers. Dropping it stops them and closes the ports.
pub struct Dataplane {
    crew: Crew,
    io: Io,
    io_reason: String,
    dispatcher: Mutex<Dispatcher>,
    /// For injected packets.
    pool: Pool,
    /// What happened outside the workers.
    outside: Mutex<Stats>,
}

impl Dataplane {
    /// Opens the ports and starts the workers.
    pub fn start(config: &Config, observer: Arc<dyn Observer>) -> Result<Self, StartError> {
        let sockets = Arc::new(Sockets::bind(config)?);
        let resolver = config.xdp_interface.as_deref().map(Resolver::start).transpose();
        let resolver = resolver.map_err(StartError::Xdp)?.map(Arc::new);
        let start = |io, why: &str| {
            let crew = Crew::start(config, io, sockets.clone(), resolver.clone(), observer.clone());
            crew.map(|crew| (crew, io, why.to_owned()))
        };
        let (crew, io, io_reason) = match config.io {
            IoChoice::Uring => start(Io::Uring, "it was asked for"),
            IoChoice::Socket => start(Io::Socket, "it was asked for"),
            IoChoice::Auto => match start(Io::Uring, "io_uring works on this host") {
                Err(StartError::Backend(_, why)) => {
                    start(Io::Socket, &format!("io_uring is not available: {why}"))
                }
                other => other,
            },
        }?;
        let dataplane = Self {
            crew,
            io,
            io_reason,
            dispatcher: Mutex::new(Dispatcher::new(config.workers)),
            pool: Pool::new(),
            outside: Mutex::default(),
        };
        dataplane.tell_all(|| Order::LegTimeout(config.leg_timeout));
        Ok(dataplane)
    }

    /// The back end in use.
    pub fn io(&self) -> Io {
        self.io
    }

    /// Whether it transmits through AF_XDP as well.
    pub fn xdp(&self) -> bool {
        self.crew.commons.resolver.is_some()
    }

    /// Why that back end.
    pub fn io_reason(&self) -> &str {
        &self.io_reason
    }

    /// The addresses that are bound, at most one for each IP version.
    pub fn addresses(&self) -> &[IpAddr] {
        self.crew.commons.sockets.addresses()
    }

    /// A worker's port, if there is such a worker.
    pub fn port(&self, worker: WorkerId, flow: Flow) -> Option<u16> {
        self.crew.commons.sockets.port(worker, flow).filter(|_| flow <= Flow::Floor)
    }

    /// Finds out whether a bearer's packets could be sent as IP multicast, without sending any.
    pub fn probe(addresses: &[IpAddr], downlink: &Downlink) -> io::Result<()> {
        Multicast::new(addresses).probe(downlink)
    }

    /// Changes the routes, and returns when every change is live.
    pub fn apply(&self, commands: Vec<Command>) {
        let mut dispatcher = self.dispatcher.lock().unwrap_or_else(PoisonError::into_inner);
        for stage in dispatcher.plan(commands) {
            self.run_stage(stage);
        }
    }

    /// Asks for the floor in the name of legs, each with the SSRC that it is to talk with, as an
    /// implicit request does. Returns those that hold it now.
    pub fn request_floors(&self, requests: &[(LegId, Ssrc)]) -> Vec<LegId> {
        let dispatcher = self.dispatcher.lock().unwrap_or_else(PoisonError::into_inner);
        let (grant, granted) = channel::unbounded();
        let order = |&(leg, ssrc)| {
            Some((dispatcher.worker_of(leg)?, Order::Request(leg, ssrc, grant.clone())))
        };
        self.run_stage(requests.iter().filter_map(order).collect());
        granted.try_iter().collect()
    }

    /// After a restart, and before their routes are applied: these legs were talking, and go on.
    pub fn resume(&self, talkers: &[(LegId, Ssrc)]) {
        self.tell_all(|| Order::Resume(talkers.into()));
    }

    /// What has been heard from those of `legs` that exist.
    pub fn probe_legs(&self, legs: &[LegId]) -> Vec<Probe> {
        let dispatcher = self.dispatcher.lock().unwrap_or_else(PoisonError::into_inner);
        let (reply, replies) = channel::unbounded();
        let order = |&leg| Some((dispatcher.worker_of(leg)?, Order::Probe(leg, reply.clone())));
        self.run_stage(legs.iter().filter_map(order).collect());
        replies.try_iter().collect()
    }

    fn tell_all(&self, order: impl Fn() -> Order) {
        let workers = (0..).map(WorkerId).take(self.crew.commons.mailboxes.len());
        self.run_stage(workers.map(|worker| (worker, order())).collect());
    }

    fn run_stage(&self, stage: Stage) {
        let mut shares = BTreeMap::<WorkerId, Vec<_>>::new();
        for (worker, order) in stage {
            shares.entry(worker).or_default().push(order);
        }
        let (receipt, done) = channel::bounded(0);
        for (worker, orders) in shares {
            let Some(mailbox) = self.crew.commons.mailboxes.get(worker.index()) else { continue };
            // A worker opens one letter a turn, so a large change never holds up its packets.
            let mut orders = orders.into_iter().peekable();
            while orders.peek().is_some() {
                mailbox
                    .post(Letter::Orders(orders.by_ref().take(SLICE).collect(), receipt.clone()));
            }
        }
        drop(receipt);
        let _ = done.recv();
    }

    /// Takes in RTP or a floor message from the session of a leg, whose `home` is in its route.
    /// It never blocks. The caller vouches that the session is that leg's.
    pub fn inject(&self, home: WorkerId, leg: LegId, bytes: &[u8]) {
        self.take_in(home, leg, self.pool.copy_of(bytes));
    }

    /// The same for a [`Frame`](crate::wire::trunk::Frame) from a trunk.
    pub fn inject_frame(&self, home: WorkerId, leg: LegId, bytes: &[u8]) {
        self.take_in(home, leg, self.pool.copy_with_overhead(bytes));
    }

    fn take_in(&self, home: WorkerId, leg: LegId, packet: Option<Packet>) {
        let inject = || {
            let packet = packet.ok_or(DropReason::TooLarge)?;
            let packet = Parcel::Injected(Admitted::from_session(leg, packet, Clock::now()));
            let mailbox = self.crew.commons.mailboxes.get(home.index());
            mailbox.ok_or(DropReason::UnknownSource)?.hand_over(packet)
        };
        inject().unwrap_or_else(|reason| self.reject(reason));
    }

    /// Counts a packet that came by a session and was not injected.
    pub fn reject(&self, reason: DropReason) {
        let mut outside = self.outside.lock().unwrap_or_else(PoisonError::into_inner);
        outside.received += 1;
        outside.count_drops(reason, 1);
    }

    /// Counts a copy that [`Observer::deliver`] accepted, and its session could not send.
    pub fn count_undelivered(&self, reason: DropReason) {
        self.outside.lock().unwrap_or_else(PoisonError::into_inner).count_drops(reason, 1);
    }

    /// The counts and delays of all workers, as they are now.
    pub fn stats(&self) -> Stats {
        let commons = &self.crew.commons;
        let (reply, replies) = channel::unbounded();
        commons.mailboxes.iter().for_each(|mailbox| mailbox.post(Letter::Stats(reply.clone())));
        drop(reply);
        let mut total = self.outside.lock().unwrap_or_else(PoisonError::into_inner).clone();
        replies.iter().for_each(|stats| total.merge(&stats));
        total.count_drops(DropReason::Kernel, commons.sockets.kernel_drops());
        total
    }
}

/// The threads, which all use one back end.
struct Crew {
    commons: Arc<Commons>,
    threads: Vec<JoinHandle<()>>,
}

impl Crew {
    fn start(
        config: &Config,
        io: Io,
        sockets: Arc<Sockets>,
        resolver: Option<Arc<Resolver>>,
        observer: Arc<dyn Observer>,
    ) -> Result<Self, StartError> {
        let failed = |error| StartError::Backend(io, error);
        let pairs = (0..config.workers).map(|_| Mailbox::new().map_err(failed));
        let pairs = pairs.collect::<Result<Vec<_>, _>>()?;
        let (mailboxes, inboxes): (_, Vec<_>) = pairs.into_iter().unzip();
        let ssrc = Ssrc(RandomState::new().hash_one(0) as u32);
        let commons = Arc::new(Commons {
            sockets,
            mailboxes,
            observer,
            ssrc,
            resolver,
            cpus: config.cpus.clone(),
        });
        let mut crew = Self { commons, threads: Vec::new() };
        for (id, inbox) in (0..).map(WorkerId).zip(inboxes) {
            let (commons, (ready, started)) = (crew.commons.clone(), channel::bounded(1));
            let work = move || match Worker::new(id, io, commons.clone(), inbox) {
                Ok(worker) => {
                    let _ = ready.send(Ok(()));
                    let ended = std::panic::catch_unwind(AssertUnwindSafe(|| worker.run()));
                    if let Err(cause) = ended.unwrap_or(Err(io::Error::other("it panicked"))) {
                        commons.observer.worker_failed(id, cause);
                    }
                }
                Err(error) => drop(ready.send(Err(error))),
            };
            crew.threads.push(
                std::thread::Builder::new()
                    .name(format!("worker-{}", id.0))
                    .spawn(work)
                    .map_err(failed)?,
            );
            started.recv().map_err(|error| failed(io::Error::other(error)))??;
        }
        Ok(crew)
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.commons.mailboxes.iter().for_each(|mailbox| mailbox.post(Letter::Stop));
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
