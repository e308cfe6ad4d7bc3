//! Accepts the XCAP listener's connections, limits their number and their time, and adds TLS.

use std::pin::pin;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tower::ServiceExt;

/// The most open connections. Any more wait in the kernel's queue for their turn.
const MAX_CONNECTIONS: usize = 512;
/// The limit on a request's line and headers, in bytes. It leaves room for the longest token.
const MAX_HEAD: usize = 32 << 10;
/// How long a client has for the TLS handshake, and for the head of each request.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection takes new requests, and then how long it has to finish the last.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);
/// The pause after `accept` fails, as it does when descriptors have run out.
const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(50);

pub(super) async fn serve(listener: TcpListener, tls: Option<TlsAcceptor>, router: Router) {
    let mut tasks = JoinSet::new();
    loop {
        let accepted = tokio::select! {
            biased;
            Some(_) = tasks.join_next() => continue,
            accepted = listener.accept(), if tasks.len() < MAX_CONNECTIONS => accepted,
        };
        let Ok((stream, _)) = accepted else {
            sleep(ACCEPT_RETRY_INTERVAL).await;
            continue;
        };
        // When a whole fleet starts at once, idle connections must not take all the places.
        let keep_alive = tasks.len() < MAX_CONNECTIONS / 2;
        tasks.spawn(serve_connection(stream, tls.clone(), router.clone(), keep_alive));
    }
}

async fn serve_connection(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Router,
    keep_alive: bool,
) {
    let _ = stream.set_nodelay(true);
    let Some(tls) = tls else { return serve_http(stream, router, keep_alive).await };
    if let Ok(Ok(stream)) = timeout(HEAD_TIMEOUT, tls.accept(stream)).await {
        serve_http(stream, router, keep_alive).await;
    }
}

async fn serve_http(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router, keep_alive: bool) {
    let respond = service_fn(move |request| router.clone().oneshot(request));
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
    http.max_buf_size(MAX_HEAD).keep_alive(keep_alive);
    let mut connection = pin!(http.serve_connection(TokioIo::new(stream), respond));
    if timeout(CONNECTION_TIMEOUT, &mut connection).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(CONNECTION_TIMEOUT, connection).await;
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
    use tokio::time::Instant;

    use super::*;

    /// Sends `request` and reads nothing until the server has closed. Returns when that was, and
    /// what had been sent by then.
    async fn closed_after(request: &[u8]) -> (Duration, String) {
        let (mut client, server) = duplex(2 * MAX_HEAD);
        let router = Router::new().fallback(|| async { "x".repeat(4 * MAX_HEAD) });
        let start = Instant::now();
        client.write_all(request).await.unwrap();
        serve_http(server, router, true).await;
        let mut response = String::new();
        client.read_to_string(&mut response).await.unwrap();
        (start.elapsed(), response)
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_does_not_read_or_sends_too_much_is_cut_off() {
        let (elapsed, response) = closed_after(b"GET / HTTP/1.1\r\n\r\n").await;
        assert!(response.starts_with("HTTP/1.1 200"));
        assert_eq!(elapsed, 2 * CONNECTION_TIMEOUT);
        let long = format!("GET / HTTP/1.1\r\nA: {}", "a".repeat(MAX_HEAD));
        assert!(closed_after(long.as_bytes()).await.1.starts_with("HTTP/1.1 431"));
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_never_finishes_its_request_is_cut_off() {
        let (elapsed, _) = closed_after(b"GET / HTT").await;
        assert_eq!(elapsed.as_secs_f64().round(), HEAD_TIMEOUT.as_secs_f64());
    }
}
