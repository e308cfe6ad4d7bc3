//! A connection that comes back by itself, as after a restart of the router.

use std::net::SocketAddr;
use std::pin::Pin;
use std::time::Duration;

use mcx_control::model::LegView;

use super::legs::Join;
use super::{Client, Error, Inbox, Incoming, LegId};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// What a [`Standby`] has to tell.
#[derive(Debug)]
#[non_exhaustive]
pub enum Update {
    /// Something that the router sent.
    Incoming(Incoming),
    /// The connection has ended, and a new one is being made.
    Lost(Error),
    /// There is a new connection. For each leg in a group's call that the old one had, this has
    /// the leg that takes its place, or why there is none.
    Resumed(Vec<(LegId, Result<LegView, Error>)>),
}

type Comeback = (Client, Inbox, Vec<(LegId, Result<LegView, Error>)>);
type Attempts = Pin<Box<dyn Future<Output = Result<Comeback, Error>> + Send>>;

#[derive(Clone)]
struct Access {
    router: SocketAddr,
    certificate: String,
    secret: String,
}

/// Stands in for a [`Client`] and its [`Inbox`], and connects again whenever the connection ends.
///
/// It joins its groups' calls again, and asks for each floor that it held or waited for. Private
/// calls, bearers and later changes to a leg are left to its user.
pub struct Standby {
    access: Access,
    client: Client,
    inbox: Inbox,
    comeback: Option<Attempts>,
}

impl std::fmt::Debug for Standby {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Standby").field("client", &self.client).finish_non_exhaustive()
    }
}

impl Standby {
    /// Makes the first connection, like [`Client::connect`].
    pub async fn connect(
        router: SocketAddr,
        certificate: &str,
        secret: &str,
    ) -> Result<Self, Error> {
        let (client, inbox) = Client::connect(router, certificate, secret).await?;
        let access = Access { router, certificate: certificate.into(), secret: secret.into() };
        Ok(Self { access, client, inbox, comeback: None })
    }

    /// The latest connection. Ask anew after [`Update::Resumed`].
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Waits for the next thing. It fails only when trying again is of no use, as with a revoked
    /// credential. Nothing is lost if the future is dropped, so it may stand in a `select!`.
    pub async fn next(&mut self) -> Result<Update, Error> {
        if let Some(comeback) = &mut self.comeback {
            let outcome = comeback.await;
            self.comeback = None;
            let legs;
            (self.client, self.inbox, legs) = outcome?;
            return Ok(Update::Resumed(legs));
        }
        match self.inbox.next().await {
            Ok(incoming) => Ok(Update::Incoming(incoming)),
            Err(why) if why.is_transient() && !self.client.was_closed() => {
                self.comeback = Some(Box::pin(self.access.clone().come_back(self.client.clone())));
                Ok(Update::Lost(why))
            }
            Err(why) => Err(why),
        }
    }
}

impl Access {
    /// The pauses are uneven, so that a fleet does not come back all at once.
    async fn come_back(self, old: Client) -> Result<Comeback, Error> {
        let mut pause = FIRST_PAUSE;
        loop {
            tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            match self.resume(&old).await {
                Err(error) if error.is_transient() && !old.was_closed() => {
                    pause = LONGEST_PAUSE.min(pause * 2);
                }
                outcome => return outcome,
            }
        }
    }

    async fn resume(&self, old: &Client) -> Result<Comeback, Error> {
        let (client, inbox) = Client::connect(self.router, &self.certificate, &self.secret).await?;
        let mut legs = Vec::new();
        for (leg, Join { path, mut body }) in old.0.legs.joins() {
            // The router keeps an emergency, and one that was cancelled must not be declared anew.
            body.as_mut().and_then(|body| body.as_object_mut()?.remove("urgency"));
            match client.request::<LegView>("POST", &path, body.as_ref()).await {
                // Starting over is better than a client that seems well and is deaf to a group.
                Err(error) if error.is_transient() => return Err(error),
                outcome => legs.push((leg, outcome)),
            }
        }
        for (was, now) in legs.iter().filter_map(|(was, now)| Some((was, now.as_ref().ok()?))) {
            if old.0.legs.was_keyed(*was) {
                client.request_floor(now.id);
            }
        }
        Ok((client, inbox, legs))
    }
}
