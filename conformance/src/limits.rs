//! A request just past each limit of a server with default settings, and for some the largest that is within it.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::client::request::{self, opcode};
use crate::client::{Bound, Connection, ErrorCode, Parameters, Response};

const MIB: usize = 1 << 20;
const SCHEMA: [&str; 4] = [
    "CREATE KEYSPACE IF NOT EXISTS limits WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}",
    "USE limits",
    "CREATE TABLE IF NOT EXISTS t (k blob, c blob, v blob, n varint, d decimal, l list<int>, PRIMARY KEY (k, c))",
    "CREATE TABLE IF NOT EXISTS pairs (a int, b int, PRIMARY KEY ((a, b)))",
];

/// Tries each limit in the keyspace `limits`, and tells `report` its name and how long its refusal took.
///
/// Fails unless each refusal blames the request and names the limit, and the connection still works afterwards.
pub fn try_each(address: SocketAddr, mut report: impl FnMut(&str, Duration)) -> Result<()> {
    let mut connection = Connection::start(address, 4)?;
    connection.run_all(SCHEMA)?;
    for (name, frame) in within() {
        connection.send(&frame)?;
        if let Response::Error(code, message) = connection.receive()?.response {
            bail!("{name} is within the limit, but got {code}: {message}");
        }
    }
    for (name, mention, frame) in beyond() {
        let start = Instant::now();
        connection.send(&frame)?;
        let response = connection.receive().context(name)?.response;
        report(name, start.elapsed());
        match response {
            Response::Error(ErrorCode::INVALID | ErrorCode::SYNTAX, message) if message.contains(mention) => {}
            Response::Error(code, message) => bail!("{name}: {code} does not say {mention:?}: {message}"),
            _ => bail!("{name} was not refused"),
        }
    }
    report("Frame, once decompressed", try_compressed(address)?);
    connection.run("SELECT k FROM t LIMIT 1").map(drop)
}

fn within() -> [(&'static str, Vec<u8>); 8] {
    [
        ("A value of 15 MiB", insert("v", vec![7; 15 * MIB])),
        ("A partition key", query("SELECT k FROM t WHERE k = ?", vec![vec![1; 65_535]])),
        ("A clustering key", query("INSERT INTO t (k, c) VALUES (0x02, ?)", vec![vec![1; 65_535]])),
        ("A varint", insert("n", vec![1; 64 << 10])),
        ("A batch on one partition", batch(|_| 9)),
        ("An expression", text(format!("SELECT {} FROM pairs", nested("abs(", "a", ")", 60)))),
        ("An IN product", text(format!("SELECT a FROM pairs WHERE a = 0 AND b IN ({})", list(10_000, |n| n)))),
        ("An unpaged result", text("SELECT v, v FROM t WHERE k = 0x01".into())),
    ]
}

/// A request past each limit: its name, what the error must mention, and its frame.
fn beyond() -> [(&'static str, &'static str, Vec<u8>); 18] {
    let create = |columns: String| text(format!("CREATE TABLE refused (k int PRIMARY KEY, {columns})"));
    let (keys, in_list) = (list(400, |n| n), list(30_000, |n| format!("0x{n:08x}")));
    let many_columns = list(10_000, |n| format!("c{n} int"));
    let long_statement = format!("SELECT k FROM t WHERE k = 0x{}", "00".repeat(2 * MIB));
    [
        ("Frame", "limits.max_frame_size", insert("v", vec![7; 16 * MIB])),
        (
            "Mutation",
            "limits.max_mutation_size",
            query("UPDATE t SET v = ? WHERE k = 0x03 AND c IN (0x01, 0x02, 0x03)", vec![vec![7; 6 * MIB]]),
        ),
        (
            "Changes of one write",
            "64 MiB",
            query(&format!("UPDATE t SET v = ? WHERE k = 0x03 AND c IN ({in_list})"), vec![vec![7; MIB]]),
        ),
        ("Partition key", "65535", query("INSERT INTO t (k, c) VALUES (?, 0x01)", vec![vec![1; 65_536]])),
        ("Clustering key", "65535", query("INSERT INTO t (k, c) VALUES (0x02, ?)", vec![vec![1; 65_536]])),
        ("Batch over several partitions", "51200", batch(|n| n)),
        ("Tokens in a statement", "1048576", text(format!("UPDATE t SET l = [{}1]", "1,".repeat(MIB / 2)))),
        ("Nesting of an expression", "64", text(format!("SELECT {} FROM pairs", nested("abs(", "a", ")", 65)))),
        ("Nesting of a type", "32", create(format!("v {}", nested("tuple<", "int", ">", 33)))),
        ("Columns", "10000", create(many_columns)),
        ("Dimensions of a vector", "16777216", create("v vector<float, 16777217>".into())),
        ("IN product", "100000", text(format!("SELECT a FROM pairs WHERE a IN ({keys}) AND b IN ({keys})"))),
        ("Bound varint", "65536", insert("n", vec![1; (64 << 10) + 1])),
        ("Bound decimal", "65536", insert("d", vec![1; (64 << 10) + 1])),
        ("Literal varint", "64 KiB", text(format!("INSERT INTO t (k, c, n) VALUES (0x04, 0x, {})", "9".repeat(MIB)))),
        ("Computed value", "64 MiB", text("SELECT [v, v, v, v, v] FROM t WHERE k = 0x01".into())),
        ("Unpaged result", "the result is over", text(format!("SELECT {} FROM t WHERE k = 0x01", list(10, |_| "v")))),
        (
            "Prepared statement",
            "limits.prepared_size",
            request::frame(4, 1, opcode::PREPARE, &request::prepare(4, &long_statement)),
        ),
    ]
}

/// Sends an lz4 body of a few bytes that claims to hold more than the limit.
fn try_compressed(address: SocketAddr) -> Result<Duration> {
    let mut connection = Connection::open(address, 4)?;
    connection.call(opcode::STARTUP, &request::startup(&[("CQL_VERSION", "3.0.0"), ("COMPRESSION", "lz4")]))?;
    let mut frame = request::frame(4, 1, opcode::QUERY, &[1, 0, 0, 1, 0x10, 0]);
    frame[1] = 0x01;
    let start = Instant::now();
    connection.send(&frame)?;
    // The answer may be compressed, but in so short a text lz4 leaves the setting's name intact.
    let answer = String::from_utf8_lossy(&connection.receive_raw()?.1).into_owned();
    ensure!(answer.contains("limits.max_frame_size"), "a compressed frame got {answer:?}");
    Ok(start.elapsed())
}

fn query(statement: &str, values: Vec<Vec<u8>>) -> Vec<u8> {
    let parameters = Parameters { values: values.into_iter().map(Bound::Value).collect(), ..Parameters::default() };
    request::query_frame(4, 1, statement, &parameters)
}

fn text(statement: String) -> Vec<u8> {
    query(&statement, Vec::new())
}

fn insert(column: &str, value: Vec<u8>) -> Vec<u8> {
    query(&format!("INSERT INTO t (k, c, {column}) VALUES (0x01, 0x01, ?)"), vec![value])
}

/// Sixty writes of 1 KiB, each to the partition that `key` gives it.
fn batch(key: fn(usize) -> usize) -> Vec<u8> {
    let write = |n| format!("INSERT INTO t (k, c, v) VALUES (0xff{:02x}, 0x{n:02x}, ?);", key(n));
    query(&format!("BEGIN BATCH {} APPLY BATCH", (0..60).map(write).collect::<String>()), vec![vec![7; 1024]; 60])
}

fn list<T: ToString>(count: usize, item: impl Fn(usize) -> T) -> String {
    (0..count).map(|n| item(n).to_string()).collect::<Vec<_>>().join(", ")
}

fn nested(open: &str, core: &str, close: &str, depth: usize) -> String {
    [&open.repeat(depth), core, &close.repeat(depth)].concat()
}
