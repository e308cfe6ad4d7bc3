//! Writes an SDP answer, with a media line for each one offered, in the same order.

use std::net::SocketAddr;
use std::ptr;

use mcx_dataplane::wire::Ssrc;
use mcx_dataplane::{Flow, Override, Participant, Policy};

use super::agreement::{Agreement, Stream};
use super::offer::{MediaLine, Offer};
use crate::model::{BANDWIDTH, CodecRules, MAX_PTIME, Parameters, Service};

/// What the router puts into an answer about its own side of a leg.
pub(crate) struct Answerer<'a> {
    /// The session ID for `o=`.
    pub(crate) session_id: u64,
    /// The session version for `o=`.
    pub(crate) version: u32,
    /// Returns the router's address for one of the leg's flows. There is always one for RTCP.
    pub(crate) address: &'a dyn Fn(Flow) -> Option<SocketAddr>,
    pub(crate) policy: Policy,
    pub(crate) participant: Participant,
    /// The SSRC that the client is to talk with after an implicit request, and to put in its floor
    /// messages.
    pub(crate) ssrc: Ssrc,
    /// Whether the offer's implicit floor request is being made.
    pub(crate) is_requesting: bool,
}

pub(super) fn connection_data(address: SocketAddr) -> String {
    format!("IN IP{} {}", if address.is_ipv4() { 4 } else { 6 }, address.ip())
}

impl Agreement<'_> {
    /// Writes the answer. With `granted`, it reports that the implicit floor request was granted.
    pub(crate) fn answer(&self, ours: &Answerer<'_>, granted: bool) -> Option<String> {
        let session = (ours.address)(Flow::Media)?;
        let mut text = vec![
            "v=0".into(),
            format!("o=- {} {} {}", ours.session_id, ours.version, connection_data(session)),
            "s=-".into(),
            format!("c={}", connection_data(session)),
            format!("t={}", self.offer.time.unwrap_or("0 0")),
        ];
        for line in &self.offer.lines {
            let is = |served: &MediaLine<'_>| ptr::eq(line, served);
            let served = match (&self.audio, &self.control) {
                _ if is(self.main.line) => {
                    Some((Flow::Media, self.main.describe(self.offer, ours, Flow::Media)))
                }
                (Some(audio), _) if is(audio.line) => {
                    Some((Flow::Audio, audio.describe(self.offer, ours, Flow::Audio)))
                }
                (_, Some(control)) if is(control.line) => {
                    Some((Flow::Floor, self.describe_control(ours, granted)))
                }
                _ => None,
            };
            match served.and_then(|(flow, rest)| Some(((ours.address)(flow)?, rest))) {
                Some((address, (formats, attributes))) => {
                    text.push(format!("m={} {} {formats}", line.kind, address.port()));
                    if line.is("audio") {
                        text.push("i=speech".into());
                    }
                    if address.ip() != session.ip() {
                        text.push(format!("c={}", connection_data(address)));
                    }
                    let mut streams = [&self.main].into_iter().chain(&self.audio);
                    if let Some(stream) = streams.find(|stream| is(stream.line)) {
                        text.extend(stream.bandwidth_lines());
                    }
                    text.extend(attributes.iter().map(|attribute| format!("a={attribute}")));
                }
                None => {
                    let format = line.formats.first().unwrap_or(&"0");
                    text.push(format!("m={} 0 {} {format}", line.kind, line.protocol));
                }
            }
            if let Some(mid) = line.attributes.get("mid") {
                text.push(format!("a=mid:{mid}"));
            }
        }
        Some(text.join("\r\n") + "\r\n")
    }

    /// The protocol and format of the control line, and its attributes (TS 24.380 14.3). Only
    /// parameters that were offered appear, apart from the SSRCs of an implicit request.
    fn describe_control(&self, ours: &Answerer<'_>, granted: bool) -> (String, Vec<String>) {
        let Answerer { policy, participant, ssrc, .. } = ours;
        let mut agreed = Vec::new();
        let mut agree = |name: &str, holds: bool, value: Option<u32>| {
            let parameter = value.map_or(name.to_owned(), |value| format!("{name}={value}"));
            if holds && self.has(name) {
                agreed.push(parameter);
            }
        };
        let is_ranked = !policy.full_duplex && policy.on_override != Override::CutIn;
        // A client that offers 0 reads only the first digit.
        let priority = participant.priority.clamp(1, self.max_priority().unwrap_or(9));
        agree("mc_queueing", is_ranked && policy.max_queue > 0, None);
        agree("mc_priority", is_ranked && !participant.receive_only, Some(priority.into()));
        let reception =
            self.parameter("mc_reception_priority").and_then(|value| value.parse::<u8>().ok());
        agree(
            "mc_reception_priority",
            self.service == Service::Video,
            Some(reception.unwrap_or(1).into()),
        );
        agree("mc_granted", granted, None);
        agree("mc_implicit_request", ours.is_requesting, None);
        agree("mc_no_floor_ctrl", policy.full_duplex, None);
        agree(self.ssrc_parameter(), true, Some(ssrc.0));
        if ours.is_requesting {
            agreed.push(match self.service {
                Service::Video => {
                    format!("mc_audio_ssrc={};mc_video_ssrc={}", ssrc.for_audio().0, ssrc.0)
                }
                _ => format!("mc_ssrc={}", ssrc.0),
            });
        }
        let name = self.service.sdp_names().1;
        let fmtp = (!agreed.is_empty()).then(|| format!("fmtp:{name} {}", agreed.join(";")));
        (format!("udp {name}"), fmtp.into_iter().collect())
    }
}

impl<'a> Stream<'a> {
    /// The `b=` lines. `AS` is agreed with the call, and the others concern only this leg.
    fn bandwidth_lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if let Some(kilobits) = self.format.parameter_list().get(BANDWIDTH.name) {
            lines.push(format!("b=AS:{kilobits}"));
        }
        for kind in ["TIAS", "RS", "RR"] {
            if let Some(bits) = self.line.attributes.bandwidth(kind) {
                lines.push(format!("b={kind}:{bits}"));
            }
        }
        lines
    }

    /// The codec's `fmtp`: the offered parameters, with the agreed ones in their places.
    fn codec_parameters(&self) -> Parameters {
        let rules = CodecRules::of(&self.format.codec);
        let agreed = self.format.fmtp_parameters();
        let mut parameters = self.line.fmtp(&self.format.payload_type.to_string());
        let has_parameter_sets = ["sprop-parameter-sets", "sprop-level-parameter-sets"]
            .into_iter()
            .any(|name| parameters.get(name).is_some());
        parameters.retain(|name, _| {
            let name = name.to_ascii_lowercase();
            // `sprop-` describes the offerer's own stream, and not those that it will get.
            let is_dropped = name.starts_with("sprop-") || rules.declined.contains(&name.as_str());
            agreed.get(&name).is_some() || !is_dropped && !rules.covers(&name)
        });
        for (name, value) in agreed.iter() {
            parameters.set(name, value);
        }
        if self.format.is("EVS") {
            parameters.mirror();
        }
        // The listeners never see this offer, so they need the parameter sets in the stream (RFC
        // 6184 section 8.2.2).
        if self.format.is("H264") && has_parameter_sets {
            parameters.set("in-band-parameter-sets", "1");
        }
        parameters
    }

    /// The `ptime` and `maxptime` attributes. The first is lowered to the second.
    fn packet_times(&self, offer: &Offer<'a>) -> Vec<String> {
        let longest = MAX_PTIME.read(&self.format.parameter_list()).map(|limit| limit.send);
        let mut attributes = Vec::new();
        if let Some(offered) = offer.attribute(self.line, "ptime") {
            attributes.push(match (offered.parse::<u32>(), longest) {
                (Ok(millis), Some(longest)) => format!("ptime:{}", millis.min(longest)),
                _ => format!("ptime:{offered}"),
            });
        }
        attributes.extend(longest.map(|millis| format!("maxptime:{millis}")));
        attributes
    }

    /// The protocol and formats of the stream's `m=` line, and its attributes.
    fn describe(
        &self,
        offer: &Offer<'a>,
        ours: &Answerer<'_>,
        flow: Flow,
    ) -> (String, Vec<String>) {
        let MediaLine { protocol, attributes: offered, .. } = self.line;
        let format = &self.format;
        let numbers = Vec::from_iter(
            [format.payload_type].into_iter().chain(format.events).map(|number| number.to_string()),
        );
        let mut attributes = Vec::new();
        for number in &numbers {
            if let Some(codec) = self.line.rtpmap(number) {
                attributes.push(format!("rtpmap:{number} {codec}"));
            }
            let is_codec = *number == numbers[0];
            let parameters =
                if is_codec { self.codec_parameters() } else { self.line.fmtp(number) };
            attributes.extend(parameters.text().map(|text| format!("fmtp:{number} {text}")));
        }
        let feedback = self.feedback().filter(|_| self.line.is("video"));
        attributes.extend(feedback.map(|kind| format!("rtcp-fb:{} {kind}", format.payload_type)));
        attributes.extend(self.packet_times(offer));
        let rtcp = (ours.address)(if flow == Flow::Media { Flow::Feedback } else { flow });
        if offered.get("rtcp-mux").is_some() {
            attributes.push("rtcp-mux".into());
        } else if let Some(address) = rtcp {
            attributes.push(format!("rtcp:{}", address.port()));
        }
        attributes.push(String::from(match (self.receives, self.sends) {
            (true, true) => "sendrecv",
            (true, false) => "sendonly",
            (false, true) => "recvonly",
            (false, false) => "inactive",
        }));
        (format!("{protocol} {}", numbers.join(" ")), attributes)
    }
}
