//! The `[quic]` table of the settings.

use std::net::{Ipv4Addr, SocketAddr};

use serde::Deserialize;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Quic {
    listen: Option<SocketAddr>,
    pub(crate) gateway: Option<crate::trunk::Gateway>,
}

impl Quic {
    pub(crate) fn listen(&self) -> SocketAddr {
        self.listen.unwrap_or((Ipv4Addr::LOCALHOST, 8381).into())
    }
}
