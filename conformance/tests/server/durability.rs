//! What was acknowledged is there after a crash or a stop.

use anyhow::{Result, anyhow};
use terrace_conformance::client::{Connection, ErrorCode, Parameters, Response};
use terrace_conformance::harness::wait_for;

use crate::support::mid_load::kill_in_mid_load;
use crate::support::{connect, line_set, lines, random_text, start};

#[test]
fn every_acknowledged_row_survives_kill_9() -> Result<()> {
    for sync in ["commitlog.sync=group", "commitlog.sync=periodic"] {
        let mut server = start(&[sync, "memtable.size=1MiB"], &["CREATE TABLE t (k int PRIMARY KEY, v text)"])?;
        let mut acknowledged = Vec::new();
        for round in 0..3 {
            let insert = |k| format!("INSERT INTO t (k, v) VALUES ({k}, '{}')", random_text(k, 1000));
            acknowledged.extend(kill_in_mid_load(&mut server, round, 1200, insert)?);
            let found = line_set(&mut connect(&server)?, "SELECT k, v FROM t")?;
            for &k in &acknowledged {
                assert!(
                    found.contains(&format!("{k}, '{}'", random_text(k, 1000))),
                    "row {k} is lost in round {round}"
                );
            }
        }
    }
    Ok(())
}

#[test]
fn a_batch_survives_kill_9_whole_or_not_at_all() -> Result<()> {
    let tables = ["CREATE TABLE a (k int PRIMARY KEY, v text)", "CREATE TABLE b (k int PRIMARY KEY)"];
    let mut server = start(&["memtable.size=1MiB"], &tables)?;
    let batch = |k| {
        let large = random_text(k, 2000);
        format!("BEGIN BATCH INSERT INTO a (k, v) VALUES ({k}, '{large}'); INSERT INTO b (k) VALUES ({k}) APPLY BATCH")
    };
    let acknowledged = kill_in_mid_load(&mut server, 0, 1000, batch)?;
    let mut connection = connect(&server)?;
    let found = line_set(&mut connection, "SELECT k FROM a")?;
    assert_eq!(found, line_set(&mut connection, "SELECT k FROM b")?);
    assert!(acknowledged.iter().all(|k| found.contains(&k.to_string())));
    Ok(())
}

#[test]
fn indexes_agree_with_their_table_after_kill_9() -> Result<()> {
    let schema = [
        "CREATE TABLE t (k int PRIMARY KEY, secondary int, attached int, plain int, padding text)",
        "CREATE INDEX ON t (secondary)",
        "CREATE INDEX ON t (attached) USING 'sai'",
    ];
    let mut server = start(&["memtable.size=1MiB"], &schema)?;
    let change = |number| {
        let (k, v, padding) = (number * 7 % 300, number % 7, random_text(number, 1000));
        match number % 11 {
            0 => format!("DELETE FROM t WHERE k = {k}"),
            _ => format!(
                "UPDATE t SET secondary = {v}, attached = {v}, plain = {v}, padding = '{padding}' WHERE k = {k}"
            ),
        }
    };
    for round in 0..2 {
        kill_in_mid_load(&mut server, round, 1200, change)?;
        let mut connection = connect(&server)?;
        for v in 0..7 {
            let expected = line_set(&mut connection, &format!("SELECT k FROM t WHERE plain = {v} ALLOW FILTERING"))?;
            for column in ["secondary", "attached"] {
                assert_eq!(
                    line_set(&mut connection, &format!("SELECT k FROM t WHERE {column} = {v}"))?,
                    expected,
                    "{column}"
                );
            }
        }
    }
    Ok(())
}

#[test]
fn an_index_build_cut_short_by_kill_9_is_finished() -> Result<()> {
    let mut server = start(&[], &["CREATE TABLE t (k int PRIMARY KEY, v int)"])?;
    let mut connection = connect(&server)?;
    for v in 0..50 {
        let keys: Vec<_> = (v * 100..(v + 1) * 100).map(|k| k.to_string()).collect();
        connection.run(&format!("UPDATE t SET v = {} WHERE k IN ({})", v % 2, keys.join(", ")))?;
    }
    connection.run("CREATE INDEX ON t (v)")?;
    server.kill()?;
    server.restart()?;
    let mut connection = connect(&server)?;
    let count = wait_for("the index", || {
        match connection.query("SELECT count(*) FROM t WHERE v = 1", &Parameters::default())? {
            Response::Rows(rows) => Ok(Some(lines(&rows))),
            Response::Error(ErrorCode::READ_FAILURE, _) => Ok(None),
            other => Err(anyhow!("{other:?}")),
        }
    })?;
    assert_eq!(count, ["2500"]);
    Ok(())
}

#[test]
fn schema_data_and_identity_survive_a_stop_and_a_kill() -> Result<()> {
    let history = [
        "CREATE TYPE pair (a int, b text)",
        "CREATE TABLE t (k int, c decimal, gone int, l list<frozen<pair>>, PRIMARY KEY (k, c)) WITH comment = 'kept'",
        "INSERT INTO t (k, c, gone, l) VALUES (1, 1.50, 1, [{a: 1}])",
        "UPDATE t SET l = l + [{b: 'b'}] WHERE k = 1 AND c IN (1.50, 2)",
        "DELETE FROM t WHERE k = 1 AND c > 1.9",
        "ALTER TABLE t DROP gone",
        "ALTER TABLE t ADD gone int",
        "CREATE TABLE n (k int PRIMARY KEY, n counter)",
        "UPDATE n SET n = n + 100 WHERE k IN (1, 2)",
        "TRUNCATE n",
        "UPDATE n SET n = n + 5 WHERE k = 1",
        "CREATE TABLE again (k int PRIMARY KEY)",
        "INSERT INTO again (k) VALUES (1)",
        "DROP TABLE again",
        "CREATE TABLE again (k int PRIMARY KEY)",
    ];
    let mut server = start(&[], &history)?;
    let identity = |connection: &mut Connection| {
        anyhow::Ok([
            connection.run("DESCRIBE shop")?,
            connection.run("SELECT host_id, tokens, schema_version FROM system.local")?,
        ])
    };
    let before = identity(&mut connect(&server)?)?;
    for clean in [false, true, false] {
        if clean {
            assert_eq!(server.stop()?.code(), Some(0));
        } else {
            server.kill()?;
        }
        server.restart()?;
        let mut connection = connect(&server)?;
        assert_eq!(identity(&mut connection)?, before);
        assert_eq!(lines(&connection.run("SELECT * FROM t")?), ["1, 1.50, null, [{a: 1, b: null}, {a: null, b: 'b'}]"]);
        assert_eq!(lines(&connection.run("SELECT * FROM n")?), ["1, 5"]);
        assert!(connection.run("SELECT * FROM again")?.rows.is_empty());
    }
    Ok(())
}
