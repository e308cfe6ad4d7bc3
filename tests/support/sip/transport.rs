//! A client's socket: UDP, TCP or TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned, crypto};

use super::super::WAIT_TIMEOUT;
use super::Message;

/// The estimate of the round trip (RFC 3261 17.1.1.1), which is the longest that one read waits.
const T1: Duration = Duration::from_millis(500);

/// Something to read from and write to. For UDP, each call is one datagram.
trait Channel: Read + Write + Send {}

impl<T: Read + Write + Send> Channel for T {}

struct Datagrams(UdpSocket);

impl Read for Datagrams {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.recv(buffer)
    }
}

impl Write for Datagrams {
    fn write(&mut self, datagram: &[u8]) -> io::Result<usize> {
        self.0.send(datagram)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A socket that is connected to one server.
pub struct Transport {
    /// The name that Via gives it.
    pub protocol: &'static str,
    pub local: SocketAddr,
    channel: Box<dyn Channel>,
    unread: Vec<u8>,
}

impl Transport {
    #[track_caller]
    pub fn udp(ip: &str, server: SocketAddr) -> Self {
        let socket = UdpSocket::bind((ip, 0)).unwrap();
        socket.connect(server).unwrap();
        socket.set_read_timeout(Some(T1)).unwrap();
        Self::new("UDP", socket.local_addr().unwrap(), Datagrams(socket))
    }

    #[track_caller]
    pub fn tcp(server: SocketAddr) -> Self {
        let stream = connect(server);
        stream.set_read_timeout(Some(T1)).unwrap();
        Self::new("TCP", stream.local_addr().unwrap(), stream)
    }

    /// Connects to a server that must show `certificate`, for the name `example.org`.
    #[track_caller]
    #[expect(deprecated, reason = "ring is the provider that the router is built with")]
    pub fn tls(server: SocketAddr, certificate: &CertificateDer<'static>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(certificate.clone()).unwrap();
        let config = ClientConfig::builder_with_provider(crypto::ring::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let name = "example.org".try_into().unwrap();
        let mut connection = ClientConnection::new(Arc::new(config), name).unwrap();
        let mut stream = connect(server);
        connection.complete_io(&mut stream).unwrap();
        stream.set_read_timeout(Some(T1)).unwrap();
        Self::new("TLS", stream.local_addr().unwrap(), StreamOwned::new(connection, stream))
    }

    fn new(protocol: &'static str, local: SocketAddr, channel: impl Channel + 'static) -> Self {
        Self { protocol, local, channel: Box::new(channel), unread: Vec::new() }
    }

    pub fn try_send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.channel.write_all(bytes)?;
        self.channel.flush()
    }

    #[track_caller]
    pub fn send(&mut self, bytes: &[u8]) {
        self.try_send(bytes).unwrap();
    }

    /// Returns the next message, or `None` after T1 of silence. A closed connection is an error.
    #[track_caller]
    pub fn poll(&mut self) -> io::Result<Option<Message>> {
        loop {
            while self.unread.starts_with(b"\r\n") {
                self.unread.drain(..2);
            }
            if let Some((message, length)) = Message::parse(&self.unread) {
                self.unread.drain(..length);
                return Ok(Some(message));
            }
            if !self.read_more()? {
                return Ok(None);
            }
        }
    }

    /// Waits for the next message, and does nothing about it.
    #[track_caller]
    pub fn receive(&mut self) -> Message {
        self.receive_unless_closed().expect("the connection was closed")
    }

    /// Waits for the next message, or for the end of the connection.
    #[track_caller]
    pub fn receive_unless_closed(&mut self) -> Option<Message> {
        let deadline = Instant::now() + WAIT_TIMEOUT;
        loop {
            if let Some(message) = self.poll().ok()? {
                return Some(message);
            }
            assert!(Instant::now() < deadline, "{} heard nothing", self.local);
        }
    }

    /// Waits for any bytes, and takes all that have come.
    #[track_caller]
    pub fn receive_bytes(&mut self) -> Vec<u8> {
        super::super::wait_until("bytes arrive", || self.read_more().unwrap());
        std::mem::take(&mut self.unread)
    }

    fn read_more(&mut self) -> io::Result<bool> {
        let mut buffer = vec![0; 65_536];
        match self.channel.read(&mut buffer) {
            Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
            Ok(length) => {
                self.unread.extend(&buffer[..length]);
                Ok(true)
            }
            Err(error) => match error.kind() {
                ErrorKind::WouldBlock | ErrorKind::Interrupted => Ok(false),
                _ => Err(error),
            },
        }
    }
}

#[track_caller]
fn connect(server: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(server).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    stream.set_write_timeout(Some(WAIT_TIMEOUT)).unwrap();
    stream
}
