//! This router, with one worker and full MCPTT legs.

use std::net::SocketAddr;

use serde_json::json;

use super::{Input, Program, Running, Stage};
use crate::network::{INTERFACE, ROUTER_IP};
use crate::shape::floor_address;
use crate::support::{BackEnd, Launch, in_parallel};

pub(super) fn start(stage: &Stage, io: BackEnd, xdp: bool) -> Running {
    let mut launch = Launch::new(io)
        .set("media.bind", ROUTER_IP.to_string())
        .through(stage.wrapper())
        .on_tmpfs();
    if xdp {
        launch = launch.set("media.xdp_interface", INTERFACE);
    }
    if let Some(binary) = stage.router {
        launch = launch.binary(binary);
    }
    let router = launch.start();
    let shape = stage.shape;
    // One burst has to last through every measurement, and the pauses between them.
    let floor =
        json!({"stop_talking_ms": 0, "end_of_media_ms": 3_600_000, "automatic_reception": true});
    let service = if shape.video { "video" } else { "ptt" };

    let api = router.api.reconnect();
    let inputs = (0..shape.groups).map(|group| {
        let name = format!("group{group}");
        let radios: Vec<_> =
            [shape.talker(group)].into_iter().chain(shape.listeners_of(group)).collect();
        let users: Vec<_> = radios.iter().map(|&radio| user(radio)).collect();
        let members = Vec::from_iter(users.iter().map(|user| json!({"user": user})));
        api.create_group(
            &name,
            &json!({"services": [service], "members": members, "floor": floor}),
        );
        let join = |radio: SocketAddr| {
            // A camera asks for the floor by sending.
            let is_plain = shape.video && radio == radios[0];
            let floor = (!is_plain).then(|| floor_address(radio));
            api.join(
                &name,
                &json!({"user": user(radio), "service": service, "media": radio, "floor": floor}),
            )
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
    Running { inputs: inputs.collect(), program: Program::Router(router) }
}

pub(crate) fn user(radio: SocketAddr) -> String {
    format!("radio-{}", radio.ip())
}
