//! A talker's packet on its way into a call: judged by the floor, then copied to the trunks and the
//! recorder before it waits for its turn.

use bytes::Bytes;

use super::call::Call;
use super::outbox::{About, Media};
use super::shares::Joint;
use super::{Admitted, Context, Output};
use crate::floor::{Service, Verdict};
use crate::format::Format;
use crate::route::Flow;
use crate::stats::DropReason;
use crate::tap::Tap;
use crate::wire::trunk::{Frame, Load};
use crate::wire::{self, Content, Ssrc};

impl Call {
    pub(super) fn receive_media(
        &mut self,
        input: Admitted,
        ssrc: Option<Ssrc>,
        cx: &mut Context<'_, impl Output>,
    ) -> Result<(), DropReason> {
        let Admitted { leg, flow, arrived, .. } = input;
        // On a connection, only its SSRC tells audio from video.
        let audio = flow == Flow::Audio || ssrc.is_some_and(|it| self.floor.is_audio_of(leg, it));
        let format = self.audience.negotiator(leg).and_then(|it| it.formats()[usize::from(audio)]);
        let (floor, now, mut out) = self.floor(cx);
        let verdict = floor.handle_media(now, arrived, leg, ssrc.filter(|_| !audio), &mut out);
        self.accept(input, verdict, (audio, format), cx)
    }

    pub(super) fn receive_frame(
        &mut self,
        mut input: Admitted,
        cx: &mut Context<'_, impl Output>,
    ) -> Result<(), DropReason> {
        let frame = Frame::parse(&input.packet).ok_or(DropReason::Malformed)?;
        let (floor, now, mut out) = self.floor(cx);
        let (audio, format) = match frame.load {
            Load::Media(format) => (false, format),
            Load::Audio(format) => (true, format),
            _ => {
                let handled = floor.handle_frame(now, input.arrived, input.leg, &frame, &mut out);
                cx.shared.stats.floor += u64::from(handled);
                return if handled { Ok(()) } else { Err(DropReason::IgnoredFloorMessage) };
            }
        };
        let ssrc = match wire::classify_protected(frame.body) {
            _ if floor.service() == Service::Data => None,
            Content::Rtp { ssrc } => Some(ssrc).filter(|_| !audio),
            _ => return Err(DropReason::Malformed),
        };
        let (from, len) = ((input.leg, frame.number), frame.body.len());
        let (leg, verdict) = floor.handle_trunk_media((now, input.arrived), from, ssrc, &mut out);
        input.leg = leg;
        input.packet.keep_last(len).ok_or(DropReason::TooLarge)?;
        self.accept(input, verdict, (audio, format), cx)
    }

    fn accept(
        &mut self,
        Admitted { leg, packet, arrived, .. }: Admitted,
        verdict: Verdict,
        (audio, format): (bool, Option<Format>),
        cx: &mut Context<'_, impl Output>,
    ) -> Result<(), DropReason> {
        let (burst, part) = match verdict {
            Verdict::Forward(burst, part) => (burst, part),
            Verdict::Late => return Err(DropReason::LateMedia),
            Verdict::Refused => return Err(DropReason::NotFloorHolder),
        };
        let (floor, now, mut out) = self.floor(cx);
        if floor.has_trunks() {
            let load = if audio { Load::Audio(format) } else { Load::Media(format) };
            floor.relay_media(leg, load, &packet, &mut out);
        }
        let (about, urgency) = (About { talker: leg, burst, part, audio, format }, floor.urgency());
        if let Some(recording) = &self.recording
            && let Some((talker, priority)) = self.floor.speaker(leg)
        {
            let tap = Tap::new(recording.clone(), talker, leg, Bytes::copy_from_slice(&packet));
            let (sequence, burst) = (self.taps, burst.0);
            cx.out.record(Tap { burst, sequence, priority, urgency, audio, format, ..tap });
            self.taps += 1;
        }
        let joint = Joint::default();
        self.enqueue(Media { packet, about, urgency, arrived, queued: now, joint }, cx);
        Ok(())
    }
}
