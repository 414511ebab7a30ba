//! The endpoints that look for the cause of a problem. Each answers in JSON, and those marked * ask every node.
//!
//! | Request | Parameters | Needs the credential |
//! |---|---|---|
//! | `GET /problems` *, `/proxyhistograms` *, `/compactionhistory` | | No |
//! | `GET /tablehistograms` * | `keyspace`, `table` | No |
//! | `GET /clients` *, `/slowqueries` *, `/settings` | | Yes |
//! | `GET /partitions` * | `keyspace`, `table` | Yes |
//! | `GET /endpoints` | `keyspace`, `table`, `key` | Yes |
//! | `POST /toppartitions` * | `keyspace`, `table`, `millis`, `samplers`, `capacity` | Yes |

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Query, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::Value;
use terrace_cql::diagnostics::{Sampler, parse_partition_key};
use terrace_storage::{FinishedCompaction, TableId, Token};

use super::error::{Result, bad_request};
use super::routes::AdminServer;
use super::scope::Scope;
use crate::diagnostics::overview::Overview;
use crate::diagnostics::partitions::Sampling;
use crate::diagnostics::questions::{Answers, Question};
use crate::settings::Setting;

const MAX_SAMPLING_MILLIS: u64 = 600_000;
const MAX_CAPACITY: usize = 1024;

type Admin = State<Arc<AdminServer>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SamplingParameters {
    keyspace: Option<String>,
    table: Option<String>,
    millis: u64,
    capacity: usize,
    /// Separated by commas.
    samplers: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PartitionName {
    keyspace: String,
    table: String,
    key: String,
}

/// Those whose answers have no key, statement or setting in them.
pub fn open_routes() -> Router<Arc<AdminServer>> {
    Router::new()
        .route("/problems", get(problems))
        .route("/proxyhistograms", get(|admin| ask(admin, Question::Latencies)))
        .route("/tablehistograms", get(|admin, scope| ask_about(admin, scope, Question::Figures)))
        .route("/compactionhistory", get(compaction_history))
}

pub fn private_routes() -> Router<Arc<AdminServer>> {
    Router::new()
        .route("/clients", get(|admin| ask(admin, Question::Clients)))
        .route("/slowqueries", get(|admin| ask(admin, Question::SlowQueries)))
        .route("/partitions", get(|admin, scope| ask_about(admin, scope, Question::Partitions)))
        .route("/toppartitions", post(sample))
        .route("/endpoints", get(endpoints))
        .route("/settings", get(settings))
}

async fn ask(State(admin): Admin, question: Question) -> Result<Json<Answers<Value>>> {
    Ok(Json(question.ask_all(admin.node()?).await))
}

async fn ask_about(
    admin: Admin,
    scope: Query<Scope>,
    question: fn(Vec<TableId>) -> Question,
) -> Result<Json<Answers<Value>>> {
    let tables = scope.tables(admin.node()?)?;
    ask(admin, question(tables)).await
}

async fn problems(State(admin): Admin) -> Result<Json<Vec<String>>> {
    Ok(Json(Overview::gather(admin.node()?, false).await.problems))
}

async fn compaction_history(State(admin): Admin) -> Result<Json<Vec<FinishedCompaction>>> {
    Ok(Json(admin.node()?.database.compaction_history()))
}

async fn settings(State(admin): Admin) -> Result<Json<Vec<Setting>>> {
    Ok(Json(admin.node()?.settings.list()))
}

async fn sample(admin: Admin, Query(parameters): Query<SamplingParameters>) -> Result<Json<Answers<Value>>> {
    let SamplingParameters { keyspace, table, millis, capacity, samplers } = parameters;
    if !(1..=MAX_SAMPLING_MILLIS).contains(&millis) {
        return Err(bad_request(format!("the duration must be from 1 to {MAX_SAMPLING_MILLIS} milliseconds")));
    } else if !(1..=MAX_CAPACITY).contains(&capacity) {
        return Err(bad_request(format!("the capacity must be from 1 to {MAX_CAPACITY}")));
    }
    let parse = |name: &str| serde_json::from_value(name.trim().to_uppercase().into()).map_err(bad_request);
    let samplers = samplers.map_or(Ok(Sampler::ALL.into()), |names| names.split(',').map(parse).collect())?;
    let tables = Scope { keyspace, table }.tables(admin.node()?)?;
    ask(admin, Question::Sample(Sampling { tables, samplers, capacity, duration: Duration::from_millis(millis) })).await
}

async fn endpoints(State(admin): Admin, Query(name): Query<PartitionName>) -> Result<Json<Vec<SocketAddr>>> {
    let node = admin.node()?;
    let ids = Scope { keyspace: Some(name.keyspace), table: Some(name.table.clone()) }.tables(node)?;
    let table = ids.into_iter().filter_map(|id| node.engine.table(id)).find(|table| table.name == name.table);
    let table = table.ok_or_else(|| bad_request("that table is not stored"))?;
    let token = Token::of(&parse_partition_key(&table, &name.key).map_err(bad_request)?);
    Ok(Json(node.cluster.as_ref().map_or_else(|| vec![node.address], |cluster| cluster.endpoints(table.id, token))))
}
