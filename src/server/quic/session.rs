//! One client's connection, from its hello to its end.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use mcx_control::{Actor, Code, Domain, Refusal, Reply, Request, SessionId, UserId};
use mcx_dataplane::Dataplane;
use quinn::crypto::rustls::HandshakeData;
use quinn::{Connection, Incoming, ReadToEndError, RecvStream, SendStream};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;
use tower::ServiceExt;

use super::Clients;
use super::events::EventQueue;
use super::thread::Admission;
use crate::protocol::quic::{ApiRequest, ApiResponse, Close, Hello, Welcome, line};
use crate::server::control_thread::{ControlHandle, expect_reply};
use crate::server::downlink::{DatagramSender, QuicThread, Scheduler};
use crate::server::http::Problem;
use crate::server::trunk;
use crate::util::secret::Secret;

/// How long the handshake, the hello, and the rest of a request that has begun may each take.
const READ_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HELLO: u64 = 2048;
const MAX_REQUEST: usize = 1 << 20;

/// What every connection of one thread is served with.
pub(super) struct SessionHandler {
    pub(super) control: ControlHandle,
    pub(super) dataplane: Arc<Dataplane>,
    pub(super) domain: Domain,
    pub(super) clients: Arc<Clients>,
    pub(super) router: axum::Router,
    /// Requests are handled on this runtime, so that they do not delay datagrams.
    pub(super) api_runtime: tokio::runtime::Handle,
    pub(super) connector: Arc<trunk::Connector>,
    pub(super) admission: Arc<Admission>,
    pub(super) thread: QuicThread,
    pub(super) scheduler: Arc<Scheduler>,
}

/// A client whose hello was accepted.
struct Authenticated {
    user: UserId,
    /// The stream for its events.
    stream: SendStream,
    wants_probes: bool,
}

/// Closes a connection. A client stops trying when it gets the `permanent` code, so a refusal that
/// comes from overload is sent as "try again".
fn refuse(connection: &Connection, refusal: &Refusal, permanent: Close) {
    let is_temporary = matches!(refusal.code, Code::Unavailable | Code::Timeout);
    let why = if is_temporary { Close::TryAgain } else { permanent };
    connection.close(why.into(), refusal.detail.as_bytes());
}

impl SessionHandler {
    pub(super) async fn run(
        self: Arc<Self>,
        session: SessionId,
        incoming: Incoming,
        permit: OwnedSemaphorePermit,
    ) {
        let Ok(Ok(connection)) = timeout(READ_TIMEOUT, incoming).await else { return };
        let handshake =
            connection.handshake_data().and_then(|data| data.downcast::<HandshakeData>().ok());
        if handshake.is_some_and(|data| data.protocol.as_deref() == Some(trunk::ALPN)) {
            return self.connector.accept(connection, self.scheduler.clone()).await;
        }
        let Authenticated { user, stream, wants_probes } =
            match self.authenticate(session, &connection).await {
                Ok(authenticated) => authenticated,
                Err(refusal) => return refuse(&connection, &refusal, Close::Unauthenticated),
            };
        drop(permit);
        let events = EventQueue::new(connection.clone(), self.scheduler.clone(), wants_probes);
        let datagrams = DatagramSender::to_client(connection.clone(), self.scheduler.clone());
        self.clients.add(session, user.clone(), self.thread, events.clone(), datagrams);
        let send_events = async {
            // This request also fails if the credential was revoked before the client was added.
            match self.control.ask(Actor::Client(session), Request::CatchUp()).await {
                Ok(missed) => {
                    let _ = self.write_events(&user, stream, missed, &events).await;
                }
                Err(refusal) => refuse(&connection, &refusal, Close::Revoked),
            }
        };
        tokio::select! {
            () = send_events => {}
            () = self.clone().accept_requests(session, &connection, &events) => {}
            () = events.send_probes() => {}
            () = self.read_datagrams(session, &connection) => {}
        }
        if connection.close_reason().is_none() {
            connection.close(Close::Done.into(), b"the event stream has ended");
        }
        self.clients.remove(session, &user);
        self.control.report(Request::Disconnect(session));
    }

    /// Reads the client's hello and checks its secret.
    async fn authenticate(
        &self,
        session: SessionId,
        connection: &Connection,
    ) -> Result<Authenticated, Refusal> {
        let hello = async {
            let (stream, from) = connection.accept_bi().await?;
            let mut hello = Vec::new();
            BufReader::new(from.take(MAX_HELLO)).read_until(b'\n', &mut hello).await?;
            anyhow::Ok((stream, hello))
        };
        let Ok(Ok((stream, hello))) = timeout(READ_TIMEOUT, hello).await else {
            return Err(Refusal::new(Code::Timeout, "no hello came in time"));
        };
        let hello = serde_json::from_slice::<Hello>(&hello).ok();
        let wants_probes = hello.as_ref().is_some_and(|hello| hello.probes);
        let Some(secret) = hello.and_then(|hello| Secret::new(&hello.secret).ok()) else {
            let detail = r#"the first line must be {"secret": "..."}"#;
            return Err(Refusal::new(Code::Unauthenticated, detail));
        };
        let connect = Request::Connect(session, secret.digest());
        let user = expect_reply!(self.control.ask(Actor::Router, connect).await => Connected)?;
        Ok(Authenticated { user, stream, wants_probes })
    }

    /// Writes the welcome, then what is still going on, then events as they come.
    async fn write_events(
        &self,
        user: &UserId,
        mut stream: SendStream,
        missed: Reply,
        events: &EventQueue,
    ) -> Result<()> {
        // An alert must not wait behind a long reply.
        stream.set_priority(1)?;
        let welcome = Welcome { user: user.clone(), domain: self.domain.clone() };
        stream.write_chunk(line(&welcome)).await?;
        if let Reply::Events(missed) = missed {
            // There may be thousands, so they are not serialised on the endpoint's thread.
            let serialise = async move { missed.iter().map(line).collect::<Vec<_>>() };
            stream.write_all_chunks(&mut self.api_runtime.spawn(serialise).await?).await?;
        }
        loop {
            events.follow_with_probe();
            stream.write_chunk(events.next().await).await?;
        }
    }

    async fn read_datagrams(&self, session: SessionId, connection: &Connection) {
        while let Ok(datagram) = connection.read_datagram().await {
            self.clients.receive(&self.dataplane, session, &datagram);
        }
    }

    async fn accept_requests(
        self: Arc<Self>,
        session: SessionId,
        connection: &Connection,
        events: &Arc<EventQueue>,
    ) {
        while let Ok((to, from)) = connection.accept_bi().await {
            let answer = self.clone().answer(session, from, to);
            let events = events.clone();
            self.api_runtime.spawn(async move {
                if answer.await.is_ok() {
                    events.follow_with_probe();
                }
            });
        }
    }

    async fn answer(
        self: Arc<Self>,
        session: SessionId,
        from: RecvStream,
        mut to: SendStream,
    ) -> Result<()> {
        let response = self.route_request(session, from).await.into_response();
        let status = response.status().as_u16();
        let body = axum::body::to_bytes(response.into_body(), usize::MAX).await?;
        to.write_chunk(line(&ApiResponse { status, body: serde_json::from_slice(&body).ok() }))
            .await?;
        Ok(to.finish()?)
    }

    async fn route_request(
        &self,
        session: SessionId,
        mut from: RecvStream,
    ) -> Result<Response, Problem> {
        let malformed = |why: &dyn std::fmt::Display| {
            Problem::new(Code::Malformed, format!("the request cannot be read: {why}"))
        };
        let call = match timeout(READ_TIMEOUT, from.read_to_end(MAX_REQUEST)).await {
            Ok(Ok(call)) => {
                serde_json::from_slice::<ApiRequest>(&call).map_err(|why| malformed(&why))?
            }
            Ok(Err(ReadToEndError::TooLong)) => {
                return Err(Problem::new(
                    Code::TooLarge,
                    format!("a request may be at most {MAX_REQUEST} bytes"),
                ));
            }
            Ok(Err(why)) => return Err(malformed(&why)),
            Err(_) => {
                return Err(Problem::new(Code::Timeout, "the request's stream was not finished"));
            }
        };
        let body = Body::from(call.body.map(|body| body.get().to_owned()).unwrap_or_default());
        let request = axum::http::Request::builder().method(&*call.method).uri(call.path);
        let request =
            request.extension(Actor::Client(session)).body(body).map_err(|why| malformed(&why))?;
        let Ok(response) = self.router.clone().oneshot(request).await;
        Ok(response)
    }
}
