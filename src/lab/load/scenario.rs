//! A scenario: the traffic to generate, as a TOML file or the command line describes it.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use mcx_control::model::Service;
use serde::Deserialize;

use super::limits::Limits;
use super::multicast::Conditions;
use super::units::{Between, Count, Length, Offset, Share, TalkTime, Time};
use crate::util::text;

const MAX_FILE_SIZE: u64 = 1 << 20;
/// The most radios in one run. Each radio needs two of the UDP ports of one address.
pub(super) const MAX_RADIOS: u64 = 30_000;
/// The longest silence in a SIP call. It leaves time for the set-up within the 30 s of timer T4.
const MAX_SIP_SILENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Scenario {
    pub(super) title: String,
    pub(super) duration: Length,
    /// The groups start one after another over this time.
    pub(super) ramp: Offset,
    pub(super) seed: u64,
    pub(super) groups: Vec<Kind>,
    pub(super) bearer: Conditions,
    pub(super) limits: Limits,
    /// Whether the radios that do not use QUIC are SIP clients. Only the command line sets this.
    #[serde(skip)]
    pub(super) uses_sip: bool,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            title: "Load test".into(),
            duration: Time(Duration::from_secs(5)),
            ramp: Offset::default(),
            seed: 1,
            groups: Vec::new(),
            bearer: Conditions::default(),
            limits: Limits::default(),
            uses_sip: false,
        }
    }
}

/// A kind of group: one `[[groups]]` table, which describes `count` groups that behave alike.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Kind {
    pub(super) count: Count,
    pub(super) service: Service,
    /// The bit rate of video or data.
    pub(super) kbit_s: Option<Count>,
    pub(super) listeners: Between<Count>,
    pub(super) burst: Between<TalkTime>,
    pub(super) pause: Between<Offset>,
    /// The share of bursts during which another radio asks for the floor.
    pub(super) contention: Share,
    /// The share of bursts that an emergency pre-empts.
    pub(super) emergencies: Share,
    pub(super) quic: Share,
    pub(super) multicast: Share,
    /// The number of extra listeners, who keep joining and leaving the call.
    pub(super) visitors: u16,
    /// How long a visitor stays, and how long it stays away.
    pub(super) visit: Between<Time<500, 86_400_000>>,
    pub(super) regroup: Option<Regroup>,
}

impl Default for Kind {
    fn default() -> Self {
        Self {
            count: Count(1),
            service: Service::Ptt,
            kbit_s: None,
            listeners: Between::exactly(Count(10)),
            burst: Between::exactly(Time(Duration::from_secs(1))),
            pause: Between::exactly(Offset::default()),
            contention: Share(0.0),
            emergencies: Share(0.0),
            quic: Share(0.0),
            multicast: Share(0.0),
            visitors: 0,
            visit: Between {
                min: Time(Duration::from_secs(2)),
                max: Time(Duration::from_secs(10)),
            },
            regroup: None,
        }
    }
}

/// Merges the groups of a kind into regroups of `size` groups each, from `from` until `until`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Regroup {
    pub(super) size: Count,
    pub(super) from: Offset,
    pub(super) until: Offset,
}

impl Scenario {
    pub(super) fn read(path: &Path) -> Result<Self> {
        text::read_toml(path, MAX_FILE_SIZE)
    }

    /// Checks the rules that span several fields.
    pub(super) fn check(&self) -> Result<()> {
        ensure!(!self.groups.is_empty(), "the scenario has no [[groups]]");
        ensure!(self.ramp.0 < self.duration.0, "`ramp` must be shorter than `duration`");
        for (kind, number) in self.groups.iter().zip(1..) {
            kind.check(self.duration.0).with_context(|| format!("[[groups]] number {number}"))?;
        }
        if self.uses_sip {
            self.check_for_sip()?;
        }
        let Conditions { loss, burst, fec, fec_delay } = self.bearer;
        ensure!(
            loss.is_none() && fec.is_none()
                || self.groups.iter().any(|kind| kind.multicast.0 > 0.0),
            "loss and FEC need groups with a `multicast` share"
        );
        ensure!(burst.is_none() || loss.is_some(), "`bearer.burst` needs `bearer.loss`");
        ensure!(fec_delay.is_none() || fec.is_some(), "`bearer.fec_delay` needs `bearer.fec`");
        let radios = self.max_radios();
        ensure!(
            radios <= MAX_RADIOS,
            "that is {radios} radios; one generator runs at most {MAX_RADIOS}"
        );
        Ok(())
    }

    fn check_for_sip(&self) -> Result<()> {
        for kind in &self.groups {
            ensure!(kind.service == Service::Ptt, "--sip is for speech, and not for video or data");
            ensure!(
                self.ramp.0.max(kind.pause.max.0) <= MAX_SIP_SILENCE,
                "with --sip, `ramp` and `pause` are at most {MAX_SIP_SILENCE:?}, because the \
                 router releases a silent call"
            );
        }
        Ok(())
    }

    /// Returns the number of radios if every group draws its largest size.
    pub(super) fn max_radios(&self) -> u64 {
        let radios = |kind: &Kind| {
            let each = u64::from(kind.listeners.max.0) + 1 + u64::from(kind.visitors);
            each.saturating_mul(kind.count.0.into())
        };
        self.groups.iter().map(radios).fold(0, u64::saturating_add)
    }

    pub(super) fn group_count(&self) -> u32 {
        self.groups.iter().map(|kind| kind.count.0).sum()
    }

    /// Returns the same mix with about `groups` groups in all, and at least one of each kind.
    pub(super) fn scaled_to(&self, groups: u32) -> Self {
        let mut scaled = self.clone();
        let share = f64::from(groups) / f64::from(self.group_count());
        for kind in &mut scaled.groups {
            kind.count.0 = Share(share).among(kind.count.0 as usize) as u32;
        }
        scaled
    }
}

impl Kind {
    fn check(&self, duration: Duration) -> Result<()> {
        ensure!(
            self.quic.0 + self.multicast.0 <= 1.0,
            "`quic` and `multicast` add up to over 100%"
        );
        ensure!(
            self.contention.0 + self.emergencies.0 <= 1.0,
            "`contention` and `emergencies` add up to over 100%"
        );
        match self.kbit_s {
            Some(_) if self.service == Service::Ptt => bail!("`kbit_s` is for video and data"),
            Some(Count(rate)) => {
                ensure!((16..=20_000).contains(&rate), "`kbit_s` is from 16 to 20000")
            }
            None => {}
        }
        ensure!(
            self.service != Service::Data || self.contention.0 + self.emergencies.0 == 0.0,
            "data has no floor, and so neither `contention` nor `emergencies`"
        );
        if let Some(Regroup { size, from, until }) = self.regroup {
            ensure!(
                (2..=self.count.0).contains(&size.0),
                "`regroup.size` must be from 2 to `count`"
            );
            ensure!(
                from.0 + Duration::from_secs(1) <= until.0 && until.0 <= duration,
                "a regroup must last at least 1s, and end within `duration`"
            );
            ensure!(self.multicast.0 == 0.0, "groups on a bearer cannot be regrouped here");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn problem(text: &str) -> String {
        match text::parse_toml::<Scenario>(text) {
            Ok(scenario) => format!("{:#}", scenario.check().unwrap_err()),
            Err(error) => error,
        }
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, cause) in [
            ("", "no [[groups]]"),
            (
                "[[groups]]\nlistners = 3",
                "line 2: unknown key `listners`; the nearest known key is `listeners`",
            ),
            ("[[groups]]\ncount = 0", "line 2: `groups[0].count`: must be a whole number from 1"),
            ("[[groups]]\nlisteners = [9, 3]", "the lower one first"),
            ("[[groups]]\nburst = 3", "unit"),
            ("[[groups]]\nquic = 30", "0% to 100%"),
            ("[[groups]]\nquic = 0.6\nmulticast = '50%'", "number 1: `quic` and `multicast`"),
            ("[[groups]]\nregroup = {size = 2, from = '0s', until = '2s'}", "from 2 to `count`"),
            ("ramp = '5s'\n[[groups]]", "shorter than"),
            ("[[groups]]\n[bearer]\nloss = '1%'", "`multicast` share"),
            ("[[groups]]\ncount = 4294967295\nlisteners = 4294967295", "at most 30000"),
        ] {
            assert!(problem(text).contains(cause), "{text}: {}", problem(text));
        }
    }

    #[test]
    fn scaling_keeps_the_mix_and_every_kind() {
        let scenario: Scenario = text::parse_toml("groups = [{count = 9}, {count = 1}]").unwrap();
        let counts = |total| {
            Vec::from_iter(scenario.scaled_to(total).groups.iter().map(|kind| kind.count.0))
        };
        assert_eq!([counts(40), counts(2)], [[36, 4], [2, 1]]);
    }

    #[test]
    fn the_examples_are_valid() {
        let examples = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/scenarios");
        let check = |entry: std::fs::DirEntry| Scenario::read(&entry.path())?.check();
        let checked: Result<Vec<()>> = examples.read_dir().unwrap().flatten().map(check).collect();
        assert!(checked.unwrap().len() >= 3);
    }
}
