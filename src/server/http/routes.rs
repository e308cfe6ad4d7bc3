//! The routes that each stand for one of control's requests.

use std::sync::Arc;

use axum::Json;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use mcx_control::model::{
    Affiliation, Alert, AlertArea, Alias, Announcement, Bearer, CallView, ChangeReport, Condition,
    Coverage, Credential, Fleet, FleetReport, Group, LegView, Listener, LocalSettings, Mapping,
    Member, Message, Migration, Negotiation, Page, Partner, Position, PrivateCall, Receipt,
    RegistrationView, Regroup, User,
};
use mcx_control::{Code, Reply, Request};
use tokio::sync::Semaphore;

use super::argument::{Argument, Input};
use super::gate::OverLimit;
use super::openapi::JSON;
use super::problem::Problem;
use super::table::{HttpResult, Route, RouteTable, run_blocking};
use crate::server::control_thread::{Answer, ControlHandle};
use crate::server::mb2;

/// The limit on the body of a request that takes no arguments.
const MAX_UNUSED_BODY: usize = 1024;
/// A body of up to this size is parsed on the thread that read it, in well under a millisecond.
const MAX_INLINE_BODY: usize = 32 << 10;
/// The body of a `PUT` is parsed there only up to this size. Documents such as groups come by the
/// hundred during an import, and would add up ahead of an alert.
const MAX_INLINE_DOCUMENT: usize = 2 << 10;

/// Makes a request from the arguments in an HTTP request. Every variant of [`Request`] is one,
/// since a tuple variant is also a function of its fields.
trait RequestBuilder<Arguments>: Copy + Send + Sync + 'static {
    fn build(self, input: &mut Input) -> Result<Request, Problem>;
    fn describe(route: Route) -> Route;
}

macro_rules! request_builder {
    ($($argument:ident),*) => {
        impl<F, $($argument: Argument),*> RequestBuilder<($($argument,)*)> for F
        where
            F: Fn($($argument),*) -> Request + Copy + Send + Sync + 'static,
        {
            fn build(self, _input: &mut Input) -> Result<Request, Problem> {
                Ok(self($($argument::take(_input)?),*))
            }

            fn describe(route: Route) -> Route {
                route.max_body(MAX_UNUSED_BODY)$(.takes::<$argument>())*
            }
        }
    };
}

request_builder!();
request_builder!(A);
request_builder!(A, B);
request_builder!(A, B, C);

type BuildRequest = Arc<dyn Fn(&mut Input) -> Result<Request, Problem> + Send + Sync>;

fn erase<A, B: RequestBuilder<A>>(route: Route, builder: B) -> (Route, BuildRequest) {
    (B::describe(route).checks_urgency(), Arc::new(move |input| builder.build(input)))
}

async fn ask_control(
    (control, build): (ControlHandle, BuildRequest),
    mut input: Input,
) -> HttpResult {
    let actor = input.actor()?;
    let is_read = input.head.method.is_safe();
    let over_limit = input.head.extensions.remove::<OverLimit>();
    let is_document = input.head.method == Method::PUT;
    let max_inline = if is_document { MAX_INLINE_DOCUMENT } else { MAX_INLINE_BODY };
    let request = if input.body.len() <= max_inline {
        build(&mut input)
    } else {
        let control = control.clone();
        run_large(move || {
            let mut request = build(&mut input)?;
            control.qualify(&mut request);
            Ok(request)
        })
        .await?
    };
    let is_urgent =
        request.as_ref().is_ok_and(|request| control.urgency(&actor, request).is_urgent());
    if let Some(over_limit) = over_limit.filter(|_| !is_urgent) {
        return Err(over_limit.refuse());
    }
    let answer = if is_read {
        Answer { reply: control.ask(actor, request?).await?, created: false, durable: true }
    } else {
        control.submit(actor, request?).await?
    };
    if is_small(&answer.reply) { Ok(respond(answer)) } else { run_large(|| respond(answer)).await }
}

/// Reads or writes a large document. Few are worked on at once, to leave the CPUs to emergencies.
async fn run_large<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Problem> {
    static TURNS: Semaphore = Semaphore::const_new(4);
    let turn = TURNS.acquire().await;
    run_blocking(move || {
        let _turn = turn;
        work()
    })
    .await
}

/// Whether a reply is certain to take only microseconds to write out.
fn is_small(reply: &Reply) -> bool {
    match reply {
        Reply::Group(group) => {
            group.affiliation_area.is_none()
                && group.deaffiliation_area.is_none()
                && group.members.as_ref().is_none_or(|members| members.len() <= 100)
        }
        Reply::Regroup(regroup) => regroup.users.len() <= 100,
        Reply::Done(_)
        | Reply::Alert(_)
        | Reply::Condition(_)
        | Reply::Leg(_)
        | Reply::PrivateCall(_)
        | Reply::Affiliation(_)
        | Reply::User(_)
        | Reply::Member(_)
        | Reply::Position(_)
        | Reply::Listener(_)
        | Reply::Coverage(_)
        | Reply::Receipt(_) => true,
        _ => false,
    }
}

fn respond(answer: Answer) -> Response {
    let status = if answer.created { StatusCode::CREATED } else { StatusCode::OK };
    let mut response = match &answer.reply {
        Reply::Done(_) => StatusCode::NO_CONTENT.into_response(),
        reply => match serde_json::to_string(reply) {
            Ok(mut json) => {
                // Only urgent requests get here before they are stored, and they reply with objects.
                if !answer.durable && json.pop() == Some('}') {
                    json.push_str(r#","durable":false}"#);
                }
                (status, [(header::CONTENT_TYPE, JSON)], json).into_response()
            }
            Err(error) => Problem::new(Code::Unavailable, error.to_string()).into_response(),
        },
    };
    if !answer.durable {
        response.headers_mut().insert("mcx-durable", HeaderValue::from_static("false"));
    }
    response
}

/// Each line is a method and a path, the request, the type of the reply if it has a body, and a
/// summary. The path's parameters, then the query or the body, fill the request's fields in order.
macro_rules! routes {
    ($table:ident, $control:ident:
        $($line:literal => $request:ident $(=> $reply:ty)?, $summary:literal;)*) => {$(
        let route = Route::new($line, $summary)$(.replies::<$reply>())?;
        let (route, build) = erase(route, Request::$request);
        $table.add(route, &($control.clone(), build), ask_control);
    )*};
}

pub(super) fn add(table: &mut RouteTable, control: &ControlHandle) {
    routes! { table, control:
        "GET /v1/users" => ListUsers => Page<User>, "List the users";
        "GET /v1/users/{user}" => GetUser => User, "Get a user";
        "PUT /v1/users/{user}" => PutUser => User, "Create or replace a user";
        "DELETE /v1/users/{user}" => RemoveUser, "Remove a user and all that is theirs";
        "GET /v1/users/{user}/credentials" => ListCredentials => Page<Credential>, "List a user's credentials";
        "DELETE /v1/users/{user}/credentials/{credential}" => RevokeCredential, "Revoke a credential";
        "DELETE /v1/users/{user}/sip-password" => RemoveSipPassword, "Remove a user's SIP password";
        "GET /v1/registrations" => ListRegistrations => Page<RegistrationView>, "List the registrations of SIP clients";
        "DELETE /v1/users/{user}/registrations" => RemoveRegistrations, "End a user's SIP registrations";
        "GET /v1/users/{user}/affiliations" => ListAffiliations => Page<Affiliation>, "List a user's affiliations";
        "POST /v1/users/{user}/affiliations" => ChangeAffiliations => ChangeReport, "Change a list of affiliations";
        "GET /v1/users/{user}/location" => GetLocation => Position, "Get the last known location";
        "PUT /v1/users/{user}/location" => PutLocation => Position, "Report a location";
        "DELETE /v1/users/{user}/location" => RemoveLocation, "Forget a location";
        "GET /v1/users/{user}/legs" => ListUserLegs => Page<LegView>, "List a user's legs, by presentation priority";

        "GET /v1/groups" => ListGroups => Page<Group>, "List the groups";
        "GET /v1/groups/{group}" => GetGroup => Group, "Get a group";
        "PUT /v1/groups/{group}" => PutGroup => Group, "Create or replace a group and its members";
        "DELETE /v1/groups/{group}" => RemoveGroup, "Remove a group";
        "GET /v1/groups/{group}/members" => ListMembers => Page<Member>, "List a group's members";
        "GET /v1/groups/{group}/members/{user}" => GetMember => Member, "Get a member";
        "PUT /v1/groups/{group}/members/{user}" => PutMember => Member, "Add or change a member";
        "DELETE /v1/groups/{group}/members/{user}" => RemoveMember, "Remove a member";
        "GET /v1/groups/{group}/affiliations" => ListAffiliates => Page<Affiliation>, "List who is affiliated";
        "GET /v1/groups/{group}/affiliations/{user}" => GetAffiliation => Page<Affiliation>, "Get an affiliation";
        "PUT /v1/groups/{group}/affiliations/{user}" => Affiliate => Affiliation, "Affiliate";
        "DELETE /v1/groups/{group}/affiliations/{user}" => Deaffiliate, "De-affiliate";
        "GET /v1/negotiations" => ListNegotiations => Page<Negotiation>, "List changes that wait for an answer";
        "POST /v1/negotiations/{negotiation}/answer" => AnswerNegotiation => ChangeReport, "Accept or reject a change";

        "GET /v1/groups/{group}/legs" => ListGroupLegs => Page<LegView>, "List a group's legs";
        "POST /v1/groups/{group}/legs" => JoinGroup => LegView, "Join a group's call";
        "GET /v1/legs/{leg}" => GetLeg => LegView, "Get a leg";
        "PATCH /v1/legs/{leg}" => ChangeLeg => LegView, "Change a leg, or make a new offer";
        "DELETE /v1/legs/{leg}" => RemoveLeg, "End a leg";
        "GET /v1/calls" => ListCalls => Page<CallView>, "List the live calls";

        "GET /v1/regroups" => ListRegroups => Page<Regroup>, "List the regroups";
        "POST /v1/regroups" => FormRegroup => Regroup, "Form a regroup of groups or of users";
        "GET /v1/regroups/{regroup}" => GetRegroup => Regroup, "Get a regroup";
        "DELETE /v1/regroups/{regroup}" => CancelRegroup, "Cancel a regroup";

        "GET /v1/alerts" => ListAlerts => Page<Alert>, "List the emergency alerts";
        "POST /v1/alerts" => RaiseAlert => Alert, "Raise an emergency alert";
        "GET /v1/alerts/{user}" => GetAlert => Alert, "Get a user's alert";
        "DELETE /v1/alerts/{user}" => CancelAlert, "Cancel a user's alert";
        "POST /v1/alerts/{user}/acknowledgements" => AcknowledgeAlert => Alert, "Acknowledge a user's alert";
        "GET /v1/groups/{group}/conditions" => ListConditions => Page<Condition>, "List a group's conditions";
        "PUT /v1/groups/{group}/conditions/{urgency}" => SetCondition => Condition, "Make an emergency or imminent-peril call";
        "DELETE /v1/groups/{group}/conditions/{urgency}" => CancelCondition, "Cancel a condition";
        "GET /v1/alert-areas" => ListAlertAreas => Page<AlertArea>, "List the emergency alert areas";
        "GET /v1/alert-areas/{area}" => GetAlertArea => AlertArea, "Get an alert area";
        "PUT /v1/alert-areas/{area}" => PutAlertArea => AlertArea, "Create or replace an alert area";
        "DELETE /v1/alert-areas/{area}" => RemoveAlertArea, "Remove an alert area";

        "GET /v1/private-calls" => ListPrivateCalls => Page<PrivateCall>, "List the private calls";
        "POST /v1/private-calls" => StartPrivateCall => PrivateCall, "Start a private call";
        "GET /v1/private-calls/{call}" => GetPrivateCall => PrivateCall, "Get a private call";
        "DELETE /v1/private-calls/{call}" => EndPrivateCall, "End a private call";
        "POST /v1/private-calls/{call}/answer" => AnswerPrivateCall => PrivateCall, "Accept or reject a private call";
        "POST /v1/private-calls/{call}/legs" => JoinPrivateCall => LegView, "Add a party's leg";

        "POST /v1/messages" => SendMessage => Message, "Send a short data message";
        "GET /v1/messages/{message}" => GetMessage => Message, "Get a message";
        "DELETE /v1/messages/{message}" => WithdrawMessage, "Withdraw a message";
        "GET /v1/messages/{message}/reports" => ListReceipts => Page<Receipt>, "List its recipients' reports";
        "PUT /v1/messages/{message}/reports/{user}" => ReportOnMessage => Receipt, "Report it delivered or read";
        "GET /v1/users/{user}/messages" => ListPendingMessages => Page<Message>, "List the messages that wait for a user";

        "GET /v1/aliases" => ListAliases => Page<Alias>, "List the functional aliases";
        "GET /v1/aliases/{alias}" => GetAlias => Alias, "Get a functional alias and who holds it";
        "PUT /v1/aliases/{alias}" => PutAlias => Alias, "Create or replace a functional alias";
        "DELETE /v1/aliases/{alias}" => RemoveAlias, "Remove a functional alias";
        "PUT /v1/aliases/{alias}/activations/{user}" => ActivateAlias => Alias, "Activate or take over an alias";
        "DELETE /v1/aliases/{alias}/activations/{user}" => DeactivateAlias, "Deactivate an alias";

        "GET /v1/bearers" => ListBearers => Page<Bearer>, "List the multicast bearers";
        "GET /v1/bearers/{tmgi}" => GetBearer => Bearer, "Get a bearer";
        "PUT /v1/bearers/{tmgi}" => PutBearer => Bearer, "Create or replace a bearer";
        "DELETE /v1/bearers/{tmgi}" => RemoveBearer, "Remove a bearer";
        "PUT /v1/bearers/{tmgi}/keys" => PutBearerKeys, "Protect a bearer's control and floor messages";
        "DELETE /v1/bearers/{tmgi}/keys" => RemoveBearerKeys, "Leave them unprotected";
        "GET /v1/bearers/{tmgi}/announcement" => GetAnnouncement => Announcement, "Get a bearer's announcement";
        "GET /v1/bearers/{tmgi}/groups" => ListMappings => Page<Mapping>, "List the groups on a bearer";
        "GET /v1/bearers/{tmgi}/groups/{group}" => GetMapping => Mapping, "Get a group's place on a bearer";
        "PUT /v1/bearers/{tmgi}/groups/{group}" => PinGroup => Mapping, "Pin a group to a bearer";
        "DELETE /v1/bearers/{tmgi}/groups/{group}" => UnpinGroup, "Unpin a group";
        "GET /v1/bearers/{tmgi}/listeners" => ListListeners => Page<Listener>, "List who listens to a bearer";
        "GET /v1/bearers/{tmgi}/listeners/{user}" => GetListener => Listener, "Get a listening status";
        "PUT /v1/bearers/{tmgi}/listeners/{user}" => ReportListening => Listener, "Report a listening status";
        "DELETE /v1/bearers/{tmgi}/listeners/{user}" => RemoveListener, "Put a listener back on unicast";
        "GET /v1/users/{user}/coverage" => GetCoverage => Coverage, "Get the service areas that a user is in";
        "PUT /v1/users/{user}/coverage" => PutCoverage => Coverage, "Report them";

        "GET /v1/partners" => ListPartners => Page<Partner>, "List the partner systems";
        "GET /v1/partners/{domain}" => GetPartner => Partner, "Get a partner, and whether its trunk is up";
        "PUT /v1/partners/{domain}" => PutPartner => Partner, "Add or replace a partner";
        "DELETE /v1/partners/{domain}" => RemovePartner, "Remove a partner and all that came from it";
        "GET /v1/groups/{group}/local" => GetLocalSettings => LocalSettings, "Get our settings for a partner's group";
        "PUT /v1/groups/{group}/local" => PutLocalSettings => LocalSettings, "Apply our own settings to it";
        "DELETE /v1/groups/{group}/local" => RemoveLocalSettings, "Go back to its host's";
        "GET /v1/migrations" => ListMigrations => Page<Migration>, "List who is away or visiting";
        "GET /v1/users/{user}/migration" => GetMigration => Migration, "Get a user's migration";
        "DELETE /v1/users/{user}/migration" => EndMigration, "Have a user served at home again";

        "GET /v1/fleet" => ExportFleet => Fleet, "Export the directory";
        "PUT /v1/fleet" => ApplyFleet => FleetReport, "Apply a directory: all of it, or nothing";
    }
    table.add_item_schema::<CallView>();
    table.add_item_schema::<RegistrationView>();
}

/// Adds the one route that goes to the BM-SC first, which chooses the new bearer's TMGI.
pub(super) fn add_dynamic_bearers(table: &mut RouteTable, mb2c: Option<mb2::Client>) {
    let route = Route::new("POST /v1/bearers", "Have the BM-SC set up a dynamic bearer");
    let route = route.takes::<Bearer>().replies::<Bearer>().administrator_only();
    table.add(route, &mb2c.map(Arc::new), create_bearer);
}

async fn create_bearer(mb2c: Option<Arc<mb2::Client>>, mut input: Input) -> HttpResult {
    let bearer = Bearer::take(&mut input)?;
    let Some(mb2c) = mb2c else {
        return Err(Problem::new(Code::Unavailable, "the settings name no BM-SC (`mb2c.address`)"));
    };
    Ok((StatusCode::CREATED, Json(mb2c.create(bearer).await?)).into_response())
}
