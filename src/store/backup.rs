//! A backup: JSON lines with a head, each record, and a digest of all that.

use std::collections::BTreeMap;
use std::io::ErrorKind;

use anyhow::{Context, Result, ensure};
use mcx_control::{Domain, Timestamp};
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use super::{FORMAT, Reader};
use crate::state_dir::{READ_TOKEN, StateDir, TOKEN};

/// What clients know the router by. The key comes before its certificate, as when they are made.
const FILES: [&str; 4] = [TOKEN, READ_TOKEN, "key.pem", "certificate.pem"];

#[derive(Serialize, Deserialize)]
pub(crate) struct Head {
    mcx_router_backup: u64,
    pub(super) domain: Domain,
    pub(super) time: Timestamp,
    files: BTreeMap<String, String>,
}

impl Head {
    /// Only known names, so that a backup cannot write anywhere else.
    pub(super) fn files(&self) -> impl Iterator<Item = (&str, &str)> {
        FILES.into_iter().filter_map(|name| Some((name, self.files.get(name)?.as_str())))
    }
}

/// Its kind, key and value.
pub(crate) type Record = [String; 3];

fn seal(body: &str) -> String {
    format!("{{\"sha256\":\"{}\"}}", hex::encode(digest(&SHA256, body.as_bytes())))
}

/// The store as it was at one moment. Changes go on meanwhile.
pub(crate) fn make(store: &Reader, state: &StateDir, domain: &Domain) -> Result<String> {
    let mut files = BTreeMap::new();
    for name in FILES {
        match std::fs::metadata(state.file(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            _ => drop(files.insert(name.into(), crate::text::read(&state.file(name), 1 << 20)?)),
        }
    }
    let time = crate::hub::Clock::start().now();
    let head = Head { mcx_router_backup: FORMAT, domain: domain.clone(), time, files };
    let mut text = serde_json::to_string(&head)? + "\n";
    store.each(|kind, key, value| {
        text.extend([&serde_json::to_string(&[kind, key, value])?, "\n"]);
        Ok(())
    })?;
    Ok(format!("{text}{}\n", seal(&text)))
}

pub(crate) fn parse(text: &str) -> Result<(Head, Vec<Record>)> {
    let head = serde_json::from_str::<Head>(text.lines().next().unwrap_or_default());
    let head = head.ok().context("it is not a backup; `mcx-router ctl backup` makes one")?;
    let format = head.mcx_router_backup;
    ensure!(format == FORMAT, "it has format {format}, and this version reads only {FORMAT}");
    let text = text.trim_end();
    let (body, last) = text.split_at(text.rfind('\n').map_or(0, |at| at + 1));
    ensure!(last == seal(body), "it is cut short or damaged: its digest does not match");
    let records = body.lines().skip(1).map(serde_json::from_str).collect::<Result<_, _>>()?;
    Ok((head, records))
}
