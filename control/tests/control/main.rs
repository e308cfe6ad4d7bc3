//! The procedures, through `Control::handle` on simulated time.

#[macro_use]
mod harness;
#[macro_use]
mod federation;

mod affiliation;
mod bearer_properties;
mod bearers;
mod calls;
mod directory;
mod emergencies;
mod formats;
mod imported;
mod keys;
mod latching;
mod listeners;
mod messages;
mod offers;
mod oversight;
mod partner_properties;
mod partners;
mod properties;
mod refusals;
mod regroups;
mod sip_accounts;
mod sip_calls;
mod sip_clients;
mod sip_properties;
mod slices;
mod stored;
mod urgency;
