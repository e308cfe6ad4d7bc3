//! This router, with one worker and full MCPTT legs.

use std::net::SocketAddr;

use serde_json::{Value, json};

use super::{Input, Program, Running, Setup};
use crate::network::{INTERFACE, ROUTER_IP};
use crate::shape::{Legs, Shape, floor_address};
use crate::support::partners::connect_partners;
use crate::support::{BackEnd, Launch, Router, in_parallel};

fn launch(setup: &Setup, io: BackEnd, domain: &str) -> Launch {
    let launch = Launch::new(io).set("media.bind", ROUTER_IP.to_string()).set("domain", domain);
    match setup.router {
        Some(binary) => launch.on_tmpfs().binary(binary),
        None => launch.on_tmpfs(),
    }
}

pub(super) fn start(setup: &Setup, io: BackEnd, xdp_mode: Option<&str>) -> Running {
    let mut launch = launch(setup, io, "b.example").through(setup.wrapper());
    if let Some(mode) = xdp_mode {
        launch = launch.set("media.xdp_interface", INTERFACE);
        // The default is left out, so that builds from before this setting can be measured too.
        if mode != "auto" {
            launch = launch.set("media.xdp_mode", mode);
        }
    }
    let router = launch.start();
    Running {
        inputs: populate(setup.shape, [&router; 2], "b.example"),
        program: Program::Router(router.into(), None),
    }
}

/// Starts a second router that hosts the groups and the talkers. It shares the talkers' core.
pub(super) fn start_with_partner(setup: &Setup) -> Running {
    let host = launch(setup, BackEnd::Uring, "a.example").start();
    let router = launch(setup, BackEnd::Uring, "b.example").through(setup.wrapper()).start();
    connect_partners([&host, &router]);
    let inputs = populate(setup.shape, [&host, &router], "a.example");
    Running { inputs, program: Program::Router(router.into(), Some(host.into())) }
}

/// Adds the groups and the talkers to the first router, and the listeners to the second.
fn populate(shape: Shape, routers: [&Router; 2], domain: &str) -> Vec<Input> {
    // One burst has to last through every measurement, and the pauses between them.
    let floor =
        json!({"stop_talking_ms": 0, "end_of_media_ms": 3_600_000, "automatic_reception": true});
    let service = if shape.video { "video" } else { "ptt" };

    let apis = routers.map(|router| router.api.reconnect());
    let inputs = (0..shape.groups).map(|group| {
        let name = format!("group{group}@{domain}");
        let radios: Vec<_> =
            [shape.talker(group)].into_iter().chain(shape.listeners_of(group)).collect();
        let users = radios.iter().enumerate().map(|(nth, &radio)| {
            let id = format!("{}@{}", user(radio), if nth == 0 { domain } else { "b.example" });
            apis[nth.min(1)].put(&format!("/v1/users/{id}"), &json!({})).success();
            json!({"user": id})
        });
        let body = json!({"services": [service], "members": Vec::from_iter(users), "floor": floor});
        apis[0].put(&format!("/v1/groups/{name}"), &body).success();
        let join = |radio: SocketAddr| {
            // A video talker has no floor channel, and gets the floor by sending.
            let is_plain = shape.video && radio == radios[0];
            let floor = (!is_plain).then(|| floor_address(radio));
            let mut leg =
                json!({"user": user(radio), "service": service, "media": radio, "floor": floor});
            let is_listener = radio != radios[0];
            if is_listener {
                adapt_listener(&mut leg, shape, group);
            }
            apis[usize::from(is_listener)].join(&name, &leg)
        };

        // The first and last listener join alone, so that they really are first and last.
        let [talker, first, others @ ..] = &radios[..] else { unreachable!("a group has two") };
        let talker = join(*talker);
        join(*first);
        if let [middle @ .., last] = others {
            in_parallel(middle.len(), |index| join(middle[index]));
            join(*last);
        }
        Input { media: talker.media, floor: talker.floor }
    });
    inputs.collect()
}

/// Changes the join of a listener with a floor channel into the one that the shape asks for.
fn adapt_listener(leg: &mut Value, shape: Shape, group: usize) {
    match shape.legs {
        Legs::LastGroupKeyed if group == shape.groups - 1 => {
            let key = format!("{:032x}", fastrand::u128(..));
            leg["key"] = json!({"key": key, "salt": "5a".repeat(12), "mki": "2000beef"});
        }
        Legs::WithFloor | Legs::LastGroupKeyed => {}
        Legs::PlainRtp | Legs::Continuous => {
            leg["floor"] = Value::Null;
            leg["continuous"] = json!(shape.legs == Legs::Continuous);
        }
    }
}

pub(crate) fn user(radio: SocketAddr) -> String {
    format!("radio-{}", radio.ip())
}
