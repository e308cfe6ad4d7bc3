//! Derives the invitations of SIP clients from the facts, after each request.
//!
//! A user is invited to a pre-arranged call if they are affiliated to a group whose legs go into
//! it, have a registered client, have no leg in it, and have neither declined nor left. Late entry,
//! regroups and broadcasts all follow from that. The called party of a private call is invited
//! until they have a leg.
//!
//! `dirty.rs` says whom a changed record may affect, and `group_calls.rs` starts and ends calls.

mod dirty;
mod group_calls;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use foldhash::HashMap;
use mcx_dataplane::{LegId, Urgency};

pub(crate) use self::dirty::DirtyInvitations;
use crate::cursor::Cursor;
use crate::event::Cause;
use crate::facts::{Facts, Record};
use crate::ids::UserId;
use crate::model::{
    AnswerMode, CallState, DialogRole, Invitation, Leg, Registration, Session, Signal, Target,
};
use crate::procedures::CallOffer;
use crate::refusal::Result;
use crate::transaction::Transaction;

/// An invitation that a user should have.
struct Wanted {
    session: Session,
    caller: UserId,
    urgency: Urgency,
    answer: AnswerMode,
}

impl Wanted {
    /// Whether an invitation that is under way will do, so that the client need not get another.
    fn is_met_by(&self, invitation: &Invitation, client: &Registration) -> bool {
        invitation.session == self.session
            && invitation.urgency == self.urgency
            && invitation.registration == client.serial
    }
}

/// The calls that a registered user is to be invited to.
fn wanted_invitations(facts: &Facts, user: &UserId) -> Vec<Wanted> {
    let legs = facts.index.user_legs.of(user).filter_map(|id| facts.legs.get(id));
    let joined = legs.filter_map(|leg| facts.running_call(leg.speech_group()?));
    let mut seen = BTreeSet::from_iter(joined);
    let mut wanted = Vec::new();
    for group in facts.speech_groups(user) {
        if let Some(serial) = facts.running_call(group)
            && !facts.absences.has(&serial, user)
            && let Some(call) = facts.group_calls.get(&serial)
            && seen.insert(serial)
        {
            wanted.push(Wanted {
                session: Session::Group { group: group.clone(), call: serial },
                caller: call.caller.clone(),
                urgency: facts.condition(facts.call_group(group)),
                answer: AnswerMode::Automatic,
            });
        }
    }
    for call in facts.index.private_calls.of(user).filter_map(|id| facts.private_calls.get(id)) {
        if call.callee == *user && !facts.has_leg_in(user, &Target::Private(call.id)) {
            let rings = call.state == CallState::Ringing;
            wanted.push(Wanted {
                session: Session::Private(call.id),
                caller: call.caller.clone(),
                urgency: call.urgency,
                answer: if rings { AnswerMode::Manual } else { AnswerMode::Automatic },
            });
        }
    }
    wanted
}

impl Transaction<'_> {
    /// Brings the group calls and the invitations in line with the changes that have been finished.
    /// The request has its reply by now, so this may pause.
    pub(crate) fn derive_invitations(&mut self) {
        // Ending a call ends legs and invitations, which are changes in their turn.
        while !self.dirty_invitations.is_empty() {
            self.checks_finished = true;
            let mut dirty = std::mem::take(&mut self.dirty_invitations);
            for (group, user) in std::mem::take(&mut dirty.urgent_calls) {
                self.start_urgent_call(&group, &user);
                dirty.groups.push(group);
            }
            for leg in std::mem::take(&mut dirty.new_legs) {
                self.signal_if_first_answer(leg);
                self.pause();
            }
            for call in std::mem::take(&mut dirty.vacated) {
                self.end_call_if_vacant(call);
                self.pause();
            }
            let mut offers = HashMap::default();
            for group in dirty.take_groups(self.facts) {
                let mut users = Cursor::row(|facts| &facts.affiliations.rows, &group);
                while let Some(user) = self.next(&mut users) {
                    dirty.users.remove(&user);
                    self.derive_for_user(&user, &mut offers);
                }
            }
            for user in dirty.users {
                self.derive_for_user(&user, &mut offers);
                self.pause();
            }
            for call in dirty.calls {
                self.end_call_if_unanswered(call);
                self.pause();
            }
            self.effects.signals.extend(dirty.rosters.into_iter().map(Signal::RosterChanged));
            self.finish_changes();
        }
    }

    /// Gives a user exactly the invitations that they should have. `offers` keeps what the offers
    /// for one call have in common.
    fn derive_for_user(&mut self, user: &UserId, offers: &mut HashMap<Target, CallOffer>) {
        self.leave_ended_calls(user);
        let client = self.facts.invitable_client(user).cloned();
        let mut wanted = BTreeMap::new();
        if client.is_some() {
            self.count_items(8 * self.facts.affiliations.columns.count(user));
            let all = wanted_invitations(self.facts, user).into_iter();
            wanted.extend(all.map(|wanted| (wanted.session.target(), wanted)));
        }
        for id in self.facts.index.invitations.list(user) {
            if let Some(invitation) = self.facts.invitations.get(&id)
                && let Some(client) = &client
                && let target = invitation.session.target()
                && wanted.get(&target).is_some_and(|wanted| wanted.is_met_by(invitation, client))
            {
                wanted.remove(&target);
            } else {
                self.set(Record::Invitation(id, None));
            }
        }
        if let Some(client) = client {
            for wanted in wanted.into_values() {
                self.invite(&client, wanted, offers);
            }
        }
    }

    /// Ends a user's legs in pre-arranged calls that are over or no longer reach them, and forgets
    /// that they had declined such calls.
    fn leave_ended_calls(&mut self, user: &UserId) {
        let facts = &*self.facts;
        let is_left_over = |leg: &Leg| {
            leg.dialog.as_ref().is_some_and(|dialog| match &dialog.session {
                Session::Group { group, call } => {
                    dialog.role == DialogRole::Participant && !facts.includes(*call, group)
                }
                Session::Private(_) => false,
            })
        };
        let legs = facts.legs_where(user, is_left_over);
        let mut absences = facts.absences.columns.list(user);
        absences.retain(|call| !facts.speech_groups(user).any(|own| facts.includes(*call, own)));
        for leg in legs {
            self.end_leg(leg, Cause::CallEnded);
        }
        for call in absences {
            self.set(Record::Absence((call, user.clone()), None));
        }
    }

    /// Invites a client, unless the router has no media address of the client's IP version.
    fn invite(
        &mut self,
        client: &Registration,
        wanted: Wanted,
        offers: &mut HashMap<Target, CallOffer>,
    ) {
        let Wanted { session, caller, urgency, answer } = wanted;
        let leg = LegId(self.next_serial());
        let user = client.user.clone();
        let ip = client.address.or(self.config.addresses.first().copied());
        let peer = SocketAddr::new(ip.unwrap_or(Ipv4Addr::LOCALHOST.into()).to_canonical(), 9);
        let target = session.target();
        let offer = offers.entry(target.clone()).or_insert_with(|| self.call_offer(&user, &target));
        let Some(sdp) = self.write_offer(offer, leg, &user, &target, peer) else { return };
        let invitation = Invitation {
            leg,
            user,
            client: client.client.clone(),
            session,
            caller,
            urgency,
            is_broadcast: offer.policy.broadcast,
            answer,
            sdp,
            expires: self.now.after(self.config.answer_timeout),
            home: offer.home,
            registration: client.serial,
        };
        self.set(Record::Invitation(leg, Some(Arc::new(invitation))));
    }

    /// Ends an invitation that was refused or has timed out. The user is not invited to that group
    /// call again, and a private call is over.
    pub(crate) fn decline_invitation(&mut self, id: &LegId, cause: &Cause) -> Result {
        let Some(invitation) = self.facts.invitations.get(id).cloned() else { return Ok(()) };
        self.set(Record::Invitation(*id, None));
        match invitation.session {
            Session::Group { call, .. } => self.mark_absent(call, &invitation.user),
            Session::Private(call) => self.end_private_call(call, *cause),
        }
        Ok(())
    }
}
