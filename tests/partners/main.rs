//! Partner systems as real processes on loopback.

mod procedures;
#[path = "../support/mod.rs"]
pub mod support;
mod trunks;

use support::partners::{introduce, system};
use support::{Radio, Router};

fn pair() -> [Router; 2] {
    let [a, b] = ["a.example", "b.example"].map(|it| system(it).set("media.workers", 2).start());
    introduce([&a, &b]);
    [a, b]
}

/// `ann` at the first system, and `bob` and `bea` at the second, in the first's group `ops`.
fn call([a, b]: [&Router; 2]) -> [Radio; 3] {
    a.shared_group("ops", &["ann"], &["bob@b.example", "bea@b.example"]);
    b.users(&["bob", "bea"]);
    let [bob, bea] = b.radios("ops@a.example", ["bob", "bea"]);
    [Radio::new("ann").join(a, "ops"), bob, bea]
}
