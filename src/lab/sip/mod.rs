//! A small MCPTT client (TS 24.379) over UDP, for `load`, `demo` and the benchmark.
//!
//! It does only the signalling: its owner has the sockets for speech and floor control. A
//! [`Radio`] needs no task while it is idle, and any number of radios may share an [`Endpoint`].
//!
//! | Module | What it holds |
//! |---|---|
//! | `endpoint` | A socket and its client transactions |
//! | `radio` | The requests that a radio makes, with digest authentication |
//! | `session` | A radio's dialog, and its answers to the router's requests |
//! | `sdp` | Offers and answers |

mod endpoint;
mod radio;
mod sdp;
mod session;

use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use self::endpoint::Endpoint;
pub(crate) use self::radio::Radio;
pub(crate) use self::sdp::MediaPorts;
pub(crate) use self::session::Call;

/// The router that serves the radios.
pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    pub(crate) domain: String,
    /// The public service identity, to which every request but REGISTER is addressed.
    pub(crate) psi: String,
}

impl Server {
    /// Returns the URI of the user or group with this name.
    fn uri_of(&self, name: &str) -> String {
        format!("sip:{name}@{}", self.domain)
    }
}

/// Returns a new value for a tag, a branch, a Call-ID or a client nonce.
fn unique_token() -> String {
    format!("{:016x}", fastrand::u64(..))
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
