//! SIP clients against the real binary, on loopback. The client is in `support/sip/`.

mod affiliation;
mod authentication;
mod group_calls;
mod limits;
mod messages;
mod monitoring;
mod other_clients;
mod private_calls;
mod restart;
#[path = "../support/mod.rs"]
pub mod support;
mod tokens;
mod transports;

use serde_json::json;
use support::{Launch, Router, sip};

/// Starts a router where ana, ben and cy are members of the pre-arranged group `fire`.
fn fire() -> Router {
    fire_on(sip::launch())
}

fn fire_on(launch: Launch) -> Router {
    let router = launch.start();
    router.sip_group("fire", &["ana", "ben", "cy"], json!({}));
    router
}
