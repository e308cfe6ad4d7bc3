//! The floor in the messages of MCVideo (TS 24.581 clause 9.2).

use super::input::Ask;
use super::notice::Stream;
use super::reception::NOBODY_RECEIVES;
use super::{Floor, Notice, Outlet, Role, Says, Talker};
use crate::ids::LegId;
use crate::time::Time;
use crate::wire::Ssrc;
use crate::wire::floor::{DenyCause, Field as Common, Indicator, RevokeCause, Source};
use crate::wire::video::{self, Field, Kind, Message};

/// The causes whose numbers are not those of floor control.
const LIMIT_REACHED: u16 = 1;
const STOP_THE_STREAM: u16 = 5;
const NO_RECEIVER: u16 = 8;
const TOO_MANY_STREAMS: u16 = 7;
const NO_SUCH_STREAM: u16 = 255;

/// The indicator bits that transmission control has.
const KINDS_OF_CALL: u16 = 0xf800;

impl Ssrc {
    /// The SSRC for the audio of a transmitter whose video has this one.
    pub fn for_audio(self) -> Self {
        Self(!self.0)
    }
}

impl Floor {
    /// As [`Self::handle_message`].
    pub(crate) fn handle_video_message(
        &mut self,
        now: Time,
        arrived: Time,
        leg: LegId,
        message: &Message<'_>,
        out: &mut impl Outlet,
    ) -> bool {
        use Kind::*;
        let is_for_a_server = matches!(
            message.kind,
            Request
                | Release
                | QueuePositionRequest
                | ReceiveRequest
                | EndRequest
                | EndResponse
                | ReceptionEndRequest
                | Ack
        );
        if !is_for_a_server || !self.seats.get(&leg).is_some_and(|seat| seat.signalled) {
            return false;
        }
        let track =
            message.common(|it| if let Common::TrackInfo(it) = it { Some(it) } else { None });
        if message.ack_required {
            self.tell(leg, Says::VideoAck(message.kind), track, out);
        }
        let named = self.named_transmitter(message).map(|it| (it.claim.leg, it.claim.ssrc));
        let identity = |floor: &Self, leg| floor.seats.get(&leg).map(|it| it.who.identity.clone());
        match (message.kind, named) {
            (Request, _) => {
                let priority = message
                    .common(|it| if let Common::Priority(it) = it { Some(it) } else { None });
                let ask = Ask { ssrc: message.ssrc, priority, track, location: None };
                self.ask(now, arrived, leg, ask, out);
            }
            (QueuePositionRequest, _) => self.tell_position(leg, track, out),
            (EndRequest, Some((other, _))) if other != leg && self.names_a_stream(message) => {
                self.revoke_for(now, leg, other, out);
            }
            (Release | EndRequest | EndResponse, _) => {
                let ssrc = self.talker(leg).map_or(message.ssrc, |talker| talker.claim.ssrc);
                if let Some(identity) = identity(self, leg).filter(|_| message.kind == EndRequest) {
                    self.tell(
                        leg,
                        Says::Confirm(EndResponse, Stream { identity: &identity, ssrc }),
                        track,
                        out,
                    );
                }
                self.release(arrived, leg, track, out);
            }
            (ReceiveRequest | ReceptionEndRequest, Some((from, ssrc))) if from != leg => {
                let (Some(theirs), Some(own)) = (identity(self, from), identity(self, leg)) else {
                    return false;
                };
                let (stream, wanted) =
                    (Stream { identity: &theirs, ssrc }, message.kind == ReceiveRequest);
                let refusal = (!self.choose(leg, from, wanted, out)).then_some(TOO_MANY_STREAMS);
                let says = match wanted {
                    true => Says::Reception(Some(stream), refusal),
                    false => Says::Confirm(ReceptionEndResponse, stream),
                };
                self.tell(leg, says, track, out);
                let is_seen = self.seats.get(&leg).is_some_and(|it| it.who.role != Role::Discreet);
                if wanted && refusal.is_none() && is_seen {
                    self.tell(from, Says::Watcher(Stream { identity: &own, ssrc }), None, out);
                }
            }
            (ReceiveRequest, _) => {
                self.tell(leg, Says::Reception(None, Some(NO_SUCH_STREAM)), track, out)
            }
            // The stream has ended already, and the client missed that.
            (ReceptionEndRequest, _) => {
                let stream = Stream { identity: "", ssrc: message.ssrc };
                self.tell(leg, Says::Confirm(ReceptionEndResponse, stream), track, out);
            }
            _ => {}
        }
        self.settle(now, out);
        true
    }

    fn names_a_stream(&self, message: &Message<'_>) -> bool {
        message.fields().any(|field| {
            matches!(
                field,
                Field::VideoSsrc(_) | Field::Common(Common::AudioSsrc(_) | Common::GrantedParty(_))
            )
        })
    }

    /// By an SSRC, else by the user, since a user may have several legs. Older clients put either
    /// SSRC in the audio field. If a message names none, it means the only one.
    fn named_transmitter(&self, message: &Message<'_>) -> Option<&Talker> {
        let by_ssrc = |field| match field {
            Field::VideoSsrc(ssrc) | Field::Common(Common::AudioSsrc(ssrc)) => {
                self.talkers.iter().find(|Talker { claim, key_frames, .. }| {
                    [claim.ssrc, claim.ssrc.for_audio()].contains(&ssrc)
                        || key_frames.stream == Some(ssrc)
                })
            }
            _ => None,
        };
        let by_user = |field| {
            if let Common::GrantedParty(user) = field { self.talker_called(user) } else { None }
        };
        let only = || {
            self.talkers
                .first()
                .filter(|_| self.talkers.len() == 1 && !self.names_a_stream(message))
        };
        message.fields().find_map(by_ssrc).or_else(|| message.common(by_user)).or_else(only)
    }
}

fn ssrcs(video: Ssrc) -> [Option<Field<'static>>; 2] {
    [Field::Common(Common::AudioSsrc(video.for_audio())), Field::VideoSsrc(video)].map(Some)
}

fn stream(Stream { identity, ssrc }: Stream<'_>) -> [Option<Field<'_>>; 3] {
    let [audio, video] = ssrcs(ssrc);
    let user = Field::Common(Common::GrantedParty(identity));
    [Some(user), audio, video].map(|field| field.filter(|_| !identity.is_empty()))
}

impl Notice<'_> {
    pub(super) fn encode_for_video(&self, out: &mut Vec<u8>, sender: Ssrc, may_request: bool) {
        let common = |field| Some(Field::Common(field));
        let indicator = common(Common::Indicator(Indicator(self.indicator.0 & KINDS_OF_CALL)));
        let track = self.track.map(|track| Field::Common(Common::TrackInfo(track)));
        let mut write = |kind, parts: &[&[Option<Field<'_>>]]| {
            let fields = parts.iter().flat_map(|part| part.iter()).chain([&track]);
            video::encode(out, kind, false, sender, fields.flatten().copied());
        };
        let cause = |cause| common(Common::RejectCause { cause, phrase: "" });
        match self.says {
            Says::Granted { seconds, ssrc, priority } => {
                let (duration, priority) = (Common::Duration(seconds), Common::Priority(priority));
                write(
                    Kind::Granted,
                    &[&[common(duration)], &ssrcs(ssrc), &[common(priority), indicator]],
                );
            }
            Says::Taken { talker, manual, .. } => {
                let (permission, alias) =
                    (Common::Permission(may_request), talker.alias.map(Field::FunctionalAlias));
                let rest = [common(permission), indicator, alias, Some(Field::Manual(manual))];
                write(Kind::Transmitting, &[&stream(talker.stream), &rest]);
            }
            Says::Ended(ended) => write(Kind::EndNotify, &[&stream(ended)]),
            Says::Idle { sequence } => {
                write(Kind::Idle, &[&[common(Common::Sequence(sequence)), indicator]])
            }
            Says::Deny(why) => {
                let code = if why == DenyCause::QueueFull { LIMIT_REACHED } else { why.code() };
                write(Kind::Rejected, &[&[cause(code), indicator]]);
            }
            Says::Revoke(why) => {
                let code = match why {
                    RevokeCause::ByRequest => STOP_THE_STREAM,
                    NOBODY_RECEIVES => NO_RECEIVER,
                    _ => why.code(),
                };
                write(Kind::Revoked, &[&[cause(code), indicator]]);
            }
            Says::Position { position, priority } => {
                write(
                    Kind::QueuePositionInfo,
                    &[&[common(Common::QueueInfo { position, priority }), indicator]],
                );
            }
            Says::Reception(named, refusal) => {
                let result = [Some(Field::Result(refusal.is_none())), refusal.and_then(cause)];
                write(
                    Kind::ReceiveResponse,
                    &[&result, &named.map(stream).unwrap_or_default(), &[indicator]],
                );
            }
            Says::Watcher(Stream { identity, ssrc }) => {
                write(Kind::Receiving, &[&[common(Common::UserId(identity))], &ssrcs(ssrc)]);
            }
            Says::Confirm(kind, named) => write(kind, &[&stream(named), &[indicator]]),
            Says::VideoAck(kind) => {
                let ((name, subtype), source) = (kind.code(), Common::Source(Source::Controlling));
                let fields = [
                    common(source),
                    Some(Field::MessageName(name)),
                    common(Common::MessageType(subtype)),
                ];
                write(Kind::Ack, &[&fields]);
            }
            Says::Cancelled | Says::CancelResult(_) | Says::Ack(_) => {}
        }
    }
}
