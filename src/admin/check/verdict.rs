//! Grades each feature and limit of the host against what the settings need.

use std::io::ErrorKind;

use indicatif::HumanBytes;
use mcx_dataplane::{Config, IoChoice, XdpChoice, XdpMode};

use super::host::Host;

/// The memory that a worker locks for its AF_XDP frames.
const XDP_MEMORY: u64 = 2 << 20;
/// The memory for a worker's io_uring rings, which some kernels count as locked.
const RING_MEMORY: u64 = 256 << 10;
/// The file descriptors for the store, the recorder, QUIC, the runtime and the XDP programs.
const BASE_DESCRIPTORS: u64 = 64;
/// A worker's file descriptors: two ports for each IP version, a ring, a wake-up descriptor,
/// multicast and AF_XDP.
const WORKER_DESCRIPTORS: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Grade {
    Ok,
    /// The host lacks the feature, but the settings do not ask for it.
    Unused,
    /// The router starts, but can do less.
    Limited,
    /// The router does not start.
    Missing,
}

impl Grade {
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Unused => "unused",
            Self::Limited => "limited",
            Self::Missing => "MISSING",
        }
    }
}

/// One entry of the report.
pub(super) struct Finding {
    pub(super) subject: &'static str,
    pub(super) grade: Grade,
    pub(super) state: String,
    /// The lines of advice that are shown unless the grade is `Ok`.
    pub(super) remedy: Vec<String>,
}

pub(super) fn assess(host: &Host, media: &Config, connections: u64) -> [Finding; 6] {
    [
        io_uring(host, media),
        af_xdp(host, media),
        xdp_mode(host, media),
        socket_buffers(host, media),
        locked_memory(host, media),
        descriptors(host, media, connections),
    ]
}

fn io_uring(host: &Host, media: &Config) -> Finding {
    let mut remedy = vec![
        "It needs Linux 6.1 and `sysctl -w kernel.io_uring_disabled=0`.".into(),
        "In a container, allow io_uring_setup, io_uring_enter and io_uring_register.".into(),
    ];
    let grade = match (&host.io_uring, media.io) {
        (Ok(()), _) => Grade::Ok,
        (_, IoChoice::Socket) => Grade::Unused,
        (_, IoChoice::Uring) => Grade::Missing,
        _ => {
            remedy.push("Until then the router uses the `socket` back end.".into());
            Grade::Limited
        }
    };
    let state = host.io_uring.clone().err().unwrap_or("a worker starts on it".into());
    Finding { subject: "io_uring", grade, state, remedy }
}

fn af_xdp(host: &Host, media: &Config) -> Finding {
    let is_wanted = media.xdp_interface.is_some() && media.xdp_mode != XdpChoice::Replicate;
    let is_missing = is_wanted && matches!(host.xdp_mode, Some(Err(_)));
    let grade_if_absent = if is_missing { Grade::Missing } else { Grade::Unused };
    let (grade, state, remedy) = match &host.af_xdp {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => (
            grade_if_absent,
            "this user may not open a socket".into(),
            "Give the router CAP_NET_RAW, as the unit's drop-in af-xdp.conf does.",
        ),
        Err(error) => (
            grade_if_absent,
            format!("no socket opens: {error}"),
            "It needs CONFIG_XDP_SOCKETS, and AF_XDP in a unit's `RestrictAddressFamilies=`.",
        ),
        Ok(()) if is_missing => {
            (Grade::Missing, "a socket opens, but not on that interface".into(), "See below.")
        }
        Ok(()) => (Grade::Ok, "a socket opens".into(), ""),
    };
    Finding { subject: "AF_XDP", grade, state, remedy: vec![remedy.into()] }
}

fn xdp_mode(host: &Host, media: &Config) -> Finding {
    let grant = "The unit's drop-ins replicate.conf and af-xdp.conf grant what each mode needs.";
    let (grade, state, causes) = match &host.xdp_mode {
        None => (Grade::Unused, "`media.xdp_interface` is not set".into(), None),
        // Copy mode costs about twice as much as the others.
        Some(Ok((XdpMode::Copy, reason))) if media.xdp_mode == XdpChoice::Auto => {
            (Grade::Limited, "`copy`, the slowest".into(), Some(reason))
        }
        Some(Ok((mode, reason))) => (Grade::Ok, format!("`{}`: {reason}", mode.label()), None),
        Some(Err(cause)) => {
            let interface = media.xdp_interface.as_deref().unwrap_or_default();
            (Grade::Missing, format!("none that is asked for works on {interface:?}"), Some(cause))
        }
    };
    let mut remedy = Vec::new();
    if let Some(causes) = causes {
        remedy.extend(causes.split("; ").map(String::from));
        if causes.contains("CAP_") {
            remedy.push(grant.into());
        }
    }
    Finding { subject: "XDP mode", grade, state, remedy }
}

fn socket_buffers(host: &Host, media: &Config) -> Finding {
    let wanted = media.socket_buffer as u64;
    let (grade, state) = match host.socket_buffer {
        // The kernel grants the largest possible size less one byte.
        Ok(granted) if granted + 1 >= wanted => (Grade::Ok, format!("{} each", HumanBytes(wanted))),
        Ok(granted) => (
            Grade::Limited,
            format!("{} of {}, so a burst may be dropped", HumanBytes(granted), HumanBytes(wanted)),
        ),
        Err(ref error) => (Grade::Limited, format!("their size cannot be tried: {error}")),
    };
    let remedy = format!("`sysctl -w net.core.rmem_max={wanted} net.core.wmem_max={wanted}`");
    Finding { subject: "socket buffers", grade, state, remedy: vec![remedy] }
}

fn locked_memory(host: &Host, media: &Config) -> Finding {
    let for_workers = |used: bool, bytes| u64::from(used) * u64::from(media.workers) * bytes;
    let uses_af_xdp = match host.xdp_mode {
        None | Some(Ok((XdpMode::Replicate, _))) => false,
        Some(_) => media.xdp_mode != XdpChoice::Replicate,
    };
    let frames = for_workers(uses_af_xdp, XDP_MEMORY);
    let wanted = frames + for_workers(media.io != IoChoice::Socket, RING_MEMORY);
    let (grade, state) = match host.locked_memory {
        None => (Grade::Ok, "no limit".into()),
        Some(limit) if limit >= wanted => (Grade::Ok, HumanBytes(limit).to_string()),
        Some(limit) => (
            if limit < frames { Grade::Missing } else { Grade::Limited },
            format!("{}, and the workers may need {}", HumanBytes(limit), HumanBytes(wanted)),
        ),
    };
    let remedy = format!("`ulimit -l {0}`, or `LimitMEMLOCK={0}K` in the unit", wanted >> 10);
    Finding { subject: "locked memory", grade, state, remedy: vec![remedy] }
}

fn descriptors(host: &Host, media: &Config, connections: u64) -> Finding {
    let wanted = BASE_DESCRIPTORS + u64::from(media.workers) * WORKER_DESCRIPTORS + connections;
    let (grade, state) = match host.descriptors {
        None => (Grade::Ok, "no limit".into()),
        Some(limit) if limit >= wanted => (Grade::Ok, limit.to_string()),
        Some(limit) => {
            (Grade::Limited, format!("{limit}, too few for {connections} connections to the API"))
        }
    };
    let remedy = format!("`ulimit -n {wanted}`, or `LimitNOFILE={wanted}` in the unit");
    Finding { subject: "descriptors", grade, state, remedy: vec![remedy] }
}

#[cfg(test)]
mod tests {
    use super::Grade::{Limited, Missing, Unused};
    use super::*;

    #[test]
    fn what_a_container_lacks_is_graded_by_what_the_settings_need() {
        let mut container = Host {
            io_uring: Err("forbidden".into()),
            af_xdp: Err(ErrorKind::PermissionDenied.into()),
            xdp_mode: None,
            socket_buffer: Ok(212_992),
            locked_memory: Some(64 << 10),
            descriptors: Some(1024),
        };
        let grades = |host: &Host, media: &Config| assess(host, media, 900).map(|one| one.grade);
        let ok = Grade::Ok;
        let mut media = Config::default();
        assert_eq!(grades(&container, &media), [Limited, Unused, Unused, Limited, Limited, ok]);
        media.io = IoChoice::Socket;
        media.socket_buffer = 65_536;
        assert_eq!(grades(&container, &media), [Unused, Unused, Unused, ok, ok, ok]);
        media.io = IoChoice::Uring;
        media.workers = 8;
        media.xdp_interface = Some("eth1".into());
        container.xdp_mode = Some(Err("the process lacks CAP_NET_RAW".into()));
        assert_eq!(grades(&container, &media), [Missing, Missing, Missing, ok, Missing, Limited]);
        // Replication needs neither AF_XDP nor its locked memory.
        container.xdp_mode = Some(Ok((XdpMode::Replicate, String::new())));
        assert_eq!(grades(&container, &media), [Missing, Unused, ok, ok, Limited, Limited]);
    }
}
