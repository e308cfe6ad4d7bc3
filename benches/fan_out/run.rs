//! One contender under one shape.

use std::time::Duration;

use crate::Options;
use crate::contender::{Contender, Running, Stage};
use crate::network::Network;
use crate::report::Sample;
use crate::shape::Shape;
use crate::traffic::Traffic;

/// Lets buffers, caches and neighbour tables fill before anything is measured.
const WARM_UP: Duration = Duration::from_secs(1);

pub(crate) struct Run<'a> {
    network: &'a Network,
    shape: Shape,
    traffic: Traffic,
    pub(crate) running: Running,
}

impl<'a> Run<'a> {
    pub(crate) fn start(
        network: &'a Network,
        contender: Contender,
        shape: Shape,
        options: &Options,
    ) -> Self {
        let traffic = Traffic::bind(network, shape);
        let stage = Stage { shape, core: network.router_core, router: options.router.as_deref() };
        Self { network, shape, traffic, running: contender.start(&stage) }
    }

    pub(crate) fn measure(&mut self, duration: Duration) -> Sample {
        let (process, inputs) = (self.running.process(), &self.running.inputs);
        self.traffic.take_floors(inputs);
        self.traffic.play(self.network, inputs, WARM_UP);

        let before = self.network.settled_counters();
        let cpu_before = self.running.cpu_time();
        let played = self.traffic.play(self.network, inputs, duration);
        let after = self.network.settled_counters();
        let cpu = self.running.cpu_time() - cpu_before;

        let (delivered, expected) =
            (after.media - before.media, played.sent * self.shape.listeners as u64);
        assert!(
            (1..=expected).contains(&delivered),
            "{delivered} packets of {expected} were delivered"
        );
        assert_eq!(after.floor, before.floor, "floor messages were sent during the measurement");
        Sample {
            cpu_us: cpu.as_secs_f64() * 1e6 / delivered as f64,
            lost: expected - delivered,
            p50: played.all.p50,
            p99: played.all.p99,
            first_group: played.first_group,
            resident_bytes: process.resident_bytes(),
        }
    }

    /// The p99 from the first talker's Request to its Granted, while everybody talks.
    pub(crate) fn floor_access(&mut self, duration: Duration) -> Option<Duration> {
        self.traffic.floor_access(&self.running.inputs, duration)
    }
}
