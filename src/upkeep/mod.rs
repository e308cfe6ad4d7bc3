//! What keeps a router in service across restarts and changes of its settings.

mod reload;
mod talkers;

pub(crate) use self::reload::{ReloadOrder, Reloaded, Reloader};
pub(crate) use self::talkers::Talkers;
