//! What operators watch.

pub(crate) mod top;
pub(crate) mod why;

#[derive(Default)]
pub(crate) struct Watch {}

pub(crate) fn start(_: std::sync::Arc<crate::api::Services>) -> anyhow::Result<()> {
    Ok(())
}
