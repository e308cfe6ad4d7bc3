//! The life cycle of the simulated radios: joining their calls, playing scripts, and reporting.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::api_pool::ApiPool;
use super::limits::{Kpi, Limits};
use super::multicast::BearerListeners;
use super::quic::{Connections, Connector};
use super::radio::Radio;
use super::report::{FloorCounts, Generator, Multicast, Report, Requests, RouterStats};
use super::runner::{self, Environment, Observer};
use super::script::{RadioId, Step};
use super::setup::{self, Created, Plan, Role};
use super::sip::{SipAccess, SipRadios};
use super::timeline::Timeline;
use super::udp::{self, Sockets};
use super::verifier::{Presence, Verifier};
use crate::admin::http_client::Admin;
use crate::util::stop::Stop;

/// The radios of a [`Plan`], joined to their calls. Dropping it removes them from the router.
pub(crate) struct Fleet<'a> {
    admin: &'a Admin,
    plan: &'a Plan,
    stop: &'a Stop,
    // This field is dropped before the sockets are, so the router never sends to a closed port.
    _created: Created<'a>,
    // The SIP radios are dropped after their groups, so they answer the BYEs that end their calls.
    sip: Option<SipRadios>,
    env: Environment,
    radios: Vec<Radio>,
    /// The router's statistics from before the radios joined.
    stats_before: RouterStats,
    /// How long the speech of all scripts has lasted so far.
    played: Duration,
}

impl<'a> Fleet<'a> {
    /// Creates `plan` on the router, and joins every radio except the visitors to its call.
    pub(crate) fn join(
        admin: &'a Admin,
        sip_access: Option<&SipAccess>,
        plan: &'a Plan,
        stop: &'a Stop,
    ) -> Result<Self> {
        let stats_before = admin.get(&["stats"])?;
        let route = udp::route_to(admin.addresses()?)?;
        let sockets = Sockets::open(route.local, plan.radios())?;
        let open_sip = |access| SipRadios::open(admin, access, plan, &sockets);
        let sip = sip_access.map(open_sip).transpose()?;
        let _created = setup::create(admin, plan, &sockets, stop)?;
        let on_quic = plan.radios_with_role(Role::Quic);
        let connect_all = |connector: &Connector<'_>| {
            setup::in_parallel(&on_quic, |&radio| {
                ensure!(!stop.is_requested(), "interrupted during set-up");
                connector.join(radio, plan)
            })
        };
        let quic = if on_quic.is_empty() {
            None
        } else {
            Some(Connections::open(admin, route, connect_all)?)
        };
        let mut verifier = Verifier::new(plan.radios());
        if let Some(sip) = &sip {
            sip.register(admin, plan, stop)?;
            for delay in sip.set_up_calls(admin, plan, &sockets, stop)? {
                verifier.latencies.call_setup.record(Duration::ZERO, delay);
            }
        }
        for visitor in plan.radios_with_role(Role::Visitor) {
            verifier.set_presence(visitor, Presence::Away(Duration::ZERO));
        }
        Ok(Self {
            admin,
            plan,
            stop,
            _created,
            sip,
            env: Environment {
                bearer_listeners: BearerListeners::new(
                    &plan.bearers,
                    sockets.tunnel()?,
                    plan.conditions,
                    plan.seed,
                ),
                sockets,
                quic,
                verifier,
                requests: Requests::default(),
                timeline: Timeline::default(),
                floor: FloorCounts::default(),
                epoch: Instant::now(),
            },
            radios: (0..plan.radios() as u32)
                .map(RadioId)
                .map(|id| Radio::new(id, plan.service(id)))
                .collect(),
            stats_before,
            played: Duration::ZERO,
        })
    }

    /// Returns the router's statistics from before the radios joined.
    pub(crate) fn router(&self) -> &RouterStats {
        &self.stats_before
    }

    pub(super) fn timeline(&mut self) -> &mut Timeline {
        &mut self.env.timeline
    }

    /// Plays a script to its end. The caller may change groups on the router between two scripts.
    pub(crate) fn play(
        &mut self,
        script: impl IntoIterator<Item = Step>,
        observer: &mut dyn Observer,
    ) -> Result<()> {
        let Self { admin, plan, stop, env, radios, sip, .. } = self;
        let ports = (0..radios.len() as u32).map(|radio| env.sockets.ports(RadioId(radio)));
        let ports = ports.collect::<Result<Vec<_>, _>>()?;
        let played = thread::scope(|scope| {
            let api_pool = ApiPool::start(scope, admin, sip.as_ref(), plan, &ports);
            runner::play(script.into_iter(), plan, radios, &api_pool, env, observer, stop)
        });
        self.played += played.context("cannot read a radio's socket")?;
        Ok(())
    }

    /// Returns the report on every script that was played, and removes the radios from the router.
    pub(crate) fn finish(mut self) -> Report {
        self.env.verifier.abandon_late_entries();
        let router = match self.admin.get::<RouterStats>(&["stats"]) {
            Ok(after) => Some(after.since(&self.stats_before)),
            Err(error) => {
                eprintln!("warning: {:#}", anyhow::Error::from(error));
                None
            }
        };
        let Environment { sockets, verifier, floor, requests, .. } = &self.env;
        let Verifier { counts, expected_from_sent, .. } = *verifier;
        let pins = self.plan.bearers.iter().flat_map(|bearer| &bearer.pins);
        let on_bearers = pins.map(|pin| pin.listeners.len()).sum();
        let report = Report {
            title: String::new(),
            seed: self.plan.seed,
            quic_radios: self.plan.radios_with_role(Role::Quic).len(),
            sip_radios: self.plan.sip_radios().len(),
            sip_alerts_received: self.sip.as_ref().map_or(0, SipRadios::alerts_received),
            groups: self.plan.groups(),
            radios: self.plan.radios(),
            duration_s: self.played.as_millis() as f64 / 1e3,
            interrupted: self.stop.is_requested(),
            counts,
            lost: counts.expected - counts.delivered,
            unsent: counts.expected - expected_from_sent,
            injected: verifier.bearer.unrepaired(),
            multicast: (on_bearers > 0)
                .then(|| Multicast::of(on_bearers, verifier, router.as_ref())),
            latencies: verifier.latencies.clone(),
            requests: requests.clone(),
            ts_22179: Kpi::all(&verifier.latencies),
            failures: Vec::new(),
            capacity: None,
            intervals: Vec::new(),
            floor: *floor,
            generator: Generator::evaluate(
                &verifier.latencies.send_delay,
                sockets.send_errors,
                sockets.drops(),
            ),
            router,
        };
        report.checked_against(Limits::default())
    }
}
