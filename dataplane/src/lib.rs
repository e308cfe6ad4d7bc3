//! The data plane of mcx-router: floor control and media fan-out.

pub mod wire;
