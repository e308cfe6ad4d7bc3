//! Passes what the workers put out to the parts of the router that need it.

use std::sync::Arc;

use anyhow::anyhow;
use bytes::Bytes;
use mcx_control::Request;
use mcx_dataplane::{Delivery, Event, LegId, Observer, RecordedPacket, WorkerId};
use tokio::sync::mpsc;

use super::control_thread::ControlHandle;
use super::downlink::Dispatcher;
use super::recording::Recorder;
use super::talkers::TalkerFile;

/// The workers call this on their own threads, so none of its methods may block.
pub(super) struct WorkerObserver {
    pub(super) control: ControlHandle,
    pub(super) dispatcher: Arc<Dispatcher>,
    pub(super) failures: mpsc::Sender<anyhow::Error>,
    pub(super) recorder: Recorder,
    pub(super) talkers: TalkerFile,
}

impl Observer for WorkerObserver {
    fn event(&self, event: Event) {
        self.talkers.observe(&event);
        self.control.report(match event {
            Event::FewIndexes(key) => Request::ReserveIndexes(Some(key)),
            _ => Request::Observe(event),
        });
    }

    /// Refuses a packet whose urgency is not known. The workers always say what it is.
    fn deliver(&self, _: Bytes, _: Vec<LegId>) -> bool {
        false
    }

    fn deliver_with_urgency(&self, delivery: Delivery) -> bool {
        self.dispatcher.push(delivery);
        true
    }

    fn record(&self, packet: RecordedPacket) {
        self.recorder.record(packet);
    }

    fn worker_failed(&self, worker: WorkerId, cause: std::io::Error) {
        let _ = self.failures.try_send(anyhow!("worker {} has stopped: {cause}", worker.0));
    }
}
