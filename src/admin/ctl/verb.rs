//! Turns the catalogue into subcommands, and a subcommand into requests.

use anyhow::{Context as _, Result, ensure};
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Command, FromArgMatches, Subcommand};
use serde_json::{Value, json};
use ureq::http::{Method, StatusCode};

use super::catalogue::NOUNS;
use super::field::{self, Field};
use super::{Context, output};
use crate::admin::http_client;

const MERGE_HELP: &str =
    "Fields that are not named keep their values. An empty value ('') resets one.";

/// A kind of resource and its verbs, as in `ctl users list`. If the only verb has an empty name,
/// the noun alone is the command, as in `ctl stats`.
pub(super) struct Noun {
    pub(super) name: &'static str,
    pub(super) about: &'static str,
    /// The fields that its tables show. If this is empty, every field is printed on its own line.
    pub(super) columns: &'static str,
    pub(super) verbs: &'static [Verb],
}

/// A subcommand of a [`Noun`], and the request that it makes.
#[derive(Clone, Copy)]
pub(super) struct Verb {
    name: &'static str,
    /// The method and the path after `/v1/`. Each `{part}` is a positional argument.
    route: &'static str,
    about: &'static str,
    fields: &'static [Field],
    columns: Option<&'static str>,
    /// Whether to read the document first and change only the named fields, because the API
    /// replaces the whole document.
    merges: bool,
    /// Whether the answer is a list of protocol messages, which no table could hold.
    is_transcript: bool,
    /// The JSON body before the flags are merged into it.
    body: &'static str,
}

pub(super) const fn verb(name: &'static str, route: &'static str, about: &'static str) -> Verb {
    Verb {
        name,
        route,
        about,
        fields: &[],
        columns: None,
        merges: false,
        is_transcript: false,
        body: "{}",
    }
}

impl Verb {
    pub(super) const fn with(self, fields: &'static [Field]) -> Self {
        Self { fields, ..self }
    }

    pub(super) const fn merging(self, fields: &'static [Field]) -> Self {
        Self { fields, merges: true, ..self }
    }

    pub(super) const fn showing(self, columns: &'static str) -> Self {
        Self { columns: Some(columns), ..self }
    }

    pub(super) const fn showing_transcript(self) -> Self {
        Self { is_transcript: true, ..self }
    }

    pub(super) const fn sending(self, body: &'static str) -> Self {
        Self { body, ..self }
    }

    fn segments(&self) -> impl Iterator<Item = &'static str> {
        self.route.split([' ', '/']).skip(1)
    }

    /// Adds this verb's help text and arguments to `command`.
    fn describe(&self, command: Command) -> Command {
        let positional = |name: &'static str| {
            let arg = Arg::new(name).required(true);
            match name {
                "URGENCY" => arg.value_parser(["emergency", "imminent-peril"]),
                "USER" | "GROUP" | "ALIAS" | "REGROUP" => {
                    arg.help("A name such as `ops`, or a URI such as `sip:ops@example.org`")
                }
                _ => arg.help("Its ID, as `list` shows it"),
            }
        };
        let command = command.about(self.about);
        let command = command.args(self.segments().filter_map(parameter).map(positional));
        let command = command.args(self.fields.iter().map(Field::arg));
        if !self.merges {
            return command;
        }
        let set = Arg::new("set").long("set").value_name("KEY=VALUE").action(ArgAction::Append);
        command
            .arg(set.help("Any field, by the dotted name that `show` gives it"))
            .after_help(MERGE_HELP)
    }
}

fn nouns() -> impl Iterator<Item = &'static Noun> {
    [NOUNS, super::partners::NOUNS, super::maintenance::NOUNS].into_iter().flatten()
}

/// Returns the name in a path segment of the form `{NAME}`.
fn parameter(segment: &str) -> Option<&str> {
    segment.strip_prefix('{')?.strip_suffix('}')
}

/// One verb, with the arguments that it was given.
pub(super) struct Invocation {
    noun: &'static Noun,
    verb: &'static Verb,
    matches: ArgMatches,
}

impl Subcommand for Invocation {
    fn augment_subcommands(command: Command) -> Command {
        command.subcommands(nouns().map(|noun| {
            match noun.verbs {
                [only] if only.name.is_empty() => {
                    only.describe(Command::new(noun.name)).about(noun.about)
                }
                verbs => Command::new(noun.name)
                    .about(noun.about)
                    .subcommand_required(true)
                    .arg_required_else_help(true)
                    .subcommands(verbs.iter().map(|verb| verb.describe(Command::new(verb.name)))),
            }
        }))
    }

    fn augment_subcommands_for_update(command: Command) -> Command {
        Self::augment_subcommands(command)
    }

    fn has_subcommand(name: &str) -> bool {
        nouns().any(|noun| noun.name == name)
    }
}

impl FromArgMatches for Invocation {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let found = matches.subcommand().and_then(|(name, matches)| {
            let noun = nouns().find(|noun| noun.name == name)?;
            let (name, matches) = matches.subcommand().unwrap_or(("", matches));
            let verb = noun.verbs.iter().find(|verb| verb.name == name)?;
            Some(Self { noun, verb, matches: matches.clone() })
        });
        found.ok_or_else(|| clap::Error::new(ErrorKind::InvalidSubcommand))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

impl Invocation {
    pub(super) fn run(&self, context: &Context) -> Result<()> {
        let method: Method = self.verb.route.split(' ').next().unwrap_or_default().parse()?;
        let fill =
            |part| parameter(part).and_then(|name| self.values_of(name).next()).unwrap_or(part);
        let path: Vec<_> = self.verb.segments().map(fill).collect();
        ensure!(!path.contains(&""), "an ID cannot be empty");
        let answer: Value = if method == Method::GET {
            context.get_all(&path, &[])?
        } else {
            context.admin.call(method, &path, &[], Some(&self.body(context, &path)?))?
        };
        let results = answer["items"].as_array().into_iter().flatten();
        let refused = results.filter(|result| result["error"].is_object()).count();
        let negotiation = answer["negotiation"]["id"].as_str().map(str::to_owned);
        match self.verb.columns.unwrap_or(self.noun.columns) {
            _ if answer.is_null() => {}
            _ if self.verb.is_transcript => context.output.transcript(&answer)?,
            "" => context.output.record(answer)?,
            columns => context.output.table(answer, columns)?,
        }
        if let Some(id) = negotiation {
            output::note(&format!("negotiation {id} waits for the user's answer"));
        }
        ensure!(refused == 0, "the change was refused for {refused} of the groups");
        Ok(())
    }

    fn values_of(&self, name: &str) -> impl Iterator<Item = &str> + use<'_> {
        self.matches.get_many::<String>(name).into_iter().flatten().map(String::as_str)
    }

    fn body(&self, context: &Context, path: &[&str]) -> Result<Value> {
        let mut body = serde_json::from_str(self.verb.body)?;
        let mut patches = Vec::new();
        for field in self.verb.fields.iter().filter(|field| self.matches.contains_id(field.flag)) {
            let value = field.kind.parse(&self.values_of(field.flag).collect::<Vec<_>>().join(","));
            patches.push(field.patch(value.with_context(|| format!("--{}", field.flag))?));
        }
        if self.verb.merges {
            for text in self.values_of("set") {
                patches.push(field::assignment(text).with_context(|| format!("--set {text}"))?);
            }
            match context.admin.get(path) {
                Err(http_client::Error::Refused { status: StatusCode::NOT_FOUND, .. }) => {}
                existing => body = existing?,
            }
            // Shortening both sides makes two spellings of an ID merge as one key.
            for document in patches.iter_mut().chain([&mut body]) {
                context.short.document(document);
            }
        }
        for patch in patches {
            // The body of a PATCH request is itself a patch, so `"fec": null` must stay in it to
            // release FEC.
            let releases = self.verb.route.starts_with("PATCH") && patch == json!({"fec": null});
            if releases { body["fec"] = Value::Null } else { field::merge(&mut body, patch) }
        }
        Ok(body)
    }
}
