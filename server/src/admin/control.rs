//! The commands of `terrace admin` that change how a running node works.

use anyhow::{Result, ensure};
use clap::{Subcommand, ValueEnum};

use super::client::{Client, Parameter};
use super::command::Output;
use super::scope::Scope;
use crate::diagnostics::questions::Answers;
use crate::settings::{Changes, Setting};
use crate::text_table::{TextTable, printable};

#[derive(Subcommand)]
#[command(rename_all = "lower")]
pub enum Control {
    /// Change settings until the next start. If one needs a restart, nothing changes
    Set {
        #[arg(required = true, value_name = "KEY=VALUE", value_parser = key_and_value)]
        values: Vec<(String, String)>,
        /// On every node of the cluster
        #[arg(long = "all-nodes")]
        all_nodes: bool,
    },
    /// Show the settings in effect, and which of them can change without a restart
    Get {
        /// Only those whose names begin with this
        key: Option<String>,
    },
    /// Read the file of settings again, as SIGHUP does
    Reload {
        /// On every node of the cluster
        #[arg(long = "all-nodes")]
        all_nodes: bool,
    },
    /// Pause compactions, until the next start
    DisableAutoCompaction(Scope),
    /// Let compactions run again
    EnableAutoCompaction(Scope),
    /// Say whether compactions are paused
    StatusAutoCompaction(Scope),
    /// End the compactions that are running. Those that are due begin anew, unless they are paused
    Stop {
        #[arg(ignore_case = true)]
        work: Work,
    },
}

#[derive(Clone, ValueEnum)]
pub enum Work {
    Compaction,
}

fn key_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.trim().into(), value.trim().into())).ok_or("it must be KEY=VALUE")
}

impl Control {
    pub fn run(&self, client: &Client<'_>) -> Result<Output> {
        match self {
            Self::Set { values, all_nodes } => {
                change(client, "set", values.iter().map(|(key, it)| (&**key, Some(it.clone()))).collect(), *all_nodes)
            }
            Self::Reload { all_nodes } => change(client, "reload", Vec::new(), *all_nodes),
            Self::Get { key } => {
                let (mut settings, key): (Vec<Setting>, _) =
                    (client.query("settings", &[])?, key.as_deref().unwrap_or(""));
                settings.retain(|it| it.name.starts_with(key) || it.cassandra_name.as_deref() == Some(key));
                ensure!(!settings.is_empty(), "there is no setting {key:?}");
                Output::of(settings, |settings| report_settings(settings))
            }
            Self::DisableAutoCompaction(scope) => {
                Output::message(client.run_action("disableautocompaction", scope.parameters())?)
            }
            Self::EnableAutoCompaction(scope) => {
                Output::message(client.run_action("enableautocompaction", scope.parameters())?)
            }
            Self::StatusAutoCompaction(scope) => {
                let status = client.status()?;
                let tables = scope.choose(status.tables, |table| &table.name)?;
                let state = match tables.iter().filter(|it| status.compactions.paused.contains(&it.name)).count() {
                    0 => "running",
                    paused if paused == tables.len() => "not running",
                    _ => "partially running",
                };
                Output::message(format!("{state}\n"))
            }
            Self::Stop { work: Work::Compaction } => Output::message(client.run_action("stopcompaction", [])?),
        }
    }
}

fn change(client: &Client<'_>, action: &str, mut parameters: Vec<Parameter<'_>>, is_for_all: bool) -> Result<Output> {
    parameters.push(("all_nodes", is_for_all.then(|| "true".into())));
    let answers: Answers<Changes> = client.post(action, &parameters)?;
    let has_failed = !answers.missing.is_empty();
    Ok(Output::of(answers, report_changes)?.failing_if(has_failed, "some nodes may have kept their settings"))
}

fn report_changes(Answers { nodes, missing }: &Answers<Changes>) -> String {
    let mut lines = Vec::new();
    for (node, Changes { applied, needs_restart }) in nodes {
        lines.extend(applied.iter().map(|(key, value)| format!("{node}: {key} is now {value}")));
        lines.extend(applied.is_empty().then(|| format!("{node}: nothing has changed")));
        lines.extend(needs_restart.iter().map(|key| format!("{node}: {key} needs a restart")));
    }
    lines.extend(missing.iter().map(|(node, problem)| format!("{node}: {problem}")));
    lines.iter().map(|line| printable(line) + "\n").collect()
}

fn report_settings(settings: &[Setting]) -> String {
    let mut output = TextTable::new(&["setting", "value", "a change takes", "from"], &[]);
    for Setting { name, value, origin, is_live, .. } in settings {
        let takes = if *is_live { "no restart" } else { "a restart" };
        output.row([name, &value.as_deref().unwrap_or("-"), &takes, &origin.as_deref().unwrap_or("the default")]);
    }
    output.to_string()
}
