//! `terrace admin backup`, `listbackups`, `verifybackup` and `restore`: their arguments, their endpoints and their output.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use bytesize::ByteSize;
use clap::Args;
use serde::Deserialize;
use terrace_backup::{BackupInfo, Backups, Error, IfRows, RestoreReport, RestoreRequest, Verification, format_time};
use terrace_storage::Timestamp;

use super::client::Parameter;
use super::error::{Result, failure};
use super::routes::AdminServer;
use crate::text_table::{TextTable, printable};

/// Where backups are, and which moment is meant.
#[derive(Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Source {
    /// A store, or one cluster's folder in it [default: backup.url]
    #[arg(long, value_name = "URL")]
    pub from: Option<String>,
    /// Only the backup that restores this moment, as RFC 3339
    #[arg(long, value_name = "TIME")]
    pub at: Option<String>,
}

/// What to restore.
#[derive(Args, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Restore {
    /// A store, one cluster's folder in it, or a snapshot's folder on the node [default: backup.url]
    #[arg(long, value_name = "URL")]
    from: Option<String>,
    /// The moment to restore to, as RFC 3339 [default: the latest]
    #[arg(long, value_name = "TIME")]
    at: Option<String>,
    /// Only this keyspace or table [default: everything, with the roles]
    #[arg(value_name = "KEYSPACE[.TABLE]")]
    name: Option<String>,
    /// Restore it under this name
    #[arg(long, value_name = "KEYSPACE[.TABLE]", requires = "name")]
    r#as: Option<String>,
    /// Replace tables that have rows
    #[arg(long)]
    #[serde(default)]
    overwrite: bool,
    /// Add to the rows that tables have; timestamps decide
    #[arg(long, conflicts_with = "overwrite")]
    #[serde(default)]
    merge: bool,
}

/// The server has another working directory than its client.
fn absolute(from: Option<&String>) -> Parameter<'static> {
    let resolve =
        |from: &String| std::path::absolute(from).ok().filter(|_| !from.contains("://"))?.to_str().map(String::from);
    ("from", from.map(|from| resolve(from).unwrap_or_else(|| from.clone())))
}

impl Source {
    pub fn parameters(&self) -> [Parameter<'static>; 2] {
        [absolute(self.from.as_ref()), ("at", self.at.clone())]
    }
}

impl Restore {
    pub fn parameters(&self) -> [Parameter<'static>; 6] {
        let flag = |name, is_set: bool| (name, is_set.then(|| "true".into()));
        let (overwrite, merge) = (flag("overwrite", self.overwrite), flag("merge", self.merge));
        [
            absolute(self.from.as_ref()),
            ("at", self.at.clone()),
            ("name", self.name.clone()),
            ("as", self.r#as.clone()),
            overwrite,
            merge,
        ]
    }

    fn into_request(self) -> terrace_backup::Result<RestoreRequest> {
        let mut request = RestoreRequest::default();
        request.if_rows = match (self.overwrite, self.merge) {
            (false, false) => IfRows::Refuse,
            (true, false) => IfRows::Overwrite,
            (false, true) => IfRows::Merge,
            (true, true) => return Err(Error::Invalid("give only one of overwrite and merge".into())),
        };
        (request.from, request.at) = (self.from, parse_time(self.at.as_deref())?);
        request.only = self.name.as_deref().map(str::parse).transpose()?;
        request.rename = self.r#as.as_deref().map(str::parse).transpose()?;
        Ok(request)
    }
}

fn parse_time(text: Option<&str>) -> terrace_backup::Result<Option<Timestamp>> {
    let wrong = |_| Error::Invalid("a time is written as 2027-01-31T14:05:00Z or 2027-01-31T15:05:00.25+01:00".into());
    text.map(|text| text.parse().map(jiff::Timestamp::as_microsecond).map_err(wrong)).transpose()
}

/// Runs work as a task of its own, so that it continues if the client disconnects.
async fn run<T: Send + 'static, F>(admin: &AdminServer, work: impl FnOnce(Arc<Backups>) -> F) -> Result<Json<T>>
where
    F: Future<Output = terrace_backup::Result<T>> + Send + 'static,
{
    match tokio::spawn(work(admin.node()?.backups.clone())).await {
        Ok(Ok(value)) => Ok(Json(value)),
        Ok(Err(error @ Error::Invalid(_))) => Err(failure(StatusCode::BAD_REQUEST, error)),
        Ok(Err(error @ Error::ReadFailure(_))) => Err(failure(StatusCode::INTERNAL_SERVER_ERROR, error)),
        Ok(Err(error)) => Err(failure(StatusCode::SERVICE_UNAVAILABLE, error)),
        Err(error) => Err(failure(StatusCode::INTERNAL_SERVER_ERROR, error)),
    }
}

pub(super) async fn backup(State(admin): State<Arc<AdminServer>>) -> Result<Json<BackupInfo>> {
    run(&admin, |backups| async move { backups.backup().await }).await
}

pub(super) async fn list(
    State(admin): State<Arc<AdminServer>>,
    Query(source): Query<Source>,
) -> Result<Json<Vec<BackupInfo>>> {
    run(&admin, |backups| async move {
        let (at, mut all) = (parse_time(source.at.as_deref())?, backups.list(source.from.as_deref()).await?);
        all.retain(|backup| at.is_none_or(|at| (backup.restorable_from..=backup.restorable_until).contains(&at)));
        Ok(all)
    })
    .await
}

pub(super) async fn verify(
    State(admin): State<Arc<AdminServer>>,
    Query(source): Query<Source>,
) -> Result<Json<Verification>> {
    run(
        &admin,
        |backups| async move { backups.verify(source.from.as_deref(), parse_time(source.at.as_deref())?).await },
    )
    .await
}

pub(super) async fn restore(
    State(admin): State<Arc<AdminServer>>,
    Query(restore): Query<Restore>,
) -> Result<Json<RestoreReport>> {
    run(&admin, |backups| async move { backups.restore(&restore.into_request()?).await }).await
}

pub fn report_backup(backup: &BackupInfo) -> String {
    let (bytes, uploaded) = (ByteSize(backup.bytes), ByteSize(backup.uploaded_bytes.unwrap_or(0)));
    let (time, url) = (format_time(backup.restorable_from), printable(&backup.url));
    format!("took a backup as of {time}, of {bytes}, of which {uploaded} were new, in {url}\n")
}

pub fn report_list(backups: &[BackupInfo]) -> String {
    let of_one = |backups: &[BackupInfo]| {
        let mut table = TextTable::new(&["restorable from", "until", "SSTables", "size"], &[2, 3]);
        for it in backups {
            let size = it.problem.clone().unwrap_or_else(|| ByteSize(it.bytes).to_string());
            table.row([&format_time(it.restorable_from), &format_time(it.restorable_until), &it.files, &size]);
        }
        let last = &backups[backups.len() - 1];
        format!("{} ({})\n{table}", printable(&last.url), printable(&last.cluster_name))
    };
    let tables: Vec<_> = backups.chunk_by(|a, b| a.url == b.url).map(of_one).collect();
    if tables.is_empty() { "there are no backups\n".into() } else { tables.join("\n") }
}

pub fn report_verification(Verification { backups, bytes, problems, .. }: &Verification) -> String {
    let lines: String = problems.iter().map(|problem| format!("PROBLEM: {}\n", printable(problem))).collect();
    format!("{lines}backups verified: {backups}, of {}; problems: {}\n", ByteSize(*bytes), problems.len())
}

pub fn report_restore(RestoreReport { from, at, tables, bytes, warnings, .. }: &RestoreReport) -> String {
    let warnings = warnings.iter().map(|warning| format!("WARNING: {}\n", printable(warning)));
    let lines: String = warnings.chain(tables.iter().map(|table| format!("restored {}\n", printable(table)))).collect();
    format!(
        "{lines}tables restored: {}, as of {}, from {} in {}\n",
        tables.len(),
        format_time(*at),
        ByteSize(*bytes),
        printable(from)
    )
}
