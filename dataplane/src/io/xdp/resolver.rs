//! A thread that finds the route and the next hop of each destination, and tracks changes to them.
//! Workers never wait for it: they send by socket until it has replied.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use crossbeam::channel::{self, Receiver, Sender, TryRecvError};
use foldhash::HashMap;
use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd};

use super::FlowKey;
use super::frame::{Mac, Template, group_mac};
use super::netlink::{Change, Neighbour, Netlink, NetworkInterface};

/// The most queries that may wait. A worker whose query does not fit asks again with its next
/// packet.
const MAX_PENDING_QUERIES: usize = 16_384;
const DEFAULT_TTL: u8 = 64;

/// A next hop's Ethernet address, shared by all the destinations behind it. The address and two
/// flags are packed into one atomic word.
#[derive(Debug, Default)]
pub(super) struct NextHop(AtomicU64);

impl NextHop {
    const KNOWN: u64 = 1 << 48;
    const STALE: u64 = 1 << 49;

    fn set(&self, mac: Option<Mac>, stale: bool) {
        let known =
            |[a, b, c, d, e, f]: Mac| u64::from_be_bytes([0, 0, a, b, c, d, e, f]) | Self::KNOWN;
        self.0.store(mac.map_or(0, known) | if stale { Self::STALE } else { 0 }, Ordering::Relaxed);
    }

    /// Returns the address, or `None` if this copy must go by socket. The kernel verifies a stale
    /// neighbour only when it sends there itself, so one packet is left to the kernel.
    pub(super) fn mac(&self) -> Option<Mac> {
        let state = self.0.load(Ordering::Relaxed);
        if state & Self::STALE != 0 {
            self.0.fetch_and(!Self::STALE, Ordering::Relaxed);
        }
        let [_, _, mac @ ..] = state.to_be_bytes();
        (state & (Self::KNOWN | Self::STALE) == Self::KNOWN).then_some(mac)
    }
}

/// How a destination is reached through the XDP interface.
pub(super) struct FlowRoute {
    pub(super) template: Template,
    pub(super) hop: Arc<NextHop>,
    pub(super) mtu: u16,
}

/// A request to resolve a flow, described as a socket would send it.
pub(super) struct RouteQuery {
    pub(super) key: FlowKey,
    /// The source address, or `None` to use the route's.
    pub(super) source: Option<IpAddr>,
    pub(super) port: u16,
    pub(super) to: SocketAddr,
    /// The name of the interface that the flow must leave by, if any.
    pub(super) interface: Option<Arc<str>>,
    pub(super) ttl: Option<u8>,
    pub(super) dscp: u8,
    pub(super) reply_to: Sender<RouteReply>,
}

pub(super) struct RouteReply {
    pub(super) key: FlowKey,
    /// The generation of the routes when the query was resolved.
    pub(super) generation: u32,
    /// The flow's route, or `None` if XDP cannot serve the flow.
    pub(super) route: Option<FlowRoute>,
}

/// The workers' handle to the resolver thread, which ends when this is dropped.
pub(super) struct Resolver {
    pub(super) interface: u32,
    queries: Sender<RouteQuery>,
    shared: Arc<Shared>,
}

struct Shared {
    /// A counter that rises whenever earlier replies may have become wrong.
    generation: AtomicU32,
    wake_fd: OwnedFd,
}

/// Looks up the interface on which frames are to be sent.
pub(super) fn ethernet_link(netlink: &mut Netlink, name: &str) -> io::Result<NetworkInterface> {
    let link = netlink.link(name).ok_or_else(|| io::Error::other("there is no such interface"))?;
    if link.mac.is_none() {
        return Err(io::Error::other("it is not an Ethernet interface"));
    }
    Ok(link)
}

impl Resolver {
    pub(super) fn start(name: &str) -> io::Result<Self> {
        let notifications = Netlink::open(true)?;
        let mut netlink = Netlink::open(false)?;
        let link = ethernet_link(&mut netlink, name)?;
        let wake_fd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let shared = Arc::new(Shared { generation: AtomicU32::new(0), wake_fd });
        let (queries, receiver) = channel::unbounded();
        let interface = link.index;
        let thread = ResolverThread {
            name: name.to_owned(),
            interface,
            link: Some(link),
            netlink,
            hops: HashMap::default(),
            sweep_at: 1024,
            shared: shared.clone(),
        };
        std::thread::Builder::new()
            .name("routes".into())
            .spawn(move || thread.run(notifications, &receiver))?;
        Ok(Self { interface, queries, shared })
    }

    pub(super) fn generation(&self) -> u32 {
        self.shared.generation.load(Ordering::Relaxed)
    }

    /// Queues a query, and returns false if too many are waiting. The caller must call
    /// [`Self::wake`] afterwards.
    pub(super) fn ask(&self, query: RouteQuery) -> bool {
        self.queries.len() < MAX_PENDING_QUERIES && self.queries.send(query).is_ok()
    }

    pub(super) fn wake(&self) {
        let _ = rustix::io::write(&self.shared.wake_fd, &1u64.to_ne_bytes());
    }
}

impl Drop for Resolver {
    fn drop(&mut self) {
        // Dropping the only sender disconnects the channel, which ends the thread.
        self.queries = channel::unbounded().0;
        self.wake();
    }
}

struct ResolverThread {
    name: String,
    interface: u32,
    link: Option<NetworkInterface>,
    netlink: Netlink,
    hops: HashMap<IpAddr, Weak<NextHop>>,
    /// Next hops that no flow uses are forgotten when the map reaches this size.
    sweep_at: usize,
    shared: Arc<Shared>,
}

impl ResolverThread {
    fn run(mut self, mut notifications: Netlink, queries: &Receiver<RouteQuery>) {
        loop {
            let mut ready =
                [&notifications.fd, &self.shared.wake_fd].map(|fd| PollFd::new(fd, PollFlags::IN));
            let _ = rustix::event::poll(&mut ready, None);
            let _ = rustix::io::read(&self.shared.wake_fd, &mut [0; 8]);
            self.apply_changes(notifications.changes());
            loop {
                let query = match queries.try_recv() {
                    Ok(query) => query,
                    Err(TryRecvError::Empty) => break,
                    Err(TryRecvError::Disconnected) => return,
                };
                let generation = self.shared.generation.load(Ordering::Relaxed);
                let route = self.resolve(&query);
                let _ = query.reply_to.send(RouteReply { key: query.key, generation, route });
            }
        }
    }

    /// Applies the kernel's notifications. If some were lost, every route and next hop is resolved
    /// again.
    fn apply_changes(&mut self, changes: io::Result<Vec<Change>>) {
        let mut rerouted = changes.is_err();
        if rerouted {
            self.hops.clear();
        }
        for change in changes.unwrap_or_default() {
            match change {
                Change::Neighbour(Neighbour { interface, address, mac, stale }) => {
                    let hop = self.hops.get(&address).filter(|_| interface == self.interface);
                    if let Some(hop) = hop.and_then(Weak::upgrade) {
                        hop.set(mac, stale);
                    }
                }
                Change::Routing => rerouted = true,
            }
        }
        if rerouted {
            self.shared.generation.fetch_add(1, Ordering::Relaxed);
            // An interface that was deleted and created again has a new index, on which the workers
            // are not set up to send.
            self.link = self.netlink.link(&self.name).filter(|link| link.index == self.interface);
        }
    }

    fn resolve(&mut self, flow: &RouteQuery) -> Option<FlowRoute> {
        let link = self.link.as_ref().filter(|link| link.running)?;
        let own = link.mac?;
        let link_mtu = link.mtu;
        let to = flow.to.ip();
        let by = match (&flow.interface, flow.to) {
            (Some(name), _) if **name != *self.name => return None,
            (Some(_), _) => Some(self.interface),
            (None, SocketAddr::V6(to)) => Some(to.scope_id()).filter(|scope| *scope != 0),
            (None, SocketAddr::V4(_)) => None,
        };
        let route = self.netlink.route(flow.source, to, by);
        let route = route.filter(|route| route.plain && route.interface == Some(self.interface))?;
        let from = SocketAddr::new(flow.source.or(route.source)?, flow.port);
        let ttl = flow
            .ttl
            .or(route.hop_limit.and_then(|limit| limit.try_into().ok()))
            .unwrap_or(DEFAULT_TTL);
        Some(FlowRoute {
            template: Template::new(own, from, flow.to, ttl, flow.dscp)?,
            hop: self.hop(if to.is_multicast() { to } else { route.gateway.unwrap_or(to) }),
            mtu: link_mtu.min(route.mtu.unwrap_or(u32::MAX)).try_into().unwrap_or(u16::MAX),
        })
    }

    /// Returns the shared entry for a next hop, and looks the neighbour up if the entry is new.
    fn hop(&mut self, address: IpAddr) -> Arc<NextHop> {
        if let Some(known) = self.hops.get(&address).and_then(Weak::upgrade) {
            return known;
        }
        if self.hops.len() >= self.sweep_at {
            self.hops.retain(|_, hop| hop.strong_count() > 0);
            self.sweep_at = 1024 + 2 * self.hops.len();
        }
        let hop = Arc::new(NextHop::default());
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
