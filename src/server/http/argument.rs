//! The arguments of a request. Each type knows whether it comes from the path, the query or the
//! body, and how it is described in the OpenAPI document.

use std::collections::VecDeque;

use axum::body::Bytes;
use axum::extract::Query;
use axum::http::request::Parts;
use mcx_control::model::{
    Activation, AffiliationChange, AlertArea, AlertRequest, Alias, Bearer, BearerKeys, Coverage,
    Decision, Fleet, FleetOptions, Group, Join, LegChange, Listener, LocalSettings, Member,
    Message, MigrationRequest, OnBehalfOf, Paging, Partner, Pin, Position, PrivateCallSetup,
    Receipt, Regroup, ServiceChoice, User,
};
use mcx_control::{
    Actor, AliasId, AreaId, Code, CredentialId, Domain, GroupId, MessageId, NegotiationId,
    PrivateCallId, Tmgi, UserId,
};
use mcx_dataplane::{LegId, Urgency};
use serde::de::DeserializeOwned;
use serde::de::value::StrDeserializer;

use super::openapi::{BodyType, Description};
use super::problem::Problem;
use crate::util::text;

/// The limit on a request's body, which is enough for a group of 100,000 members.
const MAX_BODY: usize = 8 << 20;
/// The limit on a fleet, which is enough for 1,000,000 users in a few groups each, if default
/// values are left out.
const MAX_FLEET: usize = 128 << 20;

/// An HTTP request that has been read.
pub(super) struct Input {
    pub(super) head: Parts,
    /// The names and values of the path's parameters that have not been taken yet.
    pub(super) path: VecDeque<(String, String)>,
    pub(super) body: Bytes,
}

/// A type that a route can take from a request.
pub(super) trait Argument: Sized {
    /// The limit on the body of a request that has this argument, in bytes.
    const MAX_BODY: usize = MAX_BODY;

    fn take(input: &mut Input) -> Result<Self, Problem>;
    fn describe(_description: &mut Description) {}
}

impl Input {
    /// Returns who makes the request. Only a request to a public path has no actor.
    pub(super) fn actor(&self) -> Result<Actor, Problem> {
        let actor = self.head.extensions.get::<Actor>().cloned();
        actor.ok_or_else(|| Problem::new(Code::Unauthenticated, "this path needs a token"))
    }

    /// Takes the next parameter of the path. `code` is the error for a value that cannot be read:
    /// a malformed name is invalid, while text in place of a serial number just names nothing.
    fn path_parameter<T: DeserializeOwned>(&mut self, code: Code) -> Result<T, Problem> {
        let (name, text) = self.path.pop_front().unwrap_or_default();
        T::deserialize(StrDeserializer::<serde::de::value::Error>::new(&text)).map_err(|error| {
            match code {
                Code::NotFound => Problem::new(code, format!("there is no {name} {text:?}")),
                _ => Problem::new(code, format!("`{name}` in the path: {error}")),
            }
        })
    }

    pub(super) fn query<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        match Query::try_from_uri(&self.head.uri) {
            Ok(Query(query)) => Ok(query),
            Err(error) => Err(Problem::new(Code::Invalid, error.body_text())),
        }
    }

    /// Reads the body. An empty one counts as `{}`, since omitted fields take their defaults.
    fn json<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        let body = self.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.body).trim_ascii();
        let body = match body.first() {
            None => b"{}",
            Some(b'{') => body,
            Some(_) => return Err(Problem::new(Code::Malformed, "the body must be a JSON object")),
        };
        let mut source = serde_json::Deserializer::from_slice(body);
        let value = serde_path_to_error::deserialize(&mut source).map_err(explain_json_error)?;
        source.end().map_err(|error| not_json(&error))?;
        Ok(value)
    }
}

fn not_json(error: &serde_json::Error) -> Problem {
    Problem::new(Code::Malformed, format!("the body is not JSON: {error}"))
}

/// Names the field that is wrong, and suggests the nearest known key in place of an unknown one.
fn explain_json_error(error: serde_path_to_error::Error<serde_json::Error>) -> Problem {
    if !error.inner().is_data() {
        return not_json(error.inner());
    }
    let path = error.path().to_string();
    let cause = error.inner().to_string();
    let detail = match text::unknown_key(&cause) {
        Some(hint) => format!("`{path}`: {hint}"),
        None if path == "." => cause,
        None => format!("`{path}`: {cause}"),
    };
    Problem::new(Code::Invalid, detail)
}

macro_rules! from_path {
    ($code:ident: $($type:ty),*) => {$(
        impl Argument for $type {
            fn take(input: &mut Input) -> Result<Self, Problem> {
                input.path_parameter(Code::$code)
            }
        }
    )*};
}

from_path!(Invalid: UserId, GroupId, AliasId, AreaId, Urgency, Tmgi, Domain);
from_path!(NotFound: LegId, PrivateCallId, NegotiationId, CredentialId, MessageId);

macro_rules! from_query {
    ($($type:ty),*) => {$(
        impl Argument for $type {
            fn take(input: &mut Input) -> Result<Self, Problem> {
                input.query()
            }

            fn describe(description: &mut Description) {
                description.add_query::<Self>();
            }
        }
    )*};
}

from_query!(Paging, FleetOptions);

macro_rules! from_body {
    ($($type:ty $(: $max_body:ident)?),*) => {$(
        impl Argument for $type {
            $(const MAX_BODY: usize = $max_body;)?

            fn take(input: &mut Input) -> Result<Self, Problem> {
                input.json()
            }

            fn describe(description: &mut Description) {
                description.request_body = Some(BodyType::of::<Self>());
            }
        }
    )*};
}

from_body!(User, Group, Member, AffiliationChange, Decision, Position, AlertArea, AlertRequest);
from_body!(OnBehalfOf, Regroup, Join, LegChange, PrivateCallSetup, Alias, Activation);
from_body!(Bearer, Pin, Listener, Coverage, BearerKeys, Message, Receipt);
from_body!(Partner, LocalSettings, MigrationRequest, super::secrets::Arrival);
from_body!(super::secrets::NewPassword);
from_body!(super::sip_trace::TraceRequest);
from_body!(Fleet: MAX_FLEET);

/// Some clients cannot send a body with `DELETE`, so the service may be given as `?service=` too.
impl Argument for ServiceChoice {
    fn take(input: &mut Input) -> Result<Self, Problem> {
        if input.head.uri.query().is_some() { input.query() } else { input.json() }
    }

    fn describe(description: &mut Description) {
        description.request_body = Some(BodyType::of::<Self>());
    }
}
