//! What real clients negotiate, on the real binary: offers, formats, keys, video and data.

mod data;
mod floors;
mod formats;
mod keys;
mod offers;
#[path = "../support/mod.rs"]
pub mod support;
mod video;
