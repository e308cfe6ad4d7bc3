//! Takes the settings anew while calls go on.

use std::sync::PoisonError;

use anyhow::Result;
use serde::Serialize;
use tokio::sync::oneshot;
use utoipa::ToSchema;

use crate::api::{Rules, Services};
use crate::quic;
use crate::settings::Settings;

/// What came of reading the settings again.
#[derive(Serialize, ToSchema)]
pub(crate) struct Reloaded {
    /// The keys that differ from those that the router started with, and wait for a restart.
    needs_restart: Vec<String>,
}

/// Asks for a reload, and takes its outcome.
pub(crate) type ReloadOrder = oneshot::Sender<Result<Reloaded>>;

pub(crate) struct Reloader<'a> {
    pub(crate) started_with: &'a Settings,
    pub(crate) services: &'a Services,
    pub(crate) quic: &'a quic::Server,
}

impl Reloader<'_> {
    pub(crate) async fn reload(&self, actor: &str) -> Result<Reloaded> {
        let outcome = self.apply().await;
        let refused = outcome.as_ref().err().map(|_| "invalid".into());
        self.services.audit.note(actor, "reload", &[], refused);
        match &outcome {
            Ok(Reloaded { needs_restart }) if needs_restart.is_empty() => {
                tracing::info!("the settings are reloaded");
            }
            Ok(Reloaded { needs_restart }) => tracing::warn!(
                "the settings are reloaded, but these need a restart: {}",
                needs_restart.join(", ")
            ),
            Err(error) => tracing::error!("the settings are refused and stay as before: {error:#}"),
        }
        outcome
    }

    async fn apply(&self) -> Result<Reloaded> {
        let Self { started_with, services, quic } = self;
        let settings = started_with.read_again()?;
        let rules = Rules::load(&settings.api, &services.state)?;
        // The last step that a file can fail, and the first that changes anything.
        let certificate = quic.reload(&services.state, &services.domain)?;
        *services.certificate.write().unwrap_or_else(PoisonError::into_inner) = certificate;
        services.gate.replace(rules);
        settings.api.warn_if_exposed(started_with.api.listen());
        services.recorder.reconfigure(&settings.recording);
        services.audit.reconfigure(&settings.audit);
        Ok(Reloaded { needs_restart: started_with.fixed_keys_that_differ(&settings) })
    }
}
