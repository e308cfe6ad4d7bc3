//! `mcx-router check`.
