//! The control procedures on the real binary: who receives packets, what is stored, what is told.

mod affiliation;
mod events;
mod openapi;
mod priorities;
mod private_calls;
mod regroups;
mod stage;
mod store;
#[path = "../support/mod.rs"]
pub mod support;
