//! A thread that finds the route and the next hop of each destination, and follows changes.
//! Workers never wait for it: until it has answered, they send by socket.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use crossbeam::channel::{self, Receiver, Sender, TryRecvError};
use foldhash::HashMap;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd};

use super::Key;
use super::frame::{Mac, Template, group_mac};
use super::netlink::{Change, Link, Neighbour, Netlink};

/// The most questions that wait. A worker whose question does not fit asks again with its next packet.
const QUESTIONS: usize = 16_384;
const DEFAULT_TTL: u8 = 64;

/// A next hop's Ethernet address, shared by all the destinations behind it.
#[derive(Debug, Default)]
pub(super) struct Hop(AtomicU64);

impl Hop {
    const KNOWN: u64 = 1 << 48;
    const STALE: u64 = 1 << 49;

    fn set(&self, mac: Option<Mac>, stale: bool) {
        let known =
            |[a, b, c, d, e, f]: Mac| u64::from_be_bytes([0, 0, a, b, c, d, e, f]) | Self::KNOWN;
        self.0.store(mac.map_or(0, known) | if stale { Self::STALE } else { 0 }, Ordering::Relaxed);
    }

    /// `None` if this copy must go by socket. The kernel checks a stale neighbour only when it
    /// sends there itself, so it is given one packet.
    pub(super) fn mac(&self) -> Option<Mac> {
        let state = self.0.load(Ordering::Relaxed);
        if state & Self::STALE != 0 {
            self.0.fetch_and(!Self::STALE, Ordering::Relaxed);
        }
        let [_, _, mac @ ..] = state.to_be_bytes();
        (state & (Self::KNOWN | Self::STALE) == Self::KNOWN).then_some(mac)
    }
}

/// How a destination is reached through the AF_XDP interface.
pub(super) struct Way {
    pub(super) template: Template,
    pub(super) hop: Arc<Hop>,
    pub(super) mtu: u16,
}

/// A flow, as a socket would send it.
pub(super) struct Question {
    pub(super) key: Key,
    /// The route chooses, if absent.
    pub(super) source: Option<IpAddr>,
    pub(super) port: u16,
    pub(super) to: SocketAddr,
    /// The name of the interface that it must leave by.
    pub(super) interface: Option<Arc<str>>,
    pub(super) ttl: Option<u8>,
    pub(super) dscp: u8,
    pub(super) answer: Sender<Answer>,
}

pub(super) struct Answer {
    pub(super) key: Key,
    pub(super) generation: u32,
    pub(super) way: Option<Way>,
}

/// The workers' side. The thread ends when this is dropped.
pub(crate) struct Resolver {
    pub(super) interface: u32,
    questions: Sender<Question>,
    shared: Arc<Shared>,
}

struct Shared {
    /// Rises whenever earlier answers may have become wrong.
    generation: AtomicU32,
    doorbell: OwnedFd,
}

impl Resolver {
    pub(crate) fn start(name: &str) -> io::Result<Self> {
        let (notifications, mut netlink) = (Netlink::open(true)?, Netlink::open(false)?);
        let link =
            netlink.link(name).ok_or_else(|| io::Error::other("there is no such interface"))?;
        link.mac.ok_or_else(|| io::Error::other("it is not an Ethernet interface"))?;
        let doorbell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let shared = Arc::new(Shared { generation: AtomicU32::new(0), doorbell });
        let ((questions, asked), interface) = (channel::unbounded(), link.index);
        let (name, link, hops) = (name.to_owned(), Some(link), HashMap::default());
        let thread =
            Thread { name, interface, link, netlink, hops, sweep_at: 1024, shared: shared.clone() };
        std::thread::Builder::new()
            .name("routes".into())
            .spawn(move || thread.run(notifications, &asked))?;
        Ok(Self { interface, questions, shared })
    }

    pub(super) fn generation(&self) -> u32 {
        self.shared.generation.load(Ordering::Relaxed)
    }

    /// False if too many wait. Follow with [`Self::wake`].
    pub(super) fn ask(&self, question: Question) -> bool {
        self.questions.len() < QUESTIONS && self.questions.send(question).is_ok()
    }

    pub(super) fn wake(&self) {
        let _ = rustix::io::write(&self.shared.doorbell, &1u64.to_ne_bytes());
    }
}

impl Drop for Resolver {
    fn drop(&mut self) {
        self.questions = channel::unbounded().0;
        self.wake();
    }
}

struct Thread {
    name: String,
    interface: u32,
    link: Option<Link>,
    netlink: Netlink,
    hops: HashMap<IpAddr, Weak<Hop>>,
    /// Hops that nobody uses are forgotten when there are this many.
    sweep_at: usize,
    shared: Arc<Shared>,
}

impl Thread {
    fn run(mut self, mut notifications: Netlink, asked: &Receiver<Question>) {
        loop {
            let mut ready =
                [&notifications.fd, &self.shared.doorbell].map(|fd| PollFd::new(fd, PollFlags::IN));
            let _ = rustix::event::poll(&mut ready, None);
            let _ = rustix::io::read(&self.shared.doorbell, &mut [0; 8]);
            self.follow(notifications.changes());
            loop {
                let question = match asked.try_recv() {
                    Ok(question) => question,
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => return,
                };
                let (generation, way) =
                    (self.shared.generation.load(Ordering::Relaxed), self.resolve(&question));
                let _ = question.answer.send(Answer { key: question.key, generation, way });
            }
        }
    }

    fn follow(&mut self, changes: io::Result<Vec<Change>>) {
        let mut rerouted = changes.is_err();
        if rerouted {
            self.hops.clear();
        }
        for change in changes.unwrap_or_default() {
            match change {
                Change::Neighbour(Neighbour { interface, address, mac, stale }) => {
                    let hop = self.hops.get(&address).filter(|_| interface == self.interface);
                    hop.and_then(Weak::upgrade).inspect(|hop| hop.set(mac, stale));
                }
                Change::Routing => rerouted = true,
            }
        }
        if rerouted {
            self.shared.generation.fetch_add(1, Ordering::Relaxed);
            // One that was deleted and made again has another index, and no socket of ours.
            self.link = self.netlink.link(&self.name).filter(|link| link.index == self.interface);
        }
    }

    fn resolve(&mut self, flow: &Question) -> Option<Way> {
        let link = self.link.as_ref().filter(|link| link.running)?;
        let (own, link_mtu, to) = (link.mac?, link.mtu, flow.to.ip());
        let by = match (&flow.interface, flow.to) {
            (Some(name), _) if **name != *self.name => return None,
            (Some(_), _) => Some(self.interface),
            (None, SocketAddr::V6(to)) => Some(to.scope_id()).filter(|scope| *scope != 0),
            (None, SocketAddr::V4(_)) => None,
        };
        let route = self.netlink.route(flow.source, to, by);
        let route = route.filter(|route| route.plain && route.interface == Some(self.interface))?;
        let from = SocketAddr::new(flow.source.or(route.source)?, flow.port);
        let ttl =
            flow.ttl.or(route.hop_limit.and_then(|it| it.try_into().ok())).unwrap_or(DEFAULT_TTL);
        Some(Way {
            template: Template::new(own, from, flow.to, ttl, flow.dscp)?,
            hop: self.hop(if to.is_multicast() { to } else { route.gateway.unwrap_or(to) }),
            mtu: link_mtu.min(route.mtu.unwrap_or(u32::MAX)).try_into().unwrap_or(u16::MAX),
        })
    }

    fn hop(&mut self, address: IpAddr) -> Arc<Hop> {
        if let Some(known) = self.hops.get(&address).and_then(Weak::upgrade) {
            return known;
        }
        if self.hops.len() >= self.sweep_at {
            self.hops.retain(|_, hop| hop.strong_count() > 0);
            self.sweep_at = 1024 + 2 * self.hops.len();
        }
        let hop = Arc::new(Hop::default());
        if address.is_multicast() {
            hop.set(Some(group_mac(address)), false);
        } else if let Some(Neighbour { mac, stale, .. }) =
            self.netlink.neighbour(self.interface, address)
        {
            hop.set(mac, stale);
        }
        self.hops.insert(address, Arc::downgrade(&hop));
        hop
    }
}
