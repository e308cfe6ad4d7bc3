//! The procedures, through `Control::handle` on simulated time.

#[macro_use]
mod world;

mod affiliation;
mod bearer_properties;
mod bearers;
mod calls;
mod directory;
mod emergencies;
mod keys;
mod listeners;
mod messages;
mod offers;
mod properties;
mod refusals;
mod regroups;
mod stored;
