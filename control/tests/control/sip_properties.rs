//! Random sequences of requests from SIP clients and others, with restarts in between.

use std::collections::BTreeSet;

use mcx_control::model::{AnswerMode, Callee, Session};
use mcx_control::{Code, Request};
use mcx_dataplane::LegId;
use serde_json::json;

use crate::properties::generator;
use crate::sip_clients::{HOUR_MS, Server, chat, name_of, phone, prearranged, sdp};

const USERS: [&str; 4] = ["ann", "bob", "cat", "dan"];
const GROUPS: [&str; 6] = ["fire", "police", "all", "room", "joint", "crew"];
const SEEDS: u64 = 30;
const STEPS: usize = 120;

fn system() -> Server {
    let mut server = Server::new();
    let members = json!([{"user": "dan"}, {"user": "ann", "receive_only": true}, {"user": "cat"}]);
    let broadcast = json!({"subordinates": ["fire"], "level": 1});
    let groups = json!({
        "all": {"members": members, "auto_affiliate": ["ptt"], "broadcast": broadcast},
        "room": {"members": members, "call_type": "chat"}
    });
    server.ask("admin", request!(ApplyFleet({"groups": groups}, {}))).unwrap();
    server
}

/// Makes one request, which may well be refused. `below` gives a random number.
fn step(server: &mut Server, below: &mut impl FnMut(usize) -> usize) {
    let user = USERS[below(USERS.len())];
    let other = USERS[below(USERS.len())];
    let group = GROUPS[below(GROUPS.len())];
    let client = ["radio", "spare"][below(2)];
    let invitation = server.invitations.values().nth(below(3)).cloned();
    let legs = Vec::from_iter(server.harness.dataplane.legs.keys().copied());
    let leg = legs.get(below(legs.len() + 1)).copied();
    let (actor, request) = match (below(32), leg) {
        (0..=5, _) => {
            let running = leg.and_then(|leg| match server.dialogs.get(&leg)?.1 {
                Session::Group { call, .. } => Some(Callee::Rejoin(call)),
                _ => None,
            });
            let callee = match below(8) {
                0 => chat(group),
                1 => phone(group),
                2 => Callee::User(other.parse().unwrap(), AnswerMode::Manual),
                3 => running.unwrap_or(prearranged(group)),
                _ => prearranged(group),
            };
            let urgency = if below(8) == 0 { "emergency" } else { "normal" };
            let _ = server.dial_with(user, callee, json!({"urgency": urgency}));
            return;
        }
        (6..=10, _) => {
            if let Some(invitation) = invitation {
                let port = server.next_port();
                server.answer_with(&invitation, &sdp(port)).unwrap();
            }
            return;
        }
        (11, _) => {
            let id = invitation.map_or(LegId(0), |invitation| invitation.leg);
            ("router", request!(DeclineInvitation(id, "rejected")))
        }
        (12, Some(leg)) => ("router", request!(EndDialog(leg, "requested"))),
        (13, Some(leg)) => ("admin", request!(RemoveLeg(leg))),
        (14 | 15, Some(leg)) => return server.talk(leg),
        (16, Some(leg)) => return server.fall_silent(leg),
        (17, _) => (user, request!(JoinGroup(group, {"sdp": (sdp(server.next_port()))}))),
        (18 | 19, _) => (user, request!(Affiliate(group, user, {}))),
        (20, _) => (user, request!(SetAffiliations(user, "ptt", [group]))),
        (21, _) => return server.register(user, client),
        (22, _) => ("router", request!(Unregister(user, client))),
        (23, _) => {
            let regroup = json!({"id": "joint", "template": "spare", "groups": ["fire", "police"]});
            ("dan", request!(FormRegroup(regroup)))
        }
        (24, _) => {
            let regroup = json!({"id": "crew", "template": "spare", "users": [user, other]});
            ("dan", request!(FormRegroup(regroup)))
        }
        (25, _) => ("dan", request!(CancelRegroup((["joint", "crew"][below(2)])))),
        (26, _) => (user, request!(SetCondition(group, "emergency", {}))),
        (27, _) => ("dan", request!(CancelCondition(group, "emergency"))),
        (28, _) => ("admin", request!(PutMember(group, user, {"receive_only": (below(2) == 0)}))),
        (29, _) => ("admin", request!(RemoveMember(group, user))),
        (30, _) => return *server = server.restarted(),
        _ => return server.wait(1000 * below(25) as u64),
    };
    let _ = server.ask(actor, request);
}

/// What the invitations say, apart from what differs between two derivations.
fn invitations(server: &Server) -> BTreeSet<String> {
    let all = server.invitations.values();
    all.map(|own| format!("{:?}", (&own.user, &own.client, &own.session, own.urgency))).collect()
}

fn check(server: &mut Server, context: &str) {
    let restarted = server.restarted();
    assert_eq!(invitations(server), invitations(&restarted), "{context}");
    assert_eq!(invitations(server).len(), server.invitations.len(), "{context}");
    assert_eq!(server.dialogs, restarted.dialogs, "{context}");
    for kind in ["group-call", "absence"] {
        assert_eq!(server.stored(kind), restarted.stored(kind), "{kind}, {context}");
    }
    for leg in server.dialogs.keys() {
        assert!(server.harness.dataplane.legs.contains_key(leg), "{context}");
    }
    for invitation in Vec::from_iter(server.invitations.values().cloned()) {
        let Session::Group { group, call } = &invitation.session else { continue };
        let user = name_of(&invitation);
        server.ask(&user, request!(GetAffiliation(group, user))).expect(context);
        let roster = server.ask(&user, Request::GetRoster(*call)).expect(context);
        assert!(!roster["users"].as_array().unwrap().contains(&json!(user)), "{context}");
    }
}

#[test]
fn invitations_follow_from_the_facts_and_nothing_is_left_over() {
    let mut answered = 0;
    for seed in 0..SEEDS {
        let mut random = generator(seed);
        let mut server = system();
        for number in 0..STEPS {
            let before = server.dialogs.len();
            let invited = server.invitations.len();
            step(&mut server, &mut |limit| random.below(limit));
            answered +=
                usize::from(server.dialogs.len() > before && server.invitations.len() < invited);
            check(&mut server, &format!("seed {seed}, step {number}"));
        }
        while let Some(&leg) = server.harness.dataplane.legs.keys().next() {
            assert_ne!(server.ask("admin", request!(RemoveLeg(leg))), Err(Code::NotFound));
        }
        server.wait(30_000);
        let left = ["group-call", "absence", "private-call", "leg"].map(|kind| server.stored(kind));
        assert_eq!(
            (left, server.dialogs.len(), server.invitations.len()),
            ([0; 4], 0, 0),
            "seed {seed}"
        );
        server.wait(HOUR_MS);
        assert_eq!(server.harness.control.deadline(), None, "seed {seed}");
    }
    assert!(answered > 2 * SEEDS as usize, "only {answered} invitations were answered");
}
