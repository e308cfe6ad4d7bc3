//! The plan of users, groups and legs, and the code that creates it on a router and removes it.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};
use std::thread;

use anyhow::{Result, ensure};
use mcx_control::model::Service;
use serde_json::{Value, json};
use ureq::http::StatusCode;

use super::multicast::{Bearer, Conditions};
use super::script::{Call, RadioId};
use super::udp::{Ports, Sockets};
use crate::admin::http_client::{self, Admin, CONNECTIONS};
use crate::util::stop::Stop;

/// The users, groups and bearers to create. Each radio is one user with one leg in one group.
#[derive(Default)]
pub(crate) struct Plan {
    groups: Vec<Group>,
    members: Vec<Member>,
    pub(super) bearers: Vec<Bearer>,
    pub(crate) conditions: Conditions,
    /// The seed that decides which packets are lost on purpose.
    pub(crate) seed: u64,
}

struct Group {
    name: String,
    service: Service,
    radios: Vec<RadioId>,
}

struct Member {
    id: RadioId,
    user: String,
    group: usize,
    priority: u8,
    role: Role,
    /// Whether the radio gets its leg by SIP, and not through the API.
    uses_sip: bool,
}

/// How a radio takes part in its call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Udp,
    Quic,
    /// The radio joins over UDP and leaves when the script says so. It only listens.
    Visitor,
}

impl Plan {
    /// Adds a group of new users, each given with its floor priority.
    pub(crate) fn add_group(
        &mut self,
        name: String,
        service: Service,
        members: impl IntoIterator<Item = (String, u8)>,
    ) -> Call {
        let mut radios = Vec::new();
        for (user, priority) in members {
            let id = RadioId(self.members.len() as u32);
            self.members.push(Member {
                id,
                user,
                group: self.groups.len(),
                priority,
                role: Role::Udp,
                uses_sip: false,
            });
            radios.push(id);
        }
        let call = Call::from(&radios[..]);
        self.groups.push(Group { name, service, radios });
        call
    }

    /// Pins the group of `listeners` to a bearer, and makes those radios listen there.
    pub(crate) fn put_on_bearer(&mut self, listeners: &[RadioId]) {
        if let Some(&first) = listeners.first() {
            let group = self.group_name(first).to_owned();
            let service = self.service(first);
            Bearer::pin(&mut self.bearers, service, group, listeners.to_vec());
        }
    }

    /// Makes a radio a SIP client.
    pub(crate) fn use_sip(&mut self, radio: RadioId) {
        self.members[radio.index()].uses_sip = true;
    }

    pub(super) fn uses_sip(&self, radio: RadioId) -> bool {
        self.members[radio.index()].uses_sip
    }

    pub(super) fn sip_radios(&self) -> Vec<RadioId> {
        self.members.iter().filter(|member| member.uses_sip).map(|member| member.id).collect()
    }

    /// Returns the SIP radios that stay in their call, for each group that has any.
    pub(super) fn sip_calls(&self) -> Vec<Vec<RadioId>> {
        let stays = |radio: &RadioId| self.uses_sip(*radio) && self.role(*radio) != Role::Visitor;
        let of_group = |group: &Group| Vec::from_iter(group.radios.iter().copied().filter(stays));
        self.groups.iter().map(of_group).filter(|radios| !radios.is_empty()).collect()
    }

    pub(super) fn set_role(&mut self, radio: RadioId, role: Role) {
        self.members[radio.index()].role = role;
    }

    pub(super) fn role(&self, radio: RadioId) -> Role {
        self.members[radio.index()].role
    }

    pub(super) fn radios_with_role(&self, role: Role) -> Vec<RadioId> {
        self.members.iter().filter(|member| member.role == role).map(|member| member.id).collect()
    }

    pub(super) fn service(&self, radio: RadioId) -> Service {
        self.groups[self.members[radio.index()].group].service
    }

    /// Returns the body of the request with which a UDP radio joins its call.
    pub(super) fn leg(&self, radio: RadioId, Ports { media, floor }: Ports) -> Value {
        let user = self.user_name(radio);
        let service = self.service(radio);
        let floor = if service == Service::Data { None } else { floor };
        json!({"user": user, "service": service, "media": media, "floor": floor})
    }

    pub(crate) fn group_name(&self, radio: RadioId) -> &str {
        &self.groups[self.members[radio.index()].group].name
    }

    pub(crate) fn user_name(&self, radio: RadioId) -> &str {
        &self.members[radio.index()].user
    }

    pub(super) fn radios(&self) -> usize {
        self.members.len()
    }

    pub(super) fn groups(&self) -> usize {
        self.groups.len()
    }
}

/// Returns the API document of a group for `service`. Every radio gets video without asking for it.
pub(super) fn group_document(service: Service) -> Value {
    json!({"services": [service], "floor": {"automatic_reception": service == Service::Video}})
}

/// The names of everything that this run may have created on the router. Dropping it removes them.
pub(super) struct Created<'a> {
    admin: &'a Admin,
    bearers: Mutex<Vec<&'a str>>,
    groups: Mutex<Vec<&'a str>>,
    users: Mutex<Vec<&'a str>>,
}

/// Creates all of `plan`, and connects each UDP radio that does not use SIP to its leg. On an
/// error, everything that was created is removed again.
pub(super) fn create<'a>(
    admin: &'a Admin,
    plan: &'a Plan,
    sockets: &Sockets,
    stop: &Stop,
) -> Result<Created<'a>> {
    let created = Created {
        admin,
        bearers: Mutex::default(),
        groups: Mutex::default(),
        users: Mutex::default(),
    };
    // The name is recorded before the request, which can take effect and still go unanswered.
    let put = |names: &Mutex<Vec<&'a str>>, kind, name: &'a str, body| {
        ensure!(!stop.is_requested(), "interrupted during set-up");
        names.lock().unwrap_or_else(PoisonError::into_inner).push(name);
        Ok(admin.put(&[kind, name], &body)?)
    };
    in_parallel(&plan.members, |member| put(&created.users, "users", &member.user, json!({})))?;
    in_parallel(&plan.groups, |group| {
        let members = group.radios.iter().map(|radio| &plan.members[radio.index()]);
        let members =
            members.map(|member| json!({"user": member.user, "priority": member.priority}));
        let mut document = group_document(group.service);
        document["members"] = members.collect();
        put(&created.groups, "groups", &group.name, document)
    })?;
    let mut joined_by_api = plan.radios_with_role(Role::Udp);
    joined_by_api.retain(|&radio| !plan.uses_sip(radio));
    in_parallel(&joined_by_api, |&radio| {
        ensure!(!stop.is_requested(), "interrupted during set-up");
        let leg = plan.leg(radio, sockets.ports(radio)?);
        sockets.connect(radio, admin.post(&["groups", plan.group_name(radio), "legs"], &leg)?)
    })?;
    for bearer in &plan.bearers {
        let document = bearer.document(sockets.tunnel()?, plan.conditions);
        put(&created.bearers, "bearers", &bearer.tmgi, document)?;
        in_parallel(&bearer.pins, |pin| {
            let path = ["bearers", &bearer.tmgi, "groups", &pin.group];
            Ok(admin.put(&path, &json!({"media_port": pin.media_port}))?)
        })?;
        let loss = plan.conditions.loss.unwrap_or_default().0;
        let listeners = Vec::from_iter(bearer.pins.iter().flat_map(|pin| &pin.listeners));
        in_parallel(&listeners, |&&radio| {
            ensure!(!stop.is_requested(), "interrupted during set-up");
            let path = ["bearers", &bearer.tmgi, "listeners", plan.user_name(radio)];
            Ok(admin.put(&path, &json!({"status": "listening", "loss": loss}))?)
        })?;
    }
    Ok(created)
}

impl Created<'_> {
    /// Deletes the bearers, groups and users. The router ends the legs along with their group.
    fn remove(&self) -> Result<()> {
        let Self { bearers, groups, users, .. } = self;
        for (kind, names) in [("bearers", bearers), ("groups", groups), ("users", users)] {
            let names = names.lock().unwrap_or_else(PoisonError::into_inner);
            in_parallel(&names, |name| match self.admin.delete(&[kind, name]) {
                Err(http_client::Error::Refused { status: StatusCode::NOT_FOUND, .. }) => Ok(()),
                other => Ok(other?),
            })?;
        }
        Ok(())
    }
}

impl Drop for Created<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.remove() {
            eprintln!("warning: some of this run's users and groups may be left: {error:#}");
        }
    }
}

/// Runs `work` for each item on several threads, and stops them all at the first error.
///
/// Concurrent requests share the router's disk commits, which makes set-up faster.
pub(super) fn in_parallel<'a, T: Sync>(
    items: &'a [T],
    work: impl Fn(&'a T) -> Result<()> + Sync,
) -> Result<()> {
    let next = AtomicUsize::new(0);
    let failed = AtomicBool::new(false);
    let take_items = || {
        while !failed.load(Ordering::Relaxed)
            && let Some(item) = items.get(next.fetch_add(1, Ordering::Relaxed))
        {
            work(item).inspect_err(|_| failed.store(true, Ordering::Relaxed))?;
        }
        Ok(())
    };
    thread::scope(|scope| {
        let threads: Vec<_> =
            (0..CONNECTIONS.min(items.len())).map(|_| scope.spawn(take_items)).collect();
        let join = |thread: thread::ScopedJoinHandle<'_, _>| {
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        threads.into_iter().try_for_each(join)
    })
}
