//! Opens a node's database, and rebuilds the ledgers from the notes in its log.
//!
//! The log may start in the middle of a replica's story. Its last standing is always there, and so is every entry that
//! an unflushed note has applied.

use std::collections::BTreeMap;
use std::sync::Arc;

use terrace_storage::{Area, Database, Env, Mutation, Options, Place, SyncMode};

use super::ledger::{Ledger, after};
use super::{Book, Note};
use crate::depot::Depot;
use crate::entry::{Op, Payload};
use crate::ids::GroupId;

/// The files of a node, open.
pub struct Recovered {
    /// Its rows.
    pub database: Database,
    replay: Replay,
}

#[derive(Default)]
struct Replay {
    ledgers: BTreeMap<GroupId, Ledger>,
    last_area: u32,
}

impl Recovered {
    /// Opens or creates them. Blocks.
    ///
    /// [`Options::sync`] has no effect. A voter that forgets an entry in a power cut can help elect a leader that lacks
    /// it, so every entry is synced before it is acknowledged.
    pub fn open(options: Options, env: Env) -> terrace_storage::Result<Self> {
        let options = Options { sync: SyncMode::Group, ..options };
        let mut replay = Replay::default();
        let mut interpret = |place, bytes: &[u8]| Some(replay.take(place, crate::decode_stored(bytes)?));
        let database = Database::open_with(options, env, Some(&mut interpret))?;
        replay.ledgers.retain(|_, ledger| ledger.pin.0 > 0);
        Ok(Self { database, replay })
    }

    /// Starts the journal, and gives the book of each replica.
    pub(crate) fn start(self) -> std::io::Result<(Arc<Depot>, Vec<Arc<Book>>)> {
        let depot = Depot::start(self.database, self.replay.last_area)?;
        let books = self.replay.ledgers.into_values().map(|ledger| Book::open(depot.clone(), ledger)).collect();
        Ok((depot, books))
    }
}

impl Replay {
    fn take(&mut self, place: Place, note: Note) -> Vec<(Area, Arc<Mutation>)> {
        let mut writes = Vec::new();
        match note {
            Note::Standing(standing) => {
                let ledger = self.ledgers.entry(standing.group).or_default();
                self.last_area = self.last_area.max(standing.area.number());
                ledger.standing_placed(after(standing.purged)..after(standing.last), place);
                ledger.stand(standing);
            }
            Note::Entries(group, entries) => {
                let ledger = self.ledgers.entry(group).or_default();
                ledger.append(&entries);
                if let (Some(first), Some(last)) = (entries.first(), entries.last()) {
                    ledger.entries_placed(first.id.index..last.id.index + 1, place);
                }
            }
            Note::Applied { group, area, last, refused } => {
                let ledger = self.ledgers.entry(group).or_default();
                self.last_area = self.last_area.max(area.number());
                let first = after(ledger.standing.applied.replace(last));
                while let Some(entry) = ledger.pop_before(last.index + 1) {
                    if let Payload::Op(Op::Write { mutation, .. }) = entry.payload
                        && entry.id.index >= first
                        && !refused.contains(&entry.id.index)
                    {
                        writes.push((area, mutation));
                    }
                }
            }
            Note::Dropped(group) => drop(self.ledgers.remove(&group)),
            Note::Staged(area, mutation) => {
                self.last_area = self.last_area.max(area.number());
                writes.push((area, mutation));
            }
        }
        writes
    }
}
