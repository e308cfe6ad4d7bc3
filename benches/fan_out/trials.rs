//! The trials of a full core, an emergency under overload, many legs, and a trunk.

use std::time::Duration;

use serde_json::{Map, Value, json};

use crate::contender::Contender;
use crate::network::{COUNTED_PORT, Network, RADIO_NETWORK};
use crate::report::Sample;
use crate::run::Run;
use crate::shape::{MAX_RADIOS, Shape};
use crate::support::{Router, in_parallel};
use crate::{Options, report};

const PACKETS_A_SECOND: f64 = 50.0;
const CAPACITY_GROUP: usize = 250;
const CAPACITY_P99: Duration = Duration::from_millis(20);

pub(crate) fn ms(span: Duration) -> f64 {
    span.as_secs_f64() * 1e3
}

pub(crate) fn measure(
    network: &Network,
    contender: Contender,
    shape: Shape,
    options: &Options,
) -> Sample {
    let sample = Run::start(network, contender, shape, options).measure(options.duration);
    eprintln!("{shape}, {contender}: {sample}");
    sample
}

/// Estimates how many listeners in groups of this size would fill a core. A busy core is woken less
/// often and costs less for each packet, so a light load gives only the size of a second one.
fn estimate(network: &Network, contender: Contender, group: usize, options: &Options) -> f64 {
    let from_load = |listeners: usize| {
        let shape = Shape::speech(listeners.div_ceil(group), group);
        1e6 / PACKETS_A_SECOND / measure(network, contender, shape, options).cpu_us
    };
    from_load(from_load(1500) as usize)
}

/// Finds the largest load with no loss and a low p99, in steps up or down from the estimate.
pub(crate) fn capacity(network: &Network, options: &Options) {
    println!("| Contender | Listeners on one core | p99 ms there | Fails at |\n|---|---|---|---|");
    for &contender in &options.contenders {
        let mut groups = (estimate(network, contender, CAPACITY_GROUP, options)
            / CAPACITY_GROUP as f64) as usize;
        let step = groups.div_ceil(16);
        let mut passed = None;
        let mut failed = None;
        while groups > 0 && (passed.is_none() || failed.is_none()) {
            let sample =
                measure(network, contender, Shape::speech(groups, CAPACITY_GROUP), options);
            if sample.lost == 0 && sample.p99 < CAPACITY_P99 {
                passed = Some((groups * CAPACITY_GROUP, sample.p99));
                groups += step;
            } else {
                failed = Some(groups * CAPACITY_GROUP);
                groups = groups.saturating_sub(step);
            }
        }
        let (listeners, p99) = passed.unwrap_or_default();
        println!("| {contender} | {listeners} | {:.1} | {} |", ms(p99), failed.unwrap_or(0));
    }
}

/// Groups of 50 offer twice what the contender can send, and the first of them is an emergency.
pub(crate) fn emergency(network: &Network, options: &Options) {
    println!(
        "| Contender | Listeners offered | Others lose | Emergency loses | Its p99 ms | Its \
         floor access p99 ms |\n|---|---|---|---|---|---|"
    );
    for &contender in &options.contenders {
        let groups = (2.0 * estimate(network, contender, 50, options) / 50.0) as usize + 1;
        let shape = Shape::speech(groups.min(MAX_RADIOS / 51), 50);
        let mut run = Run::start(network, contender, shape, options);
        if let Some(router) = run.running.router() {
            let talker = crate::contender::user(shape.talker(0));
            router.api.post("/v1/alerts", &json!({"user": talker, "group": "group0"})).success();
        }
        let sample = run.measure(options.duration);
        let access = run
            .floor_access(options.duration)
            .map_or("no floor".into(), |p99| format!("{:.2}", ms(p99)));
        let offered = shape.groups * shape.listeners;
        let all = offered as f64 * PACKETS_A_SECOND * options.duration.as_secs_f64();
        println!(
            "| {contender} | {offered} | {:.0} % | {:.0} % | {:.2} | {access} |",
            100.0 * sample.lost as f64 / all,
            100.0 * sample.first_group.loss,
            ms(sample.first_group.p99),
        );
    }
}

fn idle_leg(user: String, number: usize) -> Value {
    let ip = std::net::Ipv4Addr::from_bits(RADIO_NETWORK.to_bits() + 5000 + number as u32 % 60_000);
    let address = |port: u16| format!("{ip}:{port}");
    json!({
        "user": user,
        "media": address(COUNTED_PORT),
        "floor": address(COUNTED_PORT + 1),
        "ssrc": number,
    })
}

/// Adds groups whose legs never talk.
fn add_idle(router: &Router, name: &str, groups: usize, size: usize) {
    let user = |number: usize| format!("{name}-{number}");
    let members = |group: usize| {
        Vec::from_iter((0..size).map(|nth| json!({"user": user(group * size + nth)})))
    };
    let users: Map<_, _> = (0..groups * size).map(|number| (user(number), json!({}))).collect();
    let listed: Map<_, _> = (0..groups)
        .map(|group| (format!("{name}{group}"), json!({"members": members(group)})))
        .collect();
    router.api.put("/v1/fleet", &json!({"users": users, "groups": listed})).success();
    let api = router.api.reconnect();
    let first = router.api.stats().legs as usize;
    in_parallel(groups * size, |number| {
        api.join(&format!("{name}{}", number / size), &idle_leg(user(number), first + number))
    });
}

/// Measures 200 calls of 10 legs, alone and among 100,000 legs, and then a join and a leave.
pub(crate) fn scale(network: &Network, options: &Options) {
    println!(
        "| Contender | CPU µs per packet, alone | Among 100,000 legs | Ratio | CPU µs per join \
         and leave, group of 10 | Of 10,000 |\n|---|---|---|---|---|---|"
    );
    let shape = Shape::speech(200, 9);
    for &contender in options.contenders.iter().filter(|contender| contender.is_this_router()) {
        let cost = |run: &mut Run| {
            report::median((0..options.runs).map(|_| run.measure(options.duration).cpu_us))
        };
        let mut run = Run::start(network, contender, shape, options);
        let alone = cost(&mut run);
        add_idle(run.running.router().unwrap(), "idle", 9800, 10);
        let crowded = cost(&mut run);

        let router = run.running.router().unwrap();
        add_idle(router, "large", 1, 10_000);
        let [small, large] = ["idle", "large"].map(|name| {
            const TIMES: usize = 1000;
            let before = router.process.cpu_time();
            for number in 0..TIMES {
                let leg = idle_leg(format!("{name}-0"), 1_000_000 + number);
                router.api.leave(&router.api.join(&format!("{name}0"), &leg));
            }
            (router.process.cpu_time() - before).as_secs_f64() * 1e6 / TIMES as f64
        });
        println!(
            "| {contender} | {alone:.2} | {crowded:.2} | {:.2} | {small:.0} | {large:.0} |",
            crowded / alone
        );
    }
}

/// Measures the same listeners twice: with their talkers at the same router, and at a partner.
pub(crate) fn trunk(network: &Network, options: &Options) {
    println!(
        "| Shape | p50 ms, direct | By trunk | p99 ms, direct | By trunk | Added CPU µs per \
         talker's packet |"
    );
    println!("|---|--:|--:|--:|--:|--:|");
    for &shape in &options.shapes {
        let round = |_| {
            [Contender::Uring, Contender::Trunk]
                .map(|contender| measure(network, contender, shape, options))
        };
        let rounds: Vec<_> = (0..options.runs).map(round).collect();
        assert!(rounds.as_flattened().iter().all(|sample| sample.lost == 0), "packets were lost");
        let median =
            |figure: &dyn Fn(&[Sample; 2]) -> f64| report::median(rounds.iter().map(figure));
        let [p50, p99] =
            [|sample: &Sample| sample.p50, |sample: &Sample| sample.p99].map(|figure| {
                [0, 1]
                    .map(|nth| format!("{:.2}", median(&|round| ms(figure(&round[nth])))))
                    .join(" | ")
            });
        let added =
            median(&|[direct, trunk]| (trunk.cpu_us - direct.cpu_us) * shape.listeners as f64);
        println!("| {shape} | {p50} | {p99} | {added:.0} |");
    }
}
