//! Coordinates a bulk load.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use terrace_storage::store::{BulkLoader, Error, FilePiece, LoadSource, Result, StoreFuture, copy_files};
use terrace_storage::{ExportListing, LoadFolder, TableId, Token};
use tokio::time::{Instant, sleep};
use uuid::Uuid;

use super::LoadReceiver;
use crate::coordinator::{Broadcaster, GroupWriter, Router, table_dropped};
use crate::entry::Op;
use crate::feature_level;
use crate::ids::{GroupId, NodeId};
use crate::layout::Group;
use crate::message::{DiskHealth, LoadRequest, RemoteError, ReplicaRequest, ReplicaResponse, Request};
use crate::net::Peers;
use crate::node_store::NodeStore;

/// A load fails once one slice has been refusing it for this long.
const PATIENCE: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_millis(250);

pub struct Loader {
    pub store: Arc<NodeStore>,
    pub peers: Arc<Peers>,
    pub router: Arc<Router>,
    pub writer: Arc<GroupWriter>,
    pub broadcaster: Arc<Broadcaster>,
    pub load_receiver: Arc<LoadReceiver>,
}

struct Load<'a> {
    loader: &'a Loader,
    id: u64,
    table: TableId,
    listing: (&'a ExportListing, Vec<u8>),
    source: &'a dyn LoadSource,
    /// The nodes that have been sent files.
    nodes: BTreeSet<NodeId>,
    committed: Vec<(GroupId, u64)>,
    /// Whether an entry may have been committed that is not among those.
    is_in_doubt: bool,
}

/// Why a slice has not been loaded.
enum Setback {
    Retry(Error),
    Fatal(Error),
}

impl BulkLoader for Loader {
    fn load<'a>(
        &'a self,
        table: TableId,
        listing: &'a ExportListing,
        source: &'a dyn LoadSource,
    ) -> StoreFuture<'a, ()> {
        Box::pin(async move {
            feature_level::check_for_backups(self.store.layout().feature_level)?;
            let (id, (nodes, committed)) = (Uuid::new_v4().as_u64_pair().0, Default::default());
            let listing = (listing, listing.to_bytes());
            let mut load = Load { loader: self, id, table, listing, source, nodes, committed, is_in_doubt: false };
            let outcome = load.run().await;
            // Otherwise the nodes keep the files until they have caught up, some minutes later.
            if !load.is_in_doubt {
                join_all(load.nodes.iter().map(|&node| load.call(node, LoadRequest::End(load.committed.clone()))))
                    .await;
            }
            outcome
        })
    }
}

impl Load<'_> {
    async fn run(&mut self) -> Result<()> {
        let (mut next, mut give_up_at) = (Some(Token::MIN), None);
        while let Some(token) = next {
            let layout = self.loader.store.layout_owned();
            let (id, group) = layout.locate(self.table, token).ok_or_else(table_dropped)?;
            let tokens = layout.slices.tokens(id.slice, group.depth);
            match self.load_slice(id, group, &tokens).await {
                Ok(()) => (next, give_up_at) = (tokens.end().0.checked_add(1).map(Token), None),
                Err(Setback::Retry(_)) if Instant::now() < *give_up_at.get_or_insert(Instant::now() + PATIENCE) => {
                    sleep(RETRY).await;
                }
                Err(Setback::Retry(error) | Setback::Fatal(error)) => return Err(error),
            }
        }
        Ok(())
    }

    async fn load_slice(&mut self, id: GroupId, group: &Group, tokens: &RangeInclusive<Token>) -> Result<(), Setback> {
        let (Loader { peers, router, writer, .. }, mut files) = (self.loader, self.listing.0.files_within(tokens));
        if files.is_empty() {
            return Ok(());
        }
        files.insert(LoadFolder::LISTING, self.listing.1.len() as u64);
        router.check_available(&router.quorum_write(id)).map_err(Setback::Retry)?;
        let is_usable = |&node: &NodeId| peers.is_up(node) && !peers.disk_is(node, DiskHealth::Stalled);
        let voters: BTreeSet<_> = group.candidates().map(|it| it.node).filter(is_usable).collect();
        self.nodes.extend(&voters);

        let (mut missing, mut failure) = self.missing(voters, &files).await;
        if group.has_majority(|node| missing.contains_key(&node)) && missing.values().any(|it| !it.is_empty()) {
            let (nodes, write_failure) = self.send(missing, &files).await.map_err(Setback::Fatal)?;
            let (still, check_failure) = self.missing(nodes, &files).await;
            (missing, failure) = (still, check_failure.or(write_failure).or(failure));
        }
        let holders: Vec<_> = missing.into_iter().filter(|(_, files)| files.is_empty()).map(|(node, _)| node).collect();
        if !group.has_majority(|node| holders.contains(&node)) {
            return Err(Setback::Retry(failure.unwrap_or(Error::Outdated)));
        }

        let (op, mut request) =
            (Op::Ingest { table: self.table, load: self.id, holders, depth: group.depth }, router.quorum_write(id));
        request.deadline += PATIENCE;
        let outcome = router.route(&mut request, &ReplicaRequest::Propose(op, None), None).await;
        self.is_in_doubt |= request.is_in_doubt;
        if let (_, ReplicaResponse::Number(index)) = outcome.map_err(Setback::Retry)? {
            self.committed.push((id, index));
            writer.wait_for_live(id, index).await;
        }
        Ok(())
    }

    /// What each of these nodes lacks of the files, and why one has not said.
    async fn missing(
        &self,
        nodes: BTreeSet<NodeId>,
        files: &BTreeMap<u64, u64>,
    ) -> (BTreeMap<NodeId, Vec<u64>>, Option<Error>) {
        let answers = join_all(nodes.iter().map(|&node| self.call(node, LoadRequest::Missing(files.clone())))).await;
        let failure = answers.iter().find_map(|answer| answer.clone().err());
        (nodes.into_iter().zip(answers).filter_map(|(node, answer)| Some((node, answer.ok()?))).collect(), failure)
    }

    /// Reads each file once, and sends it to the nodes that lack it. Returns the nodes that have taken all, and why one has
    /// not. It fails only if the source does.
    async fn send(
        &self,
        missing: BTreeMap<NodeId, Vec<u64>>,
        sizes: &BTreeMap<u64, u64>,
    ) -> Result<(BTreeSet<NodeId>, Option<Error>)> {
        let files = missing.values().flatten().filter_map(|file| Some((*file, *sizes.get(file)?))).collect();
        let state = Mutex::new((missing, None));
        let write = |FilePiece { file, offset, bytes, is_last }| -> StoreFuture<'_, ()> {
            let state = &state;
            Box::pin(async move {
                let request = LoadRequest::Append { file, offset, bytes: Bytes::from(bytes), is_last };
                let nodes: Vec<_> = state.lock().0.iter().filter(|it| it.1.contains(&file)).map(|it| *it.0).collect();
                let outcomes = join_all(nodes.iter().map(|&node| self.call(node, request.clone()))).await;
                let (missing, failure) = &mut *state.lock();
                for (node, error) in nodes.iter().zip(outcomes).filter_map(|(node, it)| Some((node, it.err()?))) {
                    missing.remove(node);
                    *failure = Some(error);
                }
                Ok(())
            })
        };
        copy_files(files, (&self.listing.1, self.source), &write).await?;
        let (missing, failure) = state.into_inner();
        Ok((missing.into_keys().collect(), failure))
    }

    async fn call(&self, node: NodeId, request: LoadRequest) -> Result<Vec<u64>> {
        let Loader { peers, broadcaster, load_receiver, .. } = self.loader;
        if node == peers.own_id {
            return broadcaster.unless_stalled(node, load_receiver.handle(self.id, request)).await?;
        }
        Ok(broadcaster.call_one::<Result<_, RemoteError>>(node, &Request::Load(self.id, request)).await??)
    }
}
