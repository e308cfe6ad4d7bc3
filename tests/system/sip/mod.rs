//! The SIP server against programs that others wrote.

mod baresip;
mod kamailio;
mod nat;
mod nonces;
mod scenarios;
mod sipp;
mod tshark;
