//! CPU per delivered packet, latency and memory of this router beside its peers.
//!
//! `benches/run` starts it, and docs/performance.md explains the method.

mod contender;
mod network;
mod report;
mod shape;
#[path = "../../tests/support/mod.rs"]
pub mod support;
mod traffic;

use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;

use contender::{Contender, Stage};
use network::Network;
use report::{Report, Sample};
use shape::Shape;
use traffic::Traffic;

/// Lets buffers, caches and neighbour tables fill before anything is measured.
const WARM_UP: Duration = Duration::from_secs(1);

/// Compares fan-out through mcx-router and its peers, and prints Markdown tables.
#[derive(Parser)]
#[command(bin_name = "benches/run")]
struct Options {
    /// Who runs.
    #[arg(long, value_delimiter = ',', default_value = "uring,socket,rtpengine,gstreamer")]
    contenders: Vec<Contender>,
    /// Loads, as GROUPSxLISTENERS.
    #[arg(long, value_delimiter = ',', default_value = "1x1000,20x50,100x10")]
    shapes: Vec<Shape>,
    /// Runs of each contender on each shape.
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Measured time of each run.
    #[arg(long, default_value = "5s", value_parser = duration)]
    duration: Duration,
    /// For profiling: holds the first contender under the first shape this long, and prints its PID.
    #[arg(long, value_parser = duration, conflicts_with_all = ["runs", "duration"])]
    hold: Option<Duration>,
    /// Measures this mcx-router binary instead of the one just built.
    #[arg(long)]
    router: Option<PathBuf>,
    /// Passed by `cargo bench`.
    #[arg(long, hide = true)]
    bench: bool,
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let allowed = Duration::from_secs(1)..=Duration::from_secs(600);
    if allowed.contains(&duration) { Ok(duration) } else { Err("must be 1s to 10m".to_owned()) }
}

fn main() {
    let mut options = Options::parse();
    if !options.bench {
        eprintln!("The benchmark runs from benches/run, not as a test.");
        return;
    }
    if let Some(hold) = options.hold {
        options.contenders.truncate(1);
        options.shapes.truncate(1);
        (options.runs, options.duration) = (1, hold);
    }

    let network = Network::create();
    let mut report = Report::new(&options.shapes, &options.contenders);
    // Interleaved, and in a turning order, so that a noisy minute does not fall on one contender.
    let mut order = options.contenders.clone();
    for run in 1..=options.runs {
        for &shape in &options.shapes {
            for &contender in &order {
                let sample = measure(&network, contender, shape, &options);
                eprintln!("run {run}/{}, {shape}, {contender}: {sample}", options.runs);
                report.add(shape, contender, sample);
            }
        }
        order.rotate_left(1);
    }
    print!("{report}");
}

fn measure(network: &Network, contender: Contender, shape: Shape, options: &Options) -> Sample {
    let mut traffic = Traffic::bind(network, shape);
    let running = contender.start(&Stage {
        shape,
        core: network.router_core,
        talk_time: WARM_UP + options.duration,
        router: options.router.as_deref(),
    });
    let process = running.process();
    traffic.take_floors(&running.inputs);
    traffic.play(&running.inputs, WARM_UP);
    if options.hold.is_some() {
        eprintln!("{contender} is under load: perf record -g -p {}", process.id());
    }

    let before = network.settled_counters();
    let cpu_before = process.cpu_time();
    let played = traffic.play(&running.inputs, options.duration);
    let after = network.settled_counters();
    let cpu = process.cpu_time() - cpu_before;

    let delivered = after.media - before.media;
    let expected = played.sent * shape.listeners as u64;
    assert!(delivered > 0, "{contender} delivered nothing");
    assert!(delivered <= expected, "{contender} delivered {delivered} packets of {expected}");
    assert_eq!(after.floor, before.floor, "floor messages were sent during the measurement");
    Sample {
        cpu_us: cpu.as_secs_f64() * 1e6 / delivered as f64,
        lost: expected - delivered,
        p50: played.p50,
        p99: played.p99,
        resident_bytes: process.resident_bytes(),
    }
}
