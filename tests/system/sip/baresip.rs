//! An ordinary softphone, which knows nothing of MCPTT, dials a group and is heard.

use std::f64::consts::TAU;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::gstreamer::{AMR_WB, pipeline};
use crate::support::sip::{self, password_of, uri};
use crate::support::{Host, Process, Router, run, wait_until};

const TONE_HZ: f64 = 700.0;
const SAMPLE_RATE: f64 = 16_000.0;
/// One second of speech.
const PACKETS: usize = 50;

#[test]
fn baresip_registers_dials_a_group_and_is_heard() {
    Host::isolate(|host| {
        // baresip does not use a loopback address.
        host.ip("address add 192.0.2.1/32 dev lo");
        let launch = sip::launch().set("sip.listen", "192.0.2.1:5060");
        let router = launch.set("media.bind", "192.0.2.1").start();
        router.sip_group("fire", &["ana", "ben"], json!({}));
        let mut ben =
            sip::Client::new("ben", sip::Transport::udp("192.0.2.1", router.sip_address()))
                .into_member_of("fire");
        let directory = TempDir::new().unwrap();
        let _baresip = start_baresip(&router, directory.path());

        let call = ben.answer();
        call.setup.assert_info("mcptt-calling-user-id", &uri("ana"));
        let taken = call.radio.expect(crate::support::floor::Kind::Taken);
        assert_eq!(taken.granted_party(), uri("ana"));
        let packets: Vec<_> =
            (0..PACKETS).map(|_| call.radio.media.receive(call.radio.leg().media)).collect();
        let samples = decode(directory.path(), &packets);
        assert_eq!(samples.len(), PACKETS * 320);
        let share = share_of_tone(&samples[samples.len() / 2..]);
        assert!(share > 0.8, "only {share:.2} of what ben heard is the tone");
        wait_until("baresip is registered", || {
            let registrations = router.api.items("/v1/registrations");
            registrations.iter().any(|registration| registration["user"] == uri("ana"))
        });
    });
}

/// Starts baresip with a tone as its microphone, and has it dial the group.
fn start_baresip(router: &Router, directory: &Path) -> Process {
    run(&mut pipeline(
        directory,
        &format!(
            "audiotestsrc freq={TONE_HZ} volume=0.3 samplesperbuffer=16000 num-buffers=30 \
             ! audio/x-raw,format=S16LE,rate=16000,channels=1 ! wavenc ! filesink location=tone.wav"
        ),
    ));
    let config = "sip_listen 192.0.2.1:5080\nnet_interface 192.0.2.1\n\
                  audio_source aufile,tone.wav\naudio_player aubridge,none\n\
                  module_path /usr/lib/baresip/modules\n\
                  module amr.so\nmodule aufile.so\nmodule aubridge.so\n\
                  module_tmp account.so\nmodule_app menu.so\n";
    let account = format!(
        "<{}>;auth_pass={};outbound=\"sip:{}\";regint=600;audio_codecs=AMR-WB/16000/1\n",
        uri("ana"),
        password_of("ana"),
        router.sip_address(),
    );
    fs::write(directory.join("config"), config).unwrap();
    fs::write(directory.join("accounts"), account).unwrap();
    Process::spawn(
        Command::new("baresip")
            .current_dir(directory)
            .args(["-f", ".", "-t", "30", "-e", &format!("/dial {}", uri("fire"))])
            .stdout(File::create(directory.join("output")).unwrap()),
    )
}

/// Has GStreamer decode octet-aligned AMR-WB.
fn decode(directory: &Path, packets: &[Vec<u8>]) -> Vec<f64> {
    let mut stream = Vec::new();
    for packet in packets {
        stream.extend(u16::try_from(packet.len()).unwrap().to_be_bytes());
        stream.extend(packet);
    }
    fs::write(directory.join("heard.rtp"), stream).unwrap();
    let caps = AMR_WB
        .replace("x-rtp", "x-rtp-stream")
        .replace("payload=96", &format!("payload={}", packets[0][1] & 0x7f));
    run(&mut pipeline(
        directory,
        &format!(
            "filesrc location=heard.rtp ! {caps} ! rtpstreamdepay ! rtpamrdepay ! amrwbdec \
             ! filesink location=heard.pcm"
        ),
    ));
    let pcm = fs::read(directory.join("heard.pcm")).unwrap();
    pcm.as_chunks().0.iter().map(|&sample| i16::from_le_bytes(sample).into()).collect()
}

/// The share of the samples' energy that lies at the tone's frequency. Silence has none.
fn share_of_tone(samples: &[f64]) -> f64 {
    let correlation = |wave: fn(f64) -> f64| -> f64 {
        let phase = |index: usize| TAU * TONE_HZ * index as f64 / SAMPLE_RATE;
        samples.iter().enumerate().map(|(index, sample)| sample * wave(phase(index))).sum()
    };
    let in_tone = correlation(f64::sin).powi(2) + correlation(f64::cos).powi(2);
    let energy: f64 = samples.iter().map(|sample| sample * sample).sum();
    2.0 * in_tone / (samples.len() as f64 * energy.max(1.0))
}
