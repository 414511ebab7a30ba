//! What a replica sends to the other members: Raft's messages, and the rows of its snapshots.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use terrace_storage::{Area, Error};
use tokio::time::timeout;

use super::Site;
use crate::entry::{EntryId, Term};
use crate::ids::Seat;
use crate::journal::Book;
use crate::link::Lane;
use crate::message::{Acknowledgement, Notice, Request};
use crate::metrics::METRICS;
use crate::status::Transfer;
use crate::sweep::Sweep;

/// For this long after its last rows, a snapshot's receiver can count on the entries that follow it.
const GRACE: Duration = Duration::from_secs(60);
/// A stream that has sent nothing for this long has been given up.
const STALE: Duration = Duration::from_secs(10);

pub struct Outlet {
    book: Arc<Book>,
    pub site: Arc<Site>,
    streams: Mutex<BTreeMap<Seat, Stream>>,
    announced: AtomicU64,
    /// The latest term in which it has led, and the last entry that each member has acknowledged in it.
    acknowledged: Mutex<(Term, BTreeMap<Seat, Option<EntryId>>)>,
}

struct Stream {
    /// The last entry that its snapshot covers.
    index: u64,
    sent: u64,
    size: u64,
    is_done: bool,
    updated: Instant,
}

impl Outlet {
    pub fn new(book: Arc<Book>, site: Arc<Site>) -> Self {
        Self { book, site, streams: Mutex::default(), announced: 0.into(), acknowledged: Mutex::default() }
    }

    /// The last index that it has told another member is committed.
    pub fn last_announced(&self) -> u64 {
        self.announced.load(SeqCst)
    }

    pub fn acknowledged(&self, term: Term, by: Seat) -> Option<EntryId> {
        let (latest, members) = &*self.acknowledged.lock();
        *members.get(&by).filter(|_| *latest == term)?
    }

    pub fn set_acknowledged(&self, term: Term, by: Seat, last: Option<EntryId>) {
        let (latest, members) = &mut *self.acknowledged.lock();
        if term > *latest {
            (*latest, *members) = (term, BTreeMap::new());
        }
        members.extend((term == *latest).then_some((by, last)));
    }

    /// Gives the member's answer, if one comes within `limit`.
    pub async fn notify(&self, to: Seat, lane: Lane, notice: Notice, limit: Duration) -> Option<Acknowledgement> {
        if let Notice::Append { committed: Some(committed), .. } = &notice {
            self.announced.fetch_max(committed.index, SeqCst);
        }
        let request = Request::Raft(self.book.group, to, notice);
        timeout(limit, self.site.peers.call(to.node, lane, &request)).await.ok()?.ok()?
    }

    /// Sends the rows of an area that has `applied` this much, and gives the receiver's area. Each message has `limit`.
    pub async fn stream(&self, to: Seat, area: Area, applied: Option<EntryId>, limit: Duration) -> Option<Area> {
        let (depot, index) = (&self.book.depot, applied?.index);
        self.site.peers.is_up(to.node).then_some(())?;
        let _turn = self.site.streams.acquire().await.ok()?;
        // The log may have been purged while it waited.
        (self.book.standing().purged <= applied).then_some(())?;
        let Acknowledgement::Begun(theirs) = self.notify(to, Lane::Bulk, Notice::Begin, limit).await? else {
            return None;
        };
        // A mirror's snapshot only empties it.
        let trees = if theirs.is_hollow() { Vec::new() } else { depot.trees_in(area) };
        let sizes = trees.iter().filter_map(|&tree| depot.database.table_status(tree));
        let (size, mut sent) = (sizes.map(|it| it.data_bytes + it.memtable_bytes as u64).sum(), 0);
        let note = |sent, is_done| {
            self.streams.lock().insert(to, Stream { index, sent, size, is_done, updated: Instant::now() })
        };
        note(sent, false);
        for tree in trees {
            let mut sweep = Sweep::all(&depot.database, tree);
            loop {
                let rows = match sweep.next().await {
                    Ok(Some(rows)) => rows,
                    Ok(None) | Err(Error::UnknownTable(_)) => break,
                    Err(error) => {
                        tracing::error!(%error, "cannot send {}", depot.layout().name_of(self.book.group));
                        tokio::time::sleep(STALE).await;
                        return None;
                    }
                };
                let bytes = rows.encoded().len() as u64;
                self.notify(to, Lane::Bulk, Notice::Stage(theirs, rows.into()), limit).await?;
                METRICS.streamed.increment(bytes);
                sent += bytes;
                note(sent, false);
            }
        }
        note(sent, true);
        (self.book.area() == area).then_some(theirs)
    }

    /// The index from which the receivers of snapshots need the log.
    pub fn needed_from(&self) -> u64 {
        let mut streams = self.streams.lock();
        streams.retain(|_, stream| stream.updated.elapsed() < GRACE);
        streams.values().map(|stream| stream.index + 1).min().unwrap_or(u64::MAX)
    }

    /// The snapshots that are being sent.
    pub fn transfers(&self) -> Vec<Transfer> {
        let (streams, layout) = (self.streams.lock(), self.book.depot.layout());
        let running = streams.iter().filter(|(_, stream)| !stream.is_done && stream.updated.elapsed() < STALE);
        let transfer = |(to, stream): (&Seat, &Stream)| {
            let (what, to) = (layout.name_of(self.book.group), layout.nodes.get(&to.node)?.cql_address);
            Some(Transfer { what, to, sent_bytes: stream.sent, about_bytes: stream.size.max(stream.sent) })
        };
        running.filter_map(transfer).collect()
    }
}
