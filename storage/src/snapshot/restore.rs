//! Makes a new database of a snapshot, which stays as it is.

use std::path::Path;

use super::descriptor::{DESCRIPTOR_NAME, Descriptor};
use crate::catalogue::Catalogue;
use crate::env::{Access, Dir, Env};
use crate::error::{Error, Result};
use crate::format::{CATALOGUE, COMMIT_LOG, SSTABLE};
use crate::manifest::{MANIFEST_NAME, Manifest};
use crate::options::Options;
use crate::repair::{Inspection, Report};
use crate::segmented_log::LogFiles;

/// Puts the snapshot in the folder `snapshot` into the directories of `options`, which must hold no database, and then
/// does what [`verify`](crate::verify) does. `progress` hears how many bytes are in place, and of how many.
///
/// The manifest comes last, so a restore that is cut short leaves nothing that a server would open.
pub fn restore(snapshot: &Path, options: &Options, env: &Env, progress: &mut dyn FnMut(u64, u64)) -> Result<Report> {
    let source = Dir::unlocked(&env.fs, snapshot, SSTABLE.extension);
    let absent =
        || Error::Refused(format!("{} is no snapshot: it has no file {}", snapshot.display(), DESCRIPTOR_NAME));
    let Descriptor { info, sets, mut manifest } = Descriptor::read(&source)?.ok_or_else(absent)?;
    // A missing file is found before anything is written.
    info.files.iter().try_for_each(|&(number, _)| source.open(number, Access::ReadOnly).map(drop))?;

    let data_dir = lock_empty(env, &options.data_dir, SSTABLE.extension)?;
    let log_dir = lock_empty(env, &options.log_dir, COMMIT_LOG.extension)?;
    let catalogue_dir = lock_empty(env, &options.catalogue_dir, CATALOGUE.extension)?;
    // With an id of its own, it takes no file of the original, such as its SSD tier, for one of its own.
    let id = if env.seed == manifest.database { !env.seed } else { env.seed };

    let catalogue = Catalogue::open(LogFiles { dir: catalogue_dir, format: CATALOGUE, owner: id }, None)?;
    if !sets.iter().all(|entry| catalogue.enter(entry)) {
        return Err(Error::corrupt(&snapshot.join(DESCRIPTOR_NAME), "a column set does not decode"));
    }
    manifest.positions.catalogue_start = Some(catalogue.sync()?);

    let (mut done, total) = (0, info.bytes());
    for &(number, size) in &info.files {
        data_dir.link_or_copy_in(&source, number, true)?;
        done += size;
        progress(done, total);
    }
    data_dir.sync()?;
    Manifest { database: id, ..manifest }.write(&data_dir)?;
    drop((data_dir, log_dir, catalogue));
    Ok(Inspection::of(options, env)?.report)
}

fn lock_empty(env: &Env, path: &Path, extension: &'static str) -> Result<Dir> {
    let dir = Dir::lock(&env.fs, path, extension)?;
    if dir.numbers()?.is_empty() && dir.open_named(MANIFEST_NAME, Access::ReadOnly)?.is_none() {
        return Ok(dir);
    }
    Err(Error::Refused(format!("{} holds a database, or part of one; restore into empty directories", path.display())))
}
