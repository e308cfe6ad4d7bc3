//! All clients register at the same moment, as after an outage of the network, while another
//! client raises emergency alerts.

use std::fs;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use tempfile::TempDir;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::clients::{ClientThread, create_accounts};
use crate::sip_radio::Radio;
use crate::support::bulk::numbered;
use crate::support::{Router, WAIT_TIMEOUT};
use crate::{Options, start_router};

const GROUP: &str = "watch";
const IN_DANGER: &str = "in-danger";
const DISPATCHER: &str = "dispatcher";
/// The pause before each alert.
const ALERT_INTERVAL: Duration = Duration::from_millis(50);

/// The figures of one storm.
pub(crate) struct Storm {
    /// The time from the first REGISTER until the last 200.
    pub(crate) time: Duration,
    /// The CPU time that the router used meanwhile.
    pub(crate) cpu: Duration,
    /// How much the router's resident memory grew.
    pub(crate) added_bytes: u64,
    /// The time from each alert's first MESSAGE until another member had it.
    pub(crate) alerts: Vec<Duration>,
}

pub(crate) fn measure(options: &Options) -> Vec<Storm> {
    if options.storms == 0 {
        return Vec::new();
    }
    let new_directory = || TempDir::new_in(&options.directory).expect("cannot use --directory");
    let users = numbered("radio", options.clients.into());
    let prepared = new_directory();
    prepare_store(prepared.path(), &users);
    // A new process has no freed memory that could hide the cost of the registrations.
    let storm = |number| {
        eprintln!("storm {number} of {}", options.storms);
        let state = new_directory();
        fs::copy(prepared.path().join("store.redb"), state.path().join("store.redb")).unwrap();
        register_all(&start_router(state.path()), &users)
    };
    (1..=options.storms).map(storm).collect()
}

fn prepare_store(state: &Path, users: &[String]) {
    let mut router = start_router(state);
    create_accounts(&router, users);
    create_accounts(&router, &[IN_DANGER.into(), DISPATCHER.into()]);
    router.group(GROUP, &[IN_DANGER, DISPATCHER]);
    router.process.signal(Signal::TERM);
    router.process.wait();
}

fn register_all(router: &Router, users: &[String]) -> Storm {
    let probes = ClientThread::start(router);
    let [in_danger, dispatcher] = [IN_DANGER, DISPATCHER].map(|user| {
        let radio = probes.radio_without_media(user);
        probes.runtime.block_on(radio.register()).unwrap();
        probes.runtime.block_on(radio.affiliate(Some(GROUP))).unwrap();
        radio
    });
    let crowd = ClientThread::start(router);
    let radios: Vec<_> = users.iter().map(|user| crowd.radio_without_media(user)).collect();

    let resident_before = router.process.resident_bytes();
    let cpu_before = router.process.cpu_time();
    let storm = crowd.runtime.spawn(register_at_once(radios.clone()));
    let mut alerts = Vec::new();
    loop {
        thread::sleep(ALERT_INTERVAL);
        if storm.is_finished() {
            break;
        }
        alerts.push(probes.runtime.block_on(alert_delay(&in_danger, &dispatcher)));
        router.api.delete(&format!("/v1/alerts/{IN_DANGER}")).success();
    }
    Storm {
        time: crowd.runtime.block_on(storm).unwrap(),
        cpu: router.process.cpu_time().saturating_sub(cpu_before),
        added_bytes: router.process.resident_bytes().saturating_sub(resident_before),
        alerts,
    }
}

async fn register_at_once(radios: Vec<Radio>) -> Duration {
    let start = Instant::now();
    let register = |radio: Radio| async move { radio.register().await };
    for outcome in JoinSet::from_iter(radios.into_iter().map(register)).join_all().await {
        outcome.expect("a client cannot register");
    }
    start.elapsed()
}

async fn alert_delay(sender: &Radio, receiver: &Radio) -> Duration {
    let mut status = receiver.status();
    let before = status.borrow().alerts;
    let start = Instant::now();
    let received = async {
        let alerted = status.wait_for(|status| status.alerts > before);
        timeout(WAIT_TIMEOUT, alerted).await.expect("an alert did not arrive").unwrap();
        start.elapsed()
    };
    let (raised, delay) = tokio::join!(sender.raise_alert(GROUP), received);
    raised.expect("an alert was refused");
    delay
}
