//! Reads and replaces the file of `--state`.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// `None` if there is no such file.
pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let json = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        json => json?,
    };
    serde_json::from_slice(&json).context("it is no state of an import of this kind; remove it, or see --state")
}

/// A crash leaves the old state or the new.
pub fn write(path: &Path, state: &impl Serialize) -> Result<()> {
    let (json, draft) = (serde_json::to_vec(state)?, path.with_added_extension("tmp"));
    let written = File::create(&draft).and_then(|mut file| file.write_all(&json).and_then(|()| file.sync_data()));
    written
        .and_then(|()| fs::rename(&draft, path))
        .with_context(|| format!("cannot write {}; see --state", path.display()))
}
