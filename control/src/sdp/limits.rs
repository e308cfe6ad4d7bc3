//! Agrees the parameters of an offered format with those of the other legs in the call.
//!
//! The router never negotiates with a leg again of its own accord, so what it has agreed stands. A
//! new leg is therefore answered with no more than all listeners can receive, and must itself be
//! able to receive all that the talkers have been allowed to send.

use crate::model::{
    Allowance, CodecRules, Format, Limit, MODE_CHANGE_PERIOD, Parameters, Service, Strictness,
};

/// Whether a leg talks and listens on one stream.
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) struct Directions {
    pub(crate) sends: bool,
    pub(crate) receives: bool,
}

impl Directions {
    /// A speech leg that receives nothing is on hold, and keeps its place as a listener. A video
    /// leg that receives nothing is a camera.
    pub(crate) fn new(service: Service, sends: bool, receives: bool) -> Self {
        Self { sends, receives: receives || service != Service::Video }
    }
}

/// What a leg has been answered for one stream.
pub(crate) struct AgreedStream {
    format: Format,
    parameters: Parameters,
    directions: Directions,
}

impl AgreedStream {
    pub(crate) fn new(format: &Format, directions: Directions) -> Self {
        Self { format: format.clone(), parameters: format.parameter_list(), directions }
    }
}

/// What an offer for one stream must fit.
#[derive(Default)]
pub(crate) struct CallLimits {
    /// The parameters that the group fixes.
    pub(crate) group: Parameters,
    /// One of the other legs for each set of parameters in the call.
    pub(crate) others: Vec<AgreedStream>,
    /// What the leg itself was answered before, in a later offer or a rejoin.
    pub(crate) previous: Option<AgreedStream>,
    /// Whether the call is urgent, in which case a leg that fits only in part is let in.
    pub(crate) is_urgent: bool,
}

/// One format of an offer.
pub(super) struct Candidate<'a> {
    pub(super) format: &'a Format,
    pub(super) directions: Directions,
    /// Whether the client can keep to a `mode-change-period` of 2 (RFC 4867 section 8.3.1).
    pub(super) can_restrict_mode_changes: bool,
}

impl CallLimits {
    /// Returns the format with the parameters to answer, or why it does not fit the call. With
    /// `make_allowances`, an urgent leg, or one that asks for nothing new, need not fit fully.
    pub(super) fn agree(
        &self,
        offered: &Candidate<'_>,
        make_allowances: bool,
    ) -> Result<Format, String> {
        let format = offered.format;
        let is_comparable = |other: &&AgreedStream| other.format.is(&format.codec);
        let others = Vec::from_iter(self.others.iter().filter(is_comparable));
        let previous = self.previous.as_ref().filter(is_comparable);
        let mut parameters = format.parameter_list();
        self.check_configuration(format, &parameters, &others, previous)?;
        for limit in CodecRules::of(&format.codec).limits() {
            let negotiation = LimitNegotiation::new(limit, &self.group, &others);
            let own = limit.read(&parameters);
            let agreed = if limit.strictness == Strictness::Preference {
                let is_possible = *limit != MODE_CHANGE_PERIOD || offered.can_restrict_mode_changes;
                negotiation.prefer(own).filter(|_| offered.directions.sends && is_possible)
            } else if let Some(own) = own {
                let is_known = previous.is_some_and(|previous| {
                    negotiation.asks_nothing_new(own, offered.directions, previous)
                });
                let is_excused = make_allowances && (self.is_urgent || is_known);
                Some(negotiation.bind(own, offered.directions, is_excused, &parameters)?)
            } else {
                None
            };
            if let Some(agreed) = agreed.filter(|agreed| Some(*agreed) != own) {
                limit.write(&mut parameters, agreed);
            }
        }
        Ok(Format { parameters: parameters.text(), ..format.clone() })
    }

    /// Checks the parameters that must be equal. After a regroup the legs may differ in them, and
    /// it is then enough to match one.
    fn check_configuration(
        &self,
        format: &Format,
        parameters: &Parameters,
        others: &[&AgreedStream],
        previous: Option<&AgreedStream>,
    ) -> Result<(), String> {
        for (name, default) in CodecRules::of(&format.codec).configuration(format.protected) {
            let own = parameters.get(name).unwrap_or(default);
            let in_call = match self.group.get(name) {
                Some(fixed) => vec![fixed],
                None => Vec::from_iter(
                    others.iter().map(|other| other.parameters.get(name).unwrap_or(default)),
                ),
            };
            let before = previous.map(|previous| previous.parameters.get(name).unwrap_or(default));
            if let Some(first) = in_call.first()
                && !in_call.iter().chain(&before).any(|value| value.eq_ignore_ascii_case(own))
            {
                return Err(format!("the call has `{name}={first}`, and it offers `{name}={own}`"));
            }
        }
        Ok(())
    }
}

/// The state of one limit in a call.
struct LimitNegotiation<'a> {
    limit: &'a Limit,
    /// What every listener can receive, if any has said.
    receivable: Option<u32>,
    /// All that the talkers may send, if any has been answered.
    sendable: Option<u32>,
}

impl<'a> LimitNegotiation<'a> {
    fn new(limit: &'a Limit, group: &Parameters, others: &[&AgreedStream]) -> Self {
        let fixed = limit.read(group).filter(|_| limit.is_given(group)).map(|fixed| fixed.send);
        if fixed.is_some() && limit.strictness != Strictness::Preference {
            return Self { limit, receivable: fixed, sendable: fixed };
        }
        let legs = Vec::from_iter(
            others.iter().filter_map(|leg| Some((leg.directions, limit.read(&leg.parameters)?))),
        );
        let listeners = legs.iter().filter(|(directions, _)| directions.receives);
        let talkers = legs.iter().filter(|(directions, _)| directions.sends);
        Self {
            limit,
            receivable: listeners
                .map(|(_, allowance)| allowance.receive)
                .chain(fixed)
                .reduce(|one, other| limit.scale.intersection(one, other)),
            sendable: talkers
                .map(|(_, allowance)| allowance.send)
                .reduce(|one, other| limit.scale.union(one, other)),
        }
    }

    /// Lowers a preference to that of the strictest listener.
    fn prefer(&self, own: Option<Allowance>) -> Option<Allowance> {
        let value = self.receivable?.min(own.map_or(u32::MAX, |own| own.send));
        Some(Allowance { send: value, receive: value })
    }

    /// Whether the leg could be given its previous answer again.
    fn asks_nothing_new(&self, own: Allowance, now: Directions, previous: &AgreedStream) -> bool {
        let scale = self.limit.scale;
        let is_covered = |before: Allowance| {
            scale.includes(own.send, before.send) && scale.includes(own.receive, before.receive)
        };
        (previous.directions.sends || !now.sends)
            && self.limit.read(&previous.parameters).is_some_and(is_covered)
    }

    /// Narrows a limit that decides whether media can be played. Unless the leg `is_excused`, it is
    /// an error if it could then not be heard by all, or not hear all.
    fn bind(
        &self,
        own: Allowance,
        directions: Directions,
        is_excused: bool,
        offered: &Parameters,
    ) -> Result<Allowance, String> {
        let Limit { name, scale, strictness, .. } = *self.limit;
        let conflict = |what: &str, in_call: u32, own: u32| {
            let [in_call, own] = [in_call, own].map(|value| scale.write(value, offered.get(name)));
            Err(format!(
                "the call's {what} `{name}={in_call}`, and it offers `{name}={own}`; \
                 a group's format can fix a value that suits all its members"
            ))
        };
        let mut agreed = own;
        if let Some(receivable) = self.receivable.filter(|_| directions.sends) {
            // Where an emergency or a regroup has left talkers beyond some listener's limit, a
            // value that serves both directions must still let this leg hear them.
            let must_hear = directions.receives && !self.limit.is_directional();
            let audible = self.sendable.filter(|_| must_hear).unwrap_or(receivable);
            let narrowed = scale.intersection(own.send, scale.union(receivable, audible));
            let is_empty = scale.is_set() && narrowed == 0;
            let changes_profile = strictness == Strictness::Profile && narrowed != own.send;
            if (is_empty || changes_profile) && !is_excused {
                return conflict("listeners take only", receivable, own.send);
            }
            if !is_empty {
                agreed.send = narrowed;
            }
        }
        let hears_all =
            |value| self.sendable.is_none_or(|sendable| scale.includes(value, sendable));
        if !self.limit.is_directional() || own.send == own.receive && hears_all(agreed.send) {
            agreed.receive = agreed.send;
        }
        match self.sendable {
            Some(sendable) if directions.receives && !hears_all(agreed.receive) && !is_excused => {
                conflict("talkers may send", sendable, own.receive)
            }
            _ => Ok(agreed),
        }
    }
}
