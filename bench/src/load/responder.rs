//! A stub server that only splits frames and answers each read with the same row. It shows the most that the client and
//! the machine can do.

use std::io::{Read, Write};
use std::net::TcpListener;

use anyhow::{Result, bail};
use terrace_conformance::client::Bound;
use terrace_conformance::client::request::opcode;

use super::{Key, Shape};
use crate::client::{HEADER_LEN, VERSION};

/// The row that answers every read.
pub const ROW: u32 = 0;
const RESPONSE: u8 = 0x80;
const READY: u8 = 0x02;
const RESULT: u8 = 0x08;
const ROWS: i32 = 2;
const PREPARED: i32 = 4;
const ONE_TABLE: i32 = 0x01;
const NO_METADATA: i32 = 0x04;
const BLOB: u8 = 0x03;
/// The id of every prepared statement, as long as those of real servers.
const ID: [u8; 16] = [0; 16];

/// Serves one connection of our own client, until that closes.
pub fn serve(listener: &TcpListener, shape: Shape) -> Result<()> {
    let (mut socket, _) = listener.accept()?;
    socket.set_nodelay(true)?;
    let row = row(shape);
    let (mut received, mut filled, mut answers) = (vec![0; 1 << 20], 0, Vec::new());
    loop {
        filled += match socket.read(&mut received[filled..])? {
            0 => return Ok(()),
            len => len,
        };
        let mut rest = &received[..filled];
        while let Some((&[_, _, high, low, opcode, a, b, c, d], after)) = rest.split_first_chunk::<HEADER_LEN>()
            && let Some((body, after)) = after.split_at_checked(u32::from_be_bytes([a, b, c, d]) as usize)
        {
            let mut answer = |opcode: u8, body: &[u8]| {
                let [a, b, c, d] = (body.len() as u32).to_be_bytes();
                answers.extend([RESPONSE | VERSION, 0, high, low, opcode, a, b, c, d]);
                answers.extend_from_slice(body);
            };
            match opcode {
                opcode::EXECUTE => answer(RESULT, &row),
                opcode::PREPARE => answer(RESULT, &prepared(body)),
                opcode::STARTUP => answer(READY, &[]),
                other => bail!("the responder does not answer opcode {other:#04x}"),
            }
            rest = after;
        }
        let unread = filled - rest.len()..filled;
        filled = unread.len();
        received.copy_within(unread, 0);
        socket.write_all(&answers)?;
        answers.clear();
    }
}

fn row(shape: Shape) -> Vec<u8> {
    let mut body = [ROWS, NO_METADATA, shape.columns as i32, 1].map(i32::to_be_bytes).concat();
    for column in 0..shape.columns {
        Bound::Value(shape.value(Key::of(ROW).id, column, <[u8]>::to_vec)).put(&mut body);
    }
    body
}

/// Describes a statement as having a nameless blob for each marker.
fn prepared(request: &[u8]) -> Vec<u8> {
    let markers = request.iter().skip(size_of::<i32>()).filter(|&&byte| byte == b'?').count();
    let mut body = [&PREPARED.to_be_bytes()[..], &(ID.len() as u16).to_be_bytes(), &ID].concat();
    // No key columns, and empty names for the keyspace and the table.
    body.extend([ONE_TABLE, markers as i32, 0, 0].map(i32::to_be_bytes).concat());
    body.extend([0, 0, 0, BLOB].repeat(markers));
    body.extend([NO_METADATA, 0].map(i32::to_be_bytes).concat());
    body
}
