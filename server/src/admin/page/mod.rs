//! The status page. It has no script and loads nothing, and `maud` escapes all text that goes in.
//!
//! Its sections are `requests`, the nodes and the backups, `tables`, and `cache`. They draw with `line_chart` and `bar_chart`.

mod bar_chart;
mod cache;
mod line_chart;
mod requests;
mod tables;

use bytesize::ByteSize;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::report::{percent, slices, time, wait};
use crate::diagnostics::overview::{NodeOverview, Overview};

/// Keys and statements are shown only if it `has_details`.
pub fn render(overview: &Overview, has_details: bool) -> Markup {
    let Overview { status, problems, .. } = overview;
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content="10";
                title { "Terrace" }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                header { h1 { "Terrace " @if status.cluster_name != "Terrace" { span.note { (status.cluster_name) } } } p.note { (status.headline()) } }
                section #problems {
                    @if problems.is_empty() { p.well role="status" { "All is well." } }
                    @for problem in problems { p.warning role="alert" { (problem) } }
                }
                (requests::charts(overview))
                (nodes(overview))
                (backups(&status.backups))
                (tables::space(overview))
                (tables::partitions(&overview.partitions, has_details))
                @if has_details { (requests::slow_queries(&overview.slow_queries)) }
                (cache::hits(&status.cache))
                (cache::predictions(&status.cache))
            }
        }
    }
}

fn nodes(Overview { status, nodes, tables, .. }: &Overview) -> Markup {
    html! {
        section #nodes {
            h2 { "Nodes" }
            table {
                tr {
                    th { "Node" } th { "State" } th { "Requests/s" } th { "p99" } th { "Disk read" } th { "Log sync" }
                    th { "Clients" } th { "On disk" }
                    @if status.cluster.is_some() { th { "Slices" } th { "Leads" } th { "Rack" } th { "Tier" } }
                }
                @if let Some(cluster) = &status.cluster {
                    @for node in &cluster.nodes {
                        tr {
                            td { (node.cql_address) } td.bad[node.state != "serving"] { (node.state) }
                            (activity(nodes.iter().find(|(address, _)| *address == node.cql_address).map(|it| &it.1)))
                            td { (ByteSize(node.sstable_bytes)) } td { (slices(node)) } td { (node.leads) }
                            td { (node.rack) } td { (node.tier.name()) }
                        }
                    }
                } @else {
                    tr {
                        td { (status.cql_address) } td { (status.state) } (activity(nodes.first().map(|it| &it.1)))
                        td { (ByteSize(tables.iter().map(|table| table.sstable_bytes).sum())) }
                    }
                }
            }
            p.note {
                "Rates and times are of the last minute."
                @if let Some(cluster) = status.cluster.as_ref().filter(|cluster| cluster.moving > 0) {
                    " " (cluster.moving) " of " (cluster.groups) " groups are moving."
                }
            }
        }
    }
}

/// Five cells about a node, if it has answered.
fn activity(node: Option<&NodeOverview>) -> Markup {
    let Some(NodeOverview { last_minute: minute, connections, .. }) = node else {
        return html! { td.bad colspan="5" { "no answer" } };
    };
    html! {
        td { (requests::rate(minute.per_second(minute.requests.count()))) }
        @for seconds in [minute.requests.p99(), minute.disk_reads.mean(), minute.log_syncs.mean()] {
            td { (seconds.map_or("–".into(), wait)) }
        }
        td { (connections) }
    }
}

fn backups(status: &terrace_backup::Status) -> Markup {
    let when = |micros: Option<i64>| micros.map_or("never".into(), |micros| time(micros / 1000));
    html! {
        section #backups {
            h2 { "Backups" }
            @if let Some(url) = &status.url {
                table {
                    tr { td { "Last backup" } td { (when(status.last_backup)) } }
                    tr { td { "Log archived until" } td { (when(status.archived_until)) } }
                    @for work in status.backup.iter().chain(&status.restore) {
                        tr { td { (work.step) } td { (percent(work.share)) ", " (ByteSize(work.bytes)) } }
                    }
                }
                p.note { "In " (url) }
            } @else {
                p.note { "None are taken. Set backup.url to a folder or a bucket." }
            }
        }
    }
}
