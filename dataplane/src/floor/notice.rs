//! What a floor says, and how that is written as a TS 24.380 message.

use super::Urgency;
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::Ssrc;
use crate::wire::floor::{
    self, CancelResult, DenyCause, Field, Indicator, Kind, Location, Purpose, RevokeCause, Source,
    TrackInfo,
};

/// Takes everything that a floor puts out.
pub(crate) trait Outlet {
    /// Sends to one leg.
    fn reply(&mut self, to: LegId, notice: Notice<'_>);
    /// Sends Taken or Idle to every leg but the talker.
    fn announce(&mut self, except: Option<LegId>, notice: Notice<'_>);
    /// Tells of a change, after the messages that go with it.
    fn report(&mut self, report: Report);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Report {
    /// Granted went out for a request made at `asked`, whose turn came at `due`.
    Granted {
        urgency: Urgency,
        asked: Time,
        due: Time,
    },
    Taken(LegId, Urgency),
    Idle,
    Inactive,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Notice<'a> {
    pub(crate) says: Says<'a>,
    pub(crate) indicator: Indicator,
    pub(crate) track: Option<TrackInfo<'a>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Says<'a> {
    Granted { seconds: u16, ssrc: Ssrc, priority: u8 },
    Taken { sequence: u16, talker: Talking<'a> },
    Idle { sequence: u16 },
    Deny(DenyCause),
    Revoke(RevokeCause),
    Position { position: u8, priority: u8 },
    Cancelled,
    CancelResult(CancelResult),
    Ack(Kind),
}

/// The talker as listeners see it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Talking<'a> {
    pub(crate) identity: &'a str,
    pub(crate) ssrc: Ssrc,
    pub(crate) alias: Option<&'a str>,
    pub(crate) location: Option<Location>,
}

impl Notice<'_> {
    /// Replaces `out` with the message, for a recipient who `may_request` the floor or not.
    /// Fields are in the order of TS 24.380 8.2.
    pub(crate) fn encode(&self, out: &mut Vec<u8>, sender: Ssrc, may_request: bool) {
        out.clear();
        let mut write = |kind, fields: &[Option<Field<'_>>]| {
            floor::encode(out, kind, false, sender, fields.iter().flatten().copied());
        };
        let track = self.track.map(Field::TrackInfo);
        let indicator = Some(Field::Indicator(self.indicator));
        let cause = |cause| Some(Field::RejectCause { cause, phrase: "" });
        match self.says {
            Says::Granted { seconds, ssrc, priority } => write(
                Kind::Granted,
                &[
                    Some(Field::Duration(seconds)),
                    Some(Field::AudioSsrc(ssrc)),
                    Some(Field::Priority(priority)),
                    track,
                    indicator,
                ],
            ),
            Says::Taken { sequence, talker } => write(
                Kind::Taken,
                &[
                    Some(Field::GrantedParty(talker.identity)),
                    Some(Field::Permission(may_request)),
                    Some(Field::Sequence(sequence)),
                    track,
                    indicator,
                    Some(Field::AudioSsrc(talker.ssrc)),
                    talker.alias.map(Field::FunctionalAlias),
                    talker.location.map(Field::Location),
                ],
            ),
            Says::Idle { sequence } => {
                write(Kind::Idle, &[Some(Field::Sequence(sequence)), track, indicator]);
            }
            Says::Deny(why) => write(Kind::Deny, &[cause(why.code()), track, indicator]),
            Says::Revoke(why) => write(Kind::Revoke, &[cause(why.code()), track, indicator]),
            Says::Position { position, priority } => write(
                Kind::QueuePositionInfo,
                &[Some(Field::QueueInfo { position, priority }), track, indicator],
            ),
            Says::Cancelled => write(
                Kind::QueuedRequests,
                &[Some(Field::Purpose(Purpose::CancelNotification)), track],
            ),
            Says::CancelResult(result) => write(
                Kind::QueuedRequests,
                &[
                    Some(Field::Purpose(Purpose::CancelResult)),
                    Some(Field::CancelResult(result)),
                    track,
                ],
            ),
            Says::Ack(kind) => write(
                Kind::Ack,
                &[
                    Some(Field::Source(Source::Controlling)),
                    Some(Field::MessageType(kind.subtype())),
                    track,
                ],
            ),
        }
    }
}
