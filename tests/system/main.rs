//! Tests that need root or outside programs. `tests/system/run` installs those and starts this.
//!
//! Each test runs on a host of its own, with no link to the machine's network.

/// Makes the tests `name::uring` and `name::socket` from each `fn name(host: &Host, io: BackEnd)`.
macro_rules! on_isolated_hosts {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use crate::support::{BackEnd, Host};

            #[test]
            fn uring() {
                Host::isolate(|host| super::$name(host, BackEnd::Uring));
            }

            #[test]
            fn socket() {
                Host::isolate(|host| super::$name(host, BackEnd::Socket));
            }
        }
    )+};
}

mod capture;
mod clock;
mod codecs;
mod dashboard;
mod diameter;
mod disk;
mod gstreamer;
mod leaks;
mod limits;
mod lip_sync;
mod load;
mod multicast;
mod multicast_radio;
mod nat;
mod neighbours;
mod network;
mod package;
mod partners;
mod recording;
mod sip;
#[path = "../support/mod.rs"]
pub mod support;
mod tshark;
mod tutorial;
mod xdp;
