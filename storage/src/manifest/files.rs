//! The manifest on disk: a base file that is replaced by a rename, and a log of the edits made since.
//!
//! The base is rewritten once the edits take as much room as it does, so a change costs twice its own size at most.
//! The edits for a new base start in a segment of their own, which exists before the base does.

use super::edit::{Steps, encode_base};
use super::state::{Manifest, Positions};
use crate::codec::Reader;
use crate::env::{Access, Dir};
use crate::error::{Error, Result};
use crate::format::{MANIFEST, MANIFEST_EDITS};
use crate::segmented_log::{self, Frame, Log, LogFiles};

pub(crate) const MANIFEST_NAME: &str = "MANIFEST";
const SEGMENT_SIZE: u64 = 1 << 20;
/// A smaller log is not worth a new base, unless restarts have left it more segments than this.
const MIN_LOG_SIZE: u64 = 32 << 10;
const MAX_SEGMENTS: usize = 32;

fn edit_files(dir: &Dir, database: u64) -> LogFiles {
    LogFiles { dir: dir.with_extension(MANIFEST_EDITS.extension), format: MANIFEST_EDITS, owner: database }
}

impl Manifest {
    /// Reads the base and its edits, and changes nothing. `None` if there is no base.
    pub fn read(dir: &Dir) -> Result<Option<Self>> {
        let Some(file) = dir.open_named(MANIFEST_NAME, Access::Buffered)? else { return Ok(None) };
        let mut manifest = MANIFEST.read_whole(&file, Self::decode)?;
        if let Some(start) = manifest.edits_start {
            let files = edit_files(dir, manifest.database);
            let apply = &mut |edit: &[u8]| manifest.apply(Reader::new(edit)).is_some();
            if let Some(damaged) = segmented_log::scrub(&files, start..start, apply)?.1.into_iter().next() {
                return Err(damaged.problem);
            }
        }
        manifest.is_well_formed().then_some(Some(manifest)).ok_or_else(|| file.corrupt("its edits do not fit it"))
    }

    /// Replaces the manifest of a database that is not open by a base with no edits.
    pub fn write(&mut self, dir: &Dir) -> Result<()> {
        self.edits_start = None;
        dir.replace(MANIFEST_NAME, &MANIFEST.whole(self.database, |out| self.encode(out))).map(drop)
    }
}

/// Changes the manifest of an open database. After [`Error::Full`] it is as it was, and after any other failure it may
/// be either.
pub(crate) struct ManifestWriter {
    dir: Dir,
    database: u64,
    log: Option<Log>,
    /// Whether the base on disk names that log. If not, it is new or of version 1, or an offline tool wrote it.
    takes_edits: bool,
    base_size: u64,
}

impl ManifestWriter {
    /// Makes the manifest that was read durable, as it may not be after a crash of the process alone.
    pub fn open(dir: &Dir, manifest: &Manifest) -> Result<Self> {
        dir.sync()?;
        let files = edit_files(dir, manifest.database);
        let open = |start| Log::open(files, SEGMENT_SIZE, None, Some(start), &mut |_, _| Ok(true));
        let log = manifest.edits_start.map(open).transpose()?;
        let base_size = dir.open_named(MANIFEST_NAME, Access::ReadOnly)?.map_or(Ok(0), |base| base.size())?;
        Ok(Self { dir: dir.clone(), database: manifest.database, takes_edits: log.is_some(), log, base_size })
    }

    pub(super) fn takes_edits(&self) -> bool {
        self.takes_edits
    }

    pub(super) fn is_rewrite_due(&self) -> bool {
        let is_long =
            |log: &Log| log.size() > self.base_size.max(MIN_LOG_SIZE) || log.segments().count() > MAX_SEGMENTS;
        !self.takes_edits || self.log.as_ref().is_some_and(is_long)
    }

    pub fn base_size(&self) -> u64 {
        self.base_size
    }

    /// Appends an edit durably. Returns the bytes written.
    pub(super) fn append(&mut self, positions: &Positions, steps: &Steps) -> Result<u64> {
        let log = self.log.as_mut().ok_or_else(|| Error::Full(self.dir.path().to_owned()))?;
        let (mut start, mut frame) = (Vec::new(), Frame::with_capacity(steps.bytes.len()));
        positions.encode(&mut start);
        frame.push(&[&start, &steps.bytes]);
        log.append(frame)?;
        log.sync()?;
        log.prove_synced()?;
        Ok((start.len() + steps.bytes.len()) as u64)
    }

    /// Replaces the manifest by what `steps` make of an empty one. Returns the bytes written.
    pub(super) fn rewrite(&mut self, positions: &Positions, steps: &Steps) -> Result<u64> {
        let log = match &mut self.log {
            Some(log) => log,
            None => {
                let files = edit_files(&self.dir, self.database);
                files.dir.numbers()?.into_iter().try_for_each(|old| files.dir.remove_named(&files.dir.name_of(old)))?;
                self.log.insert(Log::open(files, SEGMENT_SIZE, None, None, &mut |_, _| Ok(true))?)
            }
        };
        log.start_segment()?;
        let start = log.next_position();
        let base = MANIFEST.whole(self.database, |out| encode_base(Some(start), positions, steps, out));
        self.dir.replace(MANIFEST_NAME, &base)?;
        log.trim(start);
        (self.takes_edits, self.base_size) = (true, base.len() as u64);
        Ok(self.base_size)
    }
}
