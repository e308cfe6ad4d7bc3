//! `mcx-router serve`: starts the parts of the router, connects them, and stops them.
//!
//! Only this file knows all the parts. Each part is given the handles that it uses, and no others.

mod audit;
mod control_thread;
mod downlink;
mod effects;
mod events;
mod host;
mod http;
mod mb2;
mod monitor;
mod observer;
mod quic;
mod recording;
mod reload;
mod sip;
pub(crate) mod store;
mod talkers;
mod threads;
mod trunk;

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam::channel;
use mcx_control::{Actor, Classifier, Control, Request};
use mcx_dataplane::Dataplane;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, watch};

use self::audit::AuditLog;
use self::control_thread::{ControlHandle, ControlLoop, Outputs};
use self::downlink::Dispatcher;
use self::effects::{EffectLoop, EffectTargets};
use self::events::EventLog;
use self::host::Host;
use self::http::{AccessRules, Api, EventStreams, Gate, MetricSources, Records, SystemInfo};
use self::monitor::Monitor;
use self::observer::WorkerObserver;
use self::quic::Clients;
use self::recording::Recorder;
use self::reload::Reloader;
use self::store::StoreLoader;
use self::talkers::TalkerFile;
use self::threads::{Priority, lower_priority, spawn_vital};
use self::trunk::{TrunkServices, Trunks};
use crate::settings::Settings;
use crate::settings::state_dir::{self, StateDir};
use crate::util::clock::Clock;
use crate::util::log;

/// How long requests that are under way may take to finish when the router stops.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) fn run(settings: Settings) -> Result<()> {
    log::start();
    check_descriptors()?;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_name("api")
        .on_thread_start(|| lower_priority(Priority::Requests))
        .enable_all()
        .build()
        .context("cannot start the API's threads")?;
    let result = runtime.block_on(serve(settings));
    runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
    result
}

/// Tokio panics if descriptors run out while it starts, so the few that it needs are tried first.
fn check_descriptors() -> Result<()> {
    let pipes: std::io::Result<Vec<_>> = (0..4).map(|_| std::io::pipe()).collect();
    pipes.context("too few descriptors to start (`ulimit -n`)")?;
    Ok(())
}

/// The signals that the router handles. They are caught from the start, so that none is missed.
struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
    /// With this caught, a store that outgrows `ulimit -f` gets an error, as on a full disk.
    _file_size: Signal,
}

impl Signals {
    fn catch() -> std::io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
            _file_size: signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?,
        })
    }
}

async fn serve(settings: Settings) -> Result<()> {
    let mut signals = Signals::catch()?;
    let state = Arc::new(StateDir::claim(state_dir::locate(settings.state_dir.as_deref())?)?);
    // After a crash the kernel takes a while to free the media ports. The store is read meanwhile.
    let store_loader = StoreLoader::start(&state)?;
    let gate = Arc::new(Gate::new(AccessRules::load(&settings.api, &state)?));
    let api_address = settings.api.listen();
    let api_listener = http::listen(api_address)
        .with_context(|| format!("cannot listen on {api_address} (`api.listen`)"))?;
    let api_address = api_listener.local_addr()?;
    let quic_listener = quic::Listener::bind(&state, &settings)?;

    // The data plane starts first, because control needs to know its ports.
    let clock = Clock::start();
    let domain = &settings.domain;
    let sip_listener = sip::Listener::bind(&settings.sip, domain, clock.clone())?;
    let sip = sip_listener.as_ref().map(|listener| listener.handle.clone());
    let media = settings.dataplane();
    let classifier = Classifier::new(domain.clone());
    let (control, lanes) = ControlHandle::new(classifier.clone());
    let (failures, mut failed) = mpsc::channel(1);
    let dispatcher = Arc::new(Dispatcher::new(quic_listener.threads()));
    let recordings = settings.recording.directory.clone().unwrap_or(state.file("recordings"));
    let recorder = Recorder::start(recordings, &settings.recording, media.io)?;
    let (talkers, interrupted_talkers) = TalkerFile::start(&state)?;
    let observer = WorkerObserver {
        control: control.clone(),
        dispatcher: dispatcher.clone(),
        failures: failures.clone(),
        recorder: recorder.clone(),
        talkers: talkers.clone(),
    };
    let dataplane = Arc::new(Dataplane::start(&media, Arc::new(observer))?);
    let io = dataplane.io().label();
    tracing::info!("media goes through the {io} back end: {}", dataplane.io_reason());
    if let Some(xdp) = dataplane.xdp_selection() {
        tracing::info!("copies leave through XDP in mode `{}`: {}", xdp.mode.label(), xdp.reason);
    }

    // Control loads the store, and the stored calls run again.
    let mut core = Control::with_classifier(
        settings.control(),
        Box::new(Host::new(&media, &dataplane)),
        classifier,
    );
    let store = store_loader.finish(&state, |kind, key, value| Ok(core.load(kind, key, value)?))?;
    let sip_accounts = core.sip_accounts();
    let store_reader = store.reader.clone();
    let events = Arc::new(EventLog::new(clock.now()));
    let audit = Arc::new(AuditLog::open(state.file("audit"), &settings.audit));
    let clients = Arc::new(Clients::new(dispatcher));
    let trunks = Arc::new(Trunks::default());
    let send_logs = quic_listener.send_logs.clone();
    let monitor = Monitor::start(
        control.clone(),
        dataplane.clone(),
        send_logs,
        domain.clone(),
        clock.clone(),
    )?;
    let (garbage, to_free) = channel::unbounded();
    let targets = EffectTargets {
        dataplane: dataplane.clone(),
        clients: clients.clone(),
        trunks: trunks.clone(),
        sip: sip.clone(),
        events: events.clone(),
        audit: audit.clone(),
        talkers,
        clock: clock.clone(),
        garbage,
    };
    dataplane.resume(&interrupted_talkers);
    let (commits, to_commit) = channel::unbounded();
    let (report_commit, commit_results) = channel::unbounded();
    let (releases, to_apply) = channel::unbounded();
    let unapplied = Arc::new(AtomicUsize::new(0));
    let effect_loop = EffectLoop::new(targets, unapplied.clone());
    let outputs = Outputs { commits, releases, unapplied };
    let control_loop = ControlLoop::new(lanes, outputs, commit_results, clock);
    let audit_writer = audit.clone();
    spawn_vital("audit", &failures, move || audit_writer.run())?;
    spawn_vital("effects", &failures, move || effect_loop.run(&to_apply))?;
    spawn_vital("free", &failures, move || {
        lower_priority(Priority::Background);
        to_free.iter().for_each(drop);
    })?;
    let store_thread = spawn_vital("store", &failures, move || {
        store::run_commits(store, &to_commit, &report_commit)
    })?;
    let control_thread = spawn_vital("control", &failures, move || control_loop.run(core))?;
    // The indexes come first, so that no protected leg is routed before it can be sent anything.
    control.report(Request::ReserveIndexes(None));
    control.ask(Actor::Router, Request::Start()).await?;

    // Only now are requests taken, from the BM-SC, and over SIP, HTTP and QUIC.
    let sip_addresses = sip_listener.as_ref().map(sip::Listener::describe).unwrap_or_default();
    if let Some(listener) = sip_listener {
        listener.serve(control.clone(), sip_accounts, &failures).await?;
    }
    let (mb2c, mb2_supervisor) =
        settings.mb2c().map(|config| mb2::channel(config, control.clone())).unzip();
    let mb2_task = mb2_supervisor.map(|supervisor| {
        let events = events.clone();
        tokio::spawn(async move { supervisor.run(&events).await })
    });
    let system = Arc::new(SystemInfo {
        domain: domain.clone(),
        quic: quic_listener.advertised,
        certificate: quic_listener.certificate().to_owned().into(),
    });
    let (reloads, mut reload_requests) = mpsc::channel(1);
    let api = Api {
        control: control.clone(),
        mb2c,
        events: EventStreams {
            control: control.clone(),
            log: events.clone(),
            domain: domain.clone(),
        },
        metrics: MetricSources {
            monitor,
            trunks: trunks.clone(),
            gate: gate.clone(),
            recorder: recorder.clone(),
            audit: audit.clone(),
            sip,
        },
        records: Records {
            domain: domain.clone(),
            state: state.clone(),
            store: store_reader,
            recorder: recorder.clone(),
            audit: audit.clone(),
        },
        system: system.clone(),
        reloads,
    };
    let router = api.into_router();
    let trunk_services =
        TrunkServices { control: control.clone(), dataplane, trunks, domain: domain.clone() };
    let quic = quic_listener.serve(clients, trunk_services, router.clone())?;
    let (stop_http, http_stopped) = watch::channel(());
    let http_task = tokio::spawn(http::serve(api_listener, router, gate.clone(), http_stopped));
    settings.api.warn_if_exposed(api_address);
    // The write may fail, because nobody need be reading standard output.
    let _ = writeln!(
        std::io::stdout(),
        "ready api={}://{api_address} io={io}{sip_addresses}",
        settings.api.scheme()
    );

    let reloader = Reloader {
        started_with: &settings,
        state: &state,
        control: &control,
        gate: &gate,
        quic: &quic,
        system: &system,
        recorder: &recorder,
        audit: &audit,
    };
    let outcome = loop {
        tokio::select! {
            _ = signals.terminate.recv() => break Ok(()),
            _ = signals.interrupt.recv() => break Ok(()),
            failure = failed.recv() => break failure.map_or(Ok(()), Err),
            _ = signals.hangup.recv() => {
                let _ = reloader.reload("signal").await;
            }
            Some(request) = reload_requests.recv() => {
                let _ = request.send(reloader.reload("administrator").await);
            }
        }
    };

    tracing::info!("stopping");
    drop(reload_requests);
    drop(stop_http);
    events.close();
    let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, http_task).await;
    if let Some(task) = mb2_task {
        let _ = task.await;
    }
    control.stop();
    quic.stop();
    let _ = control_thread.join();
    // A store that hangs must not keep the router from ending.
    let closed = tokio::task::spawn_blocking(move || store_thread.join());
    let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, closed).await;
    recorder.stop();
    outcome
}
