//! A nonce expires. libfaketime moves the router's clocks, so that the test need not wait for it.

use std::fs;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::support::{Host, run, sip};

#[test]
fn a_nonce_that_is_an_hour_old_is_stale() {
    Host::isolate(|_| {
        let files = run(Command::new("dpkg").args(["--listfiles", "libfaketime"]));
        let library = files.lines().find(|file| file.ends_with("/libfaketimeMT.so.1")).unwrap();
        let directory = TempDir::new().unwrap();
        let [offset, draft] = ["offset", "draft"].map(|name| directory.path().join(name));
        fs::write(&offset, "+0\n").unwrap();
        let router = sip::launch()
            .through(["env", "FAKETIME_NO_CACHE=1", "FAKETIME_DONT_FAKE_MONOTONIC=0"])
            .through([format!("LD_PRELOAD={library}")])
            .through([format!("FAKETIME_TIMESTAMP_FILE={}", offset.display())])
            .start();
        router.sip_group("fire", &["ana"], json!({}));
        let mut ana = router.sip_client("ana");
        let signed = ana.signed(ana.registration(600));

        fs::write(&draft, "+3600\n").unwrap();
        fs::rename(&draft, &offset).unwrap();
        let challenge = ana.exchange(&signed).expect_status(401);
        assert_eq!(challenge.digest_parameters("WWW-Authenticate", "stale"), ["true"; 2]);
        ana.exchange(&ana.credentials.sign(ana.repeat(&signed), &challenge, 1)).expect_status(200);
    });
}
