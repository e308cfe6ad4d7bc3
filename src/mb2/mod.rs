//! MB2-C (TS 29.468): how the router asks a BM-SC for bearers, and what both ends share.

pub(crate) mod diameter;
pub(crate) mod dictionary;
pub(crate) mod fec_request;
mod link;
pub(crate) mod peer;
mod reconciler;
mod supervisor;

pub(crate) use supervisor::{Client, Config, channel};
