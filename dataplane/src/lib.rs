//! The data plane of mcx-router: floor control and zero-copy fan-out.
//!
//! A [`Dataplane`] runs worker threads that own the sockets and the calls. It is told where legs
//! are with [`Command`]s, and tells what happens with [`Event`]s. It knows nothing of affiliation
//! or permissions, and a key press never waits for whoever does.

mod bearer;
mod dispatch;
mod engine;
pub mod fec;
mod floor;
mod format;
mod handle;
mod ids;
mod io;
mod mailbox;
mod packet;
mod route;
pub mod srtcp;
mod stats;
mod tap;
#[cfg(test)]
mod testing;
mod time;
pub mod wire;
mod worker;

pub use bearer::{Downlink, Exit, Protection, SubchannelPorts, SubchannelRoute};
pub use engine::{Probe, ReceiverReport};
pub use floor::{Hears, Override, Participant, Policy, Role, Service, Urgency};
pub use format::{Codec, Format};
pub use handle::{Config, Dataplane, Observer, StartError};
pub use ids::{CallId, LegId, WorkerId};
pub use io::{Io, IoChoice};
pub use route::{
    CallRoute, Carriage, Command, Event, Flow, LegRoute, Peer, Transport, UdpTransport,
};
pub use stats::{DropReason, Latency, Pulse, Stats, Summary, WorkerStats};
pub use tap::{Recording, Tap};
