//! `terrace admin repair`: a cluster compares its replicas and mends them, and a standalone node reads its files.

use std::fmt;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use terrace_cluster::RepairReport;
use terrace_storage::Token;

use super::error::{Result, failure};
use super::routes::AdminServer;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Parameters {
    keyspace: Option<String>,
}

/// What a repair has found and done.
#[derive(Serialize, Deserialize)]
pub struct Repair {
    /// The number of slices whose replicas were compared, unless the node is standalone.
    pub slices: Option<usize>,
    pub rebuilt: Vec<String>,
    pub problems: Vec<String>,
}

pub(super) async fn repair(
    State(admin): State<Arc<AdminServer>>,
    Query(scope): Query<Parameters>,
) -> Result<Json<Repair>> {
    let (node, keyspace) = (admin.node()?, scope.keyspace.as_deref());
    let tables = node.engine.table_ids(keyspace, None).map_err(|error| failure(StatusCode::NOT_FOUND, error))?;
    if let Some(cluster) = &node.cluster {
        let RepairReport { slices, rebuilt, problems, .. } = cluster.repair(keyspace).await;
        return Ok(Json(Repair { slices: Some(slices), rebuilt, problems }));
    }
    let damage = admin.call(move |database| database.scrub(&tables, Token::MIN..=Token::MAX)).await?;
    let problems = damage.iter().map(|error| format!("{error}; stop the server and run `terrace verify`")).collect();
    Ok(Json(Repair { slices: None, rebuilt: Vec::new(), problems }))
}

impl fmt::Display for Repair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.rebuilt.iter().try_for_each(|line| writeln!(f, "rebuilt: {line}"))?;
        self.problems.iter().try_for_each(|line| writeln!(f, "PROBLEM: {line}"))?;
        let (rebuilt, problems) = (self.rebuilt.len(), self.problems.len());
        match self.slices {
            Some(slices) => writeln!(f, "slices compared: {slices}; replicas rebuilt: {rebuilt}; problems: {problems}"),
            None => writeln!(f, "read every SSTable; damaged: {problems}"),
        }
    }
}
