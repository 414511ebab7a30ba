//! `clientstats`.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use clap::Args;

use super::missing;
use crate::diagnostics::clients::Connection;
use crate::diagnostics::questions::Answers;
use crate::text_table::TextTable;

#[derive(Args)]
pub struct Listing {
    /// List each connection
    #[arg(long)]
    all: bool,
    /// List each connection, with the options that it began with
    #[arg(long)]
    client_options: bool,
    /// Count the connections by the version of their protocol
    #[arg(long, conflicts_with_all = ["all", "client_options"])]
    by_protocol: bool,
}

#[derive(Default)]
struct Totals {
    connections: usize,
    requests_per_second: u64,
    in_flight: usize,
    requests: u64,
    errors: u64,
}

impl Listing {
    pub fn report(&self, answers: &Answers<Vec<Connection>>) -> String {
        let mut groups = BTreeMap::<[String; 3], Totals>::new();
        for (node, connections) in &answers.nodes {
            for Connection { info, requests_per_second } in connections {
                let client = match self.all || self.client_options {
                    true => format!("{} to {node}", info.address),
                    false => info.address.ip().to_canonical().to_string(),
                };
                let options =
                    |names: &[&str]| names.iter().filter_map(|&name| info.options.get(name)).cloned().collect();
                let driver: Vec<_> = if self.client_options {
                    info.options.iter().map(|(name, value)| format!("{name}={value}")).collect()
                } else if self.by_protocol {
                    info.protocol_version.iter().map(|version| format!("protocol v{version}")).collect()
                } else {
                    options(&["APPLICATION_NAME", "DRIVER_NAME", "DRIVER_VERSION"])
                };
                let user = info.user.clone().unwrap_or_else(|| "anonymous".into());
                let totals = groups.entry([client, user, driver.join(" ")]).or_default();
                totals.connections += 1;
                totals.requests_per_second += requests_per_second;
                totals.in_flight += info.in_flight;
                totals.requests += info.requests;
                totals.errors += info.errors;
            }
        }
        let mut groups: Vec<_> = groups.into_iter().collect();
        groups.sort_by_key(|(_, totals)| Reverse((totals.requests_per_second, totals.requests)));
        let heading = ["client", "user", "connections", "requests/s", "in flight", "requests", "errors", "driver"];
        let mut output = TextTable::new(&heading, &[2, 3, 4, 5, 6]);
        for ([client, user, driver], Totals { connections, requests_per_second, in_flight, requests, errors }) in
            &groups
        {
            output.row([client, user, connections, requests_per_second, in_flight, requests, errors, driver]);
        }
        let connections: usize = groups.iter().map(|(_, totals)| totals.connections).sum();
        format!("{}Total connected clients: {connections}\n\n{output}", missing(answers))
    }
}
