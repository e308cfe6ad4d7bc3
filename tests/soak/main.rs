//! Calls, churn, regroups, alerts and bad packets on the real binary, round after round.

mod scene;
#[path = "../support/mod.rs"]
pub mod support;

use std::thread;
use std::time::{Duration, Instant};

use scene::Scene;
use support::{BackEnd, wait_until};

/// The shortest time that a round takes.
const ROUND: Duration = Duration::from_millis(50);
/// A slow machine takes longer, rather than doing less.
const FEWEST_ROUNDS: u32 = 20;

fn median(samples: &[u64]) -> u64 {
    let mut sorted = samples.to_vec();
    sorted.sort_unstable();
    sorted[sorted.len() / 2]
}

/// `slack` is how many bytes memory may grow by in the second half.
fn soak(length: Duration, slack: u64) {
    let mut scene = Scene::new(BackEnd::Auto);
    scene.play(0);
    let series = scene.router.api.metric_series();
    let (start, mut resident, mut descriptors) = (Instant::now(), Vec::new(), Vec::new());
    for round in (1..).take_while(|&round| round <= FEWEST_ROUNDS || start.elapsed() < length) {
        let began = Instant::now();
        scene.play(round);
        resident.push(scene.router.process.resident_bytes());
        descriptors.push(scene.router.process.descriptors() as u64);
        thread::sleep(ROUND.saturating_sub(began.elapsed()));
    }

    let tenths = Vec::from_iter(resident.chunks(resident.len().div_ceil(10)).map(median));
    let kibibytes = Vec::from_iter(tenths.iter().map(|bytes| bytes >> 10));
    println!("{} rounds; resident KiB by tenths of the run: {kibibytes:?}", resident.len());
    scene.assert_every_packet_is_accounted_for();
    // The first half is for bounded things to fill: caches, and the backlog of events.
    let grown = tenths[tenths.len() - 1].saturating_sub(tenths[tenths.len() / 2 - 1]);
    assert!(grown < slack, "memory grew by {grown} bytes in the second half");
    assert_eq!(scene.router.api.metric_series(), series);
    let early = median(&descriptors[..descriptors.len() / 2]) as usize;
    wait_until("no more descriptors are open", || scene.router.process.descriptors() <= early);
    let log = scene.router.log();
    assert!(!log.contains("ERROR") && !log.contains("panicked"));
}

#[test]
fn a_few_seconds() {
    // So short a run is all warm-up, and shows only a gross leak.
    soak(Duration::from_secs(3), 8 << 20);
}

#[test]
#[ignore = "it takes ten minutes"]
fn ten_minutes() {
    soak(Duration::from_mins(10), 2 << 20);
}
