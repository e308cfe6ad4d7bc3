//! Wireshark and GStreamer as judges of recordings.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::codecs::{carry, feed, packets};
use crate::gstreamer::{AMR_WB, pipeline, speak};
use crate::support::{BackEnd, Host, Radio, Router, run};

on_isolated_hosts!(wireshark_reads_a_recording_and_its_amr_wb_plays, opus_plays_with_its_pauses);

/// A talker and a listener in a recorded group.
fn pair(router: &Router, format: Value) -> [Radio; 2] {
    let members = json!([{"user": "from"}, {"user": "to"}]);
    router.api.create_group("ops", &json!({"members": members, "record": true}));
    ["from", "to"]
        .map(|user| Radio::new(user).plain_rtp().with("format", &format).join(router, "ops"))
}

/// Exports the speech, and has GStreamer find out what the file is and decode it.
fn play(router: &Router, name: &str) -> Vec<u8> {
    run(&mut router.ctl(&format!("recordings export {name} --group ops")));
    let chain = "decodebin ! audioconvert ! audio/x-raw,format=S16LE,channels=1";
    let description = format!("filesrc location={name} ! {chain} ! filesink location=played");
    run(&mut pipeline(&router.file(""), &description));
    fs::read(router.file("played")).unwrap()
}

fn wireshark_reads_a_recording_and_its_amr_wb_plays(_: &Host, io: BackEnd) {
    let router = Router::start(io);
    let directory = router.file("");
    let sent = packets(&directory, &speak(&directory));
    let [from, to] =
        pair(&router, json!({"codec": "AMR-WB", "payload_type": 96, "octet_align": true}));
    carry(&from, &to, &sent);
    assert_eq!(router.api.bursts("group=ops", 1)[0]["codec"], "AMR-WB");

    run(&mut router.ctl("recordings export all.pcapng"));
    let entries = |path| fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
    let mut stored = entries(router.file("state/recordings/groups")).flat_map(entries);
    let stored = stored.find(|path| path.extension().unwrap() == "pcapng").unwrap();
    let expected = sent.iter().map(|packet| format!("{}\t\t\n", hex::encode(&packet[12..])));
    let expected = String::from_iter(expected);
    for file in [stored, router.file("all.pcapng")] {
        let tshark =
            |words: &str| run(Command::new("tshark").arg("-r").arg(&file).args(words.split(' ')));
        let fields = tshark("-T fields -e rtp.payload -e _ws.malformed -e frame.drop_count");
        assert!(fields == expected, "{fields}");
        let comments = tshark("-c 1 -T fields -e frame.comment");
        assert!(comments.contains("sip:from@example.org in sip:ops@example.org"), "{comments}");
    }
    let heard = feed(&directory, &sent, AMR_WB, "rtpamrdepay ! amrwbdec");
    assert!(heard.len() > 64_000 && play(&router, "speech.awb") == heard);
}

fn opus_plays_with_its_pauses(_: &Host, io: BackEnd) {
    let router = Router::start(io);
    let tone = "audiotestsrc num-buffers=100 samplesperbuffer=960 ! audio/x-raw,rate=48000,channels=1 \
                ! opusenc ! rtpopuspay pt=96";
    let mut sent = packets(&router.file(""), tone);
    let frames = sent.len();
    sent.drain(40..60);
    let [from, to] = pair(&router, json!({"codec": "opus", "payload_type": 96}));
    carry(&from, &to, &sent);
    router.api.bursts("group=ops", 1);

    let played = play(&router, "tone.opus");
    let samples = Vec::from_iter(played.as_chunks().0.iter().map(|it| i16::from_le_bytes(*it)));
    assert!(samples.len().abs_diff(960 * frames) <= 960, "{} samples", samples.len());
    let peak = |frame: usize| *samples[960 * frame..][..960].iter().max().unwrap();
    assert!(peak(20) > 20_000 && peak(57) < 5000 && peak(80) > 20_000);
    let wrong = router.ctl("recordings export tone.awb").output().unwrap();
    assert!(String::from_utf8_lossy(&wrong.stderr).contains("the speech is Opus"), "{wrong:?}");
}
