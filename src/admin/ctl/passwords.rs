//! `ctl sip-passwords`: sets the passwords of SIP clients, for one user or from a spreadsheet.
//!
//! A password is never an argument, since other users of the host could read it there, and no
//! message quotes one.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufRead, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context as _, Result, bail, ensure};
use mcx_control::UserId;
use serde_json::{Value, json};
use unicode_normalization::UnicodeNormalization;

use super::import::{MAX_FILE_BYTES, is_user_title, normalize};
use super::sheet::{self, Row};
use super::{Context, output};
use crate::protocol::sip::digest::MAX_PASSWORD_LEN;
use crate::util::secret::Secret;
use crate::util::text;

/// The normalised titles that the `password` column may have.
const PASSWORD_TITLES: [&str; 3] = ["password", "passwords", "sippassword"];
/// How many requests are made at once. Those that arrive together share one commit.
const PARALLEL_REQUESTS: usize = 16;
/// A generated password has this many hexadecimal digits, which is 96 bits and can still be typed.
const GENERATED_LEN: usize = 24;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Set a user's password to the first line of standard input, which ends their registrations
    Set {
        /// A name such as `alice`, or a URI such as `sip:alice@example.org`
        user: UserId,
        /// Make one up instead; it is shown only now
        #[arg(long)]
        generate: bool,
    },
    /// Set many, from the `user` and `password` columns of a spreadsheet
    Import {
        /// A CSV file with a header; other columns are passed over
        file: PathBuf,
        /// Make one up for each user who has none in the file; they are shown only now
        #[arg(long)]
        generate: bool,
        /// Only check the file
        #[arg(long)]
        dry_run: bool,
    },
    /// Remove a user's password, which ends their registrations
    Remove {
        /// A name such as `alice`, or a URI such as `sip:alice@example.org`
        user: UserId,
    },
}

/// A password that is to be set.
struct Assignment {
    user: String,
    password: String,
    is_generated: bool,
}

impl Assignment {
    /// Assigns `password` to a user, or a generated one if there is none.
    fn new(user: String, password: Option<String>) -> Result<Self> {
        let is_generated = password.is_none();
        let password = match password {
            Some(password) => password,
            None => Secret::generate()?.reveal().chars().take(GENERATED_LEN).collect(),
        };
        Ok(Self { user, password, is_generated })
    }

    fn submit(&self, context: &Context) -> Result<()> {
        let body = json!({"password": self.password});
        Ok(context.admin.put(&["users", &self.user, "sip-password"], &body)?)
    }
}

pub(super) fn run(context: &Context, command: Command) -> Result<()> {
    match command {
        Command::Set { user, generate } => {
            let password = if generate { None } else { Some(read_password()?) };
            let assignment = Assignment::new(context.short.id(user.as_str()), password)?;
            assignment.submit(context)?;
            print_generated(context, [&assignment])
        }
        Command::Import { file, generate, dry_run } => import(context, &file, generate, dry_run),
        Command::Remove { user } => {
            Ok(context.admin.delete(&["users", user.as_str(), "sip-password"])?)
        }
    }
}

fn read_password() -> Result<String> {
    if io::stdin().is_terminal() {
        output::note("Type the password and press Enter. It shows on the screen.");
    }
    let mut line = Vec::new();
    io::stdin().lock().take(2 * MAX_PASSWORD_LEN as u64).read_until(b'\n', &mut line)?;
    ensure!(line.len() < 2 * MAX_PASSWORD_LEN, "a password has at most {MAX_PASSWORD_LEN} bytes");
    let line = str::from_utf8(&line).ok().context("the password is not UTF-8")?;
    let password = line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
    ensure!(!password.is_empty(), "standard input has no password; --generate makes one up");
    Ok(password.into())
}

fn print_generated<'a>(
    context: &Context,
    assignments: impl IntoIterator<Item = &'a Assignment>,
) -> Result<()> {
    let generated = assignments.into_iter().filter(|assignment| assignment.is_generated);
    let items: Vec<Value> =
        generated.map(|own| json!({"user": own.user, "password": own.password})).collect();
    if items.is_empty() {
        return Ok(());
    }
    context.output.table(json!({"items": items}), "user password")
}

fn import(context: &Context, file: &Path, generate: bool, dry_run: bool) -> Result<()> {
    let text = text::read(file, MAX_FILE_BYTES)?;
    let users = context.get_all(&["users"], &[("limit", "10000")])?;
    let ids =
        users["items"].as_array().into_iter().flatten().filter_map(|user| user["id"].as_str());
    let known = BTreeSet::from_iter(ids.map(|id| context.short.id(id)));
    let find_user = |cell: &str| {
        let spellings = [cell.into(), String::from_iter(cell.nfc())];
        spellings.into_iter().map(|id| context.short.id(&id)).find(|id| known.contains(id))
    };
    let assignments =
        read_sheet(&text, generate, find_user).with_context(|| file.display().to_string())?;
    let total = assignments.len();
    if dry_run {
        output::note(&format!("would set the passwords of {total} users"));
        return Ok(());
    }
    let (done, outcome) = submit_all(context, &assignments);
    let count = done.len();
    print_generated(context, done)?;
    outcome.with_context(|| format!("only {count} of {total} passwords are known to be set"))?;
    output::note(&format!("set the passwords of {total} users"));
    Ok(())
}

/// Reads and checks the whole file. `find_user` gives the ID of the user whom a cell names.
fn read_sheet(
    text: &str,
    generate: bool,
    find_user: impl Fn(&str) -> Option<String>,
) -> Result<Vec<Assignment>> {
    let (header, rows) = sheet::read(text, is_user_title)?;
    let column = |name: &str, is_title: fn(&str) -> bool| {
        let mut found = (0..header.cells.len()).filter(|index| is_title(&header.cells[*index]));
        let first = found.next();
        ensure!(found.next().is_none(), "row {}: there are two `{name}` columns", header.number);
        Ok(first)
    };
    let user_column = column("user", is_user_title)?;
    let password_column =
        column("password", |title| PASSWORD_TITLES.contains(&normalize(title).as_str()))?;
    ensure!(
        generate || password_column.is_some(),
        "there is no `password` column; --generate makes passwords up"
    );
    let mut passwords = BTreeMap::<String, Option<(usize, String)>>::new();
    let mut first_rows = BTreeMap::new();
    for row in rows {
        let Row { number, cells } = row?;
        // Exports that are joined end to end repeat their header.
        if cells == header.cells {
            continue;
        }
        let cell = |column: Option<usize>| cells.get(column?).filter(|cell| !cell.is_empty());
        // The cell is not quoted, since it holds a password if the columns are mixed up.
        let user = cell(user_column).and_then(|name| find_user(name));
        let user = user.with_context(|| format!("row {number}: there is no such user"))?;
        ensure!(
            cells.iter().skip(header.cells.len()).all(String::is_empty),
            "row {number} has more cells than the header; put its password in quotation marks"
        );
        first_rows.entry(user.clone()).or_insert(number);
        let known = passwords.entry(user).or_default();
        let Some(password) = cell(password_column) else { continue };
        check_cell(password).with_context(|| format!("row {number}, column `password`"))?;
        let (earlier, first) = known.get_or_insert((number, password.clone()));
        ensure!(first == password, "row {number} gives another password than row {earlier}");
    }
    ensure!(!passwords.is_empty(), "there is no row below the header");
    let mut assignments = Vec::new();
    for (user, password) in passwords {
        if password.is_none() && !generate {
            bail!("row {}: {user} has no password; --generate makes one up", first_rows[&user]);
        }
        assignments.push(Assignment::new(user, password.map(|(_, password)| password))?);
    }
    Ok(assignments)
}

fn check_cell(password: &str) -> Result<()> {
    ensure!(password.len() <= MAX_PASSWORD_LEN, "it is longer than {MAX_PASSWORD_LEN} bytes");
    ensure!(!password.contains(char::is_control), "it holds a control character");
    let is_rounded = password.contains("E+") && password.replace(',', ".").parse::<f64>().is_ok();
    ensure!(!is_rounded, "a spreadsheet seems to have made a number of it; format it as text");
    Ok(())
}

/// Sets the passwords until one is refused. Returns those that were set, in order.
fn submit_all<'a>(
    context: &Context,
    assignments: &'a [Assignment],
) -> (Vec<&'a Assignment>, Result<()>) {
    let has_failed = AtomicBool::new(false);
    let submit_share = |share: &'a [Assignment]| {
        for (index, assignment) in share.iter().enumerate() {
            if has_failed.load(Ordering::Relaxed) {
                return (&share[..index], Ok(()));
            }
            if let Err(error) = assignment.submit(context) {
                has_failed.store(true, Ordering::Relaxed);
                return (&share[..index], Err(anyhow::anyhow!("{}: {error}", assignment.user)));
            }
        }
        (share, Ok(()))
    };
    let shares = assignments.chunks(assignments.len().div_ceil(PARALLEL_REQUESTS).max(1));
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(shares.map(|share| scope.spawn(move || submit_share(share))));
        let mut done = Vec::new();
        let mut outcome = Ok(());
        for thread in threads {
            let (set, result) =
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            done.extend(set);
            outcome = outcome.and(result);
        }
        (done, outcome)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, generate: bool) -> Result<Vec<Assignment>, String> {
        let find_user = |name: &str| ["ann", "bob"].contains(&name).then(|| name.to_owned());
        read_sheet(text, generate, find_user).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn a_sheet_may_have_notes_other_columns_and_repeated_users() {
        let text =
            "Radios\n\nName;User ID;SIP Password\nAnn;ann;\"a;b\"\nBob;bob;=\"007\"\nAnn;ann;\n";
        let all = read(text, false).unwrap();
        let pairs = Vec::from_iter(all.iter().map(|own| (&*own.user, &*own.password)));
        assert_eq!(pairs, [("ann", "a;b"), ("bob", "007")]);
    }

    #[test]
    fn only_missing_passwords_are_generated() {
        let all = read("user,password\nann,given\nbob,\n", true).unwrap();
        assert_eq!((all[0].is_generated, &*all[0].password), (false, "given"));
        assert_eq!((all[1].is_generated, all[1].password.len()), (true, GENERATED_LEN));
    }

    #[test]
    fn a_bad_sheet_is_refused_without_quoting_a_password() {
        let long = format!("user,password\nann,{}\n", "hunter2".repeat(40));
        for (text, cause) in [
            ("user,name\nann,Ann\n", "no `password` column"),
            ("user,password\n", "no row below"),
            ("user,password\nhunter2,ann\n", "row 2: there is no such user"),
            ("user,password\nann,\n", "row 2: ann has no password"),
            (
                "user,password\nann,hunter2\nann,hunter3\n",
                "row 3 gives another password than row 2",
            ),
            ("user,password\nann,hunter2,x\n", "more cells than the header"),
            ("user,password,password\nann,hunter2,x\n", "two `password` columns"),
            ("user,password\nann,1.23E+11\n", "made a number"),
            (&long, "longer than 256 bytes"),
        ] {
            let error = read(text, false).err().unwrap();
            assert!(error.contains(cause) && !error.contains("hunter"), "{error}");
        }
    }
}
