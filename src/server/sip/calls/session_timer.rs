//! Session timers (RFC 4028), which end a call whose client has vanished.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::protocol::sip::header;
use crate::protocol::sip::message::Message;
use crate::server::sip::rejection::Rejection;

/// The interval that the router proposes, in seconds.
pub(super) const PROPOSED_INTERVAL_S: u32 = 1800;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct SessionTimer {
    interval_s: u32,
    pub(super) is_refreshed_by_client: bool,
}

fn refresher(message: &Message) -> Option<&str> {
    header::parameter(message.header("Session-Expires")?, "refresher")
}

impl SessionTimer {
    /// Reads what a client's request asks for.
    pub(super) fn requested(request: &Message, least_s: u32) -> Result<Option<Self>, Rejection> {
        let Some(interval_s) = request.number("Session-Expires") else { return Ok(None) };
        let is_supported =
            request.has_item("Supported", "timer") || request.has_item("Require", "timer");
        if interval_s < least_s {
            return Err(Rejection::new(422).header("Min-SE", least_s));
        }
        let is_refreshed_by_client = is_supported && refresher(request) != Some("uas");
        Ok(Some(Self { interval_s, is_refreshed_by_client }))
    }

    /// Reads what a client's success response has agreed to. A client that names no interval runs
    /// no timer, whatever it was asked.
    pub(super) fn agreed(response: &Message, least_s: u32) -> Option<Self> {
        let interval_s = response.number("Session-Expires")?.max(least_s);
        Some(Self { interval_s, is_refreshed_by_client: refresher(response) == Some("uas") })
    }

    pub(super) fn add_to_response(self, response: &mut Message) {
        let refresher = if self.is_refreshed_by_client { "uac" } else { "uas" };
        response.add("Session-Expires", format_args!("{};refresher={refresher}", self.interval_s));
        if self.is_refreshed_by_client {
            response.add("Require", "timer");
        }
    }

    pub(super) fn add_to_request(self, request: &mut Message) {
        let refresher = if self.is_refreshed_by_client { "uas" } else { "uac" };
        request.add("Session-Expires", format_args!("{};refresher={refresher}", self.interval_s));
    }

    /// Returns how long after a refresh the router must send the next, or else end the call.
    pub(super) fn wait(self) -> Duration {
        let interval = Duration::from_secs(self.interval_s.into());
        if self.is_refreshed_by_client { interval } else { interval / 2 }
    }
}
