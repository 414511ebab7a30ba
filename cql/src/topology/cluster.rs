//! The [`Topology`] of a node in a cluster, which passes each operation on to the store's [`Replicated`].

use std::net::SocketAddr;
use std::sync::Arc;

use terrace_storage::{Command, Mutation, TableId, Token};
use tokio::sync::broadcast;
use uuid::Uuid;

use super::{Topology, ring};
use crate::{Error, LatchGuard, Member, NodeChange, ReadOptions, Replicated, Store, StoreFuture, WriteOptions};

pub(super) struct ClusterNode {
    store: Arc<dyn Store>,
}

impl ClusterNode {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store }
    }

    fn cluster(&self) -> &dyn Replicated {
        self.store.replicated().expect("a store that was replicated when the engine opened stays so")
    }
}

impl Topology for ClusterNode {
    fn store(&self) -> &dyn Store {
        &*self.store
    }

    fn sees_every_write(&self) -> bool {
        false
    }

    fn host_id(&self, stored: Uuid) -> Uuid {
        self.cluster().members().first().map_or(stored, |member| member.host_id)
    }

    fn local_node(&self, local: SocketAddr) -> (SocketAddr, Vec<Token>) {
        let member = self.cluster().members().into_iter().next();
        member.map_or_else(|| (local, ring::tokens()), |member| (member.address, member.tokens))
    }

    fn peers(&self) -> Vec<Member> {
        self.cluster().members().into_iter().skip(1).collect()
    }

    fn range_ownership(&self, keyspace: &str, _: SocketAddr) -> Vec<(Token, Vec<SocketAddr>)> {
        let tokens = self.cluster().members().into_iter().flat_map(|member| member.tokens);
        tokens.map(|token| (token, self.cluster().replicas(keyspace, token))).collect()
    }

    fn replication_limit(&self, factor: usize) -> Option<String> {
        let most = self.cluster().most_copies();
        (factor > most).then(|| format!("this cluster holds at most {most} of its copies"))
    }

    fn subscribe(&self) -> Option<broadcast::Receiver<NodeChange>> {
        Some(self.cluster().subscribe())
    }

    fn revision(&self) -> u64 {
        self.cluster().revision()
    }

    fn newer_revision(&self, known: Option<u64>) -> Option<u64> {
        Some(self.cluster().revision()).filter(|&revision| known.is_none_or(|known| revision > known))
    }

    fn catch_up<'a>(&'a self, reload: StoreFuture<'a, ()>) -> StoreFuture<'a, ()> {
        Box::pin(async move {
            self.cluster().catch_up().await?;
            reload.await
        })
    }

    fn command_on(&self, revision: u64, command: Command) -> StoreFuture<'_, ()> {
        self.cluster().command_on(revision, command)
    }

    fn settle_failed_command(&self) -> StoreFuture<'_, ()> {
        Box::pin(async { Err(Error::Outdated) })
    }

    fn await_schema_agreement(&self) -> StoreFuture<'_, ()> {
        self.cluster().spread()
    }

    fn is_builder(&self) -> bool {
        self.cluster().is_steward()
    }

    fn fence(&self, table: TableId, view: TableId) -> StoreFuture<'_, ()> {
        self.cluster().fence(table, view)
    }

    fn write(&self, mutation: Mutation, options: WriteOptions) -> StoreFuture<'_, ()> {
        self.store.write(mutation, options, None)
    }

    fn slice_end_of(&self, table: TableId, key: &[u8]) -> Token {
        self.cluster().slice_end_in(table, Token::of(key))
    }

    fn latch(
        &self,
        partitions: Vec<(TableId, Token)>,
        _: ReadOptions,
        write: WriteOptions,
    ) -> StoreFuture<'_, Box<dyn LatchGuard>> {
        self.cluster().latch(partitions, write)
    }

    fn share_trace(&self, serialize: &dyn Fn() -> Option<String>) -> Option<StoreFuture<'static, ()>> {
        let (trace, node) = (serialize()?, Self::new(self.store.clone()));
        Some(Box::pin(async move { node.cluster().share_trace(trace).await }))
    }
}
