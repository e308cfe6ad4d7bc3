//! A call's unicast listeners, and the packets that are on their way to them, slice by slice.
//!
//! Legs that asked for the same FEC share one encoder, so its cost does not grow with them.

use std::collections::VecDeque;

use super::protector::{MEDIA_FLOW, Protector};
use super::roster::Roster;
use super::shares::{Joint, Shares};
use super::{BURST, Context, Destination, Output, SLICE};
use crate::bearer::Protection;
use crate::floor::Urgency;
use crate::ids::LegId;
use crate::packet::{Packet, Pool};
use crate::stats::{DropReason, Latency};
use crate::time::{Time, earliest};

/// Shorter packets are speech, which comes one at a time and gains nothing from a burst.
const SHORTEST_IN_BURST: usize = 512;

/// A talker's packet.
#[derive(Debug)]
pub(crate) struct Media {
    pub(super) packet: Packet,
    pub(super) talker: LegId,
    pub(super) urgency: Urgency,
    pub(super) arrived: Time,
    pub(super) queued: Time,
    pub(super) joint: Joint,
}

impl Media {
    pub(super) fn discard(self, cx: &mut Context<'_, impl Output>) {
        if self.joint.finish(false).is_some() {
            cx.shared.stats.count_drops(DropReason::Stale, 1);
        }
    }
}

/// Names an encoder. In a duplex call each leg has its own, since both talk at once.
type Stream = (Protection, Option<LegId>);

/// Who gets a packet.
#[derive(Clone, Copy)]
enum List {
    /// With the time when the packet arrived, since this pass ends its forwarding.
    Plain(Time),
    Source(Stream),
    Repair(Stream),
}

/// One packet for one list.
struct Pass {
    packet: Packet,
    to: List,
    talker: Option<LegId>,
    joint: Joint,
}

struct Protected {
    stream: Stream,
    protector: Protector,
    source: Roster,
    repair: Roster,
}

#[derive(Default)]
pub(super) struct Outbox {
    pub(super) duplex: bool,
    plain: Roster,
    pub(super) shares: Shares,
    protected: Vec<Protected>,
    passes: VecDeque<Pass>,
    /// How many of the first passes make up a burst, and how many are on their way.
    burst: usize,
    begun: usize,
    /// Of the latest media.
    talker: Option<LegId>,
    urgency: Urgency,
}

/// Queues what an encoder puts out.
fn queue(
    passes: &mut VecDeque<Pass>,
    pool: &Pool,
    of: Stream,
    talker: Option<LegId>,
) -> impl FnMut(Option<u8>, &[u8]) {
    move |flow, bytes| {
        let to = if flow.is_some() { List::Source(of) } else { List::Repair(of) };
        let talker = talker.filter(|_| of.1.is_none());
        passes.extend(pool.copy_with_overhead(bytes).map(|packet| Pass {
            packet,
            to,
            talker,
            joint: Joint::default(),
        }));
    }
}

impl Outbox {
    /// Says where a leg's media goes, if anywhere, and with which FEC and repair address.
    pub(super) fn enrol(
        &mut self,
        leg: LegId,
        media: Option<Destination>,
        fec: Option<(Protection, Destination)>,
    ) {
        let (plain, own) = (media.filter(|_| fec.is_none()), self.plain.len());
        if !self.shares.enrol(leg, plain, (!self.plain.has(leg)).then_some(own)) {
            self.plain.set(leg, plain);
        }
        let fec = fec.filter(|_| media.is_some());
        let fec = fec.map(|(wanted, repair)| ((wanted, self.duplex.then_some(leg)), repair));
        if let Some((stream, _)) = fec
            && !self.protected.iter().any(|it| it.stream == stream)
        {
            let (protector, (source, repair)) = (Protector::new(stream.0), Default::default());
            self.protected.push(Protected { stream, protector, source, repair });
        }
        self.protected.retain_mut(|it| {
            let repair = fec.filter(|(stream, _)| *stream == it.stream).map(|it| it.1);
            it.source.set(leg, repair.and(media));
            it.repair.set(leg, repair);
            !it.source.is_empty()
        });
    }

    /// For a helper, which never passes a listener on.
    pub(super) fn enrol_share(&mut self, leg: LegId, media: Option<Destination>) {
        self.plain.set(leg, media);
    }

    /// How many listeners this worker sends to without FEC.
    pub(super) fn listeners(&self) -> usize {
        self.plain.len()
    }

    /// Whether `next` can go out in one burst with the packets that are about to.
    pub(super) fn bursts_with(&self, next: &Media) -> bool {
        let full =
            |pass: &Pass| Some(pass.packet.len()) == self.passes.front().map(|it| it.packet.len());
        self.passes.back().is_some_and(|last| {
            let fits = last.packet.len() >= SHORTEST_IN_BURST.max(next.packet.len());
            fits && full(last) && last.talker == Some(next.talker)
        }) && self.passes.len() < BURST
            && self.protected.is_empty()
    }

    /// The urgency of what is going out, if anything is.
    pub(super) fn urgency(&self) -> Option<Urgency> {
        (!self.passes.is_empty()).then_some(self.urgency)
    }

    pub(super) fn start(&mut self, media: Media, cx: &mut Context<'_, impl Output>) {
        // A talker gets none of the blocks that hold its own voice, so a block has only one talker.
        let talker = Some(media.talker);
        if talker != self.talker && !self.duplex {
            self.close_blocks(cx);
        }
        for it in self.protected.iter_mut().filter(|it| it.stream.1 != talker) {
            let send = queue(&mut self.passes, &cx.shared.pool, it.stream, talker);
            it.protector.push(cx.now, MEDIA_FLOW, &media.packet, send);
        }
        self.burst += usize::from(self.protected.is_empty());
        (self.talker, self.urgency) = (talker, media.urgency);
        self.passes.push_back(Pass {
            packet: media.packet,
            to: List::Plain(media.arrived),
            talker,
            joint: media.joint,
        });
    }

    /// Sends one slice, and returns its size.
    pub(super) fn send_slice(&mut self, cx: &mut Context<'_, impl Output>) -> usize {
        let Some(pass) = self.passes.front() else { return 0 };
        let mut protected = self.protected.iter_mut();
        let roster = match pass.to {
            List::Plain(_) => Some(&mut self.plain),
            List::Source(of) => protected.find(|it| it.stream == of).map(|it| &mut it.source),
            List::Repair(of) => protected.find(|it| it.stream == of).map(|it| &mut it.repair),
        };
        let mut copies = 0;
        if let Some(roster) = roster {
            if self.begun == 0 {
                roster.begin();
                self.begun = self.burst.max(1);
            }
            // A burst costs the kernel far less than its packets would one by one, but not nothing.
            let to = roster.next(SLICE / self.begun.isqrt(), pass.talker);
            copies = (to[0].len() + to[1].len()) * self.begun.isqrt();
            if self.begun == 1 {
                cx.send(&pass.packet, to);
            } else {
                let mut packets = [&[][..]; BURST];
                packets.iter_mut().zip(&self.passes).for_each(|(slot, pass)| *slot = &pass.packet);
                cx.out.send_burst(&packets[..self.begun], to, &mut cx.shared.stats);
            }
            if roster.unserved() > 0 {
                return copies;
            }
        }
        for pass in self.passes.drain(..self.begun.max(1)) {
            match (pass.to, pass.joint.finish(true)) {
                (List::Plain(arrived), Some(true)) => {
                    let delay = cx.out.now().since(arrived);
                    cx.shared.stats.record(Latency::Forward, self.urgency, delay);
                    cx.shared.stats.forwarded += 1;
                }
                (_, Some(false)) => cx.shared.stats.count_drops(DropReason::Stale, 1),
                _ => {}
            }
        }
        (self.begun, self.burst) = (0, 0);
        copies
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        earliest(self.protected.iter().map(|it| it.protector.deadline()))
    }

    pub(super) fn expire(&mut self, cx: &mut Context<'_, impl Output>) {
        for Protected { stream, protector, .. } in &mut self.protected {
            protector
                .expire(cx.now, queue(&mut self.passes, &cx.shared.pool, *stream, self.talker));
        }
    }

    /// The burst is over, so its last blocks need not wait.
    pub(super) fn close_blocks(&mut self, cx: &mut Context<'_, impl Output>) {
        for Protected { stream, protector, .. } in &mut self.protected {
            protector.close(queue(&mut self.passes, &cx.shared.pool, *stream, self.talker));
        }
    }

    /// Ends the open blocks and all passes, so that a leg can change lists and miss nothing.
    pub(super) fn finish(&mut self, cx: &mut Context<'_, impl Output>) {
        self.close_blocks(cx);
        while !self.passes.is_empty() {
            self.send_slice(cx);
        }
    }
}
