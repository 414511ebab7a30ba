//! The encoding of each kind of response, in each version.

use terrace_protocol::Version::{V3, V4, V5};
use terrace_protocol::response::*;
use terrace_protocol::{Consistency, Version};

use crate::{bytes, encoder};

#[track_caller]
fn check(version: Version, response: &impl Response, expected: &str) {
    let mut body = Vec::new();
    response.encode(version, &mut body);
    assert_eq!(body.escape_ascii().to_string(), bytes(expected).escape_ascii().to_string());
}

fn columns<T: Copy>(
    tables: &[&'static str],
    data_type: T,
) -> impl ExactSizeIterator<Item = Column<'static, T>> + Clone {
    tables.iter().map(move |table| Column { keyspace: "k", table, name: "c", data_type })
}

fn no_rows<C>(columns: C) -> Rows<'static, C> {
    let metadata = RowsMetadata { columns, skip_columns: false, new_id: None, paging_state: None };
    Rows { metadata, count: 0, cells: &[] }
}

#[test]
fn session_responses() {
    let supported = Supported { cql_versions: &["3.4.7"] };
    let versions = "0003 0011 'PROTOCOL_VERSIONS 0003 0004 '3/v3 0004 '4/v4 0004 '5/v5 000b 'COMPRESSION";
    let cql = "000b 'CQL_VERSION 0001 0005 '3.4.7";
    check(V4, &supported, &format!("{versions} 0002 0003 'lz4 0006 'snappy {cql}"));
    check(V5, &supported, &format!("{versions} 0001 0003 'lz4 {cql}"));
    check(V4, &Authenticate("a"), "0001 'a");
    check(V4, &AuthChallenge(Some(b"t")), "00000001 't");
    check(V4, &AuthSuccess(None), "ffffffff");
    check(V4, &SetKeyspace("k"), "00000003 0001 'k");
}

#[test]
fn extras_come_in_order_and_v3_gets_only_the_tracing_id() {
    let extras = Extras { tracing_id: Some([b'i'; 16]), warnings: &["w".into()], custom_payload: &[("p", None)] };
    for (version, expected) in [
        (V4, "840e0007 08 00000022 'iiiiiiiiiiiiiiii 0001 0001 'w 0001 0001 'p ffffffff 00000001"),
        (V3, "83020007 08 00000014 'iiiiiiiiiiiiiiii 00000001"),
    ] {
        let mut encoder = encoder(version, None);
        encoder.send_with(7, &extras, &Void);
        assert_eq!(encoder.output(), bytes(expected));
    }
}

#[test]
fn rows_and_their_metadata() {
    let mut rows = Rows { count: 1, cells: &[0xFF; 4], ..no_rows(columns(&["t"], Native::Int)) };
    let (specs, row) = ("0001 'k 0001 't 0001 'c 0009", "00000001 ffffffff");
    check(V4, &rows, &format!("00000002 00000001 00000001 {specs} {row}"));
    rows.metadata.skip_columns = true;
    rows.metadata.paging_state = Some(b"p");
    check(V4, &rows, &format!("00000002 00000006 00000001 00000001 'p {row}"));
    rows.metadata.new_id = Some(b"i");
    check(V5, &rows, &format!("00000002 0000000b 00000001 00000001 'p 0001 'i {specs} {row}"));
}

#[test]
fn prepared_in_each_version() {
    let (markers, columns) = (columns(&["t", "u"], Native::Text), columns(&[], Native::Text));
    let prepared = Prepared { id: b"i", result_metadata_id: b"m", markers, partition_key: &[1], columns };
    let rest = "0001 'k 0001 't 0001 'c 000d 0001 'k 0001 'u 0001 'c 000d 00000004 00000000";
    check(V3, &prepared, &format!("00000004 0001 'i 00000000 00000002 {rest}"));
    check(V4, &prepared, &format!("00000004 0001 'i 00000000 00000002 00000001 0001 {rest}"));
    check(V5, &prepared, &format!("00000004 0001 'i 0001 'm 00000000 00000002 00000001 0001 {rest}"));
}

#[test]
fn types_in_each_version() {
    /// `map<set<int>, tuple<list<int>, u>>`, where `u` has one field of a custom type; each number is one node.
    #[derive(Clone, Copy)]
    struct Nested(u8);

    impl DataType for Nested {
        fn encode(&self, encoder: TypeEncoder<'_>) {
            match self.0 {
                0 => encoder.map(Self(1), Self(2)),
                1 => encoder.set(Native::Int),
                2 => encoder.tuple([Self(3), Self(4)].into_iter()),
                3 => encoder.list(Native::Int),
                4 => encoder.user_defined("k", "u", [("f", Self(5))].into_iter()),
                _ => encoder.custom("C"),
            }
        }
    }

    #[track_caller]
    fn check_type(version: Version, data_type: impl DataType + Copy, expected: &str) {
        let expected = format!("00000002 00000001 00000001 0001 'k 0001 't 0001 'c {expected} 00000000");
        check(version, &no_rows(columns(&["t"], data_type)), &expected);
    }

    check_type(V4, Nested(0), "0021 0022 0009 0031 0002 0020 0009 0030 0001 'k 0001 'u 0001 0001 'f 0000 0001 'C");
    check_type(V5, Native::Duration, "0015");
    check_type(V4, Native::Duration, "0000 002c 'org.apache.cassandra.db.marshal.DurationType");
    check_type(V4, Native::Tinyint, "0014");
    check_type(V3, Native::Tinyint, "0000 0028 'org.apache.cassandra.db.marshal.ByteType");
}

#[test]
fn schema_changes_and_events() {
    let table = SchemaChange { change: Change::Created, keyspace: "k", target: Target::Table("t") };
    check(V4, &table, "00000005 0007 'CREATED 0005 'TABLE 0001 'k 0001 't");
    let arguments = ["int".into()];
    let function = Event::Schema(SchemaChange { target: Target::Function("f", &arguments), ..table });
    check(V4, &function, "000d 'SCHEMA_CHANGE 0007 'CREATED 0008 'FUNCTION 0001 'k 0001 'f 0001 0003 'int");
    check(V3, &function, "000d 'SCHEMA_CHANGE 0007 'UPDATED 0008 'KEYSPACE 0001 'k");
    check(V4, &Event::Up("127.0.0.1:9042".parse().unwrap()), "000d 'STATUS_CHANGE 0002 'UP 04 7f000001 00002352");
}

#[test]
fn errors_in_each_version() {
    let replicas = Replicas { consistency: Consistency::Quorum, received: 1, required: 2 };
    let failures = &[("127.0.0.1".parse().unwrap(), 3)];
    let read_failure = ErrorKind::ReadFailure { replicas, failures, data_present: true };
    let write_failure = ErrorKind::WriteFailure { replicas, failures, write_type: WriteType::Simple };
    let cas_timeout = ErrorKind::WriteTimeout { replicas, write_type: WriteType::Cas, contentions: 9 };
    let function = ErrorKind::FunctionFailure { keyspace: "k", function: "f", arguments: &[] };
    let cases = [
        (V4, ErrorKind::Syntax, "2000", ""),
        (V4, ErrorKind::Unavailable(replicas), "1000", "0004 00000002 00000001"),
        (V4, ErrorKind::AlreadyExists { keyspace: "k", table: "" }, "2400", "0001 'k 0000"),
        (V4, ErrorKind::Unprepared(b"id"), "2500", "0002 'id"),
        (V5, read_failure, "1300", "0004 00000001 00000002 00000001 04 7f000001 0003 01"),
        (V4, read_failure, "1300", "0004 00000001 00000002 00000001 01"),
        (V3, read_failure, "1200", "0004 00000001 00000002 01"),
        (V4, write_failure, "1500", "0004 00000001 00000002 00000001 0006 'SIMPLE"),
        (V3, write_failure, "1100", "0004 00000001 00000002 0006 'SIMPLE"),
        (V5, cas_timeout, "1100", "0004 00000001 00000002 0003 'CAS 0009"),
        (V4, cas_timeout, "1100", "0004 00000001 00000002 0003 'CAS"),
        (V5, ErrorKind::CasWriteUnknown(replicas), "1700", "0004 00000001 00000002"),
        (V4, ErrorKind::CasWriteUnknown(replicas), "1100", "0004 00000001 00000002 0003 'CAS"),
        (V4, function, "1400", "0001 'k 0001 'f 0000"),
        (V3, function, "2200", ""),
    ];
    for (version, kind, code, fields) in cases {
        check(version, &Error { kind, message: "m" }, &format!("0000{code} 0001 'm {fields}"));
    }
}

#[test]
fn a_long_message_is_cut_between_characters() {
    let error = Error { kind: ErrorKind::Invalid, message: &"é".repeat(40_000) };
    check(V4, &error, &format!("00002200 fffe '{}", "é".repeat(32_767)));
}
