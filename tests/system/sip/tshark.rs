//! What Wireshark's dissectors make of a whole call, with nothing but its SDP to guide them.

use std::collections::BTreeSet;

use serde_json::json;

use crate::capture::Capture;
use crate::support::Host;
use crate::support::sip::{self, body, uri};

#[test]
fn a_whole_call_decodes_with_no_warning() {
    Host::isolate(|_| {
        let capture = Capture::start();
        let router = sip::launch().set("sip.listen", "127.0.0.1:5060").start();
        router.sip_group("fire", &["ana", "ben"], json!({}));
        let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
        ben.transact(ben.subscription()).expect_status(200);
        ben.expect_affiliations(&["fire"]);
        let dialling = ana.dial(ana.group_invitation("prearranged", "fire"));
        let bens = ben.answer();
        let mut anas = ana.connect(dialling);
        anas.talk_to(&[&bens]);
        let location = body::location_report("Emergency", 51.5, -0.12);
        ana.transact(ana.alert("fire", true, &[location])).expect_status(200);
        ben.expect_notice("alert-ind", "true");
        ana.hang_up(&mut anas);
        router.api.delete("/v1/groups/fire/affiliations/ben").success();
        ben.expect_bye(&bens);

        let leg = bens.radio.leg();
        let floor = bens.radio.floor_server();
        let seen = |filter: &str, field: &str| {
            BTreeSet::from_iter(capture.fields(floor, filter, &[field]))
        };
        let methods = seen("udp.srcport == 5060 && sip.Method", "sip.Method");
        assert_eq!(Vec::from_iter(methods), ["ACK", "BYE", "INVITE", "MESSAGE", "NOTIFY"]);
        let invitation = format!(
            "udp.srcport == 5060 && sip.Method == \"INVITE\" && xml.cdata == \"{}\"",
            uri("fire")
        );
        let ports = format!("{},{}", leg.media.port(), floor.port());
        assert_eq!(Vec::from_iter(seen(&invitation, "sdp.media.port")), [ports]);
        let speech = format!("udp.srcport == {} && rtp", leg.media.port());
        assert_eq!(Vec::from_iter(seen(&speech, "rtp.seq")), ["0", "1", "2"]);
        let talkers = seen("rtcp.mcptt.granted_partys_id", "rtcp.mcptt.granted_partys_id");
        assert_eq!(Vec::from_iter(talkers), [uri("ana")]);

        let faults = format!(
            "udp.srcport in {{5060, {}, {}}} && (_ws.malformed || _ws.expert.severity >= warning \
             || !(sip || rtp || rtcp))",
            leg.media.port(),
            floor.port(),
        );
        let fields = ["frame.protocols", "sip.CSeq", "_ws.expert.message"];
        assert_eq!(
            capture.dissect(
                &["-oamr.mode:Wideband AMR", &format!("-dudp.port=={},rtcp", floor.port())],
                &faults,
                &fields
            ),
            [""; 0]
        );
    });
}
