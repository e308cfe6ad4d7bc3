//! A model of the SIP server, which makes requests for its clients and follows the signals.

use std::collections::BTreeMap;
use std::sync::Arc;

use mcx_control::model::{Callee, Dial, Invitation, Join, Registration, Session, Signal};
use mcx_control::{CallSerial, Code, Request, Timestamp};
use mcx_dataplane::LegId;
use serde_json::{Value, json};

use crate::harness::{Harness, short_json};

pub(crate) const HOUR_MS: u64 = 3_600_000;
const FLOOR_LINE: &str = "udp MCPTT\r\na=fmtp:MCPTT mc_priority=2\r\n";

/// The SDP of a client whose floor port follows its media port.
pub(crate) fn sdp(port: u16) -> String {
    format!("{}m=application {} {FLOOR_LINE}", plain_sdp(port), port + 1)
}

/// The SDP of a client that has no floor control.
pub(crate) fn plain_sdp(port: u16) -> String {
    format!(
        "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\nc=IN IP4 192.0.2.1\r\nm=audio {port} RTP/AVP 99\r\n\
         a=rtpmap:99 AMR-WB/16000\r\n"
    )
}

pub(crate) fn join(fields: Value) -> Join {
    serde_json::from_value(fields).unwrap()
}

pub(crate) fn prearranged(group: &str) -> Callee {
    Callee::Prearranged(group.parse().unwrap())
}

pub(crate) fn chat(group: &str) -> Callee {
    Callee::Chat(group.parse().unwrap())
}

pub(crate) fn phone(group: &str) -> Callee {
    Callee::Group(group.parse().unwrap())
}

pub(crate) fn registration(user: &str, client: &str, now: Timestamp) -> Registration {
    let expires = Timestamp(now.0 + HOUR_MS);
    let mut registration = Registration::new(user.parse().unwrap(), client.into(), expires);
    registration.contact = format!("sip:{client}@192.0.2.1");
    registration.address = Some([192, 0, 2, 1].into());
    registration.is_invitable = true;
    registration
}

pub(crate) fn name_of(invitation: &Invitation) -> String {
    short_json(&invitation.user).as_str().unwrap().into()
}

pub(crate) struct Server {
    pub(crate) harness: Harness,
    pub(crate) invitations: BTreeMap<LegId, Arc<Invitation>>,
    /// The user and the call of each leg that has a dialog.
    pub(crate) dialogs: BTreeMap<LegId, (String, Session)>,
    port: u16,
}

impl Server {
    /// The usual system, in which all members are affiliated and all users are registered.
    pub(crate) fn new() -> Self {
        let mut server = Self::around(Harness::with(|config| config.sip = true));
        for (user, group) in
            [("ann", "fire"), ("bob", "fire"), ("bob", "police"), ("cat", "police")]
        {
            server.ask(user, request!(Affiliate(group, user, {}))).unwrap();
        }
        for user in ["ann", "bob", "cat", "dan"] {
            server.register(user, "radio");
        }
        server
    }

    pub(crate) fn around(harness: Harness) -> Self {
        Self { harness, invitations: BTreeMap::new(), dialogs: BTreeMap::new(), port: 6000 }
    }

    /// A server that has started from this one's store, with the dialogs that it finds there.
    pub(crate) fn restarted(&self) -> Self {
        let Harness { config, now, store, .. } = &self.harness;
        let mut server = Self::around(Harness::unstarted(config.clone(), *now, store.clone()));
        server.port = self.port;
        server.dialogs = self.dialogs.clone();
        server.ask("router", Request::Start()).unwrap();
        let reply = server.harness.handle("router", Request::GetSipState()).reply;
        let Ok(mcx_control::Reply::SipState(state)) = reply else { panic!("{reply:?}") };
        let stored = state.dialogs.iter().map(|dialog| (dialog.leg, &dialog.session));
        assert!(stored.eq(server.dialogs.iter().map(|(leg, (_, session))| (*leg, session))));
        server
    }

    /// Makes a request, and checks that each signal is about something that the server knows.
    pub(crate) fn ask(&mut self, actor: &str, request: Request) -> Result<Value, Code> {
        let reply = self.harness.ask(actor, request.clone())?;
        match request {
            Request::Dial(_) => {
                let leg = serde_json::from_value(reply["leg"]["id"].clone()).unwrap();
                let mut session = reply["session"].clone();
                if let Some(group) = session.pointer_mut("/group/group") {
                    *group = format!("sip:{}@example.org", group.as_str().unwrap()).into();
                }
                self.dialogs.insert(leg, (actor.into(), serde_json::from_value(session).unwrap()));
            }
            Request::AnswerInvitation(leg, ..) => {
                let invitation = self.invitations.remove(&leg).unwrap();
                self.dialogs.insert(leg, (actor.into(), invitation.session.clone()));
            }
            _ => {}
        }
        for signal in &self.harness.effects.signals {
            match signal {
                Signal::Invite(invitation) => {
                    assert!(self.invitations.insert(invitation.leg, invitation.clone()).is_none());
                }
                Signal::Withdraw(leg) => assert!(self.invitations.remove(leg).is_some()),
                Signal::DialogEnded { leg, .. } => assert!(self.dialogs.remove(leg).is_some()),
                _ => {}
            }
        }
        Ok(reply)
    }

    pub(crate) fn has_signalled(&self, signal: &Signal) -> bool {
        self.harness.effects.signals.contains(signal)
    }

    pub(crate) fn register(&mut self, user: &str, client: &str) {
        let registration = registration(user, client, self.harness.now);
        self.ask("router", Request::Register(registration)).unwrap();
    }

    pub(crate) fn next_port(&mut self) -> u16 {
        self.port += 2;
        self.port
    }

    pub(crate) fn dial_with(
        &mut self,
        user: &str,
        callee: Callee,
        fields: Value,
    ) -> Result<Value, Code> {
        let mut join = join(fields);
        let port = self.next_port();
        join.sdp.get_or_insert(sdp(port));
        self.ask(user, Request::Dial(Dial::new(callee, join, format!("from {user}"))))
    }

    pub(crate) fn dial(&mut self, user: &str, callee: Callee) -> LegId {
        let reply = self.dial_with(user, callee, json!({})).unwrap();
        serde_json::from_value(reply["leg"]["id"].clone()).unwrap()
    }

    /// The users who are being invited, in order.
    pub(crate) fn invited(&self) -> Vec<String> {
        let mut users = Vec::from_iter(self.invitations.values().map(|own| name_of(own)));
        users.sort();
        users
    }

    /// The users who have dialogs, in order.
    pub(crate) fn in_calls(&self) -> Vec<String> {
        let mut users = Vec::from_iter(self.dialogs.values().map(|(user, _)| user.clone()));
        users.sort();
        users
    }

    pub(crate) fn invitation(&self, user: &str) -> Arc<Invitation> {
        self.invitations.values().find(|own| name_of(own) == user).expect(user).clone()
    }

    pub(crate) fn answer_with(
        &mut self,
        invitation: &Invitation,
        sdp: &str,
    ) -> Result<Value, Code> {
        let user = name_of(invitation);
        let join = join(json!({"sdp": sdp}));
        self.ask(&user, Request::AnswerInvitation(invitation.leg, join, format!("to {user}")))
    }

    pub(crate) fn answer(&mut self, user: &str) -> LegId {
        let invitation = self.invitation(user);
        let port = self.next_port();
        self.answer_with(&invitation, &sdp(port)).unwrap();
        invitation.leg
    }

    pub(crate) fn decline(&mut self, user: &str) {
        let leg = self.invitation(user).leg;
        self.ask("router", request!(DeclineInvitation(leg, "rejected"))).unwrap();
    }

    pub(crate) fn hang_up(&mut self, leg: LegId) {
        self.ask("router", request!(EndDialog(leg, "requested"))).unwrap();
    }

    /// Joins a group's call with a leg that has no dialog.
    pub(crate) fn join(&mut self, user: &str, group: &str) -> Result<LegId, Code> {
        let port = self.next_port();
        self.ask(user, request!(JoinGroup(group, {"sdp": (sdp(port))})))?;
        Ok(self.harness.leg())
    }

    pub(crate) fn report(&mut self, event: mcx_dataplane::Event) {
        self.ask("router", Request::Observe(event)).unwrap();
    }

    pub(crate) fn talk(&mut self, leg: LegId) {
        let ssrc = mcx_dataplane::wire::Ssrc(1);
        let participant = self.harness.participant(leg);
        self.report(mcx_dataplane::Event::floor_taken(
            self.harness.call(leg),
            leg,
            participant,
            ssrc,
        ));
    }

    pub(crate) fn release(&mut self, leg: LegId) {
        self.report(mcx_dataplane::Event::FloorIdle(self.harness.call(leg)));
    }

    /// Reports that the floor of a leg's call has been idle for T4.
    pub(crate) fn fall_silent(&mut self, leg: LegId) {
        self.release(leg);
        if self.harness.dataplane.legs.contains_key(&leg) {
            self.report(mcx_dataplane::Event::Inactive(self.harness.call(leg)));
        }
    }

    pub(crate) fn wait(&mut self, ms: u64) {
        self.harness.now.0 += ms;
        self.ask("router", Request::Tick()).unwrap();
    }

    pub(crate) fn serial(&self, leg: LegId) -> CallSerial {
        let Session::Group { call, .. } = self.dialogs[&leg].1 else { panic!("a private call") };
        call
    }

    /// How many records of a kind the store holds.
    pub(crate) fn stored(&self, kind: &str) -> usize {
        self.harness.store.keys().filter(|(own, _)| own == kind).count()
    }
}
