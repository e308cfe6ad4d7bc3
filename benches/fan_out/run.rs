//! One run: a contender that is started and measured under a load of one shape.

use std::time::Duration;

use crate::Options;
use crate::contender::{Contender, Running, Setup};
use crate::network::Network;
use crate::report::Sample;
use crate::shape::Shape;
use crate::traffic::Traffic;

/// Traffic runs this long before it is measured, to fill buffers, caches and neighbour tables.
const WARM_UP: Duration = Duration::from_secs(1);

pub(crate) struct Run<'a> {
    network: &'a Network,
    shape: Shape,
    pub(crate) traffic: Traffic,
    pub(crate) running: Running,
}

impl<'a> Run<'a> {
    pub(crate) fn start(
        network: &'a Network,
        contender: Contender,
        shape: Shape,
        options: &Options,
    ) -> Self {
        network.set_receiver(contender.receiver());
        let traffic = Traffic::bind(network, shape);
        let setup = Setup { shape, core: network.router_core, router: options.router.as_deref() };
        Self { network, shape, traffic, running: contender.start(&setup) }
    }

    pub(crate) fn measure(&mut self, duration: Duration) -> Sample {
        let process = self.running.process();
        let inputs = &self.running.inputs;
        self.traffic.take_floors(inputs);
        self.traffic.send_for(self.network, inputs, WARM_UP);

        let before = self.network.settled_counters();
        let cpu_before = self.running.cpu_time();
        let result = self.traffic.send_for(self.network, inputs, duration);
        let after = self.network.settled_counters();
        let cpu = self.running.cpu_time() - cpu_before;

        let delivered = after.media - before.media;
        let expected = result.sent * self.shape.listeners as u64;
        assert!(
            (1..=expected).contains(&delivered),
            "{delivered} packets of {expected} were delivered"
        );
        assert_eq!(after.floor, before.floor, "floor messages were sent during the measurement");
        Sample {
            cpu_us: cpu.as_secs_f64() * 1e6 / delivered as f64,
            lost: expected - delivered,
            p50: result.all.p50,
            p99: result.all.p99,
            first_group: result.first_group,
            resident_bytes: process.resident_bytes(),
        }
    }

    /// The p99 from the first talker's Request to its Granted, while everybody talks.
    pub(crate) fn floor_access(&mut self, duration: Duration) -> Option<Duration> {
        self.traffic.floor_access(&self.running.inputs, duration)
    }
}
