//! Bearer announcements, to the clients within a bearer's service areas.

use std::collections::BTreeSet;

use mcx_dataplane::fec::{LONGEST_SYMBOL, PayloadId};

use super::bearers::MAX_AREAS;
use crate::cursor::Cursor;
use crate::event::Event;
use crate::facts::Record;
use crate::ids::{Tmgi, UserId};
use crate::model::{Announcement, Bearer, CHANNELS, Coverage, Format, Formats, MAX_PTIME, Service};
use crate::refusal::{Result, refusal, require};
use crate::transaction::Transaction;

/// Writes the SDP of an announcement. Map Group To Bearer gives each call's ports, so the m-lines
/// for calls have the discard port, 9. Video and its audio share a port and a flow, and are told
/// apart by payload type.
fn sdp(bearer: &Bearer, source: std::net::IpAddr) -> String {
    let Bearer { address, port, ttl, fec, .. } = bearer;
    let (version, scope) =
        if address.is_ipv4() { (4, format!("/{ttl}")) } else { (6, String::new()) };
    let mut lines = vec![
        "v=0".into(),
        format!("o=- 0 0 IN IP{version} {source}"),
        "s=-".into(),
        format!("c=IN IP{version} {address}{scope}"),
        "t=0 0".into(),
    ];
    let floor_too = fec.is_some_and(|fec| fec.floor);
    if fec.is_some() {
        lines.push(format!("a=group:FEC-FR media{} repair", if floor_too { " floor" } else { "" }));
    }
    let source_flow = |id: u8, mid: &str| {
        [format!("a=fec-source-flow: id={id}; tag-len={}", PayloadId::LEN), format!("a=mid:{mid}")]
    };
    let (kind, name) = match bearer.service {
        Service::Ptt => ("audio", "MCPTT"),
        Service::Video => ("video", "MCVideo"),
        Service::Data => ("application", "MCData"),
    };
    let stream = |kind: &str, format: Option<&Format>| {
        let Some(format) = format else {
            return vec![format!(
                "m={kind} 9 {} {name}",
                if fec.is_some() { "FEC/UDP" } else { "udp" }
            )];
        };
        let profile = if format.protected { "RTP/SAVP" } else { "RTP/AVP" };
        let protocol = if fec.is_some() { "FEC/UDP" } else { profile };
        let number = format.payload_type;
        let packing = format.mode().map(|mode| format!("packetization-mode={mode}"));
        let packing = packing.or(format.octet_align.then(|| "octet-align=1".into()));
        let parameters = format.parameter_list();
        let channels =
            parameters.get(CHANNELS).map(|count| format!("/{count}")).unwrap_or_default();
        let mut lines = vec![
            format!("m={kind} 9 {protocol} {number}"),
            format!("a=rtpmap:{number} {}/{}{channels}", format.codec, format.rate()),
        ];
        let fmtp = Vec::from_iter(packing.into_iter().chain(format.fmtp_parameters().text()));
        if !fmtp.is_empty() {
            lines.push(format!("a=fmtp:{number} {}", fmtp.join(";")));
        }
        lines.extend(parameters.get(MAX_PTIME.name).map(|millis| format!("a=maxptime:{millis}")));
        lines
    };
    let Formats { main, audio } = bearer.formats();
    lines.extend(stream(kind, main.as_ref()));
    if fec.is_some() {
        lines.extend(source_flow(0, "media"));
    }
    lines.push(format!("m=application 9 {} {name}", if floor_too { "FEC/UDP" } else { "udp" }));
    if floor_too {
        lines.extend(source_flow(1, "floor"));
    }
    lines.push(format!("m=application {port} udp {name}"));
    if let Some(audio) = &audio {
        lines.extend(stream("audio", Some(audio)));
    }
    if let Some(fec) = fec {
        lines.push("m=application 9 UDP/FEC *".into());
        lines.push(format!("a=fec-repair-flow: encoding-id=8; fssi=E:{LONGEST_SYMBOL},S:0,m:8"));
        lines.extend([format!("a=repair-window:{}ms", fec.max_delay_ms), "a=mid:repair".into()]);
    }
    lines.join("\r\n") + "\r\n"
}

impl Transaction<'_> {
    pub(super) fn announcement(&self, tmgi: &Tmgi) -> Option<Announcement> {
        self.count_steps(4 + self.facts.pins.rows.count(tmgi) / 8);
        let bearer = self.facts.active_bearer(tmgi)?;
        let sdp = sdp(&bearer, self.config.source_for(bearer.address));
        let Bearer { address, port, service_areas, fec, service, .. } = bearer;
        Some(Announcement {
            tmgi: *tmgi,
            address,
            port,
            service_areas,
            fec,
            service,
            keyed: self.facts.bearer_keys.has(tmgi),
            pinned: self.pinned(tmgi),
            sdp,
        })
    }

    /// The users who get an announcement. One with no service areas goes to every connected client.
    fn audience(
        &mut self,
        announcement: Option<&Announcement>,
        listeners: &[UserId],
    ) -> BTreeSet<UserId> {
        let mut users = BTreeSet::new();
        let Some(Announcement { service_areas, .. }) = announcement else { return users };
        if service_areas.is_empty() {
            let mut sessions = Cursor::table(|facts| &facts.sessions);
            while let Some(session) = self.next(&mut sessions) {
                users.extend(self.facts.sessions.get(&session).map(|(user, _)| user.clone()));
            }
            let mut all = Cursor::table(|facts| &facts.users);
            while self.config.sip
                && let Some(user) = self.next(&mut all)
            {
                if self.facts.registrations.rows.count(&user) > 0 {
                    users.insert(user);
                }
            }
        }
        let mut covered = Cursor::union(|facts| &facts.index.areas, service_areas.clone());
        while let Some(user) = self.next(&mut covered) {
            users.insert(user);
        }
        // A listener who has reported no coverage must also learn of a change.
        for user in listeners {
            if service_areas.is_empty() || !self.facts.coverage.has(user) {
                users.insert(user.clone());
            }
            self.pause();
        }
        users
    }

    /// Compares a bearer's announcement with the one `before`, and notifies the users for whom it
    /// has changed or is withdrawn. `listeners` are those from before the change.
    pub(super) fn announce_change(
        &mut self,
        tmgi: &Tmgi,
        before: Option<Announcement>,
        listeners: &[UserId],
    ) {
        let after = self.announcement(tmgi);
        let mut previous_users = self.audience(before.as_ref(), &[]);
        // A listener outside the service areas gets no new announcement, and so must go back to
        // unicast.
        for user in listeners {
            previous_users.insert(user.clone());
            self.pause();
        }
        let users = self.audience(after.as_ref(), listeners);
        let mut lost = Vec::new();
        for user in previous_users {
            if !users.contains(&user) {
                self.set_listening(tmgi, &user, None);
                lost.push(user);
            }
            self.pause();
        }
        let is_withdrawn = before.is_some() && after.is_none();
        match after {
            Some(after) if Some(&after) != before.as_ref() => {
                self.notify(users.into_iter().collect(), Event::BearerAnnounced(after));
            }
            _ => self.discard(users),
        }
        if self.facts.listeners.rows.count(tmgi) == 0 {
            self.forget_listeners(tmgi);
        }
        if is_withdrawn || !lost.is_empty() {
            self.notify(lost, Event::BearerWithdrawn { tmgi: *tmgi });
        }
    }

    fn bearers_covering(&mut self, user: &UserId) -> BTreeSet<Tmgi> {
        let mut covering = BTreeSet::new();
        let mut all = Cursor::table(|facts| &facts.bearers);
        while let Some(tmgi) = self.next(&mut all) {
            let Some(bearer) = self.facts.bearers.get(&tmgi) else { continue };
            self.count_items(bearer.service_areas.len());
            if self.facts.covers(bearer, user) {
                covering.insert(tmgi);
            }
        }
        covering
    }

    /// The announcements for a client that has just connected.
    pub(crate) fn announcements_for(&mut self, user: &UserId) -> Vec<Event> {
        let mut events = Vec::new();
        for tmgi in self.bearers_covering(user) {
            events.extend(self.announcement(&tmgi).map(Event::BearerAnnounced));
            self.pause();
        }
        events
    }

    pub(crate) fn put_coverage(&mut self, user: &UserId, coverage: &Coverage) -> Result<Coverage> {
        self.require_self(user)?;
        require!(
            coverage.service_areas.len() <= MAX_AREAS,
            Invalid,
            "a cell is in at most {MAX_AREAS} service areas"
        );
        if self.facts.coverage.get(user) != Some(coverage) {
            self.finish_checks()?;
        }
        let mut before = self.bearers_covering(user);
        let known = before.clone();
        before.extend(self.facts.listeners.columns.of(user));
        self.set(Record::Coverage(user.clone(), Some(coverage.clone())));
        let after = self.bearers_covering(user);
        for tmgi in before.difference(&after) {
            self.set_listening(tmgi, user, None);
            self.notify_user(user, Event::BearerWithdrawn { tmgi: *tmgi });
            self.pause();
        }
        for tmgi in after.difference(&known) {
            if let Some(announcement) = self.announcement(tmgi) {
                self.notify_user(user, Event::BearerAnnounced(announcement));
            }
            self.pause();
        }
        Ok(coverage.clone())
    }

    pub(crate) fn get_coverage(&mut self, user: &UserId) -> Result<Coverage> {
        self.require_self(user)?;
        Ok(self.facts.coverage.get(user).cloned().unwrap_or_default())
    }

    pub(crate) fn get_announcement(&mut self, tmgi: &Tmgi) -> Result<Announcement> {
        self.bearer(tmgi)?;
        self.announcement(tmgi).ok_or_else(|| refusal!(Conflict, "bearer {tmgi} is not active"))
    }
}
