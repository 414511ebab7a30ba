//! The settings under `cluster`. Someone who asks for a cluster must not be left thinking that they have one.

use anyhow::{Context, Result, bail, ensure};
use terrace_cluster::Options;
use terrace_cql::NodeInfo;
use uuid::Uuid;

use super::layers::Layers;
use super::values::{MIB, address, count, duration, flag, one_of, size, text};

/// Gives `None` for a standalone node.
pub fn take(layers: &mut Layers, node: &NodeInfo, storage: &terrace_storage::Options) -> Result<Option<Options>> {
    let given = layers.keys().find(|key| key.starts_with("cluster.")).cloned();
    let listen = layers.take_optional("cluster.listen", address)?;
    let client_address = layers.take_optional("cluster.client_address", address)?;
    let seeds = layers.take_optional("cluster.seeds", seeds)?.unwrap_or_default();
    let secret = layers.take_secret("cluster.secret", text)?;
    let tls = layers.take("cluster.tls", flag, false)?;
    layers.take("cluster.tier", one_of([("hdd", ())]), "hdd")?;
    let slices = layers.take("cluster.slices", count(1..=1024), 16)? as u16;
    let replace =
        layers.take_optional("cluster.replace", |text| Uuid::try_parse(text).map_err(|_| "a host id".into()))?;
    let log_size = layers.take("cluster.log_size", size(MIB..=usize::MAX), "1GiB")? as u64;
    let request_timeout = layers.take("cluster.request_timeout", duration, "5s")?;
    let Some(listen) = listen else {
        match given.filter(|key| !layers.has(key)) {
            Some(key) => bail!("{key} does nothing on a standalone node; set cluster.listen too"),
            None => return Ok(None),
        }
    };
    ensure!(
        !listen.ip().is_unspecified(),
        "cluster.listen is where other nodes reach this one, so it cannot be {}",
        listen.ip()
    );
    let secret = secret.context("cluster.listen needs cluster.secret, which must be the same on all nodes")?;
    let (node, max_mutation_size) = (node.clone(), storage.max_mutation_size);
    Ok(Some(Options {
        listen,
        client_address,
        seeds,
        secret,
        tls,
        slices,
        replace,
        log_size,
        request_timeout,
        max_mutation_size,
        node,
    }))
}

/// Their names are looked up later, since they may not exist before their nodes do.
fn seeds(list: &str) -> Result<Vec<String>, String> {
    let seeds: Vec<_> = list.split(',').map(str::trim).filter(|seed| !seed.is_empty()).map(str::to_owned).collect();
    let has_port = |seed: &String| {
        seed.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
    };
    seeds.iter().all(has_port).then_some(seeds).ok_or_else(|| "addresses with ports, separated by commas".into())
}
