//! Cassandra's SSTables, through the check and the merge of an import.
//!
//! An input is a byte that picks the format and the compressor, the length of the rows and that of `Statistics.db` in three
//! bytes each, that file, and `Data.db` as one chunk. The chunk's checksum is made to fit. An SSTable that passes its check must
//! merge, to partitions that storage accepts.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;
use std::sync::LazyLock;

use terrace_import::sstable::{Component, SsTable};
use terrace_import::{Input, Marks, Merge, MergeInput, Target};
use terrace_storage::{Mutation, Token};

use crate::node::Node;

const ARCHIVES: [(&str, &[u8]); 2] = [
    ("me-1-big-Data.db", include_bytes!("../../../conformance/fixtures/cassandra/3.11.tar.zst")),
    ("da-1-bti-Data.db", include_bytes!("../../../conformance/fixtures/cassandra/5.0-bti.tar.zst")),
];
/// Tables of the archives, each with the compressor that its seeds have, if any.
const KINDS: [(&str, Option<&str>); 5] = [
    ("plain", None),
    ("counts", None),
    ("wide", None),
    ("snappy", Some("SnappyCompressor")),
    ("counts", Some("LZ4Compressor")),
];

type Files = BTreeMap<String, Vec<u8>>;

fn unpack(archive: &[u8]) -> Files {
    let mut archive = tar::Archive::new(zstd::Decoder::new(archive).expect("it is compressed"));
    let read = |mut entry: tar::Entry<'_, _>| {
        let mut bytes = Vec::new();
        entry.read_to_end(&mut bytes).expect("it is whole");
        (String::from_utf8_lossy(&entry.path_bytes()).into_owned(), bytes)
    };
    archive.entries().expect("it is an archive").flatten().map(read).collect()
}

fn file<'a>(files: &'a Files, table: &str, ending: &str) -> Option<&'a [u8]> {
    let is_it =
        |path: &str| path.starts_with(&format!("moved/{table}-")) && path.contains("/first/") && path.ends_with(ending);
    files.iter().find(|(path, _)| is_it(path)).map(|(_, bytes)| &bytes[..])
}

static TARGETS: LazyLock<[Target; KINDS.len()]> = LazyLock::new(|| {
    let (node, files) = (Node::new(), unpack(ARCHIVES[1].1));
    node.run("CREATE KEYSPACE moved WITH replication = {'class': 'SimpleStrategy', 'replication_factor': 1}");
    KINDS.map(|(name, _)| {
        let script = String::from_utf8_lossy(file(&files, name, "schema.cql").expect("it has a schema"));
        script.split_terminator(";\n").for_each(|statement| node.run(statement));
        let table = node.engine.schema().current().keyspaces["moved"].tables[name].clone();
        Target { table, dropped: BTreeMap::new() }
    })
});

pub fn run(input: &[u8]) -> bool {
    try_run(input).is_some()
}

fn try_run(input: &[u8]) -> Option<()> {
    let (&[choice, a, b, c, d, e, f], rest) = input.split_first_chunk()?;
    let (name, kind) = (ARCHIVES[usize::from(choice) % 2].0, usize::from(choice / 2) % KINDS.len());
    let (statistics, data) = rest.split_at_checked(u32::from_be_bytes([0, d, e, f]) as usize)?;
    let (crc, size) = (crc32fast::hash(data).to_be_bytes(), (1u32 << 20).to_be_bytes());
    let mut files = BTreeMap::from([("Statistics.db", statistics.to_vec())]);
    match KINDS[kind].1 {
        None => files.extend([("Data.db", data.to_vec()), ("CRC.db", [size, crc].concat())]),
        Some(class) => {
            let limit: &[u8] = if name.starts_with("me") { &[] } else { &[0x7F; 4] };
            let (length, one_chunk) = ([0, 0, 0, 0, 0, a, b, c], [0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0]);
            let info = [&[0, class.len() as u8], class.as_bytes(), &[0; 4], &size, limit, &length, &one_chunk].concat();
            files.extend([("Data.db", [data, &crc].concat()), ("CompressionInfo.db", info)]);
        }
    }
    let open = || {
        let component = |ending: &str| Ok(files.get(ending).map(|bytes| Box::new(bytes.clone()) as Box<dyn Component>));
        Input::new(SsTable::open_with(Path::new(name), &component).ok()?, &TARGETS[kind]).ok()
    };
    let mut marks = Vec::new();
    open()?.check(&mut marks, &drop).ok()?;
    let input = |is_old| Some(MergeInput { input: open()?, marks: Marks::Bytes(marks.clone()), is_old });
    let inputs = [input(false)?, input(true)?];
    let mut merge = Merge::new(&inputs, &(Token::MIN..=Token::MAX), 1_800_000_000, 1).expect("it has been checked");
    while let Some(piece) = merge.next_piece().expect("it has been checked") {
        let mut mutation = Mutation::new();
        mutation.add(TARGETS[kind].table.id, piece.key.bytes(), piece.edits);
        assert!(!piece.span.is_empty() && Mutation::decode(mutation.encoded()).is_some());
    }
    Some(())
}

pub fn seeds() -> Vec<Vec<u8>> {
    let archives = ARCHIVES.map(|(_, archive)| unpack(archive));
    let seed = |choice: usize| {
        let (files, (table, compressor)) = (&archives[choice % 2], KINDS[choice / 2]);
        let [statistics, stored] =
            ["Statistics.db", "Data.db"].map(|it| file(files, table, it).expect("it has that file"));
        // The first file of each of these tables has one chunk, and the chunk of LZ4 starts with its length.
        let chunk = &stored[..stored.len() - 4];
        let rows = match table {
            "plain" => stored.to_vec(),
            "snappy" => snap::raw::Decoder::new().decompress_vec(chunk).expect("it is whole"),
            _ => lz4_flex::decompress_size_prepended(chunk).expect("it is whole"),
        };
        let [length, size] = [rows.len(), statistics.len()].map(|length| (length as u32).to_be_bytes());
        [&[choice as u8][..], &length[1..], &size[1..], statistics, if compressor.is_some() { chunk } else { &rows }]
            .concat()
    };
    (0..2 * KINDS.len()).map(seed).collect()
}
