//! Multicast bearers in a load test, and the simulated radios that listen on them.
//!
//! The router tunnels each bearer to the generator over MB2-U, as it would to a BM-SC, so no IP
//! multicast is sent. The generator then simulates packet loss and FEC repair for each listener.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU16;
use std::str::FromStr;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use mcx_control::model::{Repair, Service};
use mcx_dataplane::fec::{Decoder, PayloadId};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

use super::frame::{Frame, PAYLOAD_TYPE};
use super::script::RadioId;
use super::units::{self, Share, Time};
use super::verifier::Verifier;
use crate::lab::loss::{Loss, LossModel};
use crate::protocol::mb2::user_plane::Inner;

/// The number of groups on one bearer. Further groups get further bearers.
const GROUPS_PER_BEARER: usize = 32;
/// The port of each bearer's general purpose subchannel.
const GENERAL_PORT: u16 = 5000;
/// The distance from a subchannel's media port to its repair port.
const REPAIR_PORT_OFFSET: u16 = 2;
/// The FEC flow ID of a subchannel's media.
const MEDIA_FLOW: u8 = 0;
/// MCC 001 and MNC 01, which identify a test network (ITU-T E.212).
const TEST_PLMN: &str = "00f110";
/// The default for the longest time that an FEC block stays open.
const DEFAULT_FEC_DELAY: Duration = Duration::from_millis(100);
/// How long a decoder keeps a block. This is longer than any block stays open.
const FEC_WINDOW: Duration = Duration::from_secs(10);

/// The simulated packet loss and the FEC on the bearers.
#[derive(Clone, Copy, Debug, Default, clap::Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Conditions {
    /// The share of a bearer's packets that each of its listeners loses on purpose [default: 0]
    #[arg(long, value_name = "SHARE", requires = "multicast")]
    pub(crate) loss: Option<Share>,
    /// The mean number of packets lost in a row [default: 1, each independently]
    #[arg(long, value_name = "PACKETS", requires = "loss")]
    pub(crate) burst: Option<NonZeroU16>,
    /// Source and repair packets in a block, as 4+2 or 4+auto [default: no FEC]
    #[arg(long, value_name = "K+R", requires = "multicast")]
    pub(crate) fec: Option<Block>,
    /// The longest time that a block stays open [default: 100ms]
    #[arg(long, value_name = "TIME", requires = "fec")]
    pub(crate) fec_delay: Option<Time<5, 5000>>,
}

/// How many source and repair packets an FEC block has.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Block {
    pub(crate) source: u8,
    pub(crate) repair: Repair,
}

impl Block {
    fn parse(text: &str) -> Option<Self> {
        let (source, repair) = text.split_once('+')?;
        let source: u8 = source.trim().parse().ok()?;
        let is_auto = repair.trim() == "auto";
        let count = if is_auto { 1 } else { repair.trim().parse().ok()? };
        // The FEC code decides which sizes are valid.
        mcx_dataplane::fec::Shape::new(source, count)?;
        Some(Self { source, repair: if is_auto { Repair::Auto } else { Repair::Count(count) } })
    }
}

impl FromStr for Block {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text)
            .ok_or("give source and repair packets as 4+2 or 4+auto, at most 255 in all")
    }
}

impl<'de> Deserialize<'de> for Block {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        units::from_text(from)
    }
}

/// A bearer to create. Its TMGI and address are random, so that they clash with no other bearer's.
pub(super) struct Bearer {
    pub(super) tmgi: String,
    service: Service,
    address: IpAddr,
    pub(super) pins: Vec<Pin>,
}

/// A group that is pinned to a bearer, with those of its radios that listen there.
pub(super) struct Pin {
    pub(super) group: String,
    pub(super) media_port: u16,
    pub(super) listeners: Vec<RadioId>,
}

impl Bearer {
    /// Pins a group to the last bearer, or to a new one if the last is full or has another service.
    pub(super) fn pin(
        bearers: &mut Vec<Self>,
        service: Service,
        group: String,
        listeners: Vec<RadioId>,
    ) {
        let bearer = match bearers.last_mut() {
            Some(last) if last.service == service && last.pins.len() < GROUPS_PER_BEARER => last,
            _ => {
                let number = fastrand::u32(..1 << 24);
                let address = Ipv4Addr::from_bits(239 << 24 | number).into();
                let tmgi = format!("{number:06x}{TEST_PLMN}");
                bearers.push_mut(Self { tmgi, service, address, pins: Vec::new() })
            }
        };
        let media_port = GENERAL_PORT + 4 * (bearer.pins.len() as u16 + 1);
        bearer.pins.push(Pin { group, media_port, listeners });
    }

    /// Returns the API document that creates this bearer. With `min_listeners` at 0 the bearer
    /// carries only pinned groups, and so never a call that is not part of the test.
    pub(super) fn document(&self, tunnel: SocketAddr, conditions: Conditions) -> Value {
        let delay =
            conditions.fec_delay.map_or(DEFAULT_FEC_DELAY, |delay| delay.0).as_millis() as u64;
        let fec = conditions.fec.map(|Block { source, repair }| {
            json!({"source": source, "repair": repair, "max_delay_ms": delay})
        });
        // The router converts a SIP radio's speech to the bearer's format. It must be the radios'
        // own, or every packet would count as damaged.
        let format = (self.service == Service::Ptt)
            .then(|| json!({"codec": "AMR-WB", "payload_type": PAYLOAD_TYPE}));
        json!({
            "address": self.address_for(tunnel),
            "port": GENERAL_PORT,
            "service": self.service,
            "format": format,
            "mb2u": tunnel,
            "capacity": GROUPS_PER_BEARER,
            "min_listeners": 0,
            "fec": fec,
        })
    }

    /// Returns the multicast address in the tunnel's IP version, which the router is known to
    /// serve.
    fn address_for(&self, tunnel: SocketAddr) -> IpAddr {
        match self.address {
            IpAddr::V4(group) if tunnel.is_ipv6() => {
                std::net::Ipv6Addr::from_bits(0xff15 << 112 | u128::from(group.to_bits())).into()
            }
            group => group,
        }
    }
}

/// One radio's reception of a subchannel.
struct Receiver {
    radio: RadioId,
    loss: Loss,
    decoder: Decoder,
}

/// The simulated listeners of all bearers.
pub(super) struct BearerListeners {
    has_fec: bool,
    /// The listeners of each subchannel, keyed by its multicast address and media port.
    receivers: HashMap<SocketAddr, Vec<Receiver>>,
}

impl BearerListeners {
    pub(super) fn new(
        bearers: &[Bearer],
        tunnel: SocketAddr,
        conditions: Conditions,
        seed: u64,
    ) -> Self {
        let loss = conditions.loss.unwrap_or_default().0;
        let model = LossModel { loss, burst: conditions.burst.map_or(1, u16::from), seed };
        let receiver = |&radio: &RadioId| Receiver {
            radio,
            loss: model.for_receiver(radio.0.into()),
            decoder: Decoder::new(FEC_WINDOW),
        };
        let mut receivers = HashMap::default();
        for bearer in bearers {
            for pin in &bearer.pins {
                let media = SocketAddr::new(bearer.address_for(tunnel), pin.media_port);
                receivers.insert(media, pin.listeners.iter().map(receiver).collect());
            }
        }
        Self { has_fec: conditions.fec.is_some(), receivers }
    }

    /// Resets the FEC decoders. A call that returns to its bearer, as it does after a regroup,
    /// numbers its blocks from the start again.
    pub(super) fn reset_decoders(&mut self) {
        for receiver in self.receivers.values_mut().flatten() {
            receiver.decoder = Decoder::new(FEC_WINDOW);
        }
    }

    /// Passes one MB2-U datagram to each listener that does not lose it.
    pub(super) fn handle_datagram(
        &mut self,
        datagram: &[u8],
        arrival: Duration,
        verifier: &mut Verifier,
    ) {
        let Ok(Inner { destination, payload, .. }) = Inner::parse(datagram) else {
            verifier.counts.damaged += 1;
            return;
        };
        let is_repair = !self.receivers.contains_key(&destination);
        let port = destination.port().wrapping_sub(if is_repair { REPAIR_PORT_OFFSET } else { 0 });
        // Any other port carries Map, Unmap, Taken and Idle, which a pinned listener does not need.
        let Some(receivers) = self.receivers.get_mut(&(destination.ip(), port).into()) else {
            return;
        };
        let speech = match PayloadId::of_source(payload) {
            _ if is_repair => None,
            Some((packet, _)) if self.has_fec => Some(packet).filter(|packet| !packet.is_empty()),
            _ => Some(payload),
        };
        // The outer `None` means that the datagram has no media, the inner that it is damaged.
        let frame = speech.map(Frame::decode);
        let now = Instant::now();
        for Receiver { radio, loss, decoder } in receivers {
            // A bearer also brings a talker its own voice, which a real client drops.
            let from_another = |frame: &Frame| frame.talker != *radio;
            let is_lost = loss.loses();
            match frame {
                Some(None) => verifier.counts.damaged += 1,
                Some(Some(frame)) if from_another(&frame) => {
                    verifier.on_bearer_frame(*radio, frame, arrival, is_lost);
                }
                _ => {}
            }
            if is_lost || !self.has_fec {
                continue;
            } else if is_repair {
                verifier.counts.damaged += u64::from(decoder.repair(now, payload).is_err());
            } else if decoder.source(now, MEDIA_FLOW, payload).is_err() {
                continue;
            }
            for (_, packet) in decoder.restored() {
                match Frame::decode(&packet) {
                    Some(frame) if from_another(&frame) => {
                        verifier.on_repaired_frame(*radio, frame, arrival)
                    }
                    Some(_) => {}
                    None => verifier.counts.damaged += 1,
                }
            }
        }
    }
}
