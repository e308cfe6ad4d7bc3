//! The subcommands for partner systems.

use super::verb::Noun;

pub(super) static NOUNS: &[Noun] = &[];
