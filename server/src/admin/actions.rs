//! The endpoints that change something. Each is a POST, and answers when it is done.
//!
//! | Path | Parameters | Answer |
//! |---|---|---|
//! | `/flush`, `/compact`, `/destage` | `keyspace`, `table` | Text |
//! | `/disableautocompaction`, `/enableautocompaction` | `keyspace`, `table` | Text |
//! | `/stopcompaction` | | Text |
//! | `/set` | The settings, and `all_nodes` | Each node's changes, as JSON |
//! | `/reload` | `all_nodes` | The same |
//! | `/admission` | `preset`, `read_threshold`, `write_threshold` | Text |
//! | `/snapshot` | `keyspace`, `table`, `tag`, `ttl`, `force` | The snapshot, as JSON |
//! | `/clearsnapshot` | One of `tag`, `older_than` and `all=true` | Those that were removed, as JSON |
//! | `/repair` | `keyspace` | What it has found, as JSON |
//! | `/backup` | | The backup, as JSON |
//! | `/listbackups` | `from` | The backups, as JSON |
//! | `/verifybackup` | `from`, `at` | What it has found, as JSON |
//! | `/restore` | `from`, `at`, `name`, `as`, one of `overwrite=true` and `merge=true` | What it has done, as JSON |
//! | `/drain` | | Text |
//! | `/decommission` | `force` | Text |
//! | `/removenode` | `host_ids`, separated by commas; `force` | Text |

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Extension, Json, Router};
use serde::Deserialize;
use terrace_cluster::{Cluster, Tier};
use terrace_storage::{Database, TableId};
use uuid::Uuid;

use super::backups;
use super::error::{Result, bad_request, failure};
use super::routes::AdminServer;
use super::scope::Scope;
use super::snapshots::{Selection, Snapshot};
use super::thresholds::Thresholds;
use crate::diagnostics::questions::{Answers, Question};
use crate::node::Phase;
use crate::reconfigure::{Operator, reconfigure};
use crate::settings::{Changes, lifetime};

const DONE: &str = "done\n";
/// How long a snapshot waits for its node to catch up with the cluster. A forced one waits less.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(60);
const FORCED_CATCH_UP_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewSnapshot {
    keyspace: Option<String>,
    table: Option<String>,
    tag: Option<String>,
    ttl: Option<String>,
    #[serde(default)]
    force: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RemovalParameters {
    #[serde(default)]
    host_ids: String,
    #[serde(default)]
    force: bool,
}

pub fn routes() -> Router<Arc<AdminServer>> {
    Router::new()
        .route("/flush", post(|admin, scope| on_tables(admin, scope, Database::flush)))
        .route("/compact", post(|admin, scope| on_tables(admin, scope, Database::compact)))
        .route("/destage", post(|admin, scope| on_tables(admin, scope, Database::destage)))
        .route("/disableautocompaction", post(|admin, scope| pause_compactions(admin, scope, true)))
        .route("/enableautocompaction", post(|admin, scope| pause_compactions(admin, scope, false)))
        .route("/stopcompaction", post(stop_compactions))
        .route("/set", post(|admin, operator, values| change_settings(admin, operator, values, true)))
        .route("/reload", post(|admin, operator, values| change_settings(admin, operator, values, false)))
        .route("/admission", post(admission))
        .route("/snapshot", post(snapshot))
        .route("/clearsnapshot", post(clear_snapshots))
        .route("/repair", post(super::repair::repair))
        .route("/backup", post(backups::backup))
        .route("/listbackups", post(backups::list))
        .route("/verifybackup", post(backups::verify))
        .route("/restore", post(backups::restore))
        .route("/drain", post(drain))
        .route("/decommission", post(decommission))
        .route("/removenode", post(remove_nodes))
}

async fn on_tables(
    State(admin): State<Arc<AdminServer>>,
    Query(scope): Query<Scope>,
    action: fn(&Database, &[TableId]) -> terrace_storage::Result<()>,
) -> Result<&'static str> {
    let tables = scope.tables(admin.node()?)?;
    admin.call(move |database| action(database, &tables).map(|()| DONE)).await
}

async fn pause_compactions(
    State(admin): State<Arc<AdminServer>>,
    Query(scope): Query<Scope>,
    is_paused: bool,
) -> Result<&'static str> {
    let node = admin.node()?;
    node.database.pause_compactions(&scope.tables(node)?, is_paused);
    Ok(DONE)
}

async fn stop_compactions(State(admin): State<Arc<AdminServer>>) -> Result<&'static str> {
    admin.call(|database| database.stop_compactions().map(|()| DONE)).await
}

/// Sets the `values`, or else reads the file again.
async fn change_settings(
    State(admin): State<Arc<AdminServer>>,
    Extension(operator): Extension<Operator>,
    Query(mut values): Query<Vec<(String, String)>>,
    is_set: bool,
) -> Result<Json<Answers<Changes>>> {
    let is_for_all = values.extract_if(.., |(key, _)| key == "all_nodes").last().is_some_and(|(_, it)| it == "true");
    if values.is_empty() == is_set {
        return Err(bad_request(if is_set { "name a setting" } else { "reload takes no settings" }));
    }
    let (node, values) = (admin.node()?, is_set.then_some(values));
    if is_for_all {
        return Ok(Json(Question::Reconfigure(values, operator).ask_all(node).await));
    }
    let changes =
        reconfigure(node.clone(), values, operator).await.map_err(|error| bad_request(format!("{error:#}")))?;
    Ok(Json(Answers { nodes: vec![(node.public_address(), changes)], missing: Vec::new() }))
}

async fn admission(
    State(admin): State<Arc<AdminServer>>,
    Extension(operator): Extension<Operator>,
    Query(thresholds): Query<Thresholds>,
) -> Result<String> {
    let node = admin.node()?;
    let admission = thresholds.applied_to(node.database.status().cache.admission).map_err(bad_request)?;
    let values =
        [("cache.read_threshold", admission.read_threshold), ("cache.write_threshold", admission.write_threshold)];
    let values = values.map(|(key, threshold)| (key.into(), threshold.to_string()));
    reconfigure(node.clone(), Some(values.into()), operator).await.map_err(bad_request)?;
    Ok(format!("read threshold {}, write threshold {}\n", admission.read_threshold, admission.write_threshold))
}

async fn snapshot(State(admin): State<Arc<AdminServer>>, Query(new): Query<NewSnapshot>) -> Result<Json<Snapshot>> {
    let NewSnapshot { keyspace, table, tag, ttl, force } = new;
    let ttl = lifetime(ttl.as_deref().unwrap_or("0"))
        .map_err(|expected| bad_request(format!("the TTL must be {expected}")))?;
    let warning = match &admin.node()?.cluster {
        Some(cluster) => catch_up(cluster, keyspace.as_deref(), force).await?,
        None => None,
    };
    let tables = Scope { keyspace, table }.tables(admin.node()?)?;
    let take = move |database: &Database| {
        let name = tag.unwrap_or_else(|| (database.env().clock.now() / 1000).to_string());
        database.snapshot(&name, &tables, ttl.map(|ttl| ttl.as_secs().cast_signed()))
    };
    admin.call(take).await.map(|snapshot| Json(Snapshot { warning, ..snapshot.into() }))
}

/// Waits for a node to catch up before a snapshot. If it stays behind and the snapshot is forced, returns a warning.
async fn catch_up(cluster: &Cluster, keyspace: Option<&str>, force: bool) -> Result<Option<String>> {
    if cluster.tier() == Tier::Ssd {
        return Err(bad_request("an SSD node keeps no data; take snapshots on the HDD nodes"));
    }
    match cluster.catch_up_replicas(keyspace, if force { FORCED_CATCH_UP_TIMEOUT } else { CATCH_UP_TIMEOUT }).await {
        Ok(()) => Ok(None),
        Err(error) if force => {
            let warning = format!("the snapshot may lack the latest writes: {error}");
            tracing::warn!("{warning}");
            Ok(Some(warning))
        }
        Err(error) => Err(failure(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("no snapshot was taken: {error}; try again later, or use --force to keep the rows that it has"),
        )),
    }
}

async fn clear_snapshots(
    State(admin): State<Arc<AdminServer>>,
    Query(which): Query<Selection>,
) -> Result<Json<Vec<Snapshot>>> {
    let (now, all) = admin.call(|database| Ok((database.env().clock.seconds(), database.snapshots()))).await?;
    let chosen = which.choose(all, now).map_err(bad_request)?;
    let remove = move |database: &Database| {
        chosen.into_iter().map(|snapshot| database.remove_snapshot(&snapshot.name).map(|()| snapshot.into())).collect()
    };
    admin.call(remove).await.map(Json)
}

/// Stops serving CQL and flushes. If the data cannot be closed, the server exits with that error and does not answer.
async fn drain(State(admin): State<Arc<AdminServer>>) -> &'static str {
    admin.phase.send_modify(|phase| *phase = if *phase == Phase::Serving { Phase::Draining } else { *phase });
    // Waiting fails only if there is no sender, and `admin` holds one.
    let _ = admin.phase.subscribe().wait_for(|phase| *phase == Phase::Drained).await;
    "drained; Terrace serves no CQL until it is restarted\n"
}

fn cluster(admin: &AdminServer) -> Result<Arc<Cluster>> {
    admin.node()?.cluster.clone().ok_or_else(|| bad_request("this is a standalone node"))
}

/// Runs a change of membership as a task of its own, so that it continues if the client disconnects.
async fn change_membership(change: impl Future<Output = terrace_cluster::Result<()>> + Send + 'static) -> Result<()> {
    match tokio::spawn(change).await {
        Ok(Ok(())) => Ok(()),
        Ok(Err(error @ terrace_cluster::Error::Refused(_))) => Err(bad_request(error)),
        Ok(Err(error)) => Err(failure(StatusCode::SERVICE_UNAVAILABLE, error)),
        Err(error) => Err(failure(StatusCode::INTERNAL_SERVER_ERROR, error)),
    }
}

async fn decommission(
    State(admin): State<Arc<AdminServer>>,
    Query(parameters): Query<RemovalParameters>,
) -> Result<&'static str> {
    let cluster = cluster(&admin)?;
    if !parameters.host_ids.is_empty() {
        return Err(bad_request("a node can only decommission itself"));
    }
    change_membership(async move { cluster.decommission(parameters.force).await }).await?;
    drain(State(admin)).await;
    Ok("this node has left the cluster; stop it, and remove its directories\n")
}

async fn remove_nodes(
    State(admin): State<Arc<AdminServer>>,
    Query(parameters): Query<RemovalParameters>,
) -> Result<&'static str> {
    let (cluster, named) = (cluster(&admin)?, parameters.host_ids.split(',').filter(|id| !id.is_empty()));
    let host_ids = named.map(|id| Uuid::try_parse(id).map_err(|_| bad_request(format!("{id:?} is no host id"))));
    let host_ids = host_ids.collect::<Result<Vec<_>>>()?;
    change_membership(async move { cluster.remove_nodes(&host_ids, parameters.force).await }).await?;
    Ok("removed; `terrace admin status` shows the replicas being made anew\n")
}
