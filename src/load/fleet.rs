//! Simulated radios on a router, from joining their calls to the report.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::ledger::Ledger;
use super::radio::Radio;
use super::report::{FloorCounts, Generator, Report, RouterStats};
use super::script::{RadioId, Turn};
use super::setup::{self, Created, Plan};
use super::stage::{self, Observer, World};
use super::stop::Stop;
use super::udp::{self, Sockets};
use crate::admin::Admin;

/// The radios of a [`Plan`], joined to their calls. Dropping it removes them from the router.
pub(crate) struct Fleet<'a> {
    admin: &'a Admin,
    plan: &'a Plan,
    stop: &'a Stop,
    // Before the sockets, so that the router never sends to a closed port.
    _created: Created<'a>,
    world: World,
    radios: Vec<Radio>,
    before: RouterStats,
    played: Duration,
}

impl<'a> Fleet<'a> {
    pub(crate) fn join(admin: &'a Admin, plan: &'a Plan, stop: &'a Stop) -> Result<Self> {
        let before = admin.get(&["stats"])?;
        let local = udp::address_towards(admin.addresses()?)?;
        let sockets = Sockets::open(local, plan.radios())?;
        let _created = setup::create(admin, plan, &sockets, stop)?;
        Ok(Self {
            admin,
            plan,
            stop,
            _created,
            world: World {
                sockets,
                ledger: Ledger::new(plan.radios()),
                floor: FloorCounts::default(),
                epoch: Instant::now(),
            },
            radios: (0..plan.radios() as u32).map(RadioId).map(Radio::new).collect(),
            before,
            played: Duration::ZERO,
        })
    }

    /// The router's statistics from before the radios joined.
    pub(crate) fn router(&self) -> &RouterStats {
        &self.before
    }

    /// Plays a script to its end. The organisation may be changed between two scripts.
    pub(crate) fn play(
        &mut self,
        script: impl IntoIterator<Item = Turn>,
        observer: &mut dyn Observer,
    ) -> Result<()> {
        self.played +=
            stage::play(script.into_iter(), &mut self.radios, &mut self.world, observer, self.stop)
                .context("cannot read a radio's socket")?;
        Ok(())
    }

    /// Reports on all that was played, and leaves the router.
    pub(crate) fn finish(self) -> Report {
        let router = match self.admin.get::<RouterStats>(&["stats"]) {
            Ok(after) => Some(after.since(&self.before)),
            Err(error) => {
                eprintln!("warning: {:#}", anyhow::Error::from(error));
                None
            }
        };
        let World { sockets, ledger, floor, .. } = &self.world;
        let Ledger { counts, launched, .. } = *ledger;
        Report {
            groups: self.plan.groups(),
            radios: self.plan.radios(),
            duration_s: self.played.as_millis() as f64 / 1e3,
            interrupted: self.stop.is_requested(),
            counts,
            lost: counts.expected - counts.delivered,
            unsent: counts.expected - launched,
            mouth_to_ear: ledger.mouth_to_ear.summary(),
            floor_access: ledger.floor_access.summary(),
            floor: *floor,
            generator: Generator::judge(&ledger.send_delay, sockets.send_errors, sockets.drops()),
            router,
        }
    }
}
