//! Sends the requests of a load to Terrace.

use std::io::Read;

use anyhow::{Context, Result};
use bytes::Bytes;
use terrace_cql::LOAD_STATEMENT;
use terrace_import::wire::{DONE, Request, TableRef};
use terrace_storage::{Export, ExportSource, LoadFolder};
use uuid::Uuid;

use crate::import::connection::Connection;
use crate::import::request;

const PIECE_SIZE: u64 = 512 << 10;

pub fn call(to: &mut Connection<'_>, request: &Request) -> Result<Bytes> {
    let statement = request::Request { text: LOAD_STATEMENT, values: vec![Some(request.encode().into())] };
    to.run_all(&[statement])?
        .pop()
        .and_then(|mut page| page.rows.pop()?.pop()?)
        .context("--to gives no answer to a load")
}

/// Repeats a request until its work has ended.
pub fn call_until_done(to: &mut Connection<'_>, request: &Request) -> Result<()> {
    while call(to, request)? != DONE {}
    Ok(())
}

/// Adds SSTables to a table. After a failure that may pass, it starts again, perhaps through another node.
pub fn load(to: &mut Connection<'_>, table: &TableRef, export: &Export) -> Result<()> {
    let (listing, files) = (export.listing()?, export.files());
    if files.is_empty() {
        return Ok(());
    }
    to.with_retries(|to| {
        let load = Uuid::new_v4();
        let read_listing = |bytes: &mut [u8], at| Ok((&listing[at as usize..]).read_exact(bytes)?);
        send(to, (load, LoadFolder::LISTING), listing.len() as u64, read_listing)?;
        for file in &files {
            send(to, (load, file.number), file.size, |bytes, at| Ok(export.read_at(file.number, bytes, at)?))?;
        }
        call_until_done(to, &Request::Commit(load, table.clone()))
    })
}

fn send(
    to: &mut Connection<'_>,
    (load, file): (Uuid, u64),
    size: u64,
    read: impl Fn(&mut [u8], u64) -> Result<()>,
) -> Result<()> {
    let mut hasher = crc32fast::Hasher::new();
    for offset in (0..size).step_by(PIECE_SIZE as usize) {
        let mut bytes = vec![0; PIECE_SIZE.min(size - offset) as usize];
        read(&mut bytes, offset)?;
        hasher.update(&bytes);
        let crc = (offset + PIECE_SIZE >= size).then(|| hasher.clone().finalize());
        call(to, &Request::Append { load, file, offset, bytes: bytes.into(), crc })?;
    }
    Ok(())
}
