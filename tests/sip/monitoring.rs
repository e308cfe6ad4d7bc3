//! What an operator sees of SIP, which is never a secret.

use serde_json::json;

use crate::fire;
use crate::support::sip::password_of;
use crate::support::wait_until;
use crate::tokens::Provider;

#[test]
fn a_trace_has_the_messages_of_one_user_without_their_secrets() {
    let provider = Provider::new();
    let router = provider.router();
    router.api.put("/v1/users/ana/sip-trace", &json!({"seconds": 60})).success();
    router.sip_client("ben").register();
    let mut ana = router.sip_client("ana");
    let token = provider.token("ana");
    let register = ana.signed(ana.registration(600));
    ana.exchange(&register).expect_status(200);
    let publish = ana.signed(ana.authorisation(&token));
    ana.exchange(&publish).expect_status(200);

    let items = router.api.items("/v1/users/ana/sip-trace");
    let direction_of = |start: &str| {
        let item = items.iter().find(|item| item["message"].as_str().unwrap().starts_with(start));
        let item = item.unwrap_or_else(|| panic!("no {start} in {items:?}"));
        assert_eq!(
            item["peer"].as_str().map(|peer| peer.contains(&ana.transport.local.to_string())),
            Some(true)
        );
        assert!(item["time"].is_u64());
        item["direction"].as_str().unwrap()
    };
    assert_eq!(direction_of("REGISTER"), direction_of("PUBLISH"));
    assert_ne!(direction_of("REGISTER"), direction_of("SIP/2.0 200"));

    let printed = router.ctl("sip-trace get ana").output().unwrap().stdout;
    let printed = String::from_utf8(printed).unwrap();
    assert!(printed.contains("  received  UDP ") && printed.contains("\n    SIP/2.0 200 OK\n"));

    let trace = json!(items).to_string();
    assert!(!trace.contains("sip:ben@"), "{trace}");
    let registrations = router.api.get("/v1/registrations").success().text;
    let visible = [trace, registrations, router.log(), router.api.get("/v1/audit").success().text];
    for secret in [
        register.digest_parameters("Authorization", "response")[0],
        publish.digest_parameters("Proxy-Authorization", "response")[0],
        token.rsplit('.').next().unwrap(),
        &password_of("ana"),
    ] {
        assert!(visible.iter().all(|text| !text.contains(secret)), "{secret} is in {visible:?}");
    }
    router.api.as_user("ben").get("/v1/users/ana/sip-trace").assert_problem(403);
}

#[test]
fn metrics_follow_registrations_and_dialogs_and_strangers_add_no_series() {
    let router = fire();
    let await_metric = |line: &str| {
        wait_until(&format!("the metrics have {line}"), || {
            router.api.get("/metrics").success().text.lines().any(|other| other == line)
        });
    };
    let [mut ana] = router.sip_members("fire", ["ana"]);
    router.sip_client("ben").register();
    await_metric("mcx_sip_registrations 2");
    let mut call = ana.call("fire");
    await_metric("mcx_sip_dialogs 1");
    ana.hang_up(&mut call);
    await_metric("mcx_sip_dialogs 0");

    let mut stranger = router.sip_client("nobody");
    stranger.exchange(&stranger.request("UNHEARDOF", "sip:example.org"));
    assert!(!router.api.get("/metrics").text.contains("UNHEARDOF"));
}
