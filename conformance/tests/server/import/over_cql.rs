//! The import over CQL. The source is a second Terrace, or the Cassandra at `IMPORT_FROM`, in which it drops and creates
//! the keyspace `moved`. `IMPORT_ROWS` is the size of the largest table.

use std::io::{self, Read};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Stdio;
use std::time::Instant;
use std::{env, fs, thread};

use anyhow::{Context, Result, bail};
use terrace_conformance::client::{Bound, Connection, Parameters, Response, Rows};
use terrace_conformance::harness::{Server, terrace, wait_until};

use super::answers;
use super::workload::{self, Workload};
use crate::support::{
    LOGINS, SUPERUSER_PASSWORD, connect, import, line_set, lines, random_text, start, stdout_of, superuser,
};

const ROWS_A_PARTITION: usize = 50;
/// Each table, with the columns that have write times.
const TABLES: [(&str, &str); 10] = [
    ("every_type", "a b c d e f g h i j k l m n o p q r s t u v w"),
    ("\"OpenOnes\"", "l s m u.street u.\"Zip\" w.at w.n shared shared_l"),
    ("counts", ""),
    ("keys_only", ""),
    ("bulk", "v w l s"),
    ("owned", "owner kind"),
    ("by_owner", "kind"),
    ("compact_static", "a value"),
    ("compact_dense", "v"),
    ("compact_keys", ""),
];

fn fill(address: SocketAddr, rows: usize) -> Result<()> {
    let mut connection = Connection::start(address, 4)?;
    connection.run_all(include_str!("schema.cql").split_terminator(";\n"))?;
    for k in 0..rows / ROWS_A_PARTITION {
        let insert = |c| {
            let (v, timestamp, ttl) =
                (random_text((k * c) as u64, 40), 1000 * k + c, if c % 7 == 0 { 100_000 + c } else { 0 });
            let l = if c % 5 == 0 { format!("[{c}, {k}, {c}]") } else { "null".into() };
            let values = format!("({k}, {c}, '{v}', {timestamp}, {l}, {c})");
            format!("INSERT INTO bulk (k, c, v, w, l, s) VALUES {values} USING TIMESTAMP {timestamp} AND TTL {ttl};")
        };
        connection.run(&format!(
            "BEGIN UNLOGGED BATCH {} APPLY BATCH",
            (0..ROWS_A_PARTITION).map(insert).collect::<String>()
        ))?;
        connection.run(&format!("UPDATE counts SET a = a + {k} WHERE name = '{k}' AND n = 0"))?;
    }
    Ok(())
}

/// Passes connections on to `to`, and ends each after `limit` bytes of answers: by cutting it, or else by stalling.
pub fn proxy(to: SocketAddr, limit: u64, cuts: bool) -> Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    let pass = move |client: TcpStream| {
        let server = TcpStream::connect(to)?;
        [&client, &server].into_iter().try_for_each(|socket| socket.set_nodelay(true))?;
        thread::scope(|scope| {
            scope.spawn(|| io::copy(&mut &client, &mut &server).and(server.shutdown(Shutdown::Both)));
            io::copy(&mut (&server).take(limit), &mut &client)?;
            if cuts { client.shutdown(Shutdown::Both) } else { Ok(()) }
        })
    };
    thread::spawn(move || listener.incoming().flatten().for_each(|client| drop(thread::spawn(move || pass(client)))));
    Ok(address)
}

/// Compares the two sides by plain queries, and not as the import does. Returns the number of rows.
fn assert_equal(from: SocketAddr, to: SocketAddr) -> Result<usize> {
    let mut sides = [Connection::start(from, 5)?, Connection::start(to, 5)?];
    let now_in_seconds = Some(std::time::UNIX_EPOCH.elapsed()?.as_secs() as i32);
    let mut compare = |query: &str, check: &mut dyn FnMut(Vec<String>, Vec<String>)| {
        let mut states = [None, None];
        loop {
            let [theirs, ours] = [0, 1].map(|side| {
                let (page_size, paging_state) = (Some(2000), states[side].take());
                let parameters = Parameters { page_size, paging_state, now_in_seconds, ..Parameters::default() };
                let Response::Rows(rows) = sides[side].query(query, &parameters)? else { bail!("{query} failed") };
                states[side] = rows.paging_state.clone();
                Ok::<Rows, _>(rows)
            });
            check(lines(&theirs?), lines(&ours?));
            if states.iter().any(Option::is_none) {
                return anyhow::Ok(());
            }
        }
    };
    let mut count = 0;
    for (table, columns) in TABLES {
        let of =
            |function| columns.split_whitespace().map(|it| format!("{function}({it})")).collect::<Vec<_>>().join(", ");
        compare(&format!("SELECT * FROM moved.{table}"), &mut |theirs, ours| {
            count += theirs.len();
            assert_eq!(theirs, ours);
        })?;
        if !columns.is_empty() {
            compare(&format!("SELECT {} FROM moved.{table}", of("writetime")), &mut |theirs, ours| {
                assert_eq!(theirs, ours)
            })?;
            compare(&format!("SELECT {} FROM moved.{table}", of("ttl")), &mut |theirs, ours| {
                let ttls = |rows: Vec<String>| {
                    rows.join(",").split([',', '[', ']']).map(|it| it.trim().parse().ok()).collect()
                };
                let (theirs, ours): (Vec<Option<i32>>, Vec<Option<i32>>) = (ttls(theirs), ttls(ours));
                let is_near = |(a, b): (&Option<i32>, &Option<i32>)| a.unwrap_or(0).abs_diff(b.unwrap_or(0)) <= 10;
                assert!(theirs.len() == ours.len() && theirs.iter().zip(&ours).all(is_near), "{theirs:?}\n{ours:?}");
            })?;
        }
    }
    compare("DESCRIBE KEYSPACE moved", &mut |theirs, ours| assert_eq!(theirs, ours))?;
    compare("SELECT id FROM moved.every_type WHERE m = 'later'", &mut |_, ours| assert_eq!(ours, ["1"]))?;
    Ok(count)
}

#[test]
fn an_interrupted_import_resumes_and_compares_equal() -> Result<()> {
    let (other, server) = (Server::start(&["commitlog.sync=periodic"])?, Server::start(&[])?);
    let from = env::var("IMPORT_FROM").map_or(Ok(other.address()), |address| address.parse())?;
    let rows = env::var("IMPORT_ROWS").map_or(Ok(5_000), |rows| rows.parse())?;
    fill(from, rows)?;

    // About a third of the largest table gets through.
    let stalling = proxy(from, 60 * rows as u64, false)?;
    let mut first = import(stalling, &server)?.args(["moved", "--jobs", "1"]).stderr(Stdio::null()).spawn()?;
    let state = server.folder().join("terrace-import.json");
    let is_under_way = || fs::read_to_string(&state).is_ok_and(|state| state.matches("Check").count() >= 5);
    let waited = wait_until("a part to be copied", || Ok(is_under_way()));
    first.kill().and_then(|()| first.wait())?;
    waited?;
    let written = || server.metric(r#"terrace_table_writes_total{table="bulk"}"#);
    let (before, start) = (written()?, Instant::now());

    let report = stdout_of(import(from, &server)?.arg("moved"))?;
    println!("{report}\nthe second run took {:.1?}", start.elapsed());
    assert!(report.lines().any(|line| line.split_whitespace().take(3).eq(["moved.bulk", &rows.to_string(), "equal"])));
    assert!(report.contains("the rows of moved.keys_only") && !state.exists(), "{report}");
    assert_eq!(assert_equal(from, server.address())?, rows + rows / ROWS_A_PARTITION + 18);

    // Another run finds nothing to write.
    let after = written()?;
    stdout_of(import(from, &server)?.args(["moved", "--no-verify"]))?;
    assert!(before > 0.0 && after > before && written()? == after);
    assert_equal(from, server.address()).map(drop)
}

#[test]
fn connections_that_break_lose_and_double_nothing() -> Result<()> {
    let (source, server) = (Server::start(&["commitlog.sync=periodic"])?, Server::start(&[])?);
    fill(source.address(), 2_000)?;
    let (from, to) = (proxy(source.address(), 60_000, true)?, proxy(server.address(), 9_000, true)?);
    let mut command = terrace()?;
    command.args(["import", "--no-verify", "--from", &from.to_string(), "--to", &to.to_string()]);
    stdout_of(command.current_dir(server.folder()))?;
    assert_equal(source.address(), server.address()).map(drop)
}

#[test]
fn a_difference_is_found_and_named() -> Result<()> {
    let schema = ["CREATE TABLE t (k int PRIMARY KEY, v int)", "INSERT INTO t (k, v) VALUES (1, 1) USING TIMESTAMP 5"];
    let source = start(&[], &schema)?;
    for (change, words) in [
        ("UPDATE t USING TIMESTAMP 6 SET v = 1 WHERE k = 1", r#""v" differs in {"k": 1}"#),
        ("UPDATE t USING TIMESTAMP 5 AND TTL 1000 SET v = 1 WHERE k = 1", "\"v\" differs"),
        ("DELETE FROM t WHERE k = 1", r#"Terrace lacks the row {"k": 1}"#),
        ("INSERT INTO t (k) VALUES (2)", r#"only Terrace has the row {"k": 2}"#),
        ("ALTER TABLE t DROP v", "the rows of shop.t: Terrace has another column v"),
    ] {
        let server = start(&[], &[])?;
        stdout_of(&mut import(source.address(), &server)?)?;
        stdout_of(import(source.address(), &server)?.arg("--verify-only"))?;
        connect(&server)?.run(change)?;
        let failure = stdout_of(import(source.address(), &server)?.arg("--verify-only")).err().context(change)?;
        assert!(failure.to_string().contains(words), "{failure}");
    }
    Ok(())
}

#[test]
fn mistakes_are_refused_and_other_datacenters_become_ours() -> Result<()> {
    let (source, server) = (Server::start(&["datacenter=east"])?, Server::start(&[])?);
    let keyspace = "CREATE KEYSPACE k WITH replication = {'class': 'NetworkTopologyStrategy', 'east': 3}";
    Connection::start(source.address(), 4)?.run(keyspace)?;
    assert!(stdout_of(import(source.address(), &server)?.arg("K"))?.contains("the datacenters of keyspace k"));
    fs::write(server.folder().join("notes"), "mine")?;
    for (from, arguments, words) in [
        (server.address(), &[][..], "the same node"),
        (source.admin().0, &[], "is that the CQL port"),
        (source.address(), &["missing"], "has no keyspace \"missing\""),
        (source.address(), &["--state", "notes"], "no state of an import"),
    ] {
        let failure = stdout_of(import(from, &server)?.args(arguments)).err().context(words)?;
        assert!(failure.to_string().contains(words), "{failure}");
    }
    assert_eq!(fs::read_to_string(server.folder().join("notes"))?, "mine");
    let created = lines(&Connection::start(server.address(), 4)?.run("DESCRIBE KEYSPACE k")?).concat();
    assert!(created.contains("datacenter1") && created.contains('3'), "{created}");
    Ok(())
}

#[test]
fn each_further_run_converges_after_edits_and_deletions() -> Result<()> {
    let (other, server) = (Server::start(&["commitlog.sync=periodic"])?, Server::start(&["commitlog.sync=periodic"])?);
    let from = env::var("IMPORT_FROM").map_or(Ok(other.address()), |address| address.parse())?;
    let source = &mut workload::create(from, 1)?;
    source.run("DROP TABLE IF EXISTS dense")?;
    let mut workload = Workload::new(source, 7);
    workload.timestamps = None;
    for _ in 0..4 {
        source.run_all(std::iter::repeat_with(|| workload.next()).filter(|it| !it.contains("dense")).take(400))?;
        stdout_of(import(from, &server)?.args(["moved", "--delete"]))?;
        let (answers, mut connection) =
            (answers::without_ttls(answers::record(source)?), Connection::start(server.address(), 4)?);
        connection.run("USE moved")?;
        answers::assert_same(&mut connection, &answers)?;
    }
    Ok(())
}

#[test]
fn a_row_is_removed_although_its_marker_is_newer_than_its_values() -> Result<()> {
    let table = "CREATE TABLE t (k int PRIMARY KEY, v int)";
    let writes = ["UPDATE t USING TIMESTAMP 1 SET v = 1 WHERE k = 1", "INSERT INTO t (k) VALUES (1) USING TIMESTAMP 2"];
    let (source, server) = (start(&[], &[table])?, start(&[], &[table, writes[0], writes[1]])?);
    stdout_of(import(source.address(), &server)?.arg("--delete"))?;
    assert!(connect(&server)?.run("SELECT * FROM t")?.rows.is_empty());
    Ok(())
}

#[test]
fn roles_and_grants_are_carried_and_masked_values_are_not() -> Result<()> {
    let (source, server) = (Server::start(&LOGINS)?, Server::start(&LOGINS)?);
    superuser(&source)?.run_all([
        "CREATE KEYSPACE shop WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}",
        "CREATE TABLE shop.cards (k int PRIMARY KEY, number text MASKED WITH mask_inner(0, 4))",
        "CREATE TABLE shop.other (k int PRIMARY KEY)",
        "INSERT INTO shop.cards (k, number) VALUES (1, '4111111111111111')",
        "CREATE ROLE readers",
        &format!("CREATE ROLE 'it''s' WITH LOGIN = true AND PASSWORD = '{SUPERUSER_PASSWORD}'"),
        "GRANT SELECT ON KEYSPACE shop TO readers",
        "GRANT MODIFY ON shop.other TO 'it''s'",
        "GRANT readers TO 'it''s'",
    ])?;
    fs::write(server.folder().join("password"), SUPERUSER_PASSWORD)?;
    let run = |role: &str, names: &[&str]| {
        let logins = [
            "--from-user",
            role,
            "--from-password-file",
            "password",
            "--to-user",
            "cassandra",
            "--to-password-file",
            "password",
        ];
        stdout_of(import(source.address(), &server)?.args(logins).args(names))
    };
    let failure = run("it's", &["shop.cards"]).err().context("masked values were copied")?.to_string();
    assert!(failure.contains("lacks UNMASK"), "{failure}");
    assert!(superuser(&server)?.run("SELECT * FROM shop.cards")?.rows.is_empty());
    assert!(superuser(&server)?.run("SELECT * FROM shop.other").is_err());

    (0..2).try_for_each(|_| run("cassandra", &[]).map(|report| assert!(!report.contains("role"), "{report}")))?;
    let as_member = |server: &Server| Connection::start_as(server.address(), 4, "it's", SUPERUSER_PASSWORD);
    for query in ["LIST ALL PERMISSIONS OF 'it''s'", "LIST ROLES OF 'it''s'", "SELECT * FROM shop.cards"] {
        assert_eq!(line_set(&mut as_member(&server)?, query)?, line_set(&mut as_member(&source)?, query)?);
    }
    Ok(())
}

#[test]
fn a_check_needs_no_terrace_and_names_what_will_differ() -> Result<()> {
    let tables = ["CREATE TABLE hits (k int PRIMARY KEY, n counter)", "CREATE TABLE keys (k int PRIMARY KEY)"];
    let source = start(&[], &tables)?;
    let report = stdout_of(terrace()?.args(["import", "--check", "--from", &source.address().to_string()]))?;
    for words in ["Checked 2 tables", "shop.hits: its counters", "the rows of shop.keys"] {
        assert!(report.contains(words) && !report.contains("Will not work"), "{report}");
    }
    Ok(())
}

/// Cassandra fails a page that meets over 100,000 tombstones.
#[test]
#[ignore = "needs Cassandra"]
fn pages_shrink_when_they_meet_too_many_tombstones() -> Result<()> {
    let (from, server) = (env::var("IMPORT_FROM")?.parse()?, Server::start(&[])?);
    let (mut source, elements) = (Connection::start(from, 4)?, Vec::from_iter((0..60).map(|it| it.to_string())));
    for statement in [
        "DROP KEYSPACE IF EXISTS moved",
        "CREATE KEYSPACE moved WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}",
        "CREATE TABLE moved.t (k int, c int, v int, s set<int>, PRIMARY KEY (k, c))",
    ] {
        workload::run_everywhere(&mut source, statement)?;
    }
    let insert = source
        .prepared(&format!("UPDATE moved.t SET v = 1, s = s - {{{}}} WHERE k = 0 AND c = ?", elements.join(", ")))?;
    for c in 0..6_000_i32 {
        source.execute(
            &insert,
            &Parameters { values: vec![Bound::Value(c.to_be_bytes().into())], ..Parameters::default() },
        )?;
    }
    assert!(stdout_of(import(from, &server)?.arg("moved"))?.contains("6000  equal"));
    Ok(())
}
