//! How the SIP server makes requests of control.

use std::cell::Cell;
use std::rc::Rc;

use futures_util::future::LocalBoxFuture;
use mcx_control::{Actor, Refusal, Reply, Request};
use tokio::sync::Semaphore;

use crate::server::control_thread::ControlHandle;

/// The most ordinary requests that are with control at once. It is enough to share each commit
/// among many, and few enough that the API's own requests do not starve in a storm.
const MAX_IN_FLIGHT: usize = 256;
/// The most ordinary requests that wait for their turn. Beyond it, new work is refused with 503.
const MAX_WAITING: usize = 16_384;

/// A way to reach control. Tests put a `Control` behind it that runs on simulated time.
pub(in crate::server) trait ControlPort {
    fn ask(
        &self,
        actor: Actor,
        request: Request,
    ) -> LocalBoxFuture<'static, Result<Reply, Refusal>>;

    /// Whether the request is about an emergency, and so must not wait for others.
    fn is_urgent(&self, _actor: &Actor, _request: &Request) -> bool {
        false
    }
}

impl ControlPort for ControlHandle {
    fn ask(
        &self,
        actor: Actor,
        request: Request,
    ) -> LocalBoxFuture<'static, Result<Reply, Refusal>> {
        let control = self.clone();
        Box::pin(async move { ControlHandle::ask(&control, actor, request).await })
    }

    fn is_urgent(&self, actor: &Actor, request: &Request) -> bool {
        self.urgency(actor, request).is_urgent()
    }
}

/// Queues ordinary requests in front of control, and lets urgent ones pass them.
pub(super) struct QueuedControl {
    control: Rc<dyn ControlPort>,
    turns: Rc<Semaphore>,
    waiting: Rc<Cell<usize>>,
}

impl QueuedControl {
    pub(super) fn new(control: Rc<dyn ControlPort>) -> Self {
        Self { control, turns: Semaphore::new(MAX_IN_FLIGHT).into(), waiting: Rc::default() }
    }

    pub(super) fn is_full(&self) -> bool {
        self.waiting.get() >= MAX_WAITING
    }
}

impl ControlPort for QueuedControl {
    /// The future must be run to its end.
    fn ask(
        &self,
        actor: Actor,
        request: Request,
    ) -> LocalBoxFuture<'static, Result<Reply, Refusal>> {
        if self.control.is_urgent(&actor, &request) {
            return self.control.ask(actor, request);
        }
        let control = self.control.clone();
        let turns = self.turns.clone();
        let waiting = self.waiting.clone();
        Box::pin(async move {
            waiting.set(waiting.get() + 1);
            let _turn = turns.acquire().await;
            waiting.set(waiting.get() - 1);
            control.ask(actor, request).await
        })
    }
}
