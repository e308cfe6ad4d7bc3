//! A radio's offers and answers (TS 24.379 6.2.1 and 6.2.2), and what it reads from the router's.

use std::net::SocketAddr;

use crate::protocol::sip::header;

/// The addresses of one end of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MediaPorts {
    pub(crate) speech: SocketAddr,
    pub(crate) floor: SocketAddr,
}

/// Returns an offer of AMR-WB that also asks for the floor. The router lowers the priority to the
/// member's own.
pub(super) fn offer(ports: MediaPorts) -> String {
    let floor = "mc_queueing;mc_priority=255;mc_implicit_request;mc_granted";
    describe(ports, 1, "96", "a=rtpmap:96 AMR-WB/16000\r\n", floor)
}

/// Returns an answer that accepts the first speech format of `offer`, if it has one.
pub(super) fn answer(ports: MediaPorts, version: u32, offer: &str) -> Option<String> {
    let payload_type = value(offer, "m=audio ")?.split(' ').nth(2)?;
    let mut attributes = String::new();
    for name in ["rtpmap", "fmtp"] {
        let start = format!("a={name}:{payload_type} ");
        if let Some(rest) = value(offer, &start) {
            attributes.extend([&start, rest, "\r\n"]);
        }
    }
    let is_accepted =
        |parameter: &&str| *parameter == "mc_queueing" || parameter.starts_with("mc_priority=");
    let floor = Vec::from_iter(floor_parameters(offer).filter(is_accepted)).join(";");
    Some(describe(ports, version, payload_type, &attributes, &floor))
}

/// Reads the router's addresses from its offer or answer, in which all lines share one IP address.
pub(super) fn router_ports(sdp: &str) -> Option<MediaPorts> {
    let ip = header::parse_ip(value(sdp, "c=")?.split(' ').nth(2)?)?;
    let address = |start| {
        let port = value(sdp, start)?.split(' ').next()?.parse().ok().filter(|&port| port != 0)?;
        Some(SocketAddr::new(ip, port))
    };
    Some(MediaPorts { speech: address("m=audio ")?, floor: address("m=application ")? })
}

/// Returns whether an answer grants the floor (TS 24.380 14.3.4).
pub(super) fn grants_floor(answer: &str) -> bool {
    floor_parameters(answer).any(|parameter| parameter == "mc_granted")
}

fn describe(
    ports: MediaPorts,
    version: u32,
    payload_type: &str,
    speech_attributes: &str,
    floor_parameters: &str,
) -> String {
    let speech = ports.speech.port();
    let floor = ports.floor.port();
    let family = if ports.speech.is_ipv4() { "IP4" } else { "IP6" };
    let host = format!("IN {family} {}", ports.speech.ip());
    let mut text = format!(
        "v=0\r\no=- {speech} {version} {host}\r\ns=-\r\nc={host}\r\nt=0 0\r\n\
         m=audio {speech} RTP/AVP {payload_type}\r\ni=speech\r\n{speech_attributes}\
         m=application {floor} udp MCPTT\r\n"
    );
    if !floor_parameters.is_empty() {
        text.extend(["a=fmtp:MCPTT ", floor_parameters, "\r\n"]);
    }
    text
}

/// Returns the rest of the first line that begins with `start`.
fn value<'a>(sdp: &'a str, start: &str) -> Option<&'a str> {
    sdp.lines().find_map(|line| line.strip_prefix(start))
}

fn floor_parameters(sdp: &str) -> impl Iterator<Item = &str> {
    header::split(value(sdp, "a=fmtp:MCPTT ").unwrap_or_default(), ';')
}
