//! Several `terrace` processes as one cluster.
//!
//! Drivers expect all nodes to have the same port. So each node has a loopback address of its own, in a block that is
//! drawn at random for each cluster.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::{Server, terrace, terrace_at, wait_until};

/// Both ports are below the range that the system uses for outgoing connections.
const CQL_PORT: u16 = 19_042;
const LINK_PORT: u16 = 17_000;
const SEEDS: u8 = 3;

/// A running cluster. Dropping it kills the nodes, and removes their folders.
pub struct Cluster {
    /// The nodes, in the order in which they were added.
    pub nodes: Vec<Server>,
    block: [u8; 2],
    added: u8,
    binary: Option<PathBuf>,
    parent: PathBuf,
    settings: Vec<String>,
    environment: Vec<(String, String)>,
}

impl Cluster {
    /// Starts this many nodes with `settings` of the form `KEY=VALUE`, and waits until they have [settled](Self::settle).
    pub fn start(nodes: usize, settings: &[&str]) -> Result<Self> {
        let mut cluster = Self::empty(None, &std::env::temp_dir(), settings);
        (0..nodes).try_for_each(|_| cluster.add(&[]))?;
        cluster.settle()?;
        Ok(cluster)
    }

    /// A cluster with no nodes yet. Its nodes will run `binary`, or else that of [`terrace`], in folders under
    /// `parent`.
    pub fn empty(binary: Option<&Path>, parent: &Path, settings: &[&str]) -> Self {
        Self {
            nodes: Vec::new(),
            block: [fastrand::u8(1..255), fastrand::u8(..)],
            added: 0,
            binary: binary.map(Path::to_owned),
            parent: parent.to_owned(),
            settings: settings.iter().map(ToString::to_string).collect(),
            environment: Vec::new(),
        }
    }

    /// Gives the nodes that are added these variables.
    pub fn with_environment(self, variables: &[(&str, &str)]) -> Self {
        Self { environment: variables.iter().map(|&(name, value)| (name.into(), value.into())).collect(), ..self }
    }

    /// Starts another node, with some `settings` of its own. The node may not have its data yet when this returns.
    pub fn add(&mut self, settings: &[&str]) -> Result<()> {
        self.added += 1;
        let address = SocketAddr::from((self.ip(self.added), CQL_PORT));
        self.nodes.push(Server::start_at(self.command(address, settings)?, &self.parent, address)?);
        Ok(())
    }

    /// Kills a node, and starts one with no data at its address.
    pub fn wipe(&mut self, node: usize) -> Result<()> {
        let address = self.nodes.remove(node).address();
        self.nodes.insert(node, Server::start_at(self.command(address, &[])?, &self.parent, address)?);
        Ok(())
    }

    /// Kills all nodes, and starts them on their own data with other addresses. Only the first seed is one of those.
    pub fn move_all(&mut self) -> Result<()> {
        self.nodes.iter_mut().try_for_each(Server::kill)?;
        self.block[1] = self.block[1].wrapping_add(1);
        let (ips, seed): (Vec<_>, _) = ((1..=self.added).map(|number| self.ip(number)).collect(), self.ip(1));
        for (node, ip) in self.nodes.iter_mut().zip(ips) {
            node.set(&format!("cluster.listen={ip}:{LINK_PORT}"));
            node.set(&format!("cluster.seeds={seed}:{LINK_PORT}"));
            node.restart_at((ip, CQL_PORT).into())?;
        }
        Ok(())
    }

    /// The IP address that the next node will have.
    pub fn next_ip(&self) -> Ipv4Addr {
        self.ip(self.added + 1)
    }

    /// Where a node listens for the others.
    pub fn link_address(&self, node: usize) -> SocketAddr {
        (self.nodes[node].address().ip(), LINK_PORT).into()
    }

    /// Waits until every node sees just these nodes, and all replicas are in place, have caught up and have a leader.
    pub fn settle(&self) -> Result<()> {
        const NONE_OF: [&str; 4] = [
            "terrace_cluster_moving_groups",
            r#"terrace_cluster_nodes{state="down"}"#,
            r#"terrace_cluster_replicas{role="behind"}"#,
            r#"terrace_cluster_replicas{role="leaderless"}"#,
        ];
        let has_settled = |node: &Server| {
            let metrics = node.admin().metrics()?;
            let unsettled = NONE_OF.iter().map(|selector| metrics.sum(selector)).sum::<Result<f64>>()?;
            anyhow::Ok(unsettled == 0.0 && metrics.sum("terrace_cluster_nodes")? == self.nodes.len() as f64)
        };
        wait_until("the cluster to settle", || {
            let settled = self.nodes.iter().map(has_settled).collect::<Result<Vec<_>>>()?;
            Ok(settled.into_iter().all(|it| it))
        })
    }

    /// The sum of a metric over all nodes.
    pub fn sum(&self, selector: &str) -> Result<f64> {
        self.nodes.iter().map(|node| node.metric(selector)).sum()
    }

    fn ip(&self, number: u8) -> Ipv4Addr {
        Ipv4Addr::new(127, self.block[0], self.block[1], number)
    }

    fn command(&self, address: SocketAddr, own: &[&str]) -> Result<Command> {
        let seeds: Vec<_> = (1..=SEEDS).map(|number| format!("{}:{LINK_PORT}", self.ip(number))).collect();
        let (listen, seeds) =
            (format!("cluster.listen={}:{LINK_PORT}", address.ip()), format!("cluster.seeds={}", seeds.join(",")));
        let secret = format!("cluster.secret=that of {}", self.ip(0));
        let shared = [&listen, &seeds, &secret].into_iter().chain(&self.settings).map(String::as_str);
        let mut command = self.binary.as_deref().map_or_else(terrace, terrace_at)?;
        command.args(shared.chain(own.iter().copied()).flat_map(|setting| ["--set", setting]));
        command.envs(self.environment.clone());
        Ok(command)
    }
}
