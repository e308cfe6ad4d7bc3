//! A user agent that follows RFC 3261, and whose user does things at random.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::simulation::{LossyNetwork, address_of};
use crate::protocol::sip::info::Info;
use crate::protocol::sip::message::Message;
use crate::protocol::sip::multipart::{Part, SDP};

const RETRANSMISSION_INTERVAL: Duration = Duration::from_secs(1);
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(32);

enum State {
    /// The client has sent this INVITE.
    Calling(Message),
    /// The client has been sent this INVITE.
    Ringing(Message),
    Established,
    Ended,
}

struct Call {
    state: State,
    local: String,
    remote: String,
    sequence: u32,
}

/// A request that waits for a final response, or a response that waits for its ACK.
struct Unanswered {
    message: Message,
    next: Instant,
    until: Instant,
}

pub(super) struct Client {
    index: usize,
    network: Rc<LossyNetwork>,
    random: fastrand::Rng,
    /// Keyed by Call-ID.
    calls: BTreeMap<String, Call>,
    unanswered: Vec<Unanswered>,
    serial: u16,
    /// How many calls have been established.
    pub(super) established: usize,
}

pub(super) fn user(index: usize) -> String {
    format!("sip:user{index}@example.org")
}

fn is_same_exchange(one: &Message, other: &Message) -> bool {
    one.call_id() == other.call_id() && one.cseq().map(|own| own.0) == other.cseq().map(|own| own.0)
}

impl Client {
    pub(super) fn new(index: usize, network: &Rc<LossyNetwork>, seed: u64) -> Self {
        Self {
            index,
            network: network.clone(),
            random: fastrand::Rng::with_seed(seed << 8 | index as u64),
            calls: BTreeMap::new(),
            unanswered: Vec::new(),
            serial: 0,
            established: 0,
        }
    }

    /// Returns the Call-IDs of the calls that the client believes to be up.
    pub(super) fn live_calls(&self) -> impl Iterator<Item = &String> {
        self.calls
            .iter()
            .filter(|(_, call)| matches!(call.state, State::Established))
            .map(|(id, _)| id)
    }

    fn send(&self, message: &Message) {
        self.network.carry(self.index, true, &message.encode());
    }

    fn send_reliably(&mut self, message: Message) {
        self.send(&message);
        let now = Instant::now();
        self.unanswered.push(Unanswered {
            message,
            next: now + RETRANSMISSION_INTERVAL,
            until: now + TRANSACTION_TIMEOUT,
        });
    }

    fn next_serial(&mut self) -> u16 {
        self.serial += 1;
        self.serial
    }

    fn new_call(&mut self, to: &str) -> String {
        let serial = self.next_serial();
        let id = format!("{}-{serial}", self.index);
        let local = format!("<{}>;tag={id}", user(self.index));
        self.calls.insert(
            id.clone(),
            Call { state: State::Ended, local, remote: format!("<{to}>"), sequence: 0 },
        );
        id
    }

    fn request(&mut self, id: &str, method: &str) -> Message {
        let branch = self.next_serial();
        let call = self.calls.get_mut(id).unwrap();
        call.sequence += 1;
        let own = address_of(self.index);
        Message::request(method, "sip:ptt@example.org")
            .with("Via", format_args!("SIP/2.0/UDP {own};branch=z9hG4bK{branch}"))
            .with("From", &call.local)
            .with("To", &call.remote)
            .with("Call-ID", id)
            .with("CSeq", format_args!("{} {method}", call.sequence))
            .with("Contact", format_args!("<sip:radio@{own}>"))
            .with("P-Asserted-Identity", format_args!("<{}>", user(self.index)))
    }

    /// Makes the ACK or the CANCEL that goes with an INVITE, from it or from a response to it.
    fn sibling(message: &Message, method: &str) -> Message {
        let mut request = Message::request(method, "sip:ptt@example.org");
        for name in ["Via", "From", "To", "Call-ID"] {
            request.add(name, message.header(name).unwrap());
        }
        request.with("CSeq", format_args!("{} {method}", message.cseq().unwrap().0))
    }

    /// Each call has ports of its own, which follow from its Call-ID.
    fn sdp(&self, id: &str) -> Part {
        let port =
            10_000 + 4 * (id.bytes().fold(0, |sum, octet| (sum * 31 + u32::from(octet)) % 12_000));
        let text = format!(
            "v=0\r\nc=IN IP4 192.0.2.{}\r\nm=audio {port} RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\n\
             m=application {} udp MCPTT\r\n",
            100 + self.index,
            port + 2
        );
        Part::new(SDP, text)
    }

    pub(super) fn register(&mut self) {
        let id = self.new_call(&user(self.index));
        let request = self.request(&id, "REGISTER");
        self.send_reliably(request);
    }

    fn dial(&mut self, users: usize) {
        let group = format!("sip:group{}@example.org", self.random.u8(..2));
        let (kind, callee) = match self.random.u8(..4) {
            0 => ("private", user(self.random.usize(..users))),
            1 => ("chat", group),
            _ => ("prearranged", group),
        };
        let info =
            Info { session_type: Some(kind.into()), request_uri: Some(callee), ..Info::default() };
        let id = self.new_call("sip:ptt@example.org");
        let invite = self.request(&id, "INVITE").with_parts(&[self.sdp(&id), info.to_part()]);
        self.calls.get_mut(&id).unwrap().state = State::Calling(invite.clone());
        self.send_reliably(invite);
    }

    fn answer(&mut self, id: &str, status: u16) {
        let call = self.calls.get_mut(id).unwrap();
        let next = if status == 200 { State::Established } else { State::Ended };
        let State::Ringing(invite) = std::mem::replace(&mut call.state, next) else { panic!() };
        self.established += usize::from(status == 200);
        let response =
            invite.response(status, "callee").with("Contact", "<sip:radio@radio.invalid>");
        self.send_reliably(response.with_parts(&[self.sdp(id)]));
    }

    fn hang_up(&mut self, id: &str) {
        match &self.calls[id].state {
            State::Ringing(_) => return self.answer(id, 486),
            State::Calling(invite) => self.send_reliably(Self::sibling(invite, "CANCEL")),
            State::Established => {
                let bye = self.request(id, "BYE");
                self.send_reliably(bye);
            }
            State::Ended => {}
        }
        self.calls.get_mut(id).unwrap().state = State::Ended;
    }

    pub(super) fn hang_up_all(&mut self) {
        for id in Vec::from_iter(self.calls.keys().cloned()) {
            self.hang_up(&id);
        }
    }

    /// Does one thing that a user might.
    pub(super) fn act(&mut self, users: usize) {
        let live = self.calls.iter().filter(|(_, call)| !matches!(call.state, State::Ended));
        let chosen = self.random.choice(Vec::from_iter(live.map(|(id, _)| id.clone())));
        let Some(id) = chosen.filter(|_| self.random.u8(..5) > 0) else { return self.dial(users) };
        match (&self.calls[&id].state, self.random.u8(..3)) {
            (State::Ringing(_), 1..) => self.answer(&id, 200),
            (State::Established, 1..) => {
                let info = Info { emergency: Some(self.random.bool()), ..Info::default() };
                let invite =
                    self.request(&id, "INVITE").with_parts(&[self.sdp(&id), info.to_part()]);
                self.send_reliably(invite);
            }
            _ => self.hang_up(&id),
        }
    }

    pub(super) fn retransmit(&mut self) {
        let now = Instant::now();
        for expired in Vec::from_iter(self.unanswered.extract_if(.., |own| own.until <= now)) {
            // An INVITE that times out, or an answer that is never acknowledged, ends the call.
            if expired.message.method() == "INVITE" {
                self.hang_up(expired.message.call_id());
            }
        }
        for own in self.unanswered.iter_mut().filter(|own| own.next <= now) {
            own.next = now + RETRANSMISSION_INTERVAL;
            self.network.carry(self.index, true, &own.message.encode());
        }
    }

    pub(super) fn receive(&mut self, bytes: &Bytes) {
        let message = Message::parse(bytes).unwrap();
        match message.status() {
            None => self.receive_request(message),
            Some(..200) => {}
            Some(status) => self.receive_final_response(&message, status),
        }
    }

    fn receive_final_response(&mut self, response: &Message, status: u16) {
        let id = response.call_id();
        self.unanswered.retain(|own| {
            own.message.status().is_some()
                || !is_same_exchange(&own.message, response)
                || own.message.method() != response.method()
        });
        if response.method() != "INVITE" {
            return;
        }
        self.send(&Self::sibling(response, "ACK"));
        let call = self.calls.get_mut(id).unwrap();
        let is_first = response.cseq() == Some((1, "INVITE")) && call.local.ends_with(id);
        let to = response.header("To").unwrap();
        match (&call.state, status) {
            (State::Calling(_), 200) => {
                call.remote = to.into();
                call.state = State::Established;
                self.established += 1;
            }
            (State::Calling(_), _) | (State::Established, 481) => call.state = State::Ended,
            // The answer has crossed the CANCEL, or a restarted server has answered a second time.
            (_, 200) if is_first && call.remote != to => {
                let mut bye = self.request(id, "BYE");
                bye.remove("To");
                self.send_reliably(bye.with("To", to));
            }
            _ => {}
        }
    }

    fn receive_request(&mut self, request: Message) {
        let id = request.call_id().to_owned();
        let state = self.calls.get(&id).map(|call| &call.state);
        let is_in_dialog = self
            .calls
            .get(&id)
            .is_some_and(|call| Some(call.remote.as_str()) == request.header("From"));
        let status = match (request.method(), request.tag("To"), state) {
            ("ACK", ..) => {
                return self.unanswered.retain(|own| {
                    own.message.status().is_none() || !is_same_exchange(&own.message, &request)
                });
            }
            ("INVITE", None, None) => {
                let local = format!("{};tag=callee", request.header("To").unwrap());
                let remote = request.header("From").unwrap().into();
                self.calls.insert(
                    id.clone(),
                    Call { state: State::Ringing(request.clone()), local, remote, sequence: 0 },
                );
                if self.random.bool() {
                    return self.answer(&id, 200);
                }
                180
            }
            ("INVITE", None, Some(State::Ringing(_))) => 180,
            ("INVITE", None, _) => return,
            ("CANCEL", _, Some(State::Ringing(_))) => {
                self.answer(&id, 487);
                200
            }
            ("MESSAGE" | "CANCEL", ..) => 200,
            ("BYE", _, Some(State::Established)) if is_in_dialog => {
                self.calls.get_mut(&id).unwrap().state = State::Ended;
                200
            }
            ("INVITE", _, Some(State::Established)) if self.random.u8(..4) == 0 => 491,
            (_, _, Some(State::Established)) if is_in_dialog => 200,
            _ => 481,
        };
        self.send(&request.response(status, "callee"));
    }
}
