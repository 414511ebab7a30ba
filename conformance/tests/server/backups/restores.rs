//! What a restore brings back on one node, and what it leaves alone.

use std::process::Stdio;

use anyhow::Result;
use terrace_conformance::client::{Connection, Level, Response};
use terrace_conformance::harness::{Server, wait_until};

use super::{Folder, TABLE, assert_fails, await_archive, await_first_backup, fill, now, read, run};
use crate::support::{self, LOGINS, admin, admin_json, connect, lines, stdout_of, superuser};

const QUICK: &str = "backup.archive_period=100ms";

pub const SCHEMA: [&str; 7] = [
    "CREATE TYPE address (street text, number int)",
    "CREATE TABLE r (k int, c int, s int STATIC, v text, a address, l list<int>, m map<int, text>, \
     PRIMARY KEY (k, c)) WITH CLUSTERING ORDER BY (c DESC) AND comment = 'rich'",
    "CREATE INDEX by_v ON r (v) USING 'sai'",
    "CREATE MATERIALIZED VIEW r_by_c AS SELECT k, c, v FROM r WHERE k IS NOT NULL AND c IS NOT NULL PRIMARY KEY (c, k)",
    "CREATE TABLE n (k int PRIMARY KEY, v counter)",
    "CREATE TABLE marks (k int PRIMARY KEY, v int, old int)",
    "ALTER TABLE n WITH comment = 'altered'",
];

/// Every kind of cell and tombstone, in the partitions from `k` on.
pub fn writes(k: i32) -> Vec<String> {
    let row = |k, c| {
        format!(
            "INSERT INTO r (k, c, s, v, a, l, m) VALUES ({k}, {c}, {k}, 'v{c}', {{street: 'x', number: {c}}}, [1, 2], {{1: 'a'}})"
        )
    };
    let mut all: Vec<_> = (k..k + 4).flat_map(|k| (0..6).map(move |c| row(k, c))).collect();
    all.extend([
        format!("UPDATE r USING TTL 100000 SET v = 'brief' WHERE k = {k} AND c = 0"),
        format!("UPDATE r SET l = l + [3], m = {{2: 'b'}}, a.number = null WHERE k = {k} AND c = 1"),
        format!("DELETE FROM r WHERE k = {k} AND c = 2"),
        format!("DELETE FROM r WHERE k = {} AND c > 2", k + 1),
        format!("DELETE FROM r WHERE k = {}", k + 2),
        format!("INSERT INTO marks (k, v) VALUES ({k}, 1) USING TIMESTAMP 10"),
        format!("UPDATE marks USING TIMESTAMP 10 SET v = 1 WHERE k = {}", k + 1),
        "UPDATE n SET v = v + 5 WHERE k = 1".into(),
    ]);
    all
}

/// Writes that show the tombstones and the row markers of [`writes`], and then all that can be read.
pub fn probe(connection: &mut Connection, firsts: &[i32]) -> Result<Vec<Vec<String>>> {
    for k in firsts {
        connection.run_all((0..4).flat_map(|it| {
            [2, 4].map(|c| format!("INSERT INTO r (k, c, v) VALUES ({}, {c}, 'late') USING TIMESTAMP 5", k + it))
        }))?;
        connection.run(&format!("DELETE v FROM marks WHERE k IN ({k}, {})", k + 1))?;
    }
    connection.run("UPDATE n SET v = v + 1 WHERE k = 1")?;
    let reads = [
        "SELECT k, c, s, v, a, l, m, writetime(v), writetime(l), ttl(v) / 1000 FROM r",
        "SELECT k, c FROM r WHERE v = 'v1'",
        "SELECT c, k, v, writetime(v) FROM r_by_c",
        "SELECT * FROM n",
        "SELECT * FROM marks",
        "DESCRIBE KEYSPACE shop",
    ];
    reads.iter().map(|statement| Ok(lines(&connection.run_at(Level::Quorum, statement)?))).collect()
}

#[test]
fn after_the_loss_of_all_disks_everything_comes_back_exactly() -> Result<()> {
    let store = Folder::new()?;
    let settings = [&LOGINS[..], &[&store.setting, QUICK, "auth.admin_token=a-secret-of-some-length"]].concat();
    let mut old = Server::start(&settings)?;
    let mut before = superuser(&old)?;
    before.run_all([support::CREATE_SHOP, "USE shop"].iter().chain(&SCHEMA))?;
    before.run_all(["CREATE ROLE clerk WITH LOGIN = true AND PASSWORD = 'pen'", "GRANT SELECT ON r TO clerk"])?;
    before.run_all(writes(0))?;
    before.run("UPDATE marks SET old = 7 WHERE k = 0")?;
    let run = |server: &Server, arguments: &[&str]| {
        stdout_of(admin(server)?.env("TERRACE_AUTH__ADMIN_TOKEN", "a-secret-of-some-length").args(arguments))
    };
    assert!(stdout_of(admin(&old)?.arg("backup")).is_err(), "a backup needs the credential");
    run(&old, &["backup"])?;
    before.run_all(
        ["ALTER TABLE marks DROP old", "ALTER TABLE marks ADD old int"].into_iter().map(String::from).chain(writes(10)),
    )?;
    await_archive(&old)?;
    old.kill()?;

    let new = Server::start(&settings)?;
    await_first_backup(&new)?;
    assert!(run(&new, &["restore", "--from", &store.url])?.contains("tables restored: 3"));
    old.restart()?;
    let [right, found] = [&old, &new].map(|server| {
        let mut connection = superuser(server)?;
        connection.run("USE shop").and_then(|_| probe(&mut connection, &[0, 10]))
    });
    let right = right?;
    assert_eq!((found?, right[3].clone(), right[4].len()), (right, vec!["1, 11".into()], 2));

    let mut clerk = Connection::start_as(new.address(), 4, "clerk", "pen")?;
    assert!(clerk.run("SELECT * FROM shop.r").is_ok() && clerk.run("SELECT * FROM shop.n").is_err());
    Ok(())
}

#[test]
fn a_mistaken_delete_is_undone_beside_the_table_or_in_its_place() -> Result<()> {
    let store = Folder::new()?;
    let server = support::start(&[&store.setting], &[TABLE, "CREATE INDEX ON t (v) USING 'sai'", SCHEMA[4]])?;
    fill(&server, 0..25)?;
    run(&server, &["backup"])?;
    fill(&server, 25..50)?;
    let (mut connection, right) = (connect(&server)?, read(&server, "SELECT k, v, writetime(v) FROM shop.t")?);
    connection.run("UPDATE n SET v = v + 1 WHERE k = 1")?;
    let (prepared, moment) = (connection.prepared("SELECT k FROM t")?, now());
    connection.run_all((0..50).map(|k| format!("DELETE FROM t WHERE k = {k}")))?;
    connection.run_all(["UPDATE n SET v = v + 1000 WHERE k = 1", "INSERT INTO t (k, v) VALUES (99, 'new')"])?;

    let restore = ["restore", "--from", &store.url, "--at", &moment];
    assert_fails(&server, &restore, "has rows");
    assert_fails(&server, &[&restore[..], &["shop.t", "--as", "shop.n"]].concat(), "shop.n has rows");
    assert_fails(&server, &[&restore[..], &["shop.absent"]].concat(), "no backup there has shop.absent");
    assert_fails(&server, &[&restore[..], &["shop.t", "--as", "system.t"]].concat(), "of the system");
    assert_fails(&server, &[&restore[..], &["../shop"]].concat(), "a name is KEYSPACE");
    assert_fails(&server, &["restore", "--at", "2001-01-01T00:00:00+01:00"], "only from 20");
    assert_fails(&server, &["restore", "--at", "yesterday"], "a time is written as");
    for name in ["shop.before", "other.t"] {
        run(&server, &[&restore[..], &["shop.t", "--as", name]].concat())?;
        assert_eq!(read(&server, &format!("SELECT k, v, writetime(v) FROM {name}"))?, right);
    }
    assert_eq!(read(&server, "SELECT k FROM shop.t")?, ["99".into()].into());

    // The tombstones are newer than the rows.
    run(&server, &[&restore[..], &["shop.t", "--merge"]].concat())?;
    assert_eq!(read(&server, "SELECT k FROM shop.t")?, ["99".into()].into());
    assert_fails(
        &server,
        &[&restore[..], &["shop.t", "--as", "shop.n", "--merge"]].concat(),
        "has not got the column v",
    );

    run(&server, &[&restore[..], &["shop.t", "--overwrite"]].concat())?;
    assert_eq!(read(&server, "SELECT k, v, writetime(v) FROM shop.t")?, right);
    assert_eq!(read(&server, "SELECT v FROM shop.n")?, ["1001".into()].into());
    let answer = connection.execute(&prepared, &Default::default())?;
    assert!(matches!(answer, Response::Rows(rows) if rows.rows.len() == 50));
    Ok(())
}

#[test]
fn what_was_dropped_or_truncated_comes_back_from_the_archive_or_a_snapshot() -> Result<()> {
    let store = Folder::new()?;
    let server = support::start(&[&store.setting], &[TABLE])?;
    fill(&server, 0..10)?;
    run(&server, &["backup"])?;
    connect(&server)?.run("TRUNCATE t")?;
    fill(&server, 10..20)?;
    let right = read(&server, "SELECT * FROM shop.t")?;
    connect(&server)?.run("DROP TABLE t")?;
    run(&server, &["backup"])?;
    assert!(run(&server, &["restore", "shop.t"])?.contains("was dropped"));
    assert_eq!(read(&server, "SELECT * FROM shop.t")?, right);

    // The rows came as files, so only a backup has them. One is taken unasked.
    wait_until("a backup", || Ok(server.metric("terrace_backup_gap")? == 0.0))?;
    connect(&server)?.run("DROP KEYSPACE shop")?;
    run(&server, &["restore", "shop"])?;
    assert_eq!(read(&server, "SELECT * FROM shop.t")?, right);

    let snapshots = admin_json(&server, &["listsnapshots"])?;
    let truncated = snapshots
        .as_array()
        .into_iter()
        .flatten()
        .find(|it| it["name"].as_str().is_some_and(|it| it.starts_with("truncated")));
    let path = truncated.and_then(|it| it["path"].as_str()).unwrap_or_default();
    let plain = Server::start(&[])?;
    assert_fails(&plain, &["backup"], "set backup.url");
    assert_fails(&plain, &["restore", "--from", path, "--at", &now()], "of one moment");
    run(&plain, &["restore", "--from", path])?;
    run(&server, &["restore", "--from", &format!("file://{path}"), "shop.t", "--merge"])?;
    assert_eq!([&plain, &server].map(|it| read(it, "SELECT k FROM shop.t").map_or(0, |rows| rows.len())), [10, 20]);
    Ok(())
}

#[test]
fn rows_that_came_as_files_are_never_left_out_in_silence() -> Result<()> {
    let store = Folder::new()?;
    let server = support::start(&[&store.setting, "backup.period=0"], &[TABLE])?;
    fill(&server, 0..10)?;
    run(&server, &["backup"])?;
    run(&server, &["restore", "shop.t", "--as", "shop.copy"])?;
    assert_eq!(server.metric("terrace_backup_gap")?, 1.0);
    assert_fails(&server, &["restore", "shop", "--as", "other"], "has given shop.copy rows");
    run(&server, &["backup"])?;
    run(&server, &["restore", "shop", "--as", "other"])?;
    assert_eq!(read(&server, "SELECT * FROM other.copy")?, read(&server, "SELECT * FROM shop.t")?);
    Ok(())
}

#[test]
fn a_restore_that_a_crash_cuts_short_changes_no_table_and_leaves_nothing() -> Result<()> {
    let store = Folder::new()?;
    let mut server = support::start(&[&store.setting, "backup.period=0"], &[TABLE])?;
    run(&server, &["backup"])?;
    fill(&server, 0..4000)?;
    let moment = now();
    connect(&server)?.run("TRUNCATE t")?;
    let is_staged = |server: &Server| Ok(server.admin().request("GET", "/status")?.contains("(restoring)"));
    wait_until("a kill during a restore", || {
        connect(&server)?.run("TRUNCATE t")?;
        let mut client =
            admin(&server)?.args(["restore", "--at", &moment]).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        wait_until("the restore to begin", || Ok(client.try_wait()?.is_some() || is_staged(&server)?))?;
        server.kill()?;
        client.wait()?;
        server.restart()?;
        let rows = read(&server, "SELECT k FROM shop.t")?.len();
        assert!(rows == 0 || rows == 4000, "{rows} rows");
        Ok(rows == 0)
    })?;
    wait_until("the staged table to go", || is_staged(&server).map(|it| !it))
}
