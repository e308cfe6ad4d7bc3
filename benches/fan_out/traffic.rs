//! The talkers, and the listeners that are real sockets.

use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use hdrhistogram::Histogram;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

use crate::contender::Input;
use crate::network::{Network, PROBE_PORT};
use crate::shape::{Framing, Legs, Shape, floor_address};
use crate::support::floor::{Kind, Message};
use crate::support::{Socket, WAIT_TIMEOUT, join, rtp};

pub(crate) const FIRST_SSRC: u32 = 0x1000;
const PACKET_TIME: Duration = Duration::from_millis(20);
/// Where the payload repeats the talker's sequence number, behind the time of sending.
const SEQUENCE_OFFSET: usize = rtp::HEADER_LEN + 8;

pub(crate) struct Traffic {
    shape: Shape,
    talkers: Vec<Talker>,
    probes: Vec<Probe>,
    sequence: u16,
}

struct Talker {
    ssrc: u32,
    media: Socket,
    floor: UdpSocket,
}

/// A listener that is a real socket, and checks and times every packet.
struct Probe {
    /// The SSRC of the talker that this listener should hear.
    ssrc: u32,
    /// Whether the packets come with the numbers of a stream of the listener's own.
    is_continuous: bool,
    socket: UdpSocket,
}

/// The result of one period of traffic.
pub(crate) struct TrafficResult {
    /// The packets that all talkers together sent.
    pub(crate) sent: u64,
    pub(crate) all: Reception,
    pub(crate) first_group: Reception,
}

/// Latency and loss, each taken from the probe where it was worst, because contenders serve the
/// listeners of a group in different orders.
pub(crate) struct Reception {
    pub(crate) p50: Duration,
    pub(crate) p99: Duration,
    /// The share of the packets sent that did not arrive.
    pub(crate) loss: f64,
}

impl Reception {
    fn worst<'a>(probes: impl Iterator<Item = &'a Histogram<u64>> + Clone, sent: u32) -> Self {
        let at = |quantile| {
            Duration::from_nanos(
                probes.clone().map(|probe| probe.value_at_quantile(quantile)).max().unwrap(),
            )
        };
        let fewest = probes.clone().map(Histogram::len).min().unwrap();
        Self { p50: at(0.5), p99: at(0.99), loss: 1.0 - fewest as f64 / f64::from(sent) }
    }
}

impl Traffic {
    pub(crate) fn bind(network: &Network, shape: Shape) -> Self {
        let mut talkers = Vec::new();
        let mut probes = Vec::new();
        network.radios.run(|| {
            for (group, ssrc) in (0..shape.groups).zip(FIRST_SSRC..) {
                let media = Socket::bind(shape.talker(group));
                let floor = timestamping_socket(floor_address(media.address()), WAIT_TIMEOUT);
                talkers.push(Talker { ssrc, media, floor });
                let real = shape.listeners_of(group).filter(|address| address.port() == PROBE_PORT);
                probes.extend(real.map(|address| Probe::bind(address, ssrc, shape.legs)));
            }
        });
        Self { shape, talkers, probes, sequence: 0 }
    }

    /// Has every talker ask for the floor and wait for it, where the contender has one.
    pub(crate) fn take_floors(&self, inputs: &[Input]) {
        for (talker, input) in self.talkers.iter().zip(inputs) {
            if let Some(server) = input.floor {
                talker.key_up(server);
            }
        }
    }

    /// Talks for `duration`. The probes listen until the contender has stopped sending.
    pub(crate) fn send_for(
        &mut self,
        network: &Network,
        inputs: &[Input],
        duration: Duration,
    ) -> TrafficResult {
        let Framing { interval, packets, length } = self.shape.framing();
        let rounds = duration.div_duration_f64(interval) as u32;
        let sent = rounds * u32::from(packets);
        let finished = AtomicBool::new(false);
        let latencies: Vec<_> = thread::scope(|scope| {
            let listen = |probe| Probe::listen(probe, length, &finished);
            let probes: Vec<_> =
                self.probes.iter().map(|probe| scope.spawn(move || listen(probe))).collect();
            let talkers = scope.spawn(|| self.talk(0, inputs, rounds)).join();
            network.settled_counters();
            finished.store(true, Ordering::Relaxed);
            talkers.expect("the talkers failed");
            probes.into_iter().map(join).collect()
        });
        self.sequence = self.sequence.wrapping_add(sent as u16);
        let first =
            latencies.iter().zip(&self.probes).filter(|(_, probe)| probe.ssrc == FIRST_SSRC);
        TrafficResult {
            sent: u64::from(sent) * self.talkers.len() as u64,
            all: Reception::worst(latencies.iter(), sent),
            first_group: Reception::worst(first.map(|(latency, _)| latency), sent),
        }
    }

    /// Has the first talker key up again and again while the others talk, and returns the p99 of
    /// its floor access. Returns `None` for a contender with no floor control.
    pub(crate) fn floor_access(&self, inputs: &[Input], duration: Duration) -> Option<Duration> {
        let server = inputs[0].floor?;
        let talker = &self.talkers[0];
        let mut delays = Histogram::<u64>::new(3).unwrap();
        thread::scope(|scope| {
            let others =
                scope.spawn(|| self.talk(1, inputs, duration.div_duration_f64(PACKET_TIME) as u32));
            while !others.is_finished() {
                talker
                    .floor
                    .send_to(&Message::new(Kind::Release).encode(talker.ssrc), server)
                    .unwrap();
                thread::sleep(PACKET_TIME / 2);
                delays.record(talker.key_up(server)).unwrap();
                thread::sleep(PACKET_TIME / 2);
            }
        });
        Some(Duration::from_nanos(delays.value_at_quantile(0.99)))
    }

    /// Has a group's talker take the idle floor, send one packet as soon as it is granted, and
    /// release. Returns the time from the Request until the last real listener has the packet.
    pub(crate) fn first_audio(&mut self, inputs: &[Input], group: usize) -> Duration {
        let talker = &self.talkers[group];
        let server = inputs[group].floor.expect("the contender has no floor control");
        let asked = now();
        talker.key_up(server);
        let packet = stamped(talker.ssrc, self.sequence, self.shape.framing().length, asked);
        self.sequence = self.sequence.wrapping_add(1);
        talker.media.send(&packet, inputs[group].media);
        let probes = self.probes.iter().filter(|probe| probe.ssrc == talker.ssrc);
        let heard = probes.map(|probe| probe.wait_for(&packet)).max().unwrap();
        talker.floor.send_to(&Message::new(Kind::Release).encode(talker.ssrc), server).unwrap();
        Duration::from_nanos(heard - asked)
    }

    /// Sends on a fixed schedule, whatever comes back. The talkers are spread evenly over the
    /// packet time, so that no contender can share one wake-up among groups. The first `silent`
    /// talkers send nothing.
    fn talk(&self, silent: usize, inputs: &[Input], rounds: u32) {
        let start = Instant::now();
        let Framing { interval, packets, length } = self.shape.framing();
        let spacing = interval / self.talkers.len() as u32;
        for round in 0..rounds {
            let sequence = self.sequence.wrapping_add((round as u16).wrapping_mul(packets));
            for ((talker, input), turn) in self.talkers.iter().zip(inputs).zip(0..).skip(silent) {
                let due = start + interval * round + spacing * turn;
                thread::sleep(due.saturating_duration_since(Instant::now()));
                for nth in 0..packets {
                    talker.media.send(
                        &stamped(talker.ssrc, sequence.wrapping_add(nth), length, now()),
                        input.media,
                    );
                }
            }
        }
    }
}

impl Talker {
    /// Requests the floor, and returns the nanoseconds from the Request to the Granted.
    fn key_up(&self, server: SocketAddr) -> u64 {
        let request = Message::new(Kind::Request).encode(self.ssrc);
        let mut buffer = [0; 2048];
        let asked = now();
        self.floor.send_to(&request, server).unwrap();
        loop {
            let (length, arrived) =
                receive(&self.floor, &mut buffer).expect("the floor was not granted");
            if arrived > asked && Message::decode(&buffer[..length]).is(Kind::Granted) {
                return arrived - asked;
            }
        }
    }
}

/// The time in nanoseconds, on the clock that the kernel stamps packets with.
fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() as u64
}

/// Binds a socket on which the kernel stamps each datagram with its time of arrival.
fn timestamping_socket(address: SocketAddr, timeout: Duration) -> UdpSocket {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(Some(timeout)).unwrap();
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true).unwrap();
    socket
}

/// Receives a datagram. Returns its length and the kernel's time of arrival, which is not skewed by
/// the reader sharing its core with the talkers.
fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> Option<(usize, u64)> {
    let mut parts = [IoSliceMut::new(buffer)];
    let mut control = nix::cmsg_space!(TimeSpec);
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())
            .ok()?;
    let Some(ControlMessageOwned::ScmTimestampns(stamp)) = message.cmsgs().unwrap().next() else {
        panic!("a packet has no time of arrival");
    };
    Some((message.bytes, Duration::from(stamp).as_nanos() as u64))
}

impl Probe {
    fn bind(address: SocketAddr, ssrc: u32, legs: Legs) -> Self {
        let socket = timestamping_socket(address, 5 * PACKET_TIME);
        Self { ssrc, is_continuous: legs == Legs::Continuous, socket }
    }

    /// Receives the next packet, which must be the given one, and returns its time of arrival.
    fn wait_for(&self, packet: &[u8]) -> u64 {
        let mut buffer = [0; 2048];
        let deadline = Instant::now() + WAIT_TIMEOUT;
        loop {
            if let Some((length, arrived)) = receive(&self.socket, &mut buffer) {
                assert_eq!(&buffer[..length], packet, "a packet was changed");
                return arrived;
            }
            assert!(Instant::now() < deadline, "a packet was lost");
        }
    }

    /// Checks each packet and records its latency, until the talkers have finished and no more
    /// come.
    fn listen(&self, wanted: usize, finished: &AtomicBool) -> Histogram<u64> {
        let mut latency = Histogram::new(3).unwrap();
        let mut buffer = [0; 2048];
        let mut last_sent = 0;
        let mut first_offsets = None;
        loop {
            let Some((length, now)) = receive(&self.socket, &mut buffer) else {
                if finished.load(Ordering::Relaxed) {
                    break;
                }
                continue;
            };
            let sequence = u16::from_be_bytes(*buffer[SEQUENCE_OFFSET..].first_chunk().unwrap());
            let sent = u64::from_be_bytes(*buffer[rtp::HEADER_LEN..].first_chunk().unwrap());
            let original = stamped(self.ssrc, sequence, wanted, sent);
            let mut unchanged_from = 0;
            if self.is_continuous {
                let offsets = header_offsets(&buffer, &original);
                assert_ne!(offsets, [0; 3], "a continuous stream has the talker's numbers");
                assert_eq!(*first_offsets.get_or_insert(offsets), offsets, "a stream has jumped");
                unchanged_from = rtp::HEADER_LEN;
            }
            assert_eq!(
                buffer[unchanged_from..length],
                original[unchanged_from..],
                "a packet was changed"
            );
            assert!(sent > last_sent, "a packet was repeated or overtaken");
            last_sent = sent;
            latency.record(now - sent).unwrap();
        }
        latency
    }
}

/// Returns how far the sequence number, the timestamp and the SSRC of a copy lie from those of the
/// original.
fn header_offsets(copy: &[u8], original: &[u8]) -> [u32; 3] {
    let word = |rtp: &[u8], at: usize| u32::from_be_bytes(*rtp[at..].first_chunk().unwrap());
    let offset = |at| word(copy, at).wrapping_sub(word(original, at));
    [offset(0) & 0xffff, offset(4), offset(8)]
}

/// A packet whose payload starts with its send time and its sequence number.
fn stamped(ssrc: u32, sequence: u16, length: usize, nanos: u64) -> Vec<u8> {
    let mut packet = rtp::voice(ssrc, sequence);
    packet.resize(length, sequence as u8);
    packet[rtp::HEADER_LEN..][..8].copy_from_slice(&nanos.to_be_bytes());
    packet[SEQUENCE_OFFSET..][..2].copy_from_slice(&sequence.to_be_bytes());
    packet
}
