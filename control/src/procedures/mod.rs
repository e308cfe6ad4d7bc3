//! The procedures, one file for each subject. A procedure checks its request, changes facts and
//! says who is to be notified.
//!
//! No procedure edits a leg's or a call's route: `routes` derives those from the facts afterwards.
//! Some do change the live state that is kept beside the routes and is not a fact: `router.rs`
//! records each call's talkers, queue and inactivity and takes the bearers' expired timers, and
//! `keys.rs` creates the SRTCP index counters.

mod admission;
mod affiliation;
mod alerts;
mod aliases;
mod announcements;
mod bearers;
mod conditions;
mod diagnosis;
mod dialogs;
mod fleet;
mod fleet_plan;
mod group_plans;
mod groups;
mod keys;
mod latching;
mod legs;
mod listeners;
mod location;
mod messages;
mod negotiation;
mod offers;
mod private_calls;
mod registrations;
mod regroups;
mod router;
mod sessions;
mod transport;
mod users;

pub(crate) use self::groups::retries_automatic;
pub(crate) use self::offers::CallOffer;
