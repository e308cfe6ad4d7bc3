//! One call's ports on a bearer: which groups are mapped there, and its FEC.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use mcx_control::model::Fec;
use mcx_dataplane::SubchannelPorts;
use mcx_dataplane::fec::{Decoder, PayloadId};

use super::loss::{Loss, Place};

/// A mapping lapses when five Maps in a row are missed.
const MAP_LIFE: Duration = Duration::from_millis(2700);
/// How long packets are still taken that were under way when their path was given up.
pub(super) const LINGER: Duration = Duration::from_millis(500);
/// How long the trailers of FEC that was released or changed are still known.
const FORMER_FEC: Duration = Duration::from_secs(2);
/// Twice what a router maps to one call.
const MOST_GROUPS: usize = 512;

/// A bearer's FEC as announced, which may be a moment ahead of its packets or behind them.
#[derive(Debug, Default)]
pub(super) struct Coding {
    announced: Option<Fec>,
    /// The k of the FEC before, and until when it holds.
    former: Option<(u8, Instant)>,
}

impl Coding {
    pub(super) fn announce(&mut self, now: Instant, fec: Option<Fec>) {
        if let Some(before) = self.announced.filter(|it| Some(it.source) != fec.map(|it| it.source))
        {
            self.former = Some((before.source, now + FORMER_FEC));
        }
        self.announced = fec;
    }

    /// Any six octets may look like a payload ID, so only one that is to be expected counts.
    fn expects(&self, now: Instant, id: PayloadId) -> bool {
        self.announced.map_or(id.block == 0, |fec| fec.source == id.k)
            || self.former.is_some_and(|(k, until)| k == id.k && now < until)
    }

    fn window(&self) -> Duration {
        Duration::from_millis(self.announced.unwrap_or_default().max_delay_ms.into()) + LINGER
    }
}

#[derive(Debug)]
struct Mapped {
    until: Instant,
    /// Unmap has come.
    leaving: bool,
}

#[derive(Debug)]
pub(super) struct Subchannel {
    pub(super) ports: SubchannelPorts,
    /// The group that the announcement puts here.
    pub(super) pinned: Option<String>,
    groups: HashMap<String, Mapped>,
    /// With its window.
    decoder: Option<(Duration, Decoder)>,
    furthest: Option<Place>,
}

impl Subchannel {
    pub(super) fn new(ports: SubchannelPorts) -> Self {
        Self { ports, pinned: None, groups: HashMap::new(), decoder: None, furthest: None }
    }

    pub(super) fn all_ports(&self) -> [u16; 3] {
        [self.ports.media, self.ports.floor, self.ports.repair]
    }

    pub(super) fn map(&mut self, now: Instant, group: &str) {
        if self.groups.len() < MOST_GROUPS || self.groups.contains_key(group) {
            self.groups.insert(group.into(), Mapped { until: now + MAP_LIFE, leaving: false });
        }
    }

    pub(super) fn unmap(&mut self, now: Instant, group: &str) {
        if let Some(mapped) = self.groups.get_mut(group).filter(|it| !it.leaving) {
            *mapped = Mapped { until: now + LINGER, leaving: true };
        }
    }

    /// False once it is of no more use.
    pub(super) fn expire(&mut self, now: Instant) -> bool {
        self.groups.retain(|_, mapped| now < mapped.until);
        self.pinned.is_some() || !self.groups.is_empty()
    }

    /// Whether its packets are for the legs of this group.
    pub(super) fn carries(&self, group: &str) -> bool {
        self.pinned.as_deref() == Some(group) || self.groups.contains_key(group)
    }

    /// Whether Map is being repeated for this group.
    pub(super) fn maps(&self, group: &str) -> bool {
        self.groups.get(group).is_some_and(|mapped| !mapped.leaving)
    }

    /// Returns what a packet carries, and all that it restores.
    pub(super) fn decode(
        &mut self,
        now: Instant,
        (port, packet): (u16, &[u8]),
        coding: &Coding,
        loss: &mut Loss,
    ) -> Vec<Vec<u8>> {
        let window = coding.window();
        self.decoder.take_if(|(its_window, _)| *its_window < window);
        let (_, decoder) = self.decoder.get_or_insert_with(|| (window, Decoder::new(window)));
        if port != self.ports.media && port != self.ports.floor {
            // A damaged one restores nothing.
            let _ = decoder.repair(now, packet);
            return decoder.restored().map(|(_, packet)| packet).collect();
        }
        // Both flows may share a port. RTCP is whole words, so there a trailer shows in the length.
        let is_rtcp = packet.len() > PayloadId::LEN && (192..=223).contains(&packet[1]);
        let source = PayloadId::of_source(packet)
            .filter(|(adu, id)| coding.expects(now, *id) && (!is_rtcp || adu.len() % 4 == 0));
        let Some((adu, id)) = source else {
            match *packet {
                // The next burst may begin at any number.
                _ if is_rtcp => {
                    self.furthest = self.furthest.filter(|_| coding.announced.is_some())
                }
                [_, _, high, low, _, _, _, _, a, b, c, d, ..] => {
                    let (series, number) =
                        (u32::from_be_bytes([a, b, c, d]), u16::from_be_bytes([high, low]));
                    loss.count(&mut self.furthest, Place { series, number });
                }
                _ => {}
            }
            return vec![packet.to_vec()];
        };
        // Unlike those of RTP, these numbers have no gaps from the talker's own uplink.
        let number = (id.block * u32::from(id.k) + u32::from(id.symbol)) as u16;
        loss.count(&mut self.furthest, Place { series: id.k.into(), number });
        let _ = decoder.source(now, is_rtcp.into(), packet);
        decoder.restored().map(|(_, packet)| packet).chain([adu.to_vec()]).collect()
    }
}
