//! The sections about the tables of all nodes, and their partitions.

use bytesize::ByteSize;
use maud::{Markup, html};

use crate::diagnostics::overview::Overview;
use crate::diagnostics::partitions::{Partition, Partitions};

const MAX_TABLES: usize = 30;

pub fn space(Overview { status, tables, .. }: &Overview) -> Markup {
    let saving = |bytes: i64| if bytes > 0 { ByteSize(bytes.unsigned_abs()).to_string() } else { "–".into() };
    html! {
        section #space {
            h2 { "Tables" }
            table {
                tr { th { "Table" } th { "SSTables" } th { "On disk" } th { "Saved by the catalogue" } th { "Saved in all" } th { "In memtables" } }
                @for table in tables.iter().take(MAX_TABLES) {
                    // The size of the rows if they were uncompressed and named their columns.
                    @let plain = table.data_bytes.saturating_add_signed(table.catalogue_saved_bytes);
                    tr {
                        td { (table.name) } td { (table.sstables) } td { (ByteSize(table.sstable_bytes)) }
                        td { (saving(table.catalogue_saved_bytes)) }
                        td { (saving(plain as i64 - table.sstable_bytes as i64)) }
                        td { (ByteSize(table.memtable_bytes)) }
                    }
                }
            }
            p.note {
                @if tables.len() > MAX_TABLES { "The " (MAX_TABLES) " largest of " (tables.len()) " tables. " }
                "Sizes count every copy. Savings are against uncompressed rows that name their columns. "
                "Column sets in this node's catalogue: " (status.catalogue_entries) ". Its commit log takes "
                (ByteSize(status.commitlog_bytes)) ", and its snapshots " (ByteSize(status.snapshot_bytes)) "."
            }
        }
    }
}

pub fn partitions(Partitions { largest, most_tombstones }: &Partitions, has_keys: bool) -> Markup {
    let list = |title: &str, partitions: &[Partition], amount: fn(u64) -> String| {
        html! {
            @if !partitions.is_empty() {
                table {
                    tr { th { "Table" } @if has_keys { th.key { "Key" } } th { (title) } }
                    @for partition in partitions {
                        tr {
                            td { (partition.table) }
                            @if has_keys { td.key { code { (partition.key) } } }
                            td { (amount(partition.amount)) }
                        }
                    }
                }
            }
        }
    };
    html! {
        section #partitions {
            h2 { "The largest partitions, and those with the most tombstones" }
            .charts {
                (list("Size", largest, |bytes| ByteSize(bytes).to_string()))
                (list("Tombstones", most_tombstones, |count| count.to_string()))
            }
            p.note {
                "Sizes are before compression, of what has been flushed. "
                @if !has_keys { a href="details" { "Keys and slow queries" } " need the admin credential." }
            }
        }
    }
}
