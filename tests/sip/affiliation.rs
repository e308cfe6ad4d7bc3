//! Affiliation by PUBLISH, and its state by SUBSCRIBE (TS 24.379 9.2).

use serde_json::json;

use crate::fire;
use crate::support::sip::{Dialog, Message, body, uri};

fn is_last(notify: &Message) -> bool {
    notify.header("Subscription-State").starts_with("terminated")
}

#[test]
fn a_publication_is_the_whole_set_and_every_change_is_notified() {
    let router = fire();
    router.sip_group("medics", &["ana"], json!({}));
    router.sip_group("police", &["ben"], json!({}));
    let mut ana = router.sip_client("ana");
    ana.register();
    let accepted = ana.transact(ana.subscription()).expect_status(200);
    // MCOP reads a larger number as negative.
    assert!(accepted.header("Expires").parse::<i32>().unwrap() > 0);
    let first = ana.expect_affiliations(&[]);
    assert_eq!(first.header("Event"), "presence");
    assert!(first.header("Subscription-State").starts_with("active;expires="));

    // She is no member of `police`, so it is just absent.
    ana.affiliate(&["fire", "medics", "police"]);
    let state = ana.expect_affiliations(&["fire", "medics"]).part(body::PIDF);
    assert_eq!(state.attributes("affiliation", "status"), ["affiliated"; 2]);
    assert_eq!(state.attributes("tuple", "id"), [ana.client_id.clone()]);
    assert_eq!(state.texts("p-id"), ["publication-3"]);

    ana.affiliate(&["medics"]);
    ana.expect_affiliations(&["medics"]);
    router.api.delete("/v1/groups/medics").success();
    ana.expect_affiliations(&[]);
    router.api.put("/v1/groups/fire/affiliations/ana", &json!({})).success();
    ana.expect_affiliations(&["fire"]);
}

#[test]
fn a_publication_is_refreshed_and_removed_by_its_tag() {
    let router = fire();
    let mut ana = router.sip_client("ana");
    let published = ana.affiliate(&["fire"]);
    assert!(published.header("Expires").parse::<i32>().unwrap() > 0);
    assert!(!published.header("SIP-ETag").contains('"'));

    let refresh = ana.publication("presence").with("SIP-If-Match", published.header("SIP-ETag"));
    let refreshed = ana.transact(refresh).expect_status(200);
    ana.transact(ana.publication("presence").with("SIP-If-Match", "unknown")).expect_status(412);
    router.api.get("/v1/groups/fire/affiliations/ana").success();

    let removal = ana.publication("presence").with("SIP-If-Match", refreshed.header("SIP-ETag"));
    ana.transact(removal.set("Expires", 0)).expect_status(200);
    router.api.get("/v1/groups/fire/affiliations/ana").assert_problem(404);
}

#[test]
fn a_subscription_ends_on_request_and_on_expiry() {
    let router = fire();
    let mut ana = router.sip_client("ana");
    let mut dialog = Dialog::from_response(&ana.transact(ana.subscription()).expect_status(200));
    let end = dialog.request(&ana, "SUBSCRIBE").with("Event", "presence").with("Expires", 0);
    ana.exchange(&end).expect_status(200);
    ana.expect_where("NOTIFY", is_last);
    let late = dialog.request(&ana, "SUBSCRIBE").with("Event", "presence").with("Expires", 600);
    ana.exchange(&late).expect_status(481);

    ana.transact(ana.subscription().set("Expires", 1)).expect_status(200);
    ana.expect_where("NOTIFY", is_last);
}

#[test]
fn an_unknown_event_is_refused() {
    let router = fire();
    let mut ana = router.sip_client("ana");
    ana.transact(ana.subscription().set("Event", "dialog")).expect_status(489);
    ana.transact(ana.affiliation(&["fire"]).set("Event", "dialog")).expect_status(489);
}

#[test]
fn names_with_markup_and_accents_stay_text() {
    let router = fire();
    let (user, group) = ("o'neil&søn", "r&d='ü'");
    let path =
        |name| percent_encoding::utf8_percent_encode(name, percent_encoding::NON_ALPHANUMERIC);
    let organisation = "<b>Fire & \"Rescue\"</b> ]]> Zürich";
    router
        .api
        .put(&format!("/v1/users/{}", path(user)), &json!({"organisation": organisation}))
        .success();
    let members = json!({"members": [{"user": user}, {"user": "ana"}]});
    router.api.put(&format!("/v1/groups/{}", path(group)), &members).success();
    let mut ana = router.sip_client("ana").into_member_of(group);
    ana.transact(ana.subscription()).expect_status(200);
    ana.expect_affiliations(&[group]);

    router.api.post("/v1/alerts", &json!({"user": user, "group": group})).success();
    let alert = ana.expect_notice("alert-ind", "true");
    alert.assert_info("mcptt-calling-user-id", &uri(user));
    alert.assert_info("mcptt-calling-group-id", &uri(group));
    alert.assert_info("mc-org", organisation);

    // A refusal may repeat a name from the body, which must not break out of its header.
    let hostile = ana.group_invitation("prearranged", "x\"\r\nInjected: yes\r\nRest: ");
    let refusal = ana.transact(hostile.invite);
    assert!(refusal.status() >= Some(400) && refusal.find("Injected").is_none(), "{refusal:?}");
}
