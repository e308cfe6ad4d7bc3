//! One floor across several MC systems (TS 23.379 7.4.2.3.2, TS 24.380 6.5).
//!
//! A partner system is one leg. Each request from behind it gets a seat of its own, as a *guest*,
//! so that the arbitration knows nothing of trunks. A floor that has a *host* arbitrates nothing:
//! it relays its requests, and takes its talkers from what the host says. A floor may be both, as
//! that of a constituent group is. Without its host it arbitrates again, from where things stand.

mod following;
mod hosting;

use std::sync::Arc;
use std::time::Duration;

use super::input::TAIL;
use super::queue::{Claim, Rank};
use super::{Floor, Outlet, Part, Participant, Role, Seat, Urgency, Verdict};
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::Ssrc;
use crate::wire::floor::{self, Field, Indicator, Kind, Message, TrackInfo};
use crate::wire::trunk::{Frame, Load};

/// Datagrams may be lost, so what is new is said this often at the short interval, and whatever
/// lasts is said again at the long one.
const QUICK_REPEATS: u8 = 3;
const QUICK: Duration = Duration::from_millis(50);
const SLOW: Duration = Duration::from_secs(1);
/// Marks the leg ID of a guest, which also holds its trunk's ID and its reference.
const GUEST: u64 = 1 << 63;

#[derive(Debug, Default)]
pub(super) struct Trunks {
    host: Option<LegId>,
    partners: Vec<LegId>,
    guests: Vec<LegId>,
    /// The requests of which the host has been told.
    relayed: Vec<Relayed>,
    /// Dispatchers who wait for the host's answer, by reference.
    errands: Vec<(u32, LegId)>,
    /// The numbers of the latest state that was sent, and of the latest that was heard.
    said: u32,
    heard: Option<u32>,
    /// The partners must be told how the floor stands.
    pub(super) news: bool,
    /// The urgency that the host gave as the reason for its latest message.
    pub(super) reason: Urgency,
    /// The latest talker's reference, for packets that trail its burst.
    latest: Option<(LegId, u32)>,
    quick_repeats: u8,
    pub(super) repeat_at: Option<Time>,
}

#[derive(Debug)]
struct Relayed {
    reference: u32,
    rank: Rank,
    granted: bool,
}

fn guest(trunk: LegId, reference: u32) -> LegId {
    LegId(GUEST | trunk.0 << 32 | u64::from(reference))
}

fn is_behind(leg: LegId, trunk: LegId) -> bool {
    leg == trunk || leg == guest(trunk, leg.0 as u32)
}

fn reference(message: &Message<'_>) -> Option<u32> {
    message.track_info()?.references().next_back()
}

fn indicator(urgency: Urgency, flag: Option<Indicator>) -> Option<Field<'static>> {
    Some(Field::Indicator(urgency.indicator() | flag.unwrap_or_default()))
}

fn has(message: &Message<'_>, flag: Indicator) -> bool {
    message.indicator().is_some_and(|it| it.contains(flag))
}

fn urgency(message: &Message<'_>) -> Urgency {
    let shown = Urgency::ALL.into_iter().rev().find(|it| has(message, it.indicator()));
    shown.unwrap_or_default()
}

/// Appends a message about the request with this reference.
fn write(
    out: &mut Vec<u8>,
    (kind, ssrc): (Kind, Ssrc),
    (reference, queueing): (u32, bool),
    fields: &[Option<Field<'_>>],
) {
    let mut track = Vec::new();
    let track = TrackInfo::build(&mut track, queueing, "unknown", [reference]);
    let fields = fields.iter().flatten().copied().chain(track.map(Field::TrackInfo));
    floor::encode(out, kind, false, ssrc, fields);
}

impl Trunks {
    fn all(&self) -> impl Iterator<Item = LegId> {
        self.host.iter().chain(&self.partners).copied()
    }

    /// Has the requests that the host has not granted relayed anew.
    pub(super) fn ask_again(&mut self) {
        self.relayed.retain(|it| it.granted);
    }

    fn hurry(&mut self, now: Time) {
        (self.quick_repeats, self.repeat_at) = (QUICK_REPEATS, Some(now + QUICK));
    }
}

impl Floor {
    pub(super) fn host(&self) -> Option<LegId> {
        self.trunks.as_ref()?.host
    }

    pub(crate) fn is_trunk(&self, leg: LegId) -> bool {
        self.trunks.as_ref().is_some_and(|trunks| trunks.all().any(|it| it == leg))
    }

    /// The trunk that a guest is behind.
    pub(super) fn trunk_of(&self, leg: LegId) -> Option<LegId> {
        self.trunks.as_ref()?.all().find(|trunk| *trunk != leg && is_behind(leg, *trunk))
    }

    pub(super) fn next_reference(&mut self) -> u32 {
        self.references = self.references.wrapping_add(1);
        self.references
    }

    fn send(&self, trunk: LegId, load: Load, number: u32, body: &[u8], out: &mut impl Outlet) {
        out.relay(trunk, Frame { load, urgency: self.urgency(), number, body });
    }

    /// Takes note of a seat that is new to this floor, if it is a trunk's.
    pub(super) fn connect(&mut self, now: Time, leg: LegId, role: Role, out: &mut impl Outlet) {
        if role.is_trunk() {
            let trunks = self.trunks.get_or_insert_default();
            trunks.hurry(now);
            if role == Role::Partner {
                trunks.partners.push(leg);
                trunks.news = true;
            } else {
                // The one before may leave only after this one has come.
                self.host().into_iter().for_each(|former| self.disconnect(former));
                self.trunks.get_or_insert_default().host = Some(leg);
                self.ask_for_state(leg, out);
            }
        }
    }

    /// Those behind a trunk go with it, which frees the floor if one of them held it.
    pub(super) fn disconnect(&mut self, leg: LegId) {
        let Some(trunks) = self.trunks.as_mut().filter(|it| it.all().any(|it| it == leg)) else {
            return;
        };
        trunks.partners.retain(|it| *it != leg);
        if trunks.host.take_if(|it| *it == leg).is_some() {
            (trunks.heard, trunks.relayed, trunks.reason) = Default::default();
        }
        for guest in Vec::from_iter(trunks.guests.extract_if(.., |it| is_behind(*it, leg))) {
            self.unseat(guest);
        }
    }

    fn seat_guest(&mut self, leg: LegId, who: Participant, signalled: bool) {
        if self.seats.insert(leg, Seat::new(who, signalled)).is_none() {
            self.trunks.get_or_insert_default().guests.push(leg);
        }
    }

    /// The last step of settling. A guest who has finished stays for a moment, for its last packets
    /// and so that a late copy of its request is known for one.
    pub(super) fn settle_trunks(&mut self, now: Time, out: &mut impl Outlet) {
        let Some(mut trunks) = self.trunks.take() else { return };
        trunks.guests.retain(|&leg| {
            let ended = self.seats.get(&leg).and_then(|seat| seat.last_burst).map(|it| it.1);
            let stays = self.talker_is(leg)
                || self.queue.claims().any(|claim| claim.leg == leg)
                || ended.is_some_and(|at| now < at + SLOW);
            stays || self.seats.remove(&leg).is_none()
        });
        let has_news = std::mem::take(&mut trunks.news);
        if has_news {
            trunks.hurry(now);
        }
        self.trunks = Some(trunks).filter(|it| it.all().next().is_some());
        if has_news {
            self.tell_partners(now, out);
        }
    }

    pub(super) fn expire_trunks(&mut self, now: Time, out: &mut impl Outlet) {
        let is_busy = !self.talkers.is_empty() || self.queue.head().is_some();
        let Some(trunks) = &mut self.trunks else { return };
        if trunks.repeat_at.take_if(|at| *at <= now).is_some() {
            trunks.quick_repeats = trunks.quick_repeats.saturating_sub(1);
            trunks.repeat_at = match trunks.quick_repeats {
                0 => (is_busy || !trunks.guests.is_empty()).then_some(now + SLOW),
                _ => Some(now + QUICK),
            };
            trunks.ask_again();
            self.tell_partners(now, out);
        }
    }

    /// Handles a frame that is not media. False if it means nothing here.
    pub(crate) fn handle_frame(
        &mut self,
        now: Time,
        arrived: Time,
        trunk: LegId,
        frame: &Frame<'_>,
        out: &mut impl Outlet,
    ) -> bool {
        let from_host = self.host() == Some(trunk);
        let message = floor::messages(frame.body).next().and_then(Result::ok);
        let handled = match (frame.load, message) {
            _ if self.policy.full_duplex => None,
            (Load::State, Some(_)) if from_host => self.adopt_state(now, trunk, frame, out),
            (Load::Floor, Some(message)) if from_host => self.hear_host(now, &message, out),
            (Load::Floor, Some(message)) => self.hear_partner(now, arrived, trunk, &message, out),
            (Load::KeyFrame, _) => {
                let talker = self.talkers.iter_mut().find(|it| it.claim.reference == frame.number);
                talker.map(|talker| talker.key_frames.want())
            }
            _ => None,
        };
        self.settle(now, out);
        handled.is_some()
    }

    /// Judges a packet from behind a trunk, and says whose it is.
    pub(crate) fn handle_trunk_media(
        &mut self,
        (now, arrived): (Time, Time),
        (trunk, reference): (LegId, u32),
        ssrc: Option<Ssrc>,
        out: &mut impl Outlet,
    ) -> (LegId, Verdict) {
        let leg = if self.policy.full_duplex { trunk } else { guest(trunk, reference) };
        let from_host = self.host() == Some(trunk);
        if leg == trunk || self.talker_is(leg) {
            let verdict = self.handle_media(now, arrived, leg, ssrc, out);
            self.talker_mut(leg).into_iter().filter(|_| from_host).for_each(|it| it.stop_at = None);
            return (leg, verdict);
        }
        let verdict = match self.seats.get(&leg).and_then(|seat| seat.last_burst) {
            // Its own system found it in time, and the end of the burst has overtaken it since.
            Some((since, ended)) if arrived < ended + TAIL && self.talkers.is_empty() => {
                Verdict::Forward(since, Part::Following)
            }
            Some(_) => Verdict::Late,
            None => Verdict::Refused,
        };
        if from_host && verdict == Verdict::Refused {
            self.ask_for_state(trunk, out);
        }
        (leg, verdict)
    }

    /// Sends a talker's packet once over each trunk but the one that it came by.
    pub(crate) fn relay_media(
        &mut self,
        leg: LegId,
        load: Load,
        body: &[u8],
        out: &mut impl Outlet,
    ) {
        let (reference, urgency) = (self.talker(leg).map(|it| it.claim.reference), self.urgency());
        let Some(trunks) = &mut self.trunks else { return };
        trunks.latest = reference.map(|it| (leg, it)).or(trunks.latest);
        let number = trunks.latest.filter(|it| it.0 == leg).map_or(0, |it| it.1);
        for trunk in trunks.all().filter(|trunk| !is_behind(leg, *trunk)) {
            out.relay(trunk, Frame { load, urgency, number, body });
        }
    }

    pub(super) fn ask_for_key_frame(&self, leg: LegId, stream: Ssrc, out: &mut impl Outlet) {
        match self.trunk_of(leg) {
            Some(trunk) => self.send(trunk, Load::KeyFrame, leg.0 as u32, &[], out),
            None => out.ask_for_key_frame(leg, stream),
        }
    }

    /// The fields that say who is behind a claim, as far as they fit into `room` octets.
    fn describe(&self, claim: &Claim, room: usize) -> (&str, [Option<Field<'_>>; 3]) {
        let Some(talking) = self.talking(claim) else { return ("", [None; 3]) };
        let identity = talking.stream.identity;
        let alias = talking.alias.filter(|alias| identity.len() + alias.len() + 8 <= room);
        let fields = [
            Some(Field::Priority(claim.rank.priority)),
            alias.map(Field::FunctionalAlias),
            talking.location.map(Field::Location),
        ];
        (&identity[..identity.floor_char_boundary(room)], fields)
    }
}

/// Who a Request or a Taken says is behind it.
fn described(identity: Arc<str>, message: &Message<'_>) -> Participant {
    Participant {
        priority: message.priority().unwrap_or(0),
        queueing: message.track_info().is_some_and(|it| it.queueing()),
        multi_talker: has(message, Indicator::MULTI_TALKER),
        urgency: urgency(message),
        alias: message.functional_alias().map(Arc::from),
        location: message.location(),
        ..Participant::new(identity)
    }
}
