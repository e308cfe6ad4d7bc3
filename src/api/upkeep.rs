//! The routes by which the router is kept running.

use super::system;
use super::table::{Description, JSON, Table};

pub(super) fn add(table: &mut Table) {
    let plain = |_: &mut Description<'_>| {};
    table.add::<system::System, _>(
        "GET /v1/system",
        "Get what a client needs to connect",
        JSON,
        plain,
        system::system,
    );
}
