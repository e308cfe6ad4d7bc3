//! `mcx-router ctl`: administration through the HTTP API.
//!
//! Most subcommands are one request each, and are generated from the tables in [`catalogue`],
//! [`partners`] and [`maintenance`]. The others have modules of their own.

mod catalogue;
mod directory;
mod events;
mod export;
mod field;
mod fleet;
mod import;
mod maintenance;
mod output;
mod partners;
mod passwords;
mod pieces;
mod records;
mod sheet;
mod short;
mod verb;

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use serde::Deserialize;
use serde_json::{Value, json};
use ureq::http::Method;

use self::output::Output;
use self::short::Shortener;
use crate::admin::connection;
use crate::admin::http_client::{self, Admin};

const EXAMPLES: &str = "\
Examples:
  mcx-router ctl apply fleet.toml --dry-run
  mcx-router ctl users set alice --organisation 'County Fire'
  mcx-router ctl members set fire-north alice --priority 100
  mcx-router ctl --as alice alerts raise --group fire-north
  mcx-router ctl calls list --json

An ID such as `alice` is short for `sip:alice@<the router's domain>`.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(subcommand)]
    command: Command,
    /// Print JSON instead of tables
    #[arg(long, global = true, help_heading = "Output")]
    json: bool,
    #[command(flatten)]
    connection: connection::Args,
    /// Act as this user, held to their permissions
    #[arg(long = "as", global = true, value_name = "USER")]
    acting: Option<mcx_control::UserId>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make the directory agree with a fleet file: all of it, or nothing
    Apply {
        /// Users, groups, aliases and alert areas in TOML, as `export` writes them
        file: PathBuf,
        /// Only say what would change
        #[arg(long)]
        dry_run: bool,
        /// Also remove whatever the file does not name
        #[arg(long)]
        prune: bool,
    },
    /// Write the directory as a fleet file
    Export {
        /// Where to write it [default: standard output]
        file: Option<PathBuf>,
    },
    /// Merge users and memberships from a spreadsheet: all of them, or nothing
    Import(import::Args),
    /// The passwords that SIP clients register with
    #[command(subcommand)]
    SipPasswords(passwords::Command),
    /// Follow what happens, and resume when the connection breaks
    Events(events::Args),
    /// List and export recorded talk bursts
    #[command(subcommand)]
    Recordings(records::Recordings),
    /// Read the audit log
    Audit(records::Audit),
    /// Write a backup of the running router, with its keys and tokens, for `mcx-router restore`
    Backup {
        /// Where to write it
        file: PathBuf,
    },
    #[command(flatten)]
    Procedure(verb::Invocation),
}

/// What every subcommand needs: the API client, and the way to print results.
struct Context {
    admin: Admin,
    short: Shortener,
    output: Output,
}

impl Context {
    /// Gets a resource. If it is a paged list, all the pages are fetched and joined.
    fn get_all(&self, path: &[&str], query: &[(&str, &str)]) -> Result<Value> {
        let mut page: Value = self.admin.call(Method::GET, path, query, None)?;
        let mut items = Vec::new();
        while let Some(more) = page.get_mut("items").and_then(Value::as_array_mut) {
            items.append(more);
            let Some(next) = page["next"].as_str() else { return Ok(json!({"items": items})) };
            page =
                self.admin.call(Method::GET, path, &[query, &[("after", next)]].concat(), None)?;
        }
        Ok(page)
    }
}

fn execute(Args { command, json, connection, acting }: Args) -> Result<()> {
    #[derive(Deserialize)]
    struct System {
        domain: mcx_control::Domain,
    }
    let admin = connection.open()?;
    let short = Shortener(admin.get::<System>(&["system"])?.domain);
    let output = Output { json, short: short.clone() };
    let context = Context { admin: admin.acting_as(acting), short, output };
    match command {
        Command::Apply { file, dry_run, prune } => fleet::apply(&context, &file, dry_run, prune),
        Command::Export { file } => export::run(&context, file.as_deref()),
        Command::Import(args) => import::run(&context, &args),
        Command::SipPasswords(command) => passwords::run(&context, command),
        Command::Events(args) => events::follow(&context, args),
        Command::Recordings(command) => records::recordings(&context, &command),
        Command::Audit(args) => records::audit(&context, &args),
        Command::Backup { file } => records::back_up(&context, &file),
        Command::Procedure(invocation) => invocation.run(&context),
    }
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    let Err(error) = execute(args) else { return Ok(ExitCode::SUCCESS) };
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
    {
        return Ok(ExitCode::SUCCESS);
    }
    output::note(&match error.downcast_ref() {
        Some(http_client::Error::Refused { problem, .. }) if !problem.to_string().is_empty() => {
            format!("error{problem}")
        }
        _ => format!("error: {}", abridge(format!("{error:#}"))),
    });
    Ok(ExitCode::FAILURE)
}

/// Leaves out the middle of a long message, which may quote a value as large as its whole file.
fn abridge(message: String) -> String {
    const KEPT_AT_EACH_END: usize = 500;
    if message.len() <= 2 * KEPT_AT_EACH_END {
        return message;
    }
    let head = message.floor_char_boundary(KEPT_AT_EACH_END);
    let tail = message.ceil_char_boundary(message.len() - KEPT_AT_EACH_END);
    format!("{} ... {}", &message[..head], &message[tail..])
}
