//! PUBLISH (RFC 3903): a client's affiliations (TS 24.379 9.2.2.2) and its settings (7.3.3).

use std::rc::Rc;

use mcx_control::model::Service;
use mcx_control::{GroupId, Request};
use ring::digest::{SHA256, digest};

use super::dispatch::UserRequest;
use super::messages;
use super::notifications::Queued;
use super::rejection::Rejection;
use super::server::{Server, random_token};
use crate::protocol::sip::presence::{self, Affiliations, PIDF, POC_SETTINGS};

/// Makes an entity tag. What was published is control's state and outlives any publication, so the
/// tag only has to be recognised, also after a restart.
fn entity_tag(random: &str, request: &UserRequest, event: &str) -> String {
    let hash = digest(&SHA256, format!("{random} {event} {}", request.user).as_bytes());
    format!("{random}.{}", hex::encode(&hash.as_ref()[..4]))
}

impl UserRequest {
    /// Returns the service that a PUBLISH or a SUBSCRIBE is about.
    pub(super) fn service(&self) -> Service {
        let message = &self.incoming.message;
        let named = message.header("P-Preferred-Service").or(message.header("P-Asserted-Service"));
        if self.info.is_data || named.is_some_and(|name| name.contains("mcdata")) {
            Service::Data
        } else {
            Service::Ptt
        }
    }
}

impl Server {
    pub(super) async fn publish(self: &Rc<Self>, request: &UserRequest) -> Result<(), Rejection> {
        let UserRequest { incoming, user, parts, .. } = request;
        let event = incoming.message.value("Event").unwrap_or_default().to_ascii_lowercase();
        if let Some(tag) = incoming.message.value("SIP-If-Match")
            && tag
                .split_once('.')
                .is_none_or(|(random, _)| entity_tag(random, request, &event) != tag)
        {
            return Err(Rejection::new(412));
        } else if parts.get("application/mikey").is_some() {
            return Err(Rejection::not_allowed("this server having no key management"));
        }
        let seconds = self.grant_expiry(incoming.message.number("Expires"))?;
        let _lock = self.lock_user(user).await;
        let mut response = incoming.response(200);
        let mut has_logged_on = false;
        match event.as_str() {
            "presence" => {
                if let Some(warning) = self.publish_affiliations(request, seconds).await? {
                    response.add("Warning", self.warning(&warning));
                }
            }
            "poc-settings" => has_logged_on = self.publish_settings(request, seconds).await?,
            _ => return Err(Rejection::new(489).header("Allow-Events", "presence, poc-settings")),
        }
        let tag = entity_tag(&random_token(), request, &event);
        self.respond(incoming, &response.with("SIP-ETag", tag).with("Expires", seconds));
        // A client with no access token publishes only its affiliations.
        if let Some(binding) = self.binding_of(user, incoming)
            && binding.is_mcptt
            && binding.is_authorised
            && (has_logged_on || !binding.is_configured)
        {
            self.registrar.update(user, |own| own.is_configured |= own.client == binding.client);
            self.queue_for_client(
                user,
                &binding.client,
                Queued::Ready(messages::location_configuration(user)),
            );
        }
        self.bring_up_to_date(user);
        Ok(())
    }

    /// Sets the user's whole set of affiliations. Returns why a group was left out, if one was.
    async fn publish_affiliations(
        self: &Rc<Self>,
        request: &UserRequest,
        seconds: u32,
    ) -> Result<Option<String>, Rejection> {
        self.require_authorisation(request)?;
        self.require_own_id(request)?;
        let UserRequest { incoming, user, parts, .. } = request;
        let mut wanted = match parts.text(PIDF) {
            Some(text) => Affiliations::parse(text)?,
            // This only refreshes an earlier publication.
            None if seconds > 0 => return Ok(None),
            None => Affiliations::default(),
        };
        if seconds == 0 {
            wanted.groups.clear();
        }
        if let Some(mut binding) = self.binding_of(user, incoming).filter(|own| !own.is_mcptt) {
            // A phone publishes whether its owner is at their desk, which says nothing of groups.
            if wanted.groups.is_empty() && request.info == Default::default() {
                return Ok(None);
            }
            binding.is_mcptt = true;
            self.store_binding(user, binding).await?;
        }
        let service = if wanted.is_data { Service::Data } else { request.service() };
        let groups =
            wanted.groups.iter().filter_map(|group| group.parse::<GroupId>().ok()).collect();
        let reply =
            self.ask_as(user, Request::SetAffiliations(user.clone(), service, groups)).await;
        let report = crate::server::control_thread::expect_reply!(reply => ChangeReport)?;
        self.notify_affiliations(user, Some((service, &wanted)));
        let refusal = report.items.into_iter().find_map(|item| item.error);
        Ok(refusal.and_then(|refusal| Rejection::from(refusal).warning))
    }

    /// Refuses a request that is about another user's affiliations.
    pub(super) fn require_own_id(&self, request: &UserRequest) -> Result<(), Rejection> {
        let named = request
            .info
            .request_uri
            .as_deref()
            .map(str::parse::<mcx_control::UserId>)
            .transpose()?;
        if named.is_some_and(|named| named.qualified(&self.config.domain) != request.user) {
            return Err(Rejection::not_allowed("the affiliations being another user's"));
        }
        Ok(())
    }

    /// Authorises a client, changes its settings or logs it off. Returns whether it has begun to be
    /// served.
    async fn publish_settings(
        &self,
        request: &UserRequest,
        seconds: u32,
    ) -> Result<bool, Rejection> {
        let UserRequest { incoming, user, parts, info } = request;
        let has_token = self.check_token(user, info)?;
        let Some(before) = self.binding_of(user, incoming) else {
            return Err(Rejection::new(404).warning(141, "the client has not registered"));
        };
        if self.config.requires_token && !has_token && !before.is_authorised {
            return Err(
                Rejection::new(403).warning(101, "service authorisation needs an access token")
            );
        }
        let mut binding = before.clone();
        binding.is_mcptt = true;
        // MCData is authorised apart, and its end must not end the calls' service.
        if seconds > 0 || request.service() == Service::Ptt {
            binding.is_authorised = seconds > 0;
        }
        binding.client_id = info.client_id.clone().or(binding.client_id);
        if let Some(manually) =
            parts.text(POC_SETTINGS).map(presence::answers_manually).transpose()?.flatten()
        {
            binding.answers_manually = manually;
        }
        if binding != before {
            self.store_binding(user, binding).await?;
        }
        let is_refresh = incoming.message.header("SIP-If-Match").is_some();
        Ok(seconds > 0
            && !is_refresh
            && info.access_token.is_some()
            && request.service() == Service::Ptt)
    }
}
