//! Opens a QUIC connection to the router, authenticates, and sends requests on it.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::ensure;
use quinn::{Connection, Endpoint, RecvStream};
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::to_raw_value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::time::timeout;

use super::Error;
use super::pinning::PinnedCertificate;
use crate::protocol::quic::{ApiRequest, ApiResponse, Hello, SERVER_NAME, Welcome, line};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const REPLY_TIMEOUT: Duration = Duration::from_secs(15);
/// The largest reply or event: several times a group of 100,000 members.
const MAX_REPLY_BYTES: usize = 64 << 20;

/// The router's stream of events, which holds one JSON document on each line.
pub(crate) struct Lines(BufReader<RecvStream>);

impl Lines {
    pub(crate) async fn next(&mut self) -> anyhow::Result<Vec<u8>> {
        let mut line = Vec::new();
        (&mut self.0).take(MAX_REPLY_BYTES as u64).read_until(b'\n', &mut line).await?;
        ensure!(line.ends_with(b"\n"), "its stream of events broke off");
        Ok(line)
    }
}

/// Connects, and sends the secret only after the router has proved that it owns `certificate`.
pub(crate) async fn open(
    endpoint: &Endpoint,
    router: SocketAddr,
    certificate: &str,
    secret: &str,
) -> Result<(Connection, Welcome, Lines), Error> {
    let pin = PinnedCertificate::new(certificate)?;
    let connecting = endpoint.connect_with(pin.config()?, router, SERVER_NAME);
    let connecting = connecting.map_err(|_| Error::Unreachable(router))?;
    let connection = match timeout(HANDSHAKE_TIMEOUT, connecting).await {
        Ok(Err(_)) if pin.has_refused() => return Err(Error::WrongCertificate),
        Ok(connected) => connected.map_err(Error::ended)?,
        Err(_) => return Err(Error::Unreachable(router)),
    };
    let greet = async {
        let (mut send, recv) = connection.open_bi().await?;
        send.write_chunk(line(&Hello { secret: secret.trim().into(), probes: true })).await?;
        let mut lines = Lines(BufReader::new(recv));
        Ok((serde_json::from_slice::<Welcome>(&lines.next().await?)?, lines))
    };
    let (welcome, lines) = with_reply_timeout(&connection, greet).await?;
    Ok((connection, welcome, lines))
}

/// Sends one request of the HTTP API on a new stream, and waits for the reply.
pub(crate) async fn ask(
    connection: &Connection,
    method: &str,
    path: &str,
    body: Option<&Value>,
) -> Result<ApiResponse, Error> {
    let body = body.map(to_raw_value).transpose().map_err(Error::unreadable)?;
    let call = line(&ApiRequest { method: method.into(), path: path.into(), body });
    let exchange = async {
        let (mut send, mut recv) = connection.open_bi().await?;
        // A write error is ignored: the router stops an oversized request, and its reply says why.
        let _ = send.write_chunk(call).await;
        let _ = send.finish();
        Ok(serde_json::from_slice::<ApiResponse>(&recv.read_to_end(MAX_REPLY_BYTES).await?)?)
    };
    with_reply_timeout(connection, exchange).await
}

/// Parses the body of a successful reply, and turns any other reply into an error.
pub(crate) fn read<T: DeserializeOwned>(reply: &ApiResponse) -> Result<T, Error> {
    let body = reply.body.as_ref().map_or("null", |body| body.get());
    match reply.status {
        200..300 => serde_json::from_str(body).map_err(Error::unreadable),
        status => Err(Error::refused(status, body)),
    }
}

/// Runs an exchange with a timeout. If it fails on a closed connection, the error is the reason
/// for the close.
async fn with_reply_timeout<T>(
    connection: &Connection,
    exchange: impl Future<Output = anyhow::Result<T>>,
) -> Result<T, Error> {
    timeout(REPLY_TIMEOUT, exchange).await.map_err(|_| Error::Timeout)?.map_err(|error| {
        connection.close_reason().map_or_else(|| Error::unreadable(error), Error::ended)
    })
}
