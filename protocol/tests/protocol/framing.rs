//! Frames, segments and compression, in both directions.

use terrace_protocol::Compression::{Lz4, Snappy};
use terrace_protocol::Version::{V4, V5};
use terrace_protocol::response::{Extras, Ready};
use terrace_protocol::{Decoder, Encoder, FrameError, Opcode};

use crate::{LIMIT, bytes, decoder, encoder, frame, segment};

const MAX_PAYLOAD: usize = 131_071;

/// Feeds `input` in reads of `step` bytes, and returns each body or error, up to the first fatal one.
pub fn receive(mut decoder: Decoder, input: &[u8], step: usize) -> Vec<Result<Vec<u8>, FrameError>> {
    let mut received = Vec::new();
    for read in input.chunks(step) {
        decoder.input().extend(read);
        while let Some(result) = decoder.next_frame().transpose() {
            let fatal = result.as_ref().is_err_and(FrameError::is_fatal);
            received.push(result.map(|frame| frame.body.to_vec()));
            if fatal {
                return received;
            }
        }
    }
    received
}

/// Queues a RESULT with this body, and returns its frame.
fn send(encoder: &mut Encoder, body: &[u8]) -> Vec<u8> {
    encoder.try_send(7, Opcode::Result, &Extras::default(), |_, out| {
        out.extend(body);
        true
    });
    frame(0x85, 0, 0x08, body)
}

#[test]
fn other_versions_are_refused_in_the_words_that_drivers_match() {
    let cases = [("420000070500000000", 66, "85000007 00 0000005d"), ("0200070500000000", 2, "820007 00 0000005c")];
    for (request, number, header) in cases {
        let [Err(error)] = &receive(Decoder::new(LIMIT), &bytes(request), 1)[..] else { panic!() };
        let mut encoder = Encoder::default();
        encoder.refuse(error);
        let text =
            format!("Invalid or unsupported protocol version ({number}); supported versions are (3/v3, 4/v4, 5/v5)");
        let expected = bytes(&format!("{header} 0000000a {:04x}", text.len()));
        assert_eq!(encoder.output(), [&expected, text.as_bytes()].concat());
    }
}

#[test]
fn segments_from_the_python_driver() {
    let cases = [
        (None, "090002a4c8c1050000070500000000a8b62d50", 1),
        (Some(Lz4), "0900000004c2b895050000070500000000a8b62d50", 1),
        (Some(Lz4), "13009000041ff5f89f050000070500000000090027500500000000fa8d6a80", 8),
    ];
    for (compression, input, frames) in cases {
        assert_eq!(receive(decoder(V5, compression), &bytes(input), 1), vec![Ok(vec![]); frames]);
    }
}

#[test]
fn a_compressed_body_from_the_python_driver() {
    let input = bytes("0401000707000000130000002f5f0000002861010012506161000100");
    let expected = bytes(&format!("00000028 '{} 0001 00", "a".repeat(40)));
    assert_eq!(receive(decoder(V4, Some(Lz4)), &input, 5), [Ok(expected)]);
}

#[test]
fn a_snappy_body_and_a_plain_one() {
    let input = [frame(4, 1, 7, &bytes("03 08 'abc")), frame(4, 0, 7, b"de")].concat();
    assert_eq!(receive(decoder(V4, Some(Snappy)), &input, 100), [Ok(b"abc".to_vec()), Ok(b"de".to_vec())]);
}

#[test]
fn bytes_that_follow_startup_in_the_same_read_are_segments() {
    let mut decoder = Decoder::new(LIMIT);
    decoder.input().extend([frame(5, 0, 1, b"first"), segment(&frame(5, 0, 7, b"second"), true)].concat());
    assert_eq!(decoder.next_frame().unwrap().unwrap().body, b"first");
    decoder.start(V5, None);
    assert_eq!(decoder.next_frame().unwrap().unwrap().body, b"second");
}

#[test]
fn an_oversized_frame_is_skipped_and_a_large_one_joined() {
    let mut input = Vec::new();
    for length in [LIMIT + 1, LIMIT] {
        frame(5, 0, 7, &vec![1; length]).chunks(MAX_PAYLOAD).for_each(|part| input.extend(segment(part, false)));
    }
    let refusal = FrameError::TooLarge { stream: 7, length: LIMIT + 1, limit: LIMIT };
    assert!(receive(decoder(V5, None), &input, 50_000) == [Err(refusal), Ok(vec![1; LIMIT])]);
}

#[test]
fn bad_frames_do_not_end_the_connection() {
    let cases = [
        (Some(Lz4), frame(4, 1, 7, &bytes("7fffffff 00"))),
        (Some(Lz4), frame(4, 1, 7, &bytes("00000009 10 'a"))),
        (Some(Snappy), frame(4, 1, 7, &bytes("ffffffff07 00"))),
        (None, frame(4, 1, 7, b"x")),
        (None, frame(3, 0, 5, b"")),
    ];
    for (compression, bad) in cases {
        let received = receive(decoder(V4, compression), &[bad, frame(4, 0, 5, b"")].concat(), 3);
        assert!(matches!(received[..], [Err(_), Ok(_)]), "{received:?}");
    }
}

#[test]
fn damaged_segments_end_the_connection() {
    let request = frame(5, 0, 7, b"body");
    let good = segment(&request, true);
    let flipped = (0..good.len() * 8).map(|bit| {
        let mut damaged = good.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        damaged
    });
    let cut = [segment(&request[..11], true), [segment(&request[..11], false), good.clone()].concat()];
    for input in flipped.chain(cut) {
        let received = receive(decoder(V5, None), &input, 100);
        assert!(matches!(received[..], [Err(FrameError::Broken { .. })]), "{received:?}");
    }
}

#[test]
fn responses_share_a_segment_and_an_abandoned_one_leaves_no_trace() {
    let mut encoder = encoder(V5, None);
    for _ in 0..2 {
        encoder.try_send(1, Opcode::Result, &Extras::default(), |_, out| {
            out.push(1);
            false
        });
        encoder.send(7, &Ready);
    }
    assert_eq!(encoder.output(), bytes("120002f6cbcf85000007020000000085000007020000000048d1a98b"));
}

#[test]
fn responses_that_do_not_fit_get_their_own_segments() {
    let mut encoder = encoder(V5, None);
    let [small, full, large, larger, last] =
        [10, MAX_PAYLOAD - 9, MAX_PAYLOAD - 8, 200_000, 10].map(|length| send(&mut encoder, &vec![1; length]));
    let mut expected = [segment(&small, true), segment(&full, true)].concat();
    large.chunks(MAX_PAYLOAD).chain(larger.chunks(MAX_PAYLOAD)).for_each(|part| expected.extend(segment(part, false)));
    expected.extend(segment(&last, true));

    let mut written = Vec::new();
    while encoder.queued() > 0 {
        let output = encoder.output();
        let taken = output.len().min(70_000);
        written.extend_from_slice(&output[..taken]);
        encoder.advance(taken);
    }
    assert!(written == expected);
}

#[test]
fn compressed_responses_decompress() {
    let body = [7; 1000];
    let output = |version, compression| {
        let mut encoder = encoder(version, Some(compression));
        (send(&mut encoder, &body), encoder.output().to_vec())
    };

    let (_, lz4) = output(V4, Lz4);
    assert_eq!((lz4[1], &lz4[9..13]), (1, &1000_u32.to_be_bytes()[..]));
    assert_eq!(lz4_flex::decompress(&lz4[13..], 1000).unwrap(), body);

    let (_, snappy) = output(V4, Snappy);
    assert_eq!(snap::raw::Decoder::new().decompress_vec(&snappy[9..]).unwrap(), body);

    let (frame, segment) = output(V5, Lz4);
    let payload = &segment[8..segment.len() - 4];
    assert_eq!(segment[..5], (payload.len() as u64 | 1009 << 17 | 1 << 34).to_le_bytes()[..5]);
    assert_eq!(lz4_flex::decompress(payload, 1009).unwrap(), frame);
}

#[test]
fn a_large_frame_is_held_back_by_its_plain_size_until_it_is_admitted_or_turned_away() {
    let compressed = [&500_u32.to_be_bytes()[..], &lz4_flex::block::compress(&[0; 500])].concat();
    for large in [frame(4, 0, 7, &[0; 500]), frame(4, 1, 7, &compressed)] {
        let mut decoder = decoder(V4, Some(Lz4)).holding_back_over(100);
        decoder.input().extend(&large[..15]);
        assert_eq!((decoder.next_frame().unwrap().is_some(), decoder.held_back()), (false, None));
        decoder.input().extend([&large[15..], &large, &frame(4, 0, 5, &[])].concat());
        assert_eq!((decoder.next_frame().unwrap().is_some(), decoder.held_back()), (false, Some(500)));
        decoder.admit();
        assert_eq!(decoder.next_frame().unwrap().unwrap().body, [0; 500]);
        assert_eq!(decoder.next_frame(), Ok(None));
        assert_eq!(decoder.turn_away(), Some(FrameError::NoRoom { stream: 7 }));
        decoder.release(true);
        assert_eq!(decoder.next_frame().unwrap().unwrap().body, []);
    }
}

#[test]
fn a_decoder_short_of_memory_holds_a_large_frame_back_after_one_small_read() {
    let mut decoder = Decoder::new(16 << 20).holding_back_over(32 << 10);
    decoder.release(true);
    let input = decoder.input();
    input.extend([4, 0, 0, 1, 7, 0, 0xF0, 0, 0]);
    input.resize(input.capacity(), 0);
    assert!(matches!(decoder.next_frame(), Ok(None)));
    assert_eq!((decoder.held_back(), decoder.buffered()), (Some(15 << 20), 8 << 10));
}
