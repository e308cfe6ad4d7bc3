//! The rules of `why`: follows a group's media to one user, and says where it stops.

use std::net::SocketAddr;
use std::time::Duration;

use mcx_dataplane::LegActivity;

use crate::ids::{GroupId, UserId};
use crate::model::{
    CallType, Diagnosis, Finding, Inquiry, LegView, ListeningStatus, Service, Severity, Target,
};
use crate::refusal::Result;
use crate::transaction::Transaction;

/// A client that keeps its NAT binding open sends more often than this.
const LONG_SILENCE: Duration = Duration::from_secs(60);
/// Speech suffers once this share of its packets is lost.
const HEAVY_LOSS: f64 = 0.05;
/// Speech suffers from this much jitter.
const HEAVY_JITTER_MS: f64 = 60.0;

fn finding(check: &str, severity: Severity, detail: impl Into<String>) -> Finding {
    Finding { check: check.into(), severity, detail: detail.into() }
}

impl Transaction<'_> {
    pub(crate) fn diagnose(
        &mut self,
        user: &UserId,
        group: &GroupId,
        inquiry: &Inquiry,
    ) -> Result<Diagnosis> {
        let service = inquiry.service;
        let mut findings = Vec::new();
        if let Some(worker) = inquiry.stalled_worker {
            findings.push(finding(
                "router",
                Severity::Fault,
                format!("worker {worker} has stalled"),
            ));
        }
        let users_trunk = self.check_trunk(user.host());
        let is_partners_user = users_trunk.is_some();
        findings.extend(self.check_trunk(group.host()));
        findings.extend(users_trunk);
        findings.push(match self.why_not_affiliated(user, group, service, is_partners_user) {
            Some(reason) => finding("affiliation", Severity::Fault, reason),
            None => {
                let detail = format!("{user} is affiliated to {group} for {service}");
                finding("affiliation", Severity::Ok, detail)
            }
        });

        let legs = self.legs_in_call(user, group, service);
        if legs.is_empty() && is_partners_user {
            let detail = format!("any leg of {user} is on their own system: ask there");
            findings.push(finding("leg", Severity::Warning, detail));
        } else if legs.is_empty()
            && service == Service::Ptt
            && let Some((severity, detail)) = self.why_not_invited(user, group)
        {
            findings.push(finding("sip", severity, detail));
        } else if legs.is_empty() {
            let detail = format!("{user} has not joined the {service} call of {group}");
            findings.push(finding("leg", Severity::Fault, detail));
        }
        for leg in &legs {
            findings.push(check_leg(leg));
            if let Some(merged_into) = leg.merged_into.as_ref().filter(|other| *other != group) {
                findings.extend(self.check_trunk(merged_into.host()));
            }
            findings.push(self.check_call(leg));
            findings.push(self.check_path(user, leg));
            if let Some(activity) = inquiry.activity.iter().find(|activity| activity.leg == leg.id)
            {
                findings.push(check_last_packet(leg, activity));
                findings.push(check_reports(leg, activity));
            } else {
                findings.push(finding(
                    "last-packet",
                    Severity::Warning,
                    "its worker does not answer",
                ));
            }
        }
        Ok(conclude(user, group, findings))
    }

    /// Lists the user's legs that joined `group`, or that have been merged into its call.
    fn legs_in_call(&mut self, user: &UserId, group: &GroupId, service: Service) -> Vec<LegView> {
        let Ok(page) = self.list_user_legs(user) else { return Vec::new() };
        let mut legs = page.items;
        for leg in &mut legs {
            self.routes.complete_view(leg);
        }
        legs.retain(|leg| {
            leg.service == service
                && (leg.group.as_ref() == Some(group) || leg.merged_into.as_ref() == Some(group))
        });
        legs
    }

    /// Checks the trunk to `domain`, if that is a partner's.
    fn check_trunk(&self, domain: Option<&str>) -> Option<Finding> {
        let partner = self.facts.partner_named(domain)?;
        if self.facts.is_up(partner) {
            return Some(finding("trunk", Severity::Ok, format!("the trunk to {partner} is up")));
        }
        let detail = match self.facts.outages.get(partner) {
            Some(reason) => format!("the trunk to {partner} is down: {reason}"),
            None => format!("the trunk to {partner} is down"),
        };
        Some(finding("trunk", Severity::Fault, detail))
    }

    /// Names the first thing that is missing for an affiliation, or returns `None` if there is one.
    fn why_not_affiliated(
        &mut self,
        user: &UserId,
        group: &GroupId,
        service: Service,
        is_partners_user: bool,
    ) -> Option<String> {
        if self.facts.affiliated(group, user).contains(service) {
            return None;
        }
        if !is_partners_user && let Err(unknown) = self.facts.user(user) {
            return Some(unknown.detail);
        }
        if self.facts.regroups.has(group) {
            return Some(format!("{user} is not affiliated to any part of the regroup {group}"));
        }
        Some(match (self.facts.group(group), self.get_member(group, user)) {
            (Err(missing), _) | (_, Err(missing)) => missing.detail,
            (Ok(rules), _) if !rules.enabled => format!("{group} is disabled"),
            (Ok(rules), _) if !rules.services.contains(service) => {
                format!("{group} does not offer {service}")
            }
            _ => format!("{user} is a member of {group}, but is not affiliated for {service}"),
        })
    }

    /// Says how far a SIP client has come on its way into a group's call. Returns `None` for a user
    /// whose clients are of another kind.
    fn why_not_invited(&self, user: &UserId, group: &GroupId) -> Option<(Severity, String)> {
        let facts = &*self.facts;
        let rules =
            facts.configuration(facts.call_group(group)).ok().filter(|_| self.config.sip)?;
        let fault = |detail| Some((Severity::Fault, detail));
        if facts.registrations.rows.count(user) == 0 {
            if facts.index.sessions.count(user) > 0 {
                return None;
            } else if facts.sip_passwords.has(user) {
                return fault(format!("{user} has no leg, and is not registered by SIP"));
            } else if facts.credentials.rows.count(user) > 0 {
                return None;
            }
            return fault(format!("{user} has no leg, and no SIP password to register with"));
        }
        let Some(client) = facts.invitable_client(user) else {
            return fault(format!("{user} is registered, but not authorised for the service"));
        };
        let Some(call) = facts.running_call(group) else {
            if rules.call_type == Some(CallType::Chat) {
                return fault(format!("{group} is a chat group, which {user} has not joined"));
            }
            let detail =
                format!("no call is running in {group}; {user} is invited when one starts");
            return Some((Severity::Warning, detail));
        };
        if facts.absences.has(&call, user) {
            return fault(format!("{user} has declined, not answered or left the running call"));
        }
        if facts.index.invitations.of(user).any(|id| facts.index.call_legs.has(&call, id)) {
            let detail =
                format!("{user} is being invited at {}, and has yet to answer", client.contact);
            return Some((Severity::Warning, detail));
        }
        let is_eligible = facts.group_in_call(user, group).is_some();
        let detail = format!("the router has no media address that {} can reach", client.contact);
        let has_other_leg = facts.index.user_legs.count(user) > 0;
        (is_eligible && !has_other_leg).then_some((Severity::Fault, detail))
    }

    fn check_call(&self, leg: &LegView) -> Finding {
        let target = call_group(leg).map(|group| Target::Group(group.clone(), leg.service));
        let Some(call) = target.and_then(|target| self.routes.calls.get(&target)) else {
            return finding("call", Severity::Ok, "the call has only just begun");
        };
        match (call.legs.len(), call.talkers.first()) {
            (1, _) => finding("call", Severity::Warning, "nobody else is in the call"),
            (legs, Some(talker)) => {
                finding("call", Severity::Ok, format!("{legs} legs, and {} talks", talker.user))
            }
            (legs, None) => {
                finding("call", Severity::Ok, format!("{legs} legs, and nobody talks now"))
            }
        }
    }

    fn check_path(&mut self, user: &UserId, leg: &LegView) -> Finding {
        if !leg.on_bearer {
            let detail = match leg.remote_media {
                Some(address) => format!("unicast over UDP to {address}"),
                None => "unicast on its QUIC connection".into(),
            };
            return finding("path", Severity::Ok, detail);
        }
        for tmgi in self.facts.listeners.columns.list(user) {
            let Ok(listener) = self.get_listener(&tmgi, user) else { continue };
            let Ok(mappings) = self.list_mappings(&tmgi) else { continue };
            let mapping = mappings.items.iter().find(|mapping| {
                Some(&mapping.group) == call_group(leg)
                    || Some(&mapping.group) == leg.group.as_ref()
            });
            if listener.status == ListeningStatus::Listening
                && let Some(mapping) = mapping
                && let Some(bearer) = self.facts.bearers.get(&tmgi)
            {
                let address = SocketAddr::new(bearer.address, mapping.ports.media_port);
                let loss = listener.loss.unwrap_or(0.0);
                let detail = format!(
                    "the call is on bearer {tmgi} at {address}, of which the client reports {:.1}% \
                     lost before repair",
                    loss * 100.0
                );
                return finding("path", warning_if(loss >= HEAVY_LOSS), detail);
            }
        }
        finding("path", Severity::Ok, "the call is on a bearer that the client says it hears")
    }
}

/// The group whose call the leg is in. After a regroup that is not the group that it joined.
fn call_group(leg: &LegView) -> Option<&GroupId> {
    leg.merged_into.as_ref().or(leg.group.as_ref())
}

/// The verdict quotes the first of the worst findings.
fn conclude(user: &UserId, group: &GroupId, findings: Vec<Finding>) -> Diagnosis {
    let severity = findings.iter().map(|finding| finding.severity).max().unwrap_or(Severity::Ok);
    let worst = findings.iter().find(|finding| finding.severity == severity);
    let cause = worst.map_or("", |finding| &finding.detail);
    let verdict = match severity {
        Severity::Ok => {
            format!("The router knows of nothing that keeps {user} from hearing {group}.")
        }
        Severity::Warning => format!("Perhaps because {cause}."),
        Severity::Fault => format!("Because {cause}."),
    };
    Diagnosis { severity, verdict, findings }
}

fn warning_if(doubtful: bool) -> Severity {
    if doubtful { Severity::Warning } else { Severity::Ok }
}

fn ago(span: Duration) -> String {
    match span.as_secs() {
        0 => "under a second ago".into(),
        seconds => format!("{} ago", humantime::format_duration(Duration::from_secs(seconds))),
    }
}

fn check_leg(leg: &LegView) -> Finding {
    let id = leg.id;
    let (severity, detail) = if leg.on_hold {
        (Severity::Fault, format!("leg {id} is on hold: its latest offer takes no media"))
    } else if leg.muted {
        (
            Severity::Fault,
            format!("leg {id} is muted while its user hears a call that ranks higher"),
        )
    } else if let Some(other) = &leg.merged_into {
        (Severity::Ok, format!("leg {id} is in the call of {other}"))
    } else {
        (Severity::Ok, format!("leg {id} is in the call"))
    };
    finding("leg", severity, detail)
}

/// A listener need not send anything, so silence is only a hint. QUIC has keep-alives of its own.
fn check_last_packet(leg: &LegView, activity: &LegActivity) -> Finding {
    let is_udp = leg.remote_media.is_some();
    let (severity, detail) = match activity.silent_for {
        Some(span) => (
            warning_if(is_udp && span > LONG_SILENCE),
            format!("the client was last heard {}", ago(span)),
        ),
        None if is_udp => (
            Severity::Warning,
            "no packet has come from the client, so its address may be wrong or behind a NAT"
                .into(),
        ),
        None => (Severity::Ok, "the client has sent nothing in this call, but is connected".into()),
    };
    finding("last-packet", severity, detail)
}

fn check_reports(leg: &LegView, activity: &LegActivity) -> Finding {
    let Some(report) = &activity.report else {
        return finding("reports", Severity::Ok, "the client has sent no RTCP receiver report");
    };
    let loss = f64::from(report.fraction_lost) / 256.0;
    let clock_rate = leg.format.as_ref().map(|format| format.rate()).filter(|rate| *rate > 0);
    let jitter_ms = clock_rate.map(|rate| f64::from(report.jitter) * 1e3 / f64::from(rate));
    let jitter = match jitter_ms {
        Some(ms) => format!("{ms:.1} ms"),
        None => format!("{} RTP ticks", report.jitter),
    };
    let detail = format!(
        "the client reported {:.1}% loss ({} packets in all) and a jitter of {jitter}, {}",
        loss * 100.0,
        report.lost,
        ago(report.age)
    );
    let is_poor = loss >= HEAVY_LOSS || jitter_ms.is_some_and(|ms| ms >= HEAVY_JITTER_MS);
    finding("reports", warning_if(is_poor), detail)
}
