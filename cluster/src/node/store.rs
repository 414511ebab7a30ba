//! A cluster as the engine sees it: the `Store`, `Indexed` and `Replicated` traits, each call handed to the component that serves
//! it.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;

use terrace_storage::store::{
    Consistency, Indexed, LatchGuard, Member, NodeChange, ReadOptions, Replicated, SizeEstimate, Store, StoreFuture,
    WriteOptions,
};
use terrace_storage::{
    Change, Command, IndexDefinition, IndexId, Intent, KeyRef, Metadata, Mutation, Nearest, Partition, Piece, Read,
    Scan, ScanPage, Search, SearchPage, Span, TableId, Timestamp, Token, WantedRange,
};
use tokio::sync::broadcast;

use super::Cluster;
use crate::ids::{GroupId, NodeId};
use crate::layout::Node;
use crate::message::DiskHealth;

impl Store for Cluster {
    fn replicated(&self) -> Option<&dyn Replicated> {
        Some(self)
    }

    fn indexed(&self) -> Option<&dyn Indexed> {
        Some(self)
    }

    fn now(&self) -> Timestamp {
        self.components.store.now()
    }

    fn wait_until(&self, time: Timestamp) -> Pin<Box<dyn Future<Output = ()> + Send + '_>> {
        self.components.store.database.env().clock.wait_until(time)
    }

    fn metadata(&self) -> Metadata {
        self.components.store.database.metadata()
    }

    fn metadata_entry(&self, name: &str) -> Option<Vec<u8>> {
        self.components.store.database.metadata_entry(name)
    }

    fn commands_since(&self, revision: u64) -> Option<Vec<Arc<Command>>> {
        self.components.store.recent_commands.between(revision, self.revision())
    }

    /// A command that truncates does nothing else, and only to one table.
    fn command(&self, command: Command) -> StoreFuture<'_, ()> {
        let truncated = |change: &Change| if let Change::TruncateTable(table) = change { Some(*table) } else { None };
        let tables: Vec<_> = command.0.iter().filter_map(truncated).collect();
        match tables.first() {
            Some(&table) => Box::pin(self.components.truncator.truncate(table, tables)),
            None => Box::pin(self.components.metadata.commit_command(None, command)),
        }
    }

    fn safeguard(&self, cause: String, tables: Vec<TableId>) -> StoreFuture<'_, Option<String>> {
        Box::pin(self.components.broadcaster.auto_snapshot(cause, tables))
    }

    /// Latches come as a [`LatchGuard`], so a guard is only kept for as long as the future.
    fn write(&self, mutation: Mutation, how: WriteOptions, guard: Option<Box<dyn Send>>) -> StoreFuture<'_, ()> {
        Box::pin(async move {
            let _guard = guard;
            self.components.writes.write(mutation, how, &mut Default::default()).await
        })
    }

    fn peek(
        &self,
        table: TableId,
        key: KeyRef<'_>,
        span: Span<'_>,
        level: Consistency,
        visit: &mut dyn FnMut(Partition<'_>),
    ) {
        self.components.reads.peek((table, key, None), level, |database, tree, is_valid| {
            database.peek(tree, key, span, |partition| is_valid().then(|| visit(partition)))?
        });
    }

    fn peek_rows(
        &self,
        table: TableId,
        key: KeyRef<'_>,
        want: WantedRange<'_>,
        level: Consistency,
        visit: &mut dyn FnMut(Partition<'_>, Span<'_>),
    ) {
        self.components.reads.peek((table, key, Some(want)), level, |database, tree, is_valid| {
            database.peek_rows(tree, key, want, |partition, span| is_valid().then(|| visit(partition, span)))?
        });
    }

    fn foresee(&self, intents: &[Intent<'_>]) {
        self.components.reads.prefetch(intents);
    }

    fn read(&self, read: Read, how: ReadOptions) -> StoreFuture<'_, Piece> {
        Box::pin(self.components.reads.read(read, how))
    }

    fn scan(&self, scan: Scan, how: ReadOptions) -> StoreFuture<'_, ScanPage> {
        Box::pin(self.components.reads.scan(scan, how))
    }

    fn estimate(&self, table: TableId) -> SizeEstimate {
        self.components.estimator.estimate(table)
    }
}

impl Indexed for Cluster {
    fn define_indexes(&self, table: TableId, indexes: Option<Vec<IndexDefinition>>) {
        self.components.store.database.define_indexes(table, indexes);
    }

    fn is_index_built(&self, table: TableId, index: IndexId) -> bool {
        self.components.store.database.is_index_built(table, index)
    }

    fn search(&self, search: Search, how: ReadOptions) -> StoreFuture<'_, Option<SearchPage>> {
        Box::pin(self.components.reads.search(search, how))
    }

    fn nearest(&self, nearest: Nearest, how: ReadOptions) -> StoreFuture<'_, Option<SearchPage>> {
        Box::pin(self.components.reads.nearest(nearest, how))
    }
}

impl Replicated for Cluster {
    fn members(&self) -> Vec<Member> {
        let (layout, peers) = (self.components.store.layout(), &self.components.peers);
        let member = |id: NodeId, node: &Node| Member {
            host_id: node.host_id,
            address: node.address,
            cql_address: node.cql_address,
            datacenter: layout.datacenter.clone(),
            rack: node.rack.clone(),
            schema_version: peers
                .get(id)
                .filter(|it| it.is_serving() && !peers.disk_is(id, DiskHealth::Stalled))
                .and_then(|it| it.report().schema_version),
            tokens: layout.tokens_of(id),
        };
        let others = layout.nodes.iter().filter(|(id, _)| **id != peers.own_id).map(|(&id, node)| member(id, node));
        std::iter::once(member(peers.own_id, &self.own)).chain(others.filter(|it| !it.tokens.is_empty())).collect()
    }

    fn replicas(&self, keyspace: &str, token: Token) -> Vec<SocketAddr> {
        let layout = self.components.store.layout();
        let factor = layout.keyspace_named(keyspace).map_or(1, |id| layout.keyspaces[&id].factor);
        let nodes = layout.ring.replicas(layout.ring.slices().of(token), factor);
        nodes.iter().filter_map(|node| Some(layout.nodes.get(node)?.address)).collect()
    }

    fn most_copies(&self) -> usize {
        self.components.store.layout().ring.most_copies()
    }

    fn subscribe(&self) -> broadcast::Receiver<NodeChange> {
        self.components.node_events.subscribe()
    }

    fn revision(&self) -> u64 {
        self.components.store.layout().revision
    }

    fn catch_up(&self) -> StoreFuture<'_, ()> {
        Box::pin(self.components.metadata.catch_up())
    }

    fn command_on(&self, revision: u64, command: Command) -> StoreFuture<'_, ()> {
        Box::pin(self.components.metadata.commit_command(Some(revision), command))
    }

    fn spread(&self) -> StoreFuture<'_, ()> {
        Box::pin(async {
            self.components.broadcaster.wait_for_schema_agreement().await;
            Ok(())
        })
    }

    fn is_steward(&self) -> bool {
        self.components.replicas.leads(GroupId::META)
    }

    fn fence(&self, table: TableId, view: TableId) -> StoreFuture<'_, ()> {
        Box::pin(self.components.fencer.fence(table, view))
    }

    fn slice_end(&self, token: Token) -> Token {
        let slices = self.components.store.layout().ring.slices();
        slices.last_token(slices.of(token))
    }

    fn slice_end_in(&self, table: TableId, token: Token) -> Token {
        *self.components.store.layout().slice_around(table, token).end()
    }

    fn is_at_hand(&self, table: TableId, key: KeyRef<'_>) -> bool {
        self.components.reads.is_at_hand(table, key)
    }

    fn confirm(&self, partitions: Vec<(TableId, Token)>) -> StoreFuture<'_, bool> {
        Box::pin(async { Ok(self.components.reads.confirm(partitions).await.is_some()) })
    }

    fn tenure(&self, table: TableId, token: Token) -> Option<u64> {
        let group = self.components.store.layout().group_of(table, token)?;
        Some(self.components.replicas.get(group)?.raft.leader_term()?.number)
    }

    fn latch(&self, partitions: Vec<(TableId, Token)>, how: WriteOptions) -> StoreFuture<'_, Box<dyn LatchGuard>> {
        Box::pin(self.components.writes.latch(partitions, how))
    }

    fn share_trace(&self, trace: String) -> StoreFuture<'_, ()> {
        Box::pin(async {
            self.components.broadcaster.share_trace(trace).await;
            Ok(())
        })
    }
}
