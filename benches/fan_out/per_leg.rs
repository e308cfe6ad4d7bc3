//! The trials of packets that differ from leg to leg: continuous streams, and floor messages under
//! each leg's own key.

use std::thread;
use std::time::Duration;

use crate::Options;
use crate::contender::Contender;
use crate::network::Network;
use crate::report::{Sample, Spread, median};
use crate::run::Run;
use crate::shape::{Legs, Shape};
use crate::trials::{measure, ms};

const CONTINUOUS_LISTENERS: [usize; 2] = [250, 3000];
const KEYED_LISTENERS: usize = 5000;
/// The wait after each release of the floor, in which Idle reaches every listener.
const PAUSE: Duration = Duration::from_millis(100);
/// The presses of each talker that are not measured. They fill the caches of routes.
const WARM_UP_PRESSES: usize = 4;

fn routers(options: &Options) -> impl Iterator<Item = Contender> {
    options.contenders.iter().copied().filter(|contender| contender.is_this_router())
}

/// Measures one group of plain RTP listeners, without and with `continuous`.
pub(crate) fn continuous(network: &Network, options: &Options) {
    println!(
        "| Listeners | Contender | CPU µs per plain copy (range) | Per `continuous` copy | Ratio | \
         Lost |\n|---|---|---|---|---|---|"
    );
    for listeners in CONTINUOUS_LISTENERS {
        for contender in routers(options) {
            let sample = |legs| {
                measure(network, contender, Shape { legs, ..Shape::speech(1, listeners) }, options)
            };
            // The two take turns at going first, and each ratio is that of neighbouring runs.
            let pair = |run: u32| {
                if run.is_multiple_of(2) {
                    [Legs::PlainRtp, Legs::Continuous].map(sample)
                } else {
                    let [continuous, plain] = [Legs::Continuous, Legs::PlainRtp].map(sample);
                    [plain, continuous]
                }
            };
            let pairs = Vec::from_iter((0..options.runs).map(pair));
            let over = |figure: fn(&[Sample; 2]) -> f64| Spread::of(pairs.iter().map(figure));
            println!(
                "| {listeners} | {contender} | {} | {} | {} | {} |",
                over(|[plain, _]| plain.cpu_us),
                over(|[_, continuous]| continuous.cpu_us),
                over(|[plain, continuous]| continuous.cpu_us / plain.cpu_us),
                pairs.as_flattened().iter().map(|sample| sample.lost).sum::<u64>(),
            );
        }
    }
}

/// Measures the time from a Request until the last listener has the first audio, which waits for
/// Taken to all listeners. One router has a group without keys and a group with them.
pub(crate) fn keyed(network: &Network, options: &Options) {
    println!(
        "| Contender | First audio ms, plain legs (range) | Keyed legs | Ratio |\n|---|---|---|---|"
    );
    for contender in routers(options) {
        let runs =
            Vec::from_iter((0..options.runs).map(|_| first_audio(network, contender, options)));
        let over = |figure: fn(&[f64; 2]) -> f64| Spread::of(runs.iter().map(figure));
        println!(
            "| {contender} | {} | {} | {} |",
            over(|[plain, _]| *plain),
            over(|[_, keyed]| *keyed),
            over(|[plain, keyed]| keyed / plain),
        );
    }
}

/// Has the two talkers press in turn, and returns the median milliseconds of each.
fn first_audio(network: &Network, contender: Contender, options: &Options) -> [f64; 2] {
    let shape = Shape { legs: Legs::LastGroupKeyed, ..Shape::speech(2, KEYED_LISTENERS) };
    let Run { mut traffic, running, .. } = Run::start(network, contender, shape, options);
    let mut press_in_turn = |presses: usize| {
        let mut press = |group| {
            let delay = traffic.first_audio(&running.inputs, group);
            thread::sleep(PAUSE);
            ms(delay)
        };
        Vec::from_iter((0..presses).map(|_| [press(0), press(1)]))
    };
    press_in_turn(WARM_UP_PRESSES);

    let api = &running.router().expect("the contender is this router").api;
    let before = network.settled_counters();
    let sent_before = api.stats().packets.sent;
    let presses = options.duration.div_duration_f64(2 * PAUSE) as usize;
    let delays = press_in_turn(presses);
    let after = network.settled_counters();

    // Each press brings each listener Taken, the audio and Idle. The network recognises only the
    // floor messages that are not encrypted.
    let copies = (presses * KEYED_LISTENERS) as u64;
    assert_eq!(after.media - before.media, 2 * copies, "audio was lost");
    assert_eq!((after.floor - before.floor) / copies, 2, "one group's messages must be readable");
    assert!(api.stats().packets.sent - sent_before >= 6 * copies, "floor messages were left out");

    let [plain, keyed] = [0, 1].map(|group| median(delays.iter().map(|pair| pair[group])));
    eprintln!("{contender}: first audio after {plain:.2} ms, and {keyed:.2} ms with keys");
    [plain, keyed]
}
