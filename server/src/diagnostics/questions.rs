//! Asks every node the same question. Questions and answers go between nodes as JSON, so that releases can add to them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::{OptionFuture, join};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::to_vec;
use terrace_storage::{PartitionMeasure, TableId, store};
use tokio::time::timeout;

use super::overview::NodeOverview;
use super::partitions::{Partitions, Sampling};
use super::{Latencies, TableFigures, clients};
use crate::node::Node;
use crate::reconfigure::{Operator, reconfigure};

/// How long a node has for what it knows already, and for what needs its disk.
const TIMEOUTS: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(20));

/// Each names the type of its answer.
#[derive(Clone, Deserialize, Serialize)]
pub enum Question {
    /// A [`NodeOverview`]. Unless `is_whole`, it has only the problems and the last minute.
    Overview { is_whole: bool },
    /// [`Partitions`].
    Partitions(Vec<TableId>),
    /// [`Samples`](super::partitions::Samples).
    Sample(Sampling),
    /// The [`TableFigures`] of those tables that are in use.
    Figures(Vec<TableId>),
    /// [`Latencies`].
    Latencies,
    /// The [`Connection`](clients::Connection)s.
    Clients,
    /// The latest [`SlowQuery`](crate::native::SlowQuery)s.
    SlowQueries,
    /// [`Changes`](crate::settings::Changes). Without values, the file is read again.
    Reconfigure(Option<Vec<(String, String)>>, Operator),
}

/// What the nodes have answered, by their CQL addresses. The node that asked is first.
#[derive(Deserialize, Serialize)]
pub struct Answers<T> {
    pub nodes: Vec<(SocketAddr, T)>,
    /// The nodes that gave no answer, and why.
    pub missing: Vec<(SocketAddr, String)>,
}

impl Question {
    fn timeout(&self) -> Duration {
        match self {
            Self::Sample(sampling) => sampling.duration + TIMEOUTS.0,
            Self::Clients => clients::MEASURED + TIMEOUTS.0,
            Self::Partitions(_) | Self::Reconfigure(..) => TIMEOUTS.1,
            _ => TIMEOUTS.0,
        }
    }

    async fn answer(self, node: &Arc<Node>) -> Result<Vec<u8>> {
        Ok(match self {
            Self::Overview { is_whole } => to_vec(&NodeOverview::of(node, is_whole).await),
            Self::Partitions(tables) => {
                to_vec(&Partitions::find(node, tables, PartitionMeasure::SizeWithMemtables).await?)
            }
            Self::Sample(sampling) => to_vec(&sampling.run(node).await?),
            Self::Figures(tables) => {
                to_vec(&TableFigures::of(node, &tables).into_iter().filter(TableFigures::is_in_use).collect::<Vec<_>>())
            }
            Self::Latencies => to_vec(&Latencies::of(node)),
            Self::Clients => to_vec(&clients::measure(node).await),
            Self::SlowQueries => to_vec(&node.service.slow_log.latest()),
            Self::Reconfigure(values, operator) => to_vec(&reconfigure(node.clone(), values, operator).await?),
        }?)
    }

    pub async fn ask_all<T: DeserializeOwned>(self, node: &Arc<Node>) -> Answers<T> {
        let (limit, message) = (self.timeout(), to_vec(&self).unwrap_or_default());
        let others = OptionFuture::from(node.cluster.as_ref().map(|cluster| cluster.ask_others(message, limit)));
        let (own, others) = join(timeout(limit, self.answer(node)), others).await;
        let own = own.context("it does not answer").flatten().map_err(|error| format!("{error:#}"));
        let others =
            others.into_iter().flatten().map(|(address, answer)| (address, answer.map_err(|it| it.to_string())));
        let mut answers = Answers { nodes: Vec::new(), missing: Vec::new() };
        for (address, answer) in [(node.public_address(), own)].into_iter().chain(others) {
            match answer.and_then(|json| serde_json::from_slice(&json).map_err(|error| error.to_string())) {
                Ok(answer) => answers.nodes.push((address, answer)),
                Err(problem) => answers.missing.push((address, problem)),
            }
        }
        answers
    }
}

pub(super) fn answer_others(node: &Arc<Node>) {
    let (Some(cluster), node) = (&node.cluster, Arc::downgrade(node)) else { return };
    cluster.answer_others(Arc::new(move |message| {
        let node = node.upgrade();
        Box::pin(async move {
            let answer = async {
                let question: Question = serde_json::from_slice(&message).context("its release does not know this")?;
                question.answer(&node.context("it has stopped")?).await
            };
            answer.await.map_err(|error| store::Error::Overloaded(format!("{error:#}")))
        })
    }));
}
