//! Renders the report as text for the terminal. The HTML page reuses its rows and sentences.

use std::fmt;

use indicatif::HumanCount;
use mcx_dataplane::Summary;

use super::limits::millis;
use super::report::{FloorCounts, Generator, LATE_THRESHOLD, Multicast, Report, RouterStats, list};
use super::units::Share;
use super::verifier::BearerCounts;

impl Report {
    pub(super) const LATENCY_HEAD: [&str; 6] = ["", "count", "p50", "p99", "p99.9", "max"];

    /// Returns the labelled lines that summarise the run.
    pub(super) fn facts(&self) -> Vec<(&'static str, String)> {
        let Self { groups, radios, duration_s, counts, .. } = self;
        let FloorCounts { granted, queued, denied, revoked } = self.floor;
        let plural = if *groups == 1 { "" } else { "s" };
        let floor =
            [("granted", granted), ("queued", queued), ("denied", denied), ("revoked", revoked)];
        let mut facts = vec![
            ("Run", format!("{radios} radios in {groups} group{plural}, {duration_s:.1} s")),
            ("Packets", list([("expected", counts.expected), ("delivered", counts.delivered)])),
            ("Faults", list(self.faults())),
            ("Floor", list(floor)),
        ];
        if self.quic_radios > 0 {
            facts.push(("QUIC", format!("{} of the radios", self.quic_radios)));
        }
        if self.sip_radios > 0 {
            let alerts = list([("alerts received", self.sip_alerts_received)]);
            facts.push(("SIP", format!("{} of the radios; {alerts}", self.sip_radios)));
        }
        if self.latencies.request.count() > 0 {
            let made = self.requests.made.iter().map(|(&kind, &count)| (kind, count));
            facts.push(("API", list(made.chain([("failed", self.requests.failed)]))));
        }
        if let Some(multicast @ Multicast { radios, counts, .. }) = &self.multicast {
            let BearerCounts { carried, dropped, repaired, .. } = *counts;
            let copies =
                [("carried", carried), ("lost on purpose", dropped), ("repaired", repaired)];
            facts.push(("Bearer", format!("{radios} radios; {}", list(copies))));
            let before = Share(multicast.loss_before_repair);
            let after = Share(multicast.loss_after_repair);
            facts.push(("Loss", format!("{before} before repair, {after} after")));
            if let (Some(net), Some(router)) = (multicast.packets_saved, &self.router) {
                let sent = HumanCount(router.packets.multicast);
                let saved = HumanCount(router.packets.saved);
                let saving =
                    format!("{net} packets: {sent} on bearers in place of {saved} by unicast");
                facts.push(("Saved", saving));
            }
        }
        if let Some(RouterStats { io, drops, .. }) = &self.router {
            let drops = list(drops.iter().map(|(reason, &count)| (reason.as_str(), count)));
            let drops = if drops.is_empty() { "none" } else { &drops };
            facts.push(("Router", format!("{io} back end; drops: {drops}")));
        }
        facts
    }

    /// Returns a table row for each latency that has samples.
    pub(super) fn latency_rows(&self) -> impl Iterator<Item = [String; 6]> {
        let ours = self.latencies.each().map(|(name, delays)| (name, delays.summary()));
        let routers = self.router.iter().flat_map(|RouterStats { latency, .. }| {
            [("router: forward", latency.forward), ("router: floor access", latency.floor_access)]
        });
        ours.chain(routers).filter(|(_, summary)| summary.count > 0).map(|(name, summary)| {
            let Summary { count, p50_us, p99_us, p999_us, max_us, .. } = summary;
            let cell = |number| HumanCount(number).to_string();
            [name.to_owned(), cell(count), cell(p50_us), cell(p99_us), cell(p999_us), cell(max_us)]
        })
    }

    /// Returns the caveats that a reader needs in order to interpret the figures.
    pub(super) fn remarks(&self) -> Vec<String> {
        let mut remarks = Vec::new();
        if self.interrupted {
            remarks.push("Interrupted: the figures cover what was sent until then.".into());
        }
        if self.unsent > 0 {
            let unsent = HumanCount(self.unsent);
            remarks.push(format!(
                "{unsent} of the lost were never sent: the talker did not have the floor."
            ));
        }
        if let Some(error) = &self.requests.first_error {
            remarks.push(format!("The first request that failed: {error}"));
        }
        if let Some(earlier @ 1..) = self.router.as_ref().map(|router| router.latency.earlier) {
            remarks.push(format!(
                "The router's own latencies count from its start, so they include {} packets from \
                 before this run.",
                HumanCount(earlier)
            ));
        }
        let Generator { late_sends, send_errors, socket_drops, send_delay, .. } = self.generator;
        if self.generator.bottleneck {
            remarks.push(format!(
                "The generator was a bottleneck, so these figures understate the router: it sent \
                 {late_sends} of {} frames over {LATE_THRESHOLD:?} late, failed to send \
                 {send_errors} packets, and dropped {socket_drops} at its own sockets.",
                send_delay.count
            ));
        }
        let missed = self.ts_22179.iter().filter(|kpi| !kpi.met);
        remarks.extend(missed.map(|kpi| format!("TS 22.179 {} is missed.", kpi.name)));
        remarks
    }

    /// Returns the sentence that says whether the run passed.
    pub(super) fn verdict(&self) -> String {
        let lost = HumanCount(self.lost - self.injected);
        let injected = HumanCount(self.injected);
        match (&self.failures[..], lost.0, injected.0) {
            ([], 0, 0) => "OK: every packet arrived once, whole and in order.".into(),
            ([], 0, _) => {
                format!("OK: every packet arrived but {injected} that were lost on purpose.")
            }
            ([], ..) => format!("OK: {lost} lost, which is within the limit."),
            (failures, ..) => format!("FAILED: {}.", failures.join(", ")),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, fact) in self.facts() {
            writeln!(f, "{name:<9}{fact}")?;
        }
        writeln!(f)?;
        let mut head = Self::LATENCY_HEAD.map(String::from);
        head[0] = "Latency (µs)".into();
        for [name, cells @ ..] in [head].into_iter().chain(self.latency_rows()) {
            write!(f, "{name:<24}")?;
            for cell in cells {
                write!(f, "{cell:>11}")?;
            }
            writeln!(f)?;
        }
        writeln!(f)?;
        if self.sip_radios > 0 {
            for kpi in &self.ts_22179 {
                let measured = millis(kpi.measured_us);
                let limit = millis(kpi.limit_us);
                let verdict = kpi.verdict();
                writeln!(f, "{:<36}{measured:>11} of {limit:>7}  {verdict}", kpi.name)?;
            }
            writeln!(f)?;
        }
        for remark in self.remarks() {
            writeln!(f, "{remark}")?;
        }
        writeln!(f, "{}", self.verdict())?;
        if let Some(capacity) = &self.capacity {
            writeln!(f, "{capacity}")?;
        }
        Ok(())
    }
}
