//! Sets up one row's sender and listeners, and measures it while its talkers speak.

use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use serde_json::json;
use tokio::runtime::{Builder, Runtime};

use crate::ack_delay::LONG_ACK_DELAY;
use crate::radios::{self, Heard};
use crate::support::bulk::numbered;
use crate::support::{BackEnd, Launch, Process, Radio, Router, Socket, join, rtp};
use crate::{Row, bare, pin_to};

pub(crate) const GROUP_SIZE: usize = 250;
const PACKET_INTERVAL: Duration = Duration::from_millis(20);
/// The time for floor messages, or for the last copies, to arrive and be acknowledged.
const SETTLING_TIME: Duration = Duration::from_millis(250);
const ALPN: &str = "mcx-client/1";

/// The result of one measurement.
#[derive(Clone)]
pub(crate) struct Figures {
    /// The sender's CPU time for each copy that was heard.
    pub(crate) cpu_us: f64,
    pub(crate) p99_ms: Option<f64>,
    pub(crate) lost: u64,
}

enum Sender {
    Router { router: Box<Router>, talkers: Vec<Radio> },
    Bare { process: Process, talker: Socket, media: SocketAddr },
}

pub(crate) struct Trial {
    pub(crate) row: Row,
    pub(crate) groups: usize,
    sender: Sender,
    heard: Heard,
    /// The one thread that runs the listeners.
    _listeners: Runtime,
}

fn on_core<T: Send>(core: usize, start: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| {
        join(scope.spawn(|| {
            pin_to(core);
            start()
        }))
    })
}

async fn start_bare_loop(groups: usize, core: usize, heard: &Heard) -> Sender {
    let (process, ready) = on_core(core, bare::spawn);
    let config = radios::config(&ready.certificate, None, LONG_ACK_DELAY);
    for _ in 0..groups * GROUP_SIZE {
        radios::connect(&radios::endpoint(), &config, ready.quic, heard.clone()).await;
    }
    Sender::Bare { process, talker: Socket::on("127.0.0.1"), media: ready.media }
}

async fn start_router(row: Row, groups: usize, core: usize, heard: &Heard) -> Sender {
    let router = on_core(core, || Launch::new(BackEnd::Socket).on_tmpfs().start());
    let parameters = if row == Row::NoAckFrequency { &[] } else { LONG_ACK_DELAY };
    let certificate = router.endpoint()["certificate"].as_str().unwrap().to_owned();
    let config = radios::config(&certificate, Some(ALPN), parameters);
    let mut talkers = Vec::new();
    for group in numbered("group", groups) {
        let users = numbered(&group, GROUP_SIZE + 1);
        router.import_group(&group, &users, json!({}));
        talkers.push(Radio::new(&users[0]).join(&router, &group));
        let shared = radios::endpoint();
        for user in &users[1..] {
            if row == Row::Udp {
                let address = radios::udp(heard.clone()).await;
                router.api.join(&group, &json!({"user": user, "media": address, "floor": address}));
                continue;
            }
            let access = router.quic_access(user);
            if row == Row::Client {
                radios::client(&access, &group, heard.clone()).await;
                continue;
            }
            let endpoint = if row == Row::Capacity { shared.clone() } else { radios::endpoint() };
            let connection =
                radios::connect(&endpoint, &config, access.address, heard.clone()).await;
            radios::join(&connection, &access.secret, user, &group).await;
        }
    }
    Sender::Router { router: router.into(), talkers }
}

impl Trial {
    /// Starts the sender on `core`, and the listeners on the core of the caller.
    pub(crate) fn start(row: Row, groups: usize, core: usize) -> Self {
        let listeners = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let heard = Heard::default();
        let sender = match row {
            Row::BareQuinn => listeners.block_on(start_bare_loop(groups, core, &heard)),
            _ => listeners.block_on(start_router(row, groups, core, &heard)),
        };
        Self { row, groups, sender, heard, _listeners: listeners }
    }

    pub(crate) fn measure(&self, length: Duration) -> Figures {
        match &self.sender {
            Sender::Bare { process, talker, media } => self.speak(process, length, |group| {
                talker.send(&rtp::voice(group as u32, 0), *media);
            }),
            Sender::Router { router, talkers } => {
                for talker in talkers {
                    talker.floor.drain();
                    talker.key_up();
                }
                let figures = self.speak(&router.process, length, |group| {
                    talkers[group].send_media(&talkers[group].next_packet());
                });
                for talker in talkers {
                    talker.release();
                }
                Figures { p99_ms: self.p99_ms(router, length), ..figures }
            }
        }
    }

    /// Has every group's talker speak for `length`. The talkers are spread over a packet's time.
    fn speak(&self, sender: &Process, length: Duration, send: impl Fn(usize)) -> Figures {
        thread::sleep(SETTLING_TIME);
        let groups = self.groups;
        let packets = groups * length.div_duration_f64(PACKET_INTERVAL) as usize;
        let heard_before = self.heard.total();
        let cpu_before = sender.cpu_time();
        let start = Instant::now();
        for packet in 0..packets {
            let due = start + PACKET_INTERVAL * packet as u32 / groups as u32;
            thread::sleep(due.saturating_duration_since(Instant::now()));
            send(packet % groups);
        }
        thread::sleep(SETTLING_TIME);
        let cpu = sender.cpu_time() - cpu_before;
        let heard = self.heard.total() - heard_before;
        Figures {
            cpu_us: cpu.as_secs_f64() * 1e6 / heard as f64,
            p99_ms: None,
            lost: ((packets * GROUP_SIZE) as u64).saturating_sub(heard),
        }
    }

    /// Reads the router's own figure for the last `length`. Version 0.1.0 has none for QUIC.
    fn p99_ms(&self, router: &Router, length: Duration) -> Option<f64> {
        let name = if self.row == Row::Udp { "forward" } else { "quic_forward" };
        let curves = router.api.items(&format!("/v1/latency?window={}", length.as_secs()));
        let curve =
            curves.iter().find(|curve| curve["latency"] == name && curve["urgency"] == "all")?;
        Some(curve["summary"]["p99_us"].as_f64()? / 1e3)
    }
}
