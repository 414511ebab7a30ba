//! What a large schema costs three nodes that are idle, when one of them fails, and when a fourth joins.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use terrace_conformance::client::Level;
use terrace_conformance::harness::{Cluster, wait_until};

use super::comparison::{idle_usage, time_to_write};
use super::load;
use crate::load::Table;
use crate::report::{self, number};
use crate::setup::Setup;
use crate::{client, options};

/// The size of the experiment.
#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    setup: Setup,
    /// Keyspaces with three copies. Each number gets a turn
    #[arg(long, value_delimiter = ',', default_value = "20,200", value_parser = options::count())]
    keyspaces: Vec<u32>,
    /// The tables of each keyspace
    #[arg(long, default_value_t = 10, value_parser = options::count())]
    tables: u32,
}

/// Measures each size, and prints the results.
pub fn run(arguments: &Arguments) -> Result<()> {
    report::heading(&[
        "Keyspaces",
        "Tables",
        "Created in, s",
        "Never written: an idle node's share of a core",
        "Its memory",
        "Each table written once",
        "Its memory",
        "A first write, ms",
        "Writes resume after kill -9, s",
        "A fourth node joins in, s",
    ]);
    for &keyspaces in &arguments.keyspaces {
        let mut cluster = arguments.setup.cluster(&["cluster.sleep_after=5s"], &[&[][..]; 3])?;
        let (mut connection, start) = (client::connect(cluster.nodes[0].address())?, Instant::now());
        let tables =
            || (0..keyspaces).flat_map(|keyspace| (0..arguments.tables).map(move |it| format!("k{keyspace}.t{it}")));
        let replication = "{'class': 'SimpleStrategy', 'replication_factor': 3}";
        connection
            .run_all((0..keyspaces).map(|it| format!("CREATE KEYSPACE k{it} WITH replication = {replication}")))?;
        connection.run_all(tables().map(|name| format!("CREATE TABLE {name} (k int PRIMARY KEY, v text)")))?;
        let (created, empty) = (start.elapsed(), idle(&cluster)?);

        let (count, start) = (tables().count(), Instant::now());
        for (k, name) in tables().enumerate() {
            connection.run_at(Level::Quorum, &format!("INSERT INTO {name} (k, v) VALUES ({k}, 'text')"))?;
        }
        let (first_write, written) = (start.elapsed() / count as u32, idle(&cluster)?);

        let table = load(&[cluster.nodes[0].address()], 10_000)?;
        cluster.nodes[0].kill()?;
        let failover = time_to_write(Table { address: cluster.nodes[1].address(), ..table })?;
        cluster.nodes[0].restart()?;
        cluster.settle()?;
        let start = Instant::now();
        cluster.add(&[])?;
        super::await_moves(&cluster)?;

        let seconds = |time: Duration| number(time.as_secs_f64());
        let sizes = [keyspaces.to_string(), count.to_string(), seconds(created)];
        let times = [seconds(1000 * first_write), failover, seconds(start.elapsed())];
        print!("{}", report::row_text(sizes.into_iter().chain(empty).chain(written).chain(times)));
    }
    Ok(())
}

/// What the second node takes once all slices are asleep.
fn idle(cluster: &Cluster) -> Result<[String; 2]> {
    let node = &cluster.nodes[1];
    cluster.settle()?;
    wait_until("sleep", || {
        sleep(Duration::from_secs(1));
        Ok(node.metric("terrace_cluster_replicas")? == 1.0 + node.metric("terrace_cluster_sleeping_replicas")?)
    })?;
    idle_usage(node.pid())
}
