//! What the caller of `Control::handle` must do for a request to take effect.

use std::sync::Arc;

use mcx_dataplane::srtcp::Fingerprint;
use mcx_dataplane::wire::Ssrc;
use mcx_dataplane::{Command, LegId, WorkerId};

use crate::audit::Audit;
use crate::event::Notice;
use crate::facts::Entry;
use crate::ids::{Domain, SessionId, Ticket};
use crate::model::trunk::{TrunkChannel, TrunkMessage};
use crate::model::{Partner, Signal};

/// What must be done for a request to take effect, in the order of the fields.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Effects {
    /// The records to write to the store.
    pub entries: Vec<Entry>,
    /// The SRTCP keys for which `entries` reserve indexes. If the commands are applied before the
    /// entries are durable, [`Request::SkipIndexes`](crate::Request) must be run for each key, and
    /// its commands applied with them.
    pub reserved_keys: Vec<Fingerprint>,
    /// The route changes for the data plane.
    pub commands: Vec<Command>,
    /// The legs that now use a client's connection, each with the worker that takes its packets.
    pub attached: Vec<(LegId, SessionId, WorkerId)>,
    /// The legs that now use a partner's trunk, each with the worker that takes its packets.
    pub trunk_legs: Vec<(LegId, Domain, TrunkChannel, WorkerId)>,
    /// The legs that no longer use a connection or a trunk.
    pub detached: Vec<LegId>,
    /// The implicit floor requests to make. Pass the legs that are granted the floor to
    /// [`Reply::note_grants`](crate::Reply::note_grants).
    pub floor_requests: Vec<(LegId, Ssrc)>,
    /// The events to send, each with its recipients.
    pub notices: Vec<Notice>,
    /// What the SIP server must tell its clients, in order.
    pub signals: Vec<Signal>,
    /// Connections that must be closed.
    pub expelled: Vec<SessionId>,
    /// The partners whose settings have changed. `None` means that the trunk is to be closed.
    pub partners: Vec<(Domain, Option<Arc<Partner>>)>,
    /// Messages for partners.
    pub dispatches: Vec<(Domain, TrunkMessage)>,
    /// The requests that have finished waiting for partners. See
    /// [`Outcome::ticket`](crate::Outcome::ticket).
    pub ready: Vec<Ticket>,
    /// The entries for the audit log.
    pub audit: Vec<Audit>,
}

impl Effects {
    /// Whether there is nothing to do.
    pub fn is_empty(&self) -> bool {
        self.only_informs() && self.notices.is_empty() && self.audit.is_empty()
    }

    /// Whether there is nothing to do but send events and write to the audit log.
    pub fn only_informs(&self) -> bool {
        self.entries.is_empty()
            && self.commands.is_empty()
            && self.attached.is_empty()
            && self.trunk_legs.is_empty()
            && self.detached.is_empty()
            && self.floor_requests.is_empty()
            && self.signals.is_empty()
            && self.expelled.is_empty()
            && self.partners.is_empty()
            && self.dispatches.is_empty()
            && self.ready.is_empty()
    }

    /// Appends the effects of a later request.
    pub fn append(&mut self, later: Self) {
        self.entries.extend(later.entries);
        self.reserved_keys.extend(later.reserved_keys);
        self.commands.extend(later.commands);
        self.attached.extend(later.attached);
        self.trunk_legs.extend(later.trunk_legs);
        self.detached.extend(later.detached);
        self.floor_requests.extend(later.floor_requests);
        self.notices.extend(later.notices);
        self.signals.extend(later.signals);
        self.expelled.extend(later.expelled);
        self.partners.extend(later.partners);
        self.dispatches.extend(later.dispatches);
        self.ready.extend(later.ready);
        self.audit.extend(later.audit);
    }
}
