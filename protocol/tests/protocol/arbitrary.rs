//! Whatever a client sends, the decoder answers with a frame or an error.

use proptest::collection::vec;
use proptest::prelude::*;
use terrace_protocol::request::Request;
use terrace_protocol::{Compression, Decoder, Version};

use crate::framing::receive;
use crate::{LIMIT, decoder, frame, segment};

/// Mostly small numbers, so that lengths, counts and flags are often plausible.
fn plausible_bytes() -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![6 => Just(0), 3 => 1..6_u8, 1 => Just(0xFF), 1 => any::<u8>()], 0..64)
}

fn compression() -> impl Strategy<Value = Option<Compression>> {
    prop_oneof![Just(None), Just(Some(Compression::Lz4)), Just(Some(Compression::Snappy))]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_body_is_a_request_or_an_error(
        version in 3..=5_u8,
        flags in 0..32_u8,
        opcode in 0..17_u8,
        body in plausible_bytes(),
    ) {
        let mut decoder = Decoder::new(LIMIT);
        decoder.input().extend(frame(version, flags, opcode, &body));
        let frame = decoder.next_frame().unwrap().unwrap();
        if let Ok(Request::Query { parameters, .. } | Request::Execute { parameters, .. }) = frame.request() {
            prop_assert_eq!(parameters.values.len(), parameters.values.count());
        }
    }

    #[test]
    fn how_input_is_split_changes_nothing(
        version in prop_oneof![Just(Version::V4), Just(Version::V5)],
        compression in compression(),
        pieces in vec((0..4, any::<bool>(), plausible_bytes()), 1..6),
        step in 1..40_usize,
    ) {
        let piece = |(kind, flag, bytes): (i32, bool, Vec<u8>)| match kind {
            0 => bytes,
            1 => frame(4, flag.into(), 7, &bytes),
            2 => segment(&bytes, flag),
            _ => segment(&frame(5, 0, 7, &bytes), flag),
        };
        let input: Vec<u8> = pieces.into_iter().flat_map(piece).collect();
        let whole = receive(decoder(version, compression), &input, usize::MAX);
        prop_assert_eq!(receive(decoder(version, compression), &input, step), whole);
    }
}
