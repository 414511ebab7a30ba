//! The status page. It has no script and loads nothing, and `maud` escapes all text that goes in.

use bytesize::ByteSize;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::cache::{Cache, Prediction};
use super::chart::{self, Bar};
use super::report::{percent, slices, wait};
use super::status::{Status, Table};

pub fn render(status: &Status) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content="10";
                title { "Terrace" }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                header { h1 { "Terrace" } p.note { (status.headline()) } }
                @for warning in status.warnings() {
                    p.warning role="alert" { (warning) }
                }
                @if let Some(cluster) = &status.cluster { (nodes(cluster)) }
                (hits(&status.cache))
                (predictions(&status.cache))
                (space(status))
            }
        }
    }
}

fn nodes(cluster: &terrace_cluster::Status) -> Markup {
    html! {
        section #nodes {
            h2 { "Nodes" }
            table {
                tr { th { "Node" } th { "State" } th { "Rack" } th { "Tier" } th { "On disk" } th { "Slices" } th { "Leads" } }
                @for node in &cluster.nodes {
                    tr {
                        td { (node.cql_address) } td { (node.state) } td { (node.rack) } td { (node.tier.name()) }
                        td { (ByteSize(node.sstable_bytes)) } td { (slices(node)) } td { (node.leads) }
                    }
                }
            }
            @if cluster.moving > 0 { p.note { (cluster.moving) " of " (cluster.groups) " groups are moving." } }
        }
    }
}

fn hits(cache: &Cache) -> Markup {
    let recent = cache.recent.by_source();
    let holds = [Some(&cache.ram), Some(&cache.ssd), None];
    html! {
        section #hits {
            h2 { "Where reads are served" }
            .split { @for (name, _, share) in recent { div class=(name) style={ "width:" (percent(share)) } {} } }
            table {
                tr { th { "Tier" } th { "Share" } th { "Recent reads" } th { "Since the start" } th { "Entries" } th { "Size" } }
                @for (((name, reads, share), (_, total, _)), tier) in recent.into_iter().zip(cache.total.by_source()).zip(holds) {
                    tr {
                        td { span class={ "swatch " (name) } {} (name) }
                        td { (percent(share)) } td { (reads) } td { (total) }
                        td { @if let Some(tier) = tier { (tier.entries) } }
                        td { @if let Some(tier) = tier { (ByteSize(tier.bytes)) } }
                    }
                }
            }
            p.note { "Recent reads are those of the last minute or two. They waited " (wait(cache.mean_wait_seconds)) " for a device on average." }
        }
    }
}

fn predictions(cache: &Cache) -> Markup {
    let bars = |predictions: &[Prediction], value: fn(&Prediction) -> f64, text: fn(f64) -> String| {
        let bar = |p: &Prediction| Bar {
            label: ByteSize(p.size_bytes).to_string(),
            value: value(p),
            text: text(value(p)),
            is_current: p.scale == 1.0,
        };
        predictions.iter().map(bar).collect::<Vec<_>>()
    };
    let longest_wait = cache.predictions.iter().map(|prediction| prediction.mean_wait_seconds).fold(0.0, f64::max);
    html! {
        section #predictions {
            h2 { "What other sizes would give" }
            @if cache.recent.count() == 0 || cache.predictions.is_empty() {
                p.note { "Predictions appear once reads have gone through the row cache." }
            } @else {
                .charts {
                    @for (tier, predictions) in cache.predictions_by_tier() {
                        (chart::render(&format!("Hit ratio, by size of the {tier} tier"), &bars(predictions, |p| p.hit_ratio, percent), 1.0))
                        (chart::render(&format!("Mean wait, by size of the {tier} tier"), &bars(predictions, |p| p.mean_wait_seconds, wait), longest_wait))
                    }
                }
                p.note { "The bold bar is the present size. Simulated on 1 key in " (1.0 / cache.sampled_share) ", from a cold cache at the last start." }
            }
        }
    }
}

fn space(status: &Status) -> Markup {
    // The size of the rows if they were uncompressed and named their columns.
    let plain = |table: &Table| table.data_bytes.saturating_add_signed(table.catalogue_saved_bytes);
    let size = |bytes: i64| format!("{}{}", if bytes < 0 { "−" } else { "" }, ByteSize(bytes.unsigned_abs()));
    html! {
        section #space {
            h2 { "Space" }
            table {
                tr { th { "Table" } th { "SSTables" } th { "On disk" } th { "Saved by the catalogue" } th { "Saved in all" } th { "In memtables" } }
                @for table in &status.tables {
                    tr {
                        td { (table.name) } td { (table.sstables) } td { (ByteSize(table.sstable_bytes)) }
                        td { (size(table.catalogue_saved_bytes)) }
                        td { (size(plain(table) as i64 - table.sstable_bytes as i64)) }
                        td { (ByteSize(table.memtable_bytes)) }
                    }
                }
            }
            p.note {
                "Savings are against uncompressed rows that name their columns. Column sets in the catalogue: "
                (status.catalogue_entries) ". The commit log takes " (ByteSize(status.commitlog_bytes))
                ", and snapshots " (ByteSize(status.snapshot_bytes)) "."
            }
        }
    }
}
