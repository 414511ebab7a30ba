//! The admin token: a secret that lets whoever can read the data directory run admin actions too.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use uuid::Uuid;

/// Validates a token. It travels in an HTTP header, and must be long because guesses at it are not throttled.
pub fn parse(text: &str) -> Result<String, String> {
    let is_fit = text.len() >= 16 && text.bytes().all(|byte| byte.is_ascii_graphic());
    if is_fit { Ok(text.to_owned()) } else { Err("16 or more ASCII characters, without spaces".into()) }
}

/// Where the token is kept unless it is a setting.
pub fn path(data_dir: &Path) -> PathBuf {
    data_dir.join("admin_token")
}

/// Reads the token in a file.
pub fn read(path: &Path) -> Result<String> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    parse(text.trim()).map_err(|expected| anyhow!("the token in {} must be {expected}", path.display()))
}

/// Reads the token in a file. A missing file is created first, readable only by its owner.
pub fn read_or_create(path: &Path) -> Result<String> {
    let create = || {
        let draft = path.with_extension("new");
        // A crash may have left an earlier draft.
        let _ = fs::remove_file(&draft);
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        writeln!(file, "{}", Uuid::new_v4().simple())?;
        file.sync_all()?;
        fs::rename(draft, path)
    };
    if !path.exists() {
        create().with_context(|| format!("cannot write {}", path.display()))?;
    }
    read(path)
}
