//! The XCAP listener (RFC 4825): the documents that a client reads as it starts.
//!
//! The documents are read-only and are not stored. Each is derived from the directory when it is
//! asked for, by requests made as the user of the access token, so control decides who sees what.

mod configuration;
mod connections;
mod directory;
mod documents;
mod group;
mod path;
mod profile;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use mcx_control::{Domain, UserId};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use self::configuration::Site;
use self::directory::{Directory, UserView};
use self::documents::Document;
use self::path::Selector;
use crate::server::control_thread::ControlHandle;
use crate::server::sip::control_port::ControlPort;
use crate::server::sip::tokens::{TokenError, TokenVerifier};

pub(in crate::server) struct XcapService {
    pub(in crate::server) control: ControlHandle,
    pub(in crate::server) tokens: Arc<TokenVerifier>,
    pub(in crate::server) tls: Option<TlsAcceptor>,
    /// The URL under which clients reach the listener.
    pub(in crate::server) root: String,
    /// The public service identity, to which clients send their SIP requests.
    pub(in crate::server) psi: String,
    pub(in crate::server) domain: Domain,
    /// The OpenID Connect provider.
    pub(in crate::server) issuer: String,
}

/// Serves the documents until the future is dropped.
pub(in crate::server) async fn serve(listener: TcpListener, service: XcapService) {
    let XcapService { control, tokens, tls, root, psi, domain, issuer } = service;
    let site = Site { root, psi, domain, issuer };
    let handler = Arc::new(Handler { directory: control, tokens, site });
    let respond = move |request: Request| async move { handler.respond(request).await };
    connections::serve(listener, tls, Router::new().fallback(respond)).await;
}

/// Returns the `application/xcap-diff+xml` body (RFC 5874) with the current ETags of the documents
/// at `paths`. A path that ends in `/` stands for the user's documents in that folder.
pub(in crate::server) async fn diff(
    control: &dyn ControlPort,
    user: &UserId,
    root: &str,
    paths: &[String],
) -> String {
    documents::diff(&UserView { directory: control, user }, root, paths).await
}

/// Answers HTTP requests.
struct Handler<D> {
    directory: D,
    tokens: Arc<TokenVerifier>,
    site: Site,
}

impl<D: Directory> Handler<D> {
    async fn respond(&self, request: Request) -> Response {
        let (request, _) = request.into_parts();
        if ![Method::GET, Method::HEAD].contains(&request.method) {
            let allow = [(header::ALLOW, "GET, HEAD")];
            return (StatusCode::METHOD_NOT_ALLOWED, allow, "the documents are read-only\n")
                .into_response();
        }
        let Some(selector) = Selector::parse(request.uri.path()) else {
            return (StatusCode::NOT_FOUND, "there is no such document\n").into_response();
        };
        // A client reads this document to learn where to sign in, so it needs no token.
        if selector == Selector::InitialConfiguration {
            let document = configuration::initial(&self.site, &self.tokens.endpoints());
            return document_response(document, &request.headers);
        }
        let Some(token) = bearer_token(&request.headers) else {
            return unauthorised("Bearer", "give an access token");
        };
        let user = match self.tokens.verify(token) {
            Ok(user) => user.qualified(&self.site.domain),
            Err(error @ TokenError::NoKeys) => {
                let retry = [(header::RETRY_AFTER, "10")];
                return (StatusCode::SERVICE_UNAVAILABLE, retry, format!("{error}\n"))
                    .into_response();
            }
            Err(error) => {
                return unauthorised("Bearer error=\"invalid_token\"", &error.to_string());
            }
        };
        let view = UserView { directory: &self.directory, user: &user };
        match documents::read(&view, &selector).await {
            Ok(document) => document_response(document, &request.headers),
            Err(refusal) => {
                let status = StatusCode::from_u16(refusal.code.status());
                (status.unwrap_or(StatusCode::INTERNAL_SERVER_ERROR), format!("{refusal}\n"))
                    .into_response()
            }
        }
    }
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("Bearer").then_some(token)
}

/// The answer to a request without a valid token (RFC 6750 3).
fn unauthorised(challenge: &'static str, cause: &str) -> Response {
    let challenge = [(header::WWW_AUTHENTICATE, challenge)];
    (StatusCode::UNAUTHORIZED, challenge, format!("{cause}\n")).into_response()
}

fn document_response(document: Document, request: &HeaderMap) -> Response {
    let etag = document.etag();
    let values = request.get_all(header::IF_NONE_MATCH).iter();
    let known = values.filter_map(|value| value.to_str().ok()).flat_map(|value| value.split(','));
    // A client that took the tag from an xcap-diff body may send it without quotes.
    let mut known = known.map(|tag| tag.trim().trim_start_matches("W/").trim_matches('"'));
    let is_unchanged = known.any(|tag| tag == etag || tag == "*");
    let headers = [
        (header::ETAG, format!("\"{etag}\"")),
        (header::CACHE_CONTROL, "private, no-cache".into()),
    ];
    if is_unchanged {
        return (StatusCode::NOT_MODIFIED, headers).into_response();
    }
    (headers, [(header::CONTENT_TYPE, document.content_type)], document.text).into_response()
}
