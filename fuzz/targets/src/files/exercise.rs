//! Uses a database in every way that looks at its files.

use pollster::block_on;
use terrace_storage::*;

use super::image::{KEYS, TABLES, mutation};

/// No input is long enough to hold this many pieces or pages, so a read that takes more is in an endless loop.
const MAX_STEPS: usize = 20_000;

/// Reads, writes, flushes, compacts and closes. Says whether all of that succeeded.
pub fn exercise(database: &Database) -> bool {
    let mut results = Vec::new();
    for table in TABLES {
        for key in KEYS {
            let slice = RowSelection { reversed: key % 2 == 1, with_head: true, rows: 8, ..RowSelection::default() };
            results.push(read(database, table, &PartitionKey::new(&[key]), slice));
            database.peek(table, KeyRef::new(&[key]), Span::ALL, walk);
        }
        results.push(scan(database, table));
        results.push(block_on(database.write(mutation(table, 7, 6))));
    }
    results.extend([database.flush(&TABLES), database.step().map(drop), database.compact(&TABLES)]);
    results.push(scan(database, TABLES[0]));
    database.status();
    results.push(database.close());
    results.iter().all(Result::is_ok)
}

fn read(database: &Database, table: TableId, key: &PartitionKey, mut slice: RowSelection) -> Result<()> {
    for _ in 0..MAX_STEPS {
        let piece =
            block_on(database.read(Read { table, key: key.clone(), slice: slice.clone(), bypass_cache: false }))?;
        walk(piece.partition.view());
        let Some(rest) = piece.rest else { return Ok(()) };
        slice.range = rest;
    }
    panic!("a read does not end");
}

fn scan(database: &Database, table: TableId) -> Result<()> {
    let (mut from, slice) = (PartitionKey::before(Token::MIN), RowSelection { rows: 16, ..RowSelection::default() });
    for _ in 0..MAX_STEPS {
        let page = block_on(database.scan(Scan { table, from, last_token: Token::MAX, slice: slice.clone() }))?;
        for (key, piece) in &page.partitions {
            walk(piece.partition.view());
            if let Some(range) = piece.rest.clone() {
                read(database, table, key, RowSelection { range, ..RowSelection::default() })?;
            }
        }
        let Some((last, _)) = page.partitions.last().filter(|_| !page.done) else { return Ok(()) };
        from = last.after();
    }
    panic!("a scan does not end");
}

/// Decodes all of a partition.
fn walk(partition: Partition<'_>) -> usize {
    partition.range_tombstones().count() + partition.rows(Span::ALL).map(|row| row.cells().count()).sum::<usize>()
}
