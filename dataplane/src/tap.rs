//! Copies of a call's media, for whoever records it.

use std::sync::Arc;

use bytes::Bytes;

use crate::floor::{Service, Urgency};
use crate::format::Format;
use crate::ids::{CallId, LegId};

/// Why a call is recorded. The data plane only passes this on.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Recording {
    /// The call.
    pub call: CallId,
    /// Its group or regroup, or its name as a private call.
    pub name: Arc<str>,
    /// What it carries.
    pub service: Service,
    /// The groups for which it is recorded.
    pub groups: Vec<Arc<str>>,
    /// The users for whom it is.
    pub users: Vec<Arc<str>>,
    /// The SDP names of its codec and that of the audio which goes with video, where known.
    pub codecs: [Option<Arc<str>>; 2],
}

impl Recording {
    /// One that is for nobody yet.
    pub fn new(call: CallId, name: Arc<str>, service: Service) -> Self {
        Self { call, name, service, groups: Vec::new(), users: Vec::new(), codecs: [None, None] }
    }
}

/// A packet that a recorded call has forwarded.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tap {
    /// Its call.
    pub recording: Arc<Recording>,
    /// Who sent it.
    pub talker: Arc<str>,
    /// Their leg.
    pub leg: LegId,
    /// Tells that leg's bursts apart. It never changes in a call without floor control.
    pub burst: u64,
    /// Counts the call's taps, so that a gap shows.
    pub sequence: u64,
    /// The talker's floor priority.
    pub priority: u8,
    /// The call's urgency.
    pub urgency: Urgency,
    /// It is the audio that goes with video.
    pub audio: bool,
    /// Its format, if its leg negotiated one.
    pub format: Option<Format>,
    /// As it came.
    pub packet: Bytes,
}

impl Tap {
    /// The first packet of a normal call.
    pub fn new(recording: Arc<Recording>, talker: Arc<str>, leg: LegId, packet: Bytes) -> Self {
        let (burst, sequence, priority, urgency, audio, format) = Default::default();
        Self { recording, talker, leg, burst, sequence, priority, urgency, audio, format, packet }
    }
}
