//! A pre-arranged call to a large group, and late entry into it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::json;
use tempfile::TempDir;
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::clients::{ClientThread, create_accounts};
use crate::sip_radio::{MediaPorts, Radio};
use crate::support::bulk::numbered;
use crate::support::floor::{Kind, Message};
use crate::support::{Router, Socket, WAIT_TIMEOUT, in_parallel, rtp, wait_until};
use crate::{Options, start_router};

const FRAME_TIME: Duration = Duration::from_millis(20);
/// The pause in which the router finishes the work of the step before.
const SETTLING_TIME: Duration = Duration::from_millis(300);
/// The caller stops by itself after a minute of speech.
const MAX_FRAMES: u16 = 3000;

/// The figures of one call. The first two count from the caller's first INVITE.
pub(crate) struct Call {
    pub(crate) caller_may_talk: Duration,
    pub(crate) last_member_hears: Duration,
    /// The time from each latecomer's first PUBLISH until it heard speech.
    pub(crate) late_entries: Vec<Duration>,
}

/// A member that only listens.
struct Listener {
    radio: Radio,
    speech: Arc<UdpSocket>,
    _floor: Socket,
}

impl Listener {
    fn new(thread: &ClientThread, user: &str) -> Self {
        let speech = thread.runtime.block_on(UdpSocket::bind("127.0.0.1:0")).unwrap();
        let floor = Socket::on("127.0.0.1");
        let ports = MediaPorts { speech: speech.local_addr().unwrap(), floor: floor.address() };
        Self { radio: thread.radio(user, ports), speech: speech.into(), _floor: floor }
    }

    /// Waits for a packet of the talker with `ssrc`, and returns when it was read.
    fn hear(&self, ssrc: u32) -> impl Future<Output = Instant> + use<> {
        let socket = self.speech.clone();
        async move {
            let mut header = [0; rtp::HEADER_LEN];
            while !header.ends_with(&ssrc.to_be_bytes()) {
                let received = timeout(WAIT_TIMEOUT, socket.recv(&mut header)).await;
                received.expect("a member hears nothing").unwrap();
            }
            Instant::now()
        }
    }

    /// Empties the socket, which has overflowed since the listener stopped reading it.
    fn discard_speech(&self) {
        while self.speech.try_recv(&mut [0]).is_ok() {}
    }
}

/// The member that calls, and then talks.
struct Caller {
    radio: Radio,
    speech: Socket,
    floor: Socket,
}

impl Caller {
    fn new(thread: &ClientThread, user: &str) -> Self {
        let speech = Socket::on("127.0.0.1");
        let floor = Socket::on("127.0.0.1");
        let ports = MediaPorts { speech: speech.address(), floor: floor.address() };
        Self { radio: thread.radio(user, ports), speech, floor }
    }

    /// Calls `group` and waits for the floor. Returns the router's ports.
    fn call(&self, thread: &ClientThread, group: &str, ssrc: u32) -> MediaPorts {
        let call = thread.runtime.block_on(self.radio.call(group)).expect("the call failed");
        if !call.is_granted {
            self.floor.send(&Message::new(Kind::Request).encode(ssrc), call.router.floor);
            while !Message::decode(&self.floor.receive(call.router.floor)).is(Kind::Granted) {}
        }
        call.router
    }

    fn talk(&self, router: MediaPorts, ssrc: u32, is_over: &AtomicBool) {
        let start = Instant::now();
        for sequence in (0..MAX_FRAMES).take_while(|_| !is_over.load(Ordering::Relaxed)) {
            self.speech.send(&rtp::voice(ssrc, sequence), router.speech);
            thread::sleep((FRAME_TIME * (u32::from(sequence) + 1)).saturating_sub(start.elapsed()));
        }
    }
}

/// A router, and the registered radios that take part in every call.
struct Trial {
    users: Vec<String>,
    caller: Caller,
    members: Vec<Listener>,
    latecomers: Vec<Listener>,
    /// The thread of the caller and the latecomers.
    probes: ClientThread,
    /// The thread of the other members.
    crowd: ClientThread,
    router: Router,
}

pub(crate) fn measure(options: &Options) -> Vec<Call> {
    if options.calls == 0 {
        return Vec::new();
    }
    let state = TempDir::new_in(&options.directory).expect("cannot use --directory");
    let trial = Trial::new(start_router(state.path()), options);
    let call = |number: u8| {
        eprintln!("call {number} of {}", options.calls);
        // Each call has its own group and SSRC, so that nothing of an earlier one can count.
        let group = format!("group-{number}");
        trial.create_group(&group);
        let call = trial.call(&group, number.into());
        trial.remove_group(&group);
        call
    };
    (1..=options.calls).map(call).collect()
}

impl Trial {
    fn new(router: Router, options: &Options) -> Self {
        let size = usize::from(options.members);
        let users = numbered("radio", size + usize::from(options.late_entries));
        create_accounts(&router, &users);
        let probes = ClientThread::start(&router);
        let crowd = ClientThread::start(&router);
        let trial = Self {
            caller: Caller::new(&probes, &users[0]),
            members: users[1..size].iter().map(|user| Listener::new(&crowd, user)).collect(),
            latecomers: users[size..].iter().map(|user| Listener::new(&probes, user)).collect(),
            users,
            probes,
            crowd,
            router,
        };
        let radios = trial.radios();
        let runtime = &trial.crowd.runtime;
        in_parallel(radios.len(), |index| runtime.block_on(radios[index].register()).unwrap());
        trial
    }

    /// Returns the radios of the caller, the other members and the latecomers, in that order.
    fn radios(&self) -> Vec<&Radio> {
        let listeners = self.members.iter().chain(&self.latecomers).map(|listener| &listener.radio);
        [&self.caller.radio].into_iter().chain(listeners).collect()
    }

    /// Creates a group, to which all but the latecomers affiliate.
    fn create_group(&self, group: &str) {
        let document = json!({"floor": {"stop_talking_ms": 0}});
        self.router.import_group(group, &self.users, document);
        let radios = self.radios();
        let runtime = &self.crowd.runtime;
        in_parallel(1 + self.members.len(), |index| {
            runtime.block_on(radios[index].affiliate(Some(group))).unwrap()
        });
    }

    fn remove_group(&self, group: &str) {
        self.router.api.delete(&format!("/v1/groups/{group}")).success();
        let radios = self.radios();
        wait_until("every radio has had its BYE", || {
            radios.iter().all(|radio| radio.status().borrow().call.is_none())
        });
        for listener in self.members.iter().chain(&self.latecomers) {
            listener.discard_speech();
        }
        self.caller.floor.drain();
    }

    fn call(&self, group: &str, ssrc: u32) -> Call {
        let listen = |member: &Listener| self.crowd.runtime.spawn(member.hear(ssrc));
        let listening: Vec<_> = self.members.iter().map(listen).collect();
        thread::sleep(SETTLING_TIME);

        let start = Instant::now();
        let router_ports = self.caller.call(&self.probes, group, ssrc);
        let caller_may_talk = start.elapsed();
        let is_over = AtomicBool::new(false);
        let caller = &self.caller;
        thread::scope(|scope| {
            scope.spawn(|| caller.talk(router_ports, ssrc, &is_over));
            let heard =
                listening.into_iter().map(|task| self.crowd.runtime.block_on(task).unwrap());
            let last_member_hears = heard.max().unwrap() - start;
            thread::sleep(SETTLING_TIME);
            let enter = |latecomer| self.late_entry(latecomer, group, ssrc);
            let late_entries = self.latecomers.iter().map(enter).collect();
            is_over.store(true, Ordering::Relaxed);
            Call { caller_may_talk, last_member_hears, late_entries }
        })
    }

    fn late_entry(&self, latecomer: &Listener, group: &str, ssrc: u32) -> Duration {
        // The entry before ended on a frame, so this one starts at a random time between two.
        thread::sleep(FRAME_TIME.mul_f64(fastrand::f64()));
        let start = Instant::now();
        let (affiliated, heard) = self.probes.runtime.block_on(async {
            tokio::join!(latecomer.radio.affiliate(Some(group)), latecomer.hear(ssrc))
        });
        affiliated.expect("a latecomer cannot affiliate");
        heard - start
    }
}
