//! A cluster as the engine sees it.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::pin::Pin;

use terrace_cql::{Consistency, Hold, Member, NodeChange, Pending, Reading, Replicated, SizeEstimate, Store, Writing};
use terrace_storage::{
    Change, Command, Intent, KeyRef, Metadata, Mutation, Partition, Piece, Read, Scan, ScanPage, Span, TableId,
    Timestamp, Token,
};
use tokio::sync::broadcast;

use super::write::Leases;
use crate::Cluster;
use crate::entry::Op;
use crate::ids::{GroupId, NodeId};
use crate::layout::Node;

impl Store for Cluster {
    fn replicated(&self) -> Option<&dyn Replicated> {
        Some(self)
    }

    fn now(&self) -> Timestamp {
        self.store.now()
    }

    fn wait_until(&self, time: Timestamp) -> Pin<Box<dyn Future<Output = ()> + Send + '_>> {
        self.store.database.env().clock.wait_until(time)
    }

    fn metadata(&self) -> Metadata {
        self.store.database.metadata()
    }

    /// A command that truncates does nothing else, and only to one table and its indexes.
    fn command(&self, command: Command) -> Pending<'_, ()> {
        let truncated = |change: &Change| if let Change::TruncateTable(table) = change { Some(*table) } else { None };
        let tables: Vec<_> = command.0.iter().filter_map(truncated).collect();
        match tables.first() {
            Some(&table) => Box::pin(self.truncate(table, tables)),
            None => Box::pin(self.propose_to_all(Op::Command { revision: None, command: command.into() })),
        }
    }

    fn safeguard(&self, cause: String, tables: Vec<TableId>) -> Pending<'_, Option<String>> {
        Box::pin(self.safeguard_everywhere(cause, tables))
    }

    /// Latches come as a [`Hold`], so a guard is only kept for as long as the future.
    fn write(&self, mutation: Mutation, how: Writing, guard: Option<Box<dyn Send>>) -> Pending<'_, ()> {
        Box::pin(async move {
            let _guard = guard;
            self.write_under(mutation, how, &mut Leases::new()).await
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
        let (layout, replicas) = (self.store.layout(), self.replicas.load());
        if let Some(id) = layout.group_of(table, key.token).filter(|_| level.is_one())
            && let Some((replica, group)) = replicas.get(&id).zip(layout.group(id))
            && self.mirror(group, table).is_none_or(|mirror| mirror == self.id())
        {
            replica.peek(group, table, key, span, visit);
        }
    }

    fn foresee(&self, intents: &[Intent<'_>]) {
        let (layout, replicas) = (self.store.layout(), self.replicas.load());
        let here = intents.iter().filter(|intent| intent.reads).filter_map(|intent| {
            let replica = replicas.get(&layout.group_of(intent.table, Token::of(&intent.key))?)?;
            Some(Intent {
                table: intent.table.within(replica.log.namespace()),
                key: Cow::Borrowed(&intent.key),
                reads: true,
            })
        });
        self.store.database.foresee(&here.collect::<Vec<_>>());
    }

    fn read(&self, read: Read, how: Reading) -> Pending<'_, Piece> {
        Box::pin(self.read_partition(read, how))
    }

    fn scan(&self, scan: Scan, how: Reading) -> Pending<'_, ScanPage> {
        Box::pin(self.scan_slices(scan, how))
    }

    /// From this node's slices, as if the others were like them.
    fn estimate(&self, table: TableId) -> SizeEstimate {
        let groups = self.store.layout().groups_of(table);
        let own = groups.iter().filter_map(|&group| self.replica(group)).filter(|replica| !replica.is_mirror());
        let own: Vec<_> =
            own.map(|replica| self.store.database.estimate(table.within(replica.log.namespace()))).collect();
        let scaled = |part: fn(&SizeEstimate) -> u64| {
            own.iter().map(part).sum::<u64>() * groups.len() as u64 / own.len().max(1) as u64
        };
        SizeEstimate { partitions: scaled(|it| it.partitions), bytes: scaled(|it| it.bytes) }
    }
}

impl Replicated for Cluster {
    fn members(&self) -> Vec<Member> {
        let layout = self.store.layout();
        let member = |id: NodeId, node: &Node| Member {
            host_id: node.host_id,
            address: node.address,
            cql_address: node.cql_address,
            datacenter: layout.datacenter.clone(),
            rack: node.rack.clone(),
            schema_version: self
                .peers()
                .get(id)
                .filter(|peer| peer.is_serving())
                .and_then(|it| it.report.lock().schema_version),
            tokens: layout.tokens_of(id),
        };
        let others = layout.nodes.iter().filter(|(id, _)| **id != self.id()).map(|(&id, node)| member(id, node));
        std::iter::once(member(self.id(), &self.own)).chain(others.filter(|it| !it.tokens.is_empty())).collect()
    }

    fn replicas(&self, keyspace: &str, token: Token) -> Vec<SocketAddr> {
        let layout = self.store.layout();
        let factor = layout.keyspace_named(keyspace).map_or(1, |id| layout.keyspaces[&id].factor);
        let nodes = layout.ring.replicas(layout.slices.of(token), factor);
        nodes.iter().filter_map(|node| Some(layout.nodes.get(node)?.address)).collect()
    }

    fn most_copies(&self) -> usize {
        self.store.layout().ring.most_copies()
    }

    fn subscribe(&self) -> broadcast::Receiver<NodeChange> {
        self.events.subscribe()
    }

    fn revision(&self) -> u64 {
        self.store.layout().revision
    }

    fn catch_up(&self) -> Pending<'_, ()> {
        Box::pin(self.catch_up_on_layout())
    }

    fn command_on(&self, revision: u64, command: Command) -> Pending<'_, ()> {
        Box::pin(self.propose_to_all(Op::Command { revision: Some(revision), command: command.into() }))
    }

    fn spread(&self) -> Pending<'_, ()> {
        Box::pin(async {
            self.spread_schema().await;
            Ok(())
        })
    }

    fn is_steward(&self) -> bool {
        self.replica(GroupId::META).is_some_and(|replica| replica.term().is_some())
    }

    fn fence(&self, table: TableId, index: TableId) -> Pending<'_, ()> {
        Box::pin(self.fence_slices(table, index))
    }

    fn slice_end(&self, token: Token) -> Token {
        let slices = self.store.layout().slices;
        slices.last_token(slices.of(token))
    }

    fn tenure(&self, table: TableId, token: Token) -> Option<u64> {
        Some(self.replica(self.store.layout().group_of(table, token)?)?.term()?.number)
    }

    fn latch(&self, partitions: Vec<(TableId, Token)>, how: Writing) -> Pending<'_, Box<dyn Hold>> {
        Box::pin(async move { Ok(Box::new(self.take_latches(partitions, how).await?) as _) })
    }

    fn share_trace(&self, trace: String) -> Pending<'_, ()> {
        Box::pin(async {
            self.spread_trace(trace).await;
            Ok(())
        })
    }
}
