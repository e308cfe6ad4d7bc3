//! The demo's sample organisation, and the scenes that its radios play.

use std::time::Duration;

use anyhow::Result;
use mcx_control::model::{Repair, Service};
use serde_json::json;

use crate::admin::http_client::Admin;
use crate::lab::load::{
    self, Block, Call, Conditions, Plan, RadioId, Share, Step, TalkMode, Traffic, Turn,
};

/// Each group's name and members. A member is a user name and a floor priority.
pub(super) const ORGANISATION: &[(&str, &[(&str, u8)])] = &[
    ("fire-north", &[("fire-chief", 220), ("engine-1", 0), ("engine-2", 0), ("ladder-7", 0)]),
    ("police-central", &[("sergeant", 100), ("patrol-11", 0), ("patrol-12", 0), ("traffic-4", 0)]),
    ("ambulance", &[("triage", 100), ("medic-3", 0), ("medic-5", 0), ("air-1", 0)]),
];

/// The radios that are SIP clients. The first calls their group, and the second is invited.
pub(super) const ON_SIP: [&str; 2] = ["patrol-11", "patrol-12"];

/// The index in `ORGANISATION` of the group that listens on a bearer.
const ON_BEARER: usize = 2;
const BEARER: Conditions = Conditions {
    loss: Some(Share(0.05)),
    burst: None,
    fec: Some(Block { source: 4, repair: Repair::Count(2) }),
    fec_delay: None,
};

const TEMPLATE: &str = "major-incident";
const REGROUP: &str = "warehouse-fire";
const REGROUPED: [&str; 2] = ["fire-north", "police-central"];
const IN_DANGER: &str = "ladder-7";

/// The change that is made through the API before a scene's radios talk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Setup {
    CreateTemplate,
    Regroup,
    Alert,
    CancelAll,
    Nothing,
}

/// One part of the demo.
pub(super) struct Scene {
    pub(super) title: &'static str,
    pub(super) setup: Setup,
    /// The scene's share of the demo's time, relative to the other scenes.
    pub(super) weight: u32,
    presses: &'static [Press],
}

/// One press of a push-to-talk key. Times are in percent of the scene's length.
struct Press {
    at: u32,
    user: &'static str,
    /// How long the user means to talk.
    length: u32,
}

pub(super) const SCENES: &[Scene] = &[
    Scene {
        title: "Fire and police talk at once. Each group hears only its own talker.",
        setup: Setup::CreateTemplate,
        weight: 2,
        presses: &[
            Press { at: 0, user: "engine-1", length: 80 },
            Press { at: 20, user: "patrol-11", length: 80 },
        ],
    },
    Scene {
        title: "A dispatcher regroups them. No radio has to act, and they share one floor and one \
                queue.",
        setup: Setup::Regroup,
        weight: 3,
        presses: &[
            Press { at: 0, user: "engine-2", length: 40 },
            Press { at: 10, user: "traffic-4", length: 30 },
            Press { at: 20, user: "sergeant", length: 30 },
        ],
    },
    Scene {
        title: "ladder-7 raises an emergency alert, and so outranks even the fire chief.",
        setup: Setup::Alert,
        weight: 3,
        presses: &[
            Press { at: 0, user: "fire-chief", length: 100 },
            Press { at: 20, user: "triage", length: 70 },
            Press { at: 40, user: IN_DANGER, length: 60 },
        ],
    },
    Scene {
        title: "The dispatcher cancels the alert and the regroup. The groups are apart again.",
        setup: Setup::CancelAll,
        weight: 2,
        presses: &[
            Press { at: 0, user: "fire-chief", length: 80 },
            Press { at: 20, user: "patrol-12", length: 80 },
        ],
    },
    Scene {
        title: "The ambulance crews share one copy on a multicast bearer, tunnelled on loopback. \
                Each loses 5% of it on purpose, and FEC repairs that.",
        setup: Setup::Nothing,
        weight: 2,
        presses: &[Press { at: 0, user: "medic-3", length: 100 }],
    },
];

impl Setup {
    pub(super) fn apply(self, admin: &Admin) -> Result<()> {
        let post = |path, body| admin.post(&[path], &body).map(|serde::de::IgnoredAny| ());
        match self {
            Self::CreateTemplate => {
                // The grace period lets a pre-empted talker's last frame through, so none is lost.
                let template = json!({"enabled": false, "floor": {"emergency_grace_ms": 3000}});
                admin.put(&["groups", TEMPLATE], &template)?;
            }
            Self::Regroup => {
                post("regroups", json!({"id": REGROUP, "template": TEMPLATE, "groups": REGROUPED}))?
            }
            Self::Alert => post("alerts", json!({"user": IN_DANGER, "group": REGROUPED[0]}))?,
            Self::Nothing => {}
            Self::CancelAll => {
                let alert = admin.delete(&["alerts", IN_DANGER]);
                admin.delete(&["regroups", REGROUP]).and(alert)?;
            }
        }
        Ok(())
    }

    /// Returns whether the regroup exists during a scene that starts with this change.
    fn leaves_regrouped(self) -> bool {
        matches!(self, Self::Regroup | Self::Alert)
    }
}

/// The plan of the sample organisation, and the radios of each of its groups.
pub(super) struct Organisation {
    pub(super) plan: Plan,
    calls: Vec<Call>,
}

impl Organisation {
    pub(super) fn new() -> Self {
        let mut plan = Plan::default();
        let add_group = |&(group, members): &(&str, &[(&str, u8)])| {
            let members = members.iter().map(|&(user, priority)| (user.to_owned(), priority));
            plan.add_group(group.to_owned(), Service::Ptt, members)
        };
        let calls: Vec<_> = ORGANISATION.iter().map(add_group).collect();
        for &radio in calls.iter().flat_map(|call| call.iter()) {
            if ON_SIP.contains(&plan.user_name(radio)) {
                plan.use_sip(radio);
            }
        }
        plan.conditions = BEARER;
        plan.put_on_bearer(&calls[ON_BEARER]);
        Self { plan, calls }
    }

    /// Returns a user's radio, and all radios that share its call during `scene`.
    fn find(&self, user: &str, scene: &Scene) -> Option<(RadioId, Call)> {
        let radios = || self.calls.iter().flat_map(|call| call.iter().copied());
        let call_of = |radio| match self.plan.group_name(radio) {
            group if scene.setup.leaves_regrouped() && REGROUPED.contains(&group) => REGROUP,
            group => group,
        };
        let radio = radios().find(|&radio| self.plan.user_name(radio) == user)?;
        Some((radio, radios().filter(|&other| call_of(other) == call_of(radio)).collect()))
    }

    /// Returns the script of a scene that is to last `length`.
    pub(super) fn script(&self, scene: &Scene, length: Duration) -> impl Iterator<Item = Step> {
        scene.presses.iter().filter_map(move |press| {
            let frames = load::frames_in(length * press.length / 100).max(1);
            let (talker, call) = self.find(press.user, scene)?;
            Some(Step::Press(Turn {
                at: length * press.at / 100,
                talker,
                call,
                visitors: Call::default(),
                frames,
                mode: TalkMode::Queueing,
                traffic: Traffic::SPEECH,
            }))
        })
    }

    /// Returns the radios that must see the emergency indicator during `scene`.
    pub(super) fn emergency_listeners(&self, scene: &Scene) -> Vec<RadioId> {
        match self.find(IN_DANGER, scene) {
            Some((talker, call)) if scene.setup == Setup::Alert => {
                call.iter().copied().filter(|&radio| radio != talker).collect()
            }
            _ => Vec::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_talker_in_the_scenes_is_in_the_organisation() {
        let organisation = Organisation::new();
        for scene in SCENES {
            assert_eq!(organisation.script(scene, Duration::ZERO).count(), scene.presses.len());
        }
    }
}
