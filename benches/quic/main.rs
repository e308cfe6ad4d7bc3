//! What a copy to a QUIC radio costs, beside a copy to a UDP radio and one from a bare quinn loop.
//!
//! `benches/run quic` starts it, and docs/operating/performance.md explains the method.

#[path = "../../src/client/ack_delay.rs"]
mod ack_delay;
mod bare;
mod radios;
#[path = "../../tests/support/mod.rs"]
pub mod support;
mod trial;

use std::time::Duration;

use clap::{Parser, ValueEnum};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use self::trial::{Figures, GROUP_SIZE, Trial};

/// Measures QUIC listeners on loopback, and prints a Markdown table.
#[derive(Parser)]
#[command(bin_name = "benches/run quic")]
struct Options {
    /// The number of rounds. Each round measures every row once.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..=99))]
    runs: u8,
    /// The seconds of speech in one measurement.
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=20))]
    seconds: u8,
    /// The rows to measure. The default is all.
    #[arg(long, value_delimiter = ',')]
    only: Vec<Row>,
    /// The groups of 250 listeners in the `capacity` row. The other rows have two.
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u8).range(1..=40))]
    capacity_groups: u8,
    /// Runs as the bare quinn loop.
    #[arg(long, hide = true)]
    bare_loop: bool,
    /// Passed by `cargo bench`.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Row {
    /// UDP radios.
    Udp,
    /// QUIC radios that use this crate's client.
    Client,
    /// QUIC radios without the ACK frequency extension.
    NoAckFrequency,
    /// A loop that only passes packets to quinn, in place of the router.
    BareQuinn,
    /// Many QUIC radios. They share a few sockets, so that one core can run them.
    Capacity,
}

impl Row {
    fn title(self) -> &'static str {
        match self {
            Self::Udp => "UDP radios",
            Self::Client => "QUIC radios, our client",
            Self::NoAckFrequency => "QUIC radios without ACK frequency",
            Self::BareQuinn => "Bare quinn loop",
            Self::Capacity => "QUIC radios on shared sockets",
        }
    }
}

/// Confines the calling thread, and the threads and processes that it starts, to one core.
fn pin_to(core: usize) {
    let mut only = CpuSet::new();
    only.set(core);
    sched_setaffinity(None, &only).unwrap();
}

/// Formats the median and the range of some figures, or nothing if there are none.
fn spread(figures: impl Iterator<Item = f64>) -> String {
    let mut figures: Vec<_> = figures.collect();
    figures.sort_by(f64::total_cmp);
    match (figures.first(), figures.last()) {
        (Some(least), Some(most)) => {
            format!("{:.2} ({least:.2}–{most:.2})", figures[figures.len() / 2])
        }
        _ => String::new(),
    }
}

fn print_table(trials: &[Trial], results: &[Vec<Figures>]) {
    println!("| Row | Listeners | CPU µs per copy | Times UDP | p99 ms in the router | Lost |");
    println!("|---|--:|--:|--:|--:|--:|");
    let udp = trials.iter().position(|trial| trial.row == Row::Udp);
    let udp = udp.map_or(&[][..], |at| &results[at]);
    for (trial, runs) in trials.iter().zip(results) {
        println!(
            "| {} | {} | {} | {} | {} | {} |",
            trial.row.title(),
            trial.groups * GROUP_SIZE,
            spread(runs.iter().map(|run| run.cpu_us)),
            spread(runs.iter().zip(udp).map(|(run, udp)| run.cpu_us / udp.cpu_us)),
            spread(runs.iter().filter_map(|run| run.p99_ms)),
            runs.iter().map(|run| run.lost).sum::<u64>(),
        );
    }
}

fn main() {
    let Options { runs, seconds, only, capacity_groups, bare_loop, bench } = Options::parse();
    if bare_loop {
        return bare::run();
    }
    if !bench {
        return eprintln!("The benchmark runs from benches/run, not as a test.");
    }
    support::bulk::raise_descriptor_limit();
    let allowed = sched_getaffinity(None).unwrap();
    let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect();
    let [radios_core, .., router_core] = cores[..] else { panic!("the benchmark needs two cores") };
    pin_to(radios_core);

    let rows = if only.is_empty() { Row::value_variants().to_vec() } else { only };
    let groups = |row| if row == Row::Capacity { capacity_groups.into() } else { 2 };
    let trials: Vec<_> =
        rows.iter().map(|&row| Trial::start(row, groups(row), router_core)).collect();
    let mut results = vec![Vec::new(); rows.len()];
    for run in 0..usize::from(runs) {
        eprintln!("round {} of {runs}", run + 1);
        // The rows take turns to go first, so that the host's drift hits all alike.
        for turn in 0..rows.len() {
            let row = (run + turn) % rows.len();
            results[row].push(trials[row].measure(Duration::from_secs(seconds.into())));
        }
    }
    print_table(&trials, &results);
}
