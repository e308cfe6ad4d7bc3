//! Legs: joining a call, moving to other addresses, and leaving.

use std::net::SocketAddr;
use std::sync::Arc;

use mcx_dataplane::{Flow, LegId, Peer, Urgency, WorkerId};

use crate::event::{Cause, Event};
use crate::facts::Record;
use crate::ids::{GroupId, UserId};
use crate::model::{
    Fec, FecBy, Join, Leg, LegChange, LegView, Link, Page, Paging, Permission, Repair, Service,
    Target,
};
use crate::refusal::{Result, refusal, require};
use crate::routes::Deriver;
use crate::transaction::Transaction;

/// The most legs of one user. A dispatcher's console may monitor hundreds of groups.
const MOST_LEGS: usize = 1024;

impl Transaction<'_> {
    /// Joining affiliates, under the same checks.
    pub(crate) fn join_group(&mut self, group: &GroupId, join: &Join) -> Result<LegView> {
        let user = self.subject(join.user.as_ref(), "user")?;
        if self.enter(group, &user, join.service, Cause::Joined)? {
            self.require(Permission::Affiliate)?;
        }
        self.declare(group, join.urgency, &user)?;
        self.add_leg(user, Target::Group(group.clone(), join.service), join)
    }

    pub(crate) fn add_leg(&mut self, user: UserId, target: Target, join: &Join) -> Result<LegView> {
        let link = match (join.media, self.session) {
            (Some(media), _) => Link::Udp {
                media: self.peer(media, join.latch)?,
                floor: join.floor.map(|floor| self.peer(floor, join.latch)).transpose()?,
                ssrc: join.ssrc,
            },
            (None, Some(session)) if join.floor.is_none() => Link::Session(session),
            (None, _) => return Err(refusal!(Invalid, "`media` is missing")),
        };
        // A client that joins again, as after a lost reply or a restart, replaces its leg.
        let origins = link.origins();
        let same = |leg: &Leg| {
            leg.link == link || leg.link.origins().iter().any(|it| origins.contains(it))
        };
        let replaced = self.facts.legs_where(&user, |leg| leg.target == target && same(leg));
        replaced.into_iter().for_each(|leg| self.end_leg(leg, Cause::Replaced));
        let room = self.facts.index.user_legs.count(&user) < MOST_LEGS;
        require!(room, Conflict, "{user} may have at most {MOST_LEGS} legs");

        let fec = self.leg_fec(link, join.fec, join.repair)?;
        let (id, requested) = (LegId(self.next_serial()), join.priority);
        let mut leg =
            Leg { user, target, link, home: WorkerId(0), queueing: join.queueing, requested, fec };
        let plan = Deriver::new(self.config, self.facts).leg(&leg);
        let plan = plan.ok_or_else(|| refusal!(UnknownUser, "there is no user {}", leg.user))?;
        self.find_room(&plan)?;
        leg.home = self.routes.home_for(&plan.call);
        let view = self.write_leg(id, leg)?;
        let LegView { user, group, private_call, .. } = view.clone();
        self.tell(Vec::new(), Event::LegJoined { leg: id, user, group, private_call });
        self.created = true;
        Ok(view)
    }

    fn leg_fec(
        &self,
        link: Link,
        fec: Option<Fec>,
        repair: Option<SocketAddr>,
    ) -> Result<Option<(Fec, SocketAddr)>> {
        require!(fec.is_some() == repair.is_some(), Invalid, "`fec` and `repair` go together");
        let Some((fec, repair)) = fec.zip(repair) else { return Ok(None) };
        fec.check()?;
        let plain = !fec.floor && fec.by == FecBy::Router && fec.repair != Repair::Auto;
        require!(plain, Invalid, "`floor`, `by` and `\"auto\"` are for the FEC of bearers");
        // Blocks are filled up when they close, so this bounds what one packet can cost.
        let small = matches!(fec.repair, Repair::Count(count) if count + fec.source <= 64);
        require!(small, Invalid, "a leg's FEC blocks have at most 64 packets");
        let repair = self.check_address(repair)?;
        let apart =
            matches!(link, Link::Udp { .. }) && link.origins().iter().all(|it| it.0 != repair);
        require!(apart, Invalid, "FEC needs a UDP leg, and a `repair` address of its own");
        Ok(Some((fec, repair)))
    }

    fn peer(&self, address: SocketAddr, latch: bool) -> Result<Peer> {
        self.check_address(address).map(|address| Peer::new(address, latch))
    }

    /// An address that packets may be sent to, in its plainest form.
    pub(crate) fn check_address(&self, mut address: SocketAddr) -> Result<SocketAddr> {
        if address.ip().to_canonical().is_ipv4() {
            address = SocketAddr::new(address.ip().to_canonical(), address.port());
        }
        let ip = address.ip();
        let objection =
            if ip.is_multicast() || ip.is_unspecified() || ip == std::net::Ipv4Addr::BROADCAST {
                Some("it is not the address of one host".into())
            } else if address.port() == 0 {
                Some("its port is 0".into())
            } else {
                self.network.objection(address)
            };
        objection.map_or(Ok(address), |why| {
            Err(refusal!(BadAddress, "nothing can be sent to {address}: {why}"))
        })
    }

    fn write_leg(&mut self, id: LegId, leg: Leg) -> Result<LegView> {
        for origin in leg.link.origins() {
            let taken = self.facts.index.origins.of(&origin).any(|other| *other != id);
            require!(
                !taken,
                AddressInUse,
                "another leg has {}; give each an `ssrc` to share it",
                origin.0
            );
        }
        let view = self.leg_view(id, &leg);
        self.set(Record::Leg(id, Some(Arc::new(leg))));
        Ok(view)
    }

    pub(crate) fn change_leg(&mut self, id: &LegId, change: &LegChange) -> Result<LegView> {
        let leg = self.own_leg(*id)?;
        let Link::Udp { media, floor, ssrc } = leg.link else {
            return Err(refusal!(Conflict, "leg {id} rides on a connection, and has no addresses"));
        };
        let moved = |to: Option<SocketAddr>, from: Option<Peer>| match (to, from) {
            (Some(to), _) => self.peer(to, change.latch).map(Some),
            (None, from) => Ok(from.map(|it| Peer::new(it.address, it.latching || change.latch))),
        };
        let media = moved(change.media, Some(media))?.unwrap_or(media);
        let link = Link::Udp { media, floor: moved(change.floor, floor)?, ssrc };
        let fec = change.fec.unwrap_or(leg.fec.map(|(fec, _)| fec));
        let fec =
            self.leg_fec(link, fec, change.repair.or(fec.and(leg.fec).map(|(_, repair)| repair)))?;
        self.write_leg(*id, Leg { link, fec, ..Leg::clone(&leg) })
    }

    /// Remembers where a flow has latched, so that a restart does not open it to another port.
    pub(crate) fn latch(&mut self, id: LegId, flow: Flow, address: SocketAddr) {
        let Some(mut leg) = self.facts.legs.get(&id).map(|leg| Leg::clone(leg)) else { return };
        if let Link::Udp { media, floor, .. } = &mut leg.link {
            let both = floor.is_some_and(|floor| floor.address == media.address);
            for (own, peer) in [(Flow::Media, Some(media)), (Flow::Floor, floor.as_mut())] {
                // The leg may have been moved since the worker reported this.
                let current = |peer: &&mut Peer| peer.latching && peer.address.ip() == address.ip();
                if let Some(peer) = peer.filter(current).filter(|_| both || own == flow) {
                    *peer = Peer::new(address, false);
                }
            }
        }
        self.set(Record::Leg(id, Some(Arc::new(leg))));
    }

    pub(crate) fn remove_leg(&mut self, id: &LegId) -> Result {
        let leg = self.own_leg(*id)?;
        self.end_leg(*id, self.cause_for(&leg.user));
        Ok(())
    }

    pub(crate) fn end_leg(&mut self, id: LegId, cause: Cause) {
        let Some(leg) = self.facts.legs.get(&id).cloned() else { return };
        self.set(Record::Leg(id, None));
        let (group, private_call) = (leg.target.group().cloned(), leg.target.private_call());
        self.tell_user(
            &leg.user,
            Event::LegEnded { leg: id, user: leg.user.clone(), group, private_call, cause },
        );
        // A party who has no leg left has hung up.
        if let Some(call) = private_call.filter(|_| cause != Cause::Replaced)
            && self.facts.legs_where(&leg.user, |other| other.target == leg.target).is_empty()
        {
            self.end_private_call(call, cause);
        }
    }

    fn own_leg(&self, id: LegId) -> Result<Arc<Leg>> {
        let leg = self
            .facts
            .legs
            .get(&id)
            .cloned()
            .ok_or_else(|| refusal!(NotFound, "there is no leg {id}"))?;
        require!(self.speaks_for(&leg.user), NotPermitted, "leg {id} is another user's");
        Ok(leg)
    }

    /// What depends on the routes is filled in when they have been derived.
    fn leg_view(&self, id: LegId, leg: &Leg) -> LegView {
        let (remote_media, remote_floor) = match leg.link {
            Link::Udp { media, floor, .. } => (Some(media.address), floor.map(|it| it.address)),
            Link::Session(_) => (None, None),
        };
        let local = |flow, peer: Option<SocketAddr>| {
            self.network.local_address(self.routes.home_of(leg), flow, peer?)
        };
        let floor_port = if remote_floor == remote_media { Flow::Media } else { Flow::Floor };
        LegView {
            id,
            user: leg.user.clone(),
            group: leg.target.group().cloned(),
            private_call: leg.target.private_call(),
            service: leg.target.service(),
            merged_into: None,
            media: local(Flow::Media, remote_media),
            floor: local(floor_port, remote_floor),
            remote_media,
            remote_floor,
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

    /// A user is shown only their own, since a leg gives an address away.
    pub(crate) fn list_group_legs(
        &mut self,
        group: &GroupId,
        paging: &Paging,
    ) -> Result<Page<LegView>> {
        self.facts.configuration(group)?;
        let (range, limit, mut ids) = (paging.range()?, paging.limit()?, Vec::new());
        for target in Service::ALL.map(|service| Target::Group(group.clone(), service)) {
            let legs = self.facts.index.target_legs.range(&target, range).map(|(id, ())| *id);
            ids.extend(legs.filter(|id| self.own_leg(*id).is_ok()).take(limit + 1));
        }
        ids.sort_unstable();
        paging.page(ids.into_iter().map(|id| (id, self.view_of(id))))
    }

    pub(crate) fn list_user_legs(&mut self, user: &UserId) -> Result<Page<LegView>> {
        self.require_self(user)?;
        let mut ids = self.facts.index.user_legs.list(user);
        ids.sort_by_cached_key(|id| std::cmp::Reverse(self.routes.rank(*id)));
        Ok(ids.into_iter().filter_map(|id| self.view_of(id)).collect())
    }
}
