//! The [`Topology`] of a node that is in no cluster. It owns the whole ring, always leads it, and holds its own latches.

use std::net::SocketAddr;
use std::sync::Arc;

use terrace_storage::{Command, Mutation, Piece, Read, TableId, Token};
use tokio::sync::{OwnedMutexGuard, broadcast};
use uuid::Uuid;

use super::view_writer::ViewWriter;
use super::{SharedViewRules, Topology, ring};
use crate::{LatchGuard, Latches, Member, NodeChange, ReadOptions, Store, StoreFuture, WriteOptions};

const LATCHES: usize = 8192;

pub(super) struct StandaloneNode {
    store: Arc<dyn Store>,
    writer: Arc<ViewWriter>,
    latches: Latches,
}

impl StandaloneNode {
    pub fn new(store: Arc<dyn Store>, views: SharedViewRules) -> Self {
        Self { writer: ViewWriter::new(store.clone(), views).into(), store, latches: Latches::new(LATCHES) }
    }
}

impl Topology for StandaloneNode {
    fn store(&self) -> &dyn Store {
        &*self.store
    }

    fn sees_every_write(&self) -> bool {
        true
    }

    fn host_id(&self, stored: Uuid) -> Uuid {
        stored
    }

    fn local_node(&self, local: SocketAddr) -> (SocketAddr, Vec<Token>) {
        (local, ring::tokens())
    }

    fn peers(&self) -> Vec<Member> {
        Vec::new()
    }

    fn range_ownership(&self, _: &str, local: SocketAddr) -> Vec<(Token, Vec<SocketAddr>)> {
        ring::tokens().into_iter().map(|token| (token, vec![local])).collect()
    }

    fn replication_limit(&self, factor: usize) -> Option<String> {
        (factor > 1).then(|| "this is a standalone node: it holds one copy of the data".into())
    }

    fn subscribe(&self) -> Option<broadcast::Receiver<NodeChange>> {
        None
    }

    fn revision(&self) -> u64 {
        0
    }

    fn newer_revision(&self, _: Option<u64>) -> Option<u64> {
        None
    }

    fn catch_up<'a>(&'a self, _: StoreFuture<'a, ()>) -> StoreFuture<'a, ()> {
        Box::pin(async { Ok(()) })
    }

    fn command_on(&self, _: u64, command: Command) -> StoreFuture<'_, ()> {
        self.store.command(command)
    }

    fn settle_failed_command(&self) -> StoreFuture<'_, ()> {
        // Commands apply in order, so once an empty one has, the failed one has too, or never will.
        self.store.command(Command::default())
    }

    fn await_schema_agreement(&self) -> StoreFuture<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    fn is_builder(&self) -> bool {
        true
    }

    fn fence(&self, _: TableId, view: TableId) -> StoreFuture<'_, ()> {
        Box::pin(self.writer.fence(view))
    }

    fn write(&self, mutation: Mutation, options: WriteOptions) -> StoreFuture<'_, ()> {
        Box::pin(self.writer.write(mutation, options, None))
    }

    fn slice_end_of(&self, _: TableId, _: &[u8]) -> Token {
        Token::MAX
    }

    fn latch(
        &self,
        partitions: Vec<(TableId, Token)>,
        read: ReadOptions,
        _: WriteOptions,
    ) -> StoreFuture<'_, Box<dyn LatchGuard>> {
        Box::pin(async move {
            let latches = self.latches.acquire(&partitions).await;
            Ok(Box::new(LocalLatchGuard {
                store: self.store.clone(),
                writer: self.writer.clone(),
                read_options: read,
                latches,
            }) as _)
        })
    }

    fn share_trace(&self, _: &dyn Fn() -> Option<String>) -> Option<StoreFuture<'static, ()>> {
        None
    }
}

struct LocalLatchGuard {
    store: Arc<dyn Store>,
    writer: Arc<ViewWriter>,
    read_options: ReadOptions,
    latches: Vec<OwnedMutexGuard<()>>,
}

impl LatchGuard for LocalLatchGuard {
    fn read(&self, read: Read) -> StoreFuture<'_, Piece> {
        self.store.read(read, self.read_options)
    }

    fn write(self: Box<Self>, mutation: Mutation, options: WriteOptions) -> StoreFuture<'static, ()> {
        let Self { writer, latches, .. } = *self;
        Box::pin(async move { writer.write(mutation, options, Some(Box::new(latches))).await })
    }

    fn confirm(self: Box<Self>) -> StoreFuture<'static, ()> {
        Box::pin(async { Ok(()) })
    }
}
