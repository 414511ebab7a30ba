//! The thresholds of warning and of failure. Counts, sizes and the beginnings of messages are those of Cassandra 5.0.9.

use anyhow::Result;
use terrace_conformance::client::{Connection, ErrorCode, Response};
use terrace_conformance::harness::wait_until;

use crate::support::{LOGINS, admin_text, answer, connect, random_text, start};

const QUEUE: &str = "CREATE TABLE q (k text, c int, v text, s set<text>, PRIMARY KEY (k, c))";

/// The first warning of a statement, or the message with which it fails after the error's code.
fn complaint(connection: &mut Connection, statement: &str) -> Result<String> {
    let frame = answer(connection, statement)?;
    Ok(match frame.response {
        Response::Error(code, message) => format!("{code:?} {message}"),
        _ => frame.warnings.into_iter().next().unwrap_or_default(),
    })
}

#[track_caller]
fn assert_begins(text: &str, beginning: &str) {
    assert!(text.starts_with(beginning) && text.is_empty() == beginning.is_empty(), "{text:?} for {beginning:?}");
}

#[test]
fn tombstones_are_counted_wherever_they_lie() -> Result<()> {
    let server = start(&["guardrails.tombstone_warn_threshold=10"], &[QUEUE])?;
    let mut connection = connect(&server)?;
    for c in 0..20 {
        connection.run_all([
            format!("DELETE FROM q WHERE k = 'rows' AND c = {c}"),
            format!("DELETE v FROM q WHERE k = 'cells' AND c = {c}"),
            format!("DELETE FROM q WHERE k = 'ranges' AND c > {0}0 AND c < {0}5", c + 1),
            format!("INSERT INTO q (k, c, s) VALUES ('overwrites', {c}, {{'a'}})"),
        ])?;
    }
    // From the memtable, from the SSTable, and from the cache.
    for round in 0..3 {
        for (k, beginning) in [
            ("rows", "Read 0 live rows and 20 tombstone cells for query"),
            ("cells", "Read 0 live rows and 20 tombstone cells for query"),
            ("ranges", "Read 0 live rows and 40 tombstone cells for query"),
            ("overwrites", ""),
        ] {
            let warning = complaint(&mut connection, &format!("SELECT * FROM q WHERE k = '{k}'"))?;
            assert_begins(&warning, beginning);
            assert!(warning.is_empty() || warning.contains(&format!("'{k}'")), "{warning} in round {round}");
        }
        server.admin().flush()?;
    }
    assert_eq!(server.metric(r#"terrace_guardrail_violations_total{guardrail="tombstones",action="warn"}"#)?, 9.0);
    assert!(server.log().contains("Read 0 live rows and 20 tombstone cells"));

    admin_text(&server, "set tombstone_failure_threshold=30 log_partition_keys=false")?;
    let failed = answer(&mut connection, "SELECT * FROM q WHERE k = 'ranges'")?.response;
    assert_eq!(failed.code(), Some(ErrorCode::READ_FAILURE));
    let warning = complaint(&mut connection, "SELECT * FROM q WHERE k = 'rows'")?;
    assert!(warning.contains("20 tombstone cells") && !warning.contains("'rows'"), "{warning}");
    Ok(())
}

#[test]
fn by_default_many_tombstones_draw_a_warning_and_no_failure() -> Result<()> {
    let server = start(&[], &[QUEUE])?;
    let mut connection = connect(&server)?;
    for batch in 0..101 {
        let keys: Vec<_> = (0..1000).map(|c| (batch * 1000 + c).to_string()).collect();
        connection.run(&format!("DELETE FROM q WHERE k = 'jobs' AND c IN ({})", keys.join(", ")))?;
    }
    let warning = complaint(&mut connection, "SELECT * FROM q WHERE k = 'jobs' LIMIT 1")?;
    assert_begins(&warning, "Read 0 live rows and 101000 tombstone cells");
    Ok(())
}

#[test]
fn each_guardrail_warns_and_then_refuses() -> Result<()> {
    let server = start(&[], &[QUEUE])?;
    let mut connection = connect(&server)?;
    let large = "x".repeat(120);
    for (name, amount, statement) in [
        ("collection_size", "140B", format!("INSERT INTO q (k, c, s) VALUES ('a', 1, {{'{large}'}})")),
        ("column_value_size", "120B", format!("UPDATE q SET v = '{large}' WHERE k = 'a' AND c = 2")),
        ("items_per_collection", "3", "UPDATE q SET s = s + {'a', 'b', 'c'} WHERE k = 'a' AND c = 3".into()),
        ("partition_keys_in_select", "3", "SELECT * FROM q WHERE k IN ('a', 'b', 'c')".into()),
        ("in_select_cartesian_product", "3", "DELETE FROM q WHERE k = 'a' AND c IN (7, 8, 9)".into()),
    ] {
        let (number, unit) = amount.split_at(amount.trim_end_matches('B').len());
        let (less, violated) =
            (format!("{}{unit}", number.parse::<u32>()? - 1), format!("Guardrail {name} violated: "));
        for (warn, fail, beginning) in [
            (amount, amount, String::new()),
            (&less, amount, violated.clone()),
            (&less, &less, format!("{:?} {violated}", ErrorCode::INVALID)),
            ("-1", "-1", String::new()),
        ] {
            admin_text(&server, &format!("set {name}_warn_threshold={warn} {name}_fail_threshold={fail}"))?;
            assert_begins(&complaint(&mut connection, &statement)?, &beginning);
        }
    }

    admin_text(&server, "set tables_warn_threshold=2 tables_fail_threshold=3")?;
    let mut create = |name| complaint(&mut connection, &format!("CREATE TABLE {name} (k int PRIMARY KEY)"));
    assert_begins(&create("second")?, "");
    assert_begins(&create("third")?, "Guardrail tables violated: ");
    assert_begins(&create("fourth")?, &format!("{:?} Guardrail tables violated: ", ErrorCode::INVALID));
    assert!(connection.run("SELECT * FROM fourth").is_err());
    Ok(())
}

#[test]
fn filtering_can_be_kept_for_superusers() -> Result<()> {
    let server =
        terrace_conformance::harness::Server::start(&[&LOGINS[..], &["allow_filtering_enabled=false"]].concat())?;
    let (mut superuser, query) =
        (crate::support::superuser(&server)?, "SELECT * FROM shop.q WHERE v = 'a' ALLOW FILTERING");
    superuser.run_all([crate::support::CREATE_SHOP, "USE shop", QUEUE, "CREATE USER bob WITH PASSWORD 'b'"])?;
    superuser.run_all(["GRANT SELECT ON q TO bob", query])?;
    let refusal = complaint(&mut Connection::start_as(server.address(), 4, "bob", "b")?, query)?;
    assert_begins(&refusal, &format!("{:?} Guardrail allow_filtering violated: ", ErrorCode::INVALID));
    Ok(())
}

#[test]
fn a_partition_that_grows_over_several_files_is_logged_and_its_writer_is_warned() -> Result<()> {
    let server = start(&["partition_size_warn_threshold=250KiB"], &[QUEUE])?;
    let mut connection = connect(&server)?;
    admin_text(&server, "disableautocompaction")?;
    for c in 0..3 {
        connection.run(&format!("INSERT INTO q (k, c, v) VALUES ('huge', {c}, '{}')", random_text(c, 100_000)))?;
        server.admin().flush()?;
    }
    let violated = "Guardrail partition_size violated: Partition shop.q:'huge' has size 300";
    wait_until("the log to name it", || Ok(server.log().contains(violated)))?;
    assert_begins(&complaint(&mut connection, "INSERT INTO q (k, c) VALUES ('small', 9)")?, "");
    wait_until("a warning", || {
        Ok(complaint(&mut connection, "INSERT INTO q (k, c) VALUES ('huge', 9)")?.starts_with(violated))
    })
}
