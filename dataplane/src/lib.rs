//! The data plane of mcx-router: floor control and zero-copy fan-out.
//!
//! A [`Dataplane`] runs the worker threads that own the sockets and the calls. The control plane
//! ("control") describes calls and legs to it with [`Command`]s, and learns what happens from
//! [`Event`]s. The data plane knows nothing of affiliation or permissions, so a floor request never
//! waits for control.
//!
//! A *call* is one floor and the legs that share it. A *leg* is one participant's transport in one
//! call. A *bearer* is a multicast downlink, on which a call has a *subchannel*. A *trunk* is a leg
//! that leads to another MC system.
//!
//! To follow a packet through the source, start in `worker`, the thread's loop. It reads from an
//! `io` back end and feeds its `engine`, which finds the packet's leg, asks the call's `floor`
//! whether that leg may talk, and sends the copies. The packet formats are in [`wire`]. To
//! follow a command, start in `applier`.

mod applier;
mod batch;
mod bearer;
mod config;
mod destination;
mod engine;
pub mod fec;
mod floor;
mod format;
mod handle;
mod ids;
mod io;
mod mailbox;
mod observer;
mod packet;
mod planner;
mod recording;
mod route;
mod service;
pub mod srtcp;
mod stats;
mod table;
#[cfg(test)]
mod testing;
mod time;
mod urgency;
mod urgent_legs;
pub mod wire;
mod worker;

pub use batch::CommandBatch;
pub use bearer::{BearerTransport, Downlink, FecConfig, SubchannelPorts, SubchannelRoute};
pub use config::{Config, Io, IoChoice, StartError, XdpChoice, XdpMode, XdpSelection};
pub use engine::{LegActivity, ReceiverReport};
pub use floor::{Hears, Override, Participant, Policy, Role};
pub use format::{Codec, Format, FormatLimits, Packing};
pub use handle::Dataplane;
pub use ids::{CallId, LegId, WorkerId};
pub use observer::{Delivery, Observer};
pub use recording::{RecordedPacket, Recording};
pub use route::{
    CallRoute, Command, Event, Flow, LegRoute, NegotiatedMedia, Peer, RtcpPort, SenderHints,
    Transport, UdpTransport,
};
pub use service::Service;
pub use stats::{DropReason, Heartbeat, Latency, Stats, Summary, WorkerStats};
pub use urgency::Urgency;

/// Another name for [`BearerTransport`].
pub use BearerTransport as Exit;
/// Another name for [`FecConfig`].
pub use FecConfig as Protection;
/// Another name for [`Heartbeat`].
pub use Heartbeat as Pulse;
/// Another name for [`LegActivity`].
pub use LegActivity as Probe;
/// Another name for [`NegotiatedMedia`].
pub use NegotiatedMedia as Carriage;
/// Another name for [`RecordedPacket`].
pub use RecordedPacket as Tap;
