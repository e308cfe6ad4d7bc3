//! Procedures that travel in MESSAGE: alerts, location, regroups and short data.

use serde_json::{Value, json};

use crate::fire;
use crate::support::sip::body::{self, Part};
use crate::support::sip::{self, Client, Message, uri};

fn expect_body(client: &mut Client, content_type: &str) -> Message {
    client.expect_where("MESSAGE", |message| message.find_part(content_type).is_some())
}

#[track_caller]
fn assert_near(position: &Value, latitude: f64, longitude: f64) {
    for (name, expected) in [("latitude", latitude), ("longitude", longitude)] {
        assert!((position[name].as_f64().unwrap() - expected).abs() < 1e-4, "{position}");
    }
}

#[test]
fn an_alert_is_confirmed_copied_and_cancelled_only_by_its_user() {
    let router = fire();
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    let location = body::location_report("Emergency", -33.45, -70.66);
    ana.transact(ana.alert("fire", true, &[location])).expect_status(200);
    ana.expect_notice("alert-ind-rcvd", "true").assert_info("mcptt-client-id", &ana.client_id);
    assert_near(&router.api.get("/v1/alerts/ana").json()["location"], -33.45, -70.66);
    let [mut cy] = router.sip_members("fire", ["cy"]);
    for member in [&mut ben, &mut cy] {
        let alert = member.expect_notice("alert-ind", "true");
        alert.assert_info("mcptt-request-uri", &uri(&member.user));
        alert.assert_info("mcptt-calling-user-id", &uri("ana"));
        alert.assert_info("mcptt-calling-group-id", &uri("fire"));
    }

    let for_ana = body::info(&[
        ("mcptt-request-uri", &uri("fire")),
        ("alert-ind", "false"),
        ("originated-by", &uri("ana")),
    ]);
    ben.transact(ben.message(&[for_ana])).expect_status(403);
    ana.transact(ana.alert("fire", false, &[])).expect_status(200);
    ben.expect_notice("alert-ind", "false");
    router.api.get("/v1/alerts/ana").assert_problem(404);
}

#[test]
fn a_client_is_told_to_report_its_location_and_does() {
    let router = fire();
    let [mut ana] = router.sip_members("fire", ["ana"]);
    let configuration = expect_body(&mut ana, body::LOCATION).part(body::LOCATION);
    assert_eq!(configuration.texts("TriggeringCriteria").len(), 1);
    let report = body::location_report("NonEmergency", 59.91, 10.75);
    ana.transact(ana.message(&[report])).expect_status(200);
    assert_near(&router.api.get("/v1/users/ana/location").json(), 59.91, 10.75);
}

#[test]
fn a_regroup_is_announced_and_its_call_invites_both_groups() {
    let router = fire();
    router.sip_group("police", &["dee"], json!({}));
    router.sip_group("spare", &[], json!({"enabled": false}));
    let [mut ana] = router.sip_members("fire", ["ana"]);
    let [mut dee] = router.sip_members("police", ["dee"]);
    let create = [body::regroup("create", "incident", &["fire", "police"])];
    ana.transact(ana.message(&create)).assert_warning(403, 160);
    router.api.put("/v1/users/ana", &json!({"permissions": ["regroup"]})).success();
    ana.transact(ana.message(&create)).expect_status(200);
    let notice = expect_body(&mut dee, body::REGROUP).part(body::REGROUP);
    assert_eq!(notice.texts("regroup-action"), ["create"]);
    assert_eq!(notice.texts("mcptt-regroup-uri")[0], uri("incident"));

    let dialling = ana.dial(ana.group_invitation("prearranged", "incident"));
    let dees = dee.answer();
    ana.connect(dialling).talk_to(&[&dees]);

    let remove = [body::regroup("remove", "incident", &[])];
    dee.transact(dee.message(&remove)).assert_warning(403, 161);
    ana.transact(ana.message(&remove)).expect_status(200);
    let notice = expect_body(&mut dee, body::REGROUP).part(body::REGROUP);
    assert_eq!(notice.texts("regroup-action"), ["remove"]);
    ana.transact(ana.message(&remove)).assert_warning(403, 163);
}

#[test]
fn a_regroup_draws_the_other_group_into_a_running_call() {
    let router = fire();
    router.sip_group("police", &["dee"], json!({}));
    router.sip_group("spare", &[], json!({"enabled": false}));
    let [mut ana] = router.sip_members("fire", ["ana"]);
    let [mut dee] = router.sip_members("police", ["dee"]);
    let anas = ana.call("fire");
    let regroup = json!({"id": "incident", "template": "spare", "groups": ["fire", "police"]});
    router.api.post("/v1/regroups", &regroup).success();
    dee.answer().talk_to(&[&anas]);
}

#[test]
fn short_data_waits_for_a_client_that_registers_later_and_keeps_its_octets() {
    let router = fire();
    let [mut ana] = router.sip_members("fire", ["ana"]);
    let parts = body::short_data("ben", "Hydrant 4\r\n--\r\n\r\nis dry, Süd");
    ana.transact(ana.message(&parts)).expect_status(202);
    let [mut ben] = router.sip_members("fire", ["ben"]);
    let message = expect_body(&mut ben, body::DATA_INFO);
    assert_eq!(message.part(body::DATA_SIGNALLING), parts[2]);
    assert_eq!(message.part(body::DATA_PAYLOAD), parts[3]);
    ana.transact(ana.message(&parts[..2])).assert_warning(403, 199);
}

#[test]
fn a_group_text_reaches_its_members_and_a_disposition_comes_back() {
    let router = sip::launch().start();
    let document = json!({"services": ["ptt", "data"], "auto_affiliate": ["data"]});
    router.sip_group("fire", &["ana", "ben"], document);
    let [mut ana, mut ben] = router.sip_members("fire", ["ana", "ben"]);
    let mut parts = body::short_data("ben", "All out");
    let to_group = format!(
        "group-sds</request-type><mcdata-request-uri type=\"Normal\"><mcdataURI>{}</mcdataURI>\
         </mcdata-request-uri>",
        uri("fire")
    );
    let info = parts[0].text().replace("one-to-one-sds</request-type>", &to_group);
    parts.splice(..2, [Part::new(body::DATA_INFO, info)]);
    // This option asks for a report of delivery.
    parts[1].content.push(0x81);
    ana.transact(ana.message(&parts)).expect_status(202);
    let message = expect_body(&mut ben, body::DATA_PAYLOAD);
    assert_eq!(message.part(body::DATA_INFO).texts("mcdata-calling-group-id"), [uri("fire")]);
    assert_eq!(message.part(body::DATA_PAYLOAD), parts[2]);

    let time_and_ids = &parts[1].content[1..38];
    let delivered = Part::new(body::DATA_SIGNALLING, [&[5, 2], time_and_ids].concat());
    ben.transact(ben.message(&[body::resource_list(&["ana"]), delivered])).expect_status(202);
    let report = expect_body(&mut ana, body::DATA_SIGNALLING).part(body::DATA_SIGNALLING).content;
    assert_eq!((&report[..2], &report[7..39]), (&[5, 2][..], &time_and_ids[5..]));
}
