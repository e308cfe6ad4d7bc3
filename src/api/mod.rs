//! The API: a thin adapter from methods, paths and JSON to control's requests.

mod argument;
mod events;
mod metrics;
mod monitoring;
mod problem;
mod routes;
mod status;
mod system;
mod table;
mod upkeep;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, header};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::serve::ListenerExt;
use mcx_control::{Actor, Code, Domain};
use mcx_dataplane::Dataplane;
use tokio::net::TcpListener;
use tokio::sync::oneshot;

pub(crate) use self::problem::Problem;
pub(crate) use self::routes::router;
use crate::feed::Feed;
use crate::hub::Hub;
use crate::quic::Clients;
use crate::secret::Secret;

/// The running router, as the API sees it.
pub(crate) struct Services {
    pub(crate) hub: Hub,
    pub(crate) dataplane: Dataplane,
    pub(crate) feed: Feed,
    pub(crate) clients: Clients,
    pub(crate) watch: crate::watch::Watch,
    /// The router takes no new calls, and wants no new clients.
    pub(crate) draining: std::sync::atomic::AtomicBool,
    /// Absent unless the settings name a BM-SC.
    pub(crate) mb2c: Option<crate::mb2::Client>,
    pub(crate) domain: Domain,
    /// Where clients connect.
    pub(crate) quic: SocketAddr,
    /// What they are shown there, in PEM.
    pub(crate) certificate: String,
}

/// Serves `router` over HTTP until `stop` is dropped.
pub(crate) async fn serve(
    listener: TcpListener,
    router: axum::Router,
    token: Secret,
    stop: oneshot::Receiver<()>,
) {
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    let router = router.layer(middleware::from_fn_with_state(Arc::new(token), authenticate));
    let _ = axum::serve(listener, router).with_graceful_shutdown(async { drop(stop.await) }).await;
}

async fn authenticate(
    State(token): State<Arc<Secret>>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if !monitoring::is_public(request.uri().path()) {
        let actor = actor(request.headers(), &token)?;
        request.extensions_mut().insert(actor);
    }
    Ok(next.run(request).await)
}

fn actor(headers: &HeaderMap, token: &Secret) -> Result<Actor, Problem> {
    let shown = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let shown = shown
        .and_then(|value| value.split_once(' '))
        .filter(|it| it.0.eq_ignore_ascii_case("bearer"));
    if !shown.is_some_and(|(_, shown)| token.matches(shown.trim().as_bytes())) {
        let detail = "send the API token as `Authorization: Bearer <token>`";
        return Err(Problem::new(Code::Unauthenticated, detail));
    }
    // A header that cannot be read must never fall back to the administrator.
    let malformed = |why: String| Problem::new(Code::Malformed, format!("`Mcx-User`: {why}"));
    match headers.get_all("mcx-user").iter().collect::<Vec<_>>()[..] {
        [] => Ok(Actor::Administrator),
        [user] => {
            let user =
                str::from_utf8(user.as_bytes()).map_err(|error| malformed(error.to_string()))?;
            user.parse().map(Actor::User).map_err(|error| malformed(error.to_string()))
        }
        _ => Err(malformed("it is given twice".into())),
    }
}
