//! What a floor says, and how that is written as a TS 24.380 message.

use std::sync::Arc;

use super::{Hears, Service, Urgency};
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::floor::{
    self, CancelResult, DenyCause, Field, Indicator, Kind, List, Location, Purpose, RevokeCause,
    Source, TrackInfo,
};
use crate::wire::trunk::Frame;
use crate::wire::{Ssrc, video};

/// Takes everything that a floor puts out.
pub(crate) trait Outlet {
    /// Sends to one leg.
    fn reply(&mut self, to: LegId, notice: Notice<'_>);
    /// Sends to many legs, but never to the one that it is about.
    fn announce(&mut self, except: Option<LegId>, to: Circle, notice: Notice<'_>);
    /// Sends to a partner system.
    fn relay(&mut self, trunk: LegId, frame: Frame<'_>);
    /// Has a leg get the media of these talkers alone, or of all.
    fn tune(&mut self, leg: LegId, only: Option<Vec<LegId>>);
    /// Stops or resumes a leg's unicast media.
    fn pause(&mut self, leg: LegId, paused: bool);
    fn ask_for_key_frame(&mut self, transmitter: LegId, stream: Ssrc);
    /// Tells of a change, after the messages that go with it.
    fn report(&mut self, report: Report);
}

/// Those whom an announcement is for. Only a dual floor divides them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Circle {
    #[default]
    All,
    HearingOverriding,
    HearingOverridden,
    OnlyOverriding,
}

impl Circle {
    pub(crate) fn includes(self, hears: Hears) -> bool {
        match self {
            Self::All => true,
            Self::HearingOverriding => hears != Hears::Overridden,
            Self::HearingOverridden => hears != Hears::Overriding,
            Self::OnlyOverriding => hears == Hears::Overriding,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Report {
    /// Granted went out for a request made at `asked`, whose turn came at `due`.
    Granted {
        urgency: Urgency,
        asked: Time,
        due: Time,
    },
    /// If it is the `sole` talker, any earlier one has finished.
    Taken {
        leg: LegId,
        talker: Arc<str>,
        ssrc: Ssrc,
        urgency: Urgency,
        sole: bool,
    },
    Released(LegId),
    Queue(Vec<Arc<str>>),
    Idle,
    Inactive,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Notice<'a> {
    pub(crate) says: Says<'a>,
    pub(crate) indicator: Indicator,
    pub(crate) track: Option<TrackInfo<'a>>,
    pub(super) service: Service,
    /// It says all there is to say of the floor, and so may replace an earlier one that does.
    pub(crate) whole: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Says<'a> {
    Granted {
        seconds: u16,
        ssrc: Ssrc,
        priority: u8,
    },
    /// With `all` talkers where there may be several, and whether video must be asked for.
    Taken {
        sequence: u16,
        talker: Talking<'a>,
        all: &'a [Talking<'a>],
        manual: bool,
    },
    Ended(Stream<'a>),
    Idle {
        sequence: u16,
    },
    Deny(DenyCause),
    Revoke(RevokeCause),
    Position {
        position: u8,
        priority: u8,
    },
    Cancelled,
    CancelResult(CancelResult),
    Ack(Kind),
    /// The answer to a request to receive, with the cause if it is refused.
    Reception(Option<Stream<'a>>, Option<u16>),
    /// To a transmitter: this user receives its stream.
    Watcher(Stream<'a>),
    Confirm(video::Kind, Stream<'a>),
    VideoAck(video::Kind),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stream<'a> {
    pub(crate) identity: &'a str,
    pub(crate) ssrc: Ssrc,
}

/// The talker as listeners see it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Talking<'a> {
    pub(crate) stream: Stream<'a>,
    pub(crate) alias: Option<&'a str>,
    pub(crate) location: Option<Location>,
}

impl Notice<'_> {
    /// Replaces `out` with the message, for a recipient who `may_request` the floor or not.
    /// Fields are in the order of TS 24.380 8.2.
    pub(crate) fn encode(&self, out: &mut Vec<u8>, sender: Ssrc, may_request: bool) {
        out.clear();
        if self.service == Service::Video {
            return self.encode_for_video(out, sender, may_request);
        }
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
            Says::Taken { sequence, talker, all, .. } => {
                let users = Vec::from_iter(all.iter().map(|it| it.stream.identity));
                let ssrcs = Vec::from_iter(all.iter().map(|it| it.stream.ssrc));
                let listed = |list| (!all.is_empty()).then_some(list);
                let fields = [
                    Some(Field::GrantedParty(talker.stream.identity)),
                    Some(Field::Permission(may_request)),
                    Some(Field::Sequence(sequence)),
                    track,
                    indicator,
                    Some(Field::AudioSsrc(talker.stream.ssrc)),
                    talker.alias.map(Field::FunctionalAlias),
                    listed(Field::GrantedUsers(List::new(&users))),
                    listed(Field::Ssrcs(List::new(&ssrcs))),
                    talker.location.map(Field::Location),
                ];
                write(Kind::Taken, &fields);
            }
            Says::Ended(Stream { identity, ssrc }) => write(
                Kind::ReleaseMultiTalker,
                &[Some(Field::UserId(identity)), indicator, Some(Field::AudioSsrc(ssrc))],
            ),
            Says::Reception(..) | Says::Watcher(_) | Says::Confirm(..) | Says::VideoAck(_) => {}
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
