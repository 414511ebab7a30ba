//! A backup and its archived log up to a moment, as the source of a restore.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use terrace_cql::schema::{Schema, Table};
use terrace_storage::store::schema::TreeName;
use terrace_storage::store::{LoadSource, LogAction, LogEvent, Store, StoreFuture, read_error};
use terrace_storage::{Change, ExportListing, ExportUnion, TableId, Timestamp};

use super::replay::{CLOCK_MARGIN, Replay};
use super::saved::Saved;
use super::truncations::Truncations;
use super::{Name, RestoreReport};
use crate::bucket::Bucket;
use crate::inventory::Inventory;
use crate::layout::{BackupName, FILES, FileName, PARTS};
use crate::records::{Manifest, PartInfo, Round};
use crate::status::Tracker;
use crate::{Error, Result, format_time, refuse, verify};

/// So many missing or damaged objects are named.
const MAX_NAMED: usize = 10;

pub struct SavedArchive {
    pub(super) bucket: Bucket,
    pub(super) manifest: Manifest,
    pub(super) time: Timestamp,
    pub(super) truncations: Truncations,
    /// Each with a bound on the times of its events.
    pub(super) parts: Vec<(PartInfo, Timestamp)>,
    /// The schema of the backup, and that of the moment.
    schemas: [Schema; 2],
    pub(super) warnings: Vec<String>,
}

struct StoredFiles<'a>(&'a Bucket, BTreeMap<u64, FileName>);

/// The commands and the truncations after a backup's start, in the order of their logs.
fn events_of(manifest: &Manifest, rounds: &[Round]) -> Vec<LogEvent> {
    let bounded = rounds
        .iter()
        .flat_map(|it| it.events.iter().map(|event| LogEvent { time: event.time.min(it.written), ..event.clone() }));
    let mut events: Vec<_> = bounded.filter(|event| manifest.is_followed_by(event)).collect();
    events.sort_by_key(|event| (event.stream, event.index));
    events
}

impl SavedArchive {
    /// The latest state in a folder; `None` if it has no backup.
    pub async fn latest(inventory: &Inventory) -> Result<Option<Self>> {
        let Some(&backup) = inventory.backups.last() else { return Ok(None) };
        let manifest = inventory.bucket.get(&backup.path()).await?;
        let (rounds, reach) = (inventory.rounds_after(&manifest, Timestamp::MAX).await?, inventory.reach_of(&backup));
        let mut warnings = Vec::new();
        let last = inventory.rounds.iter().rfind(|round| round.chain == backup.chain);
        let is_stuck = rounds
            .last()
            .and_then(|round| round.previous)
            .zip(last)
            .is_some_and(|(before, last)| before.until == last.until && last.until == reach);
        // While one slice cannot be archived the others go on, and all that they have is wanted.
        let time = if is_stuck { rounds.iter().map(|round| round.written).fold(reach, Ord::max) } else { reach };
        if is_stuck {
            warnings.push(format!("some slices may lack the writes after {}", format_time(reach)));
        }
        if inventory.rounds.last().is_some_and(|round| round.chain > backup.chain) {
            warnings.push(format!("the archived log has a gap after {}, and no backup follows it", format_time(time)));
        }
        Self::new(&inventory.bucket, manifest, rounds, time).map(|saved| Some(Self { warnings, ..saved }))
    }

    /// The state at a moment.
    pub async fn at(inventory: &Inventory, time: Timestamp) -> Result<Self> {
        let manifest = inventory.bucket.get(&inventory.backup_for(time)?.path()).await?;
        let rounds = inventory.rounds_after(&manifest, time.saturating_add(CLOCK_MARGIN)).await?;
        Self::new(&inventory.bucket, manifest, rounds, time)
    }

    /// The last state that has a keyspace or a table which the latest does not.
    pub async fn before_drop(inventory: &Inventory, name: &Name) -> Result<Option<Self>> {
        let mut until = Timestamp::MAX;
        for backup in inventory.backups.iter().rev() {
            let Some(time) = last_moment_with(inventory, (backup, until), name).await? else {
                until = backup.time;
                continue;
            };
            let warnings = vec![format!("{name} was dropped, so it is restored as it last was")];
            return Self::at(inventory, time).await.map(|saved| Some(Self { warnings, ..saved }));
        }
        Ok(None)
    }

    fn new(bucket: &Bucket, manifest: Manifest, rounds: Vec<Round>, time: Timestamp) -> Result<Self> {
        let (mut metadata, mut truncations, mut is_past) = (manifest.metadata.clone(), Truncations::default(), false);
        for event in events_of(&manifest, &rounds) {
            if let LogAction::Command(command) = &event.action {
                // Each command builds on those before it, whatever the clocks of their leaders said.
                is_past |= event.time > time;
                for change in command.0.iter().filter(|_| !is_past) {
                    match change {
                        Change::PutMetadata(key, value) => drop(metadata.insert(key.clone(), value.clone())),
                        Change::DeleteMetadata(key) => drop(metadata.remove(key)),
                        _ => {}
                    }
                }
            } else if event.time <= time {
                truncations.add(&event);
            }
        }
        let schemas = [Schema::from_metadata(&manifest.metadata)?, Schema::from_metadata(&metadata)?];
        let parts =
            rounds.into_iter().flat_map(|it| it.parts.into_iter().map(move |part| (part, it.written))).collect();
        Ok(Self { bucket: bucket.clone(), manifest, time, truncations, parts, schemas, warnings: Vec::new() })
    }

    fn files_of(&self, table: TableId) -> Result<(ExportListing, BTreeMap<u64, FileName>)> {
        let mut union = ExportUnion::default();
        for piece in self.manifest.pieces.iter().filter(|piece| piece.table == table) {
            let (listing, files) =
                (ExportListing::decode(&piece.listing).map_err(read_error)?, BTreeMap::from_iter(piece.files.clone()));
            for tokens in self.truncations.spared(table, &piece.tokens) {
                union.add(&listing, &tokens, |number| files.get(&number).copied()).map_err(read_error)?;
            }
        }
        Ok(union.finish())
    }

    pub(super) fn parts_for(&self, is_wanted: impl Fn(&TableId) -> bool) -> Vec<(PartInfo, Timestamp)> {
        self.parts.iter().filter(|(part, _)| part.has_batches || part.tables.iter().any(&is_wanted)).cloned().collect()
    }
}

/// The last moment at which a name had a table, as far as one backup and its log up to about `until` tell.
async fn last_moment_with(
    inventory: &Inventory,
    (backup, until): (&BackupName, Timestamp),
    name: &Name,
) -> Result<Option<Timestamp>> {
    let manifest: Manifest = inventory.bucket.get(&backup.path()).await?;
    let is_named =
        |keyspace: &str, table: &str| keyspace == name.keyspace && name.table.as_ref().is_none_or(|it| it == table);
    let schema = Schema::from_metadata(&manifest.metadata)?;
    let mut tables: BTreeSet<_> =
        schema.tables().filter(|it| is_named(&it.keyspace, &it.name)).map(|it| it.id).collect();
    let mut last = None;
    for event in events_of(&manifest, &inventory.rounds_after(&manifest, until).await?) {
        let (LogAction::Command(command), had_any) = (&event.action, !tables.is_empty()) else { continue };
        for change in &command.0 {
            match change {
                Change::PutTable(id, options) => {
                    let TreeName { keyspace, table, .. } = TreeName::parse(&options.name);
                    tables.extend(is_named(keyspace, table).then_some(*id));
                }
                Change::DropTable(id) => drop(tables.remove(id)),
                _ => {}
            }
        }
        last = if had_any && tables.is_empty() { Some(event.time - 1) } else { last };
    }
    let reach = inventory.reach_of(backup);
    // It may have been dropped in a gap of the archive, or while this backup was taken.
    Ok(if tables.is_empty() { last } else { Some(reach.min(until)) }
        .map(|time| time.min(reach))
        .filter(|&time| time >= backup.time))
}

impl Saved for SavedArchive {
    fn describe(&self) -> RestoreReport {
        RestoreReport {
            from: self.bucket.url().into(),
            at: self.time,
            warnings: self.warnings.clone(),
            ..RestoreReport::default()
        }
    }

    fn schema(&self) -> &Schema {
        &self.schemas[1]
    }

    fn check<'a>(&'a self, tables: &'a [&'a Table], is_thorough: bool, tracker: &'a Tracker) -> StoreFuture<'a, u64> {
        Box::pin(async move {
            let loads: BTreeMap<_, _> = self.schemas[0].tables().map(|table| (table.id, table.last_load())).collect();
            let mut files = BTreeSet::new();
            for table in tables {
                if table.last_load() != loads.get(&table.id).copied().flatten() {
                    refuse!(
                        "a restore or an import has given {}.{} rows that the backup before {} lacks; choose a moment before \
                         that, or after the next backup",
                        table.keyspace,
                        table.name,
                        format_time(self.time)
                    );
                }
                files.extend(self.files_of(table.id)?.1.into_values());
            }
            let ids: BTreeSet<_> = tables.iter().map(|table| table.id).collect();
            let parts: Vec<_> = self.parts_for(|table| ids.contains(table)).into_iter().map(|(part, _)| part).collect();
            let objects = files
                .iter()
                .map(|it| (it.path(), it.object_size()))
                .chain(parts.iter().map(|it| (it.name.path(), it.size)));
            let objects: Vec<_> = objects.collect();

            let mut stored = self.bucket.list(FILES, None).await?;
            stored.extend(
                self.bucket
                    .list(PARTS, parts.iter().map(|it| it.name.round).min().map(|it| format!("{PARTS}/{it:012}")))
                    .await?,
            );
            let stored: BTreeMap<_, _> = stored.into_iter().map(|object| (object.path, object.size)).collect();
            let problem = |(path, size): &(String, u64)| match stored.get(path) {
                None => Some(self.bucket.damage(path, "is missing").to_string()),
                Some(found) => {
                    (found != size).then(|| self.bucket.damage(path, "is damaged: it has the wrong size").to_string())
                }
            };
            let mut problems: Vec<_> = objects.iter().filter_map(problem).collect();
            if is_thorough && problems.is_empty() {
                problems = verify::read_all(&self.bucket, &files, &parts, tracker).await?.1;
            }
            if !problems.is_empty() {
                let more = problems.len().checked_sub(MAX_NAMED + 1).map(|more| format!("and {} more", more + 1));
                return Err(Error::ReadFailure(
                    problems.into_iter().take(MAX_NAMED).chain(more).collect::<Vec<_>>().join("; "),
                ));
            }
            Ok(objects.iter().fold(0u64, |sum, (_, size)| sum.saturating_add(*size)))
        })
    }

    fn sstables(&self, table: TableId) -> Result<(ExportListing, Box<dyn LoadSource + '_>)> {
        self.files_of(table).map(|(listing, files)| (listing, Box::new(StoredFiles(&self.bucket, files)) as _))
    }

    fn replay<'a>(
        &'a self,
        targets: &'a BTreeMap<TableId, TableId>,
        store: &'a dyn Store,
        tracker: &'a Tracker,
    ) -> StoreFuture<'a, ()> {
        Box::pin(Replay::new(self, targets, store).run(tracker))
    }
}

impl LoadSource for StoredFiles<'_> {
    fn read(&self, file: u64) -> BoxStream<'_, Result<Vec<u8>>> {
        self.1.get(&file).map_or_else(|| stream::empty().boxed(), |&name| self.0.download(name))
    }
}
