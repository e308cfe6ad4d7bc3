//! `mcx-router check`: validates the settings, and compares their needs with what the host offers.

mod host;
mod verdict;

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::Result;

use self::host::Host;
use self::verdict::{Finding, Grade};
use crate::settings::Settings;

#[derive(clap::Args)]
#[command(after_help = "It exits with 1 only if the settings are invalid. What the host offers \
                        depends on the user, so run it as the router will run.")]
pub(crate) struct Args {
    /// The settings [default: those that `serve` uses with no file]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let settings = args.config.as_deref().map(Settings::read).transpose()?.unwrap_or_default();
    settings.api.check_files()?;
    settings.sip.tls()?;
    let mut report = String::new();
    if let Some(file) = &args.config {
        writeln!(report, "{} is valid\n", file.display())?;
    }
    let media = settings.dataplane();
    let findings = verdict::assess(&Host::probe(&media), &media, settings.api.max_connections());
    for Finding { subject, grade, state, remedy } in &findings {
        writeln!(report, "{subject:<16}{:<9}{state}", grade.label())?;
        if *grade != Grade::Ok {
            for line in remedy {
                writeln!(report, "{:25}{line}", "")?;
            }
        }
    }
    if findings.iter().any(|finding| finding.grade == Grade::Missing) {
        writeln!(report, "\nWith these settings, the router would not start here as this user.")?;
    }
    Ok(crate::util::terminal::print(report.as_bytes())?)
}
