//! mcx-router as a library.
