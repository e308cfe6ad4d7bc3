//! Two hosts on a veth pair: the contender's, and one that owns every radio's address.

use std::net::Ipv4Addr;
use std::process::Command;
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use aya::Ebpf;
use aya::maps::Array;
use aya::programs::XdpMode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde_json::Value;

use crate::programs;
use crate::support::{Host, run, wait_until};

pub(crate) const ROUTER_IP: Ipv4Addr = Ipv4Addr::new(10, 200, 0, 1);
const GATEWAY_IP: Ipv4Addr = Ipv4Addr::new(10, 200, 0, 2);
/// The radios' addresses are in this /16.
pub(crate) const RADIO_NETWORK: Ipv4Addr = Ipv4Addr::new(10, 201, 0, 0);
pub(crate) const GATEWAY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
pub(crate) const INTERFACE: &str = "bench0";

/// The port of the listeners whose packets the [`Receiver`] counts and discards as they arrive.
pub(crate) const COUNTED_PORT: u16 = 20_000;
/// The port of the listeners that are real sockets.
pub(crate) const PROBE_PORT: u16 = 20_002;
pub(crate) const TALKER_PORT: u16 = 20_004;

pub(crate) struct Network {
    pub(crate) radios: Host,
    /// The core that the contender has to itself.
    pub(crate) router_core: usize,
    /// The receiving XDP program, while it is attached.
    xdp_receiver: Mutex<Option<Ebpf>>,
}

/// What counts and discards packets on the radios' host.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Receiver {
    Nftables,
    /// A veth takes XDP frames only with GRO or a program. With GRO it builds a socket buffer for
    /// each.
    NftablesAfterGro,
    XdpProgram,
}

/// The numbers of packets that have reached listeners.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Counters {
    pub(crate) media: u64,
    pub(crate) floor: u64,
}

impl Network {
    /// Builds both hosts. The calling thread ends up on the contender's host, from where it reaches
    /// control ports on loopback, but on another core than the contender's.
    pub(crate) fn create() -> Self {
        let allowed = sched_getaffinity(None).unwrap();
        let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect();
        let [radio_core, .., router_core] = cores[..] else {
            panic!("the benchmark needs two cores");
        };
        let mut own = CpuSet::new();
        own.set(radio_core);
        sched_setaffinity(None, &own).unwrap();

        // rtpengine opens two sockets a leg.
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();

        let router = Host::create();
        let radios = Host::create();
        router.link(&radios, INTERFACE);
        radios.ip(&format!(
            "link set {INTERFACE} address {}",
            GATEWAY_MAC.map(|octet| format!("{octet:02x}")).join(":")
        ));
        // A veth would pass a segmented send on as one large packet, which no real link does.
        router.ip(&format!("link set {INTERFACE} gso_max_segs 1"));
        router.ip(&format!("address add {ROUTER_IP}/24 dev {INTERFACE}"));
        radios.ip(&format!("address add {GATEWAY_IP}/24 dev {INTERFACE}"));
        radios.ip(&format!("address add {RADIO_NETWORK}/16 dev lo"));
        router.ip(&format!("route add {RADIO_NETWORK}/16 via {GATEWAY_IP}"));
        let rules = format!(
            "table netdev bench {{
                counter media {{ }}
                counter floor {{ }}
                chain listeners {{
                    type filter hook ingress device {INTERFACE} priority 0;
                    udp dport {COUNTED_PORT} counter name media drop
                    udp dport {PROBE_PORT} counter name media accept
                    udp dport {{ {}, {} }} @th,128,32 {:#x} counter name floor drop
                    udp dport {{ {0}, {1} }} drop
                }}
            }}",
            COUNTED_PORT + 1,
            PROBE_PORT + 1,
            // The name in an RTCP APP packet marks floor messages. Other RTCP is not counted.
            u32::from_be_bytes(*b"MCPT"),
        );
        radios.run(|| run(Command::new("nft").arg(rules)));
        router.enter();
        Self { radios, router_core, xdp_receiver: Mutex::default() }
    }

    /// Changes the receiver. Counters from before and after this cannot be compared.
    pub(crate) fn set_receiver(&self, receiver: Receiver) {
        let mut xdp_receiver = self.xdp_receiver.lock().unwrap();
        *xdp_receiver = None;
        let gro = if receiver == Receiver::NftablesAfterGro { "on" } else { "off" };
        self.radios.run(|| run(Command::new("ethtool").args(["-K", INTERFACE, "gro", gro])));
        if receiver == Receiver::XdpProgram {
            let loaded = xdp_receiver.insert(programs::create_maps(1));
            let program = programs::load(loaded, "receive");
            self.radios.run(|| program.attach(INTERFACE, XdpMode::Driver).map(drop).unwrap());
        }
    }

    fn counted_by_xdp(&self) -> u64 {
        let Some(loaded) = &*self.xdp_receiver.lock().unwrap() else { return 0 };
        Array::try_from(loaded.map("counted").unwrap()).unwrap().get(&0, 0).unwrap()
    }

    /// Waits until the counters stop changing, and returns them.
    pub(crate) fn settled_counters(&self) -> Counters {
        let mut last = self.counters();
        wait_until("the contender falls silent", || {
            thread::sleep(Duration::from_millis(50));
            std::mem::replace(&mut last, self.counters()) == last
        });
        last
    }

    fn counters(&self) -> Counters {
        let listing = self.radios.run(|| run(Command::new("nft").args(["-j", "list counters"])));
        let listing: Value = serde_json::from_str(&listing).unwrap();
        let packets = |name: &str| {
            let mut counters = listing["nftables"].as_array()?.iter().map(|item| &item["counter"]);
            counters.find(|counter| counter["name"] == name)?["packets"].as_u64()
        };
        Counters {
            media: packets("media").unwrap() + self.counted_by_xdp(),
            floor: packets("floor").unwrap(),
        }
    }
}
