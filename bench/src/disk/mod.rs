//! The bytes that a row takes on disk after a full compaction.
//!
//! `shape` defines the rows, `script` loads and checks them, and `column_sets` works out what the catalogue saves.

mod column_sets;
mod script;
mod shape;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum};
use column_sets::{Cost, EncodingCosts};
use shape::DataShape;
use terrace_conformance::harness::wait_for;

use crate::cassandra::{Cassandra, Launcher, Settings};
use crate::report::{self, number};
use crate::setup::{self, Setup};
use crate::{client, files, options};

/// What to measure.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// The servers to measure
    #[arg(long, value_delimiter = ',', default_value = "terrace,cassandra")]
    servers: Vec<ServerKind>,
    /// The shapes to load
    #[arg(long, value_delimiter = ',', default_value = "narrow,sparse,series,ycsb,paper")]
    shapes: Vec<DataShape>,
    /// Rows of each shape
    #[arg(long, default_value_t = 300_000, value_parser = options::count())]
    rows: u32,
    #[command(flatten)]
    launcher: Launcher,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum ServerKind {
    Terrace,
    Cassandra,
}

/// Terrace's figures for one shape, in bytes.
struct TerraceSizes {
    /// All files but the commit log and the cache, for each row.
    row: f64,
    /// The catalogue's files.
    catalogue: u64,
    /// `terrace_catalogue_saved_bytes`, for each row.
    saved: f64,
}

/// Prints a table of sizes, and one of what the catalogue contributes.
pub fn run(arguments: &Arguments) -> Result<()> {
    let Arguments { setup, servers, shapes, rows, launcher } = arguments;
    let start = || launcher.start(&setup.scratch, Settings::default());
    let cassandra = servers.contains(&ServerKind::Cassandra).then(start).transpose()?;

    report::heading(&["Bytes a row", "Terrace", "Cassandra, LZ4", "Cassandra, zstd", "Of LZ4", "Of zstd"]);
    let mut catalogues = Vec::new();
    for &shape in shapes {
        let terrace_sizes =
            servers.contains(&ServerKind::Terrace).then(|| in_terrace(setup, shape, *rows)).transpose()?;
        let cassandra_sizes = cassandra.as_ref().map(|node| in_cassandra(node, shape, *rows)).transpose()?;
        let (row, [lz4, zstd]) = (
            terrace_sizes.as_ref().map(|terrace_sizes| terrace_sizes.row),
            cassandra_sizes.map_or([None; 2], |both| both.map(Some)),
        );
        let [of_lz4, of_zstd] = [lz4, zstd].map(|cassandra_sizes| {
            row.zip(cassandra_sizes)
                .map(|(terrace_sizes, cassandra_sizes)| format!("{:.2}x", terrace_sizes / cassandra_sizes))
        });
        let [row, lz4, zstd] = [row, lz4, zstd].map(|bytes| bytes.map(number).unwrap_or_default());
        report::row(&[&shape, &row, &lz4, &zstd, &of_lz4.unwrap_or_default(), &of_zstd.unwrap_or_default()]);
        catalogues.extend(terrace_sizes.map(|terrace_sizes| (shape, terrace_sizes)));
    }
    if !catalogues.is_empty() {
        print_catalogues(&catalogues, *rows)?;
    }
    Ok(())
}

fn print_catalogues(catalogues: &[(DataShape, TerraceSizes)], rows: u32) -> Result<()> {
    println!("\nBytes a row to say which columns it has. In brackets, after compressing those bytes alone:");
    let ways = ["Shape", "Names", "Bitmap", "Catalogue id", "Saved against names", "Saved against a bitmap"];
    report::heading(&[&ways[..], &["`terrace_catalogue_saved_bytes`", "The catalogue's files, bytes in all"]].concat());
    for (shape, stored) in catalogues {
        let EncodingCosts { names, bitmap, id } = EncodingCosts::of(*shape, rows)?;
        let saved = |other: Cost| Cost { plain: other.plain - id.plain, compressed: other.compressed - id.compressed };
        let [names, bitmap, id, against_names, against_bitmap] = [names, bitmap, id, saved(names), saved(bitmap)]
            .map(|Cost { plain, compressed }| format!("{plain:.2} ({compressed:.2})"));
        let metric = format!("{:.2}", stored.saved);
        report::row(&[shape, &names, &bitmap, &id, &against_names, &against_bitmap, &metric, &stored.catalogue]);
    }
    Ok(())
}

/// Each shape has a server of its own, so that every file counts against it, the manifest too.
fn in_terrace(setup: &Setup, shape: DataShape, rows: u32) -> Result<TerraceSizes> {
    let mut server = setup.start(&["commitlog.dir=commitlog", "commitlog.sync=periodic"])?;
    script::load(server.address(), shape, rows)?;
    server.admin().flush()?;
    server.admin().compact()?;
    let saved = server.metric("terrace_catalogue_saved_bytes")?;

    // With no cache, the sample can only come from the files that are measured.
    setup::stop(&mut server)?;
    ["cache.ram_size=0", "cache.ssd_size=0"].into_iter().for_each(|setting| server.set(setting));
    server.restart()?;
    script::check(server.address(), shape, rows)?;
    let (data, rows) = (server.folder().join("data"), f64::from(rows));
    let (all, catalogue) = (files::size(&data)?, files::size(&data.join("catalogue"))?);
    Ok(TerraceSizes { row: all as f64 / rows, catalogue, saved: saved / rows })
}

/// Bytes a row with LZ4, and then with the same SSTable rewritten with zstd.
fn in_cassandra(node: &Cassandra, shape: DataShape, rows: u32) -> Result<[f64; 2]> {
    let (address, table) = (node.address(), shape.to_string());
    let measure = || {
        script::check(address, shape, rows)?;
        let is_data = |(path, _): &&(PathBuf, u64)| path.to_string_lossy().ends_with("-Data.db");
        let files = wait_for("Cassandra to remove the SSTables that it has merged", || {
            Ok(Some(node.files(&format!("{table}-"))?).filter(|files| files.iter().filter(is_data).count() == 1))
        })?;
        anyhow::Ok(files.iter().map(|(_, len)| len).sum::<u64>() as f64 / f64::from(rows))
    };
    script::load(address, shape, rows)?;
    node.compact(Some(&table))?;
    let lz4 = measure()?;
    client::connect(address)?
        .run(&format!("ALTER TABLE bench.{table} WITH compression = {{'class': 'ZstdCompressor'}}"))?;
    node.nodetool(&["upgradesstables", "--include-all-sstables", "bench", &table])?;
    Ok([lz4, measure()?])
}
