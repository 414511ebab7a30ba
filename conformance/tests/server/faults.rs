//! A disk that is really full, and flipped bytes in each kind of file.

use std::fs;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, bail};
use terrace_conformance::client::{Connection, ErrorCode, Parameters, Response};
use terrace_conformance::harness::{Server, terrace, wait_until};

use crate::support::disk::Disk;
use crate::support::{connect, lines, random_text, start};

const TABLE: &str = "CREATE TABLE t (k int PRIMARY KEY, v text)";

/// Returns whether the write was taken. It may be refused only for a full disk.
fn insert(connection: &mut Connection, k: u64, length: usize) -> Result<bool> {
    let statement = format!("INSERT INTO t (k, v) VALUES ({k}, '{}')", random_text(k, length));
    match connection.query(&statement, &Parameters::default())? {
        Response::Error(ErrorCode::OVERLOADED, message) if message.contains("is full") => Ok(false),
        Response::Error(code, message) => bail!("{code}: {message}"),
        _ => Ok(true),
    }
}

/// Reads each row by its key, which must give the right value or a ReadFailure. Returns the failures' messages.
fn read(server: &Server, keys: Range<u64>, length: usize) -> Result<Vec<String>> {
    let (mut connection, mut failures) = (connect(server)?, Vec::new());
    for k in keys {
        match connection.query(&format!("SELECT v FROM t WHERE k = {k}"), &Parameters::default())? {
            Response::Rows(rows) if lines(&rows) == [format!("'{}'", random_text(k, length))] => {}
            Response::Error(ErrorCode::READ_FAILURE, message) => failures.push(message),
            other => bail!("row {k}: {other:?}"),
        }
    }
    Ok(failures)
}

#[test]
fn a_full_disk_refuses_writes_serves_reads_restarts_and_recovers() -> Result<()> {
    const LENGTH: usize = 20_000;
    let Some(disk) = Disk::small()? else { return Ok(()) };
    let mut server = start(&[&disk.as_data_dir(), "memtable.size=2MiB"], &[TABLE])?;
    let (mut connection, mut rows) = (connect(&server)?, 0);
    let mut write_until_refused = |connection: &mut Connection| {
        while insert(connection, rows, LENGTH)? {
            rows += 1;
        }
        anyhow::Ok(rows)
    };

    // Something else fills the disk, and frees it.
    let filler = disk.fill()?;
    let taken = write_until_refused(&mut connection)?;
    assert_eq!(server.metric("terrace_writes_stopped")?, 1.0);
    fs::remove_file(filler)?;
    // Then the server's own writes fill it.
    let rows = write_until_refused(&mut connection)?;
    assert!(rows > taken + 200, "{taken} rows, and then {rows}");

    for is_clean in [false, true] {
        disk.fill()?;
        match is_clean {
            true => assert_eq!(server.stop()?.code(), Some(0)),
            false => server.kill()?,
        }
        disk.fill()?;
        server.restart()?;
        assert!(read(&server, 0..rows, LENGTH)?.is_empty());
    }
    let mut connection = connect(&server)?;
    assert!(!insert(&mut connection, rows, LENGTH)?);
    connection.run("TRUNCATE t")?;
    wait_until("free space", || insert(&mut connection, 0, LENGTH))?;
    assert_eq!(lines(&connection.run("SELECT k FROM t")?), ["0"]);
    Ok(())
}

const ROWS: u64 = 300;
const LENGTH: usize = 500;

/// A server that was killed with half of its rows in an SSTable and on the SSD, and half only in the log.
fn killed_server() -> Result<Server> {
    let mut server = start(&["cache.ram_size=0", "cache.ssd_size=4MiB", "cache.read_threshold=1"], &[TABLE])?;
    let mut connection = connect(&server)?;
    (0..ROWS / 2).try_for_each(|k| insert(&mut connection, k, LENGTH).map(drop))?;
    server.admin().flush()?;
    read(&server, 0..ROWS / 2, LENGTH)?;
    server.stop()?;
    server.restart()?;
    let mut connection = connect(&server)?;
    (ROWS / 2..ROWS).try_for_each(|k| insert(&mut connection, k, LENGTH).map(drop))?;
    server.kill()?;
    Ok(server)
}

/// Flips a byte of the fullest file whose name ends so, a third of the way through what it holds. Returns the name.
fn flip_byte(server: &Server, folder: &str, ending: &str) -> Result<String> {
    let mut files = Vec::new();
    for entry in fs::read_dir(server.folder().join("data").join(folder))? {
        let path = entry?.path();
        if path.to_string_lossy().ends_with(ending) {
            let bytes = fs::read(&path)?;
            files.push((bytes.iter().rposition(|&byte| byte != 0), bytes, path));
        }
    }
    let (used, mut bytes, path) = files.into_iter().max().with_context(|| format!("no file ends in {ending}"))?;
    // A zero may be the padding of a frame, which means nothing and has no checksum.
    bytes.iter_mut().skip(used.unwrap_or(0) / 3).find(|byte| **byte != 0).into_iter().for_each(|byte| *byte ^= 0x40);
    fs::write(&path, bytes)?;
    Ok(path.file_name().unwrap_or_default().to_string_lossy().into_owned())
}

/// Whether `terrace COMMAND` succeeds in a folder, and all that it prints.
fn offline(folder: &Path, command: &str) -> Result<(bool, String)> {
    let output = terrace()?.args([command, "--set", "data_dir=data"]).current_dir(folder).output()?;
    Ok((output.status.success(), String::from_utf8([output.stdout, output.stderr].concat())?))
}

#[test]
fn a_flipped_byte_in_the_manifest_the_catalogue_or_the_log_stops_the_start_by_name() -> Result<()> {
    for (folder, ending) in [("", "MANIFEST"), ("catalogue", ".cat"), ("commitlog", ".log")] {
        let mut server = killed_server()?;
        assert!(offline(server.folder(), "verify")?.0);
        let name = flip_byte(&server, folder, ending)?;
        let refusal = server.restart().err().context("the server started")?.to_string();
        assert!(refusal.contains(&format!("{name} is damaged")), "{refusal}");
        let (is_whole, output) = offline(server.folder(), "verify")?;
        assert!(!is_whole && output.contains(&format!("{name} is damaged")), "{output}");
    }
    Ok(())
}

#[test]
fn a_node_of_a_cluster_is_not_salvaged() -> Result<()> {
    let mut server = start(&["cluster.listen=127.0.0.1:0", "cluster.secret=none"], &[TABLE])?;
    insert(&mut connect(&server)?, 0, LENGTH)?;
    server.admin().flush()?;
    server.kill()?;
    let name = flip_byte(&server, "", ".sst")?;
    let (is_done, output) = offline(server.folder(), "salvage")?;
    assert!(!is_done && output.contains("replace it with an empty node"), "{output}");
    assert!(!server.folder().join(format!("data/{name}.damaged")).exists());
    Ok(())
}

#[test]
fn a_flipped_byte_in_the_ssd_cache_changes_no_answer() -> Result<()> {
    for ending in [".seg", ".idx"] {
        let mut server = killed_server()?;
        let name = flip_byte(&server, "cache", ending)?;
        server.restart()?;
        assert!(read(&server, 0..ROWS, LENGTH)?.is_empty());
        assert!(server.log().contains(&name), "{}", server.log());
    }
    Ok(())
}

#[test]
fn a_flipped_byte_in_an_sstable_fails_its_reads_by_name_until_it_is_salvaged() -> Result<()> {
    let mut server = killed_server()?;
    let name = flip_byte(&server, "", ".sst")?;
    server.set("cache.ssd_size=0");
    server.restart()?;
    let failures = read(&server, 0..ROWS, LENGTH)?;
    assert!((1..40).contains(&failures.len()) && failures.iter().all(|message| message.contains(&name)));
    let (is_whole, output) = offline(server.folder(), "verify")?;
    assert!(!is_whole && output.contains("in use"), "{output}");

    server.kill()?;
    let segment = flip_byte(&server, "commitlog", ".log")?;
    let (is_whole, output) = offline(server.folder(), "verify")?;
    assert!(!is_whole && output.contains(&name) && output.contains("shop.t with tokens from"), "{output}");
    let (is_done, output) = offline(server.folder(), "salvage")?;
    assert!(is_done && output.contains("may come back"), "{output}");
    assert!(server.folder().join(format!("data/{name}.damaged")).exists());
    assert!(server.folder().join(format!("data/commitlog/{segment}.damaged")).exists());
    assert!(offline(server.folder(), "verify")?.0);

    server.restart()?;
    let left = lines(&connect(&server)?.run("SELECT k, v FROM t")?);
    assert_eq!(left.len(), ROWS as usize - failures.len() - 1, "one block and one frame are lost");
    assert!((0..ROWS).filter(|&k| left.contains(&format!("{k}, '{}'", random_text(k, LENGTH)))).count() == left.len());
    Ok(())
}
