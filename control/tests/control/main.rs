//! The procedures, through `Control::handle` on simulated time.

#[macro_use]
mod world;

mod affiliation;
mod calls;
mod directory;
mod emergencies;
mod properties;
mod refusals;
mod regroups;
mod stored;
