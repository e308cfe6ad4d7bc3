//! Compiles and loads the XDP programs of programs.c.

use std::process::Command;
use std::sync::LazyLock;

use aya::programs::Xdp;
use aya::{Ebpf, EbpfLoader};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/fan_out/programs.c");

static OBJECT: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let headers = format!("-I/usr/include/{}-linux-gnu", std::env::consts::ARCH);
    let mut clang = Command::new("clang-14");
    clang.args(["-target", "bpfel", "-O2", &headers, "-c", SOURCE, "-o", "-"]);
    let output = clang.output().expect("cannot run clang-14");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
});

/// Creates the maps, with this many copies in a group's last slice.
pub(crate) fn create_maps(last_slice: usize) -> Ebpf {
    EbpfLoader::new().map_max_entries("last_slice", last_slice as u32).load(&OBJECT).unwrap()
}

pub(crate) fn load<'a>(programs: &'a mut Ebpf, name: &str) -> &'a mut Xdp {
    let program: &mut Xdp = programs.program_mut(name).unwrap().try_into().unwrap();
    program.load().unwrap();
    program
}
