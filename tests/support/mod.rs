//! Drives the real binary from outside, for the end-to-end tests, system tests and benchmarks.
//!
//! Include it as `pub mod support;`, so that a target may use only part of it. Every wait is
//! bounded by [`WAIT_TIMEOUT`], and every failure panics with its cause.

mod api;
mod back_end;
mod bmsc;
pub mod bulk;
mod connection;
pub mod floor;
mod full_disk;
mod host;
mod hung_disk;
pub mod partners;
mod process;
mod quic;
mod radio;
pub mod relay;
mod router;
pub mod rtp;
mod seccomp;
pub mod sip;

use std::thread;
use std::time::{Duration, Instant};

pub use api::{Api, Leg, Reply, Stats};
pub use back_end::{BackEnd, assert_refuses_uring};
pub use bmsc::Bmsc;
pub use connection::Connection;
pub use full_disk::assert_survives_a_full_disk;
pub use host::{Host, wait_for_udp_port};
pub use hung_disk::HungDisk;
pub use process::{Process, run};
pub use quic::QuicAccess;
pub use radio::{Radio, Socket};
pub use router::{BINARY, BINARY_VARIABLE, Launch, Router, StartFailure, TOKEN};
pub use seccomp::{without_io_uring, without_ipv6};

/// The limit on every wait. It is generous, since only a failing test waits for all of it.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(20);

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Calls `job` for `0..count` from several threads, so that API writes can share disk commits.
/// The results come back in order. The threads start in the caller's network namespace.
pub fn in_parallel<T: Send>(count: usize, job: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let share = count.div_ceil(16).max(1);
    let job = &job;
    thread::scope(|scope| {
        let threads: Vec<_> = (0..count)
            .step_by(share)
            .map(|start| {
                scope.spawn(move || (start..count.min(start + share)).map(job).collect::<Vec<_>>())
            })
            .collect();
        threads.into_iter().flat_map(join).collect()
    })
}

/// Joins a thread, and passes its panic on unchanged.
pub fn join<T>(thread: thread::ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
