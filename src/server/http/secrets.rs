//! The routes that make or take a secret. Control sees only the secret's digest.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use mcx_control::model::{Credential, Migration, MigrationRequest, PasswordHash, SipPassword};
use mcx_control::{Code, Domain, Request, UserId};
use serde::{Deserialize, Deserializer, Serialize};
use unicode_normalization::UnicodeNormalization;
use utoipa::ToSchema;

use super::argument::{Argument, Input};
use super::problem::Problem;
use super::table::{HttpResult, Route, RouteTable};
use crate::protocol::sip::digest::{Algorithm, MAX_PASSWORD_LEN, password_hash};
use crate::server::control_thread::{ControlHandle, expect_reply};
use crate::util::secret::Secret;

const MAX_BODY: usize = 2048;

/// A new credential. Its secret is shown only here.
#[derive(Serialize, ToSchema)]
#[schema(as = Issued)]
struct IssuedCredential {
    #[serde(flatten)]
    credential: Credential,
    /// The secret that the client sends when it connects.
    secret: String,
}

/// A migration that may begin. Its secret is shown only here.
#[derive(Serialize, ToSchema)]
#[schema(as = Offered)]
struct OfferedMigration {
    #[serde(flatten)]
    migration: Migration,
    /// The secret that the client sends when it connects to the partner system.
    secret: String,
}

/// A partner's user who migrates to this system through a SIP application server.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Arrival)]
pub(super) struct Arrival {
    /// The secret that the user's home system gave them.
    #[schema(value_type = String)]
    secret: Secret,
}

/// A user's password for SIP digest authentication. Only its hashes are kept.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = NewPassword)]
pub(super) struct NewPassword {
    /// From 1 to 256 bytes.
    #[serde(deserialize_with = "password_text")]
    password: String,
}

fn password_text<'de, D: Deserializer<'de>>(source: D) -> Result<String, D::Error> {
    // serde's own message would quote the value.
    let text = String::deserialize(source).ok();
    text.filter(|text| (1..=MAX_PASSWORD_LEN).contains(&text.len())).ok_or_else(|| {
        serde::de::Error::custom(format!("a password is text of 1 to {MAX_PASSWORD_LEN} bytes"))
    })
}

impl NewPassword {
    /// Hashes the password for both user names that a client may give: `ana` and `ana@example.org`.
    fn hashed(&self, user: &UserId, domain: &Domain) -> SipPassword {
        let id = String::from_iter(user.qualified(domain).as_str().nfc());
        let address = id.split_once(':').map_or(id.as_str(), |(_, address)| address);
        let name = address.split_once('@').map(|(name, _)| name);
        let realm = domain.to_string();
        let hashes = name.into_iter().chain([address]).map(|username| {
            let hash = |algorithm| password_hash(algorithm, username, &realm, &self.password);
            PasswordHash::new(username.into(), hash(Algorithm::Md5), hash(Algorithm::Sha256))
        });
        SipPassword::new(hashes.collect())
    }
}

pub(super) fn add(table: &mut RouteTable, control: &ControlHandle, domain: &Domain) {
    let route = Route::new("PUT /v1/users/{user}/sip-password", "Set a user's SIP password");
    let state = (control.clone(), domain.clone());
    table.add(route.takes::<NewPassword>().max_body(MAX_BODY), &state, set_sip_password);

    let route = Route::new("POST /v1/users/{user}/credentials", "Issue a credential");
    table.add(route.replies::<IssuedCredential>().max_body(MAX_BODY), control, issue_credential);

    let route = Route::new("POST /v1/users/{user}/migration", "Get a secret with which to migrate");
    let route = route.takes::<MigrationRequest>().replies::<OfferedMigration>();
    table.add(route.max_body(MAX_BODY), control, offer_migration);

    let route = Route::new("POST /v1/migrations", "Start to serve a partner's user");
    let route = route.takes::<Arrival>().replies::<Migration>();
    table.add(route.max_body(MAX_BODY), control, accept_migration);
}

fn new_secret() -> Result<Secret, Problem> {
    Secret::generate().map_err(|error| Problem::new(Code::Unavailable, error.to_string()))
}

async fn issue_credential(control: ControlHandle, mut input: Input) -> HttpResult {
    let user = UserId::take(&mut input)?;
    let secret = new_secret()?;
    let request = Request::AddCredential(user, secret.digest());
    let credential = expect_reply!(control.ask(input.actor()?, request).await => Credential)?;
    let issued = IssuedCredential { credential, secret: secret.reveal().into() };
    Ok((StatusCode::CREATED, Json(issued)).into_response())
}

async fn set_sip_password(
    (control, domain): (ControlHandle, Domain),
    mut input: Input,
) -> HttpResult {
    let user = UserId::take(&mut input)?;
    let password = NewPassword::take(&mut input)?.hashed(&user, &domain);
    control.submit(input.actor()?, Request::SetSipPassword(user, password)).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

async fn offer_migration(control: ControlHandle, mut input: Input) -> HttpResult {
    let user = UserId::take(&mut input)?;
    let wanted = MigrationRequest::take(&mut input)?;
    let secret = new_secret()?;
    let request = Request::OfferMigration(user, wanted, secret.digest());
    let migration = expect_reply!(control.ask(input.actor()?, request).await => Migration)?;
    let offered = OfferedMigration { migration, secret: secret.reveal().into() };
    Ok((StatusCode::CREATED, Json(offered)).into_response())
}

async fn accept_migration(control: ControlHandle, mut input: Input) -> HttpResult {
    let request = Request::Arrive(Arrival::take(&mut input)?.secret.digest());
    let migration = expect_reply!(control.ask(input.actor()?, request).await => Migration)?;
    Ok((StatusCode::CREATED, Json(migration)).into_response())
}
