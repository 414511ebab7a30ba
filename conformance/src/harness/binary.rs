//! Finds the `terrace` binary: the one that `CONFORMANCE_BINARY` names, or else one built from this workspace.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use anyhow::{Context, Result, anyhow, ensure};

static BINARY: LazyLock<Result<PathBuf>> =
    LazyLock::new(|| env::var_os("CONFORMANCE_BINARY").map_or_else(build, |path| Ok(std::path::absolute(path)?)));

/// A command that runs `terrace`, free of any `TERRACE_` settings in this process's environment.
pub fn terrace() -> Result<Command> {
    terrace_at(BINARY.as_ref().map_err(|error| anyhow!("{error:#}"))?)
}

/// Like [`terrace`], for a given binary.
pub fn terrace_at(binary: &Path) -> Result<Command> {
    let mut command = Command::new(std::path::absolute(binary)?);
    remove_variables(&mut command, &["TERRACE_"]);
    Ok(command)
}

/// Builds the server with this program's profile, in this program's target folder.
fn build() -> Result<PathBuf> {
    let program = env::current_exe()?;
    let output = program.ancestors().skip(1).find(|folder| !folder.ends_with("deps"));
    let (output, target) = output.zip(output.and_then(|output| output.parent())).context("no target folder")?;
    let profile = if output.ends_with("debug") { "dev".as_ref() } else { output.file_name().unwrap_or_default() };

    let mut cargo = Command::new(env!("CARGO"));
    // `--examples` makes Cargo choose features as `cargo test --workspace` does, so no dependency is built twice.
    cargo.args(["build", "--quiet", "--workspace", "--bin", "terrace", "--examples"]);
    cargo.arg("--profile").arg(profile).arg("--target-dir").arg(target).current_dir(env!("CARGO_MANIFEST_DIR"));
    // Cargo sets these for the running test, and build scripts that watch them would run again.
    remove_variables(&mut cargo, &["CARGO_PKG_", "CARGO_MANIFEST_"]);
    let result = cargo.output().context("cannot run cargo")?;
    ensure!(result.status.success(), "cannot build terrace:\n{}", String::from_utf8_lossy(&result.stderr));
    Ok(output.join("terrace"))
}

fn remove_variables(command: &mut Command, prefixes: &[&str]) {
    for (name, _) in env::vars_os() {
        if prefixes.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
}
