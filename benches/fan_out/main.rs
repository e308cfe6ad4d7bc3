//! CPU per delivered packet, latency and memory of this router beside its peers.
//!
//! `benches/run` starts it, and docs/operating/performance.md explains the method.

mod bare;
mod contender;
mod network;
mod per_leg;
mod programs;
mod report;
mod run;
mod shape;
#[path = "../../tests/support/mod.rs"]
pub mod support;
mod traffic;
mod trials;

use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;

use contender::Contender;
use network::Network;
use report::Report;
use run::Run;
use shape::Shape;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Trial {
    /// CPU per delivered packet, latency and memory, on each shape.
    Cost,
    /// The same for 2 Mbit/s of video to 100 listeners.
    Video,
    /// The most listeners on one core with no loss and p99 under 20 ms.
    Capacity,
    /// An emergency call while the others offer twice what can be sent.
    Emergency,
    /// 100,000 legs of which few talk, and joining a large group.
    Scale,
    /// The latency and the CPU that a trunk adds.
    Trunk,
    /// A copy to a `continuous` leg beside a plain one, with 250 and with 3,000 listeners.
    Continuous,
    /// The wait for the first audio with 5,000 listeners that have SRTCP keys, and that have none.
    Keyed,
}

/// Compares fan-out through mcx-router and its peers, and prints Markdown tables.
#[derive(Parser)]
#[command(bin_name = "benches/run")]
struct Options {
    /// What is measured.
    #[arg(long, default_value = "cost")]
    trial: Trial,
    /// The programs to measure.
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "bare-replicate,replicate,rtpengine,replicate-nftables,xdp,uring,socket,\
            gstreamer,bare-xdp,bare-uring,bare-sendmmsg,tokio-uring"
    )]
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
    /// For profiling: holds the first contender under the first shape this long, and prints its
    /// PID.
    #[arg(long, value_parser = duration, conflicts_with_all = ["runs", "duration"])]
    hold: Option<Duration>,
    /// Measures this mcx-router binary instead of the one just built.
    #[arg(long)]
    router: Option<PathBuf>,
    /// Makes this process a bare loop for the first shape.
    #[arg(long, hide = true)]
    bare: Option<bare::Loop>,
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
    if let Some(kind) = options.bare {
        bare::run(kind, options.shapes[0]);
    }
    if !options.bench {
        eprintln!("The benchmark runs from benches/run, not as a test.");
        return;
    }
    if let Some(hold) = options.hold {
        options.contenders.truncate(1);
        options.shapes.truncate(1);
        options.runs = 1;
        options.duration = hold;
    }

    let trial = match options.trial {
        Trial::Cost => cost,
        Trial::Video => {
            options.shapes = vec![Shape { video: true, ..Shape::speech(1, 100) }];
            let voice_only = [Contender::BareXdp, Contender::BareReplicate];
            options.contenders.retain(|contender| !voice_only.contains(contender));
            cost
        }
        Trial::Capacity => trials::capacity,
        Trial::Emergency => trials::emergency,
        Trial::Scale => trials::scale,
        Trial::Trunk => trials::trunk,
        Trial::Continuous => per_leg::continuous,
        Trial::Keyed => per_leg::keyed,
    };
    trial(&Network::create(), &options);
}

fn cost(network: &Network, options: &Options) {
    let mut report = Report::new(&options.shapes, &options.contenders);
    // Interleaved, and in a turning order, so that a noisy minute does not fall on one contender.
    let mut order = options.contenders.clone();
    for run in 1..=options.runs {
        for &shape in &options.shapes {
            for &contender in &order {
                let mut started = Run::start(network, contender, shape, options);
                if options.hold.is_some() {
                    eprintln!(
                        "{contender} is under load: perf record -g -p {}",
                        started.running.process().id()
                    );
                }
                let sample = started.measure(options.duration);
                eprintln!("run {run}/{}, {shape}, {contender}: {sample}", options.runs);
                report.add(shape, contender, sample);
            }
        }
        order.rotate_left(1);
    }
    print!("{report}");
}
