//! Prints results as tables or JSON, with no control characters that a terminal would act on.

use std::io::{self, Write};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use serde_json::Value;
use tabwriter::TabWriter;

use crate::util::terminal::printable;

use super::short::Shortener;

/// The fields that hold milliseconds since 1970.
const TIME_FIELDS: [&str; 5] = ["created", "since", "start", "expires", "time"];
/// The first millisecond that RFC 3339 cannot write.
const YEAR_10000: u64 = 253_402_300_800_000;

pub(super) struct Output {
    pub(super) json: bool,
    pub(super) short: Shortener,
}

impl Output {
    /// Prints a list, or a single resource, as a table. `columns` holds dotted field names,
    /// separated by spaces.
    pub(super) fn table(&self, mut answer: Value, columns: &str) -> Result<()> {
        if self.json {
            return print(&json(&answer, true));
        }
        self.short.document(&mut answer);
        let rows = answer["items"].as_array().map_or(std::slice::from_ref(&answer), Vec::as_slice);
        let title = |column: &str| column.rsplit('.').next().unwrap_or(column).to_uppercase();
        let cells = |row: &Value| {
            let field = |column: &str| column.split('.').fold(row, |value, key| &value[key]);
            columns.split(' ').map(|column| cell(column, field(column))).collect()
        };
        print_aligned(
            [columns.split(' ').map(title).collect()].into_iter().chain(rows.iter().map(cells)),
        )
    }

    /// Prints a list of protocol messages, each below a line that says when and where it went.
    pub(super) fn transcript(&self, answer: &Value) -> Result<()> {
        if self.json {
            return print(&json(answer, true));
        }
        for item in answer["items"].as_array().into_iter().flatten() {
            let heading = ["time", "direction", "peer"].map(|name| cell(name, &item[name]));
            print(&heading.join("  "))?;
            for line in item["message"].as_str().unwrap_or_default().trim_end().lines() {
                print(&format!("    {}", printable(line)))?;
            }
        }
        Ok(())
    }

    /// Prints every field of one resource, each on its own line.
    pub(super) fn record(&self, answer: Value) -> Result<()> {
        if self.json {
            return print(&json(&answer, true));
        }
        print_aligned(self.fields(answer).into_iter().map(Vec::from))
    }

    /// Returns the dotted name and the formatted value of each field, with `id` first.
    pub(super) fn fields(&self, mut answer: Value) -> Vec<[String; 2]> {
        self.short.document(&mut answer);
        let mut fields = Vec::new();
        flatten("", &answer, &mut fields);
        fields.sort_by_key(|[name, _]| name != "id");
        fields
    }
}

fn flatten(name: &str, value: &Value, into: &mut Vec<[String; 2]>) {
    let Some(fields) = value.as_object().filter(|fields| !fields.contains_key("coordinates"))
    else {
        return into.push([printable(name), cell(name, value)]);
    };
    for (key, field) in fields {
        flatten(format!("{name}.{key}").trim_start_matches('.'), field, into);
    }
}

/// Formats the value of the field `name` for a table.
fn cell(name: &str, value: &Value) -> String {
    let time = value
        .as_u64()
        .filter(|ms| TIME_FIELDS.iter().any(|suffix| name.ends_with(suffix)) && *ms < YEAR_10000);
    if let Some(ms) = time {
        return humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(ms))
            .to_string();
    }
    let text = match value {
        Value::Null => String::new(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => printable(text),
        Value::Array(items) => {
            items.iter().map(|item| cell("", item)).collect::<Vec<_>>().join(",")
        }
        // A member is shown as its user, a result as its group, and an area as its type of shape.
        Value::Object(fields) => {
            let label = ["user", "group", "type"].iter().find_map(|key| fields.get(*key));
            label.map_or_else(|| json(value, false), |label| cell("", label))
        }
    };
    if text.is_empty() { "-".into() } else { text }
}

fn print_aligned(rows: impl Iterator<Item = Vec<String>>) -> Result<()> {
    let mut text = Vec::new();
    let mut table = TabWriter::new(&mut text);
    for row in rows {
        writeln!(table, "{}", row.join("\t"))?;
    }
    table.flush()?;
    Ok(io::stdout().lock().write_all(&text)?)
}

pub(super) fn json(value: &Value, indented: bool) -> String {
    let text = if indented { format!("{value:#}") } else { value.to_string() };
    text.lines().map(printable).collect::<Vec<_>>().join("\n")
}

/// Prints a line. Unlike `println!`, this does not panic on a closed pipe.
pub(super) fn print(text: &str) -> Result<()> {
    Ok(writeln!(io::stdout().lock(), "{text}")?)
}

/// Prints a message to standard error, so that it stays out of the output that a script reads.
pub(super) fn note(text: &str) {
    // If standard error is closed, there is nowhere to report that.
    let _ = writeln!(io::stderr().lock(), "{}", printable(text));
}
