//! A media distribution function and floor control server for 3GPP mission-critical services.
//!
//! This crate connects the pure control module and the data plane to the world: the command line,
//! the settings, HTTP, QUIC and the store. It has no policy of its own.

mod admin;
mod api;
mod bmsc;
mod check;
mod child;
mod cli;
pub mod client;
mod ctl;
mod demo;
mod feed;
mod hub;
mod load;
mod mb2;
mod network;
mod quic;
mod radio;
mod record;
mod secret;
mod serve;
mod settings;
mod state_dir;
mod store;
mod text;
mod trunk;
mod upkeep;
mod watch;

pub use cli::main;
