//! How much of a bearer is lost before repair, from the gaps in its numbering.

/// With fewer packets than this, nothing is said.
const FEWEST: u32 = 50;
/// At this many the counts are halved, so that the past fades.
const MOST: u32 = 500;
/// A longer step is a new start, and not a loss.
const LONGEST_STEP: i16 = 100;

/// A packet's number within some series.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub(super) series: u32,
    pub(super) number: u16,
}

#[derive(Debug, Default)]
pub(super) struct Loss {
    sent: u32,
    lost: u32,
}

impl Loss {
    /// Counts a packet, and those between it and the `furthest` so far.
    pub(super) fn count(&mut self, furthest: &mut Option<Place>, place: Place) {
        let before = furthest.filter(|it| it.series == place.series);
        let step = before.map(|it| place.number.wrapping_sub(it.number).cast_signed());
        match step.filter(|step| (-LONGEST_STEP..=LONGEST_STEP).contains(step)).unwrap_or(1) {
            0 => {}
            // It was counted as lost, and is only late.
            ..0 => self.lost = self.lost.saturating_sub(1),
            step => {
                *furthest = Some(place);
                self.sent += u32::from(step.unsigned_abs());
                self.lost += u32::from(step.unsigned_abs()) - 1;
            }
        }
        if self.sent >= MOST {
            (self.sent, self.lost) = (self.sent / 2, self.lost / 2);
        }
    }

    /// To the thousandth, which is what the router keeps.
    pub(super) fn share(&self) -> Option<f64> {
        (self.sent >= FEWEST).then(|| f64::from(1000 * self.lost / self.sent) / 1000.0)
    }

    /// Whether it is off by a third of what was reported, and by a hundredth at least.
    pub(super) fn is_far_from(&self, reported: Option<f64>) -> bool {
        let reported = reported.unwrap_or(0.0);
        self.share().is_some_and(|share| (share - reported).abs() >= (reported / 3.0).max(0.01))
    }
}
