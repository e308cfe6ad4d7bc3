//! Ordinary use of the real binary: calls, the HTTP interface and the command line.

mod api;
mod bearers;
mod command;
mod floor;
mod media;
#[path = "../support/mod.rs"]
pub mod support;
