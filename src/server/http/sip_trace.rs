//! The routes of a user's SIP trace.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use mcx_control::{Code, Request, Timestamp, UserId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::argument::{Argument, Input};
use super::problem::Problem;
use super::table::{HttpResult, Route, RouteTable};
use crate::server::control_thread::{ControlHandle, expect_reply};
use crate::server::sip::{SipHandle, TracedMessage};

const DEFAULT_SECONDS: u32 = 600;
const MAX_SECONDS: u32 = 86_400;

/// Begins a trace.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = SipTraceRequest)]
pub(super) struct TraceRequest {
    /// For how long messages are traced, up to a day. If absent, ten minutes.
    seconds: Option<u32>,
}

/// The latest 500 messages of a trace.
#[derive(Serialize, ToSchema)]
#[schema(as = SipTrace)]
struct Trace {
    items: Vec<TracedMessage>,
}

type Sources = (ControlHandle, Option<SipHandle>);

pub(super) fn add(table: &mut RouteTable, control: &ControlHandle, sip: Option<SipHandle>) {
    let sources = (control.clone(), sip);
    let route =
        Route::new("PUT /v1/users/{user}/sip-trace", "Begin to trace a user's SIP messages");
    table.add(route.takes::<TraceRequest>().administrator_only(), &sources, begin);
    let route = Route::new("GET /v1/users/{user}/sip-trace", "Get a user's traced SIP messages");
    table.add(route.replies::<Trace>().administrator_only(), &sources, get);
    let route = Route::new("DELETE /v1/users/{user}/sip-trace", "End a trace, and forget it");
    table.add(route.administrator_only(), &sources, end);
}

/// Returns the SIP server, and the full ID of the user in the path.
async fn traced(
    (control, sip): Sources,
    input: &mut Input,
) -> Result<(SipHandle, UserId), Problem> {
    let sip = sip.ok_or_else(|| Problem::new(Code::Conflict, "SIP is off without `sip.listen`"))?;
    let user = UserId::take(input)?;
    let profile = expect_reply!(control.inspect(Request::GetUser(user.clone())).await => User)?;
    Ok((sip, profile.id.unwrap_or(user)))
}

async fn begin(sources: Sources, mut input: Input) -> HttpResult {
    let (sip, user) = traced(sources, &mut input).await?;
    let seconds = TraceRequest::take(&mut input)?.seconds.unwrap_or(DEFAULT_SECONDS);
    if !(1..=MAX_SECONDS).contains(&seconds) {
        return Err(Problem::new(Code::Invalid, format!("`seconds` is from 1 to {MAX_SECONDS}")));
    }
    let now = sip.clock.now();
    sip.trace.begin(user, now, Timestamp(now.0 + 1000 * u64::from(seconds)))?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

async fn get(sources: Sources, mut input: Input) -> HttpResult {
    let (sip, user) = traced(sources, &mut input).await?;
    let items = sip.trace.messages(&user);
    let items =
        items.ok_or_else(|| Problem::new(Code::NotFound, format!("{user} is not being traced")))?;
    Ok(Json(Trace { items }).into_response())
}

async fn end(sources: Sources, mut input: Input) -> HttpResult {
    let (sip, user) = traced(sources, &mut input).await?;
    sip.trace.end(&user);
    Ok(StatusCode::NO_CONTENT.into_response())
}
