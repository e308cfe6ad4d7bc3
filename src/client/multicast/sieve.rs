//! Lets each packet of a leg through once, by whichever path it comes first.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use mcx_dataplane::wire::Ssrc;
use mcx_dataplane::wire::floor::{Kind, Message};

/// Longer than the longest FEC block, at whose end a second copy may be restored.
const MEMORY: Duration = Duration::from_secs(6);
const MOST_REMEMBERED: usize = 4096;
/// How far a bearer may be behind unicast.
const LAG: Duration = Duration::from_secs(1);
/// A Taken or Idle that is further behind than this belongs to another call.
const FURTHEST_BEHIND: u16 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Mark {
    /// Sequence number, timestamp and SSRC.
    Rtp([u8; 10]),
    /// The sequence number, and for Taken the talker.
    Floor(u16, Option<Ssrc>),
}

#[derive(Debug, Default)]
pub(super) struct Sieve {
    seen: HashSet<Mark>,
    order: VecDeque<(Instant, Mark)>,
    /// The number of the latest Taken or Idle.
    latest: Option<(Instant, u16)>,
    /// When the leg was granted the floor, until the bearer has caught up with that.
    granted: Option<Instant>,
}

impl Sieve {
    fn is_new(&mut self, now: Instant, mark: Mark) -> bool {
        while let Some(&(at, oldest)) = self.order.front()
            && (now >= at + MEMORY || self.order.len() >= MOST_REMEMBERED)
        {
            self.order.pop_front();
            self.seen.remove(&oldest);
        }
        let is_new = self.seen.insert(mark);
        self.order.extend(is_new.then_some((now, mark)));
        is_new
    }

    pub(super) fn passes_media(&mut self, now: Instant, rtp: &[u8]) -> bool {
        let header = rtp.get(2..).and_then(<[u8]>::first_chunk);
        header.is_some_and(|header| self.is_new(now, Mark::Rtp(*header)))
    }

    /// A lower number passes here: it is how a leg learns that it is in another call now.
    pub(super) fn passes_unicast(&mut self, now: Instant, message: &Message<'_>) -> bool {
        match (message.kind, message.sequence()) {
            (Kind::Taken | Kind::Idle, Some(number)) => {
                if !self.is_new(now, Mark::Floor(number, message.audio_ssrc())) {
                    return message.ack_required;
                }
                self.latest = Some((now, number));
            }
            (Kind::Granted, _) => self.granted = Some(now),
            (Kind::Revoke, _) => self.released(),
            _ => {}
        }
        true
    }

    /// Only Taken and Idle are sent on a bearer (TS 24.380 10.2), so nothing else is believed.
    pub(super) fn passes_multicast(
        &mut self,
        now: Instant,
        message: &Message<'_>,
        own: Ssrc,
    ) -> bool {
        let (Kind::Taken | Kind::Idle, Some(number)) = (message.kind, message.sequence()) else {
            return false;
        };
        let overtaken = self.latest.is_some_and(|(at, latest)| {
            now < at + MEMORY && latest.wrapping_sub(number) < FURTHEST_BEHIND
        });
        if overtaken || !self.is_new(now, Mark::Floor(number, message.audio_ssrc())) {
            return false;
        }
        self.latest = Some((now, number));
        if message.audio_ssrc() == Some(own) {
            self.granted = None;
            return false;
        }
        // Granted has no number. What it overtook would seem to take the floor away again.
        self.granted.is_none_or(|at| now >= at + LAG)
    }

    pub(super) fn released(&mut self) {
        self.granted = None;
    }
}
