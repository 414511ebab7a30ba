//! `terrace verify`, `salvage` and `restore`: work on the files of a server that is not running.

use std::io::{Write, stdout};
use std::path::Path;

use anyhow::{Context, Result, bail};
use bytesize::ByteSize;
use terrace_storage::{Damage, Env, Loss, Report, Token};

use crate::access;
use crate::progress::Progress;
use crate::settings::Settings;

/// Names each damaged or missing file, and fails if there is one.
pub fn verify(settings: &Settings) -> Result<()> {
    let report = terrace_storage::verify(&settings.storage, &Env::system()).context("cannot check the data")?;
    if !print(&report, "cannot be read")? {
        bail!("the data is damaged; restore it from a backup, or run `terrace salvage` to keep what can be read");
    }
    Ok(())
}

/// Replaces each damaged file by what can be read of it.
pub fn salvage(settings: &Settings) -> Result<()> {
    let report = terrace_storage::salvage(&settings.storage, &Env::system()).context("cannot salvage the data")?;
    if print(&report, "lost")? {
        return Ok(());
    }
    let mut out = stdout().lock();
    report.set_aside.iter().try_for_each(|path| writeln!(out, "the original is kept as {}", path.display()))?;
    if report.damage.iter().any(|damage| !damage.lost.is_empty()) {
        writeln!(
            out,
            "Deletions and overwrites are among what was lost, so deleted rows and old values may come back."
        )?;
        writeln!(out, "An index may now lack rows: drop and create those of the tables concerned.")?;
    }
    Ok(writeln!(out, "The data has been salvaged. The SSD cache will start empty.")?)
}

/// Makes a database of a snapshot, and checks it.
pub fn restore(snapshot: &Path, settings: &Settings) -> Result<()> {
    if settings.access.logins.is_some() {
        access::keep_files_private();
    }
    let mut progress = Progress::default();
    let mut show =
        |done, total| progress.show("restoring", done as f64 / total as f64, &format!("of {}", ByteSize(total)));
    let report = terrace_storage::restore(snapshot, &settings.storage, &Env::system(), &mut show);
    drop(progress);
    if !print(&report.context("cannot restore the snapshot")?, "cannot be read")? {
        bail!("the snapshot is damaged; restore another, or run `terrace salvage` to keep what can be read");
    }
    Ok(writeln!(stdout(), "restored into {}", settings.storage.data_dir.display())?)
}

/// Prints a report, and returns whether it found no damage.
fn print(report: &Report, verdict: &str) -> Result<bool> {
    let mut out = stdout().lock();
    for Damage { problem, lost } in &report.damage {
        writeln!(out, "{problem}")?;
        lost.iter().try_for_each(|loss| writeln!(out, "  {verdict}: {}", describe(loss)))?;
    }
    match report.damage.len() {
        0 => writeln!(out, "{} files checked, and all are whole", report.files)?,
        faults => writeln!(out, "{} files checked; faults found: {faults}", report.files)?,
    }
    Ok(report.damage.is_empty())
}

fn describe(loss: &Loss) -> String {
    match loss {
        Loss::Rows { table, tokens } if *tokens == (Token::MIN..=Token::MAX) => format!("its rows of {table}"),
        Loss::Rows { table, tokens } => {
            format!("its rows of {table} with tokens from {} to {}", tokens.start().0, tokens.end().0)
        }
        Loss::Writes(lost) if lost.end == u64::MAX => format!("any writes from number {} on, to any table", lost.start),
        Loss::Writes(lost) => format!("the writes numbered {} to {}, to any table", lost.start, lost.end - 1),
    }
}
