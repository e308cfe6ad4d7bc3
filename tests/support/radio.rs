//! An MCPTT client on real UDP sockets, which does only what the test tells it to.

use std::cell::Cell;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Instant;

use serde_json::{Value, json};

use super::floor::{Kind, Message};
use super::{Leg, Router, WAIT_TIMEOUT, rtp};

/// A UDP socket whose waits are bounded.
pub struct Socket(UdpSocket);

impl From<UdpSocket> for Socket {
    fn from(socket: UdpSocket) -> Self {
        socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        Self(socket)
    }
}

impl Socket {
    /// Binds a free port.
    #[track_caller]
    pub fn on(ip: &str) -> Self {
        Self::bind(SocketAddr::new(ip.parse::<IpAddr>().unwrap(), 0))
    }

    #[track_caller]
    pub fn bind(address: SocketAddr) -> Self {
        UdpSocket::bind(address).unwrap_or_else(|error| panic!("{address}: {error}")).into()
    }

    /// Returns a second handle to the same socket.
    pub fn share(&self) -> Self {
        Self(self.0.try_clone().unwrap())
    }

    /// Makes the kernel answer "port unreachable", as it does for a closed port. The port stays
    /// bound, so that no other test can take it.
    pub fn become_unreachable(&self) {
        self.0.connect(self.address()).unwrap();
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    #[track_caller]
    pub fn send(&self, datagram: &[u8], to: SocketAddr) {
        assert_eq!(self.0.send_to(datagram, to).unwrap(), datagram.len());
    }

    /// Waits for the next datagram, which must come from `source`.
    #[track_caller]
    pub fn receive(&self, source: SocketAddr) -> Vec<u8> {
        let (datagram, from) = self.receive_any();
        assert_eq!(from, source, "heard from another address than the one given");
        datagram
    }

    /// Waits for the next datagram, and returns it with its source.
    #[track_caller]
    pub fn receive_any(&self) -> (Vec<u8>, SocketAddr) {
        let mut buffer = [0; 4096];
        loop {
            match self.0.recv_from(&mut buffer) {
                Ok((length, from)) => return (buffer[..length].to_vec(), from),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => panic!("{} heard nothing: {error}", self.address()),
            }
        }
    }

    /// Takes every datagram that has already arrived, without waiting.
    pub fn drain(&self) -> Vec<Vec<u8>> {
        let mut buffer = [0; 4096];
        self.0.set_nonblocking(true).unwrap();
        let next = || self.0.recv(&mut buffer).ok().map(|length| buffer[..length].to_vec());
        let datagrams = std::iter::from_fn(next).collect();
        self.0.set_nonblocking(false).unwrap();
        datagrams
    }

    /// Checks that no datagram has arrived. Call this only after proof that the router has acted.
    #[track_caller]
    pub fn assert_silent(&self) {
        let heard = self.drain();
        assert!(heard.is_empty(), "{} heard {heard:02x?}", self.address());
    }
}

/// A client with a media socket and a floor socket, and with one leg once it has joined.
pub struct Radio {
    pub user: String,
    pub ssrc: u32,
    pub media: Socket,
    pub floor: Socket,
    /// Fields that are added to the join request, or replace its defaults.
    overrides: Value,
    leg: Option<Leg>,
    sequence: Cell<u16>,
}

impl Radio {
    pub fn new(user: &str) -> Self {
        Self::on("127.0.0.1", user)
    }

    pub fn on(ip: &str, user: &str) -> Self {
        static NEXT_SSRC: AtomicU32 = AtomicU32::new(0x1000_0001);
        Self {
            user: user.to_owned(),
            ssrc: NEXT_SSRC.fetch_add(1, Ordering::Relaxed),
            media: Socket::on(ip),
            floor: Socket::on(ip),
            overrides: json!({}),
            leg: None,
            sequence: Cell::new(0),
        }
    }

    /// Sets a field of the join request. `null` leaves the field out.
    pub fn with(mut self, field: &str, value: impl serde::Serialize) -> Self {
        self.overrides[field] = json!(value);
        self
    }

    /// Makes the radio join with no floor channel.
    pub fn plain_rtp(self) -> Self {
        self.with("floor", Value::Null)
    }

    /// Uses one port for media and floor messages.
    pub fn multiplexed(mut self) -> Self {
        self.floor = self.media.share();
        self
    }

    /// Moves to two new ports, as when a NAT rebinds. Returns the old media and floor sockets.
    pub fn change_ports(&mut self) -> [Socket; 2] {
        [&mut self.media, &mut self.floor].map(|socket| {
            let new = Socket::bind(SocketAddr::new(socket.address().ip(), 0));
            std::mem::replace(socket, new)
        })
    }

    /// The body of `POST /v1/groups/{group}/legs`.
    pub fn leg_request(&self) -> Value {
        let mut request = json!({
            "user": self.user, "media": self.media.address(), "floor": self.floor.address(),
        });
        let fields = request.as_object_mut().unwrap();
        fields.extend(self.overrides.as_object().unwrap().clone());
        fields.retain(|_, value| !value.is_null());
        request
    }

    #[track_caller]
    pub fn join(mut self, router: &Router, group: &str) -> Self {
        self.leg = Some(router.api.join(group, &self.leg_request()));
        self
    }

    /// Joins by posting to `path`, as a private call requires.
    #[track_caller]
    pub fn join_at(mut self, router: &Router, path: &str) -> Self {
        let reply = router.api.post(path, &self.leg_request()).success();
        self.leg = Some(serde_json::from_value(reply.json()).unwrap());
        self
    }

    /// Takes a leg that was set up by other means than the API.
    pub fn with_leg(mut self, leg: Leg) -> Self {
        self.leg = Some(leg);
        self
    }

    #[track_caller]
    pub fn leg(&self) -> &Leg {
        self.leg.as_ref().expect("the radio has not joined")
    }

    /// The router's address for this radio's floor messages.
    #[track_caller]
    pub fn floor_server(&self) -> SocketAddr {
        self.leg().floor.expect("the leg has no floor channel")
    }

    pub fn uri(&self) -> String {
        format!("sip:{}@example.org", self.user)
    }

    pub fn send(&self, message: Message) {
        self.floor.send(&message.encode(self.ssrc), self.floor_server());
    }

    pub fn request(&self) {
        self.send(Message::new(Kind::Request));
    }

    pub fn request_at(&self, priority: u8) {
        self.send(Message::new(Kind::Request).with_priority(priority));
    }

    pub fn release(&self) {
        self.send(Message::new(Kind::Release));
    }

    /// Requests the floor, and returns the Granted.
    #[track_caller]
    pub fn key_up(&self) -> Message {
        self.request();
        self.expect(Kind::Granted)
    }

    /// Requests a floor that is taken, and returns the place in the queue.
    #[track_caller]
    pub fn queue_up(&self) -> u8 {
        self.request();
        self.expect_past(Kind::QueuePositionInfo, &[Kind::Idle, Kind::Taken]).queue_position()
    }

    #[track_caller]
    fn next_message(&self) -> Message {
        Message::decode(&self.floor.receive(self.floor_server()))
    }

    /// Waits for the next floor message, which must be a `kind`. Idle is skipped, since it repeats.
    #[track_caller]
    pub fn expect(&self, kind: Kind) -> Message {
        self.expect_past(kind, &[Kind::Idle])
    }

    /// Waits for a floor message of a `kind`. Only the kinds in `passed_over` may come before it.
    #[track_caller]
    pub fn expect_past(&self, kind: Kind, passed_over: &[Kind]) -> Message {
        let deadline = Instant::now() + WAIT_TIMEOUT;
        loop {
            let message = self.next_message();
            if message.is(kind) {
                return message;
            }
            let wait = passed_over.iter().any(|&other| message.is(other));
            assert!(wait && Instant::now() < deadline, "{}: {message:?}, not {kind:?}", self.user);
        }
    }

    #[track_caller]
    pub fn expect_taken_by(&self, talker: &Self) -> Message {
        let taken = self.expect(Kind::Taken);
        assert_eq!(taken.granted_party(), talker.uri());
        taken
    }

    /// Makes the next packet of this radio's RTP stream, without sending it.
    pub fn next_packet(&self) -> Vec<u8> {
        rtp::voice(self.ssrc, self.sequence.replace(self.sequence.get().wrapping_add(1)))
    }

    pub fn send_media(&self, packet: &[u8]) {
        self.media.send(packet, self.leg().media);
    }

    /// Sends `count` packets back to back, and returns them.
    pub fn talk(&self, count: usize) -> Vec<Vec<u8>> {
        let packets: Vec<_> = (0..count).map(|_| self.next_packet()).collect();
        for packet in &packets {
            self.send_media(packet);
        }
        packets
    }

    /// Checks that exactly these packets come next, in order and byte for byte.
    #[track_caller]
    pub fn hear(&self, packets: &[Vec<u8>]) {
        for (index, packet) in packets.iter().enumerate() {
            let heard = self.media.receive(self.leg().media);
            assert_eq!(&heard, packet, "packet {index} at {}", self.user);
        }
    }

    /// Sends `count` packets, and checks that they are the next that each listener receives.
    #[track_caller]
    pub fn talk_to<'a>(&self, listeners: impl IntoIterator<Item = &'a Self>, count: usize) {
        let packets = self.talk(count);
        for listener in listeners {
            listener.hear(&packets);
        }
    }
}
