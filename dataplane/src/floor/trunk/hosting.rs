//! Towards the systems that follow this floor.

use super::super::input::Ask;
use super::super::{Floor, Notice, Outlet, Participant, Says, Service};
use super::{described, guest, indicator, is_behind, reference, write};
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::Ssrc;
use crate::wire::floor::{self, Field, Indicator, Kind, Message, TrackInfo};
use crate::wire::trunk::{Frame, Load};

/// Twice what may wait or talk at once.
const MOST_GUESTS: usize = 512;
/// A state must fit into a receive buffer, and each talker takes this much besides its names.
const STATE_SIZE: usize = 2000;
const TALKER_SIZE: usize = 68;

impl Floor {
    pub(super) fn hear_partner(
        &mut self,
        now: Time,
        arrived: Time,
        trunk: LegId,
        message: &Message<'_>,
        out: &mut impl Outlet,
    ) -> Option<()> {
        let Some(leg) = reference(message).map(|reference| guest(trunk, reference)) else {
            self.trunks.as_mut()?.news = true;
            return Some(());
        };
        if message.kind == Kind::Release {
            self.release(arrived, leg, None, out);
            return Some(());
        }
        let (who, guests) = (self.vouched_for(trunk, message)?, self.trunks.as_ref()?.guests.len());
        match self.seats.get(&leg) {
            Some(seat) if seat.last_burst.is_some() => return None,
            Some(_) => self.seat(now, leg, who, true, out),
            None if guests < MOST_GUESTS => self.seat_guest(leg, who, true),
            None => return None,
        }
        if message.kind != Kind::Request {
            return self.handle_message(now, arrived, leg, message, out).then_some(());
        }
        self.trunks.as_mut()?.news |= self.talker_is(leg);
        let ask = Ask { ssrc: message.ssrc, priority: None, track: None, location: None };
        self.ask(now, arrived, leg, ask, out);
        Some(())
    }

    /// A partner has no rights beyond its leg's, and names only users of its own domain.
    fn vouched_for(&self, trunk: LegId, message: &Message<'_>) -> Option<Participant> {
        let partner = &self.seats.get(&trunk)?.who;
        let domain = partner.identity.strip_prefix("sip:");
        let is_its_own = |id: &&str| id.split_once('@').is_some_and(|it| Some(it.1) == domain);
        let identity = message.user_id().filter(is_its_own);
        let who = described(identity.map_or(partner.identity.clone(), Into::into), message);
        Some(Participant {
            priority: who.priority.min(partner.priority),
            urgency: who.urgency.min(partner.urgency),
            receive_only: partner.receive_only,
            alias: who.alias.clone().filter(|alias| is_its_own(&&**alias)),
            ..who
        })
    }

    /// A guest learns of Granted, Taken and Idle from the state.
    pub(in crate::floor) fn reply_to_guest(
        &self,
        (trunk, leg): (LegId, LegId),
        notice: Notice<'_>,
        out: &mut impl Outlet,
    ) {
        use Says::{CancelResult, Cancelled, Deny, Position, Revoke};
        if matches!(
            notice.says,
            Deny(_) | Revoke(_) | Position { .. } | Cancelled | CancelResult(_)
        ) {
            let (mut track, mut body) = (Vec::new(), Vec::new());
            let track = TrackInfo::build(&mut track, true, "unknown", [leg.0 as u32]);
            Notice { track, service: Service::Ptt, ..notice }.encode(&mut body, Ssrc(0), true);
            self.send(trunk, Load::Floor, 0, &body, out);
        }
    }

    /// Tells each partner of all talkers: its own by Granted, and the others by Taken.
    pub(super) fn tell_partners(&mut self, now: Time, out: &mut impl Outlet) {
        let Some(trunks) = self.trunks.as_mut().filter(|_| !self.policy.full_duplex) else {
            return;
        };
        // From the clock, so that it carries on when a trunk's leg moves to another call.
        let (micros, next) = ((now.0 / 1000) as u32, trunks.said.wrapping_add(1));
        trunks.said = if next.wrapping_sub(micros) < 1 << 16 { next } else { micros };
        let (number, mut body) = (trunks.said, Vec::new());
        let room = STATE_SIZE / self.talkers.len().max(1) - TALKER_SIZE;
        for &trunk in self.trunks.iter().flat_map(|it| &it.partners) {
            body.clear();
            for talker in &self.talkers {
                let claim = &talker.claim;
                let dual = talker.overriding.then_some(Indicator::DUAL_FLOOR);
                let bits = indicator(claim.rank.urgency, dual);
                if is_behind(claim.leg, trunk) {
                    write(
                        &mut body,
                        (Kind::Granted, claim.ssrc),
                        (claim.leg.0 as u32, true),
                        &[bits],
                    );
                } else {
                    let (identity, [a, b, c]) = self.describe(claim, room);
                    let fields = [Some(Field::GrantedParty(identity)), bits, a, b, c];
                    write(&mut body, (Kind::Taken, claim.ssrc), (claim.reference, true), &fields);
                }
            }
            if body.is_empty() {
                floor::encode(&mut body, Kind::Idle, false, Ssrc(0), []);
            }
            out.relay(
                trunk,
                Frame { load: Load::State, urgency: self.urgency(), number, body: &body },
            );
        }
    }
}
