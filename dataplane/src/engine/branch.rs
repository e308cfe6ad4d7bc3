//! Branches: the groups of a call's listeners that get identical packets, or packets that differ
//! only in the numbers of a continuous stream. Listeners are in different branches if they differ
//! in format, FEC or choice of talkers. Most calls have only one branch.

use super::conversion::Converter;
use super::fec_sender::FecSender;
use super::outbox::PacketMeta;
use super::recipients::RecipientList;
use crate::bearer::FecConfig;
use crate::destination::Destination;
use crate::floor::{Hears, TalkerRole};
use crate::format::Format;
use crate::ids::LegId;

/// Which talkers' media a leg gets.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Selection {
    /// All talkers, except that in a dual floor the leg hears only the given side.
    Hearing(Hears),
    /// Only these talkers, as chosen by video reception control.
    Talkers(Box<[LegId]>),
}

impl Selection {
    pub(super) fn includes(&self, meta: &PacketMeta) -> bool {
        match self {
            Self::Hearing(Hears::Overriding) => meta.role != TalkerRole::Overridden,
            Self::Hearing(Hears::Overridden) => meta.role != TalkerRole::Overriding,
            Self::Hearing(_) => true,
            Self::Talkers(legs) => legs.contains(&meta.talker),
        }
    }
}

/// Describes the unicast media that one leg gets. The arrays are indexed by [`PacketMeta::track`].
#[derive(Clone, Debug)]
pub(crate) struct Listener {
    pub(super) to: [Option<Destination>; 2],
    pub(super) formats: [Option<Format>; 2],
    pub(super) selection: Selection,
    /// The leg's FEC settings, and where its repair packets go.
    pub(super) fec: Option<(FecConfig, Destination)>,
    /// The RTP clock rate, if the leg gets one continuous stream across talkers.
    pub(super) continuous: Option<u32>,
}

/// What the listeners of one branch have in common.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct BranchKey {
    track: usize,
    selection: Selection,
    pub(super) format: Option<Format>,
    protection: Option<FecConfig>,
    pub(super) continuous: Option<u32>,
    /// The leg that has this branch to itself, if any. An FEC block cannot be shared by legs whose
    /// packets are numbered differently, or that each miss their own voice in it.
    pub(super) owner: Option<LegId>,
}

impl Listener {
    /// Returns the listener's branch and destination for each track. FEC and continuous streams
    /// apply only to the main track.
    pub(super) fn placements(
        &self,
        leg: LegId,
        has_several_talkers: bool,
    ) -> [Option<(BranchKey, Destination)>; 2] {
        [0, 1].map(|track| {
            let protection = self.fec.filter(|_| track == 0).map(|(protection, _)| protection);
            let continuous = self.continuous.filter(|_| track == 0);
            let is_alone = protection.is_some() && (continuous.is_some() || has_several_talkers);
            let owner = is_alone.then_some(leg);
            let to = self.to[track]?;
            let selection = self.selection.clone();
            Some((
                BranchKey {
                    track,
                    selection,
                    format: self.formats[track],
                    protection,
                    continuous,
                    owner,
                },
                to,
            ))
        })
    }

    /// Whether sending to this listener needs no state, which allows a shard to serve it.
    pub(super) fn is_stateless(&self) -> bool {
        self.fec.is_none() && self.continuous.is_none()
    }
}

impl BranchKey {
    pub(super) fn is_main(&self) -> bool {
        self.track == 0
    }

    /// Whether the branch gets a packet, in whatever form.
    pub(super) fn selects(&self, meta: &PacketMeta) -> bool {
        let is_selected = self.selection.includes(meta);
        self.track == meta.track() && is_selected && self.owner != Some(meta.talker)
    }
}

pub(super) struct Branch {
    /// Identifies the branch. A call keeps its branches sorted by this ID.
    pub(super) id: u64,
    pub(super) key: BranchKey,
    pub(super) recipients: RecipientList,
    pub(super) converter: Converter,
    pub(super) fec: Option<Box<BranchFec>>,
}

/// The FEC state of a protected branch.
pub(super) struct BranchFec {
    pub(super) sender: FecSender,
    /// The addresses that the branch's repair packets go to.
    pub(super) repair_recipients: RecipientList,
}

impl Branch {
    pub(super) fn new(id: u64, key: BranchKey) -> Self {
        let fec = key.protection.map(|config| {
            Box::new(BranchFec {
                sender: FecSender::new(config),
                repair_recipients: RecipientList::default(),
            })
        });
        Self { id, key, recipients: RecipientList::default(), converter: Converter::default(), fec }
    }

    /// Whether the branch is sent the packet unchanged, straight from its receive buffer.
    pub(super) fn takes_original(&self, packet: &[u8], meta: &PacketMeta) -> bool {
        let Self { key, converter, .. } = self;
        let is_plain = key.protection.is_none() && key.continuous.is_none();
        is_plain && key.selects(meta) && converter.passes(packet, meta, key.format.as_ref())
    }
}
