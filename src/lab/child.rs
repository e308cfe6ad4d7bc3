//! Starts a temporary router for `demo` and `load`.
//!
//! The router is this binary, run as `serve` in a child process. It listens on loopback, and its
//! files are removed when it ends.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{self, Child, Command, Stdio};
use std::{env, thread};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use crate::admin::http_client::Admin;
use crate::settings::read_token;
use crate::settings::state_dir::READ_TOKEN;
use crate::util::secret::Secret;

/// The environment variable that names the directory which a child removes if its parent dies.
const DIRECTORY_VARIABLE: &str = "MCX_CHILD_DIRECTORY";
const DIRECTORY_PREFIX: &str = "mcx-router-child-";
const LOG: &str = "log";
const STATE: &str = "state";

/// The options that a command passes on to the router that it starts.
#[derive(clap::Args)]
pub(crate) struct Options {
    /// Worker threads of the router that this command starts [default: 1]
    #[arg(long, value_name = "N")]
    workers: Option<u16>,
    /// I/O back end of the router that this command starts [default: auto]
    #[arg(long, value_parser = ["auto", "uring", "socket"])]
    io: Option<String>,
}

/// A router in a child process. Dropping it ends the process and removes its files.
pub(crate) struct Router {
    process: Child,
    directory: TempDir,
    /// The base URL of the router's API.
    api: String,
    /// The address at which the router serves SIP, if it does.
    pub(crate) sip: Option<SocketAddr>,
}

impl Router {
    /// Starts a router and waits until it is ready. Also returns a client of its API.
    pub(crate) fn start(options: &Options, serves_sip: bool) -> Result<(Self, Admin)> {
        let directory = tempfile::Builder::new()
            .prefix(DIRECTORY_PREFIX)
            .permissions(Permissions::from_mode(0o700))
            .tempdir()
            .context("cannot make a temporary directory for the router (see TMPDIR)")?;
        let token = Secret::generate()?;
        let file = directory.path().join("settings.toml");
        fs::write(&file, settings(options, serves_sip, directory.path(), token.reveal()))
            .with_context(|| format!("cannot write {}", file.display()))?;

        let process = Command::new(env::current_exe()?)
            .args(["serve", "--config"])
            .arg(&file)
            .env(DIRECTORY_VARIABLE, directory.path())
            .env_remove("MCX_TOKEN")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(directory.path().join(LOG))?)
            // Ctrl-C must reach only the parent, which still needs the router while it winds down.
            .process_group(0)
            .spawn()
            .context("cannot start the router")?;
        let mut router = Self { process, directory, api: String::new(), sip: None };
        router.wait_until_ready()?;
        let admin = Admin::new(&router.api, token.reveal())?;
        Ok((router, admin))
    }

    /// Returns a dashboard link that signs in with the read-only token. The token is in the URL's
    /// fragment, which a browser never sends.
    pub(crate) fn dashboard(&self) -> Result<String> {
        let token = read_token(&self.directory.path().join(STATE).join(READ_TOKEN))?;
        Ok(format!("{}/#token={}", self.api, token.reveal()))
    }

    /// Reads the router's `ready` line, and takes the router's addresses from it.
    fn wait_until_ready(&mut self) -> Result<()> {
        let mut line = String::new();
        let stdout = self.process.stdout.as_mut().context("the router has no standard output")?;
        BufReader::new(stdout).read_line(&mut line)?;
        let field = |name| line.split_whitespace().find_map(|word| word.strip_prefix(name));
        let Some(api) = field("api=") else {
            bail!("the router did not start:\n{}", self.log().trim_end());
        };
        self.api = api.to_owned();
        self.sip = field("sip=").map(str::parse).transpose()?;
        Ok(())
    }

    fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join(LOG)).unwrap_or_default()
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        if let Ok(Some(status)) = self.process.try_wait()
            && status.signal().is_some()
        {
            eprintln!("the router ended early ({status})");
        }
        // The router's state is about to be removed, so a graceful stop would gain nothing.
        let _ = self.process.kill();
        let _ = self.process.wait();
        for line in self.log().lines() {
            if ["WARN", "ERROR", "panicked"].iter().any(|word| line.contains(word)) {
                eprintln!("router: {line}");
            }
        }
    }
}

/// Returns the text of the child's settings file.
fn settings(options: &Options, serves_sip: bool, directory: &Path, token: &str) -> String {
    let state_dir = directory.join(STATE).to_string_lossy().into_owned();
    let workers = options.workers.unwrap_or(1);
    let io = options.io.as_deref().unwrap_or("auto");
    let mut table = toml::toml! {
        state_dir = state_dir
        [media]
        bind = "127.0.0.1"
        port = 0
        workers = workers
        io = io
        [api]
        listen = "127.0.0.1:0"
        token = token
        [quic]
        listen = "127.0.0.1:0"
    };
    if serves_sip {
        table.extend(toml::toml! {
            [sip]
            listen = "127.0.0.1:0"
        });
    }
    table.to_string()
}

/// Makes a child process clean up and exit when its parent is gone. It does nothing in any other
/// process.
///
/// The parent holds the other end of standard input, and that pipe closes however the parent dies.
pub(crate) fn follow_parent() {
    let Some(directory) = env::var_os(DIRECTORY_VARIABLE).map(PathBuf::from) else { return };
    let name = directory.file_name().unwrap_or_default();
    if !name.to_string_lossy().starts_with(DIRECTORY_PREFIX) {
        return;
    }
    thread::spawn(move || {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        let _ = fs::remove_dir_all(directory);
        process::exit(0);
    });
}
