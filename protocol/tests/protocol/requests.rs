//! The decoding of each kind of request.

use terrace_protocol::request::{BatchKind, BatchStatement, EventType, Request, Value};
use terrace_protocol::{Compression, Consistency, Decoder, Frame, Malformed};

use crate::{LIMIT, bytes, frame};

/// The one frame in `input`.
fn receive(input: &[u8]) -> Frame<'static> {
    let decoder = Box::leak(Box::new(Decoder::new(LIMIT)));
    decoder.input().extend(input);
    decoder.next_frame().unwrap().unwrap()
}

fn from_python(hex: &str) -> Request<'static> {
    receive(&bytes(hex)).request().unwrap()
}

fn decode(version: u8, opcode: u8, body: &str) -> Result<Request<'static>, Malformed> {
    receive(&frame(version, 0, opcode, &bytes(body))).request()
}

#[test]
fn session_requests() {
    let request = "0400000701000000280002000b434f4d5052455353494f4e00036c7a34000b43514c5f56455253494f4e0005332e342e37";
    let Request::Startup(startup) = from_python(request) else { panic!() };
    assert_eq!((startup.compression, startup.option("cql_version")), (Some(Compression::Lz4), Some("3.4.7")));

    let request = "040000070b000000200002000d534348454d415f4348414e4745000d5354415455535f4348414e4745";
    let Request::Register(events) = from_python(request) else { panic!() };
    assert_eq!(events, [EventType::SchemaChange, EventType::StatusChange]);

    assert!(matches!(from_python("040000070f000000080000000400750070"), Request::AuthResponse(Some(b"\0u\0p"))));
    assert!(matches!(from_python("050000070500000000"), Request::Options));
}

#[test]
fn query_with_every_option_of_the_python_driver() {
    let request = "05000007070000002300000001710004000000bc000000640000000270730009000000000012d68700026b73";
    let Request::Query { text: "q", parameters } = from_python(request) else { panic!() };
    assert_eq!(parameters.consistency, Consistency::Quorum);
    assert_eq!(parameters.serial_consistency, Some(Consistency::LocalSerial));
    assert_eq!((parameters.page_size, parameters.paging_state), (Some(100), Some(&b"ps"[..])));
    assert_eq!((parameters.timestamp, parameters.keyspace), (Some(1_234_567), Some("ks")));
    assert_eq!((parameters.values.len(), parameters.skip_metadata), (0, false));
}

#[test]
fn named_values_skipped_metadata_and_the_clock() {
    let body = "00000001 'q 0001 00000147 0001 0001 'n 00000001 'v ffffffff fffffffe";
    let Ok(Request::Query { parameters, .. }) = decode(5, 0x07, body) else { panic!() };
    assert!(parameters.skip_metadata && parameters.values.are_named());
    assert_eq!((parameters.page_size, parameters.now_in_seconds), (None, Some(u32::MAX - 1)));
    assert_eq!(parameters.values.collect::<Vec<_>>(), [(Some("n"), Value::Bytes(b"v"))]);
}

#[test]
fn tracing_and_custom_payload() {
    let frame = receive(&bytes("040600070700000012000100016b00000001760000000171000100"));
    assert!(frame.header.tracing());
    assert_eq!(frame.custom_payload().unwrap(), [("k", Some(&b"v"[..]))]);
    assert!(matches!(frame.request(), Ok(Request::Query { text: "q", .. })));
}

#[test]
fn prepare_and_execute() {
    let request = from_python("05000007090000000d00000001710000000100026b73");
    assert!(matches!(request, Request::Prepare { text: "q", keyspace: Some("ks") }));

    let request = from_python("050000070a00000021000269640002726d000a0000000500030000000161fffffffffffffffe00001388");
    let Request::Execute { id: b"id", result_metadata_id: Some(b"rm"), parameters } = request else { panic!() };
    assert_eq!((parameters.consistency, parameters.page_size), (Consistency::LocalOne, Some(5000)));
    let values: Vec<_> = parameters.values.map(|(_, value)| value).collect();
    assert_eq!(values, [Value::Bytes(b"a"), Value::Null, Value::Unset]);
}

#[test]
fn v3_has_no_unset() {
    let Ok(Request::Execute { mut parameters, .. }) = decode(3, 0x0A, "0000 0001 01 0001 fffffffe") else { panic!() };
    assert_eq!(parameters.values.next(), Some((None, Value::Null)));
}

#[test]
fn batch() {
    let request = "040000070d00000024010002000000000171000100000001610100026964000000063000080000000000000005";
    let Request::Batch(batch) = from_python(request) else { panic!() };
    assert_eq!(batch.kind, BatchKind::Unlogged);
    let entries: Vec<_> = batch.entries.iter().map(|entry| (entry.statement, entry.values.len())).collect();
    assert_eq!(entries, [(BatchStatement::Text("q"), 1), (BatchStatement::Prepared(b"id"), 0)]);
    assert_eq!((batch.parameters.serial_consistency, batch.parameters.timestamp), (Some(Consistency::Serial), Some(5)));
}

#[test]
fn malformed_bodies() {
    let cases = [
        (4, 0x07, "7fffffff 'q", Malformed::Truncated),
        (4, 0x07, "ffffffff", Malformed::Length(-1)),
        (4, 0x07, "00000001 ff 0001 00", Malformed::Utf8),
        (4, 0x07, "00000001 'q 00ff 00", Malformed::Consistency(255)),
        (4, 0x07, "00000001 'q 0001 01 0001 fffffffd", Malformed::Length(-3)),
        (4, 0x07, "00000001 'q 0001 01 ffff", Malformed::Truncated),
        (4, 0x07, "00000001 'q 0001 20 8000000000000000", Malformed::Timestamp),
        (4, 0x07, "00000001 'q 0001 04 00000000", Malformed::PageSize),
        (4, 0x0D, "03", Malformed::BatchType(3)),
        (4, 0x0D, "00 0001 02", Malformed::BatchStatement(2)),
        (4, 0x0B, "0001 0001 'X", Malformed::EventType),
        (4, 0x08, "", Malformed::Opcode(8)),
        (4, 0x01, "0000", Malformed::CqlVersion),
        (4, 0x01, "0001 000b 'CQL_VERSION 0005 '2.0.0", Malformed::CqlVersion),
        (4, 0x01, "0002 000b 'CQL_VERSION 0005 '4.0.0 000b 'COMPRESSION 0003 'zip", Malformed::Compression),
        (5, 0x01, "0002 000b 'CQL_VERSION 0005 '3.0.0 000b 'COMPRESSION 0006 'snappy", Malformed::SnappyInV5),
    ];
    for (version, opcode, body, expected) in cases {
        assert_eq!(decode(version, opcode, body).err(), Some(expected), "{body}");
    }
    assert_eq!(receive(&frame(3, 0x04, 0x05, &[0, 0])).request().err(), Some(Malformed::CustomPayload));
}
