//! Faults that users have met in similar systems, tried on the real binary and both back ends.
//!
//! Those that need root or outside programs are in `tests/system`.

mod addresses;
mod fec;
mod floor;
mod host;
mod packets;
#[path = "../support/mod.rs"]
pub mod support;
