//! The connected clients, by session, by user and by leg.

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard, Weak};
use std::time::Instant;

use bytes::Bytes;
use foldhash::HashMap;
use mcx_control::{Effects, Notice, SessionId, UserId};
use mcx_dataplane::{Dataplane, DropReason, LegId, WorkerId};

use super::events::{self, EventQueue};
use crate::protocol::quic::{self, Close, line};
use crate::server::downlink::{DatagramSender, Dispatcher, Packet, QuicThread};

/// The most users or legs that are handled under one lock of the registry. The QUIC threads
/// need the registry for every packet, so they must not wait for the whole of a large change.
const ITEMS_PER_LOCK: usize = 256;

struct Client {
    thread: QuicThread,
    events: Arc<EventQueue>,
    datagrams: Arc<DatagramSender>,
}

/// A leg on a client's connection.
struct ClientLeg {
    session: SessionId,
    /// The worker that takes the leg's packets.
    home: WorkerId,
    datagrams: Weak<DatagramSender>,
}

#[derive(Default)]
struct Registry {
    sessions: HashMap<SessionId, Client>,
    users: HashMap<UserId, Vec<SessionId>>,
    legs: HashMap<LegId, ClientLeg>,
}

pub(crate) struct Clients {
    pub(super) dispatcher: Arc<Dispatcher>,
    registry: RwLock<Registry>,
}

impl Clients {
    pub(crate) fn new(dispatcher: Arc<Dispatcher>) -> Self {
        Self { dispatcher, registry: RwLock::default() }
    }

    fn read(&self) -> RwLockReadGuard<'_, Registry> {
        self.registry.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, Registry> {
        self.registry.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Registers a client, whose `events` get its user's events from now on.
    pub(super) fn add(
        &self,
        session: SessionId,
        user: UserId,
        thread: QuicThread,
        events: Arc<EventQueue>,
        datagrams: Arc<DatagramSender>,
    ) {
        let mut registry = self.write();
        registry.sessions.insert(session, Client { thread, events, datagrams });
        registry.users.entry(user).or_default().push(session);
    }

    /// Forgets a client. Its legs are forgotten later, when control has ended them.
    pub(super) fn remove(&self, session: SessionId, user: &UserId) {
        let mut registry = self.write();
        registry.sessions.remove(&session);
        if let Some(sessions) = registry.users.get_mut(user) {
            sessions.retain(|other| *other != session);
            if sessions.is_empty() {
                registry.users.remove(user);
            }
        }
    }

    /// Notes which legs use which connection.
    pub(crate) fn attach(&self, Effects { attached, trunk_legs, detached, .. }: &Effects) {
        for chunk in attached.chunks(ITEMS_PER_LOCK) {
            let mut registry = self.write();
            for &(leg, session, home) in chunk {
                let (thread, datagrams) = match registry.sessions.get(&session) {
                    Some(client) => (client.thread, Arc::downgrade(&client.datagrams)),
                    None => (QuicThread::default(), Weak::new()),
                };
                registry.legs.insert(leg, ClientLeg { session, home, datagrams });
                self.dispatcher.assign(leg, thread);
            }
        }
        // A trunk may move to another thread while its legs last, so the first thread serves them.
        for (leg, ..) in trunk_legs {
            self.dispatcher.assign(*leg, QuicThread::default());
        }
        for chunk in detached.chunks(ITEMS_PER_LOCK) {
            let mut registry = self.write();
            for leg in chunk {
                registry.legs.remove(leg);
                self.dispatcher.release(*leg);
            }
        }
    }

    /// Queues events for their users' connections, and has the connections that control expels
    /// closed. This touches no connection, so it never waits for a QUIC thread.
    pub(crate) fn notify(&self, Effects { notices, expelled, .. }: &Effects) {
        for Notice { event, to, .. } in notices {
            let precedence = events::precedence(event);
            let mut text = None;
            for users in to.chunks(ITEMS_PER_LOCK) {
                for queue in self.event_queues(users) {
                    queue.push(text.get_or_insert_with(|| line(event)).clone(), precedence);
                }
            }
        }
        for session in expelled {
            if let Some(client) = self.read().sessions.get(session) {
                let why = "the credential was revoked, the user has migrated, or has too many connections";
                client.events.close(Close::Revoked, why);
            }
        }
    }

    fn event_queues(&self, users: &[UserId]) -> Vec<Arc<EventQueue>> {
        let registry = self.read();
        let sessions = users.iter().filter_map(|user| registry.users.get(user)).flatten();
        let clients = sessions.filter_map(|session| registry.sessions.get(session));
        clients.map(|client| client.events.clone()).collect()
    }

    /// Passes a client's datagram to the data plane, if it is for one of that client's own legs.
    pub(super) fn receive(&self, dataplane: &Dataplane, session: SessionId, datagram: &Bytes) {
        if *datagram == quic::PROBE {
            return;
        }
        let Some((leg, packet)) = quic::unframe(datagram) else {
            return dataplane.reject(DropReason::Malformed);
        };
        match self.read().legs.get(&leg) {
            Some(known) if known.session == session => dataplane.inject(known.home, leg, &packet),
            _ => dataplane.reject(DropReason::UnknownSource),
        }
    }

    /// Queues a packet on the connections of `legs`, and leaves only the legs that have no client.
    pub(super) fn send(&self, now: Instant, legs: &mut Vec<LegId>, packet: &Packet) {
        let registry = self.read();
        legs.retain(|leg| {
            let sender = registry.legs.get(leg).and_then(|known| known.datagrams.upgrade());
            if let Some(sender) = &sender {
                sender.push(now, leg.0, packet.clone());
            }
            sender.is_none()
        });
    }
}
