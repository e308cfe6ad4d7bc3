//! SIP over TCP and TLS: accepting connections, framing their messages, and their limits.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use foldhash::HashMap;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, spawn_local};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::flow::{Flow, Hop, Transport};
use super::server::{MAX_EXPIRES_S, Server};
use super::sockets::facing;
use super::transactions::TRANSACTION_TIMEOUT;
use crate::protocol::sip::message::{Head, Message};

/// How long a connection stays open unless a request on it is authenticated.
const ANONYMOUS_TIMEOUT: Duration = TRANSACTION_TIMEOUT;
/// How long any other may be silent. A registered client sends something before this.
const IDLE_TIMEOUT: Duration = Duration::from_secs(2 * MAX_EXPIRES_S as u64);
/// The most messages that wait for a connection. A proxy is sent those of many clients at once.
const MAX_QUEUED: usize = 256;
const MAX_QUEUED_FOR_PROXY: usize = 65_536;
const READ_SIZE: usize = 2048;

struct Connection {
    output: mpsc::Sender<Bytes>,
    task: AbortHandle,
    /// The order in which the connections were opened.
    serial: u64,
}

pub(super) struct Connections {
    server: OnceCell<Weak<Server>>,
    /// The addresses of the TCP listeners, from which the router's own connections leave.
    local: Vec<SocketAddr>,
    limit: usize,
    open: RefCell<HashMap<Flow, Connection>>,
    /// The connections on which nobody has been authenticated, oldest first.
    anonymous: RefCell<BTreeMap<u64, Flow>>,
    next_serial: Cell<u64>,
}

impl Connections {
    pub(super) fn new(local: Vec<SocketAddr>, limit: usize) -> Rc<Self> {
        Rc::new(Self {
            server: OnceCell::new(),
            local,
            limit,
            open: RefCell::default(),
            anonymous: RefCell::default(),
            next_serial: Cell::new(0),
        })
    }

    pub(super) fn attach(&self, server: &Rc<Server>) {
        let _ = self.server.set(Rc::downgrade(server));
    }

    fn server(&self) -> Option<Rc<Server>> {
        self.server.get()?.upgrade()
    }

    pub(super) fn is_open(&self, flow: Flow) -> bool {
        self.open.borrow().contains_key(&flow)
    }

    pub(super) fn keep_open(&self, flow: Flow) {
        if let Some(connection) = self.open.borrow().get(&flow) {
            self.anonymous.borrow_mut().remove(&connection.serial);
        }
    }

    /// Queues a message on the hop's connection, or else on one to the port where it listens.
    pub(super) fn send(self: &Rc<Self>, hop: Hop, message: Bytes) -> bool {
        let mut flow = hop.flow;
        if !self.is_open(flow) {
            let Some(port) = hop.listening_port else { return false };
            flow.remote.set_port(port);
            if !self.is_open(flow) {
                self.connect(flow);
            }
        }
        let queued = self.open.borrow().get(&flow).map(|own| own.output.try_send(message).is_ok());
        if queued == Some(false) {
            self.close(flow);
        }
        queued == Some(true)
    }

    fn connect(self: &Rc<Self>, flow: Flow) {
        let local = facing(&self.local, flow.remote);
        self.add(flow, async move {
            let socket =
                if flow.remote.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }
                    .ok()?;
            socket.bind(SocketAddr::new(local?.ip(), 0)).ok()?;
            socket.connect(flow.remote).await.ok().inspect(tune)
        });
        self.keep_open(flow);
    }

    pub(super) async fn accept(self: Rc<Self>, listener: TcpListener, tls: Option<TlsAcceptor>) {
        loop {
            let Ok((stream, remote)) = listener.accept().await else {
                // The descriptors have probably run out.
                if !self.close_oldest_anonymous() {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
                tokio::task::yield_now().await;
                continue;
            };
            tune(&stream);
            match tls.clone() {
                None => {
                    self.add(Flow { transport: Transport::Tcp, remote }, async { Some(stream) })
                }
                Some(tls) => {
                    let handshake = async move { Box::pin(tls.accept(stream)).await.ok() };
                    self.add(Flow { transport: Transport::Tls, remote }, handshake);
                }
            }
        }
    }

    /// Makes room at the expense of strangers, so that they cannot keep radios out.
    fn close_oldest_anonymous(&self) -> bool {
        let oldest = self.anonymous.borrow().values().next().copied();
        oldest.inspect(|flow| self.close(*flow)).is_some()
    }

    /// Starts the task of a connection, which `stream` finishes setting up.
    fn add<S>(self: &Rc<Self>, flow: Flow, stream: impl Future<Output = Option<S>> + 'static)
    where
        S: AsyncRead + AsyncWrite + 'static,
    {
        let Some(server) = self.server() else { return };
        self.close(flow);
        if self.open.borrow().len() >= self.limit {
            server.metrics.refused_connections.add();
            if !self.close_oldest_anonymous() {
                return;
            }
        }
        let is_proxy = server.config.proxies.contains(&flow.remote.ip());
        let (output, queued) =
            mpsc::channel(if is_proxy { MAX_QUEUED_FOR_PROXY } else { MAX_QUEUED });
        let serial = self.next_serial.replace(self.next_serial.get() + 1);
        let connections = self.clone();
        let metrics = server.metrics.clone();
        let task = spawn_local(async move {
            let serve = async {
                if let Ok(Some(stream)) = timeout(ANONYMOUS_TIMEOUT, stream).await {
                    serve(&server, flow, stream, queued).await;
                }
            };
            let outstay = async {
                tokio::time::sleep(ANONYMOUS_TIMEOUT).await;
                if !connections.anonymous.borrow().contains_key(&serial) {
                    std::future::pending().await
                }
            };
            tokio::select! {
                () = serve => {}
                () = outstay => {}
            }
            connections.close(flow);
        });
        self.open
            .borrow_mut()
            .insert(flow, Connection { output, task: task.abort_handle(), serial });
        if !is_proxy {
            self.anonymous.borrow_mut().insert(serial, flow);
        }
        metrics.connections.set(self.open.borrow().len());
    }

    fn close(&self, flow: Flow) {
        let Some(connection) = self.open.borrow_mut().remove(&flow) else { return };
        self.anonymous.borrow_mut().remove(&connection.serial);
        connection.task.abort();
        if let Some(server) = self.server() {
            server.registrar.connection_closed(flow);
            server.metrics.connections.set(self.open.borrow().len());
        }
    }
}

/// Has messages leave at once, and a connection to a radio that has vanished end by itself.
fn tune(stream: &TcpStream) {
    let socket = SockRef::from(stream);
    let _ = socket.set_tcp_nodelay(true);
    let _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(600)));
    let _ = socket.set_tcp_user_timeout(Some(2 * TRANSACTION_TIMEOUT));
}

/// Reads and writes until the connection fails, falls silent or brings something unreadable.
async fn serve(
    server: &Rc<Server>,
    flow: Flow,
    stream: impl AsyncRead + AsyncWrite,
    mut queued: mpsc::Receiver<Bytes>,
) {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let mut input = BytesMut::new();
    let mut is_reading = true;
    while is_reading || !queued.is_empty() {
        input.reserve(READ_SIZE);
        tokio::select! {
            biased;
            Some(message) = queued.recv() => {
                let write = async { writer.write_all(&message).await.and(writer.flush().await) };
                if !matches!(timeout(TRANSACTION_TIMEOUT, write).await, Ok(Ok(()))) {
                    return;
                }
            }
            read = timeout(IDLE_TIMEOUT, reader.read_buf(&mut input)) => {
                is_reading = matches!(read, Ok(Ok(1..))) && take_messages(server, flow, &mut input);
            }
        }
    }
}

/// Passes on the whole messages at the start of `input`. Returns false if the stream cannot be read
/// further, because it is not known where the next one begins.
fn take_messages(server: &Rc<Server>, flow: Flow, input: &mut BytesMut) -> bool {
    loop {
        if input.starts_with(b"\r\n\r\n") {
            // This is the keep-alive of RFC 5626 section 4.4.1.
            input.advance(4);
            server.network.send(Hop { flow, listening_port: None }, Bytes::from_static(b"\r\n"));
            continue;
        } else if b"\r\n\r\n".starts_with(input) {
            return true;
        } else if input[0].is_ascii_whitespace() {
            input.advance(1);
            continue;
        }
        let head = match Head::parse(input) {
            Ok(None) => return true,
            Ok(Some(head)) => head,
            Err(error) => {
                server.refuse_unreadable(flow, None, error);
                return false;
            }
        };
        let body_len = match head.content_length {
            Ok(len) => len.unwrap_or(0),
            Err(error) => {
                server.refuse_unreadable(flow, Some(head), error);
                return false;
            }
        };
        let Some(body) = input.get(head.len..head.len + body_len) else { return true };
        let mut message: Message = head.message;
        message.body = Bytes::copy_from_slice(body);
        input.advance(head.len + body_len);
        server.receive(flow, message);
    }
}
