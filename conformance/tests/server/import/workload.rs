//! Tables and random statements that leave every kind of cell and tombstone in Cassandra's files.

use std::net::SocketAddr;

use anyhow::Result;
use fastrand::Rng;
use terrace_conformance::client::Connection;
use terrace_conformance::harness::wait_until;

use crate::support::{line_set, lines};

/// The tables that differ only in how they are compressed.
const COMPRESSIONS: [(&str, &str); 6] = [
    ("lz4", "'class': 'LZ4Compressor', 'chunk_length_in_kb': 4"),
    ("plain", "'enabled': false"),
    ("snappy", "'class': 'SnappyCompressor'"),
    ("deflate", "'class': 'DeflateCompressor', 'chunk_length_in_kb': 4"),
    ("zstd", "'class': 'ZstdCompressor', 'chunk_length_in_kb': 4"),
    ("padded", "'class': 'LZ4Compressor', 'chunk_length_in_kb': 4, 'min_compress_ratio': 3"),
];
const WIDE_COLUMNS: usize = 70;
/// Over nine years, and within what Cassandra 3 can store.
const LONG_TTL: u32 = 300_000_000;

/// Creates the keyspace `moved` anew. What an older Cassandra lacks is left out.
pub fn create(address: SocketAddr, copies: usize) -> Result<Connection> {
    let mut connection = Connection::start(address, 4)?;
    let is_old = !lines(&connection.run("SELECT release_version FROM system.local")?)[0].contains("5.0");
    let mut script =
        include_str!("schema.cql").replace("'replication_factor': 1", &format!("'replication_factor': {copies}"));
    for short in ["86400", "500000", "9000", "7000"] {
        script = script.replace(&format!(" {short}"), &format!(" {}", LONG_TTL + short.parse::<u32>()?));
    }
    let newer = [
        ("t vector<float, 2>", "t frozen<list<float>>"),
        ("blob_as_int", "blobAsInt"),
        (" MASKED WITH mask_inner(1, 1)", ""),
    ];
    newer.iter().filter(|_| is_old).for_each(|(new, old)| script = script.replace(new, old));
    let rich = COMPRESSIONS.map(|(name, compression)| {
        format!(
            "CREATE TABLE {name} (k int, a int, b text, c decimal, v text, n int, l list<int>, s set<text>, m map<decimal, text>, \
             u address, shared int STATIC, shared_s set<int> STATIC, PRIMARY KEY (k, a, b, c)) \
             WITH CLUSTERING ORDER BY (a ASC, b DESC, c ASC) AND compression = {{{compression}}}"
        )
    });
    let wide = (0..WIDE_COLUMNS).map(|it| format!("c{it} int")).collect::<Vec<_>>().join(", ");
    let others = [
        format!("CREATE TABLE wide (k int PRIMARY KEY, {wide})"),
        "CREATE TABLE locks (name int PRIMARY KEY, owner int)".into(),
        "CREATE TABLE dense (k int, a int, b int, v int, PRIMARY KEY (k, a, b)) WITH COMPACT STORAGE".into(),
        "INSERT INTO dense (k, a, v) VALUES (0, 1, 7)".into(),
        "CREATE TABLE altered (k int PRIMARY KEY, gone text, again int, gone_set set<int>, kept int)".into(),
        "INSERT INTO altered (k, gone, again, gone_set, kept) VALUES (1, 'a', 1, {1}, 1)".into(),
        "CREATE INDEX by_n ON lz4 (n)".into(),
    ];
    for statement in script.split_terminator(";\n").chain(rich.iter().chain(&others).map(String::as_str)) {
        match run_everywhere(&mut connection, statement) {
            Err(error) if is_old => println!("left out: {error:#}"),
            outcome => outcome?,
        }
    }
    Ok(connection)
}

/// Runs a statement, and waits until all nodes have one schema.
pub fn run_everywhere(connection: &mut Connection, statement: &str) -> Result<()> {
    connection.run(statement)?;
    wait_until("one schema", || {
        let [own, others] =
            ["local", "peers"].map(|it| line_set(connection, &format!("SELECT schema_version FROM system.{it}")));
        Ok(others?.is_subset(&own?))
    })
}

/// To be run once the table's first row is in a file.
pub const ALTERATIONS: [&str; 5] = [
    "ALTER TABLE altered DROP gone",
    "ALTER TABLE altered DROP gone_set",
    "ALTER TABLE altered DROP again",
    "ALTER TABLE altered ADD again int",
    "INSERT INTO altered (k, again) VALUES (2, 2)",
];

/// Makes statements. Their timestamps are in no order, and often equal.
pub struct Workload {
    random: Rng,
    tables: Vec<&'static str>,
    /// Timestamps are below this. With `None` the server gives them.
    pub timestamps: Option<i64>,
    pub partitions: i32,
}

impl Workload {
    pub fn new(connection: &mut Connection, seed: u64) -> Self {
        let tables =
            COMPRESSIONS.iter().map(|it| it.0).filter(|it| connection.run(&format!("SELECT k FROM {it}")).is_ok());
        Self { random: Rng::with_seed(seed), tables: tables.collect(), timestamps: Some(200), partitions: 6 }
    }

    /// Rows that make one partition larger than a piece of the merge, under range tombstones that cross from piece to piece.
    pub fn large_partition() -> impl Iterator<Item = String> {
        let insert = |a: usize| {
            let value = format!("{a} ").repeat(1_000);
            format!(
                "INSERT INTO lz4 (k, a, b, c, v) VALUES (-1, {a}, 'b', 1, '{value}') USING TIMESTAMP {}",
                100 + a % 3
            )
        };
        (0..150).map(insert).chain(["DELETE FROM lz4 USING TIMESTAMP 100 WHERE k = -1 AND a > 5 AND a < 140".into()])
    }

    pub fn next(&mut self) -> String {
        let (k, n) = (self.random.i32(0..self.partitions), self.random.i32(0..6));
        match self.random.u8(..100) {
            0..70 => self.edit(k, n),
            70..80 => format!(
                "UPDATE counts SET a = a + {}, total = total + 1 WHERE name = '{k}' AND n = {n}",
                self.random.i32(-9..9)
            ),
            80..83 => format!("UPDATE locks SET owner = {n} WHERE name = {k} IF owner = null"),
            83..85 => format!("INSERT INTO locks (name, owner) VALUES ({k}, {n}) IF NOT EXISTS"),
            85..88 => format!("DELETE owner FROM locks WHERE name = {k} IF owner > 1"),
            88..93 => {
                let share = self.random.f64();
                let columns =
                    (1..WIDE_COLUMNS).filter(|_| self.random.f64() < share).map(|it| format!(", c{it} = {it}"));
                format!("UPDATE wide SET c0 = {n}{} WHERE k = {}", columns.collect::<String>(), self.random.i32(0..30))
            }
            93..95 => format!("INSERT INTO compact_keys (k, c) VALUES ({k}, {n})"),
            95..96 => format!("DELETE FROM compact_keys WHERE k = {k} AND c = {n}"),
            96..99 => format!("INSERT INTO dense (k, a, b, v) VALUES ({k}, {n}, {}, 1)", self.random.i32(0..3)),
            _ => format!("DELETE FROM dense WHERE k = {k} AND a = {n} AND b > 0"),
        }
    }

    fn edit(&mut self, k: i32, n: i32) -> String {
        let random = &mut self.random;
        let table = if random.bool() { self.tables[0] } else { self.tables[random.usize(..self.tables.len())] };
        let (a, b, c) = (random.i32(0..4), ["", "x", "y"][random.usize(..3)], ["-1", "0.5"][random.usize(..2)]);
        let (row, ttl) =
            (format!("k = {k} AND a = {a} AND b = '{b}' AND c = {c}"), [0, 0, 0, LONG_TTL][random.usize(..4)]);
        // Cassandra breaks a tie between an expiring and a lasting value in another way from 4.0 on.
        let timestamp =
            self.timestamps.map(|end| format!("TIMESTAMP {}", 2 * random.i64(1..end / 2) + i64::from(ttl > 0)));
        let at = timestamp.as_ref().map(|it| format!("USING {it}")).unwrap_or_default();
        let using = format!("USING TTL {ttl}{}", timestamp.map(|it| format!(" AND {it}")).unwrap_or_default());
        let (update, delete) =
            (|it: String| format!("UPDATE {table} {using} SET {it}"), format!("FROM {table} {at} WHERE"));
        let [above, below] = [[">", ">="][random.usize(..2)], ["<", "<="][random.usize(..2)]];
        match random.u8(..40) {
            0..6 => {
                format!("INSERT INTO {table} (k, a, b, c, v, n) VALUES ({k}, {a}, '{b}', {c}, 'v{n}', {n}) {using}")
            }
            6..8 => format!("INSERT INTO {table} (k, a, b, c) VALUES ({k}, {a}, '{b}', {c}) {using}"),
            8..11 => update(format!("v = '{}', n = null WHERE {row}", "w".repeat(n as usize))),
            11..13 => update(format!(
                "l = [{n}, {a}], s = {{'{n}'}}, m = {{{n}.5: '{a}'}}, u = {{street: '{n}'}} WHERE {row}"
            )),
            13..17 => update(format!("l = l + [{n}, {a}], s = s + {{'{n}', ''}}, m[{n}.5] = '{a}' WHERE {row}")),
            17..19 => update(format!("l = [{n}] + l, u.\"Zip\" = {n} WHERE {row}")),
            19..21 => update(format!("l = l - [{n}], s = s - {{'{n}'}}, m = m - {{{n}.5}} WHERE {row}")),
            21..24 => update(format!("shared = {n}, shared_s = shared_s + {{{n}}} WHERE k = {k}")),
            24..26 => format!("DELETE v, n, u.street {delete} {row}"),
            26..28 => format!("DELETE l, m {delete} {row}"),
            28..31 => format!("DELETE {delete} {row}"),
            31..33 => format!("DELETE {delete} k = {k} AND a = {a} AND b {above} '{b}'"),
            33..35 => format!("DELETE {delete} k = {k} AND a {above} {a} AND a {below} {}", a + 1 + n % 2),
            35 => format!("DELETE {delete} k = {k} AND a {below} {}", a % 2),
            36 => format!("DELETE {delete} k = {k} AND a = {a} AND b = '{b}' AND c {below} {c}"),
            37 => format!("DELETE shared_s {delete} k = {k}"),
            38 if n < 2 => format!("DELETE {delete} k = {k}"),
            _ => format!("DELETE {delete} k = {k} AND a = {a}"),
        }
    }
}
