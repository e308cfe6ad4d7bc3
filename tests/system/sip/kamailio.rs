//! The router as an application server behind Kamailio, which runs `examples/kamailio.cfg`.

use std::net::SocketAddr;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::sip::{self, Client, Dialog, Transport, uri};
use crate::support::{Host, Process, Router, wait_for_udp_port, wait_until};

const ROUTER_IP: &str = "192.0.2.1";
const CORE_IP: &str = "192.0.2.7";
const CLIENT_IP: &str = "192.0.2.20";

/// Kamailio's main process, which has to be asked to end so that it ends its children.
struct Core {
    process: Process,
    _directory: TempDir,
}

impl Drop for Core {
    fn drop(&mut self) {
        if self.process.exit_status().is_none() {
            self.process.signal(Signal::TERM);
            self.process.wait();
        }
    }
}

/// Starts the core, and a router that knows no passwords.
fn start(host: &Host) -> (Core, Router) {
    for ip in [ROUTER_IP, CORE_IP, CLIENT_IP] {
        host.ip(&format!("address add {ip}/32 dev lo"));
    }
    let directory = TempDir::new().unwrap();
    let config = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/kamailio.cfg");
    let mut command = Command::new("kamailio");
    command.args(["-f", config, "-DD", "-E", "-Y"]).arg(directory.path());
    let core = Core { process: Process::spawn(&mut command), _directory: directory };
    wait_for_udp_port(5060);
    let router = sip::launch()
        .set("media.bind", ROUTER_IP)
        .set("sip.listen", format!("{ROUTER_IP}:5060"))
        .set("sip.proxies", vec![CORE_IP])
        .start();
    router.group("fire", &["ana", "ben"]);
    (core, router)
}

fn core_address() -> SocketAddr {
    SocketAddr::new(CORE_IP.parse().unwrap(), 5060)
}

fn client_of_core(user: &str) -> Client {
    let mut client = Client::new(user, Transport::udp(CLIENT_IP, core_address()));
    client.credentials.username = user.to_owned();
    client
}

fn await_registrations(router: &Router, count: usize) {
    wait_until(&format!("the router knows of {count} registrations"), || {
        router.api.items("/v1/registrations").len() == count
    });
}

#[test]
fn a_group_call_passes_through_the_core() {
    Host::isolate(|host| {
        let (_core, router) = start(host);
        let [mut ana, mut ben] = ["ana", "ben"].map(client_of_core);
        ana.register();
        ben.register();
        await_registrations(&router, 2);
        let mut subscription = Dialog::from_response(&ben.transact(ben.subscription()));
        ana.affiliate(&["fire"]);
        ben.affiliate(&["fire"]);
        ben.expect_affiliations(&["fire"]);
        let end = subscription.request(&ben, "SUBSCRIBE").with("Event", "presence");
        ben.exchange(&end.with("Expires", 0)).expect_status(200);

        let dialling = ana.dial(ana.group_invitation("prearranged", "fire"));
        let bens = ben.answer();
        let mut anas = ana.connect(dialling);
        bens.setup.assert_info("mcptt-calling-user-id", &uri("ana"));
        for call in [&anas, &bens] {
            assert!(call.setup.header("Record-Route").contains(CORE_IP), "{:?}", call.setup);
        }
        anas.talk_to(&[&bens]);
        bens.talk_to(&[&anas]);

        // The clients' sockets take datagrams from the core alone, so this BYE passes the core.
        router.api.delete("/v1/groups/fire/affiliations/ben").success();
        ben.expect_bye(&bens);
        ana.hang_up(&mut anas);
        router.await_participants("fire", &[]);
        ben.transact(ben.registration(0)).expect_status(200);
        await_registrations(&router, 1);
    });
}

#[test]
fn an_alert_and_a_private_call_reach_a_client_of_the_core_on_tcp() {
    Host::isolate(|host| {
        let (_core, router) = start(host);
        let mut ana = client_of_core("ana");
        let mut ben = Client::new("ben", Transport::tcp(core_address()));
        ben.credentials.username = "ben".to_owned();
        ben.register();
        await_registrations(&router, 1);
        ben.affiliate(&["fire"]);
        ana.transact(ana.alert("fire", true, &[])).expect_status(200);
        ben.expect_notice("alert-ind", "true");

        let dialling = ana.dial(ana.private_invitation("ben", "Auto"));
        let mut bens = ben.answer();
        let anas = ana.connect(dialling);
        bens.talk_to(&[&anas]);
        ben.hang_up(&mut bens);
        ana.expect_bye(&anas);
    });
}

#[test]
fn only_the_core_asserts_identities() {
    Host::isolate(|host| {
        let (_core, router) = start(host);
        let as_ben = format!("<{}>", uri("ben"));
        let mut ana = client_of_core("ana");
        let alert = ana.alert("fire", true, &[]).with("P-Asserted-Identity", &as_ben);
        ana.transact(alert).expect_status(200);

        let mut stranger = Client::new("ben", Transport::udp(CLIENT_IP, router.sip_address()));
        let alert = stranger.alert("fire", true, &[]).with("P-Asserted-Identity", &as_ben);
        stranger.exchange(&alert).expect_status(407);
        router.api.get("/v1/alerts/ana").success();
        router.api.get("/v1/alerts/ben").assert_problem(404);
    });
}
