//! The commands that simulate radios and a BM-SC, to try out a router or to measure it.

pub(crate) mod bmsc;
pub(crate) mod child;
pub(crate) mod demo;
pub(crate) mod load;
mod loss;
pub(crate) mod radio;
mod sip;
