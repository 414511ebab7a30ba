//! The node's datacenter and rack, as its snitch would give them.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::topology::{resolve, socket};
use super::translation::{Entry, Translation};
use crate::settings::encoding::read_text;

const SNITCH: &str = "endpoint_snitch";
const KEYS: [&str; 2] = ["datacenter", "rack"];

/// Sets the datacenter and the rack from the snitch. `folder` is that of the `cassandra.yaml`.
pub fn apply(translation: &mut Translation, folder: &Path) {
    let Some(Entry { value: snitch, .. }) = translation.class(SNITCH) else { return };
    if snitch == "SimpleSnitch" || KEYS.iter().all(|key| translation.given(key).is_some()) {
        return;
    }
    let location = match snitch.as_str() {
        "GossipingPropertyFileSnitch" => from_rackdc(&folder.join("cassandra-rackdc.properties")),
        "PropertyFileSnitch" => from_topology(&folder.join("cassandra-topology.properties"), &addresses(translation)),
        "RackInferringSnitch" => from_address(&addresses(translation)),
        _ => Err(anyhow::anyhow!("Terrace cannot ask that where the node is")),
    };
    match location {
        Ok(location) => KEYS.into_iter().zip(location).for_each(|(key, value)| translation.set(key, value, SNITCH)),
        Err(error) => translation.stop(SNITCH, format!("is {snitch:?}, but {error:#}; set datacenter and rack")),
    }
}

/// The addresses by which other nodes would know this one.
fn addresses(translation: &mut Translation) -> Vec<SocketAddr> {
    let port = translation.get("storage_port").map_or("7000".into(), |port| port.value);
    let host = translation.get("broadcast_address").or_else(|| translation.get("listen_address"));
    let address =
        translation.given("cluster.listen").map(str::to_owned).or(host.map(|host| socket(&host.value, &port)));
    address.map_or(Vec::new(), |address| resolve(&address))
}

fn from_rackdc(path: &Path) -> Result<[String; 2]> {
    let mut properties = properties(path)?;
    let mut take = |key| {
        properties.remove(key).filter(|it| !it.is_empty()).with_context(|| format!("{} has no {key}", path.display()))
    };
    Ok([take("dc")?, take("rack")?])
}

/// Reads a topology file. Its lines are `ADDRESS=DC:RACK`, and one may be for `default`.
fn from_topology(path: &Path, own: &[SocketAddr]) -> Result<[String; 2]> {
    let properties = properties(path)?;
    let is_own = |key: &str| {
        let addresses = if key.parse::<SocketAddr>().is_ok() { resolve(key) } else { resolve(&socket(key, "0")) };
        addresses.iter().any(|it| own.iter().any(|own| it.ip() == own.ip() && [0, own.port()].contains(&it.port())))
    };
    let line = properties.iter().find(|(key, _)| *key != "default" && is_own(key)).map(|(_, value)| value);
    match line.or(properties.get("default")).map(|value| value.split_once(':')) {
        Some(Some((datacenter, rack))) => Ok([datacenter, rack].map(|name| name.trim().to_owned())),
        Some(None) => bail!("this node's line in {} is not of the form ADDRESS=DC:RACK", path.display()),
        None => bail!("{} has no line for listen_address, and no default", path.display()),
    }
}

fn from_address(own: &[SocketAddr]) -> Result<[String; 2]> {
    let octets = own.iter().find_map(|own| if let IpAddr::V4(ip) = own.ip() { Some(ip.octets()) } else { None });
    let [_, datacenter, rack, _] = octets.context("listen_address is not an IPv4 address")?;
    Ok([datacenter, rack].map(|octet| octet.to_string()))
}

/// Reads a file of Java properties, without the spaces around values.
fn properties(path: &Path) -> Result<BTreeMap<String, String>> {
    let text = read_text(path).with_context(|| format!("cannot read {}", path.display()))?;
    let lines = text.lines().map(str::trim_start).filter(|line| !line.is_empty() && !line.starts_with(['#', '!']));
    let joined = lines.collect::<Vec<_>>().join("\n").replace("\\\n", "");
    let property = |line: &str| {
        let is_end = |&(at, c): &(usize, char)| (c.is_whitespace() || "=:".contains(c)) && !line[..at].ends_with('\\');
        let (key, rest) = line.split_at(line.char_indices().find(is_end).map_or(line.len(), |(at, _)| at));
        let rest = rest.trim();
        (unescape(key), unescape(rest.strip_prefix(['=', ':']).unwrap_or(rest).trim()))
    };
    Ok(joined.lines().map(property).collect())
}

fn unescape(text: &str) -> String {
    let (mut plain, mut rest) = (String::new(), text.chars());
    while let Some(c) = rest.next() {
        plain.extend(match (c == '\\').then(|| rest.next()) {
            None => Some(c),
            Some(Some('u')) => {
                u32::from_str_radix(&String::from_iter(rest.by_ref().take(4)), 16).ok().and_then(char::from_u32)
            }
            Some(escaped) => escaped,
        });
    }
    plain
}
