//! A client's dialogs and calls, with AMR-WB speech and floor control on real sockets.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::super::floor::{self, Kind};
use super::super::{Leg, Radio, rtp, wait_until};
use super::body::{self, Part};
use super::{Client, Message, PSI, uri};

/// The time after which a client repeats a Floor Request (TS 24.380 11.1.1).
const T101: Duration = Duration::from_millis(500);

/// The state of a dialog (RFC 3261 section 12).
#[derive(Clone, Debug)]
pub struct Dialog {
    call_id: String,
    local: String,
    remote: String,
    /// The router's Contact, which in a call is the session identity.
    pub target: String,
    routes: Vec<String>,
    sequence: u32,
}

impl Dialog {
    /// The dialog that a 2xx to the client's own request has set up.
    pub fn from_response(response: &Message) -> Self {
        let mut dialog = Self::new(response, response.header("From"), response.header("To"));
        dialog.routes.reverse();
        dialog
    }

    fn new(received: &Message, local: &str, remote: &str) -> Self {
        let routes = received.all("Record-Route").into_iter().flat_map(|value| value.split(','));
        Self {
            call_id: received.header("Call-ID").to_owned(),
            local: local.to_owned(),
            remote: remote.to_owned(),
            target: received.uri_in("Contact").to_owned(),
            routes: routes.map(str::to_owned).collect(),
            sequence: received.sequence(),
        }
    }

    /// Makes the next request in the dialog.
    pub fn request(&mut self, client: &Client, method: &str) -> Message {
        if method != "ACK" {
            self.sequence += 1;
        }
        let request = client
            .request(method, &self.target)
            .set("From", &self.local)
            .set("To", &self.remote)
            .set("Call-ID", &self.call_id)
            .set("CSeq", format!("{} {method}", self.sequence));
        self.routes.iter().fold(request, |request, route| request.with("Route", route))
    }

    pub fn contains(&self, message: &Message) -> bool {
        message.header("Call-ID") == self.call_id
    }
}

/// A call whose INVITE has been sent.
pub struct Dialling {
    pub invite: Message,
    pub radio: Radio,
}

/// An established call.
pub struct Call {
    pub dialog: Dialog,
    pub radio: Radio,
    /// The router's INVITE or 200, which set the call up.
    pub setup: Message,
    /// The client's first offer or answer.
    pub sdp: String,
    payload_type: u8,
    is_octet_aligned: bool,
}

impl Call {
    #[track_caller]
    fn new(dialog: Dialog, radio: Radio, setup: Message, sdp: String) -> Self {
        let theirs = setup.part(body::SDP);
        let theirs = theirs.text();
        let (payload_type, is_octet_aligned) = format_in(theirs);
        let ip: IpAddr = word(theirs, "c=", 2).parse().unwrap();
        let address = |line| SocketAddr::new(ip, word(theirs, line, 1).parse().unwrap());
        let leg = Leg {
            id: String::new(),
            media: address("m=audio"),
            floor: Some(address("m=application")),
            audio: None,
            rtcp: None,
            sdp: Some(theirs.to_owned()),
        };
        Self { dialog, radio: radio.with_leg(leg), setup, sdp, payload_type, is_octet_aligned }
    }

    /// Packet number `sequence` of the test's speech, in this call's format.
    pub fn packet(&self, ssrc: u32, sequence: u16) -> Vec<u8> {
        let mut packet = rtp::packet(ssrc, sequence, &speech(sequence, self.is_octet_aligned));
        packet[1] = self.payload_type;
        packet
    }

    /// Requests the floor until it is granted, and skips the messages about earlier bursts. The
    /// first request may overtake the client's own answer to an invitation.
    #[track_caller]
    pub fn key_up(&self) {
        let mut next_request = Instant::now();
        wait_until(&format!("{} is granted the floor", self.radio.user), || {
            if Instant::now() >= next_request {
                self.radio.request();
                next_request = Instant::now() + T101;
            }
            let mut messages = self.radio.floor.drain().into_iter();
            messages.any(|bytes| floor::Message::decode(&bytes).is(Kind::Granted))
        });
    }

    /// Releases the floor, and waits until it is idle.
    #[track_caller]
    pub fn release(&self) {
        self.radio.floor.drain();
        self.radio.release();
        self.radio.expect_past(Kind::Idle, &[Kind::Granted]);
    }

    /// Sends one packet of speech.
    pub fn say(&self, sequence: u16) {
        self.radio.send_media(&self.packet(self.radio.ssrc, sequence));
    }

    /// Checks that this packet of speech comes next, in this call's format.
    #[track_caller]
    pub fn hear(&self, sequence: u16) {
        let heard = self.radio.media.receive(self.radio.leg().media);
        assert_eq!(heard[1] & 0x7f, self.payload_type);
        assert_eq!(heard[rtp::HEADER_LEN..], speech(sequence, self.is_octet_aligned));
    }

    /// Takes the floor, checks that each listener hears a burst, and releases the floor.
    #[track_caller]
    pub fn talk_to(&self, listeners: &[&Self]) {
        self.key_up();
        for sequence in 0..3 {
            self.say(sequence);
            for listener in listeners {
                listener.hear(sequence);
            }
        }
        self.release();
    }
}

impl Client {
    /// Makes an INVITE with an offer and `parts`. `floor` holds the parameters of the floor line.
    pub fn invitation(&self, floor: &str, parts: &[Part]) -> Dialling {
        let radio = self.radio();
        let offer = Part::new(body::SDP, description(&radio, 96, true, floor));
        let invite = self
            .request("INVITE", PSI)
            .with("Accept-Contact", "*;+g.3gpp.mcptt;require;explicit")
            .with("Supported", "100rel")
            .with("Answer-Mode", "Auto")
            .with_parts(&[&[offer], parts].concat());
        Dialling { invite, radio }
    }

    /// Makes the INVITE of a group call, with the empty client ID and the false alert of MCOP.
    pub fn group_invitation(&self, session_type: &str, group: &str) -> Dialling {
        let habits = [("mcptt-client-id", ""), ("alert-ind", "false")];
        self.invitation("mc_priority=5", &[body::group_call(session_type, group, &habits)])
    }

    pub fn private_invitation(&self, callee: &str, answer_mode: &str) -> Dialling {
        let parts = [body::info(&[("session-type", "private")]), body::resource_list(&[callee])];
        self.invitation("mc_priority=5", &parts).set("Answer-Mode", answer_mode)
    }

    /// Sends an INVITE, and does not wait for its outcome.
    #[track_caller]
    pub fn dial(&mut self, dialling: Dialling) -> Dialling {
        Dialling { invite: self.begin(dialling.invite), ..dialling }
    }

    /// Waits for the 200 to an INVITE, and acknowledges it.
    #[track_caller]
    pub fn connect(&mut self, Dialling { invite, radio }: Dialling) -> Call {
        let response = self.final_response(&invite).expect_status(200);
        let mut dialog = Dialog::from_response(&response);
        self.send(&dialog.request(self, "ACK"));
        Call::new(dialog, radio, response, invite.part(body::SDP).text().to_owned())
    }

    #[track_caller]
    pub fn place(&mut self, dialling: Dialling) -> Call {
        let dialling = self.dial(dialling);
        self.connect(dialling)
    }

    /// Starts or joins a pre-arranged call.
    #[track_caller]
    pub fn call(&mut self, group: &str) -> Call {
        self.place(self.group_invitation("prearranged", group))
    }

    /// Waits for an invitation, and accepts it.
    #[track_caller]
    pub fn answer(&mut self) -> Call {
        let invite = self.expect("INVITE");
        self.accept(invite)
    }

    /// Answers an invitation with a multipart 200, as MCOP does, and waits for the ACK.
    #[track_caller]
    pub fn accept(&mut self, invite: Message) -> Call {
        let radio = self.radio();
        let (payload_type, is_octet_aligned) = format_in(invite.part(body::SDP).text());
        let sdp = description(&radio, payload_type, is_octet_aligned, "mc_priority=5");
        let info = body::info(&[("mcptt-called-party-id", &uri(&self.user))]);
        let response = invite
            .response(200)
            .with("Contact", &self.contact)
            .with_parts(&[Part::new(body::SDP, sdp.clone()), info]);
        let dialog = Dialog::new(&invite, response.header("To"), invite.header("From"));
        self.respond(response);
        self.expect_where("ACK", |ack| dialog.contains(ack));
        Call::new(dialog, radio, invite, sdp)
    }

    /// Sends a re-INVITE, and returns its final response, which has been acknowledged.
    #[track_caller]
    pub fn reinvite(&mut self, call: &mut Call, parts: &[Part]) -> Message {
        let response = self.exchange(&call.dialog.request(self, "INVITE").with_parts(parts));
        if response.status() == Some(200) {
            self.send(&call.dialog.request(self, "ACK"));
        }
        response
    }

    /// Waits for a re-INVITE, accepts it, and returns it.
    #[track_caller]
    pub fn accept_reinvite(&mut self, call: &Call) -> Message {
        let invite = self.expect_where("INVITE", |invite| call.dialog.contains(invite));
        let answer = Part::new(body::SDP, call.sdp.clone());
        self.respond(invite.response(200).with("Contact", &self.contact).with_parts(&[answer]));
        self.expect_where("ACK", |ack| {
            call.dialog.contains(ack) && ack.sequence() == invite.sequence()
        });
        invite
    }

    #[track_caller]
    pub fn hang_up(&mut self, call: &mut Call) {
        self.exchange(&call.dialog.request(self, "BYE")).expect_status(200);
    }

    /// Waits for the BYE that ends `call`, and checks its tags.
    #[track_caller]
    pub fn expect_bye(&mut self, call: &Call) -> Message {
        let bye = self.expect_where("BYE", |bye| call.dialog.contains(bye));
        let tag = |value: &str| value.split_once(";tag=").expect("a tag").1.to_owned();
        assert_eq!(tag(bye.header("From")), tag(&call.dialog.remote));
        assert_eq!(tag(bye.header("To")), tag(&call.dialog.local));
        bye
    }

    fn radio(&self) -> Radio {
        Radio::on(&self.transport.local.ip().to_string(), &self.user)
    }
}

impl Dialling {
    /// Replaces a header of the INVITE.
    pub fn set(self, name: &str, value: impl ToString) -> Self {
        Self { invite: self.invite.set(name, value), ..self }
    }

    /// Replaces the Request-URI.
    pub fn to(mut self, target: &str) -> Self {
        self.invite.start_line = format!("INVITE {target} SIP/2.0");
        self.set("To", format!("<{target}>"))
    }
}

/// An AMR-WB payload with one frame of mode 2, whose 253 bits depend on `sequence` (RFC 4867 4).
pub fn speech(sequence: u16, is_octet_aligned: bool) -> Vec<u8> {
    let mut frame = [0; 32];
    fastrand::Rng::with_seed(sequence.into()).fill(&mut frame);
    frame[31] &= 0xf8;
    if is_octet_aligned {
        return [&[0xf0, 0x14][..], &frame].concat();
    }
    // The header has 10 bits, so the frame lies two bits after an octet's start.
    let mut payload = vec![0xf1];
    let mut carried = 0x40;
    for octet in frame {
        payload.push(carried | octet >> 2);
        carried = octet << 6;
    }
    payload
}

fn description(radio: &Radio, payload_type: u8, is_octet_aligned: bool, floor: &str) -> String {
    let media = radio.media.address();
    let address = format!("IN IP{} {}", if media.is_ipv6() { 6 } else { 4 }, media.ip());
    format!(
        "v=0\r\no=radio 7 1 {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\n\
         m=audio {} RTP/AVP {payload_type}\r\ni=speech\r\n\
         a=rtpmap:{payload_type} AMR-WB/16000/1\r\na=fmtp:{payload_type} octet-align={}\r\n\
         a=sendrecv\r\na=ssrc:{} cname:radio\r\n\
         m=application {} udp MCPTT\r\na=fmtp:MCPTT {floor}\r\n",
        media.port(),
        u8::from(is_octet_aligned),
        radio.ssrc,
        radio.floor.address().port(),
    )
}

/// The first payload type of the audio line, and whether it is octet-aligned.
#[track_caller]
fn format_in(sdp: &str) -> (u8, bool) {
    let payload_type = word(sdp, "m=audio", 3).parse().unwrap();
    assert!(sdp.contains(&format!("a=rtpmap:{payload_type} AMR-WB/16000")), "{sdp}");
    (payload_type, sdp.contains("octet-align=1"))
}

/// A word of the first line that has this start.
#[track_caller]
fn word<'a>(sdp: &'a str, start: &str, index: usize) -> &'a str {
    let line = sdp.lines().find(|line| line.starts_with(start));
    line.and_then(|line| line.split(' ').nth(index)).unwrap_or_else(|| panic!("no {start}: {sdp}"))
}
