//! One announced bearer: whether it is heard, and what the router has been told of that.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mcx_control::model::{Announcement, ListeningStatus};
use mcx_dataplane::SubchannelPorts;
use mcx_dataplane::wire::mbms::{self, Field, Kind};

use super::Reception;
use super::loss::Loss;
use super::subchannel::{Coding, LINGER, Subchannel};

/// Unicast stops as soon as `listening` is reported, so two Maps of each call are awaited first.
pub(super) const SETTLE: Duration = Duration::from_millis(1100);
/// Three Maps in a row are missed, and all else too.
pub(super) const QUIET: Duration = Duration::from_millis(1600);
/// The pause after a report that failed, and between reports of loss.
const PAUSE: Duration = Duration::from_secs(1);
/// Twice what a bearer can carry.
const MOST_SUBCHANNELS: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Report {
    pub(super) status: ListeningStatus,
    pub(super) loss: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Closed,
    Settling { until: Instant },
    Listening,
    Quiet,
    Unusable,
    Leaving { until: Instant },
}

#[derive(Debug)]
pub(super) struct Bearer {
    /// Its general purpose subchannel.
    pub(super) general: SocketAddr,
    name: Option<mbms::Tmgi>,
    pub(super) subchannels: Vec<Subchannel>,
    pub(super) coding: Coding,
    pub(super) loss: Loss,
    state: State,
    heard: Instant,
    withdrawn: bool,
    /// Whether the router takes this client to listen. `None` after a report that failed.
    told: Option<bool>,
    told_loss: Option<f64>,
    /// The report that waits for its answer.
    open: Option<Report>,
    paused_until: Instant,
    /// As the router has it.
    suspended: bool,
    /// As the modem has it, until the router knows.
    pub(super) noticed: Option<bool>,
    pub(super) reports_suspension: bool,
}

impl Bearer {
    pub(super) fn new(now: Instant, announcement: &Announcement) -> Self {
        Self {
            general: SocketAddr::new(announcement.address, announcement.port),
            name: mbms::Tmgi::from_bytes(&announcement.tmgi.0),
            subchannels: Vec::new(),
            coding: Coding::default(),
            loss: Loss::default(),
            state: State::Closed,
            heard: now,
            withdrawn: false,
            told: Some(false),
            told_loss: None,
            open: None,
            paused_until: now,
            suspended: false,
            noticed: None,
            reports_suspension: false,
        }
    }

    pub(super) fn announce(&mut self, now: Instant, announcement: &Announcement) {
        // The router forgets the listeners of a bearer that was withdrawn or has moved.
        if self.withdrawn || self.general != (announcement.address, announcement.port).into() {
            *self = Self::new(now, announcement);
        }
        self.coding.announce(now, announcement.fec);
        self.subchannels.iter_mut().for_each(|subchannel| subchannel.pinned = None);
        for pin in &announcement.pinned {
            if let Some(subchannel) = self.subchannel(pin.ports.into()) {
                subchannel.ports = pin.ports.into();
                subchannel.pinned = Some(pin.group.to_string());
            }
        }
    }

    pub(super) fn withdraw(&mut self) {
        (self.withdrawn, self.told, self.open) = (true, Some(false), None);
    }

    pub(super) fn is_gone(&self) -> bool {
        self.withdrawn && self.state == State::Closed
    }

    pub(super) fn suspend(&mut self, now: Instant, suspended: bool) {
        if std::mem::replace(&mut self.suspended, suspended) {
            self.heard = now;
        }
        self.noticed.take_if(|noticed| *noticed == suspended);
    }

    /// Finds or adds one. Map does not name the repair port, so that is not compared.
    fn subchannel(&mut self, ports: SubchannelPorts) -> Option<&mut Subchannel> {
        let is_it =
            |it: &Subchannel| (it.ports.media, it.ports.floor) == (ports.media, ports.floor);
        if !self.subchannels.iter().any(is_it) && self.subchannels.len() < MOST_SUBCHANNELS {
            self.subchannels.push(Subchannel::new(ports));
        }
        self.subchannels.iter_mut().find(|it| is_it(it))
    }

    pub(super) fn is_open(&self) -> bool {
        self.state != State::Closed
    }

    /// The ports to have open, for a client that has legs in these groups.
    pub(super) fn addresses(&self, wanted: bool, groups: &[&str]) -> Vec<SocketAddr> {
        if !self.is_open() && (!wanted || self.withdrawn) {
            return Vec::new();
        }
        let needed =
            |it: &&Subchannel| it.pinned.is_some() || groups.iter().any(|group| it.carries(group));
        let ports = self.subchannels.iter().filter(needed).flat_map(Subchannel::all_ports);
        ports.map(|port| SocketAddr::new(self.general.ip(), port)).chain([self.general]).collect()
    }

    pub(super) fn hear(&mut self, now: Instant) {
        self.heard = now;
        if self.state == State::Quiet {
            self.state = State::Settling { until: now + SETTLE };
        }
    }

    /// Takes a packet of the general purpose subchannel. The Maps of all groups are kept, so that
    /// a call which is joined later is heard at once.
    pub(super) fn on_general(&mut self, now: Instant, packet: &[u8]) {
        for message in mbms::messages(packet).flatten() {
            let (mut group, mut place, mut is_here) = (None, None, false);
            for field in message.fields() {
                match field {
                    Field::GroupId(id) => group = Some(id),
                    Field::Subchannel(it) if it.address == self.general.ip() => place = Some(it),
                    Field::Tmgi(tmgi) => is_here = Some(tmgi) == self.name,
                    _ => {}
                }
            }
            if !is_here {
                continue;
            }
            self.hear(now);
            let (Kind::MapGroupToBearer, Some(group), Some(place)) = (message.kind, group, place)
            else {
                continue;
            };
            let media = place.media.port;
            let (floor, repair) =
                (place.floor.map_or(media, |it| it.port), media.saturating_add(2));
            if let Some(subchannel) = self.subchannel(SubchannelPorts { media, floor, repair }) {
                subchannel.map(now, group);
            }
        }
    }

    pub(super) fn maps(&self, group: &str) -> bool {
        self.subchannels.iter().any(|subchannel| subchannel.maps(group))
    }

    /// Whether the client counts on it and hears nothing. A suspension is no cause for a report
    /// (10.7.3.8), and the router has then put everybody on unicast.
    pub(super) fn is_silent(&self, now: Instant) -> bool {
        self.state == State::Listening && !self.suspended && now >= self.heard + QUIET
    }

    pub(super) fn give_up(&mut self) -> Reception {
        self.state = State::Quiet;
        Reception::Quiet
    }

    /// `fault` is why one of its [`addresses`](Self::addresses) is not open.
    pub(super) fn on_time(
        &mut self,
        now: Instant,
        wanted: bool,
        groups: &[&str],
        fault: Option<String>,
    ) -> Option<Reception> {
        let is_mapped = groups.iter().any(|group| self.maps(group));
        self.subchannels.retain_mut(|subchannel| subchannel.expire(now));
        if !wanted || self.withdrawn {
            return self.leave(now);
        }
        if let Some(fault) = fault {
            let before = std::mem::replace(&mut self.state, State::Unusable);
            return (before != State::Unusable).then_some(Reception::Unusable(fault));
        }
        match self.state {
            State::Closed | State::Unusable | State::Leaving { .. } => {
                (self.state, self.heard) = (State::Settling { until: now + SETTLE }, now);
            }
            State::Settling { until } if now >= until => {
                let carries = |it: &Subchannel| groups.iter().any(|group| it.carries(group));
                if now >= self.heard + SETTLE && self.subchannels.iter().any(carries) {
                    return Some(self.give_up());
                }
                self.state = State::Listening;
            }
            State::Listening if is_mapped && self.is_silent(now) => return Some(self.give_up()),
            _ => {}
        }
        None
    }

    /// Make before break: the ports stay open until the router has answered, and a moment more.
    fn leave(&mut self, now: Instant) -> Option<Reception> {
        match self.state {
            State::Closed => {}
            State::Leaving { until } if self.told == Some(false) && self.open.is_none() => {
                if now >= until {
                    self.state = State::Closed;
                    return Some(Reception::Left);
                }
            }
            _ => self.state = State::Leaving { until: now + LINGER },
        }
        None
    }

    /// The report that is due. [`Self::on_answer`] follows it.
    pub(super) fn report(&mut self, now: Instant) -> Option<Report> {
        self.noticed.take_if(|noticed| *noticed == self.suspended);
        let (listens, rested) = (self.state == State::Listening, now >= self.paused_until);
        let status = match (listens, self.told, self.noticed) {
            _ if self.withdrawn => return None,
            (_, None, _) if !rested => return None,
            (false, Some(false), _) => return None,
            (false, ..) => ListeningStatus::NotListening,
            (true, None | Some(false), _) => ListeningStatus::Listening,
            (.., Some(true)) if self.reports_suspension => ListeningStatus::Suspending,
            (.., Some(false)) if self.reports_suspension => ListeningStatus::NotSuspending,
            _ if rested && self.loss.is_far_from(self.told_loss) => ListeningStatus::Listening,
            _ => return None,
        };
        let loss = self.loss.share().filter(|_| status == ListeningStatus::Listening);
        self.open = Some(Report { status, loss });
        self.open
    }

    /// `answer` is how the router has this client now, or `None` if the report failed.
    pub(super) fn on_answer(
        &mut self,
        now: Instant,
        answer: Option<ListeningStatus>,
    ) -> Option<Reception> {
        let Report { status, loss } = self.open.take()?;
        self.paused_until = now + PAUSE;
        self.told = answer.map(|answer| answer != ListeningStatus::NotListening);
        self.suspend(now, answer? == ListeningStatus::Suspending);
        if status != ListeningStatus::Listening {
            return None;
        }
        self.told_loss = loss;
        (self.state == State::Listening).then_some(Reception::Listening { loss })
    }
}
