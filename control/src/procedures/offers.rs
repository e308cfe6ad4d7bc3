//! What an SDP offer is negotiated against, the version of its answer, and the router's own offers.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use foldhash::HashMap;
use mcx_dataplane::{Flow, LegId, Policy, Urgency, WorkerId};

use super::transport::ssrc_for;
use crate::facts::Record;
use crate::ids::{SessionId, UserId};
use crate::model::{
    Format, Formats, Leg, LegTransport, NegotiatedMedia, PerStream, Target, stable_hash,
};
use crate::routes::{RouteDeriver, agreed_streams};
use crate::sdp::{AgreedStream, CallContext, CallLimits, Offer, Offerer, SpeechOffer};
use crate::transaction::Transaction;

/// What the router's offers for one call have in common.
pub(crate) struct CallOffer {
    speech: Option<SpeechOffer>,
    pub(crate) policy: Policy,
    /// The worker whose ports are offered.
    pub(crate) home: WorkerId,
    /// The router's media address for each client address so far. Finding one may take system
    /// calls.
    media: HashMap<IpAddr, Option<SocketAddr>>,
    floor_port: Option<u16>,
}

/// The leg that an invitation would make. Its transport is a placeholder.
fn invited_leg(user: &UserId, target: &Target) -> Leg {
    Leg::new(user.clone(), target.clone(), LegTransport::Session(SessionId(0)))
}

impl Transaction<'_> {
    /// Prepares the offers for the legs that would join `target`, of which `user` is the first.
    pub(crate) fn call_offer(&self, user: &UserId, target: &Target) -> CallOffer {
        let leg = invited_leg(user, target);
        let mut deriver = RouteDeriver::new(self.config, self.facts);
        let call = deriver.leg(&leg).map_or(target.clone(), |plan| plan.call);
        // Serial numbers start at 1, so this ID stands for no leg that exists.
        let context = self.call_context((LegId(0), &leg), &Offer::default(), None);
        CallOffer {
            speech: SpeechOffer::new(&context),
            policy: deriver.policy(&call),
            home: self.routes.home_for(&call),
            media: HashMap::default(),
            floor_port: None,
        }
    }

    /// Writes the offer of the leg `id` to a client at `peer`. There is none if the router has no
    /// address of that IP version.
    pub(crate) fn write_offer(
        &self,
        call: &mut CallOffer,
        id: LegId,
        user: &UserId,
        target: &Target,
        peer: SocketAddr,
    ) -> Option<String> {
        let plan = RouteDeriver::new(self.config, self.facts).leg(&invited_leg(user, target))?;
        let address = |flow| self.network.local_address(call.home, flow, peer);
        let media = (*call.media.entry(peer.ip()).or_insert_with(|| address(Flow::Media)))?;
        call.floor_port = call.floor_port.or_else(|| Some(address(Flow::Floor)?.port()));
        let offerer = Offerer {
            session_id: id.0,
            media,
            floor_port: call.floor_port?,
            policy: &call.policy,
            participant: &plan.participant,
            ssrc: ssrc_for(id, &NegotiatedMedia::default()),
        };
        offerer.write(call.speech.as_ref()?).ok()
    }

    /// Collects what the group and the other legs of the call ask of a leg's offer.
    pub(super) fn call_context(
        &self,
        (id, leg): (LegId, &Leg),
        offer: &Offer<'_>,
        public_address: Option<IpAddr>,
    ) -> CallContext {
        let service = leg.target.service();
        let mut context = CallContext {
            service,
            formats: self.call_formats(id, leg),
            main_limits: CallLimits::default(),
            audio_limits: CallLimits::default(),
            may_talk: true,
            public_address,
        };
        // The new offer replaces whatever the last one said about talking.
        let unnegotiated = Leg { negotiated: None, ..leg.clone() };
        let Some(plan) = RouteDeriver::new(self.config, self.facts).leg(&unnegotiated) else {
            return context;
        };
        context.may_talk = !plan.participant.receive_only;
        let rules = plan.call.group().and_then(|group| self.facts.configuration(group).ok());
        let fixed: Formats = rules.map(|rules| rules.formats(service)).unwrap_or_default();
        let limits = |fixed: Option<Format>| CallLimits {
            group: fixed.map(|format| format.parameter_list()).unwrap_or_default(),
            is_urgent: plan.priority.urgency > Urgency::Normal,
            ..CallLimits::default()
        };
        context.main_limits = limits(fixed.main);
        context.audio_limits = limits(fixed.audio);

        // A client that joins again is not held to the leg that it replaces.
        let mut own = self.facts.legs_where(&leg.user, |other| {
            let port = other.transport.udp().map(|udp| udp.media.address.port());
            other.target == leg.target && port.is_some_and(|port| offer.has_port(port))
        });
        own.push(id);
        let call = self.routes.calls.get(&plan.call);
        let others = call.map(|call| call.format_index.representatives(&own)).unwrap_or_default();
        for other in others.iter().chain(&own) {
            let Some((stored, live)) = self.facts.legs.get(other).zip(self.routes.legs.get(other))
            else {
                continue;
            };
            let PerStream { main, audio } = agreed_streams(stored, &live.plan);
            for (limits, stream) in
                [(&mut context.main_limits, main), (&mut context.audio_limits, audio)]
            {
                let stream = stream.map(|(format, ways)| AgreedStream::new(format, ways));
                if own.contains(other) {
                    limits.previous = stream.or(limits.previous.take());
                } else {
                    limits.others.extend(stream);
                }
            }
        }
        self.count_items(others.len());
        context
    }

    /// Stores that a leg is given an answer, and returns the version for it. An unchanged answer
    /// keeps its version, and any other has the next (RFC 3264 section 8). `answer` is the text
    /// with any fixed version, or `None` if it is to count as changed.
    pub(super) fn answer_version(&mut self, id: LegId, answer: Option<&str>) -> u32 {
        let Some(mut leg) = self.facts.legs.get(&id).map(|leg| Leg::clone(leg)) else { return 1 };
        let negotiated = leg.negotiated.get_or_insert_default();
        let hash = answer.map(stable_hash);
        if hash.is_some() && hash == negotiated.answer_hash {
            return negotiated.answers;
        }
        negotiated.answers = negotiated.answers.saturating_add(1);
        negotiated.answer_hash = hash;
        let version = negotiated.answers;
        self.set(Record::Leg(id, Some(Arc::new(leg))));
        version
    }
}
