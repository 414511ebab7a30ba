//! The `cdrs-tokio` driver, at each protocol version and with each compression.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use cdrs_tokio::cluster::session::{SessionBuilder, TcpSessionBuilder};
use cdrs_tokio::cluster::{NodeTcpConfigBuilder, TcpConnectionManager};
use cdrs_tokio::compression::Compression;
use cdrs_tokio::frame::events::{SchemaChangeOptions, ServerEvent};
use cdrs_tokio::frame::{Envelope, Version};
use cdrs_tokio::load_balancing::RoundRobinLoadBalancingStrategy;
use cdrs_tokio::query::{BatchQueryBuilder, QueryValues};
use cdrs_tokio::query_values;
use cdrs_tokio::statement::StatementParamsBuilder;
use cdrs_tokio::transport::TransportTcp;
use cdrs_tokio::types::blob::Blob;
use cdrs_tokio::types::decimal::Decimal;
use cdrs_tokio::types::list::List;
use cdrs_tokio::types::map::Map;
use cdrs_tokio::types::rows::Row;
use cdrs_tokio::types::tuple::Tuple;
use cdrs_tokio::types::udt::Udt;
use cdrs_tokio::types::value::Value;
use cdrs_tokio::types::{AsRustType, IntoRustByIndex, IntoRustByName};
use futures_util::future::try_join_all;
use terrace_conformance::harness::Server;

use crate::support::{connect, lines, random_text, start};

type Balancing = RoundRobinLoadBalancingStrategy<TransportTcp, TcpConnectionManager>;
type Session = cdrs_tokio::cluster::session::Session<TransportTcp, TcpConnectionManager, Balancing>;

const TABLE: &str = "CREATE TABLE t (k int, c int, v text, PRIMARY KEY (k, c))";
const INSERT: &str = "INSERT INTO shop.t (k, c, v) VALUES (?, ?, ?)";

async fn session(server: &Server, version: Version, compression: Compression) -> Result<Session> {
    let nodes = NodeTcpConfigBuilder::new().with_contact_point(server.address().into()).with_version(version);
    Ok(TcpSessionBuilder::new(Balancing::new(), nodes.build().await?).with_compression(compression).build().await?)
}

fn rows(envelope: Envelope) -> Result<Vec<Row>> {
    envelope.response_body()?.into_rows().context("not rows")
}

#[tokio::test]
async fn writes_batches_and_pages_at_each_version_and_compression() -> Result<()> {
    use Compression::{Lz4, None, Snappy};
    use Version::{V3, V4, V5};
    let server = start(&[], &[TABLE])?;
    let ways = [(V3, None), (V3, Lz4), (V3, Snappy), (V4, None), (V4, Lz4), (V4, Snappy), (V5, None), (V5, Lz4)];
    for (k, (version, compression)) in (0_i32..).zip(ways) {
        let session = session(&server, version, compression).await?;
        let insert = session.prepare(INSERT).await?;
        // Row 0 is larger than a v5 segment, and odd rows compress well.
        let value = |c: i32| {
            if c % 2 == 0 { random_text(c as u64, if c == 0 { 300_000 } else { 50 }) } else { "ab".repeat(500) }
        };
        try_join_all((0..48).map(|c| session.exec_with_values(&insert, query_values!(k, c, value(c))))).await?;
        let batch = BatchQueryBuilder::new()
            .add_query_prepared(&insert, query_values!(k, 48, value(48)))
            .add_query(INSERT, query_values!(k, 49, value(49)));
        session.batch(batch.build()?).await?;

        let mut pager = session.paged(20);
        let mut pages = pager.query(format!("SELECT v FROM shop.t WHERE k = {k}"));
        let mut found = Vec::<String>::new();
        for size in [20, 20, 10] {
            let page = pages.next().await?;
            assert_eq!(page.len(), size);
            for row in page {
                found.push(row.get_r_by_name("v")?);
            }
        }
        assert!(!pages.has_more());
        assert!(found == (0..50).map(value).collect::<Vec<_>>(), "{version} with {compression}");
    }
    Ok(())
}

#[tokio::test]
async fn named_null_and_unset_values_and_the_options_of_v5() -> Result<()> {
    let server = start(&[], &[TABLE])?;
    let session = session(&server, Version::V5, Compression::None).await?;
    let mut connection = connect(&server)?;
    for (timestamp, (value, expected)) in
        (1..).zip([(Value::from("a"), "'a', 1"), (Value::NotSet, "'a', 1"), (Value::Null, "null, null")])
    {
        let named =
            [("value", value), ("c", 2.into()), ("key", 1.into())].map(|(name, value)| (name.to_owned(), value));
        let parameters = StatementParamsBuilder::new()
            .with_values(QueryValues::NamedValues(named.into()))
            .with_keyspace("shop".into())
            .with_timestamp(timestamp);
        session.query_with_params("INSERT INTO t (k, c, v) VALUES (:key, :c, :value)", parameters.build()).await?;
        assert_eq!(lines(&connection.run("SELECT v, writetime(v) FROM t WHERE k = 1 AND c = 2")?), [expected]);
    }
    Ok(())
}

#[tokio::test]
async fn types_and_conditions() -> Result<()> {
    let table = "CREATE TABLE t (k int PRIMARY KEY, b bigint, si smallint, ti tinyint, f float, d double, n decimal, \
                 bl blob, bo boolean, ip inet, ts timestamp, l list<text>, m map<text, int>, tu tuple<int, text>, p pair)";
    let server = start(&[], &["CREATE TYPE pair (a int, b text)", table])?;
    let session = session(&server, Version::V5, Compression::None).await?;
    let insert = "INSERT INTO shop.t (k, b, si, ti, f, d, n, bl, bo, ip, ts, l, m, tu, p) \
                  VALUES (1, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, (1, 'a'), {a: 2}) IF NOT EXISTS";
    let insert = session.prepare(insert).await?;
    let (decimal, blob) = (Decimal::new(150.into(), 2), Blob::new(vec![0, 255]));
    let ip: std::net::IpAddr = "10.0.0.1".parse()?;
    let (list, map) = (vec!["b".to_owned(), "a".to_owned()], HashMap::from([("a".to_owned(), 1), ("b".to_owned(), 2)]));
    let values = query_values!(
        i64::MIN,
        -300_i16,
        7_i8,
        1.5_f32,
        0.1_f64,
        decimal.clone(),
        blob.clone(),
        true,
        ip,
        1000_i64,
        list.clone(),
        map.clone()
    );
    let applied: bool =
        rows(session.exec_with_values(&insert, values.clone()).await?)?[0].get_r_by_name("[applied]")?;
    assert!(applied);

    // The second attempt fails, and returns the row.
    let row = rows(session.exec_with_values(&insert, values).await?)?.remove(0);
    macro_rules! get {
        ($from:expr, $name:expr, $kind:ty) => {
            IntoRustByName::<$kind>::get_r_by_name(&$from, $name)?
        };
    }
    assert!(!get!(row, "[applied]", bool) && get!(row, "bo", bool));
    assert_eq!((get!(row, "b", i64), get!(row, "si", i16), get!(row, "ti", i8)), (i64::MIN, -300, 7));
    assert_eq!((get!(row, "f", f32), get!(row, "d", f64), get!(row, "n", Decimal)), (1.5, 0.1, decimal));
    assert_eq!((get!(row, "bl", Blob), get!(row, "ip", std::net::IpAddr), get!(row, "ts", i64)), (blob, ip, 1000));
    assert_eq!(AsRustType::<Vec<String>>::as_r_type(&get!(row, "l", List))?, list);
    assert_eq!(AsRustType::<HashMap<String, i32>>::as_r_type(&get!(row, "m", Map))?, map);
    assert_eq!(IntoRustByIndex::<String>::get_r_by_index(&get!(row, "tu", Tuple), 1)?, "a");
    assert_eq!(get!(get!(row, "p", Udt), "a", i32), 2);
    Ok(())
}

#[tokio::test]
async fn metadata_loads_and_events_arrive() -> Result<()> {
    let server = start(&[], &[])?;
    let session = session(&server, Version::V4, Compression::None).await?;
    let metadata = session.cluster_metadata();
    assert_eq!(metadata.nodes().len(), 1);
    assert!(metadata.keyspace("shop").is_some());

    // The driver registers for events in the background, so the first changes may come too early.
    let mut events = session.create_event_receiver();
    for attempt in 0..500 {
        session.query(format!("CREATE TABLE shop.t{attempt} (k int PRIMARY KEY)")).await?;
        while let Ok(event) = tokio::time::timeout(Duration::from_millis(200), events.recv()).await {
            if let ServerEvent::SchemaChange(change) = event?
                && let SchemaChangeOptions::TableType(keyspace, table) = change.options
            {
                assert!(keyspace == "shop" && table.starts_with('t'));
                return Ok(());
            }
        }
    }
    bail!("no event came")
}

#[tokio::test]
async fn a_prepared_statement_survives_alter_and_restart() -> Result<()> {
    for version in [Version::V4, Version::V5] {
        let mut server = start(&[], &[TABLE, "INSERT INTO t (k, c, v) VALUES (1, 2, 'v')"])?;
        let session = session(&server, version, Compression::None).await?;
        let read = session.prepare("SELECT * FROM shop.t WHERE k = ?").await?;
        let added = async || -> Result<String> {
            Ok(rows(session.exec_with_values(&read, query_values!(1)).await?)?[0].get_r_by_name("added")?)
        };
        session.query("ALTER TABLE shop.t ADD added text").await?;
        session.query("UPDATE shop.t SET added = 'new' WHERE k = 1 AND c = 2").await?;
        assert_eq!(added().await?, "new");

        server.stop()?;
        server.restart()?;
        for _ in 0..1000 {
            if added().await.is_ok() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        assert_eq!(added().await?, "new");
    }
    Ok(())
}
