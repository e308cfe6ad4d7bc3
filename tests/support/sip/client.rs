//! A client's transactions, and the procedures that it runs outside calls.

use std::collections::HashMap;
use std::time::Instant;

use super::super::WAIT_TIMEOUT;
use super::body::{self, Part};
use super::{Credentials, Message, PSI, Transport, password_of, uri};

const FEATURE_TAGS: &str =
    "+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\";+g.3gpp.mcptt";

/// One device of a user. It reads its socket only while the test waits for a message.
pub struct Client {
    pub user: String,
    pub credentials: Credentials,
    pub transport: Transport,
    /// The value of its Contact headers.
    pub contact: String,
    pub client_id: String,
    /// The messages that have arrived and that the test has not asked for yet.
    inbox: Vec<Message>,
    /// The transactions of all requests that have arrived, each with the last response to it.
    responses: HashMap<String, Option<Message>>,
}

impl Client {
    pub fn new(user: &str, transport: Transport) -> Self {
        let protocol = transport.protocol.to_lowercase();
        Self {
            user: user.to_owned(),
            credentials: Credentials {
                username: format!("{user}@example.org"),
                password: password_of(user),
                algorithm: "MD5",
            },
            contact: format!("<sip:radio@{};transport={protocol}>;{FEATURE_TAGS}", transport.local),
            client_id: format!("urn:uuid:00000000-0000-4000-8000-{:012x}", fastrand::u32(..)),
            transport,
            inbox: Vec::new(),
            responses: HashMap::new(),
        }
    }

    /// Takes the habits of OpenMCX in place of MCOP's: the short user name, and an instance ID
    /// with a Contact that cannot be reached.
    pub fn like_openmcx(mut self) -> Self {
        self.credentials.username = self.user.clone();
        self.contact = format!(
            "<sip:radio@k3x9.invalid;transport={};ob>;+sip.instance=\"<{}>\";reg-id=1;{}",
            self.transport.protocol.to_lowercase(),
            self.client_id,
            FEATURE_TAGS
        );
        self
    }

    /// Registers, and affiliates to `group`.
    #[track_caller]
    pub fn into_member_of(mut self, group: &str) -> Self {
        self.register();
        self.affiliate(&[group]);
        self
    }

    /// A Via that starts a new transaction.
    pub fn via(&self) -> String {
        let Transport { protocol, local, .. } = &self.transport;
        format!("SIP/2.0/{protocol} {local};branch=z9hG4bK-{};rport", fastrand::u64(..))
    }

    /// Makes a request outside any dialog.
    pub fn request(&self, method: &str, target: &str) -> Message {
        Message::request(method, target)
            .with("Via", self.via())
            .with("From", format!("<{}>;tag={}", uri(&self.user), fastrand::u64(..)))
            .with("To", format!("<{target}>"))
            .with("Contact", &self.contact)
            .with("Call-ID", format!("{:032x}", fastrand::u128(..)))
            .with("CSeq", format!("{} {method}", fastrand::u32(1..2_000_000_000)))
            .with("Max-Forwards", 70)
            .with("P-Preferred-Service", "urn:urn-7:3gpp-service.ims.icsi.mcptt")
    }

    /// Makes the same request again as a new transaction.
    pub fn repeat(&self, request: &Message) -> Message {
        let sequence = format!("{} {}", request.sequence() + 1, request.method());
        request.clone().set("Via", self.via()).set("CSeq", sequence)
    }

    #[track_caller]
    pub fn send(&mut self, message: &Message) {
        self.transport.send(&message.encode());
    }

    #[track_caller]
    pub fn respond(&mut self, response: Message) {
        self.send(&response);
        self.responses.insert(response.transaction(), Some(response));
    }

    /// Sends a request as it is, and returns its final response.
    #[track_caller]
    pub fn exchange(&mut self, request: &Message) -> Message {
        self.send(request);
        self.final_response(request)
    }

    /// Sends a request, answers a challenge if one comes, and returns the final response.
    #[track_caller]
    pub fn transact(&mut self, request: Message) -> Message {
        let request = self.begin(request);
        self.final_response(&request)
    }

    /// Sends a request, and answers a challenge if one comes. Returns the request as last sent.
    #[track_caller]
    pub fn begin(&mut self, request: Message) -> Message {
        self.send(&request);
        loop {
            let response = self.response_where(&request, |_| true);
            match response.status() {
                Some(401 | 407) => {
                    self.acknowledge_refusal(&request, &response);
                    let signed = self.credentials.sign(self.repeat(&request), &response, 1);
                    self.send(&signed);
                    return signed;
                }
                Some(100) if request.method() != "INVITE" => {}
                _ => {
                    self.inbox.push(response);
                    return request;
                }
            }
        }
    }

    /// Has a request challenged, and returns it with credentials, ready to be sent.
    #[track_caller]
    pub fn signed(&mut self, request: Message) -> Message {
        let challenge = self.exchange(&request);
        self.credentials.sign(self.repeat(&request), &challenge, 1)
    }

    #[track_caller]
    pub fn final_response(&mut self, request: &Message) -> Message {
        let response = self.response_where(request, |status| status >= 200);
        self.acknowledge_refusal(request, &response);
        response
    }

    /// Waits for a response to `request` whose status is wanted.
    #[track_caller]
    pub fn response_where(&mut self, request: &Message, is_wanted: fn(u16) -> bool) -> Message {
        let what = format!("a response to {}", request.start_line);
        self.take(&what, Some(request), |message| {
            message.status().is_some_and(is_wanted)
                && message.transaction() == request.transaction()
        })
    }

    fn acknowledge_refusal(&mut self, request: &Message, response: &Message) {
        if request.method() == "INVITE" && response.status() >= Some(300) {
            self.send(&same_transaction("ACK", request).set("To", response.header("To")));
        }
    }

    /// Cancels an INVITE (RFC 3261 9.1), and returns the response to the CANCEL.
    #[track_caller]
    pub fn cancel(&mut self, invite: &Message) -> Message {
        self.exchange(&same_transaction("CANCEL", invite))
    }

    /// Waits for a request. MESSAGE, NOTIFY, CANCEL and BYE have already been answered with 200.
    #[track_caller]
    pub fn expect(&mut self, method: &str) -> Message {
        self.expect_where(method, |_| true)
    }

    #[track_caller]
    pub fn expect_where(&mut self, method: &str, is_wanted: impl Fn(&Message) -> bool) -> Message {
        self.take(method, None, |message| {
            message.status().is_none() && message.method() == method && is_wanted(message)
        })
    }

    /// Waits for a MESSAGE whose info has this value in this element.
    #[track_caller]
    pub fn expect_notice(&mut self, element: &str, value: &str) -> Message {
        self.expect_where("MESSAGE", |message| message.info(element).as_deref() == Some(value))
    }

    /// Checks that no such request comes before T1 of silence. Call this only after proof that the
    /// router has acted.
    #[track_caller]
    pub fn assert_no(&mut self, method: &str) {
        while self.read() {}
        let is_such = |message: &&Message| message.status().is_none() && message.method() == method;
        assert_eq!(self.inbox.iter().find(is_such), None, "at {}", self.user);
    }

    /// Takes the first message that is wanted. On UDP, silence makes it send `unanswered` again.
    #[track_caller]
    fn take(
        &mut self,
        what: &str,
        unanswered: Option<&Message>,
        is_wanted: impl Fn(&Message) -> bool,
    ) -> Message {
        let deadline = Instant::now() + WAIT_TIMEOUT;
        loop {
            if let Some(index) = self.inbox.iter().position(&is_wanted) {
                return self.inbox.remove(index);
            }
            let Self { user, inbox, .. } = &self;
            assert!(Instant::now() < deadline, "{user} waited for {what}, and has {inbox:?}");
            if !self.read()
                && self.transport.protocol == "UDP"
                && let Some(request) = unanswered
            {
                self.send(request);
            }
        }
    }

    /// Reads one message into the inbox, unless it is a retransmitted request. Returns whether
    /// anything came.
    #[track_caller]
    fn read(&mut self) -> bool {
        let Some(message) = self.transport.poll().unwrap() else { return false };
        if message.status().is_none() {
            if let Some(earlier) = self.responses.get(&message.transaction()) {
                if let Some(response) = earlier.clone() {
                    self.send(&response);
                }
                return true;
            }
            self.responses.insert(message.transaction(), None);
            if ["MESSAGE", "NOTIFY", "CANCEL", "BYE"].contains(&message.method()) {
                self.respond(message.response(200));
            }
        }
        self.inbox.push(message);
        true
    }

    /// Makes a REGISTER with the empty credentials that an IMS client starts with.
    pub fn registration(&self, expires_s: u32) -> Message {
        let empty = format!(
            "Digest username=\"{}\",realm=\"example.org\",nonce=\"\",uri=\"sip:example.org\",\
             response=\"\"",
            self.credentials.username
        );
        self.request("REGISTER", "sip:example.org")
            .set("To", format!("<{}>", uri(&self.user)))
            .set("Contact", format!("{};expires={expires_s}", self.contact))
            .with("Authorization", empty)
            .with("Supported", "path")
    }

    #[track_caller]
    pub fn register(&mut self) -> Message {
        self.transact(self.registration(600)).expect_status(200)
    }

    /// Makes a PUBLISH for service authorisation (TS 24.379 7.2.2).
    pub fn authorisation(&self, token: &str) -> Message {
        let info =
            body::info(&[("mcptt-access-token", token), ("mcptt-client-id", &self.client_id)]);
        self.publication("poc-settings").with_parts(&[info, body::poc_settings("automatic")])
    }

    /// Makes a PUBLISH of the whole set of groups (TS 24.379 9.2.1.2).
    pub fn affiliation(&self, groups: &[&str]) -> Message {
        let wanted = body::affiliations(&self.user, &self.client_id, groups);
        self.publication("presence").with_parts(&[wanted, self.own_info()])
    }

    pub fn publication(&self, event: &str) -> Message {
        self.request("PUBLISH", PSI).with("Event", event).with("Expires", u32::MAX)
    }

    #[track_caller]
    pub fn affiliate(&mut self, groups: &[&str]) -> Message {
        self.transact(self.affiliation(groups)).expect_status(200)
    }

    /// Makes a SUBSCRIBE to the user's own affiliations (TS 24.379 9.2.1.3).
    pub fn subscription(&self) -> Message {
        self.request("SUBSCRIBE", PSI)
            .with("Event", "presence")
            .with("Accept", body::PIDF)
            .with("Expires", u32::MAX)
            .with_parts(&[self.own_info()])
    }

    /// Waits for a NOTIFY that lists exactly these groups, given in alphabetical order.
    #[track_caller]
    pub fn expect_affiliations(&mut self, groups: &[&str]) -> Message {
        let expected: Vec<_> = groups.iter().map(|group| uri(group)).collect();
        self.expect_where("NOTIFY", |notify| {
            notify.find_part(body::PIDF).is_some_and(|pidf| {
                let mut listed = pidf.attributes("affiliation", "group");
                listed.sort();
                listed == expected
            })
        })
    }

    pub fn message(&self, parts: &[Part]) -> Message {
        self.request("MESSAGE", PSI).without("Contact").with_parts(parts)
    }

    /// Makes a MESSAGE that raises or cancels an emergency alert (TS 24.379 12.1.1).
    pub fn alert(&self, group: &str, is_raised: bool, more: &[Part]) -> Message {
        let info = body::info(&[
            ("mcptt-request-uri", &uri(group)),
            ("alert-ind", &is_raised.to_string()),
            ("mcptt-client-id", &self.client_id),
        ]);
        self.message(&[&[info], more].concat())
    }

    fn own_info(&self) -> Part {
        body::info(&[("mcptt-request-uri", &uri(&self.user))])
    }
}

/// Makes the ACK or CANCEL that shares the branch of an INVITE.
fn same_transaction(method: &str, invite: &Message) -> Message {
    let mut request = Message::request(method, invite.request_uri());
    for name in ["Via", "From", "To", "Call-ID", "Max-Forwards"] {
        request = request.with(name, invite.header(name));
    }
    request.with("CSeq", format!("{} {method}", invite.sequence()))
}
