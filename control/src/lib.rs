//! The control module of mcx-router: who may talk to whom, and how urgently.
//!
//! [`Control::handle`] is the only entry point. It takes a time, an [`Actor`] and a [`Request`],
//! and returns a [`Reply`] and the [`Effects`] that the caller must carry out. The crate owns no
//! socket, clock or thread, and a refused request changes nothing.
//!
//! All state is kept as keyed records, called facts (`facts/`). Each request runs one procedure
//! (`procedures/`) in a transaction that changes facts. Afterwards the data plane's routes
//! (`routes/`), the messages for partner systems (`partners/`) and the invitations of SIP clients
//! (`invitations/`) are derived from the facts that changed.
//!
//! Clause numbers are those of 3GPP TS 23.280 unless another document is named.
#![forbid(unsafe_code)]

mod actor;
mod audit;
mod config;
mod control;
mod cursor;
mod effects;
mod event;
mod facts;
mod ids;
mod invitations;
pub mod model;
mod partners;
mod procedures;
mod refusal;
mod request;
mod routes;
mod sdp;
mod sip_accounts;
mod slices;
mod transaction;
mod urgency;

pub use actor::Actor;
pub use audit::Audit;
pub use config::{Config, Network};
pub use control::{Control, ControlAccess, Outcome, Undo};
pub use effects::Effects;
pub use event::{Cause, Event, Notice};
pub use facts::{Entry, LoadError};
pub use ids::{
    AliasId, AreaId, CallSerial, CredentialId, Domain, GroupId, IdError, MessageId, NegotiationId,
    PrivateCallId, SessionId, Ticket, Timestamp, Tmgi, UserId,
};
pub use model::trunk::{TrunkChannel, TrunkMessage};
pub use refusal::{Code, Refusal};
pub use request::{Reply, Request, Waiting};
pub use sip_accounts::SipAccounts;
pub use slices::{Scheduler, Slice};
pub use urgency::{Classifier, RequestUrgency};

/// The earlier name of [`TrunkChannel`].
pub use model::trunk::TrunkChannel as Channel;
/// The earlier name of [`TrunkMessage`].
pub use model::trunk::TrunkMessage as Dispatch;
