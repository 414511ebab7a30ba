//! [`Archivable`] for a cluster. The leader of the metadata group coordinates backups.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use terrace_storage::store::{
    Archivable, Cursor, Error, LogAction, LogEvent, LogReader, MessageHandler, Result, Shard, ShardExport, StoreFuture,
    Survey, read_error,
};
use terrace_storage::{Database, Mutation, Namespace, TableId, Token};
use tokio::time::{Instant, sleep};
use uuid::Uuid;

use super::reader::RaftLogReader;
use super::{ArchivedLog, survey};
use crate::coordinator::{Broadcaster, MetadataClient, truncated_at};
use crate::feature_level;
use crate::ids::{GroupId, NodeId};
use crate::message::{LogSurvey, RemoteError, Request};
use crate::net::Peers;
use crate::node_store::{NodeStore, RangeScanner, RecordId, RecordKind};
use crate::replica::Replica;
use crate::replica_set::ReplicaSet;

const SURVEY_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a replica may take to show that it is current. That covers an election.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(4);
const CATCH_UP_RETRY: Duration = Duration::from_millis(50);
const GROUPS_AT_ONCE: usize = 64;

pub struct BackupSource {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub replicas: Arc<ReplicaSet>,
    pub metadata: Arc<MetadataClient>,
    pub broadcaster: Arc<Broadcaster>,
    pub archived: Arc<ArchivedLog>,
    pub handler: OnceLock<MessageHandler>,
}

impl BackupSource {
    /// Answers a survey.
    pub fn survey_own_logs(&self, archived: Cursor) -> LogSurvey {
        self.archived.set_cursor(archived);
        let (now, replicas) = (self.store.database.env().clock.now(), self.replicas.all());
        let with_rows = replicas.iter().filter(|(_, replica)| !replica.log.is_mirror());
        LogSurvey { now, logs: with_rows.map(|(&id, it)| (id, (it.log.readable(), it.raft.is_leader()))).collect() }
    }

    /// Gives a message to this node's backups.
    pub async fn handle(&self, message: Vec<u8>) -> Result<Vec<u8>> {
        match self.handler.get() {
            Some(handler) => handler(message).await,
            None => Err(Error::Overloaded("a node is starting, or has no backup.url; all nodes need the same".into())),
        }
    }

    /// This node's replica of a stream, once it has applied all that has been acknowledged.
    async fn current_replica(&self, stream: u64) -> Result<Arc<Replica>> {
        let (id, deadline) = (GroupId::from_number(stream), Instant::now() + CATCH_UP_TIMEOUT);
        while let Some(replica) = self.replicas.get(id).filter(|it| !it.log.is_mirror() && Instant::now() < deadline) {
            if replica.read_index.wait().await.is_ok() {
                return Ok(replica);
            }
            sleep(CATCH_UP_RETRY).await;
        }
        Err(Error::Overloaded(format!("a replica of {} is not current", self.store.layout().name_of(id))))
    }

    /// The logged batches that a replica has a record of, without the tables that have been truncated since.
    async fn batches(&self, group: GroupId, namespace: Namespace) -> Result<Vec<LogEvent>> {
        let (database, tree) = (&self.store.database, self.store.batch_table(group).0.within(namespace));
        let (mut scanner, mut events) = (RangeScanner::all(database, tree), Vec::new());
        while database.has_table(tree)
            && let Some(records) = scanner.next().await.map_err(read_error)?
        {
            for (id, _, batch) in records.updates().filter_map(RecordId::read).filter(|it| it.1 == RecordKind::Batch) {
                let mut rest = Mutation::new();
                let updates = batch.updates().filter(|it| truncated_at(it.table, database) < Some(id.written_at));
                updates.for_each(|update| rest.add_update(update));
                let action = LogAction::BatchBegun(id.key, rest.into());
                events.push(LogEvent { stream: group.number(), index: 0, time: id.written_at, action });
            }
        }
        Ok(events)
    }
}

impl Archivable for BackupSource {
    fn id(&self) -> Uuid {
        self.store.layout().cluster
    }

    fn own_node(&self) -> u32 {
        self.peers.own_id.0
    }

    fn coordinator(&self) -> Option<u32> {
        Some(self.replicas.get(GroupId::META)?.raft.leader()?.0)
    }

    fn tenure(&self) -> Option<u64> {
        Some(self.replicas.get(GroupId::META)?.raft.leader_term()?.number)
    }

    fn start_archiving(&self, max_bytes: u64, handler: MessageHandler) {
        self.archived.set_max_bytes(max_bytes);
        self.handler.get_or_init(|| handler);
    }

    fn call(&self, node: u32, message: Vec<u8>) -> StoreFuture<'_, Vec<u8>> {
        Box::pin(async move {
            feature_level::check_for_backups(self.store.layout().feature_level)?;
            if node == self.own_node() {
                return self.broadcaster.unless_stalled(NodeId(node), self.handle(message)).await?;
            }
            let request = Request::Backup(message.into());
            Ok(self.broadcaster.call_one::<Result<Bytes, RemoteError>>(NodeId(node), &request).await??.into())
        })
    }

    fn survey<'a>(&'a self, archived: &'a Cursor, attempt: usize) -> StoreFuture<'a, Survey> {
        Box::pin(async move {
            feature_level::check_for_backups(self.store.layout().feature_level)?;
            let own = (self.peers.own_id, self.survey_own_logs(archived.clone()));
            let others = self.broadcaster.call_all(Request::SurveyLogs(archived.clone()), SURVEY_TIMEOUT).await;
            self.metadata.catch_up().await?;
            let answers: BTreeMap<_, _> = others.into_iter().chain([own]).collect();
            Ok(survey::evaluate(&self.store.layout(), &answers, archived, attempt))
        })
    }

    fn read_logs(&self, from: Cursor) -> StoreFuture<'_, Box<dyn LogReader>> {
        Box::pin(async move {
            let log = |(stream, index)| async move { Ok((self.current_replica(stream).await?.log.clone(), index)) };
            let logs = stream::iter(from.into_iter().map(log).collect::<Vec<_>>()).buffer_unordered(GROUPS_AT_ONCE);
            let logs: Result<_> = logs.try_collect().await;
            Ok(Box::new(RaftLogReader::new(self.store.database.clone(), logs?)) as _)
        })
    }

    fn catch_up_schema(&self) -> StoreFuture<'_, ()> {
        Box::pin(self.metadata.catch_up())
    }

    /// A slice comes from the replica that should lead it, so that one backup after another finds the same files.
    fn shards(&self, tables: &[TableId], tokens: &RangeInclusive<Token>) -> Vec<Shard> {
        let (layout, mut by_keyspace) = (self.store.layout(), BTreeMap::<_, Vec<_>>::new());
        for (table, entry) in tables.iter().filter_map(|table| Some((*table, layout.tables.get(table)?))) {
            by_keyspace.entry(entry.keyspace).or_default().push(table);
        }
        let mut shards = Vec::new();
        for (keyspace, tables) in by_keyspace {
            for (id, group) in layout.groups_in(keyspace) {
                let (own, voters) = (layout.slices.tokens(id.slice, group.depth), group.candidates().map(|it| it.node));
                if tokens.contains(own.start()) {
                    let node = self.peers.first_fit(id, voters).unwrap_or(self.peers.own_id).0;
                    shards.push(Shard { node, stream: id.number(), tables: tables.clone(), tokens: own });
                }
            }
        }
        shards
    }

    fn export<'a>(&'a self, shard: &'a Shard) -> StoreFuture<'a, ShardExport> {
        Box::pin(async move {
            let replica = self.current_replica(shard.stream).await?;
            let (log, namespace, tokens) = (&replica.log, replica.log.namespace(), shard.tokens.clone());
            let batches = self.batches(log.group, namespace).await?;
            let trees: Vec<_> = shard.tables.iter().map(|table| table.within(namespace)).collect();
            let export = move |database: &Database| database.export_all(&trees, tokens, 0);
            let trees = self.store.blocking.run(export).await.map_err(read_error)?;
            // A truncation takes rows away before it counts as applied.
            let _applying = log.lock_applying().await;
            if (log.namespace(), log.tokens()) != (namespace, shard.tokens.clone()) || namespace == Namespace::NONE {
                return Err(Error::Outdated);
            }
            Ok(ShardExport { trees, batches })
        })
    }
}
