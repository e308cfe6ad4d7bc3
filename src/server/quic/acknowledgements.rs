//! Asks peers to acknowledge less often (draft-ietf-quic-ack-frequency).
//!
//! By default a listener acknowledges every second packet, and an acknowledgement costs the router
//! nearly as much as a copy. A peer without the extension is not asked.

use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use quinn::congestion::{Controller, ControllerFactory, Cubic};
use quinn::{AckFrequencyConfig, TransportConfig};
use quinn_proto::RttEstimator;

/// The packets that one acknowledgement covers, unless the peer's own delay ends first.
const PACKETS_PER_ACK: u32 = 5;

pub(super) fn request_fewer(transport: &mut TransportConfig) {
    let mut frequency = AckFrequencyConfig::default();
    frequency.ack_eliciting_threshold((PACKETS_PER_ACK - 1).into());
    // A gap is reported at once, as it is without the extension (RFC 9000 13.2.1).
    frequency.reordering_threshold(1u32.into());
    transport.ack_frequency_config(Some(frequency));
    transport.congestion_controller_factory(Arc::new(CubicWithFloorFactory));
}

struct CubicWithFloorFactory;

impl ControllerFactory for CubicWithFloorFactory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(CubicWithFloor { cubic: Cubic::new(Arc::default(), now, mtu), mtu })
    }
}

/// quinn's congestion control, with a window that always holds enough packets to be acknowledged.
/// A smaller one would stay full, and an emergency wait, until the peer's delay had passed. This
/// departs from the minimum of two packets that RFC 9002 7.2 recommends.
#[derive(Clone)]
struct CubicWithFloor {
    cubic: Cubic,
    mtu: u16,
}

impl Controller for CubicWithFloor {
    fn window(&self) -> u64 {
        // quinn sends a packet only if that leaves some of the window unused.
        self.cubic.window().max(u64::from(PACKETS_PER_ACK) * u64::from(self.mtu) + 1)
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu;
        self.cubic.on_mtu_update(mtu);
    }

    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet: u64) {
        self.cubic.on_sent(now, bytes, last_packet);
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        self.cubic.on_ack(now, sent, bytes, idle, rtt);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, idle: bool, largest: Option<u64>) {
        self.cubic.on_end_acks(now, in_flight, idle, largest);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        self.cubic.on_congestion_event(now, sent, persistent, lost);
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loss_shrinks_the_window_but_leaves_room_for_an_acknowledged_run() {
        let now = Instant::now();
        let mut controller = Arc::new(CubicWithFloorFactory).build(now, 1200);
        let initial = controller.window();
        controller.on_congestion_event(now, now, true, 1200);
        assert!(controller.window() < initial);
        assert!(controller.window() > u64::from(PACKETS_PER_ACK) * 1200);
        controller.on_mtu_update(1452);
        assert!(controller.window() > u64::from(PACKETS_PER_ACK) * 1452);
    }
}
