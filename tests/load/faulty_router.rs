//! A stand-in for the router that grants every request and mistreats one frame on purpose.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::{Arc, Mutex};
use std::thread;

use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use mcx_dataplane::Summary;
use serde_json::{Value, json};

use crate::support::floor::{Kind, Message};

/// What happens to one copy of the third frame that the stand-in receives.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    None,
    Lose,
    Damage,
    Duplicate,
    /// It is sent after the talker's next frame.
    Reorder,
    /// It also goes to a radio of another group.
    Leak,
    /// No frame at all, for no request is answered.
    NeverGrant,
}

/// The group and media address of each leg.
type Legs = Arc<Mutex<Vec<(String, SocketAddr)>>>;

/// Returns the URL of its API. Its threads end with the test process.
pub fn start(fault: Fault) -> String {
    let [media, floor] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    let ports = json!({"media": media.local_addr().unwrap(), "floor": floor.local_addr().unwrap()});
    let latency = json!({"forward": Summary::default(), "floor_access": Summary::default()});
    let stats = Json(json!({"io": "stand-in", "drops": {}, "latency": latency}));
    let legs = Legs::default();
    let joined = legs.clone();
    let join = async move |Path(group): Path<String>, Json(leg): Json<Value>| {
        joined.lock().unwrap().push((group, leg["media"].as_str().unwrap().parse().unwrap()));
        Json(ports)
    };
    let api = Router::new()
        .route("/v1/stats", get(stats))
        .route("/v1/groups/{group}/legs", post(join))
        .fallback(async |_body: String| StatusCode::NO_CONTENT);

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async {
            axum::serve(tokio::net::TcpListener::from_std(listener).unwrap(), api).await
        })
    });
    thread::spawn(move || forward(&media, &legs, fault));
    thread::spawn(move || answer(&floor, fault));
    url
}

fn datagrams(socket: &UdpSocket) -> impl Iterator<Item = (Vec<u8>, SocketAddr)> {
    std::iter::repeat_with(|| {
        let mut buffer = [0; 1500];
        let (len, source) = socket.recv_from(&mut buffer).unwrap();
        (buffer[..len].to_vec(), source)
    })
}

fn answer(socket: &UdpSocket, fault: Fault) {
    for (datagram, radio) in datagrams(socket).filter(|_| fault != Fault::NeverGrant) {
        let is_request = Message::decode(&datagram).is(Kind::Request);
        let kind = if is_request { Kind::Granted } else { Kind::Ack };
        socket.send_to(&Message::new(kind).encode(1), radio).unwrap();
    }
}

fn forward(socket: &UdpSocket, legs: &Legs, fault: Fault) {
    let send = |packet: &[u8], to: SocketAddr| drop(socket.send_to(packet, to));
    let mut held = None;
    for (number, (packet, talker)) in datagrams(socket).enumerate() {
        let legs = legs.lock().unwrap();
        let (group, _) = legs.iter().find(|leg| leg.1 == talker).unwrap();
        let outsider = legs.iter().find(|leg| leg.0 != *group).unwrap().1;
        let late = held.take_if(|(from, _, _)| *from == talker);
        let listeners = legs.iter().filter(|leg| leg.0 == *group && leg.1 != talker);
        for (copy, &(_, to)) in listeners.enumerate() {
            match if (number, copy) == (2, 0) { fault } else { Fault::None } {
                Fault::None | Fault::NeverGrant => send(&packet, to),
                Fault::Lose => {}
                Fault::Damage => send(&[&packet[..72], &[!packet[72]]].concat(), to),
                Fault::Duplicate => [to, to].into_iter().for_each(|to| send(&packet, to)),
                Fault::Leak => [to, outsider].into_iter().for_each(|to| send(&packet, to)),
                Fault::Reorder => held = Some((talker, packet.clone(), to)),
            }
        }
        if let Some((_, packet, to)) = late {
            send(&packet, to);
        }
    }
}
