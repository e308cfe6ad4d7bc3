//! MESSAGEs against a real control module. The bodies are written as clients write them.

use std::cell::RefCell;
use std::net::SocketAddr;

use futures_util::future::LocalBoxFuture;
use mcx_control::{Config, Control, Network, Notice, Timestamp};
use mcx_dataplane::{Flow, WorkerId};
use serde_json::{Value, json};

use super::*;
use crate::protocol::sip::info::{MCDATA_INFO, MCPTT_INFO};
use crate::protocol::sip::multipart::SDP;
use crate::protocol::sip::regroup::{Action, RegroupBody};
use crate::protocol::sip::sds::{Signalling, State, Uuid};
use crate::protocol::sip::xml::RESOURCE_LISTS;

const FIRE: &str = "sip:fire@example.org";
const TMGI: &str = "00000100f110";
const HI: &[u8] = b"\x03\x01\x78\x00\x03\x01Hi";

/// A request whose arguments are JSON literals.
macro_rules! request {
    ($name:ident($($argument:tt),*)) => {
        Request::$name($(serde_json::from_value(json!($argument)).unwrap()),*)
    };
}

struct Loopback;

impl Network for Loopback {
    fn objection(&self, _: SocketAddr) -> Option<String> {
        None
    }

    fn local_address(&self, _: WorkerId, _: Flow, _: SocketAddr) -> Option<SocketAddr> {
        Some(([127, 0, 0, 1], 18000).into())
    }
}

struct System {
    control: RefCell<Control>,
    notices: RefCell<Vec<Notice>>,
}

impl ControlPort for System {
    fn ask(
        &self,
        actor: Actor,
        request: Request,
    ) -> LocalBoxFuture<'static, Result<Reply, Refusal>> {
        Box::pin(std::future::ready(self.handle(&actor, request)))
    }
}

/// A rejection's status and warning code.
type Codes = (u16, Option<u16>);

fn codes(rejection: Rejection) -> Codes {
    (rejection.status, rejection.warning.and_then(|text| text.split_once(' ')?.0.parse().ok()))
}

fn user(name: &str) -> UserId {
    uri(name).parse().unwrap()
}

fn uri(name: &str) -> String {
    format!("sip:{name}@example.org")
}

impl System {
    /// `ana`, `ben` and the dispatcher `dan` are affiliated to `fire`, and `eve` to `police`.
    fn new() -> Self {
        let control = Control::new(Config::default(), Box::new(Loopback));
        let system = Self { control: control.into(), notices: RefCell::default() };
        system.handle(&Actor::Router, Request::Start()).unwrap();
        let both = ["ptt", "data"];
        system.admin(request!(ApplyFleet({
            "users": {
                "ana": {"organisation": "Fire & <Rescue>", "emergency_group": "fire"},
                "ben": {},
                "dan": {"permissions": ["regroup", "cancel-emergency"]},
                "eve": {"denied": ["send-data"]},
            },
            "groups": {
                "fire": {
                    "services": both,
                    "auto_affiliate": both,
                    "members": [{"user": "ana"}, {"user": "ben"}, {"user": "dan"}],
                },
                "police": {"services": both, "auto_affiliate": both, "members": [{"user": "eve"}]},
                "spare": {},
            },
        }, {})));
        system.notices.take();
        system
    }

    fn handle(&self, actor: &Actor, request: Request) -> Result<Reply, Refusal> {
        let outcome =
            self.control.borrow_mut().handle(Timestamp(1_700_000_000_123), actor, request);
        self.notices.borrow_mut().extend(outcome.effects.notices);
        outcome.reply
    }

    fn admin(&self, request: Request) -> Value {
        json!(self.handle(&Actor::Administrator, request).unwrap())
    }

    async fn send(&self, from: &str, parts: &[Part]) -> Result<Accepted, Codes> {
        receive(self, &user(from), &Parts(parts.to_vec())).await.map_err(codes)
    }

    async fn refusal(&self, from: &str, parts: &[Part]) -> Codes {
        self.send(from, parts).await.unwrap_err()
    }

    /// Takes a user's events since the last call.
    fn events(&self, to: &str) -> Vec<Event> {
        let mut events = Vec::new();
        for notice in self.notices.borrow_mut().iter_mut() {
            if notice.to.contains(&user(to)) {
                notice.to.retain(|other| *other != user(to));
                events.push(notice.event.clone());
            }
        }
        events
    }

    /// Takes a user's events, and returns the MESSAGEs that are made of them.
    fn messages<const COUNT: usize>(&self, to: &str) -> [Notification; COUNT] {
        let mut messages = Vec::new();
        for event in self.events(to) {
            if let Some(message) = announce(&event, &user(to)) {
                assert!(is_announced(&event), "{event:?}");
                assert_eq!(info_of(&message).request_uri, Some(uri(to)));
                messages.push(message);
            }
        }
        messages.try_into().unwrap()
    }

    /// Takes a user's one short data message, as the API shows it.
    fn short_data(&self, to: &str) -> Value {
        let [event] = self.events(to).try_into().unwrap();
        json!(event)
    }
}

fn info_of(message: &Notification) -> Info {
    Info::of(&Parts(message.parts.clone())).unwrap()
}

fn body<'a>(message: &'a Notification, content_type: &str) -> &'a [u8] {
    &message.parts.iter().find(|part| part.is(content_type)).unwrap().body
}

fn xml<'a>(message: &'a Notification, content_type: &str) -> &'a str {
    let text = str::from_utf8(body(message, content_type)).unwrap();
    crate::protocol::sip::xml::parse(text).unwrap();
    text
}

fn info(elements: &str) -> Part {
    Part::new(MCPTT_INFO, format!("<mcpttinfo><mcptt-Params>{elements}</mcptt-Params></mcpttinfo>"))
}

fn fire_info(elements: &str) -> Part {
    info(&format!("<mcptt-request-uri><mcpttURI>{FIRE}</mcpttURI></mcptt-request-uri>{elements}"))
}

fn report(elements: &str) -> Part {
    let current = format!("<CurrentLocation>{elements}</CurrentLocation>");
    Part::new(MCPTT_LOCATION, format!("<location-info><Report>{current}</Report></location-info>"))
}

/// 22.5 degrees south, 45 degrees east.
const POINT: &str = "<CurrentCoordinate><longitude><threebytes>2097152</threebytes></longitude>\
                     <latitude><threebytes>10485760</threebytes></latitude></CurrentCoordinate>";
const ALERT: &str = "<alert-ind>true</alert-ind>";
const NO_ALERT: &str = "<alert-ind>false</alert-ind>";
const NO_EMERGENCY: &str = "<emergency-ind>false</emergency-ind>";

#[tokio::test]
async fn an_alert_reaches_the_group_with_its_location_and_is_confirmed() {
    let system = System::new();
    let parts = [report(POINT), fire_info(&format!("{ALERT}<mcptt-client-id>c</mcptt-client-id>"))];
    assert!(is_urgent(&Parts(parts.to_vec())));
    let accepted = system.send("ana", &parts).await.unwrap();
    assert_eq!(accepted.status, 200);
    let [receipt] = accepted.notifications.try_into().unwrap();
    let receipt = info_of(&receipt);
    assert_eq!((receipt.alert, receipt.alert_received), (Some(true), Some(true)));
    assert_eq!(receipt.client_id.as_deref(), Some("c"));
    let alert = system.admin(request!(GetAlert("ana")));
    assert_eq!(alert["location"], json!({"latitude": -22.5, "longitude": 45.0}));

    let [notice] = system.messages("ben");
    assert_eq!((notice.service, notice.urgency), (Service::Ptt, Urgency::Emergency));
    let told = info_of(&notice);
    assert_eq!((told.alert, told.calling_user), (Some(true), Some(uri("ana"))));
    assert_eq!(told.calling_group.as_deref(), Some(FIRE));
    assert_eq!(told.organisation.as_deref(), Some("Fire & <Rescue>"));
    assert!(xml(&notice, MCPTT_LOCATION).contains("<threebytes>10485760</threebytes></latitude>"));
    let [] = system.messages("ana");
    let [] = system.messages("eve");
}

#[tokio::test]
async fn an_alert_goes_out_without_a_group_and_despite_a_broken_location_or_a_key() {
    let system = System::new();
    let parts = [info(ALERT), Part::new(MCPTT_LOCATION, "<"), Part::new(MIKEY, "key")];
    system.send("ana", &parts).await.unwrap();
    let [notice] = system.messages("ben");
    assert_eq!((info_of(&notice).calling_group.as_deref(), notice.parts.len()), (Some(FIRE), 1));
    assert_eq!(system.refusal("eve", &[fire_info(ALERT)]).await, (403, Some(120)));
}

#[tokio::test]
async fn another_users_alert_is_cancelled_only_with_the_permission() {
    let system = System::new();
    system.admin(request!(RaiseAlert({"user": "ana"})));
    let [_] = system.messages("ben");
    let cancel = [fire_info(&format!("{NO_ALERT}<originated-by>{}</originated-by>", uri("ana")))];
    assert!(is_urgent(&Parts(cancel.to_vec())));
    let refused = receive(&system, &user("ben"), &Parts(cancel.to_vec())).await.unwrap_err();
    assert_eq!((refused.status, Info::of(&Parts(refused.parts)).unwrap().alert), (403, Some(true)));
    let [] = system.messages("ben");

    let receipt = info_of(&system.send("dan", &cancel).await.unwrap().notifications[0]);
    assert_eq!((receipt.alert, receipt.alert_received), (Some(false), Some(true)));
    for name in ["ana", "ben"] {
        let [notice] = system.messages(name);
        let told = info_of(&notice);
        assert_eq!((told.alert, told.originated_by), (Some(false), Some(uri("ana"))));
        assert_eq!(told.calling_user, Some(uri("dan")));
    }
    // The client of a user who missed that can still get out of its alert state.
    assert_eq!(system.send("ana", &[fire_info(NO_ALERT)]).await.unwrap().notifications.len(), 1);
}

#[tokio::test]
async fn a_groups_emergency_lasts_until_every_caller_has_cancelled() {
    let system = System::new();
    for name in ["ana", "ben"] {
        system.admin(request!(SetCondition("fire", "emergency", {"user": name})));
    }
    let [first, _] = system.messages("dan");
    assert_eq!((info_of(&first).emergency, first.urgency), (Some(true), Urgency::Emergency));
    assert_eq!(system.refusal("eve", &[fire_info(NO_EMERGENCY)]).await.0, 403);

    let accepted = system.send("ana", &[fire_info(NO_EMERGENCY)]).await.unwrap();
    let remaining = info_of(&accepted.notifications[0]);
    assert_eq!((remaining.emergency, remaining.calling_user), (Some(true), Some(uri("ben"))));
    let [] = system.messages("dan");

    system.admin(request!(RaiseAlert({"user": "ben", "group": "fire"})));
    let both = [fire_info(&format!("{NO_EMERGENCY}{NO_ALERT}"))];
    assert_eq!(system.send("ben", &both).await.unwrap().notifications.len(), 1);
    let [_, alert, emergency] = system.messages("dan");
    assert_eq!((info_of(&alert).alert, info_of(&emergency).emergency), (Some(false), Some(false)));
}

#[tokio::test]
async fn imminent_peril_has_its_own_indicator_and_cannot_begin_by_message() {
    let system = System::new();
    let peril = |value| [fire_info(&format!("<imminentperil-ind>{value}</imminentperil-ind>"))];
    assert_eq!(system.refusal("ana", &peril(true)).await, (403, Some(100)));
    system.admin(request!(SetCondition("fire", "imminent-peril", {"user": "ana"})));
    system.send("ana", &peril(false)).await.unwrap();
    let told = system.messages("ben").map(|notice| info_of(&notice));
    let indicators = told.map(|info| (info.emergency, info.imminent_peril));
    assert_eq!(indicators, [(None, Some(true)), (None, Some(false))]);
}

#[tokio::test]
async fn a_location_report_sets_position_and_coverage_and_is_checked_against_alert_areas() {
    let system = System::new();
    let ring = [[44, -23], [46, -23], [46, -22], [44, -22]];
    system.admin(
        request!(PutAlertArea("flood", {"area": {"type": "Polygon", "coordinates": [ring]}})),
    );
    system.send("ana", &[report("<MbmsSaId><SaId>7</SaId></MbmsSaId>")]).await.unwrap();
    assert!(!is_urgent(&Parts(vec![report(POINT)])));
    system.send("ana", &[report(POINT)]).await.unwrap();
    assert_eq!(system.admin(request!(GetLocation("ana")))["latitude"], -22.5);
    assert_eq!(system.admin(request!(GetCoverage("ana")))["service_areas"], json!([7]));
    let [entered] = system.messages("ana");
    assert!(xml(&entered, MCPTT_INFO).contains("<emergency-alert-area-ind>true<"));
    let configuration = location_configuration(&user("ana"));
    assert!(xml(&configuration, MCPTT_LOCATION).contains("<MbmsSaId/><GeographicalCoordinate/>"));
}

fn regroup(action: &str, id: &str) -> [Part; 1] {
    let text = format!(
        "<mcpttregroup><mcpttregroup-Params>\
         <preconfig-group-id><preconfigured-group>spare</preconfigured-group></preconfig-group-id>\
         <mcptt-regroup-uri><mcptt-regroup-uri>{id}</mcptt-regroup-uri></mcptt-regroup-uri>\
         <groups-for-regroup><group>fire</group><group>police</group></groups-for-regroup>\
         <regroup-action>{action}</regroup-action></mcpttregroup-Params></mcpttregroup>"
    );
    [Part::new(REGROUP, text)]
}

#[tokio::test]
async fn a_regroup_is_formed_and_removed_and_each_refusal_has_its_warning() {
    let system = System::new();
    let told = || {
        let [notice] = system.messages("eve");
        RegroupBody::parse(xml(&notice, REGROUP)).unwrap()
    };
    assert_eq!(system.refusal("ana", &regroup("create", "all")).await, (403, Some(160)));
    assert_eq!(system.refusal("dan", &regroup("create", "spare")).await, (403, Some(165)));
    assert_eq!(system.refusal("dan", &regroup("create", "a b")).await.0, 400);
    assert_eq!(system.send("dan", &regroup("create", "all")).await.unwrap().status, 200);
    let action = Action::Create {
        preconfigured_group: uri("spare"),
        groups: vec![uri("fire"), uri("police")],
        users: Vec::new(),
    };
    assert_eq!(told(), RegroupBody { uri: uri("all"), action });
    assert_eq!(system.refusal("dan", &regroup("create", "more")).await, (403, Some(148)));
    assert_eq!(system.refusal("ana", &regroup("remove", "all")).await, (403, Some(161)));
    system.send("dan", &regroup("remove", "all")).await.unwrap();
    assert_eq!(told(), RegroupBody { uri: uri("all"), action: Action::Remove });
    assert_eq!(system.refusal("dan", &regroup("remove", "all")).await, (403, Some(163)));
}

#[test]
fn the_notice_of_a_large_regroup_names_only_its_recipient() {
    let users = Vec::from_iter((0..101).map(|number| uri(&format!("u{number}"))));
    let regroup = document(json!({"id": "all", "template": "spare", "users": users})).unwrap();
    let notice = announce(&Event::Regrouped(regroup), &user("u7")).unwrap();
    let list = format!("<users-for-regroup><user>{}</user></users-for-regroup>", uri("u7"));
    assert!(xml(&notice, REGROUP).contains(&list));
}

fn listening(status: &str) -> [Part; 1] {
    let text = format!(
        "<mcptt-mbms-usage-info><mbms-listening-status>\
         <mbms-listening-status>{status}</mbms-listening-status><TMGI>{TMGI}</TMGI>\
         </mbms-listening-status></mcptt-mbms-usage-info>"
    );
    [Part::new(MBMS_USAGE, text)]
}

#[tokio::test]
async fn a_bearer_is_announced_in_its_area_listened_to_and_withdrawn() {
    let system = System::new();
    let bearer = json!({"address": "239.1.2.3", "port": 5000, "service_areas": [300]});
    system.admin(request!(PutBearer(TMGI, bearer)));
    system.send("ana", &[report("<MbmsSaId>300</MbmsSaId>")]).await.unwrap();
    let [announcement] = system.messages("ana");
    let usage = xml(&announcement, MBMS_USAGE);
    assert!(usage.contains(">012c</mbms-service-area-id></mbms-service-areas><GPMS>3<"), "{usage}");
    let sdp = str::from_utf8(body(&announcement, SDP)).unwrap();
    let third = sdp.lines().filter(|line| line.starts_with("m=")).nth(2);
    assert_eq!(third, Some("m=application 5000 udp MCPTT"));

    system.send("ana", &listening("listening")).await.unwrap();
    assert_eq!(system.admin(request!(GetListener(TMGI, "ana")))["status"], "listening");
    system.admin(request!(RemoveBearer(TMGI)));
    let [withdrawal] = system.messages("ana");
    assert!(xml(&withdrawal, MBMS_USAGE).contains(&format!("{TMGI}</TMGI></announcement>")));
    system.send("ana", &listening("not-listening")).await.unwrap();
    assert_eq!(system.refusal("ana", &listening("listening")).await.0, 404);
}

#[test]
fn a_bearer_without_areas_covers_the_network_and_one_with_keys_or_video_is_not_offered() {
    let system = System::new();
    system.admin(request!(PutBearer(TMGI, {"address": "239.1.2.3", "port": 5000})));
    let usage = |field: &str, value: Value| {
        let mut announcement = system.admin(request!(GetAnnouncement(TMGI)));
        announcement[field] = value;
        let event = Event::BearerAnnounced(document(announcement).unwrap());
        announce(&event, &user("ana")).map(|notice| xml(&notice, MBMS_USAGE).to_owned())
    };
    assert!(usage("keyed", json!(false)).unwrap().contains("<mbms-service-area-id>0000<"));
    assert!(!usage("keyed", json!(true)).unwrap().contains("mbms-service-areas"));
    assert_eq!(usage("service", json!("video")), None);
}

/// The signalling of a message, with these optional elements.
fn signalling(options: &[u8]) -> Vec<u8> {
    [&[1, 0, 0x65, 0, 0, 0][..], &[0x11; 16], &[0x22; 16], options].concat()
}

fn data_info(elements: &str) -> Part {
    let text = format!("<mcdatainfo><mcdata-Params>{elements}</mcdata-Params></mcdatainfo>");
    Part::new(MCDATA_INFO, text)
}

fn resource_list(names: &[&str]) -> Part {
    let entries =
        String::from_iter(names.iter().map(|name| format!("<entry uri='{}'/>", uri(name))));
    Part::new(RESOURCE_LISTS, format!("<resource-lists><list>{entries}</list></resource-lists>"))
}

fn one_to_one(to: &[&str], options: &[u8], payload: &[u8]) -> [Part; 4] {
    [
        data_info("<request-type>one-to-one-sds</request-type>"),
        resource_list(to),
        Part::new(SIGNALLING_TYPE, signalling(options)),
        Part::new(PAYLOAD_TYPE, payload.to_vec()),
    ]
}

fn to_fire(options: &[u8]) -> [Part; 3] {
    let elements = format!(
        "<mcdata-access-token>secret</mcdata-access-token><request-type>group-sds</request-type>\
         <mcdata-request-uri>{FIRE}</mcdata-request-uri>"
    );
    [
        data_info(&elements),
        Part::new(SIGNALLING_TYPE, signalling(options)),
        Part::new(PAYLOAD_TYPE, HI),
    ]
}

fn notification(about: Uuid, state: State, to: &str) -> [Part; 3] {
    let body = Signalling { state: Some(state), ..Signalling::new(5, Uuid([0x11; 16]), about) };
    let info = data_info(&format!("<mcdata-calling-group-id>{FIRE}</mcdata-calling-group-id>"));
    [info, resource_list(&[to]), Part::new(SIGNALLING_TYPE, body.to_bytes())]
}

#[tokio::test]
async fn short_data_reaches_sip_unchanged_and_everybody_else_as_text() {
    let system = System::new();
    let options = b"\x22\x07\x53\x00\x02\r\n";
    assert_eq!(system.send("ana", &to_fire(options)).await.unwrap().status, 202);
    let [message] = system.messages("ben");
    assert_eq!(message.service, Service::Data);
    assert_eq!(body(&message, SIGNALLING_TYPE), signalling(options));
    assert_eq!(body(&message, PAYLOAD_TYPE), HI);
    let told = info_of(&message);
    assert_eq!((told.calling_user, told.calling_group), (Some(uri("ana")), Some(FIRE.into())));
    assert_eq!((told.session_type.as_deref(), told.access_token), (Some("group-sds"), None));
    let shown = system.short_data("dan");
    assert_eq!((&shown["text"], &shown["reports"]), (&json!("Hi"), &json!(false)));
    assert_eq!(shown["conversation"], "11111111-1111-1111-1111-111111111111");
    let [] = system.messages("ana");

    system.send("ana", &one_to_one(&["eve"], b"", b"\x03\x01\x78\0\x03\x02\xff\0")).await.unwrap();
    assert_eq!(system.short_data("eve")["data"], "/wA=");
}

#[tokio::test]
async fn a_message_from_the_api_is_delivered_read_and_answered() {
    let system = System::new();
    let id = system.admin(request!(SendMessage({"from": "dan", "to": "ana", "text": "Hi"})))["id"]
        .clone();
    let [event] = system.events("ana").try_into().unwrap();
    let message = announce(&event, &user("ana")).unwrap();
    assert_eq!(body(&message, PAYLOAD_TYPE), HI);
    assert_eq!(announce(&event, &user("ana")).unwrap().parts, message.parts);
    let status = || system.admin(request!(ListReceipts(id, {})))["items"][0]["status"].clone();
    let delivered = after_delivery(&event, &user("ana")).unwrap();
    system.handle(&Actor::User(user("ana")), delivered).unwrap();
    assert_eq!(status(), "delivered");

    let sent = Signalling::parse(body(&message, SIGNALLING_TYPE)).unwrap();
    assert_eq!((sent.time_s, sent.wanted.reading), (1_700_000_000, true));
    system.send("ben", &notification(sent.message, State::Read, "dan")).await.unwrap();
    assert_eq!(status(), "delivered");
    system.send("ana", &notification(sent.message, State::Read, "dan")).await.unwrap();
    assert_eq!(status(), "read");

    system.events("dan");
    let reply_to = [&[0x21][..], &sent.message.0].concat();
    system.send("ana", &one_to_one(&["dan"], &reply_to, HI)).await.unwrap();
    assert_eq!(system.short_data("dan")["in_reply_to"], id);
}

#[tokio::test]
async fn a_sip_sender_is_notified_by_sip_recipients_and_by_others() {
    let system = System::new();
    system.send("ana", &to_fire(&[0x22, 7, 0x83])).await.unwrap();
    system.send("ben", &notification(Uuid([0x22; 16]), State::Undelivered, "ana")).await.unwrap();
    let parts = notification(Uuid([0x22; 16]), State::Delivered, "ana");
    assert_eq!(system.send("ben", &parts).await.unwrap().status, 202);
    let [relayed] = system.messages("ana");
    assert_eq!(relayed.parts[1..], parts[2..]);
    let told = info_of(&relayed);
    assert_eq!((told.calling_user, told.calling_group), (Some(uri("ben")), Some(FIRE.into())));

    let id = system.short_data("dan")["id"].clone();
    for (status, state) in [("delivered", State::Delivered), ("read", State::DeliveredAndRead)] {
        system.admin(request!(ReportOnMessage(id, "dan", {"status": status})));
        let [report] = system.events("ana").try_into().unwrap();
        let made = announce_report(&system, &report, &user("ana")).await.unwrap();
        assert_eq!(info_of(&made).calling_user, Some(uri("dan")));
        let made = Signalling::parse(body(&made, SIGNALLING_TYPE)).unwrap();
        assert_eq!((made.state, made.application), (Some(state), Some(7)));
        assert_eq!((made.conversation, made.message), (Uuid([0x11; 16]), Uuid([0x22; 16])));
    }
}

#[tokio::test]
async fn refused_short_data_has_the_standards_warning() {
    let system = System::new();
    let large = [&[3, 1, 0x78, 0x20, 2, 1][..], &[b'x'; 8193]].concat();
    for (from, parts, warning) in [
        ("ana", &to_fire(b"")[..2], 199),
        ("ana", &to_fire(b"")[..1], 199),
        ("eve", &one_to_one(&["ben"], b"", HI), 200),
        ("ana", &one_to_one(&["ben"], b"\x51\x00\x13sip:dan@example.org", HI), 200),
        ("ana", &one_to_one(&["ben"], b"", &large), 203),
        ("ana", &one_to_one(&["ben", "dan"], b"", HI), 204),
        ("ana", &one_to_one(&["ben"], b"", b"\x43\x01"), 140),
    ] {
        assert_eq!(system.refusal(from, parts).await, (403, Some(warning)));
    }
    assert_eq!(system.refusal("ana", &one_to_one(&["ben"], b"\x21", HI)).await.0, 400);
    system.admin(request!(Deaffiliate("fire", "ana", {"service": "data"})));
    assert_eq!(system.refusal("ana", &to_fire(b"")).await, (403, Some(120)));
    let [] = system.messages("ben");
}

#[tokio::test]
async fn keys_encryption_and_unknown_bodies_are_refused() {
    let system = System::new();
    let with_key = [&to_fire(b"")[..], &[Part::new(MIKEY, "key")]].concat();
    assert_eq!(system.refusal("ana", &with_key).await, (488, Some(136)));
    let encrypted = info("<alert-ind type='Encrypted'><EncryptedData/></alert-ind>");
    assert_eq!(system.refusal("ana", &[encrypted]).await, (403, Some(140)));
    assert_eq!(system.refusal("ana", &[fire_info("")]).await, (403, Some(100)));
    assert_eq!(system.refusal("ana", &[Part::new("text/plain", "Hi")]).await.0, 415);
    let [] = system.messages("ben");
}
