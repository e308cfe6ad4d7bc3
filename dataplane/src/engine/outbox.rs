//! A call's unicast listeners, and the packets that are on their way to them, slice by slice.
//!
//! A variant of a packet, by format or by FEC, is made once for each [`Branch`].

use std::collections::VecDeque;

use foldhash::HashMap;

use super::branch::{Branch, Listener};
use super::protector::MEDIA_FLOW;
use super::roster::Roster;
use super::shares::{Joint, Shares};
use super::{BURST, Context, Output, SLICE};
use crate::floor::{Part, Urgency};
use crate::format::{Format, Splicer};
use crate::ids::LegId;
use crate::packet::{Packet, Pool};
use crate::stats::{DropReason, Latency};
use crate::time::{Time, earliest};
use crate::wire::Ssrc;

/// Shorter packets are speech, which comes one at a time and gains nothing from a burst.
const SHORTEST_IN_BURST: usize = 512;

/// What decides who gets a packet, and in which form.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct About {
    pub(super) talker: LegId,
    /// Tells the talker's bursts apart.
    pub(super) burst: Time,
    pub(super) part: Part,
    /// It is the audio that goes with video.
    pub(super) audio: bool,
    pub(super) format: Option<Format>,
}

impl About {
    pub(super) fn track(&self) -> usize {
        self.audio.into()
    }
}

/// A talker's packet.
#[derive(Debug)]
pub(crate) struct Media {
    pub(super) packet: Packet,
    pub(super) about: About,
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

/// Who gets a packet.
#[derive(Clone, Copy)]
enum List {
    /// All who take it as it is. With the time of its arrival, since this pass ends its forwarding.
    Original(About, Time),
    Variant(u64),
    /// The last of a block's repair packets has the time at which the block was opened.
    Repair(u64, Option<Time>),
}

/// One packet for one list.
struct Pass {
    packet: Packet,
    to: List,
    except: Option<LegId>,
    joint: Joint,
}

impl Pass {
    fn roster<'a>(&self, branch: &'a mut Branch) -> Option<&'a mut Roster> {
        match self.to {
            List::Original(about, _) => {
                branch.kind.takes_as_it_is(&self.packet, &about).then_some(&mut branch.roster)
            }
            List::Variant(id) => (branch.id == id).then_some(&mut branch.roster),
            List::Repair(id, _) => {
                branch.fec.as_mut().filter(|_| branch.id == id).map(|fec| &mut fec.1)
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Outbox {
    pub(super) many_talk: bool,
    pub(super) is_video: bool,
    branches: Vec<Branch>,
    made: u64,
    pub(super) splicers: HashMap<LegId, Splicer>,
    pub(super) shares: Shares,
    passes: VecDeque<Pass>,
    /// How many of the first passes are on their way as one burst, and the branch they have reached.
    begun: usize,
    serving: u64,
    /// Of the latest media.
    talker: Option<LegId>,
    urgency: Urgency,
}

/// Queues what is made for a branch: with a flow if it is media, and without if it is for repair.
fn queue(
    passes: &mut VecDeque<Pass>,
    pool: &Pool,
    branch: u64,
    except: Option<LegId>,
) -> impl FnMut(Option<u8>, &[u8]) {
    move |flow, bytes| {
        let to = if flow.is_some() { List::Variant(branch) } else { List::Repair(branch, None) };
        let pass = |packet| Pass { packet, to, except, joint: Joint::default() };
        passes.extend(pool.copy_with_overhead(bytes).map(pass));
    }
}

/// Has the delay of a block that has just ended recorded when its last repair packet has left.
fn time_repair(passes: &mut VecDeque<Pass>, opened: Option<Time>) {
    if let Some(Pass { to: List::Repair(_, last @ None), .. }) = passes.back_mut() {
        *last = opened;
    }
}

impl Outbox {
    /// Says what a leg gets, if anything.
    pub(super) fn enrol(&mut self, leg: LegId, listener: Option<Listener>) {
        let shareable = listener.as_ref().filter(|it| it.is_stateless());
        let is_own = self.branches.iter().any(|branch| branch.roster.has(leg));
        let is_shared = self.shares.enrol(leg, shareable, (!is_own).then(|| self.listeners()));
        self.enrol_share(leg, listener.filter(|it| !is_shared || !it.is_stateless()));
    }

    /// The same on this worker, as a helper does, which never passes a listener on.
    pub(super) fn enrol_share(&mut self, leg: LegId, listener: Option<Listener>) {
        let places = listener.as_ref().map(|it| it.places(leg, self.many_talk)).unwrap_or_default();
        for (kind, _) in places.iter().flatten() {
            if !self.branches.iter().any(|branch| branch.kind == *kind) {
                self.made += 1;
                self.branches.reserve_exact(1);
                self.branches.push(Branch::new(self.made, kind.clone()));
            }
        }
        let repair = listener.and_then(|it| it.fec).map(|fec| fec.1);
        self.branches.retain_mut(|branch| {
            let to = places.iter().flatten().find(|it| it.0 == branch.kind).map(|it| it.1);
            branch.roster.set(leg, to);
            branch.fec.iter_mut().for_each(|fec| fec.1.set(leg, to.and(repair)));
            !branch.roster.is_empty()
        });
    }

    /// How many listeners this worker sends to.
    pub(super) fn listeners(&self) -> usize {
        self.branches.iter().filter(|it| it.kind.is_main()).map(|it| it.roster.len()).sum()
    }

    /// Whether `next` can go out in one burst with the packets that are about to.
    pub(super) fn bursts_with(&self, next: &Media) -> bool {
        let Some((first, last)) = self.passes.front().zip(self.passes.back()) else { return false };
        let payload_type = |packet: &Packet| packet.get(1).map(|octet| octet & 0x7f);
        matches!(first.to, List::Original(about, _) if about == next.about)
            && matches!(last.to, List::Original(..))
            && last.packet.len() >= SHORTEST_IN_BURST.max(next.packet.len())
            && last.packet.len() == first.packet.len()
            && (next.about.format.is_none()
                || payload_type(&first.packet) == payload_type(&next.packet))
            && self.passes.len() < BURST
    }

    /// The urgency of what is going out, if anything is.
    pub(super) fn urgency(&self) -> Option<Urgency> {
        (!self.passes.is_empty()).then_some(self.urgency)
    }

    pub(super) fn start(&mut self, media: Media, cx: &mut Context<'_, impl Output>) {
        let Media { packet, about, urgency, arrived, joint, .. } = media;
        // A talker gets none of the blocks that hold its own voice, so a shared one has one talker.
        let except = Some(about.talker);
        if except != self.talker {
            self.close_where(cx, |branch, _| branch.kind.owner.is_none());
        }
        (self.talker, self.urgency) = (except, urgency);
        for at in 0..self.branches.len() {
            if !self.branches[at].kind.takes_as_it_is(&packet, &about) {
                self.queue_variant(at, &packet, about, arrived, cx);
            }
        }
        self.passes.reserve_exact(usize::from(self.passes.capacity() == 0));
        self.passes.push_back(Pass { packet, to: List::Original(about, arrived), except, joint });
    }

    fn queue_variant(
        &mut self,
        at: usize,
        packet: &[u8],
        about: About,
        arrived: Time,
        cx: &mut Context<'_, impl Output>,
    ) {
        let Branch { id, kind, fec, .. } = &mut self.branches[at];
        let Some(conversion) = kind.wants(packet, &about) else { return };
        let variant = &mut cx.shared.scratch;
        if conversion.apply(packet, variant).is_none() {
            return cx.shared.stats.count_drops(DropReason::Unconvertible, 1);
        }
        if let Some((leg, clock_rate)) = kind.owner.zip(kind.continuous)
            && about.format.is_none_or(|format| !format.protected)
        {
            let fresh =
                || Splicer::new(Ssrc(cx.shared.ssrc.0 ^ leg.0 as u32), clock_rate, !self.is_video);
            let leads = matches!(about.part, Part::Leading | Part::Overriding);
            let splicer = self.splicers.entry(leg).or_insert_with(fresh);
            if splicer.splice(variant, about.burst, arrived, leads).is_none() {
                return;
            }
        }
        let except = kind.owner.is_none().then_some(about.talker);
        let mut send = queue(&mut self.passes, &cx.shared.pool, *id, except);
        let Some(fec) = fec else { return send(Some(MEDIA_FLOW), variant) };
        let ended = fec.0.push(cx.now, MEDIA_FLOW, variant, send);
        time_repair(&mut self.passes, ended);
    }

    /// Sends about one slice, and returns its size.
    pub(super) fn send_slice(&mut self, cx: &mut Context<'_, impl Output>) -> usize {
        let Some(pass) = self.passes.front() else { return 0 };
        if self.begun == 0 {
            let originals = self.passes.iter().take_while(|it| matches!(it.to, List::Original(..)));
            (self.begun, self.serving) = (originals.count().max(1), 0);
        }
        // A burst costs the kernel far less than its packets would one by one, but not nothing.
        let (weight, mut copies) = (self.begun.isqrt(), 0);
        let reached = self.branches.partition_point(|branch| branch.id < self.serving);
        for branch in &mut self.branches[reached..] {
            let id = branch.id;
            let Some(roster) = pass.roster(branch) else { continue };
            if std::mem::replace(&mut self.serving, id) != id {
                roster.begin();
            }
            let to = roster.next(SLICE.saturating_sub(copies) / weight, pass.except);
            copies += (to[0].len() + to[1].len()) * weight;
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
        for pass in self.passes.drain(..std::mem::take(&mut self.begun)) {
            match (pass.to, pass.joint.finish(true)) {
                (List::Original(_, arrived), Some(true)) => {
                    let delay = cx.out.now().since(arrived);
                    cx.shared.stats.record(Latency::Forward, self.urgency, delay);
                    cx.shared.stats.forwarded += 1;
                }
                (List::Repair(_, Some(opened)), _) => {
                    let delay = cx.out.now().since(opened);
                    cx.shared.stats.record(Latency::FecRepair, self.urgency, delay);
                }
                (_, Some(false)) => cx.shared.stats.count_drops(DropReason::Stale, 1),
                _ => {}
            }
        }
        copies
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        earliest(self.branches.iter().filter_map(|it| it.fec.as_ref()).map(|fec| fec.0.deadline()))
    }

    pub(super) fn expire(&mut self, cx: &mut Context<'_, impl Output>) {
        self.close_where(cx, |branch, now| {
            branch.fec.as_ref().and_then(|fec| fec.0.deadline()).is_some_and(|at| at <= now)
        });
    }

    /// The burst is over, so its last blocks need not wait.
    pub(super) fn close_blocks(&mut self, cx: &mut Context<'_, impl Output>) {
        self.close_where(cx, |_, _| true);
    }

    fn close_where(
        &mut self,
        cx: &mut Context<'_, impl Output>,
        is_due: impl Fn(&Branch, Time) -> bool,
    ) {
        for Branch { id, kind, fec, .. } in self.branches.iter_mut().filter(|it| is_due(it, cx.now))
        {
            let except = self.talker.filter(|_| kind.owner.is_none());
            let Some(fec) = fec else { continue };
            let ended = fec.0.close(queue(&mut self.passes, &cx.shared.pool, *id, except));
            time_repair(&mut self.passes, ended);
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
