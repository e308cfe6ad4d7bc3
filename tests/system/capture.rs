//! Captures the UDP and Diameter packets on a test host, for tshark to read.

use std::fs;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use tempfile::NamedTempFile;

use crate::support::{Process, Socket, run, wait_until};

pub(crate) struct Capture {
    file: NamedTempFile,
    tcpdump: Option<Process>,
}

impl Capture {
    pub(crate) fn start() -> Self {
        Self::on("lo")
    }

    /// Starts to capture on `interface`, which is `lo` or `any`.
    pub(crate) fn on(interface: &str) -> Self {
        let file = NamedTempFile::new().unwrap();
        let tcpdump = Process::spawn(
            Command::new("tcpdump")
                .args(["-i", interface, "-s", "4096", "--immediate-mode", "-U", "-w", "-"])
                .arg("udp or tcp port 3868")
                .stdout(file.reopen().unwrap())
                .stderr(Stdio::null()),
        );
        let capture = Self { file, tcpdump: Some(tcpdump) };
        capture.catch_up();
        capture
    }

    /// Waits until everything sent so far is in the file.
    fn catch_up(&self) {
        if self.tcpdump.is_none() {
            return;
        }
        let socket = Socket::on("127.0.0.1");
        let mark = fastrand::u128(..).to_be_bytes();
        wait_until("tcpdump has caught up", || {
            socket.send(&mark, socket.address());
            fs::read(self.file.path()).unwrap().windows(mark.len()).any(|bytes| bytes == mark)
        });
    }

    /// Ends the capture, and changes every occurrence of four octets in it.
    pub(crate) fn replacing(mut self, old: &[u8; 4], new: &[u8; 4]) -> Self {
        self.catch_up();
        self.tcpdump = None;
        let mut bytes = fs::read(self.file.path()).unwrap();
        while let Some(at) = bytes.windows(4).position(|window| window == old) {
            bytes[at..at + 4].copy_from_slice(new);
        }
        fs::write(self.file.path(), bytes).unwrap();
        self
    }

    /// Returns a line for each packet that matches `filter`, with those of `fields` that the packet
    /// has. Packets on the port of `floor` are decoded as RTCP.
    pub(crate) fn fields(
        &self,
        floor: SocketAddr,
        filter: &str,
        fields: &[impl AsRef<str>],
    ) -> Vec<String> {
        self.dissect(&[&format!("-dudp.port=={},rtcp", floor.port())], filter, fields)
    }

    /// Like [`Self::fields`], with any options for tshark.
    pub(crate) fn dissect(
        &self,
        options: &[&str],
        filter: &str,
        fields: &[impl AsRef<str>],
    ) -> Vec<String> {
        self.catch_up();
        let mut tshark = Command::new("tshark");
        tshark.arg("-r").arg(self.file.path()).args(["-n", "-Y", filter, "-T", "fields"]);
        tshark.args(options);
        tshark.args(fields.iter().flat_map(|field| ["-e", field.as_ref()]));
        let tidy = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        run(&mut tshark).lines().map(tidy).collect()
    }
}
