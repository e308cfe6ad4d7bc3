//! A call's unicast listeners, and the packets that are being sent to them slice by slice.
//!
//! A *variant* of a packet, in another format or with FEC, is made once for each [`Branch`] that
//! needs it. The legs that get a continuous stream share their variant too, and each leg's numbers
//! are written into it only as that leg's copy is sent.

use std::collections::VecDeque;

use super::branch::{Branch, Listener};
use super::fec_sender::MEDIA_FLOW;
use super::payload::PayloadSummary;
use super::recipients::RecipientList;
use super::shards::{SendCompletion, Shards};
use super::splicer::{Origin, Splicers, StreamSplicer, send_spliced};
use super::{Context, Output};
use crate::destination::{MAX_SEGMENTS, SLICE_SIZE};
use crate::floor::TalkerRole;
use crate::format::Format;
use crate::ids::LegId;
use crate::packet::{Packet, Pool};
use crate::stats::{DropReason, Latency};
use crate::time::{Time, earliest};
use crate::urgency::Urgency;
use crate::wire::numbering::Placement;

/// The shortest packet that is batched into a segmented send. Shorter ones are speech, which comes
/// one packet at a time and so gains nothing.
const MIN_SEGMENT_LEN: usize = 512;

/// The facts about a packet that decide who gets it, and in which form.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct PacketMeta {
    pub(super) talker: LegId,
    /// The time at which the talker asked for the floor, which identifies the burst.
    pub(super) burst: Time,
    pub(super) role: TalkerRole,
    /// Whether the packet is the audio that goes with video.
    pub(super) audio: bool,
    pub(super) format: Option<Format>,
    pub(super) payload: PayloadSummary,
}

impl PacketMeta {
    /// Returns 0 for the main stream (speech, video or data), and 1 for the audio that goes with
    /// video.
    pub(super) fn track(&self) -> usize {
        self.audio.into()
    }
}

/// A media packet that the floor has accepted.
#[derive(Debug)]
pub(crate) struct Media {
    pub(super) packet: Packet,
    pub(super) meta: PacketMeta,
    /// The packet's place in its talker's stream, if it is RTP.
    pub(super) placement: Option<Placement>,
    pub(super) urgency: Urgency,
    /// When the packet reached the kernel.
    pub(super) arrived: Time,
    /// When the packet entered the call's backlog.
    pub(super) queued: Time,
    pub(super) completion: SendCompletion,
}

impl Media {
    /// Drops the packet as stale. If shards hold copies, only the last to finish counts the drop.
    pub(super) fn discard(self, cx: &mut Context<'_, impl Output>) {
        if self.completion.finish(false).is_some() {
            cx.shared.stats.count_drops(DropReason::Stale, 1);
        }
    }
}

/// The recipients of a send job.
#[derive(Clone, Copy)]
enum Target {
    /// Every branch that takes the packet unchanged. The time is the packet's arrival, from which
    /// the forwarding delay is measured when this job ends.
    Original(PacketMeta, Time),
    /// The listeners of the branch with this ID.
    Variant(u64),
    /// The listeners of the branch with this ID, each within its own continuous stream.
    Spliced(u64, Origin),
    /// The same listeners, who cannot be sent the packet. Their streams must only leave no gap.
    Withheld(u64, Origin),
    /// The repair addresses of the branch with this ID. A block's last repair packet carries the
    /// time at which the block was opened.
    Repair(u64, Option<Time>),
}

/// One packet that is to be sent to one target.
struct SendJob {
    packet: Packet,
    to: Target,
    /// The talker, who is not sent its own voice.
    except: Option<LegId>,
    completion: SendCompletion,
}

impl SendJob {
    /// Returns the recipients of this job within a branch, if the job is for that branch.
    fn recipients<'a>(&self, branch: &'a mut Branch) -> Option<&'a mut RecipientList> {
        match self.to {
            Target::Original(meta, _) => {
                branch.takes_original(&self.packet, &meta).then_some(&mut branch.recipients)
            }
            Target::Variant(id) | Target::Spliced(id, _) | Target::Withheld(id, _) => {
                (branch.id == id).then_some(&mut branch.recipients)
            }
            Target::Repair(id, _) => branch
                .fec
                .as_mut()
                .filter(|_| branch.id == id)
                .map(|fec| &mut fec.repair_recipients),
        }
    }
}

/// Sends a call's media to its unicast listeners.
#[derive(Default)]
pub(super) struct Outbox {
    /// Whether the call's policy lets more than one leg talk at a time.
    pub(super) has_several_talkers: bool,
    pub(super) is_video: bool,
    branches: Vec<Branch>,
    last_branch_id: u64,
    /// The number of listeners on the main track. It is asked for after every input and slice.
    listeners: usize,
    /// When the next FEC block must be closed, or `None` if no block is open.
    block_deadline: Option<Time>,
    /// The state of each leg's continuous stream.
    pub(super) splicers: Splicers,
    pub(super) shards: Shards,
    jobs: VecDeque<SendJob>,
    /// How many of the first jobs are being sent together. It is 0 between batches.
    batch_len: usize,
    /// The ID of the branch that the current batch has reached.
    current_branch: u64,
    /// The talker of the latest media packet.
    talker: Option<LegId>,
    /// The urgency of the latest media packet.
    urgency: Urgency,
    /// When the latest media packet entered the call's backlog.
    queued: Time,
}

/// Returns a function that queues packets for a branch. It takes a flow ID with a media packet, and
/// `None` with a repair packet.
fn job_queuer(
    jobs: &mut VecDeque<SendJob>,
    pool: &Pool,
    branch: u64,
    except: Option<LegId>,
) -> impl FnMut(Option<u8>, &[u8]) {
    move |flow, bytes| {
        let to =
            if flow.is_some() { Target::Variant(branch) } else { Target::Repair(branch, None) };
        if let Some(packet) = pool.copy_with_overhead(bytes) {
            jobs.push_back(SendJob { packet, to, except, completion: SendCompletion::default() });
        }
    }
}

/// Marks the last repair packet of a block that has just ended, so that the block's delay is
/// recorded once that packet has been sent.
fn mark_last_repair(jobs: &mut VecDeque<SendJob>, opened: Option<Time>) {
    if let Some(SendJob { to: Target::Repair(_, last @ None), .. }) = jobs.back_mut() {
        *last = opened;
    }
}

impl Outbox {
    /// Sets the media that a leg gets, or with `None` stops it. A large call may assign the leg to
    /// a shard.
    pub(super) fn set_listener(&mut self, leg: LegId, listener: Option<Listener>) {
        let shareable = listener.as_ref().filter(|listener| listener.is_stateless());
        let is_own = self.branches.iter().any(|branch| branch.recipients.has(leg));
        let is_shared =
            self.shards.set_listener(leg, shareable, (!is_own).then(|| self.listeners()));
        self.set_local_listener(
            leg,
            listener.filter(|listener| !is_shared || !listener.is_stateless()),
        );
    }

    /// Sets the media that this worker itself sends to a leg. A shard uses this directly, since it
    /// never passes a listener on.
    pub(super) fn set_local_listener(&mut self, leg: LegId, listener: Option<Listener>) {
        let placements = listener
            .as_ref()
            .map(|listener| listener.placements(leg, self.has_several_talkers))
            .unwrap_or_default();
        for (key, _) in placements.iter().flatten() {
            if !self.branches.iter().any(|branch| branch.key == *key) {
                self.last_branch_id += 1;
                self.branches.reserve_exact(1);
                self.branches.push(Branch::new(self.last_branch_id, key.clone()));
            }
        }
        let repair = listener.and_then(|listener| listener.fec).map(|(_, repair)| repair);
        self.branches.retain_mut(|branch| {
            let to =
                placements.iter().flatten().find(|(key, _)| *key == branch.key).map(|(_, to)| *to);
            branch.recipients.set(leg, to);
            if let Some(fec) = &mut branch.fec {
                fec.repair_recipients.set(leg, to.and(repair));
            }
            !branch.recipients.is_empty()
        });
        let main = self.branches.iter().filter(|branch| branch.key.is_main());
        self.listeners = main.map(|branch| branch.recipients.len()).sum();
        self.update_block_deadline();
    }

    /// Returns the number of listeners that this worker sends to.
    pub(super) fn listeners(&self) -> usize {
        self.listeners
    }

    /// Whether `next` can go out in one segmented send with the packets that are already queued.
    pub(super) fn can_batch_with(&self, next: &Media) -> bool {
        let Some((first, last)) = self.jobs.front().zip(self.jobs.back()) else { return false };
        let payload_type = |packet: &Packet| packet.get(1).map(|octet| octet & 0x7f);
        matches!(first.to, Target::Original(meta, _) if meta == next.meta)
            && matches!(last.to, Target::Original(..))
            && last.packet.len() >= MIN_SEGMENT_LEN.max(next.packet.len())
            && last.packet.len() == first.packet.len()
            && (next.meta.format.is_none()
                || payload_type(&first.packet) == payload_type(&next.packet))
            && self.jobs.len() < MAX_SEGMENTS
    }

    /// Returns the urgency of the packets that are being sent, or `None` if there are none.
    pub(super) fn urgency(&self) -> Option<Urgency> {
        (!self.jobs.is_empty()).then_some(self.urgency)
    }

    /// Queues a packet and its variants for sending.
    pub(super) fn start(&mut self, media: Media, cx: &mut Context<'_, impl Output>) {
        let Media { packet, meta, placement, urgency, arrived, queued, completion } = media;
        // A talker is sent no FEC block that holds its own voice, so a block that listeners share
        // must close when the talker changes.
        let except = Some(meta.talker);
        if except != self.talker {
            self.close_where(cx, |branch, _| branch.key.owner.is_none());
        }
        self.talker = except;
        self.urgency = urgency;
        self.queued = queued;
        let origin = placement.map(|placement| Origin { meta, placement, arrived });
        for at in 0..self.branches.len() {
            if !self.branches[at].takes_original(&packet, &meta) {
                self.queue_variant(at, &packet, &meta, origin.as_ref(), cx);
            }
        }
        self.update_block_deadline();
        // Most calls never have more than one job, so the first allocation is for exactly one.
        if self.jobs.capacity() == 0 {
            self.jobs.reserve_exact(1);
        }
        self.jobs.push_back(SendJob {
            packet,
            to: Target::Original(meta, arrived),
            except,
            completion,
        });
    }

    /// Converts and protects a packet as the branch at index `at` needs, and queues the result.
    fn queue_variant(
        &mut self,
        at: usize,
        packet: &[u8],
        meta: &PacketMeta,
        origin: Option<&Origin>,
        cx: &mut Context<'_, impl Output>,
    ) {
        let Branch { id, key, converter, fec, .. } = &mut self.branches[at];
        if !key.selects(meta) {
            return;
        }
        let is_clear = meta.format.is_none_or(|format| !format.protected);
        let splicing = origin.zip(key.continuous).filter(|_| is_clear);
        let except = key.owner.is_none().then_some(meta.talker);
        let job = |packet, to| SendJob { packet, to, except, completion: Default::default() };
        let queue = |variant: &mut Vec<u8>| {
            if let Some((origin, clock_rate)) = splicing {
                let Some(leg) = key.owner else {
                    let copy = cx.shared.pool.copy_with_overhead(variant);
                    let to = Target::Spliced(*id, *origin);
                    return self.jobs.extend(copy.map(|copy| job(copy, to)));
                };
                // FEC covers the header, so the leg's numbers cannot wait until the copy is sent.
                let fresh = || StreamSplicer::new(cx.shared.ssrc, leg, clock_rate, !self.is_video);
                if self.splicers.entry(leg).or_insert_with(fresh).splice(variant, origin).is_none()
                {
                    return;
                }
            }
            let mut send = job_queuer(&mut self.jobs, &cx.shared.pool, *id, except);
            let Some(fec) = fec else { return send(Some(MEDIA_FLOW), variant) };
            let ended = fec.sender.push(cx.now, MEDIA_FLOW, variant, send);
            mark_last_repair(&mut self.jobs, ended);
        };
        let format = key.format.as_ref();
        if let Err(why) = converter.convert(packet, meta, format, &mut cx.shared.scratch, queue) {
            cx.shared.stats.count_drops(why, 1);
            let Some((origin, _)) = splicing else { return };
            match key.owner {
                Some(leg) => {
                    self.splicers.entry(leg).and_modify(|splicer| splicer.skip(origin));
                }
                None => {
                    self.jobs.push_back(job(cx.shared.pool.take(), Target::Withheld(*id, *origin)))
                }
            }
        }
    }

    /// Sends about one slice, and returns its cost in copies.
    pub(super) fn send_slice(&mut self, cx: &mut Context<'_, impl Output>) -> usize {
        cx.label_media(self.urgency, self.queued);
        let mut copies = 0;
        while copies < SLICE_SIZE && !self.jobs.is_empty() {
            copies += self.send_batch(SLICE_SIZE - copies, cx).max(1);
            if self.batch_len > 0 {
                break;
            }
        }
        copies
    }

    /// Sends at most `limit` copies of the first jobs, and returns their cost.
    fn send_batch(&mut self, limit: usize, cx: &mut Context<'_, impl Output>) -> usize {
        let Some(job) = self.jobs.front() else { return 0 };
        if self.batch_len == 0 {
            let originals =
                self.jobs.iter().take_while(|job| matches!(job.to, Target::Original(..)));
            self.batch_len = originals.count().max(1);
            self.current_branch = 0;
        }
        // A segmented send costs the kernel more than one packet but far less than its packets
        // would one by one, so it counts as the square root of their number.
        let weight = self.batch_len.isqrt();
        let mut copies = 0;
        let (first, last) = match job.to {
            Target::Original(..) => (self.current_branch, u64::MAX),
            Target::Variant(id)
            | Target::Spliced(id, _)
            | Target::Withheld(id, _)
            | Target::Repair(id, _) => (id, id),
        };
        let reached = self.branches.partition_point(|branch| branch.id < first);
        for branch in self.branches[reached..].iter_mut().take_while(|branch| branch.id <= last) {
            let id = branch.id;
            let clock_rate = branch.key.continuous;
            let Some(recipients) = job.recipients(branch) else { continue };
            if std::mem::replace(&mut self.current_branch, id) != id {
                recipients.begin();
            }
            let room = limit.saturating_sub(copies) / weight;
            if let Some(clock_rate) = clock_rate
                && let Target::Spliced(_, origin) = &job.to
            {
                let listeners = recipients.next_with_legs(room);
                copies += listeners.0.len();
                let router = cx.shared.ssrc;
                let fresh = |leg| StreamSplicer::new(router, leg, clock_rate, !self.is_video);
                send_spliced(&job.packet, origin, listeners, &mut self.splicers, fresh, cx);
            } else if let Target::Withheld(_, origin) = &job.to {
                let legs = recipients.next_legs(room);
                copies += legs.len();
                for leg in legs {
                    self.splicers.entry(*leg).and_modify(|splicer| splicer.skip(origin));
                }
            } else {
                let to = recipients.next(room, job.except);
                copies += (to[0].len() + to[1].len()) * weight;
                if self.batch_len == 1 {
                    cx.send(&job.packet, to);
                } else {
                    let mut packets = [&[][..]; MAX_SEGMENTS];
                    for (slot, job) in packets.iter_mut().zip(&self.jobs) {
                        *slot = &job.packet;
                    }
                    cx.out.send_segmented(&packets[..self.batch_len], to, &mut cx.shared.stats);
                }
            }
            if recipients.unserved() > 0 {
                return copies;
            }
        }
        self.complete_batch(cx);
        copies
    }

    /// Removes the jobs that have reached all their recipients, and records their delays.
    fn complete_batch(&mut self, cx: &mut Context<'_, impl Output>) {
        for job in self.jobs.drain(..std::mem::take(&mut self.batch_len)) {
            if job.completion.is_shared() {
                // Another worker may be the one that records the delay.
                cx.shared.flush(cx.out);
            }
            match (job.to, job.completion.finish(true)) {
                (Target::Original(_, arrived), Some(true)) => {
                    cx.record_when_sent(Latency::Forward, self.urgency, arrived);
                    cx.shared.stats.forwarded += 1;
                }
                (Target::Repair(_, Some(opened)), _) => {
                    cx.record_when_sent(Latency::FecRepair, self.urgency, opened);
                }
                (_, Some(false)) => cx.shared.stats.count_drops(DropReason::Stale, 1),
                _ => {}
            }
        }
    }

    /// Returns when the next FEC block must be closed.
    pub(super) fn deadline(&self) -> Option<Time> {
        self.block_deadline
    }

    fn update_block_deadline(&mut self) {
        let protected = self.branches.iter().filter_map(|branch| branch.fec.as_ref());
        self.block_deadline = earliest(protected.map(|fec| fec.sender.deadline()));
    }

    pub(super) fn expire(&mut self, cx: &mut Context<'_, impl Output>) {
        self.close_where(cx, |branch, now| {
            branch.fec.as_ref().and_then(|fec| fec.sender.deadline()).is_some_and(|at| at <= now)
        });
    }

    /// Closes all open FEC blocks. At the end of a burst they need not wait for more packets.
    pub(super) fn close_blocks(&mut self, cx: &mut Context<'_, impl Output>) {
        self.close_where(cx, |_, _| true);
    }

    fn close_where(
        &mut self,
        cx: &mut Context<'_, impl Output>,
        is_due: impl Fn(&Branch, Time) -> bool,
    ) {
        if self.block_deadline.is_none() {
            return;
        }
        for Branch { id, key, fec, .. } in
            self.branches.iter_mut().filter(|branch| is_due(branch, cx.now))
        {
            let except = self.talker.filter(|_| key.owner.is_none());
            let Some(fec) = fec else { continue };
            let ended = fec.sender.close(job_queuer(&mut self.jobs, &cx.shared.pool, *id, except));
            mark_last_repair(&mut self.jobs, ended);
        }
        self.update_block_deadline();
    }

    /// Drops the packets that are being sent, because the call ends.
    pub(super) fn discard_jobs(&mut self, cx: &mut Context<'_, impl Output>) {
        self.batch_len = 0;
        for job in self.jobs.drain(..) {
            if matches!(job.to, Target::Original(..)) && job.completion.finish(false).is_some() {
                cx.shared.stats.count_drops(DropReason::Stale, 1);
            }
        }
    }
}
