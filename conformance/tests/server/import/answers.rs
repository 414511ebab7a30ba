//! What Cassandra answers to reads of every value, write time and TTL, for a comparison with Terrace.

use std::time::UNIX_EPOCH;

use anyhow::Result;
use serde_json::{Value, json};
use terrace_conformance::client::{Connection, Level};

use crate::support::lines;

fn now() -> Result<i64> {
    Ok(UNIX_EPOCH.elapsed()?.as_secs().cast_signed())
}

/// Each query with its time and its rows. Those that this Cassandra refuses are left out.
pub fn record(connection: &mut Connection) -> Result<Value> {
    let names = |connection: &mut Connection, query: &str| {
        let text = |value: Option<Vec<u8>>| String::from_utf8_lossy(&value.unwrap_or_default()).into_owned();
        anyhow::Ok(Vec::from_iter(
            connection.run(query)?.rows.into_iter().map(|row| Vec::from_iter(row.into_iter().map(text))),
        ))
    };
    let mut queries = vec!["SELECT * FROM lz4 WHERE n = 3".to_owned()];
    for table in
        names(connection, "SELECT table_name FROM system_schema.tables WHERE keyspace_name = 'moved'")?.concat()
    {
        queries.push(format!("SELECT * FROM \"{table}\""));
        let columns =
            "SELECT column_name, kind, type FROM system_schema.columns WHERE keyspace_name = 'moved' AND table_name";
        for column in names(connection, &format!("{columns} = '{table}'"))? {
            let has_times = matches!(&*column[1], "regular" | "static") && column[2] != "counter";
            let functions = ["writetime", "ttl"].into_iter().filter(|_| has_times);
            queries.extend(functions.map(|function| format!("SELECT {function}(\"{}\") FROM \"{table}\"", column[0])));
        }
    }
    let mut answers = Vec::new();
    for query in queries {
        let time = now()?;
        match connection.run_at(Level::All, &query) {
            Ok(rows) => answers.push(json!({ "query": query, "time": time, "rows": lines(&rows) })),
            Err(error) => assert!(!query.contains('*'), "{error:#}"),
        }
    }
    Ok(answers.into())
}

/// For an import over CQL. Its own comparison covers TTLs, and allows them more time.
pub fn without_ttls(mut answers: Value) -> Value {
    answers
        .as_array_mut()
        .expect("`record` has made it")
        .retain(|answer| !answer["query"].as_str().expect("`record` has made it").contains("ttl("));
    answers
}

/// Returns the number of rows that it has compared.
pub fn assert_same(connection: &mut Connection, answers: &Value) -> Result<usize> {
    let mut count = 0;
    for answer in answers.as_array().expect("`record` has made it") {
        let (query, theirs) = (
            answer["query"].as_str().expect("`record` has made it"),
            serde_json::from_value::<Vec<String>>(answer["rows"].clone())?,
        );
        let (passed, ours) = (
            now()? - answer["time"].as_i64().expect("`record` has made it"),
            lines(&connection.run_at(Level::Quorum, query)?),
        );
        assert_eq!(theirs.len(), ours.len(), "{query}\n{theirs:#?}\n{ours:#?}");
        for (row, (theirs, ours)) in theirs.iter().zip(&ours).enumerate() {
            let ttls = |row: &str| Vec::from_iter(row.split([',', '[', ']']).map(|it| it.trim().parse::<i64>().ok()));
            let is_near =
                |(a, b): (Option<i64>, Option<i64>)| a.zip(b).map_or(a == b, |(a, b)| (a - passed - b).abs() <= 3);
            let has_same_ttls =
                || ttls(theirs).len() == ttls(ours).len() && ttls(theirs).into_iter().zip(ttls(ours)).all(is_near);
            assert!(
                if query.contains("ttl(") { has_same_ttls() } else { theirs == ours },
                "{query}, row {row}\n{theirs}\n{ours}"
            );
        }
        count += ours.len();
    }
    Ok(count)
}
