//! Writes the offer with which the router invites a client (TS 24.379 6.3.3.1.1).

use std::fmt::Write;
use std::net::SocketAddr;

use mcx_dataplane::wire::Ssrc;
use mcx_dataplane::{Override, Participant, Policy};

use super::agreement::CallContext;
use super::answer::connection_data;
use super::limits::{Candidate, Directions};
use crate::model::{BANDWIDTH, CHANNELS, Format, MAX_PTIME, Service};

/// The `o=` version of an offer. The answers to the client's later offers count on from it.
pub(crate) const OFFER_VERSION: u32 = 1;

/// The speech line of an offer, apart from its ports. All the offers for one call share it.
pub(crate) struct SpeechOffer {
    /// What follows the port in the `m=` line, up to the last attribute of the format.
    text: String,
}

impl SpeechOffer {
    /// Offers the call's format, narrowed to what its legs can receive, or else the prescribed one.
    pub(crate) fn new(context: &CallContext) -> Option<Self> {
        let format = context.formats.main.clone().or(Format::defaults_for(Service::Ptt).main)?;
        let candidate = Candidate {
            format: &format,
            directions: Directions { sends: true, receives: true },
            can_restrict_mode_changes: false,
        };
        let format = context.main_limits.agree(&candidate, true).unwrap_or(format.clone());
        let agreed = format.parameter_list();
        let number = format.payload_type;
        let protocol = if format.protected { "RTP/SAVP" } else { "RTP/AVP" };
        let mut lines = vec![format!("{protocol} {number}"), "i=speech".into()];
        lines.extend(agreed.get(BANDWIDTH.name).map(|kilobits| format!("b=AS:{kilobits}")));
        // Opus is always written with two channels, whatever it carries (RFC 7587 section 7).
        let channels = agreed.get(CHANNELS).or(format.is("opus").then_some("2"));
        let channels = channels.map(|count| format!("/{count}")).unwrap_or_default();
        lines.push(format!("a=rtpmap:{number} {}/{}{channels}", format.codec, format.rate()));
        let mut parameters = format.fmtp_parameters();
        if format.octet_align {
            parameters.set("octet-align", "1");
        }
        lines.extend(parameters.text().map(|text| format!("a=fmtp:{number} {text}")));
        lines.extend(agreed.get(MAX_PTIME.name).map(|millis| format!("a=maxptime:{millis}")));
        Some(Self { text: lines.join("\r\n") })
    }
}

/// What the router puts into an offer about its own side of a leg.
pub(crate) struct Offerer<'a> {
    /// The session ID for `o=`.
    pub(crate) session_id: u64,
    pub(crate) media: SocketAddr,
    /// The port for floor messages, and for RTCP.
    pub(crate) floor_port: u16,
    pub(crate) policy: &'a Policy,
    pub(crate) participant: &'a Participant,
    /// The SSRC that the client is to put in its floor messages.
    pub(crate) ssrc: Ssrc,
}

impl Offerer<'_> {
    /// Writes the offer. A call without floor control gets no floor line.
    pub(crate) fn write(&self, speech: &SpeechOffer) -> Result<String, std::fmt::Error> {
        let Self { session_id, floor_port, policy, participant, .. } = self;
        let address = connection_data(self.media);
        let mut text = String::with_capacity(384);
        write!(text, "v=0\r\no=- {session_id} {OFFER_VERSION} {address}\r\n")?;
        write!(text, "s=-\r\nc={address}\r\nt=0 0\r\n")?;
        write!(text, "m=audio {} {}\r\n", self.media.port(), speech.text)?;
        write!(text, "a=rtcp:{floor_port}\r\na=sendrecv\r\n")?;
        if policy.full_duplex {
            return Ok(text);
        }
        write!(text, "m=application {floor_port} udp MCPTT\r\na=fmtp:MCPTT ")?;
        let is_ranked = policy.on_override != Override::CutIn;
        if is_ranked && policy.max_queue > 0 {
            text.push_str("mc_queueing;");
        }
        if is_ranked && !participant.receive_only {
            // The lowest priority that SDP can express is 1 (TS 24.380 12.1.2).
            write!(text, "mc_priority={};", participant.priority.max(1))?;
        }
        write!(text, "mc_floor_ssrc={}\r\n", self.ssrc.0)?;
        Ok(text)
    }
}
