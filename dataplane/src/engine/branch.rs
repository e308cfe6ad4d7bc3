//! The listeners of a call that get the very same packets. Most calls have one such branch.

use super::Destination;
use super::outbox::About;
use super::protector::Protector;
use super::roster::Roster;
use crate::bearer::Protection;
use crate::floor::{Hears, Part};
use crate::format::{Conversion, Format};
use crate::ids::LegId;

/// Whose media a leg gets.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Selection {
    Hearing(Hears),
    Talkers(Box<[LegId]>),
}

/// The unicast media of one leg. Pairs are by [`About::track`].
#[derive(Clone, Debug)]
pub(crate) struct Listener {
    pub(super) to: [Option<Destination>; 2],
    pub(super) formats: [Option<Format>; 2],
    pub(super) selection: Selection,
    pub(super) fec: Option<(Protection, Destination)>,
    pub(super) continuous: Option<u32>,
}

/// What the listeners of a branch have in common.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Kind {
    track: usize,
    selection: Selection,
    format: Option<Format>,
    protection: Option<Protection>,
    pub(super) continuous: Option<u32>,
    /// A talker gets nothing that holds its own voice. Where that would leave a gap in a stream or
    /// in a block, each leg has a branch of its own.
    pub(super) owner: Option<LegId>,
}

impl Listener {
    /// Its branch and its address for each track. FEC and continuity are for the main one.
    pub(super) fn places(&self, leg: LegId, many_talk: bool) -> [Option<(Kind, Destination)>; 2] {
        [0, 1].map(|track| {
            let protection = self.fec.filter(|_| track == 0).map(|fec| fec.0);
            let continuous = self.continuous.filter(|_| track == 0);
            let owner = (continuous.is_some() || many_talk && protection.is_some()).then_some(leg);
            let (to, selection) = (self.to[track]?, self.selection.clone());
            Some((
                Kind {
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

    /// Whether a helper can serve it, which keeps no state for a leg.
    pub(super) fn is_stateless(&self) -> bool {
        self.fec.is_none() && self.continuous.is_none()
    }
}

impl Kind {
    pub(super) fn is_main(&self) -> bool {
        self.track == 0
    }

    /// What it needs made of a packet, or `None` if that is not for it.
    pub(super) fn wants(&self, packet: &[u8], about: &About) -> Option<Conversion> {
        let is_selected = match &self.selection {
            Selection::Hearing(Hears::Overriding) => about.part != Part::Overridden,
            Selection::Hearing(Hears::Overridden) => about.part != Part::Overriding,
            Selection::Hearing(_) => true,
            Selection::Talkers(legs) => legs.contains(&about.talker),
        };
        let is_for_it =
            self.track == about.track() && is_selected && self.owner != Some(about.talker);
        is_for_it.then(|| Conversion::of(packet, about.format, self.format))
    }

    /// Whether it is sent a packet straight from the buffer that this came in.
    pub(super) fn takes_as_it_is(&self, packet: &[u8], about: &About) -> bool {
        let is_plain = self.protection.is_none() && self.continuous.is_none();
        is_plain && self.wants(packet, about) == Some(Conversion::Same)
    }
}

pub(super) struct Branch {
    /// They are kept in the order of this.
    pub(super) id: u64,
    pub(super) kind: Kind,
    pub(super) roster: Roster,
    /// The encoder, and who gets its repair packets.
    pub(super) fec: Option<Box<(Protector, Roster)>>,
}

impl Branch {
    pub(super) fn new(id: u64, kind: Kind) -> Self {
        let fec = kind.protection.map(|it| Box::new((Protector::new(it), Roster::default())));
        Self { id, kind, roster: Roster::default(), fec }
    }
}
