//! Loads and attaches the programs of programs.c, which all workers share.

use std::error::Error;
use std::io;
use std::os::fd::AsFd;

use aya::maps::{DevMap, Map, MapData};
use aya::programs::{Program, ProgramFd, RawTracePoint, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader, VerifierLogLevel};
use rustix::thread::{CapabilitySet, capabilities};

use super::batch::Batch;
use super::tap::Tap;
use crate::ids::WorkerId;

/// The programs, attached. Dropping this removes them and the tap device.
pub(crate) struct Programs {
    /// Holds the programs and their attachments.
    _loaded: Ebpf,
    batches: MapData,
    tap: Tap,
}

impl Programs {
    /// Returns the names of the capabilities that loading needs and that this process lacks.
    pub(crate) fn missing_capabilities() -> Vec<&'static str> {
        let Ok(sets) = capabilities(None) else { return Vec::new() };
        let needed = [
            ("CAP_BPF", CapabilitySet::BPF | CapabilitySet::SYS_ADMIN),
            ("CAP_NET_ADMIN", CapabilitySet::NET_ADMIN),
            ("CAP_PERFMON", CapabilitySet::PERFMON | CapabilitySet::SYS_ADMIN),
        ];
        let missing = needed.into_iter().filter(|(_, any_of)| !sets.effective.intersects(*any_of));
        missing.map(|(name, _)| name).collect()
    }

    /// Sets replication up for the interface with this index, and tries it without sending.
    pub(crate) fn load(interface: u32, workers: u16) -> io::Result<Self> {
        let tap = Tap::create().map_err(explain(
            "cannot create a tap device, which needs CONFIG_TUN and access to /dev/net/tun",
        ))?;
        let mut loaded = EbpfLoader::new()
            .btf(None)
            .verifier_log_level(VerifierLogLevel::DISABLE)
            .map_max_entries("batches", workers.into())
            .load(aya::include_bytes_aligned!("programs.o"))
            .map_err(explain(
                "cannot create eBPF maps, which needs CONFIG_BPF_SYSCALL and a sandbox that allows \
                 the system call `bpf`",
            ))?;
        let fill = load_fill(&mut loaded).map_err(explain("cannot load an XDP program"))?;
        point_maps_at(&mut loaded, interface, &fill)
            .map_err(explain("cannot redirect frames to the interface"))?;
        attach_count(&mut loaded).map_err(explain(
            "cannot count the frames that the driver takes, which needs CONFIG_BPF_EVENTS",
        ))?;
        attach_clone(&mut loaded, &tap)
            .map_err(explain("cannot attach an XDP program to the router's tap device"))?;
        let Some(Map::Array(batches)) = loaded.take_map("batches") else {
            return Err(io::Error::other("the programs have no map `batches`"));
        };
        // The programs keep the other maps alive, so their descriptors need not stay open.
        let names: Vec<_> = loaded.maps().map(|(name, _)| name.to_owned()).collect();
        for name in names {
            loaded.take_map(&name);
        }
        let programs = Self { _loaded: loaded, batches, tap };
        // An empty batch gets one clone, which is dropped just before the driver.
        if programs.batch(WorkerId(0))?.send(&programs.tap).cloned == 0 {
            return Err(io::Error::other("the kernel does not redirect frames to the interface"));
        }
        Ok(programs)
    }

    pub(super) fn batch(&self, worker: WorkerId) -> io::Result<Batch> {
        Batch::map(self.batches.fd().as_fd(), worker)
    }

    pub(super) fn tap(&self) -> &Tap {
        &self.tap
    }
}

type LoadResult<T> = Result<T, Box<dyn Error>>;

fn program<'a>(loaded: &'a mut Ebpf, name: &str) -> LoadResult<&'a mut Program> {
    Ok(loaded.program_mut(name).ok_or_else(|| format!("there is no program `{name}`"))?)
}

fn load_fill(loaded: &mut Ebpf) -> LoadResult<ProgramFd> {
    let fill: &mut Xdp = program(loaded, "mcx_fill")?.try_into()?;
    fill.load()?;
    Ok(fill.fd()?.try_clone()?)
}

/// Makes every entry of every device map lead through `fill` to the interface.
fn point_maps_at(loaded: &mut Ebpf, interface: u32, fill: &ProgramFd) -> LoadResult<()> {
    for (_, map) in loaded.maps_mut().filter(|(_, map)| matches!(map, Map::DevMap(_))) {
        let mut map = DevMap::try_from(map)?;
        for index in 0..map.len() {
            map.set(index, interface, Some(fill), 0)?;
        }
    }
    Ok(())
}

fn attach_count(loaded: &mut Ebpf) -> LoadResult<()> {
    let count: &mut RawTracePoint = program(loaded, "mcx_count")?.try_into()?;
    count.load()?;
    count.attach("xdp_devmap_xmit")?;
    Ok(())
}

fn attach_clone(loaded: &mut Ebpf, tap: &Tap) -> LoadResult<()> {
    let clone: &mut Xdp = program(loaded, "mcx_clone")?.try_into()?;
    clone.load()?;
    clone.attach(&tap.name, XdpMode::Driver)?;
    Ok(())
}

/// Returns a function that describes a failed step, with the error's first cause.
fn explain<E: Into<Box<dyn Error>>>(step: &str) -> impl Fn(E) -> io::Error {
    move |error| {
        let error = error.into();
        let causes = std::iter::successors(Some(&*error), |&error| error.source());
        io::Error::other(format!("{step}: {}", causes.last().unwrap_or(&*error)))
    }
}
