//! `terrace import --sstables`, with the files of the `fixtures`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use terrace_conformance::client::{Connection, Level};
use terrace_conformance::harness::{Cluster, Server, terrace, wait_until};

use super::answers::assert_same;
use super::fixtures::{Fixture, VERSIONS};
use super::over_cql::proxy;
use crate::support::{LOGINS, SUPERUSER_PASSWORD, line_set, lines, stdout_of, superuser};

const VIEW: &str = "CREATE MATERIALIZED VIEW moved.plain_by_n AS SELECT k, a, b, c, n FROM moved.plain \
    WHERE k IS NOT NULL AND a IS NOT NULL AND b IS NOT NULL AND c IS NOT NULL AND n IS NOT NULL PRIMARY KEY (n, k, a, b, c)";

/// The state is kept in `folder`.
pub fn import_files(folder: &Path, to: SocketAddr) -> Result<Command> {
    let mut command = terrace()?;
    command.current_dir(folder).args(["import", "--to", &to.to_string()]);
    Ok(command)
}

fn connect(server: &Server) -> Result<Connection> {
    let mut connection = Connection::start(server.address(), 4)?;
    connection.run("USE moved").map(|_| connection)
}

/// An import with `--follow`. Dropping it kills it.
pub struct Follower(Child, std::io::Lines<BufReader<std::process::ChildStdout>>);

impl Follower {
    pub fn start(command: &mut Command) -> Result<Self> {
        let mut child = command.arg("--follow").stdout(Stdio::piped()).spawn()?;
        let lines = BufReader::new(child.stdout.take().expect("it is piped")).lines();
        Ok(Self(child, lines))
    }

    /// Returns what it prints until it is up to date.
    pub fn catch_up(&mut self) -> Result<String> {
        let mut printed = String::new();
        while !printed.contains("up to date") {
            printed += &(self.1.next().with_context(|| format!("the import has ended after {printed}"))?? + "\n");
        }
        Ok(printed)
    }

    /// Has it load the last files and end. Returns what it prints.
    pub fn finish(mut self) -> Result<String> {
        kill_process(Pid::from_child(&self.0), Signal::INT)?;
        let printed = self.1.by_ref().collect::<Result<Vec<_>, _>>()?.join("\n");
        ensure!(self.0.wait()?.success(), "the import has failed after {printed}");
        Ok(printed)
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        drop(self.0.kill().and_then(|()| self.0.wait()));
    }
}

#[test]
fn the_files_of_each_version_give_cassandras_answers_however_often_they_are_loaded() -> Result<()> {
    for version in VERSIONS {
        println!("Cassandra {version}");
        let (fixture, mut server) = (Fixture::open(version)?, Server::start(&[])?);
        let snapshots: Vec<_> =
            fixture.files(&["schema.cql"]).iter().map(|it| it.parent().unwrap().to_owned()).collect();
        stdout_of(import_files(server.folder(), server.address())?.arg("--sstables").args(&snapshots))?;
        assert_same(&mut connect(&server)?, &fixture.answers["at_snapshot"])?;
        for _ in 0..2 {
            stdout_of(import_files(server.folder(), server.address())?.arg("--sstables").arg(fixture.folder.path()))?;
        }
        assert!(!server.folder().join("terrace-import.json.d").exists());
        server.kill().and_then(|()| server.restart())?;
        fixture.assert_whole(&mut connect(&server)?)?;
    }
    Ok(())
}

#[test]
fn a_cluster_follows_backups_that_come_in_any_order_while_a_node_is_down() -> Result<()> {
    let (fixture, mut cluster, aside) = (Fixture::open("5.0-bti")?, Cluster::start(3, &[])?, tempfile::tempdir()?);
    let mut backups = fixture.files(&["/backups/"]);
    let hidden = |path: &Path| aside.path().join(path.to_string_lossy().replace('/', "_").split_off(5));
    backups.iter().try_for_each(|path| fs::rename(path, hidden(path)))?;
    let follow = |cluster: &Cluster| {
        Follower::start(
            import_files(aside.path(), cluster.nodes[0].address())?.arg("--sstables").arg(fixture.folder.path()),
        )
    };
    cluster.nodes[2].kill()?;
    let mut follower = follow(&cluster)?;
    follower.catch_up()?;
    cluster.nodes[2].restart()?;
    cluster.settle()?;
    let connection = &mut connect(&cluster.nodes[2])?;
    assert_same(connection, &fixture.answers["at_snapshot"])?;
    connection.run(VIEW)?;

    // The newest come first, each file of an SSTable by itself, and the import is killed in between.
    backups.sort_by_key(|path| std::cmp::Reverse(path.file_name().unwrap().to_owned()));
    let (newer, older) =
        backups.split_at(backups.iter().position(|it| it.to_string_lossy().contains("da-3-")).unwrap());
    newer.iter().try_for_each(|path| fs::rename(hidden(path), path))?;
    assert!(follower.catch_up()?.contains("behind by"));
    drop(follower);
    let mut follower = follow(&cluster)?;
    follower.catch_up()?;
    older.iter().try_for_each(|path| fs::rename(hidden(path), path))?;
    follower.finish()?;
    assert!(cluster.sum(r#"terrace_import_received_bytes_total{of="writes"}"#)? > 0.0);

    fixture.assert_whole(connection)?;
    wait_until("the view to have the rows of its table", || {
        let mut rows = |table| {
            connection.run_at(Level::Quorum, &format!("SELECT k, a, b, c, n FROM {table}")).map(|it| lines(&it))
        };
        let (mut base, mut view) = (rows("plain")?, rows("plain_by_n")?);
        base.retain(|row| !row.ends_with("null"));
        [&mut base, &mut view].into_iter().for_each(|rows| rows.sort());
        Ok(base == view && !base.is_empty())
    })?;
    let repair = stdout_of(terrace()?.args(["admin", "--addr", &cluster.nodes[0].admin().0.to_string(), "repair"]))?;
    assert_eq!(cluster.sum("terrace_cluster_mismatches_total")?, 0.0, "{repair}");
    Ok(())
}

#[test]
fn a_damaged_cut_or_unknown_file_is_named_and_no_row_is_loaded() -> Result<()> {
    let server = Server::start(&[])?;
    let flip = |path: &Path| {
        let mut bytes = fs::read(path)?;
        let at = bytes.len() * 2 / 3;
        bytes[at] ^= 4;
        fs::write(path, bytes)
    };
    let cut = |path: &Path| fs::File::options().write(true).open(path)?.set_len(fs::metadata(path)?.len() - 9);
    let rename = |path: &Path| fs::rename(path, path.with_file_name("zz-1-big-Data.db"));
    type Harm<'a> = &'a dyn Fn(&Path) -> std::io::Result<()>;
    let cases: [(_, _, Harm<'_>, _); 9] = [
        ("/lz4-", "Data.db", &flip, "fails its checksum"),
        ("/plain-", "Data.db", &flip, "fails its checksum"),
        ("/zstd-", "Data.db", &cut, "damaged or cut short"),
        ("/plain-", "Data.db", &cut, "damaged or cut short"),
        ("/lz4-", "Statistics.db", &flip, "Statistics.db fails its checksum"),
        ("/lz4-", "CompressionInfo.db", &flip, "damaged or cut short"),
        ("/lz4-", "CompressionInfo.db", &cut, "damaged or cut short"),
        ("/wide-", "Statistics.db", &|path| fs::remove_file(path), "Statistics.db is missing"),
        ("/wide-", "Data.db", &rename, "its format is none of"),
    ];
    for (table, ending, harm, words) in cases {
        let fixture = Fixture::open("5.0-big")?;
        let path = fixture.files(&[table, "/backups/", "oa-3-", ending]).remove(0);
        harm(&path)?;
        let failure =
            stdout_of(import_files(server.folder(), server.address())?.arg("--sstables").arg(fixture.folder.path()));
        let failure = failure.err().context(words)?.to_string();
        assert!(failure.contains(words) && failure.contains(path.parent().unwrap().to_str().unwrap()), "{failure}");
        assert_eq!(server.metric("terrace_import_received_bytes_total")?, 0.0);
        drop(fs::remove_dir_all(server.folder().join("terrace-import.json.d")));
    }
    Ok(())
}

#[test]
fn only_a_superuser_imports_and_only_into_a_table_that_fits() -> Result<()> {
    let (fixture, server) = (Fixture::open("4.1")?, Server::start(&LOGINS)?);
    let connection = &mut superuser(&server)?;
    connection.run_all([
        "CREATE KEYSPACE moved WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}",
        "CREATE TABLE moved.locks (name int PRIMARY KEY, owner text)",
        "CREATE TABLE moved.keys_only (k int, c int, PRIMARY KEY (k, c)) WITH CLUSTERING ORDER BY (c DESC)",
        "CREATE TABLE moved.wide (k int PRIMARY KEY, c0 int)",
        &format!("CREATE ROLE app WITH LOGIN = true AND PASSWORD = '{SUPERUSER_PASSWORD}'"),
        "GRANT ALL ON ALL KEYSPACES TO app",
    ])?;
    fs::write(server.folder().join("password"), SUPERUSER_PASSWORD)?;
    let run = |role: &str, table: &str| {
        let mut command = import_files(server.folder(), server.address())?;
        stdout_of(
            command
                .args([table, "--to-user", role, "--to-password-file", "password", "--sstables"])
                .arg(fixture.folder.path()),
        )
    };
    for (role, table, words) in [
        ("app", "moved.counts", "only a superuser"),
        ("cassandra", "moved.locks", "\"owner\" is of another type"),
        ("cassandra", "moved.keys_only", "another primary key"),
        ("cassandra", "moved.wide", "which the table lacks"),
        ("cassandra", "moved.nothing", "has no table moved.nothing"),
    ] {
        let failure = run(role, table).err().context(words)?.to_string();
        assert!(failure.contains(words), "{failure}");
    }
    run("cassandra", "Moved.Altered")?;
    assert_eq!(
        line_set(connection, "SELECT k, again, kept FROM moved.altered")?,
        ["1, null, 1".into(), "2, 2, null".into()].into()
    );
    assert!(connection.run("SELECT * FROM moved.lz4").is_err());
    Ok(())
}

#[test]
fn an_import_resumes_after_a_kill_and_outlasts_broken_connections() -> Result<()> {
    let (fixture, server) = (Fixture::open("4.0")?, Server::start(&[])?);
    let command = |to| {
        anyhow::Ok(import_files(server.folder(), to)?).map(|mut it| {
            it.args(["--jobs", "1", "--sstables"]).arg(fixture.folder.path());
            it
        })
    };
    let received = || server.metric("terrace_import_received_bytes_total");
    let mut first = command(server.address())?.stdout(Stdio::null()).spawn()?;
    let state = server.folder().join("terrace-import.json");
    let waited = wait_until("some tables", || {
        Ok(fs::read_to_string(&state).is_ok_and(|it| it.matches("\"loaded\":[\"").count() >= 3))
    });
    first.kill().and_then(|()| first.wait())?;
    waited?;
    let (before, report) = (received()?, stdout_of(&mut command(proxy(server.address(), 20_000, true)?)?)?);
    assert!(before > 0.0 && !report.contains("moved.altered") && report.contains("moved.zstd"), "{report}");
    fixture.assert_whole(&mut connect(&server)?)
}
