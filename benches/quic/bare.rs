//! The least that quinn's own interface needs: it gives each packet to each connection of a group,
//! with no floor control, queue or statistics. It asks for as few acknowledgements as the router.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use bytes::Bytes;
use quinn::rustls::pki_types::PrivatePkcs8KeyDer;
use quinn::{AckFrequencyConfig, Endpoint, ServerConfig, TransportConfig};
use serde::{Deserialize, Serialize};
use tokio::net::UdpSocket;

use crate::support::{Process, wait_until};
use crate::trial::GROUP_SIZE;

/// The loop ends by itself after this time, in case the benchmark was killed.
const LIFETIME: Duration = Duration::from_secs(4 * 3600);

/// What the loop prints once it listens.
#[derive(Serialize, Deserialize)]
pub(crate) struct Ready {
    pub(crate) quic: SocketAddr,
    pub(crate) certificate: String,
    /// Where talkers send. A packet's SSRC is the number of its group.
    pub(crate) media: SocketAddr,
}

/// Starts the loop in a process of its own.
pub(crate) fn spawn() -> (Process, Ready) {
    let output = tempfile::NamedTempFile::new().unwrap();
    let mut command = Command::new(std::env::current_exe().unwrap());
    let process = Process::spawn(command.arg("--bare-loop").stdout(File::create(&output).unwrap()));
    let read = || fs::read_to_string(&output).unwrap();
    wait_until("the bare loop listens", || read().ends_with('\n'));
    (process, serde_json::from_str(&read()).unwrap())
}

pub(crate) fn run() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let _ = runtime.block_on(async { tokio::time::timeout(LIFETIME, forward()).await });
}

async fn forward() {
    let made = rcgen::generate_simple_self_signed(["mcx-router".into()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let mut frequency = AckFrequencyConfig::default();
    frequency.ack_eliciting_threshold(4u32.into());
    let mut transport = TransportConfig::default();
    transport.ack_frequency_config(Some(frequency));
    let chain = vec![made.cert.der().clone()];
    let mut config = ServerConfig::with_single_cert(chain, key.into()).unwrap();
    config.transport_config(transport.into());
    let endpoint = Endpoint::server(config, "127.0.0.1:0".parse().unwrap()).unwrap();
    let media = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let ready = Ready {
        quic: endpoint.local_addr().unwrap(),
        certificate: made.cert.pem(),
        media: media.local_addr().unwrap(),
    };
    println!("{}", serde_json::to_string(&ready).unwrap());

    let mut connections = Vec::new();
    // The first eight octets stand for a leg's ID, so that datagrams are as long as the router's.
    let mut buffer = [0; 2048];
    loop {
        tokio::select! {
            Some(incoming) = endpoint.accept() => connections.push(incoming.await.unwrap()),
            Ok(length) = media.recv(&mut buffer[8..]) => {
                let datagram = Bytes::copy_from_slice(&buffer[..8 + length]);
                let group = u32::from_be_bytes(buffer[16..20].try_into().unwrap()) as usize;
                for connection in connections.iter().skip(group * GROUP_SIZE).take(GROUP_SIZE) {
                    connection.send_datagram(datagram.clone()).unwrap();
                }
            }
        }
    }
}
