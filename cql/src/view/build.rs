//! Gives a new view the rows that its table has already.
//!
//! A build scans the table, and sends a *refresh* for each page. That is derived under the same latches as any write, so
//! the two cannot cross. After a crash a build goes on from its last checkpoint: the metadata entry `view/build/<id>`.

use serde::{Deserialize, Serialize};
use terrace_storage::store::schema::{decode, put};
use terrace_storage::{Command, Mutation, PartitionKey, Read, RowSelection, Scan, Span, TableId, Token};

use super::derive::add_refresh;
use super::rule::Rule;
use crate::pacer::Pacer;
use crate::topology::Topology;
use crate::{Consistency, ReadOptions, Result, Store, WriteOptions, ensure};

pub(super) const BUILD_PREFIX: &str = "view/build/";
/// The rows of one refresh. Their partitions are latched while it is derived and written.
const PAGE_ROWS: usize = 256;
/// A checkpoint follows this many pages.
const CHECKPOINT_PAGES: usize = 256;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Progress {
    /// The partitions before this token are in the view.
    Before(i64),
    Built,
}

pub(super) fn key_of(view: TableId) -> String {
    format!("{BUILD_PREFIX}{}", view.0)
}

/// How far a view is built. A record that cannot be read counts as none, and the build is done again.
pub(super) fn progress(store: &dyn Store, view: TableId) -> Progress {
    store.metadata_entry(&key_of(view)).and_then(|entry| decode(&entry).ok()).unwrap_or(Progress::Before(Token::MIN.0))
}

/// Builds a view, until `is_wanted` turns false.
pub(super) async fn run(topology: &dyn Topology, rule: &Rule, is_wanted: impl Fn() -> bool) -> Result<()> {
    let (store, table, view) = (topology.store(), rule.base.id, rule.view.id);
    let Progress::Before(first) = progress(store, view) else { return Ok(()) };
    topology.fence(table, view).await?;
    let record = |progress| store.command(Command(vec![put(key_of(view), &progress)]));
    let write = |refresh| topology.write(refresh, WriteOptions::default());
    let options = ReadOptions { consistency: Consistency::Quorum, since: store.now(), home: None };
    let (mut from, mut pacer) = (PartitionKey::before(Token(first)), Pacer::unlimited());
    let slice = RowSelection { rows: PAGE_ROWS, ..RowSelection::default() };
    for pages in 1.. {
        ensure!(is_wanted(), "the view was dropped");
        let page = store.scan(Scan { table, from, last_token: Token::MAX, slice: slice.clone() }, options).await?;
        let (last, mut refresh) = (page.partitions.last().map(|(key, _)| key.clone()), Mutation::new());
        for (key, mut piece) in page.partitions {
            let mut unread = slice.range.clone();
            loop {
                let end = piece.rest.as_ref().map_or(&unread.end, |rest| &rest.start);
                add_refresh(&mut refresh, rule, key.bytes(), Span { start: &unread.start, end });
                pacer.after(piece.partition.size()).await?;
                let Some(rest) = piece.rest else { break };
                write(std::mem::take(&mut refresh)).await?;
                ensure!(is_wanted(), "the view was dropped");
                unread = rest;
                let slice = RowSelection { range: unread.clone(), ..slice.clone() };
                piece = store.read(Read { table, key: key.clone(), slice, bypass_cache: true }, options).await?;
            }
        }
        if !refresh.is_empty() {
            write(refresh).await?;
        }
        let Some(last) = last.filter(|_| !page.done) else { break };
        if pages % CHECKPOINT_PAGES == 0 {
            record(Progress::Before(last.token().0)).await?;
        }
        from = last.after();
    }
    record(Progress::Built).await
}
