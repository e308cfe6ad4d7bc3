//! A property test of calls and invitations under lost, repeated and crossing messages.

mod client;
mod simulation;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use mcx_control::{Actor, Reply, Request};
use serde_json::{Value, json};
use tokio::task::LocalSet;
use tokio::time::{Instant, sleep};

use self::client::{Client, user};
use self::simulation::{LossyNetwork, Process, Store};
use super::server::Server;

const USERS: usize = 4;
const STEP: Duration = Duration::from_millis(20);
/// Longer than an invitation rings, and than the transactions that follow take.
const SETTLING_TIME: Duration = Duration::from_secs(150);

struct World {
    random: fastrand::Rng,
    store: Store,
    network: Rc<LossyNetwork>,
    clients: Vec<Client>,
    origin: Instant,
}

fn parse<T: serde::de::DeserializeOwned>(value: Value) -> T {
    serde_json::from_value(value).unwrap()
}

impl World {
    fn new(seed: u64) -> Self {
        fastrand::seed(seed);
        let network = LossyNetwork::new(seed);
        let clients = (0..USERS).map(|index| Client::new(index, &network, seed)).collect();
        Self {
            random: fastrand::Rng::with_seed(!seed),
            store: Store::default(),
            network,
            clients,
            origin: Instant::now(),
        }
    }

    fn start_router(&self) -> (Rc<Process>, Rc<Server>) {
        Process::start(&self.store, &self.network, self.origin)
    }

    async fn set_up(&mut self, router: &(Rc<Process>, Rc<Server>)) {
        let administer = |request| router.0.handle(&Actor::Administrator, request).unwrap();
        for index in 0..USERS {
            administer(Request::PutUser(
                parse(json!(user(index))),
                parse(json!({"manual_answer": index == 0})),
            ));
        }
        let members = Vec::from_iter((0..USERS).map(|index| json!({"user": user(index)})));
        for group in ["group0", "group1"] {
            administer(Request::PutGroup(
                parse(json!(group)),
                parse(json!({"members": members, "auto_affiliate": ["ptt"]})),
            ));
        }
        for client in &mut self.clients {
            client.register();
        }
        self.run(router, Duration::from_secs(1), false).await;
        assert_eq!(router.0.state().registrations.len(), USERS);
    }

    /// Lets time pass. While `is_busy`, the network has faults, and users and the administrator act.
    async fn run(
        &mut self,
        (process, server): &(Rc<Process>, Rc<Server>),
        span: Duration,
        is_busy: bool,
    ) {
        self.network.fault_rate.set(if is_busy { 0.2 } else { 0.0 });
        let end = Instant::now() + span;
        while Instant::now() < end {
            while let Some(datagram) = self.network.take_arrived() {
                if datagram.is_for_server {
                    LossyNetwork::deliver(server, &datagram);
                } else {
                    self.clients[datagram.client].receive(&datagram.bytes);
                }
            }
            for client in &mut self.clients {
                client.retransmit();
                if is_busy && self.random.u8(..40) == 0 {
                    client.act(USERS);
                }
            }
            if is_busy
                && self.random.u8(..100) == 0
                && let Some(dialog) = self.random.choice(process.state().dialogs)
            {
                process.handle(&Actor::Administrator, Request::RemoveLeg(dialog.leg)).unwrap();
            }
            process.tick();
            sleep(if is_busy { STEP } else { 10 * STEP }).await;
        }
    }

    /// Checks that the clients, the server and control have the same calls, and returns how many.
    fn agreed_calls(&self, (process, server): &(Rc<Process>, Rc<Server>), seed: u64) -> usize {
        let of_clients =
            BTreeSet::from_iter(self.clients.iter().flat_map(Client::live_calls).cloned());
        let call_id = |data: &str| {
            parse::<String>(
                serde_json::from_str::<Value>(data).unwrap()["dialog"]["call_id"].take(),
            )
        };
        let of_control =
            BTreeSet::from_iter(process.state().dialogs.iter().map(|dialog| call_id(&dialog.data)));
        assert_eq!(of_clients, of_control, "seed {seed}");
        let gauge = |name| process.metrics.gauges().iter().find(|row| row.0 == name).unwrap().2;
        assert_eq!(gauge("sip_dialogs"), of_control.len() as u64, "seed {seed}");
        assert_eq!(server.transactions.len(), 0, "seed {seed}");
        of_control.len()
    }

    /// Has everybody hang up, and checks that nothing at all is left.
    async fn finish(&mut self, router: &(Rc<Process>, Rc<Server>), seed: u64) {
        // A client that hangs up may be invited to the call that another starts at the same time.
        for _ in 0..2 {
            for client in &mut self.clients {
                client.hang_up_all();
            }
            self.run(router, SETTLING_TIME / 2, false).await;
        }
        assert_eq!(self.agreed_calls(router, seed), 0, "seed {seed}");
        let calls = router.0.handle(&Actor::Administrator, Request::ListCalls(Default::default()));
        assert!(matches!(calls, Ok(Reply::Calls(page)) if page.items.is_empty()), "seed {seed}");
        let kinds = BTreeSet::from_iter(self.store.borrow().keys().map(|(kind, _)| *kind));
        assert!(
            kinds.iter().all(|kind| !kind.contains("call") && *kind != "leg"),
            "seed {seed}: {kinds:?}"
        );
        assert!(self.clients.iter().any(|client| client.established > 0), "seed {seed}");
    }
}

/// The number of seeds can be raised with the environment variable `SIP_SEEDS`.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("SIP_SEEDS").map_or(12, |count| count.parse().unwrap())
}

#[tokio::test(start_paused = true)]
async fn all_sides_end_up_with_the_same_calls_and_none_is_left_over() {
    let mut survivors = 0;
    for seed in seeds() {
        let mut world = World::new(seed);
        let life = async {
            let router = world.start_router();
            world.set_up(&router).await;
            world.run(&router, Duration::from_secs(40), true).await;
            world.run(&router, SETTLING_TIME, false).await;
            survivors += world.agreed_calls(&router, seed);
            world.finish(&router, seed).await;
        };
        LocalSet::new().run_until(life).await;
    }
    assert!(survivors > 0);
}

#[tokio::test(start_paused = true)]
async fn nothing_is_left_over_when_the_router_is_killed_in_the_midst_of_it() {
    for seed in seeds() {
        let mut world = World::new(seed);
        for life in 0..3 {
            let run = async {
                let router = world.start_router();
                if life == 0 {
                    world.set_up(&router).await;
                }
                world.run(&router, Duration::from_secs(10), true).await;
                if life == 2 {
                    world.run(&router, SETTLING_TIME, false).await;
                    world.finish(&router, seed).await;
                }
            };
            // Dropping the set ends all the server's tasks wherever they are, as a signal would.
            LocalSet::new().run_until(run).await;
        }
    }
}
