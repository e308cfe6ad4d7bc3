//! The receiving side of multicast bearers (TS 23.280 10.7).
//!
//! The [`Receiver`] decides all, with no socket and no clock. This file gives it both, and carries
//! its reports to the router.

mod antenna;
mod bearer;
mod loss;
mod receiver;
mod sieve;
mod subchannel;
#[cfg(test)]
mod tests;

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use mcx_control::Tmgi;
use mcx_control::model::{Coverage, LegView, Listener};
use serde_json::{Value, json};
use tokio::time::{MissedTickBehavior, interval};

pub use self::antenna::Antenna;
use self::antenna::Tuner;
use self::receiver::{Answer, Question};
pub(super) use self::receiver::{Output, Receiver};
use super::legs::Legs;
use super::{Client, Error, Link};

/// How often the receiver's timers are looked at.
const TICK: Duration = Duration::from_millis(100);
const LARGEST_DATAGRAM: usize = 1 << 16;

/// How a client stands with a bearer. In any state but the first, its calls come by unicast.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Reception {
    /// The router knows that the client listens, and may stop its unicast.
    #[non_exhaustive]
    Listening {
        /// The share of packets that is lost before repair, once enough have come to tell.
        loss: Option<f64>,
    },
    /// Nothing is heard, though the bearer carries a call of this client.
    Quiet,
    /// One of its ports cannot be opened, for this reason.
    Unusable(String),
    /// It was withdrawn, or the client was told not to use bearers.
    Left,
}

impl Client {
    /// Starts to follow the bearers that the router announces. Their media and floor changes come
    /// to the [`Inbox`](super::Inbox) like any other, and once only. A connection has one antenna.
    ///
    /// What comes by a bearer is neither encrypted nor authenticated by the connection.
    pub fn listen_to_bearers(&self, antenna: &Antenna) -> Result<(), Error> {
        let tuner = Tuner::new(antenna).map_err(Error::Socket)?;
        if !self.0.legs.receiver().start() {
            return Err(Error::Socket(io::Error::other("this connection already has an antenna")));
        }
        let (connection, legs) = (self.0.connection.clone(), self.0.legs.clone());
        let link = Arc::downgrade(&self.0);
        tokio::spawn(async move {
            tokio::select! {
                () = listen(tuner, &legs, link) => {}
                _ = connection.closed() => {}
            }
        });
        Ok(())
    }

    /// With `false`, moves to unicast with no gap and leaves every bearer. With `true`, goes back.
    pub fn use_bearers(&self, wanted: bool) {
        self.0.legs.receiver().want(wanted);
    }

    /// Passes on what the modem has seen: that a bearer, or with `None` each, is about to be
    /// suspended, or no longer is. It is reported only if the router has asked this client to.
    pub fn notice_suspension(&self, bearer: Option<Tmgi>, suspended: bool) {
        self.0.legs.receiver().notice_suspension(bearer, suspended);
    }

    /// Reports the MBMS service areas of the user's cell, which decide what bearers are announced.
    pub async fn report_service_areas(&self, areas: &[u16]) -> Result<Coverage, Error> {
        let path = ["users", self.user().as_str(), "coverage"];
        self.call("PUT", &path, json!({"service_areas": areas})).await
    }
}

/// Holds the link only while it asks, since the connection closes with the last [`Client`].
async fn ask(link: Weak<Link>, question: Question) -> Answer {
    let Some(client) = link.upgrade().map(Client) else { return std::future::pending().await };
    match question {
        Question::Report(tmgi, report) => {
            let path = ["bearers", &tmgi.to_string(), "listeners", client.user().as_str()];
            let body = json!({"status": report.status, "loss": report.loss});
            let reply = client.call::<Listener>("PUT", &path, body).await;
            Answer::Report(tmgi, reply.ok().map(|listener| listener.status))
        }
        Question::Path(leg) => {
            let view = client.call("GET", &["legs", &leg.to_string()], Value::Null).await;
            Answer::Path { leg, on_bearer: view.is_ok_and(|view: LegView| view.on_bearer) }
        }
    }
}

/// One question is open at a time, so that reports reach the router in their order.
async fn listen(mut tuner: Tuner, legs: &Legs, link: Weak<Link>) {
    let mut asking: Option<Pin<Box<dyn Future<Output = Answer> + Send>>> = None;
    let (mut tick, mut buffer) = (interval(TICK), vec![0; LARGEST_DATAGRAM]);
    tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            (to, payload) = tuner.receive(&mut buffer) => {
                let packet = &buffer[payload];
                if !legs.hear(|receiver, now, out| receiver.on_packet(now, to, packet, out)) {
                    continue;
                }
            }
            Some(answer) = async { Some(asking.as_mut()?.await) } => {
                asking = None;
                legs.hear(|receiver, now, out| receiver.on_answer(now, answer, out));
            }
            _ = tick.tick() => {}
        }
        legs.hear(|receiver, now: Instant, out| {
            tuner.tune(now, &receiver.addresses());
            receiver.on_time(now, |address| tuner.fault(address), out);
            if asking.is_none()
                && let Some(question) = receiver.question(now)
            {
                asking = Some(Box::pin(ask(link.clone(), question)));
            }
        });
    }
}
