//! The control module of mcx-router.
