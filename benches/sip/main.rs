//! Registration, call set-up and late entry by SIP, on the real binary over UDP on loopback.
//!
//! `benches/run sip` starts it, and docs/operating/performance.md explains the method.

mod call;
mod clients;
#[allow(dead_code, unused_imports, reason = "the radio needs only a part of the protocol")]
#[path = "../../src/protocol"]
mod protocol {
    pub(crate) mod sip;
}
#[allow(dead_code, unused_imports, reason = "the benchmark needs only a part of the radio")]
#[path = "../../src/lab/sip/mod.rs"]
mod sip_radio;
mod storm;
#[path = "../../tests/support/mod.rs"]
pub mod support;

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Parser, value_parser};

use self::support::{BackEnd, Launch, Router};

/// Measures a storm of registrations and a large pre-arranged call, and prints a Markdown table.
#[derive(Parser)]
#[command(bin_name = "benches/run sip")]
struct Options {
    /// Clients that register at the same moment.
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u16).range(1..=25_000))]
    clients: u16,
    /// The number of storms, each against a newly started router. With 0 there is none.
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(0..=20))]
    storms: u8,
    /// Members of the group that is called, including the caller.
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u16).range(2..=5000))]
    members: u16,
    /// The number of calls. With 0 there is none.
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(0..=50))]
    calls: u8,
    /// Further members that enter each call late, one after another.
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u8).range(1..=100))]
    late_entries: u8,
    /// Where the store is made, which decides the disk that is measured.
    #[arg(long, default_value = env!("CARGO_TARGET_TMPDIR"))]
    directory: PathBuf,
    /// Passed by `cargo bench`.
    #[arg(long, hide = true)]
    bench: bool,
}

fn start_router(state: &Path) -> Router {
    let launch = Launch::new(BackEnd::Auto).set("sip.listen", "127.0.0.1:0");
    launch.set("state_dir", state.to_str().unwrap()).start()
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// Prints the median and the range of some figures, or nothing if there are none.
fn print_row(name: &str, target: &str, figures: impl Iterator<Item = f64>) {
    let mut figures: Vec<_> = figures.collect();
    figures.sort_by(f64::total_cmp);
    if let (Some(least), Some(most)) = (figures.first(), figures.last()) {
        let count = figures.len();
        let median = figures[count / 2];
        println!("| {name} | {median:.1} | {least:.1}–{most:.1} | {count} | {target} |");
    }
}

fn main() {
    let options = Options::parse();
    if !options.bench {
        return eprintln!("The benchmark runs from benches/run, not as a test.");
    }
    support::bulk::raise_descriptor_limit();
    let storms = storm::measure(&options);
    let calls = call::measure(&options);

    let Options { clients, members, .. } = options;
    println!("| Figure | Median | Range | Samples | Target |\n|---|--:|--:|--:|--:|");
    let times = storms.iter().map(|storm| storm.time.as_secs_f64());
    print_row(&format!("{clients} clients register, s"), "10", times);
    let cpu = storms.iter().map(|storm| millis(storm.cpu) * 1e3 / f64::from(clients));
    print_row("… the router's CPU for each, µs", "", cpu);
    let memory = storms.iter().map(|storm| storm.added_bytes as f64 / 1024.0 / f64::from(clients));
    print_row("… its resident memory for each, KiB", "10", memory);
    let alerts = storms.iter().flat_map(|storm| &storm.alerts).copied().map(millis);
    print_row("… an emergency alert meanwhile, ms", "", alerts);
    let grants = calls.iter().map(|call| millis(call.caller_may_talk));
    print_row(&format!("Call of {members} members: the caller may talk, ms"), "100", grants);
    let last = calls.iter().map(|call| millis(call.last_member_hears));
    print_row("… the last member hears, ms", "1000", last);
    let entries = calls.iter().flat_map(|call| &call.late_entries).copied().map(millis);
    print_row("… late entry, ms", "100", entries);
}
