//! Who may talk to a node.

use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::Result;
use terrace_conformance::client::Level;
use terrace_conformance::harness::wait_until;

use super::{TABLE, assert_filled, fill, start};
use crate::support::random_text;

#[test]
fn a_node_with_other_settings_is_told_why_it_cannot_join() -> Result<()> {
    let mut cluster = start(1, &["cluster.tls=true"], &[])?;
    for (setting, reason) in [
        ("cluster.secret=a guess", "another cluster.secret"),
        ("cluster.tls=false", "cluster.tls"),
        ("cluster_name=Other", "cluster_name"),
        ("datacenter=other", "only one"),
        ("cluster.replace=00000000-0000-0000-0000-000000000001", "host id"),
    ] {
        let error = cluster.add(&[setting]).expect_err("it cannot join").to_string();
        assert!(error.contains(reason) && !error.contains("a guess"), "{error}");
    }
    cluster.settle()
}

#[test]
fn unauthenticated_bytes_are_refused_and_the_nodes_go_on_over_tls() -> Result<()> {
    let cluster = start(3, &["cluster.tls=true"], &[TABLE])?;
    let opening = [&b"terrace\x01\x01"[..], &[0; 32]].concat();
    let attempts = [b"GET / HTTP/1.0\r\n\r\n".repeat(9), [opening, random_text(1, 4000).into()].concat(), Vec::new()];
    for bytes in &attempts {
        let mut socket = TcpStream::connect(cluster.link_address(0))?;
        socket.write_all(bytes)?;
        // The connection ends with a close or a reset.
        let _ = socket.read_to_end(&mut Vec::new());
    }
    let refused = || cluster.nodes[0].metric("terrace_cluster_refused_links_total");
    wait_until("the refusals to be counted", || Ok(refused()? >= attempts.len() as f64))?;
    fill(&cluster.nodes[0], Level::All, 0..30)?;
    assert_filled(&cluster.nodes[1], Level::One, 30);
    Ok(())
}
