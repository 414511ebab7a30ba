//! `terrace import`. The source is a second Terrace, or the Cassandra at `IMPORT_FROM`, in which it drops and creates
//! the keyspace `moved`. `IMPORT_ROWS` is the size of the largest table.

use std::io::{self, Read};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Stdio;
use std::time::Instant;
use std::{env, fs, thread};

use anyhow::{Context, Result, bail};
use terrace_conformance::client::{Connection, Parameters, Response, Rows};
use terrace_conformance::harness::{Server, terrace, wait_until};

use crate::support::{connect, import, lines, random_text, start, stdout_of};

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
    connection.run_all(include_str!("import.cql").split_terminator(";\n"))?;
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
fn proxy(to: SocketAddr, limit: u64, cuts: bool) -> Result<SocketAddr> {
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

    // A whole run writes more than the resumed one did, and changes nothing.
    let resumed = written()? - before;
    stdout_of(import(from, &server)?.args(["moved", "--no-verify"]))?;
    assert!(written()? - before - resumed > resumed);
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
        ("UPDATE t USING TIMESTAMP 6 SET v = 1 WHERE k = 1", "\"v\" differs at token -4069959284402364209"),
        ("UPDATE t USING TIMESTAMP 5 AND TTL 1000 SET v = 1 WHERE k = 1", "\"v\" differs"),
        ("DELETE FROM t WHERE k = 1", "Terrace lacks a row"),
        ("INSERT INTO t (k) VALUES (2)", "only Terrace has a row"),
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
