//! What the SIP thread counts for `/metrics`.

use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Default)]
pub(super) struct Count(AtomicU64);

impl Count {
    pub(super) fn add(&self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn set(&self, value: usize) {
        self.0.store(value as u64, Ordering::Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct SipMetrics {
    pub(super) received: Count,
    pub(super) sent: Count,
    pub(super) retransmitted: Count,
    pub(super) unreadable: Count,
    pub(super) dropped: Count,
    pub(super) failed_authentications: Count,
    pub(super) undelivered: Count,
    pub(super) invitations: Count,
    pub(super) refused_connections: Count,
    refused: Count,
    overloaded: Count,
    pub(super) registrations: Count,
    pub(super) subscriptions: Count,
    pub(super) dialogs: Count,
    pub(super) transactions: Count,
    pub(super) connections: Count,
}

/// A metric's name, its help text and its value.
type Row = (&'static str, &'static str, u64);

impl SipMetrics {
    pub(super) fn count_refusal(&self, status: u16) {
        match status {
            // A challenge is an ordinary step of a request.
            401 | 407 => {}
            503 => self.overloaded.add(),
            _ => self.refused.add(),
        }
    }

    pub(crate) fn counters(&self) -> [Row; 11] {
        [
            ("sip_messages_received", "SIP messages read", &self.received),
            ("sip_messages_sent", "SIP messages sent for the first time", &self.sent),
            ("sip_retransmissions", "SIP messages sent again", &self.retransmitted),
            ("sip_messages_unreadable", "SIP input that was broken or too large", &self.unreadable),
            ("sip_datagrams_dropped", "Ordinary requests past the UDP backlog", &self.dropped),
            ("sip_requests_refused", "SIP requests refused, except with 503", &self.refused),
            ("sip_requests_shed", "SIP requests refused with 503", &self.overloaded),
            (
                "sip_authentications_failed",
                "Wrong digests and tokens",
                &self.failed_authentications,
            ),
            ("sip_notifications_undelivered", "MESSAGEs that no client took", &self.undelivered),
            ("sip_invitations", "Invitations sent", &self.invitations),
            ("sip_connections_refused", "Connections past the limit", &self.refused_connections),
        ]
        .map(|(name, help, count)| (name, help, count.get()))
    }

    pub(crate) fn gauges(&self) -> [Row; 5] {
        [
            ("sip_registrations", "Registered SIP clients", &self.registrations),
            ("sip_subscriptions", "SIP subscriptions", &self.subscriptions),
            ("sip_dialogs", "SIP calls, with those being set up", &self.dialogs),
            ("sip_transactions", "SIP transactions under way or remembered", &self.transactions),
            ("sip_connections", "TCP and TLS connections for SIP", &self.connections),
        ]
        .map(|(name, help, count)| (name, help, count.get()))
    }
}
