//! The admin token: a secret that lets whoever can read the data directory instruct the server too.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use uuid::Uuid;

/// What a token must be. It travels in an HTTP header, and nothing slows down guesses at it.
pub fn parse(text: &str) -> Result<String, String> {
    let is_fit = text.len() >= 16 && text.bytes().all(|byte| byte.is_ascii_graphic());
    if is_fit { Ok(text.to_owned()) } else { Err("16 or more ASCII characters, without spaces".into()) }
}

/// Where the token is kept unless it is a setting.
pub fn path(data_dir: &Path) -> PathBuf {
    data_dir.join("admin_token")
}

/// The token in a file.
pub fn read(path: &Path) -> Result<String> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    parse(text.trim()).map_err(|expected| anyhow!("the token in {} must be {expected}", path.display()))
}

/// The token in a file, which is made first if it is missing, for its owner alone to read.
pub fn read_or_create(path: &Path) -> Result<String> {
    let create = || {
        let draft = path.with_extension("new");
        // There is one only after a crash.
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
