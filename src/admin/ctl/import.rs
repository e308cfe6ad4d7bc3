//! `ctl import`: merges users and memberships from a spreadsheet into the directory.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context as _, Result, bail, ensure};
use mcx_control::UserId;
use mcx_control::model::{Member, User};
use serde::Deserialize;
use serde_json::{Value, json};
use unicode_normalization::{UnicodeNormalization, is_nfc};

use super::catalogue::{MEMBER, USER};
use super::directory::Directory;
use super::field::{self, Field, Kind};
use super::sheet::{self, Row};
use super::short::Shortener;
use super::{Context, fleet};
use crate::util::text;

pub(super) const MAX_FILE_BYTES: u64 = 64 << 20;
const MAX_CELL_BYTES: usize = 255;
/// One cell may name many groups, so the limit on rows does not bound these two.
const MAX_GROUPS: usize = 500_000;
const MAX_MEMBERSHIPS: usize = 3_000_000;

/// The normalised titles that the `user` column may have.
const USER_TITLES: [&str; 4] = ["user", "userid", "username", "users"];

const COLUMNS_HELP: &str = "\
Columns, in any order; only `user` is needed:
  user, group (one or several)
  of the user:    organisation, max affiliations, emergency group, permissions, denied,
                  share location, max priority, manual answer, sip identity
  of the member:  priority, receive only, participant type, auto affiliate, may leave

An empty cell changes nothing. Users and groups that do not exist are created.";

#[derive(clap::Args)]
#[command(after_help = COLUMNS_HELP)]
pub(super) struct Args {
    /// A CSV file with a header, and a row for each user or membership
    file: PathBuf,
    /// Only say what would change
    #[arg(long)]
    dry_run: bool,
    /// Columns to pass over, such as name,phone
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    ignore: Vec<String>,
}

/// What a column of the spreadsheet holds.
#[derive(Clone, Copy)]
enum Column {
    User,
    Group,
    OfUser(&'static Field),
    OfMember(&'static Field),
    Ignored,
    Unnamed,
}

/// Lowercases a column title, and removes its spaces and punctuation.
pub(super) fn normalize(title: &str) -> String {
    title.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "")
}

/// Whether a cell is the title of the `user` column.
pub(super) fn is_user_title(cell: &str) -> bool {
    truncate(cell) == cell && USER_TITLES.contains(&normalize(cell).as_str())
}

/// Looks up a column by its title. The error for an unknown title suggests the nearest known one.
fn column(title: &str) -> Result<(&'static str, Column)> {
    let title = match normalize(title).as_str() {
        other if USER_TITLES.contains(&other) => "user".into(),
        "groupid" | "groups" => "group".into(),
        other => other.replace("organization", "organisation"),
    };
    let known = [("user", Column::User), ("group", Column::Group)].into_iter();
    let known = known.chain(USER.iter().map(|field| (field.flag, Column::OfUser(field))));
    let known = known.chain(MEMBER.iter().map(|field| (field.flag, Column::OfMember(field))));
    let distance = |name: &str| strsim::damerau_levenshtein(&title, &normalize(name));
    match known.min_by_key(|(name, _)| distance(name)) {
        Some((name, found)) if distance(name) == 0 => Ok((name, found)),
        nearest => bail!(
            "unknown column; the nearest known one is `{}`, and --ignore passes over others",
            nearest.map_or("user", |(name, _)| name)
        ),
    }
}

/// Cuts text to 60 characters. No title is longer, and long text is slow to compare and to show.
fn truncate(title: &str) -> String {
    title.chars().take(60).collect()
}

/// A value that the file gives a field of a user or of a member.
struct FieldValue {
    field: &'static Field,
    value: Value,
    row: usize,
}

type FieldValues = Vec<FieldValue>;

/// The users and memberships that have been read from a spreadsheet.
struct Import<'a> {
    short: &'a Shortener,
    /// The router's directory before the import.
    directory: &'a Directory,
    titles: Vec<String>,
    columns: Vec<Column>,
    /// The indexes of the `user` and `group` columns.
    key_columns: Vec<usize>,
    memberships: usize,
    /// Each user's ID, keyed by its lowercase form without trailing dots, to catch misspellings.
    spellings: BTreeMap<String, String>,
    users: BTreeMap<String, FieldValues>,
    /// The members of each group.
    groups: BTreeMap<String, BTreeMap<String, FieldValues>>,
}

impl<'a> Import<'a> {
    fn read(
        text: &str,
        ignored: &[String],
        short: &'a Shortener,
        directory: &'a Directory,
    ) -> Result<Self> {
        let (header, rows) = sheet::read(text, is_user_title)?;
        let titles = header.cells.iter().map(|cell| truncate(cell)).collect();
        let mut import = Self {
            short,
            directory,
            titles,
            columns: Vec::new(),
            key_columns: Vec::new(),
            memberships: 0,
            spellings: BTreeMap::new(),
            users: BTreeMap::new(),
            groups: BTreeMap::new(),
        };
        let mut seen = Vec::new();
        for (index, title) in import.titles.iter().enumerate() {
            let location = || import.cell_location(&header, index);
            let found = if ignored.iter().any(|name| normalize(&truncate(name)) == normalize(title))
            {
                Column::Ignored
            } else if title.is_empty() {
                Column::Unnamed
            } else {
                let (name, found) = column(title).with_context(location)?;
                ensure!(!seen.contains(&name), "{}: there are two `{name}` columns", location());
                seen.push(name);
                found
            };
            if matches!(found, Column::User | Column::Group) {
                import.key_columns.push(index);
            }
            import.columns.push(found);
        }
        for row in rows {
            let row = row?;
            // Exports that are joined end to end repeat their header.
            if row.cells != header.cells {
                import.add_row(&row)?;
            }
        }
        Ok(import)
    }

    fn cell_location(&self, row: &Row, index: usize) -> String {
        match self.titles.get(index).filter(|title| !title.is_empty()) {
            Some(title) => format!("row {}, column `{title}`", row.number),
            None => format!("row {}, column {}", row.number, index + 1),
        }
    }

    fn add_row(&mut self, row: &Row) -> Result<()> {
        let cell = |index: usize| row.cells.get(index).map_or("", String::as_str);
        let mut user = None;
        let mut groups = Vec::new();
        for &index in &self.key_columns {
            let location = || self.cell_location(row, index);
            match self.columns[index] {
                Column::User => {
                    let id = self.id(cell(index)).with_context(location)?;
                    let folded = id.trim_end_matches('.').to_lowercase();
                    let known = self.spellings.entry(folded).or_insert(id.clone()).clone();
                    let location = self.cell_location(row, index);
                    ensure!(known == id, "{location}: {id} looks like {known}, but is another ID");
                    user = Some(id);
                }
                Column::Group => {
                    // Spaces do not separate: `Fire North` is a mistake, and not two groups.
                    let names = cell(index).split([',', ';', '\n']).map(str::trim);
                    let ids = names.filter(|name| !name.is_empty()).map(|name| self.id(name));
                    groups = ids.collect::<Result<_>>().with_context(location)?;
                }
                _ => {}
            }
        }
        let user = user.context("the `user` column cannot be ignored")?;
        self.users.entry(user.clone()).or_default();
        for group in &groups {
            self.groups.entry(group.clone()).or_default().entry(user.clone()).or_default();
        }
        self.memberships += groups.len();
        ensure!(
            self.memberships <= MAX_MEMBERSHIPS && self.groups.len() <= MAX_GROUPS,
            "row {}: a file may name at most {MAX_GROUPS} groups and {MAX_MEMBERSHIPS} memberships",
            row.number
        );
        for index in (0..row.cells.len()).filter(|index| !cell(*index).is_empty()) {
            self.add_cell(row, index, &user, &groups)
                .with_context(|| self.cell_location(row, index))?;
        }
        Ok(())
    }

    fn add_cell(&mut self, row: &Row, index: usize, user: &str, groups: &[String]) -> Result<()> {
        let text = &row.cells[index];
        match self.columns.get(index).copied().unwrap_or(Column::Unnamed) {
            Column::User | Column::Group | Column::Ignored => {}
            Column::Unnamed => bail!("{:?} stands under no header", truncate(text)),
            Column::OfUser(field) => {
                let value = self.value(field, text)?;
                User::deserialize(field.patch(value.clone()))?;
                set_once(self.users.entry(user.into()).or_default(), field, value, row)?;
            }
            Column::OfMember(field) => {
                let value = self.value(field, text)?;
                let is_default =
                    Member::deserialize(field.patch(value.clone()))? == Member::default();
                ensure!(
                    is_default || !groups.is_empty(),
                    "it is a member's, but the row has no group"
                );
                for group in groups {
                    let members = self.groups.entry(group.clone()).or_default();
                    set_once(members.entry(user.into()).or_default(), field, value.clone(), row)?;
                }
            }
        }
        Ok(())
    }

    fn value(&self, field: &Field, text: &str) -> Result<Value> {
        ensure!(text.len() <= MAX_CELL_BYTES, "it is longer than {MAX_CELL_BYTES} bytes");
        match field.kind {
            Kind::Id => Ok(self.id(text)?.into()),
            Kind::List => field.kind.parse(&text.to_lowercase()),
            _ if text.contains(char::is_control) => bail!("{text:?} holds a control character"),
            kind => kind.parse(&String::from_iter(text.nfc())),
        }
    }

    fn id(&self, text: &str) -> Result<String> {
        ensure!(!text.is_empty(), "it is empty");
        let id = text.parse::<UserId>().with_context(|| format!("{:?}", truncate(text)))?;
        // The router composes accents in the same way, and the file must be merged with its IDs.
        let is_as_meant = is_nfc(text) || self.directory.has_spelling(&id, self.short);
        let text: &str = &if is_as_meant { text.into() } else { String::from_iter(text.nfc()) };
        // Quotes and full-width letters would create a lookalike of the real ID.
        let is_confusable = |c: &char| matches!(c, '`' | '"' | '\u{ff01}'..='\u{ff5e}');
        if let Some(c) = text.chars().find(is_confusable) {
            bail!("{text} holds the character {}; type it again", c.escape_default());
        }
        let mangled = text.parse::<f64>().is_ok() && (text.ends_with(".0") || text.contains("E+"));
        ensure!(
            !mangled,
            "a spreadsheet seems to have made the number {text} of this ID; \
             format the column as text, or write sip:{text} if it is meant"
        );
        Ok(self.short.id(text))
    }

    /// Builds a fleet of only the users and groups that the file names. Each keeps the values from
    /// the directory that the file does not set.
    fn merge(self) -> Result<Directory> {
        let existing = |section: &str, id: &str| -> Result<Value> {
            self.directory.get(section, id.parse::<UserId>()?.qualified(&self.short.0).as_str())
        };
        let update = |document: &mut Value, values: FieldValues| {
            let patch = values.into_iter().map(|given| (given.field.key(), given.value));
            field::merge(document, patch.collect());
        };
        let mut fleet = Directory::default();
        for (id, values) in self.users {
            let mut user = existing("users", &id)?;
            update(&mut user, values);
            fleet.insert("users", &id, user, self.short)?;
        }
        for (id, listed) in self.groups {
            let mut group = existing("groups", &id)?;
            let name = |member: &Value| self.short.id(member["user"].as_str().unwrap_or_default());
            let members = group["members"].as_array().into_iter().flatten();
            let mut members: BTreeMap<_, _> =
                members.map(|member| (name(member), member.clone())).collect();
            for (user, values) in listed {
                update(
                    members.entry(user).or_insert_with_key(|user| json!({"user": user})),
                    values,
                );
            }
            group["members"] = members.into_values().collect();
            fleet.insert("groups", &id, group, self.short)?;
        }
        Ok(fleet)
    }
}

/// Records a field's value, and fails if an earlier row gave it a different one.
fn set_once(
    values: &mut FieldValues,
    field: &'static Field,
    value: Value,
    row: &Row,
) -> Result<()> {
    match values.iter().find(|earlier| earlier.field.flag == field.flag) {
        Some(FieldValue { value: earlier, row, .. }) => {
            ensure!(*earlier == value, "{value} contradicts {earlier} in row {row}");
        }
        None => values.push(FieldValue { field, value, row: row.number }),
    }
    Ok(())
}

pub(super) fn run(context: &Context, args: &Args) -> Result<()> {
    let text = text::read(&args.file, MAX_FILE_BYTES)?;
    let directory = context.admin.get(&["fleet"])?;
    let import = Import::read(&text, &args.ignore, &context.short, &directory);
    let wanted = import.with_context(|| args.file.display().to_string())?.merge()?;
    fleet::submit(context, directory, wanted, args.dry_run, false)
}
