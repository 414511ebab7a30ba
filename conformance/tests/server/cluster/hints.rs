//! Read hints.

use anyhow::Result;
use terrace_conformance::client::Level;
use terrace_conformance::harness::{Cluster, Server, wait_for, wait_until};

use super::{TABLE, fill, start};
use crate::support::connect;

const ROWS: i32 = 200;
const APPLIED: &str = "terrace_hints_applied_total";
const MISSES: &str = "terrace_row_cache_misses_total";

/// Starts three nodes with rows that are only in SSTables.
fn start_cold(settings: &[&str]) -> Result<Cluster> {
    let cluster = start(3, &[&["cluster.slices=4"], settings].concat(), &[TABLE])?;
    fill(&cluster.nodes[0], Level::All, 0..ROWS)?;
    cluster.nodes.iter().try_for_each(|node| node.admin().flush())?;
    Ok(cluster)
}

/// Reads each row twice running, and gives the misses that this made.
fn read(node: &Server) -> Result<f64> {
    let (mut connection, before) = (connect(node)?, node.metric(MISSES)?);
    connection.run_all((0..2 * ROWS).map(|n| format!("SELECT v FROM t WHERE k = {}", n / 2)))?;
    Ok(node.metric(MISSES)? - before)
}

/// Reads through the first node until another has had this many rows in its SSD tier.
fn await_entries(cluster: &Cluster, node: usize, entries: f64) -> Result<()> {
    wait_until("hints", || {
        read(&cluster.nodes[0])?;
        Ok(cluster.nodes[node].metric("terrace_ssd_cache_entries")? >= entries)
    })
}

#[test]
fn the_other_replicas_are_warm_in_both_tiers() -> Result<()> {
    let cluster = start_cold(&[])?;
    for node in [1, 2] {
        await_entries(&cluster, node, ROWS.into())?;
        assert_eq!(cluster.nodes[node].metric("terrace_ram_cache_entries")?, f64::from(ROWS));
    }
    assert_eq!(read(&cluster.nodes[1])?, 0.0);
    assert!(cluster.sum("terrace_hints_merged_total")? > 0.0);
    assert!(cluster.sum(APPLIED)? <= cluster.sum("terrace_hints_sent_total")?);
    Ok(())
}

#[test]
fn without_hints_they_are_cold() -> Result<()> {
    let cluster = start_cold(&["hints.to=none"])?;
    for node in &cluster.nodes {
        assert_eq!(read(node)?, f64::from(ROWS));
    }
    Ok(())
}

#[test]
fn a_share_of_the_hints_is_applied_and_the_rest_counted() -> Result<()> {
    let cluster = start_cold(&["hints.to=one", "hints.share=25%"])?;
    read(&cluster.nodes[0])?;
    let (applied, sent) = wait_for("every hint to be counted", || {
        let (applied, dropped) = (cluster.sum(APPLIED)?, cluster.sum("terrace_hints_dropped_total")?);
        let counted = applied + dropped + cluster.sum("terrace_hints_merged_total")?;
        Ok((counted == f64::from(2 * ROWS)).then_some((applied, cluster.sum("terrace_hints_sent_total")?)))
    })?;
    assert!((0.1..0.4).contains(&(applied / sent)), "{applied} of {sent}");
    Ok(())
}

#[test]
fn a_new_node_is_warm_before_it_takes_over() -> Result<()> {
    let mut cluster = start_cold(&[])?;
    cluster.add(&[])?;
    wait_until("the new node to serve", || {
        cluster.nodes[3].admin().flush()?;
        read(&cluster.nodes[0])?;
        Ok(cluster.sum("terrace_cluster_moving_groups")? == 0.0)
    })?;
    assert!(cluster.nodes[3].metric(APPLIED)? >= f64::from(ROWS / 2));
    Ok(())
}
