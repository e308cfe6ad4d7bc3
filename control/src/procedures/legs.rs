//! Legs: joining a call, moving to other addresses, and leaving.

use std::sync::Arc;

use mcx_dataplane::{Flow, LegId, Urgency, WorkerId};

use super::transport::require_video_if;
use crate::audit::Action;
use crate::event::{Cause, Event};
use crate::facts::Record;
use crate::ids::{GroupId, SessionId, UserId};
use crate::model::{
    Formats, Invitation, Join, Leg, LegChange, LegTransport, LegView, NegotiatedMedia, Page,
    Paging, Permission, Service, Target,
};
use crate::refusal::{Result, refusal, require};
use crate::routes::RouteDeriver;
use crate::sdp::{OFFER_VERSION, Offer};
use crate::transaction::Transaction;

/// The most legs of one user. A dispatcher's console may monitor hundreds of groups.
const MAX_LEGS_PER_USER: usize = 1024;

impl Transaction<'_> {
    /// Adds a leg to a group's call. Joining also affiliates the user, under the usual checks.
    pub(crate) fn join_group(&mut self, group: &GroupId, join: &Join) -> Result<LegView> {
        let user = self.resolve_user(join.user.as_ref(), "user")?;
        let offer = join.sdp.as_deref().map(Offer::read).transpose()?;
        let service = if offer.is_some_and(|offer| offer.is_for_video()) {
            Service::Video
        } else {
            join.service
        };
        if join.discreet {
            let offers = self.facts.configuration(group)?.services.contains(service);
            require!(offers, ServiceDisabled, "{group} does not offer {service}");
            return self.add_leg(user, Target::Group(group.clone(), service), join);
        }
        self.partners.skip_consent = join.urgency > Urgency::Normal;
        if self.try_affiliate(group, &user, service, Cause::Joined)? {
            self.require(Permission::Affiliate)?;
        }
        self.declare_condition(group, join.urgency, &user)?;
        self.add_leg(user, Target::Group(group.clone(), service), join)
    }

    /// Adds a leg to a group's call or to a private call, for a user who may be in it.
    pub(crate) fn add_leg(&mut self, user: UserId, target: Target, join: &Join) -> Result<LegView> {
        self.add_invited_leg(user, target, join, None)
    }

    /// Adds a leg as [`Self::add_leg`] does. With an `invitation`, the leg gets the ID and the
    /// ports that were offered, and the `sdp` of `join` is the answer to that offer.
    pub(super) fn add_invited_leg(
        &mut self,
        user: UserId,
        target: Target,
        join: &Join,
        invitation: Option<&Invitation>,
    ) -> Result<LegView> {
        if join.discreet {
            self.audit_as(Action::ListenDiscreetly);
            self.require_user_permission(&user, Permission::DiscreetListening)?;
            require!(join.urgency == Urgency::Normal, Invalid, "a `discreet` leg makes no call");
        }
        let offer = join.sdp.as_deref().map(Offer::read).transpose()?;
        let is_described = [join.media, join.floor, join.audio, join.rtcp] != [None; 4]
            || join.format.is_some()
            || join.audio_format.is_some()
            || join.ssrc.is_some();
        require!(
            offer.is_none() || !is_described,
            Invalid,
            "`sdp` gives the addresses and formats"
        );
        require!(
            offer.is_some() || join.public_address.is_none(),
            Invalid,
            "`public_address` goes with `sdp`"
        );
        require_video_if(join.rtcp.is_some(), target.service())?;
        let formats = Formats { main: join.format.clone(), audio: join.audio_format.clone() };
        let key = join.key.clone();
        let negotiated = NegotiatedMedia {
            formats,
            key,
            continuous: join.continuous,
            release_13: join.release_13,
            ..NegotiatedMedia::default()
        };
        let id = invitation.map_or_else(|| LegId(self.next_serial()), |invitation| invitation.leg);
        let mut leg = Leg {
            user: user.clone(),
            target: target.clone(),
            // With an offer this is a placeholder, which `accept_offer` replaces below.
            transport: if offer.is_some() {
                LegTransport::Session(SessionId(0))
            } else {
                self.transport_from_join(join)?
            },
            home: WorkerId(0),
            queueing: join.queueing,
            requested_priority: join.priority,
            fec: None,
            negotiated: (negotiated != NegotiatedMedia::default()).then(|| negotiated.into()),
            discreet: join.discreet,
            nat: None,
            dialog: None,
        };
        let agreed = offer
            .as_ref()
            .map(|offer| self.accept_offer((id, &mut leg), offer, join.latch, join.public_address));
        let agreed = agreed.transpose()?;
        if let Some(negotiated) = leg.negotiated.as_mut().filter(|_| invitation.is_some()) {
            // Clients answer `mc_priority` with a default of their own, or with the first digit of
            // what they were offered, so it sets no limit.
            negotiated.max_priority = None;
            negotiated.answers = OFFER_VERSION;
        }
        // A client that joins again, as after a lost reply or a restart, replaces its leg.
        let sources = leg.transport.sources();
        let same = |other: &Leg| {
            other.transport == leg.transport
                || other.transport.declared_sources().iter().any(|source| sources.contains(source))
                || other.transport.sources().iter().any(|source| sources.contains(source))
        };
        let replaced = self.facts.legs_where(&user, |leg| leg.target == target && same(leg));
        for old in &replaced {
            if let Some(old) = self.facts.legs.get(old) {
                leg.inherit_ports(old);
            }
            self.end_leg(*old, Cause::Replaced);
        }
        let has_room = self.facts.index.user_legs.count(&user) < MAX_LEGS_PER_USER;
        require!(has_room, Conflict, "{user} may have at most {MAX_LEGS_PER_USER} legs");

        leg.fec = self.leg_fec(leg.transport, join.fec, join.repair)?;
        let plan = RouteDeriver::new(self.config, self.facts).leg(&leg);
        let plan = plan.ok_or_else(|| refusal!(UnknownUser, "there is no user {}", leg.user))?;
        let may_join_while_draining =
            !replaced.is_empty() || plan.priority.urgency > Urgency::Normal;
        require!(
            may_join_while_draining || !self.facts.draining.has(&()),
            Unavailable,
            "the router is draining"
        );
        let preempted = self.admit_leg(&plan)?;
        leg.home = match invitation {
            Some(invitation) => invitation.home,
            None => self.home_for_leg(&leg, self.routes.home_for(&plan.call)),
        };
        // An urgent leg is let in on the chance that the other leg latches first.
        if offer.is_some() && plan.priority.urgency == Urgency::Normal {
            self.check_distinguishable(&leg)?;
        }
        if let Some(key) = &join.key {
            self.register_key(key)?;
        }
        let mut view = self.write_leg(id, leg)?;
        // A rejoin is not an implicit floor request (TS 24.380 6.3.5.2.2), except that an urgent
        // one must still get through.
        let may_request = replaced.is_empty() || plan.participant.urgency > Urgency::Normal;
        if let Some(agreed) = agreed.as_ref().filter(|_| invitation.is_none()) {
            self.add_answer(&mut view, agreed, may_request)?;
        }
        let group = view.group.clone();
        let private_call = view.private_call;
        self.notify_operators(Event::LegJoined { leg: id, user, group, private_call });
        self.finish_preemption(preempted)?;
        self.created = true;
        Ok(view)
    }

    /// Stores a leg, after checking its media and that no other leg has its addresses.
    fn write_leg(&mut self, id: LegId, mut leg: Leg) -> Result<LegView> {
        self.check_leg_media(id, &leg)?;
        self.claim_addresses(id, &mut leg)?;
        let view = self.leg_view(id, &leg);
        self.set(Record::Leg(id, Some(Arc::new(leg))));
        Ok(view)
    }

    pub(crate) fn change_leg(&mut self, id: &LegId, change: &LegChange) -> Result<LegView> {
        let mut leg = Leg::clone(&*self.own_leg(*id)?);
        let udp = leg.transport.udp();
        let udp = udp.ok_or_else(|| {
            refusal!(Conflict, "leg {id} rides on a connection, and has no addresses")
        })?;
        if let Some(urgency) = change.urgency {
            let group = leg.target.group().filter(|_| urgency > Urgency::Normal);
            let group = group.ok_or_else(|| {
                refusal!(
                    Invalid,
                    "`urgency` upgrades a group call; cancel its condition to end that"
                )
            })?;
            self.declare_condition(group, urgency, &leg.user)?;
        }
        let offer = change.sdp.as_deref().map(Offer::read).transpose()?;
        let is_described = [change.media, change.floor, change.audio, change.rtcp] != [None; 4];
        require!(
            offer.is_none() || !is_described,
            Invalid,
            "`sdp` gives the addresses and formats"
        );
        require!(
            offer.is_some() || change.public_address.is_none(),
            Invalid,
            "`public_address` goes with `sdp`"
        );
        require_video_if(change.rtcp.is_some(), leg.target.service())?;
        let agreed = offer.as_ref().map(|offer| {
            self.accept_offer((*id, &mut leg), offer, change.latch, change.public_address)
        });
        let agreed = agreed.transpose()?;
        if agreed.is_none() {
            leg.transport = self.apply_addresses(udp, change)?;
        }
        if let Some(key) = &change.key {
            if let Some(key) = key {
                self.register_key(key)?;
            }
            leg.negotiated.get_or_insert_default().key = key.clone();
            leg.negotiated.take_if(|negotiated| **negotiated == NegotiatedMedia::default());
        }
        let fec = change.fec.unwrap_or(leg.fec.map(|(fec, _)| fec));
        let repair = change.repair.or(fec.and(leg.fec).map(|(_, repair)| repair));
        leg.fec = self.leg_fec(leg.transport, fec, repair)?;
        let mut view = self.write_leg(*id, leg)?;
        // A later offer asks for the floor only if it upgrades the call (TS 24.380 14.2.5).
        if let Some(agreed) = &agreed {
            self.add_answer(&mut view, agreed, change.urgency.is_some())?;
            self.remember_answer(&view);
        }
        Ok(view)
    }

    pub(crate) fn remove_leg(&mut self, id: &LegId) -> Result {
        let leg = self.own_leg(*id)?;
        if let Some(draft) = self.audit.as_mut().filter(|_| leg.discreet) {
            draft.keep_as(Action::StopListeningDiscreetly);
            draft.subjects.push(leg.user.to_string());
        }
        self.end_leg(*id, self.cause_for(&leg.user));
        Ok(())
    }

    pub(crate) fn end_leg(&mut self, id: LegId, cause: Cause) {
        let Some(leg) = self.facts.legs.get(&id).cloned() else { return };
        self.set(Record::Leg(id, None));
        if leg.is_trunk() {
            return;
        }
        let group = leg.target.group().cloned();
        let private_call = leg.target.private_call();
        self.notify_user(
            &leg.user,
            Event::LegEnded { leg: id, user: leg.user.clone(), group, private_call, cause },
        );
        self.follow_leg_end(id, &leg, cause);
        // A party who has no leg left has hung up.
        if let Some(call) =
            private_call.filter(|_| !matches!(cause, Cause::Replaced | Cause::Migrated))
            && !leg.discreet
            && self.facts.legs_where(&leg.user, |other| other.target == leg.target).is_empty()
        {
            match self.facts.private_calls.get(&call).cloned() {
                Some(call) if cause == Cause::Disconnected && self.is_migrating(&leg.user) => {
                    self.restart_setup_timer(&call)
                }
                _ => self.end_private_call(call, cause),
            }
        }
    }

    /// Returns a leg that the actor may manage. Trunk legs are never shown.
    fn own_leg(&self, id: LegId) -> Result<Arc<Leg>> {
        let leg = self
            .facts
            .legs
            .get(&id)
            .filter(|leg| !leg.is_trunk())
            .cloned()
            .ok_or_else(|| refusal!(NotFound, "there is no leg {id}"))?;
        require!(self.acts_for(&leg.user), NotPermitted, "leg {id} is another user's");
        Ok(leg)
    }

    /// The view of a leg. `Routes::complete_view` later fills in the fields that depend on its
    /// route.
    fn leg_view(&self, id: LegId, leg: &Leg) -> LegView {
        let udp = leg.transport.udp();
        let negotiated = leg.negotiated.as_deref();
        let Formats { main: format, audio: audio_format } =
            negotiated.map(|negotiated| negotiated.formats.clone()).unwrap_or_default();
        LegView {
            id,
            user: leg.user.clone(),
            group: leg.target.group().cloned(),
            private_call: leg.target.private_call(),
            service: leg.target.service(),
            merged_into: None,
            media: self.local_address(leg, Flow::Media),
            floor: self.local_address(leg, Flow::Floor),
            audio: self.local_address(leg, Flow::Audio),
            rtcp: self.local_address(leg, Flow::Feedback),
            remote_media: udp.map(|udp| udp.media.address),
            remote_floor: udp.and_then(|udp| udp.floor).map(|floor| floor.address),
            format,
            audio_format,
            keyed: negotiated.is_some_and(|negotiated| negotiated.key.is_some()),
            on_hold: negotiated.is_some_and(|negotiated| negotiated.on_hold.main),
            discreet: leg.discreet,
            sdp: None,
            sdp_if_granted: None,
            urgency: Urgency::Normal,
            priority: 0,
            muted: false,
            on_bearer: false,
        }
    }

    fn view_of(&self, id: LegId) -> Option<LegView> {
        self.facts.legs.get(&id).map(|leg| self.leg_view(id, leg))
    }

    pub(crate) fn get_leg(&mut self, id: &LegId) -> Result<LegView> {
        Ok(self.leg_view(*id, &*self.own_leg(*id)?))
    }

    /// Lists a group's legs. A user is shown only their own, since a leg reveals an address.
    pub(crate) fn list_group_legs(
        &mut self,
        group: &GroupId,
        paging: &Paging,
    ) -> Result<Page<LegView>> {
        self.facts.configuration(group)?;
        self.page(paging, Self::legs_cursor(group), |this, id| {
            this.own_leg(*id).ok().map(|leg| this.leg_view(*id, &leg))
        })
    }

    pub(crate) fn list_user_legs(&mut self, user: &UserId) -> Result<Page<LegView>> {
        self.require_self(user)?;
        let mut ids = self.facts.index.user_legs.list(user);
        ids.sort_by_cached_key(|id| std::cmp::Reverse(self.routes.rank(*id)));
        Ok(ids.into_iter().filter_map(|id| self.view_of(id)).collect())
    }
}
